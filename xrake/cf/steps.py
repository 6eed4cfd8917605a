"""When each time step starts and ends, and so how long it lasts."""

from __future__ import annotations

from collections.abc import Hashable
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrake.cf import bounds, periods
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.options import Source

DAY = 86400.0

_SHORTEST_MONTH = 27 * DAY
_DAYS_APART = 3
"""Stamps in the middle of their months fall on days that differ by no more than this."""
_TOO_EVEN = 4
"""So many equal gaps in a row are a fixed number of days, since months differ."""
_JITTER = 1e-3
"""The share of a step by which a stamp may be off, as after storage in floating point."""


class Steps(NamedTuple):
    """The start and the end of each step. Times with a zone are in UTC."""

    starts: pd.Index
    ends: pd.Index
    is_assumed: bool = False
    """Whether the stamps were taken as the starts, although they could as well be middles or ends."""

    @property
    def seconds(self) -> Array:
        return seconds_between(self.starts, self.ends)

    def on_the_clock_of(self, zone: object) -> Steps:
        """Take times that have no zone as this zone's."""
        return self._replace(starts=_from_clock(self.starts, zone), ends=_from_clock(self.ends, zone))


def seconds_between(starts: pd.Index | object, ends: pd.Index) -> Array:
    """Subtract times in their own calendar."""
    if isinstance(ends, pd.DatetimeIndex):
        return (ends - starts).total_seconds().to_numpy()
    return (np.asarray(ends) - np.asarray(starts)).astype("m8[us]") / np.timedelta64(1, "s")


def is_time(index: pd.Index | None) -> bool:
    return periods.holds_times(index) or (
        isinstance(index, pd.IntervalIndex) and index.left.dtype.kind == "M"
    )


def duration(obj: Source) -> xr.DataArray:
    """Compute the length of each time step, in seconds.

    It comes from the step's CF bounds or its Period, and else from the frequency of the stamps, in their own
    calendar: a stamp a month gives the length of each month.

    Parameters
    ----------
    obj : DataArray or Dataset
        Anything with a dim of times. A Dataset also holds the bounds that they name.

    Returns
    -------
    DataArray
        Along that dim.
    """
    if not isinstance(obj, xr.DataArray | xr.Dataset):
        raise InputError(f"duration takes a DataArray or a Dataset, not {type(obj).__name__}.")
    name = time_coordinate(obj)
    seconds = seconds_of(bounds.attach(obj[name], obj), name)
    coords = align.own_coordinate(obj[name], name)
    return xr.DataArray(seconds, coords, name="duration").assign_attrs(units="s")


def seconds_of(array: xr.DataArray, name: Hashable) -> xr.Variable:
    """The lengths of the steps of a coordinate, whose bounds are attached."""
    coord = array.coords.variables[name]
    return xr.Variable(coord.dims, steps_of(coord, name).seconds)


def time_coordinate(obj: Source) -> Hashable:
    """Name the coordinate of the time steps: a dim of times, or else any times along one dim."""
    variables = obj.coords.variables
    names = [name for name, coord in variables.items() if coord.ndim == 1 and coord.dtype.kind in "MO"]
    names = [name for name in names if is_time(variables[name].to_index())]
    names = [name for name in names if name in obj.dims] or names
    if len(names) == 1 or "time" in names:
        return "time" if "time" in names else names[0]
    found = f"several: {text.labels(names)}" if names else f"none among {text.labels(obj.coords)}"
    raise InputError(
        f"A duration needs one coordinate of dates or Periods, and there are {found}. Decode the times, or give the "
        "length of each step as an array of your own."
    )


