"""An uncertainty as it is published: limits, or a margin of error."""

from __future__ import annotations

import numbers
from dataclasses import KW_ONLY, dataclass
from statistics import NormalDist
from typing import Literal

import xarray as xr

from xrake.advice import argument, keyword
from xrake.errors import InputError

Scale = Literal["log", "logit", "linear"]

END = "end of the interval"
"""The dim along which an array of variances holds the two ends of an interval instead."""


@dataclass(frozen=True, eq=False)
class Interval:
    """Published limits, or a margin of error, in place of a ``variance``. The errors are taken as independent.

    With z the normal quantile and g the scale, the variance of a value y is ``((g(high) - g(low)) / (2 z g'(y)))**2``.
    If an end is on or beyond the edge of g's domain, the other half alone gives it. If y is, or both ends are, the
    scale is linear.

    Parameters
    ----------
    low, high : number, DataArray or str
        The ends. A string names a variable of the Dataset.
    confidence : float
        The probability that the interval holds.
    scale : {"log", "logit", "linear"}, optional
        By default that of the loss: log under the entropic loss, logit under the logistic, and otherwise linear.
    plus_minus : number, DataArray or str
        A margin of error, in place of the ends. The variance is ``(plus_minus / z)**2``.
    """

    low: float | xr.DataArray | str | None = None
    high: float | xr.DataArray | str | None = None
    confidence: float = 0.95
    _: KW_ONLY
    scale: Scale | None = None
    plus_minus: float | xr.DataArray | str | None = None

    def __post_init__(self) -> None:
        given = [end is not None for end in (self.low, self.high)]
        if any(given) if self.plus_minus is not None else not all(given):
            raise InputError("An Interval takes both low and high, or else plus_minus.")
        if not isinstance(self.scale, str | None) or self.scale not in (None, "log", "logit", "linear"):
            raise InputError(f"The scale of an Interval is 'log', 'logit' or 'linear', not {self.scale!r}.")
        if self.plus_minus is not None and self.scale not in (None, "linear"):
            raise InputError(
                f"A margin of error is the same on both sides, so its scale is linear, not {self.scale!r}."
            )
        quantile(self.confidence)


def quantile(confidence: object) -> float:
    """So many standard errors either way hold a normal value with this probability."""
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise InputError(
            f"{argument('confidence')} lies between 0 and 1, as in {keyword('confidence', 0.95)}, not {confidence!r}."
        )
    return NormalDist().inv_cdf((1 + float(confidence)) / 2)


def power_of(name: str, value: object) -> int:
    """The power of the data's units that an argument is in."""
    return 2 if name in ("variance", "covariance") and END not in getattr(value, "dims", ()) else 1
