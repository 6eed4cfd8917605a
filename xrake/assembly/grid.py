"""The entries of the data as flat cells and aggregates: what all grids share, and the dense grid.

Totals come in families. A family takes one level along each dim, where level 0 keeps the dim and a higher
one sums it, so no cell counts twice in one family. In a table with a total on each of two dims, the levels
(0, 0) are the cells, (0, 1) and (1, 0) the row and column sums, and (1, 1) the grand total.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from xrake.core.arrays import Array, slices
from xrake.core.operators.family import Family
from xrake.core.threads import each
from xrake.labels import align
from xrake.labels.axes import Axis
from xrake.layout.aligned import Aligned
from xrake.layout.stack import ENTRY

Key = tuple[Array, Array]
"""One level along one dim: the positions of its totals, and each cell's place among those, or -1."""

_CACHED = 2**17
"""So many values stay in the cache while they are reordered."""


class Grid:
    """The data's entries, flattened over the `core` dims; the `batch` dims become columns.

    A dim along which the operator varies is folded into the core even if nothing sums over it.

    Attributes
    ----------
    core_sizes, batch_sizes
        The length of each dim, with its aggregate labels. `core_shape` and `batch_shape` hold the same.
    shape
        How the cells lie, for the operator.
    index
        For each core dim, and each that is stacked, the position of each cell's label, broadcastable to `shape`.
    families
        The families of the in-array aggregates, and `family_dims` the dims that each sums over.
    """

    shape: tuple[int, ...]
    index: dict[Hashable, Array]

    def __init__(self, aligned: Aligned, core: Sequence[Hashable]) -> None:
        self.axes = aligned.every_axis
        self.stack = aligned.stack
        self.core = list(core)
        self.batch = [dim for dim in aligned.dims if dim not in core]
        self.core_sizes = {dim: self.axes[dim].size for dim in self.core}
        self.batch_sizes = {dim: self.axes[dim].size for dim in self.batch}
        self.core_shape = tuple(self.core_sizes.values())
        self.batch_shape = tuple(self.batch_sizes.values())
        self.columns = math.prod(self.batch_shape)
        self.families: list[Family] = []
        self.family_dims: list[set[Hashable]] = []

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def aggregates(self) -> int:
        return sum(family.size for family in self.families)

    def _add_family(self, size: int, codes: Array, levels: Sequence[int]) -> None:
        """Record the in-array aggregates that lie at these levels of the core dims."""
        summed = {dim for dim, level in zip(self.core, levels, strict=True) if level > 0}
        self.families.append(Family(size, codes, rank=sum(levels)))
        self.family_dims.append(summed)

    def read_all(self, variable: xr.Variable, extra: Hashable | None = None) -> Array:
        """Flatten an aligned array to (entry, column), with a third axis if `extra` is one of its dims.

        There may be only one row, if it is the same for all entries.
        """
        raise NotImplementedError

    def read(self, variable: xr.Variable) -> tuple[Array, Array]:
        """Flatten an aligned array, and split it into the cells and the aggregates."""
        values = self.read_all(variable)
        if len(values) >= self.cells + self.aggregates:
            return values[: self.cells], values[self.cells :]
        # One row stands for every entry.
        aggregates = values if self.aggregates else values[:0]
        return values, aggregates

    def write(self, cells: Array, aggregates: Array, extra: Sequence[Hashable] = ()) -> xr.Variable:
        """Undo `read`. The axes after the column become the dims `extra`."""
        raise NotImplementedError

    def positions(self, entries: Array) -> dict[Hashable, Array]:
        """Give the positions of entries (the cells, then the aggregates) along each core dim."""
        raise NotImplementedError

    def at_cells(self, variable: xr.Variable) -> Array:
        """Take the values at the cells from an array over some core dims. They broadcast to `shape`."""
        index = tuple(self.index[dim] for dim in variable.dims)
        shape = np.broadcast_shapes((1,) * len(self.shape), *[positions.shape for positions in index])
        return np.asarray(variable.values)[index].reshape(shape)

    def holds(self, name: Hashable) -> Array:
        """Mark the cells of one variable among several."""
        if self.stack is None:
            return np.ones((1,) * len(self.shape), bool)
        span = self.stack.spans[name]
        return (self.index[ENTRY] >= span.start) & (self.index[ENTRY] < span.stop)

    def owned(self, dims: Sequence[Hashable]) -> Array:
        """Mark the aggregates that have their own label in an array with these dims."""
        is_owned = np.array([summed <= set(dims) for summed in self.family_dims], bool)
        sizes = [family.size for family in self.families]
        return np.repeat(is_owned, sizes)[:, None]

    def keys(self, axis: Axis, found: Array, size: int) -> list[Key]:
        """Build one key for each level of a dim.

        The totals have `size` labels along that dim, among which the data's labels lie at `found`.
        """
        # Each table here has a spare slot at its end, which the position -1 picks.
        found_or_none = np.append(found, -1)
        keys = []
        for number, level in enumerate(axis.maps):
            total_of_label = found_or_none[level]
            in_level = np.zeros(size + 1, bool)
            if number == 0:
                # Labels that match no cell stay, as totals over nothing.
                in_level[:] = True
                in_level[found[~axis.is_leaf]] = False
            in_level[total_of_label] = True
            in_level[-1] = False

            place_of_total = np.where(in_level, np.cumsum(in_level) - 1, -1)
            place_of_label = place_of_total[total_of_label]
            places = place_of_label[self.index[axis.dim]]
            if number > 0 and places.min() == places.max():
                # A level that sums the whole dim does not depend on it.
                places = places.flat[:1].reshape((1,) * places.ndim)
            keys.append((np.flatnonzero(in_level), places))
        return keys

    def combine(self, keys: Sequence[Key], sizes: Sequence[int]) -> tuple[Array, Array]:
        """Cross one key for each dim into a family.

        Return the flat positions of its totals in an array of shape `sizes`, and the number of each cell's
        total among those, or -1. Both are built digit by digit, with one digit for each dim.
        """
        flat: Array = np.zeros(1, np.intp)
        codes: Array = np.zeros((1,) * len(self.shape), np.intp)
        for (positions, places), size in zip(keys, sizes, strict=True):
            flat = (flat[:, None] * size + positions).ravel()
            radix = np.intp(len(positions))
            # The codes may be as large as the data, so the first three cases spare passes over them.
            if radix == 1 and _is_single_zero(places):
                continue
            if _is_single_zero(codes):
                codes = places
            elif codes.min() >= 0 and places.min() >= 0:
                codes = codes * radix + places
            else:
                codes = np.where((codes < 0) | (places < 0), -1, codes * radix + places)
        return flat, codes


