"""Labels typed as text, or read from a table, as the labels of a coordinate."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xrake.core.arrays import Array
from xrake.labels import align
from xrake.labels.origin import origin_of

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

_START_OF_YEAR = {"year": 0, "month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0}
"""The fields of a date in the order in which they are typed, with their values if they are left out."""


PADDING = " \t\xa0\ufeff\u200b"
"""The blank and invisible characters that spreadsheets leave around a name."""

_OF_DRAWS = ("draw", "draws", "sample", "samples", "member", "realization", "ensemble")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_YEAR = r"(?P<year>(?:1[5-9]|2[0-2])\d\d)"
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?:X|YR?[_ ]?|year[_ ]?)?{_YEAR}",
        rf"X?{_YEAR}[-_/.: ]?[QK](?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4])[-_/. ]?{_YEAR}",
        rf"X?{_YEAR}[-_ ]?M(?P<month>0?[1-9]|1[0-2])",
        rf"{_YEAR}-(?P<month>0[1-9]|1[0-2])",
        rf"{_YEAR}[-_ ]?{_MONTH}",
        rf"{_MONTH}[-_ ]?{_YEAR}",
    )
]


def fold(name: object) -> str:
    """A name without its case and padding."""
    return unicodedata.normalize("NFC", str(name)).strip(PADDING).casefold()


def is_of_draws(dim: object) -> bool:
    return fold(dim) in _OF_DRAWS


def stem_of(label: object) -> str | None:
    """What stands before the number of a label such as draw_0 or V1."""
    found = re.fullmatch(r"(\D*?)\d+", label) if isinstance(label, str) else None
    return found[1] if found else None


def period_of(label: object) -> pd.Period | None:
    """Read a year, a quarter or a month as offices spell them: X2019, 2018-Q1, Q1 2018, 2021M01, 2018 JAN."""
    word = words_of(label)
    found = next((match.groupdict() for pattern in _PERIODS if (match := pattern.fullmatch(word))), None)
    if found is None:
        return None
    year = int(found["year"])
    if "quarter" in found:
        return pd.Period(year=year, quarter=int(found["quarter"]), freq="Q")
    if len(found) == 1:
        return pd.Period(year=year, freq="Y")
    return pd.Period(
        year=year, month=int(found.get("month") or _MONTHS.index(found["name"].lower()) + 1), freq="M"
    )


def periods_of(index: pd.Index) -> pd.PeriodIndex | None:
    """The periods that some text or some years spell, if they are all of one length."""
    if (
        index.dtype.kind not in "OUSTiu"
        or not len(index)
        or not isinstance(index[0], str | bytes | int | np.integer)
    ):
        return None
    found = []
    for label in index:
        if (period := period_of(label)) is None:
            return None
        found.append(period)
    return pd.PeriodIndex(found) if len({period.freqstr for period in found}) == 1 else None


def words_of(label: object) -> str:
    """Return a label as text, without its padding and with plain spaces."""
    word = label.decode(errors="replace").strip("\0") if isinstance(label, bytes) else str(label)
    return " ".join(word.split())


def like(label: Any, known: pd.Index) -> Hashable:
    """The label in the type of the `known` ones, or as it is if it has no such form."""
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        word = str(label)
        calendar = align.calendar(known)
        if calendar:
            # pandas writes a column of years as 2020.0 once it has had a gap.
            word = re.sub(r"^(\d{4})\.0$", r"\1", word)
        if calendar and not word.isdigit() and (period := period_of(word)) is not None:
            word = f"{period.start_time:%Y-%m}"
        if calendar and not re.search(r"\d{4}", word):
            return label
        if calendar == "datetime64":
            return pd.Timestamp(word)
        if calendar:
            numbers = map(int, re.findall(r"\d+", word))
            given = dict(zip(_START_OF_YEAR, numbers, strict=False))
            return known[0].replace(**(_START_OF_YEAR | given))
        if known.dtype.kind == "f":
            return known.dtype.type(label)
        if known.dtype.kind in "iu":
            if "." in word and float(label).is_integer():
                return int(float(label))
            return int(word)
    return label


def typed(word: str, known: pd.Index) -> Hashable:
    """The label that a word on the command line names."""
    label = like(word, known)
    if label in known:
        return label
    matches = []
    for item in known:
        # The start of a date is enough to name it.
        if words_of(item) == word or (align.calendar(known) and str(item).startswith(word)):
            matches.append(item)
    return matches[0] if len(matches) == 1 else label


def labels_of(source: xr.DataArray) -> pd.Index:
    """The distinct labels of a coordinate or a grouping."""
    if source.dims == (source.name,):
        return source.to_index()
    values = source.data.data if align.is_sparse(source) else source.values
    return pd.Index(pd.unique(values.ravel())).dropna()


def respelled(table: Labelled, dim: Hashable, source: xr.DataArray) -> Labelled:
    """Give a table's labels on `dim` the type of those in `source`, since text has none."""
    known = labels_of(source)
    if table.get_index(dim).isin(known).all():
        return table

    by_word = {}
    if "flag_meanings" in source.attrs:
        meanings = source.attrs["flag_meanings"].split()
        flag_values = np.ravel(source.attrs.get("flag_values", ()))
        by_word = dict(zip(meanings, flag_values, strict=False))
    elif known.dtype.kind not in "iufM" and not align.calendar(known):
        by_word = {words_of(label): label for label in known}
        # A spreadsheet takes the leading zeros from a code.
        codes = pd.Series({word: word.lstrip("0") or "0" for word in by_word if word.isdigit()}, dtype=object)
        codes = codes[~codes.duplicated(keep=False)]
        by_word = {bare + end: by_word[word] for word, bare in codes.items() for end in ("", ".0")} | by_word
    labels = [by_word.get(words_of(label), like(label, known)) for label in table.get_index(dim)]
    return table.assign_coords({dim: pd.Index(labels).to_numpy()})


