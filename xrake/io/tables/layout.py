"""Where the header, the rows and the columns of a table lie: as told or as guessed, and checked against every record."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from xrake.advice import argument, for_flags, keyword
from xrake.core.arrays import Array
from xrake.errors import InputError, warn
from xrake.io.tables.cells import Cells, as_words, blocks, is_blank, mask
from xrake.io.tables.containers import sheets
from xrake.io.tables.guess.across import names_rows
from xrake.io.tables.guess.body import Body, is_rule
from xrake.io.tables.guess.header import Header, NoHeader, find_header, matching, stacked
from xrake.io.tables.sheets import Sheet
from xrake.io.tables.told import SHEET, Range, Spelling, Told
from xrake.labels import text
from xrake.labels.spelling import fold

_SHOWN_CHARACTERS = 40
_RULES = [mark * 3 for mark in "-_=*~\u2013\u2014"]
_FLAGS = r"^[b-fnpr-suz]{1,2}$"
"""What may fill a column with no name beside one of numbers: b for a break, e for an estimate, and so on."""


@dataclass
class TableLayout:
    """A table among some `cells`.

    Attributes
    ----------
    top, end, records
        The record at which the header starts, the one at which the footer does, and those that are rows.
    columns
        The position of each column, by name. The dims that one column packs share it.
    repeated
        The file's own name for each column that shares it, and so is called as in "n (column 3)".
    quoted
        The positions of the columns that the file marks as text.
    skipped, flags
        What was left out, in words; and the flags that would state a layout that was guessed.
    """

    path: str
    sheet: Sheet
    cells: Cells
    header: Header
    top: int
    end: int
    records: Array
    width: int
    columns: dict[str, int] = field(default_factory=dict)
    repeated: dict[str, str] = field(default_factory=dict)
    quoted: set[int] = field(default_factory=set)
    skipped: list[str] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)

    def lines(self, records: Array) -> str:
        """Word the place of some records in the file."""
        distinct = np.unique(records)
        numbers = [str(self.cells.line(record)) for record in distinct[: text.SHOWN]]
        return f"{'lines' if len(distinct) > 1 else 'line'} {text.listing(numbers, len(distinct))} of {self.path}"

    def at(self, record: int) -> str:
        return f"{self.path}, line {self.cells.line(record)}"


def lay_out(path: str | os.PathLike[str], told: Told, spelling: Spelling) -> TableLayout:
    """Find the table in a file."""
    area = None if told.cell_range is None else Range.of(told.cell_range)
    sheet, header = _find_sheet(sheets(path, spelling.encoding), told, area, spelling.delimiter, str(path))
    place = f"{path} [{sheet.name}]" if sheet.name else str(path)
    cells, top = sheet.cells(header.line, header.delimiter)
    body = Body(cells, top + header.height, header, told.sought)
    named = set(map(fold, (*told.select, *told.fill)))
    codes = [
        number for number, (name, *_) in enumerate(header.names) if fold(name) in named or names_rows(name)
    ]
    cells.fill_merged({*body.label_columns, *codes})

    is_guessed = area is None and not sheet.is_bare
    end = len(cells.widths) if area is None else min(top + area.bottom - area.top, len(cells.widths))
    end = body.end() if is_guessed else end
    units = (
        [record for record in body.units(spelling.gaps | spelling.zeros) if record < end]
        if is_guessed
        else []
    )
    layout = TableLayout(
        place, sheet, cells, header, top, end, np.arange(body.first, end, dtype=np.int32), body.width
    )
    if area is None:
        _refuse_long_records(layout, body)
    cells.require_closed(end, place)
    again = _keep_rows(layout, body, units, area)
    if not len(layout.records):
        raise InputError(f"{place} has a header but no rows.")
    _refuse_short_records(layout, body, told)
    if is_guessed:
        _name_what_is_skipped(layout, units, again)
    _name_columns(layout, body, area)
    layout.quoted = cells.marked_as_text(layout.records[: len(body.sample)])
    return layout


def _find_sheet(
    found: list[Sheet], told: Told, area: Range | None, delimiter: str | None, path: str
) -> tuple[Sheet, Header]:
    """Take the sheet that is selected, or else the first that has the header."""
    name = told.select.get(SHEET)
    if name is not None and found and found[0].name:
        names = [sheet.name for sheet in found]
        found = [sheet for sheet in found if fold(sheet.name) == fold(name)]
        if not found:
            raise InputError(f"{path} has no sheet {str(name)!r}, only {text.labels(names)}.")
    matches = []
    errors = []
    for sheet in sorted(found, key=lambda sheet: sheet.count(2) < 2 and sheet.is_blank(0)):
        try:
            header = (
                find_header(sheet, told, delimiter, path)
                if area is None
                else _header_in(sheet, told, area, delimiter, path)
            )
            matches.append((sheet, header))
        except NoHeader as error:
            errors.append(error)
    if not matches:
        raise max(errors, key=lambda error: error.has_a_lead, default=NoHeader(f"{path} is empty."))
    if len(matches) > 1:
        names = [sheet.name for sheet, _ in matches]
        first = {SHEET: names[0]}
        warn(
            f"The sheets {text.labels(names)} of {path} each hold such a table, and only the first is read. Say "
            f"which is meant: {keyword('select', first)}."
        )
    return matches[0]


def _header_in(sheet: Sheet, told: Told, area: Range, delimiter: str | None, path: str) -> Header:
    """The header is the first line of a range, or one for each dim of `wide`."""
    height = max(len(told.wide), 1)
    marks = sheet.delimiters(area.top + height - 1, delimiter)
    marks.sort(
        key=lambda mark: max(len(sheet.fields(area.top + line, mark)) for line in range(height)) != area.right
    )
    before = [[""]] * area.left
    for mark in marks:
        lines = [sheet.fields(area.top + line, mark)[area.left : area.right] for line in range(height + 1)]
        if height > 1 and (header := stacked(lines, told)):
            labels = {area.left + number: own for number, own in header.labels.items()}
            return Header(area.top, mark, before + header.names, header.height, labels)
        names = matching(lines[0], told) if told.sought else [[name] for name in lines[0]]
        if height == 1 and names and any(map(any, names)):
            return Header(area.top, mark, before + names)
    held = sheet.fields(area.top, marks[0])[area.left : area.right]
    wanted = f" for the columns {text.labels(told.needed or sorted(told.any_of))} and a value" * bool(
        told.sought
    )
    raise NoHeader(
        f"In {path}, {keyword('cell_range', told.cell_range)} does not start with a header{wanted}: its first line "
        f"holds {text.labels(held) if any(held) else 'nothing'}. It takes a line for each dim of {argument('wide')}, "
        "or else one."
    )


def _refuse_long_records(layout: TableLayout, body: Body) -> None:
    """One spare field takes what follows a delimiter at the end of a row."""
    widths = layout.cells.widths[body.first : layout.end]
    if not len(widths):
        return
    first = min(next(iter(body.sample), body.first), layout.end - 1)
    is_long = widths > max(len(layout.header.names), layout.cells.widths[first]) + 1
    if is_long.any():
        record = body.first + int(is_long.argmax())
        raise InputError(
            f"{layout.path}: Expected {len(layout.header.names)} fields in line {layout.cells.line(record)}, saw "
            f"{layout.cells.widths[record]}. Quote the fields that hold {body.delimiter!r}, and close every quote."
        )


def _keep_rows(layout: TableLayout, body: Body, units: list[int], area: Range | None) -> list[int]:
    """Drop the records that are empty, rules, units or the header again. Give those last."""
    cells = layout.cells
    records = layout.records
    left = 0 if area is None else area.left
    right = (
        max(int(cells.widths[body.first : layout.end].max(initial=1)), left + 1)
        if area is None
        else len(layout.header.names)
    )
    heading = [names[0] for names in layout.header.names[left:]]
    # Only a few records start as one of those does.
    starts = as_words(["", heading[0][:3], *_RULES])
    is_suspect = [
        mask(
            pc.is_in(pc.utf8_slice_codeunits(pc.utf8_trim_whitespace(own.dictionary), 0, 3), starts).take(
                own.indices
            )
        )
        for own in (cells.encoded(records[span], left) for span in blocks(len(records), 1))
    ]
    records = records[np.concatenate([np.zeros(0, bool), *is_suspect])]
    first = pc.utf8_trim_whitespace(cells.words(records, [left]))

    def holding(candidates: Array, columns: Array, expected: list[str]) -> Array:
        """The candidates whose cells in these columns are as expected."""
        kept = [candidates[:0]]
        for span in blocks(len(candidates), len(columns)):
            words = pc.utf8_trim_whitespace(cells.words(candidates[span], columns))
            is_same = words.to_numpy(zero_copy_only=False).reshape(-1, len(columns)) == np.array(
                expected, object
            )
            kept.append(candidates[span][is_same.all(axis=1)])
        return np.concatenate(kept)

    empty = holding(records[mask(pc.equal(first, ""))], np.arange(left, right), [""] * (right - left))
    dropped = [empty, np.array(units, int)]
    again: Array = records[:0]
    if not layout.sheet.is_bare:
        is_ruled = mask(pc.is_in(pc.utf8_slice_codeunits(first, 0, 3), as_words(_RULES)))
        dropped.append(np.array([record for record in records[is_ruled] if is_rule(cells.row(record))], int))
        alike = records[mask(pc.equal(first, heading[0]))] if heading[0] else records[:0]
        again = holding(alike, left + np.arange(len(heading)), heading)
        labels = sorted({left, *body.label_columns})
        others = np.setdiff1d(
            holding(alike, np.array(labels), [heading[number - left] for number in labels]), [*again, *units]
        )
        if body.label_columns and len(others) and others[0] == body.first:
            raise InputError(
                f"{layout.at(others[0])}: the header goes on here. Pass {keyword('wide')} with a dim for each of its "
                f"lines; or, if this line alone names the columns, start {keyword('cell_range')} at it."
            )
        if body.label_columns and len(others):
            first_table = Range(
                layout.header.line, left, layout.header.line + others[0] - layout.top, layout.width
            )
            raise InputError(
                f"{layout.at(others[0])}: another table starts here, with another header. Say which is meant, as in "
                f"{keyword('cell_range', str(first_table))}."
            )
    if len(unwanted := np.concatenate([*dropped, again])):
        layout.records = np.delete(layout.records, unwanted - body.first)
    return again.tolist()


def _refuse_short_records(layout: TableLayout, body: Body, told: Told) -> None:
    """A row may leave out text at its end, as some programs do, and a section's heading may stand alone."""
    cells = layout.cells
    widths = cells.widths[layout.records]
    is_short = widths < max([*body.numeric, *body.label_columns], default=body.width - 1) + 1
    if not cells.typed(layout.records[-1]).endswith("\n"):
        is_short[-1] = widths[-1] < body.width
    is_alone = widths <= max(body.label_columns, default=0) + 1
    if told.sections is not None:
        is_short &= ~is_alone
    if is_short.any():
        row = is_short.argmax()
        heads = f"; if it heads the rows below it, pass {keyword('sections')}" * bool(
            is_alone[row] and row + 1 < len(widths)
        )
        raise InputError(
            f"{layout.at(layout.records[row])}: {cells.typed(layout.records[row]).strip()[:80]!r} has {widths[row]} of "
            f"the header's {body.width} fields, so it may be cut short. Complete it, with an empty field for a value "
            f"that is missing{heads}; or, if it is a note, delete it or leave it out of {keyword('cell_range')}."
        )


