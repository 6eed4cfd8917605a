"""Decide, after a solve has failed, whether the totals can be met at all.

A linear program finds the least share t by which the totals must give way:

    minimise t    such that    low - t * size <= M x <= high + t * size,    x within its bounds.

Its multipliers y are a certificate of Farkas (Boyd and Vandenberghe 2004): whatever the cells,
y' M x falls short of the least that the totals allow for y'z. That shortfall is recomputed from M, so no
verdict rests on the tolerances of the program, and the totals with nonzero y are the ones that conflict.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, ratio
from xrake.core.dual.problem import LEAST_SIZE
from xrake.core.presolve.reduce import settle
from xrake.core.presolve.reduced import Reduced
from xrake.core.system import Kind

_SECONDS = 120
_MOST_SIMPLEX_CELLS = 50_000
"""Past this, the interior method of HiGHS is quicker than its simplex method."""
_FEASIBILITY_TOL = 1e-10
"""The tightest that HiGHS accepts."""
_NEGLIGIBLE = 1e-9
"""A term of the certificate below this share of the whole is the rounding of the program."""
_FIRM_COST = 1e4
"""A bound or a zero total is not rounded, so it gives way only where no other total can."""


@dataclass(frozen=True)
class Certificate:
    """The multipliers y, the sums M x that go with them, and the force M'y on the cells."""

    multipliers: Array
    sums: Array
    force: Array


def explain(reduced: Reduced, failed: Array) -> Array:
    """Record the failed problems that are infeasible; return those that were reconciled, for another try."""
    program = LinearProgram(reduced, failed)
    found = program.solve(largest=True)
    if found is None:
        return np.zeros(failed.shape, bool)

    share = program.least_share(found)
    leeway = np.maximum(program.has_leeway(found) * reduced.settings.consistency_tol, _NEGLIGIBLE)
    infeasible = share > leeway
    program.note(Kind.JOINTLY_OUT_OF_REACH, found, share, infeasible)

    near = failed & ~infeasible & (share > 0)
    if near.any():
        _reconcile_on_the_boundary(reduced, near)
    return near


def _reconcile_on_the_boundary(reduced: Reduced, near: Array) -> None:
    """Fix the terms that the conflicts press against their bounds. What is left is a linear contradiction."""
    program = LinearProgram(reduced, near)
    found = program.solve(largest=False)
    if found is None:
        return
    cells = reduced.cells
    totals = reduced.totals
    components = reduced.rows.components
    pressed = (found.force != 0) & ~cells.fixed
    newly_fixed = components.reduce(np.add, pressed * 1.0, "cells")
    edge = np.where(found.force > 0, cells.high, cells.low)
    cells.follows = cells.follows & ~pressed
    cells.fix(pressed & np.isfinite(edge), edge)
    pressed = (found.multipliers != 0) & ~totals.fixed
    presses_a_total = components.reduce(np.add, pressed * 1.0) > 0
    totals.fix(pressed, np.where(found.multipliers > 0, totals.low, totals.high))
    reduced.given = np.where(pressed, totals.low, reduced.given)

    # The program has shown that the tolerance can be kept, even if the least chi2 change does not keep it.
    settings = reduced.settings
    reduced.settings = settings.replace(sampled=True)
    settle(reduced)
    reduced.settings = settings
    hard = reduced.active & totals.fixed
    shares = np.where(hard, np.abs(totals.low - reduced.given) / program.sizes, 0.0)
    too_far = components.reduce(np.maximum, shares) > settings.contradiction_tol
    # That change would also move a total's bound, and with no cell newly fixed it is the one that just failed.
    takes_the_program = near & (too_far | presses_a_total | (newly_fixed == 0))
    totals.fix(hard & takes_the_program[components.totals], found.sums)


