"""Columns of labels. They stay as typed, unless all of them are plainly numbers or dates."""

from __future__ import annotations

import contextlib
import re
import unicodedata
import warnings
from typing import Any

import numpy as np
import pandas as pd

from xrake.io.source import Fields
from xrake.io.writer import FORMULA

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


def unescape(word: str) -> str:
    return word[1:] if word[:1] == "'" and FORMULA.match(word) else word


def read_words(fields: Fields, name: str, as_text: bool, decimal: str | None, dayfirst: bool | None) -> Any:
    """One label for each row; null where the field is empty."""
    codes, typed = pd.factorize(fields.table[name])
    is_marked = fields.quoted.get(name, False)
    words = pd.Series(
        [word if is_marked is not False else unicodedata.normalize("NFC", word.strip()) for word in typed],
        dtype=object,
    )
    given, labels = (words != "").to_numpy(), None
    if not as_text and not is_marked and given.any():
        labels = _numbers(words[given], decimal or ("," if fields.delimiter == ";" else "."))
        labels = _dates(words[given], fields, name, codes, dayfirst) if labels is None else labels
    elif not as_text and given.any() and words[given].str.fullmatch(rf"\d{{4}}-\d\d-\d\d{_CLOCK}").all():
        # Many programs quote their dates.
        labels = _dates(words[given], fields, name, codes, dayfirst)
    labels = words[given].map(unescape) if labels is None else labels
    return labels.reindex(words.index).to_numpy()[codes]


def _numbers(words: pd.Series, decimal: str) -> pd.Series | None:
    """Numbers, if that changes no label: not 01001, nor 1.10 beside 1.2."""
    if words.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
        return words.astype(np.int64)
    words = words.str.replace(",", ".") if decimal == "," else words
    if not words.str.fullmatch(r"-?(?:0|[1-9]\d{0,15})(?:\.\d+)?(?:[eE][+-]\d\d+)?").all():
        return None
    values, places = words.astype(float), words.str.partition(".")[2].str.len()
    is_padded = words.str.fullmatch(r".*\.\d+0").any()
    return (
        values if values.nunique() == words.nunique() and (not is_padded or places.nunique() == 1) else None
    )


def _dates(
    words: pd.Series, fields: Fields, name: str, codes: Any, dayfirst: bool | None
) -> pd.Series | None:
    pattern = re.compile(f"(?:{_DATE}){_CLOCK}", re.IGNORECASE)
    # 2010-11 and 2011-12 are seasons.
    is_season = all(
        re.fullmatch(r"\d{4}-\d\d", word) and int(word[5:]) == int(word[2:4]) + 1 for word in words
    )
    if is_season or not all(pattern.fullmatch(word) for word in words):
        return None
    parts = words.str.extract(f"^{_EITHER_ORDER}").astype(float)
    first, second = parts[0], parts[1].fillna(parts[2])

    def refuse(mask: pd.Series, fault: str) -> Exception:
        return fields.refuse(name, int(np.argmax(codes == mask.idxmax())), fault)

    if dayfirst is None and ((first > 12).any() or (second > 12).any() or words.str.match(r"\d\d?\.").all()):
        dayfirst = not (second > 12).any()
    if dayfirst is None and (doubtful := first.notna() & (first != second)).any():
        raise refuse(
            doubtful,
            "is ambiguous. Pass dayfirst=True if the day comes first, or dayfirst=False if the month does.",
        )
    if (wrong := (second if dayfirst else first) > 12).any():
        raise refuse(
            wrong,
            f"does not have the {'day' if dayfirst else 'month'} first. Correct it, or pass dayfirst={not dayfirst}.",
        )
    short = r"^(\d\d?/\d\d?/|.*[a-zA-Z]{3}.*?[ ,-])(\d\d)(?=$|[T ,]+\d\d?:)"
    years = words.str.extract(short)[1].astype(float)
    if (doubtful := years.between(50, 68)).any():
        raise refuse(doubtful, "could be in either century. Write the year in four digits.")
    words = words.str.replace(
        short, lambda found: f"{found[1]}{19 if int(found[2]) > 68 else 20}{found[2]}", regex=True
    )
    # Dates of other calendars, such as 30 February, stay text.
    with contextlib.suppress(ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ordered = words.str.replace(
            r"^(\d\d?)[/.-](\d\d?)[/.-]", r"\2/\1/" if dayfirst else r"\1/\2/", regex=True
        )
        return pd.to_datetime(ordered, format="mixed", utc=True).dt.tz_localize(None)
    return None
