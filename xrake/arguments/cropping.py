"""Leave out the totals that lie wholly outside the data's extent. A label that is only unknown stays."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrake.cf import periods
from xrake.cf.horizontal import kind_of
from xrake.core.arrays import Array
from xrake.labels.spelling import fold, labels_of, periods_of
from xrake.layout.layout import Layout
from xrake.layout.targets import Target
from xrake.margin import Margin

_NOT_GIVEN = {"values": np.nan, "lower": -np.inf, "upper": np.inf}
_OF_TIME = ("time", "year", "month", "quarter", "week", "day", "date")


def without_totals(margin: Margin, dim: Hashable, labels: pd.Index) -> Margin:
    along = next(
        (array for name in _NOT_GIVEN if dim in getattr(array := getattr(margin, name), "indexes", ())), None
    )
    if along is None or not len(labels):
        return margin
    changes: dict[str, Any] = {}
    for name, nothing in _NOT_GIVEN.items():
        if (given := getattr(margin, name)) is not None:
            own = (given if dim in getattr(given, "indexes", ()) else along)[dim].reset_coords(drop=True)
            given = xr.DataArray(given) if np.isscalar(given) else given
            changes[name] = given.where(own.copy(data=~own.to_index().isin(labels)), nothing).assign_attrs(
                given.attrs
            )
            changes[name].encoding = given.encoding
    return replace(margin, **changes)


def cropped(layout: Layout) -> Layout:
    margins = {}
    for target in layout.targets:
        margin = target.margin
        for dim, axis in target.axes.items():
            if axis.index is not None and dim not in target.new:
                margin = without_totals(margin, dim, axis.index[_are_beyond(layout, target, dim, axis.index)])
        margins[target.name] = margin
    return layout.with_totals(margins)


def _are_beyond(layout: Layout, target: Target, dim: Hashable, index: pd.Index) -> Array:
    """Times and places before the first that the data reaches, or after the last; and the regions of a larger mask."""
    grouping = target.groupings.get(dim)
    found = target.kept[dim] if grouping is None else grouping.codes.values
    is_reached = np.bincount(found.ravel() + 1, minlength=len(index) + 1)[1:] > 0
    mask = (target.margin.by or {}).get(dim)
    is_in_the_mask = index.isin(labels_of(mask)) if isinstance(mask, xr.DataArray) else False

    spelled = periods_of(index) if index.dtype.kind in "OUST" else None
    ordered = index if spelled is None else spelled
    dims = [dim] if grouping is None else grouping.source.dims
    is_an_axis = (
        periods.holds_times(ordered)
        or (index.dtype.kind in "iuf" and fold(dim) in _OF_TIME)
        or (len(dims) == 1 and dims[0] == dim and kind_of(layout.data, dim) is not None)
    )
    if not is_an_axis:
        return ~is_reached & is_in_the_mask
    return np.asarray((ordered < ordered[is_reached].min()) | (ordered > ordered[is_reached].max()))
