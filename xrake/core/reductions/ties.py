"""Cells that are tied to one factor, or under the additive losses to one shift.

The cells of a group are x = y + p (t - T), where the group's one unknown t has the observation T:

    for a factor    T = sum of abs(y),    p = y / T,    and the weight is the sum of w abs(p);
    for a shift     T = 0,                p = measure,  and the weight is the sum of w p².

The losses of the cells then add up to that of t, so the groups are raked as cells, with the coefficients M p. This
is the integrated weighting of Lemaître and Dufour (1987). Those coefficients differ from one problem to the next,
so the whole batch becomes the components of one.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, ratio, times
from xrake.core.losses import Data
from xrake.core.operators.family import Family
from xrake.core.operators.operator import Components, Operator
from xrake.core.solution import Solution, Undo
from xrake.core.system import Finding, Settings, Side, System
from xrake.core.uncertainty.derivative import Derivative
from xrake.core.uncertainty.linearised import Linearised
from xrake.core.uncertainty.maps import Maps, for_each_problem


def merge_ties(system: System, _: Settings) -> tuple[System, Undo]:
    """State the system of the groups."""
    assert system.ties is not None
    merged = _TiedSystem(system.ties, system)
    batch = system.batch

    def undo(found: Solution) -> Solution:
        solution = Solution(
            cells=np.where(system.absent, np.nan, merged.cells_at(found.cells[:, 0])),
            totals=found.totals.reshape(-1, batch) + merged.offsets,
            multipliers=found.multipliers.reshape(-1, batch),
            status=found.status.reshape(-1, batch),
            iterations=found.iterations.reshape(-1, batch),
            residual=found.residual.reshape(-1, batch),
            findings=merged.renumbered(found.findings),
            derivative=cache(partial(_derivative, merged, found)),
            redundancies=lambda: merged.renumbered(found.redundancies()),
        )
        return solution.blank(system.operator.components)

    return merged.system, undo


class _TiedSystem:
    """The `system` of the groups. The cells of the batch are flat here, with the column running fastest."""

    def __init__(self, groups: Array, whole: System) -> None:
        self.whole = whole
        operator = whole.operator
        batch = whole.batch
        self.shape = shape = whole.cells.observed.shape
        self.is_shift = whole.loss.degree == 2

        def flat(values: Array) -> Array:
            return np.broadcast_to(values, shape).ravel()

        observed = flat(whole.cells.observed)
        self.y = y = np.nan_to_num(observed.astype(float))
        self.weights = flat(whole.cells.weights)
        self.low = flat(whole.cells.lower)
        self.high = flat(whole.cells.upper)
        is_counted = flat(operator.masked(np.ones((1, 1))) > 0)
        self.is_tied = ~np.isnan(observed) & is_counted & (self.is_shift | (y != 0))
        # Any other cell has no factor to share, and is a group by itself.
        groups = np.where(groups >= 0, groups, groups.max() + 1 + np.arange(len(groups)))
        keys = (groups[:, None] * batch + np.arange(batch)).ravel()
        self.nominal = keys
        keys = np.where(self.is_tied, keys, -1 - np.arange(len(keys)))
        self.keys, self.first, self.groups = np.unique(keys, return_index=True, return_inverse=True)
        count = len(self.first)

        if self.is_shift:
            self.parts = np.where(self.is_tied, flat(whole.measure), 1.0)
            self.centres = np.where(self.is_tied[self.first], 0.0, y[self.first])
        else:
            self.centres = np.where(self.is_tied[self.first], self.add(np.abs(y)), y[self.first])
            self.parts = np.where(self.is_tied, ratio(y, self.centres[self.groups]), 1.0)
        self.base = np.where(self.is_tied & self.is_shift, y, 0.0)
        self.ends = np.sort(
            [(self.low - self.base) / self.parts, (self.high - self.base) / self.parts], axis=0
        )
        lower = np.full(count, -np.inf)
        upper = np.full(count, np.inf)
        np.maximum.at(lower, self.groups, self.ends[0])
        np.minimum.at(upper, self.groups, self.ends[1])
        cells = Side(
            np.where(np.isnan(observed[self.first]), np.nan, self.centres)[:, None],
            self.add(self.weights * np.abs(self.parts) ** whole.loss.degree)[:, None],
            lower[:, None],
            upper[:, None],
        )

        self.offsets = operator.matvec(self.base.reshape(shape))
        side = whole.totals
        arrays = (
            side.observed - self.offsets,
            side.weights,
            side.lower - self.offsets,
            side.upper - self.offsets,
            side.is_squared,
        )
        totals = Side(*(np.broadcast_to(values, self.offsets.shape).reshape(-1, 1) for values in arrays))
        absent = flat(whole.absent)[self.first, None]
        self.system = System(
            self._operator(), cells, totals, whole.loss, absent, flat(whole.measure)[self.first, None]
        )

    def add(self, values: Array) -> Array:
        return np.bincount(self.groups, values, len(self.first))

    def _operator(self) -> Operator:
        whole = self.whole.operator
        batch = self.shape[1]
        size = len(self.groups)
        spreading = sp.csc_array((self.parts, (np.arange(size), self.groups)), (size, len(self.first)))
        matrix = (for_each_problem(whole.matrix, batch) @ spreading).tocsr()
        families = [
            Family(family.size * batch, coefficients=matrix[span.start * batch : span.stop * batch].tocsc())
            for family, span in zip(whole.families, whole.spans, strict=True)
        ]
        count = whole.components.count * batch
        if count == 1:
            return Operator((len(self.first),), families)
        numbers = np.arange(count).reshape(-1, batch)
        of_cells = np.broadcast_to(numbers[whole.components.cells], self.shape).ravel()[self.first]
        of_totals = np.broadcast_to(numbers[whole.components.totals], self.offsets.shape).ravel()
        return Operator((len(self.first),), families, Components(count, of_cells, of_totals))

    def cells_at(self, unknowns: Array) -> Array:
        cells = self.base + self.parts * unknowns[self.groups]
        # A group that has not moved keeps its cells to the last digit.
        return np.where((unknowns == self.centres)[self.groups], self.y, cells).reshape(self.shape)

    def renumbered(self, findings: list[Finding]) -> list[Finding]:
        """Name each group by its first cell, and give the numbers in that cell's terms."""
        places = np.concatenate([self.first, len(self.groups) + np.arange(self.offsets.size)])
        slopes = np.concatenate([self.parts[self.first], np.ones(self.offsets.size)])
        offsets = np.concatenate([self.base[self.first], self.offsets.ravel()])
        out = []
        for found in findings:
            at = found.entries
            entries, columns = np.divmod(places[at], self.shape[1])
            given, possible = (offsets[at] + slopes[at] * values for values in (found.given, found.possible))
            out.append(Finding(found.kind, entries, columns, given, possible))
        return out


