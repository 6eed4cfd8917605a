"""Write a GeoTIFF anew with other values, since its overviews and statistics would be stale in a copy."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrake.io.atomic import SIDECARS
from xrake.io.grids import geotiff_reader, geotiff_writer, packing, validity
from xrake.io.grids.geotiff_reader import opened
from xrake.io.grids.update import Change, with_line

_OF_GDAL = ("IMAGE_STRUCTURE", "SUBDATASETS", "DERIVED_SUBDATASETS", "RPC")
"""The domains of metadata that GDAL writes by itself."""


def geotiff(
    source: str, part: Path, changes: list[Change], compress: bool | None, history: str | None
) -> None:
    import rasterio.shutil

    changes = [change for change in changes if change.values is not None]
    if not changes and compress is None:
        source = os.path.expanduser(source)
        for ending in ("", *(ending for ending in SIDECARS if os.path.exists(source + ending))):
            shutil.copyfile(source + ending, f"{part}{ending}")
        return
    with opened(source) as old:
        profile = _profile(old, compress)
        _first_page(old, part, profile, _bands(source, old, changes), history)
        storage = {key: profile[key] for key in ("compress", "predictor", "bigtiff") if key in profile}
        if old.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG":
            _as_cog(part, storage | {"blocksize": profile["blockxsize"]}, bool(old.overviews(1)))
        for name in old.subdatasets[1:]:
            with rasterio.open(name) as page:
                own = {
                    key: value
                    for key, value in _profile(page, compress).items()
                    if key in (*storage, "compress", "tiled")
                }
                rasterio.shutil.copy(page, part, driver="GTiff", append_subdataset="YES", **own)
    geotiff_writer.require_readable(part)


def _bands(source: str, old: Any, changes: list[Change]) -> dict[int, tuple[Hashable, xr.Variable]]:
    """The name and the new values of each band that changes, by its number."""
    variables = geotiff_reader.open_raw(source).variables
    flips = dict.fromkeys((geotiff_reader.layout_of(old) or {}).get("flipped", ()), slice(None, None, -1))
    return {
        int(number): (change.name, change.values.isel(flips)[position])
        for change in changes
        if change.values is not None
        for position, number in np.ndenumerate(variables[change.name].encoding[geotiff_reader.BANDS])
    }


def _first_page(
    old: Any,
    part: Path,
    profile: dict[str, Any],
    maps: dict[int, tuple[Hashable, xr.Variable]],
    history: str | None,
) -> None:
    from rasterio.enums import MaskFlags, Resampling

    has_mask = old.mask_flag_enums[0] == [MaskFlags.per_dataset]
    alphas = geotiff_reader.alpha_of(old)
    masks = [_mask(old, [values for _, values in maps.values()])] if has_mask else []
    hidden = [mask == 0 for mask in (*masks, *map(old.read, alphas))]
    is_hidden = np.logical_or.reduce(hidden) if hidden else None
    scales, offsets = list(old.scales), list(old.offsets)
    with opened(part, "w", **profile) as new:
        _copy_descriptions(old, new, history)
        for number in old.indexes:
            band = old.read(number)
            if number in maps:
                name, values = maps[number]
                band, attrs = _packed_band(old, number, band, name, values.compute(), is_hidden)
                scales[number - 1] = float(attrs.get("scale_factor", 1))
                offsets[number - 1] = float(attrs.get("add_offset", 0))
            new.write(band, number)
        new.scales, new.offsets = scales, offsets
        if has_mask:
            new.write_mask(masks[0].astype(np.uint8))
        if old.overviews(1):
            new.build_overviews(old.overviews(1), Resampling.average)


def _mask(old: Any, bands: list[xr.Variable]) -> np.ndarray:
    """All the bands share the mask. So it hides a cell only if none has a value, and their type cannot say so."""
    mask = old.read_masks(1)
    if not bands:
        return mask
    has_value = np.logical_or.reduce([values.notnull().values for values in bands])
    if len(bands) == old.count and old.nodata is None and np.dtype(old.dtypes[0]).kind != "f":
        mask = mask * has_value
    return np.where(has_value & (mask == 0), 255, mask)


def _as_cog(part: Path, storage: dict[str, Any], has_overviews: bool) -> None:
    import rasterio.shutil

    predictor = {"2": "STANDARD", "3": "FLOATING_POINT"}.get(str(storage.get("predictor")), "NO")
    options = {"compress": "none"} | storage | {"predictor": predictor}
    ordered = f"{part}.cog"
    try:
        overviews = "FORCE_USE_EXISTING" if has_overviews else "NONE"
        rasterio.shutil.copy(part, ordered, driver="COG", overviews=overviews, **options)
        os.replace(ordered, part)
    finally:
        Path(ordered).unlink(missing_ok=True)


def _packed_band(
    old: Any, number: int, band: np.ndarray, name: Hashable, values: xr.Variable, is_hidden: np.ndarray | None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Under a mask or an alpha band, a missing cell keeps whatever it holds."""
    scale, offset = old.scales[number - 1], old.offsets[number - 1]
    attrs: dict[str, Any] = {} if old.nodata is None else {"_FillValue": old.nodata}
    attrs[validity.NO_FILL] = 1
    if (scale, offset) != (1, 0):
        attrs["scale_factor"] = scale
    if offset:
        attrs["add_offset"] = offset
    fitted = packing.fit(name, xr.Variable(values.dims, band, attrs), values)
    if is_hidden is None:
        return fitted.pack(values.values, band, out=band), fitted.attrs
    is_kept = values.isnull().values & (
        is_hidden | (old.nodata is None and bool(geotiff_reader.alpha_of(old)))
    )
    band[~is_kept] = fitted.pack(values.values[~is_kept], band[~is_kept])
    return band, fitted.attrs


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


def _copy_descriptions(old: Any, new: Any, history: str | None) -> None:
    tags = old.tags()
    # A raster has no place for a history, unless it came with one.
    if history and "history" in tags:
        tags["history"] = with_line(tags["history"], history)
    new.update_tags(**tags)
    for domain in set(old.tag_namespaces()) - set(_OF_GDAL):
        new.update_tags(ns=domain, **old.tags(ns=domain))
    if old.gcps[0]:
        new.gcps = old.gcps
    if old.rpcs:
        new.rpcs = old.rpcs
    new.colorinterp = old.colorinterp
    for number in old.indexes:
        tags = {key: value for key, value in old.tags(number).items() if not key.startswith("STATISTICS_")}
        new.update_tags(number, **tags)
        for domain in set(old.tag_namespaces(number)) - set(_OF_GDAL):
            new.update_tags(number, ns=domain, **old.tags(number, ns=domain))
        new.set_band_description(number, old.descriptions[number - 1] or "")
        new.set_band_unit(number, old.units[number - 1] or "")
        with contextlib.suppress(ValueError):  # most bands have no palette
            new.write_colormap(number, old.colormap(number))
