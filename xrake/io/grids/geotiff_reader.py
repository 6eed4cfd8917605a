"""Read the bands of a GeoTIFF as variables, leaving their values on disk."""

from __future__ import annotations

import contextlib
import json
import math
import os
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.io.grids import georeference, storage

DOMAIN = "XRAKE"
"""The metadata domain whose item `layout` gives the variables and the labels that the bands stand for."""

BANDS = "xrake_bands"
"""The key, in a variable's encoding, of its bands' numbers."""


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], mode: str = "r", **profile: Any) -> Iterator[Any]:
    """Open a raster. One with no place on the earth is still a grid."""
    import rasterio

    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        raster = rasterio.open(os.path.abspath(os.path.expanduser(path)), mode, **profile)
    with raster:
        yield raster


def alpha_of(raster: Any) -> list[int]:
    """The numbers of the bands that only say which cells of the others are there."""
    return [
        number for number, role in enumerate(raster.colorinterp, 1) if role.name == "alpha" and number > 1
    ]


class _Bands(xr.backends.BackendArray):
    """Bands over some leading dims. The file is open only while a part is read."""

    def __init__(self, raster: Any, numbers: Array) -> None:
        from rasterio.enums import MaskFlags

        self.path = raster.name
        self.numbers = numbers
        self.shape = (*numbers.shape, *raster.shape)
        self.dtype = np.dtype(raster.dtypes[0])
        is_packed = set(raster.scales) != {1} or set(raster.offsets) != {0}
        self.alpha = alpha_of(raster)
        has_gaps = bool(self.alpha) or any(
            MaskFlags.all_valid not in flags for flags in raster.mask_flag_enums
        )
        if is_packed or (has_gaps and self.dtype.kind != "f"):
            self.dtype = np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        import rasterio
        from rasterio.enums import MaskFlags
        from rasterio.windows import Window

        numbers = np.asarray(self.numbers[key[:-2]])
        picks = [np.arange(size)[part] for size, part in zip(self.shape[-2:], key[-2:], strict=True)]
        shape = (*numbers.shape, *picks[0].shape, *picks[1].shape)
        if not math.prod(shape):
            return np.empty(shape, self.dtype)
        window = Window.from_slices(*((int(pick.min()), int(pick.max()) + 1) for pick in picks))
        steps = [getattr(part, "step", None) for part in key[-2:]]
        try:
            with opened(self.path) as raster:
                stored = raster.read(numbers.ravel().tolist(), window=window, masked=True)
                is_missing = np.ma.getmask(stored)
                if raster.nodata is not None and MaskFlags.nodata not in raster.mask_flag_enums[0]:
                    # Beside a mask, GDAL no longer heeds the nodata value.
                    is_missing = is_missing | (stored.data == raster.nodata)
                for number in self.alpha:
                    # GDAL itself heeds only an alpha band of bytes or short integers.
                    is_missing = is_missing | (raster.read(number, window=window) == 0)
                scales = np.take(raster.scales, numbers.ravel() - 1)[:, None, None]
                offsets = np.take(raster.offsets, numbers.ravel() - 1)[:, None, None]
        except rasterio.errors.RasterioIOError as error:
            raise InputError(f"{self.path} may be cut short or damaged: {error}") from None
        values = stored.data.astype(self.dtype, copy=False)
        if self.dtype.kind == "f":
            if is_missing.any():
                np.copyto(values, np.nan, where=is_missing)
            if (scales != 1).any() or offsets.any():
                values *= scales
                values += offsets
        return values[:, :: steps[0], :: steps[1]].reshape(shape)


def open_raw(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a GeoTIFF, with its values unpacked and its times still to be decoded."""
    with opened(path) as raster:
        layout = layout_of(raster)
        coords = georeference.coordinates(raster)
        dataset = _plain(raster, coords) if layout is None else _as_saved(raster, layout, coords)
        for array in dataset.data_vars.values():
            if BANDS in array.encoding:
                array.encoding |= {"zlib": raster.compression is not None, storage.NODATA: raster.nodata}
                if georeference.MAPPING in dataset.coords:
                    array.attrs["grid_mapping"] = georeference.MAPPING
        return dataset


def layout_of(raster: Any) -> dict[str, Any] | None:
    """The layout that `save` recorded, unless another program has since cut or moved the raster."""
    recorded = raster.tags(ns=DOMAIN).get("layout")
    if recorded is None:
        return None
    layout = json.loads(recorded)
    is_same_shape = layout["shape"] == [raster.count, *raster.shape]
    return (
        layout if is_same_shape and np.allclose(layout["transform"], raster.transform[:6], 1e-12, 0) else None
    )


def _variable(raster: Any, dims: list[Any], numbers: Array, attrs: dict[str, Any]) -> xr.Variable:
    data = indexing.LazilyIndexedArray(_Bands(raster, numbers))
    return xr.Variable(dims, data, attrs, {BANDS: numbers})


def _plain(raster: Any, coords: dict[Hashable, xr.Variable]) -> xr.Dataset:
    """Read any raster as one variable, with the dim `band` if it has several."""
    tags = raster.tags() | raster.tags(1)
    attrs = {key: tags[key] for key in ("units", "long_name", "standard_name") if key in tags}
    numbers = np.setdiff1d(raster.indexes, alpha_of(raster))
    units, descriptions = (
        [items[number - 1] for number in numbers] for items in (raster.units, raster.descriptions)
    )
    if len(set(units)) == 1 and units[0]:
        attrs["units"] = units[0]
    if len(numbers) == 1:
        described = raster.descriptions[0] or ""
        name = described if described.isidentifier() and described not in coords else "band_data"
        return xr.Dataset({name: _variable(raster, ["y", "x"], np.array(1), attrs)}, coords)

    coords = coords | {"band": xr.Variable("band", numbers)}
    if all(descriptions):
        coords["band_name"] = xr.Variable("band", np.array(descriptions))
    return xr.Dataset({"band_data": _variable(raster, ["band", "y", "x"], numbers, attrs)}, coords)


def _as_saved(raster: Any, layout: dict[str, Any], own: dict[Hashable, xr.Variable]) -> xr.Dataset:
    """Give the bands the names, dims and labels that they were saved with."""
    variables = {}
    first = 1
    for name, entry in layout["bands"].items():
        numbers = first + np.arange(math.prod(entry["shape"])).reshape(entry["shape"])
        first += numbers.size
        variable = _variable(raster, entry["dims"], numbers, entry["attrs"])
        variables[name] = variable.isel(dict.fromkeys(layout["flipped"], slice(None, None, -1)))
    for name, entry in layout["labels"].items():
        variables[name] = xr.Variable(entry["dims"], np.array(entry["data"], entry["dtype"]), entry["attrs"])
    dataset = xr.Dataset(variables, attrs=layout["attrs"]).set_coords(layout["coords"])
    if georeference.MAPPING in own:
        dataset = dataset.assign_coords({georeference.MAPPING: own[georeference.MAPPING]})
    return dataset
