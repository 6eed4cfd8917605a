"""A margin as it was published: with a total of its own, or with a dim whose one label says "all"."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xrake.core.arrays import Array
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.labels.axes import is_name_of_a_total
from xrake.labels.numeric import numeric
from xrake.labels.origin import origin_of
from xrake.labels.spelling import labels_of, words_of
from xrake.margin import Margin
from xrake.options import Statement

_PLAINLY_TOTALS = ("total", "totals", "grand total", "all", "both", "insgesamt")
_OF_A_PART = re.compile(r"(?i)\b(?:others?|rest|remaining|but|except|excl\w*|without|unknown|n\.?e\.?[cs])\b")
"""With such a word, a label such as "All other" names a part."""
_ROUNDING = 1e-6
"""The share by which a total may differ from its parts with no word."""
_ARRAYS = ("values", "lower", "upper", "weights", "variance", "covariance", "coefficients")


class OwnTotals:
    """Drops from each margin a label that stands for all of the data's, after checking it against the others.

    `aggregate` may name such a label.
    """

    def __init__(self, data: xr.DataArray, aggregate: object, skips: bool) -> None:
        self.data = data
        self.aggregate = aggregate if isinstance(aggregate, Mapping) else {}
        self.skips = skips
        self.dropped: set[Hashable] = set()

    def trim(self, margin: Margin, what: str) -> Margin:
        for dim in getattr(_totals(margin), "dims", ()):
            label = self._find(margin, dim)
            if label is not None and _is_a_total(margin, what, dim, label, self.aggregate.get(dim)):
                margin = _without(margin, dim, label)
                self.dropped.add(dim)
        return margin

    def settle(self, statement: Statement) -> Statement:
        """Take out of `aggregate` the labels that only a margin had."""
        data = statement.data
        aggregate = {
            dim: label
            for dim, label in self.aggregate.items()
            if dim not in self.dropped or (dim in data.dims and label in data.get_index(dim))
        }
        data = _with_brought_label(data, aggregate, statement.hard, statement.margins)
        return replace(statement, data=data, aggregate=statement.aggregate and aggregate)

    def _find(self, margin: Margin, dim: Hashable) -> Hashable | None:
        """Find the one label that the data lacks, and that is named or spelled as a total."""
        totals = _totals(margin)
        assert isinstance(totals, xr.DataArray)
        index = totals.indexes.get(dim)
        named = self.aggregate.get(dim)
        if index is None or isinstance(index, pd.MultiIndex) or not index.is_unique:
            return None
        if named is None and index.dtype.kind not in "OUST":
            return None
        source = (margin.by or {}).get(dim, self.data.coords.get(dim))
        if source is None and dim in getattr(margin.coefficients, "indexes", ()):
            source = margin.coefficients[dim]  # type: ignore[index]
        if source is None:
            return None
        if getattr(source, "dims", None) == (dim,) and source.name == dim:
            index = index[~index.isin(source.to_index())]
        found = [label for label in index if named is not None and words_of(label) == words_of(named)]
        is_named = bool(found)
        found = found or [label for label in index if _is_spelled_as_a_total(label)]
        found = [label for label in found if not _holds(source, dim, label)]
        if len(found) != 1:
            return None
        # A label that the data lacks has these meanings already.
        is_skipped = self.skips or not np.nan_to_num(_values(totals.sel({dim: found[0]}))).any()
        return None if is_skipped and not is_named and totals.sizes[dim] > 1 else found[0]


def _is_spelled_as_a_total(label: object) -> bool:
    return isinstance(label, str) and is_name_of_a_total(label) and not _OF_A_PART.search(label)


def _holds(source: object, dim: Hashable, label: Hashable) -> bool:
    """Whether a grouping has a label: as that of a cell, or as the name of a polygon."""
    if isinstance(source, pd.DataFrame):
        return label in set(source[dim] if dim in source.columns else source.index)
    if not isinstance(source, xr.DataArray):
        return False
    if isinstance(label, str) and source.dtype.kind in "iufM":
        return label.replace(" ", "_") in str(source.attrs.get("flag_meanings", "")).split()
    return label in labels_of(source)


def _totals(margin: Margin) -> object:
    return next((array for name in _ARRAYS[:3] if (array := getattr(margin, name)) is not None), None)


def _values(array: xr.DataArray) -> Array:
    return align.dense(numeric(array, "A margin").variable).values


def _is_a_total(margin: Margin, what: str, dim: Hashable, label: Hashable, named: Hashable | None) -> bool:
    """Compare a label with the sum of the others. Raise if it is plainly meant as that, and is not."""
    totals = _totals(margin)
    assert isinstance(totals, xr.DataArray)
    if margin.how == "mean" or totals.sizes[dim] == 1:
        return True
    total = totals.sel({dim: label}, drop=True)
    given = _values(total)
    parts = _values(totals.drop_sel({dim: [label]}).transpose(..., dim))
    sums = np.nansum(parts, axis=-1)
    # A bound on the whole says nothing new if those on its parts imply it.
    is_bound = margin.values is None or not np.isfinite(_values(margin.values)).any()
    excess = (given - sums) * (1 if margin.lower is not None else -1) if is_bound else np.abs(given - sums)
    gaps = np.nan_to_num(excess - _ROUNDING * np.abs(given))
    if not (gaps > 0).any():
        return True
    if words_of(label) != words_of(named) and words_of(label).lower() not in _PLAINLY_TOTALS:
        return False

    worst = np.unravel_index(gaps.argmax(), gaps.shape)
    place = {other: total.get_index(other)[at] for other, at in zip(total.dims, worst, strict=True)}
    origin = origin_of(totals)
    fault = (
        f"In {origin.path if origin else what}, {text.place({dim: label} | place)} is "
        f"{text.number(float(given[worst]))}, but the other rows add up to {text.number(float(sums[worst]))}."
    )
    if is_bound:
        remedy = "That bound is not used. To impose it, give it as a margin of its own."
    elif np.isnan(parts[worst]).any() and given[worst] > sums[worst]:
        remedy = "The rest is not used, so the cells of the rows with no value have no total. Fill those in."
    elif gaps.max() <= totals.sizes[dim] * _last_digit(parts) / 2:
        remedy = (
            "That may be rounding, and the other rows are used. Delete that row if they are the ones to meet."
        )
    else:
        raise InputError(f"{fault} Correct the table; or, if that row is no sum of the others, delete it.")
    doubt(Doubt.TOTAL_OR_CELL, f"{fault} {remedy}")
    return True


def _last_digit(values: Array) -> float:
    """The unit to which published numbers were rounded."""
    values = values[np.isfinite(values)]
    return next(
        (unit for unit in (1.0, 0.1, 0.01, 0.001) if np.allclose(values / unit, np.rint(values / unit), 0)),
        0.0,
    )


def _without(margin: Margin, dim: Hashable, label: Hashable) -> Margin:
    """If it is the only label, the totals are sums over that dim, and so lose it."""
    is_only = getattr(_totals(margin), "sizes", {})[dim] == 1
    changes = {}
    for name in _ARRAYS:
        array = getattr(margin, name)
        if not isinstance(array, xr.DataArray) or dim not in array.dims or label not in array.get_index(dim):
            continue
        if is_only:
            changes[name] = array.sel({dim: label}, drop=True)
            continue
        rest = array.drop_sel({dim: [label]})
        changes[name] = rest.assign_coords(
            {dim: rest.get_index(dim).astype(object).infer_objects().to_numpy()}
        )
    by = {key: labels for key, labels in (margin.by or {}).items() if key != dim or not is_only}
    return replace(margin, by=by, **changes)  # type: ignore[arg-type]


def _with_brought_label(
    data: xr.DataArray, aggregate: Mapping[Hashable, object], hard: object, margins: Mapping[str, Margin]
) -> xr.DataArray:
    """Give the data a hard aggregate label whose values only a margin brings."""
    for dim, label in aggregate.items():
        is_hard = (
            isinstance(hard, dict) and list(hard) == [dim] and np.ndim(hard[dim]) == 0 and hard[dim] == label
        )
        is_brought = any(dim not in getattr(margin.values, "dims", ()) for margin in margins.values())
        if is_hard and is_brought and dim in data.indexes and label not in data.get_index(dim):
            data = data.reindex({dim: data.get_index(dim).insert(0, label)})
    return data
