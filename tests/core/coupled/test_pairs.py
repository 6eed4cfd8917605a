"""Pairs of options, each against its closed form."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake

CELLS = xr.DataArray([10.0, 10, 10], {"cell": [1, 2, 3]})
PARTS = xr.DataArray([[1, 0.5, 0], [0, 0.5, 0.2]], {"nation": ["north", "south"], "cell": [1, 2, 3]})


def split(north, south):
    return xrake.Margin(
        xr.DataArray([north, south], {"nation": PARTS.nation}), coefficients=PARTS, split=True
    )


def test_a_covariance_serves_a_batch_whose_problems_lack_different_cells():
    places = ["a", "b", "c", "d"]
    data = xr.DataArray([[np.nan, 20, 30, 40], [10, 20, 30, np.nan]], {"year": [2020, 2021], "place": places})
    matrix = np.diag([1.0, 2, 3, 4]) + 0.5
    covariance = xr.DataArray(matrix, {"place": places, "place_2": places})
    totals = xr.DataArray([99.0, 66], {"year": data.year})
    raked = data.rake(totals, loss="quadratic", weights="inverse_covariance", covariance=covariance).raked
    pull = (covariance * data.notnull().rename(place="place_2")).sum("place_2").where(data.notnull())
    assert_allclose(raked, data + pull / pull.sum("place") * (totals - data.sum("place")))


def test_a_lower_bound_does_not_bring_back_the_part_of_a_split_cell_that_is_left_out():
    result = CELLS.rake(split(15.0, 7), uncovered="zero", lower=0.5 * CELLS, upper=2 * CELLS)
    assert_allclose(result.raked, [10, 10, 2])


def test_all_the_parts_of_tied_cells_share_their_factor():
    data = CELLS * xr.DataArray([0.25, 0.75], {"sector": ["a", "b"]})
    factors = data.rake(split(30.0, 21), same="cell").raked / data
    first, second, third = factors.sel(sector="a").values
    assert_allclose(factors.sel(sector="b"), [first, second, third])
    assert_allclose(PARTS.values @ [first, second, third], [3, 2.1])
    assert np.log(second) == pytest.approx(0.5 * np.log(first) + 0.5 * np.log(third) / 0.2)


def test_tied_cells_share_a_shift_under_the_quadratic_loss_with_a_measure():
    rates = xr.DataArray([[1.0, 2], [3, 4]], {"house": [1, 2], "person": [1, 2]})
    measure = rates.copy(data=[[1.0, 3], [2, 5]])
    shifts = rates.rake(40.0, same="house", loss="quadratic", measure=measure).raked - rates
    # The loss stays in the units of the rates, so a house's shift goes with its mean measure.
    pull = measure.mean("person")
    expected = pull / (pull * measure).sum() * (40 - (rates * measure).sum())
    assert_allclose(shifts, expected.broadcast_like(rates))


def test_rounding_that_takes_a_soft_total_far_off_is_doubted():
    is_large = np.arange(400) < 200
    names = {"control": ["large", "small"]}
    incidence = xr.DataArray(np.array([is_large, ~is_large], float), names, ["control", "household"])
    controls = xrake.Margin(xr.DataArray([16.0, 24], names), coefficients=incidence, weights=1000.0)
    seed = xr.DataArray(np.linspace(10, 11, 400), dims="household")
    with pytest.warns(xrake.RakeWarning, match="keeps only the hard totals.*'large'"):
        fitted = seed.rake([40.0, controls], integers=True).raked
    assert_allclose(fitted @ incidence, [16, 24], 1e-2)


def test_rounding_that_parts_tied_cells_is_doubted():
    people = xr.DataArray(np.ones((2, 2)), {"house": [1, 2], "person": [1, 2]})
    with pytest.warns(xrake.RakeWarning, match="same ties get different numbers"):
        assert people.rake(7.0, same="house", integers=True).rounded.sum() == 7
    assert (people.rake(8.0, same="house", integers=True).rounded == 2).all()
