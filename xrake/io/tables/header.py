"""Find the header of a table among the lines above it, and so its delimiter."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from xrake.advice import keyword
from xrake.errors import InputError
from xrake.io.tables.units import is_unit
from xrake.labels import text

_DELIMITERS = ",;\t|"

_PADDING = " \t\xa0\ufeff\u200b"
"""The blank and invisible characters that spreadsheets leave around a name."""

TITLE_LINES = 200
"""The header is sought in so many lines, which is more than any title and notes above it take."""


_WIDTH_LINES = 20


def fold(name: object) -> str:
    """A name without its case and padding."""
    return unicodedata.normalize("NFC", str(name)).strip(_PADDING).casefold()


def split(line: str, delimiter: str) -> list[str]:
    with contextlib.suppress(csv.Error):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return []


def _names_in(line: str, delimiter: str) -> list[str]:
    return [name.strip(_PADDING) for name in split(line, delimiter)]


@dataclass(frozen=True)
class Wanted:
    """A header must hold all of `needed`, and one of `any_of` if there are some. The labels of `wide` run across."""

    needed: Sequence[str] = ()
    any_of: Sequence[str] = ()
    wide: str | None = None

    @property
    def sought(self) -> set[str]:
        """All those names, folded."""
        return {fold(name) for name in (*self.needed, *self.any_of)}


@dataclass(frozen=True)
class Header:
    """Its line, counted from 0, and for each column its name, or the names of the dims that the column packs."""

    line: int
    delimiter: str
    names: list[list[str]]


def find_header(lines: Sequence[str], wanted: Wanted, delimiter: str | None, path: str) -> Header:
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"{keyword('delimiter')} is one character, not {delimiter!r}.")
    is_named = bool(wanted.needed or wanted.any_of)
    found = None
    for number, line in enumerate(lines[:TITLE_LINES]):
        header = None
        below = lines[number + 1 : number + 1 + TITLE_LINES]
        for candidate in _by_likelihood(line, delimiter):
            fields = _names_in(line, candidate)
            names = _matching(fields, wanted) if is_named else _heading(fields, below, candidate)
            if names is not None and (not found or _supersedes(fields, names, found, lines, wanted)):
                header = Header(number, candidate, names)
                break
        if header and not is_named:
            return header
        # A title may list the dims too, so the header is the last of such lines in a row.
        if found and not header and line.strip(f" \t\n{_DELIMITERS}"):
            break
        found = header or found
    if found:
        return _over_two_lines(found, lines, wanted) if wanted.wide else found
    has_one_column = not any(
        mark in line for line in lines[:TITLE_LINES] for mark in delimiter or _DELIMITERS
    )
    if not is_named and has_one_column and lines and lines[0].strip():
        return Header(0, ",", [[split(lines[0], ",")[0].strip(_PADDING)]])
    raise _no_header(lines, wanted, delimiter, path)


def _supersedes(
    fields: list[str], names: list[list[str]], earlier: Header, lines: Sequence[str], wanted: Wanted
) -> bool:
    """Whether a line is the header, and the `earlier` one a title. The first row of data can pass for a header too."""
    before = _names_in(lines[earlier.line], earlier.delimiter)
    spelt, spelt_before = _spelt(fields, names, wanted), _spelt(before, earlier.names, wanted)
    if spelt != spelt_before:
        return spelt > spelt_before
    # A name that is merged over two lines stands beside the other columns' units too.
    changed = [field for field, above in zip(fields, before, strict=False) if field and field != above]
    if len(fields) == len(before) and all(before) and changed and all(map(is_unit, changed)):
        return False
    is_fuller = len(set(fields) - {""}) > len(set(before) - {""})
    if spelt < len(wanted.needed):
        # Under an empty corner, a row has a label where the header has none.
        return _unnamed(fields) >= _unnamed(before) and is_fuller
    return is_fuller or not any(re.fullmatch(r"-?[\d.,]+", field) for field in fields)


def _spelt(fields: list[str], names: list[list[str]], wanted: Wanted) -> int:
    """Count the wanted names that a line spells out."""
    found = {fold(name) for field, column in zip(fields, names, strict=True) if field for name in column}
    return len(found & wanted.sought)


def _over_two_lines(header: Header, lines: Sequence[str], wanted: Wanted) -> Header:
    """The line that names the dims may only span the other columns, whose labels then stand below or above."""

    def fields_of(line: int) -> list[str]:
        fields = _names_in(lines[line], header.delimiter) if 0 <= line < len(lines) else []
        return fields + [""] * (len(header.names) - len(fields))

    needed = set(map(fold, wanted.needed))
    dims = [number for number, names in enumerate(header.names) if needed & set(map(fold, names))]
    own = {names[0] for number, names in enumerate(header.names) if number not in dims} - {""}
    for line in (header.line + 1, header.line - 1):
        beside = fields_of(line)
        pairs = list(itertools.zip_longest(beside, header.names, fillvalue=[""]))
        fills_a_gap = line > header.line and any(name and names == [""] for name, names in pairs)
        is_fuller = len(set(beside) - {""}) > len(own) and (line > header.line or len(own) == 1)
        if (fills_a_gap or is_fuller) and not any(beside[number] for number in dims):
            return Header(
                max(line, header.line),
                header.delimiter,
                [[str(name)] if name else names for name, names in pairs],
            )
    return header


def _unnamed(fields: list[str]) -> int:
    return next((number for number, field in enumerate(fields) if field), 0)


def _by_likelihood(line: str, delimiter: str | None) -> list[str]:
    # Commas before a backslash pack several dims into one column.
    return sorted(delimiter or _DELIMITERS, key=re.sub(r"^[^\t;]*\\", "", line).count, reverse=True)


def _matching(fields: list[str], wanted: Wanted) -> list[list[str]] | None:
    """The names of these fields, if they are the wanted header."""
    names = [[field] for field in fields]
    if len(fields) > 1:
        names[0] = _unpacked(fields[0], wanted.sought)
    present = {fold(name) for column in names for name in column} - {""}
    lacking = [name for name in wanted.needed if fold(name) not in present]
    unnamed = _unnamed(fields)
    if wanted.wide is not None and lacking and unnamed >= len(lacking) and sum(map(bool, fields)) > 1:
        return names[: unnamed - len(lacking)] + [[name] for name in lacking] + names[unnamed:]
    has_any = not wanted.any_of or any(fold(name) in present for name in wanted.any_of)
    return names if len(present) > 1 and not lacking and has_any else None


def _unpacked(field: str, sought: set[str]) -> list[str]:
    r"""Read a corner such as "sex,geo\time": the dims of the rows, and after them the dim that runs across."""
    if fold(field) in sought:
        return [field]
    parts = [part.strip(_PADDING) for part in re.split(r"\\| / ", field)[0].split(",")]
    return parts if all(parts) and sought & set(map(fold, parts)) else [field]


def _heading(fields: list[str], below: Sequence[str], delimiter: str) -> list[list[str]] | None:
    """With no name to go by, the header is the first line that has a name for each field of the next."""
    row = next((line for line in below if line.strip(f" \t\n{delimiter}")), "")
    values = split(row, delimiter)
    has_every_name = all(
        len(fields) > number and fields[number] for number, value in enumerate(values) if number and value
    )
    # Some programs leave out the empty fields at the end of a row.
    width = max([len(values), *(len(split(line, delimiter)) for line in below[:_WIDTH_LINES])])
    is_as_wide = width >= len(fields) - 1 > 0 and len(values) > 1
    return (
        [[field] for field in fields]
        if sum(map(bool, fields)) > 1 and has_every_name and is_as_wide
        else None
    )


def _no_header(lines: Sequence[str], wanted: Wanted, delimiter: str | None, path: str) -> InputError:
    rows = [split(line, mark) for line in lines[:TITLE_LINES] for mark in delimiter or _DELIMITERS]
    sought = wanted.sought
    best = max(
        rows, key=lambda row: (len(sought & set(map(fold, row))) if len(row) > 1 else 0, len(row)), default=[]
    )
    if not any(field.strip() for row in rows for field in row):
        return InputError(f"{path} is empty.")
    if wanted.needed:
        columns = f" with the columns {text.labels(wanted.needed)} of {keyword('dims')} and a value"
    else:
        columns = f" with any of the columns {text.labels(sorted(wanted.any_of))} and a value" * bool(
            wanted.any_of
        )
    where = f" in its first {TITLE_LINES} lines" * (len(lines) > TITLE_LINES)
    message = f"{path} has no header{columns}{where}; its first full line holds {text.labels(best)}."
    if wanted.wide is None:
        for dim in wanted.needed[::-1]:
            others = Wanted([name for name in wanted.needed if name != dim], wide=dim)
            if any(len(row) > 2 and _matching(row, others) for row in rows):
                return InputError(
                    f"{message} If the labels of {dim!r} run across the header, pass {keyword('wide', dim)}."
                )
    return InputError(message)
