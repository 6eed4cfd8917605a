"""Proportional sweeps: meet one family of disjoint totals at a time, in logs.

Under the entropic loss with equal weights w, the step for one total is

    dλ = w log(M x / z),

and a sweep is a round of iterative proportional fitting (Deming and Stephan 1940). Otherwise the log is divided
by a bound on the rate at which it changes with λ, so that the step cannot overshoot. That brings Newton's
method within range from any scale.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from xrake.core.arrays import TINY, Array, ratio
from xrake.core.dual.problem import Dual

MAX_SWEEPS = 10_000
_LARGEST_LOG = 700
"""The exponential of this is still a float."""


def proportional_fitting(dual: Dual, tol: float, limit: int) -> tuple[Array, Array]:
    """Sweep until the totals are met; return whether they are, and the sweeps taken."""
    sweeps = Sweeps(dual)
    iterations = np.zeros(dual.residual.shape, np.int32)
    for _ in range(limit):
        running = ~(dual.residual <= tol)
        if not running.any():
            break
        sweeps.run(running)
        iterations += running
    return dual.residual <= tol, iterations


class Sweeps:
    """Sweeps over the families of one dual problem, whose loss is multiplicative."""

    def __init__(self, dual: Dual) -> None:
        self.dual = dual

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        return self.dual.sweep_limits()

    def run(self, running: Array) -> None:
        """Sweep once over every family, in the problems that are `running`."""
        dual = self.dual
        offsets = self._limits[0]
        usable = dual.active & running[dual.components.totals] & np.isfinite(offsets)
        usable &= ~dual.total_map.terms.is_squared
        for span in dual.families:
            if usable[span].any():
                change = np.zeros(dual.multipliers.shape)
                change[span] = np.where(usable, self._steps(), 0.0)[span]
                dual.shift(change)

    def _steps(self) -> Array:
        dual = self.dual
        offsets, cell_rate = self._limits
        have = dual.sums - offsets
        want = dual.totals - offsets
        # A soft total that has underflowed is taken at the least float, which understates the step.
        is_lost = (want < TINY) & (offsets == 0) & (dual.total_map.inverse_weights > 0) & (dual.totals >= 0)
        want = np.where(is_lost, TINY, want)
        excess = np.clip(np.log(have) - np.log(want), -_LARGEST_LOG, _LARGEST_LOG)
        if len(cell_rate) > 1 and not dual.has_bounded_cells:
            # The log of a sum is convex, so on the way down its present rate cannot overshoot.
            cell_rate = np.where(excess > 0, ratio(dual.sum_curvatures(), have), cell_rate)
        total_rate = np.where(
            is_lost, dual.total_map.inverse_weights, ratio(dual.total_curvature(clip=False), want)
        )
        steps = ratio(excess, cell_rate + total_rate)
        return np.where((want > 0) & np.isfinite(steps), steps, 0.0)
