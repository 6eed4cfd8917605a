import itertools
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeResult, linprog

import xrake
from xrake.core.rounding import nearest


def table(seed, shape, scale=3.0):
    rng = np.random.default_rng(seed)
    dims = list("abc")[: len(shape)]
    return xr.DataArray(rng.lognormal(0, 1, shape), dims=dims), xr.DataArray(
        1.0 + rng.poisson(scale, shape), dims=dims
    )


@given(st.integers(0, 10**6))
def test_nearest_is_the_best_of_all_tables(seed):
    data, truth = table(seed, (3, 4))
    result = data.rake([truth.sum("a"), truth.sum("b")], integers=True)
    x = result.raked.values
    tables = np.floor(x) + np.array(list(itertools.product([0, 1], repeat=12))).reshape(-1, 3, 4)
    valid = (tables.sum(1) == truth.sum("a").values).all(1) & (tables.sum(2) == truth.sum("b").values).all(1)
    assert (tables[valid] == result.rounded.values).all((1, 2)).any()
    assert_allclose(abs(result.rounded - x).sum(), abs(tables[valid] - x).sum((1, 2)).min(), 1e-8)


@pytest.mark.parametrize("shrink", [1, 50])
def test_a_large_table_reaches_the_optimum(shrink):
    data, truth = table(0, (90, 80))
    sums = [truth.sum("b") / shrink, truth.sum("a") / shrink]
    result = data.rake(sums, integers=True)
    x, wanted = result.raked.values.ravel(), np.concatenate(sums)
    matrix = sp.vstack([sp.kron(sp.eye(90), np.ones((1, 80))), sp.kron(np.ones((1, 90)), sp.eye(80))])
    base = matrix @ np.floor(x)
    best = linprog(
        1 - 2 * (x % 1),
        sp.vstack([matrix, -matrix]),
        np.r_[np.ceil(wanted) - base, base - np.floor(wanted)],
        bounds=(0, 1),
    )
    assert (abs(matrix @ result.rounded.values.ravel() - wanted) < 1).all()
    assert_allclose(abs(result.rounded.values.ravel() - x).sum(), best.fun + (x % 1).sum(), 1e-8)


def test_random_is_unbiased_under_two_nested_families():
    data, truth = table(1, (4, 3))
    data, truth = (x.assign_coords(half=("a", [1, 1, 2, 2])) for x in (data, truth * 1.07))
    sums = [truth.sum("a"), truth.sum("b"), truth.groupby("half").sum().sum("b"), truth.sum()]
    result = data.expand_dims(run=20_000).rake(
        [s.expand_dims(run=20_000) for s in sums], integers="random", rng=0
    )
    assert_allclose(result.rounded.mean("run"), result.raked[0], atol=0.015)
    assert abs(result.rounded - result.raked).max() < 1
    for found, wanted in [
        (result.rounded.sum("a"), sums[0]),
        (result.rounded.sum("b"), sums[1]),
        (result.rounded.groupby("half").sum().sum("b"), sums[2]),
        (result.rounded.sum(["a", "b"]), sums[3]),
    ]:
        assert abs(found - wanted).max() < 1


def test_three_families():
    data, truth = table(2, (4, 4, 4))
    problem = data.rake.problem([truth.sum(dim) for dim in "abc"])
    whole = problem.solve(integers=True).rounded
    for dim in "abc":
        assert_array_equal(whole.sum(dim), truth.sum(dim))
    with pytest.raises(xrake.InputError, match="two nested families"):
        problem.solve(integers="random")


@pytest.mark.parametrize("size", [1, 1e16])
def test_no_table_exists(size):
    # Three halves, each pair of which adds up to one.
    coefficients = xr.DataArray(size * (1 - np.eye(3)), dims=["pair", "a"])
    pairs = xrake.Margin(xr.DataArray(np.full(3, size), dims="pair"), coefficients=coefficients)
    with pytest.raises(xrake.InfeasibleError, match="No table of whole numbers exists"):
        xr.DataArray(np.ones(3), dims="a").rake(pairs, integers=True)


@pytest.mark.parametrize("how", [True, "random"])
def test_aggregates_bounds_and_gaps(deaths, how):
    deaths[1, 1, 1] = np.nan
    deaths[1:, 0, 0] = np.rint(deaths[1:, 0, 0])
    deaths[0, 0, 0] = deaths[1:, 0, 0].sum()
    whole = deaths.rake(hard={"county": 0}, lower=6, missing="mask", integers=how).rounded
    assert_array_equal(whole[:, 0, 0], deaths[:, 0, 0])
    assert_array_equal(whole[0], whole[1:].sum("cause"))
    assert whole.min() == 6
    assert whole.isnull().sum() == 1


@pytest.mark.parametrize(("scale", "tol"), [(1e6, 1e-6), (1e11, 1e-10)])
@pytest.mark.parametrize("first", [7, 11, 22])
def test_large_whole_totals_stay(seed, margins, scale, tol, first):
    sums = [margins[0].copy(data=[first, 30 - first]) * scale, margins[1] * scale]
    whole = (seed * scale).rake(sums, integers=True, tol=tol).rounded
    assert_array_equal(whole.sum("column"), sums[0])
    assert_array_equal(whole.sum("row"), sums[1])


