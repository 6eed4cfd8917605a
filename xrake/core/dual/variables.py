"""The map from multipliers to values, for the cells or for the totals."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array
from xrake.core.losses import Loss
from xrake.core.presolve.terms import Terms


class Variables:
    """Terms as a function of their position, which moves by `mobility` for each unit of multiplier.

    An observation follows its loss, clipped to its box. A loose term has no loss, so it is tied by a weak
    spring to a centre that is moved after it until the spring is slack: the proximal method of multipliers.
    """

    def __init__(self, terms: Terms, loss: Loss, active: Array | bool = True) -> None:
        self.terms, self.loss = terms, loss
        held = terms.held | ~np.asarray(active)
        self.held = held if held.any() else None
        self._is_still = bool(held.all())
        self.resting = np.where(terms.held, terms.low, 0.0) if self.held is not None else None
        loose = terms.loose & active
        self.loose = loose if loose.any() else None
        self.mobility = terms.mobility if self.held is None else np.where(held, 0.0, terms.mobility)
        self.position = np.zeros(held.shape) + loss.origin(terms.data)
        if self.loose is not None:
            self.centre = np.clip(0.0, terms.low, terms.high)
            self.position = np.where(loose, self.centre, self.position)
            self.mobility = np.where(loose, 0.0, self.mobility)

    def unclipped(self, position: Array) -> Array:
        if self._is_still and self.resting is not None:
            return self.resting
        values = self.loss.value(position, self.terms.data)
        if self.loose is not None:
            np.copyto(values, position, where=self.loose)
        if self.resting is not None:
            np.copyto(values, self.resting, where=self.held)
        return values

    def value(self, position: Array) -> Array:
        values = self.unclipped(position)
        if self.terms.boxed:
            np.clip(values, self.terms.low, self.terms.high, out=values, where=self._moving)
        return values

    @property
    def _moving(self) -> Array | bool:
        return True if self.held is None else ~self.held

    def curvature(self, values: Array, clip: bool = True) -> Array:
        """The derivative of the values by the multipliers; zero against a bound, unless `clip` is off."""
        position, data, clipped = self.position, self.terms.data, None
        if self.terms.boxed and not (self.loss.needs_bounds and self.loose is None):
            clipped = self.unclipped(position) != values
            if not clip:
                position = np.where(clipped, self.loss.origin(data) + self.loss.slope(values, data), position)
        curvature = self.loss.curvature(position, values, data) * self.mobility
        if self.loose is not None:
            np.copyto(curvature, self.mobility, where=self.loose)
        if self.held is not None:
            np.copyto(curvature, 0.0, where=self.held)
        if clipped is not None and clip:
            np.copyto(curvature, 0.0, where=clipped)
        return curvature

    def restart(self, mask: Array, pull: Array, values: Array) -> None:
        """Set the masked terms from the multipliers' `pull`, with their springs centred at `values`."""
        origin = self.loss.origin(self.terms.data)
        if self.loose is not None:
            self.centre = np.where(mask & self.loose, values, self.centre)
            origin = np.where(self.loose, self.centre, origin)
        self.position = np.where(mask, origin + self.mobility * pull, self.position)

    @property
    def pull(self) -> Array:
        """The force of the multipliers on each spring, as its position records it."""
        return np.where(self.mobility > 0, (self.position - self.centre) / self.mobility, 0.0)

    def tie(self, gain: Array, values: Array, pull: Array) -> None:
        """Move the centres of the springs to `values`, and set their softness."""
        assert self.loose is not None
        self.centre = np.where(self.loose, values, 0.0)
        self.position = np.where(self.loose, values + gain * pull, self.position)
        self.mobility = np.where(self.loose, gain, self.mobility)

    def tension(self, values: Array) -> Array:
        """The slope that each spring adds to the problem, in units of the multipliers."""
        assert self.loose is not None
        stretch = np.abs(values - self.centre)
        return np.where(self.loose & (stretch > 1e-14 * np.abs(values)), stretch / self.mobility, 0.0)
