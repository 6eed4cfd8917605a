"""Named polygons, brought to the coordinates of a grid."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from xrake.advice import either, keyword
from xrake.cf import horizontal, reprojection
from xrake.cf.areas import unit_vectors
from xrake.cf.edges import POLE, TURN, Edges, edges_of
from xrake.core.arrays import Array, ratio
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.margin import Margin
from xrake.options import Source

_ENOUGH = {"sum": 0.95, "share": 0.95, "mean": 0.8}
"""The share of a region that the grid should cover. Coasts and outlying islands differ from map to map."""
_SAMPLES = 40
"""So many points along each side of a region's extent tell how much of it a curvilinear grid covers."""
_LONG_WAY_ROUND = 270
"""A side that spans more degrees of longitude than this was probably meant to cross the date line."""


class HorizontalGrid:
    """The horizontal coordinates of the data, and their reference system.

    Attributes
    ----------
    x, y
        Their names.
    has_axes
        Whether each lies along a dim of its own.
    is_spherical
        Whether they are degrees of longitude and latitude.
    crs
        None if it is not known.
    """

    def __init__(self, data: xr.DataArray, source: Source) -> None:
        self.data = data
        self.holder = source
        self.crs = _crs_of(horizontal.grid_mapping(source))
        pairs: list[tuple[horizontal.Kind, horizontal.Kind]] = [("lon", "lat"), ("x", "y")]
        if self.crs is not None and (self.crs.is_projected or self.crs.is_derived):
            pairs = [("x", "y") if self.crs.is_projected else ("rotated lon", "rotated lat"), ("lon", "lat")]
        for kinds in pairs:
            x, y = (horizontal.on_the_grid(data, source, kind) for kind in kinds)
            if x is not None and y is not None:
                break
        else:
            raise InputError(
                f"Polygons need the place of each cell, but the data's coordinates are {text.labels(data.coords)}. "
                "Name them lat and lon, or x and y, or give them CF attributes."
            )
        self.x, self.y = x, y
        self.has_axes = horizontal.are_axes(source, x, y)
        self.dims = (*source[y].dims, *source[x].dims) if self.has_axes else source[y].dims
        self.is_spherical = kinds[0] != "x"
        if kinds[0] == "lon" and (self.crs is None or not self.crs.is_geographic or self.crs.is_derived):
            self.crs = pyproj.CRS("OGC:CRS84")

    @property
    def has_cells(self) -> bool:
        """Whether the edges of the cells follow from their centres."""
        return self.has_axes and min(self.holder[name].size for name in (self.x, self.y)) > 1

    @cached_property
    def box(self) -> reprojection.Box:
        """The extent of the centres, and of the cells if they are known."""
        x, y = (self.holder[name].values for name in (self.x, self.y))
        if self.has_cells:
            columns, rows = self.edges
            x = np.concatenate([x, columns.low, columns.high])
            y = np.concatenate([rows.low, rows.high])
        return np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y)

    @cached_property
    def edges(self) -> tuple[Edges, Edges]:
        """The edges of the columns and of the rows."""
        return edges_of(self.holder, self.x, self.holder), edges_of(self.holder, self.y, self.holder)

    def labelled(self, variable: xr.Variable) -> xr.DataArray:
        array = xr.DataArray(variable.data, dims=variable.dims)
        for dim in self.dims:
            if dim in self.data.coords:
                array = array.assign_coords(align.own_coordinate(self.data, dim))
        return array


def _crs_of(mapping: xr.Variable | None) -> pyproj.CRS | None:
    if mapping is None:
        return None
    try:
        return pyproj.CRS.from_cf(dict(mapping.attrs))  # type: ignore[arg-type]
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"The data's grid mapping cannot be read: {error}. Correct it, or drop it."
        ) from None


