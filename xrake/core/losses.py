"""The losses f(x, y), each as the map from its slope back to the fitted value x.

The dual needs only the conjugate f* of a loss. Its derivative, the inverse of f', gives the fitted value,
and its second derivative the curvature (Ducellier et al., section 3.2; Deville and Särndal 1992).
Both are written in the natural parameter

    theta = origin + f'(x, y).

An origin other than zero keeps all the digits of a value that ends far below its observation.

To add a loss, subclass `Loss`, list it in `LOSSES`, and add its formula to tests/reference.py and to
docs/method.md. No solver changes: they read a loss only through the members of `Loss`.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.kernels.dispatch import times_exp
from xrake.core.kernels.forms import Form
from xrake.errors import InputError

Values = Array | float

_LEAST_ALPHA = 0.01
"""Nearer to the entropic limit than this, an origin of 1 / alpha would swallow the slope's digits."""


class Data(NamedTuple):
    """The observations and the bounds, which are all that a loss depends on."""

    y: Array
    lower: Values = -np.inf
    upper: Values = np.inf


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
    """Whether the bounds are part of the loss. Otherwise they are a box that clips its values."""
    degree = 1
    """Scaling x and y by c scales the loss by c to this power."""
    measure_power = 0
    """The weight of an amount is that of its value times its measure to this power."""
    has_constant_curvature = False
    """Whether the value is linear in the slope."""
    form: Form | None = None
    alpha = 0.0
    """Its compiled map, and the parameter of that. A loss with none is left to NumPy."""

    def domain(self, data: Data) -> tuple[Values, Values]:
        """The least and greatest x; they are equal where the value must stay."""
        return 0.0, np.where(data.y > 0, np.inf, 0.0)

    def origin(self, data: Data) -> Values:
        """The natural parameter at which x = y."""
        return 0.0

    def value(self, theta: Array, data: Data) -> Array:
        """x, the first derivative of the conjugate."""
        raise NotImplementedError

    def curvature(self, theta: Array, x: Array, data: Data) -> Array:
        """The derivative of x by the slope: the second derivative of the conjugate."""
        raise NotImplementedError

    def slope(self, x: Array, data: Data) -> Array:
        """f'(x, y)."""
        raise NotImplementedError

    def primal_curvature(self, x: Array, data: Data) -> Array:
        """The curvature from x alone, 1 / f''(x, y)."""
        return self.curvature(self.origin(data) + self.slope(x, data), x, data)

    def drift(self, theta: Array, data: Data) -> Array:
        """The derivative of x by y at a fixed slope; one-sided where y is on the edge of its domain."""
        raise NotImplementedError

    def scaled(self, factor: Array) -> Array | None:
        """The natural parameter at which x = factor * y for every positive y, if there is one."""
        return None

    def squaring(self, is_squared: Array) -> Loss:
        """Keep the loss, but take the quadratic one on the marked entries."""
        return _PartlySquared(self, is_squared) if is_squared.any() else self


class Entropic(Loss):
    """x log(x/y) - x + y."""

    name = "entropic"
    form = Form.EXPONENTIAL
    multiplicative = True

    def value(self, theta: Array, data: Data) -> Array:
        return times_exp(data.y, theta)

    def curvature(self, theta: Array, x: Array, data: Data) -> Array:
        return x

    def slope(self, x: Array, data: Data) -> Array:
        return np.log(x) - np.log(data.y)

    def drift(self, theta: Array, data: Data) -> Array:
        return np.exp(theta)


class Gras(Entropic):
    """The entropic loss on abs(x) and abs(y), for x of the sign of y."""

    name = "gras"
    signed = True

    def domain(self, data: Data) -> tuple[Values, Values]:
        return np.where(data.y < 0, -np.inf, 0.0), np.where(data.y > 0, np.inf, 0.0)

    def value(self, theta: Array, data: Data) -> Array:
        return super().value(theta * _sign(data.y), data)

    def curvature(self, theta: Array, x: Array, data: Data) -> Array:
        return np.abs(x)

    def slope(self, x: Array, data: Data) -> Array:
        return _sign(data.y) * super().slope(np.abs(x), Data(np.abs(data.y)))

    def drift(self, theta: Array, data: Data) -> Array:
        return np.exp(theta * _sign(data.y))


class Chi2(Loss):
    """(x - y)^2 / (2 abs(y))."""

    name = "chi2"
    form = Form.RELATIVE
    has_constant_curvature = True
    signed = True

    def domain(self, data: Data) -> tuple[Values, Values]:
        reach = np.where(data.y == 0, 0.0, np.inf)
        return -reach, reach

    def origin(self, data: Data) -> Values:
        return _sign(data.y)

    def value(self, theta: Array, data: Data) -> Array:
        return np.abs(data.y) * theta

    def curvature(self, theta: Array, x: Array, data: Data) -> Array:
        return np.abs(data.y)

    def slope(self, x: Array, data: Data) -> Array:
        return (x - data.y) / np.abs(data.y)

    def drift(self, theta: Array, data: Data) -> Array:
        return theta * _sign(data.y)

    def scaled(self, factor: Array) -> Array | None:
        return factor


class Quadratic(Loss):
    """(x - y)^2 / 2."""

    name = "quadratic"
    form = Form.ABSOLUTE
    has_constant_curvature = True
    signed = True
    proportional = False
    degree = 2
    measure_power = -2

    def domain(self, data: Data) -> tuple[Values, Values]:
        return -np.inf, np.inf

    def origin(self, data: Data) -> Values:
        return data.y

    def value(self, theta: Array, data: Data) -> Array:
        return theta.copy()

    def curvature(self, theta: Array, x: Array, data: Data) -> Array:
        return np.ones_like(x)

    def slope(self, x: Array, data: Data) -> Array:
        return x - data.y

    def drift(self, theta: Array, data: Data) -> Array:
        return np.ones_like(theta)


