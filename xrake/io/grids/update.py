"""Copy a file with the values of some variables replaced, or with more variables. All else stays as it is."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
import stat
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xrake.errors import InputError
from xrake.io.formats import UNMOVED
from xrake.io.grids import packing, reader, storage, zarr_store

_BLOCK = 2**19
"""About so many values in memory are packed and written at a time."""

_OF_STORAGE = ("chunks", "shards", "compressor", "compressors")
"""What an added Zarr array takes from the one that it is like."""


@dataclass(frozen=True)
class Change:
    """What happens to one variable. Each array has its dims, or for one that is added some, in its order.

    Attributes
    ----------
    values
        Its new values, or None if they stay.
    added
        The variables that join it.
    """

    group: str
    name: Hashable
    values: xr.Variable | None
    added: Mapping[str, xr.Variable]


def _blocks(
    values: xr.Variable, encoding: Mapping[Any, Any]
) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Yield one block at a time with its place, which bounds the memory. None cuts through a chunk of the file."""
    lengths = values.chunks or [(size,) for size in values.shape]
    edges = [list(itertools.pairwise(np.cumsum([0, *sizes]).tolist())) for sizes in lengths]
    if values.chunks is None and values.ndim and values.size:
        unit = (encoding.get("shards") or encoding.get("chunks") or encoding.get("chunksizes") or [1])[0]
        step = unit * max(_BLOCK * len(values) // (values.size * unit), 1)
        edges[0] = [(start, min(start + step, len(values))) for start in range(0, len(values), step)]
    for corners in itertools.product(*edges):
        key = tuple(slice(*pair) for pair in corners)
        yield key, np.asarray(values[key].values)


def _attrs_like(variable: xr.Variable, stored: Mapping[Any, Any]) -> dict[str, Any]:
    """An added variable lies on the same grid as the stored one."""
    shared = {key: stored[key] for key in ("coordinates", "grid_mapping") if key in stored}
    return {key: value for key, value in variable.attrs.items() if not storage.is_rounding(key)} | shared


def has_moved(values: xr.Variable, before: xr.Variable) -> bool:
    """Whether any value differs from the old one by more than the solver leaves."""
    return not all(
        np.allclose(block, before[key].values, UNMOVED, 0, equal_nan=True)
        for key, block in _blocks(values, before.encoding)
    )


def with_line(history: object, line: str) -> str:
    return f"{history}\n{line}".strip()


def netcdf(
    source: str, part: Path, changes: list[Change], compress: bool | None, history: str | None
) -> None:
    """Edit a copy of a netCDF file, which so keeps its format, groups, types and chunks."""
    shutil.copyfile(os.path.expanduser(source), part)
    # The library reads how to round a variable as it opens the file, so that must go first.
    with netCDF4.Dataset(part, "a") as file:
        for change in changes:
            target = _group(file, change).variables[str(change.name)]
            if change.values is not None:
                for key in filter(storage.is_rounding, target.ncattrs()):
                    target.delncattr(key)
                if target.dtype.kind in "iu" and np.isnan(target.__dict__.get("_FillValue", 0)):
                    # No integer is NaN, and the library refuses to write beside such a fill value.
                    target.delncattr("_FillValue")
        if history:
            file.setncattr("history", with_line(file.__dict__.get("history", ""), history))
    with netCDF4.Dataset(part, "a") as file:
        for change in changes:
            group = _group(file, change)
            target = group.variables[str(change.name)]
            target.set_auto_maskandscale(False)
            if change.values is not None:
                with contextlib.ExitStack() as stack:
                    stored = reader.open_raw(source, change.group, stack)[0].variables[change.name]
                    _overwrite(target, stored, change.name, change.values, target.setncatts)
            for name, variable in change.added.items():
                options = _netcdf_storage(target, compress) if file.data_model.startswith("NETCDF4") else {}
                is_kept = [dim in variable.dims for dim in target.dimensions]
                if options.get("chunksizes"):
                    options["chunksizes"] = list(itertools.compress(options["chunksizes"], is_kept))
                dims = list(itertools.compress(target.dimensions, is_kept))
                new = group.createVariable(name, "f8", dims, fill_value=np.nan, **options)
                new.setncatts(_attrs_like(variable, target.__dict__))
                for key, block in _blocks(variable, options):
                    new[key] = block


def _group(file: Any, change: Change) -> Any:
    return file if change.group == reader.ROOT else file[change.group]


def _netcdf_storage(like: Any, compress: bool | None) -> dict[str, Any]:
    if compress is None:
        compress = any(like.filters().get(key) for key in ("zlib", "szip", "zstd", "bzip2", "blosc"))
    chunks = like.chunking()
    return {
        "zlib": compress,
        "complevel": storage.LEVEL,
        "chunksizes": None if chunks == "contiguous" else chunks,
    }


def _overwrite(target: Any, stored: xr.Variable, name: Hashable, values: xr.Variable, describe: Any) -> None:
    """Store new values in an array, and pass the attributes that change to `describe`."""
    fitted = packing.fit(name, stored, values)
    for key, block in _blocks(values, stored.encoding):
        packed = fitted.pack(block, stored[key].values)
        target[key] = packed
        if not np.array_equal(target[key], packed, equal_nan=True):
            raise InputError(
                f"{name!r} is stored through a lossy filter, which would undo the raking. Use --keep, or write "
                "another format."
            )
    describe({key: value for key, value in fitted.attrs.items() if value is not stored.attrs.get(key)})


def zarr(source: str, part: Path, changes: list[Change], compress: bool | None, history: str | None) -> None:
    """Edit a copy of a Zarr store, which so keeps its version, groups, codecs and chunks."""
    shutil.copytree(os.path.expanduser(source), part, copy_function=shutil.copyfile)
    for folder, _, _ in os.walk(part):
        os.chmod(folder, os.stat(folder).st_mode | stat.S_IWUSR)
    if history:
        with zarr_store.editing(part) as root:
            root.attrs["history"] = with_line(root.attrs.get("history", ""), history)
    for change in changes:
        stored = zarr_store.open_raw(source, change.group).variables[change.name]
        with zarr_store.editing(part, change.group) as group:
            target = group[change.name]
            if change.values is not None:
                changed: dict[str, Any] = {}
                _overwrite(target, stored, change.name, change.values, changed.update)
                target.attrs.update({key: np.asarray(value).tolist() for key, value in changed.items()})
            if change.added:
                _add_to_zarr(part, change, stored, dict(group.attrs), compress)


def _add_to_zarr(
    part: Path, change: Change, stored: xr.Variable, attrs: dict[str, Any], compress: bool | None
) -> None:
    encoding = {key: stored.encoding[key] for key in _OF_STORAGE if key in stored.encoding}
    for key in {"compressor", "compressors"} & encoding.keys():
        if compress is False:
            encoding[key] = None
        elif compress and not encoding[key]:
            del encoding[key]
    added = {}
    for name, variable in change.added.items():
        data = variable.astype(float).data
        is_kept = [dim in variable.dims for dim in stored.dims]
        own = encoding | {
            key: tuple(itertools.compress(encoding[key], is_kept))
            for key in ("chunks", "shards")
            if encoding.get(key)
        }
        if variable.chunks is not None:
            data = data.rechunk(own.get("shards") or own["chunks"])
        added[name] = xr.Variable(variable.dims, data, _attrs_like(variable, stored.attrs), own)
    store: Any = str(part)
    group = change.group.strip("/") or None
    xr.Dataset(added, attrs=attrs).to_zarr(store, mode="a", group=group, consolidated=False)
