"""Sums along some dims, from a problem and from a saved result, against the dense covariance and the draws."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import norm

import xrake

HARD = {"county": 0}
DRAWS = xrake.tutorial.mortality(3, 25)
STANDARD = xr.DataArray([0.4, 0.3, 0.15, 0.1, 0.05], {"race": [1, 2, 3, 4, 5]})


def problem_of(kind):
    mean = DRAWS.mean("draw")
    if kind == "draws":
        return DRAWS.rake.problem(hard=HARD, draws="draw")
    data = mean.chunk(county=2) if kind == "chunks" else mean
    return data.rake.problem(hard=HARD, variance=(0.1 * mean) ** 2)


@pytest.mark.parametrize("kind", ["draws", "variance", "chunks"])
def test_a_sum_along_a_dim_keeps_the_other_aggregates(kind, tmp_path):
    problem = problem_of(kind)
    result = problem.solve(return_covariance=["race"]).compute()
    estimate = xr.dot(result.raked, STANDARD)
    error = np.sqrt(xr.dot(result.covariance, STANDARD, STANDARD.rename(race="race_2")))
    xrake.save(result, tmp_path / "r.nc")
    for source in (problem, xrake.load(tmp_path / "r.nc").rake):
        found = source.estimate(STANDARD, dim="race", confidence=0.9)
        assert_allclose(found.estimate, estimate)
        assert_allclose(found.standard_error, error, 1e-7)
        assert_allclose(found.estimate_upper, estimate * np.exp(norm.ppf(0.95) * error / estimate))


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_by_monte_carlo(how):
    problem = problem_of("draws")
    result = problem.solve(uncertainty="monte_carlo")
    draws = xr.dot(result.raked_draws, STANDARD) / (
        result.raked_draws[:, :, 1:].sum("race") if how == "mean" else 1
    )
    for source in (problem, result.rake):
        found = source.estimate(STANDARD, how, dim="race", uncertainty="monte_carlo", confidence=0.8)
        assert_allclose(found.estimate_draws, draws)
        assert_allclose(found.standard_error, draws.std("draw", ddof=1))
        assert_allclose(found.estimate_lower, draws.quantile(0.1, "draw", method="weibull"))


@pytest.mark.parametrize("options", [{}, {"by": "county"}, {"how": "mean"}, {"dim": ["race", "county"]}])
def test_a_result_agrees_with_its_problem(options):
    problem = problem_of("variance")
    xr.testing.assert_allclose(
        problem.solve().rake.estimate(STANDARD, **options), problem.estimate(STANDARD, **options)
    )


@pytest.mark.parametrize("covariance", [False, ["cause"]])
def test_a_result_never_assumes_independence(covariance):
    with pytest.raises(xrake.InputError, match="return_covariance"):
        problem_of("variance").solve(return_covariance=covariance).rake.estimate(STANDARD, dim="race")


def test_a_sum_across_problems_keeps_what_their_draws_share():
    ages = xr.DataArray([1.0, 3], {"age": ["young", "old"]})
    data = DRAWS * ages
    one = DRAWS.rake(hard=HARD, draws="draw").standard_error
    assert_allclose(
        data.rake.problem(hard=HARD, draws="draw").estimate(1, dim="age").standard_error, 4 * one, 1e-7
    )
    mean = data.mean("draw")
    problem = mean.rake.problem(hard=HARD, variance=(0.1 * mean) ** 2)
    assert_allclose(
        problem.estimate(1, dim="age").standard_error ** 2, problem.solve()["variance"].sum("age"), 1e-7
    )
