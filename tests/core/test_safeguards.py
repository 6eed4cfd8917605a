"""Each safeguard of the solver, on a problem that fails without it."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests import campaign, exact, workloads
from xrake.core.arrays import largest_first
from xrake.core.linear.extended import Extended
from xrake.core.presolve.reduce import presolve
from xrake.core.system import Settings


def presolved(problem):
    with np.errstate(all="ignore"):
        return presolve(problem._model.system, Settings())


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(36, id="the interior method"),
        pytest.param(227, id="corrections of the active set"),
        pytest.param(815, id="the second, weighted path"),
        pytest.param(598, id="orthogonalised coefficients"),
    ],
)
def test_under_ordinary_weights(seed):
    assert campaign.judge(campaign.generate(seed)) == ("right", None)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(28, id="the sequence of caps"),
        pytest.param(544, id="the ridge of the sequence"),
        pytest.param(25, id="multipliers in two floats"),
        pytest.param(37, id="totals that give way on the central path"),
        pytest.param(137, id="no force left on a missing cell"),
        pytest.param(29, id="the floor under a soft total"),
    ],
)
def test_under_weights_over_sixteen_orders(seed):
    problem = campaign.generate(seed)
    problem.has -= {"variance", "containers", "integers"}
    weights = 10 ** np.random.default_rng(seed).uniform(-8, 8, problem.w.shape)
    problem.w = np.where(problem.w < np.inf, weights, np.inf)
    assert campaign.judge(problem) == ("right", None)


@pytest.mark.filterwarnings("ignore:The totals do not determine")
def test_a_cell_that_was_fixed_on_a_bound_by_chance_is_still_undetermined():
    """The even split breaks the first cell's bound, but nothing holds it there."""
    data = xr.DataArray([np.nan, np.nan] + [5.0] * 20, {"g": ("i", [0, 0, *range(1, 21)])}, ["i"])
    totals = xr.DataArray([-50.0] + [6.0] * 20, {"g": np.arange(21)})
    lower = xr.DataArray([0] + [-np.inf] * 21, dims="i")
    raked = data.rake(totals, missing="impute", lower=lower, aggregate={}).raked
    assert_allclose(raked, [np.nan, np.nan] + [6] * 20)


def test_sweeps_bring_newtons_method_within_range():
    """Without them it takes 47 steps."""
    seed, totals = workloads.two_way(40, 30, 20)
    assert seed.rake(totals).iterations < 20


@pytest.mark.parametrize("with_coefficients", [False, True])
def test_forces_keep_their_digits_where_the_multipliers_cancel(with_coefficients):
    rng = np.random.default_rng(0)
    data = xr.DataArray(np.ones((3, 4)), dims=["a", "b"])
    by_row = xr.DataArray(rng.random(3), dims="a") if with_coefficients else None
    margins = [
        xrake.Margin(data.sum("b"), coefficients=by_row, weights=1),
        xrake.Margin(data.sum("a"), weights=1),
    ]
    rows = presolved(data.rake.problem(margins)).rows
    matrix = rows.matrix.toarray()
    null = np.linalg.svd(matrix)[0][:, -1:]
    multipliers = Extended.zeros(null.shape).plus(1e16 * null).plus(rng.random(null.shape))
    expected = exact.fractions(matrix.T) @ (
        exact.fractions(multipliers.head) + exact.fractions(multipliers.tail)
    )
    assert_allclose(multipliers.rmatvec(rows), expected.astype(float), 0, 1e-12)


def test_sizes_that_differ_by_rounding_are_ranked_by_position():
    sizes = np.array([1, 2 - 4e-16, 0, 2, 3, 2 + 4e-16])
    assert largest_first(sizes, 3).tolist() == [4, 1, 3]
    assert largest_first(sizes, 9).tolist() == [4, 1, 3, 5, 0, 2]
    assert largest_first(sizes, 0).tolist() == []
