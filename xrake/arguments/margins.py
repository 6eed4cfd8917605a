"""Make a `Margin` of arrays from each of the forms in which totals may be given."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import Grouper

from xrake.advice import keyword
from xrake.arguments.geometry import with_cells_of_its_own
from xrake.arguments.intervals import as_variance
from xrake.arguments.quantities import in_units_of, plain
from xrake.arguments.times import with_periods
from xrake.cf import bounds, conversion, crs, periods
from xrake.errors import InputError
from xrake.interval import Interval, power_of
from xrake.labels import text
from xrake.labels.numeric import numeric
from xrake.labels.origin import ORIGIN, origin_of
from xrake.labels.spelling import fold
from xrake.margin import IN_ITS_UNITS, LACKS_COMBINATIONS, OF_THE_TOTALS, Margin, rescaled
from xrake.names import listed
from xrake.options import Margins, Source

Trim = Callable[[Margin, str], Margin]
"""Takes a margin, with the words for it, and leaves out its own totals."""


def look_up(source: Source, value: Any, keyword: str) -> Any:
    """Return the array that a string names, and any other value as it is."""
    if not isinstance(value, str):
        return value
    if isinstance(source, xr.Dataset):
        known = list(source.variables)
        kind = "variable of the Dataset"
    else:
        known = list(source.coords)
        kind = "coordinate of the data"
    if value not in known:
        raise InputError(f"{keyword}={value!r} names no {kind}. There are: {', '.join(map(str, known))}.")
    return source[value]


def by_name(margins: Margins) -> dict[str, Any]:
    """Give each margin a name: its key in a mapping, or else margin0, margin1 and so on."""
    if margins is None:
        return {}
    if isinstance(margins, Mapping) and not isinstance(margins, xr.Dataset):
        return {str(name): margin for name, margin in margins.items()}
    items = margins if isinstance(margins, list | tuple) else [margins]
    return {f"margin{number}": item for number, item in enumerate(items)}


def read_margins(
    source: Source, data: xr.DataArray, margins: Margins, trim: Trim, crops: bool
) -> dict[str, Margin]:
    return {
        name: _read_margin(source, data, name, item, trim, crops) for name, item in by_name(margins).items()
    }


def is_identity(item: object) -> bool:
    return isinstance(item, Margin) and item.of is not None


@dataclass(frozen=True)
class _CalledOnce:
    """A function that a pickle leaves behind, since a lambda has no pickle and its steps have been recorded."""

    function: Any

    def __call__(self, standin: object) -> object:
        return self.function(standin)

    def __reduce__(self) -> tuple[type, tuple[None]]:
        return _CalledOnce, (None,)


def read_identity(source: Source, name: str, margin: Margin) -> Margin:
    """Make arrays of the fields of a margin that has a function."""
    margin = replace(margin, of=_CalledOnce(margin.of))
    if isinstance(margin.values, xr.Dataset):
        margin = replace(margin, values=_only_variable(margin.values, name))
    return _with_units(
        replace(margin, **_arrays(source, name, margin, _dim_for_unnamed(name, {}, source))),
        f"margin {name!r}",
    )


def _arrays(source: Source, name: str, margin: Margin, unnamed: Hashable | None) -> dict[str, Any]:
    """Look up each field of a margin. `unnamed` is the dim of a Series whose index has no name."""
    arrays = {
        field: look_up(source, getattr(margin, field), field) for field in (*OF_THE_TOTALS, "coefficients")
    }
    arrays |= {field: _from_pandas(arrays[field], name, unnamed) for field in OF_THE_TOTALS}
    if margin.weights is None:
        arrays["weights"] = math.inf

    def read(end: object, what: str) -> Any:
        return in_units_of(
            _from_pandas(look_up(source, end, what), name, unnamed), plain(arrays["values"]), what
        )

    if isinstance(margin.variance, Interval):
        arrays["variance"] = as_variance(margin.variance, read)
    return arrays


def _read_margin(source: Source, data: xr.DataArray, name: str, item: Any, trim: Trim, crops: bool) -> Margin:
    margin = item if isinstance(item, Margin) else Margin(item)
    by = read_by(source, data, margin.by)
    holder = source if isinstance(margin.values, str) else margin.values
    if isinstance(holder, xr.Dataset) and holder is margin.values:
        margin = replace(margin, values=_only_variable(holder, name))

    arrays = _arrays(
        source, name, margin, _dim_for_unnamed(name, by or dict.fromkeys(listed(margin.overlap)), source)
    )
    by = _variables_among(arrays, source, data) | by
    margin = _with_units(replace(margin, by=by, **arrays), f"margin {name!r}")
    margin = with_periods(trim(margin, f"margin {name!r}"), data)
    if isinstance(margin.values, xr.DataArray):
        margin = replace(margin, values=crs.attach(bounds.attach(margin.values, holder), holder))
    margin = with_cells_of_its_own(margin, source, data, holder, f"margin {name!r}", crops)
    return replace(margin, by=_periods_of(margin, data) | margin.by)


def _with_units(margin: Margin, what: str) -> Margin:
    """Put the units of the totals in their attribute, and convert to those whatever else is a quantity."""
    first = next(field for field in ("values", "lower", "upper") if getattr(margin, field) is not None)
    totals = plain(getattr(margin, first))
    if isinstance(margin.units, xr.DataArray):
        return _with_units(_in_one_unit(margin, margin.units, what), what)
    if margin.units is not None:
        totals = numeric(totals, what).assign_attrs(units=margin.units)
    margin = replace(margin, coefficients=plain(margin.coefficients), **{first: totals})
    others = {}
    for field in IN_ITS_UNITS[1:]:
        value = getattr(margin, field)
        others[field] = in_units_of(value, totals, f"{field} of {what}", power_of(field, value))
    return replace(margin, **others)


def _in_one_unit(margin: Margin, units: xr.DataArray, what: str) -> Margin:
    """Convert totals that each have their own units to those of the first."""
    codes, words = pd.factorize(units.where(units != "").values.ravel())
    if not len(words) or not all(isinstance(word, str) for word in words):
        raise InputError(
            f"The units of {what} must be text, such as 'Mt/yr', not {text.labels(words) or 'empty'}."
        )
    read = [conversion.read(word, what) for word in words]
    for word, own in zip(words, read, strict=True):
        if difference := own.difference(read[0]) or (
            "they differ by an offset" if own.to(read[0])[1] else None
        ):
            raise InputError(
                f"{what} is in both {words[0]!r} and {word!r}, and {difference}. Make a margin of each."
            )
    slopes = units.copy(
        data=np.array([*(own.to(read[0])[0] for own in read), np.nan])[codes].reshape(units.shape)
    )
    changes: dict[str, Any] = {}
    for name in IN_ITS_UNITS:
        if (given := getattr(margin, name)) is None:
            continue
        array = numeric(given, what)
        changes[name] = rescaled(name, array, slopes).assign_attrs(array.attrs)
        if name == "values" and changes[name].count() < array.count():
            raise InputError(f"Some totals of {what} have no units. Give each its own.")
        if origin := origin_of(array):
            changes[name].encoding[ORIGIN] = replace(
                origin,
                units={
                    key: marks._replace(codes=0 * marks.codes, words=(words[0],))
                    if fold(key) == fold(units.name)
                    else marks
                    for key, marks in origin.units.items()
                },
            )
    return replace(margin, units=words[0], **changes)


def _only_variable(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Take the totals from a Dataset, whose other variables may only describe them."""
    describing = set()
    for variable in dataset.variables.values():
        for key in ("bounds", "climatology", "grid_mapping", "cell_measures"):
            describing.update(
                str(variable.attrs.get(key, variable.encoding.get(key))).replace(":", " ").split()
            )
    candidates = [other for other in dataset.data_vars if other not in describing]
    if len(candidates) != 1:
        raise InputError(
            f"Margin {name!r} is a Dataset with the variables {text.labels(candidates)}. Keep only the totals and "
            "their bounds, as in totals[['pr', 'time_bnds']]."
        )
    return dataset[candidates[0]]


