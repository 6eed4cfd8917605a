"""Long tables, with one row for each entry, as Datasets."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import either, keyword
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import text

MOST_DENSE = 2**28
"""The most values (2 GB of numbers) that a table is expanded to; past it the result is sparse."""

_ENTRIES_PER_ROW = 4
"""With no more entries than this for each row, the dense form is about as small as the sparse one."""

_LEAST_THIN = 2**21
_THIN = 32
"""A table with this many entries, and so many for each row, is sparse by default."""

_MOST_PADDING = 16
"""Text labels are padded to the longest only if that takes no more than so many times their characters."""


class RepeatedLabels(InputError):
    """Two rows have the same labels. `fault` says which, without the way out."""

    fault: str


ROW = "row"
"""The one dim of microdata."""

_MOST_ENTRIES = 2**63
"""Flat positions are 64-bit integers."""


def from_frame(
    frame: pd.DataFrame, dims: Sequence[Hashable] | str | None = None, *, sparse: bool | None = None
) -> xr.Dataset:
    """Turn a long table, with one row for each entry, into a Dataset.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table. Named levels of its index count as columns.
    dims : list of str, optional
        The columns that hold labels. Each other column becomes a variable. Without them the table is microdata,
        with the one dim ``row``.
    sparse : bool, optional
        Whether numeric variables are backed by ``sparse.COO``, with fill value NaN. By default they are
        when the table is large and has a row for few of its combinations of labels.

    Returns
    -------
    Dataset
        Labels are sorted where they can be. Absent rows are NaN.
    """
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"from_frame needs a pandas DataFrame, not {type(frame).__name__}.")
    table = with_index_as_columns(frame)
    return to_dataset(table, dims, sparse, lambda rows: f"rows {text.labels(frame.index[rows])}")[0]


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The named levels of an index count as columns."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def to_dataset(
    table: pd.DataFrame,
    dims: Sequence[Hashable] | str | None,
    sparse: bool | None,
    where: Callable[[Array], str],
    spare: Container[Hashable] = (),
) -> tuple[xr.Dataset, dict[Hashable, Array]]:
    """Put each row of a table at its labels, and give its position along each dim.

    `where` words the place of rows for a message. The `spare` columns are left out if they have no sparse form.
    """
    if dims is None:
        return _microdata(table, sparse), {ROW: np.arange(len(table))}
    if isinstance(dims, str):
        dims = [dims]
    dims = list(dims)
    _check_columns(table, dims)
    codes = []
    coords = {}
    for dim in dims:
        positions, labels = _labels(table[dim])
        if (positions < 0).any():
            unlabelled = np.flatnonzero(positions < 0)
            raise InputError(
                f"The column {dim!r} has no label in {where(unlabelled)}. If a label is written only on the first "
                "row of its group, copy it down. If those rows are notes, delete them; if they are totals, "
                + either("label them so", f"pass --aggregate '{dim}=Total'")
                + "."
            )
        codes.append(positions)
        coords[dim] = labels

    shape = tuple(len(labels) for labels in coords.values())
    names = [name for name in table.columns if name not in dims]
    size = math.prod(shape)
    dense_values = size * max(len(names), 1)
    too_large = dense_values > MOST_DENSE and size > _ENTRIES_PER_ROW * len(table)
    if size >= _MOST_ENTRIES or (too_large and sparse is False):
        sizes = " x ".join(f"{length:,} {dim}" for dim, length in zip(dims, shape, strict=True))
        raise InputError(
            f"The table's {len(table):,} rows span {sizes}, which is too large to hold. "
            "Leave out of dims any column that another determines, or allow a sparse result."
        )

    flat = np.ravel_multi_index(codes, shape)
    repeated = pd.Index(flat).duplicated()
    if repeated.any():
        rows = np.flatnonzero(flat == flat[repeated][0])
        place = {dim: coords[dim][positions[rows[0]]] for dim, positions in zip(dims, codes, strict=True)}
        fault = (
            f"The labels {text.place(place)} are repeated, in {where(rows)} "
            f"({repeated.sum():,} duplicate rows in all)."
        )
        error = RepeatedLabels(
            f"{fault} Add the column that tells them apart to {keyword('dims')} (the others are "
            f"{text.labels(names)}), or sum them."
        )
        error.fault = fault
        raise error

    is_thin = size > _LEAST_THIN and size > _THIN * len(table)
    variables = None
    if sparse or (sparse is None and (too_large or is_thin)):
        variables = _sparse_variables(table, names, dims, codes, shape)
        lacking = [name for name in names if name not in variables and name not in spare]
        if lacking and (sparse or too_large):
            raise InputError(
                f"The column {lacking[0]!r} is not numbers, so it cannot be stored sparsely. Drop it."
            )
        variables = None if lacking else variables
    if variables is None:
        variables = {name: (dims, _dense(table[name], flat, size).reshape(shape)) for name in names}
    return xr.Dataset(variables, coords), dict(zip(dims, codes, strict=True))


def _microdata(table: pd.DataFrame, sparse: bool | None) -> xr.Dataset:
    """The rows have no labels, so none of them is taken for a total."""
    if sparse:
        raise InputError(
            f"Microdata has a value in every row. Drop sparse=, or name the columns of labels in {keyword('dims')}."
        )
    if ROW in table.columns:
        raise InputError(
            f"The table has a column {ROW!r}, which is the name of microdata's dim. Pass {keyword('dims', ROW)}."
        )
    _check_columns(table, list(table.columns[:1]))
    return xr.Dataset({name: (ROW, _values(table[name]).copy()) for name in table.columns})


def _check_columns(table: pd.DataFrame, dims: Sequence[Hashable]) -> None:
    if table.columns.has_duplicates or len(set(dims)) < len(dims):
        raise InputError(f"A name is repeated in the columns {text.labels(table.columns)} or dims {dims}.")
    lacking = [dim for dim in dims if dim not in table.columns]
    if lacking or not dims:
        raise InputError(
            f"{keyword('dims')} must name columns of the table ({text.labels(table.columns)}), not {lacking}."
        )
    if not len(table):
        raise InputError("The table is empty: it has no rows.")


def _labels(column: pd.Series) -> tuple[Array, Array]:
    """Number a column's labels, as an array of a type that netCDF can hold."""
    try:
        codes, found = pd.factorize(column, sort=True)
    except TypeError:
        codes, found = pd.factorize(column)
    labels = np.asarray(found)
    if labels.dtype == object and pd.api.types.infer_dtype(labels) == "string":
        lengths = np.fromiter(map(len, labels), int)
        if lengths.max(initial=0) <= _MOST_PADDING * (lengths.mean() + 1):
            labels = labels.astype(str)
    return codes, labels


