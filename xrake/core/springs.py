"""Choose how soft the springs on loose terms are: soft ones slacken fast, but cost conditioning."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.structure import Rows
from xrake.core.variables import Variables

SOFTNESS = 1e4
"""A spring's curvature over that of the smallest total around it."""


def yardstick(rows: Rows, diagonal: Array) -> tuple[Array, Array]:
    """The curvature that each cell and each total is measured against, from the Hessian's diagonal."""
    usable = np.where((diagonal > 0) & (diagonal < np.inf), diagonal, np.inf)
    typical = rows.parts.reduce(np.maximum, np.where(usable < np.inf, usable, 0.0))
    typical = np.where(typical > 0, typical, 1.0)
    cells = rows.least(usable, power=2)
    cells = np.where(cells < np.inf, cells, typical[rows.parts.cells])
    return cells, np.where(usable < np.inf, usable, typical[rows.parts.totals])


class Springs:
    """The springs on one side's loose terms."""

    def __init__(self, variables: Variables, side: str, rows: Rows, curvature: Array, unit: Array) -> None:
        """`unit` is the size of a multiplier that changes the nearby values by about themselves."""
        self.variables, self.side, self.parts, self.unit = variables, side, rows.parts, unit
        terms = variables.terms
        bounded = (terms.low > -np.inf) | (terms.high < np.inf)
        # A soft spring against a bound is nearly a step, so those start stiff.
        self.softness = np.where(bounded, 1.0, SOFTNESS)
        self.last = np.full(self.softness.shape, np.inf)
        variables.tie(curvature * self.softness, variables.value(variables.position))

    def strain(self, values: Array) -> Array:
        """The largest tension in each problem, as a share of the values that it shifts."""
        return self.parts.reduce(np.maximum, ratio(self.variables.tension(values), self.unit), self.side)

    def slacken(self, values: Array, curvature: Array, chosen: Array, tol: float) -> None:
        """Move the centres in the chosen problems, and soften the springs that are slow to slacken."""
        variables = self.variables
        mask = chosen[getattr(self.parts, self.side)]
        strain = ratio(variables.tension(values), self.unit)
        slow = (strain > 0.03 * self.last) & (strain > tol) & (self.softness < 1e12)
        self.softness = np.where(
            mask & (slow | (self.softness < SOFTNESS)), self.softness * 10, self.softness
        )
        self.last = np.where(mask, strain, self.last)
        gain = np.where(mask, curvature * self.softness, variables.mobility)
        variables.tie(gain, np.where(mask, values, variables.centre))
