"""Attributes and encodings that stay true of a result, and that netCDF can hold."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

FORMAT = 1
"""The version of the result's layout, stored as ``xrake_format``."""

_OF_THE_VALUES = {
    "_FillValue",
    "_Unsigned",
    "actual_range",
    "add_offset",
    "ancillary_variables",
    "missing_value",
    "scale_factor",
    "valid_max",
    "valid_min",
    "valid_range",
    "least_significant_digit",
    "coordinates",
    "_ChunkSizes",
}
_REFERENCES = ("bounds", "cell_measures", "climatology", "formula_terms", "grid_mapping")


def inherited(attrs: Mapping[Any, Any], variables: Any, drop: Any = _OF_THE_VALUES) -> dict[str, Any]:
    """Keep what still holds: not packing, ranges, or the names of variables that were left behind."""
    kept = {
        str(name): _writable(value) for name, value in attrs.items() if name not in drop and value is not None
    }
    for name in _REFERENCES:
        if name in kept and any(w not in variables for w in str(kept[name]).split() if not w.endswith(":")):
            del kept[name]
    return kept


def _writable(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, str | bytes | numbers.Real):
        return value
    if isinstance(value, list | tuple | np.ndarray) and len(np.atleast_1d(np.asarray(value, object))):
        flat = np.asarray(value, object)
        if flat.ndim <= 1 and any(
            all(isinstance(v, kind) and not isinstance(v, bool) for v in flat.ravel())
            for kind in (str, numbers.Real)
        ):
            return value
    return str(value)


def tidy_coordinates(result: xr.Dataset) -> None:
    """Drop, in place, the encodings that would corrupt the coordinates. Times keep their units."""
    for name in result.coords:
        variable = result.variables[name]
        if variable.attrs:
            variable.attrs = inherited(variable.attrs, result.variables, ("_ChunkSizes", "actual_range"))
        kept = {}
        if variable.dtype.kind in "MO" and "units" in variable.encoding:
            kept = {key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding}
            # Integers would need their fill value for a time that is missing.
            whole = variable.dims == (name,) and "scale_factor" not in variable.encoding
            kept["dtype"] = variable.encoding.get("dtype", np.dtype(float)) if whole else np.dtype(float)
        if variable.dims == (name,) and (variable.dtype.kind == "f" or kept):
            kept["_FillValue"] = None  # CF allows no missing labels
        variable.encoding = kept


def squared(units: str) -> str:
    """Square a UDUNITS string."""
    if units in ("", "1"):
        return units
    terms = [re.fullmatch(r"([A-Za-z_]+)(-?\d+)?", term) for term in units.split()]
    # CO2 is a substance, and 'per' is a word.
    if all(
        term and term[1] != "per" and not (term[1].isupper() and (term[2] or "").isdigit()) for term in terms
    ):
        return " ".join(f"{term[1]}{2 * int(term[2] or 1)}" for term in terms if term)
    return f"({units})^2"


def flags(meanings: Any, long_name: str) -> dict[str, Any]:
    """The CF attributes of a variable that holds members of an enum."""
    return {
        "long_name": long_name,
        "flag_values": np.array([member.value for member in meanings], np.int8),
        "flag_meanings": " ".join(member.name.lower() for member in meanings),
    }


def describe(data: xr.DataArray, names: Any) -> dict[Hashable, dict[str, Any]]:
    """The attributes of each variable that is shaped like the data."""
    own = inherited(data.attrs, data.coords)
    title = own.get("long_name", data.name or "value")
    mapping = {"grid_mapping": own["grid_mapping"]} if "grid_mapping" in own else {}
    units = mapping | ({"units": own["units"]} if "units" in own else {})
    square = mapping | ({"units": squared(str(own["units"]))} if "units" in own else {})
    error = {"standard_name": f"{own['standard_name']} standard_error"} if "standard_name" in own else {}
    ancillary = [name for name in ("standard_error", "variance", "solver_status") if name in names]
    return {
        "raked": {"long_name": f"raked {title}"} | own | {"ancillary_variables": " ".join(ancillary)},
        "observed": {"long_name": f"observed {title}"} | own,
        "observed_variance": {"long_name": f"variance of observed {title}"} | square,
        "variance": {"long_name": f"variance of raked {title}"} | square,
        "standard_error": {"long_name": f"standard error of raked {title}"} | error | units,
        "covariance": {"long_name": f"covariance of raked {title}"} | square,
        "raked_draws": {"long_name": f"raked draws of {title}"} | units,
        "rounded": {"long_name": f"raked {title} in whole numbers"} | units,
        "multiplier": {"long_name": "dual value of each given aggregate"},
    }
