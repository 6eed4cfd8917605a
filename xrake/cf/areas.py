"""The area of each cell of a horizontal grid."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrake.cf import horizontal, units
from xrake.cf.edges import POLE, TURN, companion, edges_of, sine_difference
from xrake.core.arrays import Array
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import text
from xrake.options import Source

RADIUS = 6_371_007.2
"""In metres, the radius of the sphere with the area of the WGS 84 ellipsoid."""

_SQUARE_METRES: dict[object, float] = {
    (("m", 2),): 1.0,
    (("km", 2),): 1e6,
    (("cm", 2),): 1e-4,
    (("ha", 1),): 1e4,
}
_EVEN = 1e-12
"""Widths that differ by less than this share are equal but for rounding."""
_MOST_OF_THE_WORLD = 0.6
"""Bare axes that span more than this share of the longitudes and latitudes may be those."""
_ATTRS = {"units": "m2", "standard_name": "cell_area"}


def cell_area(obj: Source) -> xr.DataArray:
    """Compute the area of each cell, in square metres.

    The area comes from the variable that ``cell_measures`` names, else from CF bounds or vertices, else from the
    midpoints between the centres. Latitude and longitude, rotated too, lie on a sphere of radius 6,371,007.2 m.
    The x and y of a projection are taken as they are.

    Parameters
    ----------
    obj : DataArray or Dataset
        Anything on the grid. A Dataset also holds the bounds and the measures that its attributes name.

    Returns
    -------
    DataArray
        Over the grid's dims.
    """
    if not isinstance(obj, xr.DataArray | xr.Dataset):
        raise InputError(f"cell_area takes a DataArray or a Dataset, not {type(obj).__name__}.")
    area, dims = compact_area(obj, obj)
    coords = {
        name: coord for name, coord in obj.coords.items() if coord.dims and set(coord.dims) <= set(dims)
    }
    full = area.set_dims({dim: obj.sizes[dim] for dim in dims})
    return xr.DataArray(full.copy(), coords, name="cell_area").assign_attrs(_ATTRS)


def compact_area(obj: Source, holder: Source) -> tuple[xr.Variable, list[Hashable]]:
    """The areas, without a dim of longitude along which they are all equal; and all the dims of the grid."""
    area = _from_measures(obj, holder)
    if area is not None:
        return area, list(area.dims)
    lat, lon, rotated_lat, rotated_lon, y, x = (
        horizontal.on_the_grid(obj, holder, kind)
        for kind in ("lat", "lon", "rotated lat", "rotated lon", "y", "x")
    )
    if horizontal.are_axes(holder, lat, lon):
        return _on_the_sphere(holder, obj, lat, lon)
    has_points = lat is not None and lon is not None and holder[lat].dims == holder[lon].dims
    if has_points and (area := _from_vertices(obj, holder, lat, lon)) is not None:
        return area, list(area.dims)
    if horizontal.are_axes(holder, rotated_lat, rotated_lon):
        return _on_the_sphere(holder, obj, rotated_lat, rotated_lon)
    is_curvilinear = has_points and holder[lat].ndim == 2
    if horizontal.are_axes(holder, y, x) and (horizontal.metres(holder, x) or not is_curvilinear):
        return _on_the_plane(holder, obj, y, x)
    if is_curvilinear:
        area = xr.Variable(
            holder[lat].dims, _polygon_areas(_corners(unit_vectors(holder[lat].values, holder[lon].values)))
        )
        return area, list(area.dims)
    raise InputError(
        f"No grid of cells is to be found among the coordinates ({text.labels(obj.coords)}). Name them lat and lon, "
        "or x and y, or give them CF attributes. Points that lie along one dim need vertices, or an area of your own."
    )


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
            factor = _SQUARE_METRES.get(tuple(units.parse(given).items()))
            if factor is None:
                raise InputError(
                    f"cell_measures names {named[1]!r}, whose units {given!r} are not m2, km2, cm2 or ha."
                )
            return xr.Variable(area.dims, area.data.astype(float) * factor)
    return None


def _product(obj: Source, heights: xr.Variable, widths: xr.Variable) -> tuple[xr.Variable, list[Hashable]]:
    dims = [dim for dim in obj.dims if dim in (*heights.dims, *widths.dims)]
    if isinstance(obj, xr.Dataset):
        dims = [*heights.dims, *widths.dims]
    is_even = np.ptp(widths.values) <= _EVEN * widths.size * widths.values.mean()
    return heights * (widths.mean() if is_even else widths), dims


def _on_the_sphere(
    holder: Source, obj: Source, lat: Hashable, lon: Hashable
) -> tuple[xr.Variable, list[Hashable]]:
    """A = R² (λ₂ - λ₁) (sin φ₂ - sin φ₁)."""
    south, north, _ = edges_of(holder, lat, holder)
    heights = xr.Variable(holder[lat].dims, RADIUS**2 * sine_difference(south, north))
    return _product(
        obj, heights, xr.Variable(holder[lon].dims, np.deg2rad(edges_of(holder, lon, holder).widths))
    )


def _on_the_plane(
    holder: Source, obj: Source, y: Hashable, x: Hashable
) -> tuple[xr.Variable, list[Hashable]]:
    _doubt_degrees(holder, y, x)
    sides = []
    for name in (y, x):
        metres = horizontal.metres(holder, name)
        if metres is None and holder[name].attrs.get("units"):
            raise InputError(
                f"{name!r} is in {holder[name].attrs['units']!r}, and not in m or km. Convert it first."
            )
        sides.append(xr.Variable(holder[name].dims, (metres or 1.0) * edges_of(holder, name, holder).widths))
    return _product(obj, *sides)


def _doubt_degrees(holder: Source, y: Hashable, x: Hashable) -> None:
    if horizontal.metres(holder, x) or any(holder[name].dtype.kind not in "iuf" for name in (x, y)):
        return
    across, up = holder[x].values, holder[y].values
    spans_longitudes = _MOST_OF_THE_WORLD * TURN < np.ptp(across) <= TURN
    spans_latitudes = up.min() < 0 and _MOST_OF_THE_WORLD * POLE < np.abs(up).max() <= POLE
    if spans_longitudes and spans_latitudes:
        doubt(
            Doubt.ATTRIBUTES_DISAGREE,
            f"{x!r} and {y!r} have no units and are taken as metres, but span the world as degrees would. Rename "
            "them lon and lat, or set their attribute 'units' to 'm'.",
        )


def _from_vertices(obj: Source, holder: Source, lat: Hashable, lon: Hashable) -> xr.Variable | None:
    dims = holder[lat].dims
    vertices = []
    for name in (lat, lon):
        found = companion(name, holder[name].variable, holder)
        # Vertices from the file are those of this grid only if it has not been cut since.
        if found is None or found[0].ndim != len(dims) + 1 or not found[1].equals(holder[name].variable):
            return None
        vertices.append(found[0].transpose(*dims, ...).values)
    corners = unit_vectors(*vertices)
    # A cell with fewer corners than the others pads them with NaN.
    corners = np.where(np.isnan(corners), corners[..., :1, :], corners)
    return xr.Variable(dims, _polygon_areas(corners))


def unit_vectors(lat: Array, lon: Array) -> Array:
    """Unit vectors, along a new last axis."""
    lat, lon = np.deg2rad(lat.astype(float)), np.deg2rad(lon.astype(float))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _corners(centres: Array) -> Array:
    """The four corners of each cell, each amid four centres. The grid is continued by one cell all round."""
    if min(centres.shape[:2]) < 2:
        raise InputError("A curvilinear grid with no vertices needs at least two cells along each dim.")
    padded = np.pad(centres, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
    padded /= np.linalg.norm(padded, axis=-1, keepdims=True)
    nodes = padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]
    nodes /= np.linalg.norm(nodes, axis=-1, keepdims=True)
    return np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=-2)


def _polygon_areas(corners: Array) -> Array:
    """Add up the triangles from each polygon's first corner. Their sides are great circles.

    A triangle a, b, c covers the angle E with tan(E / 2) = a . (b x c) / (1 + a . b + b . c + c . a)
    (Van Oosterom and Strackee 1983). The differences from a keep the digits of a small one.
    """
    a = corners[..., :1, :]
    b = corners[..., 1:-1, :]
    c = corners[..., 2:, :]
    volume = np.vecdot(a, np.cross(b - a, c - a))
    angles = 2 * np.arctan2(volume, 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a))
    return RADIUS**2 * np.abs(angles.sum(axis=-1))
