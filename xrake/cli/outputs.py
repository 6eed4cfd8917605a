"""Write a command's result and its picture."""

from __future__ import annotations

import contextlib
import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

import xrake
from xrake import InputError
from xrake.cli.reporting import Run
from xrake.cli.sources import Sources
from xrake.core.arrays import slabs
from xrake.errors import warn
from xrake.io import formats
from xrake.io.atomic import replacing, writable
from xrake.io.files import format_for, staged
from xrake.io.formats import UNMOVED
from xrake.io.grids import storage, zarr_store
from xrake.io.grids.update import with_line
from xrake.io.tables.writer import LEAVES_OUT_GAPS, table_variables
from xrake.labels import align, text
from xrake.labels.stored import look_up
from xrake.result import companions
from xrake.result.schema import Role

_COLUMNS = (
    "raked",
    "observed",
    "observed_variance",
    "variance",
    "standard_error",
    "raked_lower",
    "raked_upper",
    "rounded",
    "solver_status",
)
"""The variables that go into a table."""

_MET = 1e-9
"""A sum this near to its total differs from it by what the solver leaves, and by no choice of --tol."""

_DPI = 120
"""Sharp enough for a screen, and still a small file."""


def is_table(path: str) -> bool:
    return formats.to_write(path) == "table"


def check_targets(out: str, plot: str | None, compress: bool | None) -> None:
    """Fail before the work, not after it."""
    check_plot(plot, writable(out, is_store=format_for(out, compress) == "Zarr"))


def check_plot(plot: str | None, target: Path | None) -> None:
    if plot is not None:
        formats.optional("matplotlib", "--plot", "plot")
        from matplotlib.backend_bases import FigureCanvasBase

        is_picture = Path(plot).suffix[1:].lower() in FigureCanvasBase.get_supported_filetypes()
        if not is_picture or writable(plot) == target:
            raise InputError(f"--plot needs a file of its own that ends in .png, .pdf or .svg, not {plot!r}.")


def write(result: xr.Dataset, source: Sources, out: str, flags: dict[str, Any], run: Run) -> list[str]:
    """Save the result, and close the inputs. Return the variables that the format cannot hold."""
    _doubt_losses(source, out)
    run.stop_if_in_doubt()
    kind = formats.to_write(out)
    compress = flags["compress"]
    if kind == "table":
        _, left_out = table_variables(companions.without(result))
        result = as_given(result)[[name for name in _COLUMNS if name in result and name not in left_out]]
        result.encoding[LEAVES_OUT_GAPS] = flags["absent"] == "mask"
    else:
        left_out = []
        result = _stored_like(_with_provenance(result, source.dataset), source, kind)
        if compress is None and storage.is_compressed(source.dataset):
            compress = True
    with bar(result, flags["progress"]), staged(result, out, compress) as part:
        # Lazy data is only now computed, and so may have given more warnings.
        run.stop_if_in_doubt()
        if kind in ("netCDF", "Zarr"):
            _record(run.doubts, result, part)
        # OUT may be an input, and Windows does not replace a file that is open.
        run.files.close()
    return list(map(str, left_out))


def as_given(result: xr.Dataset) -> xr.Dataset:
    """Put back, in place, each value that differs from the given one by no more than the solver leaves."""
    raked = result.variables["raked"]
    others = [
        result.variables[name].transpose(*raked.dims) for name in ("observed", "role") if name in result
    ]
    if align.is_sparse(raked):
        at = dict(zip(raked.dims, raked.data.coords, strict=True))
        arrays = [raked.data.data, *(look_up(array, at) for array in others)]
    else:
        arrays = [np.atleast_1d(array.values) for array in (raked, *others)]
    for key in slabs(arrays[0].shape):
        values, given, *roles = (array[key] for array in arrays)
        share = np.where(roles[0] == Role.HARD, _MET, UNMOVED) if roles else UNMOVED
        with np.errstate(invalid="ignore"):
            np.copyto(values, given, "unsafe", np.abs(values - given) <= share * np.abs(given))
    return result


