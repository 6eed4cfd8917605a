"""What a release saved still opens whole, and the calls that it answered keep their answers."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests import released
from tests.shared import ROOT

FOLDER = ROOT / "tests/data/released"
NETCDF = [name for name in released.FILES if name.endswith(".nc")]


def values(array):
    return array.data.todense() if hasattr(array.data, "todense") else array.values


def test_format_1(table):
    saved = xr.load_dataset(ROOT / "tests/data/format1.nc")
    fresh = table.rake(variance=1.0)
    assert saved.attrs["xrake_format"] == 1
    for name in ("raked", "observed", "variance", "standard_error", "covariance", "role", "solver_status"):
        assert_allclose(saved[name], fresh[name], atol=1e-9)
    assert saved.rake.summary().problems["solved"] == 1


@pytest.mark.parametrize("file_name", NETCDF)
def test_released_file_opens_whole(file_name):
    path = FOLDER / file_name
    saved = xrake.load(path)
    with netCDF4.Dataset(path) as file:
        results = {name for name in file.variables if "long_name" in file[name].ncattrs()}
        gathering = {name for name in file.variables if "compress" in file[name].ncattrs()}
    assert results - gathering <= set(saved.variables)
    assert saved.attrs["xrake_format"] == 1
    assert sum(saved.rake.summary().problems.values()) == saved.solver_status.size


# In one zone a cell of 2, with the standard error 2, becomes 26.
@pytest.mark.filterwarnings("ignore:.*moved by over 3 standard errors. zone='b', sex='f', age='old'")
@pytest.mark.parametrize("file_name", released.FILES)
def test_released_call_keeps_its_answer(file_name, tmp_path):
    saved = xrake.load(FOLDER / file_name)
    path = tmp_path / (FOLDER / file_name).name
    xrake.save(released.FILES[file_name](), path)
    fresh = xrake.load(path)
    assert set(saved.attrs) <= set(fresh.attrs)
    if "doubts" in saved:
        fresh["doubts"].values &= np.bitwise_or.reduce(saved.doubts.flag_masks)
    for name in saved.coords:
        xr.testing.assert_equal(fresh[name], saved[name])
    for name in saved.data_vars:
        assert (fresh[name].dims, fresh[name].dtype) == (saved[name].dims, saved[name].dtype)
        assert set(saved[name].attrs) <= set(fresh[name].attrs)
        if not name.startswith(released.UNSETTLED):
            expected = values(saved[name])
            floor = 1e-9 * np.nanmax(np.abs(expected), initial=0)
            if name.startswith("variance_"):
                # An exact total's variance is only the rounding of its cells'.
                floor += 1e-20 * np.nanmax(values(saved["variance"]))
            assert_allclose(values(fresh[name]), expected, 1e-8, floor, err_msg=name)


def test_released_table_opens_whole():
    table = xrake.read_table(FOLDER / "bounded.csv", dims=["zone", "fuel"])
    assert set(table) == set(pd.read_csv(FOLDER / "bounded.csv")) - {"zone", "fuel"}
    fresh = released.bounded().reindex_like(table)
    for name in table:
        assert_allclose(table[name], fresh[name], 1e-8, 1e-9)
