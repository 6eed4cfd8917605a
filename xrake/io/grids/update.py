"""Copy a file with the values of some variables replaced, or with more variables. All else stays as it is."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xrake.errors import InputError
from xrake.io.grids import geotiff_reader, geotiff_writer, packing, reader, storage, validity, zarr_store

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


def _blocks(values: xr.Variable) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Yield each chunk with its place, one at a time, which bounds the memory."""
    lengths = values.chunks or [(size,) for size in values.shape]
    edges = [itertools.pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in lengths]
    for corners in itertools.product(*edges):
        key = tuple(slice(*pair) for pair in corners)
        yield key, np.asarray(values[key].values, float)


def _attrs_like(variable: xr.Variable, stored: Mapping[Any, Any]) -> dict[str, Any]:
    """An added variable lies on the same grid as the stored one."""
    shared = {key: stored[key] for key in ("coordinates", "grid_mapping") if key in stored}
    return {key: value for key, value in variable.attrs.items() if not storage.is_rounding(key)} | shared


def netcdf(source: str, part: Path, changes: list[Change], compress: bool | None) -> None:
    """Edit a copy of a netCDF file, which so keeps its format, groups, types and chunks."""
    shutil.copyfile(os.path.expanduser(source), part)
    # The library reads how to round a variable as it opens the file, so that must go first.
    with netCDF4.Dataset(part, "a") as file:
        for change in changes:
            target = _group(file, change).variables[str(change.name)]
            if change.values is not None:
                for key in filter(storage.is_rounding, target.ncattrs()):
                    target.delncattr(key)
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
                for key, block in _blocks(variable):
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
    for key, block in _blocks(values):
        packed = fitted.pack(block, stored[key].values)
        target[key] = packed
        if not np.array_equal(target[key], packed, equal_nan=True):
            raise InputError(
                f"{name!r} is stored through a lossy filter, which would undo the raking. Use --keep, or write "
                "another format."
            )
    describe(fitted.attrs)


def zarr(source: str, part: Path, changes: list[Change], compress: bool | None) -> None:
    """Edit a copy of a Zarr store, which so keeps its version, groups, codecs and chunks."""
    shutil.copytree(os.path.expanduser(source), part, copy_function=shutil.copyfile)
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


def geotiff(source: str, part: Path, changes: list[Change], compress: bool | None) -> None:
    """Write a raster anew with other values, since its overviews and statistics would be stale in a copy."""
    from rasterio.enums import MaskFlags, Resampling

    variables = geotiff_reader.open_raw(source).variables
    with geotiff_reader.opened(source) as old:
        flipped = (geotiff_reader.layout_of(old) or {}).get("flipped", ())
        maps = {}
        for change in changes:
            assert change.values is not None
            values = change.values.isel(dict.fromkeys(flipped, slice(None, None, -1))).compute()
            for position, number in np.ndenumerate(variables[change.name].encoding[geotiff_reader.BANDS]):
                maps[int(number)] = (change.name, values[position])

        has_mask = old.mask_flag_enums[0] == [MaskFlags.per_dataset]
        scales, offsets = list(old.scales), list(old.offsets)
        with geotiff_reader.opened(part, "w", **_profile(old, compress)) as new:
            _copy_descriptions(old, new)
            for number in old.indexes:
                band = old.read(number)
                if number in maps:
                    band, attrs = _packed_band(old, number, band, *maps[number], has_mask)
                    scales[number - 1] = float(attrs.get("scale_factor", 1))
                    offsets[number - 1] = float(attrs.get("add_offset", 0))
                new.write(band, number)
            new.scales, new.offsets = scales, offsets
            if has_mask:
                are_given = [band.notnull().values for _, band in maps.values()]
                new.write_mask(np.logical_and.reduce(are_given))
            if old.overviews(1):
                new.build_overviews(old.overviews(1), Resampling.average)
    geotiff_writer.require_readable(part)


def _packed_band(
    old: Any, number: int, band: np.ndarray, name: Hashable, values: xr.Variable, has_mask: bool
) -> tuple[np.ndarray, dict[str, Any]]:
    scale, offset = old.scales[number - 1], old.offsets[number - 1]
    attrs: dict[str, Any] = {} if old.nodata is None else {"_FillValue": old.nodata}
    attrs[validity.NO_FILL] = 1
    if (scale, offset) != (1, 0):
        attrs["scale_factor"] = scale
    if offset:
        attrs["add_offset"] = offset
    if has_mask and old.nodata is None:
        # The mask says which cells are missing, so any value will do for them.
        values = values.fillna(0)
    fitted = packing.fit(name, xr.Variable(values.dims, band, attrs), values)
    return fitted.pack(values.values.astype(float), band), fitted.attrs


def _profile(old: Any, compress: bool | None) -> dict[str, Any]:
    profile = dict(old.profile) | {"bigtiff": "if_safer"}
    codec = profile.pop("compress", None)
    if compress or (compress is None and codec):
        # A lossy codec would undo the raking.
        profile["compress"] = codec if codec in ("lzw", "zstd", "lzma", "packbits") else "deflate"
        profile["predictor"] = old.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR", 1)
    if profile.get("photometric") == "ycbcr":
        del profile["photometric"]
    return profile


def _copy_descriptions(old: Any, new: Any) -> None:
    new.update_tags(**old.tags())
    new.update_tags(ns=geotiff_reader.DOMAIN, **old.tags(ns=geotiff_reader.DOMAIN))
    for number in old.indexes:
        tags = {key: value for key, value in old.tags(number).items() if not key.startswith("STATISTICS_")}
        new.update_tags(number, **tags)
        new.set_band_description(number, old.descriptions[number - 1] or "")
        new.set_band_unit(number, old.units[number - 1] or "")
        with contextlib.suppress(ValueError):  # most bands have no palette
            new.write_colormap(number, old.colormap(number))
    new.colorinterp = old.colorinterp
