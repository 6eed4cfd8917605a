"""Nonzero totals over only zeros or no cells."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array, ratio, times
from xrake.core.presolve.terms import Terms
from xrake.core.system import Finding, Kind, Settings, System, find


def handle_unreachable(
    system: System, settings: Settings, cells: Terms, totals: Terms, active: Array
) -> list[Finding]:
    """Refuse, skip or spread such totals. Those that are not spread leave `active`."""
    operator = system.operator
    wanted = totals.data.y
    first = slice(1 if cells.is_uniform else None)
    zero = (cells.low[first] == 0) & (cells.high[first] == 0)
    if not zero.any() and not operator.has_empty_totals:
        return []
    empty = active & ~totals.unobserved & (wanted != 0) & ~operator.holds_any(~zero)
    if not empty.any():
        return []

    findings = []
    if settings.unreachable == "spread":
        seeded = _seed(system, cells, zero, empty, wanted)
        findings += find(Kind.SPREAD, seeded, wanted, wanted, operator.cells)
        empty &= ~seeded
    # A soft total over zeros is only a poor observation, unless it names no cell at all.
    empty &= totals.fixed | ~operator.holds_any(np.ones((1, 1)))
    active &= ~empty
    kind = Kind.SKIPPED if settings.unreachable == "skip" else Kind.UNREACHABLE
    return findings + find(kind, empty, wanted, 0.0, operator.cells)


def _seed(system: System, cells: Terms, zero: Array, empty: Array, wanted: Array) -> Array:
    """Seed the zeros under the empty totals in proportion to their measure; return the totals seeded."""
    side = system.cells
    matrix = abs(system.operator.matrix)
    may_grow = zero & ~system.absent & (side.weights < np.inf) & (side.lower < side.upper)
    share = np.broadcast_to(may_grow * system.measure, (system.operator.cells, empty.shape[1]))
    extent = times(matrix, share)
    seeded = empty & (extent > 0)

    # A cell under several empty totals starts from the mean of what they ask.
    asked = times(matrix.T, ratio(wanted, extent) * seeded)
    askers = times(matrix.T, seeded.astype(float))
    seed = share * ratio(asked, askers)
    if system.loss.needs_bounds:
        inside = (seed > side.lower) & (seed < side.upper)
        seed = np.where(inside | (seed == 0), seed, (side.lower + side.upper) / 2)

    chosen = seed != 0 if system.loss.signed else seed > 0
    cells.data = cells.data._replace(y=np.where(chosen, seed, cells.data.y))
    low, high = system.loss.domain(cells.data)
    cells.low = np.where(chosen, np.maximum(low, side.lower), cells.low)
    cells.high = np.where(chosen, np.minimum(high, side.upper), cells.high)
    cells.follows = cells.follows & ~chosen
    return seeded