def steps_of(coord: xr.Variable, name: Hashable) -> Steps:
    """Find the steps from their bounds, intervals or Periods, and else from their frequency."""
    index = coord.to_index()
    if isinstance(index, pd.PeriodIndex):
        return Steps(index.to_timestamp(), (index + 1).to_timestamp())
    if isinstance(index, pd.IntervalIndex):
        return Steps(_in_utc(index.left), _in_utc(index.right))
    table = bounds.of(coord)
    if table is not None:
        return Steps(table.starts, table.ends)

    remedy = "Give it CF bounds, and pass the Dataset that holds them; or label the steps with Periods."
    if len(index.unique()) < 2 or pd.isna(np.asarray(index)).any():
        raise InputError(f"The times of {name!r} ({text.labels(index)}) show no frequency. {remedy}")
    zone = getattr(index, "tz", None)
    clock = index.tz_localize(None) if zone else index
    steps = _by_months(clock) or _by_days(clock)
    if steps is not None:
        return steps.on_the_clock_of(zone)
    index = _in_utc(index)
    step = _step(index)
    if step is None:
        raise InputError(f"The times of {name!r} ({text.labels(index)}) are not evenly spaced. {remedy}")
    return Steps(index, index + timedelta(seconds=step), is_assumed=True)


def _in_utc(times: pd.Index) -> pd.Index:
    return times.tz_convert(None) if getattr(times, "tz", None) else times


def _from_clock(times: pd.Index, zone: object) -> pd.Index:
    if zone is None:
        return times
    return _in_utc(times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward"))


def _step(times: pd.Index) -> float | None:
    """The usual time from one stamp to the next, if all are whole multiples of it."""
    ordered = times.unique().sort_values()
    gaps = seconds_between(ordered[:-1], ordered[1:])
    if not len(gaps):
        return None
    multiples = np.rint(gaps / gaps.min())
    step = gaps.sum() / multiples.sum()
    is_even = (np.abs(gaps - multiples * step) <= _JITTER * step).all()
    # Stamps on scattered days are all whole days apart, but no day is their step.
    return float(step) if is_even and 2 * (multiples == 1).sum() > len(gaps) else None


def _by_days(times: pd.Index) -> Steps | None:
    """Whole days, or runs of them, whatever the hour of their stamps."""
    step = _step(times)
    days = round((step or 0) / DAY)
    if step is None or days < 1 or abs(step / DAY - days) > _JITTER:
        return None
    starts = times.floor("D")
    return Steps(starts, starts + timedelta(days=days), is_assumed=days > 1)


def _by_months(times: pd.Index) -> Steps | None:
    """Whole months, quarters or years, stamped on their first day, their last, or in between."""
    ordered = times.unique().sort_values()
    if len(ordered) < 2 or seconds_between(ordered[:-1], ordered[1:]).min() < _SHORTEST_MONTH:
        return None
    day = np.asarray(times.day)
    is_last = (np.asarray((times + timedelta(days=1)).day) == 1).all()
    month = 12 * np.asarray(times.year) + np.asarray(times.month) - 1
    gaps = np.diff(np.unique(month))
    if (
        len(gaps) < len(ordered) - 1
        or (np.ptp(day) > _DAYS_APART and not is_last)
        or (gaps % gaps.min()).any()
    ):
        return None
    apart = seconds_between(ordered[:-1], ordered[1:])
    if len(apart) >= _TOO_EVEN and not np.ptp(apart) and np.ptp(day) and gaps.min() == 1:
        return None
    length = gaps.min()
    first = month - (length - 1 if is_last else 0 if (day == 1).all() else length // 2)

    calendar = align.calendar(times)
    year, month_of_year = divmod(int(first.min()), 12)
    starts = xr.date_range(
        f"{year:04}-{month_of_year + 1:02}-01",
        periods=int(np.ptp(first) + length + 1),
        freq="MS",
        calendar="standard" if calendar == "datetime64" else str(calendar),
        use_cftime=calendar != "datetime64",
    )
    # 1 July is the start of a fiscal year as often as it is the middle of a calendar's.
    is_assumed = length == 12 and (is_last or (day == 1).all()) and (first % 12 == 6).all()
    return Steps(starts[first - first.min()], starts[first - first.min() + length], bool(is_assumed))