def in_the_words_of(theirs: pd.Index, ours: pd.Index, are_numbered: bool) -> pd.Index | None:
    """Give our labels for those that spell the same period, or if they `are_numbered` the same number, another way."""
    is_text = [
        index.dtype.kind in "OUST" and isinstance(index[0], str) for index in (theirs, ours) if len(index)
    ]
    if len(is_text) < 2 or not any(is_text) or theirs.isin(ours).all():
        return None
    for key in (_period_key, _number_key)[: 1 + are_numbered]:
        if not all(any(key(label) is not None for label in index[:2]) for index in (theirs, ours)):
            continue
        if key is _number_key and any(len(set(map(stem_of, index)) - {None}) > 1 for index in (theirs, ours)):
            continue
        known = pd.Series(list(ours), list(map(key, ours)), object)
        by_key = known[known.index.notna() & ~known.index.duplicated(keep=False)].to_dict()
        found = pd.Index([label if label in ours else by_key.get(key(label), label) for label in theirs])
        if found.is_unique and found.isin(ours).sum() > theirs.isin(ours).sum():
            return found
    return None


def _period_key(label: object) -> str | None:
    period = label if isinstance(label, pd.Period) else period_of(label)
    return None if period is None else str(period)


def _number_key(label: object) -> str | None:
    found = re.fullmatch(r"\D*?0*(\d+)", label) if isinstance(label, str) else None
    return found[1] if found else str(label) if isinstance(label, int | np.integer) else None


def in_order(array: xr.DataArray, dim: Hashable) -> Array:
    """The positions along a dim, each beside its neighbours.

    Numbers and times follow their values. Other labels stand as they do in their file, or else in the array, unless
    that is only the order of the alphabet, and each has a number of its own after the same words, as age groups do.
    """
    index = array.get_index(dim)
    if index.dtype.kind in "iufmM" or isinstance(index, xr.CFTimeIndex | pd.PeriodIndex | pd.IntervalIndex):
        return np.asarray(index.argsort())
    if (periods := periods_of(index)) is not None:
        return np.asarray(periods.argsort())
    origin = origin_of(array)
    order = origin.in_file_order(array, dim) if origin else None
    order = np.arange(len(index)) if order is None else order
    words = index[order]
    if all(isinstance(word, str) for word in words) and words.is_monotonic_increasing:
        numbers = words.str.extract(r"^(\D*)(\d+)", expand=True)
        if (
            numbers[0].nunique(dropna=False) == 1
            and numbers[1].notna().all()
            and numbers[1].is_unique
            and not words.str.match(r"\D*\d+\.\d").any()
        ):
            return order[np.argsort(numbers[1].astype(float).to_numpy())]
    return order
