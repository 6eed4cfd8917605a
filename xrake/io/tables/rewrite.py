"""Give a table back as it came, with new numbers in the place of its own or in columns beside them."""

from __future__ import annotations

import codecs
import contextlib
import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.io.formats import PARQUET, TABBED_SUFFIXES, UNMOVED
from xrake.io.tables import spelled
from xrake.io.tables.cells import Cells, Words, as_bytes, as_words, blocks, joined, pieces
from xrake.io.tables.decoding import Content
from xrake.io.tables.delimited import TextCells
from xrake.io.tables.rows import Records
from xrake.io.tables.table import Table
from xrake.io.tables.typed import ColumnCells
from xrake.labels import text
from xrake.labels.stored import look_up


class Edit(NamedTuple):
    """For the variable `name`, which was `before`: the `values` to put in its place, and the variables to add."""

    name: Hashable
    before: xr.Variable
    values: xr.Variable | None
    added: Mapping[str, xr.Variable]


class _Columns(NamedTuple):
    """Some columns of one variable, and their `titles` on each line of the header, or else their `positions`."""

    values: xr.Variable
    before: xr.Variable | None
    titles: list[tuple[str, ...]]
    positions: Array

    def read(self, table: Table, span: slice) -> tuple[Array, Array]:
        """The values of some rows, by (row, column), and whether each has changed."""
        at = table.places.block(span)
        shape = (span.stop - span.start, len(self.titles) or len(self.positions))
        after = np.broadcast_to(look_up(self.values, at), shape)
        if self.before is None:
            return after, np.ones(shape, bool)
        before = np.broadcast_to(look_up(self.before, at), shape).astype(float)
        with np.errstate(invalid="ignore"):
            is_same = (
                (np.abs(after - before) <= UNMOVED * np.abs(before))
                | (after == before)
                | (np.isnan(before) & np.isnan(after))
            )
        return np.where(is_same, before, after), ~is_same


def rewrite(table: Table, path: Path, suffix: str, edits: Sequence[Edit]) -> None:
    """The title, the footer and the rows that were not selected stay too."""
    layout = table.rows.layout
    replaced = []
    added = []
    for edit in edits:
        is_across = table.wide is not None and edit.name not in table.columns
        names = table.wide.names if table.wide and is_across else [table.columns.get(edit.name, "")]
        positions = np.array([layout.columns.get(name, -1) for name in names])
        if edit.values is not None:
            replaced.append(_Columns(edit.values, edit.before, [], positions))
        for name, variable in edit.added.items():
            titles: list[tuple[str, ...]] = [(name,)]
            if is_across and set(table.places.across) <= set(variable.dims):
                own = [
                    layout.header.labels.get(number, (layout.header.names[number][0],))
                    for number in positions
                ]
                titles = [(f"{name} {top}", *below) for top, *below in own]
            elif not set(table.places.across).isdisjoint(variable.dims):
                raise InputError(
                    f"{name!r} lies along only some of the dims across {layout.path}. Write it without --keep."
                )
            if taken := [title for title in map(" ".join, titles) if title in layout.columns]:
                raise InputError(
                    f"{layout.path} already has {text.labels(taken)}, which --keep would add. Rename it."
                )
            is_raked = name == "raked" and set(variable.dims) == set(edit.before.dims)
            added.append(_Columns(variable, edit.before if is_raked else None, titles, positions[:0]))
    if suffix == PARQUET:
        _write_parquet(table, path, replaced, added)
    else:
        _TextWriter(table, suffix, replaced, added).write(path)


