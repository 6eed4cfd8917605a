"""Time periods: which one holds each time step, and which one each of a margin's stamps names.

"Times" are the data's time steps, and "stamps" are the labels of a margin's totals.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import Grouper, TimeResampler

from xrake.advice import either
from xrake.cf.intervals import DAY, Intervals, Known, gaps_between, months_of, whole_months
from xrake.core.arrays import Array, ratio
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import align, text

LONGEST_REGULAR_STEP = 1.5
"""In median steps, the longest that is no gap: months differ by less, and a lacking step makes it 2."""

_EARLY_STAMPS_TRIED = 2
"""How many stamps before the data are tried: one may name its first period, and a second is a duplicate."""

_SUSPECT_STRIDE = 3
"""Totals evenly this many periods apart, or more, suggest a longer frequency, as quarters do for months."""

_PERIOD_DAYS = {"YS": (360, 366), "QS": (89, 92), "MS": (28, 31), "D": (1, 1), "h": (0.04, 0.042)}
"""The least and the greatest length in days, on any calendar, of each frequency that a hint may name."""

_USUAL_PERIOD_DAYS = 30
"""Where the stamps show no step, a hint names months, the commonest period."""

_MONTH = pd.Timedelta(days=30.44)
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()
_MONTHS_BY_NAME = {"year": 12, "season": 3, "quarter": 3, "month": 1}
"""The months in each period of a grouping whose name ends so."""

_ALIKE = 0.11
"""The share by which the steps of a series may differ, as months do."""

_ROUGHLY = 0.05
"""The error in the share of a period, since months differ in length."""

_NEARLY_ALL = 0.999
"""The most that is reported of a period that lacks a step, whose length is only known roughly."""


class Periods:
    """The periods that a resampler cuts the data's times into."""

    def __init__(self, times: pd.Index, resampler: Grouper) -> None:
        self.times = times.dropna().unique().sort_values()
        self.resampler = resampler

    def _cut(self, times: pd.Index) -> tuple[Array, pd.Index]:
        """Resample sorted times. Return the number of each one's period, and the label of each period."""
        resampler = copy.deepcopy(self.resampler)
        codes = np.full(len(times), -1)
        is_cut = np.ones(len(times), bool)
        if hasattr(resampler, "season_inds"):
            # xarray fails on times that lie in no season, unless others surround them, and on a zone.
            is_cut = np.isin(times.month, np.concatenate(resampler.season_inds))
            times = times.tz_localize(None) if getattr(times, "tz", None) else times
            if not is_cut.any():
                return codes, times[:0]
        coordinate = xr.Dataset(coords={"time": times[is_cut].rename("time")})["time"]
        if hasattr(resampler, "drop_incomplete"):
            resampler.drop_incomplete = False
        try:
            encoded = resampler.factorize(coordinate)
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{self.resampler!r} cannot cut the data's times: {error}") from None
        codes[is_cut] = encoded.codes.values
        return codes, encoded.full_index

    def number(self, stamps: pd.Index) -> Array:
        """Number the period of each stamp, from 0 at the data's first time; -1 before that period."""
        is_early = np.asarray(stamps < self.times[0])
        joined = self.times.append(stamps[~is_early]).dropna().unique().sort_values()
        codes, names = self._cut(joined)
        found = joined.get_indexer(stamps)
        numbers = np.where(found >= 0, codes[found], -1)

        # An earlier stamp could shift periods that count from the first time, so it is tried alone.
        first_period = codes[0]
        for stamp in stamps[is_early].sort_values()[-_EARLY_STAMPS_TRIED:]:
            pair = self.times[:1].insert(0, stamp)
            pair_codes, pair_names = self._cut(pair)
            share_a_period = pair_codes[0] == pair_codes[1] >= 0
            if share_a_period and pair_names[pair_codes[1]] == names[first_period]:
                numbers[np.asarray(stamps == stamp)] = first_period
        return numbers

    def named(self, stamps: pd.Index) -> Array | None:
        """Number the stamps as the resampler's own labels, or return None if they are not such labels.

        A resampler with a chosen `closed` or `label` may name a period by an edge that lies outside it.
        """
        has_chosen_edge = getattr(self.resampler, "closed", None) or getattr(self.resampler, "label", None)
        if not has_chosen_edge:
            return None
        _, names = self._cut(self.times)
        found = names.get_indexer(stamps)
        inside = np.asarray((stamps >= names[0]) & (stamps <= names[-1]))
        if inside.any() and (found[inside] >= 0).all():
            return found
        return None

    def covered(self, periods: Array) -> Array:
        """The share of each period that the times cover: 1, unless a step is lacking at an end or in a gap."""
        if len(self.times) < 2:
            return np.ones(len(periods))
        gaps = gaps_between(self.times)
        usual = _usual(gaps)
        is_regular = gaps <= LONGEST_REGULAR_STEP * usual
        step: Any = timedelta(seconds=gaps[is_regular].max())
        if _are_business_days(self.times, usual):
            step = pd.offsets.BusinessDay()
            is_regular = np.asarray(self.times[:-1] + step >= self.times[1:])
            usual *= 7 / 5

        # A period is partial if one more step beyond an unbroken run of times would still lie in it.
        run_starts = self.times[np.append(True, ~is_regular)]
        run_ends = self.times[np.append(~is_regular, True)]
        edges = run_starts.append(run_ends)
        beyond = (run_starts - step).append(run_ends + step)
        edge_periods = self.number(edges)
        is_partial = (edge_periods == self.number(beyond)) & (edge_periods >= 0)
        is_partial = np.isin(periods, edge_periods[is_partial])
        if not is_partial.any():
            return np.ones(len(periods))
        counts = np.bincount(self.number(self.times) + 1, minlength=periods.max() + 2)[periods + 1]
        shares = counts * (usual / self._length().total_seconds())
        return np.where(is_partial, np.minimum(shares, _NEARLY_ALL), 1.0)

    def _length(self) -> pd.Timedelta:
        """About how long a period is."""
        if hasattr(self.resampler, "season_inds"):
            return _MONTH * min(map(len, self.resampler.season_inds))
        starts = xr.date_range("2001-01-01", periods=2, freq=getattr(self.resampler, "freq", None))
        return pd.Timedelta(starts[1] - starts[0])


