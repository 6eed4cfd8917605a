"""Delimited text (RFC 4180), as the place of each field in its bytes.

Parsers give values and forget where they stood. The places serve both to read a column and to put new numbers back
with every other byte unchanged.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.io.tables.cells import Cells, Words, as_words, blocks, pieces
from xrake.io.tables.decoding import CHUNK, Content

_QUOTE, _FEED, _RETURN, _SPACE = b'"\n\r '
_STAND_IN = "\x1f"
"""What takes the place of a delimiter of several bytes."""


class TextCells(Cells):
    """The records from the byte `start`, which lies on the line `first_line`.

    Attributes
    ----------
    offsets
        The byte at which each record starts, and the end of the last.
    mark
        The delimiter as one byte of `content`.
    """

    delimiter: str

    def __init__(self, content: Content, delimiter: str, start: int = 0, first_line: int = 1) -> None:
        self.delimiter = delimiter
        self.mark = delimiter if delimiter.isascii() else _STAND_IN
        self.content = content
        if self.mark != delimiter:
            start = len(content.read(0, start).replace(delimiter.encode(), _STAND_IN.encode()))
            self.content = content.replaced(delimiter.encode(), _STAND_IN.encode())
        self._first_line = first_line
        self._is_closed = True
        kind = np.int32 if len(self.content) < 2**31 - 1 else np.int64
        parts = list(zip(*self._scan(start, kind), strict=True)) or [(np.zeros(0, int),)] * 4
        offsets, self.widths, self._ends, self._inner_breaks = map(np.concatenate, parts)
        self.offsets = np.append(offsets, kind(len(self.content)))
        self._firsts = np.cumsum(self.widths, dtype=kind) - self.widths

    def _scan(self, start: int, kind: type[np.integer]) -> Iterator[tuple[Array, Array, Array, Array]]:
        """For each chunk: its records' starts and widths, each field's end in its record, and line breaks in quotes."""
        size = CHUNK
        while start < len(self.content):
            raw = self.content.read(start, start + size)
            is_last = start + size >= len(self.content)
            # A return at the end of a chunk may be half of an ending.
            raw = raw + b"\n" * (not raw.endswith((b"\n", b"\r"))) if is_last else raw.removesuffix(b"\r")
            stops, inner, is_closed = _separators(raw, self.mark.encode())
            values = np.frombuffer(raw, np.uint8)
            is_ending = values[stops] != ord(self.mark)
            if is_last and not is_closed:
                self._is_closed = False
                stops, is_ending = np.append(stops, len(raw) - 1), np.append(is_ending, True)
            lasts = np.flatnonzero(is_ending)
            if not len(lasts):
                size *= 2
                continue
            stops = stops[: lasts[-1] + 1]
            used = stops[-1] + 1
            starts = np.append(0, stops[lasts[:-1]] + 1)
            widths = np.diff(lasts, prepend=-1)
            ends = stops[lasts]
            stops[lasts] -= (values[ends] == _FEED) & (values[ends - 1] == _RETURN) & (ends > starts)
            stops -= starts.repeat(widths)
            yield (
                (start + starts).astype(kind),
                widths.astype(np.int32),
                stops.astype(np.min_scalar_type(stops.max())),
                start + inner[inner < used],
            )
            start += int(used)
            size = CHUNK

    def bounds(self, records: Array, columns: Array) -> tuple[Array, Array]:
        """The first byte of some fields and the one after their last, by (record, column)."""
        widths = self.widths[records, None]
        at = self._firsts[records, None] + np.minimum(columns, widths - 1)
        base = self.offsets[records, None].astype(np.int64)
        stops = base + self._ends[at]
        starts = np.where(columns == 0, base, base + self._ends[at - 1] + 1)
        return np.where(columns < widths, starts, stops), stops

    def words(self, records: Array, columns: Sequence[int] | Array, as_numbers: bool = False) -> Words:
        columns = np.asarray(columns, int)
        parts = []
        for span in blocks(len(records) * bool(len(columns)), len(columns)):
            # Even a few fields of each of many long records span many bytes.
            cuts = np.flatnonzero(np.diff(self.offsets[records[span]] // CHUNK)) + 1
            parts += [self._unquoted(*self.bounds(run, columns)) for run in np.split(records[span], cuts)]
        words = parts[0] if len(parts) == 1 else pa.concat_arrays(parts or [as_words([])])
        return (
            words if self.mark == self.delimiter else pc.replace_substring(words, self.mark, self.delimiter)
        )

    def _unquoted(self, starts: Array, stops: Array) -> Words:
        first = int(starts[0, 0])
        raw = self.content.read(first, int(stops[-1, -1]))
        edges = np.stack([starts.ravel(), stops.ravel()], axis=1) - first
        words = pieces(raw, edges.ravel()).take(np.arange(0, edges.size, 2))
        if b" " in raw:
            words = pc.ascii_ltrim(words, " ")
        if b'"' not in raw or not pc.any(is_quoted := pc.starts_with(words, '"')).as_py():
            return words
        if pc.all(pc.equal(is_quoted, pc.ends_with(words, '"'))).as_py():
            inner = pc.utf8_slice_codeunits(words, 1, -1)
        else:
            inner = pc.replace_substring_regex(words, r'(?s)^"((?:[^"]|"")*)"?', r"\1")
        for old, new in (('""', '"'), ("\r\n", "\n"), ("\r", "\n")):
            inner = pc.replace_substring(inner, old, new) if old.encode() in raw else inner
        return pc.if_else(is_quoted, inner, words)

    def line(self, record: int) -> int:
        return self._first_line + record + int(np.searchsorted(self._inner_breaks, self.offsets[record]))

    def typed(self, record: int) -> str:
        raw = self.content.read(int(self.offsets[record]), int(self.offsets[record + 1]))
        return re.sub("\r\n?", "\n", raw.decode().replace(self.mark, self.delimiter))

    def marked_as_text(self, records: Array) -> set[int]:
        """Quotes mark text only in rows that leave some field bare, and only if all those rows agree."""
        if not len(records):
            return set()
        starts, stops = self.bounds(records, np.arange(self.widths[records].max()))
        first = int(starts[0, 0])
        values = np.frombuffer(self.content.read(first, int(stops[-1, -1])) + b" ", np.uint8)
        if _QUOTE not in values:
            return set()
        marks = np.append(0, np.cumsum(values == ord(self.mark)))
        is_quoted = values[starts - first] == _QUOTE
        # A field that is empty, or that holds the delimiter, is quoted by no choice.
        is_telling = (stops - starts > 2 * is_quoted) & (marks[stops - first] == marks[starts - first])
        is_telling &= (is_telling & ~is_quoted).any(axis=1, keepdims=True)
        return set(np.flatnonzero(is_telling.any(axis=0) & (is_quoted | ~is_telling).all(axis=0)).tolist())

    def require_closed(self, end: int, path: str) -> None:
        if not self._is_closed and end == len(self.widths):
            raise InputError(
                f"{path}: EOF inside string starting at line {self.line(end - 1)}. Close every quote."
            )


def _separators(raw: bytes, mark: bytes) -> tuple[Array, Array, bool]:
    """Find the delimiters and line endings outside quotes, and the endings inside; say if the last quote closes."""
    values = np.frombuffer(raw, np.uint8)
    is_mark = values == mark[0]
    is_ending = values == _FEED
    if b"\r" in raw:
        is_ending |= (values == _RETURN) & ~np.append(is_ending[1:], False)
    if mark == b" ":
        is_mark &= ~np.append(True, (is_mark | is_ending)[:-1])
    found = np.flatnonzero(is_mark | is_ending)
    if b'"' not in raw:
        return found, found[:0], True
    quotes = _quotes(raw, mark)
    is_inside = np.searchsorted(quotes, found) % 2 == 1
    return found[~is_inside], found[is_inside & is_ending[found]], len(quotes) % 2 == 0


def _quotes(raw: bytes, mark: bytes) -> Array:
    """The quotes that open and close fields, in turn. One in the middle of a bare field, as in 5", is neither."""
    values = np.frombuffer(raw, np.uint8)
    quotes = np.flatnonzero(values == _QUOTE)
    openings = quotes[::2]
    if np.isin(values[openings[openings > 0] - 1], [mark[0], _FEED, _RETURN, _QUOTE]).all():
        return quotes
    quoted = re.compile(rb'(?<![^%s\r\n]) *(")(?:[^"]|"")*+(")?' % re.escape(mark))
    edges = np.array([(field.start(1), field.start(2)) for field in quoted.finditer(raw)], int).ravel()
    return edges[edges >= 0]
