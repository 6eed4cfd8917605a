"""Save and load results."""

from __future__ import annotations

import contextlib
import errno
import os
import posixpath
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import xarray as xr

from xrake.advice import argument, keyword
from xrake.errors import InputError, RakeError, warn
from xrake.io import formats
from xrake.io.atomic import replacing
from xrake.io.grids import geotiff_writer, storage, zarr_store
from xrake.io.grids.encoding import decode, encode
from xrake.io.grids.reader import ROOT, Reader, groups_with_data
from xrake.io.signature import require_whole
from xrake.labels import text
from xrake.result import companions

_REFUSALS = (AttributeError, KeyError, NotImplementedError, OverflowError, TypeError, ValueError)
"""What xarray and netCDF4 raise for a name, an attribute or a type that they cannot store or decode."""


def save(dataset: xr.Dataset, path: str | os.PathLike[str], *, compress: bool | None = None) -> None:
    """Write a Dataset atomically: whatever goes wrong, `path` holds the old file or the whole new one.

    Parameters
    ----------
    dataset : Dataset
        Dense, lazy or sparse. Sparse variables are stored by CF gathering.
    path : str or Path
        netCDF-4; Zarr if it ends in ``.zarr``; GeoTIFF in ``.tif`` or ``.tiff``; or a long table in ``.csv``,
        ``.tsv``, ``.tab``, ``.txt`` or ``.parquet``. A table holds only the variables over the dims of ``raked``; a
        warning names the others. A GeoTIFF of a result holds ``raked``, ``standard_error`` and ``rounded``.
    compress : bool, optional
        Compress the values, without loss. By default they are if any variable came from a compressed file,
        and always in Zarr.
    """
    with staged(dataset, path, compress):
        pass


@contextlib.contextmanager
def staged(dataset: xr.Dataset, path: str | os.PathLike[str], compress: bool | None = None) -> Iterator[Path]:
    """Write a Dataset beside `path`, and yield that file. It replaces `path` if the block does not raise."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save takes a Dataset and then a path, not {type(dataset).__name__}.")
    kind = format_for(path, compress)
    if compress is None:
        compress = kind == "Zarr" or storage.is_compressed(dataset)
    with replacing(path, kind) as part:
        if kind == "table":
            from xrake.io.tables.writer import write_table

            with writing(path):
                write_table(companions.without(dataset), part, Path(path).suffix.lower())
        elif kind == "GeoTIFF":
            geotiff_writer.write(dataset, part, compress)
        else:
            with writing(path):
                _write_arrays(dataset, part, kind, compress)
        yield part


def format_for(path: str | os.PathLike[str], compress: bool | None) -> formats.Format:
    """Give the format that is written to a path, and refuse a compression that it does not have."""
    kind = formats.to_write(path)
    if compress not in (None, True, False):
        raise InputError(f"{argument('compress')} must be True, False or None, not {compress!r}.")
    if compress and kind == "table":
        raise InputError(
            f"{path} is a table, which is not compressed. Drop {keyword('compress')}, or write netCDF."
        )
    return kind


@contextlib.contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Word the errors of a write, with the name of its file."""
    try:
        yield
    except OSError as error:
        if error.filename is not None or error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        if "name" in str(error).lower():
            raise InputError(f"netCDF cannot hold one of the names. Rename it. {error}") from None
        raise OSError(errno.EIO, f"The write failed ({error}); the disk may be full", str(path)) from error


def _write_arrays(dataset: xr.Dataset, path: Path, kind: formats.Format, compress: bool) -> None:
    """Write a Dataset as netCDF or Zarr, chunk by chunk if it is lazy."""
    try:
        encoded = encode(dataset)
        write = zarr_store.write if kind == "Zarr" else _write_netcdf
        writes = write(encoded, path, compress)
    except RakeError:
        raise
    except _REFUSALS as error:
        raise InputError(
            f"{kind} cannot hold this Dataset: {error}. Convert or drop that variable or attribute, or write CSV."
        ) from error
    if writes is None:
        return

    import dask.base
    import dask.system
    import dask.threaded

    if dask.base.get_scheduler(collections=[writes]) is not dask.threaded.get:
        writes.compute()
        return
    # dask raises while other tasks still write, and closing the file under them crashes. This pool waits.
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or dask.system.CPU_COUNT) as pool:
        writes.compute(pool=pool)


