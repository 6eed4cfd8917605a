"""The result Dataset: variables, coordinates and attributes.

It keeps the messages of its doubts in an attribute, and their kinds in the variable `doubts`.
An attribute is set before a lazy result is computed, so a doubt that arises inside a task leaves only its kind.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xrake._version import __version__
from xrake.advice import for_python
from xrake.cf import references
from xrake.core.arrays import Array
from xrake.core.solution import Status
from xrake.correlations import Smooth
from xrake.doubt import MEANINGS, Doubt, Record
from xrake.errors import InputError
from xrake.labels import align
from xrake.labels.origin import Origin, origin_of
from xrake.labels.spelling import Labelled
from xrake.layout.aligned import Aligned, AlignedMargin
from xrake.layout.identities import Identity
from xrake.layout.layout import Layout
from xrake.layout.targets import Target
from xrake.names import listed, twin
from xrake.result import companions, metadata
from xrake.result.metadata import Attrs
from xrake.result.schema import Role, Schema


def with_doubts(result: xr.Dataset, record: Record) -> xr.Dataset:
    """Write the recorded doubts into a new result."""
    doubts = result.variables["doubts"]
    doubts.attrs = {
        "long_name": "kinds of warning about the call",
        "flag_masks": np.array(list(Doubt), np.int32),
        "flag_meanings": " ".join(kind.name.lower() for kind in Doubt),
    }
    if record.messages:
        doubts.data = doubts.data | np.int32(record.bits)
        doubts.attrs["worded"] = np.int32(record.bits)
        result.attrs["warnings"] = json.dumps(record.messages)
    return result


def doubts_of(result: xr.Dataset, doubts: xr.DataArray | None) -> list[str]:
    """The messages of a result's warnings, given its computed `doubts`."""
    found = json.loads(result.attrs.get("warnings", "[]"))
    if doubts is None:
        return found
    bits = np.bitwise_or.reduce(np.nan_to_num(doubts.values).astype(int), axis=None)
    unworded = bits & ~int(doubts.attrs.get("worded", 0))
    return found + [for_python(MEANINGS[kind]) for kind in Doubt if unworded & kind]


def build(
    layout: Layout, schema: Schema, arrays: Mapping[str, xr.Variable], identities: Sequence[Identity]
) -> xr.Dataset:
    """Label the arrays of a schema, whether they are in memory or lazy."""
    targets: list[Target | Identity] = [*layout.targets, *identities]
    attrs = _variable_attrs(layout, schema, targets)
    variables: dict[Hashable, xr.Variable] = {}
    for name, (dims, _) in schema.variables.items():
        array = arrays[name]
        if array.dims != dims:
            array = array.transpose(*dims)
        variables[name] = xr.Variable(dims, array.data, attrs.get(name), fastpath=array.ndim > 0)
        if name == "raked" and "observed" not in schema.variables:
            # Data without draws is itself the observed value, and is shared, not copied.
            variables["observed"] = xr.Variable(dims, layout.data.data, attrs["observed"])
    # The Dataset makes its own copies of the coordinates, whose attributes may then be changed.
    coords = coordinates(layout, with_draws=schema.sample_dim is not None)
    result = xr.Dataset(variables, coords, _global_attrs(layout, schema))

    added = twin_coordinates(layout.data, schema.twinned or [])
    if layout.draw_source is not None and schema.sample_dim in layout.draw_source.coords:
        added[layout.draws] = layout.draw_source[layout.draws].variable
    for margin, target in zip(schema.aligned.margins, targets, strict=True):
        added |= margin_coordinates(schema.aligned, margin, target.values)
    if added:
        result = result.assign_coords(added)
    result = with_every_ancestor(result, layout)
    result = companions.attach(result, layout.data, layout.statement.dataset)
    result = as_typed(result, layout)
    metadata.tidy_coordinates(result)
    metadata.store_alike(result, layout.data, layout.statement.dataset)
    return result


