"""Many independent quadratic programs, side by side in flat arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, incidence, times

Compromise = Callable[[Array], tuple[Array, Array]]
"""From the gaps of the rows, the moves of u and λ that close a part of them and keep the forces in balance."""


@dataclass(frozen=True)
class Owners:
    """The problem that each variable, or each row, belongs to."""

    index: Array
    count: int

    @cached_property
    def _adding(self) -> sp.csc_array:
        return incidence(self.index[:, None], self.count)

    def add(self, values: Array) -> Array:
        """Sum the values of each problem."""
        return values.sum(axis=0, keepdims=True) if self.count == 1 else times(self._adding, values * 1.0)

    def largest(self, values: Array) -> Array:
        """Find the largest value of each problem, or zero."""
        if self.count == 1:
            return values.max(axis=0, keepdims=True, initial=0)
        out = np.zeros((self.count, *values.shape[1:]))
        np.maximum.at(out, self.index, values)
        return out

    def repeat(self, values: Array) -> Array:
        """Give each member the value of its problem."""
        return values if self.count == 1 else values[self.index]

    def select(self, chosen: Array) -> Owners:
        return Owners(self.index[chosen], self.count)


@dataclass(frozen=True)
class Program:
    """Minimise |R u|² / 2 such that B u = g and low <= u <= high.

    Where that leaves a choice, the least sum of `ridge` u² is taken.

    Attributes
    ----------
    root
        R. The curvature Q = R'R is applied through it, which keeps the digits of small differences.
    rows, targets
        B, whose rows have unit length, and g.
    sizes
        What the gap in each row is measured against.
    ridge
        A small diagonal that makes Q definite in a preconditioner. It is no part of the objective.
    has_multigrid
        Whether Q is a graph's Laplacian on a map, for which multigrid costs less than a large factor.
    compromise
        Given the variables that are held, how to close the gaps that only very stiff variables can. A factor
        would lose their pivots in its rounding.
    """

    root: sp.csr_array
    rows: sp.csr_array
    targets: Array
    sizes: Array
    low: Array
    high: Array
    ridge: Array
    of_variables: Owners
    of_rows: Owners
    has_multigrid: bool = False
    compromise: Callable[[Array], Compromise | None] | None = None

    def gradient(self, values: Array) -> Array:
        """Compute Q u."""
        return times(self.root.T, times(self.root, values))

    def select(self, problems: Array) -> tuple[Program, Array, Array]:
        """Keep the marked problems. Also mark their variables and their rows."""
        variables = problems[self.of_variables.index]
        rows = problems[self.of_rows.index]
        if variables.all():
            return self, variables, rows
        root = self.root[:, variables]
        program = Program(
            root[np.diff(root.indptr) > 0],
            self.rows[rows][:, variables],
            self.targets[rows],
            self.sizes[rows],
            self.low[variables],
            self.high[variables],
            self.ridge[variables],
            self.of_variables.select(variables),
            self.of_rows.select(rows),
            self.has_multigrid,
            partial(self._compromise_of_part, variables, rows),
        )
        return program, variables, rows

    def _compromise_of_part(self, variables: Array, rows: Array, held: Array) -> Compromise | None:
        all_held = np.zeros(len(variables), bool)
        all_held[variables] = held
        of_whole = None if self.compromise is None else self.compromise(all_held)
        if of_whole is None:
            return None

        def close(gaps: Array) -> tuple[Array, Array]:
            all_gaps = np.zeros((len(rows), gaps.shape[1]))
            all_gaps[rows] = gaps
            moves, multipliers = of_whole(all_gaps)
            return moves[variables], multipliers[rows]

        return close
