"""Totals that are shares of a whole, which other inputs give.

The shares b of one group are multiplied by r = G / sum(b) before the solve, and its fitted totals are divided by r
after it. The whole is

    G = H Y_under / Y,

where H is the sum of the group's cells as the other hard totals give it, or else their observed sum Y. Y_under is
the part of Y that the shares hold, so cells that have no share keep their part.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from xrake.core.arrays import Array, rank_within, ratio, sum_by
from xrake.core.linear.kkt import KKT
from xrake.core.operators.structured import rows_of
from xrake.core.solution import Solution, Undo
from xrake.core.system import Settings, Shares, System
from xrake.core.uncertainty.derivative import Derivative
from xrake.core.uncertainty.products import LowRank, Products

_ONCE = 3e-7
"""Totals hold a cell once if their shares of it miss 1 by less than this, which is the rounding of float32."""
_EXACTLY = 1e-14
"""The accuracy to which a combination of totals is sought."""


def scale_shares(system: System, _: Settings) -> tuple[System, Undo]:
    """Scale the shares to their wholes. That was done once for the user's values, so r is 1 but in a sample."""
    wholes = [Wholes(shares, system) for shares in system.shares]
    factors = np.multiply.reduce([found.factors for found in wholes])
    totals = system.totals
    scaled = replace(totals, observed=totals.observed * factors)
    if totals.is_bounded:
        scaled = replace(scaled, lower=totals.lower * factors, upper=totals.upper * factors)

    def undo(found: Solution) -> Solution:
        def derivative() -> Derivative:
            """A change of log r moves a group's given totals, and the unit of its fitted ones."""
            members = np.concatenate([each.members() for each in wholes], axis=2)
            gradients = np.concatenate([each.gradients() for each in wholes], axis=2)

            def of_groups(values: Array) -> Array:
                return np.pad(
                    members * np.nan_to_num(values)[:, :, None], [(len(found.cells), 0), (0, 0), (0, 0)]
                )

            base = found.linearise()
            moves = base.apply(of_groups(scaled.observed)) - of_groups(found.totals)
            return base.plus(LowRank(moves, gradients, Products(system.operator)))

        return replace(found, totals=ratio(found.totals, factors, np.nan), derivative=cache(derivative))

    return replace(system, totals=scaled, shares=()), undo


class Wholes:
    """The sums that give r for one margin. Each is a weighted sum of some entries of a group, with its power in r."""

    def __init__(self, shares: Shares, system: System) -> None:
        self.shares = shares
        self.system = system
        operator = system.operator
        is_own = ~np.isnan(system.totals.observed) & (shares.of_totals >= 0)[:, None]
        exists = operator.masked(~system.absent * 1.0)
        under = _coverage(system, is_own * 1.0) * exists
        self.groups = np.concatenate([shares.of_cells, np.maximum(shares.of_totals, shares.of_hard)])
        self.values = np.nan_to_num(np.concatenate([system.cells.observed, system.totals.observed]))

        has_hard = self._add(self._entries(totals=np.abs(shares.combination))) > 0
        is_partial = self._add(self._entries(cells=exists - under > _ONCE)) > 0
        by_hard = has_hard[self.groups]
        by_part = is_partial[self.groups]
        all_cells = self._entries(cells=exists)
        self.terms = [
            (np.where(by_hard, self._entries(totals=shares.combination), all_cells), 1),
            (self._entries(totals=is_own), -1),
            (self._entries(cells=under) * by_part, 1),
            (all_cells * by_part, -1),
        ]
        whole, own, part, observed = self.sums = [
            self._add(weights * self.values) for weights, _ in self.terms
        ]
        of_groups = ratio(whole, own, 1.0) * np.where(is_partial, ratio(part, observed), 1.0)
        self.factors = np.where((shares.of_totals >= 0)[:, None], of_groups[shares.of_totals], 1.0)

    def _entries(self, cells: Array | float = 0.0, totals: Array | float = 0.0) -> Array:
        out = np.empty(self.values.shape)
        out[: self.system.operator.cells] = cells
        out[self.system.operator.cells :] = totals
        return out

    def _add(self, values: Array) -> Array:
        return sum_by(self.groups, values, self.shares.count)

    def _by_group(self, groups: Array) -> Array:
        """Mark each entry's group among those of its problem, by (entry, 1, group)."""
        shares = self.shares
        components = np.zeros(shares.count, np.intp)
        is_member = shares.of_totals >= 0
        of_totals = np.broadcast_to(self.system.operator.components.totals, is_member.shape)
        components[shares.of_totals[is_member]] = of_totals[is_member]
        places = rank_within(components)
        return (np.append(places, -1)[groups, None] == np.arange(places.max() + 1))[:, None]

    def members(self) -> Array:
        """Mark the shares of each group, by (total, 1, group)."""
        return self._by_group(self.shares.of_totals)

    def gradients(self) -> Array:
        """Compute the gradient of each log r, by (entry, problem, group)."""
        pairs = zip(self.terms, self.sums, strict=True)
        gradient = np.add.reduce(
            [power * ratio(weights, sums[self.groups]) for (weights, power), sums in pairs]
        )
        return gradient[:, :, None] * self._by_group(self.groups)


