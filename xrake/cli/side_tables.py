"""A table other than IN, such as a margin: which of its columns hold labels, and which labels of IN those are."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from xrake.cli.faults import with_faults
from xrake.cli.syntax import FREQUENCIES, OF_LABELS, Selections, find, pairs
from xrake.errors import InputError
from xrake.io.tables.frame import RepeatedLabels
from xrake.io.tables.header import fold
from xrake.io.tables.source import Fields
from xrake.io.tables.table import Table
from xrake.io.tables.wide import TIME, VALUE
from xrake.labels import text
from xrake.labels.spelling import like, respelled

if TYPE_CHECKING:
    from xrake.cli.sources import Sources


def read(
    sources: Sources, path: str, name: str | None, flag: str, guess: Hashable, own_select: Selections
) -> xr.Dataset:
    """Read a table whose dims are the columns that it shares with the input, with the input's labels."""
    known_labels = sources.labels()
    if flag == "--covariance":
        known_labels |= {f"{dim}_2": sources.data[dim] for dim in sources.data.dims}

    # The column that is asked for is not a dim, even if the input has one of that name.
    wants_labels = flag in OF_LABELS
    asked = set()
    if name is not None:
        asked.add(fold(name))
    if wants_labels and guess is not None:
        asked.add(fold(guess))
    known = (*sources.batch_words, *sources.past_words, *known_labels, *sources.data.dims)
    possible_dims = [dim for dim in known if fold(dim) not in asked]
    if flag == "--margin":
        possible_dims += _period_columns(sources, path, possible_dims)
    names = {fold(dim): str(dim) for dim in possible_dims}
    fields = sources.spelling.fields(path, [], [*names.values(), *sources.select], select=own_select)

    # What selects rows of IN does so in any table that has the column.
    shared = {column: labels for column, labels in sources.select.items() if fields.has(column)}
    select = {column: shared[column] for column in shared if fold(column) not in map(fold, own_select)}
    select |= own_select
    dims = _label_columns(sources, fields.table, names)
    wide = _wide_in(sources, fields)
    dims += [wide] if wide else []
    select |= {
        column: labels for column, labels in sources.select.items() if wide and fold(column) == fold(wide)
    }
    try:
        table = Table.of(
            fields,
            dims,
            replace(
                sources.spelling, text=[column for column in sources.spelling.text if fields.has(column)]
            ),
            wide=wide,
            select=select,
            totals=sources.aggregate_words,
            labels=list(fields.table.columns) if wants_labels else (),
            values=[name] if name and not wants_labels else (),
            is_sparing=True,
        )
    except RepeatedLabels as error:
        if flag != "--margin":
            raise
        # IN lacks that column, so --dims cannot take it.
        others = [column for column in fields.table.columns if column not in dims]
        raise InputError(
            f"{error.fault} Pick some rows with --margin FILE,select=COLUMN=LABEL, or rake to each with --batch COLUMN "
            f"(the others are {text.labels(others)}), or sum them."
        ) from None
    dataset = with_faults(table)
    if wide and name is None:
        dataset = dataset[[VALUE]]
    if flag == "--margin":
        dataset = with_periods(sources, dataset)
    for dim in [dim for dim in dataset.dims if dim in known_labels]:
        dataset = respelled(dataset, dim, sources.labels_on(dim, known_labels))
    return dataset


def _wide_in(sources: Sources, fields: Fields) -> str | None:
    """Give the dim of --wide, if another table has its labels across its header too."""
    wide = sources.flags["wide"]
    if wide is None or fields.has(wide):
        return None
    if wide not in sources.data.dims:
        return wide if any(map(TIME.fullmatch, fields.table.columns)) else None
    index = sources.data.get_index(wide)
    return wide if any(like(column, index) in index for column in fields.table.columns) else None


def _label_columns(sources: Sources, table: pd.DataFrame, names: dict[str, str]) -> list[str]:
    """A column that shares its name with numbers of the input holds labels only if the rows need it."""
    shared = [name for name in table.columns if fold(name) in names]
    numeric = set()
    for name, array in sources.dataset.items():
        if array.dtype.kind in "iuf" and name not in sources.by:
            numeric.add(fold(name))
    chosen = [name for name in shared if fold(name) not in numeric]
    doubtful = [name for name in shared if fold(name) in numeric]
    for name in doubtful:
        if not chosen or table.duplicated(chosen).any():
            chosen.append(name)
    return [names[fold(name)] for name in shared if name in chosen]


def _period_names(sources: Sources) -> dict[str, Hashable]:
    """Under --period time=year a margin may call its dim year. Give each such name with the data's."""
    taken = {fold(name) for name in (*sources.labels(), *sources.data.dims, *sources.batch_words)}
    names = {}
    for word, frequency in pairs("--period", sources.flags["period"]):
        for name, code in FREQUENCIES.items():
            if frequency.removesuffix("ly") in (name, code) and name not in taken:
                names[name] = find(word, sources.data.coords, "--period", "the data")
    return names


def _period_columns(sources: Sources, path: str, dims: list[Hashable]) -> list[str]:
    """List the names of periods that may stand for a time, for which the table has no other column."""
    periods = _period_names(sources)
    if not periods:
        return []
    fields = sources.spelling.fields(path, [], [str(name) for name in (*dims, *periods)])
    return [name for name, dim in periods.items() if not fields.has(dim)]


def with_periods(sources: Sources, margin: xr.Dataset) -> xr.Dataset:
    """Give a dim that is named after its period the name and the labels of the data's time."""
    for name, dim in _period_names(sources).items():
        if name in margin.dims and dim not in margin.variables and dim not in margin.dims:
            margin = respelled(margin.rename({name: dim}), dim, sources.data[dim])
    return margin
