"""The classes of cells that lie under the same totals, and the way between a chunk and their table."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xrake.chunked.border import Border, border_of
from xrake.chunked.chunk import Chunk
from xrake.core.arrays import Array
from xrake.core.operators.grouped import Groups
from xrake.layout.aligned import Aligned, Key


@dataclass(frozen=True)
class Classes:
    """The axes of the table of classes: some dims of the data, some groupings, and the sign.

    Attributes
    ----------
    dims
        The size of each dim that a margin keeps, or along which the weights vary.
    groups
        The size of each distinct grouping, with one more place, the first, for the cells in no group.
    group_of
        For each grouping of each margin, the one in `groups` that it equals.
    inherited
        The groupings that vary only along `dims`. The table has them as the data has, so they need no axis.
    signs
        2 if the loss takes negative cells, which get another factor than positive ones, and otherwise 1.
    overlaps
        For each dim on which a margin cuts across the cells: the group of each cell, and the shares of each group.
    border
        Under a split, the parts of the cells on a border. Its grouping has a last place for those cells.
    """

    dims: dict[Hashable, int]
    groups: dict[Key, int]
    group_of: dict[Key, Key]
    inherited: list[Key]
    signs: int
    overlaps: dict[Key, tuple[Array, csr_array]]
    border: Border | None = None

    @staticmethod
    def of(aligned: Aligned) -> Classes:
        """Find the axes of a problem's table."""
        weighted = aligned.arguments["weights"].dims if "weights" in aligned.arguments else ()
        dims = {}
        for dim, axis in aligned.axes.items():
            if dim in weighted or any(dim in target.kept for target in aligned.margins):
                dims[dim] = axis.size

        distinct: dict[int, Key] = {}
        groups = {}
        group_of = {}
        inherited = []
        overlaps = {}
        for target in aligned.margins:
            for dim, codes in target.codes.items():
                key = (target.name, "by", dim)
                if set(codes.dims) <= set(dims):
                    inherited.append(key)
                    continue
                group_of[key] = distinct.setdefault(id(codes), key)
                groups[group_of[key]] = target.axes[dim].size + 1
            for dim, shares in target.shares.items():
                if dim not in dims:
                    key = (target.name, "by", dim)
                    overlaps[key] = shares.merged()
                    groups[key] = overlaps[key][1].shape[1] + 1
            if target.split:
                key = (target.name, "by", target.new[0])
                group_of[key] = key
                groups[key] = target.axes[target.new[0]].size + 2

        signs = 2 if aligned.loss.signed else 1
        return Classes(dims, groups, group_of, inherited, signs, overlaps)

    def with_codes(self, aligned: Aligned) -> tuple[Classes, Aligned]:
        """Give the margins the codes of the groups that stand for their shares. Under a split, find the border too."""
        classes = self
        margins = []
        for margin in aligned.margins:
            codes = dict(margin.codes)
            for (name, _, dim), (numbers, _) in self.overlaps.items():
                if name == margin.name:
                    codes[dim] = xr.Variable([dim], numbers)
            if margin.split:
                border, codes[margin.new[0]] = border_of(margin)
                classes = replace(self, border=border)
            margins.append(replace(margin, codes=codes, coefficients=None))
        return classes, replace(aligned, margins=margins)

    def size(self, batch: list[Hashable]) -> int:
        """Count the classes in one problem, signs aside."""
        sizes = [size for dim, size in self.dims.items() if dim not in batch]
        return math.prod(sizes) * math.prod(self.groups.values())


