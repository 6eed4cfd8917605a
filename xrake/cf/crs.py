"""The reference system that a variable names, in each of its spellings, as pyproj reads it."""

from __future__ import annotations

import contextlib
import functools
import json
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from xrake.cf import references, units
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.options import Source

if TYPE_CHECKING:
    import pyproj

Surface = Literal["sphere", "rotated", "plane"]

_ROUND_TRIP = 100.0
"""The metres within which a point on a map comes back from the globe."""

_AS_WKT = ("crs_wkt", "spatial_ref", "esri_pe_string")
_IN_BRIEF = (
    "proj4",
    "proj4_params",
    "proj4text",
    "proj4string",
    "proj4_string",
    "proj_params",
    "epsg_code",
    "epsg",
)
_OF_A_MAPPING = {*_AS_WKT, *_IN_BRIEF, "grid_mapping_name"}
_OF_THE_DATA = ("crs", "crs_wkt", "esri_pe_string", "pyproj_srs", "proj4")
"""The attributes in which some programs put the system on the data itself."""

_SURFACES: dict[object, Surface] = {"latitude_longitude": "sphere", "rotated_latitude_longitude": "rotated"}

_GREATEST_FALSE_ORIGIN = 7e7
"""In metres. A false easting that would be greater in the unit of its axis was given in metres."""


def mapping_name(source: Source, along: Hashable | None = None) -> Hashable | None:
    """Name the grid mapping: that of the data which lies `along` a coordinate, or else the first at hand."""
    variables = source.variables if isinstance(source, xr.Dataset) else source.coords.variables
    for array in _users(source, along):
        for name in references.named_by(array, ["grid_mapping"])[:1]:
            if name in variables and _is_a_mapping(variables[name]):
                return name
    return next((name for name, variable in variables.items() if _is_a_mapping(variable)), None)


def _users(source: Source, along: Hashable | None) -> list[xr.Variable]:
    if isinstance(source, xr.DataArray):
        return [source.variable]
    dims = set() if along is None else set(source.variables[along].dims)
    return [source.variables[name] for name in source.data_vars if dims <= set(source.variables[name].dims)]


def _is_a_mapping(variable: xr.Variable) -> bool:
    return not _OF_A_MAPPING.isdisjoint(variable.attrs) and variable.size == 1


def attach(array: xr.DataArray, holder: object) -> xr.DataArray:
    """Give an array the grid mapping that it names, as a coordinate, which then goes wherever it does."""
    for name in references.named_by(array, ["grid_mapping"])[:1]:
        if isinstance(holder, xr.Dataset) and name in holder.data_vars and not holder[name].ndim:
            return array.assign_coords({name: holder.variables[name]})
    return array


def attributes(source: Source, along: Hashable | None = None) -> Mapping[Hashable, Any]:
    """Those of the grid mapping; or, without one, the data's own that give a system."""
    if (name := mapping_name(source, along)) is not None:
        return (source.variables if isinstance(source, xr.Dataset) else source.coords.variables)[name].attrs
    for attrs in (*(array.attrs for array in _users(source, along)), source.attrs):
        for key in _OF_THE_DATA:
            if isinstance(word := attrs.get(key), str) and _parsed(word) is not None:
                return {"crs_wkt": word}
    return {}


def of(source: Source, along: Hashable | None = None) -> pyproj.CRS | None:
    """The horizontal system, if one is declared."""
    attrs = attributes(source, along)
    if not attrs:
        return None
    whole = [attrs[key] for key in _AS_WKT if key in attrs]
    if "grid_mapping_name" in attrs:
        parameters = {key: value for key, value in attrs.items() if key not in _AS_WKT}
        whole.append(
            json.dumps(_in_metres(parameters, source), default=lambda value: np.asarray(value).tolist())
        )
    brief = [attrs[key] for key in _IN_BRIEF if key in attrs]
    for word in (*whole, *brief):
        if (found := _parsed(str(word).strip())) is not None:
            return found
    raise InputError(
        f"The grid mapping {mapping_name(source, along)!r} cannot be read. Correct it, or drop it."
    )


def _in_metres(parameters: dict[Hashable, Any], source: Source) -> dict[Hashable, Any]:
    """CF gives the false origin in the unit of the axes (appendix F), and pyproj takes it in metres."""
    axes = [
        coord
        for name, coord in source.coords.variables.items()
        if coord.attrs.get("standard_name") == "projection_x_coordinate" or name == "x"
    ]
    metres = (units.in_metres(axes[0].attrs.get("units")) if axes else None) or 1.0
    with contextlib.suppress(TypeError, ValueError):
        origin: dict[Hashable, Any] = {
            key: metres * float(np.ravel(parameters[key])[0])
            for key in ("false_easting", "false_northing")
            if key in parameters
        }
        if all(abs(value) < _GREATEST_FALSE_ORIGIN for value in origin.values()):
            return {**parameters, **origin}
    return parameters


@functools.lru_cache
def _parsed(word: str) -> pyproj.CRS | None:
    """Read WKT, a PROJ string, a code, or CF's parameters as JSON."""
    import pyproj

    try:
        if '"grid_mapping_name"' in word and word.startswith("{"):
            found = pyproj.CRS.from_cf(json.loads(word))
        else:
            found = pyproj.CRS.from_user_input(int(word) if word.isdigit() else word.removeprefix("+init="))
    except (pyproj.exceptions.CRSError, LookupError, TypeError, ValueError):
        return None
    return found.sub_crs_list[0] if found.is_compound else found


def if_readable(source: Source, along: Hashable | None = None) -> pyproj.CRS | None:
    """For the questions that a broken mapping need not stop."""
    with contextlib.suppress(InputError):
        return of(source, along)
    return None


def surface(source: Source, along: Hashable | None = None) -> Surface | None:
    """What the axes of the declared system lie on."""
    name = attributes(source, along).get("grid_mapping_name")
    if isinstance(name, str):
        return _SURFACES.get(name, "plane")
    found = if_readable(source, along)
    return None if found is None else surface_of(found)


def surface_of(system: pyproj.CRS) -> Surface:
    if not system.is_geographic:
        return "plane"
    return "rotated" if (system.source_crs if system.is_bound else system).is_derived else "sphere"  # type: ignore[union-attr]


def on_the_globe(system: pyproj.CRS, x: Array, y: Array) -> tuple[Array, Array]:
    """The longitude and the latitude of points on a map, in degrees. They are NaN for a point beyond its rim."""
    import pyproj

    globe = system.geodetic_crs
    assert globe is not None
    transformer = pyproj.Transformer.from_crs(system, globe, always_xy=True)
    lon, lat = transformer.transform(x, y)
    # Some projections wrap such a point around the world, from where it does not come back.
    back_x, back_y = transformer.transform(lon, lat, direction="INVERSE")
    metres = np.hypot(back_x - x, back_y - y) * system.axis_info[0].unit_conversion_factor
    degrees = np.where(metres < _ROUND_TRIP, np.rad2deg(globe.axis_info[0].unit_conversion_factor), np.nan)
    return lon * degrees, lat * degrees
