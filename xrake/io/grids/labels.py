"""Labels that are not plain numbers, times or text, in a form that netCDF holds, and back."""

from __future__ import annotations

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import either
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import text

LABELS = "xrake_labels"
"""The attribute that says how a variable's labels were encoded."""

POSITIONS = "positions"
"""Its value on a coordinate that only keeps the length of a dim."""

_ZONE = "xrake_time_zone"
"""The attribute that holds the zone of times, which are stored in UTC."""

_PERIOD = "xrake_period"
"""The attribute that holds the frequency of Periods, which are stored as their first instants."""


def plain(variable: xr.Variable, name: Hashable) -> xr.Variable | None:
    """Return the variable in a form that netCDF holds, or None if it has one already.

    Categories and nullable numbers become their values; mixed, null, tuple and interval labels become text.
    """
    dtype: Any = variable.dtype
    if dtype.kind == "m":
        return xr.Variable(variable.dims, variable.data, variable.attrs | {LABELS: "durations"})
    if dtype == np.float16:
        return variable.astype(np.float32)
    has_numpy_dtype = isinstance(dtype, np.dtype)
    if has_numpy_dtype and dtype.kind != "O":
        return None
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _in_utc(variable, name)

    values = np.asarray(variable.values)
    if dtype.kind in "biuf":
        is_null = pd.isna(values)
        if is_null.any():
            values = np.where(is_null, np.nan, values).astype(float)
        else:
            values = values.astype(getattr(dtype, "numpy_dtype", values.dtype))
    kind = pd.api.types.infer_dtype(values.ravel(), skipna=False)
    if kind == "period" and variable.ndim == 1:
        periods = pd.PeriodIndex(values)
        starts = periods.to_timestamp().to_numpy()
        return xr.Variable(variable.dims, starts, variable.attrs | {_PERIOD: periods.freqstr})
    is_cftime = values.size > 0 and all(hasattr(value, "calendar") for value in values.flat[:1])
    if values.dtype != object or kind in ("string", "bytes", "empty") or is_cftime:
        return None if has_numpy_dtype else xr.Variable(variable.dims, values, variable.attrs)
    return _as_text(variable, values, name)


def _in_utc(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """Store times with a zone as CF's times, which are in UTC, beside the name of the zone."""
    times = pd.DatetimeIndex(variable.to_index())
    zone = str(times.tz)
    try:
        times.tz_convert(zone)
    except (KeyError, ValueError):
        raise InputError(
            f"The time zone of {name!r}, {zone}, has no name that can be saved. Convert it to a named one"
            + either(
                f": ds.assign_coords({{{name!r}: ds.indexes[{name!r}].tz_convert('UTC')}})", ", such as UTC"
            )
            + "."
        ) from None
    return xr.Variable(variable.dims, times.tz_convert(None).to_numpy(), variable.attrs | {_ZONE: zone})


def _as_text(variable: xr.Variable, values: Array, name: Hashable) -> xr.Variable:
    """Store labels as they are if they are text with gaps, and otherwise as JSON."""
    # A null label has the code -1, and so takes the last word.
    codes, distinct = pd.factorize(values.ravel())
    if all(isinstance(label, str) and label for label in distinct):
        scheme = "empty is null"
        words = [*distinct, ""]
    else:
        scheme = "json"
        try:
            words = [json.dumps(label, default=_to_json) for label in (*distinct, None)]
        except TypeError:
            raise InputError(
                f"netCDF cannot hold the labels of {name!r}: {text.labels(distinct)}. Make them text."
            ) from None
    encoded = np.array(words, object)[codes].reshape(values.shape)
    return xr.Variable(variable.dims, encoded, variable.attrs | {LABELS: scheme})


def take_duration_mark(variable: xr.Variable) -> bool:
    """Say whether an undecoded variable was saved from time spans, and remove the mark that says so."""
    if variable.attrs.get(LABELS) == "durations":
        del variable.attrs[LABELS]
        return True
    return str(variable.attrs.get("dtype")).startswith("timedelta")


def restored(variable: xr.Variable) -> xr.Variable | None:
    """Undo `plain`, or return None if there is nothing to undo."""
    attrs = dict(variable.attrs)
    are_times = variable.dtype.kind == "M" and variable.ndim == 1
    labels: Array | pd.Index
    if LABELS in attrs:
        labels = _from_text(variable, attrs.pop(LABELS))
    elif are_times and _ZONE in attrs:
        labels = pd.DatetimeIndex(variable.values, tz="UTC").tz_convert(attrs.pop(_ZONE))
    elif are_times and _PERIOD in attrs:
        labels = pd.DatetimeIndex(variable.values).to_period(attrs.pop(_PERIOD))
    else:
        return None
    return xr.Variable(variable.dims, labels, attrs)


def _to_json(label: object) -> object:
    if isinstance(label, pd.Interval):
        return {"interval": [label.left, label.right, label.closed]}
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, np.generic):
        return label.item()
    raise TypeError


def _from_json(item: Any) -> Any:
    """Restore a label from its parsed JSON."""
    if item is None:
        return np.nan
    if isinstance(item, list):
        return tuple(map(_from_json, item))
    if not isinstance(item, dict):
        return item
    if "time" in item:
        return pd.Timestamp(item["time"])
    if "period" in item:
        ordinal, frequency = item["period"]
        return pd.Period(ordinal=ordinal, freq=frequency)
    return pd.Interval(*_from_json(item["interval"]))


def _from_text(variable: xr.Variable, scheme: str) -> Array:
    """Restore the labels that `_as_text` wrote."""
    codes, words = pd.factorize(variable.values.ravel().astype(object))
    labels = []
    for word in words:
        labels.append(_from_json(json.loads(word)) if scheme == "json" else word or np.nan)
    # Unlike np.array, fromiter keeps a tuple as one element.
    return np.fromiter(labels, object)[codes].reshape(variable.shape)