def _are_business_days(times: pd.Index, step: float) -> bool:
    """Whether the times are days, and span a weekend but hold none."""
    if not isinstance(times, pd.DatetimeIndex) or step != DAY:
        return False
    return bool(times.day_of_week.max() < 5 and times[-1] - times[0] > pd.Timedelta(weeks=1))


def match(
    times: pd.Index, stamps: pd.Index, resampler: Grouper, dim: Hashable, what: str
) -> tuple[Array, Array]:
    """Give each time the position of the stamp of its period, and each stamp the share that is covered."""
    periods = Periods(times, resampler)
    numbers = periods.number(times.append(stamps))
    period_of_time = numbers[: len(times)]
    period_of_stamp = periods.named(stamps)
    if period_of_stamp is None:
        period_of_stamp = numbers[len(times) :]
    has_period = period_of_stamp >= 0

    frequency = getattr(resampler, "freq", "a season")
    strides = np.diff(np.sort(period_of_stamp[has_period]))
    if len(strides) and strides.min() == strides.max() >= _SUSPECT_STRIDE:
        doubt(
            Doubt.BLOCK_ON_ONE_CELL,
            f"On {dim!r}, {what} has a total for only one in every {strides[0]} periods of {frequency!r}, and it "
            "applies to that period alone. Use a longer frequency; or, if that is meant, add the other periods as NaN.",
        )
    shares_period = pd.Index(period_of_stamp).duplicated(keep=False) & has_period
    if shares_period.any():
        raise InputError(
            f"On {dim!r}, {what} has several stamps in one period of {frequency!r}: "
            f"{text.labels(stamps[shares_period])}. Give one total a period, or a shorter frequency."
        )

    period_count = max(numbers.max(), period_of_stamp.max()) + 1
    # One spare slot at the end holds -1, for the times that are in no period.
    stamp_of_period = align.inverse(period_of_stamp, period_count + 1)
    return stamp_of_period[period_of_time], periods.covered(period_of_stamp)


def resampler_of_periods(index: pd.PeriodIndex) -> TimeResampler:
    """The resampler that cuts times into Periods like these."""
    offset = index.freq
    unit, _, anchor = offset.rule_code.partition("-")
    if unit in ("Y", "YE", "A", "Q", "QE"):
        # A Period is anchored at its last month.
        first_month = _MONTHS[(_MONTHS.index(anchor) + 1) % 12]
        return TimeResampler(f"{offset.n}{'Q' if unit[0] == 'Q' else 'Y'}S-{first_month}")
    return TimeResampler(f"{offset.n}MS" if unit in ("M", "ME") else index.freqstr)


