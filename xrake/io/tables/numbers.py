"""Numbers, as people and spreadsheets spell them. Arrow reads the plain ones, and the rest get a closer look."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xrake.advice import keyword
from xrake.core.arrays import Array
from xrake.io.tables.cells import Words, as_bytes, distinct, mask
from xrake.io.tables.formulas import unescape
from xrake.io.tables.told import NO_VALUE, Spelling

_INFINITE = r"[+-]?(?:inf|infinity|infinite|\u221e|1[.,]#inf)"
_GAPS = " '\u2019\xa0\u2009\u202f"
"""The spaces and apostrophes that separate thousands."""

_ANNOTATED = r"[(<>~$€£\s-]*\d[\d.,\s]*[%)*€$\s-]*"
"""A number with a unit or a note on it, such as <5 or 12%."""

_FLAG = r"(?<=[\d:])(?:\s+[a-fnpr-suz]{1,3}|\s*[(\[][a-z]{1,2}[)\]]|\s*[*†‡]+|[epr])$"
"""What marks a number as provisional, estimated and so on. Letters that could be a unit, as k and m, are not taken."""

_CODE = r"0\d+|\d{16,}(?<!000)"
"""Digits with a leading zero, or more significant ones than a float holds."""

_LONG_CODE = 16

_FIRST_ROWS = 100
"""A look at so many rows rules out most columns as codes, and saves a pass over the rest."""

_EXACT_INTEGERS = 2**53
"""Below this a float holds every whole number."""


@dataclass
class Parsed:
    """Some words as numbers; or the `fault` of the word at `where`; or neither, if they are text.

    Attributes
    ----------
    is_doubtful
        Whether the fault is that of a column with only a few numbers.
    flagged, gaps
        The positions of the numbers that lost a flag, and those of each word that means no value.
    """

    values: Array | None = None
    fault: str | None = None
    where: int = 0
    is_doubtful: bool = False
    flagged: Array = field(default_factory=lambda: np.zeros(0, int))
    gaps: dict[str, Array] = field(default_factory=dict)

    @property
    def is_text(self) -> bool:
        return self.values is None and self.fault is None


@dataclass(frozen=True)
class Parser:
    """Reads the numbers of one file. `decimal` finds its decimal mark, and is called only if some word needs it."""

    spelling: Spelling
    delimiter: str | None
    decimal: Callable[[], str | None]

    def parse(self, words: Words, is_required: bool, title: Callable[[int], str]) -> Parsed:
        """`title` gives the header over a word."""
        found = self._plain(words) or self._closely(words, is_required, title)
        if found.values is not None:
            found.values = _narrowed(self.with_told_values(found.values), words[0].as_py())
        return found

    def with_told_values(self, values: Array) -> Array:
        """A number such as -99 may be told to mean no value, or 0."""
        for told, value in ((self.spelling.na_values, np.nan), (self.spelling.zero_values, 0)):
            if len(told) and (is_told := np.isin(values, pd.to_numeric(list(told), errors="coerce"))).any():
                values = np.where(is_told, value, values)
        return values

    def _plain(self, words: Words) -> Parsed | None:
        if _has(words, "x") or _has(words, "X"):
            return None
        with contextlib.suppress(pa.ArrowInvalid):
            if words[0].as_py().lstrip("-").isdigit() and not _has(words, "."):
                return Parsed(words.cast(pa.int64()).to_numpy())
        with contextlib.suppress(pa.ArrowInvalid):
            # A look at the first words spares a failure that would take a whole pass.
            _floats(words[:_FIRST_ROWS])
            if "" not in self.spelling.zeros and (not _has(words, ".") or self.decimal() == "."):
                return Parsed(_floats(words))
        return None

    def _closely(self, words: Words, is_required: bool, title: Callable[[int], str]) -> Parsed:
        if not is_required and len(pc.unique(words[:_FIRST_ROWS])) < _FIRST_ROWS / 2 < len(words) / 2:
            # Labels that repeat are soon shown to be no numbers.
            labels = pc.unique(words)
            if len(labels) < _FIRST_ROWS and self._closely(labels, False, title).is_text:
                return Parsed()
        words = pc.utf8_trim_whitespace(words)
        has_marks = pc.any(pc.match_substring_regex(words, r"\d[.,]|[.,]\d")).as_py()
        decimal = self.decimal() if has_marks else "."
        fraction = f"(?:[{decimal}]\\d+)?" if decimal else ""
        is_simple = mask(pc.match_substring_regex(words, rf"^-?\d+{fraction}(?:[eE][+-]?\d\d?)?$"))
        others = np.flatnonzero(~is_simple)
        column = _Column(words.take(others), self.spelling, is_required, len(words) - len(others))
        is_text = not (column.is_numeric or is_required)
        if is_text and not is_simple.any() and not column.fits[decimal or "."].any():
            return Parsed()
        fault = None if decimal else column.ambiguity(self.delimiter)
        fault = fault or column.first_fault(decimal or ".", others, title)
        if fault is not None:
            return Parsed(fault=fault[1], where=int(others[fault[0]]), is_doubtful=is_text)

        values = np.empty(len(words))
        values[is_simple] = _floats(pc.replace_substring(words.filter(is_simple), ",", "."))
        values[others] = column.values(decimal or ".")
        gaps = {
            column.typed[code]: others[column.codes == code]
            for code in np.flatnonzero(column.is_missing)
            if column.typed[code]
        }
        return Parsed(values, flagged=others[column.is_flagged[column.codes]], gaps=gaps)


def _has(words: Words, character: str) -> bool:
    return character.encode() in as_bytes(words).tobytes()


def _floats(words: Words) -> Array:
    return pc.if_else(pc.equal(words, ""), None, words).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _narrowed(values: Array, first: str) -> Array:
    """Return integers if all the values are whole, and the first is written as an integer."""
    is_whole = (
        values.dtype.kind == "f"
        and first.strip().lstrip("-").isdigit()
        and (np.abs(values) < _EXACT_INTEGERS).all()
        and (values % 1 == 0).all()
    )
    return values.astype(np.int64) if is_whole else values


def holds_codes(words: Words) -> bool:
    """Digits with a leading zero, or too many for a float, are codes."""
    if not all(
        word.strip().isdigit() or word.strip().lower() in NO_VALUE for word in words[:_FIRST_ROWS].to_pylist()
    ):
        return False
    words = pc.utf8_trim_whitespace(words)
    lengths = pc.binary_length(words).to_numpy()
    suspects = words.filter((mask(pc.starts_with(words, "0")) & (lengths > 1)) | (lengths >= _LONG_CODE))
    if not any(re.fullmatch(_CODE, word) for word in pc.unique(suspects).to_pylist()):
        return False
    others = pc.unique(words.filter(pc.invert(pc.utf8_is_digit(words))))
    return all(word.lower() in NO_VALUE for word in others.to_pylist())


def find_decimal(columns: Iterable[Words], spelling: Spelling, delimiter: str | None) -> str | None:
    """The mark that most numbers of these columns allow alone, if there are any such."""
    points = 0
    commas = 0
    for words in columns:
        if not _has(words, ".") and not _has(words, ","):
            continue
        with contextlib.suppress(pa.ArrowInvalid):
            # Where no comma can be a decimal mark, a fraction that Python would read settles it.
            if delimiter == "," and (np.nan_to_num(_floats(words), posinf=0, neginf=0) % 1).any():
                return "."
        column = _Column(words, spelling, False)
        if column.is_numeric:
            points += column.count_rows(column.fits["."] & ~column.fits[","])
            commas += column.count_rows(column.fits[","] & ~column.fits["."])
    if points or commas:
        return "." if points >= commas else ","
    return None


def _pattern(decimal: str) -> str:
    """Return the regular expression of a number that has this decimal mark."""
    mark = r"\." if decimal == "." else ","
    group = "," if decimal == "." else r"\."
    in_thousands = rf"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:[{_GAPS}]\d{{3}})+)"  # 1,234,567
    in_lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"  # 12,34,567
    mantissa = rf"(?:\d+|{in_thousands}|{in_lakhs})(?:{mark}\d*)?|{mark}\d+"
    return rf"[+-]?(?:{mantissa})(?:e[+-]?\d+)?|{_INFINITE}"


class _Column:
    """The distinct words of a column, but for so many `simple` numbers, and under which decimal mark each is a number.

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

    def __init__(self, column: Words, spelling: Spelling, is_required: bool, simple: int = 0) -> None:
        self.codes, self.typed = distinct(column)
        self.simple = simple
        self.counts = np.bincount(self.codes, minlength=len(self.typed))
        self.words = pd.Series([unescape(word.strip()).lower() for word in self.typed], dtype=object)
        is_told = self.words.isin(spelling.gaps | spelling.zeros)
        self.words = self.words.where(is_told, self.words.str.replace("\u2212", "-"))
        bare = self.words.str.replace(_FLAG, "", regex=True)
        self.is_flagged = ((bare != self.words) & ~is_told).to_numpy()
        # A column in which every number has letters may be codes, and so may one of many that end in a letter.
        is_joined = self.is_flagged & self._matches(r".*\d[a-z]")
        has_plain_numbers = simple or self._matches(r"-?[\d.,]*\d(?: [epr])?").any()
        if is_required or (has_plain_numbers and 2 * self.count_rows(is_joined) < len(column) + simple):
            self.words = bare.where(self.is_flagged, self.words)
        else:
            self.is_flagged = np.zeros(len(bare), bool)
        self.words = self.words.mask(self.words.isin(spelling.zeros), "0")
        self.is_missing = self.words.isin(spelling.gaps).to_numpy()
        self.fits = {mark: self._matches(_pattern(mark)) & ~self.is_missing for mark in ".,"}
        meant_as_number = self.fits["."] | self.fits[","] | self._matches(_ANNOTATED)
        self.is_numeric = 2 * self.count_rows(meant_as_number) + simple >= self.count_rows(~self.is_missing)

    def _matches(self, pattern: str) -> Array:
        return self.words.str.fullmatch(pattern).to_numpy(bool)

    def count_rows(self, chosen: Array) -> int:
        return int(self.counts[chosen].sum())

    def values(self, decimal: str) -> Array:
        """Return the number on each row, read with this decimal mark."""
        thousands = "," if decimal == "." else "."
        words = self.words.str.replace(r"infinit[ye]|\u221e|1[.,]#inf", "inf", regex=True)
        words = words.str.translate(str.maketrans("", "", _GAPS + thousands))
        words = words.str.replace(",", ".")
        return np.where(self.is_missing, "nan", words.to_numpy(object)).astype(float)[self.codes]

    def ambiguity(self, delimiter: str | None) -> tuple[int, str] | None:
        """With no decimal mark to be seen, 1,234 is ambiguous. So is 1.234 among semicolons, and 5.120 beside 318."""
        marks = "[.,]" if delimiter == ";" else r",|\.\d\d0$" if self.simple and delimiter != "," else ","
        is_doubtful = self.fits["."] & self.words.str.contains(marks).to_numpy(bool)
        if not is_doubtful.any():
            return None
        row = int(is_doubtful[self.codes].argmax())
        word = self.words[self.codes[row]]
        point = float(word.replace(",", ""))
        comma = float(word.replace(".", "").replace(",", "."))
        return (
            row,
            f"is ambiguous. Pass {keyword('decimal', '.')} if it is {point:g}, or {keyword('decimal', ',')} if it is "
            f"{comma:g}.",
        )

    def first_fault(
        self, decimal: str, positions: Array, title: Callable[[int], str]
    ) -> tuple[int, str] | None:
        """The first word that is neither a number nor missing, with the likely remedy."""
        is_invalid = ~(self.fits[decimal] | self.is_missing)
        if not is_invalid.any():
            return None
        row = int(is_invalid[self.codes].argmax())
        word = self.typed[self.codes[row]]
        other = "," if decimal == "." else "."
        as_text = f"if the column is text, pass {keyword('text', [title(int(positions[row]))])}."
        if self.fits[other][self.codes[row]]:
            remedy = f"The decimal mark is taken to be {decimal!r}. Correct it, or pass {keyword('decimal', other)}."
        elif word.startswith("="):
            remedy = (
                "It is a formula that was never computed. Open the workbook in a spreadsheet, and save it."
            )
        elif re.match(r"[-+$€£(]*\d", word):
            remedy = f"Write the number alone; or {as_text}"
        else:
            remedy = (
                f"If it means no value, pass {keyword('na_values', [word])}; if it is 0, "
                f"{keyword('zero_values', [word])}; {as_text}"
            )
            if positions[row] == 0 and self.count_rows(is_invalid) == 1:
                remedy = f"If the row only describes the columns, delete it. {remedy}"
        return row, f"is not a number. {remedy}"
