"""Passes over the cells of plain sums in two factors, for `operators.nested` and `linear.iterative`.

`slots` holds the bins of the cells, by (slot, cell). Each kernel takes the cells from `start` to `stop`, so that
threads can share them. Unsigned indices spare the test for a negative one.
"""

import numpy as np
from numba import njit, uint64

from xrake.core.arrays import Array
from xrake.core.kernels.exponential import times_exp
from xrake.core.kernels.signatures import INLINED, OPTIONS, given, index, written

_BLOCK = 2048
"""So many cells stay in the first cache from one loop to the next."""


@njit(**INLINED)
def _gather(start: int, count: int, bins: Array, values: Array, out: Array) -> None:
    for cell in range(uint64(count)):
        out[cell] += values[bins[uint64(start) + cell]]


@njit(**INLINED)
def _scatter(start: int, count: int, bins: Array, values: Array, out: Array) -> None:
    # Neighbours often share a bin, and each addition would wait for the last. So four stretches take turns.
    stretch = uint64(count // 4)
    for step in range(stretch):
        for turn in range(uint64(4)):
            cell = turn * stretch + step
            out[bins[uint64(start) + cell]] += values[cell]
    for cell in range(uint64(4) * stretch, uint64(count)):
        out[bins[uint64(start) + cell]] += values[cell]


@njit((index, index, given("u4", 2), given("f8"), written("f8")), **OPTIONS)
def add_up(start: int, stop: int, slots: Array, cells: Array, out: Array) -> None:
    """Add R `cells` to `out`."""
    for first in range(start, stop, _BLOCK):
        for bins in slots:
            _scatter(first, min(_BLOCK, stop - first), bins, cells[first:], out)


@njit((index, index, given("u4", 2), given("f8"), written("f8")), **OPTIONS)
def look_up(start: int, stop: int, slots: Array, values: Array, out: Array) -> None:
    """Write R' `values` to `out`."""
    for first in range(start, stop, _BLOCK):
        block = out[first : min(first + _BLOCK, stop)]
        block[:] = 0
        for bins in slots:
            _gather(first, len(block), bins, values, block)


@njit(
    (index, index, given("u4", 2), given("f8"), given("f8"), given("f8"), given("f8"), written("f8")),
    **OPTIONS,
)
def eliminated_product(
    start: int,
    stop: int,
    slots: Array,
    curvature: Array,
    sums: Array,
    inverse_pivots: Array,
    force: Array,
    out: Array,
) -> None:
    """Add R (S - S E' P E S) R' `force` to `out`, which must be zero on the first slot's bins.

    E is that slot's part of R, `sums` is the diagonal of E S E', and P is diag(`inverse_pivots`). The cells are
    sorted by their first slot, and none of its bins lies across `start` or `stop`. No loop ends with a bin,
    since the processor cannot foresee that.
    """
    own = slots[0]
    other = slots[1]
    moves = np.empty(_BLOCK)
    while start < stop:
        end = min(start + _BLOCK, stop)
        while end < stop and own[end] == own[end - 1]:
            end += 1
        count = end - start
        if count > len(moves):
            moves = np.empty(2 * count)
        block = uint64(start)
        bins = range(uint64(own[start]), uint64(own[end - 1]) + uint64(1))

        # The force from the other slots, and what it moves in each bin of the first.
        if len(slots) == 2:
            for cell in range(uint64(count)):
                moves[cell] = pull = force[other[block + cell]]
                out[own[block + cell]] += curvature[block + cell] * pull
        else:
            for cell in range(uint64(count)):
                moves[cell] = force[other[block + cell]] + force[slots[2, block + cell]]
            for more in slots[3:]:
                _gather(start, count, more, force, moves)
            for cell in range(uint64(count)):
                out[own[block + cell]] += curvature[block + cell] * moves[cell]

        # The force that is left on each of those bins, once its own row has answered.
        left = np.empty(len(bins))
        for bin in bins:
            row_sum = out[bin] + sums[bin] * force[bin]
            left[bin - bins.start] = force[bin] - inverse_pivots[bin] * row_sum
            out[bin] = row_sum * (1 - sums[bin] * inverse_pivots[bin])

        for cell in range(uint64(count)):
            moves[cell] = move = curvature[block + cell] * (
                moves[cell] + left[own[block + cell] - bins.start]
            )
            out[other[block + cell]] += move
        for more in slots[2:]:
            _scatter(start, count, more, moves, out)
        start = end


@njit((index, index, given("f8"), given("f8"), written("f8")), **OPTIONS)
def scaled_exp(start: int, stop: int, y: Array, theta: Array, out: Array) -> None:
    """Write y exp(theta) to `out`."""
    for cell in range(uint64(start), uint64(stop)):
        out[cell] = times_exp(y[cell], theta[cell])


@njit((given("i8"), given("i8"), written("i4")), **OPTIONS)
def join(first: Array, second: Array, labels: Array) -> None:
    """Label each node of a graph with the least in its connected component, by union-find with path halving."""
    for node in range(len(labels)):
        labels[node] = node
    for edge in range(len(first)):
        one = first[edge]
        other = second[edge]
        while labels[one] != one:
            labels[one] = labels[labels[one]]
            one = labels[one]
        while labels[other] != other:
            labels[other] = labels[labels[other]]
            other = labels[other]
        labels[max(one, other)] = min(one, other)
    for node in range(len(labels)):
        labels[node] = labels[labels[node]]
