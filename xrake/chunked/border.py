"""Collapse a problem whose cells are split among regions.

Most cells lie whole in one region or in none, and are grouped as under a mask. The few on a border are set aside
in a class that is not raked, and their parts make a second, small chunk beside each real one.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrake.chunked.chunk import Chunk
from xrake.core.arrays import Array, flat_positions, slices
from xrake.core.reductions.split import WHOLE
from xrake.core.threads import each
from xrake.layout.aligned import AlignedMargin, Key

_PIECE = 2**18
"""So many shares are placed at once, which keeps their positions in the cache."""


@dataclass(frozen=True)
class Border:
    """The parts of the cells that no region holds whole, in the order of the cells.

    Attributes
    ----------
    key
        The name of the grouping that stands for the regions.
    positions, regions, shares
        Each part's cell along the dims of the map, its region or -1, and its share of the cell.
    """

    key: Key
    positions: dict[Hashable, Array]
    regions: Array
    shares: Array

    def within(self, chunk: Chunk) -> Border:
        """Keep the parts of one chunk's cells."""
        ends = {dim: (chunk.at[dim][0], chunk.at[dim][-1] + 1) for dim in self.positions}
        first, *others = self.positions
        chosen = np.arange(*np.searchsorted(self.positions[first], ends[first]))
        for dim in others:
            positions = self.positions[dim][chosen]
            chosen = chosen[(positions >= ends[dim][0]) & (positions < ends[dim][1])]
        positions_within = {dim: positions[chosen] for dim, positions in self.positions.items()}
        return Border(self.key, positions_within, self.regions[chosen], self.shares[chosen])


def border_of(target: AlignedMargin) -> tuple[Border, xr.Variable]:
    """Find the border, and the region of each cell: -1 for none, and one past the last for a cell on the border."""
    assert target.coefficients is not None
    (region,) = target.new
    stored = target.coefficients.data.asformat("coo")
    coords = dict(zip(target.coefficients.dims, stored.coords, strict=True))
    sizes = {dim: size for dim, size in target.coefficients.sizes.items() if dim != region}
    count = target.axes[region].size
    codes = np.full(tuple(sizes.values()), -1, np.min_scalar_type(-count - 2))

    def cells_of(chosen: slice | Array) -> Array:
        return flat_positions([coords[dim][chosen] for dim in sizes], codes.shape)

    def place(piece: slice) -> Array:
        codes.reshape(-1)[cells_of(piece)] = coords[region][piece].astype(codes.dtype)
        return piece.start + np.flatnonzero(stored.data[piece] != 1)

    partial = np.concatenate([np.zeros(0, int), *each(place, slices(stored.nnz, 1, _PIECE))])
    cells, cell_of_part = np.unique(cells_of(partial), return_inverse=True)
    codes.reshape(-1)[cells] = count
    held = np.bincount(cell_of_part, stored.data[partial], len(cells))
    has_rest = held < WHOLE
    flat = np.concatenate([cells[cell_of_part], cells[has_rest]])
    regions = np.concatenate(
        [coords[region][partial], np.full(has_rest.sum(), -1)], dtype=np.intp, casting="unsafe"
    )
    shares = np.concatenate([stored.data[partial], 1 - held[has_rest]])

    order = np.argsort(flat, kind="stable")
    order = order[shares[order] > 0]
    positions = dict(zip(sizes, np.unravel_index(flat[order], codes.shape), strict=True))
    return Border((target.name, "by", region), positions, regions[order], shares[order]), xr.Variable(
        list(sizes), codes
    )


class BorderParts(Chunk):
    """The parts of a border `within` one chunk. They lie along the map's last dim, and its other dims have length 1."""

    def __init__(self, chunk: Chunk, border: Border) -> None:
        self.__dict__.update(
            {name: getattr(chunk, name) for name in ("outline", "at", "dims", "shares_a_table")}
        )
        self.whole = chunk
        self.axes = [chunk.dims.index(dim) for dim in border.positions]
        self.ends = list(range(-len(self.axes), 0))
        self.index = [positions - chunk.at[dim][0] for dim, positions in border.positions.items()]
        self.count = len(border.shares)

        last = [list(border.positions)[-1]]
        self.key = border.key
        self.regions = self.along(last, border.regions)
        self.shares = self.along(last, border.shares)
        self.given = self._gather(chunk.given)
        self.measure = self._gather(chunk.measure) * self.shares
        self.arrays = {**chunk.arrays, "measure": self.measure}

    def get(self, key: Key, default: float = np.nan) -> Array:
        return self.regions if key == self.key else self._gather(self.whole.get(key, default))

    def check(self) -> None:
        """The whole cells have been checked."""

    def _gather(self, values: Array) -> Array:
        if all(values.shape[axis] == 1 for axis in self.axes) and values is not self.whole.given:
            return values
        index = [at * (values.shape[axis] > 1) for axis, at in zip(self.axes, self.index, strict=True)]
        picked = np.moveaxis(values, self.axes, self.ends)[(..., *index)]
        return np.moveaxis(np.expand_dims(picked, self.ends[:-1]), self.ends, self.axes)

    def add_into(self, cells: Array, parts: Array) -> None:
        """Write into the chunk's `cells` the mean of each one's `parts`, by their shares."""
        is_first = np.ones(self.count, bool)
        is_first[1:] = np.logical_or.reduce([at[1:] != at[:-1] for at in self.index])
        starts = np.flatnonzero(is_first)
        weighted = np.moveaxis(parts * self.shares, self.axes, self.ends).squeeze(tuple(self.ends[:-1]))
        index = [at[starts] for at in self.index]
        np.moveaxis(cells, self.axes, self.ends)[(..., *index)] = np.add.reduceat(weighted, starts, axis=-1)
