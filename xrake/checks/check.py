"""A check that needs values, and so may have to wait for chunked data."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xrake.core.arrays import Array
from xrake.doubt import Doubt, doubt, raised
from xrake.labels import align


@dataclass(frozen=True)
class Check:
    """Some small reductions of the values, and the function that words them or returns None.

    Attributes
    ----------
    evidence
        The arguments of `word`: NumPy or dask objects, or lists of them.
    unless
        The bits of the doubts that, if they have been raised, make this one needless.
    """

    kind: Doubt
    word: Callable[..., str | None]
    evidence: tuple[Any, ...]
    unless: int = 0

    @property
    def is_lazy(self) -> bool:
        items = [item for part in self.evidence for item in (part if isinstance(part, list) else [part])]
        return any(map(is_lazy, items))

    def computed(self) -> Check:
        """The same check with its evidence in memory."""
        if not self.is_lazy:
            return self
        import dask

        return replace(self, evidence=dask.compute(*self.evidence))


def is_lazy(value: object) -> bool:
    return hasattr(type(value), "dask")


def settle(checks: Iterable[Check]) -> list[Check]:
    """Raise the doubts whose evidence is in memory, and return the checks that must wait."""
    waiting = []
    with np.errstate(all="ignore"):
        for check in checks:
            if check.is_lazy:
                waiting.append(check)
            elif not raised() & check.unless and (message := check.word(*check.evidence)):
                doubt(check.kind, message)
    return waiting


def can_be_reread(array: Any) -> bool:
    """In dask, `clone` and `bind` rename a task object but not what it refers to, and so would break its graph."""
    from dask.blockwise import Blockwise

    layers = [layer for layer in array.dask.layers.values() if not isinstance(layer, Blockwise)]
    return not any(getattr(task, "dependencies", None) for layer in layers for task in layer.values())


def reread(array: xr.DataArray) -> xr.Variable:
    """Give the values for a reduction. Chunks are read anew, or all would wait in memory for its verdict."""
    variable = array.variable.to_base_variable()
    if variable.chunks is None or not can_be_reread(variable.data):
        return variable
    from dask.graph_manipulation import clone

    return variable.copy(data=clone(variable.data))


def stored(variable: xr.Variable) -> Array:
    """The values as a NumPy or dask array; of a sparse array, those that it stores."""
    return variable.data.data if align.is_sparse(variable) else variable.data


def magnitude(variable: xr.Variable) -> Array:
    """The sum of the absolute values, NaN aside."""
    return np.nansum(np.abs(stored(variable)), dtype=float)


def count(variable: xr.Variable) -> Array:
    """The number of values that are not NaN."""
    values = stored(variable)
    known = np.sum(~np.isnan(values))
    if align.is_sparse(variable) and variable.data.fill_value == 0:
        return known + (variable.size - values.size)
    return known


def sample(variable: xr.Variable, count: int, along: Hashable | None = None) -> Array:
    """Take about `count` evenly spaced values, as a NumPy or dask array. With a dim, one such row for each label."""
    sizes = {dim: size for dim, size in variable.sizes.items() if dim != along}
    steps = dict.fromkeys(variable.dims, 1)
    left = float(count)
    for number, dim in enumerate(sorted(sizes, key=lambda dim: (sizes[dim], str(dim)))):
        steps[dim] = math.ceil(sizes[dim] / max(left ** (1 / (len(sizes) - number)), 1))
        left /= math.ceil(sizes[dim] / steps[dim])
    if align.is_sparse(variable):
        values = _thinned(variable.data.asformat("coo"), np.array(list(steps.values())))
    else:
        values = variable.data[tuple(slice(None, None, step) for step in steps.values())]
    if along is None:
        return values.ravel()
    return values.swapaxes(0, variable.get_axis_num(along)).reshape(variable.sizes[along], -1)


def _thinned(array: Any, steps: Array) -> Array:
    """Take every so many entries along each axis of a sparse array, as a dense one."""
    chosen = np.arange(array.nnz)
    for axis in np.argsort(-steps):
        chosen = chosen[array.coords[axis, chosen] % steps[axis] == 0]
    out = np.full(-(-np.array(array.shape) // steps), array.fill_value, array.dtype)
    out[tuple(array.coords[:, chosen] // steps[:, None])] = array.data[chosen]
    return out
