"""Cells that are split among regions, and regions from polygons."""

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
from scipy.ndimage import binary_dilation

import xrake
from tests.cf.grids import centres, world
from tests.reference import fast_paths, general_path
from xrake.cf.coverage import covered_cells
from xrake.cf.intervals import Intervals

MAP = ["lat", "lon"]


def island(seed=0):
    """Two layers on a map, the shares of three regions and the sea, and totals for them."""
    rng = np.random.default_rng(seed)
    data = xr.concat([world(6, 7, seed=seed + layer) for layer in range(2)], "layer")
    data[:, 0, 0] = np.nan
    shares = rng.dirichlet(np.ones(4), (6, 7))
    shares = np.where(rng.random((6, 7, 1)) < 0.6, shares == shares.max(axis=2, keepdims=True), shares)
    shares = xr.DataArray(shares[..., :3], data[0].coords, [*MAP, "region"]).assign_coords(region=list("abc"))
    totals = (data * shares).sum(MAP) * rng.uniform(0.7, 1.4, (2, 3))
    return data, shares, totals


@pytest.mark.parametrize("path", [general_path, fast_paths])
@pytest.mark.parametrize("chunks", [None, {"layer": 1}, {"lat": 2, "lon": 4}])
@pytest.mark.parametrize("uncovered", ["keep", "zero"])
def test_each_region_has_one_factor(path, chunks, uncovered):
    data, shares, totals = island()
    area = xrake.cell_area(data)
    totals = (totals * area.mean()).where(totals.region != "b")
    factors = (totals / (data * area * shares).sum(MAP)).fillna(uncovered == "keep")
    expected = data * ((shares * factors).sum("region") + (1 - shares.sum("region")) * (uncovered == "keep"))
    margin = xrake.Margin(totals[:, ::-1], coefficients=shares, split=True)
    with path():
        result = (
            (data.chunk(chunks) if chunks else data)
            .rake(margin, measure="area", uncovered=uncovered)
            .compute()
        )
    assert_allclose(result.raked, expected, 1e-12, 1e-15)
    inside = (data * area * shares.drop_sel(region="b")).sum([*MAP, "region"]) / (data * area).sum(MAP)
    assert_allclose(result.uncovered, 1 - inside, 1e-12)


@pytest.mark.parametrize("path", [general_path, fast_paths])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "additive"},
        {"loss": "chi2"},
        {"upper": 2.0},
        {"loss": "logistic", "lower": 0, "upper": 9},
    ],
    ids=str,
)
def test_a_split_is_the_sum_of_its_raked_parts(path, options):
    data, shares, totals = island()
    by_region = totals.sum("layer")
    by_layer = data.sum(MAP) * [1.1, 0.95]
    with path():
        found = data.rake([xrake.Margin(by_region, coefficients=shares, split=True), by_layer], **options)
    with_sea = xr.concat([shares, (1 - shares.sum("region")).clip(0).expand_dims(region=["sea"])], "region")
    with_sea = with_sea.where(with_sea > 1e-12, 0)
    parts = data.expand_dims(region=with_sea.region).rake([by_region, by_layer], measure=with_sea, **options)
    assert_allclose(
        found.raked, (parts.raked * with_sea).sum("region", min_count=1).transpose(*data.dims), 1e-8
    )
    assert_allclose(found.fitted_margin0, by_region)


@pytest.mark.parametrize("return_covariance", [False, True])
def test_the_variance_of_a_split_by_finite_differences(return_covariance):
    data, shares, totals = island()
    data = data[0].fillna(1)

    def margins(totals, **options):
        return [xrake.Margin(totals, coefficients=shares, split=True, **options), data.sum() * 1.05]

    def slope(call, values, step):
        return (call(values + step).raked - call(values - step).raked) / 2e-5

    tight = {"tol": 1e-13}
    steps = 1e-5 * np.eye(data.size).reshape(-1, *data.shape)
    by_cell = np.array([slope(lambda y: y.rake(margins(totals[0]), **tight), data, step) for step in steps])
    by_total = np.array(
        [slope(lambda s: data.rake(margins(s), **tight), totals[0], step) for step in 1e-5 * np.eye(3)]
    )
    expected = np.tensordot(data.values.ravel(), by_cell**2, 1) + 0.3 * (by_total**2).sum(axis=0)

    problem = data.rake.problem(margins(totals[0], variance=0.3), variance=data)
    assert_allclose(problem.solve(return_covariance=return_covariance)["variance"], expected, 1e-6)
    row = problem.sensitivity(of={"lat": data.lat[2].item(), "lon": data.lon[3].item()})
    assert_allclose(row.values.ravel(), by_cell[:, 2, 3], 1e-5, 1e-8)
    assert problem.check().feasible


