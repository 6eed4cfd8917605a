"""Read a table as a Dataset."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import argument, keyword
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.io.tables import reshaping
from xrake.io.tables.body import NUMBER
from xrake.io.tables.frame import to_dataset
from xrake.io.tables.header import Wanted, fold
from xrake.io.tables.numbers import read_numbers
from xrake.io.tables.source import Fields, read_fields
from xrake.io.tables.wide import VALUE, gathered
from xrake.io.tables.words import read_words, unescape
from xrake.labels import text as wording
from xrake.labels.origin import ORIGIN, Origin
from xrake.names import listed
from xrake.result.metadata import SKIPPED

SHEET = "sheet"

_WITHHELD = (":", "..", "...", "?", "missing")
"""Of the words that mean no value, those which say that there is one, but that it is not known."""


def read_table(
    path: str | os.PathLike[str],
    dims: Sequence[str] | str | None = None,
    *,
    wide: str | None = None,
    select: Mapping[str, object] | None = None,
    columns: Sequence[str] | str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    na_values: Sequence[str] | str = (),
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
    wide : str, optional
        The one of `dims` whose labels run across the header. The values are then named ``value``.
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
    text : list of str
        Columns to keep as text, even if they look like numbers or dates.
    sparse : bool, optional
        As in `from_frame`.

    Returns
    -------
    Dataset
        Labels are sorted. Absent rows are NaN.
    """
    if not isinstance(select, Mapping | None):
        raise InputError(
            f"{argument('select')} must map columns to labels, as in {{'sex': 'Both'}}, not {select!r}."
        )
    spelling = Spelling(encoding, delimiter, decimal, dayfirst, _listed(na_values), _listed(text))
    names = None if dims is None else _listed(dims)
    fields = spelling.fields(path, names or [], wide=wide, select=select or {})
    numbers = None if columns is None else _listed(columns)
    table = Table.of(fields, names, spelling, wide=wide, select=select or {}, numbers=numbers, sparse=sparse)
    for fault in table.faults.values():
        raise fault
    return table.dataset


