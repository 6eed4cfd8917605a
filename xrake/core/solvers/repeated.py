"""Solve one large problem for sample after sample of its observations.

Presolve reads the observations only for their signs, and for the values of those that are held. A sample that
shares these with the problem shares its presolve too, and the memory of its compiled Newton's method.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xrake.core.arrays import Array
from xrake.core.dual.compiled import CompiledNewton, keeps_its_digits
from xrake.core.plan import solve_chunk
from xrake.core.presolve.reduce import presolve
from xrake.core.presolve.reduced import Reduced
from xrake.core.presolve.terms import Terms
from xrake.core.reductions.presolve import solution_at
from xrake.core.system import Settings, Side, Solution, System


class Repeated:
    """One problem of a batch. It serves one thread, and a solution's cells last only until the next is asked for."""

    def __init__(self, system: System, settings: Settings) -> None:
        self.settings = settings
        self.patterns = _Pattern(system.cells), _Pattern(system.totals)
        self.newton: CompiledNewton | None = None
        # The logistic loss and the spreading of a total read more of the observations.
        reads_only_signs = not system.loss.needs_bounds and settings.unreachable != "spread"
        reads_only_signs &= not system.operator.is_split and not system.couplings
        has_soft_totals = (~np.isnan(system.totals.observed) & (system.totals.weights < np.inf)).any()
        is_for_newton = settings.method == "newton" or (settings.method == "auto" and has_soft_totals)
        self.reduced = presolve(system, settings) if reads_only_signs and is_for_newton else None

    def solve(self, sample: System, start: Array) -> Solution:
        """Solve for a sample, from the multipliers `start`."""
        if (
            self.reduced is not None
            and self.patterns[0].fits(sample.cells)
            and self.patterns[1].fits(sample.totals)
        ):
            self.newton = self.newton or CompiledNewton.of(self.reduced)
            if self.newton is not None:
                reduced = _observing(self.reduced, sample)
                point = self.newton.run(reduced, start[reduced.rows.index, 0])
                if point is not None and keeps_its_digits(self.reduced, point):
                    return solution_at(reduced, point)
        return solve_chunk(sample, self.settings, start)


class _Pattern:
    """What presolve has read of the cells or the totals."""

    def __init__(self, side: Side) -> None:
        y = side.observed
        self.is_positive = y > 0
        self.is_negative = y < 0
        self.is_held = (side.weights == np.inf) & ~np.isnan(y)
        self.held = y[self.is_held]

    def fits(self, side: Side) -> bool:
        y = side.observed
        has_the_signs = np.array_equal(y > 0, self.is_positive) and np.array_equal(y < 0, self.is_negative)
        return has_the_signs and np.array_equal(y[self.is_held], self.held)


def _observing(reduced: Reduced, sample: System) -> Reduced:
    def observing(terms: Terms, y: Array) -> Terms:
        is_nan = np.isnan(y)
        return replace(terms, data=terms.data._replace(y=np.where(is_nan, 0.0, y) if is_nan.any() else y))

    cells = observing(reduced.cells, sample.cells.observed)
    totals = observing(reduced.totals, sample.totals.observed.take(reduced.rows.index, axis=0))
    return replace(reduced, system=sample, cells=cells, totals=totals)
