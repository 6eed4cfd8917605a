"""Which stored values are missing: fill values, default fills and valid ranges (CF section 2.5.1).

xarray applies only the fill values that a variable declares. So every other missing value is turned into
one declared fill value here, as it is read, and xarray does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.core import indexing

from xrake.core.arrays import Array
from xrake.errors import InputError, warn
from xrake.result.metadata import Attrs

NO_FILL = "xrake_no_fill"
"""The attribute of saved integers among which netCDF's default fill value is a number like any other."""

_RANGES = ("valid_range", "valid_min", "valid_max")
_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")

_IN_STORED_TYPE = (*_RANGES, *_FILLS, "flag_values", "flag_masks", "actual_range")
"""The attributes that ``_Unsigned`` applies to, as it does to the values."""

_INSPECTED_VALUES = 2**22
"""The most values that are read on opening a variable lazily: a mask, but not a long series of grids."""


@dataclass(frozen=True)
class Rule:
    """The stored values that are missing, and the type in which they are to be read."""

    dtype: np.dtype
    fills: tuple[Any, ...]
    low: Any = -math.inf
    high: Any = math.inf

    @property
    def has_range(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    @property
    def fill(self) -> Any:
        """One missing value to stand for them all, or None if no value of the type is missing."""
        if self.fills:
            return self.fills[0]
        if self.dtype.kind == "f":
            return self.dtype.type(np.nan) if self.has_range else None
        limits = np.iinfo(self.dtype)
        outside = [end for end in (limits.min, limits.max) if not self.low <= end <= self.high]
        return self.dtype.type(outside[0]) if outside else None

    def is_missing(self, stored: Array) -> Array:
        values = stored.astype(self.dtype, copy=False)
        return np.isin(values, self.fills) | (values < self.low) | (values > self.high)

    def apply(self, stored: Array) -> Array:
        values = stored.astype(self.dtype, copy=False)
        if self.fill is None:
            return values
        return np.where(self.is_missing(values), self.fill, values)


class _Filled(xr.backends.BackendArray):
    """A variable of a file, to which a rule is applied as each part is read."""

    def __init__(self, stored: xr.Variable, rule: Rule) -> None:
        self.stored = stored
        self.rule = rule
        self.shape = stored.shape
        self.dtype = rule.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        return self.rule.apply(self.stored[key].values)


def with_one_fill(name: Hashable, stored: xr.Variable, *, is_loaded: bool, is_result: bool) -> xr.Variable:
    """Return an undecoded variable in which every missing value is its ``_FillValue``.

    Integers become floats if any is missing. To tell, they are read now, unless they are many and not loaded.
    """
    if stored.dtype.kind not in "iuf":
        return stored
    attrs = dict(stored.attrs)
    dtype = _apply_sign(stored.dtype, attrs)
    _check_packing(name, attrs)
    is_packed = any(key in attrs for key in _PACKING)
    is_declared = any(key in attrs for key in _FILLS)

    # CF allows no missing label, so a range on labels is a mistake. A time may still be unwritten.
    is_index = stored.dims == (name,)
    is_plain_index = is_index and "since" not in str(attrs.get("units"))
    is_complete = bool(attrs.pop(NO_FILL, False)) or (is_result and dtype.kind != "f")
    fills = _take_fills(attrs, stored.dtype, dtype, with_default=not (is_plain_index or is_complete))
    rule = Rule(dtype, fills)
    if not is_index and not is_result:
        rule = _with_range(rule, name, stored, attrs)
    if is_packed:
        attrs = {key: value for key, value in attrs.items() if key not in _RANGES}

    may_stay_whole = dtype.kind != "f" and not is_packed and not is_declared and rule.fill is not None
    is_inspected = may_stay_whole and (is_loaded or stored.size <= _INSPECTED_VALUES)
    if is_inspected and not rule.is_missing(stored.values).any():
        rule = Rule(dtype, ())
    if rule.fill is not None:
        attrs["_FillValue"] = rule.fill

    if rule.has_range or len(rule.fills) > 1 or dtype.kind != stored.dtype.kind:
        data = indexing.LazilyIndexedArray(_Filled(stored.to_base_variable(), rule))
        return xr.Variable(stored.dims, data, attrs, stored.encoding | {"dtype": dtype})
    unchanged = stored.copy(deep=False)
    unchanged.attrs = attrs
    return unchanged


def rule_of(name: Hashable, stored: xr.Variable) -> tuple[Rule, Attrs]:
    """Return which values of an undecoded variable are missing, and its other attributes as they are read."""
    attrs = dict(stored.attrs)
    dtype = _apply_sign(stored.dtype, attrs)
    _check_packing(name, attrs)
    fills = _take_fills(attrs, stored.dtype, dtype, with_default=NO_FILL not in attrs)
    return _with_range(Rule(dtype, fills), name, stored, attrs), attrs


def _numbers(attribute: object) -> Array:
    """Read an attribute as numbers, even if it is text. It has none if it is absent or holds other words."""
    values = np.ravel(np.asarray(attribute))
    if values.dtype.kind in "iuf":
        return values
    try:
        return np.array(" ".join(map(str, values)).replace(",", " ").split(), float)
    except ValueError:
        return np.zeros(0)


def _apply_sign(stored: np.dtype, attrs: Attrs) -> np.dtype:
    """Return the type that ``_Unsigned`` gives the values, and give it to their attributes, in place."""
    kind = {"true": "u", "false": "i"}.get(str(attrs.pop("_Unsigned", "")).lower(), stored.kind)
    if stored.kind in ("f", kind):
        return stored.newbyteorder("=")
    dtype = np.dtype(f"{kind}{stored.itemsize}")
    for key in _IN_STORED_TYPE:
        values = _numbers(attrs.get(key))
        is_whole = values.dtype.kind in "iu" and values.size > 0
        if is_whole and (values.astype(stored) == values).all():
            attrs[key] = values.astype(dtype) if values.size > 1 else values.astype(dtype)[0]
    return dtype


def _check_packing(name: Hashable, attrs: Attrs) -> None:
    """Make the scale and the offset floats, in place, since unpacked integers could not hold NaN."""
    for key in _PACKING:
        if key not in attrs:
            continue
        values = _numbers(attrs[key])
        if values.size != 1:
            raise InputError(
                f"{name!r} has the {key} {attrs[key]!r}, which is not one number. Mend the file."
            )
        attrs[key] = values[0] if values.dtype.kind == "f" else np.float64(values[0])


def _default_fill(dtype: np.dtype) -> Array:
    """Return what a variable holds where it was never written. For bytes nothing counts as that."""
    code = dtype.str[1:]
    has_default = dtype.itemsize > 1 and code in netCDF4.default_fillvals
    return np.array([netCDF4.default_fillvals[code]] if has_default else [], dtype)


def _take_fills(attrs: Attrs, stored: np.dtype, dtype: np.dtype, with_default: bool) -> tuple[Any, ...]:
    """Remove the fill values from the attributes, and return those that the type can hold."""
    has_own = "_FillValue" in attrs
    fills: list[Any] = []
    for key in _FILLS:
        given = _numbers(attrs.pop(key, None))
        with np.errstate(all="ignore"):
            cast = given.astype(dtype)
        fills.extend(cast if dtype.kind == "f" else cast[cast == given])
    if with_default and not has_own:
        fills.extend(_default_fill(stored).astype(dtype))
    return tuple(dict.fromkeys(fills))


def limits_of(attrs: Attrs) -> tuple[Any, Any]:
    """Return the least and the greatest valid value, each in the type in which it is given."""
    both = _numbers(attrs.get("valid_range"))
    if both.size == 2:
        return both[0], both[1]
    low = _numbers(attrs.get("valid_min"))
    high = _numbers(attrs.get("valid_max"))
    return (low[0] if low.size else -math.inf), (high[0] if high.size else math.inf)


def _packing(attrs: Attrs) -> tuple[float, float]:
    return float(np.ravel(attrs.get("scale_factor", 1))[0]), float(np.ravel(attrs.get("add_offset", 0))[0])


def _between(rule: Rule, low: Any, high: Any) -> Rule:
    """Add limits to a rule. They are rounded as its floats are, so that a value on a limit is valid."""
    if rule.dtype.kind != "f":
        return replace(rule, low=low, high=high)
    with np.errstate(over="ignore"):
        return replace(rule, low=rule.dtype.type(low), high=rule.dtype.type(high))


def _with_range(rule: Rule, name: Hashable, stored: xr.Variable, attrs: Attrs) -> Rule:
    """Add a variable's valid range to a rule, in stored units."""
    low, high = limits_of(attrs)
    if low > high:
        warn(f"{name!r} has a valid range from {low} down to {high}, which is not applied. Mend the file.")
        return rule
    as_packed = _between(rule, low, high)
    scale, offset = _packing(attrs)
    given = [limit for limit in (low, high) if math.isfinite(limit)]
    is_packed = rule.dtype.kind != "f" and scale != 0 and (scale, offset) != (1, 0)
    if not is_packed or not any(isinstance(limit, np.floating) for limit in given):
        return as_packed

    # CF wants the range in the packed type. As floats, it is in unpacked units in many files.
    ends = sorted(np.rint((float(limit) - offset) / scale) for limit in (low, high))
    as_unpacked = _between(rule, *ends)
    if not _fit(given, rule.dtype):
        return as_unpacked
    if not _fit([end for end in ends if math.isfinite(end)], rule.dtype):
        return as_packed if _sample_has_valid(as_packed, stored) else as_unpacked
    return _likelier(as_packed, as_unpacked, name, stored)


def _fit(values: list[Any], dtype: np.dtype) -> bool:
    """Say whether a type of integers holds all the values."""
    limits = np.iinfo(dtype)
    return all(float(value).is_integer() and limits.min <= value <= limits.max for value in values)


def _sample(stored: xr.Variable) -> Array:
    """Read all of a small variable, and of a large one the first steps of its leading dims."""
    room = _INSPECTED_VALUES
    key: list[slice] = []
    for length in reversed(stored.shape):
        key.insert(0, slice(room))
        room = max(room // max(length, 1), 1)
    return stored[tuple(key)].values


def _sample_has_valid(rule: Rule, stored: xr.Variable) -> bool:
    return not rule.is_missing(_sample(stored)).all()


def _likelier(as_packed: Rule, as_unpacked: Rule, name: Hashable, stored: xr.Variable) -> Rule:
    """Choose between two readings of a range: that of netCDF4, unless it rejects most of the values."""
    sample = _sample(stored)
    valid_if_packed = ~as_packed.is_missing(sample)
    valid_if_unpacked = ~as_unpacked.is_missing(sample)
    is_packed = 2 * valid_if_packed.sum() >= valid_if_unpacked.sum()
    disputed = np.count_nonzero(valid_if_packed != valid_if_unpacked)
    if disputed and valid_if_packed.any() and valid_if_unpacked.any():
        warn(
            f"{name!r} is packed, but its valid range is in floats, and {disputed:,} values are valid in only "
            f"one of the two units. It is taken as {'packed' if is_packed else 'unpacked'}. To settle that, "
            f"store it in packed units as {stored.dtype}."
        )
    return as_packed if is_packed else as_unpacked


def keep_readable(name: Hashable, variable: xr.Variable, *, is_coordinate: bool) -> None:
    """Change, in place, the attributes under which values that are about to be saved would be missing."""
    attrs = variable.attrs
    is_undecoded = any(key in attrs for key in (*_FILLS, *_PACKING, "_Unsigned"))
    if variable.dtype.kind not in "iuf" or is_undecoded:
        return
    is_lazy = variable.chunks is not None
    may_hold_default = variable.dtype.kind != "f" and variable.dims != (name,) and variable.dtype.itemsize > 1
    if may_hold_default and (is_lazy or np.isin(variable.values, _default_fill(variable.dtype)).any()):
        attrs[NO_FILL] = 1
    if not any(key in attrs for key in _RANGES):
        return

    low, high = limits_of(attrs)
    scale, offset = _packing(variable.encoding)
    was_packed = (scale, offset) != (1, 0)
    if was_packed and not any(isinstance(limit, np.floating) for limit in (low, high)):
        low, high = sorted(float(limit) * scale + offset for limit in (low, high))
    slack = abs(scale) / 2 if was_packed else 0
    rule = _between(Rule(variable.dtype, ()), low - slack, high + slack)
    outside = 0 if is_lazy else np.count_nonzero(rule.is_missing(variable.values))
    if outside and not is_coordinate:
        warn(
            f"{name!r} has {outside:,} values outside its valid range, and is saved without the range. If they "
            "are missing, read their file with xrake.load; if not, delete the attribute."
        )
    if outside or was_packed or is_lazy:
        variable.attrs = {key: value for key, value in attrs.items() if key not in _RANGES}
