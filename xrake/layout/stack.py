"""Several variables as one array. The dims that all share stay, and the others lie one after another along `ENTRY`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xrake.core.arrays import Array, spans_of
from xrake.labels.axes import Axis

ENTRY = "variable entry"


@dataclass(frozen=True, eq=False)
class Stack:
    """The `dims` of each variable that some other lacks, and the `axes` of those."""

    dims: dict[Hashable, tuple[Hashable, ...]]
    axes: dict[Hashable, Axis]

    def sizes(self, name: Hashable) -> dict[Hashable, int]:
        return {dim: self.axes[dim].size for dim in self.dims[name]}

    @cached_property
    def spans(self) -> dict[Hashable, slice]:
        """The entries of each variable."""
        return dict(
            zip(self.dims, spans_of(math.prod(self.sizes(name).values()) for name in self.dims), strict=True)
        )

    @property
    def size(self) -> int:
        return max(span.stop for span in self.spans.values())

    @cached_property
    def positions(self) -> dict[Hashable, Array]:
        """The position of each entry along each dim, or 0 if its variable lacks that."""
        found = {dim: np.zeros(self.size, np.intp) for dim in self.axes}
        for name, span in self.spans.items():
            shape = tuple(self.sizes(name).values())
            for dim, at in zip(self.dims[name], np.indices(shape), strict=True):
                found[dim][span] = at.ravel()
        return found

    @cached_property
    def axis(self) -> Axis:
        """The entries, with a level for each way in which the aggregates of a variable cross."""
        levels: list[Array] = []
        for name, span in self.spans.items():
            axes = [self.axes[dim] for dim in self.dims[name]]
            crossings = sorted(itertools.product(*(range(len(axis.maps)) for axis in axes)), key=sum)
            for number, crossing in enumerate(crossings[1:]):
                if number == len(levels):
                    levels.append(np.full(self.size, -1))
                parents = np.array(
                    [
                        axis.maps[level][self.positions[axis.dim][span]]
                        for axis, level in zip(axes, crossing, strict=True)
                    ]
                )
                flat = np.ravel_multi_index(tuple(parents), [axis.size for axis in axes], mode="clip")
                levels[number][span] = np.where((parents >= 0).all(axis=0), span.start + flat, -1)
        return Axis(ENTRY, self.size, None, levels)

    def labels(self, entry: int | Array) -> tuple[Hashable, dict[Hashable, Any]]:
        """The variable of an entry, and its labels there."""
        name = next(name for name, span in self.spans.items() if entry < span.stop)
        return name, {dim: self.axes[dim].label(self.positions[dim][entry]) for dim in self.dims[name]}

    def joined(self, variables: Sequence[xr.Variable]) -> xr.Variable:
        """Join an array for each variable. Each is repeated along the dims that it lacks."""
        others = {dim: size for own in variables for dim, size in own.sizes.items() if dim not in self.axes}
        parts = []
        for name, variable in zip(self.dims, variables, strict=True):
            values = variable.set_dims(self.sizes(name) | others).data
            parts.append(_reshaped(values, len(self.dims[name]), (-1, *others.values())))
        return xr.Variable([ENTRY, *others], _reshaped(np.concatenate(parts), 1, (-1, *others.values())))

    def part(
        self,
        variable: xr.Variable,
        name: Hashable,
        along: Hashable = ENTRY,
        renamed: Mapping[Any, Any] | None = None,
    ) -> xr.Variable:
        """Take one variable back. Its dims may be `renamed`."""
        own = variable.isel({along: self.spans[name]}).transpose(along, ...)
        values = _reshaped(own.data, 1, (*self.sizes(name).values(), *own.shape[1:]))
        return xr.Variable(
            [*((renamed or {}).get(dim, dim) for dim in self.dims[name]), *own.dims[1:]], values
        )


def _reshaped(values: Any, leading: int, shape: tuple[int, ...]) -> Any:
    """Reshape the `leading` axes. Those of a chunked array become one chunk."""
    if hasattr(values, "rechunk"):
        values = values.rechunk(dict.fromkeys(range(leading), -1))
    return values.reshape(shape)
