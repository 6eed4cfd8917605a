"""Random rounding without bias, for totals that form two nested families.

Cells and totals are then the flows x of a network, in which as much enters each node as leaves it. Write
the flows in binary. Every node has an even number of edges whose lowest bit is set, so those edges form
cycles. Pushing that bit b around a cycle, one way or the other by a fair coin, sets

    x = x + b or x - b, each with probability 1/2.

That keeps every node in balance and every mean as it was, clears the bit, and crosses no whole number.
After the last fractional bit, each flow is at its floor or its ceiling.

For the same problem on the rows and columns of a matrix, see Doerr and Klein (2006), "Unbiased rounding of
rational matrices".
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array
from xrake.core.kernels.dispatch import connected_components

_BITS = 24
"""Each bit of the fractions costs one pass, and cutting them here biases a cell by at most 3e-8."""


def network(matrix: sp.csr_array) -> tuple[Array, Array] | None:
    """Give the tail and head of an edge for each cell and then each row, or None if there is no network.

    The nodes are the rows and a root, which comes last. Each nested family is a tree under the root. The flow
    runs down the first tree, through the cells, and up the second.
    """
    count, cells = matrix.shape
    sizes = np.diff(matrix.indptr)
    if (matrix.data != 1).any():
        return None
    overlap = (matrix @ matrix.T).tocoo()
    first = overlap.row
    second = overlap.col

    # Two rows cross if they overlap and neither holds the other, and must then be in different families.
    # Linking each to a twin of the other colours the rows in two, unless some row reaches its own twin.
    crosses = (overlap.data < sizes[first]) & (overlap.data < sizes[second])
    labels = connected_components(first[crosses], second[crosses] + count, 2 * count)
    own_labels = labels[:count]
    twin_labels = labels[count:]
    if (own_labels == twin_labels).any():
        return None
    runs_down = own_labels < twin_labels

    root = count
    by_size = np.append(np.argsort(sizes, kind="stable"), root)
    rank = np.argsort(by_size)

    def smallest(members: Array, rows: Array, length: int) -> Array:
        """For each of `length` members, give the smallest of the rows that it is paired with, or the root."""
        least_rank = np.full(length, rank[root])
        np.minimum.at(least_rank, members, rank[rows])
        return by_size[least_rank]

    is_inside = (runs_down[first] == runs_down[second]) & (rank[second] > rank[first])
    parent = smallest(first[is_inside], second[is_inside], count)
    own = np.arange(count)
    row_tails = np.where(runs_down, parent, own)
    row_heads = np.where(runs_down, own, parent)

    entries = matrix.tocoo()
    in_first = runs_down[entries.row]
    in_second = ~in_first
    cell_tails = smallest(entries.col[in_first], entries.row[in_first], cells)
    cell_heads = smallest(entries.col[in_second], entries.row[in_second], cells)
    return np.append(cell_tails, row_tails), np.append(cell_heads, row_heads)


def sample(
    matrix: sp.csr_array, edges: tuple[Array, Array], fractions: Array, rng: np.random.Generator
) -> Array:
    """Draw zeros and ones whose mean is `fractions`, and whose sums are the floors or ceilings of theirs."""
    cells = np.rint(fractions * 2**_BITS).astype(np.int64)
    flows = np.append(cells, matrix.astype(np.int64) @ cells)
    # Edge e has the ends 2e, its tail, and 2e + 1, its head. They are listed node by node.
    ends = np.argsort(np.column_stack(edges).ravel(), kind="stable")
    for _ in range(_BITS):
        is_odd = (flows & 1).astype(bool)
        odd_ends = ends[is_odd[ends >> 1]]
        # The odd edges are numbered anew from 0, and their ends with them.
        new_number = np.cumsum(is_odd) - 1
        odd_ends = 2 * new_number[odd_ends >> 1] + (odd_ends & 1)

        # A walk arrives at an end, leaves by its partner at that node, and arrives at that edge's other end.
        partners = odd_ends.reshape(-1, 2)[:, ::-1].ravel()
        next_ends = partners ^ 1
        walks = connected_components(odd_ends, next_ends, len(odd_ends))

        # Each cycle is two walks, one each way, and the bit follows the one that draws the higher number.
        draws = rng.permutation(walks.max(initial=0) + 1)[walks]
        is_forward = draws[1::2] > draws[::2]
        flows[is_odd] += np.where(is_forward, 1, -1)
        flows >>= 1
    return flows[: len(cells)].astype(float)
