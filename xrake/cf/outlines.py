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
from xrake.cf import clipping, crs, horizontal, reprojection
from xrake.cf.edges import POLE, TURN
from xrake.cf.grid import in_its_system
from xrake.cf.sphere import unit_vectors
from xrake.core.arrays import Array, ratio
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import text
from xrake.options import Source

_ENOUGH = {"sum": 0.95, "share": 0.95, "mean": 0.8}
"""The share of a region that the grid should cover. Coasts and outlying islands differ from map to map."""
_SAMPLES = 40
"""So many points along each side of a region's extent tell how much of it a curvilinear grid covers."""
_LONG_WAY_ROUND = 270
"""A side that spans more degrees of longitude than this was probably meant to cross the date line."""


class Outlines:
    """One polygon for each name, in the coordinates of the grid.

    Attributes
    ----------
    is_given, is_beyond
        Whether each has a total, and whether it lies wholly outside the grid's extent.
    """

    def __init__(
        self, frame: Any, dim: Hashable, data: Source, source: Source, totals: object = None
    ) -> None:
        grid = in_its_system(data, source)
        if grid is None:
            raise InputError(
                "Polygons need the place of each cell, but the data's coordinates are "
                f"{text.labels(data.coords) or 'none'}. "
                "Name them lat and lon, or x and y, or give them CF attributes; and list them in the data's attribute "
                "'coordinates'."
            )
        self.grid = grid
        self.dim = dim
        self.what = f"by[{dim!r}]"
        names = frame[dim] if dim in getattr(frame, "columns", ()) else frame.index
        self._check_names(frame, dim, totals, pd.Index(names))
        geometry = shapely.force_2d(np.array(frame.geometry.values, object))
        is_used = ~(shapely.is_missing(geometry) | shapely.is_empty(geometry) | pd.isna(np.asarray(names)))
        if not is_used.any() or (shapely.get_dimensions(geometry[is_used]) < 2).any():
            raise InputError(
                f"{self.what} must hold polygons, but has {text.labels(frame.geom_type.unique())}."
            )
        codes, self.names = pd.factorize(pd.Index(np.asarray(names)[is_used]))
        given = reprojection.gathered(geometry[is_used], codes, len(self.names))
        self.extent = shapely.total_bounds(given)

        system = frame.geometry.crs
        if system.is_geographic if system else grid.is_spherical:
            self._doubt_long_sides(given)
        self._whole, self._near = self._on_the_grid(given, system)
        self.polygons = (
            reprojection.repeated(self._whole, *self._box[::2]) if grid.is_spherical else self._whole
        )
        self.is_beyond = ~shapely.intersects(self.polygons, shapely.box(*self._box))
        self.is_given = np.ones(len(self.names), bool)
        if isinstance(totals, xr.DataArray) and dim in totals.indexes:
            has_total = totals.notnull().any([other for other in totals.dims if other != dim]).values
            self.is_given = self.names.isin(totals.indexes[dim][has_total])

    @property
    def _has_edges(self) -> bool:
        return self.grid.has_axes and min(self.grid.shape) > 1

    @cached_property
    def _box(self) -> reprojection.Box:
        """The extent of the centres, and of the cells if they are known."""
        x, y = self.grid.centres
        if self._has_edges:
            columns, rows = self.grid.edges
            x, y = np.concatenate([x, columns.low, columns.high]), np.concatenate([rows.low, rows.high])
        elif self.grid.has_corners and min(self.grid.shape[-2:]) > 1:
            x, y = (np.append(*pair) for pair in zip((x, y), self.grid.corners(), strict=True))
            if self.grid.is_spherical and np.nanmax(x) - np.nanmin(x) > TURN / 2:
                # Its cells may cross the date line, or hold a pole.
                return min(np.nanmin(x), 0) - TURN, -POLE, max(np.nanmax(x), 0) + TURN, POLE
        return np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y)

    def _check_names(self, frame: Any, dim: Hashable, totals: object, names: pd.Index) -> None:
        wanted = getattr(totals, "indexes", {}).get(dim)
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

    def _on_the_grid(self, polygons: Array, theirs: pyproj.CRS | None) -> tuple[Array, Array | float]:
        """The polygons in the grid's coordinates, and the share of each that was kept."""
        grid = self.grid
        ours = (
            crs.of(grid.holder, grid.x) if crs.surface(grid.holder, grid.x) in (grid.surface, None) else None
        )
        if ours is None and grid.surface == "sphere":
            ours = pyproj.CRS("OGC:CRS84")
        if ours is None:
            if theirs is not None and theirs.is_geographic and np.nanmax(np.abs(grid.centres[0])) > TURN:
                raise InputError(
                    f"{self.what} is in degrees, but the data's {grid.x!r} and {grid.y!r} are not, and it has no "
                    f"reference system. Give it one{either(', as with data.rio.write_crs(...)', ' in its file')}."
                )
            return polygons, 1.0
        theirs = theirs or ours
        is_same = theirs.equals(ours, ignore_axis_order=True)
        if grid.is_spherical:
            return polygons if is_same else reprojection.onto_a_sphere(polygons, theirs, ours), 1.0
        of_system = ours.axis_info[0].unit_conversion_factor
        scale = of_system / (horizontal.metres(grid.holder, grid.x) or of_system)
        near: Array | float = 1.0
        if not is_same:
            west, south, east, north = np.array(self._box) / scale
            polygons, near = reprojection.onto_a_plane(polygons, theirs, ours, (west, south, east, north))
        return polygons if scale == 1 else shapely.transform(polygons, lambda points: points * scale), near

    def _covered(self, areas: Array | None) -> Array | float:
        """The share of each polygon that the grid covers, or 1 if its cells have no known extent."""
        grid = self.grid
        if areas is not None:
            return ratio(areas, clipping.areas(self._whole, grid.is_spherical))
        if self._has_edges:
            return ratio(
                shapely.area(shapely.clip_by_rect(self.polygons, *self._box)), shapely.area(self._whole)
            )
        if grid.has_axes or not grid.is_spherical or len(grid.dims) != 2:
            return 1.0
        from scipy.spatial import KDTree

        centres = unit_vectors(*grid.centres)
        steps = [np.linalg.norm(np.diff(centres, axis=axis), axis=-1) for axis in (0, 1)]
        reach = max(np.nanmax(step, initial=0) for step in steps)
        west, south, east, north = np.nan_to_num(shapely.bounds(self._whole)).T[:, :, None, None]
        lattice = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        x, y = np.broadcast_arrays(west + (east - west) * lattice, south + (north - south) * lattice[:, None])
        shapely.prepare(self._whole)
        is_inside = shapely.contains_xy(self._whole[:, None, None], x, y)
        tree = KDTree(centres[np.isfinite(centres).all(axis=-1)])
        distances = tree.query(unit_vectors(x[is_inside], y[is_inside]), distance_upper_bound=reach)[0]
        region = np.nonzero(is_inside)[0]
        weights = np.cos(np.deg2rad(y[is_inside]))
        count = len(self._whole)
        return ratio(
            np.bincount(region, weights * (distances < np.inf), count), np.bincount(region, weights, count)
        )

    def doubt_cropped(self, how: str, areas: Array | None = None) -> None:
        """Doubt the given regions that reach beyond the grid. `areas` are those of their parts in its cells."""
        inside = np.broadcast_to(self._near * self._covered(areas), len(self.names))
        is_cropped = (inside > 0) & (inside < _ENOUGH[how]) & self.is_given
        if is_cropped.any():
            doubt(
                Doubt.TOTAL_COVERS_MORE,
                f"The regions {text.labels(self.names[is_cropped])} of {self.what} reach beyond the data, which "
                f"covers as little as {inside[is_cropped].min():.1%} of one, and the whole {how} falls on "
                "that part. Set those totals to NaN; or, if they are for that part alone, clip the polygons "
                "to the grid.",
            )

    def none_on_the_grid(self) -> InputError:
        grid = self.grid
        ranges = " and ".join(
            f"{name} from {np.nanmin(values):g} to {np.nanmax(values):g}"
            for name, values in zip((grid.x, grid.y), grid.centres, strict=True)
        )
        return InputError(
            f"No polygon of {self.what} holds a cell: they span {text.labels(self.extent)}, and the data has "
            f"{ranges}. Check the reference system of each; for regions smaller than a cell, pass "
            f"{keyword('split', True)}."
        )
