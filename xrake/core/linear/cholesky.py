"""Cholesky factors of many small matrices, or of a few large ones."""

from typing import Protocol

import numpy as np

from xrake.core.arrays import Array

RIDGE = 2e-14
"""The share of its diagonal that is added to every matrix, since redundant totals make it singular."""


class Triangle(Protocol):
    """The factors U'U = A of a stack of matrices. Right-hand sides have the axes (row, stack, side)."""

    coupling: Array
    """inv(U') C, with the axes (row, column, stack)."""

    def forward(self, rhs: Array) -> Array:
        """Apply inv(U'), perhaps in place."""

    def backward(self, rhs: Array) -> Array:
        """Apply inv(U), perhaps in place."""


def factor(panel: Array, diagonal: int = 0) -> Triangle:
    """Factor the panels [A C], with the axes (row, column, stack), of which only the upper part is read.

    The first `diagonal` rows and columns of each A are known to be diagonal. The panels are overwritten.
    """
    size, _, stack = panel.shape
    return _Across(panel, diagonal) if size <= 1 or (size <= 48 and stack >= 2 * size) else _Lapack(panel)


class _Across:
    """Each step of the elimination is one vector operation across the stack."""

    def __init__(self, panel: Array, diagonal: int) -> None:
        self.size, self.diagonal = len(panel), max(diagonal, 1)
        self.inverse_pivots = np.empty((self.size, panel.shape[2]))
        for row in range(self.size):
            before = panel[row, row].copy()
            if row >= self.diagonal:
                panel[row, row:] -= np.einsum("is,ijs->js", panel[:row, row], panel[:row, row:])
            pivot = panel[row, row]
            # A pivot lost to rounding marks a redundant row, which can keep its multiplier.
            self.inverse_pivots[row] = 1 / np.sqrt(np.where(pivot > 0.1 * RIDGE * before, pivot, np.inf))
            panel[row, max(row + 1, self.diagonal) :] *= self.inverse_pivots[row]
        self.panel, self.coupling = panel, panel[:, self.size :]

    def forward(self, rhs: Array) -> Array:
        lead = self.diagonal
        rhs[:lead] *= self.inverse_pivots[:lead, :, None]
        for row in range(lead, self.size):
            rhs[row] -= np.einsum("is,isr->sr", self.panel[:row, row], rhs[:row])
            rhs[row] *= self.inverse_pivots[row, :, None]
        return rhs

    def backward(self, rhs: Array) -> Array:
        lead, size = self.diagonal, self.size
        for row in range(size - 1, lead - 1, -1):
            rhs[row] -= np.einsum("is,isr->sr", self.panel[row, row + 1 : size], rhs[row + 1 :])
            rhs[row] *= self.inverse_pivots[row, :, None]
        if lead < size:
            rhs[:lead] -= np.einsum("jis,isr->jsr", self.panel[:lead, lead:size], rhs[lead:])
        rhs[:lead] *= self.inverse_pivots[:lead, :, None]
        return rhs


class _Lapack:
    """One LAPACK call for each matrix, scaled to a unit diagonal."""

    def __init__(self, panel: Array) -> None:
        size = len(panel)
        lower = panel[:, :size].transpose(2, 1, 0)
        self.scale = 1 / np.sqrt(np.abs(np.einsum("sii->si", lower)))[:, :, None]
        lower = _cholesky(lower * self.scale * self.scale.transpose(0, 2, 1))
        self.single = len(lower) == 1
        self.lower = np.asfortranarray(lower[0]) if self.single else np.linalg.inv(lower)
        coupling = panel[:, size:]
        self.coupling = (
            self.forward(coupling.transpose(0, 2, 1)).transpose(0, 2, 1) if coupling.size else coupling
        )

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        if not self.single:
            return (self.lower.transpose(0, 2, 1) if transposed else self.lower) @ rhs
        from scipy.linalg.lapack import dtrtrs

        return dtrtrs(self.lower, rhs[0], lower=1, trans=int(transposed))[0][None]

    def forward(self, rhs: Array) -> Array:
        return self._solve(rhs.transpose(1, 0, 2) * self.scale, False).transpose(1, 0, 2)

    def backward(self, rhs: Array) -> Array:
        return (self._solve(rhs.transpose(1, 0, 2), True) * self.scale).transpose(1, 0, 2)


def _cholesky(lower: Array) -> Array:
    """Factor, with a ridge that grows for the matrices that rounding has left indefinite."""
    try:
        return np.linalg.cholesky(lower)
    except np.linalg.LinAlgError:
        lower = np.clip(np.nan_to_num(lower), -1, 1)
    if len(lower) > 1:
        half = len(lower) // 2
        return np.concatenate([_cholesky(lower[:half]), _cholesky(lower[half:])])
    identity = np.eye(lower.shape[1])
    for ridge in np.logspace(-13, 1, 8):
        try:
            return np.linalg.cholesky(lower + ridge * identity)
        except np.linalg.LinAlgError:
            continue
    return identity[None]
