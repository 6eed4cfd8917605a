"""The sheets of a workbook, with the type of each cell."""

from __future__ import annotations

import datetime
import html
import io
import posixpath
import re
import zipfile
from collections.abc import Container, Iterator, Sequence
from decimal import Decimal

import numpy as np

from xrake.core.arrays import Array
from xrake.io.tables.cells import Cells, Words, as_words
from xrake.io.tables.guess.body import NUMBER
from xrake.io.tables.told import Range

_EXACT_INTEGERS = 2**53
_WITH_A_FORMULA = re.compile(rb"<(?:\w+:)?c ([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)


class SheetCells(Cells):
    """A rectangle of numbers, dates and strings. `merged` holds the top, the bottom and the column of merged cells."""

    def __init__(self, values: Array, merged: list[tuple[int, int, int]]) -> None:
        self.values = values
        self.widths = np.full(len(values), values.shape[1])
        self._merged = [span for span in merged if span[0] < len(values) and span[2] < values.shape[1]]
        for top, bottom, column in self._merged:
            value = values[top, column]
            if isinstance(value, datetime.date) or not (_is_number(value) or NUMBER.fullmatch(str(value))):
                values[top:bottom, column] = value

    def fill_merged(self, labels: Container[int]) -> None:
        """An amount that is merged counts once."""
        for top, bottom, column in self._merged:
            if column in labels:
                self.values[top:bottom, column] = self.values[top, column]

    def _block(self, records: Array, columns: Sequence[int] | Array) -> Array:
        columns = np.asarray(columns, int)
        block = self.values[np.ix_(records, np.minimum(columns, self.values.shape[1] - 1))]
        block[:, columns >= self.values.shape[1]] = ""
        return block

    def words(self, records: Array, columns: Sequence[int] | Array, as_numbers: bool = False) -> Words:
        return as_words(
            list(map(_without_a_mark if as_numbers else _word, self._block(records, columns).ravel()))
        )

    def numbers(self, records: Array, columns: Sequence[int] | Array) -> Array | None:
        block = self._block(records, columns)
        is_empty = block == ""
        if not set(map(type, block[~is_empty])) <= {int, float}:
            return None
        values = np.where(is_empty, np.nan, block).astype(float)
        is_whole = (np.abs(values) < _EXACT_INTEGERS).all() and (values % 1 == 0).all()
        return values.astype(np.int64) if is_whole else values


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _word(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 10 * _EXACT_INTEGERS:
        return str(int(value))
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else str(value)


def _without_a_mark(value: object) -> str:
    """Spell 4.125 as 4125e-3."""
    if not isinstance(value, float) or value.is_integer() or not np.isfinite(value):
        return _word(value)
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def worksheets(raw: bytes) -> dict[str, SheetCells]:
    from python_calamine import CalamineWorkbook, MergedCellsNotSupported, SheetTypeEnum

    found = {}
    with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
        parts = dict(_parts(raw))
        for name in [about.name for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]:
            try:
                sheet = book.get_sheet_by_name(name, load_merged_cells=True)
                ranges = sheet.merged_cell_ranges or []
            except MergedCellsNotSupported:  # An ods file.
                sheet = book.get_sheet_by_name(name, load_merged_cells=False)
                ranges = []
            rows = sheet.to_python(skip_empty_area=False) or [[""]]
            faults = list(_faults(parts.get(name, b"")))
            height = max([len(rows), *(row + 1 for row, _, _ in faults)])
            values = np.full(
                (height, max([len(rows[0]), *(column + 1 for _, column, _ in faults)])), "", object
            )
            values[: len(rows), : len(rows[0])] = rows
            for row, column, word in faults:
                values[row, column] = word
            merged = [(top, bottom + 1, left) for (top, left), (bottom, _) in ranges if bottom > top]
            found[name] = SheetCells(values, merged)
    return found


def _parts(raw: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the XML of each sheet of an xlsx file (ECMA-376)."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
            return
        relations = _tags(archive.read("xl/_rels/workbook.xml.rels"), "Relationship")
        targets = {tag.get("Id"): posixpath.join("/xl", tag.get("Target", ""))[1:] for tag in relations}
        for tag in _tags(archive.read("xl/workbook.xml"), "sheet"):
            if (target := targets.get(tag.get("id"))) in archive.namelist():
                yield tag.get("name", ""), archive.read(str(target))


def _tags(xml: bytes, name: str) -> list[dict[str, str]]:
    return [_attributes(tag) for tag in re.findall(rf"<(?:\w+:)?{name} ([^>]*)>".encode(), xml)]


def _attributes(tag: bytes) -> dict[str, str]:
    return {key: html.unescape(value) for key, value in re.findall(r'(\w+)="([^"]*)"', tag.decode())}


def _faults(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """Find the errors, and the formulas that were never computed. calamine gives both as empty cells."""
    if b't="e"' not in xml and not re.search(rb"f>(?:<(?:\w+:)?v ?/>|<v></v>)?</(?:\w+:)?c>", xml):
        return
    for tag, inner in _WITH_A_FORMULA.findall(xml):
        value = re.search(rb"<(?:\w+:)?v>([^<]+)<", inner)
        formula = re.search(rb"<(?:\w+:)?f\b[^>]*>([^<]*)", inner)
        word = None
        if value and b't="e"' in tag:
            word = value[1]
        elif formula and not value and b't="str"' not in tag and b"is>" not in inner:
            word = b"=" + formula[1]
        if word and (place := _attributes(tag).get("r")):
            area = Range.of(f"{place}:{place}")
            yield area.top, area.left, html.unescape(word.decode())
