"""Apply a function to the chunks of a problem's arrays. A block of its result is any Python object.

All of it is `dask.array.blockwise`, which lines up the axes that share an index. A dim that is cut has one
index in every array. Any other axis has an index of its own, so each task gets the whole of it.

The function and the outline grow with the whole problem, so they are one node of the graph. A task carries only
the names of that node and of its chunks, which keeps the bytes of the graph linear in the data.
"""

from __future__ import annotations

import operator
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.core import flatten
from numpy.typing import DTypeLike

from xrake.core.arrays import Array, boxed
from xrake.defaults import xarray_defaults
from xrake.labels import align
from xrake.layout.aligned import Aligned, Key

# An argument of blockwise: an array with the index of each axis, or a plain value with None.
_Operand = tuple[object, tuple[str, ...] | None]

# dask's chunk size for an axis that is not cut.
_WHOLE = -1


@dataclass(frozen=True)
class Objects:
    """A dask array that holds one object for each chunk along `dims`."""

    array: da.Array
    dims: Sequence[Hashable]


@dataclass(frozen=True)
class _Task:
    """What `Blocks.map` runs on one chunk: it names the blocks that dask passes, and calls the function."""

    function: Callable[..., object]
    outline: Aligned
    keys: list[Key]
    dims: list[Hashable]

    def __call__(self, *blocks: Any) -> object:
        end_of_arrays = len(self.keys)
        end_of_positions = end_of_arrays + len(self.dims)
        arrays = dict(zip(self.keys, blocks[:end_of_arrays], strict=True))
        positions = dict(zip(self.dims, blocks[end_of_arrays:end_of_positions], strict=True))
        objects = blocks[end_of_positions:]
        with np.errstate(all="ignore"):
            return self.function(self.outline, arrays, positions, *objects)


@xarray_defaults()
def _run(task: Array, *blocks: Any) -> object:
    """Call a function that is `boxed`."""
    return task.item()(*blocks)


