"""The totals of one margin as rows of the operator."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xrake.advice import keyword
from xrake.assembly.grid import DenseGrid, Grid, Key, crossings, flatten, unravel
from xrake.core.arrays import ROUNDING, Array, index_type
from xrake.core.operators.family import Family
from xrake.errors import InputError
from xrake.labels import align
from xrake.layout.aligned import Aligned, AlignedMargin

_LEAST_DENSE = 50_000
"""Fewer coefficients than this are quickly copied into a sparse matrix."""
_LEAST_DENSITY = 0.1
"""From this share of nonzero coefficients on, BLAS is quicker than a sparse matrix."""
_DENSITY_SAMPLE = 1000
"""So many cells show that share well enough."""


class MarginRows:
    """A margin flattened like the grid. Along the problem's batch dims it follows the data's labels.

    Attributes
    ----------
    shared
        For each batch dim of the problem, the margin's position for each of the data's labels, or -1.
    sizes
        The length of each of its dims that are not columns, with the new dims first.
    families
        Its rows of the operator.
    flat
        The flat position of each row in the dims of `sizes`.
    offset
        What the totals hold beside their cells, by (row, column), if anything.
    """

    offset: Array | None = None

    def __init__(self, target: AlignedMargin, aligned: Aligned, grid: Grid) -> None:
        self.target = target
        self.aligned = aligned
        self.grid = grid
        self.shared = {dim: target.kept[dim] for dim in aligned.batch}

        # The kept and the grouped dims decide which cells a total holds.
        dims = [dim for dim in target.axes if dim not in grid.batch and dim not in target.new]
        self.sizes: dict[Hashable, int] = {}
        for dim in [*target.new, *dims]:
            axis = aligned.axes[dim] if dim in self.shared else target.axes[dim]
            self.sizes[dim] = axis.size
        self._build()

    def _build(self) -> None:
        """Find the `families`, and the `flat` position of each row."""
        target, grid = self.target, self.grid
        dims = [dim for dim in self.sizes if dim not in target.new]
        shape = [self.sizes[dim] for dim in dims]

        self.families: list[Family] = []
        flats = []
        for levels, keys in crossings([self._keys(dim) for dim in dims]):
            flat, codes = grid.combine(keys, shape)
            if target.variable is not None:
                codes = np.where(grid.holds(target.variable), codes, -1)
            if not target.is_weighted:
                self.families.append(Family(len(flat), codes, rank=sum(levels)))
            else:
                matrix = self._weighted_rows(target.coefficients, codes, len(flat))
                self.families.append(Family(matrix.shape[0], coefficients=matrix, is_split=target.split))
                copies = matrix.shape[0] // len(flat)
                starts = np.arange(copies) * math.prod(shape)
                flat = (starts[:, None] + flat).ravel()
            flats.append(flat)
        self.flat = np.concatenate(flats)
        if target.split and len(self.families) > 1:
            raise InputError(
                f"{target.what} has {keyword('split', True)}, so it cannot have the data's aggregate labels too. "
                "Drop those from it."
            )

    def _keys(self, dim: Hashable) -> list[Key]:
        """Build the keys of a kept or grouped dim. A grouping has only one level."""
        size = self.sizes[dim]
        if dim in self.target.codes:
            codes = self.grid.at_cells(self.target.codes[dim])
            return [(np.arange(size), codes)]
        found = np.arange(size) if dim in self.shared else self.target.kept[dim]
        return self.grid.keys(self.grid.axes[dim], found, size)

    def _weighted_rows(
        self, coefficients: xr.Variable | None, codes: Array, count: int
    ) -> sp.csc_array | Array:
        """Build one copy of a family of `count` totals for each label of the new dims, with its coefficients.

        Row ``k * count + t`` holds the coefficients of new label k, on the cells whose code is t.
        """
        is_one_total = count == 1 and codes.min() == 0
        if coefficients is None:
            table = self._shares_by_cell()
            if is_one_total:
                return table
            by_cell = table.tocoo()
        elif is_one_total and not self.target.split and (dense := self._dense_rows(coefficients)) is not None:
            return dense
        else:
            by_cell = self._coefficients_by_cell(coefficients)
        total = np.broadcast_to(codes, self.grid.shape).ravel()[by_cell.col]
        kept = (total >= 0) & (by_cell.data != 0)
        rows = (by_cell.row * np.intp(count) + total)[kept]
        columns = by_cell.col[kept]
        shape = (by_cell.shape[0] * count, self.grid.cells)
        return sp.csc_array((by_cell.data[kept], (rows, columns)), shape=shape)

    def _shares_by_cell(self) -> sp.csc_array:
        """Cross the shares along each dim into a matrix by (cell of the margin, cell of the data)."""
        grid = self.grid
        table = None
        for shares in self.target.shares.values():
            columns = sp.csc_array(shares.matrix)[
                :, np.broadcast_to(grid.index[shares.dim], grid.shape).ravel()
            ]
            table = columns if table is None else _khatri_rao(table, columns)
        return table

    def _dense_rows(self, coefficients: xr.Variable) -> Array | None:
        """View the coefficients by (label of the new dims, cell), if they are many, finite and mostly nonzero."""
        grid = self.grid
        is_in_order = isinstance(grid, DenseGrid) and grid.flat is None
        has_every_cell = set(coefficients.dims) == {*self.target.new, *grid.core}
        if (
            not is_in_order
            or not has_every_cell
            or align.is_sparse(coefficients)
            or coefficients.size < _LEAST_DENSE
        ):
            return None
        values = np.asarray(coefficients.transpose(*self.target.new, *grid.core).values, float).reshape(
            -1, grid.cells
        )
        sample = values[:, :: 1 + grid.cells // _DENSITY_SAMPLE]
        if (
            np.count_nonzero(sample) < _LEAST_DENSITY * sample.size
            or not np.isfinite(values @ np.ones(grid.cells)).all()
        ):
            return None
        return values if values.flags.forc else values.copy()

    def _coefficients_by_cell(self, coefficients: xr.Variable) -> sp.coo_array:
        """Broadcast the coefficients to a matrix by (label of the new dims, cell).

        They are first laid out as a table with one column for each position in their own dims of the data.
        Each cell then takes its column.
        """
        grid = self.grid
        new_dims = self.target.new
        data_dims = [dim for dim in coefficients.dims if dim not in new_dims]
        new_shape = [coefficients.sizes[dim] for dim in new_dims]
        data_shape = [coefficients.sizes[dim] for dim in data_dims]
        height = math.prod(new_shape)
        column_of_cell = _ravel([grid.index[dim] for dim in data_dims], data_shape, ())
        column_of_cell = np.broadcast_to(column_of_cell, grid.shape).ravel()

        if align.is_sparse(coefficients) and coefficients.data.fill_value == 0:
            stored = coefficients.data.asformat("coo")
            coords = dict(zip(coefficients.dims, stored.coords, strict=True))
            rows = _ravel([coords[dim] for dim in new_dims], new_shape, (stored.nnz,))
            columns = _ravel([coords[dim] for dim in data_dims], data_shape, (stored.nnz,))
            # Only the columns in use are numbered, since a sparse array's shape may be vast.
            # One empty column after them serves all the other cells.
            used, columns = np.unique(columns, return_inverse=True)
            table = sp.csc_array((stored.data.astype(float), (rows, columns)), shape=(height, len(used) + 1))
            found = np.searchsorted(used, column_of_cell)
            is_used = np.append(used, -1)[found] == column_of_cell
            column_of_cell = np.where(is_used, found, len(used))
        else:
            ordered = align.dense(coefficients).transpose(*new_dims, *data_dims)
            values = np.asarray(ordered.values, float)
            table = sp.csc_array(values.reshape(height, math.prod(data_shape)))
        return table[:, column_of_cell].tocoo()

    def read(self, variable: xr.Variable, extra: Hashable | None = None) -> Array:
        """Flatten an array in the margin's order to (row, column), with a third axis if `extra` is a dim."""
        order = {}
        for dim, found in self.shared.items():
            if dim in variable.dims and (variable.sizes[dim] > len(found) or not _is_identity(found)):
                order[dim] = found
        values = flatten(align.reorder(variable, order), self.sizes, self.grid, extra)
        if len(values) > 1:
            return values[self.flat]
        return values.repeat(len(self.flat), axis=0)

    def read_amounts(self, variable: xr.Variable, extra: Hashable | None = None) -> Array:
        """Read values or bounds, less the `offset`, as sums of cells."""
        values = self.read(variable, extra)
        if self.offset is None:
            return values
        offset = self.offset if values.ndim == 2 else self.offset[:, :, None]
        amounts = values - offset
        return np.where(np.abs(amounts) <= ROUNDING * np.abs(offset), 0.0, amounts)

    def write(self, rows: Array, extra: Sequence[Hashable] = (), fill: float = np.nan) -> xr.Variable:
        """Shape one value for each row as the margin stands in a result. Unmatched labels get `fill`."""
        values = np.empty_like(rows)
        values[self.flat] = rows
        values = values.reshape((*self.sizes.values(), *self.grid.batch_shape, *rows.shape[2:]))
        variable = xr.Variable([*self.sizes, *self.grid.batch, *extra], values)

        # The rows are in the data's order along the shared dims, and in the margin's along the others.
        # A result is in the data's order where it keeps the dim's name, and otherwise in the margin's.
        result_axes = self.target.result_axes(self.grid.axes)
        order = {}
        for dim, found in self.target.kept.items():
            keeps_name = result_axes[dim].dim == dim
            if keeps_name and dim not in self.shared and not _is_identity(found):
                order[dim] = found
            elif not keeps_name and dim in self.shared:
                order[dim] = align.inverse(found, result_axes[dim].size)
        variable = align.reorder(variable, order, fill).transpose(*result_axes, *extra)

        dims = [axis.dim for axis in result_axes.values()]
        return xr.Variable([*dims, *extra], variable.values.astype(rows.dtype, copy=False))

    def positions(self, rows: int | Array | slice) -> dict[Hashable, Array]:
        """Give the positions of rows along each dim of `sizes`."""
        return unravel(self.flat[rows], self.sizes)

    def labels(self, rows: int | Array) -> dict[Hashable, Any]:
        """Give the labels of rows along each dim of `sizes`."""
        labels = {}
        for dim, positions in self.positions(rows).items():
            axis = self.aligned.axes[dim] if dim in self.shared else self.target.axes[dim]
            labels[dim] = axis.label(positions)
        return labels


def _khatri_rao(first: sp.csc_array, second: sp.csc_array) -> sp.csc_array:
    """The matrix whose columns are the Kronecker products of those of two matrices."""
    first_counts = np.diff(first.indptr)
    second_counts = np.diff(second.indptr)
    # Each entry of the first matrix meets the whole column of the second.
    partners = second[:, np.arange(first.shape[1], dtype=first.indptr.dtype).repeat(first_counts)]
    meetings = np.diff(partners.indptr)
    height = first.shape[0] * second.shape[0]
    dtype = index_type(max(height, partners.nnz))
    rows = first.indices.astype(dtype).repeat(meetings) * second.shape[0] + partners.indices
    starts = np.append(0, np.cumsum(first_counts * second_counts)).astype(dtype)
    return sp.csc_array((first.data.repeat(meetings) * partners.data, rows, starts), (height, first.shape[1]))


def _is_identity(found: Array) -> bool:
    return bool((found == np.arange(len(found))).all())


def _ravel(positions: list[Array], shape: list[int], points: tuple[int, ...]) -> Array:
    """Flatten the positions of some points. With no dims, they all lie at 0, in an array of the shape `points`."""
    if positions:
        return np.ravel_multi_index(positions, shape)
    return np.zeros(points, np.intp)
