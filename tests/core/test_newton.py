"""Problems that are hard for the iteration."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests import workloads
from tests.reference import Table, label


def assert_scaled(raked, seed, totals):
    """The entropic optimum meets the totals, and keeps every odds ratio."""
    for total in totals:
        assert_allclose(raked.sum([dim for dim in raked.dims if dim not in total.dims]), total, 1e-10)
    kept = raked.values > 1e-300
    rows, columns = np.nonzero(kept)
    design = np.hstack([np.eye(len(kept))[rows], np.eye(kept.shape[1])[columns]])
    logs = np.log(raked.values[kept]) - np.log(seed.values[kept])
    assert_allclose(design @ np.linalg.lstsq(design, logs, rcond=None)[0], logs, atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("log_sd", [1, 20, 100])
def test_widely_spread_tables(log_sd, method):
    seed, totals = workloads.two_way(40, 30, log_sd)
    assert_scaled(seed.rake(totals, method=method).raked, seed, totals)


@pytest.mark.parametrize("loss", ["entropic", "chi2"])
@pytest.mark.parametrize(
    ("of_seed", "of_totals"), [(1e-200, 1), (1e200, 1), (1, 1e200), (1e7, 1), (1e100, 1e-100)]
)
def test_seed_in_other_units(seed, margins, loss, of_seed, of_totals):
    found = (seed * of_seed).rake([margin * of_totals for margin in margins], loss=loss).raked
    assert_allclose(found / of_totals, seed.rake(margins, loss=loss).raked, 1e-9)


def test_rows_of_very_different_sizes():
    rng = np.random.default_rng(0)
    truth = rng.random((5, 4)) * np.logspace(-60, 60, 5)[:, None]
    seed = xr.DataArray(rng.random((5, 4)), dims=("i", "j"))
    totals = [xr.DataArray(truth.sum(1), dims="i"), xr.DataArray(truth.sum(0), dims="j")]
    assert_scaled(seed.rake(totals).raked, seed, totals)


def test_solution_on_the_boundary():
    result = label([[2, 1, 1], [1, 1, 1], [1, 0, 1]]).rake(aggregate={"a": 0, "b": 0})
    assert_allclose(result.raked[1:, 1:], np.eye(2), atol=1e-9)


def test_zero_total_gives_exact_zeros(table):
    table[:, 0], table[0, 1:] = [30, 0, 30], [9, 11, 10]
    assert_allclose(table.rake(aggregate={"a": 0, "b": 0}).raked[1:, 1:], [[0, 0, 0], [9, 11, 10]], 1e-10)


@pytest.mark.parametrize("weight", [1e-10, 1e10])
def test_extreme_weight_is_the_missing_or_fixed_limit(table, weight):
    weights = xr.ones_like(table[1:, 1:])
    weights[0, 0] = weight
    limit = weights.where(weights == 1, 0 if weight < 1 else np.inf)
    assert_allclose(table.rake(weights=weights).raked, table.rake(weights=limit).raked, 1e-8)


def test_narrow_bounds_far_from_the_observations():
    table, rng = Table(26, shape=(5, 3, 3)), np.random.default_rng(1)
    exact = table.array(table.matrix @ table.truth)
    noisy = np.where(
        np.isinf(table.weights), table.values, table.values * rng.lognormal(0, 3, len(table.values))
    )
    raked = table.rake(noisy, lower=0.99 * exact, upper=1.01 * exact).raked
    assert ((raked >= 0.99 * exact) & (raked <= 1.01 * exact)).all()


def test_too_few_steps_is_a_convergence_error():
    seed, totals = workloads.two_way(10, 10, 5)
    with pytest.raises(xrake.ConvergenceError, match="max_iter"):
        seed.rake(totals, max_iter=1)
    assert seed.rake(totals, max_iter=1, errors="flag").solver_status == 2


def test_missing_cell_beside_a_saturated_neighbour():
    y = label([[11.425, 10.96, 0.499], [np.nan, np.nan, 0.258], [0.1575, 0.0961, 0]])
    weights = label([[12.77, np.inf, 533], [np.inf, 0.1, 45.3], [0.254, 0.714, 0.0066]])
    upper = label([[18.14, 17.44, 1.749], [17.89, 17.27, 1.619], [1.236, 1.174, 1]])
    for lower in (0, 0 * upper):
        result = y.rake(
            loss="logistic", lower=lower, upper=upper, weights=weights, aggregate={"a": 0, "b": 0}
        )
        # The root of the slope in the one free variable.
        assert_allclose(result.raked[2, 1], 0.109629, 1e-5)


@pytest.mark.parametrize("loss", ["entropic", "chi2"])
def test_zero_total_over_a_missing_cell(loss):
    raked = label([[7, 0, 3, 4], [7, 0, 1, 7], [0, 0, np.nan, 0]]).rake(loss=loss).raked
    assert_allclose(raked[1:, 1:], [[0, 3, 4], [0, 0, 0]])


def test_variance_on_the_boundary_is_finite():
    ones = [xr.DataArray([1.0, 1], dims=dim) for dim in "ab"]
    result = xr.DataArray([[1, 0], [1, 1.0]], dims=["a", "b"]).rake(ones, variance=0.01)
    assert_allclose(result["variance"], 0, atol=1e-12)
