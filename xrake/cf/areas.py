"""The area of each cell of a horizontal grid."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrake.advice import either
from xrake.cf import crs, horizontal, sphere, units
from xrake.cf.edges import POLE, TURN, sine_difference
from xrake.cf.grid import HorizontalGrid, grids_of
from xrake.core.arrays import Array, slices
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import text
from xrake.options import Source

RADIUS = 6_371_007.2
"""In metres, the radius of the sphere with the area of the WGS 84 ellipsoid."""

MEASURES = {"area": None, "ground_area": True, "map_area": False}
"""The words for an area as a measure, with their `ground`."""

_DISTORTED = 0.01
"""A map's area that differs from the ground's by more than this share is doubted."""
_SAMPLED = 33
"""So many rows and columns show that."""
_MIDDLE = 0.01
"""So much of a cell's width shows the scale of the map at its middle."""

_CELLS_AT_ONCE = 2**18
_EVEN = 1e-12
"""Widths that differ by less than this share are equal but for rounding."""
_MOST_OF_THE_WORLD = 0.6
"""Bare axes that span more than this share of the longitudes and latitudes may be those."""
_ATTRS = {"units": "m2", "standard_name": "cell_area"}


def cell_area(obj: Source, *, ground: bool | None = None) -> xr.DataArray:
    """Compute the area of each cell, in square metres.

    The area comes from the variable that ``cell_measures`` names, else from CF bounds or vertices, else from the
    midpoints between the centres. Latitude and longitude, rotated too, lie on a sphere of radius 6,371,007.2 m.

    Parameters
    ----------
    obj : DataArray or Dataset
        Anything on the grid. A Dataset also holds the bounds and the measures that its attributes name.
    ground : bool, optional
        On a projection, whether to give the area on the ground, or that on the map. By default it is the map's, with a
        warning where they differ by over 1%.

    Returns
    -------
    DataArray
        Over the grid's dims.
    """
    if not isinstance(obj, xr.DataArray | xr.Dataset):
        raise InputError(f"cell_area takes a DataArray or a Dataset, not {type(obj).__name__}.")
    if not isinstance(ground, bool | np.bool_ | None):
        raise InputError(f"ground must be True, False or None, not {ground!r}.")
    area, dims = compact_area(obj, obj, ground)
    coords = {
        name: coord for name, coord in obj.coords.items() if coord.dims and set(coord.dims) <= set(dims)
    }
    full = area.set_dims({dim: obj.sizes[dim] for dim in dims})
    return xr.DataArray(full.copy(), coords, name="cell_area").assign_attrs(_ATTRS)


def compact_area(obj: Source, holder: Source, ground: bool | None) -> tuple[xr.Variable, list[Hashable]]:
    """The areas, without a dim of longitude along which they are all equal; and all the dims of the grid."""
    if ground is None or ground or "plane" not in grids_of(obj, holder):
        area = _from_measures(obj, holder)
        if area is not None:
            return area, list(area.dims)
    grids = grids_of(obj, holder)
    true, rotated, plane = (grids.get(surface) for surface in ("sphere", "rotated", "plane"))
    has_a_map = plane is not None and (plane.has_axes or plane.has_corners)
    if true is not None and true.has_axes:
        grid = true
    elif plane is not None and has_a_map and ground is not None and not ground:
        grid = plane
    elif true is not None and true.vertices is not None:
        grid = true
    elif rotated is not None and rotated.has_axes:
        grid = rotated
    elif (
        plane is not None
        and has_a_map
        and (horizontal.metres(holder, plane.x) or not (true and true.has_corners))
    ):
        grid = plane
    elif true is not None and true.has_corners:
        grid = true
    else:
        raise InputError(
            f"No grid of cells is to be found among the coordinates ({text.labels(obj.coords)}). Name them lat and lon, "
            "or x and y, or give them CF attributes. Points that lie along one dim need vertices, or an area of your own."
        )
    area = _on_the_sphere(grid) if grid.is_spherical else _on_a_projection(grid, true, ground)
    is_product = grid.has_axes and isinstance(obj, xr.DataArray)
    return area, [dim for dim in (obj.dims if is_product else grid.dims) if dim in grid.dims]


