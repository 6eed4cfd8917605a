"""Corners of the call whose answer or message no wider test pins down."""

import re

import numpy as np
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from xrake import Margin

ABC = {"k": ["a", "b", "c"]}


def test_a_measure_that_is_zero_in_every_draw_is_not_taken_for_a_mixed_one():
    people = xr.DataArray([[10.0, 12], [20, 21], [0, 0]], ABC, ["k", "draw"])
    rates = xr.DataArray([[1.0, 1], [1, 1], [5, 5]], ABC, ["k", "draw"])
    call = {"margins": 63.0, "draws": "draw"}
    assert_allclose(rates.rake(measure=people, **call).raked, [2, 2, 5])
    people[0, 0] = 0
    with pytest.raises(xrake.InputError, match="only some draws at k='a'"):
        rates.rake(measure=people, **call)


@pytest.mark.parametrize("is_an_array", [False, True])
def test_a_step_is_no_longer_than_the_period_of_its_total(is_an_array):
    januaries = xr.DataArray(np.ones(3), {"time": xr.date_range("2020", periods=3, freq="YS")})
    by = {"month": januaries.time.dt.month if is_an_array else "time.month"}
    total = Margin(xr.DataArray([2.0 * 3 * 31 * 86400], {"month": [1]}), by=by)
    assert_allclose(januaries.rake(total, measure="duration").raked, 2)


def test_an_identity_may_skip_totals_that_it_has_no_label_for():
    data = xr.DataArray(np.ones((3, 2)), ABC, ["k", "j"])
    totals = xr.DataArray([4.0, 6, 9], {"k": ["a", "b", "z"]})
    raked = data.rake(Margin(totals, of=lambda cells: cells.sum("j")), unreachable="skip").raked
    assert_allclose(raked[:, 0], [2, 3, 1])


def test_an_identity_refuses_points_along_two_dims():
    data = xr.DataArray(np.ones((2, 2)), dims=["i", "j"])
    points = xr.DataArray([0, 1], dims="point")
    with pytest.raises(xrake.InputError, match="points along several dims"):
        data.rake(Margin(3.0, of=lambda cells: cells.isel(i=points, j=points).sum()))


def test_an_identity_follows_a_stored_gap_of_a_sparse_array():
    data = xr.DataArray(sparse.COO.from_numpy(np.array([[1.0, 3], [np.nan, 5]])), dims=["i", "j"])
    equal = Margin(0, of=lambda cells: cells.isel(j=0) - cells.isel(j=1))
    assert_allclose(data.rake(equal).raked.data.todense(), [[3**0.5, 3**0.5], [np.nan, 5]])


def test_a_lower_bound_on_a_total_counts_the_offsets_of_tied_cells():
    data = xr.DataArray([1.0, 5, 2], ABC).assign_coords(home=("k", [0, 0, 1]))
    raked = data.rake(Margin(np.nan, lower=14), same="home", loss="additive").raked
    assert_allclose(raked, [3, 7, 4])


def test_an_estimate_has_its_variance_where_nobody_lives():
    labels = {"cause": ["all", "x", "y"], "county": ["a", "b"]}
    rates = xr.DataArray([[np.nan, np.nan], [1.0, 2], [3, 4]], labels)
    people = xr.DataArray([10.0, 0], {"county": labels["county"]})
    problem = rates.rake.problem(
        aggregate={"cause": "all"}, measure=people, shared_measure="cause", variance=rates
    )
    found = problem.estimate(xr.DataArray([2.0, 3], people.coords), dim="county").sel(cause="all")
    assert_allclose([found.estimate, found.standard_error**2], [2 * 4 + 3 * 6, 4 * 4 + 9 * 6])


@pytest.fixture
def conflict():
    """The first row has only the first column, whose total is smaller."""
    seed = xr.DataArray([[1.0, 0], [1, 1]], dims=["i", "j"])
    with pytest.raises(xrake.InfeasibleError) as raised:
        seed.rake([xr.DataArray([6.0, 4], dims="i"), xr.DataArray([4.0, 6], dims="j")])
    return str(raised.value)


def test_a_conflict_says_which_way_each_total_must_move(conflict):
    moves = re.findall(r"is (\d), and would have to be ([\d.]+)", conflict)
    assert {(given, round(float(possible), 6)) for given, possible in moves} == {("6", 4.8), ("4", 4.8)}


def test_a_conflict_offers_a_loss_under_which_it_is_none(conflict):
    assert "loss='chi2'" in conflict


def test_only_crowded_labels_are_turned():
    data = xr.DataArray(np.ones((2, 2)), {"i": ["a", "b"], "j": ["c", "d"]})
    axes = data.rake(8.0).rake.plot.adjustment().axes
    assert {label.get_rotation() for label in axes.get_xticklabels()} == {0}
