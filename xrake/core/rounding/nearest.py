"""The choice of least cost. For two nested families the linear program is a network flow, so it is whole."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array

SECONDS = 60
"""The time limit of the search for a table where no flow applies."""
_DIRECT = 5000
_PENALTY = 1e3


class NoTableError(Exception):
    """No choice was found. The argument says whether the time ran out first."""


@dataclass(frozen=True)
class Choice:
    """Find z of zeros and ones with `low` <= `matrix` @ z <= `high`."""

    matrix: Any
    low: Array
    high: Array
    families: list[slice]
    """Runs of rows that are plain sums and do not overlap."""

    def holds(self, z: Array) -> bool:
        sums = self.matrix @ z
        return bool(((sums >= self.low - 1e-7) & (sums <= self.high + 1e-7)).all())


def cheapest(choice: Choice, cost: Array) -> Array:
    z = (cost < 0).astype(float)
    if choice.holds(z):
        return z
    z = _relaxed(choice, cost)
    if np.abs(z - np.rint(z)).max() < 1e-6 and choice.holds(np.rint(z)):
        return np.rint(z)
    from scipy.optimize import Bounds, LinearConstraint, milp

    # Older SciPy takes only 32-bit indices here.
    matrix = choice.matrix.tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    rows = LinearConstraint(matrix, choice.low, choice.high)
    found = milp(cost, integrality=1, bounds=Bounds(0, 1), constraints=rows, options={"time_limit": SECONDS})
    if found.x is None or not choice.holds(np.rint(found.x)):
        raise NoTableError(found.status == 1)
    return np.rint(found.x)


def _relaxed(choice: Choice, cost: Array) -> Array:
    """Solve the linear program over the cells that are close calls, adding those that its prices say are wrong."""
    matrix, count = choice.matrix, 4
    reduced = cost if len(cost) <= _DIRECT else _estimate(choice, cost)
    z, is_open = (reduced < 0).astype(float), np.full(len(cost), len(cost) <= _DIRECT)
    urgency, by_column = np.abs(reduced), matrix.tocsc()
    for _ in range(40):
        is_open |= _first(matrix, urgency, count)
        settled = matrix @ (z * ~is_open)
        z[is_open], prices = _solve(
            by_column[:, is_open], cost[is_open], choice.low - settled, choice.high - settled
        )
        regret = (cost - matrix.T @ prices) * (2 * z - 1) * ~is_open
        if regret.max() <= 1e-9:
            break
        urgency, count = np.where(regret > 1e-9, -regret / regret.max(), np.inf), 2 * count
    return z


def _sorted_in_rows(matrix: Any, values: Array) -> Array:
    """The stored entries of each row, by the value of their column."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return matrix.indices[np.argsort(16.0 * rows + np.clip(values, -7, 7)[matrix.indices])]


def _first(matrix: Any, urgency: Array, count: int) -> Array:
    """Mark the `count` most urgent cells of each row."""
    rank = np.arange(matrix.nnz) - np.repeat(matrix.indptr[:-1], np.diff(matrix.indptr))
    chosen = np.zeros(len(urgency), bool)
    chosen[_sorted_in_rows(matrix, urgency)[rank < count]] = True
    return chosen & (urgency < np.inf)


def _estimate(choice: Choice, cost: Array) -> Array:
    """Costs net of rough prices, from meeting one family after another. A jitter breaks the ties."""
    reduced = cost + np.random.default_rng(0).uniform(-1e-5, 1e-5, len(cost))
    prices = np.zeros(len(choice.low))
    for span in choice.families * (1 if len(choice.families) == 1 else 5):
        rows = choice.matrix[span]
        reduced += rows.T @ prices[span]
        ordered, starts, lengths = (
            reduced[_sorted_in_rows(rows, reduced)],
            rows.indptr[:-1],
            np.diff(rows.indptr),
        )
        unpriced = rows @ (reduced < 0).astype(float)
        wanted = np.clip(unpriced, choice.low[span], choice.high[span]).astype(np.intp)
        below, above = (ordered[starts + np.clip(wanted + shift, 0, lengths - 1)] for shift in (-1, 0))
        cut = (below + above) / 2 + 1e-6 * ((wanted >= lengths) * 1 - (wanted <= 0))
        prices[span] = np.where(wanted == unpriced, 0.0, cut)
        reduced -= rows.T @ prices[span]
    return reduced


def _solve(matrix: Any, cost: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A vertex and its prices. Rows may be broken at a penalty, so there always is one."""
    from scipy.optimize import linprog

    (count, width), identity = matrix.shape, sp.eye_array(matrix.shape[0])
    ends = ((0, low, 0), (1, high, np.inf))
    bounds = [
        np.concatenate([np.full(width, cell), total, np.full(2 * count, slack)])
        for cell, total, slack in ends
    ]
    found = linprog(
        np.concatenate([cost, np.zeros(count), np.full(2 * count, _PENALTY)]),
        A_eq=sp.hstack([matrix, -identity, identity, -identity], format="csc"),
        b_eq=np.zeros(count),
        bounds=np.column_stack(bounds),
        method="highs-ds",
    )
    if found.x is None:
        raise NoTableError(False)
    return found.x[:width], found.eqlin.marginals
