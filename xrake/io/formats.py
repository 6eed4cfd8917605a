"""Tell a file's format: from its contents to read it, and from its suffix to write it."""

from __future__ import annotations

import importlib
import os
from pathlib import Path
from types import ModuleType
from typing import Literal

from xrake.errors import InputError, MissingExtra
from xrake.io.signature import is_netcdf

Format = Literal["netCDF", "Zarr", "GeoTIFF", "table"]

_BY_SUFFIX: dict[str, Format] = {
    **dict.fromkeys([".csv", ".tsv", ".txt", ".tab", ".parquet"], "table"),
    **dict.fromkeys([".tif", ".tiff", ".geotiff", ".gtiff"], "GeoTIFF"),
    ".zarr": "Zarr",
}

VECTOR_SUFFIXES = ".gpkg .shp .shz .geojson .geojsonl .topojson .fgb .gdb .gml .kml .kmz .mif .sqlite".split()

_OF_OTHER_FORMATS = {
    *VECTOR_SUFFIXES,
    *".grib .grib2 .grb .grb2 .h5 .hdf .hdf4 .hdf5 .he5 .asc .bil .img .jp2 .vrt .fits".split(),
    *".xls .xlsx .xlsm .ods .geoparquet .feather .arrow .dbf .dta .sav .rds .db".split(),
    *".npy .npz .mat .pkl .pickle .json .xml .html .yaml .yml .pdf .png .jpg .jpeg .gif .svg".split(),
    *".gz .bz2 .xz .zst .zip .tar .7z".split(),
}

UNMOVED = 1e-10
"""A value that differs from the old one by this share has not moved, but for what the solver leaves."""

_UNREAD = {
    b"GRIB": ("GRIB", "cdo -f nc4 copy, or xarray and cfgrib"),
    b"\x0e\x03\x13\x01": ("HDF4", "gdal_translate"),
}
"""The signatures of the formats of grids that are not read, and what converts them."""

PARQUET = ".parquet"
TABBED_SUFFIXES = (".tsv", ".tab")
"""A table with one of these is written with tabs."""

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
"""The signatures of TIFF and BigTIFF, in both byte orders."""

_PACKAGES = {"Zarr": ("zarr",), "GeoTIFF": ("rasterio", "pyproj")}


def optional(package: str, purpose: str, extra: str = "geo") -> ModuleType:
    """Import a package of an extra."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise MissingExtra(f"{purpose} needs {package}. Install it with xrake's extra {extra!r}.") from error


def to_write(path: str | os.PathLike[str]) -> Format:
    """The format that a suffix promises, if it can be written. One that promises nothing is netCDF."""
    suffix = Path(path).suffix.lower()
    if suffix in _OF_OTHER_FORMATS:
        raise InputError(
            f"{path}: xrake writes netCDF (.nc), Zarr (.zarr), GeoTIFF (.tif) and tables (.csv, .tsv, .parquet), "
            f"and not {suffix}."
        )
    return _installed(_BY_SUFFIX.get(suffix, "netCDF"))


def to_read(path: str | os.PathLike[str]) -> Format:
    """The format of a file or a folder. A file with no known signature is taken for a table."""
    found = os.path.expanduser(path)
    if os.path.isdir(found):
        if not is_zarr(found):
            raise InputError(f"{path} is a folder, but not a Zarr store of named variables.")
        return _installed("Zarr")
    if is_netcdf(found):
        return "netCDF"
    with open(found, "rb") as file:
        start = file.read(2 * len(_TIFF[0]))
    signature = start[: len(_TIFF[0])]
    # A table's header may start with the same letters.
    if signature in _UNREAD and min(start) < ord("\t"):
        name, tools = _UNREAD[signature]
        raise InputError(
            f"{path} is {name}, which xrake does not read. Convert it to netCDF, as with {tools}."
        )
    return _installed("GeoTIFF") if signature in _TIFF else "table"


def is_zarr(path: str | os.PathLike[str]) -> bool:
    """Say whether a folder holds a Zarr group, of version 2 or 3."""
    return any(Path(path, name).is_file() for name in (".zgroup", "zarr.json"))


def _installed(kind: Format) -> Format:
    for package in _PACKAGES.get(kind, ()):
        optional(package, kind)
    return kind