def _variables_among(arrays: Mapping[str, Any], source: Source, data: xr.DataArray) -> dict[Hashable, Any]:
    """On a Dataset, a dim of the totals that names a variable is grouped by it."""
    if not isinstance(source, xr.Dataset):
        return {}
    dims = [dim for field in ("values", "lower", "upper") for dim in getattr(arrays[field], "dims", ())]
    taken = {*data.dims, *data.coords, *getattr(arrays["coefficients"], "dims", ())}
    return {dim: source[dim] for dim in dims if dim in source.data_vars and dim not in taken}


def _dim_for_unnamed(name: str, by: Mapping[Hashable, Any], source: Source) -> Hashable | None:
    """The dim of totals whose index has no name: the one key of `by`, or else the margin's own name."""
    if len(by) == 1:
        return next(iter(by))
    known = source.variables if isinstance(source, xr.Dataset) else source.coords
    return name if name in source.dims or name in known else None


def _from_pandas(value: Any, name: str, unnamed: Hashable | None) -> Any:
    """Convert a Series, a table or a mapping from labels to numbers. A combination that it lacks is not given."""
    if isinstance(value, Mapping) and len(value) == 1 and isinstance(next(iter(value.values())), Mapping):
        ((unnamed, value),) = value.items()
    if isinstance(value, Mapping):
        value = pd.Series(dict(value), dtype=None if value else float)
    if isinstance(value, pd.DataFrame):
        if value.shape[1] == 1 and None in value.columns.names:
            value = value.iloc[:, 0]
        elif None in value.columns.names:
            raise InputError(
                f"Margin {name!r} is a DataFrame with the columns {text.labels(value.columns)}. Pass a Series whose "
                "index holds the labels, as in frame.set_index(['sex', 'age'])['total']."
            )
        else:
            value = value.stack(list(range(value.columns.nlevels)), future_stack=True)
    if not isinstance(value, pd.Series):
        return value

    if value.index.names == [None] and unnamed is not None:
        value = value.rename_axis(unnamed)
    dims = list(value.index.names)
    if None in dims or len(set(dims)) < len(dims):
        raise InputError(
            f"The labels of margin {name!r} ({text.labels(value.index)}) do not say which dim or coordinate of the "
            "data they belong to. Name it, as in {'sex': {'f': 520, 'm': 480}} or series.rename_axis('sex')."
        )
    if value.index.has_duplicates:
        twice = text.labels(value.index[value.index.duplicated()].unique())
        raise InputError(f"Margin {name!r} has duplicate labels: {twice}. Sum or drop the duplicates.")
    if value.index.to_frame().isna().any(axis=None):
        raise InputError(
            f"Margin {name!r} has a total with no label on {text.labels(dims)}. Give it one, in the data too, or drop it."
        )
    try:
        value = pd.to_numeric(value).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Margin {name!r} must hold numbers: {error}.") from None
    if isinstance(value.index, pd.MultiIndex):
        index = value.index.remove_unused_levels()
        value.index = index.set_levels([_uncategorised(level) for level in index.levels])
    else:
        value.index = _uncategorised(value.index)
    array = xr.DataArray.from_series(value)
    array.encoding[LACKS_COMBINATIONS] = array.size > len(value)
    return array


