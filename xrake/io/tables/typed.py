"""Files of typed columns: Parquet and Stata. The record 0 holds their names."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xrake.core.arrays import Array
from xrake.errors import warn
from xrake.io.tables.cells import Cells, Words, as_words, literal
from xrake.io.tables.told import NO_VALUE
from xrake.labels import text

_EXACT_INTEGERS = 2**53
_LABELLED = 0.5
"""A Stata column is one of words if at least this share of its codes have a label."""


class ColumnCells(Cells):
    """Some `columns`, by name, which were taken from a `table`.

    `codes` holds, for a column of numbers, the labels that some of them have.
    """

    def __init__(
        self,
        table: pa.Table,
        columns: Sequence[tuple[str, pa.ChunkedArray]],
        codes: Mapping[int, Mapping[float, str]] | None = None,
        path: str = "",
    ) -> None:
        self.table = table
        self.names = [name for name, _ in columns]
        self.columns = [column for _, column in columns]
        self.widths = np.broadcast_to(len(columns), table.num_rows + 1)
        self._codes = codes or {}
        self._path = path

    def _taken(self, records: Array, column: int) -> pa.Array:
        whole = self.columns[column]
        is_a_run = len(records) > 0 and records[-1] - records[0] == len(records) - 1
        values = (
            whole.slice(records[0] - 1, len(records)) if is_a_run else whole.take(records - 1)
        ).combine_chunks()
        return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values

    def words(self, records: Array, columns: Sequence[int] | Array, as_numbers: bool = False) -> Words:
        has_header = int(len(records) > 0 and records[0] == 0)
        parts = []
        for column in columns:
            if column >= len(self.names):
                parts.append(as_words([""] * len(records)))
                continue
            words = _spelled(self._taken(records[has_header:], column))
            for code, label in ({} if as_numbers else self._codes.get(column, {})).items():
                words = pc.if_else(pc.equal(words, f"{code:.15g}"), literal(label), words)
            parts += [as_words([self.names[column]])] * has_header + [words]
        whole = pa.concat_arrays(parts or [as_words([])])
        return (
            whole.take(np.arange(len(whole)).reshape(len(columns), -1).T.ravel())
            if len(columns) > 1
            else whole
        )

    def encoded(self, records: Array, column: int) -> pa.DictionaryArray:
        if (
            not len(records)
            or not records[0]
            or column >= len(self.names)
            or not pa.types.is_integer(self.columns[column].type)
        ):
            return super().encoded(records, column)
        codes = self._taken(records, column).dictionary_encode(null_encoding="encode").indices
        # The codes come in order, so each is new where their running maximum rises.
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes.to_numpy()), prepend=-1))
        words = super().encoded(records[firsts], column)
        return pa.DictionaryArray.from_arrays(words.indices.take(codes), words.dictionary)

    def numbers(self, records: Array, columns: Sequence[int] | Array) -> Array | None:
        if not all(_holds_numbers(self.columns[column].type) for column in columns):
            return None
        return np.column_stack(
            [self._uncoded(_as_numbers(self._taken(records, column)), column) for column in columns]
        )

    def _uncoded(self, values: Array, column: int) -> Array:
        """A label such as "missing" says that its code is no value. The label "none" of a 0 says what the 0 does."""
        codes = {
            code: label for code, label in self._codes.get(column, {}).items() if code and code in values
        }
        gaps = [code for code, label in codes.items() if label.lower() in NO_VALUE]
        if kept := [f"{code:.15g} is {label!r}" for code, label in codes.items() if code not in gaps]:
            warn(
                f"In the column {self.names[column]!r} of {self._path}, some numbers have a label, and are read as "
                f"numbers: {text.listing(kept[: text.SHOWN], len(kept))}. Make those missing that are no values, and "
                "drop the labels."
            )
        return np.where(np.isin(values, gaps), np.nan, values) if gaps else values

    def marked_as_text(self, records: Array) -> set[int]:
        types = [getattr(column.type, "value_type", column.type) for column in self.columns]
        return {number for number, kind in enumerate(types) if _holds_text(kind)}


def _holds_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _holds_numbers(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _as_numbers(values: pa.Array) -> Array:
    if pa.types.is_integer(values.type):
        if not values.null_count and values.type != pa.uint64():
            return values.to_numpy().astype(np.int64)
        if (np.abs(values.fill_null(0).to_numpy()) >= _EXACT_INTEGERS).any():
            # A float would lose digits.
            return np.array([np.nan if value is None else value for value in values.to_pylist()], object)
    elif values.type != pa.float64():
        # A float32 that prints as 0.1 was meant as 0.1.
        values = (
            values.cast(pa.float32()).cast(pa.string())
            if pa.types.is_floating(values.type)
            else values.cast(pa.string())
        )
    return values.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _spelled(values: pa.Array) -> Words:
    kind = values.type
    if pa.types.is_floating(kind):
        values = pc.if_else(pc.is_nan(values.cast(pa.float64())), None, values)
    if _holds_text(kind) or (_holds_numbers(kind) and kind != pa.float16()) or pa.types.is_date(kind):
        return values.cast(pa.large_string()).fill_null("")
    series = values.to_pandas()
    # Bytes may be text, or such as the shapes of GeoParquet.
    if series.dtype == object:
        series = series.map(
            lambda item: item.decode(errors="backslashreplace") if isinstance(item, bytes) else item
        )
    return as_words(series.astype(str).where(series.notna(), "").to_numpy(object))


def parquet(raw: bytes) -> ColumnCells:
    """The levels of a pandas index come first if they have names, and are left out if they have none."""
    import pyarrow.parquet as pq

    table = pq.read_table(pa.BufferReader(raw))
    levels = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = []
    for level in levels:
        if (
            isinstance(level, dict)
            and level.get("name") is not None
            and level["name"] not in table.column_names
        ):
            values = np.arange(level["start"], level["stop"], level["step"])
            columns += [(str(level["name"]), pa.chunked_array([values]))] * (len(values) == table.num_rows)
        elif level in table.column_names and not level.startswith("__index_level_"):
            columns.append((level, table[level]))
    columns += [item for item in zip(table.column_names, table.columns, strict=True) if item[0] not in levels]
    return ColumnCells(table, columns)


def stata(raw: bytes, path: str) -> ColumnCells:
    with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True) as reader:
        frame = reader.read()
        tables = reader.value_labels()
        # pandas has no public way from a column to the name of its labels.
        names = getattr(reader, "_lbllist", frame.columns)
    codes = {}
    for number, (name, table) in enumerate(zip(frame.columns, names, strict=True)):
        labels = {float(code): label for code, label in tables.get(table, {}).items()}
        if not labels or frame[name].dtype.kind not in "iuf":
            continue
        if frame[name].dropna().drop_duplicates().isin(labels).mean() < _LABELLED:
            codes[number] = labels
        else:
            frame[name] = frame[name].map(
                {code: labels.get(code, f"{code:.15g}") for code in frame[name].dropna().unique()}
            )
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return ColumnCells(table, list(zip(table.column_names, table.columns, strict=True)), codes, path)