def find_shares(system: System, is_hard: Array, of_cells: Array, of_totals: Array) -> Shares:
    """Find, for groups of cells and their shares, the hard totals that hold each cell of a group once.

    The first family that does so by itself serves. Otherwise the combination c of all those totals is sought for
    which M'c is 1 on every cell.
    """
    operator = system.operator
    count = int(of_totals.max()) + 1
    # A zero that the loss holds adds nothing, whether or not a total holds it.
    may_count = ~system.absent & ((system.cells.observed != 0) | (system.loss.degree == 2))
    exists = operator.masked(may_count * 1.0)
    of_hard = np.where(is_hard.any(axis=1), _groups_of_totals(system, of_cells), -1)
    is_hard = is_hard & (of_hard >= 0)[:, None]
    combination = np.zeros(is_hard.shape)
    is_open = np.ones((count, system.batch), bool)

    def take(candidate: Array) -> None:
        is_amiss = (np.abs(_coverage(system, candidate) - 1) > _ONCE) * exists
        serves = is_open & (sum_by(of_cells, is_amiss, count) == 0)
        np.copyto(combination, candidate, where=serves[of_hard] & is_hard)
        is_open[serves] = False

    for span in operator.spans:
        if is_hard[span].any():
            candidate = np.zeros(is_hard.shape)
            candidate[span] = is_hard[span]
            take(candidate)
    if is_open.any() and is_hard.any():
        may_serve = is_open & (sum_by(of_cells, exists * ~operator.reaches(is_hard), count) == 0)
        if may_serve.any():
            take(_nearest_to_once(system, is_hard & may_serve[of_hard], exists))
    return Shares(count, of_cells, of_totals, of_hard, combination)


def _groups_of_totals(system: System, of_cells: Array) -> Array:
    """Give the group that holds all the cells of each total, or -1."""
    operator = system.operator
    if (of_cells == of_cells[0]).all():
        return np.full(operator.totals, of_cells[0])
    matrix = operator.matrix.tocsr()
    groups = of_cells[matrix.indices]
    is_filled = np.diff(matrix.indptr) > 0
    starts = matrix.indptr[:-1][is_filled]
    least = np.minimum.reduceat(groups, starts)
    out = np.full(operator.totals, -1)
    out[is_filled] = np.where(least == np.maximum.reduceat(groups, starts), least, -1)
    return out


def _coverage(system: System, combination: Array) -> Array:
    """Compute M' `combination`, without a look at the families that it leaves out."""
    operator = system.operator
    out = np.zeros((*operator.shape, combination.shape[1]))
    for family, span in zip(operator.families, operator.spans, strict=True):
        if not combination[span].any():
            continue
        if family.codes is None:
            out += (family.coefficients.T @ combination[span]).reshape(out.shape)
        else:
            out += family.broadcast(combination[span])
    return out.reshape(operator.cells, -1)


def _nearest_to_once(system: System, chosen: Array, exists: Array) -> Array:
    """Solve M'c = 1 over the `chosen` totals by least squares."""
    rows = rows_of(system.operator, np.asarray(chosen.any(axis=1)))
    exists = np.broadcast_to(exists, (rows.cells, chosen.shape[1])).copy()
    sizes = rows.abs_matvec(exists)
    equations = KKT(rows, exists, np.where(chosen[rows.index], 0.0, np.inf), np.where(sizes > 0, sizes, 1.0))
    found = equations.solve(rows.matvec(exists)[:, :, None], None, _EXACTLY).multipliers[:, :, 0]
    out = np.zeros(chosen.shape)
    out[rows.index] = np.where(np.abs(found - np.rint(found)) < 100 * _EXACTLY, np.rint(found), found)
    return out
