"""Totals on other grids, periods and age groups."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrake
from tests.cf.grids import regridded_means, world

MAP = ["lat", "lon"]


@given(
    st.integers(2, 7),
    st.integers(2, 9),
    st.sampled_from([-180, 0, 13.7]),
    st.sampled_from(["entropic", "additive"]),
)
def test_means_on_another_grid_come_back(lats, lons, west, loss):
    fine = world(17, 23).where(lambda grid: grid < 2)
    means = regridded_means(fine * world(17, 23, seed=1), -180, world(lats, lons, west), west)
    margin = xrake.Margin(means[::-1].T, overlap=MAP, how="mean")
    raked = fine.rake(margin, measure="area", loss=loss).raked
    assert_allclose(fine.chunk(lat=5).rake(margin, measure="area", loss=loss).raked, raked, 1e-8, 1e-9)
    assert_allclose(regridded_means(raked, -180, means, west), means, 1e-9)
    assert raked.isnull().equals(fine.isnull())


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("chunks", [None, {"lat": 70}])
def test_a_nested_grid_takes_the_closed_form(dtype, chunks):
    fine = world(600, 900, dtype=dtype)
    factors = world(120, 180, west=0, seed=1)
    sums = factors * np.roll(fine.coarsen(lat=5, lon=5).sum().values, 90, axis=1)
    result = (fine.chunk(chunks) if chunks else fine).rake(xrake.Margin(sums, overlap=MAP))
    assert_allclose(result.raked, fine * np.kron(np.roll(factors, 90, axis=1), np.ones((5, 5))), 1e-12)
    assert result.iterations == 0
    assert result.fitted_margin0.dims == ("lat_margin0", "lon_margin0")


def test_an_overlap_is_its_coefficients_with_variance_batches_and_chunks():
    data = xr.concat([world(5, 4, seed=seed) for seed in range(3)], "time")
    totals = xr.DataArray(np.arange(6.0, 12).reshape(3, 2), {"lat": [-45.0, 45]}, ["time", "lat"])
    shares = xr.DataArray([[1, 1, 0.5, 0, 0], [0, 0, 0.5, 1, 1]], {"half": [1, 2], "lat": data.lat})
    by_hand = xrake.Margin(totals.rename(lat="half").assign_coords(half=[1, 2]), coefficients=shares)
    expected = data.rake(by_hand, variance=data)
    margin = xrake.Margin(totals, overlap="lat")
    for given_data in (data, data.chunk(time=1), data.chunk(lat=2)):
        found = given_data.rake(margin, variance=data)
        assert_allclose(found.raked, expected.raked, 1e-9)
        assert_allclose(found["variance"], expected["variance"], 1e-8)
    assert data.rake.problem(margin).check().feasible


def test_the_margins_own_bounds_are_used():
    data = xr.DataArray(np.ones(4), {"depth": [5.0, 15, 25, 35]})
    totals = xr.Dataset(
        {"total": ("depth", [3.0, 3]), "edges": (("depth", "nv"), [[0, 10], [10, 40]])}, {"depth": [5.0, 25]}
    )
    totals.depth.attrs["bounds"] = "edges"
    assert_allclose(data.rake(xrake.Margin(totals, overlap="depth")).raked, [3, 1, 1, 1])


def test_weeks_across_months():
    weeks = xr.DataArray(np.ones(8), {"time": pd.period_range("2021-01-04", periods=8, freq="W")})
    days = pd.Series(np.repeat(np.arange(8), 7), pd.date_range("2021-01-04", periods=56))
    edges = pd.to_datetime(["2021-01-04", "2021-01-27", "2021-03-01"])
    totals = xr.DataArray([5.0, 9], {"time": pd.IntervalIndex.from_breaks(edges, closed="left")})
    daily = weeks.rake(xrake.Margin(totals, overlap="time")).raked.values[days] / 7
    assert_allclose([daily[:23].sum(), daily[23:].sum()], totals)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_stamps_stand_for_their_periods(calendar):
    days = xr.date_range("2001", "2001-03-01", inclusive="left", calendar=calendar)
    rain = xr.DataArray(np.ones(len(days)), {"time": days})
    means = xr.DataArray([2.0, 3], {"time": xr.date_range("2001", periods=2, freq="ME", calendar=calendar)})
    assert_allclose(rain.rake(xrake.Margin(means, overlap="time", how="mean")).raked, rain.time.dt.month + 1)


def test_age_groups():
    groups = pd.IntervalIndex.from_breaks([0, 10, 20, np.inf], closed="left")
    people = xr.DataArray([10.0, 10, 10], {"age": groups})
    totals = xr.DataArray([30.0, 30], {"age": pd.IntervalIndex.from_breaks([0, 15, np.inf], closed="left")})
    assert_allclose(people.rake(xrake.Margin(totals, overlap="age")).raked, 20)
    years = xr.DataArray(np.ones(20), {"age": np.arange(20)})
    assert_allclose(years.rake(xrake.Margin(totals, overlap="age")).raked, [2] * 15 + [6] * 5)
    with pytest.raises(xrake.InputError, match="open group"):
        people.rake(
            xrake.Margin(totals.assign_coords(age=pd.IntervalIndex.from_breaks([0, 30, 99])), overlap="age")
        )
    with pytest.raises(xrake.InputError, match="starts or the middles"):
        people.assign_coords(age=[0, 10, 20]).rake(xrake.Margin(totals, overlap="age"))


def test_a_cell_that_reaches_beyond_the_data_is_doubted():
    cropped = world(12, 12)[:, :8]
    totals = world(2, 2)
    with pytest.warns(xrake.RakeWarning, match=r"'lon'.*33.3%"):
        cropped.rake(xrake.Margin(totals, overlap=MAP))
    assert cropped.rake(xrake.Margin(totals.where(totals.lon < 0), overlap=MAP)).doubts == 0


@pytest.mark.parametrize(
    ("totals", "words"),
    [
        (world(2, 2).rename(lat="y"), "not a labelled dim of margin"),
        (world(2, 2).assign_coords(lat=["south", "north"]), "do not say where"),
        (world(1, 2), "one label and no bounds"),
    ],
)
def test_cells_that_cannot_be_placed_are_refused(totals, words):
    with pytest.raises(xrake.InputError, match=words):
        world(4, 4).rake(xrake.Margin(totals, overlap=MAP))
