"""Take pint's quantities apart into numbers and an attribute `units`."""

from __future__ import annotations

import sys
from typing import Any

import xarray as xr
from xarray.indexes import PandasIndex

from xrake.cf import conversion
from xrake.errors import InputError


def has_quantity(value: object) -> bool:
    """Whether a value is a pint quantity, or an array of one, without importing pint."""
    pint = sys.modules.get("pint")
    # `.data` would load an array that is still on disk.
    inner = value.variable._data if isinstance(value, xr.DataArray) else value
    return pint is not None and isinstance(inner, pint.Quantity)


def plain(value: Any) -> Any:
    """Give a quantity as an array with its units in an attribute, and any other value as it is."""
    if isinstance(value, xr.DataArray):
        value = _with_plain_labels(value)
    if not has_quantity(value):
        return value
    quantity = value.data if isinstance(value, xr.DataArray) else value
    powers = quantity.unit_items()
    symbols = quantity._REGISTRY.get_symbol
    units = " ".join(
        _symbol(symbols(name), name) + (f"{power:g}" if power != 1 else "") for name, power in powers
    )
    array = (
        value.copy(data=quantity.magnitude)
        if isinstance(value, xr.DataArray)
        else xr.DataArray(quantity.magnitude)
    )
    return array.assign_attrs(units=units or "1")


def _with_plain_labels(array: xr.DataArray) -> xr.DataArray:
    """Labels are matched by pandas, so an index of another kind gives way to one of its values."""
    foreign = [name for name, index in array.xindexes.items() if not isinstance(index, PandasIndex)]
    if not foreign:
        return array
    coords = {name: plain(xr.DataArray(array.coords.variables[name].to_base_variable())) for name in foreign}
    variables = {name: (coord.dims, coord.values, coord.attrs) for name, coord in coords.items()}
    return array.drop_indexes(foreign).drop_vars(foreign).assign_coords(variables)


def _symbol(symbol: str, name: str) -> str:
    """Keep the symbol, unless it would be read as another unit."""
    return symbol if symbol.isascii() and symbol.isalpha() and symbol not in ("a", "kt") else name


def in_units_of(value: Any, array: xr.DataArray, what: str, power: int = 1) -> Any:
    """Convert a quantity, such as a bound or a variance, to a power of an array's units."""
    if not has_quantity(value):
        return value
    value = plain(value)
    if "units" not in getattr(array, "attrs", {}):
        raise InputError(f"{what} has units, but the values that it goes with have none.")
    theirs = conversion.read(value.attrs["units"], what)
    ours = conversion.read(array.attrs["units"], what)
    ours = ours if power == 1 else ours * ours
    if difference := theirs.difference(ours):
        raise InputError(f"{what} is in {value.attrs['units']!r}, which cannot be converted: {difference}.")
    slope, offset = theirs.to(ours)
    return value.copy(data=value.data * slope + offset).drop_attrs(deep=False)
