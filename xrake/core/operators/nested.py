"""Plain sums as a product M = F R, in which each cell is read a few times, however many totals hold it.

R adds the cells into *bins*, and has one entry for each of a cell's few *slots*. F adds bins into totals.

- A total that is made of finer totals takes their bins, as a state takes its counties'. Only the cells that
  no finer total holds need a bin of its own.
- Families with few totals share a slot, whose bins are the cells of their cross-table. This merges the cells that
  lie under the same totals of all of them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, incidence, spans_of, times
from xrake.core.kernels.dispatch import add_up, look_up
from xrake.core.operators.family import Family, parents_of
from xrake.core.operators.tensor import Shape

_MOST_SHARED_BINS = 2**15
"""A cross-table of this many bins stays in the cache."""
_CELLS_PER_SHARED_BIN = 16
"""With fewer cells than this in a bin of a cross-table, F would cost what R saves."""


@dataclass(frozen=True)
class _Slot:
    """The bin of each cell or -1, and by (bin, family) the totals or -1 that each bin counts toward directly."""

    bins: Array
    totals: Array


@dataclass(frozen=True, eq=False)
class NestedSums:
    """The two factors.

    Attributes
    ----------
    slots
        The bins of each cell, by (slot, cell). Each slot has a spare bin, its first, for the cells that count
        toward nothing there.
    spans
        The bins of each slot.
    spread
        F.
    own_rows
        For each bin of the first slot, the row that holds just that bin, or -1.
    """

    slots: Array
    spans: list[slice]
    spread: sp.csr_array
    own_rows: Array

    @staticmethod
    def of(shape: Shape, families: Sequence[Family]) -> NestedSums:
        """Factor the rows of these families, in their order."""
        spans = spans_of(family.size for family in families)
        count = spans[-1].stop
        slots, links = _direct_parts(shape, families, spans)
        slots = _shared(slots, math.prod(shape))
        slots.sort(key=lambda slot: -len(slot.totals) if slot.totals.shape[1] == 1 else 0)

        bin_spans = spans_of(len(slot.totals) + 1 for slot in slots)
        by_cell = np.empty((len(slots), *shape), np.uint32)
        for bins, slot, span in zip(by_cell, slots, bin_spans, strict=True):
            np.add(slot.bins, span.start + 1, out=bins, dtype=np.int32, casting="unsafe")

        # F adds up the paths from each bin's own totals to those above them.
        spread = step = sp.hstack(
            [incidence(_with_spare(slot.totals), count) for slot in slots], format="csr"
        )
        while links.nnz and (step := links @ step).nnz:
            spread = spread + step

        own_rows = _with_spare(slots[0].totals)[:, 0]
        is_alone = np.diff(spread.indptr)[own_rows] == 1
        own_rows = np.where(is_alone & (own_rows >= 0) & (slots[0].totals.shape[1] == 1), own_rows, -1)
        return NestedSums(by_cell.reshape(len(slots), -1), bin_spans, spread, own_rows)

    def select(self, rows: Array) -> NestedSums:
        """Keep only these rows, which are in order."""
        if len(rows) == self.spread.shape[0]:
            return self
        places = np.full(self.spread.shape[0] + 1, -1)
        places[rows] = np.arange(len(rows))
        return NestedSums(self.slots, self.spans, self.spread[rows], places[self.own_rows])

    @cached_property
    def binning(self) -> sp.csc_array:
        """R."""
        return incidence(self.slots.T, self.spans[-1].stop)

    @cached_property
    def _to_bins(self) -> sp.csc_array:
        return self.spread.T

    def matvec(self, cells: Array) -> Array:
        """Compute M @ cells."""
        if cells.size > len(cells):
            return times(self.spread, times(self.binning, cells))
        bins = add_up(self.slots, cells.reshape(-1), self.spans[-1].stop)
        return (self.spread @ bins).reshape(-1, *cells.shape[1:])

    def rmatvec(self, totals: Array) -> Array:
        """Compute M' @ totals."""
        bins = times(self._to_bins, totals)
        if totals.size > len(totals):
            return times(self.binning.T, bins)
        return look_up(self.slots, bins.ravel()).reshape(-1, *totals.shape[1:])

    def least(self, totals: Array) -> Array:
        """For each cell, find the least value of its totals apart from NaN, or inf if it has none."""
        of_bins = _reduce_rows(np.fmin, self._to_bins.tocsr(), totals, np.inf)
        least = np.full((self.slots.shape[1], totals.shape[1]), np.inf)
        for bins in self.slots:
            np.fmin(least, of_bins.take(bins, axis=0), out=least)
        return least

    def largest(self, cells: Array) -> Array:
        """For each total, find the largest value of its cells, or 0."""
        of_bins = np.zeros((self.spans[-1].stop, cells.shape[1]))
        for bins in self.slots:
            for largest, column in zip(of_bins.T, cells.T, strict=True):
                np.maximum.at(largest, bins, column)
        return _reduce_rows(np.maximum, self.spread, of_bins, 0.0)


