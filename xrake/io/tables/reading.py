"""Read a table as a Dataset."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

import xarray as xr

from xrake.advice import argument
from xrake.errors import InputError
from xrake.io.tables.rows import Records
from xrake.io.tables.table import Table
from xrake.io.tables.told import Spelling, Told


def read_table(
    path: str | os.PathLike[str],
    dims: Sequence[str] | str | None = None,
    *,
    wide: Sequence[str] | str | None = None,
    cell_range: str | None = None,
    fill: Sequence[str] | str = (),
    sections: str | None = None,
    sort: bool = True,
    select: Mapping[str, object] | None = None,
    columns: Sequence[str] | str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    na_values: Sequence[str] | str = (),
    zero_values: Sequence[str] | str = (),
    text: Sequence[str] | str = (),
    sparse: bool | None = None,
) -> xr.Dataset:
    """Read a table, however it was published or saved.

    The encoding, the delimiter, the header's line, the decimal mark and the order of dates are found from
    the file. Where it does not settle one, the error gives the line, the column and the argument to pass.
    A title, a row of units and a footer are skipped, and the summary of a result names them.

    Parameters
    ----------
    path : str or Path
        Delimited text, a workbook, Parquet or Stata; by itself, compressed, or as the one table of a zip.
    dims : list of str, optional
        The columns that hold labels, in any case. Each other column becomes a variable. Without them the table is
        microdata, with the one dim ``row``.
    wide : str or list of str, optional
        Those of `dims` whose labels run across the header, one for each of its lines from the top. The values are
        then named ``value``. Under several, an empty header cell repeats the one to its left.
    cell_range : str, optional
        The header and the rows, by a spreadsheet's columns and lines, as in ``"B5:K40"``.
    fill : list of str
        The columns in which an empty label repeats the one above it.
    sections : str, optional
        The one of `dims` whose labels stand in rows with no values, above the rows that they belong to.
    sort : bool
        Whether the labels are sorted, or keep the file's order.
    select : mapping, optional
        Read only the rows with this label in each column, and drop the column. A dim stays if it is given a list.
        The key ``"sheet"`` picks a workbook's sheet.
    columns : list of str, optional
        Parse only these as numbers, and keep the others as text.
    encoding, delimiter : str, optional
        Such as ``"cp1250"`` and ``";"``.
    decimal : {".", ","}, optional
        The decimal mark. The other one, spaces and apostrophes separate thousands.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February.
    na_values : list of str
        More words that mean no value in a column of numbers.
    zero_values : list of str
        Words that mean 0, such as a dash.
    text : list of str
        Columns to keep as text, even if they look like numbers or dates.
    sparse : bool, optional
        As in `from_frame`.

    Returns
    -------
    Dataset
        Absent rows are NaN.
    """
    if not isinstance(select, Mapping | None):
        raise InputError(
            f"{argument('select')} must map columns to labels, as in {{'sex': 'Both'}}, not {select!r}."
        )
    spelling = Spelling(
        encoding, delimiter, decimal, dayfirst, _listed(na_values), _listed(text), _listed(zero_values)
    )
    told = Told(
        None if dims is None else _listed(dims),
        _listed(wide),
        select or {},
        cell_range,
        _listed(fill),
        sections,
        bool(sort),
    )
    rows = Records.read(path, told, spelling)
    if columns is None and not told.wide:
        rows.require_distinct(rows.names)
    amounts = [rows.column(name) for name in _listed(columns)]
    table = Table(rows, told, spelling, amounts)
    table.load(
        table.columns.values(),
        sparse,
        are_spare=columns is not None,
        only=None if columns is None else amounts,
    )
    for fault in table.faults.values():
        raise fault
    return table.dataset


def _listed(names: Sequence[str] | str | None) -> list[str]:
    if isinstance(names, str | int | float):
        return [str(names)]
    return [str(name) for name in (() if names is None else names)]
