"""Variances from published limits, and limits from variances, on the loss's own scale."""

from __future__ import annotations

import numpy as np

from xrake.assembly.amounts import to_amounts
from xrake.assembly.assemble import Model
from xrake.assembly.validation import refuse
from xrake.assembly.values import stack
from xrake.core.arrays import Array, times
from xrake.core.uncertainty import limits
from xrake.core.uncertainty.limits import SCALES, Domain
from xrake.labels import text
from xrake.layout.aligned import IntervalScale

_ROUNDING = 1e-6
"""A value may lie this share outside its interval, as after storage in float32."""


def bounds_of(model: Model) -> tuple[Array, Array]:
    """The bounds of every entry, in the user's units. A total that has none has those that its cells' give it."""
    cells, totals = model.sides
    system = model.system
    operator = system.operator
    lower, upper = totals.lower, totals.upper
    if cells.is_bounded:
        positive, negative = operator.matrix.maximum(0), (-operator.matrix).maximum(0)
        positive.eliminate_zeros()
        negative.eliminate_zeros()
        low, high = (
            np.broadcast_to(np.where(system.absent, 0.0, bound), system.cells.observed.shape)
            for bound in (system.cells.lower, system.cells.upper)
        )
        least = to_amounts(times(positive, low) - times(negative, high), model.scales.totals, -1)
        most = to_amounts(times(positive, high) - times(negative, low), model.scales.totals, -1)
        lower, upper = np.where(np.isinf(lower), least, lower), np.where(np.isinf(upper), most, upper)
    elif not totals.is_bounded:
        return cells.lower, cells.upper
    lengths = [operator.cells, operator.totals]
    return stack([cells.lower, lower], lengths), stack([cells.upper, upper], lengths)


def variance_of(model: Model, ends: Array, rows: slice, interval: IntervalScale) -> Array:
    """Read the `ends` of the entries `rows`, which are by (entry, column, end)."""
    y = np.concatenate(model.observed)[rows]
    low, high = np.broadcast_arrays(ends[..., 0].astype(float), ends[..., 1].astype(float), y)[:2]
    slack = _ROUNDING * np.abs(y)
    faults = {
        "An interval is reversed": (low > high) & ~np.isnan(y),
        "A value lies outside its interval": (y < low - slack) | (y > high + slack),
    }
    for fault, is_wrong in faults.items():
        if is_wrong.any():
            first = f" ({text.number(low[is_wrong][0])} to {text.number(high[is_wrong][0])} for the first)"
            refuse(
                model.entries,
                is_wrong,
                y,
                rows.start,
                fault + first,
                "Check which is which, and that all three are in one unit.",
            )
    scale = interval.scale or SCALES.get(model.system.loss.name, "linear")
    lower: Array | float = 0.0
    upper: Array | float = 1.0
    if scale == "logit":
        lower, upper = (bound[rows] if len(bound) > 1 else bound for bound in bounds_of(model))
        if not model.system.loss.needs_bounds:
            lower, upper = np.where(np.isinf(lower), 0.0, lower), np.where(np.isinf(upper), 1.0, upper)
    return limits.variance_between(y, low, high, interval.z, Domain.of(scale, lower, upper))


def limits_of(model: Model, values: Array, errors: Array, z: float) -> tuple[Array, Array]:
    """The limits of every entry, kept within its bounds."""
    lower, upper = bounds_of(model)
    scale = SCALES.get(model.system.loss.name, "linear")
    if scale == "log":
        # The loss keeps a 0 from going negative, as a bound would.
        lower = np.where(values == 0, np.maximum(lower, 0), lower)
    low, high = limits.limits(values, errors, z, Domain.of(scale, lower, upper))
    if len(lower) == 1 and lower.item() == -np.inf and (upper == np.inf).all():
        return low, high
    return np.minimum(np.maximum(low, lower), values), np.maximum(np.minimum(high, upper), values)
