"""Settle what needs no iteration, and find the faults that a single total shows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xrake.core.arrays import Array, ratio, take_rows, times
from xrake.core.losses import Data, Loss
from xrake.core.nesting import covers
from xrake.core.nullspace import Redundancy
from xrake.core.rows import Rows, rows_of
from xrake.core.system import Finding, Kind, Settings, Side, System, find

_ROUNDING = 1e-14


@dataclass
class Terms:
    """The cells or the totals as the solver sees them.

    A term whose range [`low`, `high`] is one point is held there. Of the others, a `loose` one has no
    loss and the rest are observations.
    """

    data: Data
    mobility: Array
    """One over the weight."""
    loose: Array
    low: Array
    high: Array
    follows: Array
    """Whether a change of the input reaches the result: not for one that a total has pinned."""
    boxed: bool

    @property
    def held(self) -> Array:
        return self.low == self.high

    def hold(self, mask: Array, values: Any) -> None:
        self.low, self.high = np.where(mask, values, self.low), np.where(mask, values, self.high)
        self.loose = self.loose & ~mask

    def take(self, rows: Array) -> Terms:
        data = Data(*(take_rows(values, rows) for values in self.data))
        rest = (take_rows(values, rows) for values in (self.mobility, self.loose, self.low, self.high))
        return Terms(data, *rest, take_rows(self.follows, rows), self.boxed)  # type: ignore[call-arg, arg-type]


@dataclass
class Reduced:
    """A system after presolve. `totals` and the masks cover only the rows in `rows`."""

    system: System
    settings: Settings
    rows: Rows
    cells: Terms
    totals: Terms
    active: Array
    """The totals that still constrain something."""
    given: Array
    """The hard totals before they were reconciled."""
    findings: list[Finding] = field(default_factory=list)
    on_edge: Array = field(default_factory=lambda: np.zeros((1, 1), bool))
    """The totals that are met only with all their cells at the end of their range."""

    def note(self, kind: Kind, mask: Array, given: Any, possible: Any) -> None:
        for found in find(kind, mask, given, possible):
            entries = self.rows.index[found.entries] + self.rows.cells
            self.findings.append(Finding(kind, entries, found.columns, found.given, found.possible))

    @property
    def infeasible(self) -> Array:
        """Which problems are known to have no solution, by part and column."""
        operator = self.system.operator
        failed = np.zeros((operator.parts.count, self.system.batch), bool)
        for found in self.findings:
            if found.kind.is_infeasible:
                owners = np.concatenate([operator.parts.cells, operator.parts.totals])
                failed[owners[found.entries] if len(failed) > 1 else 0, found.columns] = True
        return failed


def presolve(system: System, settings: Settings) -> Reduced:
    """Drop redundant totals, pin the cells that totals force, and reconcile small contradictions."""
    operator = system.operator
    cells, findings = _terms(system.cells, system.loss, 0)
    if system.absent.any():
        cells.hold(system.absent, 0.0)
    totals, faults = _terms(system.totals, system.loss, operator.cells)
    findings += faults
    active = ~totals.loose | (totals.low > -np.inf) | (totals.high < np.inf)
    findings += _unreachable(system, settings, cells, totals, active)
    findings += _drop_implied(system, settings, totals, active)
    rows = rows_of(operator, np.asarray(active.any(axis=1)))
    totals = totals.take(rows.index)
    reduced = Reduced(system, settings, rows, cells, totals, active[rows.index], totals.low, findings)
    settle(reduced)
    return reduced


def _terms(side: Side, loss: Loss, offset: int) -> tuple[Terms, list[Finding]]:
    y = np.ascontiguousarray(side.observed, dtype=float)
    loose, fixed = np.isnan(y), side.weights == np.inf
    if loose.any():
        y = np.where(loose, 0.0, y)
    data = Data(y, side.lower, side.upper)
    low, high = loss.domain(data)
    if fixed.any():
        low, high = np.where(fixed, y, low), np.where(fixed, y, high)
    if loose.any():
        low, high = np.where(loose, -np.inf, low), np.where(loose, np.inf, high)
    findings, boxed = [], side.is_bounded
    if boxed:
        low, high = np.maximum(low, side.lower), np.minimum(high, side.upper)
        outside = np.broadcast_to(low > high, y.shape)
        findings = find(Kind.OUTSIDE_BOUNDS, outside, y, np.clip(y, side.lower, side.upper), offset)
        low, high = np.where(outside, y, low), np.where(outside, y, high)
    low, high = (np.broadcast_to(edge, y.shape) for edge in (low, high))
    mobility = ratio(1.0, side.weights)
    return Terms(data, mobility, loose & (low < high), low, high, ~loose, boxed), findings


def _unreachable(
    system: System, settings: Settings, cells: Terms, totals: Terms, active: Array
) -> list[Finding]:
    """Raise, skip or spread the nonzero totals over only zeros or no cells."""
    operator, wanted = system.operator, totals.data.y
    zero = (cells.low == 0) & (cells.high == 0)
    if not zero.any() and all(family.is_plain for family in operator.families):
        return []
    count = operator.sum if all(f.codes is not None for f in operator.families) else _absolute_sum(system)
    empty = active & ~totals.loose & (wanted != 0) & (count(~zero) == 0)
    if not empty.any():
        return []
    findings = []
    if settings.unreachable == "spread":
        spread = _spread(system, cells, zero, empty, wanted)
        findings += find(Kind.SPREAD, spread, wanted, wanted, operator.cells)
        empty &= ~spread
    # A soft total over zeros is only a poor observation, unless it names no cell at all.
    empty &= totals.held | (count(np.ones((1, 1))) == 0)
    active &= ~empty
    kind = Kind.SKIPPED if settings.unreachable == "skip" else Kind.UNREACHABLE
    return findings + find(kind, empty, wanted, 0.0, operator.cells)


def _absolute_sum(system: System) -> Any:
    matrix = abs(system.operator.matrix)
    return lambda cells: times(
        matrix, np.broadcast_to(cells, (matrix.shape[1], cells.shape[1])).astype(float)
    )


def _spread(system: System, cells: Terms, zero: Array, empty: Array, wanted: Array) -> Array:
    """Seed the zeros under the empty totals in proportion to their measure; return the totals seeded."""
    side, matrix = system.cells, abs(system.operator.matrix)
    room = zero & ~system.absent & (side.weights < np.inf) & (side.lower < side.upper)
    share = room * system.measure
    extent = times(matrix, share)
    seeded = empty & (extent > 0)
    # A cell under several empty totals starts from the mean of what they ask.
    asks = times(matrix.T, seeded.astype(float))
    seed = share * ratio(times(matrix.T, ratio(wanted, extent) * seeded), asks)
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


def _drop_implied(system: System, settings: Settings, totals: Terms, active: Array) -> list[Finding]:
    """Check each hard total that is a sum of finer ones against them, and drop it."""
    findings = []
    hard, given = active & totals.held, totals.low
    both = np.hstack([given, np.abs(given)])
    exists = ~system.absent if system.absent.shape[1] == 1 else ~np.hstack([system.absent] * 2)
    for span, split, sums in covers(system.operator, np.hstack([hard, hard]), both, exists):
        split, (sums, sizes) = split[:, : system.batch], np.hsplit(sums, 2)
        size = np.where(given[span] == 0, sizes, np.abs(given[span]))
        wrong = split & (np.abs(given[span] - sums) > settings.contradiction_tol * size + _ROUNDING * sizes)
        offset = system.operator.cells + span.start
        findings += find(Kind.NOT_THE_SUM, wrong, given[span], sums, offset)
        findings += find(Kind.REDUNDANT, split & ~wrong & active[span], given[span], sums, offset)
        active[span] &= ~split
    return findings


def settle(reduced: Reduced) -> None:
    """Pin what single totals force, then make the remaining hard totals agree."""
    while _pin_forced(reduced):
        pass
    _reconcile(reduced)


def reach(rows: Rows, cells: Terms) -> tuple[Array, Array]:
    """The least and greatest value that each total can take."""
    if rows.is_plain:
        return rows.sum(cells.low), rows.sum(cells.high)
    plus, minus = _by_sign(rows)
    return times(plus, cells.low) - times(minus, cells.high), times(plus, cells.high) - times(
        minus, cells.low
    )


def _by_sign(rows: Rows) -> tuple[Any, Any]:
    if "signs" not in rows.cache:
        halves = rows.matrix.maximum(0), (-rows.matrix).maximum(0)
        for half in halves:
            half.eliminate_zeros()
        rows.cache["signs"] = halves
    return rows.cache["signs"]


def _pin_forced(reduced: Reduced) -> bool:
    """Handle the totals at or past the end of their reach; say whether that pinned any cell."""
    rows, cells, totals, active = reduced.rows, reduced.cells, reduced.totals, reduced.active
    least, most = reach(rows, cells)
    under, over = least - totals.high, totals.low - most
    if totals.boxed:
        active &= ~(totals.loose & (totals.low <= least) & (totals.high >= most))
    floor = active & (under >= -_ROUNDING * np.abs(least)) & np.isfinite(under)
    ceiling = active & (over >= -_ROUNDING * np.abs(most)) & np.isfinite(over)
    constant = active & (least == most)
    if not (floor.any() or ceiling.any() or constant.any()):
        return False
    asked, nearest = np.where(floor, totals.high, totals.low), np.where(floor, least, most)
    gap = np.where(floor | ceiling, np.maximum(under, over), 0.0)
    size = np.where(asked == 0, rows.sum_sizes(np.abs(cells.data.y)), np.abs(asked))
    # A hard total may give way by the consistency tolerance; a bound only by rounding.
    leeway = np.where(totals.held & (asked != 0), max(reduced.settings.consistency_tol, 1e-13), 1e-13) * size
    wrong = gap > leeway
    reduced.note(
        Kind.OUT_OF_REACH, wrong, np.where(totals.loose | (asked != 0), asked, totals.data.y), nearest
    )
    reduced.note(Kind.RECONCILED, ~wrong & (gap > reduced.settings.tol * size), asked, nearest)
    floor, ceiling = floor & ~wrong, ceiling & ~wrong
    active &= ~(wrong | constant)
    reduced.on_edge = reduced.on_edge | floor | ceiling
    down, up = _pushed(rows, floor, ceiling)
    movable = ~cells.held
    # Zeros under a zero total cannot follow their input, but a fixed cell does.
    cells.follows = cells.follows & ~((down | up) & (cells.mobility > 0))
    cells.hold(down & movable, cells.low)
    cells.hold(up & ~down & movable, cells.high)
    # A cell pushed both ways leaves one of its totals out of reach, which the next round reports.
    if not (down & up & movable).any():
        active &= ~(floor | ceiling)
    return bool(((down | up) & movable).any())


def _pushed(rows: Rows, floor: Array, ceiling: Array) -> tuple[Array, Array]:
    """The cells that must be at their least, and at their greatest."""
    floor, ceiling = floor.astype(float), ceiling.astype(float)
    if rows.is_plain:
        return rows.spread(floor) > 0, rows.spread(ceiling) > 0
    plus, minus = (half.T for half in _by_sign(rows))
    return times(plus, floor) + times(minus, ceiling) > 0, times(plus, ceiling) + times(minus, floor) > 0


def chi2_sizes(reduced: Reduced, values: Array) -> Array:
    """The sizes by which hard totals share a contradiction; a zero total takes almost none of it."""
    sizes = np.abs(values)
    if sizes.all():
        return sizes
    parts = reduced.rows.parts
    largest = parts.reduce(np.maximum, np.where(reduced.active & np.isfinite(sizes), sizes, 0.0))
    return np.where(sizes == 0, 1e-6 * np.where(largest > 0, largest, 1.0)[parts.totals], sizes)


def _reconcile(reduced: Reduced) -> None:
    """Move the hard totals, by the least chi2 change, to values that do not contradict each other."""
    rows, cells, totals = reduced.rows, reduced.cells, reduced.totals
    hard, given = reduced.active & totals.held, reduced.given
    redundancy = Redundancy(rows, hard, ~cells.held, chi2_sizes(reduced, given))
    if not redundancy.is_possible:
        return
    left = given - rows.sum(np.where(cells.held, cells.low, 0.0))
    change = redundancy.contradiction(left[:, :, None])[:, :, 0]
    size = np.where(given == 0, 1e6 * redundancy.sizes, redundancy.sizes)
    share = np.abs(ratio(change, size))
    worst = rows.parts.reduce(np.maximum, share)[rows.parts.totals]
    wrong = worst > max(reduced.settings.contradiction_tol, 1e-13)
    reduced.note(Kind.CONTRADICTION, wrong & (share > 1e-6 * worst) & (share > 1e-13), given, given - change)
    reduced.note(Kind.RECONCILED, ~wrong & (share > reduced.settings.tol), given, given - change)
    totals.hold(hard & (given != 0), given - np.where(worst > 2e-15, change, 0.0))
