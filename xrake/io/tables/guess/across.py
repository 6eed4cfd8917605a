"""Which columns of a wide table are the labels of a dim, and which describe its rows."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

from xrake.labels.axes import is_name_of_a_total
from xrake.labels.spelling import fold, is_of_draws, period_of, stem_of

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
REMARKS = re.compile(r"(?i)(?:foot)?note|flag|comment|remark|status|symbol|description|name")
_ABOUT_THE_ROWS = re.compile(
    r"(?i)change|growth|share|rank|average|mean|\b(?:lat|lon|long|latitude|longitude)\b"
)
"""Headers whose numbers are plainly no amounts like the others."""


class Across(NamedTuple):
    """The columns that run across, and those of numbers that are left out although they might.

    If they `are_numbered`, as draws are, the other columns are variables of the rows.
    """

    names: list[str]
    doubtful: list[str]
    are_numbered: bool = False


def propose(
    dim: str,
    are_draws: bool,
    others: list[str],
    numeric: Container[str],
    blank: Container[str],
    holds_codes: Callable[[str], bool],
) -> Across:
    """Choose among the `others` that are no dims, given those that hold some number and those that hold nothing."""
    if numbered := _numbered(dim, are_draws, others):
        return Across(numbered, [], True)
    with_numbers = [name for name in others if name in numeric]
    amounts = amounts_among(with_numbers, holds_codes)
    if times := _times(others):
        rest = [name for name in amounts if name not in times and not is_name_of_a_total(name)]
        plain = (_PERCENT, _ABOUT_THE_ROWS, REMARKS)
        return Across(times, [name for name in rest if not any(kind.search(name) for kind in plain)])
    # "Under 100% of the line" is a class, and "% of all" is not.
    counts = [name for name in amounts if not _PERCENT.search(name)] or amounts
    classes = [name for name in amounts if name not in counts and re.search(r"\d ?(?:%|percent)", name)]
    return Across(counts + [name for name in others if name in blank and not REMARKS.match(name)], classes)


def names_rows(name: str) -> bool:
    """Whether a header says that its numbers are codes or times, and no amounts."""
    return bool(_LEADING.fullmatch(name))


def bare(name: str) -> str:
    """A header without what is no part of its label."""
    return re.sub(rf"(?i)^({_YEAR}){_MARK}$", r"\1", name)


def _numbered(dim: str, are_draws: bool, others: Sequence[str]) -> list[str]:
    """The headers such as draw_0 and draw_1, if the dim says that they are its labels."""
    stems = {name: stem for name in others if (stem := stem_of(name)) is not None}
    for stem, count in Counter(stems.values()).most_common():
        numbered = [name for name in stems if stems[name] == stem]
        is_named = fold(stem).strip("_-. ") == fold(dim)
        if are_draws or is_of_draws(dim):
            if is_named or count > 1:
                return numbered
        # Beside age_1_4 or age3plus, age_0 is one class among others.
        elif is_named and count == sum(fold(name).startswith(fold(stem)) for name in others):
            return numbered
    return []


def _times(others: list[str]) -> list[str]:
    """The headers that are times. Beside the zone 1001 or the class "<1500", what looks like a year is none."""
    times = [name for name in others if TIME.fullmatch(name)]
    if not times and len(periods := [name for name in others if period_of(name) is not None]) > 1:
        times = [name for name in others if name in periods or is_name_of_a_total(name)]
    return [] if any(_CLASS.fullmatch(name) for name in others if name not in times) else times


def amounts_among(numeric: list[str], holds_codes: Callable[[str], bool]) -> list[str]:
    """Leave out the columns of numbers that name the rows, which mostly come first."""
    # Among the states, ID is Idaho.
    are_states = all(re.fullmatch("[A-Z]{2}", name) for name in numeric)

    def names_the_rows(name: str) -> bool:
        return not are_states and bool(holds_codes(name) or names_rows(name))

    return [name for name in itertools.dropwhile(names_the_rows, numeric) if not _CODE.fullmatch(name)]
