import netCDF4
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_array_equal

import xrake


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["total", 1], object),
        pd.CategoricalIndex(["r", "s"]),
        pd.IntervalIndex.from_breaks([0.0, 1.5, 3]),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["u", "v"]),
        xr.date_range("2001-02-29", periods=2, calendar="360_day"),
        np.array([b"r ", b"s "]),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_any_labels_come_back(seed, labels, tmp_path):
    is_stacked = isinstance(labels, pd.MultiIndex)
    seed = seed.assign_coords(
        xr.Coordinates.from_pandas_multiindex(labels, "row") if is_stacked else {"row": labels}
    )
    seed.coords["kind"] = ("column", np.array(["a", np.nan, "b"], object))
    result = seed.rake(30.0, variance=1.0).assign_attrs(note=None, checked=True)
    xrake.save(result, tmp_path / "r.nc")
    loaded = xrake.load(tmp_path / "r.nc")
    for name in result.variables:
        assert pd.Index(list(loaded[name].values.ravel())).equals(
            pd.Index(list(result[name].values.ravel()))
        ), name


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_sparse_by_gathering(seed, margins, fill, tmp_path):
    seed[0, 1] = fill
    thin = seed.copy(data=sparse.COO.from_numpy(seed.values, fill_value=fill)).drop_vars("row")
    result = thin.rake([margins[0].drop_vars("row"), margins[1]])
    xrake.save(result, tmp_path / "r.nc")
    plain, loaded = xr.load_dataset(tmp_path / "r.nc"), xrake.load(tmp_path / "r.nc")
    assert plain[plain.raked.dims[0]].compress == "row column"
    assert_array_equal(plain[plain.raked.dims[0]], [0, 2, 3, 4, 5])
    assert set(loaded.variables) == set(result.variables)
    assert_array_equal(loaded.raked.data.todense(), result.raked.data.todense())


def test_a_newer_format_is_refused(table, tmp_path):
    table.rake().assign_attrs(xrake_format=2).to_netcdf(tmp_path / "r.nc")
    with pytest.raises(xrake.InputError, match="xrake_format 2"):
        xrake.load(tmp_path / "r.nc")


def test_old_packing_is_dropped(seed, tmp_path):
    dataset = (seed * 1000).to_dataset(name="v")
    dataset.v.encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}
    xrake.save(dataset, tmp_path / "r.nc")
    assert xrake.load(tmp_path / "r.nc").equals(dataset)
    assert dataset.v.encoding["scale_factor"] == 0.01


def test_a_failed_lazy_write_leaves_the_old_file(seed, margins, tmp_path):
    path = tmp_path / "r.nc"
    path.write_text("old")
    with pytest.raises(xrake.InfeasibleError):
        xrake.save(seed.chunk().rake([margins[0], 2 * margins[1]]), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_lazy_result_replaces_its_source_through_a_link(seed, margins, tmp_path):
    path, link = tmp_path / "r.nc", tmp_path / "link.nc"
    xrake.save(seed.to_dataset(name="v"), path)
    path.chmod(0o640)
    link.symlink_to(path)
    with xrake.load(link, chunks={"row": 1}) as source:
        xrake.save(source.rake("v", margins), link)
    xr.testing.assert_allclose(xrake.load(path).raked, seed.rake(margins).raked)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640


def test_durations_come_back(tmp_path):
    dataset = xr.Dataset(
        {"wet": ("lead", [3.0, 4], {"units": "days"})}, {"lead": pd.to_timedelta([1, 2], "D")}
    )
    xrake.save(dataset, tmp_path / "r.nc")
    xr.testing.assert_identical(xrake.load(tmp_path / "r.nc"), dataset)


def test_what_was_never_written_is_missing_and_a_short_file_is_refused(tmp_path):
    path = tmp_path / "r.nc"
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT") as file:
        file.createDimension("x", 3)
        file.createVariable("v", "f4", ["x"])[:2] = [1, 2]
    assert_array_equal(xrake.load(path).v, [1, 2, np.nan])
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(xrake.InputError, match="cut short"):
        xrake.load(path)