def _from_measures(obj: Source, holder: Source) -> xr.Variable | None:
    """The variable that cell_measures names, if it is at hand."""
    for array in obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]:
        named = re.search(
            r"area:\s*(\S+)", str(array.attrs.get("cell_measures", array.encoding.get("cell_measures")))
        )
        known = holder.variables if isinstance(holder, xr.Dataset) else holder.coords
        if named and named[1] in known:
            area = holder[named[1]].variable
            given = str(area.attrs.get("units", "m2"))
            factor = units.in_metres(given, 2)
            if factor is None:
                raise InputError(
                    f"cell_measures names {named[1]!r}, whose units {given!r} are not m2, km2, cm2 or ha."
                )
            return xr.Variable(area.dims, area.data.astype(float) * factor)
    return None


def _product(grid: HorizontalGrid, heights: Array, widths: Array) -> xr.Variable:
    is_even = np.ptp(widths) <= _EVEN * widths.size * widths.mean()
    return xr.Variable(grid.dims[:1], heights) * (
        widths.mean() if is_even else xr.Variable(grid.dims[1:], widths)
    )


def _on_the_sphere(grid: HorizontalGrid) -> xr.Variable:
    """Between parallels and meridians, A = R² (λ₂ - λ₁) (sin φ₂ - sin φ₁)."""
    if not grid.has_axes:
        grid.centres  # noqa: B018
        return xr.Variable(grid.dims, RADIUS**2 * sphere.areas(sphere.polygons(*grid.corners())))
    columns, rows = grid.edges
    return _product(grid, RADIUS**2 * sine_difference(rows.low, rows.high), np.deg2rad(columns.widths))


def _on_a_projection(grid: HorizontalGrid, true: HorizontalGrid | None, ground: bool | None) -> xr.Variable:
    system = crs.of(grid.holder, grid.x) if ground else crs.if_readable(grid.holder, grid.x)
    is_projected = system is not None and system.is_projected
    if ground and not is_projected:
        if true is not None and true.has_corners:
            return _on_the_sphere(true)
        raise InputError(
            f"The area on the ground needs the reference system of {grid.x!r} and {grid.y!r}, or the latitude and the "
            "longitude of each cell. Give the data its grid mapping."
        )
    if ground:
        rows = np.arange(grid.shape[0])
        parts = slices(len(rows), int(np.prod(grid.shape[1:])), _CELLS_AT_ONCE)
        corners = None if grid.has_axes else grid.corners()
        return xr.Variable(
            grid.dims, np.concatenate([_on_the_ground(grid, rows[part], corners) for part in parts])
        )
    area = _on_the_map(grid)
    if ground is None and is_projected:
        rows = np.unique(np.linspace(0, grid.shape[0] - 1, _SAMPLED).astype(int))
        _doubt_distortion(
            grid,
            area.set_dims(dict(zip(grid.dims, grid.shape, strict=True))).values[rows],
            _on_the_ellipsoid(grid, rows, None, _MIDDLE),
        )
    elif ground is None and true is not None and true.dims == grid.dims and min(grid.shape) > 2:
        _doubt_distortion(
            grid,
            area.set_dims(dict(zip(grid.dims, grid.shape, strict=True))).values,
            _on_the_sphere(true).values,
        )
    return area


def _unit(grid: HorizontalGrid, name: Hashable) -> float:
    metres = horizontal.metres(grid.holder, name)
    if metres is None and grid.holder[name].attrs.get("units"):
        raise InputError(
            f"{name!r} is in {grid.holder[name].attrs['units']!r}, and not in m or km. Convert it first."
        )
    return metres or 1.0


def _on_the_map(grid: HorizontalGrid) -> xr.Variable:
    if grid.has_axes:
        _doubt_degrees(grid)
        columns, rows = grid.edges
        return _product(grid, _unit(grid, grid.y) * rows.widths, _unit(grid, grid.x) * columns.widths)
    # The shoelace formula, from each polygon's first corner.
    x, y = (np.nan_to_num(corners - corners[..., :1]) for corners in grid.corners())
    twice = np.abs((x[..., :-1] * y[..., 1:] - x[..., 1:] * y[..., :-1]).sum(axis=-1))
    return xr.Variable(grid.dims, _unit(grid, grid.x) * _unit(grid, grid.y) * twice / 2)


