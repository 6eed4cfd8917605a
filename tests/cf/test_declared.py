"""Grids, times and units as their files declare them."""

import warnings

import cftime
import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from xarray.groupers import TimeResampler

import xrake
from tests.cf.grids import SPHERE, triangles, world
from xrake import Margin


def regions(crs=4326, **boxes):
    return geopandas.GeoDataFrame(
        {"name": list(boxes)}, geometry=[shapely.box(*box) for box in boxes.values()], crs=crs
    )


def projected(values, x, y, attrs):
    coords = {"y": y, "x": x, "crs": ((), 0, attrs)}
    return xr.DataArray(np.asarray(values, float), coords, ["y", "x"], attrs={"grid_mapping": "crs"})


def curvilinear(lon, lat, **options):
    dims = ("Time", "j", "i")[-lon.ndim :]
    coords = {"XLAT": (dims, lat, {"units": "degree_north"}), "XLONG": (dims, lon, {"units": "degree_east"})}
    return xr.DataArray(np.ones(lon.shape), coords, dims, **options)


@pytest.mark.parametrize("form", ["degrees", "radians", "ugrid"])
def test_a_mesh_covers_the_sphere(form):
    mesh = triangles(300, form)
    assert_allclose(xrake.cell_area(mesh).sum(), SPHERE, 1e-12)
    assert_allclose(xrake.cell_area(mesh), xrake.cell_area(triangles(300)))


def test_axes_in_radians():
    grid = world(6, 8)
    turned = grid.assign_coords(
        {dim: np.deg2rad(grid[dim]).assign_attrs(units="radians") for dim in grid.dims}
    )
    assert_allclose(xrake.cell_area(turned), xrake.cell_area(grid))


def test_true_coordinates_win_over_index_axes():
    x = np.arange(-40.0, 45, 10)
    dims = ("face", "Y", "X")
    lons, lats = np.broadcast_arrays((x + 90 * np.arange(4)[:, None, None]) % 360, x[:, None])
    east, north = {"units": "degrees_east"}, {"units": "degrees_north"}
    coords = {
        "X": ("X", x, east),
        "Y": ("Y", x, north),
        "lons": (dims, lons, east),
        "lats": (dims, lats, north),
    }
    margin = Margin(pd.Series({"middle": 90.0}), by={"name": regions(middle=(-15, -15, 15, 15))})
    raked = xr.DataArray(np.ones((4, 9, 9)), coords, dims).rake(margin).raked
    assert_allclose(raked[0, 3:6, 3:6], 10)
    assert_allclose(raked[1:], 1)


def test_coordinates_that_repeat_along_time():
    j, i = np.mgrid[:6, :8]
    data = curvilinear(
        *(np.broadcast_to(own, (2, 6, 8)) for own in (5 + 0.5 * i - 0.02 * j, 45 + 0.5 * j + 0.02 * i))
    )
    assert_allclose(xrake.cell_area(data), xrake.cell_area(data[0]))
    with pytest.warns(xrake.RakeWarning, match="beyond"):
        data.rake(Margin(pd.Series({"large": 99.0}), by={"name": regions(large=(0, 30, 40, 60))}))


def test_a_staggered_grid_is_that_of_the_data():
    coords = {}
    for point, start, count in (("psi", 0.5, 3), ("rho", 0.0, 4)):
        lon, lat = np.meshgrid(10 + start + np.arange(count), 50 + start + np.arange(count))
        dims = (f"eta_{point}", f"xi_{point}")
        coords |= {
            f"lon_{point}": (dims, lon, {"units": "degree_east"}),
            f"lat_{point}": (dims, lat, {"units": "degree_north"}),
        }
    ocean = xr.Dataset({"height": (("eta_rho", "xi_rho"), np.ones((4, 4)))}, coords)
    assert xrake.cell_area(ocean).shape == (4, 4)
    with pytest.raises(xrake.InputError, match=r"several grids.*lat_rho.*lat_psi"):
        xrake.cell_area(ocean.assign(vorticity=(("eta_psi", "xi_psi"), np.ones((3, 3)))))