def _is_single_zero(codes: Array) -> bool:
    return codes.size == 1 and codes.item() == 0


class DenseGrid(Grid):
    """A grid on which every combination of labels is an entry.

    Attributes
    ----------
    flat
        The flat position of each entry in the core dims, or None if the entries are the cells, in order.
    """

    def __init__(self, aligned: Aligned, core: Sequence[Hashable]) -> None:
        if aligned.aggregated:
            # With aggregates the cells are copied anyway, so the longest dim can go innermost.
            core = sorted(core, key=lambda dim: aligned.axes[dim].size)
        super().__init__(aligned, core)
        leaves = [self.axes[dim].leaves for dim in self.core]
        self.shape = tuple(len(positions) for positions in leaves)
        self.index = dict(zip(self.core, np.ix_(*leaves), strict=True))
        if self.stack is not None:
            self.index |= {dim: found[self.index[ENTRY]] for dim, found in self.stack.positions.items()}
        self.flat = self._number_entries() if aligned.aggregated else None

    def _number_entries(self) -> Array:
        """Record the families of aggregates, and return the flat positions of the cells and then of those."""
        keys = [self.keys(self.axes[dim], np.arange(size), size) for dim, size in self.core_sizes.items()]
        flats = []
        for levels, chosen in crossings(keys):
            flat, codes = self.combine(chosen, self.core_shape)
            flats.append(flat)
            if any(levels):
                self._add_family(len(flat), codes, levels)
        return np.concatenate(flats)

    def at_cells(self, variable: xr.Variable) -> Array:
        if any(self.axes[dim].levels or dim not in self.core for dim in variable.dims):
            return super().at_cells(variable)
        # Every label is a cell's, so a view will do.
        return np.asarray(variable.set_dims(self.core).values)

    def read_all(self, variable: xr.Variable, extra: Hashable | None = None) -> Array:
        if self.flat is not None and not self.batch and extra is not None and variable.dims[0] == extra:
            # Each draw stays in one piece, and is gathered straight from the user's order.
            positions = unravel(self.flat, self.core_sizes)
            within_draw = [positions[dim] for dim in variable.dims[1:]]
            flat = np.ravel_multi_index(within_draw, variable.shape[1:])
            by_draw = variable.values.reshape(variable.shape[0], -1)
            out = np.empty((len(by_draw), len(flat)), by_draw.dtype)
            each(
                lambda draws: by_draw[draws].take(flat, 1, out[draws], "clip"),
                slices(len(out), len(flat), _CACHED),
            )
            return out.T[:, None]
        values = flatten(variable, self.core_sizes, self, extra)
        if self.flat is None or len(values) < len(self.flat):
            return values
        return np.ascontiguousarray(values).take(self.flat, axis=0)

    def write(self, cells: Array, aggregates: Array, extra: Sequence[Hashable] = ()) -> xr.Variable:
        values = cells
        if (
            self.flat is not None
            and len(extra) == 1
            and cells.strides[0] == cells.itemsize < cells.strides[2]
        ):
            return self._write_by_sample(cells, aggregates, extra[0])
        if self.flat is not None:
            values = np.empty((len(self.flat), *cells.shape[1:]), cells.dtype)
            values[self.flat[: self.cells]] = cells
            values[self.flat[self.cells :]] = aggregates
        values = values.reshape(self.core_shape + self.batch_shape + cells.shape[2:])
        return xr.Variable([*self.core, *self.batch, *extra], values)

    def _write_by_sample(self, cells: Array, aggregates: Array, dim: Hashable) -> xr.Variable:
        """Write samples that each lie in one piece, and keep them so."""
        assert self.flat is not None
        values = np.empty((*cells.shape[:0:-1], len(self.flat)))
        entry_at = align.inverse(self.flat, len(self.flat))

        def write(samples: slice) -> None:
            entries = np.concatenate([cells.T[samples], aggregates.T[samples]], axis=2)
            entries.take(entry_at, axis=2, out=values[samples], mode="clip")

        each(write, slices(len(values), values[0].size, _CACHED))
        return xr.Variable(
            [dim, *self.batch, *self.core], values.reshape(-1, *self.batch_shape, *self.core_shape)
        )

    def positions(self, entries: Array) -> dict[Hashable, Array]:
        flat = entries if self.flat is None else self.flat[entries]
        return unravel(flat, self.core_sizes)


