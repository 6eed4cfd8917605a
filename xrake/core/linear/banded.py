"""A batch of banded Hessians M S M' + D, with their factors L P L' and the bands of their inverses.

A band is by (row, distance, problem), and holds the entries (i, i + distance). The loops run over the rows of one
problem, and NumPy over the batch. The inverse is that of Takahashi, Fagan and Chen (1973).
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, times

_MOST_WORK_PER_ENTRY = 16
"""A band is worth having if its factor takes no more operations than this for each entry of M."""


class Band:
    """The rows of M in an `order` in which none shares a cell with one over `width` places away.

    `products` takes S to the band of M S M'.
    """

    def __init__(self, matrix: sp.csc_array, order: Array, width: int) -> None:
        self.order = order
        self.width = width
        self.rows = rows = sp.csr_array(matrix)[order]
        count = len(order)
        padded = sp.vstack([rows, sp.csr_array((width, rows.shape[1]))], format="csr")
        products = sp.vstack([rows * padded[away : away + count] for away in range(width + 1)], format="csr")
        self.products = products[np.arange(count * (width + 1)).reshape(-1, count).T.ravel()]

    @staticmethod
    def of(matrix: sp.csc_array) -> Band | None:
        """Try the order of the rows, and that of Cuthill and McKee (1969). Return None if neither is narrow."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        count = matrix.shape[0]
        most = _MOST_WORK_PER_ENTRY * matrix.nnz
        if not count or (np.diff(matrix.indptr).astype(float) ** 2).sum() > most:
            return None
        pattern = sp.csr_array(abs(matrix) @ abs(matrix).T)
        pairs = pattern.tocoo()
        orders = [np.arange(count), reverse_cuthill_mckee(pattern, symmetric_mode=True)]
        widths = [
            int((place[pairs.row] - place[pairs.col]).max(initial=0)) for place in map(np.argsort, orders)
        ]
        best = int(np.argmin(widths))
        return Band(matrix, orders[best], widths[best]) if count * (widths[best] + 1) ** 2 <= most else None

    def gram(self, curvature: Array) -> Array:
        """The band of M S M'."""
        return times(self.products, curvature).reshape(len(self.order), self.width + 1, -1)

    def forms(self, band: Array) -> Array:
        """For each cell's column m of M, m' K m, given the band of K."""
        doubled = band[:, : self.width + 1] * np.where(np.arange(self.width + 1), 2.0, 1.0)[:, None]
        return times(self.products.T, doubled.reshape(-1, band.shape[2]))


class BandedFactor:
    """The factor of a band with its `diagonal` in place. The rows that are not `in_play` are left out."""

    def __init__(self, band: Array, diagonal: Array, in_play: Array) -> None:
        count, length, batch = band.shape
        self.in_play = in_play
        self.width = width = length - 1
        # Rows of the identity follow, so that the last rows need no case of their own.
        self.factor = factor = np.zeros((count + width, length, batch), band.dtype)
        factor[:, 0] = 1
        factor[:count, 0] = np.where(in_play, diagonal, 1.0)
        for away in range(1, length):
            factor[: count - away, away] = band[:-away, away] * (in_play[:-away] & in_play[away:])
        for row in range(count if width else 0):
            beside = factor[row, 1:].copy()
            factor[row, 1:] /= factor[row, 0]
            for away in range(width):
                factor[row + away + 1, : width - away] -= beside[away] * factor[row, away + 1 :]
        self.pivots = factor[:count, 0]

    def solve(self, rhs: Array) -> Array:
        """Solve for sides by (row, problem, side)."""
        count, width = len(rhs), self.width
        below = self.factor[:, 1:, :, None]
        out = np.zeros((count + width, *rhs.shape[1:]))
        np.copyto(out[:count], rhs, where=self.in_play[:, :, None])
        for row in range(count if width else 0):
            out[row + 1 : row + 1 + width] -= below[row] * out[row]
        out[:count] /= self.pivots[:, :, None]
        for row in reversed(range(count if width else 0)):
            for away in range(width):
                out[row] -= below[row, away] * out[row + 1 + away]
        return out[:count]

    def inverse(self, reach: int) -> Array:
        """The band of the inverse K, out to a distance of `reach`, from K = inv(P) inv(L) - (L' - I) K."""
        count = len(self.pivots)
        below = self.factor[:, 1:]
        out = np.zeros((count + self.width, reach + 1, below.shape[2]), below.dtype)
        out[:count, 0] = self.in_play / self.pivots
        for row in reversed(range(count if self.width else 0)):
            for far in reversed(range(reach + 1)):
                for near in range(1, self.width + 1):
                    out[row, far] -= below[row, near - 1] * out[row + min(near, far), abs(far - near)]
        return out[:count]
