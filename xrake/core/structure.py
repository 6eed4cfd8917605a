"""Read the block structure of the totals from the operator alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, rank_within, times
from xrake.core.operator import Operator


class Rows:
    """The rows of M that take part in a solve, stored.

    Attributes
    ----------
    index
        Their numbers among all the totals.
    spans
        The rows of each family; `disjoint` says which families are plain sums that do not overlap.
    """

    def __init__(self, operator: Operator, keep: Array) -> None:
        self.index = np.flatnonzero(keep)
        self.matrix = operator.select(keep)
        self.transpose = self.matrix.T
        self.count, self.cells = self.matrix.shape
        self.parts = operator.parts.select(self.index)
        edges = np.searchsorted(self.index, [[span.start, span.stop] for span in operator.spans]).tolist()
        used = [
            (slice(*edge), f) for edge, f in zip(edges, operator.families, strict=True) if edge[0] < edge[1]
        ]
        self.spans = [span for span, _ in used]
        self.disjoint = [family.codes is not None for _, family in used]
        self.is_plain = all(self.disjoint)
        self.cache: dict[Any, Any] = {}

    @staticmethod
    def of(operator: Operator, keep: Array) -> Rows:
        """Build the rows, or reuse the last ones built."""
        last = operator.cache.get("rows")
        if last is None or not np.array_equal(last[0], keep):
            last = operator.cache["rows"] = (keep, Rows(operator, keep))
        return last[1]

    def sum(self, cells: Array) -> Array:
        """Compute M @ cells."""
        return times(self.matrix, cells)

    def spread(self, totals: Array) -> Array:
        """Compute M' @ totals."""
        return times(self.transpose, totals)

    @cached_property
    def absolute(self) -> Any:
        return self.matrix if self.is_plain else abs(self.matrix)

    @cached_property
    def squared(self) -> Any:
        return self.matrix if self.is_plain else self.matrix.power(2)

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
            shape = (self.cells, width)
            return matrix.indices.reshape(shape), None if self.is_plain else matrix.data.reshape(shape)
        present = np.arange(width) < counts[:, None]
        slots = np.full(present.shape, -1, matrix.indices.dtype)
        slots[present] = matrix.indices
        if self.is_plain:
            return slots, None
        values = np.zeros(present.shape)
        values[present] = matrix.data
        return slots, values

    def least(self, totals: Array, power: int = 0) -> Array:
        """For each cell, the least value of its totals over its coefficient to `power`; inf under none."""
        slots, values = self.slots
        padded = np.concatenate([totals, np.full((1, totals.shape[1]), np.inf)])
        out = np.full((self.cells, totals.shape[1]), np.inf)
        for slot in range(slots.shape[1]):
            found = padded.take(slots[:, slot], axis=0)
            np.fmin(out, found if values is None else found / np.abs(values[:, slot, None]) ** power, out=out)
        return out

    @cached_property
    def by_fineness(self) -> list[slice]:
        """The families, from the fewest cells in a row to the most."""
        return sorted(self.spans, key=lambda span: self.lengths[span].mean())

    def mask(self, spans: list[slice]) -> Array:
        chosen = np.zeros(self.count, bool)
        for span in spans:
            chosen[span] = True
        return chosen

    def components(self, chosen: Array) -> tuple[Array, Array]:
        """Group the chosen rows that share cells; number the group of each row and cell, or -1."""
        from scipy.sparse.csgraph import connected_components

        slots = np.append(np.where(chosen, np.arange(self.count, dtype=np.int32), -1), -1)[self.slots[0].T]
        anchor = slots.max(axis=0, initial=-1)
        linked = (slots >= 0) & (slots != anchor)
        ends = np.broadcast_to(anchor, slots.shape)[linked], slots[linked]
        graph = sp.coo_array((np.ones(len(ends[0]), bool), ends), shape=(self.count, self.count))
        labels = connected_components(graph, directed=False)[1]
        number = np.cumsum(np.bincount(labels[chosen], minlength=self.count) > 0) - 1
        groups = np.where(chosen, number[labels], -1)
        return groups, np.append(groups, -1)[anchor]


@dataclass(frozen=True)
class Stage:
    """Rows that join independent groups of earlier rows, and the groups that result."""

    new: Array
    """The rows added."""
    position: Array
    """The number of each of them within its group."""
    groups: Array
    cell_groups: Array

    @property
    def width(self) -> int:
        return int(self.position.max(initial=-1)) + 1

    @property
    def count(self) -> int:
        return int(self.groups.max(initial=-1)) + 1


def stage(rows: Rows, earlier: list[slice], added: list[slice]) -> Stage:
    """Describe the rows of the families `added`, on top of the `earlier` ones."""
    key = ("stage", *sorted(span.start for span in earlier + added))
    if key not in rows.cache:
        rows.cache[key] = rows.components(rows.mask(earlier + added))
    groups, cell_groups = rows.cache[key]
    # The largest family comes first: its rows are disjoint, so they are the cheapest to eliminate.
    ordered = sorted(added, key=lambda span: span.start - span.stop)
    new = np.concatenate([np.arange(span.start, span.stop) for span in ordered])
    return Stage(new, rank_within(groups[new]), groups, cell_groups)


def stages(rows: Rows) -> Iterator[Stage]:
    """Add the families one by one, finest first."""
    for index, span in enumerate(rows.by_fineness):
        yield stage(rows, rows.by_fineness[:index], [span])
