"""Labels typed as text, or read from a table, as the labels of a coordinate."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xrake.labels import align

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

_START_OF_YEAR = {"year": 0, "month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0}
"""The fields of a date in the order in which they are typed, with their values if they are left out."""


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
