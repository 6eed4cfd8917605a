"""Weights from the uncertainty: inverse variances, generalised least squares, and past errors."""

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrake
from tests.core.coupled.checks import slopes, solved

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
SUMS = np.kron(np.vstack([np.ones(3), np.eye(3)]), np.vstack([np.ones(2), np.eye(2)]))
GLS = {"loss": "quadratic", "weights": "inverse_covariance"}
LABELS = {"a": range(4), "b": range(3)}


def table(seed, count=30):
    """A noisy table with its totals at 0, and correlated errors of it."""
    rng = np.random.default_rng(seed)
    data = xr.DataArray((SUMS @ rng.exponential(1, 6) + rng.normal(0, 0.7, 12)).reshape(4, 3), LABELS)
    errors = (rng.normal(size=(12, 2)) @ rng.normal(size=(2, count)) + rng.normal(size=(12, count))).reshape(
        4, 3, -1
    )
    return data, xr.DataArray(errors, LABELS, ["a", "b", "past"])


def shrunk(e):
    count = e.shape[1]
    C = e @ e.T / count
    z = e / np.sqrt(np.diag(C))[:, None]
    v = (z**2 @ (z**2).T - (z @ z.T) ** 2 / count) / (count * (count - 1))
    off = ~np.eye(len(e), dtype=bool)
    shrink = min(1, v[off].sum() / ((z @ z.T / count)[off] ** 2).sum())
    return shrink * np.diag(np.diag(C)) + (1 - shrink) * C, shrink


def as_covariance(matrix):
    return xr.DataArray(
        matrix.reshape(4, 3, 4, 3), LABELS | {f"{dim}_2": labels for dim, labels in LABELS.items()}
    )


@given(
    st.integers(0, 10**6),
    st.sampled_from(["residuals", "matrix", "draws"]),
    st.sampled_from([5, 30]),
    st.booleans(),
)
def test_random_problems_agree_with_cvxpy(seed, source, count, is_hard):
    data, errors = table(seed, count)
    data[0, 0] = abs(data[0, 0]) + 1
    data[2, 1] = np.nan
    used = data.notnull().values.ravel()
    used[0] = not is_hard or source == "residuals"
    e = errors.values.reshape(12, -1)
    call = GLS | {"hard": {"a": 0, "b": 0} if is_hard else False, "lower": 0}
    if source == "draws":
        e = e - e.mean(axis=1, keepdims=True)
        found = (data + errors - errors.mean("past")).rake(draws="past", **call)
    elif source == "matrix":
        found = data.rake(covariance=as_covariance(shrunk(e)[0]), **call)
    else:
        found = data.rake(covariance=xrake.Residuals(errors, "past"), **call)
    covariance, shrink = shrunk(e[used])
    if source == "matrix":
        covariance = shrunk(e)[0][used][:, used]
    else:
        assert_allclose(found.shrink, shrink)

    x = cp.Variable(6)
    y = data.values.ravel()
    objective = cp.sum_squares(np.linalg.inv(np.linalg.cholesky(covariance)) @ (SUMS[used] @ x - y[used]))
    solved(objective, [x >= 0] + [cp.sum(x) == y[0]] * is_hard)
    assert_allclose(found.raked.values.ravel(), SUMS @ x.value, 1e-5, 1e-5)


@pytest.mark.parametrize("count", [5, 30])
def test_the_covariance_of_generalised_least_squares(count):
    data, errors = table(0, count)
    inverse = np.linalg.inv(shrunk(errors.values.reshape(12, -1))[0])
    expected = SUMS @ np.linalg.inv(SUMS.T @ inverse @ SUMS) @ SUMS.T
    problem = data.rake.problem(hard=False, covariance=xrake.Residuals(errors, "past"), **GLS)
    assert_allclose(problem.solve().covariance.values.reshape(12, 12), expected, atol=1e-10)
    assert_allclose(problem.solve(return_covariance=False)["variance"].values.ravel(), np.diag(expected))
    assert_allclose(problem.jacobian().values.reshape(12, 12), expected @ inverse, atol=1e-10)
    assert_allclose(
        problem.sensitivity(of={"a": 1, "b": 2}).values.ravel(), (expected @ inverse)[5], atol=1e-10
    )
    assert_allclose(problem.estimate(1).standard_error ** 2, expected[0, 0])
    sampled = problem.solve(uncertainty="monte_carlo", samples=4000, rng=0)
    assert_allclose(sampled["variance"].values.ravel(), np.diag(expected), 0.1)


