"""Solve with a block-arrowhead Hessian: small independent blocks, tied together by a few border rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, index_type, times
from xrake.core.linear import cholesky
from xrake.core.operators.rows import Rows
from xrake.core.operators.structure import Stage

_BLOCK_COST = 10
"""Inside the blocks the arithmetic is by vector operations, about this much slower than a matrix product."""
_PAIR_COST = 25
"""The cost of adding one cell to one entry, by its index."""
_BORDER_COST = 2
"""The cost of scaling and factoring the Schur complement, for each unit of its size cubed."""


def work_of(count: int, size: int, edge: int) -> float:
    """Estimate the cost of a factor with `count` blocks of `size` rows, and a border of `edge` rows."""
    elimination = _BLOCK_COST * size * (size / 3 + edge)
    schur_update = edge**2
    return count * size * (elimination + schur_update) + _BORDER_COST * edge**3


class ArrowheadCholesky:
    """The Cholesky factor of a block-arrowhead matrix, for each problem of a batch.

    With A block diagonal, A = U'U and G = inv(U') C,

        [A  C]   [U' 0 ] [U  G]
        [C' B] = [G' V'] [0  V],    where V'V = B - G'G is the Schur complement of A.

    `panel` holds each block's rows of [A C], by (row, column, block and problem), and `corner` holds B, by
    (row, column, problem). Both are overwritten. The first `leading` rows of each block are diagonal.

    Attributes
    ----------
    blocks, border
        U and V, or None where there are no such rows.
    coupling
        G', by (problem, border row, row and block).
    """

    def __init__(self, panel: Array, corner: Array, leading: int) -> None:
        self.size = len(panel)
        edge, _, batch = corner.shape
        self.blocks = cholesky.factor(panel, leading) if self.size else None
        if self.blocks and edge:
            coupling = self.blocks.coupling.reshape(self.size, edge, -1, batch).transpose(3, 1, 0, 2)
            self.coupling = np.ascontiguousarray(coupling).reshape(batch, edge, -1)
            # For a redundant row the subtraction cancels, and rounding must not take the ridge with it.
            rows = np.arange(edge)
            floor = cholesky.RIDGE * corner[rows, rows]
            corner -= (self.coupling @ self.coupling.transpose(0, 2, 1)).transpose(1, 2, 0)
            corner[rows, rows] = np.maximum(corner[rows, rows], floor)
        self.border = cholesky.factor(corner) if edge else None

    def solve(self, local: Array, border: Array) -> tuple[Array, Array]:
        """Solve for the right-hand sides f of the blocks, by (row, block), and g of the border.

        The border's unknowns are y = inv(V'V) (g - G' inv(U') f), and the blocks' are
        inv(U) (inv(U') f - G y). Both arguments are overwritten.
        """
        shape = local.shape
        stacked = (self.size, -1, shape[2])
        if self.blocks:
            local = self.blocks.forward(local.reshape(stacked)).reshape(shape)
            if self.border:
                border -= _apply(self.coupling, local)
        if self.border:
            border = self.border.backward(self.border.forward(border))
        if self.blocks:
            if self.border:
                local -= _apply(self.coupling.transpose(0, 2, 1), border)
            local = self.blocks.backward(local.reshape(stacked)).reshape(shape)
        return local, border


def _apply(matrices: Array, values: Array) -> Array:
    """Multiply values by (row, problem, side) with one matrix for each problem."""
    return (matrices @ values.transpose(1, 0, 2)).transpose(1, 0, 2)


class Arrowhead:
    """The layout of M S M' as a block-arrowhead matrix, for stored rows.

    Each group of the stage `local` is a block, padded to `size` rows, and the other rows are the border.
    The entries lie in one vector: the panels by (row, column, block), and then the border's corner.
    With no blocks this is a dense solve, and with no border a batch of independent ones.
    """

    def __init__(self, rows: Rows, local: Stage | None) -> None:
        self.local = local.new if local else np.zeros(0, np.intp)
        self.size = local.width if local else 0
        self.count = local.count if local else 0
        is_border = np.ones(rows.count, bool)
        is_border[self.local] = False
        self.border = np.flatnonzero(is_border)
        edge = len(self.border)
        self.width = self.size + edge
        self.corner_start = self.size * self.width * self.count

        # Each row of M has a block, and a column in that block's panel.
        block = np.zeros(rows.count, np.int64)
        column = np.zeros(rows.count, np.int64)
        column[self.border] = np.arange(self.size, self.width)
        if local:
            block[self.local] = local.groups[self.local]
            column[self.local] = local.position
        self.place = column[self.local] * self.count + block[self.local]

        # The entry (i, j) of the upper part lies at start[i] + stride[i] * column[j].
        start_in_panel = column * self.width * self.count + block
        start_in_corner = self.corner_start + (column - self.size) * edge - self.size
        start = np.where(is_border, start_in_corner, start_in_panel)
        stride = np.where(is_border, 1, self.count)
        self.diagonal = start + stride * column
        self.assembly, self.leading = self._pairs(rows, start, stride, column)

        self.work = work_of(self.count, self.size, edge) + _PAIR_COST * self.assembly.nnz

        # The rows that pad a small block get a 1 on the diagonal.
        is_padding = np.ones(self.size * self.count, bool)
        is_padding[self.place] = False
        padded_row, padded_block = np.divmod(np.flatnonzero(is_padding), max(self.count, 1))
        self.padding = (padded_row * self.width + padded_row) * self.count + padded_block

    def _pairs(self, rows: Rows, start: Array, stride: Array, column: Array) -> tuple[sp.csc_array, int]:
        """Build the matrix that takes S to the entries off the diagonal; count the leading diagonal rows.

        A cell c adds M[i, c] S[c] M[j, c] to the entry (i, j), for each pair of rows that hold it.
        """
        slots, coefficients = rows.slots
        length = self.corner_start + len(self.border) ** 2
        # `incidence` would pad every cell to the most pairs that any has, so the columns are laid out here.
        counts = np.diff(rows.matrix.indptr).astype(np.int64)
        edges = np.concatenate([[0], np.cumsum(counts * (counts - 1) // 2)])
        dtype = index_type(max(length, edges[-1]))
        by_slot = np.ascontiguousarray(slots.T)
        start = start.astype(dtype).take(by_slot)
        stride = stride.astype(dtype).take(by_slot)
        column = column.astype(dtype).take(by_slot)

        targets = np.empty(edges[-1], dtype)
        products = np.ones(edges[-1])
        leading = self.size
        fewest = counts.min(initial=slots.shape[1])
        for j in range(1, slots.shape[1]):
            # Padding is at the end, so a cell that lacks slot j lacks all the later pairs too.
            cells = slice(None) if fewest > j else np.flatnonzero(counts > j)
            first_place = edges[:-1][cells] + j * (j - 1) // 2
            for i in range(j):
                one, other = (i, cells), (j, cells)
                targets[first_place + i] = np.where(
                    column[one] < column[other],
                    start[one] + stride[one] * column[other],
                    start[other] + stride[other] * column[one],
                )
                leading = min(leading, int(np.maximum(column[one], column[other]).min(initial=self.size)))
                if coefficients is not None:
                    products[first_place + i] = coefficients[cells, i] * coefficients[cells, j]
        return sp.csc_array((products, targets, edges.astype(dtype)), (length, rows.cells)), leading

    def factor(self, curvature: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Factor M S M' for S = `curvature`, with `diagonal` in place of its own, and return the solve."""
        batch = diagonal.shape[1]
        edge = len(self.border)
        entries = times(self.assembly, curvature)
        entries[self.diagonal] = diagonal
        entries[self.padding] = 1
        panel = entries[: self.corner_start].reshape(self.size, self.width, self.count * batch)
        corner = entries[self.corner_start :].reshape(edge, edge, batch)
        arrowhead = ArrowheadCholesky(panel, corner, self.leading)

        def solve(rhs: Array) -> Array:
            local = np.zeros((self.size * self.count, *rhs.shape[1:]))
            local[self.place] = rhs.take(self.local, axis=0)
            local, border = arrowhead.solve(local, rhs[self.border])
            out = np.empty(rhs.shape)
            out[self.border] = border
            out[self.local] = local.take(self.place, axis=0)
            return out

        return solve
