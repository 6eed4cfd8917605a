"""Presolve: settle what needs no iteration, and find the faults that need no solver to show.

The reductions run in this order. Each only fixes terms or drops rows, so nothing has to be undone: the
result sums every total anew from the cells.

1. Totals over only zeros or no cells are refused, skipped or spread.
2. A hard total that is a sum of finer ones is checked and dropped.
3. Totals at the end of their reach pin their cells, until none is left (`pin`).
4. The remaining hard totals are made to agree (`reconcile`).
"""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import ROUNDING, Array, ratio, times
from xrake.core.operators.nesting import covers
from xrake.core.operators.structured import rows_of
from xrake.core.presolve.pin import pin_forced
from xrake.core.presolve.reconcile import reconcile
from xrake.core.presolve.reduced import Reduced
from xrake.core.presolve.terms import Terms, terms_of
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


def presolve(system: System, settings: Settings) -> Reduced:
    """Apply every reduction."""
    reduced = reduce(system, settings)
    reconcile(reduced)
    return reduced


def reduce(system: System, settings: Settings) -> Reduced:
    """Apply every reduction but the last, which may take a linear solve."""
    operator = system.operator
    cells, cell_faults = terms_of(system.cells, system.loss)
    totals, total_faults = terms_of(system.totals, system.loss, operator.cells)
    if system.absent.any():
        cells.fix(system.absent, 0.0)
    active = ~totals.unobserved | totals.bounded

    findings = cell_faults + total_faults
    findings += handle_unreachable(system, settings, cells, totals, active)
    findings += _drop_implied(system, settings, totals, active)

    rows = rows_of(operator, np.asarray(active.any(axis=1)))
    totals = totals.rows(rows.index)
    reduced = Reduced(system, settings, rows, cells, totals, active[rows.index], totals.low, findings)
    _pin(reduced)
    return reduced


def settle(reduced: Reduced) -> None:
    """Pin what single totals force, then make the remaining hard totals agree."""
    _pin(reduced)
    reconcile(reduced)


def _pin(reduced: Reduced) -> None:
    while pin_forced(reduced):
        pass


def _drop_implied(system: System, settings: Settings, totals: Terms, active: Array) -> list[Finding]:
    """Check each hard total that is a sum of finer ones against them, and drop it from `active`."""
    given = totals.low
    hard = active & totals.fixed
    findings = []
    for span, splits, sums, sizes in covers(system.operator, hard, given, ~system.absent):
        size = np.where(given[span] == 0, sizes, np.abs(given[span]))
        leeway = settings.contradiction_tol * size + ROUNDING * sizes
        wrong = splits & (np.abs(given[span] - sums) > leeway)
        offset = system.operator.cells + span.start
        findings += find(Kind.NOT_THE_SUM, wrong, given[span], sums, offset)
        findings += find(Kind.REDUNDANT, splits & ~wrong & active[span], given[span], sums, offset)
        active[span] &= ~splits
    return findings