def test_the_derivative_under_bounds_by_finite_differences():
    data, errors = table(4)
    data[1, 1] = -4
    call = GLS | {"hard": {"a": 0, "b": 0}, "lower": 0, "covariance": xrake.Residuals(errors, "past")}
    assert (data.rake(**call).raked == 0).any()
    expected = slopes(lambda y: y.rake(**call).raked, data)
    assert_allclose(data.rake.problem(**call).jacobian().values.reshape(12, 12), expected.T, atol=1e-6)


@pytest.mark.parametrize("variant", ["plain", "chunks", "folded", "shared"])
def test_a_batch_is_its_problems(variant):
    pairs = [table(seed) for seed in range(3)]
    data, errors = (xr.concat(arrays, "run") for arrays in zip(*pairs, strict=True))
    if variant == "shared":
        errors = errors[0]
    call = GLS | {"hard": False, "lower": 0}
    found = (data.chunk(run=2) if variant == "chunks" else data).rake(
        covariance=xrake.Residuals(errors, "past"),
        return_covariance=["run", "a", "b"] if variant == "folded" else False,
        **call,
    )
    for run in range(3):
        own = errors.isel(run=run, missing_dims="ignore")
        expected = data[run].rake(covariance=xrake.Residuals(own, "past"), **call)
        for name in ("raked", "variance", "shrink"):
            assert_allclose(found[name][run], expected[name], 1e-8, 1e-10)


@pytest.mark.parametrize("loss", ["entropic", "chi2", "quadratic", "additive", "logistic", xrake.Power(-1)])
@pytest.mark.parametrize("measure", [None, xr.DataArray([1.0, 2, 5], dims="cell")])
def test_inverse_variances_give_the_same_small_move_under_every_loss(loss, measure):
    data = xr.DataArray([1.0, 4, 9], dims="cell")
    variance = xr.DataArray([2.0, 0.5, 0], dims="cell")
    size = xr.ones_like(data) if measure is None else measure
    bounds = {"lower": 0, "upper": 20} if loss == "logistic" else {}
    margin = xrake.Margin((size * data).sum() + 1e-5, weights=1.0, variance=3.0)
    found = data.rake(
        margin, weights="inverse_variance", variance=variance, loss=loss, measure=measure, **bounds
    )
    assert_allclose(found.raked - data, 1e-5 * variance * size / ((variance * size**2).sum() + 3), 1e-4)


def test_weights_stay_fixed_across_draws():
    data, errors = table(0)
    draws = 10 * SUMS.sum(axis=1).reshape(4, 3) + data + errors
    call = {"draws": "past", "hard": False, "uncertainty": "monte_carlo"}
    expected = draws.rake(weights=draws.mean("past") / draws.var("past", ddof=1), **call)
    assert_allclose(draws.rake(weights="inverse_variance", **call).raked_draws, expected.raked_draws)


def test_a_variable_wins_over_the_word():
    data, _ = table(0)
    both = xr.Dataset({"y": data, "inverse_variance": 1 + data**2})
    call = {"hard": False, "loss": "quadratic"}
    assert_allclose(
        both.rake("y", weights="inverse_variance", **call).raked, data.rake(weights=1 + data**2, **call).raked
    )


def test_bad_input():
    data, errors = table(0, 5)
    for options, words in [
        ({"covariance": xrake.Residuals(errors, "past", 0)}, "singular: there are only 5"),
        ({"covariance": as_covariance(SUMS @ SUMS.T)}, "singular: some of them are exact sums"),
        ({"variance": 1, "loss": "entropic"}, "Pass loss='quadratic'"),
        ({}, "needs the uncertainty"),
        ({"covariance": xrake.Residuals(errors, "time")}, "names the dim"),
        ({"covariance": xrake.Residuals(errors[0].drop_vars("a"), "past")}, "lack the dims"),
    ]:
        with pytest.raises(xrake.InputError, match=words):
            data.rake(hard=False, **(GLS | options))
