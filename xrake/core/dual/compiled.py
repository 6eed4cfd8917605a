"""Newton's method for a problem of many small tiles, with each step one compiled pass over them.

In the terms of `linear.tiles`, a pass evaluates the cells and the totals of each tile, assembles its rows
[A C] of the Hessian and its gaps f, and eliminates them from the border's, B and g. That leaves

    (B - sum of C' inv(A) C) dμ = g - sum of C' inv(A) f

for the border. The next pass begins with dλ = inv(A) (f - C dμ) in each tile.

The steps are full ones, with no line search. Where they do not converge quickly, the general method takes over.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from xrake.core.arrays import ROUNDING, Array, divide_up
from xrake.core.dual.memory import SOFT_FLOOR, WIDE_WEIGHTS
from xrake.core.kernels.loader import kernel
from xrake.core.linear.cholesky import RIDGE
from xrake.core.linear.tiles import Tiles, tilings
from xrake.core.operators.structured import TensorRows
from xrake.core.presolve.reconcile import redundancy_of
from xrake.core.presolve.reduced import Reduced
from xrake.core.presolve.terms import Terms
from xrake.core.threads import each, shares

_LEAST_TILES = 200
"""Fewer tiles than this take NumPy only a few milliseconds."""
_MOST_HEIGHT = 80
"""Past this many rows for a tile and the border, BLAS eliminates them more quickly."""
_MOST_STEPS = 16
_PATIENCE = 3
"""So many steps may fail to halve the least residual."""
_SURE = 3.0
"""After a residual whose square is below this multiple of `tol`, a point is mostly the last, and needs no factor."""
_LINE = 8
"""So many floats fill a line of the cache."""
_LEAST_SHARE = 20_000
"""A thread takes tiles of at least so many cells."""


@dataclass(frozen=True)
class Point:
    """A solution of every problem in a batch, with its multipliers in the order of the rows."""

    cells: Array
    multipliers: Array
    residual: Array
    iterations: Array


def declines(reduced: Reduced) -> str | None:
    """Say why the kernel does not serve a problem."""
    rows = reduced.rows
    if not isinstance(rows, TensorRows) or rows.components.count > 1:
        return "it needs sums along axes"
    if reduced.system.loss.form is None or reduced.cells.is_squared.any() or reduced.totals.is_squared.any():
        return "it needs one loss that has a compiled form"
    tiles = tilings(rows.axes)[0]
    if tiles.count < _LEAST_TILES or tiles.size + tiles.edge > _MOST_HEIGHT:
        return "it needs many small tiles"
    if reduced.cells.unobserved.any() or (reduced.totals.unobserved & reduced.active).any():
        return "the problem has missing cells, or totals with only bounds"
    if reduced.infeasible.any():
        return "a problem is infeasible"
    return None if _kernel(reduced) else "the call is too small to load the kernel"


def _kernel(reduced: Reduced) -> ModuleType | None:
    return kernel("tiles", (reduced.rows.cells + reduced.rows.count) * reduced.settings.problems)


def solve(reduced: Reduced, start: Array | None) -> Point | None:
    """Solve from the multipliers `start`; return None if any problem does not converge quickly."""
    rows = reduced.rows
    compiled = _kernel(reduced)
    assert compiled is not None and isinstance(rows, TensorRows)
    batch = reduced.system.batch
    points = []
    for column in range(batch):
        alone = reduced if batch == 1 else reduced.columns(slice(column, column + 1))
        newton = CompiledNewton(compiled, tilings(rows.axes)[0], alone)
        point = newton.run(np.zeros(rows.count) if start is None else start[rows.index, column])
        if point is None:
            return None
        points.append(vars(point).values())
    return Point(*(parts[0] if batch == 1 else np.hstack(parts) for parts in zip(*points, strict=True)))


def keeps_its_digits(reduced: Reduced, point: Point) -> bool:
    """Whether the rounding of M'λ, which the kernel sums anew in each pass, is too small to show in any cell."""
    # The multipliers outgrow their forces only under wide weights, or along a redundancy.
    if reduced.weight_range <= WIDE_WEIGHTS and not redundancy_of(reduced).is_possible:
        return True
    inverse_weights = reduced.cells.inverse_weights
    largest = max(point.multipliers.max(), -point.multipliers.min()) * inverse_weights.max()
    if reduced.system.loss.degree == 1 and largest <= WIDE_WEIGHTS:
        return True
    slopes = reduced.rows.rmatvec(np.abs(point.multipliers)) * inverse_weights
    if reduced.system.loss.degree == 1:
        return bool(slopes.max() <= WIDE_WEIGHTS)
    return bool((slopes <= WIDE_WEIGHTS * reduced.cell_scale).all())


@functools.lru_cache(8)
def _entries(tiles: Tiles) -> Array:
    """Number the entries of a tile's upper triangle that are or become nonzero, row by row, and -1 the rest.

    The border's rows follow the tile's own, and the last column is the right-hand side.
    """
    height = tiles.size + tiles.edge
    is_entry = np.zeros((height, height + 1), bool)
    is_entry[tiles.slots[:, :, None], tiles.slots[:, None, :]] = True
    is_entry[:, height] = True
    for row in range(tiles.size):
        later = row + 1 + np.flatnonzero(is_entry[row, row + 1 : height])
        is_entry[np.ix_(later, later)] = True
    is_entry = np.triu(is_entry)
    return np.where(is_entry, is_entry.cumsum().reshape(is_entry.shape) - 1, -1)


def _aligned(*shape: int) -> Array:
    """An empty array that starts with a line of the cache, so that no vector lies across two."""
    size = math.prod(shape)
    buffer = np.empty(size + _LINE)
    start = -buffer.ctypes.data // buffer.itemsize % _LINE
    return buffer[start : start + size].reshape(shape)


