"""Between variances and limits, on a scale g whose domain runs from l to u.

    linear:  g(x) = x        log:  g(x) = log(x - l), with l = 0        logit:  g(x) = log((x - l) / (u - x))

The limits are the inverse of g at g(x) ± z se g'(x), which is the delta method on that scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrake.core.arrays import Array

SCALES = {"entropic": "log", "logistic": "logit"}
"""The own scale of each loss that is not linear."""


class Domain(NamedTuple):
    """The scale is logit where both ends are finite, log where only the lower is, and otherwise linear."""

    low: Array | float
    high: Array | float

    @staticmethod
    def of(scale: str, lower: Array | float = 0.0, upper: Array | float = 1.0) -> Domain:
        if scale == "logit":
            is_closed = np.isfinite(lower) & np.isfinite(upper)
            return Domain(np.where(is_closed, lower, -np.inf), np.where(is_closed, upper, np.inf))
        return Domain(0.0 if scale == "log" else -np.inf, np.inf)

    def holds(self, x: Array) -> Array:
        return (x > self.low) & (x < self.high)

    def step(self, x: Array, end: Array) -> Array:
        """(g(end) - g(x)) / g'(x)."""
        below, above = x - self.low, self.high - x
        change = np.log1p((end - x) / below) - np.log1p((x - end) / above)
        return np.where(np.isfinite(below), change / (1 / below + 1 / above), end - x)

    def moved(self, x: Array, step: Array) -> Array:
        """The inverse of `step`; and x + step where x is outside."""
        below, above = x - self.low, self.high - x
        if np.isinf(self.high).all():
            curved = self.low + below * np.exp(step / below)
        else:
            odds = below / above * np.exp(step * (1 / below + 1 / above))
            curved = self.low + (self.high - self.low) / (1 + 1 / odds)
        return np.where(self.holds(x) & np.isfinite(below) & (step != 0), curved, x + step)


def variance_between(y: Array, low: Array, high: Array, z: float, domain: Domain) -> Array:
    """Use each half of an interval that lies inside the domain; with none, or with y outside, the scale is linear."""
    with np.errstate(all="ignore"):
        uses_low, uses_high = (domain.holds(end) & domain.holds(y) for end in (low, high))
        halves = np.where(uses_high, domain.step(y, high), 0.0) - np.where(uses_low, domain.step(y, low), 0.0)
        width = np.where(uses_low | uses_high, halves / (uses_low * 1 + uses_high), (high - low) / 2)
        return np.where(np.isnan(low) | np.isnan(high), np.nan, (width / z) ** 2)


def limits(x: Array, error: Array, z: float, domain: Domain) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        return domain.moved(x, -z * error), domain.moved(x, z * error)


def quantiles(draws: Array, confidence: float) -> tuple[Array, Array]:
    """Weibull's plotting positions, along the last axis. A new draw falls between them with just that probability."""
    lower, upper = np.quantile(draws, [(1 - confidence) / 2, (1 + confidence) / 2], axis=-1, method="weibull")
    return lower, upper
