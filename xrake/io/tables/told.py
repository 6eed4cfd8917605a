"""What a caller says of a table: how it is spelled, and how it is laid out."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from xrake.advice import argument, keyword
from xrake.errors import InputError
from xrake.labels import text
from xrake.labels.spelling import fold

NO_VALUE = (
    "|na|n/a|n.a.|nan|-nan|null|none|nil|missing|<na>|#n/a|#n/a n/a|#na|#null!"
    "|\\n|.|..|...|\u2026|-|--|\u2013|\u2014|?|:"
).split("|")
"""The words that mean no value."""

SHEET = "sheet"
"""The key of `select` that picks a sheet of a workbook."""

_LETTERS = 26
_LAST_ROW = 2**62


@dataclass(frozen=True)
class Spelling:
    """The arguments of `read_table` that say how a file is written."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    na_values: Sequence[str] = ()
    text: Sequence[str] = ()
    zero_values: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{keyword('decimal')} is '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"{keyword('delimiter')} is one character, not {self.delimiter!r}.")
        if both := sorted(self.zeros & _lowered(self.na_values)):
            raise InputError(
                f"{text.labels(both)} is in both {argument('na_values')} and {argument('zero_values')}. Drop it from one."
            )

    @cached_property
    def zeros(self) -> set[str]:
        return _lowered(self.zero_values)

    @cached_property
    def gaps(self) -> set[str]:
        """The words that mean no value, with the caller's own, in lower case."""
        return {*NO_VALUE, *_lowered(self.na_values)} - self.zeros


def _lowered(words: Sequence[str]) -> set[str]:
    return {word.strip().lower() for word in words}


@dataclass(frozen=True)
class Except:
    """In a selection: every label but these."""

    labels: object
    must_exist: bool = True


@dataclass(frozen=True)
class Told:
    """The arguments of `read_table` that say how a table is laid out.

    Attributes
    ----------
    any_of
        Where the dims are not known yet, the header must hold one of these names.
    totals
        For some columns, the label that their empty fields stand for.
    draws
        The dim that holds samples, if that is known.
    """

    dims: Sequence[str] | None = None
    wide: Sequence[str] = ()
    select: Mapping[str, object] = field(default_factory=dict)
    cell_range: str | None = None
    fill: Sequence[str] = ()
    sections: str | None = None
    sort: bool = True
    any_of: Sequence[str] = ()
    totals: Mapping[str, str] = field(default_factory=dict)
    draws: Hashable | None = None

    def __post_init__(self) -> None:
        if len(set(map(fold, self.wide))) < len(self.wide):
            raise InputError(f"{keyword('wide', list(self.wide))} names a dim twice.")
        named = [("wide", dim) for dim in self.wide] + [("sections", self.sections)] * (
            self.sections is not None
        )
        for name, dim in named:
            if not self.any_of and fold(dim) not in map(fold, self.dims or ()):
                raise InputError(
                    f"{keyword(name, dim)} must be one of {keyword('dims')} too, which are "
                    f"{text.labels(self.dims or ()) or 'none'}."
                )

    def is_across(self, dim: object) -> bool:
        return fold(dim) in map(fold, self.wide)

    @property
    def needed(self) -> list[str]:
        """The dims that have a column of their own."""
        return [dim for dim in self.dims or () if not self.is_across(dim) and dim != self.sections]

    @property
    def sought(self) -> set[str]:
        """All the names that may head a column of labels, folded."""
        return {fold(name) for name in (*self.needed, *self.any_of)}


class Range(NamedTuple):
    """Rows and columns of a sheet, counted from 0; `bottom` and `right` are the first outside it."""

    top: int
    left: int
    bottom: int
    right: int

    @staticmethod
    def of(words: object) -> Range:
        """Read "B5:K40", or "B5:K" for all the rows from the fifth."""
        found = re.fullmatch(
            r"\$?([A-Z]{1,4})\$?([1-9]\d*) ?: ?\$?([A-Z]{1,4})\$?([1-9]\d*)?", str(words).strip().upper()
        )
        if found:
            bottom = min(int(found[4] or _LAST_ROW), _LAST_ROW)
            area = Range(int(found[2]) - 1, _column(found[1]) - 1, bottom, _column(found[3]))
            if area.top < area.bottom and area.left < area.right:
                return area
        raise InputError(
            f"{argument('cell_range')} runs from the top left cell to the bottom right, as in 'B5:K40', not {words!r}."
        )

    def __str__(self) -> str:
        return f"{letters(self.left)}{self.top + 1}:{letters(self.right - 1)}{self.bottom}"


def _column(name: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * _LETTERS**power for power, letter in enumerate(reversed(name)))


def letters(column: int) -> str:
    """Name a column, counted from 0, as a spreadsheet does."""
    before, last = divmod(column, _LETTERS)
    return (letters(before - 1) if before else "") + chr(ord("A") + last)
