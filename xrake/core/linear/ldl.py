"""A sparse factor L D L' without pivoting, in the order of approximate minimum degree.

It exists in any order if the matrix is quasi-definite (Vanderbei 1995). QDLDL computes it (Stellato et al. 2020).
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array

_UNSTABLE = 1e-7
"""A factor is refined if that changes the solution of a random trial by more than this share."""
_REFINEMENTS = 3


class SparseLDL:
    """The factor of a symmetric matrix that stores all its diagonal. Threads may share it."""

    def __init__(self, matrix: sp.sparray) -> None:
        import qdldl

        upper = sp.csc_matrix(sp.triu(matrix, format="csc"))
        upper.sort_indices()
        self._solver = qdldl.Solver(upper, upper=True)

    def solve(self, sides: Array) -> Array:
        """Solve for each column."""
        out = np.empty(sides.shape)
        for side in range(sides.shape[1]):
            out[:, side] = self._solver.solve(np.ascontiguousarray(sides[:, side]))
        return out


class RefinedLDL:
    """The same for an indefinite matrix, where the order may take a tiny pivot early, and lose digits by it."""

    def __init__(self, matrix: sp.sparray) -> None:
        self._factor = SparseLDL(matrix)
        trial = np.random.default_rng(0).uniform(1, 2, (matrix.shape[0], 1))
        found = self._factor.solve(trial)
        change = self._factor.solve(trial - matrix @ found)
        is_stable = np.abs(change).max() <= _UNSTABLE * np.abs(found).max()
        self._matrix = None if is_stable else matrix.tocsr()

    def solve(self, sides: Array) -> Array:
        """Solve for each column."""
        out = self._factor.solve(sides)
        if self._matrix is not None:
            for _ in range(_REFINEMENTS):
                out += self._factor.solve(sides - self._matrix @ out)
        return out
