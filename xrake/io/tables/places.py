"""Put the rows of a table, and the columns of a wide one, at their labels."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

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

VALUE = "value"
"""The name of a wide table's values."""

_MOST_ENTRIES = 2**63
"""Flat positions are 64-bit integers."""


_SCATTERED = 2**16
"""So many values are put in their places at a time."""

_MOST_COPIED = 10**6
"""A variable of the rows that is larger than this, once repeated across the header, is a view that cannot be changed."""


class Labels(NamedTuple):
    """The labels of a dim, and the position among them of each row or column; -1 where it has none."""

    positions: Array
    values: Array

    @staticmethod
    def of(column: pd.Series, sort: bool, codes: Array | None = None) -> Labels:
        """Number labels, as an array of a type that netCDF can hold. With `codes`, the column holds the distinct ones."""
        try:
            positions, found = pd.factorize(column, sort=sort)
        except TypeError:
            positions, found = pd.factorize(column)
        labels = np.asarray(found)
        if labels.dtype == object and pd.api.types.infer_dtype(labels) == "string":
            lengths = np.fromiter(map(len, labels), int)
            if lengths.max(initial=0) <= _MOST_PADDING * (lengths.mean() + 1):
                labels = labels.astype(str)
        return Labels(positions if codes is None else positions[codes], labels)


