"""Make one array of the measure: from "area" and "duration", lengths of time, and lists of factors."""

from __future__ import annotations

import functools
import operator
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.arguments.margins import look_up
from xrake.arguments.quantities import plain
from xrake.arguments.relabel import relabel
from xrake.cf import areas, steps
from xrake.errors import InputError
from xrake.labels import align
from xrake.labels.axes import conform, read_axes
from xrake.labels.numeric import numeric
from xrake.options import Source


def read_measure(source: Source, data: xr.DataArray, measure: object, keeps_every_dim: bool) -> object:
    """Give the measure as a number or an array.

    Areas leave out a dim along which they are equal, unless the measure `keeps_every_dim`: an aggregate inside the
    array is a mean only over the dims that the measure has.
    """
    if not isinstance(measure, list | tuple):
        return _factor(source, data, measure, keeps_every_dim)
    if not measure:
        raise InputError(
            f"{argument('measure')} is an empty list. Name its factors, as in "
            f"{keyword('measure', ['area', 'duration'])}."
        )
    factors = [numeric(_factor(source, data, item, keeps_every_dim), "measure") for item in measure]
    axes = read_axes(data, {}, {}, None)
    variables = [_like(data, conform(factor, axes, "measure")).astype(float) for factor in factors]
    product = _labelled(functools.reduce(operator.mul, variables), data)
    units = [factor.attrs.get("units") if factor.ndim or factor.attrs else "1" for factor in factors]
    if all(isinstance(text, str) for text in units):
        product.attrs["units"] = " ".join(str(text) for text in units if text != "1") or "1"
    return product


def has_duration(source: Source, measure: object) -> bool:
    known = source.variables if isinstance(source, xr.Dataset) else source.coords
    items = measure if isinstance(measure, list | tuple) else [measure]
    return "duration" not in known and any(isinstance(item, str) and item == "duration" for item in items)


def _factor(source: Source, data: xr.DataArray, item: object, keeps_every_dim: bool) -> object:
    known = source.variables if isinstance(source, xr.Dataset) else source.coords
    if isinstance(item, str) and item in areas.MEASURES and item not in known:
        area, dims = areas.compact_area(data, source, areas.MEASURES[item])
        if keeps_every_dim:
            area = area.set_dims({dim: data.sizes[dim] for dim in dims})
        return _labelled(area, data).assign_attrs(units="m2")
    if isinstance(item, str) and item == "duration" and item not in known:
        return _labelled(steps.seconds_of(data, steps.time_coordinate(data)), data).assign_attrs(units="s")

    item = plain(look_up(source, item, "measure"))
    if not isinstance(item, xr.DataArray):
        return item
    is_cftime_difference = (
        item.dtype == object and item.size and hasattr(item.values.flat[0], "total_seconds")
    )
    if item.dtype.kind == "m" or is_cftime_difference:
        lengths = item.data.astype("m8[us]") if is_cftime_difference else item.data
        item = xr.DataArray(lengths / np.timedelta64(1, "s"), item.coords, item.dims, attrs={"units": "s"})
        # The difference of two bounds keeps their dim.
        item = item.squeeze(
            [dim for dim in item.dims if dim not in data.dims and item.sizes[dim] == 1], drop=True
        )
    return relabel(item, data, "measure", is_margin=False)


def _like(data: xr.DataArray, variable: xr.Variable) -> xr.Variable:
    """Chunk a factor as the data is, so that the product of a map and a series is never whole in memory."""
    chunks: dict[Hashable, tuple[int, ...]] = {
        dim: data.chunksizes[dim] for dim in variable.dims if dim in data.chunksizes
    }
    return align.dense(variable).chunk(chunks) if chunks and variable.ndim > 1 else align.dense(variable)


def _labelled(variable: xr.Variable, data: xr.DataArray) -> xr.DataArray:
    array = xr.DataArray(variable.data, dims=variable.dims)
    for dim in variable.dims:
        if dim in data.coords:
            array = array.assign_coords(align.own_coordinate(data, dim))
    return array
