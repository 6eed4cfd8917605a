"""Totals at the end of their reach, which pin their cells.

This is the "forcing constraint" of linear programming (Andersen and Andersen 1995): a total that equals the
least that its cells can add up to holds each of them at its own least. A total past its reach is infeasible.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import ROUNDING, Array, times
from xrake.core.operators.rows import Rows
from xrake.core.operators.structured import DenseRows
from xrake.core.presolve.reduced import Reduced
from xrake.core.presolve.terms import Terms
from xrake.core.system import Kind

LEAST_LEEWAY = 10 * ROUNDING
"""The share by which even a bound or a zero total may be off, since it is compared with a sum of floats."""


def reach(rows: Rows, cells: Terms) -> tuple[Array, Array]:
    """The least and greatest value that each total can take."""
    if cells.is_uniform:
        # All the cells have one range, so only the sums of each row's coefficients matter.
        ends = cells.low[0, 0], cells.high[0, 0]
        plus, minus = _sums_by_sign(rows)
        least, most = (
            np.where(plus > 0, plus * near, 0.0) - np.where(minus > 0, minus * far, 0.0)
            for near, far in (ends, ends[::-1])
        )
        return least, most
    is_unsigned = isinstance(rows, DenseRows) and rows.block.is_unsigned
    if rows.is_plain or (is_unsigned and np.isfinite(cells.low).all() and np.isfinite(cells.high).all()):
        return rows.matvec(cells.low), rows.matvec(cells.high)
    plus, minus = _by_sign(rows)
    least = times(plus, cells.low) - times(minus, cells.high)
    most = times(plus, cells.high) - times(minus, cells.low)
    return least, most


def _sums_by_sign(rows: Rows) -> tuple[Array, Array]:
    """The sums of the positive and of the negative coefficients of each row, as sizes."""
    if rows.is_plain:
        return rows.lengths[:, None], np.zeros((1, 1))
    if isinstance(rows, DenseRows):
        return rows.sums_by_sign
    plus, minus = _by_sign(rows)
    return plus.sum(axis=1)[:, None], minus.sum(axis=1)[:, None]


def _by_sign(rows: Rows) -> tuple[sp.sparray, sp.sparray]:
    """The positive and the negative part of M, with no stored zero to multiply an infinite bound."""
    if "signs" not in rows.cache:
        # Copies, because older SciPy shares the indices with the result.
        plus = rows.matrix.maximum(0).copy()
        minus = (-rows.matrix).maximum(0).copy()
        plus.eliminate_zeros()
        minus.eliminate_zeros()
        rows.cache["signs"] = plus, minus
    return rows.cache["signs"]


def pin_forced(reduced: Reduced) -> bool:
    """Handle the totals at or past the end of their reach; say whether that pinned any cell."""
    cells = reduced.cells
    totals = reduced.totals
    active = reduced.active
    least, most = reach(reduced.rows, cells)
    if totals.boxed:
        always_met = totals.unobserved & (totals.low <= least) & (totals.high >= most)
        active &= ~always_met

    under = least - totals.high
    over = totals.low - most
    at_least = active & (under >= -ROUNDING * np.abs(least)) & np.isfinite(under)
    at_most = active & (over >= -ROUNDING * np.abs(most)) & np.isfinite(over)
    constant = active & (least == most)
    if not (at_least.any() or at_most.any() or constant.any()):
        return False

    asked = np.where(at_least, totals.high, totals.low)
    nearest = np.where(at_least, least, most)
    excess = np.where(at_least | at_most, np.maximum(under, over), 0.0)
    out_of_reach = _judge(reduced, asked, nearest, excess)
    at_least &= ~out_of_reach
    at_most &= ~out_of_reach
    active &= ~(out_of_reach | constant)
    reduced.on_edge = reduced.on_edge | at_least | at_most

    down, up = _pushed(reduced.rows, at_least, at_most)
    movable = ~cells.fixed
    # Zeros under a zero total cannot follow their input, but any other cell of infinite weight does.
    least_allowed, most_allowed = reduced.system.loss.domain(cells.data)
    is_held = (cells.inverse_weights > 0) | (least_allowed == most_allowed)
    cells.follows = cells.follows & ~((down | up) & is_held)
    cells.fix(down & movable, cells.low)
    cells.fix(up & ~down & movable, cells.high)
    # A cell pushed both ways leaves one of its totals out of reach, which the next round reports.
    if not (down & up & movable).any():
        active &= ~(at_least | at_most)
    return bool(((down | up) & movable).any())


def _judge(reduced: Reduced, asked: Array, nearest: Array, excess: Array) -> Array:
    """Record the totals that give way to their cells, and return those that are too far off to do so."""
    totals = reduced.totals
    settings = reduced.settings
    size = np.abs(asked)
    if (excess[asked == 0] > 0).any():
        size = np.where(asked == 0, reduced.total_scale, size)
    # A hard total may give way by the consistency tolerance; a bound only by rounding.
    may_give_way = totals.fixed & (asked != 0)
    leeway = np.where(may_give_way, max(settings.consistency_tol, LEAST_LEEWAY), LEAST_LEEWAY)
    out_of_reach = excess > leeway * size
    shown = np.where(totals.unobserved | (asked != 0), asked, totals.data.y)
    reduced.note(Kind.OUT_OF_REACH, out_of_reach, shown, nearest)
    reduced.note(Kind.RECONCILED, ~out_of_reach & (excess > settings.tol * size), asked, nearest)
    return out_of_reach


def _pushed(rows: Rows, at_least: Array, at_most: Array) -> tuple[Array, Array]:
    """The cells that must be at their least, and at their greatest."""
    at_least = at_least.astype(float)
    at_most = at_most.astype(float)
    if rows.is_plain:
        return rows.rmatvec(at_least) > 0, rows.rmatvec(at_most) > 0
    plus, minus = _by_sign(rows)
    down = times(plus.T, at_least) + times(minus.T, at_most)
    up = times(plus.T, at_most) + times(minus.T, at_least)
    return down > 0, up > 0
