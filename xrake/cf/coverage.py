"""The share of each cell of a grid that a polygon covers."""

from __future__ import annotations

import numpy as np
import shapely

from xrake.cf.edges import sine_difference
from xrake.cf.intervals import Intervals
from xrake.core.arrays import Array

_SLIVER = 1e-9
"""A share this near to 0 or to 1 is rounding."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
"""Along a side within one cell, these integrate the sine of the latitude to rounding."""


def covered_cells(
    polygon: shapely.MultiPolygon, columns: Intervals, rows: Intervals, is_spherical: bool
) -> tuple[Array, Array, Array]:
    """List the row, the column and the covered share of each cell that the polygon reaches.

    By Green's theorem, the area of a polygon within a cell is the integral of -h dx along its outline, over the
    cell's column, where h is the part of the cell's height that lies below the outline. So the outline is cut at
    the grid's lines. Each piece adds to its own cell, and with its full height to all the cells below that.
    """
    x_lines = np.unique(np.concatenate(columns[:2]))
    y_lines = np.unique(np.concatenate(rows[:2]))
    start, end = _cut(*_sides(polygon), x_lines, y_lines)
    middle = (start + end) / 2
    column = np.searchsorted(x_lines, middle[:, 0]) - 1
    row = np.searchsorted(y_lines, middle[:, 1]) - 1
    counts = (column >= 0) & (column < len(x_lines) - 1) & (row >= 0)
    if not counts.any():
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    start, end, column, row = start[counts], end[counts], column[counts], row[counts]

    # A piece above the grid lies in one more row, which is dropped.
    size = sine_difference if is_spherical else lambda low, high: high - low
    inside = np.minimum(row, len(y_lines) - 2)
    heights = start[:, 1, None] + (end - start)[:, 1, None] * (_NODES + 1) / 2
    below = size(y_lines[inside, None], heights) @ _WEIGHTS / 2 / size(y_lines[inside], y_lines[inside + 1])
    widths = (start - end)[:, 0] / np.diff(x_lines)[column]

    # Only the columns that the polygon reaches are kept, and the rows from the lowest that it may cover.
    used, column = np.unique(column, return_inverse=True)
    lowest = row.min() if counts.all() else 0
    shape = (row.max() - lowest + 1, len(used))
    place = np.ravel_multi_index((row - lowest, column), shape)
    own, passed = (
        np.bincount(place, terms, np.prod(shape)).reshape(shape) for terms in (widths * below, widths)
    )
    shares = (own + passed[::-1].cumsum(axis=0)[::-1] - passed)[: len(y_lines) - 1 - lowest]

    row, column = np.nonzero(shares > _SLIVER)
    shares = shares[row, column]
    row = _cell_between(y_lines, rows)[row + lowest]
    column = _cell_between(x_lines, columns)[used[column]]
    is_cell = (row >= 0) & (column >= 0)
    return row[is_cell], column[is_cell], np.where(shares > 1 - _SLIVER, 1.0, shares)[is_cell]


def _sides(polygon: shapely.MultiPolygon) -> tuple[Array, Array]:
    """The two ends of each side, anticlockwise around the polygon and clockwise around its holes."""
    # The normal form runs the other way.
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(polygon)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    is_side = ring[1:] == ring[:-1]
    return points[1:][is_side], points[:-1][is_side]


def _cut(start: Array, end: Array, x_lines: Array, y_lines: Array) -> tuple[Array, Array]:
    """Cut the sides where they cross a line of the grid."""
    count = len(start)
    sides = [np.arange(count)] * 2
    fractions = [np.zeros(count), np.ones(count)]
    for axis, lines in enumerate((x_lines, y_lines)):
        low, high = np.sort([start[:, axis], end[:, axis]], axis=0)
        first = np.searchsorted(lines, low, "right")
        crossings = np.maximum(np.searchsorted(lines, high, "left") - first, 0)
        side = np.arange(count).repeat(crossings)
        line = np.arange(len(side)) + (first - (crossings.cumsum() - crossings)).repeat(crossings)
        sides.append(side)
        fractions.append((lines[line] - start[side, axis]) / (end - start)[side, axis])
    side, fraction = np.concatenate(sides), np.concatenate(fractions)
    order = np.lexsort((fraction, side))
    side = side[order]
    points = start[side] + fraction[order, None] * (end - start)[side]
    is_piece = side[1:] == side[:-1]
    return points[:-1][is_piece], points[1:][is_piece]


def _cell_between(lines: Array, edges: Intervals) -> Array:
    """The cell that lies between each line and the next, or -1 for a gap between two cells."""
    cells = np.full(len(lines) - 1, -1)
    cells[np.searchsorted(lines, (edges.low + edges.high) / 2) - 1] = np.arange(len(edges.low))
    return cells
