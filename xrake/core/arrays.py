"""Small array helpers that the whole core shares."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from scipy.sparse import csc_array, sparray

Array = NDArray[Any]

TINY = np.finfo(float).tiny
"""The smallest normal float, which keeps a divisor away from zero."""
ROUNDING = 1e-14
"""The share by which a sum of floats may be off."""

_LONG_RUN = 1000

_TIED = 1e-7
"""Sizes that differ by less than this share count as equal when they are ranked."""
_INT32_LIMIT = 2**31
"""Indices below this fit in 32 bits, which halves their memory."""
_SHORTEST_RUN = 4
"""Runs of a mean length below this save nothing over looking at each value."""


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: float = 0.0) -> Array:
    """Divide, with `otherwise` where the divisor is zero."""
    top = np.asarray(top)
    bottom = np.asarray(bottom)
    if bottom.all():
        return top / bottom
    out = np.full(np.broadcast_shapes(top.shape, bottom.shape), otherwise)
    return np.divide(top, bottom, out=out, where=bottom != 0)


def times(matrix: sparray, values: Array) -> Array:
    """Apply a sparse matrix along the first axis."""
    width = math.prod(values.shape[1:])
    flat = values.reshape(len(values)) if width == 1 else values.reshape(len(values), width)
    return (matrix @ flat).reshape(matrix.shape[0], *values.shape[1:])


def sum_by(groups: Array, values: Array, size: int) -> Array:
    """Add up the rows of each group, leaving out those of group -1."""
    width = values.shape[1]
    # Group -1 lands in a first row, which is dropped.
    places = (groups[:, None] + 1) * width + np.arange(width)
    sums = np.bincount(places.ravel(), values.ravel(), (size + 1) * width)
    return sums[width:].reshape(size, width)


def take_columns(values: Array, columns: slice | Array) -> Array:
    """Select problems of the batch from an array that may be broadcast over them."""
    return values if values.shape[1] == 1 else values[:, columns]


def take_rows(values: Array, rows: slice | Array) -> Array:
    """Select rows from an array that may be broadcast over them."""
    is_broadcast = len(values) == 1
    if isinstance(rows, slice):
        return values if is_broadcast else values[rows]
    if is_broadcast and len(rows) > 0:
        return values
    return values.take(rows, axis=0)


def find_runs(*columns: Array) -> Array | None:
    """Find where any of the columns changes, or return None if the runs between are too short to use."""
    is_start = np.zeros(len(columns[0]), bool)
    is_start[:1] = True
    for column in columns:
        # NaN equals itself only bit for bit.
        bits = column.view(f"u{column.itemsize}")
        is_start[1:] |= bits[1:] != bits[:-1]
    if np.count_nonzero(is_start) * _SHORTEST_RUN > len(is_start):
        return None
    return np.flatnonzero(is_start)


def flat_positions(positions: Sequence[Array], shape: Sequence[int]) -> Array:
    """Flatten positions that are known to lie within `shape`, which `np.ravel_multi_index` would check."""
    flat = positions[0].astype(np.intp)
    for along, length in zip(positions[1:], shape[1:], strict=True):
        flat *= length
        np.add(flat, along, out=flat, dtype=np.intp, casting="unsafe")
    return flat


def rank_within(groups: Array) -> Array:
    """Number the members of each group from 0, in their order."""
    order = np.argsort(groups, kind="stable")
    counts = np.bincount(groups)
    starts = np.cumsum(counts) - counts
    rank = np.empty(len(groups), np.intp)
    rank[order] = np.arange(len(groups)) - np.repeat(starts, counts)
    return rank


def spans_of(sizes: Iterable[int]) -> list[slice]:
    """Lay runs of these sizes end to end."""
    edges = accumulate(map(int, sizes), initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def slices(count: int, width: int, budget: int) -> list[slice]:
    """Cut `count` items of `width` numbers each into even runs of about `budget` numbers."""
    items_per_run = max(1, budget // max(width, 1))
    runs = divide_up(count, items_per_run)
    edges = [divide_up(count * run, max(runs, 1)) for run in range(runs + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def divide_up(top: int, bottom: int) -> int:
    """Divide two integers exactly, and round up."""
    return -(-top // bottom)


def index_type(size: int) -> type[np.signedinteger]:
    """Choose the narrowest type for sparse indices up to `size`."""
    return np.int32 if size < _INT32_LIMIT else np.int64


def incidence(slots: Array, rows: int, values: Array | None = None) -> csc_array:
    """Build the sparse matrix whose column j holds the rows ``slots[j]``, leaving out negative ones.

    Its entries are `values`, which has the shape of `slots`, or else ones.
    """
    import scipy.sparse as sp

    columns, width = slots.shape
    dtype = index_type(max(slots.size, rows))
    if slots.size == 0 or slots.min() >= 0:
        indices = slots.ravel()
        starts = np.arange(columns + 1, dtype=dtype) * width
        data = np.ones(slots.size) if values is None else values.ravel()
    else:
        present = slots >= 0
        indices = slots[present]
        starts = np.append(0, np.cumsum(present.sum(axis=1))).astype(dtype)
        data = np.ones(len(indices)) if values is None else values[present]
    return sp.csc_array((data, indices.astype(dtype, copy=False), starts), shape=(rows, columns))


def largest_first(sizes: Array, count: int) -> Array:
    """The positions of the `count` largest sizes. Ties go by position, so that every machine agrees."""
    if 0 < count * _LONG_RUN < len(sizes):
        # The least of the maxima of `count` runs rules out nearly all the others.
        floor = sizes[: len(sizes) // count * count].reshape(count, -1).max(axis=1).min()
        kept = np.flatnonzero(sizes >= floor * (1 - _TIED))
        if count <= len(kept) < len(sizes) / 2:
            return kept[largest_first(sizes[kept], count)]
    found = np.arange(len(sizes)) if count >= len(sizes) else np.argpartition(-sizes, count)[:count]
    if 0 < count < len(sizes):
        least = sizes[found].min()
        clear = found[sizes[found] * (1 - _TIED) > least]
        tied = np.flatnonzero((sizes >= least * (1 - _TIED)) & (sizes * (1 - _TIED) <= least))
        found = np.concatenate([clear, tied[: count - len(clear)]])
    found = found[np.argsort(-sizes[found])]
    is_smaller = sizes[found[1:]] < sizes[found[:-1]] * (1 - _TIED)
    return found[np.lexsort((found, np.append(0, np.cumsum(is_smaller))[: len(found)]))]


def boxed(value: object) -> Array:
    """Put an object in an array with no axes, from which ``item()`` takes it again.

    Chunked, that array is one node of the graph, which tasks refer to by name and a worker fetches once. An
    object that is bound to the tasks' function is instead sent anew with each of them.
    """
    box = np.empty((), object)
    box[()] = value
    return box


def slabs(shape: tuple[int, ...], size: int = 2**16) -> Iterator[tuple[slice, ...]]:
    """Cut an array into contiguous pieces of about `size` entries, which fit in a cache."""
    axis = next((axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= size), 0)
    step = max(size // max(math.prod(shape[axis + 1 :]), 1), 1)
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            yield (*(slice(at, at + 1) for at in outer), slice(start, start + step))
