"""Check that an argument holds plain, decoded numbers."""

from __future__ import annotations

import numbers

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xrake.advice import either, in_python
from xrake.errors import InputError
from xrake.labels import text
from xrake.labels.align import is_sparse

_FILL_ATTRIBUTES = ("_FillValue", "missing_value")
"""The CF attributes that name a number which stands for NaN."""

_PACKING_ATTRIBUTES = {"scale_factor": 1, "add_offset": 0}
"""The CF attributes that pack values, each with the value at which it changes nothing."""


def numeric(value: object, what: str) -> xr.DataArray:
    """Check that an argument is a number or a DataArray of numbers, and return it as a DataArray."""
    if isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = xr.DataArray(value)
    if not isinstance(value, xr.DataArray):
        raise InputError(
            f"{what} must be a number or a DataArray, not {type(value).__name__}: "
            "arrays are matched by dim name and label, never by position."
        )
    value = _as_numpy(value)
    if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biuf":
        raise InputError(
            f"{what} must hold real numbers, but its dtype is {value.dtype}."
            + in_python(" If it is numbers kept as text or objects, convert it with .astype(float).")
        )
    unapplied = _unapplied_attributes(value)
    if unapplied:
        raise InputError(
            f"{what} is not decoded: it has the attributes {text.labels(unapplied)}."
            + either(" Apply them with xr.decode_cf, or delete", " Apply them, or delete")
            + " them if they no longer hold."
        )
    if value.size == 0:
        empty = [dim for dim, size in value.sizes.items() if size == 0]
        raise InputError(f"{what} is empty along {text.labels(empty)}. Check the selection that made it.")
    return value


def _as_numpy(array: xr.DataArray) -> xr.DataArray:
    """Convert pandas' nullable numbers, with NaN for null, and numbers in the other byte order."""
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        return array if dtype.isnative else array.copy(data=array.data.astype(dtype.newbyteorder("=")))
    if not pd.api.types.is_numeric_dtype(dtype):
        return array
    values = pd.Series(array.data)
    is_boolean = dtype.kind == "b" and not values.hasnans
    return array.copy(data=values.to_numpy(bool) if is_boolean else values.to_numpy(float, na_value=np.nan))


def _unapplied_attributes(array: xr.DataArray) -> list[str]:
    """List the CF attributes that would change the values if the array were decoded."""
    names = [name for name in _FILL_ATTRIBUTES if _holds_fill(array, array.attrs.get(name))]
    for name, neutral in _PACKING_ATTRIBUTES.items():
        if np.any(array.attrs.get(name, neutral) != neutral):
            names.append(name)
    is_unsigned = str(array.attrs.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i"
    if is_unsigned and (array.chunks is not None or (array.data < 0).any()):
        names.append("_Unsigned")
    return names


def _holds_fill(array: xr.DataArray, fill: ArrayLike | None) -> bool:
    """Whether an array holds its fill value. A lazy one is taken to, since it is not read here."""
    if fill is None or is_sparse(array):
        return False
    fills = np.asarray(fill)
    if fills.dtype.kind not in "iuf" or np.isnan(fills).all():
        return False
    if array.chunks is not None:
        return True
    return bool(np.isin(array.values, fills.astype(array.dtype)).any())
