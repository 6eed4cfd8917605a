"""Smooth fits and shares that are valid, but unlikely to be what was meant; and advice for a survey's margins."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake

MAP = ["lat", "lon"]


def seasonal(cycle):
    coords = {
        "time": xr.date_range("2020", periods=len(cycle), freq="MS"),
        "lat": np.arange(4.0),
        "lon": np.arange(8.0),
    }
    flux = xr.DataArray(np.multiply.outer(cycle, np.ones((4, 8))), coords)
    return flux.assign_coords(country=("lon", list("AAAABBBB")))


def test_a_summed_dim_that_is_not_smoothed():
    flux = seasonal([9.0, 7, 5, 3, 1, 1])
    totals = 1.5 * flux.groupby("country").sum(...)
    with pytest.warns(xrake.RakeWarning, match=r"smooth=\['lat', 'lon', 'time'\]"):
        flux.rake(totals, smooth=MAP)
    assert_allclose(flux.rake(totals, smooth=[*MAP, "time"]).raked, 1.5 * flux)


def test_slices_that_are_alike_or_have_their_own_totals_are_not_doubted():
    flat = seasonal([5.0, 5, 5])
    assert_allclose(flat.rake(1.5 * flat.groupby("country").sum(...), smooth=MAP).raked, 1.5 * flat)
    flux = seasonal([9.0, 5, 1])
    totals = flux.groupby("country").sum(MAP) * xr.DataArray([1, 2, 3], dims="time")
    assert_allclose(flux.rake(totals, smooth=MAP).raked.sum(MAP), totals.sum("country"))


def test_cells_under_no_total_that_run_away():
    days = xr.date_range("2001-05-01", "2001-07-31")
    rain = xr.DataArray(np.where(days.month == 6, 0.05, 2.0), {"time": days})
    gauge = xrake.Margin(xr.DataArray([150.0, 62], {"month": [6, 7]}), by="time.month")
    with pytest.warns(xrake.RakeWarning, match="under no total.*2001-05-01"):
        rain.rake(gauge, smooth="time")
    held = rain.rake(gauge, smooth="time", weights=xr.where(rain.time.dt.month == 5, np.inf, 1))
    assert_allclose(held.raked.sel(time="2001-05"), 2)


@pytest.fixture
def people():
    groups = {"sex": ("row", list("fmfmfm")), "region": ("row", list("NNSSWW"))}
    return xr.DataArray(np.full(6, 100.0), groups, "row")


def test_percentages_that_lack_a_label(people):
    with pytest.warns(xrake.RakeWarning, match="add up to 80"):
        result = people.rake(xrake.Margin({"region": {"N": 30, "S": 50}}, how="share"))
    assert "none for 'W'" in result.rake.summary().warnings[0]
    unanswered = people.assign_coords(region=people.region.where(people.region != "W"))
    assert_allclose(unanswered.rake(xrake.Margin({"region": {"N": 30, "S": 50}}, how="share")).raked[0], 75)
    raked = people.rake(xrake.Margin({"region": {"N": 25, "S": 75}}, how="share")).raked
    assert_allclose(raked, [50, 50, 150, 150, 100, 100])


def test_percentages_that_were_given_as_counts(people):
    margins = {"sex": {"f": 5000, "m": 5000}, "region": {"N": 30, "S": 50, "W": 20}}
    with pytest.raises(xrake.InfeasibleError, match="how='share'") as raised:
        people.rake(margins)
    assert "consistency_tol" not in str(raised.value)


def test_a_label_spelt_in_two_ways(people):
    with pytest.raises(xrake.InfeasibleError, match=r"(?s)'South'.*lacks: 'S'"):
        people.rake({"region": {"N": 30, "South": 50, "W": 20}})


def test_a_total_with_no_cells_cannot_be_spread(people):
    with pytest.raises(xrake.InfeasibleError, match="'female'"):
        people.rake({"sex": {"female": 5, "m": 5}}, unreachable="spread")


def test_smooth_joins_a_dim_that_every_total_keeps():
    data = xr.DataArray([[1.0, 2], [3, 4], [5, 6]], {"time": [1, 2, 3], "sector": ["a", "b"]})
    assert_allclose(data.rake(1.3 * data.sum("sector"), smooth="time").raked, 1.3 * data)
