"""Choose the rows of a table, and label its totals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xrake.advice import argument
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.io.tables.header import fold
from xrake.io.tables.source import Fields
from xrake.labels import text


@dataclass(frozen=True)
class Except:
    """Every label but these."""

    labels: object


def selected(fields: Fields, select: Mapping[str, object], dims: Sequence[str]) -> Fields:
    """Keep the rows with these labels. A column is dropped, unless it is a dim that is left with a list of them."""
    whole = fields.table
    for name, wanted in select.items():
        column = fields.column(name)
        given = wanted.labels if isinstance(wanted, Except) else wanted
        is_list = isinstance(given, list | tuple | set | range | np.ndarray | pd.Index)
        codes, typed = pd.factorize(fields.table[column])
        is_chosen = np.zeros(len(typed), bool)
        for label in given if is_list else [given]:  # type: ignore[attr-defined]
            is_this = _are(typed, label)
            if not is_this.any() and not _are(pd.Index(whole[column].unique()), label).any():
                raise InputError(
                    f"{argument('select')} names {label!r}, but the column {column!r} of {fields.path} holds "
                    f"{text.labels(whole[column].unique())}."
                )
            is_chosen |= is_this
        is_kept = is_chosen[codes] != isinstance(wanted, Except)
        if not is_kept.any():
            raise InputError(f"select leaves no row of {fields.path}.")
        stays = (is_list or isinstance(wanted, Except)) and fold(name) in map(fold, dims)
        table = fields.table[is_kept]
        places = {key: at[is_kept] if isinstance(at, np.ndarray) else at for key, at in fields.places.items()}
        fields = replace(fields, table=table if stays else table.drop(columns=column), places=places)
    return fields


def _are(typed: pd.Index, label: object) -> Array:
    """Mark the words that spell a label: exactly, or else as the same number, or else in another case."""
    words = pd.Series(typed, dtype=object).str.split().str.join(" ")
    word = " ".join((text.label(label) if hasattr(label, "strftime") else str(label)).split())
    matches = [
        words == word,
        pd.to_numeric(words, errors="coerce") == pd.to_numeric(word, errors="coerce"),
        words.map(fold) == fold(word),
    ]
    return next((found for found in matches if found.any()), matches[0]).to_numpy(bool)


def with_totals(fields: Fields, totals: Mapping[str, str]) -> Fields:
    """Give the empty labels of a column the name of its total, if it has no such label yet."""
    for name, label in totals.items():
        if fields.has(name):
            column = fields.table[fields.column(name)]
            codes, typed = pd.factorize(column)
            is_empty = _are(typed, "")
            if is_empty.any() and not _are(typed, label).any():
                table = fields.table.assign(**{str(column.name): column.mask(is_empty[codes], label)})
                fields = replace(fields, table=table)
    return fields
