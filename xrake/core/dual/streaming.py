"""Newton's method on the multipliers alone, for cells that can only be visited chunk by chunk."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from xrake.core.arrays import TINY, Array, ratio
from xrake.core.dual.linesearch import search
from xrake.core.linear.krylov import conjugate_gradients
from xrake.core.losses import Data, Loss


@dataclass
class Streamed:
    """A dual problem whose every call of `visit` or `bend` is one pass over the cells.

    `visit` gives, at some multipliers, M x, M abs(x) and the diagonal of M S M'; `bend` applies M S M'.
    """

    visit: Callable[[Array], Array]
    bend: Callable[[Array, Array], Array]
    loss: Loss
    wanted: Array
    mobility: Array
    active: Array
    spans: list[slice]

    def start(self, multipliers: Array) -> None:
        self.move(multipliers)
        self.observed = self.sizes

    def move(self, multipliers: Array) -> None:
        self.multipliers, data = multipliers, Data(self.wanted)
        self.sums, self.sizes, self.diagonal = self.visit(multipliers)
        position, soft = (
            self.loss.origin(data) + self.mobility * multipliers,
            self.active & (self.mobility > 0),
        )
        self.totals = np.where(soft, self.loss.value(position, data), self.wanted)
        self.softness = np.where(soft, self.loss.curvature(position, self.totals, data) * self.mobility, 0.0)
        self.gap = np.where(self.active, self.sums - self.totals, 0.0)

    @property
    def errors(self) -> Array:
        return np.abs(self.gap) / np.maximum(np.where(self.totals == 0, self.observed, self.sizes), TINY)

    def run(self, tol: float, limit: int) -> int:
        """Iterate until the totals are met or progress stops; return the steps taken."""
        best, stalled = np.inf, 0
        for steps in range(limit):
            residual = self.errors.max()
            best, stalled = (residual, 0) if residual < 0.9 * best else (best, stalled + 1)
            if residual <= tol or stalled > 15:
                return steps
            if self.loss.multiplicative and not residual < 0.5 and steps % 2 == 0:
                self._sweep()
            else:
                self._step(residual, tol)
        return limit

    def _sweep(self) -> None:
        for span in self.spans:
            rate = ratio(self.diagonal, self.sums) + ratio(self.softness, self.totals)
            steps = np.log(self.sums / self.totals) / rate
            change = np.zeros(len(steps))
            change[span] = np.where(self.active & np.isfinite(steps) & (self.sums == self.sizes), steps, 0.0)[
                span
            ]
            if self.gap @ change > 0:
                self._search(change, 0.0)

    def _step(self, residual: float, tol: float) -> None:
        # Damping in proportion to the gap keeps a row whose cells are all on a bound finite.
        units = np.where(self.diagonal > 0, ratio(self.sizes, self.diagonal), 1.0)
        extra = self.softness + 1e-3 * np.abs(self.gap) / np.where(units > 0, units, 1.0)
        bend = partial(self.bend, self.multipliers)
        diagonal = np.where(self.active & (self.diagonal + extra > 0), self.diagonal + extra, np.inf)
        forcing = float(np.clip(max(residual, 0.3 * tol / residual), 1e-5, 0.1))
        change = conjugate_gradients(lambda v: bend(v) + extra * v, self.gap, diagonal, forcing, 200)
        self._search(change, max(min(0.3 * residual, 1e-2), tol))

    def _search(self, change: Array, enough: float) -> None:
        origin, start = self.multipliers, self.gap @ change

        def probe(step: Array) -> tuple[Array, Array]:
            self.move(origin + step * change)
            slope = np.nan_to_num(np.array([self.gap @ change / start]), nan=-np.inf)
            return slope, (self.errors.max() <= enough) | ((step > 1e6) & (slope > 0))

        search(probe, np.ones(1, bool))
