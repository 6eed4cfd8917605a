"""CF bounds of times, which say what period a step or a total belongs to, whatever its stamp.

A DataArray cannot hold bounds, which have a dim of their own. So they travel in the encoding of a copy of the
time coordinate, as a table by stamp.
"""

from __future__ import annotations

import mmap
import os
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrake.doubt import Doubt, doubt
from xrake.labels import align, text

_KEY = "xrake_bounds"
GROUP = "xrake_group"
"""The key, in a coordinate's encoding, of the group of its file that it was read from."""


class Bounds(NamedTuple):
    """The two ends of the interval of each stamp."""

    stamps: pd.Index
    starts: pd.Index
    ends: pd.Index


def name_of(coord: xr.Variable) -> str | None:
    """The name of the variable that holds a coordinate's bounds."""
    name = coord.attrs.get("bounds", coord.encoding.get("bounds"))
    return name if isinstance(name, str) else None


def attach(array: xr.DataArray, holder: object) -> xr.DataArray:
    """Give an array's times their bounds: from the Dataset `holder`, or else the name to seek in their file."""
    found: dict[Hashable, Bounds | str] = {}
    for name, coord in array.coords.variables.items():
        if name_of(coord) is None or coord.ndim != 1 or coord.dtype.kind not in "MO":
            continue
        table = _read(holder, str(name), coord) if isinstance(holder, xr.Dataset) else None
        found[name] = table or str(name)
    if found:
        array = array.copy(deep=False)
        for name, note in found.items():
            variable = array.coords.variables[name]
            variable.encoding = variable.encoding | {_KEY: note}
    return array


def _read(holder: xr.Dataset, name: str, coord: xr.Variable) -> Bounds | None:
    edges = holder.variables.get(name_of(coord))
    if edges is None or name not in holder.variables or edges.ndim != 2 or edges.dtype.kind not in "MO":
        return None
    stamps = holder.variables[name]
    if stamps.ndim != 1 or stamps.dims[0] not in edges.dims or edges.size != 2 * stamps.size:
        return None
    # They are the structure of the problem, so they are read even if they are chunked.
    values = edges.transpose(stamps.dims[0], ...).compute(scheduler="sync").values
    if pd.isna(values).any():
        return None
    starts, ends = np.sort(values, axis=1).T
    table = Bounds(_stamps(stamps), _index(starts), _index(ends))
    ours = _stamps(coord)
    is_comparable = align.calendar(ours) == align.calendar(table.stamps) == align.calendar(table.starts)
    # Bounds that share a start are accumulations, or were left behind by upsampling, and name no period.
    is_usable = is_comparable and table.stamps.is_unique and table.starts.is_unique
    return table if is_usable and ours.isin(table.stamps).all() else None


def from_its_file(name: Hashable, coord: xr.Variable) -> xr.Dataset | None:
    """Read a coordinate and its bounds anew. A variable picked from a Dataset leaves them behind, but notes its file."""
    path = coord.encoding.get("source")
    if not isinstance(path, str) or not os.path.exists(path):
        return None
    times = xr.coders.CFDatetimeCoder(use_cftime=True if coord.dtype == object else None)
    names = [str(name), str(name_of(coord))]
    try:
        stored = (_in_zarr if os.path.isdir(path) else _in_netcdf)(path, names, coord.encoding.get(GROUP))
        found = [xr.decode_cf(own, decode_times=times, decode_timedelta=False).load() for own in stored]
    except (OSError, ValueError, OverflowError, RuntimeError, BufferError, KeyError):
        return None
    # xarray does not note the group, so all that could be the coordinate's must agree.
    if len(found) > 1:
        found = [own for own in found if np.isin(coord.values, own[name].values).all()]
    return found[0] if found and all(map(found[0].equals, found[1:])) else None


def _in_zarr(path: str, names: list[str], group: str | None) -> list[xr.Dataset]:
    with xr.open_dataset(
        path, engine="zarr", group=(group or "").strip("/") or None, decode_cf=False, consolidated=False
    ) as store:
        return [store[names].load()]


