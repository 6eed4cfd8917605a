"""Columns of numbers, as people and spreadsheets spell them."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xrake.io.source import Fields

MISSING = (
    "|na|n/a|n.a.|nan|-nan|null|none|nil|missing|<na>|#n/a|#n/a n/a|#na|#null!"
    "|\\n|.|..|...|\u2026|-|--|\u2013|\u2014|?"
).split("|")
_INFINITE = r"[+-]?(?:inf|infinity|infinite|\u221e|1[.,]#inf)"
_GAPS = " '\u2019\xa0\u2009\u202f"


def _pattern(decimal: str) -> str:
    mark, group = ("\\.", ",") if decimal == "." else (",", "\\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:[{_GAPS}]\d{{3}})+)|[1-9]\d?(?:,\d\d)+{group}\d{{3}}"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?|{_INFINITE}"


def read_numbers(
    fields: Fields, names: Sequence[str], decimal: str | None, missing: Sequence[str], required: Sequence[str]
) -> tuple[dict[str, Any], str | None]:
    """The columns among `names` that are numbers, and the file's decimal mark if it shows."""
    absent = [*MISSING, *(str(word).strip().lower() for word in missing)]
    words = {name: fields.table[name] for name in names}
    words = {n: c for n, c in words.items() if n in required or not (fields.quoted.get(n) or _holds_codes(c))}
    # Where no comma can be a decimal mark, what Python reads as numbers needs no closer look.
    is_plain = decimal == "." or (decimal is None and fields.delimiter == ",")
    out = {
        name: found
        for name in words
        if is_plain and not missing and (found := _plain(words[name])) is not None
    }
    columns = {name: _Column(column, absent) for name, column in words.items() if name not in out}
    columns = {name: column for name, column in columns.items() if column.is_numeric or name in required}
    shows_points = any((found[np.isfinite(found)] % 1 != 0).any() for found in out.values())
    decimal = decimal or ("." if shows_points else _decimal(fields, columns))
    for name, column in columns.items():
        valid = column.fits[decimal or "."] | column.is_missing
        if not valid.all():
            other = "," if decimal == "." else "."
            remedy = f"If it means no value, pass na_values=[{column.first_word(~valid)!r}]; "
            remedy += f"if the column is text, pass text=[{name!r}]."
            if column.fits[other][np.argmin(valid)]:
                remedy = (
                    f"The decimal mark is taken to be {decimal!r}. Correct it, or pass decimal={other!r}."
                )
            raise fields.refuse(name, column.first_row(~valid), f"is not a number. {remedy}")
        values = column.values(decimal or ".")
        out[name] = np.where(np.isin(values, pd.to_numeric(list(missing), errors="coerce")), np.nan, values)
    return {name: _narrowed(values, fields.table[name]) for name, values in out.items()}, decimal


def _holds_codes(column: pd.Series) -> bool:
    """Digits with a leading zero, or too many for a float, are codes."""
    if not all(word.strip().isdigit() or word.strip().lower() in MISSING for word in column.iloc[:100]):
        return False
    found = pd.Series(column.unique(), dtype=object).str.strip()
    is_digits = (found.str.isdigit() | found.str.lower().isin(MISSING)).all()
    return bool(is_digits and found.str.fullmatch(r"0\d+|\d{16,}(?<!000)").any())


def _plain(column: pd.Series) -> Any:
    words = column.to_numpy(object)
    with contextlib.suppress(ValueError):
        if "_" not in "".join(words):
            return np.where(words == "", "nan", words).astype(float)
    return None


def _narrowed(values: Any, column: pd.Series) -> Any:
    is_whole = (
        (np.abs(values) < 2**53).all()
        and (values % 1 == 0).all()
        and column.iloc[0].strip().lstrip("-").isdigit()
    )
    return values.astype(np.int64) if is_whole else values


class _Column:
    """The distinct words of a column, and under which decimal mark each is a number."""

    def __init__(self, column: pd.Series, absent: list[str]) -> None:
        self.codes, self.typed = pd.factorize(column)
        self.words = pd.Series(self.typed, dtype=object).str.strip().str.lower().str.replace("\u2212", "-")
        self.is_missing = self.words.isin(absent).to_numpy()
        self.fits = {
            mark: self.words.str.fullmatch(_pattern(mark)).to_numpy(bool) & ~self.is_missing for mark in ".,"
        }
        # A number with a unit or a note on it is still meant as a number.
        meant = (
            self.fits["."]
            | self.fits[","]
            | self.words.str.fullmatch(r"[(<>~$€£\s-]*\d[\d.,\s]*[%)*€$\s-]*").to_numpy(bool)
        )
        self.is_numeric = 2 * meant[self.codes].sum() >= (~self.is_missing)[self.codes].sum()

    def first_row(self, mask: Any) -> int:
        return int(np.argmax(mask[self.codes]))

    def first_word(self, mask: Any) -> str:
        return str(self.typed[self.codes[self.first_row(mask)]]).strip()

    def values(self, decimal: str) -> Any:
        dropped = dict.fromkeys(map(ord, _GAPS + ("," if decimal == "." else ".")))
        words = self.words.str.replace(r"infinit[ye]|\u221e|1[.,]#inf", "inf", regex=True).str.translate(
            dropped
        )
        return np.where(self.is_missing, "nan", words.str.replace(",", ".").to_numpy(object)).astype(float)[
            self.codes
        ]


def _decimal(fields: Fields, columns: dict[str, _Column]) -> str | None:
    """The mark that most numbers allow alone. With none of those, 1,234 is ambiguous."""
    votes = {
        mark: sum(int((c.fits[mark] & ~c.fits[other])[c.codes].sum()) for c in columns.values())
        for mark, other in (".,", ",.")
    }
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    for name, column in columns.items():
        doubtful = column.fits["."] & column.words.str.contains(
            "[.,]" if fields.delimiter == ";" else ","
        ).to_numpy(bool)
        if doubtful.any():
            word = column.first_word(doubtful)
            point, comma = float(word.replace(",", "")), float(word.replace(".", "").replace(",", "."))
            fault = f"is ambiguous. Pass decimal='.' if it is {point:g}, or decimal=',' if it is {comma:g}."
            raise fields.refuse(name, column.first_row(doubtful), fault)
    return None