def test_of_two_pairs_on_the_same_dims_the_data_names_its_own():
    lon, lat = np.meshgrid(np.arange(3.0), np.arange(3.0))
    data = curvilinear(lon, lat).rename(XLAT="TLAT", XLONG="TLONG")
    both = data.assign_coords(ULAT=data.TLAT.copy(data=lat + 60), ULONG=data.TLONG.copy(data=lon + 1))
    with pytest.raises(xrake.InputError, match="several grids"):
        xrake.cell_area(both)
    both.encoding["coordinates"] = "ULONG ULAT"
    assert_allclose(xrake.cell_area(both)[1, 1] / xrake.cell_area(data)[1, 1], np.cos(np.deg2rad(61)), 1e-3)


@pytest.mark.parametrize("blank", [0.0, np.nan, 9e36])
def test_blank_coordinates_are_named(blank):
    with pytest.raises(xrake.InputError, match="'XLONG' and 'XLAT' cannot be"):
        xrake.cell_area(curvilinear(*np.full((2, 3, 3), blank)))


@pytest.mark.parametrize("name", ["grid.nc", "grid.zarr"])
def test_a_variable_finds_the_bounds_of_its_own_group(tmp_path, name):
    def grid(edges):
        coords = {"lat": ("lat", [0.0, 10, 20], {"bounds": "lat_bnds"}), "lon": [0.0, 10]}
        return xr.Dataset(
            {
                "flux": (("lat", "lon"), np.ones((3, 2))),
                "lat_bnds": (("lat", "nv"), np.c_[edges[:-1], edges[1:]]),
            },
            coords,
        )

    inner = grid([-2.0, 2, 18, 22])
    write = {
        "grid.nc": xr.Dataset.to_netcdf,
        "grid.zarr": lambda *both, **keys: xr.Dataset.to_zarr(*both, zarr_format=2, **keys),
    }[name]
    write(grid([-8.0, 8, 12, 28]), tmp_path / name)
    write(inner, tmp_path / name, group="product", mode="a")
    assert_allclose(
        xrake.cell_area(xrake.load(tmp_path / name, group="product").flux), xrake.cell_area(inner)
    )


def test_bounds_that_are_lost_are_missed_on_an_uneven_axis():
    data = xr.DataArray(
        np.ones((3, 2)), {"lat": ("lat", [1.0, 6, 35], {"bounds": "b"}), "lon": [0.5, 1.5]}, ["lat", "lon"]
    )
    with pytest.warns(xrake.RakeWarning, match="'b' are not at hand"):
        xrake.cell_area(data)


MERCATOR = pyproj.CRS(3857)


@pytest.mark.parametrize(
    "attrs",
    [
        MERCATOR.to_cf(),
        {"spatial_ref": MERCATOR.to_wkt("WKT1_GDAL")},
        {"epsg_code": "EPSG:3857"},
        {"proj4": "+proj=webmerc +datum=WGS84"},
    ],
)
def test_the_area_on_the_ground(attrs):
    north = 6_378_137 * np.log(np.tan(np.radians(75)))
    data = projected(np.ones((2, 2)), [5e4, 15e4], [north + 5e4, north - 5e4], attrs)
    cell = shapely.box(0, north, 1e5, north + 1e5).segmentize(500)
    outline = geopandas.GeoSeries([cell], crs=MERCATOR).to_crs(4326)[0]
    assert_allclose(
        xrake.cell_area(data, ground=True)[0],
        abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0]),
        1e-7,
    )
    assert_allclose(xrake.cell_area(data, ground=False), 1e10)
    with pytest.warns(xrake.RakeWarning, match="ground_area"):
        assert_allclose(data.rake(8e10, measure="area").raked, 2)
    assert_allclose(data.rake(8e10, measure="map_area").raked, 2)
    assert_allclose(data.rake(2e10, measure="ground_area").raked, 2, 0.01)


def test_the_unit_of_height_is_not_that_of_the_axes():
    data = projected(
        np.ones((2, 2)), [5e5, 5e5 + 10], [4e6, 4e6 + 10], {"crs_wkt": pyproj.CRS("EPSG:26915+6360").to_wkt()}
    )
    assert_allclose(xrake.cell_area(data), 100)


