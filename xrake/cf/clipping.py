"""The share of each cell that a polygon covers, where the cells are polygons too: a curvilinear grid, or a mesh.

Both are drawn on a plane, which for a sphere is that of longitude and latitude. There the sides of a region are straight,
and those of a cell are cut into pieces that follow their great circles.
"""

from __future__ import annotations

import numpy as np
import shapely

from xrake.cf import sphere
from xrake.cf.edges import POLE, TURN
from xrake.core.arrays import Array, rank_within, slices

_CELLS_AT_ONCE = 2**16
_MOST_POINTS = 64
"""Regions are cut into pieces of at most so many points, so that clipping a cell costs the same beside any region."""
_MOST_HALVINGS = 40
_BULGE = 2e-5
"""The share of its length by which a side may stray from its great circle."""
_OFF_THE_POLE = 1e-9
"""A corner on a pole has no longitude, so it moves this share of the way to its cell's middle."""


def covered_cells(
    regions: Array, x: Array, y: Array, is_spherical: bool
) -> tuple[Array, Array, Array, Array]:
    """List the region, the cell and the share of each pair that meet, from corners by (cell, corner); and its area."""
    pieces, owners = _in_pieces(regions)
    shapely.prepare(pieces)
    tree = shapely.STRtree(pieces)
    is_corner = np.isfinite(x + y)
    known = np.flatnonzero(np.count_nonzero(is_corner, axis=1) >= 3)
    if not is_corner[known, 0].all():
        order = np.argsort(~is_corner, axis=1, kind="stable")
        x, y = (np.take_along_axis(own, order, axis=1) for own in (x, y))
    found: list[tuple[Array, ...]] = [(known[:0], known[:0], np.zeros(0), np.zeros(0))]
    for span in slices(len(known), 1, _CELLS_AT_ONCE):
        own = known[span]
        cells = _on_the_sphere(x[own], y[own]) if is_spherical else _on_the_plane(x[own], y[own])
        cell, piece = tree.query(cells)
        is_whole = shapely.contains_properly(pieces[piece], cells[cell])
        meets = is_whole.copy()
        meets[~is_whole] = shapely.intersects(pieces[piece[~is_whole]], cells[cell[~is_whole]])
        cell, piece, is_cut = cell[meets], piece[meets], ~is_whole[meets]
        cut = np.unique(cell[is_cut])
        cells[cut] = shapely.make_valid(cells[cut])
        sizes = areas(cells, is_spherical)[cell]
        parts = sizes.copy()
        parts[is_cut] = areas(shapely.intersection(cells[cell[is_cut]], pieces[piece[is_cut]]), is_spherical)
        pairs, first, pair = np.unique(
            cell * len(regions) + owners[piece], return_index=True, return_inverse=True
        )
        parts = np.bincount(pair, parts, len(pairs))
        shares = np.divide(parts, sizes[first], out=np.zeros(len(parts)), where=sizes[first] > 0)
        found.append((pairs % len(regions), own[pairs // len(regions)], shares, parts))
    region, cell, share, area = map(np.concatenate, zip(*found, strict=True))
    return region, cell, share, area


def _in_pieces(regions: Array) -> tuple[Array, Array]:
    """Halve the parts of the regions until each is small. Give the pieces, and the region of each."""
    parts, owners = shapely.get_parts(regions, return_index=True)
    done = []
    for _ in range(_MOST_HALVINGS):
        is_small = shapely.get_num_coordinates(parts) <= _MOST_POINTS
        done.append((parts[is_small], owners[is_small]))
        parts, owners = parts[~is_small], owners[~is_small]
        if not len(parts):
            break
        west, south, east, north = shapely.bounds(parts).T
        is_wide = east - west > north - south
        x, y = (west + east) / 2, (south + north) / 2
        first = shapely.box(west, south, np.where(is_wide, x, east), np.where(is_wide, north, y))
        second = shapely.box(np.where(is_wide, x, west), np.where(is_wide, south, y), east, north)
        parts, at = shapely.get_parts(
            shapely.intersection(parts[:, None], np.stack([first, second], 1)).ravel(), return_index=True
        )
        has_area = shapely.get_dimensions(parts) == 2
        parts, owners = parts[has_area], owners[at[has_area] // 2]
    pieces, owners = map(np.concatenate, zip(*done, (parts, owners), strict=True))
    return pieces, owners


def _on_the_plane(x: Array, y: Array) -> Array:
    is_corner = np.isfinite(x + y)
    return shapely.polygons(shapely.linearrings(x[is_corner], y[is_corner], indices=np.nonzero(is_corner)[0]))


def _on_the_sphere(lon: Array, lat: Array) -> Array:
    """A cell between two meridians and two parallels has those for its sides."""
    cells = np.empty(len(lon), object)
    is_box = np.zeros(len(lon), bool)
    if lon.shape[1] == 4:
        east = lon[:, :1] + _wrapped(lon - lon[:, :1])
        pairs = [np.diff(np.sort(own, axis=1)) == 0 for own in (east, lat)]
        is_box = np.logical_and.reduce([(pair == [True, False, True]).all(axis=1) for pair in pairs])
        cells[is_box] = shapely.box(
            east[is_box].min(1), lat[is_box].min(1), east[is_box].max(1), lat[is_box].max(1)
        )
    if not is_box.all():
        cells[~is_box] = _along_great_circles(sphere.polygons(lon[~is_box], lat[~is_box]))
    return cells


def _wrapped(differences: Array) -> Array:
    return differences - TURN * np.rint(differences / TURN)


def _along_great_circles(corners: Array) -> Array:
    """A side that spans the longitudes L strays from a straight line by about L / 8 of its length, in radians."""
    is_pole = np.hypot(corners[..., 0], corners[..., 1]) < _OFF_THE_POLE**1.5
    corners = corners + _OFF_THE_POLE * is_pole[..., None] * corners.mean(axis=1, keepdims=True)
    start, end = corners.reshape(-1, 3), np.roll(corners, -1, axis=1).reshape(-1, 3)
    spans = np.deg2rad(np.abs(_wrapped(sphere.degrees(end)[0] - sphere.degrees(start)[0])))
    counts = np.maximum(np.ceil(np.sqrt(np.nan_to_num(spans) / 8 / _BULGE)), 1).astype(np.intp)
    side = np.arange(len(start)).repeat(counts)
    along = (np.arange(len(side)) - (counts.cumsum() - counts)[side]) / counts[side]
    lon, lat = sphere.degrees(start[side] + along[:, None] * (end - start)[side])

    # The longitudes of each cell run on past the date line.
    cell = side // corners.shape[1]
    first = np.flatnonzero(np.diff(cell, prepend=-1))
    last = np.append(first[1:], len(cell)) - 1
    turns = np.cumsum(np.rint(np.diff(lon, prepend=lon[0]) / TURN))
    lon -= TURN * (turns - turns[first][cell])
    cells = shapely.polygons(shapely.linearrings(lon, lat, indices=cell))
    for number in np.flatnonzero(np.abs(lon[last] - lon[first]) > TURN / 2):
        # It goes around a pole, and is closed along that.
        x, y = (own[first[number] : last[number] + 1] for own in (lon, lat))
        beyond, pole = x[0] + np.copysign(TURN, x[-1] - x[0]), np.copysign(POLE, y.mean())
        cells[number] = shapely.Polygon(np.column_stack([[*x, beyond, beyond, x[0]], [*y, y[0], pole, pole]]))
    return cells


def areas(shapes: Array, is_spherical: bool) -> Array:
    """On the sphere, by Green's theorem, the integral of -sin(lat) d lon along each straight side."""
    if not is_spherical:
        return shapely.area(shapes)
    parts, owners = shapes, np.arange(len(shapes))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, at = shapely.get_parts(parts, return_index=True)
        owners = owners[at]
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    if not len(points):
        return np.zeros(len(shapes))
    lon, lat = np.deg2rad(points).T
    half = np.diff(lat) / 2
    # Heights above the ring's own first point keep the digits of a small one.
    base = np.sin(lat[np.searchsorted(ring, np.arange(len(rings)))])[ring[1:]]
    heights = np.sin(lat[1:] - half) * np.sinc(half / np.pi) - base
    of_rings = np.abs(np.bincount(ring[1:], np.diff(lon) * heights * (ring[1:] == ring[:-1]), len(rings)))
    return np.bincount(owners[part], np.where(rank_within(part) == 0, of_rings, -of_rings), len(shapes))
