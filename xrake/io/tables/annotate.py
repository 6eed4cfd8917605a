"""Write a table back as it was typed, with new columns beside its own or new numbers in their place."""

from __future__ import annotations

import codecs
import itertools
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xrake.assembly.sparse_grid import look_up
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.io.formats import TABBED_SUFFIXES
from xrake.io.tables.source import raw_fields
from xrake.io.tables.table import Table
from xrake.labels import text


def annotate(
    table: Table,
    path: Path,
    suffix: str,
    replaced: Mapping[Hashable, xr.Variable],
    added: Mapping[Hashable, Mapping[str, xr.Variable]],
) -> None:
    """`replaced` holds new values for some variables, and `added` new variables to go with them.

    The title, the footer and the rows that were not selected stay too. A wide table gets each added variable once for
    each of its columns.
    """
    fields = table.fields
    body = fields.body
    old = fields.delimiter
    new = old
    if suffix in TABBED_SUFFIXES:
        new = "\t"
    elif suffix == ".csv" and old == "\t":
        new = ","
    decimal = table.decimal or ("," if old == ";" else ".")

    def split(record: str) -> list[str]:
        typed = raw_fields(record, old)
        return [_quoted(field, new) for field in typed] if new != old else typed

    records = [body.lines[body.header.line], *map(body.raw, range(fields.end))]
    cells = np.array(list(itertools.zip_longest(*map(split, records))), object).T
    is_there = pd.notna(cells)
    rows = fields.table.index.to_numpy() + 1

    def words_for(variable: xr.Variable) -> Array:
        return _spelt(look_up(variable, table.positions), decimal, new)

    for name, variable in replaced.items():
        places = np.broadcast_to(fields.places[table.sources[name]], rows.shape)
        before = look_up(table.dataset.variables[name], table.positions)
        after = look_up(variable, table.positions)
        has_changed = (before != after) & ~(np.isnan(before) & np.isnan(after))
        cells[rows[has_changed], places[has_changed]] = _spelt(after[has_changed], decimal, new)

    if added:
        cells = np.column_stack(
            [cells[:, : body.width], *_new_columns(table, added, words_for, len(cells), new)]
        )
        is_there = np.repeat(
            np.array([bool(record.strip()) for record in records])[:, None], cells.shape[1], axis=1
        )
        cells[pd.isna(cells)] = ""
    lines = [new.join(row[mask]) + "\n" for row, mask in zip(cells, is_there, strict=True)]
    content = "".join([*body.lines[: body.header.line], *lines, *body.lines[body.starts[fields.end] :]])

    # A program that reads the replaced file expects its old encoding.
    encoding = fields.sheet.encoding or "utf-8"
    if added and codecs.lookup(encoding).name != "utf-8-sig":
        encoding = "utf-8"
    ending = "\r\n" if "\r\n" in fields.sheet.content else "\n"
    with open(path, "w", encoding=encoding, newline=ending) as file:
        file.write(content)


def _new_columns(
    table: Table,
    added: Mapping[Hashable, Mapping[str, xr.Variable]],
    words_for: Callable[[xr.Variable], Array],
    count: int,
    delimiter: str,
) -> list[Array]:
    """Each new column, with its name in the first row."""
    fields = table.fields
    rows = fields.table.index.to_numpy() + 1
    columns = []
    for source, variables in added.items():
        places = fields.places[table.sources[source]] if source in table.sources else 0
        is_wide = isinstance(places, np.ndarray)
        used, column_of_row = np.unique(np.broadcast_to(places, rows.shape), return_inverse=True)
        for name, variable in variables.items():
            block = np.full((count, len(used)), "", object)
            titles = [
                f"{name} {fields.body.header.names[place][0]}" if is_wide else str(name) for place in used
            ]
            if taken := [title for title in titles if title in fields.places]:
                raise InputError(
                    f"{fields.path} already has {text.labels(taken)}, which --keep would add. Rename it."
                )
            block[0] = [_quoted(title, delimiter) for title in titles]
            block[rows, column_of_row] = words_for(variable)
            columns.append(block)
    return columns


def _quoted(field: str, delimiter: str) -> str:
    is_safe = delimiter not in field or field.lstrip().startswith('"')
    return field if is_safe else '"' + field.replace('"', '""') + '"'


def _spelt(values: Array, decimal: str, delimiter: str) -> Array:
    """Write numbers with all their digits, and whole ones without a decimal mark."""
    codes, distinct = pd.factorize(values.astype(float))
    words = [
        _quoted(repr(value).removesuffix(".0").replace(".", decimal), delimiter)
        for value in distinct.tolist()
    ]
    return np.array([*words, ""], object)[codes]
