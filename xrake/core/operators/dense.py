"""Coefficients that are mostly nonzero, kept as the caller's own array and multiplied by BLAS."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, slices
from xrake.core.threads import each, shares

_PIECE = 2**16
"""So many coefficients stay in the cache while their powers are taken and used."""
_LEAST_PIECES = 8
"""A thread takes at least so many pieces."""

_POWERS: dict[int | None, Callable[[Array], Array]] = {
    0: lambda piece: (piece != 0) * 1.0,
    1: np.abs,
    2: np.square,
}


def _times(matrix: Array, values: Array) -> Array:
    """Multiply along the first axis. Unlike `@`, `dot` releases the interpreter's lock even for a short result."""
    flat = np.ascontiguousarray(values, float).reshape(len(values), -1)
    product = np.dot(matrix, flat) if matrix.flags.forc else matrix @ flat
    return product.reshape(len(matrix), *values.shape[1:])


class DenseBlock:
    """A matrix X by (row, cell). Whatever is derived from it entry by entry exists only a piece at a time."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.pieces = slices(values.shape[1], len(values), _PIECE)
        self._last: tuple[Array, Array] | None = None
        """The last S and its Gram matrix. Under a quadratic loss, S is the same at every step."""

    @cached_property
    def is_unsigned(self) -> bool:
        return bool(self.values.min() >= 0)

    @cached_property
    def norms(self) -> Array:
        """The largest size of a coefficient in each row."""
        if self.is_unsigned:
            return self.values.max(axis=1)
        return np.maximum(self.values.max(axis=1), -self.values.min(axis=1))

    def sums_by_sign(self) -> tuple[Array, Array]:
        """The sums of the positive and of the negative coefficients of each row, as sizes."""
        if self.is_unsigned:
            return self.values @ np.ones(self.values.shape[1]), np.zeros(len(self.values))
        plus = np.sum([np.maximum(self.values[:, cells], 0).sum(axis=1) for cells in self.pieces], axis=0)
        minus = np.sum([np.minimum(self.values[:, cells], 0).sum(axis=1) for cells in self.pieces], axis=0)
        return plus, -minus

    def _map(self, work: Callable[[slice, Array], Array], power: int | None) -> list[Array]:
        """Apply `work` to each run of cells and X there, or abs(X) ** power, in which a zero stays zero."""
        is_as_it_is = power is None or (power == 1 and self.is_unsigned)

        def share(pieces: slice) -> list[Array]:
            runs = self.pieces[pieces]
            if is_as_it_is:
                cells = slice(runs[0].start, runs[-1].stop)
                return [work(cells, self.values[:, cells])]
            return [work(cells, _POWERS[power](self.values[:, cells])) for cells in runs]

        return [
            found for of_share in each(share, shares(len(self.pieces), _LEAST_PIECES)) for found in of_share
        ]

    def matvec(self, cells: Array, power: int | None = None) -> Array:
        """Compute X @ cells, or abs(X) ** power @ cells."""
        return np.sum(self._map(lambda run, piece: _times(piece, cells[run]), power), axis=0)

    def rmatvec(self, totals: Array, power: int | None = None) -> Array:
        """Compute X' @ totals, or abs(X') ** power @ totals."""
        return np.concatenate(self._map(lambda _, piece: _times(piece.T, totals), power))

    def gram(self, curvature: Array) -> Array:
        """Compute X S X', by (problem, row, row)."""
        last = self._last  # Another thread may replace it meanwhile.
        if last is not None and np.array_equal(last[0], curvature):
            return last[1].copy()
        roots = np.sqrt(curvature.T)[:, None]

        def share(pieces: slice) -> Array:
            gram = np.zeros((len(roots), len(self.values), len(self.values)))
            for cells in self.pieces[pieces]:
                scaled = self.values[:, cells] * roots[:, :, cells]
                gram += scaled @ scaled.swapaxes(1, 2)
            return gram

        gram = np.sum(each(share, shares(len(self.pieces), _LEAST_PIECES)), axis=0)
        self._last = curvature.copy(), gram
        return gram.copy()