class _TextWriter:
    """Copies the bytes of a text file, but for those that change."""

    def __init__(self, table: Table, suffix: str, replaced: list[_Columns], added: list[_Columns]) -> None:
        self.table = table
        self.layout = layout = table.rows.layout
        self.replaced = replaced
        self.added = added
        old = layout.cells.delimiter or ","
        self.delimiter = (
            "\t" if suffix in TABBED_SUFFIXES else "," if suffix == ".csv" and old == "\t" else old
        )
        self.cells = (
            layout.cells if isinstance(layout.cells, TextCells) else _as_text(layout.cells, self.delimiter)
        )
        self.mark = self.cells.mark if self.delimiter == self.cells.delimiter else self.delimiter
        self.decimal = (table.decimal or ("," if old == ";" else ".")) if layout.cells.delimiter else "."
        self.width = layout.width
        if table.told.cell_range is not None:
            # What stands beside the range stays in its columns.
            self.width = max(self.width, int(self.cells.widths[layout.top : layout.end].max()))

    def write(self, path: Path) -> None:
        content = self.cells.content
        # A program that reads a replaced file expects its old encoding.
        encoding = "utf-8" if self.added else content.encoding
        with open(path, "wb") as file:
            if content.has_mark and (encoding == content.encoding):
                file.write("\ufeff".encode(encoding))
            for part in self._parts():
                if self.mark != self.delimiter:
                    part = bytes(part).replace(self.mark.encode(), self.delimiter.encode())
                file.write(part if encoding == "utf-8" else codecs.decode(part, "utf-8").encode(encoding))

    def _parts(self) -> Iterator[bytes | memoryview]:
        cells = self.cells
        top, end = self.layout.top, self.layout.end
        yield cells.content.read(0, int(cells.offsets[top]))
        for span in blocks(end - top, self.width):
            yield self._edited(np.arange(top + span.start, top + span.stop))
        yield cells.content.read(int(cells.offsets[end]))

    def _spelled(self, values: Array) -> Words:
        words = spelled.numbers(values, self.decimal)
        return (
            spelled.quoted(words, pc.match_substring(words, self.decimal))
            if self.decimal == self.delimiter
            else words
        )

    def _edited(self, records: Array) -> bytes | memoryview:
        """Each edit is the bytes to take out, from a start to a stop, and the words to put in."""
        cells = self.cells
        first = int(cells.offsets[records[0]])
        raw = cells.content.read(first, int(cells.offsets[records[-1] + 1]))
        span = slice(*np.searchsorted(self.table.rows.records, [records[0], records[-1] + 1]).tolist())
        edits = []
        for columns in self.replaced if span.stop > span.start else ():
            values, has_changed = columns.read(self.table, span)
            rows = self.table.rows.records[span]
            starts, stops = cells.bounds(rows, columns.positions)
            words = self._spelled(values[has_changed])
            # A row that ends early first gets the fields that it lacks.
            lacking = np.where(has_changed, columns.positions + 1 - cells.widths[rows, None], 0).clip(0)
            if lacking.any():
                lacking = np.diff(np.maximum.accumulate(lacking, axis=1), prepend=0)
                words = joined([pc.binary_repeat(as_words([self.mark])[0], lacking[has_changed]), words])
            edits.append((starts[has_changed], stops[has_changed], words))
        if self.mark != cells.mark:
            raw, quotes = self._with_another_delimiter(
                records, raw, first, [starts for starts, _, _ in edits]
            )
            edits.append(quotes)
        if self.added:
            edits.append(self._additions(records, span))
        return _spliced(raw, first, edits)

    def _additions(self, records: Array, span: slice) -> tuple[Array, Array, Words]:
        """The new fields of each record that is not blank, after its last column."""
        cells = self.cells
        header = self.layout.header
        count = sum(len(columns.titles) for columns in self.added)
        tails = [self.mark * (count - 1)]
        for line in range(header.height):
            titles = as_words(
                [
                    title[line] if line < len(title) else ""
                    for columns in self.added
                    for title in columns.titles
                ]
            )
            tails.append(
                self.mark.join(
                    spelled.quoted(titles, spelled.needing_quotes(titles, self.delimiter)).to_pylist()
                )
            )
        words = as_words(tails)
        choice = np.where(records < self.layout.top + header.height, 1 + records - self.layout.top, 0)
        if span.stop > span.start:
            flat = self._spelled(np.hstack([columns.read(self.table, span)[0] for columns in self.added]))
            lists = pa.LargeListArray.from_arrays(np.arange(0, len(flat) + 1, count), flat)
            words = pa.concat_arrays(
                [words, flat if count == 1 else pc.binary_join(lists, as_words([self.mark])[0])]
            )
            choice[self.table.rows.records[span] - records[0]] = len(tails) + np.arange(
                span.stop - span.start
            )

        stops = cells.bounds(records, np.array([self.width - 1]))[1][:, 0]
        is_filled = stops > cells.offsets[records]
        marks = pc.binary_repeat(
            as_words([self.mark])[0], 1 + (self.width - cells.widths[records[is_filled]]).clip(0)
        )
        return stops[is_filled], stops[is_filled], joined([marks, words.take(choice[is_filled])])

    def _with_another_delimiter(
        self, records: Array, raw: bytes, first: int, replaced: list[Array]
    ) -> tuple[bytes, tuple[Array, Array, Words]]:
        """Swap the delimiters, and quote the bare fields that hold the new one, but for those `replaced`."""
        cells = self.cells
        columns = np.arange(cells.widths[records].max())
        starts, stops = cells.bounds(records, columns)
        words = pieces(raw, np.stack([starts.ravel(), stops.ravel()], axis=1).ravel() - first).take(
            np.arange(0, 2 * starts.size, 2)
        )
        is_bare = pc.and_not(
            pc.match_substring(words, self.mark), pc.match_substring_regex(words, '^ *"')
        ).to_numpy(False)
        is_bare &= ~np.isin(starts.ravel(), np.concatenate([starts[:0, 0], *replaced]))
        swapped = np.frombuffer(raw, np.uint8).copy()
        swapped[stops[columns + 1 < cells.widths[records, None]] - first] = ord(self.mark)
        return swapped.tobytes(), (
            starts.ravel()[is_bare],
            stops.ravel()[is_bare],
            spelled.quoted(words.filter(is_bare)),
        )