def _write_netcdf(encoded: xr.Dataset, path: Path, compress: bool) -> Any:
    """Write a Dataset that `encode` gave. If it is lazy, return the writes that are still to be computed."""
    storage.deflate(encoded, bool(compress))
    lazy = [variable for variable in encoded.variables.values() if variable.chunks is not None]
    if not lazy:
        return encoded.to_netcdf(path, engine="netcdf4")
    for variable in lazy:
        if variable.encoding.get("zlib"):
            # A chunk of the file that several tasks share would be compressed anew by each.
            variable.encoding["chunksizes"] = variable.data.chunksize
    return encoded.to_netcdf(path, engine="netcdf4", compute=False)


def load(path: str | os.PathLike[str], *, chunks: Any = None, group: str | None = None) -> xr.Dataset:
    """Read a netCDF file, a Zarr store or a GeoTIFF, such as one that `save` wrote.

    Fill values, values that were never written and values outside the valid range become NaN.

    Parameters
    ----------
    path : str or Path
        The file. A result of a newer ``xrake_format`` is refused.
    chunks : mapping or "auto", optional
        Open it lazily with dask. By default it is read into memory and closed.
    group : str, optional
        The group to read, such as ``"PRODUCT"`` or ``"/"``. It is needed if several hold variables.

    Returns
    -------
    Dataset
        Gathered numbers come back as ``sparse.COO``.
    """
    if not isinstance(chunks, int | Mapping | None) and chunks != "auto":
        raise InputError(f"chunks must be 'auto' or lengths by dim, as in {{'time': 365}}, not {chunks!r}.")
    groups = list_groups(path)
    chosen = choose_group(path, groups, group)
    if chosen is None:
        raise InputError(
            f"{path} has variables in the groups {text.labels(groups)}. Name one: group={next(iter(groups))!r}."
        )
    unread = [name for name in groups if name != chosen]
    if group is None and unread:
        warn(
            f"Only the root of {path} is read, and not its groups {text.labels(unread)}. "
            f"Say which is meant: group='/' or group={unread[0]!r}."
        )
    if chunks is not None:
        return open_group(path, chosen, chunks=chunks)
    with open_group(path, chosen, in_memory=True) as dataset, reading(path, *_REFUSALS):
        return dataset.load()


def list_groups(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Check that a file holds arrays and is whole, and list its variables by group."""
    kind = formats.to_read(path)
    if kind == "table":
        raise InputError(
            f"{path} is not a netCDF file, a Zarr store or a GeoTIFF. Unpack it if it is compressed. "
            "For a CSV file, use xrake.read_table(path, dims=[...])."
        )
    if kind == "netCDF":
        require_whole(path)
    with reading(path, OSError, *_REFUSALS):
        return groups_with_data(path)


def choose_group(path: str | os.PathLike[str], groups: dict[str, list[str]], name: str | None) -> str | None:
    """Choose the group that is named, or else the root, or else the only one. None if that is not settled."""
    if name is None:
        if ROOT in groups or not groups:
            return ROOT
        return next(iter(groups)) if len(groups) == 1 else None
    group = posixpath.normpath(ROOT + str(name).strip(ROOT))
    if group != ROOT and group not in groups:
        raise InputError(f"{path} has no variables in a group {name!r}, only in {text.labels(groups)}.")
    return group


def open_group(
    path: str | os.PathLike[str], group: str, *, chunks: Any = None, in_memory: bool = False
) -> xr.Dataset:
    """Open a group of a file that `list_groups` has checked. By default, values are read when they are used."""
    with reading(path, OSError, *_REFUSALS):
        opened = xr.open_dataset(
            os.fspath(path), engine=Reader, group=group, in_memory=in_memory, chunks=chunks
        )
        try:
            dataset = decode(opened.copy())
        except BaseException:
            opened.close()
            raise
    dataset.set_close(opened.close)
    return dataset


@contextlib.contextmanager
def reading(path: str | os.PathLike[str], *others: type[Exception]) -> Iterator[None]:
    """Blame the file for the netCDF library's errors, and for `others`."""
    blamed: tuple[type[Exception], ...] = (RuntimeError, *others)
    try:
        yield
    except blamed as error:
        is_unrelated = isinstance(error, RuntimeError) and not str(error).startswith("NetCDF")
        if isinstance(error, RakeError) or is_unrelated:
            raise
        kind = formats.to_read(path) if os.path.exists(path) else "netCDF"
        raise InputError(
            f"{path} cannot be read as {kind}, and may be cut short or damaged: {error}"
        ) from None
