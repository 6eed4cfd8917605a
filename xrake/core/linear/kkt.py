"""Solve the linearised optimality conditions accurately, however widely the curvatures range.

Newton's method, the interior method, the derivative and the reconciliation all solve

    dx / S + M' dλ = force,        M dx - D dλ = -gap,

where S is infinite on a missing cell. Eliminating dx leaves the Hessian M S M' + D, whose factor loses
what the small S contribute beside the large ones. So S is capped, which adds a proximal term to the system,
and iterative refinement against the true system takes the term out again: this is the proximal method of
multipliers (Rockafellar 1976), as Friedlander and Orban (2012) use it in an interior method.

One cap resolves about ten orders of S. The first caps only the missing cells, just above their neighbours.
If refinement stalls, a sequence of caps takes its place, and each round of refinement goes down it and up again:
the high caps settle the soft cells among themselves, and the low ones make the stiff cells move.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.linear.cholesky import RIDGE
from xrake.core.linear.direct import Solve
from xrake.core.linear.extended import Extended
from xrake.core.linear.hessian import EXACT, factorize
from xrake.core.operators.rows import Rows

_HEADROOM = 1e4
"""A missing cell's cap over the curvature around it. A round of refinement gains this factor."""
_COEFFICIENT_HEADROOM = 1e6
"""The further factor that nearly collinear coefficients may add to the curvature that a cell meets."""
_LADDER_RIDGE = 1e-12
"""A level leaves much of the Hessian below its rounding, so its ridge must stay well above that."""
_LEVEL = 1e-6
"""The ratio of one cap to the one above it: half the digits of a factor, so that the levels overlap."""
_MOST_LEVELS = 7
_PEELINGS = 4
"""So many times, the missing cells that are held help to hold others."""
_MOST_ROUNDS = 20
_SLOW = 0.02
_STALLED = 0.5
"""A round that leaves more than the first share of the error adds a level; more than the second ends the solve."""
_NOISE = 2e-15
"""The share of the terms of a residual that is their rounding."""


class Step(NamedTuple):
    """A solution, with the axes (entry, problem, side)."""

    cells: Array
    multipliers: Array
    force: Array
    """-M' dλ, correct to its own last digits."""
    error: Array
    """For each problem, the largest error as a share of the sizes of the rows."""
    rounds: int
    depth: int
    """The proximal levels that it took."""


class _Level(NamedTuple):
    curvature: Array
    solve: Solve


