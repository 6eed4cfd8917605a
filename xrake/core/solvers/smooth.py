"""Smooth adjustments: each cell is x = y + s a, and the differences of a are penalised in place of its size.

    minimise |D a|² / 2 + sum of w (z - b)² / 2    such that    z = M x, and the totals and bounds hold.

Along time this is the method of Denton (1971) as Cholette (1984) amended it, and on a map that of Tobler (1979).
Presolve and the certificate of infeasibility are those of any other problem. What is left is a `Program` in a and
in the totals that may move.
"""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array
from xrake.core.presolve.reduced import Reduced
from xrake.core.quadratic.bounds import minimise
from xrake.core.reductions.presolve import Fit, step_limit
from xrake.core.smooth import spline
from xrake.core.smooth.linearised import LinearisedSmooth
from xrake.core.smooth.program import Adjustments, SmoothProgram, spreads_of, unflat
from xrake.core.solvers.solver import Presolved, Solver


def _declines_program(work: Presolved) -> str | None:
    return "the adjustment is not smooth" if work.reduced.system.smoothing is None else None


def _declines_spline(work: Presolved) -> str | None:
    return _declines_program(work) or spline.declines(work.reduced)


def _spline(work: Presolved) -> Fit:
    fit = _SmoothFit(work.reduced)
    fit.by_spline()
    return fit


def _program(work: Presolved) -> Fit:
    fit = work.last if isinstance(work.last, _SmoothFit) else _SmoothFit(work.reduced)
    fit.by_program()
    return fit


SPLINE = Solver("spline", _declines_spline, _spline)
PROGRAM = Solver("quadratic program", _declines_program, _program)


class _SmoothFit(Fit):
    """The adjustments a of a batch. `Adjustments` says what the arrays hold."""

    def __init__(self, reduced: Reduced) -> None:
        assert reduced.system.smoothing is not None
        self.smoothing = reduced.system.smoothing
        self.reduced = reduced
        y = reduced.cells.data.y
        self.spreads = spreads_of(reduced.system)
        self.scales = np.broadcast_to(
            self.spreads * (np.abs(y) if self.smoothing.is_relative else 1), y.shape
        )
        self.adjustments = np.zeros(y.shape)
        self.forces = np.zeros(reduced.active.shape)
        self.sides = np.zeros(y.shape, np.int8)
        self.total_sides = np.zeros(reduced.active.shape, np.int8)
        self.conflict = np.zeros(reduced.active.shape)
        self.converged = np.zeros(reduced.infeasible.shape, bool)
        self.iterations = np.ones(self.converged.shape, np.int32)

    def by_spline(self) -> None:
        """The closed form knows no bounds, and so serves where clipping changes nothing."""
        self.adjustments, self.forces = spline.solve(self.reduced, self.scales)
        self._evaluate()
        is_inside = self.reduced.rows.components.reduce(np.logical_or, self.is_clipped, "cells") == 0
        self.converged = is_inside & (self.residual() <= self.reduced.settings.tol)

    def by_program(self) -> None:
        pending = np.flatnonzero((~self.converged & ~self.reduced.infeasible).any(axis=0))
        if len(pending):
            self._solve(pending)
        self._evaluate()
        self.converged &= self.residual() <= self.reduced.settings.tol

    def _solve(self, columns: Array) -> None:
        reduced = self.reduced
        part = reduced.columns(columns if len(columns) < reduced.system.batch else slice(0, len(columns)))
        part.active = part.active & ~reduced.infeasible[:, columns][reduced.rows.components.totals]
        statement = SmoothProgram(self.smoothing.differences, part, self.scales[:, columns])
        point = minimise(statement.program, reduced.settings.tol, step_limit(reduced.settings))

        batch = len(columns)
        total_sides = np.zeros(len(statement.used), np.int8)
        total_sides[np.flatnonzero(statement.used)[statement.moving]] = point.sides[statement.count :]
        self.total_sides[:, columns] = unflat(total_sides, batch)
        self.sides[:, columns] = unflat(point.sides[: statement.count], batch)
        self.adjustments[:, columns] = unflat(point.values[: statement.count], batch)
        self.forces[:, columns] = statement.to_totals(point.multipliers[:, None], batch)[:, :, 0]
        self.conflict[:, columns] = statement.conflict
        self.converged[:, columns] = point.converged.reshape(-1, batch)
        self.iterations[:, columns] = point.iterations.reshape(-1, batch)

    def _evaluate(self) -> None:
        reduced = self.reduced
        cells = reduced.cells
        totals = reduced.totals
        unclipped = cells.data.y + self.scales * self.adjustments
        self.values = np.clip(unclipped, cells.low, cells.high)
        self.is_clipped = self.values != unclipped
        if self.sides.any():
            self.values = np.select([self.sides < 0, self.sides > 0], [cells.low, cells.high], self.values)
        self.sums = reduced.rows.matvec(self.values)
        self.wanted = np.clip(self.sums, totals.low, totals.high)
        sizes = self.sums if reduced.is_unsigned else reduced.rows.abs_matvec(np.abs(self.values))
        sizes = np.maximum(sizes, reduced.total_scale)
        self.error = np.where(reduced.active, np.abs(self.sums - self.wanted) / sizes, 0.0)

    def _slopes(self) -> Array:
        return self.spreads * np.where(self.reduced.cells.data.y < 0, -1, 1) * self.smoothing.is_relative

    def cells(self) -> Array:
        return self.values

    def multipliers(self) -> tuple[Array, Array]:
        return self.forces - self.conflict, self.reduced.active

    def residual(self) -> Array:
        return self.reduced.rows.components.reduce(np.maximum, self.error)

    def misses(self) -> tuple[Array, Array, Array]:
        return self.error, self.wanted, self.sums

    def linearise(self, solved: Array) -> LinearisedSmooth:
        fit = Adjustments(
            self.adjustments,
            self.forces,
            self.conflict,
            self.scales,
            self._slopes(),
            self.sides,
            self.total_sides,
        )
        return LinearisedSmooth(self.smoothing.differences, self.reduced, fit, solved)
