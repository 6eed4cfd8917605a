"""The cells and totals as the solver sees them: each with the range in which it may move."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from xrake.core.arrays import Array, ratio, take_columns, take_rows
from xrake.core.losses import Data, Loss, Values
from xrake.core.system import Finding, Kind, Side, System, find


@dataclass
class Terms:
    """The cells or the totals, each of which is fixed, unobserved, or an observation under the loss.

    Attributes
    ----------
    data
        The observations, with 0 in place of NaN, and the caller's bounds.
    unobserved
        The terms that may move and have no loss: missing cells, and totals that have only bounds.
    low, high
        The range of each term: its bounds within the domain of the loss. A fixed term's is one point.
    follows
        Whether a change of the input reaches the result. It does not for a cell that a total has pinned.
    boxed
        Whether the caller gave any bound.
    is_squared
        The terms that have the quadratic loss, whatever that of the system.
    """

    data: Data
    inverse_weights: Array
    unobserved: Array
    low: Array
    high: Array
    follows: Array
    boxed: bool
    is_squared: Array = field(default_factory=lambda: np.zeros((1, 1), bool))

    @property
    def is_uniform(self) -> bool:
        """Whether all the terms are known to have one range, since that is not stored for each."""
        steps = zip(self.low.shape * 2, self.low.strides + self.high.strides, strict=True)
        return self.low.size > 0 and all(length == 1 or stride == 0 for length, stride in steps)

    @property
    def fixed(self) -> Array:
        if self.is_uniform:
            return np.full(self.low.shape, self.low[0, 0] == self.high[0, 0])
        return self.low == self.high

    @property
    def bounded(self) -> Array:
        return (self.low > -np.inf) | (self.high < np.inf)

    def fix(self, mask: Array, values: Values) -> None:
        """Hold the masked terms at these values. No array changes in place, so a copy is not affected."""
        self.low = np.where(mask, values, self.low)
        self.high = np.where(mask, values, self.high)
        self.unobserved = self.unobserved & ~mask

    def rows(self, rows: Array | slice) -> Terms:
        return self._select(lambda values: take_rows(values, rows))

    def columns(self, columns: Array | slice) -> Terms:
        return self._select(lambda values: take_columns(values, columns))

    def _select(self, take: Callable[[Array], Array]) -> Terms:
        return replace(
            self,
            data=Data(*(take(np.asarray(values)) for values in self.data)),
            inverse_weights=take(self.inverse_weights),
            unobserved=take(self.unobserved),
            low=take(self.low),
            high=take(self.high),
            follows=take(self.follows),
            is_squared=take(self.is_squared),
        )


def terms_of(side: Side, loss: Loss, offset: int = 0) -> tuple[Terms, list[Finding]]:
    """Work out the range of each entry, and report those whose range is empty."""
    y = np.ascontiguousarray(side.observed, dtype=float)
    least, _, has_nan = side.extremes
    unobserved = np.isnan(y) if has_nan else np.zeros(y.shape, bool)
    if has_nan:
        y = np.where(unobserved, 0.0, y)
    data = Data(y, side.lower, side.upper)

    # Positive observations all have the same domain, unless the loss takes it from their bounds.
    like = Data(np.ones((1, 1))) if least > 0 and not loss.needs_bounds else data
    low, high = loss.squaring(side.is_squared).domain(like)
    fixed = side.weights == np.inf
    if fixed.any():
        low = np.where(fixed, y, low)
        high = np.where(fixed, y, high)
    if has_nan:
        low = np.where(unobserved, -np.inf, low)
        high = np.where(unobserved, np.inf, high)

    findings = []
    if side.is_bounded:
        low = np.maximum(low, side.lower)
        high = np.minimum(high, side.upper)
    if side.is_bounded and np.any(low > high):
        empty = np.broadcast_to(low > high, y.shape)
        findings = find(Kind.OUTSIDE_BOUNDS, empty, y, np.clip(y, side.lower, side.upper), offset)
        low = np.where(empty, y, low)
        high = np.where(empty, y, high)

    low = np.broadcast_to(low, y.shape)
    high = np.broadcast_to(high, y.shape)
    terms = Terms(
        data=data,
        inverse_weights=ratio(1.0, side.weights),
        unobserved=unobserved & (low < high) if side.is_bounded else unobserved,
        low=low,
        high=high,
        follows=~unobserved,
        boxed=side.is_bounded,
        is_squared=side.is_squared,
    )
    return terms, findings


def held_soft_zeros(system: System) -> Array:
    """Mark the soft totals of 0 that the loss cannot move, and that hold a cell which is not 0."""
    totals = system.totals
    is_held = (totals.observed == 0) & (totals.weights < np.inf) & ~totals.is_squared
    if not is_held.any():
        return is_held
    low, high = system.loss.domain(Data(totals.observed, totals.lower, totals.upper))
    return is_held & (low == high) & system.operator.holds_any(np.abs(system.cells.observed) > 0)
