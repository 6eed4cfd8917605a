"""--keep and --replace: OUT is all of IN, with the raked values beside the old ones or in their place."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xrake
from xrake import InputError
from xrake.checks.written import worst_miss
from xrake.cli import outputs, uncertainty
from xrake.cli.inputs import Inputs
from xrake.cli.reporting import Run
from xrake.cli.syntax import find, split_file
from xrake.errors import warn
from xrake.io import formats
from xrake.io.atomic import replacing, replacing_all, scratch
from xrake.io.files import list_groups, open_group, staged, writing
from xrake.io.grids import geotiff_update, geotiff_writer, storage, update
from xrake.io.series import Part, first_file, is_pattern
from xrake.io.tables.rewrite import Edit, rewrite
from xrake.io.tables.rows import Records
from xrake.io.tables.told import Spelling, Told
from xrake.labels import align, text
from xrake.labels.spelling import fold
from xrake.result.schema import Role

_ADDED = ("raked", "standard_error", "variance", "raked_lower", "raked_upper", "rounded")
"""The variables of a result that --keep adds."""

_EDITORS = {"netCDF": update.netcdf, "Zarr": update.zarr, "GeoTIFF": geotiff_update.geotiff}


def variables(source: str, out: str, flags: dict[str, Any]) -> list[str | None]:
    """Check the flags before the work, and list the words for the variables to rake."""
    flag = "--keep" if flags["keep"] else "--replace"
    if flags["keep"] and flags["replace"]:
        raise InputError("--keep adds the raked values, and --replace puts them in place. Choose one.")
    are_many = is_pattern(source)
    source = first_file(source)
    kinds = formats.to_read(source), formats.to_read(source) if are_many else formats.to_write(out)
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

    published = uncertainty.as_keys(flags)
    if (
        flags["replace"]
        and flags["confidence"] is not None
        and published.keys().isdisjoint(("low", "plus_minus"))
    ):
        raise InputError(
            "--replace has a place for limits only under --interval or --plus-minus. Pass --keep."
        )

    word = flags["var"]
    if word is None or "," not in word or _has_variable(source, word, flags):
        return [word]
    words: list[str | None] = list(dict.fromkeys(name.strip() for name in word.split(",")))
    if len(words) > 1 and flags["keep"]:
        raise InputError("--keep adds one variable, raked. To rake several, use --replace.")
    if len(words) > 1 and published:
        raise InputError(
            "--var lists several variables, which cannot share the columns of one uncertainty. Rake each."
        )
    return words


def _has_variable(source: str, word: str, flags: dict[str, Any]) -> bool:
    """Whether a word with a comma in it is one name."""
    if formats.to_read(source) != "table":
        return any(word in names for names in list_groups(source).values())
    with contextlib.suppress(InputError):
        return Records.read(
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
    first = raked[0][0]
    kind = first.format if first.series else formats.to_write(out)
    history = raked[0][1].attrs["history"] if flags["replace"] else None
    if kind == "table":
        raked = [(inputs, outputs.as_given(result.compute())) for inputs, result in raked]
    raked = [(inputs, _like_the_input(inputs, result)) for inputs, result in raked]
    changes = [_change(inputs, result, flags["keep"], kind) for inputs, result in raked]
    if flags["replace"]:
        changes += _of_the_uncertainty(*raked[0])
    with contextlib.ExitStack() as stack:
        if kind == "table" and first.table is not None:
            _doubt_values_without_a_row(raked)
            before = {**first.dataset.variables, **{inputs.name: inputs.data.variable for inputs, _ in raked}}
            edits = [
                Edit(change.name, before[change.name], change.values, change.added) for change in changes
            ]
            part = stack.enter_context(replacing(out, kind))
            with writing(out):
                rewrite(first.table, part, Path(out).suffix.lower(), edits)
        elif first.series or (kind == first.format and not (kind == "GeoTIFF" and flags["keep"])):
            if first.series:
                files = first.series.parts
                parts = stack.enter_context(replacing_all(out, first.series.relative_paths, kind))
            else:
                files = [Part(first.path, {})]
                parts = [stack.enter_context(replacing(out, kind))]
            for file, part in zip(files, parts, strict=True):
                with writing(out):
                    _copy(file, part, kind, changes, flags["compress"], history)
            for (inputs, result), change in zip(raked, changes, strict=False):
                _doubt_packing(inputs, result, change, dict(zip(parts, files, strict=True)))
        else:
            first.read_columns(first.unread)
            changed = _changed(first.dataset, changes, kind, history)
            stack.enter_context(staged(changed, out, flags["compress"]))
        run.stop_if_in_doubt()
        # OUT may be an input, and Windows does not replace a file that is open.
        run.files.close()


def _copy(
    file: Part,
    part: Path,
    kind: formats.Format,
    changes: list[update.Change],
    compress: bool | None,
    history: str | None,
) -> None:
    """Write one file of IN with its part of the changes. A variable in which nothing moved stays as it is stored."""
    own = []
    with open_group(file.path, changes[0].group) as dataset:
        for change in changes:
            before = dataset.variables[change.name]
            values = None if change.values is None else file.of(change.values, before.dims)
            added = {name: file.of(variable, before.dims) for name, variable in change.added.items()}
            own.append(
                update.Change(
                    change.group,
                    change.name,
                    values if values is not None and update.has_moved(values, before) else None,
                    added,
                )
            )
        # The bands of a raster share one type, which more of them may have to widen.
        if kind == "GeoTIFF" and own[0].added:
            geotiff_writer.write(
                _changed(dataset, own, kind, None), part, bool(compress) or storage.is_compressed(dataset)
            )
            return
    _EDITORS[kind](file.path, part, own, compress, history)


def _holds(stored: np.dtype, values: xr.Variable) -> bool:
    """Whether a type keeps at least the digits of float32 for each value. Chunks are not computed to tell."""
    if stored.kind != "f" or stored.itemsize < np.dtype("f4").itemsize:
        return False
    if values.chunks is not None or np.can_cast(values.dtype, stored):
        return True
    try:
        with np.errstate(over="raise", under="raise"):
            values.data.astype(stored)
    except FloatingPointError:
        return False
    return True


def _doubt_packing(
    inputs: Inputs, result: xr.Dataset, change: update.Change, parts: dict[Path, Part]
) -> None:
    """Read the values back, if they were stored in integers or in a float that is too narrow."""
    stored = np.dtype(inputs.data.encoding.get("dtype", inputs.data.dtype))
    if change.values is None or _holds(stored, change.values):
        return
    with contextlib.ExitStack() as stack:
        copies = {file.path: part for part, file in parts.items()}
        chunks = -1 if inputs.series else None

        def open_one(path: str) -> xr.Dataset:
            return stack.enter_context(open_group(copies[path], change.group, chunks=chunks))

        dataset = inputs.series.open(open_one, stack) if inputs.series else open_one(inputs.path)
        written = dataset.variables[change.name]
        is_hard = result.variables["role"] == Role.HARD if "role" in result else None
        values = change.values
        if (draws := inputs.problem._aligned.draws) in values.dims:
            values, written = (array.mean([draws], skipna=False) for array in (values, written))
        miss = worst_miss(inputs.problem._aligned, values, written, is_hard)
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
        dims = [dim for dim in inputs.data.dims if dim in cells.dims]
        if not align.is_sparse(cells) and not inputs.table.places.is_complete:
            has_value = np.nan_to_num(cells.transpose(*dims).values) != 0
            if "role" in result:
                has_value &= (
                    result.variables["role"].set_dims(cells.sizes).transpose(*dims).values == Role.CELL
                )
            has_value[tuple(inputs.table.places.block()[dim] for dim in dims)] = False
            if has_value.any():
                warn(
                    f"{has_value.sum():,} cells got a value but have no row in {inputs.path}, so the rows of OUT do not "
                    "add up. Add those rows, or drop --keep and --replace."
                )


def _like_the_input(inputs: Inputs, result: xr.Dataset) -> xr.Dataset:
    """Leave out the ancestors that IN lacks, and let each raked draw stand for its own."""
    data = inputs.data
    result = result.isel({dim: slice(data.sizes[dim]) for dim in inputs.problem._layout.statement.ancestors})
    if "raked_draws" in result and set(result["raked_draws"].dims) == set(data.dims):
        result = result.assign(raked=result["raked_draws"].assign_attrs(result["raked"].attrs))
    return result


def _of_the_uncertainty(inputs: Inputs, result: xr.Dataset) -> list[update.Change]:
    """The limits or the errors that IN holds would no longer be those of its values."""
    changes = []
    for word, values in uncertainty.raked_columns(inputs.published, result):
        path, own = split_file(str(word))
        if (
            own is not None
            and not inputs.series
            and os.path.exists(path)
            and os.path.samefile(path, inputs.path)
        ):
            inputs.read_columns([word := own])
        if fold(word) not in map(fold, inputs.dataset.variables):
            continue
        name = find(str(word), inputs.dataset.variables, "--interval", inputs.path)
        is_of_rows = inputs.table is not None and inputs.table.wide is not None
        if is_of_rows or set(inputs.dataset[name].dims) != set(values.dims):
            raise InputError(
                f"--replace cannot write {name!r}, which has no place for each raked value. Pass --keep."
            )
        changes.append(update.Change(inputs.group, name, values.transpose(*inputs.dataset[name].dims), {}))
    return changes


def _change(inputs: Inputs, result: xr.Dataset, keeps: bool, kind: formats.Format) -> update.Change:
    data = inputs.data
    flag = "--keep" if keeps else "--replace"
    if align.is_sparse(data) and not kind == inputs.format == "table":
        raise InputError(f"{flag} cannot write {inputs.name!r} back, since it is gathered. Drop {flag}.")
    sizes = dict(data.sizes)
    if (draws := inputs.problem._aligned.draws) in sizes and draws not in result["raked"].dims:
        if not keeps:
            raise InputError(
                "The delta method rakes the mean of the draws, and gives none back. Pass --uncertainty monte_carlo, or "
                "--keep in place of --replace."
            )
        del sizes[draws]
    if dict(result["raked"].sizes) != sizes:
        raise InputError(
            f"The result is over {dict(result['raked'].sizes)}, which does not fit {inputs.name!r}, over "
            f"{dict(data.sizes)}. Drop {flag}."
        )
    names = [name for name in _ADDED if name in result]
    arrays = {name: result.variables[name].transpose(*data.dims, missing_dims="ignore") for name in names}
    if not keeps:
        if "rounded" in arrays and arrays["rounded"].dims != data.dims:
            raise InputError(
                "--integers rounds the mean of the draws, which --replace has no place for. Pass --keep."
            )
        return update.Change(inputs.group, inputs.name, arrays.get("rounded", arrays["raked"]), {})

    if taken := [
        name for name in names if name in (*inputs.dataset.variables, *inputs.dataset.dims, *inputs.unread)
    ]:
        raise InputError(
            f"{inputs.path} already has {text.labels(taken)}, which --keep would add. Rename it."
        )
    attrs = {key: value for key, value in arrays["raked"].attrs.items() if key != "ancillary_variables"}
    if ancillary := [name for name in ("standard_error", "variance") if name in names]:
        attrs["ancillary_variables"] = " ".join(ancillary)
    arrays["raked"].attrs = attrs
    return update.Change(inputs.group, inputs.name, None, arrays)


def _changed(
    dataset: xr.Dataset, changes: list[update.Change], kind: formats.Format, history: str | None
) -> xr.Dataset:
    """Apply the changes to IN as it was read, for an OUT that cannot be a copy of it."""
    dataset = dataset.copy()
    if history:
        dataset.attrs["history"] = update.with_line(dataset.attrs.get("history", ""), history)
    for change in changes:
        old = dataset.variables[change.name]
        if change.values is not None:
            encoding = dict(old.encoding)
            if old.dtype.kind == "f" and not _holds(old.dtype, change.values):
                old = old.astype(float)
                encoding.pop("dtype", None)
            new = change.values.astype(old.dtype if old.dtype.kind == "f" else float)
            attrs = {
                key: value for key, value in old.attrs.items() if not key.startswith(("valid_", "actual_"))
            }
            dataset[change.name] = xr.Variable(old.dims, new.data, attrs, encoding)
        dataset = dataset.assign(change.added)
    # With its mark, a result that is raked again would lose its other variables in a GeoTIFF.
    if kind == "GeoTIFF":
        dataset.attrs.pop("xrake_format", None)
    return dataset
