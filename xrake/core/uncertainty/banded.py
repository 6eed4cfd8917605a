"""Least squares over a banded Hessian, which is a linear map and so its own derivative.

With H = M S M' + D and K = inv(H), the inputs y and b give

    λ = K (M y - b),    x = y - S M' λ.

If their variances are S and D, a linear function c'x has the variance F = c'S c - (M S c)' K (M S c), which for a cell or
a total needs only a band of K. For other variances V and W it is the derivative of F along them, which a complex step
gives to every digit (Squire and Trapp 1998).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, ratio, times
from xrake.core.linear.banded import Band, BandedFactor
from xrake.core.uncertainty.dense import CANCELLED

_SAME = 1e-14
"""A variance within this share of its curvature is the one that gave the weight."""

_STEP = 1e-100
"""The size of the complex step beside the curvature, whose square is nothing."""


@dataclass(frozen=True, eq=False)
class BandedLeastSquares:
    """The `curvature` S, the `dual_diagonal` D and the rows `in_play`, in the order of the `band`."""

    band: Band
    curvature: Array
    dual_diagonal: Array
    in_play: Array
    exists: Array
    failed: Array

    cause = "this problem"

    @cached_property
    def gram(self) -> Array:
        return self.band.gram(self.curvature)

    @cached_property
    def factor(self) -> BandedFactor:
        diagonal = self.gram[:, 0] + self.dual_diagonal
        return BandedFactor(self.gram, diagonal, self.in_play & (diagonal.real > 0))

    def in_order(self, rows: Array) -> Array:
        """Number the rows of the band as totals again."""
        return rows[np.argsort(self.band.order)]

    def fit(self, cells: Array, totals: Array) -> tuple[Array, Array]:
        """Give x and λ, for y and b by (entry, problem, side)."""
        multipliers = self.factor.solve(times(self.band.rows, cells) - totals[self.band.order])
        moves = times(self.band.rows.T, multipliers)
        moves *= self.curvature[:, :, None]
        return np.subtract(cells, moves, out=moves), multipliers

    def apply(self, change: Array) -> Array:
        count = len(self.curvature)
        cells, _ = self.fit(change[:count] * self.exists[:, :, None], change[count:])
        return np.concatenate([cells, self.in_order(times(self.band.rows, cells))])

    def adjoint(self, weights: Array) -> Array:
        count = len(self.curvature)
        rows = self.band.rows
        cells = weights[:count] + times(rows.T, weights[count:][self.band.order])
        multipliers = self.factor.solve(times(rows, self.curvature[:, :, None] * cells))
        return np.concatenate(
            [(cells - times(rows.T, multipliers)) * self.exists[:, :, None], self.in_order(multipliers)]
        )

    def variance(self, variances: Array) -> Array:
        """That of every entry, given that of every independent input."""
        count = len(self.curvature)
        of_cells = variances[:count]
        of_rows = np.where(self.in_play, variances[count:][self.band.order], 0.0)
        pairs = ((of_cells, self.curvature), (of_rows, self.dual_diagonal))
        if all((np.abs(given - own) <= _SAME * own).all() for given, own in pairs):
            cells, rows = self._forms()
        else:
            step = _STEP * (
                ratio(self.curvature.max(axis=0), np.maximum(of_cells.max(axis=0), of_rows.max(axis=0)), 1.0)
            )
            step = np.where(step > 0, step, _STEP)
            curvature, dual_diagonal = (own + 1j * step * given for given, own in pairs)
            stepped = replace(
                self, curvature=curvature, dual_diagonal=dual_diagonal, in_play=self.factor.in_play
            )
            cells, rows = (own.imag / step for own in stepped._forms())
        cells[cells < CANCELLED * of_cells] = 0
        # A total that is met exactly has the variance of its input, to every digit.
        rows = np.where(self.factor.in_play & (self.dual_diagonal == 0), of_rows, rows.clip(0))
        return np.concatenate([cells, self.in_order(rows)])

    def _forms(self) -> tuple[Array, Array]:
        """F for the cells and for the rows."""
        width, gram = self.band.width, self.gram
        are_all_in_play = (self.factor.in_play | (gram[:, 0] == 0)).all()
        inverse = self.factor.inverse(width if are_all_in_play else 2 * width)
        cells = self.band.forms(inverse)
        cells *= self.curvature
        cells = np.multiply(self.curvature, np.subtract(1, cells, out=cells), out=cells)
        rows = self.dual_diagonal * (1 - self.dual_diagonal * inverse[:, 0])
        if are_all_in_play:
            return cells, rows

        def shifted(values: Array, away: int) -> Array:
            return np.pad(values, [(width, width), (0, 0)])[width + away :][: len(values)]

        beside = {away: shifted(gram[:, abs(away)], min(away, 0)) for away in range(-width, width + 1)}
        removed = sum(
            beside[first] * beside[second] * shifted(inverse[:, abs(second - first)], min(first, second))
            for first, second in itertools.product(beside, repeat=2)
        )
        return cells, np.where(self.factor.in_play, rows, gram[:, 0] - removed)
