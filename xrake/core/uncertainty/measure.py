"""An uncertain measure: each entry's scale, from its value to its amount, is c times that of the system.

An amount a = c y keeps bounds that are c times its own, and has a weight that is c**p times its own. A loss of degree
d then gives, at the same multipliers,

    da = (a - q f'(a) / f''(a)) dc,    with q = d - 1 + p.

The derivative takes that as the change of the observation which would cause it. The value a / c moves by da - a dc.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xrake.advice import argument, keyword
from xrake.core.arrays import Array, ratio
from xrake.core.losses import Data, Loss
from xrake.core.system import Side, System
from xrake.errors import InputError

_ON_A_BOUND = 1e-12
"""A value within this share of a bound is held by it."""


@dataclass(frozen=True)
class UncertainMeasure:
    """c by (entry, problem, draw), whose mean is 1, and the `power` p."""

    factors: Array
    power: int

    def columns(self, columns: slice) -> UncertainMeasure:
        return replace(self, factors=self.factors[:, columns])

    def rescaled(self, system: System, factors: Array) -> System:
        """Give each problem of a system some `factors`, by (entry, problem)."""

        def scaled(side: Side, c: Array) -> Side:
            bounds = (side.lower * c, side.upper * c) if side.is_bounded else (side.lower, side.upper)
            return Side(
                side.observed * c,
                side.weights * c**self.power if self.power else side.weights,
                *bounds,
                side.is_squared,
            )

        of_cells, of_totals = np.split(factors, [system.operator.cells])
        return replace(
            system,
            cells=scaled(system.cells, of_cells),
            totals=scaled(system.totals, of_totals),
            measure=system.measure * of_cells,
        )

    def as_observations(self, system: System, cells: Array, totals: Array) -> Array:
        """For dc = 1, the change of each observation that has the same effect on a solution."""
        q = system.loss.degree - 1 + self.power
        changes = []
        for side, fitted in ((system.cells, cells), (system.totals, totals)):
            loss = system.loss.squaring(side.is_squared)
            is_coupled = system.ties is not None or system.smoothing is not None or system.operator.is_split
            is_held = _is_on(fitted, side.lower, side) | _is_on(fitted, side.upper, side)
            if is_held.any() or (is_coupled and (q or not system.loss.proportional)):
                what = "a bound that binds" if is_held.any() else "cells that move together, under this loss"
                raise InputError(
                    f"The delta method cannot carry the draws of {argument('measure')} through {what}. "
                    f"Pass {keyword('uncertainty', 'monte_carlo')}."
                )
            changes.append(_change(side, loss, fitted, q))
        return np.nan_to_num(np.concatenate(changes), posinf=0, neginf=0)


def _is_on(fitted: Array, bound: Array, side: Side) -> Array:
    is_free = (side.weights < np.inf) | np.isnan(side.observed)
    return np.isclose(fitted, bound, _ON_A_BOUND, 0) & (bound != 0) & is_free


def _change(side: Side, loss: Loss, fitted: Array, q: int) -> Array:
    y = side.observed.astype(float)
    if not q and loss.proportional:
        return y
    data = Data(y, side.lower, side.upper)
    slope = loss.slope(fitted, data)
    direct = fitted - q * slope * loss.primal_curvature(fitted, data)
    change = ratio(direct, loss.drift(loss.origin(data) + slope, data))
    return np.where((side.weights == np.inf) | ~np.isfinite(slope), y, change)
