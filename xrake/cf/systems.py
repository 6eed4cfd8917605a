"""Arrays in different reference systems are never matched by their bare numbers."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from xrake.cf import crs, horizontal
from xrake.cf.grid import grids_of
from xrake.errors import InputError

_APART = 0.5
"""Two spellings of one system, or two datums, put a cell less than this share of a step apart."""


def require_one_system(array: xr.DataArray, data: xr.DataArray, what: str, dims: Iterable[Hashable]) -> None:
    """Refuse an array that meets the data along these dims, if they are the axes of another system."""
    dims = [dim for dim in dims if dim in data.dims and dim in data.coords]
    if not dims or not crs.attributes(array) or not any(horizontal.kind_of(data, dim) for dim in dims):
        return
    theirs = crs.if_readable(array)
    grids = [
        grid for grid in grids_of(data).values() if grid.has_axes and not set(grid.dims).isdisjoint(dims)
    ]
    if theirs is None or not grids:
        return
    import pyproj

    grid = grids[0]
    ours = crs.if_readable(data) or (pyproj.CRS(4326) if grid.surface == "sphere" else None)
    if (
        ours is None
        or crs.surface_of(ours) == crs.surface_of(theirs) == "sphere"
        or ours.equals(theirs, ignore_axis_order=True)
    ):
        return
    unit = (
        1.0
        if grid.is_spherical
        else (horizontal.metres(data, grid.x) or 1) / ours.axis_info[0].unit_conversion_factor
    )
    x, y = (unit * axis for axis in grid.centres)
    sample = np.array(np.meshgrid(*(np.quantile(axis, [0, 0.5, 1]) for axis in (x, y))))
    moved = np.array(pyproj.Transformer.from_crs(ours, theirs, always_xy=True).transform(*sample))
    step = max(np.abs(np.diff(axis)).max(initial=0) for axis in (x, y))
    is_known = np.isfinite(moved)
    if not is_known.any() or np.abs(moved - sample)[is_known].max() > _APART * step:
        raise InputError(
            f"{what} is in the reference system {theirs.name!r}, but the data is in another, {ours.name!r}, so their "
            "numbers mean other places. Warp it first, as with gdalwarp or rioxarray; or correct its grid mapping."
        )
