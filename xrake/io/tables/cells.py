"""The cells of a table, whatever holds them. Text comes as Arrow arrays, so that no step loops over it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Container, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xrake.core.arrays import Array

Words: TypeAlias = pa.Array
"""Strings, with no nulls."""

BLOCK = 2**16
"""So many cells are handled at a time, which bounds the memory that their text takes."""


class Cells(ABC):
    """Records of cells. A record is a row of a sheet, or a line of text with any lines that its quotes span.

    Attributes
    ----------
    widths
        The number of cells in each record.
    delimiter
        That of a text file, and otherwise None.
    """

    widths: Array
    delimiter: str | None = None

    @abstractmethod
    def words(self, records: Array, columns: Sequence[int] | Array, as_numbers: bool = False) -> Words:
        """The text of some cells, record by record; both ascend. A cell past its record's end is empty.

        With `as_numbers`, a cell that is typed as a number is spelled so that either decimal mark reads it.
        """

    def encoded(self, records: Array, column: int) -> pa.DictionaryArray:
        """The text of one column as its distinct words, in the order in which they first come."""
        return self.words(records, [column]).dictionary_encode()

    def numbers(self, records: Array, columns: Sequence[int] | Array) -> Array | None:
        """The same cells by (record, column), if the file itself types them all as numbers."""
        return None

    def row(self, record: int) -> list[str]:
        words = self.words(np.array([record]), np.arange(self.widths[record]))
        return [word.strip() for word in words.to_pylist()]

    def line(self, record: int) -> int:
        """The line on which a record starts, counted from 1."""
        return record + 1

    def typed(self, record: int) -> str:
        """A record as it stands in the file, with its ending."""
        return ",".join(self.row(record)) + "\n"

    def marked_as_text(self, records: Array) -> set[int]:
        """The columns that the file marks as text, in these first records."""
        return set()

    def require_closed(self, end: int, path: str) -> None:
        """Refuse a quote that opens before the record `end`, and never closes."""
        return None

    def fill_merged(self, labels: Container[int]) -> None:
        """Give a number that is merged over several rows to each, in the columns of `labels`."""
        return None


def blocks(count: int, width: int) -> Iterator[slice]:
    """Cut records of some width into runs of about `BLOCK` cells."""
    step = max(BLOCK // max(width, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def mask(flags: pa.Array) -> Array:
    return flags.to_numpy(zero_copy_only=False)


def is_blank(words: Words) -> Array:
    return mask(pc.equal(pc.utf8_trim_whitespace(words), ""))


def distinct(words: Words) -> tuple[Array, list[str]]:
    """Number the words in the order in which they first come."""
    encoded = words.dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def as_words(items: Sequence[str] | Array) -> Words:
    return pa.array(items, pa.large_string())


def literal(word: str) -> pa.Scalar:
    return pa.scalar(word, pa.large_string())


def joined(parts: Sequence[Words | str], between: str = "") -> Words:
    """Join arrays and constants, element by element."""
    return pc.binary_join_element_wise(*(literal(x) if isinstance(x, str) else x for x in (*parts, between)))


def as_bytes(words: Words) -> memoryview:
    """All the words, one after another."""
    _, offsets, data = words.buffers()
    first, last = np.frombuffer(offsets, np.int64)[[words.offset, words.offset + len(words)]]
    return memoryview(data or b"")[first:last]


def pieces(raw: bytes | Array, edges: Array) -> Words:
    """Cut UTF-8 at ascending `edges`, without a copy."""
    buffers = [None, pa.py_buffer(np.ascontiguousarray(edges, np.int64)), pa.py_buffer(raw)]
    return pa.Array.from_buffers(pa.large_string(), len(edges) - 1, buffers)
