"""Text such as 2018-Q1 stays as typed, and counts as its period where a time is needed."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import pandas as pd
import xarray as xr
from xarray.groupers import TimeResampler

from xrake.arguments.quantities import plain
from xrake.cf import periods, steps
from xrake.labels.origin import origin_of
from xrake.labels.spelling import periods_of
from xrake.margin import OF_THE_TOTALS, Margin
from xrake.names import listed

_PARTS = {
    "year": "YS",
    "season": "QS-DEC",
    "quarter": "QS",
    "month": "MS",
    "dayofyear": "D",
    "day": "D",
    "hour": "h",
}
"""The frequency of each part of a time."""


def spelled_times(
    data: xr.DataArray, margins: Iterable[object], measure: object
) -> dict[Hashable, pd.PeriodIndex]:
    """Give the periods of each dim whose labels are text, if the call needs them as times."""
    found = {}
    for dim, index in data.indexes.items():
        own = periods_of(index) if dim in data.dims and index.dtype.kind in "OUST" else None
        if own is not None and own.is_unique:
            has_duration = any(
                isinstance(item, str) and item == "duration"
                for item in (measure if isinstance(measure, list | tuple) else [measure])
            )
            if has_duration or any(_needs_times(margin, dim, own) for margin in margins):
                found[dim] = own
    return found


def _needs_times(margin: object, dim: Hashable, ours: pd.PeriodIndex) -> bool:
    by = getattr(margin, "by", None)
    for key, labels in (
        by.items() if isinstance(by, Mapping) else enumerate(by if isinstance(by, list | tuple) else [by])
    ):
        if (key == dim and isinstance(labels, TimeResampler)) or (
            isinstance(labels, str) and labels.startswith(f"{dim}.")
        ):
            return True
    if isinstance(margin, Margin) and dim in listed(margin.overlap):
        return True
    totals = margin.values if isinstance(margin, Margin) else margin
    index = (
        totals.index
        if isinstance(totals, pd.Series) and totals.index.name == dim
        else getattr(plain(totals), "indexes", {}).get(dim)
    )
    if index is None or (isinstance(by, Mapping) and dim in by):
        return False
    theirs = periods_of(index[: 1 + len(index) // 2]) if len(index) else None
    return periods.holds_times(index) or (theirs is not None and theirs.dtype != ours.dtype)


def with_periods(margin: Margin, data: xr.DataArray) -> Margin:
    """Against times, a margin's text is its periods. So are years from a table, or beside data that spelled its own."""
    changes = {}
    for name in OF_THE_TOTALS:
        array = getattr(margin, name)
        for dim, index in array.indexes.items() if isinstance(array, xr.DataArray) else ():
            ours = data.indexes.get(dim)
            is_grouped_otherwise = not isinstance(
                (margin.by or {}).get(dim, TimeResampler("YS")), TimeResampler
            )
            if ours is None or not periods.holds_times(ours) or is_grouped_otherwise:
                continue
            may_be_years = origin_of(array) is not None or isinstance(ours, pd.PeriodIndex)
            theirs = periods_of(index) if index.dtype.kind not in "iu" or may_be_years else None
            if theirs is not None:
                changes[name] = array = array.assign_coords({dim: theirs})
    return replace(margin, **changes)  # type: ignore[arg-type]


def within_its_totals(data: xr.DataArray, margins: Iterable[object]) -> xr.DataArray:
    """Note on the data's times the periods that its totals are for, which no step may outlast."""
    name = steps.time_coordinate(data)
    (dim,) = data[name].dims
    frequencies = []
    for margin in margins:
        by = getattr(margin, "by", None)
        for key, labels in (
            by.items() if isinstance(by, Mapping) else enumerate(by if isinstance(by, list | tuple) else [by])
        ):
            if isinstance(labels, TimeResampler) and key == name:
                frequencies.append(str(getattr(labels.freq, "freqstr", labels.freq)))
            elif isinstance(labels, str) and labels.startswith(f"{name}."):
                frequencies.append(_PARTS.get(labels.rpartition(".")[2], ""))
            elif getattr(labels, "dims", None) == (dim,):
                frequencies.append(
                    _PARTS.get(str(key if isinstance(by, Mapping) else getattr(labels, "name", None)), "")
                )
        totals = plain(margin.values if isinstance(margin, Margin) else margin)
        indexes = (
            {totals.index.name: totals.index}
            if isinstance(totals, pd.Series)
            else getattr(totals, "indexes", {})
        )
        for key, index in indexes.items():
            if key == name and name not in listed(getattr(margin, "overlap", None)) and not by:
                theirs = index if isinstance(index, pd.PeriodIndex) else periods_of(index)
                frequencies += [] if theirs is None else [str(periods.resampler_of_periods(theirs).freq)]
            elif key in data.coords and data[key].dims == (dim,):
                frequencies.append(_PARTS.get(str(key), ""))
    return steps.within_periods(
        data, name, [word for word in frequencies if re.fullmatch(r"\d*[A-Za-z]+(-[A-Z]+)?", word)]
    )
