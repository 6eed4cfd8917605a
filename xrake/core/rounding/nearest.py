"""The nearest table of whole numbers, as the choice of least cost.

Let z be 1 for a cell that goes up and 0 for one that goes down. A cell with the fractional part f then moves
by f + (1 - 2 f) z, so the nearest table

    minimises c'z    subject to low <= M z <= high,    where c = 1 - 2 f.

For two nested families the linear program over 0 <= z <= 1 is a network flow, so its vertices are whole.
Otherwise HiGHS searches by branch and bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrake.advice import keyword
from xrake.core.arrays import Array
from xrake.errors import ConvergenceError

SECONDS = 60
"""The time limit of the search for a table where no flow applies."""

_ROW_TOL = 1e-7
"""A scaled row may miss its range by this much, which is HiGHS's own tolerance for a linear program."""
_COARSEST_UNIT = 16
"""A row's unit is at most 2 to this power times the spacing of its sums, so its tolerance stays far below that."""
_HUGE_COEFFICIENT = 40
"""From 2 to this power, a sum of floats no longer tells whole numbers apart, and that limit is lifted."""
_WHOLE_TOL = 1e-6
"""A vertex this near to zeros and ones is whole, as it is to HiGHS's search."""

_DIRECT = 5000
"""With up to so many cells, solving for all at once is quicker than picking the close calls."""
_FIRST_CELLS = 4
"""So many close calls of each row are opened at first, and twice as many in each further round."""
_MOST_ROUNDS = 40
"""By then the doubling has passed the length of any row."""
_REGRET_TOL = 1e-9
"""A cell that would gain less than this by changing sides is a tie."""
_PENALTY = 1e3
"""The cost of breaking a row by one unit, far above that of a cell, which is at most 1."""

_ESTIMATE_SWEEPS = 5
"""The multipliers only have to pick the close calls, so a few sweeps over the families do."""
_JITTER = 1e-5
"""Costs are shaken by this much, so that a multiplier can fall between two equal ones."""
_CLEARANCE = 1e-6
"""A multiplier that must send a whole row one way passes its last cell by this much."""
_SORT_RANGE = 7
"""Values beyond this are far from a close call, so a sort need not tell them apart."""
_SORT_STRIDE = 16.0
"""This exceeds the width of that range, so that one key sorts by row and then by value."""

_MILP_LIMIT = 1
"""SciPy's status when the time ran out."""
_MILP_INFEASIBLE = 2
"""SciPy's status for an infeasible problem, and also for a model that HiGHS refuses."""


class NoTableError(Exception):
    """The search has shown that no choice exists."""


@dataclass(frozen=True)
class Choice:
    """Find z of zeros and ones with `low` <= `matrix` @ z <= `high`. No row is empty."""

    matrix: sp.csr_array
    low: Array
    high: Array
    families: list[slice]
    """Runs of rows that are plain sums and do not overlap."""

    def holds(self, z: Array) -> bool:
        """Tell whether z meets every row, once the rows are scaled."""
        sums = self.matrix @ z
        return bool(((sums >= self.low - _ROW_TOL) & (sums <= self.high + _ROW_TOL)).all())


def cheapest(choice: Choice, cost: Array) -> Array:
    """Find the z of least cost: cell by cell if that will do, else by the linear program, else by a search."""
    choice = _scaled(choice, fractions=(1 - cost) / 2)
    z = (cost < 0).astype(float)
    if choice.holds(z):
        return z
    vertex = _relaxed(choice, cost)
    if vertex is not None:
        z = np.rint(vertex)
        if np.abs(vertex - z).max() < _WHOLE_TOL and choice.holds(z):
            return z
    return _search(choice, cost)