class Places:
    """Where `count` rows lie along their dims, and where the columns that run `across` lie along theirs.

    Microdata has no `labels`. `where` words the place of rows for a message, and `others` names the other columns.
    """

    def __init__(
        self,
        labels: Mapping[Hashable, Labels] | None,
        across: Container[Hashable],
        count: int,
        where: Callable[[Array], str],
        others: Sequence[Hashable],
    ) -> None:
        self.count = count
        self.is_microdata = labels is None
        self.coords = {dim: own.values for dim, own in (labels or {}).items()}
        self.sizes: dict[Hashable, int] = (
            {ROW: count} if labels is None else {dim: len(own) for dim, own in self.coords.items()}
        )
        self.across = {dim: own.positions for dim, own in (labels or {}).items() if dim in across}
        self._rows = {dim: own.positions for dim, own in (labels or {}).items() if dim not in across}
        self.width = len(next(iter(self.across.values()), [0]))
        self.is_sparse = False
        for dim, positions in self._rows.items():
            if (positions < 0).any():
                raise InputError(
                    f"The column {dim!r} has no label in {where(np.flatnonzero(positions < 0))}. If a label is "
                    f"written only on the first row of its group, pass {keyword('fill', [dim])}. If those rows are "
                    "notes, delete them; if they are totals, "
                    + either("label them so", f"pass --aggregate '{dim}=Total'")
                    + "."
                )
        if self.size >= _MOST_ENTRIES:
            raise self._too_large()
        if labels is not None:
            self._refuse_repeats(where, others)

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def is_complete(self) -> bool:
        return self.count * self.width == self.size

    def rows(self, span: slice = slice(None)) -> dict[Hashable, Array]:
        if self.is_microdata:
            return {ROW: np.arange(*span.indices(self.count))}
        return {dim: positions[span] for dim, positions in self._rows.items()}

    def block(self, span: slice = slice(None)) -> dict[Hashable, Array]:
        """The positions of some rows' values, which broadcast to (row, column)."""
        return {dim: at[:, None] for dim, at in self.rows(span).items()} | {
            dim: at[None] for dim, at in self.across.items()
        }

    def of_values(self, flat: Array | None = None) -> dict[Hashable, Array]:
        """The positions of all the values, row by row, or of those with these numbers."""
        rows, columns = np.divmod(np.arange(self.count * self.width) if flat is None else flat, self.width)
        found = {dim: at[rows] for dim, at in self.rows().items()} | {
            dim: at[columns] for dim, at in self.across.items()
        }
        return {dim: found[dim] for dim in self.sizes}

    def _flat(self, positions: Mapping[Hashable, Array], count: int, dims: Sequence[Hashable]) -> Array:
        """The part that some dims have in the flat position over `dims`."""
        flat = np.zeros(count, np.int64)
        for dim in dims:
            flat *= self.sizes[dim]
            flat += positions.get(dim, 0)
        return flat

    def _refuse_repeats(self, where: Callable[[Array], str], others: Sequence[Hashable]) -> None:
        for positions, count in ((self.across, self.width), (self._rows, self.count)):
            flat = self._flat(positions, count, list(positions))
            repeated = pd.Index(flat).duplicated()
            if not repeated.any():
                continue
            alike = np.flatnonzero(flat == flat[repeated][0])
            place = text.place({dim: self.coords[dim][at[alike[0]]] for dim, at in positions.items()})
            if positions is self.across:
                raise InputError(
                    f"The labels {place} are repeated across the header, above {where(np.zeros(1, int))}. If it has "
                    f"another line that tells them apart, name a dim for each line in {keyword('wide')}."
                )
            fault = f"The labels {place} are repeated, in {where(alike)} ({repeated.sum():,} duplicate rows in all)."
            error = RepeatedLabels(
                f"{fault} Add the column that tells them apart to {keyword('dims')} (the others are "
                f"{text.labels(others)}), or sum them; or, if headings among the rows do, pass {keyword('sections')}."
            )
            error.fault = fault
            raise error

    def _too_large(self) -> InputError:
        sizes = " x ".join(f"{length:,} {dim}" for dim, length in self.sizes.items())
        return InputError(
            f"The table's {self.count:,} rows span {sizes}, which is too large to hold. "
            "Leave out of dims any column that another determines, or allow a sparse result."
        )

    def dataset(
        self,
        columns: Mapping[Hashable, Array],
        sparse: bool | None,
        spare: Container[Hashable] = (),
        repeats: bool = True,
    ) -> xr.Dataset:
        """Place the columns, and choose their storage. The `spare` are left out if they have no sparse form."""
        if self.is_microdata and sparse:
            raise InputError(
                f"Microdata has a value in every row. Drop sparse=, or name the columns of labels in {keyword('dims')}."
            )
        values = self.count * self.width
        too_large = self.size * max(len(columns), 1) > MOST_DENSE and self.size > _ENTRIES_PER_ROW * values
        if too_large and sparse is False:
            raise self._too_large()
        is_thin = self.size > _LEAST_THIN and self.size > _THIN * values
        self.is_sparse = bool(sparse or (sparse is None and (too_large or is_thin)))
        variables = self.variables(columns, repeats)
        if lacking := [name for name in columns if name not in variables and name not in spare]:
            if sparse or too_large:
                raise InputError(
                    f"The column {lacking[0]!r} is not numbers, so it cannot be stored sparsely. Drop it."
                )
            self.is_sparse = False
            variables = self.variables(columns, repeats)
        return xr.Dataset(variables, self.coords)

    def variables(self, columns: Mapping[Hashable, Array], repeats: bool) -> dict[Hashable, xr.Variable]:
        """Place values by row, or by (row, column). If it `repeats`, the former are the same across the header."""
        place = self._sparse if self.is_sparse else self._dense
        return {
            name: found for name, values in columns.items() if (found := place(values, repeats)) is not None
        }

    def _dense(self, values: Array, repeats: bool) -> xr.Variable:
        # xarray would look for times among objects, and so make a new string for each row.
        if self.is_microdata:
            return xr.Variable(
                [ROW], values if values.flags.writeable else values.copy(), fastpath=values.dtype == object
            )
        dims = list(self.sizes if values.ndim == 2 else self._rows)
        size = math.prod(self.sizes[dim] for dim in dims)
        if values.size == size:
            out = np.empty(size, values.dtype)
        elif values.dtype.kind in "bM":
            out = np.full(size, False if values.dtype == bool else "NaT", values.dtype)
        else:
            out = np.full(size, np.nan, object if values.dtype == object else float)
        rows = self._flat(self._rows, self.count, dims)
        if values.ndim == 2:
            columns = self._flat(self.across, self.width, dims)
            for span in np.array_split(np.arange(self.count), 1 + values.size // _SCATTERED):
                out[rows[span, None] + columns] = values[span]
        else:
            out[rows] = values
        variable = xr.Variable(
            dims, out.reshape([self.sizes[dim] for dim in dims]), fastpath=out.dtype == object
        )
        if repeats and len(dims) < len(self.sizes):
            variable = variable.set_dims(self.sizes).copy(deep=self.size <= _MOST_COPIED)
        return variable

    @cached_property
    def _stored(self) -> tuple[Array, Array]:
        """The order of the values in a sparse array, and their coordinates."""
        coords = np.array(list(self.of_values().values()))
        order = np.argsort(np.ravel_multi_index(tuple(coords), tuple(self.sizes.values())))
        return order, coords[:, order]

    def _sparse(self, values: Array, repeats: bool) -> xr.Variable | None:
        import sparse

        if values.dtype.kind in "biuf":
            order, coords = self._stored
            data = (
                np.broadcast_to(values.reshape(self.count, -1), (self.count, self.width))
                .ravel()[order]
                .astype(float)
            )
            shape = tuple(self.sizes.values())
            array = sparse.COO(coords, data, shape, has_duplicates=False, sorted=True, fill_value=np.nan)
            return xr.Variable(list(self.sizes), array)
        # Text has no sparse form, but may describe the labels of one dim.
        for dim, positions in self._rows.items():
            along = np.empty(self.sizes[dim], values.dtype)
            along[positions] = values
            if pd.Series(along[positions]).equals(pd.Series(values)):
                return xr.Variable([dim], along)
        return None
