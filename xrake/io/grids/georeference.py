"""From a grid's coordinates to a raster's transform and reference system, and back."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xrake.cf import horizontal
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import text

MAPPING = "spatial_ref"
"""The name of a raster's grid mapping, as in rioxarray."""

_AXES: tuple[tuple[horizontal.Kind, horizontal.Kind], ...] = (
    ("x", "y"),
    ("rotated lon", "rotated lat"),
    ("lon", "lat"),
)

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


def axes(source: xr.Dataset | xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """Name the coordinates that run east and north, each along a dim of its own."""
    for kinds in _AXES:
        x, y = (horizontal.find(source, kind) for kind in kinds)
        if horizontal.are_axes(source, x, y):
            return x, y
    return None


def place(dataset: xr.Dataset) -> Placement:
    """Find the raster that a regular grid is."""
    from rasterio.transform import Affine

    found = axes(dataset)
    if found is None:
        raise InputError(
            "GeoTIFF needs a regular grid, whose axes are longitude and latitude or x and y, but the dims are "
            f"{text.labels(dataset.dims)}. Write netCDF or Zarr."
        )
    x, y = found
    attrs = getattr(horizontal.grid_mapping(dataset), "attrs", {})
    crs = _crs(attrs, horizontal.kind_of(dataset, x) == "lon")
    unit = 1.0
    if crs is not None and crs.is_projected:
        own = crs.linear_units_factor[1]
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
    return Placement(x, y, flips, Affine(width, 0, west, 0, height, north), crs)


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


def _crs(attrs: dict[str, Any], is_geographic: bool) -> Any:
    import pyproj
    from rasterio.crs import CRS

    if not attrs:
        return CRS.from_epsg(4326) if is_geographic else None
    try:
        wkt = attrs.get("crs_wkt") or attrs.get("spatial_ref") or pyproj.CRS.from_cf(attrs).to_wkt()
        return CRS.from_wkt(wkt)
    except (KeyError, ValueError, pyproj.exceptions.CRSError) as error:
        raise InputError(f"The grid mapping gives no reference system ({error}). Mend it.") from None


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
    crs = pyproj.CRS.from_wkt(wkt)
    if crs.is_geographic and not crs.is_derived:
        x.attrs |= {"standard_name": "longitude", "units": "degrees_east"}
        y.attrs |= {"standard_name": "latitude", "units": "degrees_north"}
    elif crs.is_projected:
        metres = crs.axis_info[0].unit_conversion_factor
        units = "m" if metres == 1 else f"{metres!r} m"
        x.attrs |= {"standard_name": "projection_x_coordinate", "units": units}
        y.attrs |= {"standard_name": "projection_y_coordinate", "units": units}
    attrs = crs.to_cf() | {"crs_wkt": wkt, "spatial_ref": wkt}
    attrs["GeoTransform"] = " ".join(map(repr, transform.to_gdal()))
    return {"y": y, "x": x, MAPPING: xr.Variable((), np.int32(0), attrs)}


def on_the_axes_of(dataset: xr.Dataset, data: xr.DataArray) -> xr.Dataset:
    """Give a grid the names of the data's axes, and their labels if the cells are the same.

    A raster has no names for its axes, and its centres are computed, so they differ in the last digits.
    """
    theirs, ours = axes(dataset), axes(data)
    if theirs is None or ours is None or not {*theirs} <= {*dataset.dims} or not {*ours} <= {*data.dims}:
        return dataset
    _require_one_system(dataset, data)
    dataset = dataset.rename({old: new for old, new in zip(theirs, ours, strict=True) if old != new})
    for dim in ours:
        known = data[dim].values
        for candidate in (known, known[::-1]):
            if dataset.sizes[dim] != len(known) or len(known) < 2:
                continue
            if np.abs(dataset[dim].values - candidate).max() < _UNEVEN * np.abs(np.diff(known)).min():
                dataset = dataset.assign_coords({dim: (dim, candidate, dataset[dim].attrs)})
    return dataset


def _require_one_system(dataset: xr.Dataset, data: xr.DataArray) -> None:
    """Refuse two grids of which one is projected, and the other is in another system."""
    import pyproj

    mappings = [getattr(horizontal.grid_mapping(source), "attrs", {}) for source in (dataset, data)]
    if not all("crs_wkt" in attrs for attrs in mappings):
        return
    theirs, ours = (pyproj.CRS.from_wkt(attrs["crs_wkt"]) for attrs in mappings)
    if (theirs.is_projected or ours.is_projected) and not theirs.equals(ours, ignore_axis_order=True):
        raise InputError(
            f"One grid is in {theirs.name!r}, but the data is in {ours.name!r}. Warp it first, as with gdalwarp."
        )
