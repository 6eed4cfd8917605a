"""Fit new values into the type, the fill value and the packing of a stored variable."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xrake.core.arrays import Array, slabs
from xrake.errors import InputError, warn
from xrake.io.formats import UNMOVED
from xrake.io.grids import validity

_SPARE_CODES = 4
"""So many packed values stay unused, for the rounding of the scale and the offset."""

_WHOLE = 1e-9
"""The relative distance from a whole number that is only the solver's rounding."""


@dataclass(frozen=True)
class Packing:
    """How new values are stored. `attrs` holds the attributes that change, and `reading` the `rule` under those."""

    name: Hashable
    rule: validity.Rule
    reading: validity.Rule
    attrs: dict[str, Any]
    is_packed: bool
    gap: Any

    def pack(self, values: Array, old: Array, out: Array | None = None) -> Array:
        """Give the numbers to store in place of the `old` ones. A cell that stays missing keeps its marker."""
        stored = np.empty(old.shape, old.dtype) if out is None else out
        for key in slabs(old.shape) if old.ndim else [...]:
            stored[key] = self._pack(np.asarray(values[key]), old[key])
        return stored

    def _pack(self, values: Array, old: Array) -> Array:
        dtype = self.rule.dtype
        is_missing = np.isnan(values)
        has_missing = is_missing.any()
        offset = float(self.attrs.get("add_offset", 0))
        numbers = np.where(is_missing, offset, values) if has_missing else values
        if self.is_packed:
            numbers = (numbers.astype(float) - offset) / float(self.attrs.get("scale_factor", 1))
        if dtype.kind != "f":
            whole = np.rint(numbers)
            if not self.is_packed and not np.allclose(numbers, whole, _WHOLE, _WHOLE):
                raise InputError(
                    f"{self.name!r} is stored as {dtype}, and its raked values are not whole. Use --keep in place of "
                    "--replace; or, if they are the values themselves, add --integers to round them so that the "
                    "totals hold."
                )
            numbers = whole
        limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        if numbers.min(initial=0) < limits.min or numbers.max(initial=0) > limits.max:
            raise InputError(f"The raked values of {self.name!r} do not fit its type, {dtype}. Use --keep.")
        stored = np.array(numbers, dtype)
        if any(((stored == fill) > is_missing).any() for fill in self.rule.fills):
            raise InputError(f"A raked value of {self.name!r} equals its fill value. Use --keep.")

        previous = old.astype(dtype, copy=False)
        if dtype == np.float64:
            np.copyto(stored, previous, where=np.abs(stored - previous) <= UNMOVED * np.abs(stored))
        if not has_missing:
            return stored
        is_marked = is_missing & (self.rule.is_missing(previous) | np.isnan(previous))
        if (is_marked & ~self.reading.is_missing(previous) & ~np.isnan(previous)).any():
            warn(
                f"The valid range of {self.name!r} is widened for its raked values, and so the codes outside it become "
                "its fill value. To keep them, pass --keep, or bound the values."
            )
            is_marked &= self.reading.is_missing(previous) | np.isnan(previous)
        stored[is_marked] = previous[is_marked]
        if (is_missing & ~is_marked).any():
            if self.gap is None:
                raise InputError(f"{self.name!r} has no fill value for its missing cells. Use --keep.")
            stored[is_missing & ~is_marked] = self.gap
        return stored


