"""From a file to the fields of its table, as text."""

from __future__ import annotations

import io
import os
import re
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from xrake.advice import flag, keyword
from xrake.core.arrays import Array
from xrake.errors import InputError, warn
from xrake.io.tables.body import Body, is_rule
from xrake.io.tables.containers import Sheet, sheets
from xrake.io.tables.header import Header, Wanted, find_header, fold
from xrake.labels import text

MISSING = (
    "|na|n/a|n.a.|nan|-nan|null|none|nil|missing|<na>|#n/a|#n/a n/a|#na|#null!"
    "|\\n|.|..|...|\u2026|-|--|\u2013|\u2014|?|:"
).split("|")
"""The words that mean no value."""

_SHOWN_CHARACTERS = 40
_FLAGS = r"[b-fnpr-suz]{1,2}"
"""What may fill a column with no name beside one of numbers: b for a break, e for an estimate, and so on."""


@dataclass
class Fields:
    """The rows of a table, indexed by their record in `body`.

    Attributes
    ----------
    end
        The record at which the footer starts.
    quoted
        True for a column that the file marks as text, by quoting it and not its numbers; see `_quoted`.
    places
        The position in the file of each column. For one that was gathered from several, there is one for each row.
    skipped
        What was left out, in words.
    repeated
        The file's own name for each column that shares it, and so is called as in "n (column 3)".
    """

    path: str
    table: pd.DataFrame
    sheet: Sheet
    body: Body
    end: int
    quoted: dict[str, bool | None] = field(default_factory=dict)
    places: dict[str, int | Array] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    repeated: dict[str, str] = field(default_factory=dict)

    @property
    def delimiter(self) -> str:
        return self.body.header.delimiter

    def line(self, row: int) -> int:
        """The line on which a row, given by position, starts."""
        return int(self.body.starts[self.table.index[row]]) + 1

    def lines(self, rows: Array) -> str:
        """Word the place of some rows in the file."""
        numbers = pd.unique(self.body.starts[self.table.index[rows]] + 1)
        noun = "lines" if len(numbers) > 1 else "line"
        return f"{noun} {text.listing(list(map(str, numbers[: text.SHOWN])), len(numbers))} of {self.path}"

    def refuse(self, name: str, row: int, fault: str) -> InputError:
        """Make the error for one field, with its line and column."""
        place = f"{self.path}, line {self.line(row)}, column {self.title(name, row)!r}"
        return InputError(f"{place}: {self.table[name].iloc[row]!r} {fault}")

    def title(self, name: str, row: int) -> str:
        """The header over a field, which differs from row to row in a column that was gathered."""
        place = self.places.get(name)
        return self.body.header.names[place[row]][0] if isinstance(place, np.ndarray) else name

    def require_distinct(self, names: Sequence[str]) -> None:
        """Refuse columns that share their name with another in the file."""
        if repeated := [self.repeated[name] for name in names if name in self.repeated]:
            raise InputError(
                f"{self.path}, line {self.body.header.line + 1}: the column {repeated[0]!r} is repeated. Rename it."
            )

    def column(self, wanted: str) -> str:
        """Find the one column with this name, in another case if there is no exact match."""
        self.require_distinct([name for name, own in self.repeated.items() if fold(own) == fold(wanted)])
        header = list(self.table.columns)
        found = [wanted] if wanted in header else [name for name in header if fold(name) == fold(wanted)]
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} columns named {wanted!r}. Its columns are {header}."
            )
        return found[0]

    def has(self, name: object) -> bool:
        return fold(name) in map(fold, self.table.columns)


def no_values(more: Sequence[str]) -> set[str]:
    """The words that mean no value, with the user's own, in lower case."""
    return {*MISSING, *(word.strip().lower() for word in more)}