def with_every_ancestor(result: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Add, as NaN, the ancestors of which the data holds only some leaves."""
    for dim, labels in layout.statement.ancestors.items():
        for name in {dim, twin(dim)} & set(result.dims):
            found = result.get_index(name).get_indexer(labels)
            variables = {
                key: _padded(str(key), result.variables[key], name, found) for key in result.data_vars
            }
            coords = result.coords.to_dataset().reindex({name: labels.to_numpy()}).coords
            result = xr.Dataset(variables, coords, result.attrs)
    return result


def _padded(name: str, variable: xr.Variable, dim: Hashable, found: Array) -> xr.Variable:
    if dim not in variable.dims:
        return variable
    is_role = name.partition("_")[0] == "role"
    if not is_role and (found < 0).any() and align.is_sparse(variable) and variable.data.fill_value == 0:
        raise InputError(
            f"The hierarchy of {dim!r} has ancestors of which the data holds only some leaves. Those are NaN, which a "
            "sparse array of zeros cannot leave out. Cut the hierarchy down to the data's labels."
        )
    padded = align.reorder(variable, {dim: found}, int(Role.NOT_GIVEN) if is_role else np.nan)
    return xr.Variable(padded.dims, padded.data.astype(np.int8) if is_role else padded.data, variable.attrs)


def as_typed(result: Labelled, layout: Layout) -> Labelled:
    """Give back the text of the labels that were read as periods."""
    for dim, labels in layout.statement.as_typed.items():
        for name in {dim, twin(dim)} & set(result.dims):
            result = result.assign_coords({name: (name, labels.values, labels.attrs)})
    return result


def coordinates(layout: Layout, with_draws: bool = False) -> xr.Coordinates:
    """The data's coordinates."""
    data = layout.data
    by_draw = [name for name, coord in data.coords.variables.items() if layout.draws in coord.dims]
    if by_draw and not with_draws:
        data = data.drop_vars(by_draw)
    return data.coords


def _renamed(coord: xr.DataArray, dim: Hashable) -> xr.Variable:
    """Copy a coordinate onto another dim, without the attributes that make it a CF axis."""
    of_an_axis = ("axis", "standard_name", *references.ATTRIBUTES)
    attrs = {key: value for key, value in coord.attrs.items() if key not in of_an_axis}
    if str(attrs.get("units")).startswith("degree"):
        attrs["units"] = "degree"
    attrs.setdefault("long_name", str(coord.name))

    # A NumPy array would lose the time zone.
    index = coord.to_index()
    labels = index if getattr(index, "tz", None) else coord.values
    encoding = {key: value for key, value in coord.encoding.items() if key not in of_an_axis}
    return xr.Variable([dim], labels, attrs, encoding)


def twin_coordinates(source: xr.DataArray, dims: list[Hashable]) -> dict[Hashable, xr.Variable]:
    """Return the coordinates of the twin dims, which index the columns of a covariance."""
    return {twin(dim): _renamed(source[dim], twin(dim)) for dim in dims if dim in source.coords}


def margin_coordinates(
    aligned: Aligned, margin: AlignedMargin, totals: xr.DataArray
) -> dict[Hashable, xr.Variable]:
    """Return the coordinates of those dims of a margin that take a new name in the result."""
    coords = {}
    for dim, axis in margin.result_axes(aligned.every_axis).items():
        if axis.dim != dim and dim in totals.coords:
            coords[axis.dim] = _renamed(totals[dim], axis.dim)
    return coords


def _variable_attrs(
    layout: Layout, schema: Schema, targets: Sequence[Target | Identity]
) -> dict[Hashable, Attrs]:
    """Return the attributes of every variable that the result may have."""
    attrs = metadata.describe(layout.data, schema.variables)
    attrs |= {
        "role": metadata.flags(Role, "role of each entry in the problem"),
        "solver_status": metadata.flags(Status, "how the solve ended"),
        "iterations": {"long_name": "steps of the solver", "units": "1"},
        "residual": {"long_name": "largest relative gap between a total and its cells", "units": "1"},
        "rounding_miss": {"long_name": "largest gap between a given total, as fitted, and its rounded cells"},
        "chi_square": {"long_name": "sum of the squared moves, in standard errors", "units": "1"},
        "degrees_of_freedom": {"long_name": "degrees of freedom of the chi-square", "units": "1"},
        "shrink": {"long_name": "share of the diagonal in the covariance of the errors", "units": "1"},
        "uncovered": {"long_name": "share of the observed data that lies under no total", "units": "1"},
    }
    for target in targets:
        name = target.name
        units = {}
        squared_units = {}
        given_units = target.values.attrs.get("units")
        if isinstance(given_units, str):
            units["units"] = given_units
            squared_units["units"] = metadata.squared(given_units)
        attrs |= {
            f"fitted_{name}": {"long_name": f"raked {target.margin.how}s of margin {name}"} | units,
            f"given_{name}": {"long_name": f"given {target.margin.how}s of margin {name}"} | units,
            f"variance_{name}": {"long_name": f"variance of the raked totals of margin {name}"}
            | squared_units,
            f"score_{name}": {
                "long_name": f"moves of the soft totals of margin {name}, in standard errors",
                "units": "1",
            },
            f"multiplier_{name}": {"long_name": f"dual values of margin {name}"},
            f"role_{name}": metadata.flags(Role, f"role of each total of margin {name}"),
        }
    return attrs


def _global_attrs(layout: Layout, schema: Schema) -> Attrs:
    """Record the arguments of the call as attributes that netCDF can hold."""
    request = schema.request
    statement = layout.statement
    attrs: Attrs = {
        "Conventions": "CF-1.11",
        "title": f"Raked {layout.data.name or 'values'}",
        "xrake_format": metadata.FORMAT,
        "loss": layout.loss.name,
        "method": request.method,
        "tol": float(request.tol),
        "consistency_tol": float(statement.consistency_tol),
        "unreachable": statement.unreachable,
        "missing": "mask" if statement.masks else "impute",
        "errors": request.errors,
    }

    as_json = {
        "aggregate": layout.aggregate,
        "hierarchy": list(statement.hierarchy or ()),
        "hard": statement.hard if isinstance(statement.hard, dict | list | bool) else None,
        "margins": list(statement.every_margin),
        "skipped": _of_the_tables(layout, lambda origin: "; ".join(origin.skipped)),
        "table_layouts": _of_the_tables(layout, lambda origin: origin.layout),
    }
    for name, argument in as_json.items():
        if argument:
            attrs[name] = json.dumps(argument, default=_to_json, skipkeys=True)

    rounding = "random" if request.integers == "random" else "nearest"
    optional = {
        "uncertainty": request.uncertainty if schema.aligned.is_uncertain else None,
        "draws": None if layout.draws is None else str(layout.draws),
        "samples": schema.sizes.get(schema.sample_dim),
        "distribution": None if request.distribution == "normal" else request.distribution,
        "confidence": request.confidence and float(request.confidence),
        "shared_measure": ", ".join(map(str, layout.shared)),
        "max_iter": request.max_iter,
        "integers": rounding if request.integers else None,
        "covariance_note": schema.no_covariance,
        "weights": statement.weighting,
        "smooth": _words_for(statement.smooth) if isinstance(statement.smooth, Smooth) else None,
        "same": getattr(statement.same, "attrs", {}).get("long_name"),
    }
    attrs |= {name: value for name, value in optional.items() if value}

    attrs["history"] = history(layout.summed, layout.loss.name)
    return attrs


def history(dims: Sequence[Hashable], loss: str) -> str:
    return f"xrake {__version__}: raked over {', '.join(map(str, dims))} ({loss} loss)"


def _of_the_tables(layout: Layout, words: Callable[[Origin], str]) -> list[str]:
    """List some words on each table that the data and the totals were read from."""
    origins = filter(None, map(origin_of, [layout.data, *(target.values for target in layout.targets)]))
    return list(
        dict.fromkeys(
            f"{os.path.basename(origin.path)}: {words(origin)}" for origin in origins if words(origin)
        )
    )


def _words_for(smooth: Smooth) -> str:
    manner = f"rho {smooth.rho:g}" if smooth.rho < 1 else f"order {smooth.order}"
    return f"{' and '.join(map(str, listed(smooth.dims)))} ({manner})"


def _to_json(value: object) -> object:
    """Convert a value that JSON does not know to Python numbers, or else to text."""
    # tolist would turn a time in nanoseconds into a bare integer.
    if hasattr(value, "tolist") and getattr(value, "dtype", "") != "M8[ns]":
        return value.tolist()
    return str(value)
