"""Move polygons to another reference system, without turning inside out those that cross its seam or its poles."""

from __future__ import annotations

import numpy as np
import pyproj
import shapely
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import AzimuthalEquidistantConversion

from xrake.cf.crs import on_the_globe
from xrake.cf.edges import POLE, TURN
from xrake.core.arrays import Array

Box = tuple[float, float, float, float]
"""West, south, east and north."""

_PIECES_OF_A_SIDE = 1000
"""A straight side is curved in another system, so none is left longer than this share of the extent."""
_BEYOND_THE_GRID = 0.5
"""Degrees by which polygons are kept beyond the grid, so that their cut touches no cell."""
_OFF_THE_EDGE = 1e-6
"""The share of its distance from the middle by which rounding may put a point off the edge of a world map."""
_SHORT_OF_THE_HORIZON = 5000
"""Metres by which polygons end before the horizon, so that no side reaches over it. No cell there is so small."""
_ALMOST_HALF_WAY_ROUND = 19.9e6
"""The metres within which a horizon is sought."""
_BEARINGS = 720
"""The corners of the polygon that stands for the horizon."""


def joined(shapes: Array) -> shapely.MultiPolygon:
    """Join shapes, without the lines and points that mending them may have left."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    parts = parts[shapely.get_dimensions(parts) == 2]
    whole = shapely.union_all(parts) if len(shapes) > 1 else shapely.multipolygons(parts)
    return shapely.MultiPolygon(list(shapely.get_parts(whole)))


def gathered(shapes: Array, owners: Array, count: int) -> Array:
    """Make one valid MultiPolygon of each owner's shapes. Where those or their parts overlap, the ground counts once."""
    parts, at = shapely.get_parts(shapes, return_index=True)
    order = np.argsort(owners[at], kind="stable")
    parts, owners = parts[order], owners[at][order]
    is_plain = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    whole = np.full(count, shapely.MultiPolygon(), object)
    if is_plain.any():
        shapely.multipolygons(parts[is_plain], indices=owners[is_plain], out=whole)
    for owner in np.union1d(np.flatnonzero(~shapely.is_valid(whole)), owners[~is_plain]):
        whole[owner] = joined(shapely.make_valid(parts[owners == owner]))
    return whole


def repeated(polygons: Array, west: float, east: float) -> Array:
    """Move the parts of each polygon by whole turns, to wherever they meet these longitudes."""
    parts, owners = shapely.get_parts(polygons, return_index=True)
    ends = shapely.bounds(parts)
    copies = []
    for shift in np.arange(-2, 3) * TURN:
        meets = (ends[:, 0] + shift <= east) & (ends[:, 2] + shift >= west)
        moved = shapely.transform(parts[meets], lambda points, shift=shift: points + np.array([shift, 0]))
        copies.append((moved, owners[meets]))
    parts, owners = map(np.concatenate, zip(*copies, strict=True))
    return gathered(parts, owners, len(polygons))


def onto_a_sphere(polygons: Array, source: pyproj.CRS, target: pyproj.CRS) -> Array:
    """Transform to longitude and latitude, rotated or not. Longitudes run on past the date line."""
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    middle = np.array(transformer.transform(*_origin(source), direction="INVERSE"))
    poles = np.column_stack(transformer.transform([0, 0], [POLE, -POLE], direction="INVERSE"))
    turns = np.array([[-TURN, 0], [0, 0], [TURN, 0]]) * source.is_geographic
    poles = shapely.points((poles[np.isfinite(poles).all(axis=1), None] + turns).reshape(-1, 2))

    def inside_of(ring: shapely.LinearRing) -> shapely.Geometry:
        corners = shapely.get_coordinates(ring)
        lon, lat = transformer.transform(*corners.T)
        is_off = ~np.isfinite(lon + lat)
        if is_off.any():
            # A region that ends at the edge of a world map has corners that rounding puts just beyond it.
            inward = corners[is_off] + _OFF_THE_EDGE * (middle - corners[is_off])
            lon[is_off], lat[is_off] = transformer.transform(*inward.T)
        if not np.isfinite(lon + lat).all():
            return shapely.Polygon()
        points = np.column_stack([np.unwrap(lon, period=TURN), lat])
        if abs(points[-1, 0] - points[0, 0]) > TURN / 2:
            # The ring goes around the world, so it is closed along a pole.
            pole = np.copysign(POLE, lat.mean())
            points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
        inside = joined(np.array([shapely.make_valid(shapely.Polygon(points))]))
        given = shapely.Polygon(ring)
        if not shapely.intersects(given, poles).any():
            return inside
        # A ring cuts a sphere in two, and where it holds a pole only a point inside it shows which part is meant.
        x, y = transformer.transform(*shapely.get_coordinates(given.representative_point())[0])
        if not np.isfinite(x + y) or shapely.intersects_xy(inside, x + TURN * np.arange(-2, 3), y).any():
            return inside
        west, east = -TURN / 2, TURN / 2
        return shapely.box(west, -POLE, east, POLE).difference(repeated(np.array([inside]), west, east)[0])

    def moved(part: shapely.Polygon) -> shapely.Geometry:
        outer, *holes = map(inside_of, shapely.get_rings(part))
        if not holes or outer.is_empty:
            return outer
        return outer.difference(joined(repeated(np.array(holes, object), outer.bounds[0], outer.bounds[2])))

    return np.array(
        [joined(np.array([moved(part) for part in polygon.geoms], object)) for polygon in _refined(polygons)],
        object,
    )