def test_a_problem_without_a_table_is_named_or_flagged():
    data, upper = xr.DataArray(np.ones((2, 3)), dims=["r", "c"]), xr.DataArray([2, 1.7], dims="r")
    problem = data.rake.problem(xr.DataArray([4, 5], dims="r"), upper=upper)
    with pytest.raises(xrake.InfeasibleError, match="'margin0' at r=1"):
        problem.solve(integers=True)
    flagged = problem.solve(integers=True, errors="flag")
    assert_array_equal(flagged.solver_status, [0, 1])
    assert_array_equal(flagged.rounded.sum("c", skipna=False), [4, np.nan])


def test_a_fractional_bound_biases_random_rounding():
    with pytest.warns(xrake.RakeWarning, match="not whole keeps a=2"):
        xr.DataArray([1.0, 1, 5], dims="a").rake(6.0, upper=2.9, integers="random", rng=0)


TINY_SIZES = [1e-100, 1e-16, 1e-10, 1e-8, 1e-3]
LARGE_SIZES = [1, 1e7, 1e15, 1e16, 1.1e20, 1e100]
ONES = xr.DataArray(np.ones(3), dims="a")


@pytest.mark.parametrize("size", LARGE_SIZES)
def test_a_whole_total_stays_under_large_coefficients(size):
    margin = xrake.Margin(4 * size, coefficients=size * ONES)
    assert ONES.rake(margin, integers=True).rounded.sum() == 4


@pytest.mark.parametrize("size", [1e10, 1e16])
@pytest.mark.parametrize("number", range(6))
def test_large_cells_under_large_coefficients(size, number):
    data = xr.DataArray(np.random.default_rng(number).uniform(0, 1e6, 5), dims="a")
    margin = xrake.Margin(3_000_001 * size, coefficients=xr.full_like(data, size))
    assert data.rake(margin, integers=True).rounded.sum() == 3_000_001


@pytest.mark.parametrize("size", TINY_SIZES)
def test_a_tiny_total_may_go_anywhere_between_zero_and_one(size):
    margin = xrake.Margin(4 * size, coefficients=size * ONES)
    assert_array_equal(ONES.rake(margin, integers=True).rounded, [1, 1, 1])


@pytest.mark.parametrize("size", TINY_SIZES + LARGE_SIZES)
def test_a_bound_holds_under_coefficients_of_any_size(size):
    margin = xrake.Margin(None, lower=4 * size, coefficients=size * ONES)
    assert ONES.rake(margin, integers=True).rounded.sum() == 4


@pytest.mark.parametrize("size", TINY_SIZES + LARGE_SIZES)
def test_a_balance_holds_under_coefficients_of_any_size(size):
    data = ONES.copy(data=[1.4, 1.3, 2.7])
    balance = xrake.Margin(0.0, coefficients=size * ONES.copy(data=[1.0, 1, -1]))
    assert_array_equal(data.rake(balance, integers=True).rounded, [2, 1, 3])


@pytest.mark.parametrize("large", [1e7, 1e9])
def test_a_large_coefficient_does_not_hide_a_miss_of_one(large):
    data = xr.DataArray([1.0, 1.4, 1.3, 1.3], dims="a")
    coefficients = data.copy(data=[large, 1, 1, 1])
    margin = xrake.Margin(large + 4, coefficients=coefficients)
    assert_array_equal(data.rake(margin, integers=True).rounded, [1, 2, 1, 1])
    # Here the large coefficient is on a cell that is still open.
    choice = nearest.Choice(sp.csr_array(coefficients.values[None]), np.ones(1), np.ones(1), [])
    assert_array_equal(nearest.cheapest(choice, np.array([0.9, 0.2, 0.4, 0.4])), [0, 1, 0, 0])


def test_rows_of_very_different_sizes_hold_together():
    data = xr.DataArray([1.4, 1.3, 2.7, 1.6], dims="a")
    rows = [[1e-30, 1e-30, -1e-30, 0], [0, 0, 0, 1e30]]
    coefficients = xr.DataArray(rows, dims=["row", "a"])
    totals = xr.DataArray([0, np.nan], dims="row")
    upper = xr.DataArray([np.inf, 1.9e30], dims="row")
    margin = xrake.Margin(totals, coefficients=coefficients, upper=upper)
    assert_array_equal(data.rake(margin, integers=True).rounded, [2, 1, 3, 1])


def test_the_search_takes_over_from_a_failed_linear_program():
    with mock.patch("scipy.optimize.linprog", return_value=OptimizeResult(x=None, status=4)):
        assert ONES.rake(4.0, integers=True).rounded.sum() == 4


@pytest.mark.parametrize(
    "outcome",
    [
        OptimizeResult(x=None, status=2, message="(HiGHS Status 2: Model error)"),
        OptimizeResult(x=None, status=4, message="(HiGHS Status 4: Solve error)"),
        OptimizeResult(x=np.zeros(3), status=0, message="Optimization terminated successfully."),
    ],
)
def test_a_solver_failure_is_no_proof_that_no_table_exists(outcome):
    with (
        mock.patch("scipy.optimize.linprog", return_value=OptimizeResult(x=None, status=4)),
        mock.patch("scipy.optimize.milp", return_value=outcome),
        pytest.raises(xrake.ConvergenceError, match="one may exist"),
    ):
        ONES.rake(4.0, integers=True)