def test_draws_of_a_split():
    data, shares, totals = island()
    margin = xrake.Margin(totals[0], coefficients=shares, split=True)
    found = data.rake(margin, draws="layer", uncertainty="monte_carlo")
    assert_allclose(found.raked_draws, data.rake(margin, batch="layer").raked, 1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [(lambda s: 100 * s, "add up to"), (lambda s: -s, "include -"), (np.ceil, "add up to")],
)
def test_shares_that_are_no_fractions_are_refused(change, words):
    data, shares, totals = island()
    with pytest.raises(xrake.InputError, match=f"{words}.* at lat="):
        data.rake(xrake.Margin(totals, coefficients=change(shares), split=True))


@given(st.integers(0, 10**6))
def test_the_shares_of_a_polygon_agree_with_shapely(seed):
    rng = np.random.default_rng(seed)
    blob = shapely.union_all(
        shapely.buffer(shapely.points(rng.uniform(-1, 7, (4, 2))), rng.uniform(0.2, 3, 4), quad_segs=2)
    )
    blob = blob.union(shapely.box(1, 1, 3, 2)).difference(
        shapely.box(*np.sort(rng.uniform(0, 6, (2, 2)), axis=0).ravel())
    )
    x, y = np.arange(7.0), np.array([5.0, 4, 2, 1.5, 0])
    row, column, share = covered_cells(
        shapely.multipolygons(shapely.get_parts(blob)),
        Intervals(x[:-1], x[1:], 0),
        Intervals(y[1:], y[:-1], 0),
        False,
    )
    found = np.zeros((4, 6))
    found[row, column] = share
    cells = shapely.box(x[:-1], y[1:, None], x[1:], y[:-1, None])
    assert_allclose(found, shapely.area(shapely.intersection(cells, blob)) / shapely.area(cells), atol=1e-8)


def countries():
    shapes = [
        shapely.box(-47, -10, 13, 35),
        shapely.box(13, -10, 77, 35),
        shapely.box(170, 50, 180, 71),
        shapely.box(-180, 50, -160, 71),
    ]
    return geopandas.GeoDataFrame({"ISO3": ["WST", "EST", "FAR", "FAR"]}, geometry=shapes, crs=4326)


TOTALS = pd.Series({"EST": 5e15, "WST": 7e15, "FAR": 1e15}).rename_axis("ISO3")


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize("crs", [4326, 3857])
def test_polygons_name_the_region_of_each_centre(west, crs):
    data = world(18, 36, west)[::-1]
    lon = (data.lon + 180) % 360 - 180
    in_band = (data.lat > -10) & (data.lat < 35.5)
    names = xr.where(in_band & (lon > -47) & (lon < 77), xr.where(lon < 13, "WST", "EST"), "")
    names = names.where(~((data.lat > 50) & (data.lat < 71) & ((lon > 170) | (lon < -160))), "FAR")
    frame = countries().assign(geometry=lambda frame: frame.translate(0, 0.1)).to_crs(crs)
    found = data.rake(xrake.Margin(TOTALS, by={"ISO3": frame}), measure="area")
    expected = data.rake(xrake.Margin(TOTALS, by={"ISO3": names}), measure="area")
    assert_allclose(found.raked, expected.raked, 1e-12)


