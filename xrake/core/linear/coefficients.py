"""Orthogonalise the rows that have coefficients, against the plain sums and against each other.

Such rows are often nearly collinear, as a year of birth is with the grand total. Forming M S M' would square
their condition number. In place of that, each one's unit multiplier is made conjugate to all the rows before
it by modified Gram-Schmidt (Björck 1996), under the inner product

    <u, v> = (M'u)' S (M'v) + u' D v,

which is evaluated on the cells, where nothing is squared before it has cancelled. The Hessian is diagonal in
the resulting basis, and a vector that cancels to rounding is a redundancy.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xrake.core.arrays import Array, rank_within, ratio
from xrake.core.operators.rows import Rows
from xrake.core.operators.structured import DenseRows

_MOST_ROWS = 64
"""The work grows with the square of the number of such rows in one problem."""
_MOST_DENSE_ROWS = 2000
"""For dense rows any other factor takes as much work, and more memory."""
_SMALL_FILL = 2e6
_FILL_PER_ENTRY = 4
"""The basis is dense, so beyond a small size the coefficients must be nearly so."""
_RANK_TOL = 1e-13
"""A vector that shrinks to this share of the terms that it sums has cancelled."""
_LEAST_SAFE_PIVOT = 1e-4
"""A pivot above this share of its terms keeps twelve digits in the Gram matrix."""
_PROJECTIONS = 2
"""Twice is enough (Kahan, in Parlett 1980): the second projection removes the rounding of the first."""


def _products(left: Array, right: Array) -> Array:
    """The products of two sets of vectors by (row, problem, vector), by (problem, vector, vector)."""
    return left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)


class CoefficientRows:
    """Which rows have coefficients, and the number of each within its own problem."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.is_plain = rows.plain
        self.index = np.flatnonzero(~self.is_plain)
        owners = np.broadcast_to(rows.components.totals, rows.count)
        self.number = rank_within(owners[self.index])
        self.width = int(self.number.max()) + 1

    @staticmethod
    def of(rows: Rows) -> CoefficientRows | None:
        """None if there are no such rows, or too many to orthogonalise."""
        if rows.is_plain:
            return None
        found = CoefficientRows(rows)
        room = max(_SMALL_FILL, _FILL_PER_ENTRY * rows.lengths[found.index].sum())
        most = _MOST_DENSE_ROWS if isinstance(rows, DenseRows) else _MOST_ROWS
        return found if found.width <= most and rows.cells * found.width <= room else None


