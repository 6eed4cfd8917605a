"""Smooth adjustments: each cell is x = y + s a, and the differences of a are penalised in place of its size.

    minimise |D a|² / 2 + sum of w (z - b)² / 2    such that    z = M x, and the totals and bounds hold.

Along time this is the method of Denton (1971) as Cholette (1984) amended it, and on a map that of Tobler (1979).
Presolve and the certificate of infeasibility are those of any other problem. What is left is a `Program` in a and
in the totals that may move.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from xrake.core.arrays import Array
from xrake.core.operators.differences import Differences
from xrake.core.presolve.reduce import presolve
from xrake.core.presolve.reduced import Reduced
from xrake.core.programs.bounds import minimise
from xrake.core.reductions.presolve import multipliers_of, note_failures, redundancies, step_limit, totals_of
from xrake.core.smooth.linearised import SmoothDerivative
from xrake.core.smooth.program import Adjustments, Statement, unflat
from xrake.core.smooth.spline import along_series
from xrake.core.solvers.certificate import explain
from xrake.core.system import Settings, Solution, Solver, Status, System

_TRIES = 3
"""Reconciling on the boundary may uncover a further conflict, though rarely more than once."""


@dataclass(frozen=True)
class Smoothing:
    """The differences D. With `is_relative` the scale s is abs(y) / sqrt(w), and otherwise 1 / sqrt(w)."""

    differences: Differences
    is_relative: bool

    width = 1

    def columns(self, columns: Array | slice) -> Smoothing:
        return self

    def solve(self, system: System, settings: Settings, _: Solver) -> Solution:
        reduced = presolve(system, settings)
        fit = _Fit(self, reduced)
        for _try in range(_TRIES):
            failed = ~fit.converged & ~reduced.infeasible
            if not failed.any() or not explain(reduced, failed).any():
                break
            fit = _Fit(self, reduced)
        return fit.solution()

    def spreads(self, system: System) -> Array:
        """The scale s, or if it is relative s / abs(y). It is zero on a cell that may not move."""
        weights = system.cells.weights
        if not self.is_relative:
            weights = weights / system.measure ** (2 + system.loss.measure_power)
        spreads = np.where(weights > 0, 1 / np.sqrt(weights), 0.0)
        if system.cells.extremes[2]:
            spreads = np.where(np.isnan(system.cells.observed), 0.0, spreads)
        return system.operator.masked(spreads)


def smoothing_of(system: System) -> Smoothing | None:
    return next((found for found in system.couplings if isinstance(found, Smoothing)), None)


class _Fit:
    """The adjustments a of a batch. `Adjustments` says what the arrays hold."""

    def __init__(self, smoothing: Smoothing, reduced: Reduced) -> None:
        self.smoothing = smoothing
        self.reduced = reduced
        y = reduced.cells.data.y
        self.spreads = smoothing.spreads(reduced.system)
        self.scales = np.broadcast_to(self.spreads * (np.abs(y) if smoothing.is_relative else 1), y.shape)
        self.sides = np.zeros(y.shape, np.int8)
        self.total_sides = np.zeros(reduced.active.shape, np.int8)
        self.conflict = np.zeros(reduced.active.shape)
        self.converged = np.zeros(reduced.infeasible.shape, bool)
        self.iterations = np.ones(self.converged.shape, np.int32)

        found = along_series(smoothing.differences, reduced, self.scales)
        self.adjustments: Array
        self.multipliers: Array
        self.adjustments, self.multipliers = found or (np.zeros(y.shape), np.zeros(reduced.active.shape))
        if found is not None:
            # The closed form knows no bounds, and so serves where clipping changes nothing.
            self._evaluate()
            is_inside = reduced.rows.components.reduce(np.logical_or, self.is_clipped, "cells") == 0
            self.converged = is_inside & (self.residual <= reduced.settings.tol)
        pending = np.flatnonzero((~self.converged & ~reduced.infeasible).any(axis=0))
        if len(pending):
            self._solve(pending)
        if len(pending) or found is None:
            self._evaluate()

    def _solve(self, columns: Array) -> None:
        reduced = self.reduced
        part = reduced.columns(columns if len(columns) < reduced.system.batch else slice(0, len(columns)))
        part.active = part.active & ~reduced.infeasible[:, columns][reduced.rows.components.totals]
        statement = Statement(self.smoothing.differences, part, self.scales[:, columns])
        point = minimise(statement.program, reduced.settings.tol, step_limit(reduced.settings))

        batch = len(columns)
        total_sides = np.zeros(len(statement.used), np.int8)
        total_sides[np.flatnonzero(statement.used)[statement.moving]] = point.sides[statement.count :]
        self.total_sides[:, columns] = unflat(total_sides, batch)
        self.sides[:, columns] = unflat(point.sides[: statement.count], batch)
        self.adjustments[:, columns] = unflat(point.values[: statement.count], batch)
        self.multipliers[:, columns] = statement.to_totals(point.multipliers[:, None], batch)[:, :, 0]
        self.conflict[:, columns] = statement.conflict
        self.converged[:, columns] = point.converged.reshape(-1, batch)
        self.iterations[:, columns] = point.iterations.reshape(-1, batch)

    def _evaluate(self) -> None:
        reduced = self.reduced
        cells = reduced.cells
        totals = reduced.totals
        unclipped = cells.data.y + self.scales * self.adjustments
        self.cells = np.clip(unclipped, cells.low, cells.high)
        self.is_clipped = self.cells != unclipped
        if self.sides.any():
            self.cells = np.select([self.sides < 0, self.sides > 0], [cells.low, cells.high], self.cells)
        self.sums = reduced.rows.matvec(self.cells)
        self.wanted = np.clip(self.sums, totals.low, totals.high)
        sizes = self.sums if reduced.is_unsigned else reduced.rows.abs_matvec(np.abs(self.cells))
        sizes = np.maximum(sizes, reduced.total_scale)
        self.error = np.where(reduced.active, np.abs(self.sums - self.wanted) / sizes, 0.0)
        self.residual = reduced.rows.components.reduce(np.maximum, self.error)

    def _slopes(self) -> Array:
        return self.spreads * np.where(self.reduced.cells.data.y < 0, -1, 1) * self.smoothing.is_relative

    def solution(self) -> Solution:
        reduced = self.reduced
        system = reduced.system
        infeasible = reduced.infeasible
        is_solved = self.converged & (self.residual <= reduced.settings.tol)
        status = np.select([infeasible, is_solved], [Status.INFEASIBLE, Status.SOLVED], Status.NOT_CONVERGED)
        if (status == Status.NOT_CONVERGED).any():
            failed = status == Status.NOT_CONVERGED
            note_failures(reduced, failed, self.iterations, self.error, self.wanted, self.sums)
        totals = totals_of(system, self.cells)
        fit = Adjustments(
            self.adjustments,
            self.multipliers,
            self.conflict,
            self.scales,
            self._slopes,
            self.sides,
            self.total_sides,
        )
        solution = Solution(
            cells=np.where(system.absent, np.nan, self.cells),
            totals=totals,
            multipliers=multipliers_of(reduced, self.multipliers - self.conflict, reduced.active, totals),
            status=status.astype(np.int8),
            iterations=self.iterations,
            residual=np.where(infeasible, np.nan, self.residual),
            findings=reduced.findings,
            derivative=cache(
                partial(SmoothDerivative, self.smoothing.differences, reduced, fit, status == Status.SOLVED)
            ),
            redundancies=partial(redundancies, reduced),
        )
        return solution.blank(system.operator.components)
