"""The command line on borders, units, rasters and whole files."""

import os
import shlex
from pathlib import Path

import geopandas
import netCDF4
import numcodecs
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xrake
from tests.io.test_geo_files import UTM, grid, raster
from xrake.cli.main import main

RADIUS = 6_371_007.2
JOB = (
    "rake flux.nc scaled.nc --var co2 --by ISO3=borders.gpkg --margin national.csv{} "
    "--period time=year --measure area,duration --convert-units --replace"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.glob(".*"))


def invoke(line, code=0):
    ended = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert ended.exit_code == code, ended.output
    return ended.output


@pytest.fixture
def flux():
    months = pd.date_range("2019", periods=24, freq="MS")
    coords = {"time": months, "lat": np.arange(40.5, 46), "lon": np.arange(0.5, 10)}
    values = np.random.default_rng(0).uniform(1e-9, 2e-9, (24, 6, 10)).astype("f4")
    flux = xr.DataArray(values, coords, name="co2", attrs={"units": "kg m-2 s-1"})
    flux.to_dataset().assign(other=flux * 2).to_netcdf("flux.nc", unlimited_dims=["time"])
    shapes = [shapely.box(0, 40, 4, 46), shapely.box(4, 40, 9, 46)]
    geopandas.GeoDataFrame({"ISO3": ["AAA", "BBB"]}, geometry=shapes, crs=4326).to_file("borders.gpkg")
    Path("national.csv").write_text("ISO3,year,value\nAAA,2019,9\nAAA,2020,11\nBBB,2019,14\nBBB,2020,12\n")
    return flux


@pytest.mark.parametrize(
    "keys", [",units=Mt/yr", " --units Mt/yr --split", ",split,units=Mt/yr", ",units=Mt/yr --chunks time=5"]
)
def test_a_flux_is_scaled_to_national_totals(flux, keys):
    assert "Warning" not in invoke(JOB.format(keys))
    scaled = xr.load_dataset("scaled.nc")
    band = np.sin(np.deg2rad(flux.lat + 0.5)) - np.sin(np.deg2rad(flux.lat - 0.5))
    mass = scaled.co2 * RADIUS**2 * np.deg2rad(1) * band * flux.time.dt.days_in_month * 86400 / 1e9
    yearly = mass.sum("lat").groupby("time.year").sum()
    assert_allclose(yearly.sel(lon=slice(0, 4)).sum("lon"), [9, 11], 1e-6)
    assert_allclose(yearly.sel(lon=slice(4, 9)).sum("lon"), [14, 12], 1e-6)
    assert_array_equal(scaled.co2[..., -1], flux[..., -1])
    assert scaled.co2.dtype == "f4"
    assert list(scaled) == ["co2", "other"]


@pytest.mark.parametrize(
    "old, new, advice",
    [
        (",units=Mt/yr", "", "--margin FILE,units=Mt/yr"),
        ("area,duration", "duration", "in --measure"),
        ("borders.gpkg", "borders.gpkg:NAME", "only 'ISO3'"),
        ("--var co2", "--var co2,other", "no totals named 'co2'"),
        (" --convert-units", " --strict", "--convert-units"),
    ],
)
def test_mistakes_are_put_in_flags(flux, old, new, advice):
    assert advice in invoke(JOB.format(",units=Mt/yr").replace(old, new), 2)
    assert not list(Path().glob("scaled*"))


@pytest.mark.parametrize("words", [",overlap=x", " --overlap x"])
def test_overlap_uses_the_bounds_of_the_margin(words):
    xr.DataArray(np.ones(4), {"x": np.arange(0.5, 4)}, name="v").to_netcdf("i.nc")
    coarse = xr.Dataset(
        {"v": ("x", [2.0, 9]), "edges": (("x", "side"), [[0.0, 1], [1, 4]])}, {"x": [0.5, 2.5]}
    )
    coarse.x.attrs["bounds"] = "edges"
    coarse.to_netcdf("m.nc")
    invoke(f"rake i.nc o.nc --margin m.nc{words}")
    assert_allclose(xrake.load("o.nc").raked, [2, 3, 3, 3])


def test_the_additive_loss_and_a_variable_named_area():
    xr.Dataset({"v": ("x", [1.0, 3]), "area": ("x", [3.0, 1])}).to_netcdf("i.nc")
    invoke("rake i.nc o.nc --var v --margin 2.5 --how mean --measure area --loss additive")
    assert_allclose(xrake.load("o.nc").raked, [2, 4])