@pytest.mark.parametrize("west", [-180, 0, -5])
def test_polygons_split_cells_by_their_area_on_the_sphere(west):
    ones = xr.ones_like(world(18, 36, west))
    spans = {"WST": (60, -10, 35), "EST": (64, -10, 35), "FAR": (30, 50, 71)}
    areas = {
        name: 6_371_007.2**2 * np.deg2rad(width) * np.ptp(np.sin(np.deg2rad(lats)))
        for name, (width, *lats) in spans.items()
    }
    totals = pd.Series(areas).rename_axis("ISO3")
    margin = xrake.Margin(totals, by={"ISO3": countries().set_index("ISO3")}, split=True)
    assert_allclose(ones.rake(margin, measure="area").raked, 1, 1e-10)


@pytest.mark.parametrize("split", [False, True])
def test_polygons_go_to_the_datas_reference_system(split):
    crs = pyproj.CRS(32632)
    axes = {
        "y": ("y", centres(5200, 5000, 20), {"units": "km"}),
        "x": ("x", centres(400, 600, 20), {"units": "km"}),
    }
    data = xr.DataArray(np.ones((20, 20)), axes | {"crs": ((), 0, crs.to_cf())}, ["y", "x"])
    box = shapely.segmentize(shapely.box(450e3, 5050e3, 550e3, 5100e3), 100)
    frame = geopandas.GeoDataFrame({"basin": [7]}, geometry=[box], crs=crs).to_crs(4326)
    raked = data.rake(xrake.Margin({7: 150.0}, by={"basin": frame}, split=split)).raked
    expected = xr.ones_like(data)
    expected[10:15, 5:15] = 3
    assert_allclose(raked, expected, atol=1e-6)


def test_doubtful_polygons():
    data = world(18, 36)
    with pytest.warns(xrake.RakeWarning, match=r"'EST'.* reach beyond the data"):
        data.sel(lon=slice(-60, 40)).rake(xrake.Margin(TOTALS.drop("FAR"), by={"ISO3": countries()}))
    with pytest.raises(xrake.InputError, match=r"no column 'code'.*'ISO3'"):
        data.rake(xrake.Margin(TOTALS.rename_axis("code"), by={"code": countries()}))
    overlapping = countries().assign(geometry=lambda frame: frame.scale(2.5, 1))[:2]
    with pytest.raises(xrake.InputError, match="overlap"):
        data.rake(xrake.Margin(TOTALS.drop("FAR"), by={"ISO3": overlapping}, split=True))
    with pytest.warns(xrake.RakeWarning, match="overlap"):
        data.rake(xrake.Margin(TOTALS.drop("FAR"), by={"ISO3": overlapping}))


def regions_of(shapes, crs):
    return geopandas.GeoDataFrame({"region": range(len(shapes))}, geometry=shapes, crs=crs)


def doubled(data, frame, inside, **options):
    """Rake ones to twice the number of centres in each region."""
    totals = pd.Series([2.0 * mask.sum() or np.nan for mask in inside]).rename_axis("region")
    return data.rake(xrake.Margin(totals, by={"region": frame}, **options)).raked.values


ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 42.5,
    "grid_north_pole_longitude": 83.0,
}


@pytest.mark.parametrize(
    ("mapping", "names", "y", "x"),
    [
        (ROTATED, ["rlat", "rlon"], centres(-28, 28, 56), centres(-33, 33, 66)),
        (pyproj.CRS(32618).to_cf(), ["y", "x"], centres(4e6, 5.5e6, 30), centres(0, 1e6, 20)),
        (pyproj.CRS(3413).to_cf(), ["y", "x"], centres(-6e6, 6e6, 60), centres(-6e6, 6e6, 60)),
    ],
)
@pytest.mark.filterwarnings("ignore:The regions.*reach beyond")
def test_polygons_around_a_singular_point_of_the_grid_stay_where_they_are(mapping, names, y, x):
    # These hold the rotated poles, the far side of the zone, and both true poles.
    shapes = [
        shapely.box(-77.3, 39.1, -73.2, 44.7),
        shapely.box(60, 20.2, 120, 60.3),
        shapely.box(-120, -60, -80, -20),
        shapely.box(-180, -90, 180, -65),
        shapely.box(-180, 75.3, 180, 90),
        shapely.box(0, -20, 30, 20),
    ]
    data = xr.DataArray(np.ones((len(y), len(x))), dict(zip(names, (y, x), strict=True)))
    data = data.assign_coords(crs=((), 0, mapping))
    to_degrees = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), 4326, always_xy=True)
    inside = [shapely.intersects_xy(shape, *to_degrees.transform(*np.meshgrid(x, y))) for shape in shapes]
    frame = regions_of(shapes, 4326)
    assert_allclose(doubled(data, frame, inside), 1 + sum(inside))
    far = ~binary_dilation(sum(inside), np.ones((3, 3)))
    assert_allclose(doubled(data, frame, inside, split=True)[far], 1)


