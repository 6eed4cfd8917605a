"""Small array helpers that the whole core shares."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

TINY = np.finfo(float).tiny


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Array:
    """Divide, with `otherwise` where the divisor is zero."""
    top, bottom = np.asarray(top), np.asarray(bottom)
    if bottom.all():
        return top / bottom
    out = np.full(np.broadcast_shapes(top.shape, bottom.shape), otherwise)
    return np.divide(top, bottom, out=out, where=bottom != 0)


def times(matrix: Any, values: Array) -> Array:
    """Apply a sparse matrix along the first axis."""
    width = int(np.prod(values.shape[1:]))
    flat = values.reshape(len(values)) if width == 1 else values.reshape(len(values), width)
    return (matrix @ flat).reshape(matrix.shape[0], *values.shape[1:])


def take_columns(values: Array, columns: Any) -> Array:
    """Select problems of the batch from an array that may be broadcast over them."""
    return values if values.shape[1] == 1 else values[:, columns]


def take_rows(values: Array, rows: Any) -> Array:
    """Select rows from an array that may be broadcast over them."""
    return values if len(values) == 1 and not _is_empty(rows) else _rows(values, rows)


def _is_empty(rows: Any) -> bool:
    return not isinstance(rows, slice) and len(rows) == 0


def _rows(values: Array, rows: Any) -> Array:
    return values[rows] if isinstance(rows, slice) else values.take(rows, axis=0)


def rank_within(groups: Array) -> Array:
    """Number the members of each group from 0, in their order."""
    order = np.argsort(groups, kind="stable")
    counts = np.bincount(groups)
    rank = np.empty(len(groups), np.intp)
    rank[order] = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


def slices(count: int, width: int, budget: int) -> list[slice]:
    """Cut `count` items of `width` numbers each into even runs of about `budget` numbers."""
    runs = -(-count // max(1, budget // max(width, 1)))
    edges = np.linspace(0, count, runs + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]
