"""A table other than IN, such as a margin: which of its columns hold labels, and which labels of IN those are."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from xrake import advice
from xrake.cli.columns import varies_within
from xrake.cli.faults import MEANT, with_faults
from xrake.cli.syntax import (
    FREQUENCIES,
    OF_A_TABLE,
    OF_LABELS,
    commas,
    find,
    names_in,
    pairs,
    split_file,
    truth,
)
from xrake.errors import InputError
from xrake.io import formats
from xrake.io.files import open_group
from xrake.io.tables.cells import distinct
from xrake.io.tables.guess.across import TIME
from xrake.io.tables.places import VALUE, RepeatedLabels
from xrake.io.tables.rows import Records
from xrake.io.tables.table import Table
from xrake.io.tables.told import Told
from xrake.labels import align, text
from xrake.labels.origin import names_units
from xrake.labels.spelling import (
    fold,
    in_the_words_of,
    is_of_draws,
    labels_of,
    like,
    period_of,
    periods_of,
    respelled,
    stem_of,
)
from xrake.names import listed, twin

if TYPE_CHECKING:
    from xrake.cli.sources import Sources

_OF_THE_SOURCE = re.compile(
    r"(?i)dataflow|structure(?:_id|_name)?|action|source|dataset|table|last[ _]update"
)
"""The names of columns that say where a file came from."""


def read(
    sources: Sources, path: str, name: str | None, flag: str, guess: Hashable, keys: Mapping[str, Any]
) -> xr.Dataset:
    """Read a table whose dims are the columns that it shares with the input, with the input's labels."""
    with advice.as_keys(set(OF_A_TABLE) - {"select"} if flag == "--margin" else ()):
        return _read(sources, path, name, flag, guess, keys)


def _read(
    sources: Sources, path: str, name: str | None, flag: str, guess: Hashable, keys: Mapping[str, Any]
) -> xr.Dataset:
    # The column that is asked for is not a dim, even if the input has one of that name.
    wants_labels = flag in OF_LABELS
    asked = {fold(word) for word in (name, guess if wants_labels else None) if word is not None}
    twins = {twin(dim): labels for dim, labels in sources.labels().items() if flag == "--covariance"}
    own = _told(sources, keys)
    spelling = replace(
        sources.spelling, zero_values=[*sources.spelling.zero_values, *keys.get("zero_values", ())], text=()
    )
    known = (
        *sources.batch_words,
        *sources.past_words,
        *sources.labels(),
        *sources.unread,
        *twins,
        *sources.data.dims,
    )
    names = {fold(dim): str(dim) for dim in known if fold(dim) not in asked}
    periods = _period_names(sources) if flag == "--margin" else {}
    names |= {period: period for period in periods}
    own = replace(own, any_of=() if own.dims else [*names.values(), *sources.select])
    rows = Records.read(path, own, spelling)

    sources.read_columns(rows.names)
    known_labels = sources.labels() | twins
    names = {
        key: dim
        for key, dim in names.items()
        if dim in known_labels
        or dim not in sources.dataset
        or dim in (*sources.batch_words, *sources.past_words)
    }
    names = {key: dim for key, dim in names.items() if not (key in periods and rows.has(periods[key]))}
    wide = [names.get(fold(dim), dim) for dim in own.wide] or _wide_in(sources, rows)
    # What selects rows of IN does so in any table that has the column.
    select = {
        column: labels
        for column, labels in sources.shared_select.items()
        if (rows.has(column) or fold(column) in map(fold, wide)) and fold(column) not in map(fold, own.select)
    } | dict(own.select)
    if own.dims:
        dims = [names.get(fold(dim), dim) for dim in own.dims]
    else:
        chosen = rows.selected(
            {column: labels for column, labels in select.items() if rows.has(column)}, rows.names
        )
        names |= {fold(own.sections): names.get(fold(own.sections), own.sections)} if own.sections else {}
        dims = [names[fold(column)] for column in _label_columns(sources, chosen, names)]
    dims += [dim for dim in wide if fold(dim) not in map(fold, dims)]
    spelling = replace(spelling, text=[column for column in sources.spelling.text if rows.has(column)])
    try:
        told = replace(own, dims=dims, wide=wide, select=select, sections=None, any_of=())
        table = Table(rows, told, spelling, [name] if name and not wants_labels else ())
    except RepeatedLabels as error:
        if flag != "--margin":
            raise
        # IN lacks that column, so --dims cannot take it.
        others = [column for column in rows.names if fold(column) not in map(fold, dims)]
        raise InputError(
            f"{error.fault} Pick some rows with --margin FILE,select=COLUMN=LABEL, or rake to each with --batch COLUMN "
            f"(the others are {text.labels(others)}), or sum them."
        ) from None
    table.load(table.columns.values(), as_labels=wants_labels)
    dataset = with_faults(table)
    if table.wide and name is None:
        dataset.encoding[MEANT] = VALUE
    if flag == "--margin":
        dataset = with_periods(sources, dataset)
    for dim in [dim for dim in dataset.dims if dim in known_labels]:
        source = sources.labels_on(dim, known_labels)
        if flag != "--margin" or not _spans_steps(sources, dataset.get_index(dim), source):
            dataset = respelled(dataset, dim, source)
    return dataset