def test_a_false_easting_is_in_the_unit_of_its_axis():
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 10.0,
        "latitude_of_projection_origin": 50.0,
        "false_easting": 40.0,
    }
    x, y = (
        xr.Variable(name, 5.0 + 10 * np.arange(size), {"units": "km"}) for name, size in (("x", 20), ("y", 2))
    )
    zone = regions(pyproj.CRS.from_cf(mapping | {"false_easting": 40e3}), a=(50e3, 0, 100e3, 20e3))
    raked = (
        projected(np.ones((2, 20)), x, y, mapping)
        .rake(Margin(pd.Series({"a": 20.0}), by={"name": zone}))
        .raked
    )
    assert list(raked.x[raked[0] > 1]) == [55, 65, 75, 85, 95]


def test_the_grid_mapping_is_the_one_that_the_variable_names(tmp_path):
    data = projected(np.ones((2, 2)), [5e5, 5.01e5], [5e6, 5.001e6], pyproj.CRS(32633).to_cf())
    dataset = xr.Dataset({"other": ((), 0, pyproj.CRS(4326).to_cf())}).set_coords("other").assign(v=data)
    assert_allclose(xrake.cell_area(dataset), 1e6)
    xrake.save(dataset, tmp_path / "out.tif")
    assert pyproj.CRS(xrake.load(tmp_path / "out.tif").spatial_ref.crs_wkt).to_epsg() == 32633


@pytest.mark.parametrize("use", ["overlap", "weights", "margin"])
def test_another_system_is_refused_and_another_spelling_is_not(use):
    def grid(attrs):
        return projected(np.ones((2, 2)), [4e5, 4.01e5], [55e5, 55.01e5], attrs)

    def rake(other):
        margins = {
            "overlap": Margin(2 * other, overlap=["y", "x"]),
            "weights": 8.0,
            "margin": 2 * other.sum("x"),
        }
        return grid(pyproj.CRS(32632).to_cf()).rake(margins[use], weights=other if use == "weights" else None)

    assert_allclose(rake(grid({"proj4": "+proj=tmerc +lon_0=9 +k=0.9996 +x_0=500000 +ellps=GRS80"})).raked, 2)
    with pytest.raises(xrake.InputError, match=r"33N.*32N"):
        rake(grid(pyproj.CRS(32633).to_cf()))


def test_overlap_pairs_axes_by_their_role():
    fine, coarse = world(6, 8), 4 * world(3, 4, seed=1)
    expected = fine.rake(Margin(coarse, overlap=["lat", "lon"])).raked
    other = coarse.rename(lat="latitude", lon="longitude")
    for names in (["lat", "lon"], ["latitude", "longitude"]):
        assert_allclose(fine.rake(Margin(other, overlap=names)).raked, expected)


@pytest.mark.parametrize("by", ["year", "resampler", "periods"])
def test_a_step_never_outlasts_the_period_of_its_total(by):
    times = pd.to_datetime(["2015", "2020", "2025"])
    flux = xr.DataArray(np.ones((3, 2)), {"time": times}, ["time", "site"], attrs={"units": "kg s-1"})
    amounts = 4.0 * 86400 * np.array([365, 366, 365])
    margin = {
        "year": Margin(xr.DataArray(amounts, {"year": times.year}), by="time.year", units="kg/yr"),
        "resampler": Margin(
            xr.DataArray(amounts, {"time": times}), by={"time": TimeResampler("YS")}, units="kg"
        ),
        "periods": Margin(xr.DataArray(amounts, {"time": times.to_period("Y")}), units="kg"),
    }[by]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*only one in every")
        assert_allclose(flux.rake(margin, measure="duration", convert_units=True).raked, 2)


@pytest.mark.parametrize("year", [-5000, 1, 1500, 12000])
@pytest.mark.parametrize("calendar", ["noleap", "360_day", None])
def test_any_year(year, calendar):
    if calendar:
        times = [cftime.datetime(year, month, 1, calendar=calendar) for month in (1, 2, 3)]
        times = cftime.num2date(
            cftime.date2num(times, "days since 2000-1-1"), "days since 2000-1-1", calendar
        )
    else:
        times = (12 * (year - 1970) + np.arange(3)).astype("M8[M]").astype("M8[s]")
    days = xrake.duration(xr.DataArray(np.ones(3), {"time": times})) / 86400
    assert list(days) == (
        [30] * 3 if calendar == "360_day" else [31, 28 + (not calendar and year == 12000), 31]
    )


