"""What comes out of the core."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from xrake.core.arrays import Array
from xrake.core.operators.operator import Components
from xrake.core.system import Finding, System
from xrake.core.uncertainty.derivative import Derivative


class Status(IntEnum):
    """How a problem of the batch ended."""

    SOLVED = 0
    INFEASIBLE = 1
    NOT_CONVERGED = 2


@dataclass
class Solution:
    """The raked values. `status`, `iterations` and `residual` have one row for each component.

    Attributes
    ----------
    derivative, redundancies
        These build on demand the derivative at the solution, and the findings of totals that share a sum.
    variance, covariance, draws
        The uncertainty, if it was asked for. `variance` and `draws` run over the cells and then the totals.
    guessed
        The entries that rest on a guess, if there are any.
    """

    cells: Array
    totals: Array
    multipliers: Array
    status: Array
    iterations: Array
    residual: Array
    findings: list[Finding] = field(default_factory=list)
    derivative: Callable[[], Derivative] | None = None
    redundancies: Callable[[], list[Finding]] = list
    variance: Array | None = None
    covariance: Array | None = None
    draws: Array | None = None
    guessed: Array | None = None

    def linearise(self) -> Derivative:
        assert self.derivative is not None, "the solver's state was dropped"
        return self.derivative()

    def blank(self, components: Components) -> Solution:
        """Put NaN, in place, in the problems that were not solved."""
        failed = self.status != Status.SOLVED
        if failed.any():
            np.copyto(self.cells, np.nan, where=failed[components.cells])
            np.copyto(self.totals, np.nan, where=failed[components.totals])
            np.copyto(self.multipliers, np.nan, where=failed[components.totals])
        return self


Solve = Callable[[System], Solution]
"""What a solver calls for the simpler systems that it states."""

Undo = Callable[[Solution], Solution]
"""Takes the values, the findings and the derivative of a reduced system back to the one that it came from."""
