"""The polygon that holds the centre of each cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely

from xrake.cf.edges import POLE
from xrake.cf.grid import HorizontalGrid
from xrake.core.arrays import Array, index_type

_WESTWARD = 1e-8
_SOUTHWARD = 1e-10
"""A centre on a border belongs to the region that lies this far to its west and its south."""


class Runs(NamedTuple):
    """Runs of consecutive cells: the `lengths` of all, and the `first` and the `last` polygon that holds each, or -1."""

    lengths: Array
    first: Array
    last: Array


def holding(polygons: Array, grid: HorizontalGrid) -> tuple[Runs, tuple[Array, ...]]:
    """Give the runs, and for a grid with axes the orders of its rows and its columns in which they lie."""
    x, y = grid.centres
    x = x - _WESTWARD
    y = y - _SOUTHWARD
    if grid.is_spherical:
        y = np.maximum(y, _SOUTHWARD - POLE)
    if not grid.has_axes:
        return _of_points(polygons, x.ravel(), y.ravel()), ()
    # Rasters run from the north, and need no sorting afterwards if they are scanned that way.
    signs = [1 if axis[0] <= axis[-1] else -1 for axis in (x, y)]
    columns, rows = (np.argsort(sign * axis, kind="stable") for sign, axis in zip(signs, (x, y), strict=True))
    return _of_rows(polygons, signs[0] * x[columns], signs[1] * y[rows], signs), (rows, columns)


def _of_points(polygons: Array, x: Array, y: Array) -> Runs:
    parts, owners = shapely.get_parts(polygons, return_index=True)
    shapely.prepare(parts)
    cell, part = shapely.STRtree(parts).query(shapely.points(x, y))
    is_inside = shapely.contains_xy(parts[part], x[cell], y[cell])
    return _runs(np.ones(len(x), np.intp), cell[is_inside], owners[part[is_inside]])


def _of_rows(polygons: Array, x: Array, y: Array, signs: list[int]) -> Runs:
    """Scan each row of ascending axes. Between every other pair of a polygon's crossings lies its inside."""
    parts, owners = shapely.get_parts(polygons, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    points *= signs
    above = np.searchsorted(y, points[:, 1], "right" if signs[1] > 0 else "left")
    counts = np.abs(np.diff(above)) * (ring[1:] == ring[:-1])
    side = np.arange(len(counts)).repeat(counts)
    row = np.arange(len(side)) + (np.minimum(above[:-1], above[1:]) - (counts.cumsum() - counts))[side]
    # From the lower end, so that two regions which share a side cut it at just the same place.
    is_rising = points[side, 1] < points[side + 1, 1]
    low, high = points[side + ~is_rising], points[side + is_rising]
    crossing = low[:, 0] + (y[row] - low[:, 1]) / (high - low)[:, 1] * (high - low)[:, 0]
    column = np.searchsorted(x, crossing, "right" if signs[0] > 0 else "left")

    owner = owners[part[ring[side]]]
    order = np.argsort((owner * len(y) + row) * (len(x) + 1) + column)
    starts, stops = (row * len(x) + column)[order].reshape(-1, 2).T
    cuts, places = np.unique(np.concatenate([[0, len(x) * len(y)], starts, stops]), return_inverse=True)
    first, after = places[2:].reshape(2, -1)
    spanned = after - first
    run = np.arange(spanned.sum()) + (first - (spanned.cumsum() - spanned)).repeat(spanned)
    return _runs(np.diff(cuts), run, owner[order][::2].repeat(spanned))


def _runs(lengths: Array, run: Array, owner: Array) -> Runs:
    dtype = index_type(owner.max(initial=0))
    last = np.full(len(lengths), -1, dtype)
    np.maximum.at(last, run, owner.astype(dtype))
    first = last.copy()
    np.minimum.at(first, run, owner.astype(dtype))
    return Runs(lengths, first, last)