def _spliced(raw: bytes, first: int, edits: list[tuple[Array, Array, Words]]) -> bytes | memoryview:
    if not edits:
        return raw
    starts, stops = (np.concatenate([edit[part] for edit in edits]) - first for part in (0, 1))
    words = pa.concat_arrays([edit[2] for edit in edits] + [as_words([""])])
    if len(edits) > 1:
        order = np.argsort(starts, kind="stable")
        starts, stops, words = starts[order], stops[order], words.take(np.append(order, len(order)))
    edges = np.concatenate([[0], np.stack([starts, stops], axis=1).ravel(), [len(raw)]])
    return as_bytes(joined([pieces(raw, edges).take(np.arange(0, len(edges) - 1, 2)), words]))


def _as_text(cells: Cells, delimiter: str) -> TextCells:
    """Spell typed cells as delimited text, record for record. Text stays text."""
    width = int(cells.widths[0])
    is_text = np.isin(np.arange(width), list(cells.marked_as_text(np.zeros(0, int))))
    parts = []
    for span in blocks(len(cells.widths), width):
        words = spelled.escaped(cells.words(np.arange(span.start, span.stop), np.arange(width)))
        is_marked = pc.and_(np.tile(is_text, span.stop - span.start), pc.not_equal(words, ""))
        words = spelled.quoted(words, pc.or_(is_marked, spelled.needing_quotes(words, delimiter)))
        endings = as_words([delimiter] * (width - 1) + ["\n"]).take(np.arange(len(words)) % width)
        parts.append(bytes(as_bytes(joined([words, endings]))))
    return TextCells(Content(b"".join(parts)), delimiter)


def _write_parquet(table: Table, path: Path, replaced: list[_Columns], added: list[_Columns]) -> None:
    """Keep the type of each column, unless that is one of integers and the new values are not."""
    import pyarrow.parquet as pq

    layout = table.rows.layout
    cells = layout.cells
    if isinstance(cells, ColumnCells):
        out = cells.table
        names = dict(enumerate(cells.names))
        rows = table.rows.records - 1
    else:
        names = {number: name for name, number in layout.columns.items()}
        whole = Records.all_of(layout)
        raked = {position for columns in replaced for position in columns.positions}
        out = pa.table({name: _typed(table, whole, name, at in raked) for name, at in layout.columns.items()})
        rows = np.searchsorted(layout.records, table.rows.records)

    span = slice(0, len(rows))
    for columns in replaced:
        values, has_changed = columns.read(table, span)
        for number, position in enumerate(columns.positions):
            if has_changed[:, number].any():
                index = out.column_names.index(names[position])
                changed = has_changed[:, number]
                column = _with_values(
                    out.column(index).combine_chunks(), rows[changed], values[changed, number]
                )
                out = out.set_column(
                    index,
                    out.field(index)
                    .with_type(column.type)
                    .with_nullable(out.field(index).nullable or column.null_count > 0),
                    column,
                )
    for columns in added:
        values = np.full((out.num_rows, len(columns.titles)), np.nan)
        values[rows] = columns.read(table, span)[0]
        for title, column in zip(columns.titles, values.T, strict=True):
            out = out.append_column(" ".join(title), pa.array(column, from_pandas=True))
    pq.write_table(_with_true_metadata(out), path)


def _typed(table: Table, rows: Records, name: str, is_raked: bool) -> pa.Array:
    """A column that is not raked stays text, if numbers would lose its flags or its words for no value."""
    parsed = table.parse(name, rows)
    has_words = len(parsed.flagged) or {word.lower() for word in parsed.gaps} - {"na", "nan", "null"}
    if parsed.values is None or (has_words and not is_raked):
        return rows.words(name).cast(pa.string())
    return pa.array(parsed.values, from_pandas=True)


def _with_values(column: pa.Array, rows: Array, values: Array) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        column, kind = column.dictionary_decode(), kind.value_type
    is_new = np.zeros(len(column), bool)
    is_new[rows] = True
    new = pa.array(values.astype(float), from_pandas=True)
    with contextlib.suppress(pa.ArrowInvalid):
        stored = new.cast(kind, safe=not pa.types.is_floating(kind))
        back = stored.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if pa.types.is_floating(kind) or np.allclose(back, values, UNMOVED, 0, equal_nan=True):
            return pc.replace_with_mask(column, pa.array(is_new), stored)
    return pc.replace_with_mask(column.cast(pa.float64(), safe=False), pa.array(is_new), new)


def _with_true_metadata(table: pa.Table) -> pa.Table:
    """Otherwise pandas would turn a column back into the integers that its note in the file speaks of."""
    note = table.schema.pandas_metadata
    if note is None:
        return table
    for about in note.get("columns", []):
        if (
            about["field_name"] in table.column_names
            and table[about["field_name"]].type == pa.float64()
            and not about["pandas_type"].startswith("float")
        ):
            about |= {"pandas_type": "float64", "numpy_type": "float64", "metadata": None}
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(note)})