def around(times: pd.Index, frequency: str) -> Intervals | None:
    """The period of some months, days or hours that holds each time."""
    offset = pd.tseries.frequencies.to_offset(frequency)
    unit = offset.rule_code.partition("-")[0]
    if unit in ("D", "h"):
        starts = times.floor(unit)
        return Intervals(starts, starts + timedelta(**{"days" if unit == "D" else "hours": offset.n}))
    if unit not in ("YS", "YE", "QS", "QE", "MS", "ME"):
        return None
    length = offset.n * {"Y": 12, "Q": 3, "M": 1}[unit[0]]
    anchor = getattr(offset, "month", getattr(offset, "startingMonth", 1)) - unit.endswith("S")
    months = months_of(times)
    return whole_months(times, months - (months - anchor) % length, length, Known.DECLARED)


def resampler_of_labels(times: pd.Index, labels: Array, name: str) -> Grouper | None:
    """Recognise labels that change with the day, the month, the quarter or the year, and give the resampler of those."""
    if times.hasnans:
        return None
    order = times.argsort()
    months = months_of(times)[order]
    changes = np.flatnonzero(np.diff(labels[order])) + 1
    if (months[changes] == months[changes - 1]).any():
        days = times[order].floor("D")
        return (
            TimeResampler("D") if np.array_equal(changes, np.flatnonzero(days[1:] != days[:-1]) + 1) else None
        )
    # A change across a gap may have come at any month of it.
    starts = months[changes][months[changes] == months[changes - 1] + 1]
    length = next((n for word, n in _MONTHS_BY_NAME.items() if name.lower().endswith(word)), None)
    if len(starts) > 1:
        length = int(np.gcd.reduce(np.diff(starts)))
    if length is None or length not in _MONTHS_BY_NAME.values():
        return None
    first = starts[0] if len(starts) else (11 if name.lower().endswith("season") else 0)
    edges = np.flatnonzero(np.diff((months - first) // length)) + 1
    if not np.isin(changes, edges).all():
        return None
    return TimeResampler({1: "MS", 3: f"QS-{_MONTHS[first % 12]}", 12: f"YS-{_MONTHS[first % 12]}"}[length])


def covered_by_group(times: pd.Index, resampler: Grouper, codes: Array, groups: int) -> Array:
    """The mean share that the times cover of the periods in each group. `codes` gives each time's group."""
    periods = Periods(times, resampler)
    numbers, first = np.unique(periods.number(times), return_index=True)
    group = codes[first] + 1
    covered = periods.covered(numbers)
    shares = np.bincount(group, covered, groups + 1)
    # The winters at the two ends of a calendar year make up a whole one.
    has_two_ends = np.bincount(group, covered < 1, groups + 1) == 2
    is_whole = has_two_ends & (np.abs(shares - np.rint(shares)) < _ROUGHLY)
    return np.where(is_whole, 1.0, ratio(shares, np.bincount(group, minlength=groups + 1), 1.0))[1:]


def are_regular(times: pd.Index) -> bool:
    """Whether most steps are alike, as those of a series are, and those between events are not."""
    gaps = gaps_between(times)
    return len(gaps) > 0 and bool(np.mean(np.abs(gaps / _usual(gaps) - 1) <= _ALIKE) > 0.5)


def holds_times(index: pd.Index | None) -> bool:
    return isinstance(index, pd.PeriodIndex) or (index is not None and bool(align.calendar(index)))


def hint(dim: Hashable, stamps: pd.Index | None) -> str:
    """Show how to make each total apply to a period, at the frequency that the stamps suggest."""
    step = step_of(stamps) if holds_times(stamps) else None
    days = _USUAL_PERIOD_DAYS if step is None else step.total_seconds() / DAY
    frequency = f"{days:.0f}D"
    for name, (shortest, longest) in _PERIOD_DAYS.items():
        if shortest <= days <= longest:
            frequency = name
    return (
        " For totals over periods, "
        + either(
            f"write xrake.Margin(totals, by={{{dim!r}: TimeResampler({frequency!r})}})",
            f"add --period {dim}={frequency}",
        )
        + "."
    )


def step_of(times: pd.Index) -> timedelta | None:
    """Give the usual time between steps, or None if there are not two."""
    gaps = gaps_between(times)
    return timedelta(seconds=_usual(gaps)) if len(gaps) else None


def _usual(gaps: Array) -> float:
    """The lower median, since a lacking step only ever widens a gap."""
    return float(np.quantile(gaps, 0.5, method="lower"))