@pytest.mark.parametrize("split", [False, True])
def test_projected_polygons_across_the_date_line_and_around_a_pole(split):
    data = xr.ones_like(world(90, 180))
    lon, lat = np.meshgrid(data.lon, data.lat)
    band = (abs(lon) > 170) & (abs(lat) < 4)
    frame = regions_of([shapely.box(170, -4, 190, 4)], 4326).to_crs(3832)
    assert_allclose(doubled(data, frame, [band], split=split), 1 + band, atol=1e-6)

    radii = [pyproj.Transformer.from_crs(4326, 3031).transform(edge, 0)[1] for edge in (-70, -84)]
    cap, hole = (shapely.Point(0, 0).buffer(radius, 1000) for radius in radii)
    for shape, inside in ((cap, lat < -70), (cap - hole, (lat < -70) & (lat > -84))):
        assert_allclose(
            doubled(data, regions_of([shape], 3031), [inside], split=split), 1 + inside, atol=1e-4
        )


def test_more_doubtful_polygons():
    data = world(18, 36)

    def rake(data, *shapes):
        totals = pd.Series([50.0] * len(shapes)).rename_axis("region")
        return data.rake(xrake.Margin(totals, by={"region": regions_of(list(shapes), 4326)}))

    with pytest.warns(xrake.RakeWarning, match="overlap"):
        rake(data, shapely.box(-100, 0, 10, 40), shapely.box(-10, 0, 100, 40))
    with pytest.warns(xrake.RakeWarning, match="long way round"):
        rake(data, shapely.box(-170, -10, 170, 10))
    assert rake(data, shapely.box(-170, -10, 170, 10).segmentize(90)).doubts == 0

    part = data.sel(lat=slice(0, 50), lon=slice(0, 60))
    lat, lon = (coord.values for coord in xr.broadcast(part.lat, part.lon))
    curvilinear = xr.DataArray(part.values, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ["j", "i"])
    assert rake(curvilinear, shapely.box(0, 0, 60, 50)).doubts == 0
    with pytest.warns(xrake.RakeWarning, match="reach beyond"):
        rake(curvilinear, shapely.box(-90, 0, 30, 50))


@pytest.mark.parametrize("crs", ["+proj=geos +h=35785831 +lon_0=140", "+proj=ortho +lat_0=40 +lon_0=140"])
@pytest.mark.filterwarnings("ignore:The regions.*reach beyond")
def test_a_region_that_reaches_over_the_horizon_keeps_its_part_in_view(crs):
    axis = centres(-5.5e6, 5.5e6, 40)
    data = xr.DataArray(np.ones((40, 40)), {"y": axis, "x": axis})
    data = data.assign_coords(crs=((), 0, pyproj.CRS(crs).to_cf()))
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(axis, axis))
    inside = (lon > 0) & (lon < 130) & (lat > 10) & (lat < 60)
    assert_allclose(doubled(data, regions_of([shapely.box(0, 10, 130, 60)], 4326), [inside]), 1 + inside)


@pytest.mark.parametrize("crs", ["ESRI:54009", "ESRI:54030"])
def test_a_region_at_the_edge_of_a_world_map_is_kept(crs):
    data = xr.ones_like(world(90, 180))
    lon, lat = np.meshgrid(data.lon, data.lat)
    inside = (lon > 100) & (lat > 40) & (lat < 70)
    frame = regions_of([shapely.box(100, 40, 180, 70).segmentize(0.5)], 4326).to_crs(crs)
    # Stored coordinates are rounded, here outward.
    frame = frame.set_geometry(frame.translate(0.5))
    assert_allclose(doubled(data, frame, [inside]), 1 + inside)
