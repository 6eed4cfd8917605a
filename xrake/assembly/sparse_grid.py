"""The entries of the data as flat cells and aggregates, for a sparse array."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xrake.advice import keyword
from xrake.assembly.grid import Grid, unravel
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import align
from xrake.labels.stored import look_up
from xrake.layout.aligned import Aligned

MOST_UNKNOWNS = 10_000_000
"""The largest sparse array whose absent cells are imputed, which takes as much memory as a dense one."""


class SparseGrid(Grid):
    """The stored entries, and the aggregates over them. Every dim is folded into the core.

    It works on `coords` and `data` alone, since the sparse package compiles its own operations.

    Attributes
    ----------
    fill
        The value of the entries that are not stored: 0 or NaN.
    flat
        The flat position of each entry in the data.
    """

    def __init__(self, aligned: Aligned, added: Array | None = None) -> None:
        """`added` holds the flat positions of cells to keep although they are not stored."""
        super().__init__(aligned, aligned.dims)
        self.fill = float(aligned.data.data.fill_value)
        _check_fill(aligned, self.fill)
        stored = self._stored(aligned, added)
        coords = unravel(stored, self.core_sizes)
        is_cell = np.logical_and.reduce([self.axes[dim].is_leaf[coords[dim]] for dim in self.core])
        if not is_cell.any():
            raise InputError("The data is empty: the sparse array stores no cell.")
        self.index = {dim: positions[is_cell] for dim, positions in coords.items()}
        self.shape = (int(is_cell.sum()),)
        aggregates = self._number_aggregates(stored[~is_cell])
        self.flat = np.concatenate([stored[is_cell], *aggregates])

    def _stored(self, aligned: Aligned, added: Array | None) -> Array:
        """Give the sorted flat positions of the entries that take part."""
        data = aligned.data
        if math.isnan(self.fill) and not aligned.options.masks:
            size = math.prod(self.core_shape)
            if size > MOST_UNKNOWNS:
                raise InputError(
                    "The sparse array's fill_value is NaN, so each of its absent cells would be an unknown to "
                    f"impute. Pass {keyword('missing', 'mask')} if they do not exist."
                )
            return np.arange(size)
        coords = data.data.asformat("coo").coords
        core_coords = [coords[data.get_axis_num(dim)] for dim in self.core]
        flat = np.ravel_multi_index(core_coords, self.core_shape)
        if added is not None:
            flat = np.append(flat, added)
        is_increasing = (flat[1:] > flat[:-1]).all()
        return flat if is_increasing else np.unique(flat)

    def _number_aggregates(self, stored: Array) -> list[Array]:
        """Record the families of aggregates, and return the flat positions of each.

        A family holds the aggregates that lie over some cell, and those that are `stored` over none.
        """
        stored_coords = unravel(stored, self.core_sizes)
        maps = {dim: self.axes[dim].maps for dim in self.core}
        choices = [range(len(of_dim)) for of_dim in maps.values()]
        flats = []
        for levels in itertools.product(*choices):
            if not any(levels):
                continue
            chosen = {dim: maps[dim][level] for dim, level in zip(self.core, levels, strict=True)}
            parents = [chosen[dim][self.index[dim]] for dim in self.core]
            has_parent = np.logical_and.reduce([positions >= 0 for positions in parents])
            parents = [positions[has_parent] for positions in parents]
            over_cells = np.ravel_multi_index(parents, self.core_shape)

            in_level = [np.isin(stored_coords[dim], chosen[dim]) for dim in self.core]
            in_family = np.logical_and.reduce(in_level)
            flat = np.union1d(over_cells, stored[in_family])
            codes = np.full(self.shape, -1)
            codes[has_parent] = np.searchsorted(flat, over_cells)
            self._add_family(len(flat), codes, levels)
            flats.append(flat)
        return flats

    def positions(self, entries: Array | slice) -> dict[Hashable, Array]:
        return unravel(self.flat[entries], self.core_sizes)

    def at_cells(self, variable: xr.Variable) -> Array:
        return np.atleast_1d(look_up(variable, self.index))

    def read_all(self, variable: xr.Variable, extra: Hashable | None = None) -> Array:
        if not variable.ndim:
            return np.asarray(variable.values).reshape(1, 1)
        at = {dim: positions[:, None] for dim, positions in self.positions(slice(None)).items()}
        shape = [len(self.flat), 1]
        if extra in variable.dims:
            at = {dim: positions[:, :, None] for dim, positions in at.items()}
            at[extra] = np.arange(variable.sizes[extra])
            shape.append(variable.sizes[extra])
        return np.broadcast_to(look_up(variable, at), shape)

    def write(
        self, cells: Array, aggregates: Array, extra: Sequence[Hashable] = (), fill: float | None = None
    ) -> xr.Variable:
        """Build a sparse array of the entries. By default floats get the data's fill value, and others 0."""
        import sparse

        values = np.concatenate([cells, aggregates[: self.aggregates]])[:, 0]
        flat = self.flat
        if self.families:
            order = np.argsort(flat)
            values = values[order]
            flat = flat[order]
        if fill is None:
            fill = self.fill if values.dtype.kind == "f" else 0

        # Each entry is stored once for every position along the extra dims.
        extra_shape = values.shape[1:]
        width = math.prod(extra_shape)
        shape = self.core_shape + extra_shape
        flat = (flat[:, None] * width + np.arange(width)).ravel()
        coords = np.array(np.unravel_index(flat, shape))
        array = sparse.COO(coords, values.ravel(), shape, has_duplicates=False, sorted=True, fill_value=fill)
        return xr.Variable([*self.core, *extra], array)


def _check_fill(aligned: Aligned, fill: float) -> None:
    """Refuse a fill value that raking would have to change."""
    if math.isnan(fill):
        return
    if fill != 0:
        raise InputError(f"A sparse array's fill_value must be 0 or NaN, not {fill}.")
    has_absent_cells = aligned.data.data.nnz < aligned.data.size
    if has_absent_cells and _dense_bounds_exclude_zero(aligned):
        raise InputError(
            "The absent cells of the sparse array are zeros, which must stay, and the bounds exclude zero. To bound "
            "the stored cells alone, pass sparse bounds, or give the array fill_value=NaN with "
            f"{keyword('missing', 'mask')}."
        )
    if aligned.loss.degree == 2:
        raise InputError(
            f"Under {keyword('loss', aligned.loss.name)} zeros may move, which would fill the sparse array. If "
            f"absent cells must stay empty, give the array fill_value=NaN and pass {keyword('missing', 'mask')}; "
            "otherwise make it dense."
        )


def _dense_bounds_exclude_zero(aligned: Aligned) -> bool:
    for name, sign in (("lower", 1), ("upper", -1)):
        bound = aligned.arguments.get(name)
        if bound is not None and not align.is_sparse(bound) and (bound * sign > 0).any():
            return True
    return False
