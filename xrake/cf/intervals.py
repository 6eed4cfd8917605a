"""Where each cell or time step starts and ends, and how that is known."""

from __future__ import annotations

from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xrake.core.arrays import Array
from xrake.labels import align

DAY = 86400.0


class Known(Enum):
    """Where some intervals came from."""

    DECLARED = auto()
    """From CF bounds, or from labels that are intervals or Periods."""
    INFERRED = auto()
    """From the spacing of the labels."""
    GUESSED = auto()
    """From stamps that were taken as starts, and could as well be middles or ends."""


class Intervals(NamedTuple):
    """The lesser and the greater end of each: numbers, or times in UTC. Rounding may have moved them by `error`."""

    low: Any
    high: Any
    error: float = 0.0
    known: Known = Known.DECLARED

    @property
    def widths(self) -> Array:
        """In seconds, for times."""
        return (
            seconds_between(self.low, self.high) if isinstance(self.high, pd.Index) else self.high - self.low
        )

    def since(self, origin: object) -> Intervals:
        """Times as seconds."""
        return self._replace(low=seconds_between(origin, self.low), high=seconds_between(origin, self.high))


def seconds_between(starts: object, ends: pd.Index) -> Array:
    """Subtract times in their own calendar, however far apart."""
    if isinstance(ends, pd.DatetimeIndex):
        if ends.unit == "ns":
            ends = ends.as_unit("us")
            starts = starts.as_unit("us")  # type: ignore[attr-defined]
        return (ends - starts).total_seconds().to_numpy()
    return (np.asarray(ends) - np.asarray(starts)).astype("m8[us]") / np.timedelta64(1, "s")


def gaps_between(times: pd.Index) -> Array:
    """The seconds from each distinct time to the next."""
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    ordered = times.dropna().unique().sort_values()
    return seconds_between(ordered[:-1], ordered[1:])


def months_of(times: pd.Index) -> Array:
    """Count the months from the start of the year 0."""
    return 12 * np.asarray(times.year, np.int64) + np.asarray(times.month) - 1


def whole_months(like: pd.Index, first: Array, count: int, known: Known) -> Intervals:
    """Runs of `count` months from each `first`, as `months_of` counts them, in the calendar of some times."""

    def starts(months: Array) -> pd.Index:
        if align.calendar(like) == "datetime64":
            unit = "us" if like.unit == "ns" else like.unit
            return pd.DatetimeIndex((months - 12 * 1970).astype("M8[M]").astype(f"M8[{unit}]"))
        midnight = like[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        distinct, at = np.unique(months, return_inverse=True)
        return type(like)(
            [midnight.replace(year=month // 12, month=month % 12 + 1) for month in distinct.tolist()]
        )[at]

    return Intervals(starts(first), starts(first + count), known=known)
