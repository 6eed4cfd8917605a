"""Totals that are shares of a grand total, which other inputs give.

The totals b of a family of shares are multiplied by r = G / sum(b) before the solve, and its fitted totals are
divided by r after it. G is the other hard totals' sum H, or else the cells' sum Y. If some cells have no share,
they keep their part of it: G = H Y_under / Y.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.system import Settings, Solution, Solver, System
from xrake.core.uncertainty.products import LowRank, Products


@dataclass(frozen=True)
class Shares:
    """The rows of each margin of shares."""

    spans: tuple[slice, ...]

    width = 1

    def columns(self, columns: Array | slice) -> Shares:
        return self

    def factors(self, system: System) -> tuple[Array, Array, Array]:
        """Give r for each total, and by (entry, column, margin) the gradient of log r and the margin's rows."""
        operator = system.operator
        products = Products(operator)
        count = operator.cells
        values = np.nan_to_num(np.concatenate([system.cells.observed, system.totals.observed]))[:, :, None]

        def marking(cells: Array | bool = False, totals: Array | bool = False) -> Array:
            marks = np.zeros(values.shape)
            marks[:count, :, 0] = cells
            marks[count:, :, 0] = totals
            return marks

        def sum_of(marks: Array) -> Array:
            return products.inner(marks, values)[:, :, 0][products.owners]

        exists = operator.masked(~system.absent * 1.0) > 0
        is_given = ~np.isnan(system.totals.observed)
        of_cells = marking(cells=exists)
        of_hard = marking(totals=self._covering(system, exists))
        has_hard = products.inner(of_hard, of_hard)[:, :, 0][products.owners] > 0
        of_whole = np.where(has_hard, of_hard, of_cells)

        factors = np.ones(values.shape)
        gradients = []
        members = []
        for span in self.spans:
            is_member = np.zeros(is_given.shape, bool)
            is_member[span] = True
            under = marking(cells=operator.reaches(is_member & is_given) & exists)
            own = marking(totals=is_member & is_given)
            is_partial = products.inner(of_cells - under, of_cells)[:, :, 0][products.owners] > 0
            terms = [(of_whole, 1), (own, -1), (under * is_partial, 1), (of_cells * is_partial, -1)]
            factor = ratio(sum_of(of_whole), sum_of(own), 1.0)
            factor = factor * np.where(is_partial, ratio(sum_of(under), sum_of(of_cells)), 1.0)
            members.append(marking(totals=is_member))
            factors = np.where(members[-1] > 0, factor, factors)
            gradients.append(sum(power * ratio(marks, sum_of(marks)) for marks, power in terms))
        return factors[count:, :, 0], np.concatenate(gradients, axis=2), np.concatenate(members, axis=2)

    def _covering(self, system: System, exists: Array) -> Array:
        """Mark, in each problem, other hard totals that hold every cell once: one family's, or else several's."""
        operator = system.operator
        components = operator.components
        is_hard = ~np.isnan(system.totals.observed) & (system.totals.weights == np.inf)
        for span in self.spans:
            is_hard[span] = False
        chosen = np.zeros(is_hard.shape, bool)
        is_open = np.ones((components.count, system.batch), bool)
        families = []
        together = np.zeros(is_hard.shape, bool)
        for family, span in zip(operator.families, operator.spans, strict=True):
            if family.codes is None and not family.is_split:
                continue
            rows = np.zeros(is_hard.shape, bool)
            rows[span] = is_hard[span]
            families.append(rows)
            together |= rows & (operator.matvec((exists & operator.reaches(together)) * 1.0) == 0)
        for rows in (*families, together):
            holds_all = components.reduce(np.add, (exists & ~operator.reaches(rows)) * 1.0, "cells") == 0
            chosen |= rows & (is_open & holds_all)[components.totals]
            is_open &= ~holds_all
        return chosen

    def solve(self, system: System, settings: Settings, solve: Solver) -> Solution:
        """The system's own totals have been scaled already, so r differs from 1 only in a sample of them."""
        factors, gradients, members = self.factors(system)
        totals = system.totals
        given = totals.observed * factors
        scaled = replace(totals, observed=given)
        if totals.is_bounded:
            scaled = replace(scaled, lower=totals.lower * factors, upper=totals.upper * factors)
        found = solve(replace(system, totals=scaled))

        def derivative() -> LowRank:
            def of_shares(values: Array) -> Array:
                return (
                    members * np.pad(np.nan_to_num(values), [(system.operator.cells, 0), (0, 0)])[:, :, None]
                )

            base = found.linearise()
            left = base.apply(of_shares(given)) - of_shares(found.totals)
            return LowRank(base, left, gradients, Products(system.operator))

        return replace(found, totals=ratio(found.totals, factors, np.nan), derivative=cache(derivative))