def onto_a_plane(polygons: Array, source: pyproj.CRS, target: pyproj.CRS, grid: Box) -> tuple[Array, Array]:
    """Project the part of each polygon that lies near the grid. Also give that part's share of its area.

    A projection tears the rest of the world, or has no place for it.
    """
    globe = target.geodetic_crs
    assert globe is not None
    is_on_the_globe = source.equals(globe, ignore_axis_order=True)
    whole = polygons if is_on_the_globe else onto_a_sphere(polygons, source, globe)
    middle, _ = _origin(target)
    west, east = middle - TURN / 2, middle + TURN / 2
    window = shapely.box(west, -POLE, east, POLE)
    transformer = pyproj.Transformer.from_crs(globe, target, always_xy=True)
    frame = _refined(np.array([shapely.MultiPolygon([shapely.box(*grid)])]))
    if np.isfinite(on_the_globe(target, *shapely.get_coordinates(frame).T)).all():
        footprint = onto_a_sphere(frame, target, globe)
        window &= repeated(shapely.buffer(footprint, _BEYOND_THE_GRID), west, east)[0]
    near = shapely.intersection(repeated(whole, west, east), window)

    def project(shapes: Array) -> tuple[Array, Array]:
        moved = shapely.transform(
            _refined(shapes), lambda points: np.column_stack(transformer.transform(*points.T))
        )
        return moved, np.isinf(shapely.bounds(moved)).any(axis=1)

    projected, is_beyond = project(near)
    if is_beyond.any():
        in_view = repeated(_within_the_horizon(transformer, target, globe), west, east)[0]
        near[is_beyond] = shapely.intersection(near[is_beyond], in_view)
        projected, is_beyond = project(near)
    projected[is_beyond] = shapely.Polygon()
    mended = np.array([joined(np.array([shape])) for shape in shapely.make_valid(projected)], object)
    return mended, _true_areas(near) / np.maximum(_true_areas(whole), np.finfo(float).tiny)


def _within_the_horizon(transformer: pyproj.Transformer, target: pyproj.CRS, globe: pyproj.CRS) -> Array:
    """The part of the globe that has a place in a projection, such as the disc that a satellite sees."""
    lon, lat = _origin(target)
    around = ProjectedCRS(AzimuthalEquidistantConversion(lat, lon), geodetic_crs=globe)
    to_the_globe = pyproj.Transformer.from_crs(around, globe, always_xy=True)
    bearings = np.linspace(0, 2 * np.pi, _BEARINGS, endpoint=False)
    directions = np.array([np.sin(bearings), np.cos(bearings)])
    reach = np.zeros(_BEARINGS)
    step = _ALMOST_HALF_WAY_ROUND / 2
    while step > 1:
        x, _ = transformer.transform(*to_the_globe.transform(*(directions * (reach + step))))
        reach += step * np.isfinite(x)
        step /= 2
    disc = shapely.Polygon((directions * (reach - _SHORT_OF_THE_HORIZON)).T)
    return onto_a_sphere(np.array([shapely.MultiPolygon([disc])]), around, globe)


def _refined(polygons: Array) -> Array:
    if shapely.is_empty(polygons).all():
        return polygons
    west, south, east, north = shapely.total_bounds(polygons)
    refined = shapely.segmentize(polygons, max(east - west, north - south) / _PIECES_OF_A_SIDE)
    return np.array([joined(np.array([shape])) for shape in refined], object)


def _origin(crs: pyproj.CRS) -> tuple[float, float]:
    """The longitude and the latitude of a projection's middle, which is opposite its seam."""
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    operation = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    first: dict[str, float] = {}
    for parameter in operation.params if operation else []:
        kind = parameter.name.lower().split()[0]
        if kind in ("longitude", "latitude"):
            first.setdefault(
                kind, float(np.rad2deg(float(parameter.value) * parameter.unit_conversion_factor))
            )
    return first.get("longitude", 0.0), first.get("latitude", 0.0)


def _true_areas(polygons: Array) -> Array:
    """Areas on Lambert's cylinder, which are in proportion to those on the sphere."""
    return shapely.area(
        shapely.transform(
            polygons, lambda points: np.column_stack([points[:, 0], np.sin(np.deg2rad(points[:, 1]))])
        )
    )
