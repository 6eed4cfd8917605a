"""Tell which coordinates are longitudes, latitudes, or the axes of a projection."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Literal

import numpy as np
import xarray as xr

from xrake.cf import crs, units
from xrake.core.arrays import Array
from xrake.options import Source

Kind = Literal["lon", "lat", "rotated lon", "rotated lat", "x", "y"]

KINDS: dict[crs.Surface, tuple[Kind, Kind]] = {
    "plane": ("x", "y"),
    "rotated": ("rotated lon", "rotated lat"),
    "sphere": ("lon", "lat"),
}

_BY_STANDARD_NAME: dict[str, Kind] = {
    "longitude": "lon",
    "latitude": "lat",
    "grid_longitude": "rotated lon",
    "grid_latitude": "rotated lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
}
BY_NAME: dict[str, Kind] = {
    **dict.fromkeys(["lon", "long", "longitude", "nav_lon", "xlong"], "lon"),
    **dict.fromkeys(["lat", "latitude", "nav_lat", "xlat"], "lat"),
    "rlon": "rotated lon",
    "rlat": "rotated lat",
    **dict.fromkeys(["x", "easting"], "x"),
    **dict.fromkeys(["y", "northing"], "y"),
}
_BY_AXIS: dict[str, Kind] = {"X": "x", "Y": "y"}


def kind_of(source: Source, name: Hashable) -> Kind | None:
    """Say what a coordinate is, from its CF attributes, or else its name and the reference system."""
    variable = _variable(source, name)
    if variable.dtype.kind not in "iuf":
        return None
    attrs = variable.attrs
    unit = str(attrs.get("units", "")).lower()
    if str(attrs.get("standard_name")) in _BY_STANDARD_NAME:
        kind: Kind | None = _BY_STANDARD_NAME[attrs["standard_name"]]
    elif direction := re.fullmatch(r"degrees?[_ ]?(e|east|n|north)", unit):
        kind = "lon" if direction[1][0] == "e" else "lat"
    else:
        kind = BY_NAME.get(str(name).lower()) or _BY_AXIS.get(str(attrs.get("axis")))
    if kind not in ("x", "y"):
        return kind
    surface = crs.surface(source, name) or "plane"
    return KINDS["sphere" if surface == "plane" and unit.startswith("degree") else surface][kind == "y"]


def _variable(source: Source, name: Hashable) -> xr.Variable:
    variables = source.variables if isinstance(source, xr.Dataset) else source.coords.variables
    return variables[name] if name in variables else source[name].variable


def is_in_radians(coord: xr.Variable) -> bool:
    return str(coord.attrs.get("units", "")).strip().lower() in ("rad", "radian", "radians")


def in_degrees(values: Array, coord: xr.Variable) -> Array:
    """Take the values of an angle, or of its bounds, in the units of that coordinate."""
    values = np.asarray(values, float)
    return np.rad2deg(values) if is_in_radians(coord) else values


def metres(source: Source, name: Hashable) -> float | None:
    """The unit of a projection's axis in metres, from its attribute or the reference system; None if not known."""
    coord = _variable(source, name)
    if (own := units.in_metres(coord.attrs.get("units"))) is not None:
        return own
    if is_in_radians(coord):
        # A satellite's scanning angle, times its height, is the coordinate of PROJ's geos.
        height = crs.attributes(source, name).get("perspective_point_height")
        return None if height is None else float(np.ravel(height)[0])
    system = crs.if_readable(source, name)
    return system.axis_info[0].unit_conversion_factor if system is not None and system.axis_info else None
