"""Write a Dataset as a long table that reads back the same, and that a spreadsheet does not execute."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from xrake.core.arrays import Array
from xrake.errors import InputError, warn
from xrake.io.formats import PARQUET, TABBED_SUFFIXES
from xrake.io.tables import spelled
from xrake.io.tables.cells import Words, as_bytes, as_words, joined
from xrake.io.tables.formulas import escape
from xrake.labels import align, text

LEAVES_OUT_GAPS = "xrake_leaves_out_gaps"
"""The key, in a result's encoding, that asks for no row where there is no value, observed or raked."""

_ROWS = 50_000
"""So many rows are formatted at a time, which bounds the memory that their text takes."""


def table_variables(dataset: xr.Dataset) -> tuple[xr.Variable, list[Hashable]]:
    """The variable whose entries are the rows, and the variables that do not fit on them."""
    if not dataset.data_vars:
        raise InputError("The Dataset has no variable to write.")
    main_name = "raked" if "raked" in dataset else max(dataset, key=lambda name: dataset[name].ndim)
    main = dataset.variables[main_name]
    left_out = [name for name in dataset.data_vars if not set(dataset[name].dims) <= set(main.dims)]
    return main, left_out


def write_table(dataset: xr.Dataset, path: Path, suffix: str) -> None:
    """Write one row for each entry, or for each stored entry if the data is sparse."""
    from xrake.assembly.grid import unravel
    from xrake.labels.stored import look_up

    main, left_out = table_variables(dataset)
    if left_out:
        warn(f"A table over {text.labels(main.dims)} cannot hold {text.labels(left_out)}. netCDF keeps them.")
    dataset = dataset.drop_vars(left_out).compute()
    if "raked" in dataset and "doubts" in dataset and not dataset["doubts"].any():
        dataset = dataset.drop_vars("doubts")
    names = list(dataset.data_vars)
    for name in dataset.coords:
        if name not in main.dims and set(dataset[name].dims) <= set(main.dims):
            names.append(name)

    stored = _stored_positions(dataset, main) if align.is_sparse(main) else None
    if stored is None and dataset.encoding.get(LEAVES_OUT_GAPS):
        stored = np.flatnonzero((main.notnull() | dataset.variables["observed"].notnull()).values)
    count = main.size if stored is None else len(stored)
    labels = {dim: np.asarray(dataset.get_index(dim).to_flat_index()) for dim in main.dims}

    def parts() -> Iterator[tuple[dict[Hashable, Array], list[Array]]]:
        """Yield the positions of some rows, and their values."""
        for start in range(0, max(count, 1), _ROWS):
            flat = np.arange(start, min(start + _ROWS, count))
            positions = unravel(flat if stored is None else stored[flat], main.sizes)
            yield (
                positions,
                [np.broadcast_to(look_up(dataset.variables[name], positions), flat.shape) for name in names],
            )

    header = [str(name) for name in (*main.dims, *names)]
    if suffix == PARQUET:
        import pyarrow.parquet as pq

        tables = [
            pa.table(
                [_typed(column) for column in (*(labels[dim][at[dim]] for dim in main.dims), *values)], header
            )
            for at, values in parts()
        ]
        pq.write_table(pa.concat_tables(tables, promote_options="permissive"), path)
        return
    delimiter = "\t" if suffix in TABBED_SUFFIXES else ","
    fields = {dim: _fields(own) for dim, own in labels.items()}
    with open(path, "wb") as file:
        file.write((delimiter.join(map(_header, header)) + "\n").encode())
        for at, values in parts():
            columns = [*(fields[dim].take(at[dim]) for dim in main.dims), *map(_fields, values)]
            file.write(as_bytes(joined([joined(columns, delimiter), "\n"])))


def _typed(values: Array) -> pa.Array:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError):
        return pa.array([None if pd.isna(value) else str(value) for value in values], pa.string())


def _stored_positions(dataset: xr.Dataset, main: xr.Variable) -> Array:
    """Return the flat positions at which any sparse variable shaped like `main` stores a value."""
    positions = []
    for variable in dataset.variables.values():
        if align.is_sparse(variable) and variable.ndim == main.ndim:
            array = variable.transpose(*main.dims).data.asformat("coo")
            positions.append(np.ravel_multi_index(array.coords, array.shape))
    return np.unique(np.concatenate(positions))


def _fields(values: Array) -> Words:
    """Format a column: numbers in bulk, and otherwise each distinct value once."""
    if values.dtype.kind == "f":
        return spelled.numbers(values, after_whole=".0")
    if values.dtype.kind in "SUT":
        values = values.astype(object)
    codes, distinct = pd.factorize(values)
    distinct = pd.DatetimeIndex(distinct) if values.dtype.kind == "M" else distinct.tolist()
    # A missing value has the code -1, and so takes the empty field at the end.
    fields = as_words([*map(_field, distinct), ""])
    return fields.take(codes % len(fields))


def _field(value: object) -> str:
    """Format one value. Text is always quoted, so that '01' and '1' stay text."""
    if isinstance(value, int | float):
        if math.isfinite(value):
            return repr(value)
        return "inf" if value > 0 else "-inf"
    if hasattr(value, "strftime"):
        return text.label(value)
    word = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return '"' + escape(word).replace('"', '""') + '"'


def _header(name: str) -> str:
    return name if re.fullmatch(r"\w+", name) else _field(name)