def test_crop_leaves_out_what_lies_outside_and_nothing_else():
    series = xr.DataArray(
        np.ones((24, 2)), {"time": xr.date_range("2001", periods=24, freq="MS"), "k": ["a", "b"]}
    )
    totals = xr.DataArray(np.full((4, 2), 24.0), {"year": range(2000, 2004), "k": ["a", "b"]})
    with pytest.raises(xrake.InfeasibleError):
        series.rake(Margin(totals, by="time.year"))
    assert_allclose(series.rake(Margin(totals, by="time.year"), unreachable="crop").raked, 2)
    with pytest.raises(xrake.InfeasibleError, match="'c'"):
        series.rake(Margin(totals.assign_coords(k=["a", "c"]), by="time.year"), unreachable="crop")

    part, coarse = world(6, 8)[2:4, 2:6], 4 * world(3, 4, seed=1)
    raked = part.rake(Margin(coarse, overlap=["lat", "lon"]), unreachable="crop").raked
    assert_allclose(raked.coarsen(lat=2, lon=2).sum(), coarse[1:2, 1:3])


@pytest.mark.parametrize("split", [False, True])
def test_crop_leaves_out_a_far_region_and_not_a_misspelt_one(split):
    data = xr.DataArray(np.ones((2, 2)), {"lat": [0.5, 1.5], "lon": [0.5, 1.5]})
    by = {"name": regions(near=(0, 0, 2, 2), far=(50, 50, 60, 60))}
    assert_allclose(
        data.rake(Margin(pd.Series({"near": 8.0, "far": 3}), by=by, split=split), unreachable="crop").raked, 2
    )
    with pytest.raises(xrake.InfeasibleError, match="faar"):
        data.rake(Margin(pd.Series({"near": 8.0, "faar": 3}), by=by, split=split), unreachable="crop")