def fit(name: Hashable, stored: xr.Variable, values: xr.Variable) -> Packing:
    """Choose the packing and the ranges under which an undecoded variable can hold `values`."""
    rule, attrs = validity.rule_of(name, stored)
    is_packed = "scale_factor" in attrs or "add_offset" in attrs
    low, high = (float(end) for end in (values.min(), values.max())) if values.size else (0.0, 0.0)
    if math.isnan(low):
        low = high = 0.0
    if math.isinf(low) or math.isinf(high):
        raise InputError(f"The raked values of {name!r} are not finite. Use --keep.")

    changed: dict[str, Any] = {}
    is_quantised = is_packed and rule.dtype.kind != "f"
    # A range in packed units stays, and the values are packed into it.
    keeps_range = is_quantised and (rule.low, rule.high) == validity.limits_of(attrs)
    if is_quantised:
        changed = _scale_and_offset(name, attrs, low, high, _free_codes(rule, keeps_range))
    elif is_packed:
        changed = {key: attrs[key] for key in ("scale_factor", "add_offset") if key in attrs}
    scale, offset = float(changed.get("scale_factor", 1)), float(changed.get("add_offset", 0))
    ends = sorted((end - offset) / scale for end in (low, high))
    if rule.dtype.kind != "f":
        ends = [float(np.rint(end)) for end in ends]
    elif max(map(abs, ends)) <= float(np.finfo(rule.dtype).max):
        ends = [float(rule.dtype.type(end)) for end in ends]
    unpacked = sorted(end * scale + offset for end in ends)

    if not keeps_range:
        changed |= _widened(attrs, *(unpacked if is_quantised else ends))
    if "actual_range" in attrs:
        kind = np.asarray(attrs["actual_range"]).dtype
        holds_them = kind.kind == "f" or (kind.kind in "iu" and not is_packed and rule.dtype.kind != "f")
        changed["actual_range"] = np.array(unpacked).astype(kind if holds_them else float)

    is_declared = "_FillValue" in stored.attrs or "missing_value" in stored.attrs
    gap = rule.fill if is_declared or rule.dtype.kind != "f" else np.nan
    if not rule.fills and rule.dtype.kind != "f" and gap is not None:
        # This value is missing only by lying outside the range, so no raked value may take it.
        rule = replace(rule, fills=(gap,))
    described = stored.copy(deep=False)
    described.attrs = stored.attrs | changed
    reading = rule if keeps_range else replace(validity.rule_of(name, described)[0], fills=rule.fills)
    return Packing(name, rule, reading, changed, is_packed, gap)


def _free_codes(rule: validity.Rule, keeps_range: bool) -> tuple[int, int]:
    """The longest run of stored integers among which none means missing."""
    limits = np.iinfo(rule.dtype)
    first = int(max(limits.min, rule.low)) if keeps_range else limits.min
    last = int(min(limits.max, rule.high)) if keeps_range else limits.max
    walls = sorted({first - 1, last + 1, *(int(fill) for fill in rule.fills if first <= fill <= last)})
    below, above = max(itertools.pairwise(walls), key=lambda pair: pair[1] - pair[0])
    return below + 1, above - 1


def _scale_and_offset(
    name: Hashable, attrs: dict[str, Any], low: float, high: float, codes: tuple[int, int]
) -> dict[str, Any]:
    """Spread the values over the codes, in the type of the old scale, so that zero stays zero."""
    kind: Any = type(attrs.get("scale_factor", attrs.get("add_offset")))
    first, last = codes
    if last - first <= _SPARE_CODES:
        raise InputError(f"The valid range of {name!r} leaves no room to pack the raked values. Use --keep.")
    # A finer step than the unpacked type can tell apart would be lost to its rounding.
    least = max(2 * float(np.spacing(kind(max(abs(low), abs(high))))), float(np.finfo(kind).tiny))

    needs_no_offset = (first <= 0 < last - 1 and low >= 0) or (first < -1 and last > 1)
    if "add_offset" not in attrs and needs_no_offset:
        scale = max(high / (last - 1), low / (first + 1) if low < 0 else 0, least)
        return {"scale_factor": kind(_dividing(attrs, scale) if high or low else 1)}
    scale = float(
        kind(_dividing(attrs, max((high - low) / (last - first - _SPARE_CODES), least)) if high or low else 1)
    )
    steps = round((low + high) / 2 / scale - (first + last) / 2)
    return {"scale_factor": kind(scale), "add_offset": kind(steps * scale)}


def _dividing(attrs: dict[str, Any], scale: float) -> float:
    """A finer step divides the old one, so that the cells which did not move keep their values."""
    old = abs(float(attrs.get("scale_factor", 1)))
    return old / math.floor(old / scale) if scale <= old else scale


def _widened(attrs: dict[str, Any], low: float, high: float) -> dict[str, Any]:
    """The valid limits that must give way to hold values from `low` to `high`."""
    least, greatest = validity.limits_of(attrs)
    if least <= low and high <= greatest:
        return {}
    ends = [min(float(least), low), max(float(greatest), high)]
    wanted = {"valid_range": ends, "valid_min": ends[:1], "valid_max": ends[1:]}
    changed = {}
    for key in wanted.keys() & attrs.keys():
        exact = np.array(wanted[key])
        kind = np.asarray(attrs[key]).dtype
        with np.errstate(all="ignore"):
            typed = exact.astype(kind) if kind.kind in "iuf" else exact
        limits = typed if (typed == exact).all() else exact
        changed[key] = limits if key == "valid_range" else limits[0]
    return changed
