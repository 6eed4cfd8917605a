"""The closed form: disjoint hard totals over cells of equal weight each scale their cells by one factor."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import TINY, Array, ratio
from xrake.core.losses import Data
from xrake.core.system import Settings, Solution, System


def closed_form(
    system: System, settings: Settings, family: int, seed: Array, weight: Array
) -> Solution | None:
    """Scale `seed` to the given totals, which all belong to one family; None if one is out of reach."""
    operator, side = system.operator, system.totals
    chosen, span = operator.families[family], operator.spans[family]
    wanted, sums = side.observed[span], chosen.sum(seed, operator.shape)
    given = ~np.isnan(wanted)
    factors = np.where(given, ratio(wanted, sums, 1.0), 1.0)
    cells = chosen.scale(seed, factors, operator.shape)
    totals = operator.sum(cells)
    errors = np.zeros(totals.shape)
    errors[span] = np.where(given, np.abs(totals[span] - wanted) / np.maximum(totals[span], TINY), 0.0)
    residual = operator.parts.reduce(np.maximum, errors)
    if not (residual <= settings.tol).all():
        return None
    multipliers = np.full(totals.shape, np.nan)
    slopes = system.loss.slope(factors, Data(np.ones(1))) * weight
    is_interior = system.loss.domain(Data(np.ones(1)))[0] < 0
    multipliers[span] = np.where(given & (sums != 0) & ((wanted != 0) | is_interior), -slopes, np.nan)
    done = np.zeros(residual.shape, np.int8)
    return Solution(cells, totals, multipliers, done, done.astype(np.int32), residual)