def _doubt_losses(source: Sources, out: str) -> None:
    """Say what is lost for good if OUT takes the place of a table."""
    if source.table is None or not os.path.exists(out) or not os.path.samefile(source.path, out):
        return
    table = source.table
    kept = {
        *table.dim_columns.values(),
        table.columns.get(source.name),
        *(table.wide.names if table.wide else ()),
    }
    lost = [name for name in table.rows.layout.columns if name not in kept]
    parts = [f"its columns {text.labels(lost)}"] * bool(lost) + ["its other rows"] * bool(source.select)
    if parts:
        warn(f"OUT is IN, which loses {' and '.join(parts)}. Pass --keep or --replace to keep them.")


def read_back(path: str | Path, result: xr.Dataset) -> xr.Dataset:
    """Open what was written of a lazy result, in its chunks, so that nothing is solved again."""
    with warnings.catch_warnings():
        # The small variables are stored whole, and cutting them costs nothing.
        warnings.filterwarnings("ignore", "The specified chunks separate")
        return xrake.load(path, chunks=dict(result["raked"].chunksizes))


def _record(doubts: list[str], result: xr.Dataset, path: Path) -> None:
    """Add to a written result the warnings that it lacks: those of reading and of lazy computing."""
    known = json.loads(result.attrs.get("warnings", "[]"))
    added = [doubt for doubt in doubts if doubt not in known]
    if not added:
        return
    if path.is_dir():
        with zarr_store.editing(path) as group:
            group.attrs["warnings"] = json.dumps(known + added)
            if "doubts" in group:
                group["doubts"].attrs["worded"] = int(_kinds(group["doubts"]))
        return
    with netCDF4.Dataset(path, "a") as file:
        file.setncattr("warnings", json.dumps(known + added))
        if "doubts" in file.variables:
            file["doubts"].setncattr("worded", _kinds(file["doubts"]))


def _kinds(doubts: Any) -> np.int32:
    """All the kinds of doubt in a stored variable. Each now has its words, so the summary need not give any."""
    return np.bitwise_or.reduce(np.asarray(doubts[...], np.int32), axis=None)


def _stored_like(result: xr.Dataset, source: Sources, kind: formats.Format) -> xr.Dataset:
    """Carry over the input's record dim, and to or from a raster its nodata value."""
    result = result.copy()
    result.encoding["unlimited_dims"] = storage.record_dims(source.dataset)
    if "GeoTIFF" in (kind, source.format):
        nodata = storage.nodata_of(source.data.variable)
        for name in set(_COLUMNS) & set(result.data_vars):
            result.variables[name].encoding[storage.NODATA] = nodata
    return result


def _with_provenance(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Carry over the global attributes that say where the input came from."""
    kept = {
        key: source.attrs[key]
        for key in ("institution", "source", "references", "license")
        if key in source.attrs
    }
    history = with_line(source.attrs.get("history", ""), result.attrs["history"])
    return result.assign_attrs(kept, history=history)


def in_this_process(is_wanted: bool) -> contextlib.AbstractContextManager[object]:
    """Compute chunks on threads whatever dask's settings are, so that their warnings are seen."""
    if not is_wanted:
        return contextlib.nullcontext()
    dask = formats.optional("dask", "--chunks, or an IN of many files,", "dask")
    return dask.config.set(scheduler="threads")


def bar(result: xr.Dataset, progress: bool | None) -> contextlib.AbstractContextManager[object]:
    """Show a progress bar while a lazy result is computed, by default only on a terminal."""
    if result["raked"].chunks is None:
        return contextlib.nullcontext()
    if progress is None:
        progress = sys.stderr.isatty()
    if not progress:
        return contextlib.nullcontext()
    from tqdm.dask import TqdmCallback

    return TqdmCallback(desc="Raking")


def draw(result: xr.Dataset, path: str) -> None:
    """A map of the adjustment where it fits one picture, and otherwise raked against observed."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    try:
        result.rake.plot.adjustment()
    except InputError:
        pyplot.close("all")
        result.rake.plot.scatter(rasterized=True)
    with replacing(path) as part:
        pyplot.savefig(part, format=Path(path).suffix[1:].lower(), bbox_inches="tight", dpi=_DPI)
    pyplot.close("all")


def note_on(left_out: list[str]) -> str:
    return f"A table cannot hold {text.labels(left_out)}; write netCDF to keep them."
