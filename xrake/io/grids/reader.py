"""Open one group of a netCDF, Zarr or GeoTIFF file and decode it as CF defines, leaving the large values on disk."""

from __future__ import annotations

import contextlib
import os
import warnings
import weakref
from collections.abc import Hashable, Iterator
from pathlib import PurePosixPath
from typing import Any

import netCDF4
import xarray as xr

from xrake.cf import references
from xrake.cf.bounds import GROUP
from xrake.errors import InputError, warn
from xrake.io import formats
from xrake.io.grids import gathering, geotiff_reader, labels, validity, zarr_store
from xrake.labels import text
from xrake.result.views import require_format

ROOT = "/"
_RAGGED = "xrake_ragged"

_MANAGERS: weakref.WeakValueDictionary[object, Any] = weakref.WeakValueDictionary()

Variables = dict[Hashable, xr.Variable]


class Reader(xr.backends.BackendEntrypoint):
    """An engine for `xarray.open_dataset`, which then caches and chunks what is decoded here."""

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: str,
        *,
        drop_variables: object = None,
        group: str = ROOT,
        in_memory: bool = False,
    ) -> xr.Dataset:
        with contextlib.ExitStack() as stack:
            raw, lengths = open_raw(filename_or_obj, group, stack)
            require_format(raw, filename_or_obj)
            if in_memory:
                raw.load()
            dataset = _decode(gathering.with_lengths(raw, lengths), in_memory)
            dataset.set_close(stack.pop_all().close)
        return dataset


def groups_with_data(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """List, for each group that has any, the variables that are not the labels of a dim."""
    kind = formats.to_read(path)
    if kind == "Zarr":
        return zarr_store.groups_with_data(path)
    if kind == "GeoTIFF":
        return {ROOT: list(map(str, geotiff_reader.open_raw(path)))}
    with contextlib.closing(_store(path, ROOT)) as store:
        found = {}
        for group in _walk(store.ds):
            names = [name for name in group.variables if group[name].dimensions != (name,)]
            if names:
                found[group.path] = names
        return found


def _walk(group: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _store(path: str | os.PathLike[str], group: str) -> Any:
    """The groups of a file share a handle, since HDF5 crashes if one of several closes after reading strings."""
    path = os.path.realpath(os.path.expanduser(path))
    status = os.stat(path)
    key = (path, status.st_ino, status.st_size, status.st_mtime_ns)
    if (manager := _MANAGERS.get(key)) is not None:
        return xr.backends.NetCDF4DataStore(manager, group=group, mode="r")
    store = xr.backends.NetCDF4DataStore.open(path, group=group)
    _MANAGERS[key] = store._manager
    return store


def open_raw(path: str, group: str, stack: contextlib.ExitStack) -> tuple[xr.Dataset, dict[str, int]]:
    """Open a group undecoded, with what it needs of those above it, and give the length of every dim."""
    kind = formats.to_read(path)
    if kind == "GeoTIFF":
        return geotiff_reader.open_raw(path), {}
    parts = PurePosixPath(group)
    lengths: dict[str, int] = {}
    visible: Variables = {}
    attrs: dict[Hashable, Any] = {}
    for level in (*reversed(parts.parents), parts):
        if kind == "Zarr":
            raw = stack.enter_context(zarr_store.open_raw(path, str(level)))
            lengths |= {str(dim): size for dim, size in raw.sizes.items()}
        else:
            store = stack.enter_context(contextlib.closing(_store(path, str(level))))
            raw = xr.open_dataset(store, decode_cf=False, cache=False)
            lengths |= {name: len(dim) for name, dim in store.ds.dimensions.items()}
            raw = _with_ragged(raw, store.ds)
        for variable in raw.variables.values():
            if "bounds" in variable.attrs:
                variable.encoding[GROUP] = str(level)
        visible |= raw.variables
        attrs |= raw.attrs

    while inherited := _inherited(raw, visible, lengths):
        raw = raw.assign(inherited)
    return raw.assign_attrs(attrs), lengths


def _with_ragged(raw: xr.Dataset, group: netCDF4.Dataset) -> xr.Dataset:
    """Xarray takes a variable of lists for one of numbers, and fails when it is read."""
    ragged = {
        name: xr.Variable(own.dimensions, own[...], own.__dict__, {_RAGGED: True})
        for name, own in group.variables.items()
        if isinstance(own.datatype, netCDF4.VLType) and own.dtype is not str
    }
    return raw.assign(ragged) if ragged else raw


def _inherited(raw: xr.Dataset, visible: Variables, lengths: dict[str, int]) -> Variables:
    """Find the coordinates and companions that a group lacks, among the variables above it."""
    needed = set(raw.dims)
    for variable in raw.variables.values():
        needed.update(references.named_by(variable))
        needed.update(str(variable.attrs.get("coordinates", "")).split())
    found = {}
    for name, variable in visible.items():
        # xarray defines a dim anew in each group that it writes, so one of the same length is the same.
        fits = all(lengths.get(str(dim)) == size for dim, size in variable.sizes.items())
        if name in needed and name not in raw.variables and fits:
            found[name] = variable
    return found


def _decode(raw: xr.Dataset, is_loaded: bool) -> xr.Dataset:
    """Mask, unpack, and read the times. A count of days is a duration only if it is marked as one."""
    is_result = "xrake_format" in raw.attrs
    ragged = {name: variable for name, variable in raw.variables.items() if _RAGGED in variable.encoding}
    raw = raw.drop_vars(ragged)
    variables: Variables = {}
    for name, stored in raw.variables.items():
        if geotiff_reader.BANDS in stored.encoding:
            # A raster has its own rule for what is missing, which is applied already.
            variables[name] = stored
        else:
            variables[name] = validity.with_one_fill(name, stored, is_loaded=is_loaded, is_result=is_result)

    bounds = _share_time_units(variables)
    durations = {name: labels.take_duration_mark(variable) for name, variable in variables.items()}
    times = {name: _is_readable(name, variable) for name, variable in variables.items()}
    for name, is_readable in times.items():
        if not is_readable and name not in bounds:
            attrs = variables[name].attrs
            warn(
                f"{name!r} has the units {attrs['units']!r} and the calendar {attrs.get('calendar', 'standard')!r}, "
                "which do not give dates, so it is read and matched as plain numbers. For dates, store it "
                "in days since a date."
            )
    try:
        undecoded = xr.Dataset(variables, attrs=raw.attrs).set_coords(list(raw.coords))
        undecoded.encoding = raw.encoding
        decoded = xr.decode_cf(undecoded, decode_times=times, decode_timedelta=durations)  # type: ignore[arg-type]
        return decoded.assign(ragged) if ragged else decoded
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise InputError(
            f"The attributes of the variables {text.labels(variables)} do not follow CF: {error}. "
            "Mend the file, or open it with xarray and decode_cf=False."
        ) from None


def _share_time_units(variables: Variables) -> set[Hashable]:
    """Give the bounds of each time its units and calendar, in place, and return their names."""
    names: set[Hashable] = set()
    for variable in variables.values():
        if "since" not in str(variable.attrs.get("units")):
            continue
        shared = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
        for name in references.named_by(variable, references.EDGES):
            if name in variables:
                variables[name].attrs = shared | variables[name].attrs
                names.add(name)
    return names


def _is_readable(name: Hashable, variable: xr.Variable) -> bool:
    """Say whether a variable is no time at all, or a time that xarray can decode."""
    if "since" not in str(variable.attrs.get("units")):
        return True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            xr.decode_cf(xr.Dataset({name: variable}), decode_timedelta=False)
    except (OverflowError, TypeError, ValueError):
        return False
    return True
