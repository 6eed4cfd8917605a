"""Repeat the data and the margins along the dims of `batch`, so that each label is a problem of its own."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.labels.numeric import numeric
from xrake.margin import Margin
from xrake.options import Statement


def repeat(statement: Statement) -> Statement:
    """Give every dim of the batch to the data and the totals."""
    for dim in statement.batch_dims:
        _check(statement, dim)
        holder = next((array for array in _arrays(statement) if dim in array.dims), None)
        if holder is None:
            dims = {other: None for array in _arrays(statement) for other in array.dims}
            raise InputError(
                f"{keyword('batch', dim)} is not a dim of the data or of any argument: {text.labels(dims)}."
            )
        if dim not in statement.data.dims:
            holder = _with_every_label(holder, statement, dim)
        margins = {name: _repeat_margin(margin, holder, dim) for name, margin in statement.margins.items()}
        statement = replace(statement, data=_repeat(statement.data, holder, dim), margins=margins)
    return statement


def _with_every_label(holder: xr.DataArray, statement: Statement, dim: Hashable) -> xr.DataArray:
    """An array with each label that any margin has, so that the order of the margins does not matter."""
    if dim not in holder.indexes:
        return holder
    index = holder.indexes[dim]
    for margin in statement.margins.values():
        other = getattr(margin.values, "indexes", {}).get(dim)
        if other is not None and not other.isin(index).all():
            index = index.append(other[~other.isin(index)])
    if len(index) == holder.sizes[dim]:
        return holder
    return xr.DataArray(np.zeros(len(index)), align.coordinate(dim, index), [dim])


def _check(statement: Statement, dim: Hashable) -> None:
    uses = {
        "draws": [statement.draws],
        "aggregate": statement.aggregate or (),
        "hierarchy": statement.hierarchy or (),
        "by": [key for margin in statement.margins.values() for key in margin.by or ()],
    }
    for name, dims in uses.items():
        if dim in dims:
            raise InputError(
                f"{dim!r} is in both {argument('batch')} and {argument(name)}, which joins its labels. Drop it from one."
            )
    data = statement.data
    if dim not in data.dims and dim in data.coords and data[dim].ndim:
        raise InputError(
            f"{keyword('batch', dim)} is a coordinate of the data, and not a dim. Give the totals a dim {dim!r}, and "
            "each of its groups is raked to its own."
        )


def _arrays(statement: Statement) -> Iterator[xr.DataArray]:
    """Every array of a call: first the data, then the totals, and then the rest."""
    margins = statement.every_margin.values()
    values = [statement.data, *(margin.values for margin in margins), *vars(statement).values()]
    for margin in margins:
        values += [*vars(margin).values(), *(margin.by or {}).values()]
    return (value for value in values if isinstance(value, xr.DataArray))


def _repeat_margin(margin: Margin, holder: xr.DataArray, dim: Hashable) -> Margin:
    if margin.values is not None:
        return replace(margin, values=_repeat(numeric(margin.values, "A margin"), holder, dim))
    # Bounds alone take their dims from each other.
    name = "lower" if margin.lower is not None else "upper"
    bound = _repeat(numeric(getattr(margin, name), "A margin's bound"), holder, dim)
    return replace(margin, lower=bound) if name == "lower" else replace(margin, upper=bound)


def _repeat(array: xr.DataArray, holder: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Add a first dim with the labels of `holder`. The values are a view, and take no memory."""
    if dim in array.dims:
        return array
    repeated = array.drop_vars([dim], errors="ignore").expand_dims({dim: holder.sizes[dim]})
    repeated.encoding = dict(array.encoding)
    if dim not in holder.coords:
        return repeated
    return repeated.assign_coords(align.own_coordinate(holder, dim))