class KKT:
    """The system for the `curvature` S of the cells and the `dual_diagonal` D of the rows.

    A row whose D is infinite is left out. Errors are measured against the `sizes` of the rows. `rtol` and
    `may_iterate` are for conjugate gradients, as in `Hessian`. No solve changes it, so threads may share it.
    """

    def __init__(
        self,
        rows: Rows,
        curvature: Array,
        dual_diagonal: Array,
        sizes: Array,
        rtol: float = EXACT,
        may_iterate: bool = False,
    ) -> None:
        self.rows = rows
        self.curvature = curvature
        self.dual_diagonal = dual_diagonal
        self.sizes = sizes
        self.rtol = rtol
        self.may_iterate = may_iterate
        self.in_play = dual_diagonal < np.inf
        self.is_missing = curvature == np.inf
        self._levels: dict[int, _Level] = {}

    def solve(self, gap: Array, force: Array | None, goal: Array | float, depth: int = 0) -> Step:
        """Refine, from `depth` levels, until the error as a share of the sizes is below the `goal` of each problem."""
        state = _Refinement(self, gap, force, depth)
        before: Array | float = np.inf
        best: Step | None = None
        while True:
            state.go_round()
            error = state.error()
            if best is None or not _worst(best.error, goal) <= _worst(error, goal):
                best = state.step(error)
            pending = error > goal
            if not pending.any():
                break
            is_slow = pending & (error > _SLOW * before)
            if is_slow.any() and self._may_deepen(state.depth, is_slow):
                state = _Refinement(self, gap, force, state.depth + 1)
                before = np.inf
            elif state.rounds == _MOST_ROUNDS or not (pending & (error < _STALLED * before)).any():
                break
            else:
                before = error
        return best

    def apply(self, gap: Array, force: Array | None, like: Step) -> Step:
        """Take the rounds and the levels of another solve, so that both are the same linear map."""
        unmeasured = np.full((1, 1), np.nan)
        if like.rounds == 1 and like.depth == 0 and force is None:
            # One factor is accurate, so nothing cancels, and the bookkeeping of refinement can be spared.
            level = self.level(0)
            multipliers = level.solve(gap)
            response = -self.rows.rmatvec(multipliers)
            return Step(level.curvature * response, multipliers, response, unmeasured, 1, 0)
        state = _Refinement(self, gap, force, like.depth)
        for _ in range(like.rounds):
            state.go_round()
        return state.step(unmeasured)

    def force_error(self, force: Array) -> Array:
        """For each row, how far an unbalanced force could move its cells."""
        return self.rows.abs_matvec(self._compliance[:, :, None] * np.abs(force))

    def level(self, number: int) -> _Level:
        """The capped curvature and its factor. Level 0 is the first cap, and the lower caps run from 1."""
        if number not in self._levels:
            cap = (
                self._local_cap() if number == 0 else self._top * _LEVEL ** (number - 1) / self._column_norms
            )
            if number > 0:
                # A missing cell that its own totals hold needs no more than a level above its play.
                cap = np.minimum(cap, self._play / _LEVEL)
            capped = np.minimum(self.curvature, cap)
            ridge = RIDGE if number == 0 else _LADDER_RIDGE
            solve = factorize(
                self.rows, capped, self.dual_diagonal, self.rtol, ridge, self.may_iterate and number == 0
            )
            self._levels[number] = _Level(capped[:, :, None], solve)
        return self._levels[number]

    def _may_deepen(self, depth: int, stalled: Array) -> bool:
        """Whether a level may be added, and the lowest does not yet resolve the stiffest cell of a stalled problem."""
        if depth in (0, _MOST_LEVELS):
            return depth == 0
        stiffest = self.rows.components.reduce(np.maximum, ratio(self._top, self.curvature), "cells")
        return bool((stalled & (stiffest * _LEVEL**depth > 1)).any())

    @cached_property
    def _diagonal(self) -> Array:
        """The Hessian's diagonal without the missing cells; zero on the rows left out."""
        own = self.rows.abs_matvec(np.where(self.is_missing, 0.0, self.curvature), 2)
        return np.where(self.in_play, own + self.dual_diagonal, 0.0)

    @cached_property
    def _column_norms(self) -> Array | float:
        """The squared length of each cell's column of M, once every row has a largest coefficient of 1."""
        if self.rows.is_plain:
            return 1.0
        norms = self.rows.abs_rmatvec(self.in_play / self.rows.norms**2, 2)
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def _softest(self) -> Array:
        """For each cell, the most curvature that the rest of its problem can offer it."""
        components = self.rows.components
        largest = components.reduce(np.maximum, self._diagonal / self.rows.norms**2)
        return np.where(largest > 0, largest, 1.0)[components.cells]

    @cached_property
    def _top(self) -> Array:
        """The highest cap, which leaves every finite curvature as it is."""
        components = self.rows.components
        headroom = _HEADROOM if self.rows.is_plain else _HEADROOM * _COEFFICIENT_HEADROOM
        has_missing = components.reduce(np.maximum, self.is_missing * 1.0, "cells")[components.cells] > 0
        return self._softest * np.where(has_missing, headroom, 1.0)

    @cached_property
    def _compliance(self) -> Array:
        """A bound on each cell's move by a unit force.

        A missing cell that is alone in a total moves only as far as that lets it. The total counts as being as
        soft for its size as any other, so that a force on the cell is also small beside every other force.
        """
        rows = self.rows
        if not self.is_missing.any():
            return self.curvature
        softest = rows.components.reduce(np.maximum, ratio(self._diagonal, self.sizes * rows.norms))
        dual_diagonal = self.sizes * rows.norms * softest[rows.components.totals]
        holds_one = self.in_play & (rows.count_cells(self.is_missing) == 1) & (dual_diagonal > 0)
        alone = rows.least(np.where(holds_one, dual_diagonal, np.inf), power=2)
        return np.minimum(
            np.minimum(self.curvature, _HEADROOM * self._play),
            np.minimum(alone, self._softest / self._column_norms),
        )

    @cached_property
    def _play(self) -> Array:
        """For each missing cell, a bound on its move by a unit force if its own totals hold it, and otherwise inf.

        A total holds a cell once it holds no other that is loose, and lets it move as far as all the rest of it can.
        """
        rows = self.rows
        play = np.full(self.is_missing.shape, np.inf)
        is_loose = self.is_missing
        nearest = self._local_cap()
        for _ in range(_PEELINGS):
            if not is_loose.any():
                break
            of_rows = self._diagonal + rows.abs_matvec(np.where(self.is_missing & ~is_loose, play, 0.0), 2)
            holds_one = self.in_play & (rows.count_cells(is_loose) == 1) & (of_rows > 0)
            play = np.where(is_loose, rows.least(np.where(holds_one, of_rows, np.inf), power=2), play)
            is_held = is_loose & (play <= nearest)
            if not is_held.any():
                break
            is_loose = is_loose & ~is_held
        return play

    def _local_cap(self) -> Array | float:
        if not self.is_missing.any():
            return np.inf
        around = self.rows.least(np.where(self._diagonal > 0, self._diagonal, np.inf), power=2)
        around = np.where(around < np.inf, around, self._softest)
        return np.where(self.is_missing, _HEADROOM * around, np.inf)


