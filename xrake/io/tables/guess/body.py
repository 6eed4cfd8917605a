"""Tell the rows of a table from what surrounds them: units under the header, rules, and notes at the foot."""

from __future__ import annotations

import itertools
import re
from collections.abc import Container, Sequence
from functools import cache, cached_property

import numpy as np

from xrake.io.tables.cells import Cells
from xrake.io.tables.guess.header import Header
from xrake.io.tables.guess.units import NO_VALUE, is_unit
from xrake.labels.spelling import fold

_SAMPLE = 200
"""So many rows show which columns hold numbers."""
_SAMPLED_CELLS = 10_000
_FEWEST_SAMPLED = 10
"""A wide table has fewer sampled, down to so many."""
_LONGEST_FOOTER = 1000
_UNIT_ROWS = 3

NUMBER = re.compile(
    r"[-+\u2212(<>~$€£\s]*\.?\d[\d.,'\u2019\s]*(?:e[+-]?\d+)?[\s%)*€]*(?:[(\[]?[a-z]{1,3}[)\]]?)?", re.I
)
_RULE = re.compile(r"[-_=*~\u2013\u2014]{3,}")
_CREDIT = re.compile(
    r"(?i)(?:(?:data )?sources?|(?:foot)?notes?|quellen?|fuente|fonte|bron|stand|legend|last updated?|n\.?b\.?)\s*:"
    r"|©|copyright\b"
)
"""The start of a line that is a note, unless it reads as a row of values."""
_MARKED = re.compile(r"[*†‡#]|\(?(?:\d\d?|[a-z])[.)/]\s+\D")
_HEADING = re.compile(
    r"(?i)(?:geography|geographic area|area|units?|(?-i:Id)|code|label|name|description)(?: name| code)?"
)
"""A label that is the name of its column."""
_WORDS_OF_A_NOTE = {False: 4, True: 9}
"""A lone field of so many words is a note, by whether its row is padded to the table's width as a label's would be."""


