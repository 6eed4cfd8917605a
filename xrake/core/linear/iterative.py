"""Solve with the Hessian H = M S M' + D by conjugate gradients, which only multiply by M.

The rows of one family are disjoint, so their block of H is diagonal. Where M has the two factors of `NestedSums`,
the rows e of its first slot are eliminated exactly, and the iteration runs on the Schur complement of the others,

    H_oo - H_oe inv(H_ee) H_eo,

with an upper bound on its diagonal as the preconditioner. For two families that about halves the steps (Reid 1972).
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, incidence
from xrake.core.kernels.dispatch import LEAST_SHARE, add_up, products
from xrake.core.linear.krylov import ConjugateGradients
from xrake.core.operators.nested import NestedSums
from xrake.core.operators.rows import Rows
from xrake.core.operators.structured import NestedRows
from xrake.core.threads import each, shares

_MOST_SLOTS = 4
"""Among more groupings than this, eliminating one saves too few steps to pay for itself."""

GivesWay = Callable[[int], bool]
Iterate = Callable[[Array, float, int, GivesWay], tuple[Array, int]]
"""Takes right-hand sides, and the rest as `ConjugateGradients` does. Gives the solution and the most steps taken."""


def iteration(rows: Rows, curvature: Array, diagonal: Array, own: Array, left_out: Array) -> Iterate:
    """Prepare the iteration, given the diagonal of H, its part from the cells, and the rows to leave out."""
    if isinstance(rows, NestedRows) and len(rows.sums.slots) <= _MOST_SLOTS:
        if "elimination" not in rows.cache:
            rows.cache["elimination"] = Elimination(rows.sums)
        return _by_schur_complements(rows.cache["elimination"], curvature, diagonal, own, left_out)
    dual_diagonal = (diagonal - own)[:, :, None]
    kept = ~left_out[:, :, None]

    def apply(step: Array) -> Array:
        moves = rows.rmatvec(step)
        moves *= curvature[:, :, None]
        return (rows.matvec(moves) + dual_diagonal * step) * kept

    def iterate(rhs: Array, rtol: float, limit: int, gives_way: GivesWay) -> tuple[Array, int]:
        state = ConjugateGradients(apply, rhs, diagonal[:, :, None], rtol)
        state.run(limit, gives_way)
        return state.solution, state.steps

    return iterate


def _by_schur_complements(
    elimination: Elimination, curvature: Array, diagonal: Array, own: Array, left_out: Array
) -> Iterate:
    """Each problem is large, so it is solved by itself, and stays in the cache meanwhile."""
    columns = zip(curvature.T, diagonal.T, own.T, left_out.T, strict=True)
    complements = [None if column[-1].all() else _Schur(elimination, *column) for column in columns]

    def iterate(rhs: Array, rtol: float, limit: int, gives_way: GivesWay) -> tuple[Array, int]:
        out = np.zeros(rhs.shape)
        most = 0
        for problem, side in np.ndindex(rhs.shape[1:]):
            if gives_way(most):
                break
            if complement := complements[problem]:
                out[:, problem, side], steps = complement.solve(rhs[:, problem, side], rtol, limit, gives_way)
                most = max(most, steps)
        return out, most

    return iterate


class Elimination:
    """The cells in the order of their first slot, and the rows that are left when its own are eliminated."""

    def __init__(self, sums: NestedSums) -> None:
        self.first = sums.spans[0]
        self.bins = sums.spans[-1].stop + 1
        slots = sums.slots
        if len(slots) == 1:
            # One more bin serves as a second slot that holds nothing.
            slots = np.vstack([slots, np.full_like(slots, self.bins - 1)])
        is_sorted = (slots[0, 1:] >= slots[0, :-1]).all()
        # Compressing the rows is a counting sort.
        self.order = None if is_sorted else incidence(slots[:1].T, self.first.stop).tocsr().indices
        self.slots = slots if self.order is None else slots.take(self.order, axis=1)
        self.starts = np.append(0, np.bincount(slots[0], minlength=self.first.stop).cumsum()).astype(np.int32)

        self.own_bins = np.flatnonzero(sums.own_rows >= 0)
        self.eliminated = sums.own_rows[self.own_bins]
        is_left = np.ones(sums.spread.shape[0], bool)
        is_left[self.eliminated] = False
        self.left = np.flatnonzero(is_left)
        self.spread = sums.spread[self.left]
        self.spread.resize(len(self.left), self.bins)
        self.to_bins = self.spread.T

    @cached_property
    def binning(self) -> sp.csc_array:
        """R, without its first slot."""
        return incidence(self.slots[1:].T, self.bins)

    def binned(self, cells: Array) -> Array:
        """Compute R @ cells."""
        return add_up(self.slots, cells, self.bins)

    def shares(self) -> list[slice]:
        """The cells that each thread takes, which end with bins of the first slot."""
        cells = self.slots.shape[1]
        edges = self.starts[np.searchsorted(self.starts, [run.start for run in shares(cells, LEAST_SHARE)])]
        return [slice(*ends) for ends in pairwise([*edges.tolist(), cells])]


class _Schur:
    """The Schur complement for one problem.

    With E and O the parts of R for the first slot and the others, it is F R (S - S E' P E S) R' F' + D on the
    rows that are left. P holds the inverse pivots of the eliminated rows, and zero for the other bins.
    """

    def __init__(
        self, elimination: Elimination, curvature: Array, diagonal: Array, own: Array, left_out: Array
    ) -> None:
        self.elimination = elimination
        order = elimination.order
        self.curvature = np.ascontiguousarray(curvature) if order is None else curvature.take(order)
        self.inverse_pivots = np.zeros(elimination.first.stop)
        self.inverse_pivots[elimination.own_bins] = (~left_out / diagonal)[elimination.eliminated]
        left = elimination.left
        self.dual_diagonal = (diagonal - own)[left]
        self.kept = ~left_out[left] if left_out[left].any() else None
        self.shares = elimination.shares()

        self.sums = elimination.binned(self.curvature)
        self.first_sums = self.sums[elimination.first]

        # A row keeps the share 1 - s / d of the curvature s that it has in a bin whose pivot is d. Where it has
        # only some cells of a bin, each is counted by itself.
        kept = self.inverse_pivots.take(elimination.slots[0])
        kept *= -self.curvature
        kept += 1
        kept *= self.curvature
        of_bins = elimination.binned(kept)
        of_bins[elimination.first] = self.first_sums * (1 - self.first_sums * self.inverse_pivots)
        bound = elimination.spread @ np.maximum(of_bins, 0) + self.dual_diagonal
        self.diagonal = np.where((bound > 0) & (bound < diagonal[left]), bound, diagonal[left])

    @cached_property
    def _coupling(self) -> sp.csr_array:
        """E S O'."""
        elimination = self.elimination
        width = len(elimination.slots) - 1
        data = self.curvature if width == 1 else self.curvature.repeat(width)
        compressed = (data, elimination.binning.indices, elimination.starts * width)
        return sp.csr_array(compressed, (elimination.first.stop, elimination.bins))

    def solve(self, rhs: Array, rtol: float, limit: int, gives_way: GivesWay) -> tuple[Array, int]:
        elimination = self.elimination
        first = elimination.first
        alone = np.zeros(elimination.bins)
        alone[elimination.own_bins] = rhs[elimination.eliminated]
        alone[first] *= self.inverse_pivots
        reduced = rhs[elimination.left] - elimination.spread @ self._product(alone, eliminates=False)
        if self.kept is not None:
            reduced *= self.kept
        state = ConjugateGradients(self._apply, reduced, self.diagonal, rtol)
        state.run(limit, gives_way)

        out = np.empty(len(rhs))
        out[elimination.left] = solution = state.solution
        alone[first] -= (
            self.inverse_pivots * self._product(elimination.to_bins @ solution, eliminates=False)[first]
        )
        out[elimination.eliminated] = alone[elimination.own_bins]
        return out, state.steps

    def _apply(self, step: Array) -> Array:
        elimination = self.elimination
        image = elimination.spread @ self._product(elimination.to_bins @ step, eliminates=True)
        image += self.dual_diagonal * step
        return image if self.kept is None else np.multiply(image, self.kept, out=image)

    def _product(self, force: Array, eliminates: bool) -> Array:
        """Compute R (S - S E' P E S) R' `force`, with P = 0 unless it `eliminates`."""
        elimination = self.elimination
        first = elimination.first
        inverse_pivots = self.inverse_pivots if eliminates else np.zeros(first.stop)
        if compiled := products(elimination.slots.size):

            def share(cells: slice) -> Array:
                # Threads that solve for different draws share this object, so each product has memory of its own.
                out = np.zeros(elimination.bins)
                arrays = elimination.slots, self.curvature, self.sums, inverse_pivots, force, out
                compiled.eliminated_product(cells.start, cells.stop, *arrays)
                return out

            return functools.reduce(operator.iadd, each(share, self.shares))

        row_sum = self.first_sums * force[first] + self._coupling @ force
        out = self._coupling.T @ (force[first] - inverse_pivots * row_sum)
        if len(elimination.slots) == 2:
            out += self.sums * force
        else:
            out += elimination.binning @ (self.curvature * (elimination.binning.T @ force))
        out[first] = row_sum * (1 - self.first_sums * inverse_pivots)
        return out
