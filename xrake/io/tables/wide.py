"""Make a long table of a wide one, whose header holds the labels of a dim."""

from __future__ import annotations

import itertools
import re
from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xrake.advice import keyword
from xrake.errors import InputError, warn
from xrake.io.tables.body import NUMBER
from xrake.io.tables.header import fold
from xrake.io.tables.numbers import holds_codes
from xrake.io.tables.source import Fields, no_values
from xrake.labels import text

VALUE = "value"
"""The name of a wide table's values."""

_YEAR = r"(?:1[5-9]|2[0-2])\d\d"
_MARK = r"(?: ?[\[(].*[\])]|\.0| ?[*†]+| ?(?:[epr]|est\.?|prov\.?))"
"""What may follow a year and is no part of its label, as in "2020 (p)" or "2020 [YR2020]"."""
TIME = re.compile(
    rf"(?i)(?:FY ?|[QH]\d[ -]?)?{_YEAR}"
    rf"(?:[-_/. ]?(?:[QMWSH]?\d\d?|\d\d?[-/.]\d\d?)(?:[T ]00:00:00)?|[-/]\d{{4}})?{_MARK}?"
    r"|\d\d?[./-]\d\d?[./-](?:\d\d)?\d\d|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -](?:\d\d)?\d\d"
)
"""A header that is a year, a part of one, or a date."""

_CLASS = re.compile(
    r"(?i)\d+(?: ?[-\u2013] ?\d+|\+| plus| onwards?| (?:or|and) \w+)?"
    r"|(?:[<>≤≥]=?|before|after|under|over|pre|post|up to|(?:less|more) than)[ -]?\d+"
)
"""A header that is a number, or a range of them."""
_PERCENT = re.compile(r"(?i)%|percent|\bpct\b")
_CODE = re.compile(r"(?i)\w*code|fips|geoid|\w+_id")
_LEADING = re.compile(r"(?i)(?:.*[\W_])?(?:\w*code|id|geoid|fips|key)|year|date|rank|no\.")
"""Headers whose numbers name the rows: anywhere, and before the first amount."""
_REST = re.compile(r"(?i)unknown|other|unspecified|not ")
_REMARKS = re.compile(r"(?i)(?:foot)?note|flag|comment|remark|status|symbol|description|name")
_WITHHELD = re.compile(r"suppress|withheld|confiden|unreliable")
_LOOKED_AT = 1000
"""So many of a column's distinct words show whether it holds numbers."""


def gathered(
    fields: Fields, wide: str, others: list[str], named: Sequence[str], missing: Sequence[str]
) -> Fields:
    """Stack the columns that are labels of `wide`, out of the `others` that are no dims.

    Those that the caller has `named` are labels whatever they hold. `missing` holds more words that mean no value.
    """
    if fields.has(wide):
        raise InputError(
            f"{fields.path} has a column {wide!r} already, so it is not wide. Drop {keyword('wide')}."
        )
    table = fields.table
    absent = no_values(missing)
    words = {name: _words(table[name], absent) for name in others}
    numeric = [
        name
        for name in others
        if any(NUMBER.fullmatch(word) or _WITHHELD.match(word) for word in words[name])
    ]
    blank = [name for name in others if not words[name] and not _REMARKS.match(name)]
    chosen = _times(others) or [*_amounts(fields, numeric), *blank]
    across = [name for name in others if name in chosen or fold(name) in map(fold, named)]
    if not set(across) & set(numeric):
        raise InputError(
            f"{keyword('wide', wide)} finds no column of numbers in {fields.path}, among "
            f"{text.labels(others) or 'none'}."
        )
    if rests := [name for name in numeric if name not in across and _REST.match(name)]:
        warn(
            f"Only the times in {fields.path} are read as labels of {wide!r}, and not {text.labels(rests)}. If that "
            f"is meant, pass {keyword('text', rests[:1])}; if not, list every label of {wide!r} in "
            f"{keyword('select')}."
        )
    fields.require_distinct(across)

    # A column with no value may be a total that is not given, but a year with none is only a year to come.
    empty = [name for name in across if not words[name] and TIME.fullmatch(name)]
    across = [name for name in across if name not in empty]
    rest = table.drop(columns=[*across, *empty])
    if VALUE in map(fold, rest.columns):
        raise InputError(
            f"{fields.path} has a column {VALUE!r}, which is the name of a wide table's values. Rename it."
        )

    long = rest.iloc[np.arange(len(rest)).repeat(len(across))].copy()
    labels = [re.sub(rf"(?i)^({_YEAR}){_MARK}$", r"\1", name) for name in across]
    long[wide] = pd.Series(np.tile(np.array(labels, object), len(rest)), long.index, object)
    long[VALUE] = pd.Series(table[across].to_numpy(object).ravel(), long.index, object)
    places = np.tile(np.array([fields.places[name] for name in across]), len(rest))

    later = others[others.index(across[0]) :]
    unused = [name for name in rest.columns if name in numeric or name in later]
    skipped = [f"the empty columns {text.labels(empty)}"] * bool(empty)
    skipped += [f"the columns {text.labels(unused)}, which are no labels of {wide!r}"] * bool(unused)
    return replace(
        fields, table=long, places=fields.places | {VALUE: places}, skipped=fields.skipped + skipped
    )


def _words(column: pd.Series, missing: Container[str]) -> list[str]:
    """The distinct words of a column, but for those that mean no value."""
    words = (word.strip().lower() for word in column.unique()[:_LOOKED_AT])
    return [word for word in words if word not in missing]


def _times(others: list[str]) -> list[str]:
    """The headers that are times. Beside the zone 1001 or the class "<1500", what looks like a year is none."""
    times = [name for name in others if TIME.fullmatch(name)]
    return [] if any(_CLASS.fullmatch(name) for name in others if name not in times) else times


def _amounts(fields: Fields, numeric: list[str]) -> list[str]:
    """Leave out the columns of numbers that name the rows, which mostly come first, and percentages beside counts."""
    # Among the states, ID is Idaho.
    are_states = all(re.fullmatch("[A-Z]{2}", name) for name in numeric)

    def names_the_rows(name: str) -> bool:
        return not are_states and bool(
            fields.quoted.get(name) or holds_codes(fields.table[name]) or _LEADING.fullmatch(name)
        )

    amounts = [name for name in itertools.dropwhile(names_the_rows, numeric) if not _CODE.fullmatch(name)]
    return [name for name in amounts if not _PERCENT.search(name)] or amounts
