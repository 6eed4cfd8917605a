"""State a smooth adjustment as a quadratic program, and hold its solution by cell and by total."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, ratio
from xrake.core.operators.differences import Differences
from xrake.core.presolve.reduced import Reduced
from xrake.core.quadratic.program import Compromise, Owners, Program
from xrake.core.quadratic.saddle import unit_rows
from xrake.core.smooth.conflict import Conflict
from xrake.core.system import System

_RIDGE_OF_TOTALS = 1e-8
"""A total's share of the ridge is so small that it has no say in which solution is taken."""


@dataclass
class Adjustments:
    """The a of each cell, as `values`, and what goes with it.

    Attributes
    ----------
    scales, slopes
        s, and its derivative by y.
    multipliers, conflict
        The multipliers of the totals are the first less the second, which is the y of a `Conflict`.
    sides, total_sides
        -1 or 1 where a lower or an upper bound holds, and otherwise 0.
    """

    values: Array
    multipliers: Array
    conflict: Array
    scales: Array
    slopes: Array
    sides: Array
    total_sides: Array


def spreads_of(system: System) -> Array:
    """The scale s, or if it is relative s / abs(y). It is zero on a cell that may not move."""
    assert system.smoothing is not None
    weights = system.cells.weights
    if not system.smoothing.is_relative:
        weights = weights / system.measure ** (2 + system.loss.measure_power)
    spreads = np.where(weights > 0, 1 / np.sqrt(weights), 0.0)
    if system.cells.extremes[2]:
        spreads = np.where(np.isnan(system.cells.observed), 0.0, spreads)
    return system.operator.masked(spreads)


def flat(values: Array, shape: tuple[int, ...]) -> Array:
    """Lay the problems of the batch end to end."""
    return np.broadcast_to(values, shape).swapaxes(0, 1).reshape(shape[0] * shape[1], *shape[2:])


def unflat(values: Array, batch: int) -> Array:
    return values.reshape(batch, len(values) // batch, *values.shape[1:]).swapaxes(0, 1)


class SmoothProgram:
    """The program for some problems. Its variables are a, and then (z - b) / length for each total that may move.

    Attributes
    ----------
    used, moving
        Among the flat totals, those that are rows of the program, and those that are variables too.
    lengths
        What each row has been divided by.
    conflict
        The y of the `Conflict` that has been taken out of the soft totals.
    """

    def __init__(self, differences: Differences, reduced: Reduced, scales: Array) -> None:
        cells = reduced.cells
        totals = reduced.totals
        rows = reduced.rows
        batch = scales.shape[1]
        self.count = scales.size
        self.reduced = reduced
        self.scales = scales

        def of_totals(values: Array) -> Array:
            return flat(values, reduced.active.shape)[self.used]

        self.used = flat(reduced.active, reduced.active.shape)
        s = flat(scales, scales.shape)
        y = flat(cells.data.y, scales.shape)
        matrix = (
            rows.matrix.tocsr() if batch == 1 else sp.kron(sp.eye_array(batch), rows.matrix, format="csr")
        )
        B, self.lengths = unit_rows((matrix[self.used] @ sp.diags_array(s)).tocsr())
        unmoved = np.where(scales > 0, cells.data.y, cells.low)
        wanted = np.where(totals.fixed, totals.low, totals.data.y)
        is_free = (scales > 0) & ~cells.fixed
        conflict = Conflict(reduced, reduced.active & totals.fixed, is_free)
        self.conflict = np.zeros(reduced.active.shape)
        if conflict.exists:
            gaps = wanted - rows.matvec(np.where(is_free, cells.data.y, cells.low))
            found = conflict.multipliers(gaps[:, :, None])
            self.conflict = found[:, :, 0]
            wanted = wanted - conflict.shifts(found)[:, :, 0]
        targets = of_totals(wanted - rows.matvec(unmoved)) / self.lengths

        self.moving = ~of_totals(totals.fixed)
        lengths = self.lengths[self.moving]
        weights = of_totals(np.where(totals.unobserved, 0.0, ratio(1.0, totals.inverse_weights)))
        root = differences.matrix(reduced.system.absent, batch)
        if self.moving.any():
            root = sp.block_diag(
                [root, sp.diags_array(np.sqrt(weights[self.moving]) * lengths)], format="csr"
            )
            B = sp.hstack([B, -sp.eye_array(len(targets), format="csc")[:, self.moving]], format="csr")

        def bound(of_cells: Array, of_rows: Array, unbounded: float) -> Array:
            of_a = np.where(s > 0, (flat(of_cells, scales.shape) - y) / s, unbounded)
            return np.concatenate([of_a, of_totals(of_rows - wanted)[self.moving] / lengths])

        components = rows.components
        count = components.count * batch
        numbers = np.arange(count, dtype=np.int32).reshape(components.count, batch)
        row_owners = of_totals(numbers[components.totals])
        owners = np.concatenate([flat(numbers[components.cells], scales.shape), row_owners[self.moving]])
        ridge = differences.ridge(int(rows.lengths.max(initial=1)))
        self.program = Program(
            root=root,
            rows=B,
            targets=targets,
            sizes=of_totals(reduced.total_scale) / self.lengths,
            low=bound(cells.low, totals.low, -np.inf),
            high=bound(cells.high, totals.high, np.inf),
            ridge=np.repeat([ridge, _RIDGE_OF_TOTALS * ridge], [self.count, len(lengths)]),
            of_variables=Owners(owners, count),
            of_rows=Owners(row_owners, count),
            has_multigrid=differences.is_laplacian_of_a_map,
            compromise=self._compromise if weights[self.moving].any() else None,
        )

    def _compromise(self, held: Array) -> Compromise | None:
        """Let the soft totals close the part of the rows' gaps that the cells which are not `held` cannot."""
        reduced = self.reduced
        batch = self.scales.shape[1]
        is_hard = self.used.copy()
        is_hard[np.flatnonzero(self.used)[self.moving]] = held[self.count :]
        conflict = Conflict(
            reduced, unflat(is_hard, batch), (self.scales > 0) & ~unflat(held[: self.count], batch)
        )
        lengths = self.lengths[:, None]

        def close(gaps: Array) -> tuple[Array, Array]:
            found = conflict.multipliers(self.to_totals(gaps * lengths**2, batch))
            moves = np.pad(-self.to_rows(conflict.shifts(found))[self.moving], [(self.count, 0), (0, 0)])
            return moves, -self.to_rows(found) * lengths**2

        return close if conflict.exists else None

    def to_totals(self, multipliers: Array, batch: int) -> Array:
        """Turn values on the program's rows, by (row, side), into the multipliers of the totals."""
        out = np.zeros((len(self.used), multipliers.shape[1]))
        out[self.used] = multipliers / self.lengths[:, None]
        return unflat(out, batch)

    def to_rows(self, gaps: Array) -> Array:
        return flat(gaps, gaps.shape)[self.used] / self.lengths[:, None]

    def to_variables(self, of_cells: Array) -> Array:
        values = flat(of_cells, of_cells.shape)
        return np.concatenate([values, np.zeros((self.moving.sum(), values.shape[1]))])