def _reduce_rows(ufunc: np.ufunc, matrix: sp.csr_array, values: Array, empty: float) -> Array:
    """Reduce the values at the columns of each row."""
    out = np.full((matrix.shape[0], values.shape[1]), empty)
    is_filled = np.diff(matrix.indptr) > 0
    if matrix.nnz:
        out[is_filled] = ufunc.reduceat(values[matrix.indices], matrix.indptr[:-1][is_filled])
    return out


def _direct_parts(
    shape: Shape, families: Sequence[Family], spans: list[slice]
) -> tuple[list[_Slot], sp.csr_array]:
    """Find the slots of the cells that count toward a total directly, and the links from totals to coarser ones."""
    count = spans[-1].stop
    order = sorted(range(len(families)), key=lambda index: (families[index].rank, -families[index].size))
    slots = []
    leftovers = []
    children = [np.zeros(0, int)]
    parents = [np.zeros(0, int)]
    for place, index in enumerate(order):
        family = families[index]
        assert family.codes is not None
        start = spans[index].start
        for finer in sorted(order[:place], key=lambda other: (-families[other].rank, families[other].size)):
            parent = parents_of(families[finer], family, shape)
            if parent is not None:
                break
        else:
            slots.append(_Slot(family.codes, start + np.arange(family.size)[:, None]))
            continue
        children.append(spans[finer].start + np.flatnonzero(parent >= 0))
        parents.append(start + parent[parent >= 0])
        if not families[finer].holds_every_cell:
            is_left = (np.asarray(families[finer].codes) < 0) & (family.codes >= 0)
            leftovers.append(np.where(is_left, start + family.codes, -1))

    ends = np.concatenate(parents), np.concatenate(children)
    links = sp.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    return _with_leftovers(slots, leftovers, count), links


def _with_leftovers(slots: list[_Slot], leftovers: list[Array], count: int) -> list[_Slot]:
    """Put the cells that a finer family leaves out into free places of the slots. A ragged tree needs one slot."""
    leftovers = [totals for totals in leftovers if totals.max() >= 0]
    if not leftovers:
        return slots
    merged = [np.append(slot.totals, -1)[slot.bins] for slot in slots]
    for totals in leftovers:
        for place, other in enumerate(merged):
            if not ((other >= 0) & (totals >= 0)).any():
                merged[place] = np.maximum(other, totals)
                break
        else:
            merged.append(totals)

    slots = []
    for totals in merged:
        is_used = np.zeros(count + 1, bool)
        is_used[totals] = True
        is_used[-1] = False
        bins = np.where(is_used, np.cumsum(is_used) - 1, -1)[totals]
        slots.append(_Slot(bins, np.flatnonzero(is_used)[:, None]))
    return slots


def _shared(slots: list[_Slot], cells: int) -> list[_Slot]:
    """Let the slots with few bins share one, as long as their cross-table stays small."""
    room = min(_MOST_SHARED_BINS, cells // _CELLS_PER_SHARED_BIN)
    shared: list[_Slot] = []
    for slot in sorted(slots, key=lambda slot: len(slot.totals)):
        if shared and (len(shared[-1].totals) + 1) * (len(slot.totals) + 1) <= room:
            shared[-1] = _crossed(shared[-1], slot)
        else:
            shared.append(slot)
    return shared


def _crossed(first: _Slot, second: _Slot) -> _Slot:
    first = _complete(first)
    second = _complete(second)
    width = len(second.totals)
    totals = np.hstack([first.totals.repeat(width, axis=0), np.tile(second.totals, (len(first.totals), 1))])
    return _Slot(first.bins.astype(np.int32, copy=False) * width + second.bins, totals)


def _complete(slot: _Slot) -> _Slot:
    """Give the cells without a bin one that counts toward nothing."""
    if slot.bins.min() >= 0:
        return slot
    return _Slot(slot.bins + 1, _with_spare(slot.totals))


def _with_spare(totals: Array) -> Array:
    return np.vstack([np.full((1, totals.shape[1]), -1), totals])