def _name_what_is_skipped(layout: TableLayout, units: list[int], again: list[int]) -> None:
    cells = layout.cells
    header = layout.header

    def name(what: str, first: int, last: int, fields: list[str]) -> None:
        span = f"line {first}" if first == last else f"lines {first}-{last}"
        start = (
            header.delimiter.join(fields)
            .strip(f' \t"{header.delimiter}')
            .partition("\n")[0][:_SHOWN_CHARACTERS]
        )
        layout.skipped.append(f"{what}, {span} ({start!r})")

    if title := [line for line in range(header.line) if not layout.sheet.is_blank(line)]:
        name("a title", title[0] + 1, title[-1] + 1, layout.sheet.fields(title[0], header.delimiter))
    for record in units:
        name(
            "a row of units or descriptions",
            cells.line(record),
            cells.line(record + 1) - 1,
            cells.row(record),
        )
    for record in again[:1]:
        name("the header again", cells.line(record), cells.line(record), cells.row(record))
    if footer := [record for record in range(layout.end, len(cells.widths)) if any(cells.row(record))]:
        name(
            "a footer",
            cells.line(footer[0]),
            max(cells.line(footer[-1] + 1) - 1, cells.line(footer[-1])),
            cells.row(footer[0]),
        )
    if (title or footer) and not units:
        left = next(number for number, names in enumerate(header.names) if any(names))
        area = Range(header.line, left, header.line + int(layout.records[-1]) + 1 - layout.top, layout.width)
        layout.flags.append(for_flags(keyword("cell_range", str(area))))


