"""Open and write Zarr stores."""

from __future__ import annotations

import contextlib
import os
import posixpath
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrake.cf import references

_GDAL_CRS = "_CRS"
"""The attribute in which GDAL looks for the reference system of an array."""

_GDAL_MAPPING = "spatial_ref"

_ORDER = "xrake_order"
"""The attribute that lists the variables in their order, which a folder does not keep."""

_VERSION = 2
"""The version of Zarr that netCDF, GDAL and every release of zarr read, and that defines text."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hide zarr's notes on what its specification does not cover yet, about which a user can do nothing."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr format 3 spec|Zarr V3 spec|not recognized as a component)")
        yield


def open_raw(path: str | os.PathLike[str], group: str) -> xr.Dataset:
    """Open a group undecoded, with its attributes in the forms that netCDF gives."""
    with quietly():
        raw = xr.open_dataset(
            _location(path),
            engine="zarr",
            group=group.strip("/") or None,
            decode_cf=False,
            cache=False,
            consolidated=False,
        )
    listed = [name for name in raw.attrs.pop(_ORDER, ()) if name in raw.variables]
    close = raw.close
    raw = raw[list(dict.fromkeys([*listed, *sorted(raw.variables, key=str)]))]
    raw.set_close(close)
    for variable in list(raw.variables.values()):
        system = variable.attrs.pop(_GDAL_CRS, None)
        if (
            isinstance(system, dict)
            and "wkt" in system
            and not references.named_by(variable, ["grid_mapping"])
        ):
            variable.attrs["grid_mapping"] = _GDAL_MAPPING
            raw.coords[_GDAL_MAPPING] = xr.Variable((), np.int32(0), {"crs_wkt": system["wkt"]})
        if "bounds" in variable.attrs:
            variable.encoding["source"] = _location(path)
    holders: list[Any] = [raw, *raw.variables.values()]
    for holder in holders:
        holder.attrs = {key: _from_json(value) for key, value in holder.attrs.items()}
    return raw


def _location(path: str | os.PathLike[str]) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _from_json(value: object) -> object:
    is_numbers = isinstance(value, list) and value and all(type(item) in (int, float) for item in value)
    return np.array(value) if is_numbers else value


def groups_with_data(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """List, for each group that has any, the variables that are not the labels of a dim."""
    import zarr

    found = {}
    with quietly():
        for name in _walk(zarr.open_group(_location(path), mode="r"), "/"):
            with open_raw(path, name) as raw:
                if raw.data_vars:
                    found[name] = sorted(map(str, raw.data_vars))
    return found


def _walk(group: Any, name: str) -> Iterator[str]:
    yield name
    for key in sorted(group.group_keys()):
        yield from _walk(group[key], posixpath.join(name, key))


def write(encoded: xr.Dataset, path: Path, compress: bool) -> Any:
    """Write a Dataset that `encode` gave. If it is lazy, return the writes that are still to be computed."""
    import zarr

    out = encoded.copy().assign_attrs({_ORDER: list(encoded.variables)})
    out.encoding = {}
    codec_key = "compressor" if zarr.__version__.startswith("2.") else "compressors"
    for variable in out.variables.values():
        for key in ("zlib", "complevel", "shuffle"):
            variable.encoding.pop(key, None)
        if not compress:
            variable.encoding[codec_key] = None
        if variable.chunks is not None:
            # Zarr's chunks are of one size, and two tasks must not write to the same one.
            variable.data = variable.data.rechunk(variable.data.chunksize)
        for name in references.named_by(variable, ["grid_mapping"])[:1]:
            if "crs_wkt" in out[name].attrs:
                variable.attrs[_GDAL_CRS] = {"wkt": out[name].attrs["crs_wkt"]}
    is_lazy = any(variable.chunks is not None for variable in out.variables.values())
    store: Any = str(path)
    if is_lazy:
        return out.to_zarr(store, mode="w-", zarr_format=_VERSION, consolidated=True, compute=False)
    out.to_zarr(store, mode="w-", zarr_format=_VERSION, consolidated=True)
    return None


@contextlib.contextmanager
def editing(path: Path, group: str = "/") -> Iterator[Any]:
    """Yield a group to change, and afterwards bring any consolidated metadata up to date."""
    import zarr

    root = path / "zarr.json"
    is_consolidated = (path / ".zmetadata").exists() or (
        root.exists() and b'"must_understand"' in root.read_bytes()
    )
    options: dict[str, Any] = {} if zarr.__version__.startswith("2.") else {"use_consolidated": False}
    with quietly():
        yield zarr.open_group(str(path), mode="r+", path=group.strip("/"), **options)
        if is_consolidated:
            zarr.consolidate_metadata(str(path))
