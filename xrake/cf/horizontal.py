"""Tell which coordinates are longitudes, latitudes, or the axes of a projection."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Literal

import xarray as xr

from xrake.options import Source

Kind = Literal["lon", "lat", "rotated lon", "rotated lat", "x", "y"]

_BY_STANDARD_NAME: dict[str, Kind] = {
    "longitude": "lon",
    "latitude": "lat",
    "grid_longitude": "rotated lon",
    "grid_latitude": "rotated lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}
_BY_NAME: dict[str, Kind] = {
    **dict.fromkeys(["lon", "long", "longitude", "nav_lon", "xlong"], "lon"),
    **dict.fromkeys(["lat", "latitude", "nav_lat", "xlat"], "lat"),
    "rlon": "rotated lon",
    "rlat": "rotated lat",
    **dict.fromkeys(["x", "easting"], "x"),
    **dict.fromkeys(["y", "northing"], "y"),
}
_BY_AXIS: dict[str, Kind] = {"X": "x", "Y": "y"}
_METRES = {
    "m": 1.0,
    "meter": 1.0,
    "metre": 1.0,
    "km": 1e3,
    "kilometer": 1e3,
    "kilometre": 1e3,
    "ft": 0.3048,
    "foot": 0.3048,
}


def grid_mapping(source: Source) -> xr.Variable | None:
    """The variable whose attributes describe the coordinate reference system, if there is one."""
    variables = source.variables if isinstance(source, xr.Dataset) else source.coords.variables
    for variable in variables.values():
        if variable.size == 1 and {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(variable.attrs):
            return variable
    return None


def _wkt(source: Source) -> str:
    attrs = getattr(grid_mapping(source), "attrs", {})
    return str(attrs.get("crs_wkt", attrs.get("spatial_ref", "")))


def kind_of(source: Source, name: Hashable) -> Kind | None:
    """Say what a coordinate is, from its CF attributes, or else its name and the reference system."""
    variable = source[name].variable
    if variable.dtype.kind not in "iuf":
        return None
    attrs = variable.attrs
    units = str(attrs.get("units", "")).lower()
    if attrs.get("standard_name") in _BY_STANDARD_NAME:
        kind: Kind | None = _BY_STANDARD_NAME[attrs["standard_name"]]
    elif direction := re.fullmatch(r"degrees?[_ ]?(e|east|n|north)", units):
        kind = "lon" if direction[1][0] == "e" else "lat"
    else:
        kind = _BY_NAME.get(str(name).lower()) or _BY_AXIS.get(str(attrs.get("axis")))
    if kind not in ("x", "y"):
        return kind
    mapping = getattr(grid_mapping(source), "attrs", {}).get("grid_mapping_name")
    if mapping == "rotated_latitude_longitude":
        return "rotated lon" if kind == "x" else "rotated lat"
    if (
        mapping == "latitude_longitude"
        or _wkt(source).startswith(("GEOG", "GEOD"))
        or units.startswith("degree")
    ):
        return "lon" if kind == "x" else "lat"
    return kind


def find(source: Source, kind: Kind) -> Hashable | None:
    """Name the coordinate of this kind. In a Dataset it may be a plain variable, if it says what it is."""
    names = sorted(source.coords, key=lambda name: name not in source.dims)
    if isinstance(source, xr.Dataset):
        bounds = {
            variable.attrs.get("bounds", variable.encoding.get("bounds"))
            for variable in source.variables.values()
        }
        names = [name for name in (*names, *source.data_vars) if name not in bounds]
    return next((name for name in names if source[name].ndim and kind_of(source, name) == kind), None)


def on_the_grid(obj: Source, holder: Source, kind: Kind) -> Hashable | None:
    """Name the coordinate of a kind that lies along the dims of `obj`."""
    name = find(obj, kind) or find(holder, kind)
    return name if name is not None and set(holder[name].dims) <= set(obj.dims) else None


def are_axes(holder: Source, first: Hashable | None, second: Hashable | None) -> bool:
    """Whether two coordinates each lie along a dim of its own."""
    if first is None or second is None:
        return False
    return holder[first].ndim == holder[second].ndim == 1 and holder[first].dims != holder[second].dims


def metres(source: Source, name: Hashable) -> float | None:
    """The unit of a projection's axis in metres, from its attribute or the reference system; None if not known."""
    units = str(source[name].attrs.get("units", "")).strip().lower()
    factor, _, word = units.rpartition(" ")
    if word.removesuffix("s") in _METRES and re.fullmatch(r"[\d.e+-]*", factor):
        return _METRES[word.removesuffix("s")] * float(factor or 1)
    of_system = re.findall(r'UNIT\["[^"]*",\s*([\d.eE+-]+)', _wkt(source))
    return float(of_system[-1]) if of_system else None
