"""How values are stored: their compression, the record dim, and the value that stands for no data."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrake.result.metadata import CODECS, NODATA

LEVEL = 4
"""Higher levels of deflation take much longer, and gain little on floats."""

_FAR_FROM_DATA = (-999, 1e9)
"""A nodata value at or beyond these is taken not to occur among values that are not yet computed."""


def is_compressed(dataset: xr.Dataset) -> bool:
    """Say whether any variable came from a file in which it was compressed."""
    return any(array.encoding.get(key) for array in dataset.values() for key in CODECS)


def is_rounding(key: Hashable) -> bool:
    """Say whether an attribute makes the netCDF library round the values that are written to its variable."""
    return key == "least_significant_digit" or str(key).startswith("_Quantize")


def record_dims(dataset: xr.Dataset) -> list[Hashable]:
    """List the dims that were unlimited in the file, and are still there."""
    named = dataset.encoding.get("unlimited_dims") or ()
    names = [named] if isinstance(named, str) else named
    return [dim for dim in dataset.dims if dim in names]


def nodata_of(variable: xr.Variable) -> float | None:
    """The number that stood for no data in a variable's file, if there was one."""
    for key in (NODATA, "_FillValue", "missing_value"):
        given = np.ravel(np.asarray(variable.encoding.get(key)))
        if given.dtype.kind in "iuf" and given.size:
            return float(given[0])
    return None


def is_free(nodata: float, variable: xr.Variable) -> bool:
    """Say whether a number can stand for no data among these values."""
    if variable.chunks is not None:
        return not _FAR_FROM_DATA[0] < nodata < _FAR_FROM_DATA[1]
    return isinstance(variable.data, np.ndarray) and not (variable.data == nodata).any()


def deflate(dataset: xr.Dataset, is_wanted: bool) -> None:
    """Set, in place, the netCDF compression of every array of numbers or times."""
    for name, variable in dataset.variables.items():
        if not is_wanted:
            variable.encoding.pop("zlib", None)
        elif variable.dtype.kind in "biufmM" and variable.size > 1 and variable.dims != (name,):
            level = variable.encoding.get("complevel") if variable.encoding.get("zlib") else None
            variable.encoding |= {"zlib": True, "complevel": level or LEVEL, "shuffle": True}