@dataclass(frozen=True)
class Spelling:
    """The arguments of `read_table` that say how a file is written."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    na_values: Sequence[str] = ()
    text: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{keyword('decimal')} is '.' or ',', not {self.decimal!r}.")

    def fields(
        self,
        path: str | os.PathLike[str],
        dims: Sequence[str],
        any_of: Sequence[str] = (),
        wide: str | None = None,
        select: Mapping[str, object] | None = None,
    ) -> Fields:
        """Find the table whose header has all of `dims` but `wide`, and one of `any_of` if there are some."""
        if wide is not None and fold(wide) not in map(fold, dims):
            raise InputError(
                f"{keyword('wide', wide)} must be one of {keyword('dims')} too, which are "
                f"{wording.labels(dims) or 'none'}."
            )
        wanted = Wanted([dim for dim in dims if fold(dim) != fold(wide)] if wide else dims, any_of, wide)
        sheet = (select or {}).get(SHEET)
        return read_fields(
            path, wanted, self.encoding, self.delimiter, self.na_values, None if sheet is None else str(sheet)
        )


@dataclass
class Table:
    """A Dataset, and the way back to the file that it came from.

    Attributes
    ----------
    fields, positions
        The long table, and where each of its rows lies along each dim.
    sources
        The column of each variable.
    faults, doubtful
        As in `Numbers`, by variable. Those variables are text, so the errors matter only if they are used.
    """

    dataset: xr.Dataset
    fields: Fields
    positions: dict[Hashable, Array]
    sources: dict[Hashable, str]
    decimal: str | None
    faults: dict[Hashable, InputError] = field(default_factory=dict)
    doubtful: dict[Hashable, InputError] = field(default_factory=dict)

    @staticmethod
    def of(
        fields: Fields,
        dims: list[str] | None,
        spelling: Spelling,
        *,
        wide: str | None = None,
        select: Mapping[str, object] | None = None,
        totals: Mapping[str, str] | None = None,
        numbers: Sequence[str] | None = None,
        labels: Sequence[str] = (),
        values: Sequence[str] = (),
        sparse: bool | None = None,
        is_sparing: bool = False,
    ) -> Table:
        """Give each column its type, and put each row at its labels.

        The columns in `labels` are never read as numbers, and those in `values` always are. If `numbers` is given,
        no others are. `totals` names the empty labels. With `is_sparing`, text never keeps a table from being sparse.
        """
        as_text = {fields.column(name) for name in spelling.text}
        if numbers is not None:
            values = [fields.column(name) for name in numbers]
            as_text |= {
                name
                for name in fields.table.columns
                if name not in values and fold(name) not in map(fold, dims or ())
            }
        if not is_sparing and numbers is None and wide is None:
            fields.require_distinct(list(fields.table.columns))
        fields = _long(fields, dims or [], totals or {}, spelling.na_values, wide, select or {}, as_text)
        if dims is not None:
            dims = [dim for dim in dims if fields.has(dim) or fold(dim) not in map(fold, select or {})]
        header = list(fields.table.columns)
        dim_of_column = {fields.column(dim): dim for dim in dims or ()}

        candidates = [name for name in header if name not in dim_of_column and name not in as_text]
        candidates = [name for name in candidates if fold(name) not in map(fold, labels)]
        required = [
            name for name in candidates if fold(name) in map(fold, values) or (wide and name == VALUE)
        ]
        found = read_numbers(fields, candidates, spelling.decimal, spelling.na_values, required)

        # A header in another case than `dims` says nothing by its case.
        is_recased = any(name != dim for name, dim in dim_of_column.items())
        is_lowered = is_recased and len({fold(name) for name in header}) == len(header)
        names = {
            name: dim_of_column.get(name) or unescape(name.lower() if is_lowered else name) for name in header
        }
        columns = {}
        for name in header:
            if name in found.values:
                columns[names[name]] = found.values[name]
                continue
            try:
                columns[names[name]] = read_words(
                    fields, name, name in as_text, found.decimal, spelling.dayfirst
                )
            except InputError as error:
                if name in dim_of_column or not is_sparing:
                    raise
                # Dates that are ambiguous matter only if they are used.
                found.faults[name] = error
                columns[names[name]] = read_words(fields, name, True, None, None)

        spare = set(columns) if is_sparing or numbers is not None else ()
        frame = pd.DataFrame(columns)
        positions: dict[Hashable, Array] = {}
        if dims == [] and select and len(frame) == 1:
            # The selection has left one number, and no dim.
            dataset = to_dataset(frame, None, None, fields.lines)[0].squeeze()
        else:
            dataset, positions = to_dataset(frame, dims, sparse, fields.lines, spare)
        for name, variable in names.items():
            flags = [f"the flags of {found.flagged[name]} in {name!r}"] if name in found.flagged else []
            if variable in dataset.data_vars:
                dataset.variables[variable].encoding |= note_of_skipped(fields, flags)
                if dims:
                    origin = _origin(
                        fields, name, dataset, positions, found.values.get(name), spelling.na_values
                    )
                    dataset.variables[variable].encoding[ORIGIN] = origin
        return Table(
            dataset,
            fields,
            positions,
            {variable: name for name, variable in names.items()},
            found.decimal,
            {names[name]: fault for name, fault in found.faults.items()},
            {names[name]: fault for name, fault in found.doubtful.items()},
        )


def _origin(
    fields: Fields,
    column: str,
    dataset: xr.Dataset,
    positions: dict[Hashable, Array],
    values: Array | None,
    words: Sequence[str],
) -> Origin:
    labels = {dim: dataset.get_index(dim) for dim in positions}
    has_absent_rows = len(fields.table) < math.prod(map(len, labels.values()))
    origin = Origin(fields.path, labels, positions if has_absent_rows else None)
    if values is None or not (gaps := np.flatnonzero(pd.isna(values))).size:
        return origin
    marks = {*_WITHHELD, *(word.strip().lower() for word in words if not NUMBER.fullmatch(word))}
    written = fields.table[column].iloc[gaps]
    is_withheld = written.str.strip().str.lower().isin(marks).to_numpy()
    if not is_withheld.any():
        return origin
    withheld = {dim: at[gaps[is_withheld]] for dim, at in positions.items()}
    return replace(origin, withheld=withheld, marks=tuple(written[is_withheld].unique()))


def note_of_skipped(fields: Fields, more: Sequence[str] = ()) -> dict[str, str]:
    """The encoding by which a variable tells the summary what was not read."""
    skipped = "; ".join([*fields.skipped, *more])
    return {SKIPPED: f"{os.path.basename(fields.path)}: {skipped}"} if skipped else {}


def _long(
    fields: Fields,
    dims: list[str],
    totals: Mapping[str, str],
    missing: Sequence[str],
    wide: str | None,
    select: Mapping[str, object],
    as_text: set[str],
) -> Fields:
    """Choose the rows, and gather the columns of a wide table."""
    fields = reshaping.with_totals(fields, totals)
    if fields.sheet.name and not fields.has(SHEET):
        select = {name: labels for name, labels in select.items() if name != SHEET}
    across = {name: labels for name, labels in select.items() if wide and fold(name) == fold(wide)}
    fields = reshaping.selected(fields, {name: select[name] for name in select if name not in across}, dims)
    if wide is None:
        return fields

    others = [
        name for name in fields.table.columns if fold(name) not in map(fold, dims) and name not in as_text
    ]
    named = [label for dim, label in totals.items() if fold(dim) == fold(wide)]
    named += [str(label) for labels in across.values() for label in listed(labels)]
    own = next(dim for dim in dims if fold(dim) == fold(wide))
    return reshaping.selected(gathered(fields, own, others, named, missing), across, dims)


def _listed(names: Sequence[str] | str) -> list[str]:
    if isinstance(names, str | int | float):
        return [str(names)]
    return [str(name) for name in names]
