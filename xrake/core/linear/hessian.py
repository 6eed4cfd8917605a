"""Solve with the dual Hessian M S M' + D, by the method that is estimated to cost the least.

Rows with coefficients are orthogonalised (`coefficients`). For the plain sums there is a factor (`direct`), whose
cost can be estimated, and there are conjugate gradients (`iterative`), whose cost cannot. So where a factor is
costly and an inexact solve will do, the iteration goes first, and gives way once it has cost as much as the
factor would have. That is never more than twice the cost of the better one.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cached_property, partial

import numpy as np

from xrake.core.arrays import TINY, Array
from xrake.core.linear.cholesky import RIDGE
from xrake.core.linear.coefficients import Basis, CoefficientRows
from xrake.core.linear.direct import Solve, choose, cost_in_steps
from xrake.core.linear.iterative import Iterate, iteration
from xrake.core.operators.rows import Rows
from xrake.core.operators.structured import NestedRows, subset

EXACT = 1e-13
"""The `rtol` at which conjugate gradients do as well as a factor."""

_LEAST_ITERATED = 60_000
"""With fewer entries than this in M a factor is cheap, unless trees or groupings make it a sparse one."""
_USUAL_STEPS = 20
"""A factor that costs no more than so many steps of conjugate gradients is not worth avoiding."""
_STEPS_PER_PROBLEM = 40
"""About the steps of conjugate gradients that a linear problem takes."""
_CUT_OFF = 1e30
"""A diagonal this many times a row's own cuts the row off from the rest."""
_LARGEST_DIAGONAL = 1e305
_EXACT_RTOL = 1e-10
"""Conjugate gradients that are asked for more than this may run to the dimension of the problem and beyond."""
_LEAST_STEPS = 200
_MOST_INEXACT_STEPS = 2000


_NEED_A_FACTOR: ContextVar[list[Rows]] = ContextVar("need a factor")


@contextlib.contextmanager
def learning() -> Iterator[None]:
    """Keep which rows need a factor for one solve alone. Chunks that shared it would depend on their order."""
    token = _NEED_A_FACTOR.set(_NEED_A_FACTOR.get([]))
    try:
        yield
    finally:
        _NEED_A_FACTOR.reset(token)


class Hessian:
    """A solver for S = `curvature` and D = `dual_diagonal`. Right-hand sides have the axes (row, problem, side).

    A row whose D is inf, or whose diagonal is zero, is left out, and its unknown is zero. `ridge` is the share of
    the diagonal that is added to it, since redundant totals make the matrix singular. Conjugate gradients go
    first only if they `may_iterate`.
    """

    def __init__(
        self, rows: Rows, curvature: Array, dual_diagonal: Array, ridge: float, may_iterate: bool
    ) -> None:
        self.rows = rows
        self.curvature = rows.masked(curvature)
        self.diagonal, self.own, self.left_out = safe_diagonal(rows, curvature, dual_diagonal, ridge)
        self._iterates_first = may_iterate and _is_worth_iterating(rows)
        self._steps = 0

    def solve(self, rhs: Array, rtol: float) -> Array:
        """Solve; `rtol` is for conjugate gradients."""
        if not self.left_out.any():
            return self._solve(rhs, rtol)
        kept = ~self.left_out[:, :, None]
        return self._solve(np.where(kept, rhs, 0.0), rtol) * kept

    def _solve(self, rhs: Array, rtol: float) -> Array:
        sides = rhs.shape[2]
        if sides > 1 and self._gives_way(sides * _USUAL_STEPS):
            self._iterates_first = False
        if not self._gives_way(0):
            count = self.rows.count
            limit = _LEAST_STEPS + (min(2 * count, _MOST_INEXACT_STEPS) if rtol > _EXACT_RTOL else 4 * count)
            has_given_way = False

            def gives_way(steps: int) -> bool:
                # Other threads change the count of steps too, so it cannot tell later why this solve ended.
                nonlocal has_given_way
                has_given_way = has_given_way or self._gives_way(steps * sides)
                return has_given_way

            solution, steps = self._iterate(rhs, rtol, limit, gives_way)
            if sides == 1 and not self._steps and self._gives_way(steps):
                # One solve has cost more than a factor, and the later Hessians of these rows will be no easier.
                _NEED_A_FACTOR.get([]).append(self.rows)
            self._steps += steps * sides
            if steps == limit:
                self._iterates_first = False
            if not gives_way(0):
                return solution
        assert self._factor is not None
        return self._factor(rhs)

    def _gives_way(self, more_steps: int) -> bool:
        """Whether there is a factor to be had, and the iteration has cost as much after so many more steps."""
        steps = self._steps + more_steps if self._iterates_first else np.inf
        if steps < self._first_estimate:
            return False
        method = choose(self.rows, self.curvature.shape[1])
        return method is not None and (not self._iterates_first or steps >= cost_in_steps(self.rows, method))

    @cached_property
    def _first_estimate(self) -> float:
        return cost_in_steps(self.rows) if self._iterates_first else 0.0

    @cached_property
    def _factor(self) -> Solve | None:
        method = choose(self.rows, self.curvature.shape[1])
        return None if method is None else method.factor(self.curvature, self.diagonal)

    @cached_property
    def _iterate(self) -> Iterate:
        return iteration(self.rows, self.curvature, self.diagonal, self.own, self.left_out)