def _scaled(choice: Choice, fractions: Array) -> Choice:
    """Divide each row by a power of two near its largest coefficient, which leaves plain sums as they are.

    HiGHS refuses huge coefficients and drops tiny ones, and its tolerances are absolute.
    """
    matrix = choice.matrix
    exponent = _unit_exponents(matrix)
    if not exponent.any():
        return choice

    # A total very near a whole number arrives as that number, which under tiny coefficients may be many
    # cells away. Such a row does not hold even for the raked values, and keeps an absolute tolerance.
    is_off = np.abs(matrix @ fractions - choice.low) > np.ldexp(_ROW_TOL, exponent)
    was_rounded = (exponent < 0) & (choice.low == choice.high) & is_off
    slack = np.where(was_rounded, _ROW_TOL, 0.0)

    data = np.ldexp(matrix.data, -exponent.repeat(np.diff(matrix.indptr)))
    matrix = sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    # An end that no z can reach is brought in, since HiGHS refuses huge ones here too.
    out_of_reach = np.add.reduceat(np.abs(data), matrix.indptr[:-1]) + 1
    with np.errstate(over="ignore"):
        low = np.clip(np.ldexp(choice.low - slack, -exponent), -out_of_reach, out_of_reach)
        high = np.clip(np.ldexp(choice.high + slack, -exponent), -out_of_reach, out_of_reach)
    return Choice(matrix, low, high, choice.families)


def _unit_exponents(matrix: sp.csr_array) -> Array:
    """Choose the power of two by which to divide each row.

    It is that of the largest coefficient, unless the tolerance would then blur two different whole sums.
    Those differ by at least the greatest common divisor of the coefficients.
    """
    starts = matrix.indptr[:-1]
    sizes = np.abs(matrix.data)
    exponent = _floor_log2(np.maximum.reduceat(sizes, starts))
    may_blur = (exponent > _COARSEST_UNIT) & (exponent < _HUGE_COEFFICIENT)
    if not may_blur.any():
        return exponent
    whole = np.rint(np.minimum(sizes, 2.0**_HUGE_COEFFICIENT)).astype(np.int64)
    spacing = _floor_log2(np.gcd.reduceat(whole, starts))
    return np.where(may_blur, np.minimum(exponent, spacing + _COARSEST_UNIT), exponent)


def _floor_log2(values: Array) -> Array:
    _, exponent = np.frexp(values)
    return exponent - 1


def _search(choice: Choice, cost: Array) -> Array:
    """Solve the integer program. Only HiGHS's own verdict of infeasibility shows that no choice exists."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    # Older SciPy takes only 32-bit indices here.
    matrix = choice.matrix.tocsc()
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    rows = LinearConstraint(matrix, choice.low, choice.high)
    result = milp(cost, integrality=1, bounds=Bounds(0, 1), constraints=rows, options={"time_limit": SECONDS})
    if result.x is not None and choice.holds(np.rint(result.x)):
        return np.rint(result.x)
    if result.status == _MILP_LIMIT:
        raise ConvergenceError(
            f"No table of whole numbers was found in {SECONDS} s, though one may exist. One is found at once for up "
            f"to two nested families of totals and whole bounds. Make some totals soft, or drop {keyword('integers')}."
        )
    if result.status == _MILP_INFEASIBLE and "infeasible" in result.message.lower():
        raise NoTableError
    reason = result.message if result.x is None else "its table misses a total"
    raise ConvergenceError(
        f"The search for a table of whole numbers failed, though one may exist: {reason.strip()}. "
        f"Make some totals soft, use coefficients of a narrower range, or drop {keyword('integers')}."
    )


def _relaxed(choice: Choice, cost: Array) -> Array | None:
    """Solve the linear program by column generation, or return None if HiGHS fails.

    With multipliers y for the rows, a cell's reduced cost is c - M'y. At the optimum z is 1 where that is
    negative and 0 where it is positive. Only the close calls are open to the solver, and the other cells stay
    on the side that estimated multipliers give. Each round opens those that its y shows to be on the wrong one.
    """
    matrix = choice.matrix
    by_column = matrix.tocsc()
    is_small = len(cost) <= _DIRECT
    reduced = cost if is_small else _estimate_reduced_costs(choice, cost)
    z = (reduced < 0).astype(float)
    is_open = np.full(len(cost), is_small)
    priority = np.abs(reduced)
    count = _FIRST_CELLS
    for _ in range(_MOST_ROUNDS):
        is_open |= _lowest_in_rows(matrix, priority, count)
        fixed_sums = matrix @ (z * ~is_open)
        solved = _solve(
            by_column[:, is_open], cost[is_open], choice.low - fixed_sums, choice.high - fixed_sums
        )
        if solved is None:
            return None
        vertex, multipliers = solved
        z[is_open] = vertex
        # This is what each fixed cell would gain by changing sides.
        regret = (cost - matrix.T @ multipliers) * (2 * z - 1) * ~is_open
        if regret.max() <= _REGRET_TOL:
            break
        priority = np.where(regret > _REGRET_TOL, -regret / regret.max(), np.inf)
        count *= 2
    return z


def _sorted_in_rows(matrix: sp.csr_array, values: Array) -> Array:
    """List the cells of each row, one row after another, in the order of their values."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    clipped = np.clip(values, -_SORT_RANGE, _SORT_RANGE)
    keys = _SORT_STRIDE * rows + clipped[matrix.indices]
    return matrix.indices[np.argsort(keys)]


