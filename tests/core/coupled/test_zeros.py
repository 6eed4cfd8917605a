"""Zeros that are not exact: cells with a variance, and soft totals."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake

HOMES = xr.DataArray([0.0, 40, 60], {"block": ["a", "b", "c"]})
VARIANCE = HOMES.copy(data=[50.0, 150, 230])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "chi2"}, {"loss": xrake.Power(0.5)}, {"loss": "logistic"}, {"smooth": "block"}],
    ids=str,
)
def test_a_zero_stays_and_passes_its_variance_on(options, unit):
    if options.get("loss") == "logistic":
        options = options | {"lower": 0, "upper": 500 * unit}

    def rake(total, variance):
        data = HOMES * unit
        return data.rake(total * unit, variance=variance * unit**2, weights="inverse_variance", **options)

    with pytest.warns(xrake.RakeWarning, match="block='a'.*loss='quadratic'"):
        result = rake(130, VARIANCE)
    # At a factor of 1, more in the zero leaves that much less of the total for the others.
    exact_zero = VARIANCE.where(HOMES > 0, 0)
    slopes = (rake(130.001, exact_zero).raked - rake(129.999, exact_zero).raked) / (0.002 * unit)
    expected = rake(130, exact_zero)["variance"] + slopes**2 * 50 * unit**2
    assert result.raked[0] == 0
    assert_allclose(result["variance"], [50 * unit**2, *expected[1:]], 1e-6)


def test_a_zero_under_an_exact_total_of_zero_has_no_variance():
    data = HOMES.assign_coords(town=("block", ["x", "y", "y"]))
    totals = xr.DataArray([0.0, 130], {"town": ["x", "y"]})
    result = data.rake(totals, variance=VARIANCE, weights="inverse_variance")
    assert result["variance"][0] == 0
    assert (result.variance_margin0 == 0).all()


def test_zeros_with_a_variance_may_be_spread_over():
    data = HOMES.assign_coords(town=("block", ["x", "y", "y"]))
    totals = xr.DataArray([7.0, 100], {"town": ["x", "y"]})
    result = data.rake(totals, variance=VARIANCE, weights="inverse_variance", unreachable="spread")
    assert_allclose(result.raked, [7, 40, 60])
    assert np.isfinite(result["variance"]).all()


ACCOUNTS = xr.DataArray([100.0, 60, 30], {"item": ["output", "consumption", "investment"]})
SIGNS = ACCOUNTS.copy(data=[1.0, -1, -1])


def balanced(data, target=0.0, **options):
    identity = xrake.Margin(target, coefficients=SIGNS, weights=1.0, variance=100.0)
    return data.rake(identity, variance=4.0, weights="inverse_variance", **options)


@pytest.mark.parametrize("loss", ["chi2", "quadratic"])
def test_a_soft_zero_with_a_variance_is_an_observation_of_least_squares(loss):
    result = balanced(ACCOUNTS, loss=loss)
    assert_allclose(result.raked, ACCOUNTS - SIGNS * 10 * 4 / 112)
    if loss == "quadratic":
        assert_allclose(result["variance"], 4 - 16 / 112)


@pytest.mark.parametrize(
    ("options", "slope"),
    [
        ({}, lambda x, y: y * np.log(x / y)),
        (
            {"loss": "logistic", "lower": 0, "upper": 200},
            lambda x, y: y * (1 - y / 200) * np.log(x / y * (200 - y) / (200 - x)),
        ),
    ],
    ids=["entropic", "logistic"],
)
def test_a_soft_zero_is_squared_whatever_the_loss_of_the_cells(options, slope):
    raked = balanced(ACCOUNTS, **options).raked
    assert_allclose(slope(raked, ACCOUNTS) / 4, -SIGNS * (raked * SIGNS).sum() / 100, 1e-8)


def subtotal(values=(20.0, 0, 14, 2, 3, 7, 8)):
    parents = {"all": "", "A": "all", "B": "all", "A1": "A", "A2": "A", "B1": "B", "B2": "B"}
    coords = {"cause": list(parents), "parent": ("cause", list(parents.values()))}
    return xr.DataArray(list(values), coords, ["cause"])


TREE = {"hierarchy": {"cause": "parent"}, "hard": {"cause": "all"}}


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_variance_under_a_soft_zero_is_that_of_the_linearised_problem(unit):
    y = subtotal().values
    variance = subtotal([0, 4, 4, 4, 4, 4, 4])
    result = (subtotal() * unit).rake(**TREE, variance=variance * unit**2, weights="inverse_variance")
    x = result.raked.values / unit
    assert (x > 0).all()

    # Each term's slope is y log(x / y) / 4 at fixed weights, and x / 4 for the zero.
    entries = np.vstack([[1, 1, 0, 0], [0, 0, 1, 1], np.eye(4)])
    stiffness = np.where(y > 0, y / x, 1)[1:] / 4
    system = np.block([[entries.T * stiffness @ entries, np.ones((4, 1))], [np.ones(4), 0]])
    slopes = entries @ np.linalg.inv(system)[:4, :4] @ entries.T / 4
    assert_allclose(result["variance"][1:] / unit**2, 4 * (slopes**2).sum(axis=1), 1e-8)


def test_a_soft_zero_without_a_variance_holds_its_cells_and_says_so():
    with pytest.warns(xrake.RakeWarning, match="soft total of 0.*cause='A'"):
        assert_allclose(subtotal().rake(**TREE).raked.sel(cause=["A1", "A2"]), 0)
    assert subtotal([20.0, 0, 14, 0, 0, 7, 8]).rake(**TREE).raked[0] == pytest.approx(20)


def test_an_infeasibility_names_the_soft_zeros_that_it_rests_on():
    names = {"control": ["small", "large", "poor", "rich"]}
    incidence = xr.DataArray([[1.0, 0], [0, 1], [1, 0], [0, 1]], names, ["control", "household"])
    controls = xrake.Margin(xr.DataArray([1.0, 0, 0, 1], names), coefficients=incidence, weights=500.0)
    seed = xr.DataArray([5.0, 5], dims="household")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xrake.RakeWarning)
        with pytest.raises(xrake.InfeasibleError, match=r"(?s)soft total of 0.*'large'.*'poor'"):
            seed.rake({"count": 1.0, "profile": controls})
    assert_allclose(seed.rake({"count": 1.0, "profile": controls}, loss="quadratic").raked, 0.5)


@pytest.mark.parametrize("loss", ["entropic", "chi2", "logistic"])
def test_a_zero_between_equal_bounds_passes_no_variance_on(loss):
    options = {"lower": 0, "upper": 3 * HOMES, "loss": loss, "weights": "inverse_variance"}
    found = HOMES.rake(130.0, variance=VARIANCE, **options)["variance"]
    assert_allclose(found, [0, *HOMES[1:].rake(130.0, variance=VARIANCE, **options)["variance"].values])
