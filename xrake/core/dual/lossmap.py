"""The map from natural parameters to fitted values, for the cells or for the totals."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array
from xrake.core.losses import Loss
from xrake.core.presolve.terms import Terms


class LossMap:
    """The value that each term takes under a force.

    An observation minimises w f(x, y) - force * x within its range, so that

        x = clip(f*'(theta), low, high),        theta = origin + force / w.

    At a bound, x stays there while theta moves on, and the curvature dx / dforce is zero. A fixed term
    has no curvature either. A missing cell has no loss: its theta is its value, its curvature is infinite,
    and the optimum puts no force on it. Its bounds are the concern of `interior`.
    """

    def __init__(self, terms: Terms, loss: Loss, active: Array | bool = True) -> None:
        self.terms = terms
        self.loss = loss.squaring(terms.is_squared)
        # A loss that has bounds of its own never reaches them.
        self.clips = terms.boxed and (not loss.needs_bounds or bool(terms.is_squared.any()))
        fixed = terms.fixed | ~np.asarray(active)
        missing = terms.unobserved & active
        self.shape = fixed.shape
        self.fixed = fixed if fixed.any() else None
        self.missing = missing if missing.any() else None
        self.inverse_weights = terms.inverse_weights
        self._is_all_fixed = self.fixed is not None and bool(fixed.all())
        self.observed: Array | bool = True
        if self.fixed is not None or self.missing is not None:
            self.observed = ~(fixed | missing)
            self._fixed_values = np.where(terms.fixed, terms.low, 0.0)
            self.inverse_weights = np.where(self.observed, terms.inverse_weights, 0.0)

    def theta(self, force: Array | float = 0.0, missing_values: Array | float = 0.0) -> Array:
        """The natural parameters under a force."""
        theta = np.zeros(self.shape)
        theta += self.loss.origin(self.terms.data)
        if not np.isscalar(force):
            theta += np.where(self.inverse_weights > 0, self.inverse_weights * force, 0.0)
        if self.missing is not None:
            np.copyto(theta, missing_values, where=self.missing)
        return theta

    def unclipped(self, theta: Array) -> Array:
        if self._is_all_fixed:
            return self._fixed_values
        values = self.loss.value(theta, self.terms.data)
        if self.missing is not None:
            np.copyto(values, theta, where=self.missing)
        if self.fixed is not None:
            np.copyto(values, self._fixed_values, where=self.fixed)
        return values

    def value(self, theta: Array) -> Array:
        values = self.unclipped(theta)
        if self.terms.boxed:
            np.clip(values, self.terms.low, self.terms.high, out=values, where=self.observed)
        return values

    def curvature(self, theta: Array, values: Array, clip: bool = True) -> Array:
        """The derivative of the observed values by their force; without `clip`, as if no bound held them."""
        data = self.terms.data
        at_bound = None
        if self.clips:
            at_bound = self.unclipped(theta) != values
            if not clip:
                theta = np.where(at_bound, self.loss.origin(data) + self.loss.slope(values, data), theta)
        curvature = self.loss.curvature(theta, values, data) * self.inverse_weights
        if self.observed is not True:
            curvature = np.where(self.observed, curvature, 0.0)
        if at_bound is not None and clip:
            np.copyto(curvature, 0.0, where=at_bound)
        return curvature

    def offset(self) -> Array:
        """The part of each value that a multiplicative loss does not scale; -inf if it may be of any sign."""
        terms = self.terms
        least = terms.low if self.loss.needs_bounds else np.where(terms.data.y < 0, -np.inf, 0.0)
        return np.where(terms.fixed, terms.low, np.where(terms.unobserved | terms.is_squared, -np.inf, least))
