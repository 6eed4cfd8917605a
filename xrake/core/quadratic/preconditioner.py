"""Solve with a matrix that has the constraints of a program exactly, and a curvature near to its own.

    [ P   B' ] [ u ]   [ force ]
    [ B  -δ  ] [ λ ] = [  gap  ]

This is a constraint preconditioner (Keller, Gould and Wathen 2000). P is Q plus a positive diagonal, and δ is
tiny, so that neither a singular Q nor redundant rows stop the factor.

On a large map the inverse of P is instead that of additive multigrid (Bramble, Pasciak and Xu 1990),

    inv(P) = sum over the finer levels of T inv(diag(T'Q T)) T'  +  T inv(T'Q T) T' on the coarsest,

where T prolongs from a level to the finest. The diagonal terms add a sparse matrix to δ, so that one factor of the
coarsest level with all the rows still meets the constraints exactly.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array
from xrake.core.linear.ldl import RefinedLDL

_LARGEST_FACTORED = 30_000
"""Past so many cells of a map, multigrid takes less time than a factor."""
_REGULARISATION = 2e-14
"""δ is this share of the most that a row's pivot could be, which is just above its rounding."""


class Preconditioner:
    """The solver for the curvature Q + `diagonal`, and the rows B. Vectors have the axes (entry, side)."""

    def __init__(
        self, curvature: sp.csr_array, diagonal: Array, rows: sp.csr_array, has_multigrid: bool
    ) -> None:
        matrix = (curvature + sp.diags_array(diagonal)).tocsr()
        # The curvature is no less than the amount by which its diagonal dominates.
        self.least = diagonal + np.maximum(2 * curvature.diagonal() - abs(curvature).sum(axis=1), 0)
        regulariser = _REGULARISATION * (rows.power(2) @ (1 / self.least))
        dual_diagonal = sp.diags_array(np.where(regulariser > 0, regulariser, 1.0)).tocsr()
        self.levels: list[tuple[Array, sp.csr_array, sp.csr_array]] = []
        while has_multigrid and matrix.shape[0] > _LARGEST_FACTORED:
            prolongation = _prolongation(matrix)
            inverse = 1 / matrix.diagonal()
            self.levels.append((inverse[:, None], rows, prolongation))
            dual_diagonal = dual_diagonal + rows @ sp.diags_array(inverse) @ rows.T
            rows = rows @ prolongation
            matrix = prolongation.T.tocsr() @ (matrix @ prolongation)
        whole = sp.block_array([[matrix, rows.T], [rows, -dual_diagonal]], format="coo")
        self.count = matrix.shape[0]
        self.factor = RefinedLDL(whole)

    def solve(self, force: Array, gap: Array) -> tuple[Array, Array]:
        forces = []
        for inverse, rows, prolongation in self.levels:
            forces.append(force)
            gap = gap - rows @ (inverse * force)
            force = prolongation.T @ force
        both = self.factor.solve(np.concatenate([force, gap]))
        move, multipliers = np.split(both, [self.count])
        for (inverse, rows, prolongation), force in zip(self.levels[::-1], forces[::-1], strict=True):
            move = prolongation @ move
            move += inverse * (force - rows.T @ multipliers)
        return move, multipliers


def _prolongation(matrix: sp.csr_array) -> sp.csr_array:
    """Smoothed aggregation (Vaněk, Mandel and Brezina 1996), which keeps the constant on each island."""
    from pyamg.aggregation import standard_aggregation

    pattern = (
        matrix.data,
        matrix.indices.astype(np.int32, copy=False),
        matrix.indptr.astype(np.int32, copy=False),
    )
    aggregates = sp.csr_array(standard_aggregation(sp.csr_array(pattern, matrix.shape))[0], dtype=float)
    # Gershgorin's bound stands in for the largest eigenvalue.
    damping = 4 / 3 / np.add.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    return (aggregates - sp.diags_array(damping) @ (matrix @ aggregates)).tocsr()
