"""Time stamps that CF bounds contradict, or that look like the ends of their periods."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import keyword
from xrake.cf import bounds
from xrake.checks.check import Check
from xrake.checks.coverage import time_dim
from xrake.core.arrays import Array
from xrake.doubt import Doubt
from xrake.labels import align, text
from xrake.layout.layout import Layout
from xrake.layout.targets import Target

_LONGEST_MONTH = 31 / 28
"""By this factor may one period be longer than the next."""


def against_bounds(layout: Layout, target: Target) -> Iterator[Check]:
    """Compare each grouping along a time with the bounds that the data and the totals have, or have lost."""
    for dim, grouping in target.groupings.items():
        time = time_dim(layout, grouping)
        if time is None or grouping.source.chunks is not None:
            continue
        ours = layout.data.coords.variables[time]
        theirs = target.values.coords.variables[dim] if grouping.is_timed else None
        if bounds.name_of(ours) is None and (theirs is None or bounds.name_of(theirs) is None):
            continue
        times = layout.times(time)
        order = times.argsort()
        times = times[order]
        codes = grouping.codes.values[order]

        messages = []
        if _look_like_ends(times):
            messages.append(_word_lost(ours, "the data"))
        if theirs is not None:
            table = bounds.of(theirs)
            if table is not None:
                messages.append(_word_other_periods(target.what, table, times, codes))
            elif codes[0] < 0 and _starts_a_month(theirs.to_index()) and _lacks_one_period(codes):
                messages.append(_word_lost(theirs, target.what))
        for message in filter(None, messages):
            yield Check(Doubt.LABELS_DISAGREE, str, (message,))


def _look_like_ends(times: pd.Index) -> bool:
    """Whether sorted times run from just after the start of a month or a year, to the very start of another."""
    if len(times) < 2 or not _starts_a_month(times[-1:]):
        return False
    if _starts_a_month(times):
        return bool(times[0].month == 2 and times[-1].month == 1)
    return _starts_a_month(times[:1] - (times[1] - times[0]))


def _starts_a_month(times: pd.Index) -> bool:
    return bool(align.calendar(times)) and bool(((times.day == 1) & (times.hour == 0)).all())


def _lacks_one_period(codes: Array) -> bool:
    """Whether the steps before the first total are about as many as those under it, or fewer."""
    before = int((codes >= 0).argmax())
    return bool(before <= _LONGEST_MONTH * np.count_nonzero(codes == codes[before]))


def _word_lost(coord: xr.Variable, what: str) -> str | None:
    name = bounds.name_of(coord)
    if name is None or bounds.was_found(coord):
        return None
    return (
        f"The times of {what} look stamped at the end of their periods, and their bounds {name!r} are not at hand, "
        "so each is taken for the period that starts there. Pass the Dataset that holds the bounds; or, if the "
        "stamps are right, delete the attribute 'bounds' of the times."
    )


def _word_other_periods(what: str, table: bounds.Bounds, times: pd.Index, codes: Array) -> str | None:
    """Find the totals whose bounds hold other steps than their periods do."""
    if align.calendar(table.starts) != align.calendar(times) or getattr(times, "tz", None):
        return None
    first = times.searchsorted(table.starts)
    last = times.searchsorted(table.ends, side="right")
    # A step on an edge may belong to either side.
    surely = np.maximum(times.searchsorted(table.ends) - times.searchsorted(table.starts, side="right"), 0)
    steps = np.arange(len(times))
    is_grouped = codes >= 0
    is_inside = is_grouped & (steps >= first[codes]) & (steps < last[codes])
    grouped = np.bincount(codes[is_grouped], minlength=len(first))
    inside = np.bincount(codes[is_inside], minlength=len(first))
    differs = (inside < grouped) | (inside < surely)
    if not differs.any():
        return None
    at = differs.argmax()
    return (
        f"The total of {what} at {text.label(table.stamps[at])} has bounds from {text.label(table.starts[at])} to "
        f"{text.label(table.ends[at])}, but {keyword('by')} puts it on another period. Use the frequency of the "
        "bounds, such as 'QS' or 'YS-OCT'; or, if the period is meant, delete the attribute 'bounds' of the times."
    )