@pytest.mark.parametrize("flags", ["", "--chunks lat=200", "--replace", "--keep"])
def test_a_compressed_input_gives_a_compressed_output(flags):
    centres = np.arange(600) / 10
    land = xr.DataArray(np.ones((1, 600, 600), "f4"), {"time": [0], "lat": centres, "lon": centres}, name="v")
    land.where(land.lon < 10).to_netcdf("i.nc", encoding={"v": {"zlib": True}}, unlimited_dims=["time"])
    invoke(f"rake i.nc o.nc --margin 70000 {flags}")
    assert os.path.getsize("o.nc") < 10 * os.path.getsize("i.nc")
    assert xrake.load("o.nc").encoding["unlimited_dims"] == {"time"}


@pytest.mark.parametrize("flags", ["", "--chunks time=1"])
@pytest.mark.parametrize("mode", ["", "--keep", "--replace"])
@pytest.mark.parametrize(
    "source, out",
    [("i.nc", "i.nc"), ("i.zarr", "i.zarr"), ("i.tif", "i.tif"), ("i.nc", "o.tif"), ("i.tif", "o.zarr")],
)
def test_each_format_in_and_out(source, out, mode, flags):
    xrake.save(grid().to_dataset(), source)
    invoke(f"rake {source} {out} --margin 156 {mode} {flags}")
    written = xrake.load(out)
    assert_allclose(written["v" if mode == "--replace" else "raked"], 2 * grid())
    if mode == "--keep":
        assert_array_equal(written.v, grid())


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="open files cannot be listed")
@pytest.mark.parametrize("flags", ["", "--replace", "--replace --chunks time=1", "--keep --chunks time=1"])
@pytest.mark.parametrize("name", ["i.nc", "i.tif"])
def test_the_input_is_closed_before_it_is_replaced(name, flags, monkeypatch):
    xrake.save(grid().to_dataset(), name)
    rename = os.replace

    def replace(old, new):
        assert str(new) not in [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
        rename(old, new)

    monkeypatch.setattr(os, "replace", replace)
    invoke(f"rake {name} {name} --margin 156 {flags}")


@pytest.mark.parametrize("model, group", [("NETCDF3_CLASSIC", ""), ("NETCDF4", "a/")])
def test_replace_repacks_and_keeps_the_rest(model, group):
    with netCDF4.Dataset("i.nc", "w", format=model) as file:
        file.title = "mine"
        file.createDimension("x", None)
        file.createVariable("other", "i4", "x")[:] = [1, 2, 3, 4]
        packed = file.createVariable(f"{group}p", "i2", "x", fill_value=-999)
        packed.setncatts({"scale_factor": np.float32(0.001), "add_offset": np.float32(5)})
        packed[:] = np.ma.masked_equal([0, 10, 30, 1], 1)
        plain = file.createVariable(f"{group}f", "f4", "x", fill_value=1e20)
        plain.setncatts({"valid_range": np.float32([0, 5]), "actual_range": np.float32([1, 4])})
        plain[:] = np.ma.masked_equal([1, 3, 4, 0], 0)
    xr.Dataset({"p": 4000.0, "f": 80.0}).to_netcdf("m.nc")
    invoke(f"rake i.nc o.nc --var {group}p,{group}f --margin m.nc --missing mask --replace")
    with netCDF4.Dataset("o.nc") as file:
        assert (file.data_model, file.title, file.ncattrs()) == (model, "mine", ["title", "history"])
        assert file["other"][:].tolist() == [1, 2, 3, 4]
        packed, plain = file[f"{group}p"], file[f"{group}f"]
        assert (packed.dtype, packed._FillValue, packed.scale_factor.dtype) == ("i2", -999, "f4")
        assert_allclose(packed[:].filled(-1), [0, 1000, 3000, -1], atol=0.05)
        assert_allclose(plain[:].filled(-1), [10, 30, 40, -1])
        assert_array_equal(plain.actual_range, [10, 40])


@pytest.mark.filterwarnings("ignore:.*Zarr format 3")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("mode, name", [("--replace", "v"), ("--keep", "raked")])
def test_a_packed_store_is_amended(version, mode, name):
    encoding = {"v": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -1}}
    grid().to_dataset().assign_attrs(title="mine").to_zarr("i.zarr", zarr_format=version, encoding=encoding)
    invoke(f"rake i.zarr o.zarr --margin 7800 {mode}")
    written = xr.open_zarr("o.zarr", consolidated=True)
    assert_allclose(written[name], 100 * grid(), atol=0.03)
    assert (written.title, written.v.encoding["dtype"]) == ("mine", "i2")


