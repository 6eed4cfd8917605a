"""Zarr, GeoTIFF and compression, checked with the libraries that other programs use."""

import os
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

import xrake
from xrake.io import atomic

UTM = Affine(30, 0, 500_000, 0, -30, 4_000_000)


def grid():
    coords = {"time": pd.date_range("2020", periods=2), "lat": [10.5, 11.5, 12.5], "lon": [0.25, 0.75]}
    return xr.DataArray(np.arange(1.0, 13).reshape(2, 3, 2), coords, name="v", attrs={"units": "kg"})


def raster(path, values, **profile):
    count, height, width = values.shape
    profile = {"crs": "EPSG:32633", "transform": UTM, "dtype": values.dtype} | profile
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile) as file:
        file.write(values)


@pytest.mark.parametrize("kind", ["dense", "lazy", "sparse", "draws"])
def test_a_zarr_result_loads_back_whole(kind, tmp_path):
    data = grid()
    margins = [data.sum("lat") * 2, data.sum(["time", "lon"]) * 2]
    if kind == "lazy":
        result = data.chunk(lat=(1, 2)).rake(margins)
    elif kind == "sparse":
        result = data.copy(data=sparse.COO.from_numpy(data.values)).rake(margins)
    elif kind == "draws":
        result = xrake.tutorial.mortality(counties=3).rake(hard={"county": 0}, draws="draw")
    else:
        result = data.rake(margins, variance=data)
    xrake.save(result, tmp_path / "o.zarr")
    loaded = xrake.load(tmp_path / "o.zarr")
    xr.testing.assert_identical(loaded, result)
    assert list(loaded) == list(result)
    assert str(loaded.rake.summary()) == str(result.rake.summary())


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_store_is_replaced_whole_or_not_at_all(can_exchange, tmp_path, monkeypatch):
    if not can_exchange:
        monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    path = tmp_path / "o.zarr"
    xrake.save(grid().to_dataset(name="first"), path)
    xrake.save(grid().to_dataset(name="second"), path)

    def fail(block):
        raise OSError("full")

    failing = grid().chunk(time=1)
    failing.data = failing.data.map_blocks(fail, meta=np.zeros((0, 0, 0)))
    with pytest.raises(OSError, match="full"):
        xrake.save(failing.to_dataset(), path)
    assert list(xrake.load(path)) == ["second"]
    assert os.listdir(tmp_path) == ["o.zarr"]


def test_a_folder_that_is_no_store_is_never_replaced(tmp_path):
    (tmp_path / "o.zarr").mkdir()
    (tmp_path / "o.zarr/thesis.txt").write_text("mine")
    with pytest.raises(xrake.InputError, match="not a Zarr store"):
        xrake.save(grid().to_dataset(), tmp_path / "o.zarr")
    assert os.listdir(tmp_path / "o.zarr") == ["thesis.txt"]


@pytest.mark.parametrize("suffix", [".grib", ".h5", ".feather", ".xlsx", ".shp", ".png"])
def test_the_suffix_of_another_format_is_refused(suffix, tmp_path):
    with pytest.raises(xrake.InputError, match="xrake writes"):
        xrake.save(grid().to_dataset(), tmp_path / f"o{suffix}")


@pytest.mark.parametrize("name, package", [("o.zarr", "zarr"), ("o.tif", "rasterio")])
def test_a_missing_extra_is_named(name, package, tmp_path, monkeypatch):
    xrake.save(grid().to_dataset(), tmp_path / name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match="extra 'geo'"):
        xrake.load(tmp_path / name)