def _uncategorised(index: pd.Index) -> pd.Index:
    return index.astype(index.categories.dtype) if isinstance(index, pd.CategoricalIndex) else index


def read_by(source: Source, data: xr.DataArray, by: Any) -> dict[Hashable, Any]:
    """Spell `by` as a mapping. A name, or a named array, stands for the dim that xarray's groupby would give."""
    if by is None:
        return {}
    if isinstance(by, Mapping):
        return {dim: _labels(source, data, labels) for dim, labels in by.items()}
    arrays = [_labels(source, data, item) for item in (by if isinstance(by, list | tuple) else [by])]
    return {array.name: array for array in arrays}


def _labels(source: Source, data: xr.DataArray, labels: Any) -> Any:
    """Look up a name, which may be a part of a time, as in "time.month"."""
    known = source.variables if isinstance(source, xr.Dataset) else source.coords
    if not isinstance(labels, str) or labels in known or "." not in labels:
        return look_up(source, labels, "by")
    name, _, part = labels.rpartition(".")
    times = data[name] if name in data.coords else look_up(source, name, "by")
    if times.ndim == 1:
        middles = bounds.middles(times.variable)
        # An array with no coordinates, since xarray's accessor does not take Periods or every zone.
        values = xr.DataArray(
            middles.tz_localize(None) if getattr(middles, "tz", None) else middles, dims="step"
        )
    else:
        values = times
    try:
        found = getattr(values.dt, part).data
    except (AttributeError, TypeError):
        raise InputError(
            f"{keyword('by', labels)} needs times in {name!r}, and a part of them such as year, month, season or "
            "dayofyear."
        ) from None
    coords = {dim: data[dim].variable for dim in times.dims if dim in data.coords}
    return xr.DataArray(found, coords, times.dims, part)


def _periods_of(margin: Margin, data: xr.DataArray) -> dict[Hashable, Grouper]:
    """Totals labelled by Periods say themselves which steps they hold."""
    by: dict[Hashable, Grouper] = {}
    for dim, index in getattr(margin.values, "indexes", {}).items():
        if not isinstance(index, pd.PeriodIndex) or dim not in data.coords or data[dim].ndim != 1:
            continue
        ours = data[dim].to_index()
        if periods.holds_times(ours) and ours.dtype != index.dtype:
            by[dim] = periods.resampler_of_periods(index)
    return by
