"""First differences along series whose hard totals are consecutive periods: a spline, from a banded solve.

Let c be the share of its period's scales s that a step and those before it hold, and Λ the running sum of each
period's multiplier times its scale. The optimality conditions make the slope of a in period j a blend,

    a[t + 1] - a[t] = Λ[j - 1] (1 - c[t]) + Λ[j] c[t],    with Λ zero before the first period and in the last.

So the only unknowns are Λ[j] and the adjustment A[j] at the start of each period:

    A[j + 1] = A[j] + Λ[j - 1] sum(1 - c) + Λ[j] sum(c),
    gap[j] / sum(s) = A[j] + Λ[j - 1] sum((1 - c)²) + Λ[j] sum(c (1 - c)),

or Λ[j] = Λ[j - 1] for a period with no total.
"""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.presolve.reduced import Reduced

_BAND = 2


def declines(reduced: Reduced) -> str | None:
    """Say why a smooth problem has no spline."""
    assert reduced.system.smoothing is not None
    differences = reduced.system.smoothing.differences
    rows = reduced.rows
    path = differences.paths[0]
    is_series = len(path.positions) == rows.cells and not differences.is_map and not path.wraps
    if not is_series or (np.diff(path.positions) != 1).any():
        return "it needs one series, in order"
    if differences.order != 1 or differences.rho != 1:
        return "it needs first differences"
    if len(rows.spans) != 1 or not rows.is_plain or (reduced.active & ~reduced.totals.fixed).any():
        return "it needs one family of hard sums"
    _, found = _periods(reduced)
    return None if np.bincount(found[found >= 0]).max(initial=0) <= 1 else "it needs consecutive periods"


def solve(reduced: Reduced, scales: Array) -> tuple[Array, Array]:
    """Give a and the multipliers as if no cell had a bound."""
    rows = reduced.rows
    starts, row_of_period = _periods(reduced)
    lengths = np.diff(starts, append=rows.cells)

    def of_periods(values: Array) -> Array:
        return values[row_of_period] * (row_of_period >= 0)[:, None]

    def add(values: Array) -> Array:
        return np.add.reduceat(values, starts, axis=0)

    def repeat(values: Array) -> Array:
        return values.repeat(lengths, axis=0)

    sums = add(scales)
    has_total = of_periods(reduced.active) & (sums > 0)
    gaps = of_periods(np.where(reduced.active, reduced.totals.low - rows.matvec(reduced.cells.data.y), 0.0))
    # Each period adds exactly 1 or 0, so a small one keeps its digits.
    c = np.cumsum(scales * repeat(ratio(has_total, sums)), axis=0)
    c -= repeat(np.cumsum(has_total, axis=0) - has_total)
    first, running = _knots(add(c), add(c * c), lengths[:, None], has_total, ratio(gaps, sums))

    changes = np.diff(running, axis=0, prepend=0)
    slopes = c * repeat(changes)
    slopes += repeat(running - changes)
    adjustments = np.cumsum(slopes, axis=0)
    adjustments -= slopes
    adjustments += repeat(first - adjustments[starts])

    multipliers = np.zeros(reduced.active.shape)
    multipliers[row_of_period[row_of_period >= 0]] = ratio(changes * has_total, sums)[row_of_period >= 0]
    return adjustments, multipliers


def _periods(reduced: Reduced) -> tuple[Array, Array]:
    """The first step of each run under one total or under none, and that total's row or -1."""
    rows = reduced.rows
    row_of_step = np.rint(rows.rmatvec(np.arange(1.0, rows.count + 1)[:, None])[:, 0]).astype(int) - 1
    starts = np.flatnonzero(np.diff(row_of_step, prepend=-2))
    return starts, row_of_step[starts]


def _knots(c: Array, c2: Array, lengths: Array, has_total: Array, means: Array) -> tuple[Array, Array]:
    """Solve for A and Λ, by (period, problem), given the sums of c and of c² over each period."""
    from scipy.linalg import solve_banded

    count, batch = c.shape
    # The unknowns and the equations alternate, problem after problem. Band k holds the entries (i, i + 2 - k).
    bands = np.zeros((2 * _BAND + 1, batch, count, 2))
    has_total = has_total.T
    c, c2, lengths = c.T, c2.T, lengths.T

    # The even equations give each period its mean.
    bands[2, :, :, 0] = has_total
    bands[1, :, :, 1] = np.where(has_total, c - c2, 1.0)
    bands[3, :, :-1, 1] = np.where(has_total, lengths - 2 * c + c2, -1.0)[:, 1:]
    # The odd ones join each period to the next. The last says that Λ ends at zero, or with no total that a is zero.
    is_given = has_total.any(axis=1)
    bands[1, :, 1:, 0] = -1
    bands[3, :, :-1, 0] = 1
    bands[2, :, :-1, 1] = c[:, :-1]
    bands[4, :, :-2, 1] = (lengths - c)[:, 1:-1]
    bands[2, :, -1, 1] = is_given
    bands[3, :, -1, 0] = ~is_given

    rhs = np.zeros((batch, count, 2))
    rhs[:, :, 0] = np.where(has_total, means.T, 0.0)
    found = solve_banded((_BAND, _BAND), bands.reshape(len(bands), -1), rhs.ravel(), check_finite=False)
    first, running = found.reshape(batch, count, 2).T
    return first, running