class Basis:
    """Conjugate vectors of multipliers, by (row, problem, vector), one for each row with coefficients.

    Attributes
    ----------
    pivots
        The squared length of each vector, by (component, problem, vector); zero for a redundancy.
    """

    def __init__(
        self,
        chosen: CoefficientRows,
        curvature: Array,
        dual_diagonal: Array,
        solve_plain: Callable[[Array], Array] | None,
    ) -> None:
        rows = self.rows = chosen.rows
        in_play = dual_diagonal < np.inf
        dual_diagonal = np.where(in_play, dual_diagonal, 0.0)
        vectors = np.zeros((*dual_diagonal.shape, chosen.width))
        vectors[chosen.index, :, chosen.number] = in_play[chosen.index]
        self.vectors = vectors
        if isinstance(rows, DenseRows) and self._by_dense_gram(rows, curvature, dual_diagonal, solve_plain):
            return
        self.diagonal = rows.abs_matvec(curvature, 2)
        images = rows.rmatvec(vectors)
        if solve_plain is not None:
            for _ in range(_PROJECTIONS):
                products = rows.matvec(curvature[:, :, None] * images) + dual_diagonal[:, :, None] * vectors
                shift = solve_plain(products)
                vectors -= shift
                images -= rows.rmatvec(shift)
        if rows.components.count == 1:
            by_problem = images.transpose(1, 0, 2)
            gram = (by_problem * curvature.T[:, :, None]).swapaxes(1, 2) @ by_problem
            if self._by_cholesky(vectors, gram + _products(vectors, dual_diagonal[:, :, None] * vectors)):
                return
        self.pivots = self._by_gram_schmidt(images, curvature, dual_diagonal)

    def _by_dense_gram(
        self,
        rows: DenseRows,
        curvature: Array,
        dual_diagonal: Array,
        solve_plain: Callable[[Array], Array] | None,
    ) -> bool:
        """Find the Gram matrix from X S X', with no image of the vectors on the cells; say whether that serves."""
        if rows.components.count > 1:
            return False
        columns = rows.hessian_columns(curvature)
        self.diagonal = np.einsum("rbk,rbk->rb", columns, self.vectors)
        columns += dual_diagonal[:, :, None] * self.vectors
        columns *= self.vectors.any(axis=0)
        vectors = self.vectors
        if solve_plain is not None:
            vectors = vectors - solve_plain(columns)
            self.diagonal += rows.plain[:, None] * rows.plain_matvec(curvature)
        return self._by_cholesky(vectors, _products(vectors, columns))

    def _by_cholesky(self, vectors: Array, gram: Array) -> bool:
        """Take the basis from the Gram matrix L P L' of these vectors, unless that would cost digits."""
        # A row that is left out has a vector of zeros.
        is_void = np.asarray(~vectors.any(axis=0))
        vectors = vectors.transpose(1, 0, 2)
        gram = gram + is_void[:, None] * np.eye(vectors.shape[2])
        try:
            root = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            return False
        lengths = np.einsum("bii->bi", root)
        vectors = vectors @ np.linalg.inv(root / lengths[:, None]).swapaxes(1, 2)
        terms = np.einsum("rb,brk->bk", self.diagonal, vectors**2)
        if not (lengths**2 > _LEAST_SAFE_PIVOT * terms).all():
            return False
        self.vectors = vectors.transpose(1, 0, 2)
        self.pivots = lengths[None] ** 2
        return True

    def _by_gram_schmidt(self, images: Array, curvature: Array, dual_diagonal: Array) -> Array:
        components = self.rows.components
        vectors = self.vectors
        pivots = np.zeros((components.count, *vectors.shape[1:]))
        for number in range(vectors.shape[2]):
            vector = vectors[:, :, number]
            image = images[:, :, number]
            products = self._dot(curvature * image, images[:, :, number:], "cells")
            products += self._dot(dual_diagonal * vector, vectors[:, :, number:], "totals")
            terms = components.reduce(np.add, self.diagonal * vector**2)
            pivot = np.where(products[:, :, 0] > _RANK_TOL**2 * terms, products[:, :, 0], 0.0)
            pivots[:, :, number] = pivot
            shares = ratio(products[:, :, 1:], pivot[:, :, None])
            vectors[:, :, number + 1 :] -= vector[:, :, None] * shares[components.totals]
            images[:, :, number + 1 :] -= image[:, :, None] * shares[components.cells]
        return pivots

    def _dot(self, one: Array, many: Array, side: str) -> Array:
        """The products of one vector with many, within each problem."""
        components = self.rows.components
        if components.count == 1:
            return (one.T[:, None] @ many.transpose(1, 0, 2)).transpose(1, 0, 2)
        return components.reduce(np.add, one[:, :, None] * many, side)

    def solve(self, rhs: Array) -> Array:
        """The part of the solution that lies in this basis."""
        if self.rows.components.count == 1:
            amounts = ratio(_products(self.vectors, rhs), self.pivots[0, :, :, None])
            return (self.vectors.transpose(1, 0, 2) @ amounts).transpose(1, 0, 2)
        out = np.zeros(rhs.shape)
        for number in range(self.vectors.shape[2]):
            vector = self.vectors[:, :, number]
            amounts = ratio(self._dot(vector, rhs, "totals"), self.pivots[:, :, number, None])
            out += vector[:, :, None] * amounts[self.rows.components.totals]
        return out

    @property
    def null_vectors(self) -> Array:
        """The vectors that are redundancies, with zeros in place of the others."""
        vectors = self.vectors * (self.pivots == 0)[self.rows.components.totals]
        return vectors[:, :, vectors.any(axis=(0, 1))]