class Body:
    """The records of some cells from the `first`, which lies just below a header."""

    def __init__(self, cells: Cells, first: int, header: Header, dims: Container[str]) -> None:
        self.cells = cells
        self.first = first
        self.header = header
        self.delimiter = cells.delimiter or ","
        self.width = max(number for number, names in enumerate(header.names) if any(names)) + 1
        self.label_columns = [
            number for number, names in enumerate(header.names) if any(fold(name) in dims for name in names)
        ]
        self.fields = cache(cells.row)

    @cached_property
    def sample(self) -> dict[int, list[str]]:
        """The first records that are as wide as the table, and not empty."""
        count = min(_SAMPLE, max(_SAMPLED_CELLS // self.width, _FEWEST_SAMPLED))
        records = self.first + np.flatnonzero(self.cells.widths[self.first :] >= self.width)[:count]
        words = [word.strip() for word in self.cells.words(records, np.arange(self.width)).to_pylist()]
        rows = (words[start : start + self.width] for start in range(0, len(words), self.width))
        return {record: row for record, row in zip(records.tolist(), rows, strict=True) if any(row)}

    @cached_property
    def numeric(self) -> list[int]:
        """The columns in which at least half of the fields that are filled hold numbers."""
        columns = [
            [row[number] for row in self.sample.values() if row[number]] for number in range(self.width)
        ]
        counts = [sum(bool(NUMBER.fullmatch(field)) for field in column) for column in columns]
        return [number for number, count in enumerate(counts) if 2 * count >= len(columns[number]) and count]

    @cached_property
    def value_columns(self) -> list[int]:
        return [number for number in self.numeric if number not in self.label_columns]

    def units(self, missing: Container[str]) -> list[int]:
        """The records under the header that describe the columns."""
        first = list(self.sample)[: min(_UNIT_ROWS, len(self.sample) - 1)]
        return list(itertools.takewhile(lambda record: self._describes_columns(record, missing), first))

    def _describes_columns(self, record: int, missing: Container[str]) -> bool:
        row = self.sample[record]
        others = [other for number, other in self.sample.items() if number != record]
        # A dash says that a column has no unit.
        if set(row) <= {"", "-"}:
            return True
        if self.width > 2 and row == [str(number + 1) for number in range(self.width)]:
            return 0 not in self.numeric and not any(NUMBER.fullmatch(other[0]) for other in others)

        words = [row[number] for number in self.value_columns if row[number].lower() not in missing]
        if not words or any(NUMBER.fullmatch(word) and not is_unit(word) for word in words):
            return False
        # A row of data shares a label or a word with another row.
        if any(row[n] and other[n] == row[n] for other in others for n in range(self.width)):
            return False
        text_columns = [number for number in range(self.width) if number not in self.numeric]
        labels = [row[number] for number in self.label_columns or text_columns]
        titles = {names[0] for names in self.header.names}
        if labels and all(not label or label in titles or _HEADING.fullmatch(label) for label in labels):
            return bool(self.label_columns) or any(labels) or all(map(is_unit, words))
        if len(words) == 1:
            return is_unit(words[0]) and " " not in words[0]
        are_phrases = all((" " in word or "!" in word) and not NO_VALUE.search(word) for word in words)
        return all(map(is_unit, words)) or (are_phrases and len(set(words)) == len(self.value_columns))

    def end(self) -> int:
        """The record at which the footer starts, or else the number of records."""
        count = len(self.cells.widths)
        end = count
        for record in range(count - 1, max(count - _LONGEST_FOOTER, self.first), -1):
            row = self.fields(record)
            if not any(row):
                continue
            if self._is_credit(row, record) or is_rule(row):
                end = record
            elif self._holds_values(row):
                break
            elif self._is_note(row, record) or (
                end < count and sum(map(bool, row)) == 1 and row[0].endswith(":")
            ):
                end = record
        return end

    def _is_credit(self, row: list[str], record: int) -> bool:
        """Tell "Source: an office, 2021" from a row whose label is "Source: coal"."""
        if not _CREDIT.match(row[0]):
            return False
        is_set_apart = row[0].endswith(":") or not any(self.fields(record - 1))
        is_dated = any(re.fullmatch(r"(?:19|20)\d\d", field) for field in row[-1:])
        is_prose = f"{self.delimiter} " in self.cells.typed(record)
        return is_set_apart or is_dated or is_prose or not self._holds_values(row)

    def _holds_values(self, row: list[str]) -> bool:
        if len(row) < self.width or any(row[len(self.header.names) + 1 :]):
            return False
        if not self.value_columns:
            return sum(map(bool, row)) > 1
        return any(NUMBER.fullmatch(row[number]) for number in self.value_columns)

    def _is_note(self, row: list[str], record: int) -> bool:
        first = next(field for field in row if field)
        is_padded = len(row) >= self.width
        if self.width == 1 or (is_padded and sum(map(bool, row)) > 1 and len(row) <= len(self.header.names)):
            return False
        if not any(self.fields(record - 1)) and (not is_padded or " " in first):
            return sum(map(bool, row)) == 1 or " " in first
        # A last line with no ending may be a row that was cut short.
        if not self.cells.typed(record).endswith("\n") and not is_padded:
            return False
        is_sentence = len(first.split()) >= _WORDS_OF_A_NOTE[is_padded] or (
            " " in first and first.endswith(".")
        )
        is_alone = sum(map(bool, row)) == 1 or (
            len(row) != self.width and f"{self.delimiter} " in self.cells.typed(record)
        )
        return is_alone and (is_sentence or bool(_MARKED.match(first)))


def is_rule(row: Sequence[str]) -> bool:
    """Whether a row is a line of dashes or the like."""
    return any(row) and all(_RULE.fullmatch(field) for field in row if field)
