"""--keep and --replace: OUT is all of IN, with the raked values beside the old ones or in their place."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xrake
from xrake import InputError
from xrake.checks.written import worst_miss
from xrake.cli import outputs
from xrake.cli.inputs import Inputs
from xrake.cli.reporting import Run
from xrake.errors import warn
from xrake.io import formats
from xrake.io.atomic import replacing, scratch
from xrake.io.files import list_groups, open_group, staged, writing
from xrake.io.grids import update
from xrake.io.tables.rewrite import Edit, rewrite
from xrake.io.tables.rows import Rows
from xrake.io.tables.told import Spelling, Told
from xrake.labels import align, text
from xrake.result.schema import Role

_ADDED = ("raked", "standard_error", "variance", "rounded")
"""The variables of a result that --keep adds."""

_EDITORS = {"netCDF": update.netcdf, "Zarr": update.zarr, "GeoTIFF": update.geotiff}


def variables(source: str, out: str, flags: dict[str, Any]) -> list[str | None]:
    """Check the flags before the work, and list the words for the variables to rake."""
    flag = "--keep" if flags["keep"] else "--replace"
    if flags["keep"] and flags["replace"]:
        raise InputError("--keep adds the raked values, and --replace puts them in place. Choose one.")
    kinds = formats.to_read(source), formats.to_write(out)
    is_table = kinds[0] == "table"
    if flags["select"] and kinds != ("table", "table"):
        raise InputError(
            f"With --select, {flag} can keep the other rows only from a table to a table. Drop one."
        )
    if is_table and flags["replace"] and not flags["dims"] and flags["var"] is None:
        raise InputError(
            "--replace needs a column of weights to replace. Name it with --var, or pass --keep."
        )
    if not is_table and kinds[0] != kinds[1] and len(list_groups(source)) > 1:
        raise InputError(f"{source} has several groups, so {flag} needs an OUT that is {kinds[0]} too.")
    if flags["replace"] and flags["compress"] is not None and kinds[0] == kinds[1] != "GeoTIFF":
        raise InputError(
            f"--replace keeps the storage of a {kinds[0]} file. Drop --compress or --no-compress."
        )
    if flags["return_covariance"] not in (None, "auto", "false"):
        raise InputError(f"{flag} has no place for a covariance. Drop it, or --return-covariance.")

    word = flags["var"]
    if word is None or "," not in word or _has_variable(source, word, flags):
        return [word]
    words: list[str | None] = list(dict.fromkeys(name.strip() for name in word.split(",")))
    if len(words) > 1 and flags["keep"]:
        raise InputError("--keep adds one variable, raked. To rake several, use --replace.")
    return words


def _has_variable(source: str, word: str, flags: dict[str, Any]) -> bool:
    """Whether a word with a comma in it is one name."""
    if formats.to_read(source) != "table":
        return any(word in names for names in list_groups(source).values())
    with contextlib.suppress(InputError):
        return Rows.read(
            source,
            Told([word], cell_range=flags["cell_range"]),
            Spelling(flags["encoding"], flags["delimiter"]),
        ).has(word)
    return False


def settled(result: xr.Dataset, out: str, progress: bool | None, stack: contextlib.ExitStack) -> xr.Dataset:
    """Solve once: into memory, or if the result is lazy, into a hidden file that lasts as long as `stack`."""
    if result["raked"].chunks is None:
        return result.load()
    path = stack.enter_context(scratch(out))
    with outputs.bar(result, progress):
        xrake.save(result, path)
    return stack.enter_context(outputs.read_back(path, result))


def write(raked: list[tuple[Inputs, xr.Dataset]], out: str, flags: dict[str, Any], run: Run) -> None:
    """Write IN with its changes to OUT, and close the inputs."""
    run.stop_if_in_doubt()
    kind = formats.to_write(out)
    first = raked[0][0]
    if kind == "table":
        raked = [(inputs, outputs.as_given(result.compute())) for inputs, result in raked]
    changes = [_change(inputs, result, flags["keep"], kind) for inputs, result in raked]
    with contextlib.ExitStack() as stack:
        # The bands of a raster share one type, which more of them may have to widen.
        if kind == "table" and first.table is not None:
            _doubt_values_without_a_row(raked)
            edits = [
                Edit(change.name, inputs.data.variable, change.values, change.added)
                for (inputs, _), change in zip(raked, changes, strict=True)
            ]
            part = stack.enter_context(replacing(out, kind))
            with writing(out):
                rewrite(first.table, part, Path(out).suffix.lower(), edits)
        elif kind == first.format and not (kind == "GeoTIFF" and flags["keep"]):
            part = stack.enter_context(replacing(out, kind))
            with writing(out):
                _EDITORS[kind](first.path, part, changes, flags["compress"])
            for (inputs, result), change in zip(raked, changes, strict=True):
                _doubt_packing(inputs, result, change, part)
        else:
            stack.enter_context(staged(_changed(first, changes, kind), out, flags["compress"]))
        run.stop_if_in_doubt()
        # OUT may be an input, and Windows does not replace a file that is open.
        run.files.close()


def _doubt_packing(inputs: Inputs, result: xr.Dataset, change: update.Change, part: Path) -> None:
    """Read the values back, if they were stored in integers or in a narrow float."""
    stored = np.dtype(inputs.data.encoding.get("dtype", inputs.data.dtype))
    if change.values is None or (stored.kind == "f" and stored.itemsize >= np.dtype("f4").itemsize):
        return
    with open_group(part, change.group) as dataset:
        written = dataset.variables[change.name]
        is_hard = result.variables["role"] == Role.HARD if "role" in result else None
        miss = worst_miss(inputs.problem._aligned, change.values, written, is_hard)
    if miss:
        warn(
            f"{change.name!r} is packed as {stored}, which rounds its raked values, so {miss} To store them as floats "
            "beside the old ones, pass --keep in place of --replace."
        )


def _doubt_values_without_a_row(raked: list[tuple[Inputs, xr.Dataset]]) -> None:
    """A cell that had no row may have been given a part of a total."""
    for inputs, result in raked:
        assert inputs.table is not None
        cells = result["raked"].variable
        if not align.is_sparse(cells) and not inputs.table.places.is_complete:
            has_value = np.nan_to_num(cells.transpose(*inputs.data.dims).values) != 0
            if "role" in result:
                has_value &= result["role"].transpose(*inputs.data.dims).values == Role.CELL
            has_value[tuple(inputs.table.places.block()[dim] for dim in inputs.data.dims)] = False
            if has_value.any():
                warn(
                    f"{has_value.sum():,} cells got a value but have no row in {inputs.path}, so the rows of OUT do not "
                    "add up. Add those rows, or drop --keep and --replace."
                )


def _change(inputs: Inputs, result: xr.Dataset, keeps: bool, kind: formats.Format) -> update.Change:
    data = inputs.data
    flag = "--keep" if keeps else "--replace"
    if align.is_sparse(data) and not kind == inputs.format == "table":
        raise InputError(f"{flag} cannot write {inputs.name!r} back, since it is gathered. Drop {flag}.")
    if dict(result["raked"].sizes) != dict(data.sizes):
        raise InputError(
            f"The result is over {dict(result['raked'].sizes)}, which does not fit {inputs.name!r}, over "
            f"{dict(data.sizes)}. Drop {flag}."
        )
    names = [name for name in _ADDED if name in result and set(result[name].dims) == set(data.dims)]
    arrays = {name: result.variables[name].transpose(*data.dims) for name in names}
    if not keeps:
        return update.Change(inputs.group, inputs.name, arrays.get("rounded", arrays["raked"]), {})

    if taken := [
        name for name in names if name in (*inputs.dataset.variables, *inputs.dataset.dims, *inputs.unread)
    ]:
        raise InputError(
            f"{inputs.path} already has {text.labels(taken)}, which --keep would add. Rename it."
        )
    attrs = {key: value for key, value in arrays["raked"].attrs.items() if key != "ancillary_variables"}
    if uncertainty := [name for name in ("standard_error", "variance") if name in names]:
        attrs["ancillary_variables"] = " ".join(uncertainty)
    arrays["raked"].attrs = attrs
    return update.Change(inputs.group, inputs.name, None, arrays)


def _changed(inputs: Inputs, changes: list[update.Change], kind: formats.Format) -> xr.Dataset:
    """Apply the changes to IN as it was read, for an OUT that cannot be a copy of it."""
    inputs.read_columns(inputs.unread)
    dataset = inputs.dataset.copy()
    for change in changes:
        old = dataset.variables[change.name]
        if change.values is not None:
            new = change.values.astype(old.dtype if old.dtype.kind == "f" else float)
            attrs = {
                key: value for key, value in old.attrs.items() if not key.startswith(("valid_", "actual_"))
            }
            dataset[change.name] = xr.Variable(old.dims, new.data, attrs, old.encoding)
        dataset = dataset.assign(change.added)
    # With its mark, a result that is raked again would lose its other variables in a GeoTIFF.
    if kind == "GeoTIFF":
        dataset.attrs.pop("xrake_format", None)
    return dataset