def read_fields(
    path: str | os.PathLike[str],
    wanted: Wanted,
    encoding: str | None,
    delimiter: str | None,
    missing: Sequence[str] = (),
    sheet_name: str | None = None,
) -> Fields:
    """Find the table in a file. `missing` holds more words that mean no value."""
    sheet, lines, header = _find_sheet(sheets(path, encoding), wanted, delimiter, str(path), sheet_name)
    place = f"{path} [{sheet.name}]" if sheet.name else str(path)
    body = Body(lines, header, wanted.sought, place)
    end = body.end()
    fields = Fields(place, _parse(body, end), sheet, body, end)
    _keep_rows(fields, no_values(missing))

    # Quotes mark text only in rows that leave some field bare, and only if all those rows agree.
    for record in fields.table.index[: len(body.sample)]:
        quotes = _quoted(body.raw(record), header.delimiter)[: len(header.names)]
        if False in quotes:
            marks = {name: mark for names, mark in zip(header.names, quotes, strict=False) for name in names}
            fields.quoted |= {
                name: mark and fields.quoted.get(name, True)
                for name, mark in marks.items()
                if mark is not None
            }
    fields.table = _named(fields, header)
    return fields


def _find_sheet(
    found: list[Sheet], wanted: Wanted, delimiter: str | None, path: str, name: str | None
) -> tuple[Sheet, list[str], Header]:
    """Take the sheet of this `name`, or else the first that has the header."""
    if name is not None and found[0].name:
        names = [sheet.name for sheet in found]
        found = [sheet for sheet in found if fold(sheet.name) == fold(name)]
        if not found:
            raise InputError(f"{path} has no sheet {name!r}, only {text.labels(names)}.")
    matches = []
    errors = []
    for sheet in sorted(found, key=lambda sheet: not sheet.content.strip()):
        lines = io.StringIO(sheet.content, newline=None).readlines()
        try:
            matches.append(
                (sheet, lines, find_header(lines, wanted, delimiter if sheet.encoding else ",", path))
            )
        except InputError as error:
            errors.append(error)
    if not matches:
        raise next((error for error in errors if flag("wide") in error.advice), errors[0])
    if len(matches) > 1:
        names = [sheet.name for sheet, _, _ in matches]
        first = {"sheet": names[0]}
        warn(
            f"The sheets {text.labels(names)} of {path} each hold such a table, and only the first is read. Say "
            f"which is meant: {keyword('select', first)}."
        )
    return matches[0]


