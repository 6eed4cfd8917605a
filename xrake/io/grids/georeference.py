"""From a grid's coordinates to a raster's transform and reference system, and back."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xrake.cf import crs, horizontal
from xrake.cf.grid import axes_of
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import text

MAPPING = "spatial_ref"
"""The name of a raster's grid mapping, as in rioxarray."""

_UNEVEN = 0.01
"""The share of a cell by which a centre may be off its place, as rounded coordinates are."""


@dataclass(frozen=True)
class Placement:
    """Where a grid lies as a raster with north up. `flips` reverses the dims that run the other way."""

    x: Hashable
    y: Hashable
    flips: dict[Hashable, slice]
    transform: Any
    crs: Any


def place(dataset: xr.Dataset) -> Placement:
    """Find the raster that a regular grid is."""
    from rasterio.transform import Affine

    found = axes_of(dataset)
    if found is None:
        raise InputError(
            "GeoTIFF needs a regular grid, whose axes are longitude and latitude or x and y, but the dims are "
            f"{text.labels(dataset.dims)}. Write netCDF or Zarr."
        )
    x, y = found
    attrs = crs.attributes(dataset, x)
    system = _system(dataset, x)
    unit = 1.0
    if system is not None and system.is_projected:
        own = system.linear_units_factor[1]
        unit = round((horizontal.metres(dataset, x) or own) / own, 9)

    stated = [float(word) for word in str(attrs.get("GeoTransform", "")).split()]
    if len(stated) != 6:
        stated = [np.nan] * 6
    columns, rows = (_as_typed(dataset[name].values) * unit for name in found)
    west, width = _spacing(x, np.sort(columns), stated[0], stated[1])
    north, height = _spacing(y, np.sort(rows)[::-1], stated[3], -abs(stated[5]))
    x, y = dataset[x].dims[0], dataset[y].dims[0]
    is_flipped = {x: columns[0] > columns[-1], y: rows[0] < rows[-1]}
    for dim, centres in ((x, columns), (y, rows)):
        if len(set(np.sign(np.diff(centres)))) > 1:
            raise InputError(f"GeoTIFF needs the cells on {dim!r} in order. Sort them, or write netCDF.")
    flips = {dim: slice(None, None, -1) for dim in is_flipped if is_flipped[dim]}
    return Placement(x, y, flips, Affine(width, 0, west, 0, height, north), system)


def _as_typed(centres: Array) -> Array:
    """Widen float32 by its decimals, so that 0.1 does not become 0.10000000149."""
    return (centres.astype(str) if centres.dtype == np.float32 else centres).astype(float)


def _spacing(name: Hashable, centres: Array, edge: float, step: float) -> tuple[float, float]:
    """The first edge and the step: those stated if they fit, since they have no rounding error."""
    places = np.arange(len(centres)) + 0.5
    if np.abs(edge + step * places - centres).max() <= 1e-6 * abs(step):
        return edge, step
    if len(centres) > 1:
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
    edge = centres[0] - step / 2
    if not np.abs(edge + step * places - centres).max() < _UNEVEN * abs(step):
        raise InputError(
            f"GeoTIFF needs cells of one size, but the labels of {name!r} give no even step. Write netCDF or Zarr."
        )
    return edge, step


def _system(dataset: xr.Dataset, x: Hashable) -> Any:
    from rasterio.crs import CRS

    if (found := crs.of(dataset, x)) is None:
        return CRS.from_epsg(4326) if horizontal.kind_of(dataset, x) == "lon" else None
    # The text that a raster came with keeps all of it, its heights too.
    with contextlib.suppress(KeyError, ValueError):
        return CRS.from_wkt(crs.attributes(dataset, x)["crs_wkt"])
    return CRS.from_wkt(found.to_wkt())


def coordinates(raster: Any) -> dict[Hashable, xr.Variable]:
    """The centres of an open raster's cells, as x and y, and its grid mapping if it has a reference system."""
    import pyproj

    transform = raster.transform
    if transform.b or transform.d:
        raise InputError(f"{raster.name} is rotated or sheared. Warp it to north up first, as with gdalwarp.")
    x = xr.Variable("x", transform.c + transform.a * (np.arange(raster.width) + 0.5), {"axis": "X"})
    y = xr.Variable("y", transform.f + transform.e * (np.arange(raster.height) + 0.5), {"axis": "Y"})
    if not raster.crs:
        return {"y": y, "x": x}

    wkt = raster.crs.to_wkt()
    system = pyproj.CRS.from_wkt(wkt)
    if system.is_geographic and not system.is_derived:
        x.attrs |= {"standard_name": "longitude", "units": "degrees_east"}
        y.attrs |= {"standard_name": "latitude", "units": "degrees_north"}
    elif system.is_projected:
        metres = system.axis_info[0].unit_conversion_factor
        units = "m" if metres == 1 else f"{metres!r} m"
        x.attrs |= {"standard_name": "projection_x_coordinate", "units": units}
        y.attrs |= {"standard_name": "projection_y_coordinate", "units": units}
    attrs = system.to_cf() | {"crs_wkt": wkt, "spatial_ref": wkt}
    attrs["GeoTransform"] = " ".join(map(repr, transform.to_gdal()))
    return {"y": y, "x": x, MAPPING: xr.Variable((), np.int32(0), attrs)}


def on_the_axes_of(dataset: xr.Dataset, data: xr.DataArray) -> xr.Dataset:
    """Give a grid the names of the data's axes, and their labels if the cells are the same.

    A raster has no names for its axes, and its centres are computed, so they differ in the last digits.
    """
    ours = axes_of(data)
    if ours is None or not {*ours} <= {*data.dims}:
        return dataset
    theirs = axes_of(dataset)
    if theirs is not None and {*theirs} <= {*dataset.dims}:
        dataset = dataset.rename({old: new for old, new in zip(theirs, ours, strict=True) if old != new})
    for dim in ours:
        known = data[dim].values
        if (
            dim not in dataset.indexes
            or dataset.sizes[dim] != len(known)
            or len(known) < 2
            or dataset[dim].dtype.kind not in "iuf"
        ):
            continue
        for candidate in (known, known[::-1]):
            if np.abs(dataset[dim].values - candidate).max() < _UNEVEN * np.abs(np.diff(known)).min():
                dataset = dataset.assign_coords({dim: (dim, candidate, dataset[dim].attrs)})
    return dataset