class Box:
    """The part of the table, signs aside, in which the cells of one chunk lie.

    The chunk is summed one set of axes at a time: first those that no class depends on, and then those of each
    grouping. So the codes and the measure keep the shapes that they were given in.

    Attributes
    ----------
    slices, shape
        Where the box lies in the table.
    """

    def __init__(self, classes: Classes, chunk: Chunk) -> None:
        self.signs = classes.signs
        positions = []
        for dim in classes.dims:
            positions.append(chunk.along([dim], chunk.at[dim] - chunk.origin(dim)))
        positions += [np.add(chunk.get(key), 1, dtype=np.int32) for key in classes.groups]
        self.slices = tuple(slice(int(at.min()), int(at.max()) + 1) for at in positions)
        self.shape = tuple(side.stop - side.start for side in self.slices)

        varying = [number for number, length in enumerate(self.shape) if length > 1]
        sets = _linked_axes({number: _long_axes(positions[number]) for number in varying})
        self._summed = tuple(set(range(len(chunk.dims))).difference(*sets))
        # The checks let a measure that is not finite pass only on cells that do not exist.
        self._measure = np.nan_to_num(chunk.measure, posinf=0) if "measure" in chunk.arrays else None
        self._groups = []
        # The axes of the table, in the order in which they lie along the chunk's.
        self._order = [number for axes in sorted(sets) for number in sets[axes]]
        self._order += [number for number in range(len(positions)) if number not in varying]
        self._summed_shape = [1] * len(chunk.dims)
        for axes, numbers in sorted(sets.items()):
            size = math.prod(self.shape[number] for number in numbers)
            self._summed_shape[axes[0]] = size
            is_kept_as_it_is = len(numbers) == 1 and numbers[0] < len(classes.dims)
            if not is_kept_as_it_is:
                self._groups.append(Groups(axes, self._codes(positions, numbers), size, self._weights(axes)))

    def _codes(self, positions: list[Array], numbers: list[int]) -> Array:
        """Number the combinations of positions along these axes of the table."""
        codes = positions[numbers[0]] - self.slices[numbers[0]].start
        for number in numbers[1:]:
            codes = codes * self.shape[number] + (positions[number] - self.slices[number].start)
        return codes

    def _weights(self, axes: tuple[int, ...]) -> Array | None:
        """Hand the measure to the groups along these axes, if it varies along no other."""
        measure = self._measure
        if measure is None or not set(_long_axes(measure)) <= set(axes):
            return None
        self._measure = None
        return measure

    def sum(self, values: Array) -> Array:
        """Add up the values times the measure in each class."""
        measured = () if self._measure is None else _long_axes(self._measure)
        values = _sum_over(values, tuple(axis for axis in self._summed if axis not in measured))
        if self._measure is not None:
            values = _sum_over(values * self._measure, self._summed)
        for groups in self._groups:
            values = groups.sum(values)
        in_order = values.reshape([self.shape[number] for number in self._order])
        return in_order.transpose(np.argsort(self._order))

    def broadcast(self, table: Array) -> Array:
        """Give each cell its class's value in the whole table, in an array that broadcasts to the chunk."""
        values = table[self.slices].transpose(self._order).reshape(self._summed_shape)
        for groups in self._groups:
            values = groups.broadcast(values)
        return values


def _long_axes(values: Array) -> tuple[int, ...]:
    return tuple(axis for axis, length in enumerate(values.shape) if length > 1)


def _linked_axes(axes_of: dict[int, tuple[int, ...]]) -> dict[tuple[int, ...], list[int]]:
    """Join the sets of axes that overlap, and list the numbers of those in each union."""
    unions: dict[tuple[int, ...], list[int]] = {}
    for number, axes in axes_of.items():
        overlapping = [other for other in unions if set(other) & set(axes)]
        numbers = [earlier for other in overlapping for earlier in unions.pop(other)]
        unions[tuple(sorted(set(axes).union(*overlapping)))] = [*numbers, number]
    return unions


def _sum_over(values: Array, axes: tuple[int, ...]) -> Array:
    count = math.prod(values.shape[axis] for axis in axes)
    if count == 1:
        return values
    # Flags are counted in the narrowest integers that serve, which is several times quicker.
    dtype = np.min_scalar_type(count) if values.dtype == bool else float
    return values.sum(axes, dtype, keepdims=True)