def _on_the_ground(grid: HorizontalGrid, rows: Array, corners: tuple[Array, Array] | None = None) -> Array:
    """The areas of some rows on the ground. A cell on the rim of a world map has the scale of its middle."""
    area = _on_the_ellipsoid(grid, rows, corners, 1.0)
    is_on_the_rim = np.isnan(area)
    return (
        np.where(is_on_the_rim, _on_the_ellipsoid(grid, rows, corners, _MIDDLE), area)
        if is_on_the_rim.any()
        else area
    )


def _on_the_ellipsoid(
    grid: HorizontalGrid, rows: Array, corners: tuple[Array, Array] | None, share: float
) -> Array:
    """The areas of some rows, by way of the authalic sphere (Snyder 1987, eq. 3-11 to 3-13).

    Each cell is measured by its middle, with this `share` of its width. Its sides are taken as great circles. Halving
    them quarters that error, which is extrapolated away.
    """
    system = crs.of(grid.holder, grid.x)
    assert system is not None and system.ellipsoid is not None
    if grid.has_axes:
        across, up = grid.edges
        x = np.stack([across.low, across.high, across.high, across.low], axis=-1)
        y = np.stack([up.low, up.low, up.high, up.high], axis=-1)[rows, None]
    else:
        x, y = (own[rows] for own in corners or grid.corners())
    own = system.axis_info[0].unit_conversion_factor
    x, y = np.broadcast_arrays(x * _unit(grid, grid.x) / own, y * _unit(grid, grid.y) / own)
    x, y = (np.where(np.isnan(values), values[..., :1], values) for values in (x, y))
    x, y = (
        np.stack([values, (values + np.roll(values, -1, -1)) / 2], -1).reshape(*values.shape[:-1], -1)
        for values in (x, y)
    )
    x, y = (values + (1 - share) * (values.mean(axis=-1, keepdims=True) - values) for values in (x, y))
    lon, lat = crs.on_the_globe(system, x, y)
    major = system.ellipsoid.semi_major_metre
    e = np.sqrt(1 - (system.ellipsoid.semi_minor_metre / major) ** 2)

    def q(sine: Array | float) -> Array:
        return (1 - e**2) * (sine / (1 - (e * sine) ** 2) + (np.arctanh(e * sine) / e if e else sine))

    with np.errstate(invalid="ignore"):
        authalic = np.rad2deg(np.arcsin((q(np.sin(np.deg2rad(lat))) / q(1.0)).clip(-1, 1)))
        points = sphere.unit_vectors(lon, authalic)
    return (
        major**2 * q(1.0) / 2 * (4 * sphere.areas(points) - sphere.areas(points[..., ::2, :])) / 3 / share**2
    )


def _doubt_distortion(grid: HorizontalGrid, on_the_map: Array, on_the_ground: Array) -> None:
    with np.errstate(all="ignore"):
        factors = (on_the_map / on_the_ground)[np.isfinite(on_the_ground) & (on_the_ground > 0)]
    if (np.abs(factors - 1) > _DISTORTED).any():
        doubt(
            Doubt.ATTRIBUTES_DISAGREE,
            f"The projection of {grid.x!r} and {grid.y!r} is not equal-area: its cells are {factors.min():.3g} to "
            f"{factors.max():.3g} times as large on the map as on the ground, and the map's areas are used. For the "
            + either(
                "ground's, pass measure='ground_area', or ground=True to cell_area; for the map's, 'map_area' or False.",
                "ground's, pass --measure ground_area; for the map's, --measure map_area.",
            ),
        )


def _doubt_degrees(grid: HorizontalGrid) -> None:
    if horizontal.metres(grid.holder, grid.x):
        return
    across, up = grid.centres
    spans_longitudes = _MOST_OF_THE_WORLD * TURN < np.ptp(across) <= TURN
    spans_latitudes = up.min() < 0 and _MOST_OF_THE_WORLD * POLE < np.abs(up).max() <= POLE
    if spans_longitudes and spans_latitudes:
        doubt(
            Doubt.ATTRIBUTES_DISAGREE,
            f"{grid.x!r} and {grid.y!r} have no units and are taken as metres, but span the world as degrees would. "
            "Rename them lon and lat, or set their attribute 'units' to 'm'.",
        )