class Outlines:
    """One polygon for each name, in the coordinates of the grid."""

    def __init__(self, frame: Any, dim: Hashable, grid: HorizontalGrid, margin: Margin) -> None:
        self.grid = grid
        self.what = f"by[{dim!r}]"
        names = frame[dim] if dim in getattr(frame, "columns", ()) else frame.index
        self._check_names(frame, dim, margin, pd.Index(names))
        geometry = shapely.force_2d(np.array(frame.geometry.values, object))
        is_used = ~(shapely.is_missing(geometry) | shapely.is_empty(geometry) | pd.isna(np.asarray(names)))
        if not is_used.any() or (shapely.get_dimensions(geometry[is_used]) < 2).any():
            raise InputError(
                f"{self.what} must hold polygons, but has {text.labels(frame.geom_type.unique())}."
            )
        codes, self.names = pd.factorize(pd.Index(np.asarray(names)[is_used]))
        valid = shapely.make_valid(geometry[is_used])
        given = np.array(
            [reprojection.joined(valid[codes == code]) for code in range(len(self.names))], object
        )
        self.extent = shapely.total_bounds(given)
        crs = frame.geometry.crs
        if crs.is_geographic if crs else grid.is_spherical:
            self._doubt_long_sides(given)
        self.polygons, near = self._on_the_grid(given, crs)
        self._doubt_cropped(near * self._covered(), margin, dim)
        if grid.is_spherical:
            self.polygons = reprojection.repeated(self.polygons, *grid.box[::2])

    def _check_names(self, frame: Any, dim: Hashable, margin: Margin, names: pd.Index) -> None:
        wanted = getattr(margin.values, "indexes", {}).get(dim)
        columns = [column for column in getattr(frame, "columns", ()) if column != frame.geometry.name]
        if dim in columns or wanted is None or names.name == dim:
            return
        # Row numbers could match codes by chance.
        holding = [column for column in columns if frame[column].isin(wanted).mean() > 0.5]
        if not names.isin(wanted).any() or (holding and isinstance(names, pd.RangeIndex)):
            raise InputError(
                f"{self.what} has no column {dim!r}, and its index ({text.labels(names)}) does not name the regions "
                f"({text.labels(wanted)}). Rename the column that does, among {text.labels(holding or columns)}."
            )

    def _doubt_long_sides(self, polygons: Array) -> None:
        parts, owners = shapely.get_parts(polygons, return_index=True)
        points, part = shapely.get_coordinates(shapely.get_exterior_ring(parts), return_index=True)
        spans = np.abs(np.diff(points[:, 0])) * (part[1:] == part[:-1]) * (np.abs(points[1:, 1]) < POLE)
        is_long = (spans > _LONG_WAY_ROUND) & (spans < TURN - 1)
        if is_long.any():
            side = is_long.argmax()
            doubt(
                Doubt.LABELS_DISAGREE,
                f"The region {text.labels(self.names[[owners[part[side]]]])} of {self.what} has a side from longitude "
                f"{points[side, 0]:g} to {points[side + 1, 0]:g}, which is taken the long way round. To cross the date "
                "line, let its longitudes run on past 180; if the long way is meant, pass its .segmentize(90).",
            )

    def _on_the_grid(self, polygons: Array, crs: pyproj.CRS | None) -> tuple[Array, Array | float]:
        """The polygons in the grid's coordinates, and the share of each that was kept."""
        grid = self.grid
        if grid.crs is None:
            if crs is not None and crs.is_geographic and np.abs(grid.holder[grid.x].values).max() > TURN:
                raise InputError(
                    f"{self.what} is in degrees, but the data's {grid.x!r} and {grid.y!r} are not, and it has no "
                    f"reference system. Give it one{either(', as with data.rio.write_crs(...)', ' in its file')}."
                )
            return polygons, 1.0
        crs = crs or grid.crs
        is_same = crs.equals(grid.crs, ignore_axis_order=True)
        if not grid.crs.is_projected:
            return polygons if is_same else reprojection.onto_a_sphere(polygons, crs, grid.crs), 1.0
        of_system = grid.crs.axis_info[0].unit_conversion_factor
        scale = of_system / (horizontal.metres(grid.holder, grid.x) or of_system)
        near: Array | float = 1.0
        if not is_same:
            west, south, east, north = np.array(grid.box) / scale
            polygons, near = reprojection.onto_a_plane(polygons, crs, grid.crs, (west, south, east, north))
        return shapely.transform(polygons, lambda points: points * scale), near

    def _covered(self) -> Array | float:
        """The share of each polygon that the grid covers, or 1 if its cells have no known extent."""
        grid = self.grid
        if grid.has_cells:
            west, _, east, _ = grid.box
            polygons = (
                reprojection.repeated(self.polygons, west, east) if grid.is_spherical else self.polygons
            )
            return ratio(shapely.area(shapely.clip_by_rect(polygons, *grid.box)), shapely.area(self.polygons))
        if grid.has_axes or not grid.is_spherical or grid.holder[grid.x].ndim != 2:
            return 1.0
        from scipy.spatial import KDTree

        centres = unit_vectors(grid.holder[grid.y].values, grid.holder[grid.x].values)
        steps = [np.linalg.norm(np.diff(centres, axis=axis), axis=-1) for axis in (0, 1)]
        reach = max(np.nanmax(step, initial=0) for step in steps)
        west, south, east, north = np.nan_to_num(shapely.bounds(self.polygons)).T[:, :, None, None]
        lattice = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        x, y = np.broadcast_arrays(west + (east - west) * lattice, south + (north - south) * lattice[:, None])
        shapely.prepare(self.polygons)
        is_inside = shapely.contains_xy(self.polygons[:, None, None], x, y)
        tree = KDTree(centres[np.isfinite(centres).all(axis=-1)])
        distances = tree.query(unit_vectors(y[is_inside], x[is_inside]), distance_upper_bound=reach)[0]
        region = np.nonzero(is_inside)[0]
        weights = np.cos(np.deg2rad(y[is_inside]))
        count = len(self.polygons)
        return ratio(
            np.bincount(region, weights * (distances < np.inf), count), np.bincount(region, weights, count)
        )

    def _doubt_cropped(self, inside: Array | float, margin: Margin, dim: Hashable) -> None:
        """Doubt the given regions that reach beyond the grid."""
        inside = np.broadcast_to(inside, len(self.names))
        is_cropped = (inside > 0) & (inside < _ENOUGH[margin.how])
        totals = margin.values
        if not is_cropped.any() or dim not in getattr(totals, "indexes", {}):
            return
        is_given = totals.notnull().any([other for other in totals.dims if other != dim]).values
        is_cropped &= self.names.isin(totals.indexes[dim][is_given])
        if is_cropped.any():
            doubt(
                Doubt.TOTAL_COVERS_MORE,
                f"The regions {text.labels(self.names[is_cropped])} of {self.what} reach beyond the data, which "
                f"covers as little as {inside[is_cropped].min():.1%} of one, and the whole {margin.how} falls on "
                "that part. Set those totals to NaN; or, if they are for that part alone, clip the polygons "
                "to the grid.",
            )

    def none_on_the_grid(self) -> InputError:
        grid = self.grid
        ranges = " and ".join(
            f"{name} from {grid.holder[name].values.min():g} to {grid.holder[name].values.max():g}"
            for name in (grid.x, grid.y)
        )
        return InputError(
            f"No polygon of {self.what} holds a cell: they span {text.labels(self.extent)}, and the data has "
            f"{ranges}. Check the reference system of each; for regions smaller than a cell, pass "
            f"{keyword('split', True)}."
        )
