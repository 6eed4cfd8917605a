"""The rows of M that take part in a solve."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, times
from xrake.core.operators.operator import Operator


class Rows:
    """Rows that are stored as a sparse matrix.

    Attributes
    ----------
    index
        Their numbers among all the totals.
    spans
        The rows of each family.
    disjoint
        For each family, whether its rows are plain sums that do not overlap.
    count, cells
        The numbers of rows and of columns.
    is_plain
        Whether no family has coefficients.
    """

    def __init__(self, operator: Operator, keep: Array) -> None:
        index = np.flatnonzero(keep)
        edges = np.searchsorted(index, [[span.start, span.stop] for span in operator.spans]).tolist()
        spans = []
        disjoint = []
        for (start, stop), family in zip(edges, operator.families, strict=True):
            if start < stop:
                spans.append(slice(start, stop))
                disjoint.append(family.codes is not None)
        self._describe(operator, index, spans, disjoint)

    def _describe(self, operator: Operator, index: Array, spans: list[slice], disjoint: list[bool]) -> None:
        # The operator caches its rows, so a reference back would keep both alive until a collection.
        self.operator = replace(operator, cache={})
        self.index = index
        self.spans = spans
        self.disjoint = disjoint
        self.count = len(index)
        self.cells = operator.cells
        self.components = operator.components.select(index)
        self.is_plain = all(disjoint)
        self.cache: dict[Hashable, Any] = {}

    @cached_property
    def matrix(self) -> sp.csc_array:
        """These rows of M."""
        return self.operator.select(self.index)

    @cached_property
    def transpose(self) -> sp.csr_array:
        """The transpose of `matrix`."""
        return self.matrix.T

    @property
    def entries(self) -> int:
        """The number of entries of `matrix`."""
        return int(self.matrix.nnz)

    def matvec(self, cells: Array) -> Array:
        """Compute M @ cells."""
        return times(self.matrix, cells)

    def rmatvec(self, totals: Array) -> Array:
        """Compute M' @ totals."""
        return times(self.transpose, totals)

    def abs_matvec(self, cells: Array, power: int = 1) -> Array:
        """Compute abs(M) ** power @ cells."""
        return self.matvec(cells) if self.is_plain else times(self.powers(power), cells)

    def abs_rmatvec(self, totals: Array, power: int = 1) -> Array:
        """Compute abs(M') ** power @ totals."""
        return self.rmatvec(totals) if self.is_plain else times(self.powers(power).T, totals)

    def powers(self, power: int) -> sp.csc_array:
        """Give abs(M) ** power, entry by entry."""
        if self.is_plain:
            return self.matrix
        key = ("power", power)
        if key not in self.cache:
            # It is finished before other threads can find it.
            powers = self.matrix.copy()
            powers.data = np.abs(powers.data) ** power
            self.cache[key] = powers
        return self.cache[key]

    @cached_property
    def lengths(self) -> Array:
        """The number of cells in each row."""
        return np.bincount(self.matrix.indices, minlength=self.count)

    @cached_property
    def slots(self) -> tuple[Array, Array | None]:
        """For each cell, the rows that hold it, padded with -1, and its coefficients unless all are 1."""
        matrix = self.matrix
        counts = np.diff(matrix.indptr)
        width = int(counts.max(initial=0))
        if matrix.nnz == width * self.cells:
            slots = matrix.indices.reshape(self.cells, width)
            if self.is_plain:
                return slots, None
            return slots, matrix.data.reshape(slots.shape)
        present = np.arange(width) < counts[:, None]
        slots = np.full(present.shape, -1, matrix.indices.dtype)
        slots[present] = matrix.indices
        if self.is_plain:
            return slots, None
        coefficients = np.zeros(present.shape)
        coefficients[present] = matrix.data
        return slots, coefficients

    def least(self, totals: Array, power: int = 0) -> Array:
        """For each cell, find the least of total / abs(coefficient) ** power over its rows, or inf if none."""
        slots, coefficients = self.slots
        batch = totals.shape[1]
        padded = np.concatenate([totals, np.full((1, batch), np.inf)])
        out = np.full((self.cells, batch), np.inf)
        for slot in range(slots.shape[1]):
            candidates = padded.take(slots[:, slot], axis=0)
            if coefficients is not None:
                candidates = candidates / np.abs(coefficients[:, slot, None]) ** power
            np.fmin(out, candidates, out=out)
        return out

    def largest(self, cells: Array) -> Array:
        """For each row, find the largest value of its cells, or 0."""
        by_row = self.matrix.tocsr()
        is_filled = np.diff(by_row.indptr) > 0
        largest = np.zeros((self.count, cells.shape[1]))
        largest[is_filled] = np.maximum.reduceat(cells[by_row.indices], by_row.indptr[:-1][is_filled])
        return largest

    @property
    def is_masked(self) -> bool:
        return self.operator.counted is not None

    def masked(self, cells: Array) -> Array:
        """Zero the cells that count toward no total, for a method that reads only the shapes of the families."""
        return self.operator.masked(cells)

    @cached_property
    def by_fineness(self) -> list[slice]:
        """The families, from the fewest cells in a row to the most."""
        return sorted(self.spans, key=lambda span: self.lengths[span].mean())

    @cached_property
    def plain(self) -> Array:
        """The rows that are plain sums, as opposed to having coefficients."""
        return self.mask([span for span, disjoint in zip(self.spans, self.disjoint, strict=True) if disjoint])

    @cached_property
    def norms(self) -> Array:
        """The largest coefficient of each row, which turns its multiplier into a force on a cell."""
        if self.is_plain:
            return np.ones((1, 1))
        norms = np.zeros(self.count)
        np.maximum.at(norms, self.matrix.indices, np.abs(self.matrix.data))
        return np.where(norms > 0, norms, 1.0)[:, None]

    def count_cells(self, chosen: Array) -> Array:
        """The number of chosen cells in each row."""
        return self.abs_matvec(chosen.astype(float), 0)

    def mask(self, spans: list[slice]) -> Array:
        """Mark the rows of these families."""
        chosen = np.zeros(self.count, bool)
        for span in spans:
            chosen[span] = True
        return chosen