class CompiledNewton:
    """One problem, laid out by tile."""

    def __init__(self, compiled: ModuleType, tiles: Tiles, reduced: Reduced) -> None:
        self.compiled = compiled
        self.tiles = tiles
        self.reduced = reduced
        self.entry = _entries(tiles)
        local_rows = tiles.size * tiles.count
        self.local = slice(local_rows) if tiles.order is None else tiles.order[:local_rows]
        self.outer = slice(local_rows, None) if tiles.order is None else tiles.order[local_rows:]

        cells = reduced.cells
        if reduced.system.operator.counted is not None:
            cells = replace(cells)
            cells.fix(~reduced.system.operator.counted, 0.0)
        self.cells = self._terms(cells, self._cells_by_tile)
        self.totals = self._terms(reduced.totals, self._totals_by_tile)
        self.border_totals = self._terms(reduced.totals, self._border_totals)
        active = reduced.active[:, 0]
        self.active = np.ascontiguousarray(active[self.local]).reshape(-1, tiles.count)
        self.border_active = np.ascontiguousarray(active[self.outer])

        self.change = np.zeros(tiles.edge)
        self.values = np.empty((tiles.cells, tiles.count))

        lanes = compiled.LANES
        blocks = divide_up(tiles.count, lanes)
        self.shares = shares(blocks, _LEAST_SHARE // (tiles.cells * lanes))
        self.factor = _aligned(blocks, self.entry[tiles.size - 1, -1] + 1, lanes)
        self.work = _aligned(len(self.shares), compiled.PLANES, max(len(self.entry), compiled.PLANES), lanes)
        self.matrix = _aligned(len(self.shares), self.entry[-1, -1] + 1, lanes)
        self.corner = np.empty((tiles.edge, tiles.edge + 1))
        loss = reduced.system.loss
        self.constants = int(loss.form or 0), loss.alpha, RIDGE
        self.floor = ROUNDING if loss.multiplicative and not loss.signed else SOFT_FLOOR
        self.in_logs = loss.multiplicative and tiles.border_families == 1

    def _cells_by_tile(self, values: Array) -> Array:
        return self.tiles.by_tile(values, self.tiles.grid).reshape(-1, self.tiles.count)

    def _totals_by_tile(self, values: Array) -> Array:
        return values[self.local].reshape(-1, self.tiles.count)

    def _border_totals(self, values: Array) -> Array:
        return values[self.outer].T

    def _terms(self, terms: Terms, lay_out: Callable[[Array], Array]) -> tuple[Array, ...]:
        """The arrays of some terms as the kernel takes them."""
        # A loss without bounds of its own does not read them.
        bounds = terms.data[1:] if self.reduced.system.loss.needs_bounds else [np.zeros((1, 1))] * 2
        laid_out = [np.ascontiguousarray(lay_out(terms.data.y))]
        for values in map(np.asarray, (terms.inverse_weights, terms.low, terms.high, *bounds)):
            if len(values) == 1 or values.strides[0] == 0:
                laid_out.append(np.full((1, self.compiled.LANES), values[0, 0], float))
            else:
                laid_out.append(np.ascontiguousarray(lay_out(values), float))
        return tuple(laid_out)

    def run(self, start: Array) -> Point | None:
        """Take full steps from the multipliers `start`."""
        reduced = self.reduced
        start = np.where(reduced.active[:, 0] & np.isfinite(start), start, 0.0)
        self.multipliers = self._totals_by_tile(start)
        self.border = start[self.outer]

        settings = reduced.settings
        factors = True
        best = np.inf
        setbacks = 0
        for steps in range(min(settings.max_iter or _MOST_STEPS, _MOST_STEPS) + 1):
            residual = self._pass(finishes=steps > 0, factors=factors)
            if residual <= settings.tol:
                return self._point(residual, steps)
            if not factors:
                self._pass(finishes=False, factors=True)
            setbacks += not residual < best / 2
            best = min(best, residual)
            if setbacks > _PATIENCE or math.isnan(residual):
                break
            self.border += self.change
            factors = not residual * residual <= _SURE * settings.tol
        return None

    def _pass(self, finishes: bool, factors: bool) -> float:
        """Finish the last step, return the residual there, and if it `factors`, find the border's next change."""

        def share(thread: int) -> None:
            blocks = self.shares[thread]
            self.compiled.newton_pass(
                *(blocks.start, blocks.stop, *self.constants, self.floor, self.tiles.slots, self.entry),
                *(self.cells, self.totals, self.active, self.border, self.change, finishes, factors),
                *(self.multipliers, self.values, self.factor, self.work[thread], self.matrix[thread]),
            )

        each(share, range(len(self.shares)))
        return self.compiled.border_step(
            *(*self.constants, self.in_logs, self.entry, self.border_totals, self.border_active, self.border),
            *(self.work, self.matrix, self.corner, self.change),
        )

    def _point(self, residual: float, steps: int) -> Point:
        reduced = self.reduced
        multipliers = np.empty((reduced.rows.count, 1))
        multipliers[self.local, 0] = self.multipliers.ravel()
        multipliers[self.outer, 0] = self.border
        cells = self.tiles.from_tiles(self.values, self.tiles.grid)
        if reduced.system.operator.counted is not None:
            unmoved = np.clip(reduced.cells.data.y, reduced.cells.low, reduced.cells.high)
            cells = np.where(reduced.system.operator.counted, cells, unmoved)
        return Point(cells, multipliers, np.full((1, 1), residual), np.full((1, 1), steps, np.int32))
