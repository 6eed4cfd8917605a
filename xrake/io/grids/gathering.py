"""Sparse arrays in netCDF, by compression by gathering (CF section 8.2)."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.io.grids.labels import LABELS, POSITIONS
from xrake.labels import align, text

_FILL = "xrake_fill"
"""The attribute that holds the fill value of a sparse array."""


def gather(dataset: xr.Dataset) -> xr.Dataset:
    """Compress each sparse variable by gathering; those with one pattern share a list."""
    lists: dict[str, tuple[tuple[Hashable, ...], Array]] = {}
    for name, variable in list(dataset.variables.items()):
        if not align.is_sparse(variable):
            continue
        if not variable.ndim or any(len(str(dim).split()) != 1 for dim in variable.dims):
            raise InputError(
                f"Gathering {name!r} needs dims whose names have no spaces, not {variable.dims}. Rename them."
            )
        stored = variable.data.asformat("coo")
        flat = np.ravel_multi_index(stored.coords, stored.shape).astype(np.int64)
        key = f"stored_{name}"
        for known_key, (dims, known_flat) in lists.items():
            if dims == variable.dims and np.array_equal(known_flat, flat):
                key = known_key
                break
        lists[key] = (variable.dims, flat)

        # A gathered dim needs a variable, or the file would not hold its length.
        coords = {}
        for dim, size in variable.sizes.items():
            if dim not in dataset.coords:
                coords[dim] = (dim, np.arange(size), {LABELS: POSITIONS, "long_name": str(dim)})
        list_attrs = {
            "compress": " ".join(map(str, variable.dims)),
            "long_name": "positions of the stored entries",
        }
        coords[key] = (key, flat, list_attrs)

        # netCDF has no boolean attributes.
        fill = np.asarray(stored.fill_value, int if stored.dtype == bool else None).item()
        gathered = xr.Variable([key], stored.data, variable.attrs | {_FILL: fill})
        dataset = dataset.assign_coords(coords).assign({name: gathered})
    return dataset


def _lists(dataset: xr.Dataset) -> dict[Hashable, list[str]]:
    """Find the lists of positions, each with the dims that it gathers."""
    found = {}
    for name, variable in dataset.variables.items():
        if variable.dims == (name,) and isinstance(variable.attrs.get("compress"), str):
            found[name] = variable.attrs["compress"].split()
    return found


def with_lengths(dataset: xr.Dataset, lengths: Mapping[str, int]) -> xr.Dataset:
    """Number the gathered dims that no variable has, whose lengths xarray would forget."""
    for dims in _lists(dataset).values():
        for dim in dims:
            if dim not in dataset.dims and dim in lengths:
                dataset = dataset.assign_coords({dim: (dim, np.arange(lengths[dim]), {LABELS: POSITIONS})})
    return dataset


def scatter(dataset: xr.Dataset) -> xr.Dataset:
    """Expand each gathered variable, and drop the lists of positions."""
    for key, dims in _lists(dataset).items():
        lacking = [dim for dim in dims if dim not in dataset.dims]
        if lacking:
            raise InputError(f"{key!r} gathers the dims {text.labels(lacking)}, which the file lacks.")
        sizes = {dim: dataset.sizes[dim] for dim in dims}
        flat = _positions(dataset[key], math.prod(sizes.values()))
        names = [name for name, variable in dataset.variables.items() if key in variable.dims and name != key]
        for name in names:
            gathered = dataset.variables[name].transpose(..., key)
            expand = _to_sparse if gathered.dtype.kind in "biufc" else _to_dense
            dataset = dataset.assign({name: expand(gathered, flat, sizes)})
        dataset = dataset.drop_vars([key])
    return dataset


def _positions(listed: xr.DataArray, size: int) -> Array:
    """Check that a list holds distinct positions in an array of this size."""
    flat = listed.values
    is_inside = flat.dtype.kind in "iuf" and ((flat >= 0) & (flat < size) & (flat % 1 == 0)).all()
    if not is_inside or not listed.to_index().is_unique:
        raise InputError(
            f"{listed.name!r} must hold distinct positions from 0 to {size - 1:,} in the dims that it gathers, "
            f"but holds {text.labels(flat)}. Mend the file."
        )
    return flat.astype(np.int64)


def _to_dense(gathered: xr.Variable, flat: Array, sizes: dict[str, int]) -> xr.Variable:
    """Expand times or text, which a sparse array cannot hold. What is not stored is null."""
    values = gathered.values
    leading_shape = values.shape[:-1]
    is_time = values.dtype.kind in "mM"
    null = np.array("NaT", values.dtype) if is_time else np.array(np.nan, object)
    expanded = np.full((*leading_shape, math.prod(sizes.values())), null)
    expanded[..., flat] = values
    expanded = expanded.reshape(*leading_shape, *sizes.values())
    return xr.Variable([*gathered.dims[:-1], *sizes], expanded, gathered.attrs)


def _to_sparse(gathered: xr.Variable, flat: Array, sizes: dict[str, int]) -> xr.Variable:
    """Expand the last dim of a variable into those of `sizes`, in which its values lie at the positions `flat`."""
    import sparse

    shape = tuple(sizes.values())
    attrs = dict(gathered.attrs)
    values = gathered.values
    fill = attrs.pop(_FILL, np.nan)
    if np.isnan(fill):
        values = values.astype(float)
    else:
        fill = values.dtype.type(fill)

    # The same positions repeat for each label of the leading dims.
    leading_shape = values.shape[:-1]
    full_shape = (*leading_shape, *shape)
    starts = np.arange(np.prod(leading_shape, dtype=int)) * np.prod(shape)
    positions = (starts[:, None] + flat).ravel()
    coords = np.array(np.unravel_index(positions, full_shape))
    array = sparse.COO(coords, values.ravel(), full_shape, fill_value=fill)
    return xr.Variable([*gathered.dims[:-1], *sizes], array, attrs)