def _name_columns(layout: TableLayout, body: Body, area: Range | None) -> None:
    """Drop the columns without a name that are empty, hold flags or only count the rows."""
    cells = layout.cells
    names = layout.header.names
    widest = int(cells.widths[layout.records].max())
    for number in range(widest) if area is None else range(area.left, min(area.right, widest)):
        if number < len(names) and names[number][0]:
            continue
        words = pc.utf8_trim_whitespace(cells.words(layout.records, [number]))
        filled = np.flatnonzero(~is_blank(words))
        if not len(filled) or (number == 0 and pc.all(pc.utf8_is_digit(words)).as_py()):
            continue
        are_flags = pc.all(pc.match_substring_regex(words.take(filled), _FLAGS)).as_py()
        if are_flags and number - 1 in body.value_columns and number < len(names):
            layout.skipped.append(f"the flags in column {number + 1}")
            continue
        remedy = f"; or quote the fields that hold {body.delimiter!r}, or pass {keyword('delimiter')}" * bool(
            cells.delimiter
        )
        raise InputError(
            f"{layout.at(layout.records[filled[0]])}, column {number + 1}: {words[filled[0]].as_py()!r} has no header. "
            f"If the header has several lines, pass {keyword('wide')} with a dim for each, and {keyword('cell_range')}. "
            f"Otherwise name the column{remedy}."
        )
    counts = Counter(name for packed in names for name in packed if name)
    for number, packed in enumerate(names):
        for name in filter(None, packed):
            unique = name if counts[name] == 1 else f"{name} (column {number + 1})"
            layout.columns[unique] = number
            if unique != name:
                layout.repeated[unique] = name
