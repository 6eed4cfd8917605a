"""Borders on grids of every kind, against closed forms and against points."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrake
from tests.cf.grids import RADIUS, triangles, world
from tests.cf.test_declared import curvilinear, regions
from xrake import Margin

BOXES = {
    "north": (-180, 70, 180, 90),
    "date line": (150, -30, 215, 20),
    "small": (10, 40, 11, 41),
    "south": (-60, -90, 40, -50),
}


def area_of(west, south, east, north):
    return RADIUS**2 * np.deg2rad(east - west) * (np.sin(np.deg2rad(north)) - np.sin(np.deg2rad(south)))


def rotated():
    grid = world(60, 120).rename(lat="rlat", lon="rlon")
    mapping = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 40.0,
        "grid_north_pole_longitude": -170.0,
    }
    return grid.assign_coords(pole=((), 0, mapping)).assign_attrs(grid_mapping="pole")


def turned():
    """The same, known only by the true places of its centres and its corners."""
    grid = rotated()
    system = pyproj.CRS.from_cf(grid.pole.attrs)
    to_true = pyproj.Transformer.from_crs(system, system.source_crs, always_xy=True).transform
    x, y = np.meshgrid(grid.rlon, grid.rlat)
    lon, lat = to_true(
        x[..., None] + 1.5 * np.array([-1, 1, 1, -1]), y[..., None] + 1.5 * np.array([-1, -1, 1, 1])
    )
    dataset = curvilinear(*to_true(x, y)).to_dataset(name="flux")
    dataset.XLONG.attrs["bounds"], dataset.XLAT.attrs["bounds"] = "x", "y"
    return dataset.assign(x=(("j", "i", "corner"), lon), y=(("j", "i", "corner"), lat))


GRIDS = {
    "mesh": lambda: triangles(2000),
    "coarse mesh": lambda: triangles(40, "radians"),
    "ugrid": lambda: triangles(500, "ugrid"),
    "rotated": rotated,
    "curvilinear": turned,
    "regular": lambda: world(45, 90, west=0),
}


@pytest.mark.parametrize("kind", GRIDS)
def test_shares_add_up_to_the_area_of_each_region(kind):
    grid = GRIDS[kind]()
    shares = xrake.cell_shares(grid, {"name": regions(**BOXES)})
    assert shares.data.fill_value == 0
    found = xr.dot(shares.as_numpy(), xrake.cell_area(grid))
    assert_allclose(found, [area_of(*box) for box in BOXES.values()], 2e-4)


@pytest.mark.parametrize("kind", GRIDS)
def test_regions_that_tile_the_world_take_all_of_each_cell(kind):
    tiles = {f"{x} {y}": (x, y, x + 120, y + 90) for x in (-180, -60, 60) for y in (-90, 0)}
    assert_allclose(xrake.cell_shares(GRIDS[kind](), regions(**tiles)).sum("region").as_numpy(), 1, 2e-6)


def test_shares_of_a_mesh_agree_with_points_inside_its_cells():
    mesh = triangles(100)
    shape = shapely.Point(170, 60).buffer(28, 64).difference(shapely.Point(170, 60).buffer(9))
    shares = xrake.cell_shares(mesh, geopandas.GeoSeries([shape], crs=4326)).as_numpy()[0]
    lon, lat = np.deg2rad([mesh.lon_bnds, mesh.lat_bnds])
    corners = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    points = np.random.default_rng(0).dirichlet([1, 1, 1], 8000) @ corners
    x, y, z = np.moveaxis(points, -1, 0)
    is_inside = shapely.contains_xy(
        shape, np.rad2deg(np.arctan2(y, x)) % 360, np.rad2deg(np.arctan2(z, np.hypot(x, y)))
    )
    assert_allclose(shares, np.average(is_inside, 1, np.linalg.norm(points, axis=-1) ** -3.0), atol=0.02)


@pytest.mark.parametrize("kind", ["mesh", "ugrid", "curvilinear"])
def test_a_split_gives_each_region_one_factor(kind):
    grid = GRIDS[kind]()
    by = {"name": regions(**BOXES).to_crs(4326)}
    totals = pd.Series({name: 2 * area_of(*box) for name, box in BOXES.items()})
    raked = grid.rake("flux", Margin(totals, by=by, split=True), measure="area").raked
    assert_allclose(raked, 1 + xrake.cell_shares(grid, by).sum("name").as_numpy(), 3e-4)


def test_regions_in_another_system_on_a_grid_with_no_vertices():
    x, y = np.meshgrid(np.arange(-10, 11) * 1e5, np.arange(-10, 11) * 1e5)
    data = curvilinear(*pyproj.Transformer.from_crs(3413, 4326, always_xy=True).transform(x, y))
    shares = xrake.cell_shares(data, regions(3413, cap=(-2.25e5, -1.5e5, 3.5e5, 1.5e5))).as_numpy()[0]
    assert_allclose(shares[9:12, 7:15], np.tile([0, 0.75, 1, 1, 1, 1, 1, 0], (3, 1)), atol=2e-3)


def test_a_coastal_cell_lives_on_land():
    data = xr.DataArray(np.ones((2, 3)), {"y": [0.5, 1.5], "x": [0.5, 1.5, 2.5]})
    by = {"name": regions(None, a=(0, 0, 1.25, 2), b=(1.25, 0, 1.5, 2))}
    result = data.rake(Margin(pd.Series({"a": 6.0, "b": 4}), by=by, split="land"))
    assert_allclose(result.raked, [[2, 1 + 2, 1]] * 2)


def test_only_the_overlaps_of_regions_with_totals_count():
    data = xr.DataArray(np.ones((4, 4)), {"lat": np.arange(40.5, 44), "lon": np.arange(0.5, 4)})
    by = {"name": regions(wanted=(0, 40, 1.5, 44), other=(2, 40, 3.5, 44), third=(3, 40, 4, 44))}
    assert_allclose(
        data.rake(Margin(pd.Series({"wanted": 12.0}), by=by, split=True)).raked[0], [2, 1.5, 1, 1]
    )


def test_parts_of_one_region_may_overlap():
    data = xr.DataArray(np.ones((6, 6)), {"lat": np.arange(6) + 0.5, "lon": np.arange(6) + 0.5})
    shape = geopandas.GeoSeries(
        [shapely.MultiPolygon([shapely.box(0, 0, 4, 4), shapely.box(2, 2, 6, 6)])], ["a"], 4326
    )
    assert_allclose(data.rake(Margin(pd.Series({"a": 56.0}), by={"zone": shape})).raked[2, 2], 2)


@given(st.integers(0, 1000), st.sampled_from([1, -1]), st.sampled_from([1, -1]))
def test_the_region_of_each_centre_is_shapelys(seed, east, north):
    rng = np.random.default_rng(seed)
    frame = shapely.box(1, 1, 19, 14)
    # Whole corners put many centres on a border.
    towns = shapely.multipoints(np.unique(2 * rng.integers(0, 9, (7, 2)), axis=0))
    shapes = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(towns, extend_to=frame)), frame)
    shapes = shapely.difference(shapes, shapely.box(8, 6, 10, 9))
    shapes = shapes[shapely.area(shapes) > 3]
    data = xr.DataArray(np.ones((16, 21)), {"y": np.arange(16.0)[::north], "x": np.arange(21.0)[::east]})
    is_inside = shapely.contains_xy(
        shapes[:, None, None], data.x.values - 1e-8, data.y.values[:, None] - 1e-10
    )
    totals = pd.Series((2.0 + np.arange(len(shapes))) * is_inside.sum((1, 2)))
    raked = data.rake(Margin(totals, by={"zone": geopandas.GeoSeries(shapes)})).raked
    assert_allclose(raked, 1 + np.tensordot(1 + np.arange(len(shapes)), is_inside, 1))


@pytest.mark.parametrize("pole", [(-162.0, 39.25), (180.0, 40.0), (0.0, 6.55)])
@pytest.mark.parametrize(
    "box", [(-180, -90, 180, 90), (-180, -50, 180, 50), (-180, -60, 180, 90), (0, -50, 360, 50)]
)
def test_a_region_may_hold_both_rotated_poles(pole, box):
    grid = rotated()
    grid["pole"].attrs.update(grid_north_pole_longitude=pole[0], grid_north_pole_latitude=pole[1])
    frame = geopandas.GeoSeries([shapely.box(*box) - shapely.box(5, 20, 15, 30)], crs=4326)
    covered = (xrake.cell_shares(grid, frame).as_numpy() * xrake.cell_area(grid)).sum()
    assert_allclose(covered, area_of(*box) - area_of(5, 20, 15, 30), rtol=2e-3)


def on_a_map(system, x, y):
    grid = xr.DataArray(np.ones((len(y), len(x))), {"y": y, "x": x})
    return grid.assign_coords(crs=((), 0, {"crs_wkt": pyproj.CRS(system).to_wkt()})).assign_attrs(
        grid_mapping="crs"
    )


def test_a_sinusoidal_world_whose_corners_lie_off_the_globe():
    grid = on_a_map(f"+proj=sinu +R={RADIUS}", np.arange(-19.9e6, 2e7, 2e5), np.arange(-9.9e6, 1e7, 2e5))
    boxes = [(10, 40, 30, 60), (-120, -20, -60, 10)]
    shares = xrake.cell_shares(
        grid, geopandas.GeoSeries([shapely.box(*box) for box in boxes], crs=4326)
    ).as_numpy()
    for ground in (None, True):
        covered = (shares * xrake.cell_area(grid, ground=ground)).sum(["y", "x"])
        assert_allclose(covered, [area_of(*box) for box in boxes], rtol=1e-4)


def test_the_ground_under_a_system_in_grads():
    grid = on_a_map(27572, 6e5 + 1e3 * np.arange(3), 2.2e6 + 1e3 * np.arange(3))
    assert_allclose(xrake.cell_area(grid, ground=True), 1e6 / 0.99987742**2, rtol=1e-5)


@pytest.mark.parametrize("first", range(6))
def test_a_concave_cell_keeps_its_shape(first):
    lon, lat = np.roll([[0.0, 4, 4, 1, 1, 0], [0, 0, 1, 1, 4, 4]], first, axis=1)
    mesh = xr.Dataset(
        {"v": ("c", [1.0]), "x_b": (("c", "n"), [lon]), "y_b": (("c", "n"), [lat])},
        {"lon": ("c", [0.5], {"bounds": "x_b"}), "lat": ("c", [0.5], {"bounds": "y_b"})},
    )
    expected, _ = pyproj.Geod(a=RADIUS, b=RADIUS).polygon_area_perimeter(lon, lat)
    assert_allclose(xrake.cell_area(mesh), expected, rtol=1e-9)


def test_a_blank_centre_leaves_its_neighbours_their_cells():
    lon, lat = np.meshgrid(np.arange(10.0), np.arange(10.0))
    whole = xr.DataArray(
        np.ones((10, 10)), {"lon": (("j", "i"), lon + lat / 10), "lat": (("j", "i"), lat)}, ("j", "i")
    )
    is_known = (whole.j != 4) | (whole.i != 4)
    gapped = whole.assign_coords(lon=whole.lon.where(is_known), lat=whole.lat.where(is_known))
    assert_allclose(xrake.cell_area(gapped), xrake.cell_area(whole).where(is_known), rtol=1e-3)
    shares = xrake.cell_shares(gapped, geopandas.GeoSeries([shapely.box(-1, -1, 12, 12)], crs=4326))
    assert_allclose(shares.as_numpy()[0], is_known)
