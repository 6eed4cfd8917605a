"""A DataFrame as a Dataset."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import keyword
from xrake.core.arrays import Array
from xrake.errors import InputError, warn
from xrake.io.tables.places import ROW, VALUE, Labels, Places
from xrake.labels import text
from xrake.names import listed


def from_frame(
    frame: pd.DataFrame,
    dims: Sequence[Hashable] | str | None = None,
    *,
    wide: Sequence[Hashable] | str | None = None,
    sparse: bool | None = None,
) -> xr.Dataset:
    """Turn a table into a Dataset.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table. Named levels of its index count as columns.
    dims : list of str, optional
        The columns that hold labels. Each other column becomes a variable. Without them the table is microdata,
        with the one dim ``row``.
    wide : str or list of str, optional
        Those of `dims` whose labels are the names of the columns, one for each level of the header. The values are then
        named ``value``. Which columns those are is decided as in `read_table`.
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
    wide = listed(wide)
    names = None if dims is None else [dims] if isinstance(dims, str) else list(dims)
    if wide and (not set(wide) <= set(names or ()) or len(wide) != frame.columns.nlevels):
        raise InputError(
            f"{keyword('wide', wide)} must name one of {keyword('dims')} for each of the {frame.columns.nlevels} "
            "levels of the columns."
        )
    needed = [dim for dim in names or () if dim not in wide]
    table = _with_index_as_columns(frame, needed if wide else [])
    if names is None and ROW in table.columns:
        raise InputError(
            f"The table has a column {ROW!r}, which is the name of microdata's dim. Pass {keyword('dims', ROW)}."
        )
    _check_columns(table, names or [], needed if names is not None else [], names is not None)

    labels = {dim: Labels.of(table[dim], sort=True) for dim in needed}
    others: list[Any] = [name for name in table.columns if (name[0] if len(wide) > 1 else name) not in needed]
    across, repeats = _across(table, others, wide) if wide else ([], True)
    columns = {
        name[0] if len(wide) > 1 else name: _values(table[name]).copy()
        for name in others
        if name not in across
    }
    for level, dim in enumerate(wide):
        labels[dim] = Labels.of(
            pd.Series([name[level] if len(wide) > 1 else name for name in across]), sort=True
        )
    if wide:
        if VALUE in columns:
            raise InputError(
                f"The table has a column {VALUE!r}, which is the name of a wide table's values. Rename it."
            )
        columns[VALUE] = np.column_stack([_values(table[name]) for name in across])
    ordered = None if names is None else {dim: labels[dim] for dim in names}
    places = Places(ordered, wide, len(table), lambda rows: f"rows {text.labels(frame.index[rows])}", others)
    return places.dataset(columns, sparse, repeats=repeats)


def _with_index_as_columns(frame: pd.DataFrame, needed: list[Hashable]) -> pd.DataFrame:
    """The named levels of an index count as columns. Unnamed ones take the `needed` names that no column has."""
    lacking = [dim for dim in needed if dim not in frame.columns and dim not in frame.index.names]
    if set(frame.index.names) == {None} and len(lacking) == frame.index.nlevels:
        frame = frame.rename_axis(lacking)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _across(table: pd.DataFrame, others: list[Hashable], wide: list[Hashable]) -> tuple[list[Any], bool]:
    """Choose the columns that run across, and say whether the others are repeated along those."""
    from xrake.io.tables.guess import across

    numeric = {str(name): name for name in others if _values(table[name]).dtype.kind in "iuf"}
    proposal = across.Across(list(numeric), [])
    if len(wide) == 1:
        proposal = across.propose(str(wide[0]), False, list(numeric), numeric, (), lambda _: False)
    if not proposal.names:
        raise InputError(
            f"{keyword('wide', wide)} finds no column of numbers among {text.labels(others) or 'none'}."
        )
    if proposal.doubtful:
        warn(
            f"The columns {text.labels(proposal.doubtful)} hold numbers, but are not read as labels of {wide[0]!r}. "
            "If that is meant, drop them; if not, stack the frame and leave out wide=."
        )
    return [numeric[name] for name in proposal.names], not proposal.are_numbered


def _check_columns(
    table: pd.DataFrame, dims: Sequence[Hashable], needed: Sequence[Hashable], has_dims: bool
) -> None:
    if table.columns.has_duplicates or len(set(dims)) < len(dims):
        raise InputError(f"A name is repeated in the columns {text.labels(table.columns)} or dims {dims}.")
    lacking = [dim for dim in needed if dim not in table.columns]
    if lacking or (has_dims and not dims) or not len(table.columns):
        raise InputError(
            f"{keyword('dims')} must name columns of the table ({text.labels(table.columns)}), not {lacking}."
        )
    if not len(table):
        raise InputError("The table is empty: it has no rows.")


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
