"""Take out of the soft totals what no move of the cells can meet, as when two margins have other grand totals.

For any y with M'y = 0 on the cells that move, y'z is the same at every feasible point. So the soft totals b may be
replaced by b - y / w without changing the solution. The y that leaves no conflict is the one to take: its forces
can exceed the smoothness's by many orders, and would drown them in rounding.
"""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.linear.nullspace import Redundancy
from xrake.core.presolve.reduced import Reduced

_HARD_SHARE = 1e-14
"""A hard total takes part with this share of the least 1 / w, since the projection needs a size for each total."""


class Conflict:
    """The conflicts among the active totals, if only the `free` cells move and the `hard` totals do not."""

    def __init__(self, reduced: Reduced, hard: Array, free: Array) -> None:
        totals = reduced.totals
        components = reduced.rows.components
        self.is_soft = reduced.active & ~hard & ~totals.unobserved
        stiffest = components.reduce(np.maximum, ratio(self.is_soft, totals.inverse_weights))[
            components.totals
        ]
        sizes = np.where(self.is_soft, totals.inverse_weights, ratio(_HARD_SHARE, stiffest))
        self.redundancy = Redundancy(
            reduced.rows, (self.is_soft | hard) & (stiffest > 0), free, lambda: sizes
        )
        self.exists = bool(self.is_soft.any()) and self.redundancy.exists

    def multipliers(self, gaps: Array) -> Array:
        """The vector y, for gaps with the axes (total, problem, side)."""
        return self.redundancy.multipliers(gaps)

    def shifts(self, multipliers: Array) -> Array:
        """How far each soft total moves, which is y / w."""
        return (self.is_soft * self.redundancy.sizes)[:, :, None] * multipliers
