"""--replace changes the raked cells and the history, in one file or in many."""

import os
import shlex
import stat
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import sparse
import xarray as xr
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xrake
from xrake.cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rake(line, code=0):
    ended = CliRunner().invoke(main, ["rake", *shlex.split(line)], catch_exceptions=False)
    assert ended.exit_code == code, ended.output
    assert code or not ended.stderr
    return ended.stderr


def raster(path, bands, **options):
    count, height, width = np.shape(bands)
    profile = {"count": count, "height": height, "width": width, "dtype": bands[0].dtype, "crs": "EPSG:4326"}
    with rasterio.open(
        path, "w", driver="GTiff", transform=rasterio.Affine(0.1, 0, 0, 0, -0.1, 9), **profile, **options
    ) as file:
        file.write(np.asarray(bands))


def as_stored(path):
    """All that a reader sees, but the history."""
    if path.endswith(".tif"):
        with rasterio.open(path) as file:
            return repr(
                [file.profile, file.tags(), file.scales, file.offsets, file.colorinterp, file.read().tolist()]
            )
    with xr.open_dataset(
        path, decode_cf=False, **{"consolidated": False} if path.endswith("zarr") else {}
    ) as dataset:
        dataset.attrs.pop("history", None)
        return repr(dataset.to_dict(encoding=False))


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["nc", "zarr", "tif"]),
    st.sampled_from(["u1", "i2", "f4", "f8"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_raking_to_the_totals_that_the_data_has_gives_the_file_back(suffix, dtype, is_packed, seed):
    rng = np.random.default_rng(seed)
    codes = np.where(
        rng.random((3, 4)) < 0.3, rng.choice([0, 250, 255], (3, 4)), rng.uniform(1, 99, (3, 4))
    ).astype(dtype)
    source, out = (f"{name}{seed}{dtype}{is_packed}.{suffix}" for name in ("in", "out"))
    if suffix == "tif":
        raster(source, [codes], nodata=255, compress="lzw")
        with rasterio.open(source, "r+") as file:
            file.scales = [0.3 if is_packed else 1]
    else:
        attrs = {"valid_range": np.array([0, 100], dtype), "actual_range": np.array([0.0, 7])} | (
            {"scale_factor": 0.3} if is_packed else {}
        )
        dataset = xr.Dataset({"v": (("y", "x"), codes, attrs, {"_FillValue": 255})}, attrs={"title": "mine"})
        dataset.to_netcdf(source) if suffix == "nc" else dataset.to_zarr(source, mode="w", zarr_format=2)
    (values,) = xrake.load(source).values()
    rake(f"{source} {out} --margin {float(values.astype(float).sum())!r} --replace")
    assert as_stored(out) == as_stored(source)


def test_codes_outside_the_valid_range_and_unraked_cells_stay():
    attrs = {"scale_factor": 0.1, "valid_range": np.uint8([0, 100])}
    dataset = xr.Dataset(
        {"lai": ("x", np.uint8([254, 250, 255, 20, 10, 13]), attrs, {"_FillValue": 255})},
        attrs={"history": "made"},
    )
    dataset.assign_coords(k=("x", list("aaaaab"))).to_netcdf("in.nc")
    Path("m.csv").write_text("k,n\na,4.5\n")
    rake("in.nc out.nc --margin m.csv --replace")
    assert_array_equal(xr.load_dataset("out.nc", decode_cf=False).lai[:3], [254, 250, 255])
    out = xrake.load("out.nc")
    assert_allclose(out.lai[3:], [3, 1.5, 1.3])
    assert out.history.startswith("made\nxrake")


def test_an_alpha_band_and_what_it_hides_stay():
    alpha = np.float32([[0, 255], [255, 128]])
    raster("in.tif", [np.float32([[7, 2], [3, 5]]), alpha], alpha="yes")
    rake("in.tif out.tif --margin 20 --replace")
    with rasterio.open("out.tif") as out:
        assert_array_equal(out.read(), [[[7, 4], [6, 10]], alpha])
        assert out.colorinterp[1].name == "alpha"


def test_other_pages_and_the_layout_of_a_cog_stay():
    raster("in.tif", np.ones((1, 2, 2), "f4"))
    raster("in.tif", np.full((1, 2, 3), 7, "f4"), APPEND_SUBDATASET="YES")
    rake("in.tif in.tif --margin 20 --replace")
    with rasterio.open("in.tif") as out, rasterio.open(out.subdatasets[1]) as page:
        assert (out.read().min(), page.read().sum()) == (5, 42)
    raster("plain.tif", np.ones((1, 300, 300), "f4"))
    rasterio.shutil.copy(
        "plain.tif", "cog.tif", driver="COG", blocksize=128, compress="deflate", predictor="YES"
    )
    rake("cog.tif out.tif --margin 180000 --replace")
    with rasterio.open("cog.tif") as old, rasterio.open("out.tif") as new:
        assert (new.profile, new.overviews(1), new.tags(ns="IMAGE_STRUCTURE")) == (
            old.profile,
            old.overviews(1),
            old.tags(ns="IMAGE_STRUCTURE"),
        )
        assert (new.read(out_shape=(1, 75, 75)) == 2).all()


def test_stores_of_other_makers():
    raster("in.tif", np.ones((1, 2, 2), "f4"))
    rasterio.shutil.copy("in.tif", "flux.zarr", driver="Zarr")
    assert "WGS 84" in xrake.load("flux.zarr").spatial_ref.crs_wkt
    Path("flux.zarr/flux").chmod(0o555)
    rake("flux.zarr out.zarr --margin 8 --replace")
    assert os.stat("out.zarr/flux").st_mode & stat.S_IWUSR


def test_a_ragged_variable_does_no_harm():
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", 2)
        file.createVariable("v", "f8", ("x",))[:] = [1, 3]
        file.createVariable("sources", file.createVLType("i4", "list"), ("x",))[0] = np.int32([1, 2, 3])
    rake("in.nc out.nc --margin 8 --replace")
    out = xrake.load("out.nc")
    assert (list(out.v), list(out.sources.values[0])) == ([2, 6], [1, 2, 3])


def test_grib_is_called_by_its_name():
    Path("rain").write_bytes(b"GRIB\x00\x00\x00\x02" + b"\x81\x8d" * 20)
    assert "is GRIB" in rake("rain out.nc --margin 3", 2)


def test_a_raster_takes_totals_on_the_coordinates_that_it_was_written_with():
    raster("in.tif", np.ones((1, 30, 2), "f4"))
    xr.DataArray(np.full(30, 4.0), {"y": 8.95 - 0.1 * np.arange(30)}, name="n").to_netcdf("rows.nc")
    rake("in.tif out.nc --margin rows.nc")
    assert_allclose(xrake.load("out.nc").raked, 2)


def test_sparse_flags_are_saved():
    flags = xr.Dataset({"is_wet": ("x", sparse.COO.from_numpy(np.array([False, True])))})
    xrake.save(flags, "out.nc")
    found = xrake.load("out.nc").is_wet.as_numpy()
    assert (found.dtype, list(found)) == (bool, [False, True])


def year_of(year, scale=1.0):
    times = xr.date_range(str(year), periods=13, freq="MS")
    values = scale * np.arange(1.0, 73).reshape(12, 2, 3)
    coords = {"time": times[:-1], "lat": [0.0, 1], "lon": [0.0, 1, 2]}
    dataset = xr.Dataset(
        {"v": (list(coords), values, {"units": "kg"}), "area": (("lat", "lon"), np.ones((2, 3)))}, coords
    )
    return dataset.assign_attrs(title=f"year {year}")


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("pattern, flag", [("v_*", "--replace"), ("v_{year}", "--keep")])
def test_a_file_a_year_is_one_problem(suffix, pattern, flag):
    for year, scale in ((2002, 3), (2001, 1)):
        xrake.save(year_of(year, scale), f"v_{year}.{suffix}")
    rake(f"{pattern}.{suffix} out --var v --margin {8 * 2628} {flag}")
    for year, scale in ((2002, 3), (2001, 1)):
        out = xrake.load(f"out/v_{year}.{suffix}")
        assert_allclose(out["v" if flag == "--replace" else "raked"], 2 * year_of(year, scale).v)
        assert (out.title, out.area.ndim) == (f"year {year}", 2)
    assert sorted(os.listdir("out")) == [f"v_2001.{suffix}", f"v_2002.{suffix}"]


def test_names_give_a_dim():
    for sector in ("air", "road"):
        Path(sector).mkdir()
        for year in (2001, 2002):
            year_of(year).to_netcdf(
                f"{sector}/{year}.nc",
                encoding={"v": {"dtype": "i2", "scale_factor": year / 1e5, "_FillValue": -1}},
            )
    Path("m.csv").write_text("sector,year,n\nair,2001,2628\nair,2002,5256\nroad,2001,7884\nroad,2002,1314\n")
    rake("{sector}/{year}.nc out --var v --margin m.csv --replace")
    assert_allclose(
        [xrake.load(f"out/{name}.nc").v.sum() for name in ("air/2002", "road/2001")], [5256, 7884], 1e-4
    )
    rake("{sector}/{year}.nc all.nc --var v --margin m.csv")
    assert dict(xrake.load("all.nc").raked.sizes) == {"sector": 2, "time": 24, "lat": 2, "lon": 3}


@pytest.mark.parametrize("flag", ["--replace", "--keep"])
def test_a_raster_for_each_label(flag):
    for number, name in enumerate("ab", 1):
        raster(f"{name}.tif", np.full((1, 2, 2), number, "f4"))
    rake(f"{{k}}.tif out --margin 24 {flag}")
    with rasterio.open("out/b.tif") as out:
        assert (out.read(out.count) == 4).all()


@pytest.mark.parametrize(
    "second, words",
    [
        (
            year_of(2002).assign_coords(lat=[0.0, 2]),
            "a.nc and b.nc differ in their grids: in the values of 'lat'",
        ),
        (year_of(2002).assign(v=lambda own: own.v.assign_attrs(units="g")), "units of 'v': 'kg' and 'g'"),
        (
            year_of(2002).assign_coords(time=xr.date_range("2002", periods=12, freq="MS", calendar="noleap")),
            "a.nc and b.nc differ in the calendar",
        ),
        (year_of(2001).isel(time=[11]), "a.nc and b.nc repeat time=2001-12"),
        (year_of(2001), "a.nc and b.nc repeat"),
    ],
)
def test_files_that_disagree_are_named(second, words):
    year_of(2001).to_netcdf("a.nc")
    second.to_netcdf("b.nc")
    assert words in rake("*.nc out --var v --margin 9000 --replace", 2)


def test_a_failure_in_the_last_file_changes_none():
    year_of(2001).to_netcdf("a.nc")
    year_of(2002).astype("i2").to_netcdf("b.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "not whole" in rake("*.nc . --var v --margin 9000 --replace", 2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_gap_in_one_band_hides_nothing_of_another():
    bands = np.ones((2, 4, 4), "f4")
    bands[1, 0], bands[0, 3, 3] = np.nan, -9999
    raster("in.tif", bands, nodata=-9999)
    with rasterio.open("in.tif", "r+") as file:
        file.write_mask(np.ones((4, 4), bool))
        file.update_tags(1, ns="IMAGERY", WAVELENGTH="1")
    rake("in.tif out.tif --margin 54 --replace")
    with rasterio.open("out.tif") as out:
        assert out.read_masks().all()
        assert_array_equal(out.read(1), np.where(bands[0] > 0, 2, -9999))
        assert out.tags(1, ns="IMAGERY") == {"WAVELENGTH": "1"}


@pytest.mark.parametrize("dims", [(), ("record",)])
def test_files_whose_time_is_no_index(dims):
    for month in (1, 2):
        shape = (1,) * len(dims)
        stamp = np.full(shape, np.datetime64(f"2020-0{month}-15", "ns"))
        values = np.full((*shape, 3), float(month))
        xr.Dataset({"v": ((*dims, "site"), values)}, {"valid": (dims, stamp)}).to_netcdf(f"m{month}.nc")
    rake("m*.nc out --var v --margin 18 --replace")
    assert_allclose(xrake.load("out/m2.nc").v, 4)


@pytest.mark.parametrize("rows", [5, 50_000])
def test_values_beyond_the_range_of_float32_are_not_lost_in_silence(rows):
    ones = xr.DataArray(np.ones((rows, 6), "f4"), {"y": 1 + np.arange(rows), "x": 1 + np.arange(6)}, name="v")
    ones.to_netcdf("in.nc")
    for name, factor in {"vast": 1e39, "tiny": 1e-50}.items():
        (factor * ones.astype(float).sum("y")).to_netcdf(f"{name}.nc")

    assert "do not fit its type" in rake("in.nc out.nc --margin vast.nc --replace", 2)
    assert "miss it by 100.00%" in rake("in.nc out.nc --margin tiny.nc --replace --strict", 2)
    rake("in.nc out.zarr --margin vast.nc --replace --strict")
    assert_allclose(xrake.load("out.zarr").v, 1e39)
