"""Attributes and encodings that stay true of a result, and that netCDF can hold."""

from __future__ import annotations

import numbers
import re
from collections.abc import Container, Hashable, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from xrake.cf import references

Attrs = dict[str, Any]

FORMAT = 1
"""The version of the result's layout, stored as ``xrake_format``."""

NODATA = "xrake_nodata"
"""The key, in a variable's encoding, of a raster's nodata value, which every format keeps."""


CODECS = ("zlib", "szip", "zstd", "bzip2", "blosc", "compression", "compressor", "compressors")
"""The keys by which xarray's engines tell of compression."""

_VALID = ("valid_max", "valid_min", "valid_range")
"""The attributes outside which a value is missing. They are in packed units if the values were."""

_OF_THE_VALUES = {
    "_FillValue",
    "_Unsigned",
    "actual_range",
    "add_offset",
    "ancillary_variables",
    "missing_value",
    "scale_factor",
    *_VALID,
    "least_significant_digit",
    "coordinates",
    "_ChunkSizes",
    "_QuantizeBitGroomNumberOfSignificantDigits",
    "_QuantizeBitRoundNumberOfSignificantBits",
    "_QuantizeGranularBitRoundNumberOfSignificantDigits",
}
"""Attributes that describe the input's values or their storage, and so are false of raked values."""


def inherited(variable: xr.Variable | xr.DataArray, drop: Container[str] = _OF_THE_VALUES) -> Attrs:
    """Return a variable's attributes but those in `drop`, with the references that its encoding holds."""
    attrs = references.of(variable) | variable.attrs
    return writable({name: value for name, value in attrs.items() if name not in drop})


def writable(attrs: Mapping[Any, object]) -> Attrs:
    """Return attributes in the forms that netCDF can hold."""
    return {str(name): _writable(value) for name, value in attrs.items() if value is not None}


def _writable(value: object) -> object:
    """Return the value if netCDF can hold it as an attribute, and otherwise its text."""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, str | bytes):
        return value
    if isinstance(value, numbers.Real):
        is_held = np.asarray(value).dtype.kind in "iuf" and not isinstance(value, np.float16 | np.longdouble)
        return value if is_held else float(value)
    if isinstance(value, list | tuple | np.ndarray):
        items = np.atleast_1d(np.asarray(value, object))
        if items.ndim == 1 and len(items):
            is_text = all(isinstance(item, str) for item in items)
            is_numeric = all(isinstance(item, numbers.Real) and not isinstance(item, bool) for item in items)
            if is_text or is_numeric:
                return value
    return str(value)


def tidy_coordinates(result: xr.Dataset) -> None:
    """Drop, in place, the encodings that would corrupt the coordinates. Times keep their units."""
    known = {*result.variables, *references.external(result)}
    for name in result.coords:
        variable = result.variables[name]
        encoding = variable.encoding
        if variable.attrs or encoding:
            was_packed = "scale_factor" in encoding or "add_offset" in encoding
            stale = ("_ChunkSizes", "actual_range", *(_VALID if was_packed else ()))
            variable.attrs = references.pruned(inherited(variable, drop=stale), known)

        is_index = variable.dims == (name,)
        is_time = variable.dtype.kind in "MO" and "units" in encoding
        kept = {}
        if is_time:
            kept = {key: encoding[key] for key in ("units", "calendar") if key in encoding}
            # Integers would need their fill value for a time that is missing.
            if is_index and "scale_factor" not in encoding and not variable.to_index().hasnans:
                kept["dtype"] = encoding.get("dtype", np.dtype(float))
            else:
                kept["dtype"] = np.dtype(float)
        if is_index and (is_time or variable.dtype.kind == "f"):
            kept["_FillValue"] = None  # CF allows no missing labels
        variable.encoding = kept


def store_alike(result: xr.Dataset, data: xr.DataArray, source: xr.Dataset | None) -> None:
    """Pass on, in place, the data's compression, its raster's nodata value and its record dim."""
    encoding = result.variables["raked"].encoding
    if any(data.encoding.get(key) for key in CODECS):
        encoding["zlib"] = True
    if NODATA in data.encoding:
        encoding[NODATA] = data.encoding[NODATA]
    if source is not None and (named := source.encoding.get("unlimited_dims")):
        result.encoding["unlimited_dims"] = [dim for dim in result.dims if dim in named]


def squared(units: str) -> str:
    """Square a UDUNITS string: term by term if it is a plain product, and otherwise as a whole."""
    if units in ("", "1"):
        return units
    as_a_whole = f"({units})^2"
    terms = []
    for term in units.split():
        match = re.fullmatch(r"([A-Za-z_]+)(-?\d+)?", term)
        if match is None:
            return as_a_whole
        symbol, exponent = match.groups(default="")
        is_substance = symbol.isupper() and exponent.isdigit()  # such as CO2
        if is_substance or symbol == "per":
            return as_a_whole
        terms.append(f"{symbol}{2 * int(exponent or 1)}")
    return " ".join(terms)


def flags(meanings: type[IntEnum], long_name: str) -> Attrs:
    """The CF attributes of a variable that holds members of an enum."""
    return {
        "long_name": long_name,
        "flag_values": np.array([member.value for member in meanings], np.int8),
        "flag_meanings": " ".join(member.name.lower() for member in meanings),
    }


def describe(data: xr.DataArray, names: Container[str]) -> dict[Hashable, Attrs]:
    """The attributes of each variable that is shaped like the data."""
    own = inherited(data)
    title = own.get("long_name", data.name or "value")

    # What the derived variables take over from the data.
    like_values = {}
    like_squares = {}
    error_name = {}
    if "grid_mapping" in own:
        like_values["grid_mapping"] = own["grid_mapping"]
        like_squares["grid_mapping"] = own["grid_mapping"]
    if "units" in own:
        like_values["units"] = own["units"]
        like_squares["units"] = squared(str(own["units"]))
    if "standard_name" in own:
        error_name["standard_name"] = f"{own['standard_name']} standard_error"

    ancillary = [name for name in ("standard_error", "variance", "solver_status") if name in names]
    return {
        "raked": {"long_name": f"raked {title}"} | own | {"ancillary_variables": " ".join(ancillary)},
        "observed": {"long_name": f"observed {title}"} | own,
        "observed_variance": {"long_name": f"variance of observed {title}"} | like_squares,
        "variance": {"long_name": f"variance of raked {title}"} | like_squares,
        "standard_error": {"long_name": f"standard error of raked {title}"} | error_name | like_values,
        "covariance": {"long_name": f"covariance of raked {title}"} | like_squares,
        "raked_lower": {"long_name": f"lower limit of raked {title}"} | like_values,
        "raked_upper": {"long_name": f"upper limit of raked {title}"} | like_values,
        "raked_draws": {"long_name": f"raked draws of {title}"} | like_values,
        "rounded": {"long_name": f"raked {title} in whole numbers"} | like_values,
        "multiplier": {"long_name": "dual value of each given aggregate"},
    }
