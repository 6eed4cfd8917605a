"""Solve with a Hessian made of small independent blocks, tied together by a few border rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xrake.core import cholesky
from xrake.core.arrays import Array, times
from xrake.core.operator import incidence
from xrake.core.structure import Rows, Stage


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
        """Factor the blocks as a batch, then the Schur complement on the border."""
        batch, edge = diagonal.shape[1], len(self.border)
        entries = times(self.assembly, curvature)
        entries[self.diagonal] = diagonal
        entries[self.padding] = 1
        panel = entries[: self.square].reshape(self.size, self.width, self.count * batch)
        square = entries[self.square :].reshape(edge, edge, batch)
        blocks = cholesky.factor(panel, self.leading) if self.size else None
        if blocks and edge:
            coupling: Array = blocks.coupling.reshape(self.size, edge, self.count, batch).transpose(
                3, 1, 0, 2
            )
            coupling = np.ascontiguousarray(coupling).reshape(batch, edge, -1)
            square -= (coupling @ coupling.transpose(0, 2, 1)).transpose(1, 2, 0)
            rank = np.arange(edge)
            square[rank, rank] = np.maximum(square[rank, rank], cholesky.RIDGE * diagonal[self.border])
        border = cholesky.factor(square) if edge else None

        def solve(rhs: Array) -> Array:
            out = np.empty(rhs.shape)
            sides, top = rhs.shape[2], rhs[self.border]
            if blocks:
                inner = np.zeros((self.size * self.count, batch, sides))
                inner[self.place] = rhs.take(self.local, axis=0)
                inner = blocks.forward(inner.reshape(self.size, -1, sides)).reshape(-1, batch, sides)
                if border:
                    top -= (coupling @ inner.transpose(1, 0, 2)).transpose(1, 0, 2)
            if border:
                out[self.border] = top = border.backward(border.forward(top))
            if blocks:
                if border:
                    inner -= (coupling.transpose(0, 2, 1) @ top.transpose(1, 0, 2)).transpose(1, 0, 2)
                inner = blocks.backward(inner.reshape(self.size, -1, sides)).reshape(-1, batch, sides)
                out[self.local] = inner.take(self.place, axis=0)
            return out

        return solve
