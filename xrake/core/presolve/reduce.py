"""Presolve: settle what needs no iteration, and find the faults that need no solver to show.

The reductions run in this order. Each only fixes terms or drops rows, so nothing has to be undone: the
result sums every total anew from the cells.

1. Totals over only zeros or no cells are refused, skipped or spread (`unreachable`).
2. A hard total that is a sum of finer ones is checked and dropped.
3. Totals at the end of their reach pin their cells, until none is left (`pin`).
4. The remaining hard totals are made to agree (`reconcile`).
"""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import ROUNDING, Array
from xrake.core.operators.nesting import covers
from xrake.core.operators.structured import rows_of
from xrake.core.presolve.pin import pin_forced
from xrake.core.presolve.reconcile import reconcile
from xrake.core.presolve.reduced import Reduced
from xrake.core.presolve.terms import Terms, terms_of
from xrake.core.presolve.unreachable import handle_unreachable
from xrake.core.system import Finding, Kind, Settings, System, find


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
