"""The losses f(x, y), each as the map from its slope f' back to the fitted value x.

The solver moves a *position*, which is f' plus the loss's origin. An origin other than zero keeps all
the digits of a value that ends far below its observation.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.errors import InputError


class Data(NamedTuple):
    """What a loss depends on."""

    y: Array
    lower: Any = -np.inf
    upper: Any = np.inf


class Loss:
    """A separable convex loss with its minimum at x = y."""

    name = ""
    signed = False
    """Whether observations may be negative."""
    multiplicative = False
    """Whether a unit of slope scales a value by at most e, so that proportional sweeps descend."""
    proportional = True
    """Whether the slope depends on x / y alone, so that one total scales its positive cells alike."""
    needs_bounds = False
    degree = 1
    """Scaling x and y by c scales the loss by c to this power."""

    def domain(self, data: Data) -> tuple[Any, Any]:
        """The least and greatest x; they are equal where the value must stay."""
        return 0.0, np.where(data.y > 0, np.inf, 0.0)

    def origin(self, data: Data) -> Any:
        """The position at which x = y."""
        return 0.0

    def value(self, position: Array, data: Data) -> Array:
        """x, the first derivative of the conjugate."""
        raise NotImplementedError

    def curvature(self, position: Array, x: Array, data: Data) -> Array:
        """The derivative of x by the slope: the second derivative of the conjugate."""
        raise NotImplementedError

    def slope(self, x: Array, data: Data) -> Array:
        """f'(x, y)."""
        raise NotImplementedError

    def drift(self, position: Array, data: Data) -> Array:
        """The derivative of x by y at a fixed slope; one-sided where y is on the edge of its domain."""
        raise NotImplementedError

    def scaled(self, factor: Array) -> Array | None:
        """The position at which x = factor * y for every positive y, if there is one."""
        return None


class Entropic(Loss):
    """x log(x/y) - x + y."""

    name = "entropic"
    multiplicative = True

    def value(self, position: Array, data: Data) -> Array:
        # In two halves, because the factor from 1e-200 to 1e200 overflows.
        half = 0.5 * position
        values = data.y * np.exp(half, out=half)
        values *= half
        return values

    def curvature(self, position: Array, x: Array, data: Data) -> Array:
        return x

    def slope(self, x: Array, data: Data) -> Array:
        return np.log(x) - np.log(data.y)

    def drift(self, position: Array, data: Data) -> Array:
        return np.exp(position)


class Gras(Entropic):
    """The entropic loss on abs(x) and abs(y), for x of the sign of y."""

    name = "gras"
    signed = True

    def domain(self, data: Data) -> tuple[Any, Any]:
        return np.where(data.y < 0, -np.inf, 0.0), np.where(data.y > 0, np.inf, 0.0)

    def value(self, position: Array, data: Data) -> Array:
        return super().value(position * _sign(data.y), data)

    def curvature(self, position: Array, x: Array, data: Data) -> Array:
        return np.abs(x)

    def slope(self, x: Array, data: Data) -> Array:
        return _sign(data.y) * super().slope(np.abs(x), Data(np.abs(data.y)))

    def drift(self, position: Array, data: Data) -> Array:
        return np.exp(position * _sign(data.y))


class Chi2(Loss):
    """(x - y)^2 / (2 abs(y))."""

    name = "chi2"
    signed = True

    def domain(self, data: Data) -> tuple[Any, Any]:
        reach = np.where(data.y == 0, 0.0, np.inf)
        return -reach, reach

    def origin(self, data: Data) -> Any:
        return _sign(data.y)

    def value(self, position: Array, data: Data) -> Array:
        return np.abs(data.y) * position

    def curvature(self, position: Array, x: Array, data: Data) -> Array:
        return np.abs(data.y)

    def slope(self, x: Array, data: Data) -> Array:
        return (x - data.y) / np.abs(data.y)

    def drift(self, position: Array, data: Data) -> Array:
        return position * _sign(data.y)

    def scaled(self, factor: Array) -> Array | None:
        return factor


class Quadratic(Loss):
    """(x - y)^2 / 2."""

    name = "quadratic"
    signed = True
    proportional = False
    degree = 2

    def domain(self, data: Data) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def origin(self, data: Data) -> Any:
        return data.y

    def value(self, position: Array, data: Data) -> Array:
        return position.copy()

    def curvature(self, position: Array, x: Array, data: Data) -> Array:
        return np.ones_like(x)

    def slope(self, x: Array, data: Data) -> Array:
        return x - data.y

    def drift(self, position: Array, data: Data) -> Array:
        return np.ones_like(position)


