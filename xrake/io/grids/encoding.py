"""A Dataset as netCDF can hold it without loss, and back."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import either
from xrake.cf import references
from xrake.errors import InputError
from xrake.io.grids import gathering, labels, storage, validity
from xrake.result import metadata

_NAME = re.compile(r"(\w|[^\x00-\x7f])[^\x00-\x1f\x7f/]*(?<! )")
"""The names that netCDF allows."""

_RESERVED = ("CLASS", "DIMENSION_LIST", "NAME", "REFERENCE_LIST")
"""The attributes in which HDF5 keeps the dims."""


def encode(dataset: xr.Dataset) -> xr.Dataset:
    """A copy that netCDF holds without loss. No old packing is kept, since new values may not fit it."""
    _check_names(dataset)
    stacked = {}
    for dim, index in dataset.indexes.items():
        if isinstance(index, pd.MultiIndex) and dim in dataset.dims:
            stacked[dim] = list(index.names)
    if stacked:
        dataset = dataset.reset_index(list(stacked))

    out = dataset.copy()
    known = {*out.variables, *references.external(out)}
    for variable in out.variables.values():
        variable.attrs = references.pruned(metadata.inherited(variable, drop=()), known)
    out = gathering.gather(out)
    for name, variable in list(out.variables.items()):
        plain = labels.plain(variable, name)
        if plain is not None:
            out = _replace(out, name, plain)
    for name, variable in out.variables.items():
        validity.keep_readable(name, variable, is_coordinate=name in out.coords)

    metadata.tidy_coordinates(out)
    for name in out.data_vars:
        _tidy_encoding(out.variables[name])
    _share_time_units(out)
    out.attrs = metadata.writable(out.attrs)
    out.encoding = {"unlimited_dims": [dim for dim in storage.record_dims(dataset) if dim in out.dims]}
    return out.assign_attrs(xrake_stacked=json.dumps(stacked)) if stacked else out


def decode(dataset: xr.Dataset) -> xr.Dataset:
    """The inverse of `encode`, once CF's encoding is undone. Gathered numbers become sparse arrays."""
    out = gathering.scatter(dataset)
    for name, variable in list(out.variables.items()):
        if variable.attrs.get(labels.LABELS) == labels.POSITIONS:
            out = out.drop_vars([name])
            continue
        restored = labels.restored(variable)
        if restored is not None:
            out = _replace(out, name, restored)
    if "xrake_stacked" in out.attrs:
        stacked = json.loads(out.attrs.pop("xrake_stacked"))
        out = out.set_index(stacked)
    return out


def _replace(dataset: xr.Dataset, name: Hashable, variable: xr.Variable) -> xr.Dataset:
    """Replace a variable, which stays a coordinate if it was one."""
    if name in dataset.coords:
        return dataset.assign_coords({name: variable})
    return dataset.assign({name: variable})


def _check_names(dataset: xr.Dataset) -> None:
    """Refuse the names that netCDF cannot hold, with the call that changes them."""
    for name in (*dataset.variables, *dataset.dims):
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            legal = re.sub(r"\W", "_", str(name)) or "_"
            raise InputError(
                f"netCDF cannot hold the name {name!r}: a name is text that starts with a letter or a digit and has "
                "no slash. "
                + either(f"Use ds.rename({{{name!r}: {legal!r}}})", f"Rename it, as to {legal!r}")
                + ", or write CSV."
            )

    owners = {f"ds[{name!r}]": variable.attrs for name, variable in dataset.variables.items()}
    owners["ds"] = dataset.attrs
    for attrs in owners.values():
        for key in attrs:
            if attrs[key] is not None and (key in _RESERVED or not _NAME.fullmatch(str(key))):
                removals = [f"del {owner}.attrs[{key!r}]" for owner, held in owners.items() if key in held]
                raise InputError(
                    f"netCDF cannot hold an attribute named {key!r}. Rename it, or remove it: {'; '.join(removals)}"
                )


def _tidy_encoding(variable: xr.Variable) -> None:
    """Keep, in place, only the compression of a data variable, a raster's nodata, and the units of times."""
    nodata = variable.encoding.get(storage.NODATA)
    kept = ["zlib", "complevel", "shuffle"]
    if variable.dtype.kind in "MO":
        kept += ["units", "calendar"]
    variable.encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    if nodata is not None and variable.dtype.kind == "f" and storage.is_free(nodata, variable):
        variable.encoding["_FillValue"] = nodata
    if "units" in variable.encoding and variable.chunks is not None:
        # xarray cannot choose a type without seeing the values.
        variable.encoding["dtype"] = np.dtype(float)


def _share_time_units(dataset: xr.Dataset) -> None:
    """Give, in place, each time and its bounds the same units, as CF requires."""
    for variable in dataset.variables.values():
        if variable.dtype.kind not in "MO":
            continue
        for name in references.named_by(variable, references.EDGES):
            bounds = dataset.variables[name]
            if bounds.dtype.kind != variable.dtype.kind:
                continue
            if "units" not in variable.encoding:
                chosen = xr.coders.CFDatetimeCoder().encode(variable.compute()).attrs
                variable.encoding |= {key: chosen[key] for key in ("units", "calendar") if key in chosen}
            shared = {
                key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding
            }
            if shared:
                bounds.encoding = shared | {"dtype": np.dtype(float), "_FillValue": None}
