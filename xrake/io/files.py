"""Save and load results."""

from __future__ import annotations

import errno
import os
from pathlib import Path
from typing import Any

import xarray as xr

from xrake.errors import InputError
from xrake.io.atomic import replacing
from xrake.io.encoding import decode, encode
from xrake.io.writer import write_table
from xrake.result.views import require_format

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab")
_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def save(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a Dataset atomically: whatever goes wrong, `path` holds the old file or the whole new one.

    Parameters
    ----------
    dataset : Dataset
        Dense, lazy or sparse. Sparse variables are stored by CF gathering.
    path : str or Path
        netCDF-4, or a long table if it ends in ``.csv``, ``.tsv``, ``.tab`` or ``.txt``. A table holds only
        the variables over the dims of ``raked``; a warning names the others.
    """
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save takes a Dataset and then a path, not {type(dataset).__name__}.")
    suffix = Path(path).suffix.lower()
    with replacing(path) as part:
        if suffix in TABLE_SUFFIXES:
            write_table(dataset, part, "\t" if suffix in (".tsv", ".tab") else ",")
            return
        try:
            encode(dataset).to_netcdf(part, engine="netcdf4")
        except RuntimeError as error:
            if not str(error).startswith("NetCDF"):
                raise
            if "illegal characters" in str(error):
                raise InputError(f"netCDF cannot hold one of the names. Rename it. {error}") from None
            raise OSError(
                errno.EIO, f"The write failed ({error}); the disk may be full", str(path)
            ) from error


def load(path: str | os.PathLike[str], *, chunks: Any = None) -> xr.Dataset:
    """Read a netCDF file, such as one that `save` wrote.

    Parameters
    ----------
    path : str or Path
        The file. A result of a newer ``xrake_format`` is refused.
    chunks : mapping or "auto", optional
        Open it lazily with dask. By default it is read into memory and closed.

    Returns
    -------
    Dataset
        Gathered variables come back as ``sparse.COO``.
    """
    dataset = open_netcdf(path, chunks)
    if chunks is None:
        with dataset:
            return dataset.load()
    return dataset


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    with open(os.path.expanduser(path), "rb") as file:
        return file.read(4) in _SIGNATURES


def open_netcdf(path: str | os.PathLike[str], chunks: Any = None) -> xr.Dataset:
    """Open a file without reading its values."""
    if not is_netcdf(path):
        raise InputError(
            f"{path} is not a netCDF file. For a CSV file, use xrake.read_table(path, dims=[...])."
        )
    try:
        opened = xr.open_dataset(path, engine="netcdf4", chunks=chunks, decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read as netCDF, and may be cut short or damaged: {error}"
        ) from None
    try:
        require_format(opened, str(path))
        dataset = decode(opened)
    except BaseException:
        opened.close()
        raise
    if dataset is not opened:
        dataset.set_close(opened.close)
    return dataset