def _worst(error: Array, goal: Array | float) -> float:
    """Measure the errors of several problems by the sum of the digits that they lack."""
    return float(np.log(np.maximum(ratio(error, goal), 1.0)).sum())


class _Refinement:
    """An approximate solution that corrects itself by its residuals."""

    def __init__(self, system: KKT, gap: Array, force: Array | None, depth: int) -> None:
        self.system = system
        self.depth = depth
        self.rows = system.rows
        self.in_play = system.in_play[:, :, None]
        self.dual_diagonal = np.where(system.in_play, system.dual_diagonal, 0.0)[:, :, None]
        self.gap = gap * self.in_play
        self.given_force = force
        self.cells: Array | None = None
        self.multipliers = Extended.zeros(self.gap.shape)
        self.force = np.zeros(())
        self.rounds = 0

    def go_round(self) -> None:
        depth = self.depth
        down = list(range(1, depth + 1))
        order = down + down[-2::-1] if depth else [0]
        if self.cells is not None and depth > 1:
            order = order[1:]  # The last round ended on this level.
        for number in order:
            self._correct(self.system.level(number))
        self.rounds += 1

    def _correct(self, level: _Level) -> None:
        unbalanced = self._force_left()
        if unbalanced is not None:
            self._add(level.curvature * unbalanced)
        change = level.solve(self._gap_left())
        self.multipliers = self.multipliers.plus(change)
        if self.rows.is_plain or self.depth > 0:
            force = -self.multipliers.rmatvec(self.rows)
        else:
            # Exact products with coefficients cost three copies of M, so they wait until refinement stalls.
            force = self.force - self.rows.rmatvec(change)
        self._add(level.curvature * (force - self.force))
        self.force = force

    def _add(self, move: Array) -> None:
        self.cells = move if self.cells is None else self.cells + move

    def _gap_left(self) -> Array:
        if self.cells is None:
            return self.gap
        left = self.gap + self.rows.matvec(self.cells) - self.dual_diagonal * self.multipliers.head
        return left * self.in_play

    def _force_left(self) -> Array | None:
        if self.cells is None:
            return self.given_force
        left = self.force - ratio(self.cells, self.system.curvature[:, :, None])
        if self.given_force is not None:
            left += self.given_force
        return np.where(np.abs(left) > _NOISE * np.abs(self.force), left, 0.0)

    def error(self) -> Array:
        """The largest error of each problem beyond rounding, as a share of the sizes of the rows."""
        unbalanced = self._force_left()
        assert self.cells is not None and unbalanced is not None
        terms = np.abs(self.gap) + self.rows.abs_matvec(np.abs(self.cells))
        error = np.abs(self._gap_left()) + self.system.force_error(unbalanced) - _NOISE * terms
        shares = ratio(error, self.system.sizes[:, :, None]).max(axis=2)
        return self.rows.components.reduce(np.maximum, np.where(self.system.in_play, shares, 0.0))

    def step(self, error: Array) -> Step:
        assert self.cells is not None
        return Step(self.cells, self.multipliers.head, self.force, error, self.rounds, self.depth)
