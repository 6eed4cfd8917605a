"""Columns of numbers, as people and spreadsheets spell them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from xrake.advice import keyword
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.io.tables.source import MISSING, Fields, no_values

_INFINITE = r"[+-]?(?:inf|infinity|infinite|\u221e|1[.,]#inf)"
_GAPS = " '\u2019\xa0\u2009\u202f"
"""The spaces and apostrophes that separate thousands."""

_ANNOTATED = r"[(<>~$€£\s-]*\d[\d.,\s]*[%)*€$\s-]*"
"""A number with a unit or a note on it, such as <5 or 12%."""

_FLAG = r"(?<=[\d:])(?:\s+[a-fnpr-suz]{1,3}|\s*[(\[][a-z]{1,2}[)\]]|\s*[*†‡]+|[epr])$"
"""What marks a number as provisional, estimated and so on. Letters that could be a unit, as k and m, are not taken."""

_CODE = r"0\d+|\d{16,}(?<!000)"
"""Digits with a leading zero, or more significant ones than a float holds."""

_FIRST_ROWS = 100
"""A look at so many rows rules out most columns as codes, and saves a pass over the rest."""

_EXACT_INTEGERS = 2**53
"""Below this a float holds every whole number."""


@dataclass
class Numbers:
    """The columns that are numbers, and the file's decimal mark if it shows.

    Attributes
    ----------
    faults, doubtful
        Why a column cannot be read as numbers: one that mostly holds them, and one that holds a few.
    flagged
        How many numbers of a column lost a flag, in words.
    """

    values: dict[str, Array]
    decimal: str | None
    faults: dict[str, InputError] = field(default_factory=dict)
    doubtful: dict[str, InputError] = field(default_factory=dict)
    flagged: dict[str, str] = field(default_factory=dict)


def _pattern(decimal: str) -> str:
    """Return the regular expression of a number that has this decimal mark."""
    mark = r"\." if decimal == "." else ","
    group = "," if decimal == "." else r"\."
    in_thousands = rf"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:[{_GAPS}]\d{{3}})+)"  # 1,234,567
    in_lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"  # 12,34,567
    mantissa = rf"(?:\d+|{in_thousands}|{in_lakhs})(?:{mark}\d*)?|{mark}\d+"
    return rf"[+-]?(?:{mantissa})(?:e[+-]?\d+)?|{_INFINITE}"


def read_numbers(
    fields: Fields, names: Sequence[str], decimal: str | None, missing: Sequence[str], required: Sequence[str]
) -> Numbers:
    """Read the columns among `names` that are numbers. Those that are `required` are taken to be."""
    absent = no_values(missing)
    decimal = decimal or (None if fields.sheet.encoding else ".")
    # Where no comma can be a decimal mark, what Python reads as numbers needs no closer look.
    is_plain = decimal == "." or (decimal is None and fields.delimiter == ",")

    out = {}
    columns = {}
    for name in names:
        words = fields.table[name]
        # A program quotes a column of numbers once a word such as Suppressed stands in it.
        is_quoted = fields.quoted.get(name) and not words.isin(missing).any()
        if name not in required and (is_quoted or holds_codes(words)):
            continue
        values = _plain(words) if is_plain and not missing else None
        if values is not None:
            out[name] = values
        else:
            columns[name] = _Column(words, absent, name in required)

    numeric = {name: column for name, column in columns.items() if column.is_numeric or name in required}
    if not decimal:
        has_fractions = any((values[np.isfinite(values)] % 1 != 0).any() for values in out.values())
        decimal = "." if has_fractions else _decimal(numeric)

    found = Numbers({}, decimal)
    for name, column in columns.items():
        is_text = name not in numeric
        if is_text and not column.fits[decimal or "."].any():
            continue
        fault = _ambiguity(fields, name, column) if decimal is None else None
        fault = fault or _first_word(fields, name, column, decimal)
        if fault is not None:
            (found.doubtful if is_text else found.faults)[name] = fault
            continue
        values = column.values(decimal or ".")
        missing_numbers = pd.to_numeric(list(missing), errors="coerce")
        out[name] = np.where(np.isin(values, missing_numbers), np.nan, values)
        if column.is_flagged.any():
            found.flagged[name] = (
                f"{column.count_rows(column.is_flagged):,} (as in {column.first_word(column.is_flagged)!r})"
            )
    found.values = {name: _narrowed(values, fields.table[name]) for name, values in out.items()}
    return found


def _first_word(fields: Fields, name: str, column: _Column, decimal: str | None) -> InputError | None:
    """The error for the first word of a column that is neither a number nor missing, with the likely remedy."""
    valid = column.fits[decimal or "."] | column.is_missing
    if valid.all():
        return None
    other = "," if decimal == "." else "."
    word = column.first_word(~valid)
    title = fields.title(name, column.first_row(~valid))
    if column.fits[other][np.argmin(valid)]:
        remedy = (
            f"The decimal mark is taken to be {decimal!r}. Correct it, or pass {keyword('decimal', other)}."
        )
    elif re.match(r"[-+$€£(]*\d", word):
        remedy = f"Write the number alone; or if the column is text, pass {keyword('text', [title])}."
    else:
        remedy = (
            f"If it means no value, pass {keyword('na_values', [word])}; if the column is text, pass "
            f"{keyword('text', [title])}."
        )
        if column.first_row(~valid) == 0 and column.count_rows(~valid) == 1:
            remedy = f"If the row only describes the columns, delete it. {remedy}"
    return fields.refuse(name, column.first_row(~valid), f"is not a number. {remedy}")


def holds_codes(column: pd.Series) -> bool:
    """Digits with a leading zero, or too many for a float, are codes."""
    first_words = [word.strip() for word in column.iloc[:_FIRST_ROWS]]
    if not all(word.isdigit() or word.lower() in MISSING for word in first_words):
        return False
    found = pd.Series(column.unique(), dtype=object).str.strip()
    is_digits = (found.str.isdigit() | found.str.lower().isin(MISSING)).all()
    return bool(is_digits and found.str.fullmatch(_CODE).any())


def _plain(column: pd.Series) -> Array | None:
    """Read a column as Python reads floats, or return None if that fails."""
    words = column.to_numpy(object)
    with contextlib.suppress(ValueError):
        # Python would read the label 1_2 as twelve.
        if "_" not in "".join(words):
            return np.where(words == "", "nan", words).astype(float)
    return None


def _narrowed(values: Array, column: pd.Series) -> Array:
    """Return integers if all the values are whole, and the first is written as an integer."""
    is_whole = (
        (np.abs(values) < _EXACT_INTEGERS).all()
        and (values % 1 == 0).all()
        and column.iloc[0].strip().lstrip("-").isdigit()
    )
    return values.astype(np.int64) if is_whole else values


class _Column:
    """The distinct words of a column, and under which decimal mark each is a number.

    Attributes
    ----------
    typed, words
        The distinct words as they were typed, and in lower case without padding.
    codes
        For each row, the position of its word.
    is_flagged, is_missing, fits
        Masks over the words: those that lost a flag, those that mean no value, and for each decimal mark
        those that are numbers.
    is_numeric
        Whether at least half of the rows with a value are meant as numbers.
    """

    def __init__(self, column: pd.Series, absent: set[str], is_required: bool) -> None:
        self.codes, self.typed = pd.factorize(column)
        words = pd.Series(self.typed, dtype=object).str.strip().str.lower()
        self.words = words.str.replace("\u2212", "-")
        bare = self.words.str.replace(_FLAG, "", regex=True)
        self.is_flagged = ((bare != self.words) & ~self.words.isin(absent)).to_numpy()
        # A column in which every number has letters may be codes, and so may one of many that end in a letter.
        is_joined = self.is_flagged & self._matches(r".*\d[a-z]")
        has_plain_numbers = self._matches(r"-?[\d.,]*\d(?: [epr])?").any()
        if is_required or (has_plain_numbers and 2 * self.count_rows(is_joined) < len(column)):
            self.words = bare.where(self.is_flagged, self.words)
        else:
            self.is_flagged = np.zeros(len(bare), bool)
        self.is_missing = self.words.isin(absent).to_numpy()
        self.fits = {mark: self._matches(_pattern(mark)) & ~self.is_missing for mark in ".,"}
        meant_as_number = self.fits["."] | self.fits[","] | self._matches(_ANNOTATED)
        self.is_numeric = 2 * self.count_rows(meant_as_number) >= self.count_rows(~self.is_missing)

    def _matches(self, pattern: str) -> Array:
        return self.words.str.fullmatch(pattern).to_numpy(bool)

    def count_rows(self, mask: Array) -> int:
        return int(mask[self.codes].sum())

    def first_row(self, mask: Array) -> int:
        return int(np.argmax(mask[self.codes]))

    def first_word(self, mask: Array) -> str:
        code = self.codes[self.first_row(mask)]
        return str(self.typed[code]).strip()

    def values(self, decimal: str) -> Array:
        """Return the number on each row, read with this decimal mark."""
        thousands = "," if decimal == "." else "."
        words = self.words.str.replace(r"infinit[ye]|\u221e|1[.,]#inf", "inf", regex=True)
        words = words.str.translate(str.maketrans("", "", _GAPS + thousands))
        words = words.str.replace(",", ".")
        numbers = np.where(self.is_missing, "nan", words.to_numpy(object)).astype(float)
        return numbers[self.codes]


def _decimal(columns: dict[str, _Column]) -> str | None:
    """The mark that most numbers allow alone, if there are any such."""
    points = 0
    commas = 0
    for column in columns.values():
        points += column.count_rows(column.fits["."] & ~column.fits[","])
        commas += column.count_rows(column.fits[","] & ~column.fits["."])
    if points or commas:
        return "." if points >= commas else ","
    return None


def _ambiguity(fields: Fields, name: str, column: _Column) -> InputError | None:
    """With no decimal mark to be seen, 1,234 is ambiguous."""
    # Semicolons suggest a decimal comma, and then 1.234 is in doubt too.
    doubtful_marks = "[.,]" if fields.delimiter == ";" else ","
    doubtful = column.fits["."] & column.words.str.contains(doubtful_marks).to_numpy(bool)
    if not doubtful.any():
        return None
    word = column.words[column.codes[column.first_row(doubtful)]]
    point = float(word.replace(",", ""))
    comma = float(word.replace(".", "").replace(",", "."))
    fault = (
        f"is ambiguous. Pass {keyword('decimal', '.')} if it is {point:g}, or {keyword('decimal', ',')} if it is "
        f"{comma:g}."
    )
    return fields.refuse(name, column.first_row(doubtful), fault)
