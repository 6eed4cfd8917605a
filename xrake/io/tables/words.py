"""Columns of labels. They stay as typed, unless all of them are plainly numbers or dates."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from xrake.advice import keyword
from xrake.core.arrays import Array
from xrake.io.tables.cells import Words, distinct
from xrake.io.tables.formulas import unescape

Refuse = Callable[[int, str], Exception]
"""Makes the error for a row, given its fault."""

_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AP]M)?\s*(?:Z|UTC|[+-]\d\d:?\d\d)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_EITHER_ORDER = r"(\d\d?)(?:/(\d\d?)/(?:\d\d)?\d\d|[.-](\d\d?)[.-]\d{4})"
_DATE = "|".join(
    [
        r"\d{4}([-/.])\d\d?\1\d\d?",
        r"\d{4}-(?:0[1-9]|1[0-2])",
        rf"(?:[a-z]+day,? |[a-z]{{3}},? )?(?:{_DAY}[ -]?{_MONTH}|{_MONTH} {_DAY})[ ,-]*(?:\d\d)?\d\d",
        rf"{_MONTH}[ -]\d{{4}}",
        _EITHER_ORDER,
    ]
)
_SHORT_YEAR = r"^(\d\d?/\d\d?/|.*[a-zA-Z]{3}.*?[ ,-])(\d\d)(?=$|[T ,]+\d\d?:)"
"""A date up to its year, and that year if it has two digits."""

_INTEGER = r"0|-?[1-9]\d{0,17}"
"""An integer with no leading zero, and few enough digits for 64 bits."""

_FLOAT = r"-?(?:0|[1-9]\d{0,15})(?:\.\d+)?(?:[eE][+-]\d\d+)?"
"""A float as a program prints one."""

_MONTHS = 12
"""A larger number in a date can only be the day."""

_FIRST_DOUBTFUL_YEAR = 50
_LAST_DOUBTFUL_YEAR = 68
"""Programs disagree on the century of these years. Earlier ones are 20xx, and later ones 19xx."""


def read_labels(
    column: Words,
    is_quoted: bool,
    as_text: bool,
    decimal: Callable[[], str],
    dayfirst: bool | None,
    refuse: Refuse,
) -> tuple[Array, pd.Series]:
    """Give each row's position among the distinct labels, and those; one is null where the field is empty."""
    codes, typed = distinct(column)
    words = pd.Series(typed, dtype=object)
    if not is_quoted:
        # Labels that differ only in their kind of space are one, spelt as it first is.
        words = pd.Series([unicodedata.normalize("NFC", word.strip()) for word in typed], dtype=object)
        spaced = words.str.replace(r"[^\S\n]+", " ", regex=True)
        if spaced.nunique() < words.nunique():
            words = words.groupby(spaced).transform("first")
    given = words[(words != "").to_numpy()]

    def refuse_first(is_wrong: pd.Series, fault: str) -> Exception:
        return refuse(int(np.argmax(codes == is_wrong.idxmax())), fault)

    labels = None
    if not as_text and len(given):
        labels = None if is_quoted else _numbers(given, decimal)
        # Many programs quote their dates.
        if labels is None and (not is_quoted or given.str.fullmatch(rf"\d{{4}}-\d\d-\d\d{_CLOCK}").all()):
            labels = _dates(given, dayfirst, refuse_first)
    if labels is None:
        labels = given.map(unescape)
    return codes, labels.reindex(words.index)


def _numbers(words: pd.Series, decimal: Callable[[], str]) -> pd.Series | None:
    """Numbers, if that changes no label: not 01001, nor 1.10 beside 1.2."""
    if words.str.fullmatch(_INTEGER).all():
        return words.astype(np.int64)
    if not words.str.fullmatch(r"[-\d.,eE+]+").all():
        return None
    if decimal() == ",":
        words = words.str.replace(",", ".")
    if not words.str.fullmatch(_FLOAT).all():
        return None
    values = words.astype(float)
    if values.nunique() != words.nunique():
        return None
    # Trailing zeros are mere padding only if every label has as many decimal places.
    places = words.str.partition(".")[2].str.len()
    is_padded = words.str.fullmatch(r".*\.\d+0").any()
    if is_padded and places.nunique() != 1:
        return None
    return values


def _is_season(word: str) -> bool:
    """Say whether a word spans two years, as 2010-11 does."""
    return bool(re.fullmatch(r"\d{4}-\d\d", word)) and int(word[5:]) == int(word[2:4]) + 1


def _with_century(match: re.Match[str]) -> str:
    start, year = match.groups()
    century = 19 if int(year) > _LAST_DOUBTFUL_YEAR else 20
    return f"{start}{century}{year}"


def _dates(
    words: pd.Series, dayfirst: bool | None, refuse: Callable[[pd.Series, str], Exception]
) -> pd.Series | None:
    """Read the distinct words of a column as dates, or return None if they are not all dates."""
    pattern = re.compile(f"(?:{_DATE}){_CLOCK}", re.IGNORECASE)
    if all(map(_is_season, words)) or not all(map(pattern.fullmatch, words)):
        return None

    # The first two numbers of a date such as 01/02/2020, and NaN for a date in another form.
    numbers = words.str.extract(f"^{_EITHER_ORDER}").astype(float)
    first = numbers[0]
    second = numbers[1].fillna(numbers[2])
    if dayfirst is None:
        doubtful = first.notna() & (first != second)
        if (second > _MONTHS).any():
            dayfirst = False
        elif (first > _MONTHS).any() or words.str.match(r"\d\d?\.").all():
            # Those who write dates with dots put the day first.
            dayfirst = True
        elif doubtful.any():
            raise refuse(
                doubtful,
                f"is ambiguous. Pass {keyword('dayfirst', True)} if the day comes first, or "
                f"{keyword('dayfirst', False)} if the month does.",
            )
    month = second if dayfirst else first
    wrong = month > _MONTHS
    if wrong.any():
        leading = "day" if dayfirst else "month"
        raise refuse(
            wrong,
            f"does not have the {leading} first. Correct it, or pass {keyword('dayfirst', not dayfirst)}.",
        )

    years = words.str.extract(_SHORT_YEAR)[1].astype(float)
    doubtful = years.between(_FIRST_DOUBTFUL_YEAR, _LAST_DOUBTFUL_YEAR)
    if doubtful.any():
        raise refuse(doubtful, "could be in either century. Write the year in four digits.")
    words = words.str.replace(_SHORT_YEAR, _with_century, regex=True)

    # Dates of other calendars, such as 30 February, stay text.
    with contextlib.suppress(ValueError):
        month_then_day = r"\2/\1/" if dayfirst else r"\1/\2/"
        ordered = words.str.replace(r"^(\d\d?)[/.-](\d\d?)[/.-]", month_then_day, regex=True)
        return pd.to_datetime(ordered, format="mixed", utc=True).dt.tz_localize(None)
    return None