class Blocks:
    """The arrays of a problem, all cut into `chunks` along the data's dims and whole along the others."""

    def __init__(
        self,
        aligned: Aligned,
        chunks: Mapping[Hashable, tuple[int, ...]],
    ) -> None:
        variables = aligned.variables
        self.outline = aligned.outline()
        self.chunks = chunks
        self._index_of_dim = {dim: f"d{number}" for number, dim in enumerate(chunks)}
        self.indices = {key: self._indices_of_array(key, item.dims) for key, item in variables.items()}
        self.arrays = {key: self._cut(key, item) for key, item in variables.items()}

    def _is_cut(self, key: Key, dim: Hashable) -> bool:
        """Whether an array is cut along a dim. A total needs all its cells, so only the batch cuts it."""
        return dim in self.chunks and self.outline.cuts(key, dim)

    def _indices_of_array(self, key: Key, dims: Iterable[Hashable]) -> tuple[str, ...]:
        return tuple(self._index_of_dim[dim] if self._is_cut(key, dim) else f"{key}:{dim}" for dim in dims)

    def _indices_of_dims(self, dims: Iterable[Hashable]) -> tuple[str, ...]:
        return tuple(self._index_of_dim[dim] for dim in dims)

    def _operand(self, objects: Objects) -> _Operand:
        return objects.array, self._indices_of_dims(objects.dims)

    def _cut(self, key: Key, variable: xr.Variable) -> da.Array:
        """Return a variable as a dask array with the problem's chunks."""
        cuts = tuple(self.chunks[dim] if self._is_cut(key, dim) else _WHOLE for dim in variable.dims)
        if variable.chunks is not None:
            return variable.data.rechunk(cuts)
        # A sparse array stays sparse only if every task gets the whole of it.
        if any(cut != _WHOLE for cut in cuts):
            variable = align.dense(variable)
        # name=False spares dask a pass over the values to hash them.
        return da.from_array(variable.data, cuts, name=False, asarray=False)

    def map(
        self,
        function: Callable[..., object],
        dims: Sequence[Hashable],
        keys: Iterable[Key],
        *objects: Objects,
    ) -> Objects:
        """Call ``function(outline, arrays, positions, *objects)`` for each chunk along `dims`.

        `arrays` holds the chunk of each array in `keys`, and `positions` where it lies along each of `dims`.
        """
        keys = list(keys)
        task = _Task(function, self.outline, keys, list(dims))
        operands: list[_Operand] = [(da.from_array(boxed(task), (), name=False), ())]
        operands += [(self.arrays[key], self.indices[key]) for key in keys]
        for dim in dims:
            cuts = self.chunks[dim]
            positions = da.arange(sum(cuts), chunks=(cuts,))
            operands.append((positions, self._indices_of_dims([dim])))
        operands += [self._operand(item) for item in objects]

        results = _blockwise(_run, self._indices_of_dims(dims), operands, concatenate=True)
        return Objects(results, dims)

    def collect(self, objects: Objects, dims: Sequence[Hashable]) -> Objects:
        """For each chunk along `dims`, gather the objects along the other dims into one list."""
        lists = _blockwise(_flat_list, self._indices_of_dims(dims), [self._operand(objects)])
        return Objects(lists, dims)

    def add_up(self, objects: Objects, name: str, shape: tuple[int, ...]) -> da.Array:
        """Add up the small arrays that the objects hold under `name`."""
        indices = self._indices_of_dims(objects.dims)
        arrays = _blockwise(operator.getitem, indices, [self._operand(objects), (name, None)])
        axes = {f"new:{axis}": size for axis, size in enumerate(shape)}
        return _blockwise(_sum, tuple(axes), [(arrays, indices)], float, new_axes=axes)

    def pick(
        self, objects: Objects, name: str, sizes: Mapping[Hashable, int], dtype: DTypeLike
    ) -> xr.Variable:
        """Join the arrays that the objects hold under `name` into one variable, with the dims of `sizes`."""
        indices = []
        new_axes = {}
        for dim, size in sizes.items():
            if dim in objects.dims:
                index = self._index_of_dim[dim]
            else:
                index = f"new:{dim}"
                new_axes[index] = size
            indices.append(index)
        operands = [self._operand(objects), (name, None)]
        array = _blockwise(operator.getitem, tuple(indices), operands, dtype, new_axes=new_axes)
        return xr.Variable(list(sizes), array)


def _flat_list(nested: object) -> list[Any]:
    """Flatten what blockwise passes, which is one level of lists for each index that the output lacks."""
    if isinstance(nested, list):
        return list(flatten(nested))
    return [nested]


def _sum(nested: object) -> Array:
    return np.sum(_flat_list(nested), axis=0)


def with_whole(function: Callable[..., object], arrays: Sequence[da.Array], dtype: DTypeLike) -> da.Array:
    """Call a function on some small arrays, each as a whole, for one number."""
    operands: list[_Operand] = [(da.from_array(boxed(function), (), name=False), ())]
    operands += [
        (array, tuple(f"{n}:{axis}" for axis in range(array.ndim))) for n, array in enumerate(arrays)
    ]
    return _blockwise(_run, (), operands, dtype, concatenate=True)


def after(array: da.Array, other: da.Array) -> da.Array:
    """Make each chunk of an array wait for one number."""
    indices = tuple(map(str, range(array.ndim)))
    return _blockwise(_first, indices, [(array, indices), (other, ())], array.dtype)


def _first(values: Array, _: object) -> Array:
    return values


def _blockwise(
    function: Callable[..., object],
    indices: tuple[str, ...],
    operands: Iterable[_Operand],
    dtype: DTypeLike = object,
    **options: Any,
) -> da.Array:
    """Call dask's blockwise. Given a name and a meta, it neither hashes the function nor tries it out."""
    arguments = [item for operand in operands for item in operand]
    return da.blockwise(
        function,
        indices,
        *arguments,
        name=f"rake-{uuid.uuid4().hex}",
        dtype=dtype,
        meta=np.zeros((0,) * len(indices), dtype),
        align_arrays=False,
        **options,
    )