def _parse(body: Body, end: int) -> pd.DataFrame:
    """Split the records above the footer into fields."""
    header = body.header
    if not end:
        raise InputError(f"{body.path} has a header but no rows.")
    first = next(iter(body.sample), 0)
    # One spare column takes what follows a delimiter at the end of a row.
    width = max(len(header.names), body.widths[min(first, end - 1)]) + 1
    remedy = f"Quote the fields that hold {header.delimiter!r}, and close every quote."
    if (is_long := body.widths[:end] > width).any():
        record = is_long.argmax()
        raise InputError(
            f"{body.path}: Expected {len(header.names)} fields in line {body.starts[record] + 1}, saw "
            f"{body.widths[record]}. {remedy}"
        )
    try:
        return pd.read_csv(
            io.StringIO("".join(body.lines[body.starts[0] : body.starts[end]])),
            sep=header.delimiter,
            header=None,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError:
        line = body.starts[end - 1] + 1
        raise InputError(f"{body.path}: EOF inside string starting at line {line}. {remedy}") from None


def _keep_rows(fields: Fields, missing: Container[str]) -> None:
    """Drop the rows that are empty, rules, units or the header again, and name all that is left out."""
    body = fields.body
    end = fields.end
    table = fields.table
    heading = [names[0] for names in body.header.names]
    codes, words = pd.factorize(table[0])
    words = pd.Series(words, dtype=object).str.strip()

    def starting_with(is_chosen: pd.Series) -> pd.DataFrame:
        return table[is_chosen.to_numpy(bool)[codes]]

    blank = starting_with(words == "")
    is_empty = np.logical_and.reduce([blank[column].str.strip() == "" for column in blank.columns])
    rules = [
        record
        for record in starting_with(words.str.match(r"[^\w\s]{3}|___")).index
        if is_rule(body.fields(record))
    ]
    again = starting_with((words == heading[0]) & (words != ""))
    is_header = np.logical_and.reduce(
        [again[number].str.strip() == name for number, name in enumerate(heading)]
    )
    units = [record for record in body.units(missing) if record < end]
    is_other = np.logical_and.reduce(
        [again[number].str.strip() == heading[number] for number in [0, *body.label_columns]]
    )
    if body.label_columns and (second := again.index[is_other & ~is_header].difference(units)).size:
        raise InputError(
            f"{fields.path}, line {body.starts[second[0]] + 1}: another table starts here, with another header. Put "
            "each table in a file of its own."
        )
    fields.table = table.drop([*blank.index[is_empty], *rules, *again.index[is_header], *units])
    body.require_whole(fields.table.index.to_numpy())

    def name(what: str, first: int, stop: int) -> None:
        numbers = [
            number for number in range(first, stop) if body.lines[number].strip(f" \t\n{fields.delimiter}")
        ]
        if numbers:
            span = (
                f"line {numbers[0] + 1}" if len(numbers) == 1 else f"lines {numbers[0] + 1}-{numbers[-1] + 1}"
            )
            start = body.lines[numbers[0]].strip(f' \t\n"{fields.delimiter}')[:_SHOWN_CHARACTERS]
            fields.skipped.append(f"{what}, {span} ({start!r})")

    name("a title", 0, body.header.line)
    for record in units:
        name("a row of units or descriptions", body.starts[record], body.starts[record + 1])
    for record in again.index[is_header][:1]:
        name("the header again", body.starts[record], body.starts[record + 1])
    name("a footer", body.starts[end], len(body.lines))


def raw_fields(record: str, delimiter: str) -> list[str]:
    """Split a record into its fields as they were typed, with their quotes and padding."""
    escaped = re.escape(delimiter)
    return re.findall(
        rf'( *"(?:[^"]|"")*"[^{escaped}]*|[^{escaped}]*){escaped}', record.rstrip("\n") + delimiter
    )


def _quoted(record: str, delimiter: str) -> list[bool | None]:
    """For each field, whether it is quoted by choice; None if it has to be, or is empty."""
    fields = raw_fields(record, delimiter)
    return [None if delimiter in field or field in ("", '""') else field.startswith('"') for field in fields]


def _named(fields: Fields, whole: Header) -> pd.DataFrame:
    """Drop the columns without a name that are empty or only count the rows, and unpack those with several."""
    header = [names[0] for names in whole.names]
    table = fields.table
    if not len(table):
        raise InputError(f"{fields.path} has a header but no rows.")
    remedy = f"; or quote the fields that hold {fields.delimiter!r}, or pass {keyword('delimiter')}" * bool(
        fields.sheet.encoding
    )
    unnamed = [number for number in table.columns if number >= len(header) or not header[number]]
    for number in unnamed:
        filled = np.flatnonzero((table[number] != "").to_numpy())
        filled = filled[table[number].iloc[filled].str.strip().to_numpy() != ""]
        are_flags = (
            number - 1 in fields.body.value_columns and table[number].iloc[filled].str.fullmatch(_FLAGS).all()
        )
        if len(filled) and are_flags and number < len(header):
            fields.skipped.append(f"the flags in column {number + 1}")
        elif len(filled) and not (number == 0 and table[0].str.isdigit().all()):
            raise InputError(
                f"{fields.path}, line {fields.line(filled[0])}, column {number + 1}: "
                f"{table[number].iloc[filled[0]]!r} has "
                f"no header. Name the column, on one line of headers{remedy}."
            )
    counts = Counter(name for names in whole.names for name in names if name)
    for number, names in enumerate(whole.names):
        for name in filter(None, names):
            distinct = name if counts[name] == 1 else f"{name} (column {number + 1})"
            fields.places[distinct] = number
            if distinct != name:
                fields.repeated[distinct] = name
    columns = {name: table[number] for name, number in fields.places.items()}
    packed = whole.names[0]
    if len(packed) > 1:
        is_wrong = (table[0].str.count(",") != len(packed) - 1).to_numpy()
        if is_wrong.any():
            row = is_wrong.argmax()
            raise InputError(
                f"{fields.path}, line {fields.line(row)}: {table[0].iloc[row]!r} does not hold one label for each "
                f"of {text.labels(packed)}. Correct it."
            )
        columns |= dict(
            zip(packed, (part for _, part in table[0].str.split(",", expand=True).items()), strict=True)
        )
    return pd.DataFrame(columns, dtype=object)
