"""Passes over long arrays that a compiled kernel makes if it is chosen, and NumPy or SciPy otherwise."""

from __future__ import annotations

import functools
import operator
from types import ModuleType

import numpy as np

from xrake.core.arrays import Array
from xrake.core.kernels.loader import kernel
from xrake.core.threads import each, shares

LEAST_SHARE = 100_000
"""A thread takes at least so many cells, which outweigh the cost of waking it."""

_LEAST_COMPILED = 20_000
"""Shorter passes are left to NumPy, which is as quick for them."""


def products(count: int) -> ModuleType | None:
    """Give the kernels for a pass over so many values, if they are worth calling."""
    return kernel("products", count) if count >= _LEAST_COMPILED else None


def times_exp(y: Array, theta: Array) -> Array:
    """Compute y exp(theta)."""
    is_flat = (
        y.shape == theta.shape and y.dtype == float and y.flags.c_contiguous and theta.flags.c_contiguous
    )
    if is_flat and (compiled := products(y.size)):
        out = np.empty(y.shape)
        arrays = y.ravel(), theta.ravel(), out.ravel()
        each(lambda run: compiled.scaled_exp(run.start, run.stop, *arrays), shares(y.size, LEAST_SHARE))
        return out
    # In two halves, because the factor from 1e-200 to 1e200 overflows.
    half = 0.5 * theta
    values = y * np.exp(half, out=half)
    values *= half
    return values


def add_up(slots: Array, cells: Array, size: int) -> Array:
    """Add each cell into its bins, which `slots` gives by (slot, cell)."""
    cells = np.ascontiguousarray(cells, float)
    compiled = products(slots.size)
    if compiled is None:
        return functools.reduce(operator.iadd, (np.bincount(bins, cells, size) for bins in slots))

    def share(run: slice) -> Array:
        bins = np.zeros(size)
        compiled.add_up(run.start, run.stop, slots, cells, bins)
        return bins

    return functools.reduce(operator.iadd, each(share, shares(len(cells), LEAST_SHARE)))


def look_up(slots: Array, values: Array) -> Array:
    """Add up the values of each cell's bins."""
    values = np.ascontiguousarray(values, float)
    compiled = products(slots.size)
    if compiled is None:
        return functools.reduce(operator.iadd, (values.take(bins) for bins in slots))
    cells = np.empty(slots.shape[1])
    each(
        lambda run: compiled.look_up(run.start, run.stop, slots, values, cells),
        shares(len(cells), LEAST_SHARE),
    )
    return cells


def connected_components(first: Array, second: Array, count: int) -> Array:
    """Number the connected components of a graph of `count` nodes, given the two ends of each edge."""
    if compiled := products(len(first)):
        least = np.empty(count, np.int32)
        compiled.join(np.ascontiguousarray(first, np.int64), np.ascontiguousarray(second, np.int64), least)
        return (np.cumsum(least == np.arange(count), dtype=np.int32) - 1)[least]
    import scipy.sparse as sp
    from scipy.sparse import csgraph

    graph = sp.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    _, labels = csgraph.connected_components(graph, directed=False)
    return labels