def convert(ours, theirs, **attrs):
    data = xr.DataArray([1.0, 1], dims="k", attrs={"units": ours} | attrs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*times the")
        return float(data.rake(Margin(1.0, units=theirs, how="mean"), convert_units=True).raked[0])


@pytest.mark.parametrize(
    "ours, theirs, factor",
    [
        ("t", "thousand tonnes", 1e3), ("t", "000 t", 1e3), ("t", "'000 Tonnes", 1e3), ("t", "TONNES (millions)", 1e6),
        ("t", "1,000 t", 1e3), ("t", "10^3 t", 1e3), ("m3", "million m3", 1e6), ("1", "per 100,000", 1e-5),
        ("deaths per 1000 people", "Deaths per 100 000 people", 0.01), ("km2", "Hectares", 0.01), ("Mm3", "Mm3", 1),
        ("1/person/yr", "per 100,000 person-years", 1e-5), ("kg/yr", "Millions of tonnes per Year", 1e9),
        ("1", "Per cent", 0.01), ("bbl/day", "thousand bbl/day", 1e3), ("mmol", "Mmol", 1e9), ("ppm", "mol mol-1", 1e6),
    ],
)  # fmt: skip
def test_units_in_words(ours, theirs, factor):
    assert convert(ours, theirs) == pytest.approx(factor)


CO2 = {"standard_name": "tendency_of_atmosphere_mass_content_of_carbon_dioxide_due_to_emission"}


@pytest.mark.parametrize(
    "ours, theirs, attrs, words",
    [
        ("m3", "Mm3", {}, "million cubic metres.*megametre"),
        ("m3", "bbl", {}, "159 litres.*119"),
        ("t", "KT", {}, "'kt'"),
        ("kg", "Tg C", CO2, "Multiply the mass of C by 3.664 for that of CO2"),
        ("kg", "mol", CO2, "moles.*44.009"),
        ("kg kg-1", "ppmv", {}, "by volume.*by mass.*molar mass"),
        ("1", "ppmv", {"standard_name": "mass_fraction_of_ozone_in_air"}, "by volume.*by mass"),
    ],
)
def test_what_is_ambiguous_or_unlike_is_refused(ours, theirs, attrs, words):
    with pytest.raises(xrake.InputError, match=words):
        convert(ours, theirs, **attrs)


def test_what_a_standard_name_weighs():
    assert convert("kg", "t CO2", **CO2) == pytest.approx(1e3)
    assert convert(
        "kg", "t C", standard_name="surface_upward_mass_flux_of_carbon_dioxide_expressed_as_carbon"
    ) == pytest.approx(1e3)
    assert convert("K", "degC", units_metadata="temperature: difference") == pytest.approx(1)


def test_dry_days_that_unpack_just_below_zero_are_dry():
    attrs = {"scale_factor": 3e-7, "add_offset": np.nextafter(32766 * 3e-7, 0)}
    rain = xr.decode_cf(xr.Dataset({"tp": ("day", np.int16([-32766, 0]), attrs)})).tp
    assert rain[0] < 0
    assert list(rain.rake(0.02).raked) == [0, pytest.approx(0.02)]


@pytest.mark.parametrize("rho", [1, 0.8])
def test_a_cyclic_adjustment(rho):
    data = xr.DataArray(np.ones(12), {"month": range(1, 13), "part": ("month", np.arange(12) // 4)}, "month")
    totals = xr.DataArray([4.0, 5, 8], {"part": range(3)})
    steps = np.eye(12) - rho * np.roll(np.eye(12), 1, axis=0)
    sums = np.eye(3).repeat(4, axis=1)
    expected = np.linalg.solve(
        np.block([[steps.T @ steps, sums.T], [sums, np.zeros((3, 3))]]), [*[0] * 12, 0, 1, 4]
    )
    assert_allclose(
        data.rake(totals, smooth=xrake.Smooth("month", rho=rho, cyclic=True)).raked, 1 + expected[:12]
    )


def test_a_mesh_is_not_smoothed_in_silence_and_is_drawn_as_a_map():
    mesh = triangles(60)
    with pytest.warns(xrake.RakeWarning, match="show a mesh"):
        mesh.rake("flux", 200.0, smooth="cell")
    result = mesh.rake("flux", 2.0 * mesh.sizes["cell"])
    assert len(result.rake.plot.adjustment().get_paths()) == mesh.sizes["cell"]
    dots = result.drop_vars(["lon_bnds", "lat_bnds"]).rake.plot.adjustment(x="lon", y="lat")
    assert_allclose(dots.get_offsets(), np.c_[mesh.lon, mesh.lat])
    assert_allclose(dots.get_array(), 100)
    track = xr.DataArray(
        np.ones(9), {"lon": ("stop", np.arange(9.0)), "lat": ("stop", np.arange(9.0) ** 0.5)}, "stop"
    )
    assert_allclose(track.rake(18.0, smooth="stop").raked, 2)


def converted(ours, theirs, standard_name=None):
    data = xr.DataArray([0.25, 0.75], dims="a", attrs={"units": ours, "standard_name": standard_name})
    return float(data.rake(xr.DataArray(1.0, attrs={"units": theirs}), convert_units=True).raked.sum())


@pytest.mark.parametrize(
    "ours, theirs",
    [
        ("kt", "10³ t"),
        ("1e-6", "per 1 million"),
        ("per 10,000", "per 10 thousand"),
        ("kg m-2", "kg / m ** 2"),
        ("km2", "square kilometers"),
        ("hm3", "million cubic meters"),
        ("kt", "thousand metric tonnes"),
        ("t CO2", "Tonnes CO2"),
    ],
)
def test_spellings_of_one_unit(ours, theirs):
    assert_allclose(converted(ours, theirs), 1)


@pytest.mark.parametrize(
    "ours, theirs, standard_name, words",
    [
        ("t", "1,5 t", None, "decimal mark"),
        ("per 1000", "per 100.000", None, "decimal mark"),
        ("m3", "Gm3", None, "billion cubic metres"),
        ("mol mol-1", "g/g", None, "fraction by"),
        ("kg kg-1", "m3 m-3", None, "fraction by"),
        ("kg", "kg CO2", "soil_mass_content_of_carbon", "by 3.664"),
        ("kg", "kg NO2", "atmosphere_mass_content_of_nitrogen_monoxide", "NO2"),
        ("kg", "kg CH4", "atmosphere_mass_content_of_non_methane_voc", "NMVOC"),
    ],
)
def test_what_only_looks_like_one_unit(ours, theirs, standard_name, words):
    with pytest.raises(xrake.InputError, match=words):
        converted(ours, theirs, standard_name)
