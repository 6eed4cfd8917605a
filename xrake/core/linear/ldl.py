"""A sparse factor L D L' without pivoting, in the order of approximate minimum degree.

It exists in any order if the matrix is quasi-definite (Vanderbei 1995). QDLDL computes it (Stellato et al. 2020).
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array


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
