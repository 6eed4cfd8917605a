"""Solve with a Hessian made of small independent blocks, tied together by a few border rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xrake.core.arrays import Array, times
from xrake.core.linear import cholesky
from xrake.core.operators.operator import incidence
from xrake.core.operators.rows import Rows
from xrake.core.operators.structure import Stage


def work_of(count: int, size: int, edge: int) -> float:
    """The cost of a factor. Inside the blocks it is by vector operations, which are slower than matrix products."""
    return count * size * (10 * size * (size / 3 + edge) + edge**2) + 2 * edge**3


class Arrow:
    """The factor of blocks, given as panels with their coupling to the border, and of the border's square."""

    def __init__(self, panel: Array, square: Array, leading: int) -> None:
        self.size, (edge, _, batch) = len(panel), square.shape
        self.blocks = cholesky.factor(panel, leading) if self.size else None
        if self.blocks and edge:
            coupling = self.blocks.coupling.reshape(self.size, edge, -1, batch).transpose(3, 1, 0, 2)
            self.coupling = np.ascontiguousarray(coupling).reshape(batch, edge, -1)
            rank = np.arange(edge)
            least = cholesky.RIDGE * square[rank, rank]
            square -= (self.coupling @ self.coupling.transpose(0, 2, 1)).transpose(1, 2, 0)
            square[rank, rank] = np.maximum(square[rank, rank], least)
        self.border = cholesky.factor(square) if edge else None

    def solve(self, inner: Array, top: Array) -> tuple[Array, Array]:
        """Solve for the blocks' rows, by (row, block), and the border's. Both are overwritten."""
        blocks, border, shape = self.blocks, self.border, inner.shape
        if blocks:
            inner = blocks.forward(inner.reshape(self.size, -1, shape[2])).reshape(shape)
            if border:
                top -= (self.coupling @ inner.transpose(1, 0, 2)).transpose(1, 0, 2)
        if border:
            top = border.backward(border.forward(top))
        if blocks:
            if border:
                inner -= (self.coupling.transpose(0, 2, 1) @ top.transpose(1, 0, 2)).transpose(1, 0, 2)
            inner = blocks.backward(inner.reshape(self.size, -1, shape[2])).reshape(shape)
        return inner, top


class Blocks:
    """Where each entry of M S M' goes: in a panel for each block, or in the border's square.

    With no blocks this is a dense solve, and with no border a batch of independent ones.
    """

    def __init__(self, rows: Rows, local: Stage | None) -> None:
        self.local = local.new if local else np.zeros(0, np.intp)
        self.size, self.count = (local.width, local.count) if local else (0, 0)
        block, column = np.zeros((2, rows.count), np.int64)
        is_border = np.ones(rows.count, bool)
        is_border[self.local] = False
        self.border = np.flatnonzero(is_border)
        self.width = self.size + len(self.border)
        column[self.border] = np.arange(self.size, self.width)
        if local:
            block[self.local], column[self.local] = local.groups[self.local], local.position
        self.place = column[self.local] * self.count + block[self.local]
        self.square = self.size * self.width * self.count
        # The entry (i, j) of the upper part lies at start[i] + stride[i] * column[j].
        start = np.where(
            is_border,
            self.square + (column - self.size) * len(self.border) - self.size,
            column * self.width * self.count + block,
        )
        stride = np.where(is_border, 1, self.count)
        self.diagonal = start + stride * column
        self.leading = self.size
        self.assembly = self._pairs(rows, start, stride, column)
        padding = np.ones(self.size * self.count, bool)
        padding[self.place] = False
        position, owner = np.divmod(np.flatnonzero(padding), max(self.count, 1))
        self.padding = (position * self.width + position) * self.count + owner

    def _pairs(self, rows: Rows, start: Array, stride: Array, column: Array) -> object:
        """Build the matrix that takes S to the entries off the diagonal."""
        slots, values = rows.slots
        length = self.square + len(self.border) ** 2
        index = np.int32 if length < 2**31 else np.int64
        by_slot = np.ascontiguousarray(slots.T)
        start, stride, column = (table.astype(index).take(by_slot) for table in (start, stride, column))
        first, second = np.triu_indices(slots.shape[1], 1)
        targets = np.empty((rows.cells, len(first)), index)
        ragged = slots.size and slots.min() < 0
        for pair, (i, j) in enumerate(zip(first, second, strict=True)):
            ahead = column[i] < column[j]
            target = np.where(ahead, start[i] + stride[i] * column[j], start[j] + stride[j] * column[i])
            later = np.maximum(column[i], column[j])
            if ragged:
                # Padding is at the end, so slot j tells whether the pair exists.
                target, later = np.where(by_slot[j] < 0, -1, target), later[by_slot[j] >= 0]
            targets[:, pair] = target
            self.leading = min(self.leading, int(later.min(initial=self.size)))
        return incidence(targets, length, None if values is None else values[:, first] * values[:, second])

    def factor(self, curvature: Array, diagonal: Array) -> Callable[[Array], Array]:
        batch, edge = diagonal.shape[1], len(self.border)
        entries = times(self.assembly, curvature)
        entries[self.diagonal] = diagonal
        entries[self.padding] = 1
        panel = entries[: self.square].reshape(self.size, self.width, self.count * batch)
        square = entries[self.square :].reshape(edge, edge, batch)
        arrow = Arrow(panel, square, self.leading)

        def solve(rhs: Array) -> Array:
            inner, out = np.zeros((self.size * self.count, *rhs.shape[1:])), np.empty(rhs.shape)
            inner[self.place] = rhs.take(self.local, axis=0)
            inner, out[self.border] = arrow.solve(inner, rhs[self.border])
            out[self.local] = inner.take(self.place, axis=0)
            return out

        return solve
