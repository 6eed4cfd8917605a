import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake


def gappy(deaths):
    deaths = deaths.copy()
    deaths[2, 3, 1], deaths[1, 1, 2] = np.nan, 0
    deaths[0, 0, 0] = np.nan
    return deaths


@pytest.mark.parametrize("loss", ["entropic", "chi2", "logistic", "quadratic", "gras", xrake.Power(-0.5)])
def test_agrees_with_finite_differences(deaths, loss):
    deaths = gappy(deaths)
    weights = deaths.copy(data=np.random.default_rng(0).lognormal(0, 1, deaths.shape))
    options = {"hard": {"county": 0}, "weights": weights, "loss": loss}
    options |= {"lower": 0, "upper": 2000} if loss == "logistic" else {}
    problem = deaths.rake.problem(**options)
    jacobian = problem.jacobian()
    for at in [(1, 2, 3), (0, 3, 1), (2, 0, 0), (1, 1, 2)]:
        step, labels = xr.zeros_like(deaths), dict(zip(deaths.dims, at, strict=True))
        step[at] = 1e-4
        # One-sided, because of the zero, and of second order.
        values = [(deaths + n * step).rake(tol=1e-13, **options).raked for n in range(3)]
        slope = (-3 * values[0] + 4 * values[1] - values[2]) / 2e-4
        assert_allclose(problem.sensitivity(to=labels), slope, atol=1e-5)
        assert_allclose(jacobian[(..., *at)], slope, atol=1e-5)
        assert_allclose(problem.sensitivity(of=labels), jacobian[at], atol=1e-9)


def test_by_a_margin_in_a_batch(seed):
    data = xr.concat([seed, seed**2], xr.DataArray([1, 2], dims="year", name="year"))
    totals = data.sum("column") * 2
    problem = data.rake.problem({"rows": totals})
    shares = data / data.sum("column")
    assert_allclose(
        problem.sensitivity(to={"row": "s"}, margin="rows"), shares.where(data.row == "s", 0), atol=1e-12
    )
    by_totals = problem.sensitivity(of={"row": "s", "column": "y", "year": 2}, margin="rows")
    assert_allclose(by_totals, [[0, 0], [0, 25 / 77]], atol=1e-12)
    assert by_totals.dims == totals.dims


def test_jacobian_by_a_margin(seed, margins):
    backward = margins[0].isel(row=[1, 0])
    problem = seed.rake.problem([backward, margins[1]], consistency_tol=0.1)
    moved = seed.rake([backward + 1e-6 * (backward.row == "r"), margins[1]], consistency_tol=0.1, tol=1e-14)
    slope = (moved.raked - problem.solve(tol=1e-14).raked) / 1e-6
    assert_allclose(problem.jacobian(margin="margin0").sel(row_2="r"), slope, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({}, "either of="),
        ({"of": {"a": 1}}, "one label on each"),
        ({"of": {"a": 1, "b": 9}}, "b=9"),
        ({"to": {"a": [1, 2], "b": 1}}, "2 labels"),
        ({"to": {"a": 1}, "margin": "m"}, "no margin 'm'"),
    ],
)
def test_bad_selection(table, call, words):
    with pytest.raises(xrake.InputError, match=words):
        table.rake.problem().sensitivity(**call)
