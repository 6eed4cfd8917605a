"""Read the block structure of the totals from the operator alone.

Two rows are linked if they share a cell. The connected components of a set of rows, here called its groups,
are the diagonal blocks of its part of M S M'.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xrake.core.arrays import Array, rank_within
from xrake.core.kernels.dispatch import connected_components
from xrake.core.operators.rows import Rows


def _groups(rows: Rows, chosen: Array) -> tuple[Array, Array]:
    """Number the group of each chosen row and of each cell under one. The others get -1."""
    chosen_rows = np.where(chosen, np.arange(rows.count, dtype=np.int32), -1)
    slots = np.append(chosen_rows, -1)[rows.slots[0].T]
    # Linking each row of a cell to one of them, its anchor, connects them all with the fewest edges.
    anchor = slots.max(axis=0, initial=-1)
    is_edge = (slots >= 0) & (slots != anchor)
    anchors = np.broadcast_to(anchor, slots.shape)
    labels = connected_components(anchors[is_edge], slots[is_edge], rows.count)

    is_used = np.bincount(labels[chosen], minlength=rows.count) > 0
    group_of_label = np.cumsum(is_used) - 1
    row_groups = np.where(chosen, group_of_label[labels], -1)
    cell_groups = np.append(row_groups, -1)[anchor]
    return row_groups, cell_groups


@dataclass(frozen=True)
class Stage:
    """Rows that join independent groups of earlier rows, and the groups that result."""

    new: Array
    """The rows added."""
    position: Array
    """The number of each of them within its group."""
    groups: Array
    """The group of every row, or -1 for one that comes later."""
    cell_groups: Array
    """The group of every cell, or -1 for one under no row so far."""

    @property
    def width(self) -> int:
        """The most new rows in one group."""
        return int(self.position.max(initial=-1)) + 1

    @property
    def count(self) -> int:
        """The number of groups."""
        return int(self.groups.max(initial=-1)) + 1


def stage(rows: Rows, earlier: list[slice], added: list[slice]) -> Stage:
    """Describe the rows of the families `added`, on top of the `earlier` ones."""
    present = earlier + added
    key = ("stage", *sorted(span.start for span in present))
    if key not in rows.cache:
        rows.cache[key] = _groups(rows, rows.mask(present))
    groups, cell_groups = rows.cache[key]
    # The largest family comes first: its rows are disjoint, so they are the cheapest to eliminate.
    ordered = sorted(added, key=lambda span: span.stop - span.start, reverse=True)
    new = np.concatenate([np.arange(span.start, span.stop) for span in ordered])
    return Stage(new, rank_within(groups[new]), groups, cell_groups)


def stages(rows: Rows) -> Iterator[Stage]:
    """Add the families one by one, finest first."""
    for index, span in enumerate(rows.by_fineness):
        yield stage(rows, rows.by_fineness[:index], [span])