@pytest.mark.parametrize("chunks", [None, {"lat": 2, "time": 1}])
def test_a_tif_name_gets_a_geotiff_with_north_up(chunks, tmp_path):
    result = grid().rake(156.0, variance=1.0)
    xrake.save(result, tmp_path / "o.tif")
    assert (tmp_path / "o.tif").read_bytes()[:2] in (b"II", b"MM")
    with rasterio.open(tmp_path / "o.tif") as file:
        assert file.crs.to_epsg() == 4326
        assert file.transform == Affine(0.5, 0, 0, 0, -1, 13)
        assert file.descriptions[1:3] == ("raked time=2020-01-02", "standard_error time=2020-01-01")
        assert_allclose(file.read([1, 2]), 2 * grid().values[:, ::-1])
    loaded = xrake.load(tmp_path / "o.tif", chunks=chunks).drop_vars("spatial_ref")
    xr.testing.assert_equal(loaded, result[["raked", "standard_error"]])


@pytest.mark.parametrize("between", ["b.nc", "b.zarr", "b.tif"])
@pytest.mark.parametrize("count", [1, 3])
def test_a_raster_survives_each_format(between, count, tmp_path):
    values = np.arange(count * 12, dtype="f4").reshape(count, 3, 4)
    values[0, 0, 0] = -9999
    raster(tmp_path / "a.tif", values, nodata=-9999, compress="lzw")
    xrake.save(xrake.load(tmp_path / "a.tif"), tmp_path / between)
    xrake.save(xrake.load(tmp_path / between), tmp_path / "c.tif")
    for name in ["c.tif", "b.nc"] if between == "b.nc" else ["c.tif"]:
        with rasterio.open(tmp_path / name) as file:
            assert (file.crs.to_epsg(), file.transform, file.nodata) == (32633, UTM, -9999)
            assert_array_equal(file.read(), values)


@pytest.mark.parametrize("lat", [[0.0, 1, 5], [0.0, 2, 1]])
def test_an_irregular_grid_is_no_geotiff(lat, tmp_path):
    with pytest.raises(xrake.InputError, match="GeoTIFF needs"):
        xrake.save(grid().assign_coords(lat=lat).to_dataset(), tmp_path / "o.tif")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("was, asked", [(True, None), (False, None), (True, False), (False, True)])
def test_compression_and_the_record_dim_follow_the_input(was, asked, tmp_path):
    grid().to_netcdf(tmp_path / "i.nc", encoding={"v": {"zlib": was}}, unlimited_dims=["time"])
    xrake.save(xrake.load(tmp_path / "i.nc"), tmp_path / "o.nc", compress=asked)
    with netCDF4.Dataset(tmp_path / "o.nc") as file:
        assert file["v"].filters()["zlib"] == (was if asked is None else asked)
        assert file.dimensions["time"].isunlimited()


def test_the_overviews_and_statistics_of_a_replaced_raster_go_with_it(tmp_path):
    path = tmp_path / "o.tif"
    raster(path, np.full((1, 4, 4), 100.0))
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as file:
        file.build_overviews([2])
    (tmp_path / "o.tif.aux.xml").write_text("<PAMDataset><SRS>EPSG:3857</SRS></PAMDataset>")
    ones = xr.DataArray(np.ones((4, 4)), {"lat": np.arange(4.0), "lon": np.arange(4.0)}, name="v")
    xrake.save(ones.to_dataset(), path)
    with rasterio.open(path) as file:
        assert file.crs.to_epsg() == 4326
        assert_array_equal(file.read(1, out_shape=(2, 2)), 1)


def test_a_reference_system_that_geotiff_cannot_hold_is_kept_beside_it(tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    mapping = ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"})
    data = xr.Dataset(
        {"v": (("rlat", "rlon"), np.ones((2, 2)), {"grid_mapping": "crs"})},
        {"rlat": [0.0, 1], "rlon": [0.0, 1], "crs": mapping},
    )
    xrake.save(data, tmp_path / "o.tif")
    assert not list(tmp_path.glob(".*"))
    with rasterio.open(tmp_path / "o.tif") as file:
        # The rotated origin lies a quarter turn from the pole.
        assert_allclose(rasterio.warp.transform(file.crs, "EPSG:4326", [0], [0]), [[18], [50.75]])
