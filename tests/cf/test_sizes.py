"""Areas and durations, and the measures made of them."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests.cf.grids import RADIUS, SPHERE, centres, world

GEOD = pyproj.Geod(a=RADIUS, b=RADIUS)
GAUSSIAN = np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (centres(-90, 90, 18), centres(-180, 180, 36)),
        (centres(90, -90, 1800).astype("f4"), centres(0, 360, 3600).astype("f4")),
        (np.linspace(-90, 90, 73), np.arange(0, 360, 2.5)),
        (GAUSSIAN, np.roll(np.arange(0, 360, 3), 60)),
    ],
    ids=["plain", "float32 from the north", "centres on the poles", "Gaussian and rolled"],
)
def test_areas_add_up_to_the_sphere(lat, lon):
    area = xrake.cell_area(xr.Dataset(coords={"lat": lat, "lon": lon}))
    assert area.dims == ("lat", "lon")
    assert area.units == "m2"
    assert_allclose(area.sum(), SPHERE, 1e-12)
    assert_allclose(area, area[:, :1].values + 0 * area, 1e-12)


def bounded():
    lat = xr.Variable("lat", [10.0, 40], {"bounds": "lat_bnds"})
    lon = xr.Variable("lon", [0.0, 20], {"bounds": "lon_bnds"})
    edges = {
        "lat_bnds": (("lat", "nv"), [[0.0, 30], [30, 90]]),
        "lon_bnds": (("lon", "nv"), [[355.0, 5], [5, 35]]),
    }
    return xr.Dataset(edges | {"v": (("lat", "lon"), np.ones((2, 2)))}, {"lat": lat, "lon": lon})


def test_bounds_decide_the_area_even_after_a_variable_is_picked(tmp_path):
    expected = SPHERE / 4 * np.array([[10, 30], [10, 30]]) / 360
    assert_allclose(xrake.cell_area(bounded()), expected)
    bounded().to_netcdf(tmp_path / "grid.nc")
    with xr.open_dataset(tmp_path / "grid.nc") as file:
        assert_allclose(xrake.cell_area(file.v[::-1, 1:]), expected[:, 1:])


def test_bounds_left_behind_by_coarsening_are_doubted():
    fine = xr.Dataset(coords=world(18, 36).coords)
    fine["edges"] = fine.lat + xr.DataArray([-5, 5], dims="nv")
    fine.lat.attrs["bounds"] = "edges"
    with pytest.warns(xrake.RakeWarning, match="leave a gap"):
        assert_allclose(xrake.cell_area(fine.coarsen(lat=3).mean()).sum(), SPHERE)


def test_cell_measures_come_first():
    grid = bounded().assign(size=lambda grid: (7 * grid.v).assign_attrs(units="km^2"))
    grid.v.attrs["cell_measures"] = "area: size"
    assert_allclose(xrake.cell_area(grid), 7e6)
    assert_allclose(grid.rake("v", 28e6 * 3, measure="area").raked, 3)


@pytest.mark.parametrize("has_vertices", [True, False])
def test_a_curvilinear_grid_agrees_with_pyproj(has_vertices):
    # The grid holds the pole and crosses the date line.
    projection = pyproj.Proj(proj="stere", lat_0=80, lon_0=170, R=RADIUS)
    nodes = np.linspace(-2e6, 2e6, 21)
    lon, lat = projection(*np.meshgrid(*[centres(-2e6, 2e6, 20)] * 2), inverse=True)
    corners = [
        np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]], axis=-1)
        for node in projection(*np.meshgrid(nodes, nodes), inverse=True)
    ]
    grid = xr.Dataset(coords={"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)})
    if has_vertices:
        for name, vertices in zip(("lon", "lat"), corners, strict=True):
            grid[f"{name}_vertices"] = (("j", "i", "vertex"), vertices)
            grid[name].attrs["bounds"] = f"{name}_vertices"
    expected = [
        GEOD.polygon_area_perimeter(*cell)[0]
        for cell in zip(*(c.reshape(-1, 4) for c in corners), strict=True)
    ]
    assert_allclose(xrake.cell_area(grid).values.ravel(), expected, 1e-9 if has_vertices else 5e-3)


def test_projected_axes_are_taken_as_they_are_and_a_geographic_system_is_not():
    grid = xr.DataArray(np.ones((2, 3)), {"y": [5.0, 3], "x": [0.0, 3, 6]})
    assert_allclose(xrake.cell_area(grid), 6)
    in_km = grid.assign_coords({dim: grid[dim].assign_attrs(units="km") for dim in grid.dims})
    assert_allclose(xrake.cell_area(in_km), 6e6)
    in_feet = grid.assign_coords(crs=((), 0, {"crs_wkt": pyproj.CRS(2263).to_wkt()}))
    assert_allclose(xrake.cell_area(in_feet), 6 * (1200 / 3937) ** 2)
    raster = (
        world(6, 8)
        .rename(lat="y", lon="x")
        .assign_coords(crs=((), 0, {"crs_wkt": pyproj.CRS(4326).to_wkt()}))
    )
    assert_allclose(xrake.cell_area(raster).sum(), SPHERE)


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (xr.date_range("2000-01-01", periods=3, freq="MS"), [31, 29, 31]),
        (xr.date_range("2000-01-01", periods=3, freq="ME"), [31, 29, 31]),
        (pd.to_datetime(["2001-01-16 12:00", "2001-02-15 00:00", "2001-03-16 12:00"]), [31, 28, 31]),
        (xr.date_range("2000-01-01", periods=2, freq="MS", calendar="noleap"), [31, 28]),
        (xr.date_range("2000-01-16", periods=2, freq="30D", calendar="360_day"), [30, 30]),
        (xr.date_range("2000-01-01", periods=2, freq="YE"), [366, 365]),
        (xr.date_range("1999-12-01", periods=2, freq="QS-DEC"), [91, 92]),
        (pd.period_range("2000-02", periods=2, freq="M"), [29, 31]),
        (pd.date_range("2001-03-24", periods=3, tz="Europe/Paris"), [1, 23 / 24, 1]),
        (pd.date_range("2001-01-01", periods=5, freq="6h").delete(2), [0.25] * 4),
    ],
)
def test_durations_follow_the_frequency(times, days):
    found = xrake.duration(xr.Dataset(coords={"time": times}))
    assert_allclose(found / 86400, days)
    assert found.units == "s"


def test_durations_follow_the_bounds_and_are_never_guessed():
    edges = pd.to_datetime(["2001-01-01", "2001-01-11", "2001-01-14", "2001-02-01"])
    series = xr.Dataset({"edges": (("time", "nv"), np.c_[edges[:-1], edges[1:]])}, {"time": edges[1:]})
    with pytest.raises(xrake.InputError, match="not evenly spaced"):
        xrake.duration(series)
    series.time.attrs["bounds"] = "edges"
    assert_allclose(xrake.duration(series) / 86400, [10, 3, 18])

    series["rate"] = ("time", [1.0, 2, 3])
    for measure in ("duration", series.edges.diff("nv")):
        assert_allclose(series.rake("rate", 2 * 70 * 86400.0, measure=measure).raked, [2, 4, 6])


@pytest.mark.parametrize("chunks", [None, {"time": 1}, {"lat": 2}])
def test_a_list_of_measures_is_their_product(chunks):
    flux = world(4, 6).expand_dims(time=xr.date_range("2000", periods=2, freq="MS"))
    total = 3 * (flux * xrake.cell_area(flux)).sum(["lat", "lon"]).values @ [31, 29] * 86400 / 2
    data = flux.chunk(chunks) if chunks else flux
    assert_allclose(data.rake(total, measure=["area", "duration", 0.5]).raked, 3 * flux)


def test_a_variable_wins_over_the_keyword():
    grid = world(4, 6).to_dataset(name="v").assign(area=lambda grid: xr.full_like(grid.v, 2))
    assert_allclose(grid.rake("v", 2 * grid.v.sum(), measure="area").raked, grid.v)


@pytest.mark.parametrize("shape", [(6, 8), (400, 600)])
def test_the_additive_loss_shifts_every_cell_alike(shape):
    anomaly = (world(*shape) - 1).where(lambda grid: grid < 1)
    mean = xrake.Margin(anomaly.weighted(xrake.cell_area(anomaly)).mean() + 1, how="mean")
    assert_allclose(anomaly.rake(mean, measure="area", loss="additive").raked, anomaly + 1, atol=1e-12)
    with pytest.warns(xrake.RakeWarning, match="loss='additive'"):
        uneven = anomaly.rake(mean, measure="area", loss="quadratic").raked
    assert_allclose(anomaly.rake(mean, measure="area", loss="quadratic", weights=1).raked, uneven)


def test_the_additive_loss_is_the_quadratic_one_weighted_by_the_measure():
    data = world(5, 4)
    area = xrake.cell_area(data)
    call = {
        "margins": [(2 * data * area).sum(dim) for dim in data.dims],
        "measure": area,
        "upper": 4,
        "variance": data,
    }
    additive = data.rake(loss="additive", **call)
    quadratic = data.rake(loss="quadratic", weights=area, **call)
    for name in ("raked", "variance"):
        assert_allclose(additive[name], quadratic[name], 1e-8, 1e-12)


def test_a_mask_on_other_longitudes_matches():
    data = world(3, 3600)
    region = xr.where(data.lon < -20, 1, 2).broadcast_like(data)
    mask = region.assign_coords(lon=region.lon % 360).sortby("lon")
    totals = data.groupby(region.rename("region")).sum() * [2, 3]
    assert_allclose(data.rake(xrake.Margin(totals, by={"region": mask})).raked, data * (region + 1))


def test_cells_beside_a_gap_keep_their_area():
    grid = world(90, 4)
    poles = grid.where(abs(grid.lat) > 60, drop=True)
    assert_allclose(xrake.cell_area(poles), xrake.cell_area(grid).sel(lat=poles.lat), 1e-12)


def test_doubtful_axes():
    with pytest.warns(xrake.RakeWarning, match="counted twice"):
        xrake.cell_area(xr.Dataset(coords={"lat": [-45, 45], "lon": np.arange(0, 361, 30)}))
    with pytest.warns(xrake.RakeWarning, match="as degrees would"):
        xrake.cell_area(world(18, 36).rename(lat="y", lon="x"))


def test_stamps_that_are_no_starts_of_months():
    thirty_days = xr.Dataset(coords={"time": pd.date_range("2001-03-16", periods=5, freq="30D")})
    assert_allclose(xrake.duration(thirty_days), 30 * 86400)
    months = xr.DataArray(np.ones(24), {"time": pd.date_range("2019-07", periods=24, freq="MS")})
    years = xr.DataArray([24.0, 36], {"time": pd.to_datetime(["2019-07-01", "2020-07-01"])})
    with pytest.warns(xrake.RakeWarning, match="taken as the start"):
        months.rake(xrake.Margin(years, overlap="time"))


def test_quarters_that_are_stamped_in_their_middle():
    stamps = pd.to_datetime(["2001-02-15", "2001-05-16", "2001-08-16", "2001-11-16"])
    assert_allclose(xrake.duration(xr.Dataset(coords={"time": stamps})) / 86400, [90, 91, 92, 92])
