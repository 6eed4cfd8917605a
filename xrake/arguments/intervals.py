"""Bring an `Interval` to a plain array."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import xarray as xr

from xrake.errors import InputError
from xrake.interval import END, Interval, quantile
from xrake.labels import align
from xrake.labels.numeric import numeric
from xrake.labels.origin import ORIGIN, origin_of


def as_variance(interval: Interval, read: Callable[[Any, str], Any]) -> xr.DataArray:
    """Give the variance of a margin of error, or else the two ends along `END`. `read` gives a part as an array."""
    if interval.plus_minus is not None:
        error = numeric(read(interval.plus_minus, "plus_minus"), "plus_minus")
        # A negative one is then refused as a variance is. Censuses write codes so.
        deviation = error.data.astype(float) / quantile(interval.confidence)
        return error.copy(data=deviation * abs(deviation))
    ends = [
        numeric(read(getattr(interval, name), name), name).reset_coords(drop=True) for name in ("low", "high")
    ]
    try:
        ends = list(xr.broadcast(*xr.align(*ends, join="outer")))
    except ValueError as error:
        raise InputError(f"The ends of an Interval do not match: {error}") from None
    if any(map(align.is_sparse, ends)) and not all(map(align.is_sparse, ends)):
        ends = [end.copy(data=align.dense(end.variable).data) for end in ends]
    both = xr.concat(ends, END, combine_attrs="drop")
    both.encoding = {ORIGIN: origin} if (origin := origin_of(ends[0])) else {}
    return both
