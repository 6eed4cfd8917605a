"""Write the maps of a Dataset as the bands of a GeoTIFF."""

from __future__ import annotations

import itertools
import json
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrake.cf import crs, references
from xrake.errors import InputError, warn
from xrake.io.grids import georeference, storage
from xrake.io.grids.encoding import encode
from xrake.io.grids.geotiff_reader import DOMAIN, opened
from xrake.labels import align, text

_OF_A_RESULT = ("raked", "standard_error", "rounded")
"""The variables of a result that become bands, in this order."""

_MOST_BANDS = 65_535


def write(dataset: xr.Dataset, path: Path, compress: bool) -> None:
    """Write one band for each variable and each label of its other dims, with north up."""
    where = georeference.place(dataset)
    names = _band_variables(dataset, where)
    maps = {name: _north_up(dataset.variables[name], where) for name in names}
    count = sum(int(np.prod(variable.shape[:-2])) for variable in maps.values())
    if not 0 < count <= _MOST_BANDS:
        raise InputError(f"A GeoTIFF holds 1 to {_MOST_BANDS:,} bands, not {count:,}. Write netCDF or Zarr.")
    dtype = np.result_type(np.uint8, *(variable.dtype for variable in maps.values()))
    dtype = np.dtype("f4") if dtype == np.float16 else dtype
    nodata = _nodata(dataset.variables[names[0]], list(maps.values()), dtype)
    height, width = dataset.sizes[where.y], dataset.sizes[where.x]

    profile = {"driver": "GTiff", "count": count, "height": height, "width": width, "dtype": dtype.name}
    profile |= {"crs": where.crs, "transform": where.transform, "nodata": nodata}
    profile |= {"interleave": "band", "photometric": "minisblack", "bigtiff": "if_safer"}
    if compress:
        profile["compress"] = "deflate"
    layout = _layout(dataset, maps, where) | {"shape": [count, height, width]}
    numbers = itertools.count(1)
    with opened(path, "w", **profile) as raster:
        for name, variable in maps.items():
            for position in np.ndindex(variable.shape[:-2]):
                number = next(numbers)
                values = variable.values[position].astype(dtype)
                if nodata is not None:
                    values[np.isnan(values)] = nodata
                raster.write(values, number)
                raster.set_band_description(number, _description(dataset, name, variable, position))
                raster.set_band_unit(number, str(variable.attrs.get("units", "")))
        raster.update_tags(ns=DOMAIN, layout=json.dumps(layout, default=_as_json))
    require_readable(path)


def require_readable(path: Path) -> None:
    """Read a new raster through, since GDAL does not raise if the disk fills as it closes the file."""
    with opened(path) as raster:
        for number in raster.indexes:
            raster.checksum(number)


def _band_variables(dataset: xr.Dataset, where: georeference.Placement) -> list[Hashable]:
    if "raked" in dataset and "xrake_format" in dataset.attrs:
        wanted: list[Hashable] = [name for name in _OF_A_RESULT if name in dataset]
    else:
        keys = (*references.EDGES, "grid_mapping")
        described = {name for held in dataset.variables.values() for name in references.named_by(held, keys)}
        wanted = [name for name in dataset.data_vars if name not in described]
    names = [
        name
        for name in wanted
        if {where.x, where.y} <= set(dataset[name].dims) and dataset[name].dtype.kind in "biuf"
    ]
    if not names:
        raise InputError(f"A GeoTIFF holds numbers over {where.y!r} and {where.x!r}, and there are none.")
    if left_out := [name for name in wanted if name not in names]:
        warn(f"A GeoTIFF holds only maps of numbers, and not {text.labels(left_out)}. netCDF keeps them.")
    return names


def _north_up(variable: xr.Variable, where: georeference.Placement) -> xr.Variable:
    return align.dense(variable.compute()).transpose(..., where.y, where.x).isel(where.flips)


def _nodata(first: xr.Variable, maps: list[xr.Variable], dtype: np.dtype) -> float | None:
    """The one value that stands for no data in all bands: that of the first variable's file, or NaN."""
    if dtype.kind != "f":
        return None
    nodata = storage.nodata_of(first)
    if nodata is None:
        return np.nan
    if all(storage.is_free(nodata, variable) for variable in maps):
        return nodata
    warn(f"The nodata value {nodata:g} is among the values, so the GeoTIFF has NaN for no data instead.")
    return np.nan


def _description(
    dataset: xr.Dataset, name: Hashable, variable: xr.Variable, position: tuple[int, ...]
) -> str:
    places = zip(variable.dims[:-2], position, strict=True)
    return " ".join([str(name), *(f"{dim}={text.label(dataset.get_index(dim)[at])}" for dim, at in places)])


def _layout(
    dataset: xr.Dataset, maps: dict[Hashable, xr.Variable], where: georeference.Placement
) -> dict[str, Any]:
    """Describe what the bands stand for, so that `load` gives back their names, dims and labels."""
    dims = {dim for variable in maps.values() for dim in variable.dims}
    mapping = crs.mapping_name(dataset)
    kept = [
        name
        for name, variable in dataset.coords.variables.items()
        if variable.ndim <= 1 and set(variable.dims) <= dims and name != mapping
    ]
    edges = [edge for name in kept for edge in references.named_by(dataset[name], references.EDGES)]
    others = [name for name in dataset.variables if name not in (*kept, *edges)]
    labels = encode(dataset.drop_vars(others).compute())
    stored, _ = xr.conventions.cf_encoder(dict(labels.variables), {})
    bands = {
        name: {
            "dims": variable.dims,
            "shape": variable.shape[:-2],
            "attrs": references.pruned(variable.attrs, ()),
        }
        for name, variable in maps.items()
    }
    for entry in bands.values():
        entry["attrs"].pop("ancillary_variables", None)  # type: ignore[attr-defined]
    return {
        "bands": bands,
        "labels": {name: _entry(variable) for name, variable in stored.items()},
        "coords": list(labels.coords),
        # The bands are not a whole result.
        "attrs": {key: value for key, value in labels.attrs.items() if key != "xrake_format"},
        "flipped": list(where.flips),
        "transform": where.transform[:6],
    }


def _entry(variable: xr.Variable) -> dict[str, Any]:
    return {
        "dims": variable.dims,
        "data": variable.values,
        "dtype": variable.dtype.str,
        "attrs": variable.attrs,
    }


def _as_json(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