class Logistic(Loss):
    """(x - l) log((x - l)/(y - l)) + (u - x) log((u - x)/(u - y))."""

    name = "logistic"
    signed = True
    multiplicative = True
    proportional = False
    needs_bounds = True

    def domain(self, data: Data) -> tuple[Any, Any]:
        y, lower, upper = data
        return np.where(y == upper, y, lower), np.where(y == lower, y, upper)

    def _shares(self, position: Array, data: Data) -> tuple[Array, Array]:
        """The shares of the range that lie below and above x."""
        y, lower, upper = data
        odds = np.exp(position + np.log(y - lower) - np.log(upper - y))
        return 1 / (1 + 1 / odds), 1 / (1 + odds)

    def value(self, position: Array, data: Data) -> Array:
        y, lower, upper = data
        below, above = self._shares(position, data)
        # Measured from the nearest of three anchors, so that wide bounds cost no digits.
        span = upper - lower
        move = np.where(
            position > 0, -np.expm1(-position) * below * (upper - y), np.expm1(position) * above * (y - lower)
        )
        x = np.where(span * below < np.abs(move), lower + span * below, y + move)
        return np.where(span * above < np.abs(move), upper - span * above, x)

    def curvature(self, position: Array, x: Array, data: Data) -> Array:
        below, above = self._shares(position, data)
        return (data.upper - data.lower) * below * above

    def slope(self, x: Array, data: Data) -> Array:
        y, lower, upper = data
        return np.log((x - lower) / (y - lower)) - np.log((upper - x) / (upper - y))

    def drift(self, position: Array, data: Data) -> Array:
        y, lower, upper = data
        half = np.exp(0.5 * position)
        return ratio(upper - lower, (y - lower) * half + (upper - y) / half) ** 2


@dataclass(frozen=True)
class Power:
    """The power family of losses, whose slope is ``((x / y) ** alpha - 1) / alpha``.

    Parameters
    ----------
    alpha : float
        1 is ``"chi2"`` and 0 is ``"entropic"``. Unless it is 1, values may not be negative.
    """

    alpha: float

    def __post_init__(self) -> None:
        if not isinstance(self.alpha, numbers.Real) or not math.isfinite(self.alpha):
            raise InputError(f"Power needs a finite number for alpha, not {self.alpha!r}.")


class _Power(Loss):
    def __init__(self, alpha: float) -> None:
        self.alpha = alpha
        self.name = f"Power({alpha!r})"
        # Near the entropic limit, an origin of 1/alpha would swallow the slope's digits.
        self._origin = 1 / alpha if abs(alpha) > 0.01 else 0.0

    def origin(self, data: Data) -> Any:
        return self._origin

    def _log_factor(self, position: Array) -> Array:
        if self._origin:
            return np.log(np.maximum(position / self._origin, 0)) / self.alpha
        return np.log1p(np.maximum(self.alpha * position, -1)) / self.alpha

    def value(self, position: Array, data: Data) -> Array:
        return data.y * self.drift(position, data)

    def curvature(self, position: Array, x: Array, data: Data) -> Array:
        return np.where(x > 0, data.y * np.exp((1 - self.alpha) * self._log_factor(position)), 0.0)

    def slope(self, x: Array, data: Data) -> Array:
        return np.expm1(self.alpha * np.log(x / data.y)) / self.alpha

    def drift(self, position: Array, data: Data) -> Array:
        return np.exp(self._log_factor(position))

    def scaled(self, factor: Array) -> Array | None:
        return factor**self.alpha / self.alpha if self._origin else None


LOSSES = {loss.name: loss for loss in (Entropic(), Chi2(), Logistic(), Quadratic(), Gras())}


def find_loss(loss: object) -> Loss:
    """Turn the argument ``loss`` into its object."""
    if isinstance(loss, Power):
        alpha = float(loss.alpha)
        return LOSSES["entropic"] if alpha == 0 else LOSSES["chi2"] if alpha == 1 else _Power(alpha)
    if isinstance(loss, str) and loss in LOSSES:
        return LOSSES[loss]
    raise InputError(f"Unknown loss {loss!r}. Use {', '.join(map(repr, LOSSES))} or xrake.Power(alpha).")


def _sign(y: Array) -> Array:
    return np.where(y < 0, -1.0, 1.0)
