"""The doubt that a margin's table has a column of labels which the command does not use."""

from __future__ import annotations

import shlex
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xrake.errors import warn
from xrake.labels import align, text
from xrake.labels.spelling import fold, like, words_of

_PARTS_OF_A_TIME = {"year": "year", "yr": "year", "quarter": "quarter", "month": "month", "season": "season"}
"""The words in a column's name that say which part of a time it holds."""

_YEARS = range(1800, 2301)
"""Numbers that are hardly a weight or a count by chance, if they are labels of the data as well."""

_LEAST_STEM = 3
"""The fewest letters that two names must share to be akin, as age and age_group are."""


def review_unused(
    path: str,
    columns: Mapping[Hashable, xr.DataArray],
    kept: Mapping[Hashable, xr.DataArray],
    sources: Mapping[Hashable, xr.DataArray],
    aggregate: Mapping[Hashable, Hashable],
) -> None:
    """Warn of each column that holds labels of the data, over which the totals are nonetheless summed.

    `kept` gives the cells' labels on each dim of the margin, and `sources` all the labels that they have.
    """
    for name, column in columns.items():
        given = _distinct(column)
        if given.empty:
            continue
        _doubt_other_labels(path, column, sources)
        for word, source in _candidates(name, given, sources):
            known = _distinct(source)
            if word in aggregate:
                known = known[known != aggregate[word]]
            is_matched = len(known) > 1 and _are_among(given, known)
            if is_matched and not _repeats_a_dim(column) and varies_within(source, kept):
                warn(_message(path, name, given, word, known))
                break


def _doubt_other_labels(path: str, column: xr.DataArray, sources: Mapping[Hashable, xr.DataArray]) -> None:
    """A name beside a code may be spelled another way, but should not be that of another code."""
    for name, source in sources.items():
        is_comparable = source.ndim and set(source.dims) <= set(column.dims) and column.dtype.kind in "OUS"
        if (
            fold(name) != fold(column.name)
            or not is_comparable
            or align.is_sparse(source)
            or align.is_sparse(column)
        ):
            continue
        ours, theirs = xr.broadcast(*xr.align(source.reset_coords(drop=True), column.reset_coords(drop=True)))
        is_known = pd.Index(theirs.values.ravel()).isin(_distinct(source)).reshape(ours.shape)
        differs = is_known & (ours.notnull() & (ours != theirs)).values
        if differs.any():
            at = np.unravel_index(differs.argmax(), differs.shape)
            place = text.place(
                {dim: ours.get_index(dim)[position] for dim, position in zip(ours.dims, at, strict=True)}
            )
            warn(
                f"At {place}, {name!r} is {str(theirs.values[at])!r} in {path}, but {str(ours.values[at])!r} in "
                "the data. Correct one of them, or delete the column."
            )


def _distinct(array: xr.DataArray) -> pd.Index:
    values = array.data.data if align.is_sparse(array) else array.values
    return pd.Index(pd.unique(values.ravel())).dropna()


def _repeats_a_dim(column: xr.DataArray) -> bool:
    """Say whether a column only repeats the labels of one that is used."""
    if align.is_sparse(column):
        return False
    words = column.astype(str)
    return any(((words == column[dim].astype(str)) | column.isnull()).all() for dim in column.dims)


def _candidates(
    name: Hashable, given: pd.Index, sources: Mapping[Hashable, xr.DataArray]
) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield the labels that a column could hold, each with the word for them in --by."""
    is_numeric = given.dtype.kind in "biuf"
    are_years = is_numeric and given.isin(_YEARS).all()
    parts = [part for word, part in _PARTS_OF_A_TIME.items() if word in fold(name)]
    if are_years:
        parts.append("year")

    for key, source in sources.items():
        is_time = source.dims == (key,) and bool(align.calendar(source.to_index()))
        if is_time:
            for part in parts:
                yield f"{key}.{part}", getattr(source.dt, part)
        # Small numbers match by chance, so they need a name that speaks for them.
        if not is_numeric or (not is_time and (are_years or _are_akin(name, key))):
            yield str(key), source


def _are_akin(name: Hashable, other: Hashable) -> bool:
    shorter, longer = sorted((fold(name), fold(other)), key=len)
    return len(shorter) >= _LEAST_STEM and shorter in longer


def _are_among(given: pd.Index, known: pd.Index) -> bool:
    words = set(map(words_of, known))
    return all(words_of(like(label, known)) in words for label in given)


def varies_within(source: xr.DataArray, kept: Mapping[Hashable, xr.DataArray]) -> bool:
    """Say whether some total covers cells with different labels in `source`."""
    if any(align.is_sparse(array) for array in (source, *kept.values())):
        return False
    keys = [labels for labels in kept.values() if set(labels.dims) & set(source.dims)]
    if not keys:
        return True
    arrays = [xr.DataArray(array.variable.to_base_variable()) for array in (*keys, source)]
    if any(array.sizes.get(dim, size) != size for array in arrays for dim, size in source.sizes.items()):
        return False
    columns = [array.values.ravel() for array in xr.broadcast(*arrays)]
    rows = pd.DataFrame(dict(enumerate(columns))).dropna().drop_duplicates()
    return bool(rows.duplicated(list(range(len(keys)))).any())


def _message(path: str, name: Hashable, given: pd.Index, word: str, known: pd.Index) -> str:
    if align.calendar(known):
        advice = f"name the column {word!r} and add --period {word}=month, or the period that is meant"
    else:
        advice = "add --by " + shlex.quote(f"{name}={word}")
    shown = [like(label, known) for label in given]
    return (
        f"The column {name!r} of {path} holds {text.labels(shown)}, but is not used, so each total is shared "
        f"among all of {word} ({text.labels(known)}). To keep the totals to their own labels, {advice}. "
        "If they do cover all, delete the column."
    )