def crossings(keys: Sequence[Sequence[Key]]) -> Iterator[tuple[tuple[int, ...], list[Key]]]:
    """Yield each choice of one level for each dim that holds some total, with the keys of those levels.

    The cells' own level comes first.
    """
    choices = [range(len(of_dim)) for of_dim in keys]
    for levels in itertools.product(*choices):
        chosen = [of_dim[level] for of_dim, level in zip(keys, levels, strict=True)]
        if all(len(positions) for positions, _ in chosen):
            yield levels, chosen


def unravel(flat: int | Array, sizes: Mapping[Hashable, int]) -> dict[Hashable, Array]:
    """Turn flat positions into positions along each named dim."""
    if not sizes:
        return {}
    positions = np.unravel_index(flat, tuple(sizes.values()))
    return dict(zip(sizes, positions, strict=True))


def flatten(variable: xr.Variable, rows: Mapping[Hashable, int], grid: Grid, extra: Hashable | None) -> Array:
    """Reshape an array to (row, column), with a third axis if `extra` is one of its dims.

    The dims `rows` make the rows, and the grid's batch dims the columns. Either axis has length 1 if the
    array has none of its dims.
    """
    variable = align.dense(variable)
    merged_axes = [rows, grid.batch_sizes]
    if extra in variable.dims:
        merged_axes.append({extra: variable.sizes[extra]})

    order: list[Hashable] = []
    full_shape: list[int] = []
    merged_shape = []
    for sizes in merged_axes:
        varies = any(dim in variable.dims for dim in sizes)
        lengths = [size if varies else 1 for size in sizes.values()]
        order.extend(sizes)
        full_shape.extend(lengths)
        merged_shape.append(math.prod(lengths))

    axes = [variable.dims.index(dim) for dim in order if dim in variable.dims]
    values = np.asarray(variable.values).transpose(axes)
    values = values.reshape([variable.sizes.get(dim, 1) for dim in order])
    return np.broadcast_to(values, full_shape).reshape(merged_shape)