def _is_worth_iterating(rows: Rows) -> bool:
    """Whether a factor is so costly that conjugate gradients are worth a try."""
    if rows in _NEED_A_FACTOR.get([]):
        return False
    if not isinstance(rows, NestedRows) and rows.cells * len(rows.spans) < _LEAST_ITERATED:
        return False
    return rows.is_plain and cost_in_steps(rows) > _USUAL_STEPS


def factorize(
    rows: Rows,
    curvature: Array,
    dual_diagonal: Array,
    rtol: float = EXACT,
    ridge: float = RIDGE,
    may_iterate: bool = False,
) -> Solve:
    """Return a function that solves with M S M' + D, as `Hessian` does, for any rows."""
    chosen = coefficient_rows(rows)
    if chosen is None:
        return partial(Hessian(rows, curvature, dual_diagonal, ridge, may_iterate).solve, rtol=rtol)
    solve_plain, basis = orthogonalise(chosen, curvature, dual_diagonal, ridge)
    if solve_plain is None:
        return basis.solve
    return lambda rhs: solve_plain(rhs) + basis.solve(rhs)


def solve_shared(
    rows: Rows, curvature: Array, dual_diagonal: Array, rhs: Array, problems: int
) -> Array | None:
    """Solve for each problem's column of `rhs` with one factor, which is kept for the next steps and chunks.

    Return None unless they all have one Hessian, and iterating on all the `problems` of the batch would cost more.
    """
    is_running = (dual_diagonal < np.inf).any(axis=0)
    first = slice(is_running.argmax(), is_running.argmax() + 1)
    own = curvature[:, first], dual_diagonal[:, first]
    is_alike = (curvature == own[0]).all(axis=0) & (dual_diagonal == own[1]).all(axis=0)
    if not (is_alike | ~is_running).all():
        return None
    rhs = (rhs * is_running)[:, None]
    steps = problems * _STEPS_PER_PROBLEM
    is_worth_a_factor = not _is_worth_iterating(rows) or (
        steps >= cost_in_steps(rows) and (method := choose(rows, 1)) and steps >= cost_in_steps(rows, method)
    )
    if not is_worth_a_factor:
        return None
    kept = rows.cache.get("shared Hessian")
    if kept is None or not all(map(np.array_equal, kept[0], own)):
        own = own[0].copy(), own[1].copy()
        kept = rows.cache["shared Hessian"] = own, Hessian(rows, *own, RIDGE, may_iterate=False)
    return kept[1].solve(rhs, EXACT)[:, 0]


def coefficient_rows(rows: Rows) -> CoefficientRows | None:
    if "coefficient rows" not in rows.cache:
        rows.cache["coefficient rows"] = CoefficientRows.of(rows)
    return rows.cache["coefficient rows"]


def orthogonalise(
    chosen: CoefficientRows, curvature: Array, dual_diagonal: Array, ridge: float = RIDGE
) -> tuple[Solve | None, Basis]:
    """The solver of the plain sums alone, if there are any, and the basis for the other rows."""
    rows = chosen.rows
    if not chosen.is_plain.any():
        return None, Basis(chosen, curvature, dual_diagonal, None)
    if "plain rows" not in rows.cache:
        rows.cache["plain rows"] = subset(rows, chosen.is_plain)
    plain, places = rows.cache["plain rows"]
    solve = factorize(plain, curvature, dual_diagonal[places], EXACT, ridge)

    def solve_plain(rhs: Array) -> Array:
        out = np.zeros(rhs.shape)
        out[places] = solve(rhs[places])
        return out

    return solve_plain, Basis(chosen, curvature, dual_diagonal, solve_plain)


def safe_diagonal(
    rows: Rows, curvature: Array, dual_diagonal: Array, ridge: float = RIDGE
) -> tuple[Array, Array, Array]:
    """The Hessian's diagonal, its part from the cells, and the rows that a huge diagonal cuts off from the rest."""
    own = rows.abs_matvec(curvature, 2)
    diagonal = (own + dual_diagonal) * (1 + ridge)
    left_out = ~((diagonal > TINY) & (diagonal < np.inf))
    if left_out.any():
        diagonal[left_out] = np.clip(own[left_out] * _CUT_OFF, 1, _LARGEST_DIAGONAL)
    return diagonal, own, left_out
