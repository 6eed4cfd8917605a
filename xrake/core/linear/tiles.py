"""The blocks of a Hessian whose totals are sums along axes, read from the shapes alone.

Some axes, such as county, are kept by the *local* families and summed over by the others, the border. Each
position on them is then a tile with the same small operator, so one small matrix assembles all the blocks.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from xrake.core.arrays import Array, times
from xrake.core.linear.blocks import Arrow, work_of
from xrake.core.operators.operator import incidence
from xrake.core.operators.tensor import AxisSums, Shape


class Tiles:
    """The layout for the tile axes `along`. A tile has `cells` cells and `size` rows; the border has `edge`."""

    def __init__(self, sums: AxisSums, along: tuple[int, ...]) -> None:
        self.grid, self.along = sums.grid, along
        self.inside = tuple(axis for axis in range(len(self.grid)) if axis not in along)
        self.count = math.prod(self.grid[axis] for axis in along)
        self.cells = math.prod(self.grid) // self.count
        self.is_local = [bool(along) and shape[along[0]] > 1 for shape in sums.shapes]
        self.families = sorted(range(len(sums.shapes)), key=lambda index: not self.is_local[index])
        self.widths = [math.prod(sums.shapes[index][axis] for axis in self.inside) for index in self.families]
        self.size = sum(self.widths[: sum(self.is_local)])
        self.edge, self.sums = sum(self.widths) - self.size, sums

    @property
    def work(self) -> float:
        return work_of(self.count, self.size, self.edge)

    @property
    def fill(self) -> int:
        return self.count * self.size * (self.size + self.edge) + self.edge**2

    def by_tile(self, values: Array, shape: Shape) -> Array:
        """Flat values on a grid of `shape`, with the tile axes moved behind the others."""
        axes = (*self.inside, *self.along, *range(len(shape), len(shape) + values.ndim - 1))
        return values.reshape(shape + values.shape[1:]).transpose(axes).reshape(values.shape)

    def from_tiles(self, values: Array, shape: Shape) -> Array:
        """The inverse of `by_tile`."""
        order = (*self.inside, *self.along)
        grid = values.reshape(*(shape[axis] for axis in order), -1)
        return grid.transpose(*np.argsort(order), len(order)).reshape(math.prod(shape), -1)

    def members(self, shape: Shape) -> Array:
        """For each cell of a tile, its place in a family of this shape."""
        own = [shape[axis] for axis in self.inside]
        return np.broadcast_to(
            np.arange(math.prod(own)).reshape(own), [self.grid[a] for a in self.inside]
        ).ravel()

    @functools.cached_property
    def order(self) -> Array | None:
        """The rows by (local row, tile) and then the border; None if they already are."""
        sums = self.sums
        numbers = np.arange(sums.spans[-1].stop)
        order = np.concatenate([self.by_tile(numbers[sums.spans[i]], sums.shapes[i]) for i in self.families])
        return None if (order == numbers).all() else order

    @functools.cached_property
    def slots(self) -> Array:
        """For each cell of a tile, its row in each family."""
        starts = np.cumsum([0, *self.widths])
        return np.column_stack(
            [
                start + self.members(self.sums.shapes[i])
                for start, i in zip(starts, self.families, strict=False)
            ]
        )

    @functools.cached_property
    def _pairs(self) -> tuple[object, object]:
        """The matrices that take a tile's curvatures to the entries above the diagonal: its own, and the border's."""
        first, second = (self.slots[:, side] for side in np.triu_indices(len(self.families), 1))
        size, edge = self.size, self.edge
        own = np.where(first < size, first * (size + edge) + second, -1)
        border = np.where(first >= size, (first - size) * edge + second - size, -1)
        return incidence(own, size * (size + edge)).tocsr(), incidence(border, edge**2)

    def arrow(self, curvature: Array, diagonal: Array) -> Arrow:
        size, edge, batch = self.size, self.edge, diagonal.shape[1]
        curvature = self.by_tile(curvature, self.grid).reshape(self.cells, self.count, batch)
        diagonal = diagonal if self.order is None else diagonal[self.order]
        panel = times(self._pairs[0], curvature) if size else np.zeros((0, self.count, batch))
        panel[:: size + edge + 1] = diagonal[: size * self.count].reshape(size, self.count, batch)
        square = np.zeros((edge**2, batch))
        if len(self.families) - sum(self.is_local) > 1:
            square = times(self._pairs[1], curvature.sum(axis=1))
        square[:: edge + 1] = diagonal[size * self.count :]
        panel = panel.reshape(size, size + edge, self.count * batch)
        return Arrow(panel, square.reshape(edge, edge, batch), self.widths[0])

    def factor(self, curvature: Array, diagonal: Array) -> Callable[[Array], Array]:
        arrow, local = self.arrow(curvature, diagonal), self.size * self.count

        def solve(rhs: Array) -> Array:
            values = rhs.copy() if self.order is None else rhs.take(self.order, axis=0)
            values[:local], values[local:] = arrow.solve(values[:local], values[local:])
            if self.order is None:
                return values
            out = np.empty(rhs.shape)
            out[self.order] = values
            return out

        return solve


@functools.lru_cache(16)
def tilings(sums: AxisSums) -> list[Tiles]:
    """Every choice of axes that each family either keeps or sums over together, the cheapest first."""
    patterns = {axis: [shape[axis] > 1 for shape in sums.shapes] for axis, n in enumerate(sums.grid) if n > 1}
    groups = [
        tuple(axis for axis in patterns if patterns[axis] == kept) for kept in patterns.values() if any(kept)
    ]
    return sorted((Tiles(sums, along) for along in [(), *dict.fromkeys(groups)]), key=lambda t: t.work)
