"""From what the tasks found to the variables of a result."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import xarray as xr
from numpy.typing import DTypeLike

from xrake.labels import align
from xrake.result.outputs import unmatched_fill
from xrake.result.schema import Schema
from xrake.result.views import OF_A_MARGIN

SHAPED_LIKE_THE_DATA = ("raked", "variance", "standard_error", "observed_variance")

Pick = Callable[[str, dict[Hashable, int], DTypeLike], xr.Variable]
"""Gives a variable as the tasks found it, from its name, its sizes there and its type."""


def variable_of(schema: Schema, name: str, pick: Pick) -> xr.Variable:
    """In a task a margin follows the data along the batch dims; here it gets its own labels back."""
    aligned = schema.aligned
    sizes = schema.sizes
    dims, dtype = schema.variables[name]
    kind, _, margin = name.partition("_")
    target = next((t for t in aligned.margins if t.name == margin and kind in OF_A_MARGIN), None)
    axes = {} if target is None else target.result_axes(aligned.every_axis)
    renamed = {axis.dim: dim for dim, axis in axes.items() if dim in aligned.batch and axis.dim != dim}
    dims_in_task = [renamed.get(dim, dim) for dim in dims]
    variable = pick(name, {dim: sizes[dim] for dim in dims_in_task}, dtype)
    if target is not None and renamed:
        order = {dim: align.inverse(target.kept[dim], sizes[own]) for own, dim in renamed.items()}
        variable = align.reorder(variable, order, unmatched_fill(kind, target))
    return xr.Variable(dims, variable.data.astype(dtype, copy=False))
