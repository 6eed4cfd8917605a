"""The result of several variables: that of each under its name, beside what they share."""

from __future__ import annotations

import copy
import itertools
import json
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xrake.errors import InputError
from xrake.labels import text
from xrake.layout.aligned import AlignedMargin
from xrake.layout.joint import Joint
from xrake.layout.stack import ENTRY
from xrake.names import listed, twin
from xrake.result import dataset
from xrake.result.schema import Schema
from xrake.result.views import OF_A_MARGIN


def build(joint: Joint, schema: Schema, arrays: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Label the arrays of a joint problem."""
    aligned = schema.aligned
    of_variables = {
        f"{kind}_{own.name}" for own in aligned.margins if own.variable is not None for kind in OF_A_MARGIN
    }
    shared = [
        name for name, (dims, _) in schema.variables.items() if ENTRY not in dims and name not in of_variables
    ]

    results = []
    for name, layout in joint.layouts.items():
        own = _own_arrays(joint, schema, arrays, name)
        own |= {key: arrays[key].transpose(*schema.variables[key][0]) for key in shared}
        part = copy.copy(schema)
        part.aligned = replace(aligned, margins=_margins(joint, schema, name))
        part.variables = {key: (array.dims, array.dtype) for key, array in own.items()}
        part.twinned = None if schema.twinned is None else _twinned(joint, schema, name)
        result = dataset.build(layout, part, own, joint.identities)
        new_names = {key: f"{name}_{key}" for key in (*own, "observed") if key not in shared}
        _refuse_clashes([*new_names.values(), *(key for key in result.variables if key not in new_names)])
        results.append((_renamed(result, new_names), list(new_names.values())))

    between = {}
    if schema.twinned is not None:
        for pair in itertools.combinations(joint.layouts, 2):
            attrs = {"long_name": "covariance of raked {} and raked {}".format(*pair)}
            found = _covariance(joint, schema, arrays["covariance"], *pair)
            between["{}_{}_covariance".format(*pair)] = xr.Variable(found.dims, found.data, attrs)
    others = {key for result, names in results for key in result.variables if key not in names}
    _refuse_clashes([*others, *between, *(key for _, names in results for key in names)])
    whole = xr.merge(
        [result for result, _ in results], compat="override", join="exact", combine_attrs="override"
    )

    attrs = whole.attrs
    attrs["title"] = f"Raked {', '.join(map(str, joint.layouts))}"
    attrs["variables"] = json.dumps(list(map(str, joint.layouts)))
    for key, kind in (("margins", list), ("hierarchy", list), ("aggregate", dict)):
        items = [json.loads(result.attrs[key]) for result, _ in results if key in result.attrs]
        if items:
            merged = dict(
                pair for item in items for pair in (item if kind is dict else dict.fromkeys(item)).items()
            )
            attrs[key] = json.dumps(kind(merged))
    attrs["history"] = dataset.history([*joint.stack.axes, *aligned.summed[1:]], aligned.loss.name)
    return whole.assign(between)


def _margins(joint: Joint, schema: Schema, name: Hashable) -> list[AlignedMargin]:
    """The margins of one variable, under their own names, and the identities."""
    margins = schema.aligned.margins
    own = [margin for margin in margins if margin.variable == name]
    named = [
        replace(margin, name=target.name)
        for margin, target in zip(own, joint.layouts[name].targets, strict=True)
    ]
    return named + [margin for margin in margins if margin.variable is None]


def _own_arrays(
    joint: Joint, schema: Schema, arrays: Mapping[str, xr.Variable], name: Hashable
) -> dict[str, xr.Variable]:
    layout = joint.layouts[name]
    own = {}
    for key, (dims, _) in schema.variables.items():
        if key == "covariance":
            own[key] = _covariance(joint, schema, arrays[key], name, name)
        elif ENTRY in dims and (layout.aggregated or key not in ("multiplier", "role")):
            order = [dim for dim in layout.data.dims if dim in dims or dim in layout.axes]
            own[key] = joint.stack.part(arrays[key], name).transpose(..., *order)
            if own[key].chunks:
                own[key] = own[key].chunk(
                    {dim: layout.data.chunksizes.get(dim, -1) for dim in joint.stack.dims[name]}
                )
    margins = [margin for margin in schema.aligned.margins if margin.variable == name]
    for margin, named in zip(margins, _margins(joint, schema, name), strict=False):
        renamed = [axis.dim for axis in named.result_axes(layout.axes).values()]
        for kind in OF_A_MARGIN:
            if (key := f"{kind}_{margin.name}") in schema.variables:
                own[f"{kind}_{named.name}"] = xr.Variable(
                    renamed, arrays[key].transpose(*schema.variables[key][0]).data
                )
    return own


def _twinned(joint: Joint, schema: Schema, name: Hashable) -> list[Hashable]:
    """The dims of a variable that have a twin in a covariance."""
    wanted = schema.request.return_covariance
    is_whole = wanted is True or wanted == "auto"
    chosen = {*(schema.twinned or ()), *(joint.stack.axes if is_whole else listed(wanted))}
    return [dim for dim in joint.layouts[name].axes if dim in chosen]


def _covariance(
    joint: Joint, schema: Schema, whole: xr.Variable, first: Hashable, second: Hashable
) -> xr.Variable:
    """The second variable has the twins. Along a dim with none, both have the same label."""
    stack = joint.stack
    twinned = _twinned(joint, schema, second)
    ours = joint.layouts[first].axes
    twins = {dim: twin(dim) for dim in stack.dims[second] if dim in twinned or dim in ours}
    found = stack.part(stack.part(whole, second, twin(ENTRY), twins), first)
    for dim in twins.keys() - set(twinned):
        diagonal = xr.Variable([dim], np.arange(ours[dim].size))
        found = found.isel({dim: diagonal, twin(dim): diagonal})
    return found.transpose(*ours, ..., *map(twin, twinned))


def _renamed(result: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    result = result.rename_vars(names)
    for variable in result.variables.values():
        if isinstance(linked := variable.attrs.get("ancillary_variables"), str):
            variable.attrs["ancillary_variables"] = " ".join(names.get(word, word) for word in linked.split())
    return result


def _refuse_clashes(names: list[Hashable]) -> None:
    if twice := sorted({str(name) for name in names if names.count(name) > 1}):
        raise InputError(
            f"The result would have two variables named {text.labels(twice)}. Rename one that is raked."
        )
