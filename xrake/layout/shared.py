"""The measure that the labels of some dims share, as causes share a population."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.labels.numeric import numeric

_SAME_MEASURE = 1e-6
"""Labels that share a measure may differ in it by this share, as after storage in float32."""


def shared_among(
    measure: object, data: xr.DataArray, shared: list[Hashable], aggregated: Iterable[Hashable]
) -> object:
    """Take the dims that are `shared` out of a measure, and give it the others that hold aggregates.

    An aggregate is a mean over the dims of the measure, and a sum over the rest.
    """
    if lacking := [dim for dim in shared if not isinstance(dim, Hashable) or dim not in data.dims]:
        raise InputError(
            f"{argument('shared_measure')} names {text.labels(lacking)}, which is not among the dims "
            f"{text.labels(data.dims)}."
        )
    if measure is None or not shared:
        return measure
    array = numeric(measure, "measure")
    for dim in [dim for dim in shared if dim in array.dims]:
        array = array.copy(data=align.dense(array.variable).data)
        if dim in array.indexes and dim in data.indexes:
            array = array.isel({dim: array.get_index(dim).isin(data.get_index(dim))})
        most = array.fillna(-np.inf).max([dim], keep_attrs=True)
        differs = (array < most * (1 - _SAME_MEASURE)).compute()
        if differs.any():
            first = np.unravel_index(differs.values.argmax(), differs.shape)
            place = {
                other: differs.get_index(other)[at] for other, at in zip(differs.dims, first, strict=True)
            }
            raise InputError(
                f"{keyword('shared_measure', dim)} says that its labels share one measure, but that differs along "
                f"it, as at {text.place(place)}. Give it one value there, or drop {argument('shared_measure')}."
            )
        array = most.where(most > -np.inf)
    for dim in aggregated:
        if dim not in shared and dim not in array.dims and dim in data.indexes:
            array = array.drop_vars([dim], errors="ignore").expand_dims({dim: data.get_index(dim)})
    return array