def test_replace_keeps_the_order_of_labels_and_dims():
    coords = {"column": ["y", "x"], "row": [2, 0, 1]}
    table = xr.DataArray([[1.0, 8, 3], [2, 6, 1]], coords, name="v")
    table.to_netcdf("i.nc")
    invoke("rake i.nc o.nc --hard row=0 --replace")
    xr.testing.assert_allclose(xr.load_dataarray("o.nc"), table.copy(data=[[2.0, 8, 6], [4, 6, 2]]))


def test_a_zarr_result_lists_the_warnings_of_a_lazy_job(flux):
    output = invoke("rake flux.nc o.zarr --var co2 --margin 1 --units m --measure area --chunks time=5")
    assert "--convert-units" in output
    assert "specified chunks" not in output
    assert "Nothing is converted" in xrake.load("o.zarr").attrs["warnings"]


def test_integers_are_never_truncated():
    xr.DataArray(np.int8([1, 2, 4]), dims="x", name="v").to_netcdf("i.nc")
    assert "--integers" in invoke("rake i.nc o.nc --margin 10 --replace", 2)
    assert "do not fit" in invoke("rake i.nc o.nc --margin 700 --replace", 2)
    invoke("rake i.nc o.nc --margin 10 --replace --integers")
    assert xrake.load("o.nc").v.sum() == 10


@pytest.mark.parametrize("mode", ["", "--keep", "--replace"])
def test_a_raster_is_raked_under_a_raster_mask(mode):
    raster("i.tif", np.float32([[[1, 2], [3, -9999]]]), nodata=-9999, compress="lzw")
    raster("mask.tif", np.uint8([[[1, 2], [1, 0]]]), nodata=0)
    Path("m.csv").write_text("zone,total\n1,8\n2,10\n")
    invoke(f"rake i.tif o.tif --by zone=mask.tif --margin m.csv {mode} --missing mask")
    with rasterio.open("o.tif") as file:
        assert (file.crs.to_epsg(), file.transform, file.nodata) == (32633, UTM, -9999)
        assert file.compression is not None
        assert_allclose(file.read(file.count), [[2, 10], [6, -9999]])


def test_a_raster_masks_a_grid_whose_latitudes_ascend():
    grid().to_netcdf("i.nc")
    transform = rasterio.Affine(0.5, 0, 0, 0, -1, 13)
    raster("mask.tif", np.uint8([[[1, 1], [2, 2], [2, 2]]]), crs="EPSG:4326", transform=transform)
    Path("m.csv").write_text("zone,total\n1,68\n2,44\n")
    invoke("rake i.nc o.zarr --by zone=mask.tif --margin m.csv")
    assert_allclose(xrake.load("o.zarr").raked, grid() * np.array([[1], [1], [2]]))


@pytest.mark.parametrize("rounding", [{"least_significant_digit": 1}, {"significant_digits": 1}])
def test_replace_does_not_round_the_totals_away(rounding):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("v", "f8", "x", **rounding)[:] = 1
    invoke("rake in.nc out.nc --margin 10 --replace")
    with netCDF4.Dataset("out.nc") as file:
        assert_allclose(file["v"][:].sum(), 10)


def test_replace_refuses_a_lossy_zarr_filter():
    # This holds 0 to 2.55, and wraps around beyond.
    encoding = {"v": {"filters": [numcodecs.FixedScaleOffset(0, 100, "f8", "u1")]}}
    xr.Dataset({"v": ("x", np.ones(3))}).to_zarr("in.zarr", zarr_format=2, encoding=encoding)
    assert "lossy filter" in invoke("rake in.zarr in.zarr --margin 12 --replace", 2)
    assert_array_equal(xr.open_zarr("in.zarr").v, 1)
    invoke("rake in.zarr out.zarr --margin 12 --keep")
    assert_allclose(xr.open_zarr("out.zarr").raked, 4)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_years_may_be_written_with_a_point(calendar):
    months = xr.date_range("2019", periods=24, freq="MS", calendar=calendar)
    xr.DataArray(np.ones(24), {"time": months}, name="v").to_netcdf("in.nc")
    Path("years.csv").write_text("year,v\n2019.0,24\n2020.0,36\n")
    invoke("rake in.nc out.nc --margin years.csv --period time=year --replace")
    assert_allclose(xr.load_dataset("out.nc").v, np.repeat([2, 3], 12))