def _spans_steps(sources: Sources, labels: pd.Index, source: xr.DataArray) -> bool:
    """Whether some labels are periods that hold several of the data's times. As dates they would name the first."""
    periods = periods_of(labels)
    is_told = sources.flags["period"] or sources.flags["overlap"]
    if (
        is_told
        or periods is None
        or source.dims != (source.name,)
        or not align.calendar(times := source.to_index())
    ):
        return False
    months = {"Y": 12, "Q": 3, "M": 1}[periods.freqstr[0]]
    return bool(pd.Index((12 * times.year + times.month - 1) // months).has_duplicates)


def has_labels(sources: Sources, word: str, name: str, label: str | None) -> bool:
    """Whether FILE[:VAR] has a column or a dim of this name, with this `label`; or with text, if that is None."""
    path = split_file(word)[0]
    if os.path.exists(path) and formats.to_read(path) != "table":
        with open_group(path, sources.group) as dataset:
            return name in map(fold, dataset.dims)
    with contextlib.suppress(InputError, OSError):
        rows = Records.read(path, Told(any_of=[name]), replace(sources.spelling, text=()))
        words = pd.Series(rows.words(rows.column(name)).to_pylist() if rows.has(name) else [], dtype=object)
        return bool(
            (words == label).any() if label else pd.to_numeric(words, "coerce").isna().all() and len(words)
        )
    return False


def _told(sources: Sources, keys: Mapping[str, Any]) -> Told:
    """Read a margin's keys. Until its dims are known, `any_of` stands for them."""
    wide = names_in(keys.get("wide"))
    dims = commas(keys.get("dims", ()))
    lacking = [
        dim for dim in (*wide, *listed(keys.get("sections"))) if dims and fold(dim) not in map(fold, dims)
    ]
    return Told(
        dims + lacking or None,
        wide,
        keys.get("select", {}),
        keys.get("cell_range"),
        commas(keys.get("fill", ())),
        keys.get("sections"),
        truth(keys["sort"], "sort") if "sort" in keys else sources.flags["sort"],
        any_of=[str(dim) for dim in sources.data.dims],
        totals=sources.aggregate_words,
        draws=sources.flags["draws"],
    )


def _wide_in(sources: Sources, rows: Records) -> list[str]:
    """Give the dim of --wide, if another table has its labels across its header too."""
    dims = sources.table.told.wide if sources.table else ()
    if len(dims) != 1 or rows.has(wide := dims[0]):
        return []
    if wide not in sources.data.dims:
        return [wide] * any(map(TIME.fullmatch, rows.names))
    index = sources.data.get_index(wide)
    headers = pd.Index(
        [name for name in rows.names if stem_of(name) is not None or period_of(name) is not None],
        dtype=object,
    )
    is_respelled = (
        in_the_words_of(headers, index, is_of_draws(wide) or wide == sources.flags["draws"]) is not None
    )
    return [wide] * (is_respelled or any(like(column, index) in index for column in rows.names))


def _label_columns(sources: Sources, rows: Records, names: Mapping[str, str]) -> list[str]:
    """Choose among the columns that IN has too.

    One that is only a variable there holds labels if the rows need it. Text also does if it says more of IN's cells
    than the others do, as a name beside its code does not.
    """
    shared = [column for column in rows.names if fold(column) in names]
    variables = {fold(name): array for name, array in sources.dataset.items() if name not in sources.by}
    chosen = [column for column in shared if fold(column) not in variables]
    others = sorted(
        (column for column in shared if column not in chosen),
        key=lambda column: variables[fold(column)].dtype.kind in "iuf",
    )
    frame = pd.DataFrame({column: distinct(rows.words(column))[0] for column in shared})
    # Columns that tell rows apart come before those that are the same in all.
    for column in sorted(
        others, key=lambda column: variables[fold(column)].dtype.kind in "iuf" or not frame[column].any()
    ):
        array = variables[fold(column)]
        is_needed = (frame.duplicated(chosen).any() if chosen else True) and (
            frame[column].any() or (not chosen and len(rows) == 1)
        )
        if is_needed or (
            array.dtype.kind not in "iuf"
            and _says_more(sources, array, [names[fold(other)] for other in chosen])
        ):
            chosen.append(column)
    return [column for column in shared if column in chosen]


def _says_more(sources: Sources, array: xr.DataArray, dims: list[str]) -> bool:
    """Whether some labels of IN differ within these dims. One that is the same everywhere must match, as a year must."""
    if names_units(array.name) or _OF_THE_SOURCE.fullmatch(str(array.name)):
        return False
    known = sources.labels()
    if array.name not in known or labels_of(array).size <= 1:
        return True
    kept: dict[Hashable, xr.DataArray] = {dim: sources.labels_on(dim, known) for dim in dims if dim in known}
    return varies_within(sources.grouping(array), kept)


def _period_names(sources: Sources) -> dict[str, Hashable]:
    """Under --period time=year a margin may call its dim year. Give each such name with the data's."""
    taken = {
        fold(name) for name in (*sources.labels(), *sources.unread, *sources.data.dims, *sources.batch_words)
    }
    names = {}
    for word, frequency in pairs("--period", sources.flags["period"]):
        for name, code in FREQUENCIES.items():
            if frequency.removesuffix("ly") in (name, code) and name not in taken:
                names[name] = find(word, sources.data.coords, "--period", "the data")
    return names


def with_periods(sources: Sources, margin: xr.Dataset) -> xr.Dataset:
    """Give a dim that is named after its period the name and the labels of the data's time."""
    for name, dim in _period_names(sources).items():
        if name in margin.dims and dim not in margin.variables and dim not in margin.dims:
            margin = respelled(margin.rename({name: dim}), dim, sources.data[dim])
    return margin
