"""All the entries of a problem in one numbering: cells, in-array aggregates, then each margin's totals."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import xarray as xr
from numpy.typing import ArrayLike

from xrake.assembly.grid import DenseGrid, Grid, unravel
from xrake.assembly.identity_rows import IdentityRows, dims_to_fold
from xrake.assembly.margin_rows import MarginRows
from xrake.assembly.sparse_grid import SparseGrid
from xrake.core.arrays import Array, spans_of
from xrake.core.operators.family import Family
from xrake.core.operators.operator import Components, Operator
from xrake.labels import align, text
from xrake.layout.aligned import Aligned
from xrake.layout.stack import ENTRY


class Entries:
    """The operator of an aligned problem, and the way between its numbering and the labels.

    Parameters
    ----------
    fold
        Batch dims to fold into the entries, besides those along which the operator varies.
    added
        The flat positions of cells that sparse data does not store, but must hold.

    Attributes
    ----------
    grid, margins
        The numbering of the data's own entries, and of each margin's.
    in_array, spans
        The rows of the operator that are in-array aggregates, and those of each margin.
    folded
        The length of each batch dim that is folded into the entries.
    counted
        The cells that count toward the totals, or None if all do.
    first_column, first_sample
        Where a chunk starts in the whole batch, so that its entries get their right names.
    """

    def __init__(self, aligned: Aligned, fold: Iterable[Hashable] = (), added: Array | None = None) -> None:
        self.aligned = aligned
        self.first_column = 0
        self.first_sample = 0
        counted = _counted(aligned)

        in_core = {*aligned.summed, *fold}
        for target in aligned.margins:
            in_core.update(
                target.varies_along, () if target.expression is None else dims_to_fold(target, aligned)
            )
        if counted is not None:
            in_core.update(counted.dims)
        in_core.update(getattr(aligned.arguments.get("same"), "dims", ()))
        core = [dim for dim in aligned.dims if dim in in_core]
        grid = SparseGrid(aligned, added) if aligned.is_sparse else DenseGrid(aligned, core)
        self.grid: Grid = grid
        self.folded = {dim: aligned.axes[dim].size for dim in aligned.batch if dim in grid.core}

        self.margins = [
            (MarginRows if target.expression is None else IdentityRows)(target, aligned, grid)
            for target in aligned.margins
        ]
        margin_sizes = [len(margin.flat) for margin in self.margins]
        spans = spans_of([grid.aggregates, *margin_sizes])
        self.in_array = spans[0]
        self.spans = spans[1:]

        families = list(grid.families)
        for margin in self.margins:
            families.extend(margin.families)
        self.counted = None if counted is None else grid.at_cells(counted)
        self.operator = Operator(grid.shape, families, self._components())
        if self.counted is not None:
            exempt = [margin.families[0] for margin in self.margins if isinstance(margin, IdentityRows)]
            self.operator = replace(
                self.operator,
                families=[own if own in exempt else _restrict(own, self.counted, grid) for own in families],
                counted=np.broadcast_to(self.counted, grid.shape).reshape(-1, 1),
                unmasked=families,
            )

    @cached_property
    def is_identity(self) -> Array:
        """Mark the totals of a function, by (total, 1)."""
        marks = [margin.target.expression is not None for margin in self.margins]
        if not any(marks):
            return np.zeros((1, 1), bool)
        return np.repeat([False, *marks], [span.stop - span.start for span in (self.in_array, *self.spans)])[
            :, None
        ]

    def offset_of(self, entry: int, column: int) -> float:
        """What a total holds beside its cells."""
        margin, row = self.margin_of(entry) or (None, 0)
        return (
            0.0
            if margin is None or margin.offset is None
            else margin.offset[row, column % margin.offset.shape[1]]
        )

    def _components(self) -> Components:
        """Number the independent problems that the folded dims put into one operator."""
        shape = tuple(self.folded.values())
        count = math.prod(shape)
        if count == 1:
            return Components()

        def component(positions: dict[Hashable, Array]) -> Array:
            return np.ravel_multi_index([positions[dim] for dim in self.folded], shape)

        grid = self.grid
        of_data = component(grid.positions(np.arange(grid.cells + grid.aggregates)))
        of_margins = [component(margin.positions(slice(None))) for margin in self.margins]
        of_totals = np.concatenate([of_data[grid.cells :], *of_margins])
        return Components(count, of_data[: grid.cells], of_totals)

    def starting_at(self, column: int, sample: int) -> Entries:
        """Copy the entries, to name those of a chunk of the batch."""
        chunk = copy.copy(self)
        chunk.first_column = column
        chunk.first_sample = sample
        return chunk

    def margin_of(self, entry: int) -> tuple[MarginRows, int] | None:
        """Find the margin that an entry belongs to, and its row there. Return None for the data's own."""
        row = entry - self.grid.cells
        for margin, span in zip(self.margins, self.spans, strict=True):
            if span.start <= row < span.stop:
                return margin, row - span.start
        return None

    def name(self, entry: int, column: int = 0) -> str:
        """Name an entry by its labels, for a message."""
        axes = self.aligned.axes
        positions = unravel(self.first_column + column, self.grid.batch_sizes)
        found = self.margin_of(entry)
        if found is None:
            positions |= self.grid.positions(np.asarray(entry))
            labels = {dim: axis.label(positions[dim]) for dim, axis in axes.items()}
            if self.aligned.stack is None:
                return text.place(labels)
            variable, own = self.aligned.stack.labels(labels.pop(ENTRY))
            return f"{variable} at {text.place(labels | own)}".removesuffix(" at ")
        margin, row = found
        labels = {dim: axes[dim].label(position) for dim, position in positions.items()}
        labels |= margin.labels(row)
        place = text.place({dim: labels[dim] for dim in margin.target.axes})
        return f"{margin.target.what} at {place}" if place else margin.target.what

    def names(self, mask: Array, values: ArrayLike | None = None, offset: int = 0) -> str:
        """List the first masked entries, with their values if those are given.

        `mask` is by (entry, column), or by (entry, column, sample), and then each entry's first masked
        sample is named. `offset` is the entry number of its first row.
        """
        has_samples = mask.ndim == 3
        is_masked = np.asarray(mask.any(axis=2)) if has_samples else mask
        first = np.flatnonzero(is_masked)[: text.SHOWN]
        shown = []
        for row, column in zip(*np.unravel_index(first, is_masked.shape), strict=True):
            name = self.name(row + offset, column)
            at = [row, column]
            if has_samples:
                sample = mask[row, column].argmax()
                name += self.sample(self.first_sample + sample)
                at.append(sample)
            if values is not None:
                value = np.broadcast_to(values, mask.shape)[tuple(at)]
                name += f" ({text.number(value)})"
            shown.append(name)
        return text.listing(shown, int(is_masked.sum()), "; ")

    def sample(self, number: int) -> str:
        """Give the words that follow an entry's labels to name one of its samples."""
        axis = self.aligned.draw_axis
        return f" in sample {number}" if axis is None else f", {axis.dim}={text.label(axis.label(number))}"

    def write(self, cells: Array, totals: Array, extra: Iterable[Hashable] = ()) -> xr.Variable:
        """Shape the cells and in-array aggregates like the data."""
        extra = list(extra)
        variable = self.grid.write(cells, totals[self.in_array], extra)
        dims = (*self.aligned.dims, *extra)
        return variable if variable.dims == dims else variable.transpose(*dims)

    def per_problem(self, values: Array) -> xr.Variable:
        """Shape one value for each component and column over the batch dims."""
        shape = (*self.folded.values(), *self.grid.batch_shape)
        variable = xr.Variable([*self.folded, *self.grid.batch], values.reshape(shape))
        return variable.transpose(*self.aligned.batch) if variable.ndim > 1 else variable


def _counted(aligned: Aligned) -> xr.Variable | None:
    """Mark the cells that have a nonzero measure, since only those count. Return None if all have."""
    measure = aligned.arguments.get("measure")
    if measure is None:
        return None
    measure = align.dense(measure).isel({aligned.draws: 0}, missing_dims="ignore")
    counted = np.asarray(measure.values) != 0
    return None if counted.all() else xr.Variable(measure.dims, counted)


def _restrict(family: Family, counted: Array, grid: Grid) -> Family:
    """Take the cells that are not counted out of a family's totals."""
    if family.codes is not None:
        return replace(family, codes=np.where(counted, family.codes, -1))
    matrix = sp.csc_array(family.coefficients, copy=True)
    left_out = ~np.broadcast_to(counted, grid.shape).ravel()
    # The matrix is in compressed columns, with one column for each cell.
    stored_per_cell = np.diff(matrix.indptr)
    matrix.data[np.repeat(left_out, stored_per_cell)] = 0
    matrix.eliminate_zeros()
    return replace(family, coefficients=matrix)
