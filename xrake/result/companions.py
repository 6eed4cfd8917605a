"""The variables that describe the data's grid, and so the result's: bounds, mappings, measures and terms."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import xarray as xr

from xrake.cf import references
from xrake.result import metadata


def names(
    source: xr.Dataset, data: xr.DataArray, keys: Iterable[str] = references.ATTRIBUTES
) -> list[Hashable]:
    """List the variables of `source` that the data or its coordinates name, and those that they name."""
    found: list[Hashable] = []
    waiting = [data.variable, *data.coords.variables.values()]
    while waiting:
        for name in references.named_by(waiting.pop(), keys):
            if name in source.variables and name not in found:
                found.append(name)
                waiting.append(source.variables[name])
    return found


def alone(source: xr.Dataset, name: Hashable, keys: Iterable[str] = references.ATTRIBUTES) -> xr.Dataset:
    """Reduce a Dataset to one variable, with its coordinates and its companions."""
    data = source[name]
    kept = {name, *data.coords, *names(source, data, keys)}
    return source.drop_vars([other for other in source.variables if other not in kept])


def without(result: xr.Dataset) -> xr.Dataset:
    """Drop the companions that are data variables of a result, for which a table has no place."""
    if "raked" not in result:
        return result
    return result.drop_vars([name for name in names(result, result["raked"]) if name in result.data_vars])


def attach(result: xr.Dataset, data: xr.DataArray, source: xr.Dataset | None) -> xr.Dataset:
    """Add the data's companions to its result, and drop the references to those that cannot be had."""
    if not any(references.of(variable) for variable in result.variables.values()):
        return result

    known = {name for name in data.coords if name in result.coords}
    if source is not None:
        mappings = references.named_by(data, ["grid_mapping"])
        for name in names(source, data):
            variable = source.variables[name]
            if not _fits(name, variable, result, data):
                continue
            # As a coordinate, a grid mapping stays with each variable that is taken from the result.
            is_coordinate = name in source.coords or name in mappings
            add = result.assign_coords if is_coordinate else result.assign
            result = add({name: _copy(variable)})
            known.add(name)

        measures = references.named_by(data, ["cell_measures"])
        external = [name for name in references.external(source) if name in measures and name not in result]
        if external:
            result.attrs["external_variables"] = " ".join(external)
            known.update(external)

    for variable in result.variables.values():
        variable.attrs = references.pruned(references.of(variable) | variable.attrs, known)
        variable.encoding = {
            key: value for key, value in variable.encoding.items() if key not in references.ATTRIBUTES
        }
    return result


def _fits(name: Hashable, variable: xr.Variable, result: xr.Dataset, data: xr.DataArray) -> bool:
    """Say whether a variable can join a result, with its name and its dims meaning what they did."""
    taken = {*result.variables, *result.dims}
    if name in taken:
        return False
    for dim, size in variable.sizes.items():
        if dim in data.dims:
            if result.sizes.get(dim) != size:
                return False
        elif dim in result.variables or result.sizes.get(dim, size) != size:
            return False
    return True


def _copy(variable: xr.Variable) -> xr.Variable:
    """Share a variable's values, under attributes of its own that name nothing that stays behind."""
    copy = variable.copy(deep=False)
    copy.attrs = metadata.inherited(variable, drop=("ancillary_variables", "coordinates", "_ChunkSizes"))
    copy.encoding.pop("coordinates", None)
    return copy