def _values(column: pd.Series) -> Array:
    """Convert a column to a NumPy array, with NaN for pandas' own missing values."""
    types = pd.api.types
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        if isinstance(column.dtype, np.dtype):
            return column.to_numpy()
        return column.to_numpy(float, na_value=np.nan)
    if types.is_datetime64_dtype(column):
        return column.to_numpy()
    return column.to_numpy(object, na_value=np.nan)


def _dense(column: pd.Series, flat: Array, size: int) -> Array:
    """Put a column at the positions `flat` of a vector, and mark the other positions as missing."""
    values = _values(column)
    if len(values) == size:
        out = np.empty(size, values.dtype)
    elif values.dtype.kind in "bM":
        out = np.full(size, False if values.dtype == bool else "NaT", values.dtype)
    else:
        out = np.full(size, np.nan, object if values.dtype == object else float)
    out[flat] = values
    return out


def _sparse_variables(
    table: pd.DataFrame,
    names: list[Hashable],
    dims: Sequence[Hashable],
    codes: list[Array],
    shape: tuple[int, ...],
) -> dict[Hashable, tuple[Sequence[Hashable], Array]]:
    """Return the dims and the values of each column, as a sparse array if it holds numbers."""
    import sparse

    order = np.argsort(np.ravel_multi_index(codes, shape))
    coords = np.array(codes)[:, order]
    out = {}
    for name in names:
        values = _values(table[name])
        if values.dtype.kind in "biuf":
            data = values[order].astype(float)
            array = sparse.COO(coords, data, shape, has_duplicates=False, sorted=True, fill_value=np.nan)
            out[name] = (dims, array)
            continue
        # Text has no sparse form, but may describe the labels of one dim.
        for dim, positions, length in zip(dims, codes, shape, strict=True):
            along = np.empty(length, values.dtype)
            along[positions] = values
            if pd.Series(along[positions]).equals(pd.Series(values)):
                out[name] = ([dim], along)
                break
    return out