def _lowest_in_rows(matrix: sp.csr_array, values: Array, count: int) -> Array:
    """Mark the `count` cells of lowest value in each row, apart from those whose value is inf."""
    rank = np.arange(matrix.nnz) - np.repeat(matrix.indptr[:-1], np.diff(matrix.indptr))
    chosen = np.zeros(len(values), bool)
    chosen[_sorted_in_rows(matrix, values)[rank < count]] = True
    return chosen & (values < np.inf)


def _estimate_reduced_costs(choice: Choice, cost: Array) -> Array:
    """Estimate c - M'y by coordinate ascent on the dual, one family after another.

    A row that needs k cells to go up is met by a multiplier between its k-th lowest cost and the next.
    """
    reduced = cost + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(cost))
    multipliers = np.zeros(len(choice.low))
    sweeps = 1 if len(choice.families) == 1 else _ESTIMATE_SWEEPS
    for _ in range(sweeps):
        for span in choice.families:
            rows = choice.matrix[span]
            starts = rows.indptr[:-1]
            lengths = np.diff(rows.indptr)
            reduced += rows.T @ multipliers[span]

            going_up = rows @ (reduced < 0).astype(float)
            wanted = np.clip(going_up, choice.low[span], choice.high[span]).astype(np.intp)
            ordered = reduced[_sorted_in_rows(rows, reduced)]
            last_up = ordered[starts + np.clip(wanted - 1, 0, lengths - 1)]
            first_down = ordered[starts + np.clip(wanted, 0, lengths - 1)]
            threshold = (last_up + first_down) / 2
            threshold[wanted >= lengths] += _CLEARANCE
            threshold[wanted <= 0] -= _CLEARANCE

            multipliers[span] = np.where(wanted == going_up, 0.0, threshold)
            reduced -= rows.T @ multipliers[span]
    return reduced


def _solve(matrix: sp.csc_array, cost: Array, low: Array, high: Array) -> tuple[Array, Array] | None:
    """Find an optimal vertex and its multipliers, or return None if HiGHS fails.

    The unknowns are z, the sums s in their ranges, and a shortfall and an excess, with
    M z - s + shortfall - excess = 0. The last two carry a penalty, and make the program feasible.
    """
    from scipy.optimize import linprog

    rows, cells = matrix.shape
    identity = sp.eye_array(rows)
    lower = np.concatenate([np.zeros(cells), low, np.zeros(2 * rows)])
    upper = np.concatenate([np.ones(cells), high, np.full(2 * rows, np.inf)])
    result = linprog(
        np.concatenate([cost, np.zeros(rows), np.full(2 * rows, _PENALTY)]),
        A_eq=sp.hstack([matrix, -identity, identity, -identity], format="csc"),
        b_eq=np.zeros(rows),
        bounds=np.column_stack([lower, upper]),
        method="highs-ds",
    )
    if result.x is None:
        return None
    return result.x[:cells], result.eqlin.marginals
