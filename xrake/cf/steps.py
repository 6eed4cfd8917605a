"""When each time step starts and ends, and so how long it lasts."""

from __future__ import annotations

from collections.abc import Hashable
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr

from xrake.cf import bounds, periods
from xrake.cf.intervals import DAY, Intervals, Known, gaps_between, months_of, whole_months
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.options import Source

_WITHIN = "xrake_within"
"""The key, in the encoding of a time coordinate, of the frequencies of the periods that no step outlasts."""

_SHORTEST_MONTH = 27 * DAY
_DAYS_APART = 3
"""Stamps in the middle of their months fall on days that differ by no more than this."""
_TOO_EVEN = 4
"""So many equal gaps in a row are a fixed number of days, since months differ."""
_JITTER = 1e-3
"""The share of a step by which a stamp may be off, as after storage in floating point."""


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
    return xr.Variable(coord.dims, steps_of(coord, name).widths)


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


def within_periods(data: xr.DataArray, name: Hashable, frequencies: list[str]) -> xr.DataArray:
    """Note on the times that their totals are for periods of these frequencies."""
    data = data.copy(deep=False)
    coord = data.coords.variables[name]
    coord.encoding = coord.encoding | {_WITHIN: frequencies}
    return data


def steps_of(coord: xr.Variable, name: Hashable) -> Intervals:
    """Find the steps. One that would outlast the period of its own total is that period."""
    steps = _own_steps(coord, name)
    for frequency in coord.encoding.get(_WITHIN, ()):
        inside = bounds.middles(coord)
        period = periods.around(
            inside.tz_localize(None) if getattr(inside, "tz", None) else inside, frequency
        )
        if (
            period is not None
            and (is_longer := steps.widths > periods.LONGEST_REGULAR_STEP * period.widths).any()
        ):
            ends = (np.where(is_longer, new, old) for new, old in zip(period[:2], steps[:2], strict=True))
            steps = Intervals(*map(type(steps.low), ends))
    return steps


def on_the_clock_of(steps: Intervals, zone: object) -> Intervals:
    """Take times that have no zone as this zone's."""
    return steps._replace(low=_from_clock(steps.low, zone), high=_from_clock(steps.high, zone))


def _own_steps(coord: xr.Variable, name: Hashable) -> Intervals:
    """Find the steps from their bounds, intervals or Periods, and else from their frequency."""
    index = coord.to_index()
    if isinstance(index, pd.PeriodIndex):
        return Intervals(index.to_timestamp(), (index + 1).to_timestamp())
    if isinstance(index, pd.IntervalIndex):
        return Intervals(_in_utc(index.left), _in_utc(index.right))
    table = bounds.of(coord)
    if table is not None:
        return Intervals(table.starts, table.ends)

    remedy = "Give it CF bounds, and pass the Dataset that holds them; or label the steps with Periods."
    if len(index.unique()) < 2 or pd.isna(np.asarray(index)).any():
        raise InputError(f"The times of {name!r} ({text.labels(index)}) show no frequency. {remedy}")
    zone = getattr(index, "tz", None)
    clock = index.tz_localize(None) if zone else index
    steps = _by_months(clock) or _by_days(clock)
    if steps is not None:
        return on_the_clock_of(steps, zone)
    index = _in_utc(index)
    step = _step(index)
    if step is None:
        raise InputError(f"The times of {name!r} ({text.labels(index)}) are not evenly spaced. {remedy}")
    return Intervals(index, index + timedelta(seconds=step), known=Known.GUESSED)


def _in_utc(times: pd.Index) -> pd.Index:
    return times.tz_convert(None) if getattr(times, "tz", None) else times


def _from_clock(times: pd.Index, zone: object) -> pd.Index:
    if zone is None:
        return times
    return _in_utc(times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward"))


def _step(times: pd.Index) -> float | None:
    """The usual time from one stamp to the next, if all are whole multiples of it."""
    gaps = gaps_between(times)
    if not len(gaps):
        return None
    multiples = np.rint(gaps / gaps.min())
    step = gaps.sum() / multiples.sum()
    is_even = (np.abs(gaps - multiples * step) <= _JITTER * step).all()
    # Stamps on scattered days are all whole days apart, but no day is their step.
    return float(step) if is_even and 2 * (multiples == 1).sum() > len(gaps) else None


def _by_days(times: pd.Index) -> Intervals | None:
    """Whole days, or runs of them, whatever the hour of their stamps."""
    step = _step(times)
    days = round((step or 0) / DAY)
    if step is None or days < 1 or abs(step / DAY - days) > _JITTER:
        return None
    starts = times.floor("D")
    return Intervals(
        starts, starts + timedelta(days=days), known=Known.GUESSED if days > 1 else Known.INFERRED
    )


def _by_months(times: pd.Index) -> Intervals | None:
    """Whole months, quarters or years, stamped on their first day, their last, or in between."""
    apart = gaps_between(times)
    if not len(apart) or apart.min() < _SHORTEST_MONTH:
        return None
    day = np.asarray(times.day)
    is_last = (np.asarray((times + timedelta(days=1)).day) == 1).all()
    month = months_of(times)
    gaps = np.diff(np.unique(month))
    if len(gaps) < len(apart) or (np.ptp(day) > _DAYS_APART and not is_last) or (gaps % gaps.min()).any():
        return None
    if len(apart) >= _TOO_EVEN and not np.ptp(apart) and np.ptp(day) and gaps.min() == 1:
        return None
    length = gaps.min()
    first = month - (length - 1 if is_last else 0 if (day == 1).all() else length // 2)

    # 1 July is the start of a fiscal year as often as it is the middle of a calendar's.
    is_guess = length == 12 and (is_last or (day == 1).all()) and (first % 12 == 6).all()
    return whole_months(times, first, int(length), Known.GUESSED if is_guess else Known.INFERRED)