class LinearProgram:
    """The linear program for the chosen problems, side by side, with every coefficient scaled to at most 1."""

    def __init__(self, reduced: Reduced, chosen: Array) -> None:
        self.reduced = reduced
        self.rows = rows = reduced.rows
        totals = reduced.totals
        self.columns = np.flatnonzero(chosen.any(axis=0))
        self.binds = reduced.active & chosen[rows.components.totals] & totals.bounded
        self.may_give_way = totals.fixed & (reduced.given != 0) & (totals.inverse_weights == 0)
        self.sizes = np.maximum(
            np.where(self.may_give_way, np.abs(reduced.given), reduced.total_scale), LEAST_SIZE
        )
        self.low = np.where(totals.fixed, reduced.given, totals.low)
        self.high = np.where(totals.fixed, reduced.given, totals.high)
        self.units = rows.least(np.where(self.binds, self.sizes, np.inf), power=1)
        self.free = ~reduced.cells.fixed & (self.units < np.inf)
        self.fixed_cells = np.where(reduced.cells.fixed, reduced.cells.low, 0.0)

    def _flat(self, values: Array | float, mask: Array) -> Array:
        """The masked values, problem after problem."""
        return np.broadcast_to(values, mask.shape)[:, self.columns].T[mask[:, self.columns].T]

    def _full(self, values: Array, mask: Array) -> Array:
        """The inverse of `_flat`, with zeros elsewhere."""
        chosen = np.zeros((len(self.columns), len(mask)))
        chosen[mask[:, self.columns].T] = values
        out = np.zeros(mask.shape)
        out[:, self.columns] = chosen.T
        return out

    def _matrix(self) -> sp.sparray:
        matrix = sp.kron(sp.eye_array(len(self.columns)), self.rows.matrix, format="csr")
        matrix = matrix[self.binds[:, self.columns].T.ravel()][:, self.free[:, self.columns].T.ravel()]
        by_size = sp.diags_array(1 / self._flat(self.sizes, self.binds))
        return by_size @ matrix @ sp.diags_array(self._flat(self.units, self.free))

    def _shares(self, largest: bool) -> tuple[sp.sparray, Array, Array]:
        """Which t lets each row give way, the cost of each t, and its upper bound."""
        is_firm = ~self._flat(self.may_give_way, self.binds)
        count = len(is_firm)
        keys = np.arange(count)
        if largest:
            batch = self.binds.shape[1]
            problem = self.rows.components.totals[:, None] * batch + np.arange(batch)
            keys = self._flat(problem, self.binds)
        keys, share_of_row = np.unique(2 * keys + is_firm, return_inverse=True)
        matrix = sp.csr_array((np.ones(count), (np.arange(count), share_of_row)))
        limit = np.inf if largest else max(self.reduced.settings.consistency_tol, _NEGLIGIBLE)
        return matrix, np.where(keys % 2, _FIRM_COST, 1.0), np.full(len(keys), limit)

    def solve(self, largest: bool) -> Certificate | None:
        """Minimise the largest share in each problem, or else their sum; None if that does not finish."""
        from scipy.optimize import linprog

        if not self.binds.any():
            return None
        cells = self.reduced.cells
        matrix = self._matrix()
        shares, costs, limits = self._shares(largest)
        fixed_sums = self.rows.matvec(self.fixed_cells)
        highs = self._flat((self.high - fixed_sums) / self.sizes, self.binds)
        lows = self._flat((self.low - fixed_sums) / self.sizes, self.binds)
        ends = np.concatenate([highs, -lows])
        exists = np.isfinite(ends)
        inequalities = sp.block_array([[matrix, -shares], [-matrix, -shares]], format="csr")
        lower = np.concatenate([self._flat(cells.low / self.units, self.free), np.zeros(len(costs))])
        upper = np.concatenate([self._flat(cells.high / self.units, self.free), limits])
        width = matrix.shape[1]
        answer = linprog(
            np.concatenate([np.zeros(width), costs]),
            A_ub=inequalities[exists],
            b_ub=ends[exists],
            bounds=np.column_stack([lower, upper]),
            method="highs" if width < _MOST_SIMPLEX_CELLS else "highs-ipm",
            options={"time_limit": _SECONDS, "primal_feasibility_tolerance": _FEASIBILITY_TOL},
        )
        if answer.status != 0:
            return None

        marginals = np.zeros(len(ends))
        marginals[exists] = answer.ineqlin.marginals
        of_highs, of_lows = np.split(marginals, 2)
        values = self.fixed_cells + self._full(answer.x[:width], self.free) * np.where(
            self.free, self.units, 0.0
        )
        return self._cleaned(
            self._full(of_highs - of_lows, self.binds), np.clip(values, cells.low, cells.high)
        )

    def _cleaned(self, strengths: Array, values: Array) -> Certificate:
        """Turn the program's multipliers back to the units of the totals, without their rounding."""
        components = self.rows.components
        strongest = components.reduce(np.maximum, np.abs(strengths))
        strengths = ratio(strengths, strongest[components.totals])
        multipliers = np.where(np.abs(strengths) > _NEGLIGIBLE, strengths / self.sizes, 0.0)
        force = self.rows.rmatvec(multipliers)
        is_real = self.free & (np.abs(force) * self.units > _NEGLIGIBLE)
        return Certificate(multipliers, self.rows.matvec(values), np.where(is_real, force, 0.0))

    def certificate_of(self, multipliers: Array) -> Certificate:
        """Complete multipliers that were found elsewhere."""
        force = self.rows.rmatvec(multipliers)
        is_real = self.free & (np.abs(force) > _NEGLIGIBLE * self.rows.abs_rmatvec(np.abs(multipliers)))
        return Certificate(multipliers, np.full(multipliers.shape, np.nan), np.where(is_real, force, 0.0))

    def has_leeway(self, found: Certificate) -> Array:
        """The problems in which the conflict involves a total that may have been rounded."""
        return self.rows.components.reduce(np.add, ((found.multipliers != 0) & self.may_give_way) * 1.0) > 0

    def note(self, kind: Kind, found: Certificate, share: Array, infeasible: Array) -> None:
        """Record the totals that conflict in the infeasible problems, and where the `share` would take each."""
        reduced = self.reduced
        owner = self.rows.components.totals
        asked = np.where(found.multipliers > 0, self.low, self.high)
        gives_way = np.where(self.has_leeway(found)[owner], self.may_give_way, True)
        possible = asked - np.sign(found.multipliers) * share[owner] * self.sizes * gives_way
        reduced.note(kind, (found.multipliers != 0) & infeasible[owner], asked, possible)

    def least_share(self, found: Certificate) -> Array:
        """The share by which the certificate proves that some total must give way; not positive if none."""
        add = self.rows.components.reduce
        cells = self.reduced.cells
        y = found.multipliers
        furthest = np.select([found.force > 0, found.force < 0], [cells.high, cells.low], 0.0)
        supplied = add(np.add, found.force * furthest + self.rows.rmatvec(y) * self.fixed_cells, "cells")
        required = add(np.add, y * np.select([y > 0, y < 0], [self.low, self.high], 0.0))
        weight = add(np.add, np.abs(y) * self.sizes * self.may_give_way)
        weight = np.where(weight > 0, weight, add(np.add, np.abs(y) * self.sizes))
        return ratio(required - supplied, weight)