def _in_netcdf(path: str, names: list[str], wanted: str | None) -> list[xr.Dataset]:
    """Copy these variables as they are stored, from the `wanted` group or else from each that has them."""
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    # The netCDF library serves one thread at a time, and xarray's own reads wait for this lock. The user may have
    # the file open, and closing a second handle to it can crash the library; a map into memory shares no handle.
    with (
        open(path, "rb") as raw,
        mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as image,
        NETCDF4_PYTHON_LOCK,
        netCDF4.Dataset("image", memory=image) as file,
    ):
        file.set_auto_maskandscale(False)
        found = []
        waiting = [file]
        while waiting:
            group = waiting.pop()
            waiting += group.groups.values()
            if wanted in (None, group.path) and set(names) <= set(group.variables):
                found.append(
                    {name: (group[name].dimensions, group[name][...], group[name].__dict__) for name in names}
                )
    return [xr.Dataset(variables) for variables in found]


def _stamps(coord: xr.Variable) -> pd.Index:
    """The times of a coordinate. Bounds have no zone, so a zone is converted to UTC."""
    index = coord.to_index()
    return index.tz_convert(None) if getattr(index, "tz", None) else index


def _index(times: object) -> pd.Index:
    return xr.IndexVariable("time", times).to_index()


def of(coord: xr.Variable) -> Bounds | None:
    """The bounds that `attach` found, in the order of the coordinate. A file is opened only now, and once."""
    table = coord.encoding.get(_KEY)
    if isinstance(table, str):
        name = table
        file = from_its_file(name, coord)
        table = coord.encoding[_KEY] = None if file is None else _read(file, name, coord)
        if table is not None and len(table.stamps) > coord.size and (table.stamps == table.ends).any():
            # Some of the file's times, moved a step back by hand, would look just the same.
            doubt(
                Doubt.LABELS_DISAGREE,
                f"The file that {name!r} was read from stamps each step at the end of its bounds, "
                f"{name_of(coord)!r}, and those decide its period. If that is right, pass the Dataset that holds "
                f"them; if you have moved the stamps, delete the attribute 'bounds' of {name!r}.",
            )
    if table is None:
        return None
    found = table.stamps.get_indexer(_stamps(coord))
    return (
        None
        if (found < 0).any()
        else _unless_left_behind(Bounds(*(column[found] for column in table)), coord)
    )


def _unless_left_behind(table: Bounds, coord: xr.Variable) -> Bounds | None:
    """Doubt bounds that do not hold their stamps. Beyond the next interval, the times were moved without them."""
    is_outside = (table.stamps < table.starts) | (table.stamps > table.ends)
    if not is_outside.any():
        return table
    width = table.ends - table.starts
    are_moved = ((table.stamps < table.starts - width) | (table.stamps > table.ends + width)).any()
    at = is_outside.argmax()
    doubt(
        Doubt.LABELS_DISAGREE,
        f"The time {text.label(table.stamps[at])} lies outside its bounds {name_of(coord)!r}, "
        f"{text.label(table.starts[at])} to {text.label(table.ends[at])}. The {'stamps' if are_moved else 'bounds'} "
        "decide the periods. If the bounds are right, stamp each step inside them; if the stamps are, delete the "
        "attribute 'bounds' of the times.",
    )
    return None if are_moved else table


def was_found(coord: xr.Variable) -> bool:
    """Whether the bounds that a coordinate names are at hand, even if they are not used."""
    of(coord)
    return isinstance(coord.encoding.get(_KEY), Bounds)


def middles(coord: xr.Variable) -> pd.Index:
    """A time inside each step: the middle of its bounds or of its Period, or else its stamp."""
    table = of(coord)
    if table is not None:
        inside = table.starts + (table.ends - table.starts) / 2
        zone = getattr(coord.dtype, "tz", None)
        return inside.tz_localize("UTC").tz_convert(zone) if zone else inside
    index = coord.to_index()
    if isinstance(index, pd.PeriodIndex):
        starts = index.to_timestamp()
        return starts + ((index + 1).to_timestamp() - starts) / 2
    return index