class Additive(Quadratic):
    """The quadratic loss of the values times their measure, so that cells under the same totals get one shift."""

    name = "additive"
    measure_power = -1


class Logistic(Loss):
    """(x - l) log((x - l)/(y - l)) + (u - x) log((u - x)/(u - y))."""

    name = "logistic"
    form = Form.LOGISTIC
    signed = True
    multiplicative = True
    proportional = False
    needs_bounds = True

    def domain(self, data: Data) -> tuple[Values, Values]:
        y, lower, upper = data
        return np.where(y == upper, y, lower), np.where(y == lower, y, upper)

    def _shares(self, theta: Array, data: Data) -> tuple[Array, Array]:
        """The shares of the range that lie below and above x."""
        y, lower, upper = data
        odds = np.exp(theta + np.log(y - lower) - np.log(upper - y))
        return 1 / (1 + 1 / odds), 1 / (1 + odds)

    def value(self, theta: Array, data: Data) -> Array:
        y, lower, upper = data
        below, above = self._shares(theta, data)
        # Measured from the nearest of three anchors, so that wide bounds cost no digits.
        span = upper - lower
        rise = -np.expm1(-theta) * below * (upper - y)
        fall = np.expm1(theta) * above * (y - lower)
        move = np.where(theta > 0, rise, fall)
        x = np.where(span * below < np.abs(move), lower + span * below, y + move)
        return np.where(span * above < np.abs(move), upper - span * above, x)

    def curvature(self, theta: Array, x: Array, data: Data) -> Array:
        below, above = self._shares(theta, data)
        return (data.upper - data.lower) * below * above

    def slope(self, x: Array, data: Data) -> Array:
        y, lower, upper = data
        return np.log((x - lower) / (y - lower)) - np.log((upper - x) / (upper - y))

    def drift(self, theta: Array, data: Data) -> Array:
        y, lower, upper = data
        half = np.exp(0.5 * theta)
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


class _PowerLoss(Loss):
    """The loss of `Power`, for which x = y (alpha theta) ** (1 / alpha) (Cressie and Read 1984)."""

    form = Form.POWER

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha
        self.name = f"Power({alpha!r})"
        self._origin = 1 / alpha if abs(alpha) > _LEAST_ALPHA else 0.0

    def origin(self, data: Data) -> Values:
        return self._origin

    def _log_factor(self, theta: Array) -> Array:
        if self._origin:
            return np.log(np.maximum(theta / self._origin, 0)) / self.alpha
        return np.log1p(np.maximum(self.alpha * theta, -1)) / self.alpha

    def value(self, theta: Array, data: Data) -> Array:
        return data.y * self.drift(theta, data)

    def curvature(self, theta: Array, x: Array, data: Data) -> Array:
        return np.where(x > 0, data.y * np.exp((1 - self.alpha) * self._log_factor(theta)), 0.0)

    def slope(self, x: Array, data: Data) -> Array:
        return np.expm1(self.alpha * np.log(x / data.y)) / self.alpha

    def primal_curvature(self, x: Array, data: Data) -> Array:
        return data.y * (x / data.y) ** (1 - self.alpha)

    def drift(self, theta: Array, data: Data) -> Array:
        return np.exp(self._log_factor(theta))

    def scaled(self, factor: Array) -> Array | None:
        return factor**self.alpha / self.alpha if self._origin else None


class _PartlySquared(Loss):
    """One loss for some entries and the quadratic loss for the others. Its traits are those of the first."""

    def __init__(self, loss: Loss, is_squared: Array) -> None:
        self._losses = Quadratic(), loss
        self._is_squared = is_squared
        for trait in ("name", "signed", "multiplicative", "needs_bounds", "degree", "has_constant_curvature"):
            setattr(self, trait, getattr(loss, trait))

    def _each(self, compute: Callable[[Loss], Values]) -> Array:
        return np.where(self._is_squared, *map(compute, self._losses))

    def domain(self, data: Data) -> tuple[Values, Values]:
        return self._each(lambda loss: loss.domain(data)[0]), self._each(lambda loss: loss.domain(data)[1])

    def origin(self, data: Data) -> Values:
        return self._each(lambda loss: loss.origin(data))

    def value(self, theta: Array, data: Data) -> Array:
        return self._each(lambda loss: loss.value(theta, data))

    def curvature(self, theta: Array, x: Array, data: Data) -> Array:
        return self._each(lambda loss: loss.curvature(theta, x, data))

    def slope(self, x: Array, data: Data) -> Array:
        return self._each(lambda loss: loss.slope(x, data))

    def primal_curvature(self, x: Array, data: Data) -> Array:
        return self._each(lambda loss: loss.primal_curvature(x, data))

    def drift(self, theta: Array, data: Data) -> Array:
        return self._each(lambda loss: loss.drift(theta, data))


LOSSES = {loss.name: loss for loss in (Entropic(), Chi2(), Logistic(), Quadratic(), Additive(), Gras())}


def find_loss(loss: object) -> Loss:
    """Turn the argument ``loss`` into its object."""
    if isinstance(loss, Power):
        alpha = float(loss.alpha)
        named = {0.0: LOSSES["entropic"], 1.0: LOSSES["chi2"]}
        return named.get(alpha) or _PowerLoss(alpha)
    if isinstance(loss, str) and loss in LOSSES:
        return LOSSES[loss]
    raise InputError(f"Unknown loss {loss!r}. Use {', '.join(map(repr, LOSSES))} or xrake.Power(alpha).")


def _sign(y: Array) -> Array:
    return np.where(y < 0, -1.0, 1.0)
