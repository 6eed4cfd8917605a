"""One table of a file, before its layout is known: its first lines to look at, and the way to all its cells."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
from abc import ABC, abstractmethod
from functools import cache

from xrake.io.tables.cells import Cells
from xrake.io.tables.decoding import CHUNK, Content
from xrake.io.tables.delimited import TextCells
from xrake.labels.spelling import PADDING

DELIMITERS = ",;\t|"
TITLE_LINES = 200
"""The header is sought in so many lines, which is more than any title and notes above it take."""

_LINE = re.compile(
    rb'(?:(?<![^,;\t|\r\n])"(?:[^"\r\n]|"")*+(?:(?:\r\n?|\n)(?:[^"\r\n]|"")*+){0,10}"(?![^,;\t|\r\n])|[^"\r\n]++|")*+(?:\r\n?|\n|\Z)'
)
"""A line, with the next few if a quoted field plainly spans them. A stray quote in a title does not."""


class Sheet(ABC):
    """Lines are counted from 0, as a spreadsheet counts its rows.

    Attributes
    ----------
    name
        Its name in a workbook, and otherwise empty.
    is_bare
        Whether the format holds a header and its rows, and nothing else.
    """

    name = ""
    is_bare = False

    @abstractmethod
    def count(self, most: int) -> int:
        """The number of lines, up to `most`."""

    @abstractmethod
    def fields(self, line: int, delimiter: str) -> list[str]:
        """The cells of a line, without their padding; none if there is no such line."""

    @abstractmethod
    def delimiters(self, line: int, told: str | None) -> list[str]:
        """The delimiters that a line may have, the likeliest first."""

    @abstractmethod
    def cells(self, line: int, delimiter: str) -> tuple[Cells, int]:
        """The cells from a line on, and the record that is that line."""

    def is_blank(self, line: int) -> bool:
        return not "".join(self.fields(line, ",")).strip(f" {DELIMITERS}")


class TextSheet(Sheet):
    """A text file."""

    def __init__(self, content: Content) -> None:
        self.content = content
        self._lines: list[bytes] = []
        self._size = CHUNK // 16
        self._is_whole = False
        self._split = cache(_split)

    def count(self, most: int) -> int:
        while len(self._lines) < most and not self._is_whole:
            self._size *= 2
            found = (match[0] for match in _LINE.finditer(self.content.read(0, self._size)))
            lines = list(itertools.islice(filter(None, found), 2 * most + 20))
            self._is_whole = sum(map(len, lines)) == len(self.content)
            # The last lines may be cut, or lie in a quote that is.
            self._lines = lines if self._is_whole else lines[:-11]
        return min(len(self._lines), most)

    def _text(self, line: int) -> str:
        return self._lines[line].decode() if 0 <= line < self.count(line + 1) else ""

    def fields(self, line: int, delimiter: str) -> list[str]:
        return self._split(self._text(line), delimiter)

    def is_blank(self, line: int) -> bool:
        return not self._text(line).strip(f" \r\n{DELIMITERS}")

    def delimiters(self, line: int, told: str | None) -> list[str]:
        # Commas before a backslash pack several dims into one column.
        return sorted(told or DELIMITERS, key=re.sub(r"^[^\t;]*\\", "", self._text(line)).count, reverse=True)

    def cells(self, line: int, delimiter: str) -> tuple[Cells, int]:
        above = b"".join(self._lines[: self.count(line)])
        return TextCells(self.content, delimiter, len(above), 1 + len(above.splitlines())), 0


def _split(line: str, delimiter: str) -> list[str]:
    with contextlib.suppress(csv.Error):
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        return [_name(field) for field in fields]
    return []


def _name(field: str) -> str:
    """A header that is wrapped inside its cell is one line of words."""
    return (
        re.sub(r"\s*[\r\n]\s*", " ", field).strip(PADDING)
        if "\n" in field or "\r" in field
        else field.strip(PADDING)
    )


class TypedSheet(Sheet):
    """A worksheet, or a file of typed columns."""

    def __init__(self, cells: Cells, name: str = "", is_bare: bool = False) -> None:
        self._cells = cells
        self.name = name
        self.is_bare = is_bare
        self._row = cache(cells.row)

    def count(self, most: int) -> int:
        return min(len(self._cells.widths), most)

    def fields(self, line: int, delimiter: str) -> list[str]:
        return [_name(field) for field in self._row(line)] if 0 <= line < len(self._cells.widths) else []

    def delimiters(self, line: int, told: str | None) -> list[str]:
        return [","]

    def cells(self, line: int, delimiter: str) -> tuple[Cells, int]:
        return self._cells, line