def _derivative(merged: _TiedSystem, found: Solution) -> Derivative:
    """At fixed multipliers a change dy moves each cell by f dy, and its group by dt = A dy.

    The groups' own derivative then closes the gap that those moves open. It is given the drifts themselves, since
    they do not all pass through the groups' observations.
    """
    inner = found.linearise().core
    assert isinstance(inner, Linearised)
    whole = merged.whole
    groups, factors, moves = _drifts(merged, found, inner)
    cells = np.arange(len(groups))
    count = len(merged.first)
    totals = merged.offsets.size
    total_drift = np.zeros(totals)
    total_drift[inner.rows.index] = inner.total_drift[:, 0]

    direct = sp.diags_array(factors, format="csr")
    summed = for_each_problem(whole.operator.matrix, whole.batch) @ direct
    of_groups = sp.csr_array((moves, (groups, cells)), (count, len(cells)))
    spreading = sp.csr_array((merged.parts, (cells, merged.groups)), (len(cells), count))
    maps = Maps(
        before=sp.block_array([[of_groups, None], [-summed, sp.diags_array(total_drift)]], format="csr"),
        after=sp.block_diag([spreading, sp.eye_array(totals)], format="csr"),
        batch=whole.batch,
        inner_batch=1,
        cause="same",
        direct=sp.block_array([[direct, None], [summed, sp.csr_array((totals, totals))]], format="csr"),
    )
    return Derivative(inner.without_drifts()).through(maps)


def _drifts(merged: _TiedSystem, found: Solution, inner: Linearised) -> tuple[Array, Array, Array]:
    """Give each cell's group, its f, and its entry of A.

    With f the factor, a group's optimality condition is sum of y (w slope + M'λ) = 0.
    """
    whole = merged.whole
    loss = whole.loss
    t = np.nan_to_num(found.cells[:, 0])
    # A zero stands by itself, but a small value would have had its group's factor.
    place = np.searchsorted(merged.keys, merged.nominal).clip(max=len(t) - 1)
    joins = ~merged.is_tied & (merged.keys[place] == merged.nominal) & ~np.isnan(whole.cells.observed.ravel())
    joins &= (merged.y == 0) & (not merged.is_shift) & (merged.weights < np.inf)
    groups = np.where(joins, place, merged.groups)
    is_tied = merged.is_tied | joins
    curvature = inner.curvature[groups, 0]

    factors = np.ones(len(groups))
    moves = np.zeros(len(groups))
    if not merged.is_shift:
        factors = ratio(t, merged.centres)[groups]
        # The logistic loss has no slope on its bounds, and a zero none at all, so any size stands in for it.
        y = np.where(joins, 1.0, merged.y)
        data = Data(y, merged.low, merged.high)
        slope = loss.slope(factors * y, data)
        theta = loss.origin(data) + slope
        bend = y * (factors - loss.drift(theta, data)) / loss.curvature(theta, factors * y, data)
        force = times(whole.operator.matrix.T, np.nan_to_num(found.multipliers).reshape(-1, whole.batch))
        pull = merged.weights * (slope + bend) + force.ravel()
        moves = np.nan_to_num(np.where(curvature > 0, -curvature * pull / merged.centres[groups], 0.0))

    # A group that a bound holds follows the cell whose bound that is.
    is_held = (curvature == 0) & (merged.system.cells.weights[groups, 0] < np.inf)
    binds = merged.is_tied & is_held & (merged.ends == t[groups]).any(axis=0)
    shares = ratio(binds, merged.add(binds)[merged.groups])
    moves = np.where(binds, -shares * factors / merged.parts, moves)
    return groups, np.where(is_tied, factors, 0.0), np.where(is_tied, moves, inner.cell_drift[groups, 0])
