"""Every loss, with bounds and inequalities that bind, against CVXPY and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from xrake import Margin, Power

LOSSES = ["entropic", "chi2", "quadratic", "gras", "logistic", Power(-1), Power(-0.5), Power(2)]


def objective(loss, x, y, lower, upper):
    if loss == "gras":
        return cp.kl_div(cp.multiply(np.sign(y), x), abs(y))
    if loss == "logistic":
        return cp.kl_div(x - lower, y - lower) + cp.kl_div(upper - x, upper - y)
    if loss == Power(-1):
        return x - cp.multiply(y, cp.log(x))
    if isinstance(loss, Power):
        return (cp.multiply(y**-loss.alpha, cp.power(x, loss.alpha + 1)) / (loss.alpha + 1) - x) * (
            1 / loss.alpha
        )
    return (
        cp.kl_div(x, y)
        if loss == "entropic"
        else cp.multiply(1 / abs(y) if loss == "chi2" else 1, (x - y) ** 2 / 2)
    )


class Case:
    """Hard row sums, bounded column sums, one bounded weighted sum, and a box."""

    def __init__(self, seed, loss):
        rng, self.loss = np.random.default_rng(seed), loss
        signs = rng.choice([1, 1, -1], (4, 5)) if loss in ("chi2", "quadratic", "gras") else 1
        truth = signs * rng.lognormal(0, 0.5, (4, 5))
        self.y, self.weights = truth * rng.lognormal(0, 0.4, truth.shape), rng.lognormal(0, 0.5, truth.shape)
        self.lower, self.upper = truth - 0.25 * abs(truth), truth + 0.25 * abs(truth)
        if loss == "logistic":
            self.lower, self.upper = 0.7 * np.minimum(truth, self.y), 1.3 * np.maximum(truth, self.y)
        self.rows, self.columns = truth.sum(1), truth.sum(0)
        self.coefficients = rng.normal(0, 1, truth.shape)
        self.cap = (self.coefficients * truth).sum()

    def rake(self, y=None, **options):
        def cells(values):
            return xr.DataArray(values, dims=["a", "b"])

        columns = xr.DataArray(self.columns, dims="b")
        margins = {
            "rows": xr.DataArray(self.rows, dims="a"),
            "columns": Margin(None, lower=columns - 0.1, upper=columns + 0.1),
            "cap": Margin(None, coefficients=cells(self.coefficients), upper=self.cap),
        }
        given = {"weights": cells(self.weights), "lower": cells(self.lower), "upper": cells(self.upper)}
        return cells(self.y if y is None else y).rake(margins, loss=self.loss, **given, **options)

    def expected(self):
        x = cp.Variable(self.y.shape)
        cost = cp.sum(cp.multiply(self.weights, objective(self.loss, x, self.y, self.lower, self.upper)))
        sums = cp.sum(x, axis=0)
        limits = [sums <= self.columns + 0.1, sums >= self.columns - 0.1, x >= self.lower, x <= self.upper]
        limits += [cp.sum(x, axis=1) == self.rows, cp.sum(cp.multiply(self.coefficients, x)) <= self.cap]
        cp.Problem(cp.Minimize(cost), limits).solve(
            solver="SCS", eps_abs=1e-10, eps_rel=1e-10, max_iters=200_000
        )
        return x.value, limits[0].dual_value - limits[1].dual_value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_agrees_with_cvxpy(loss, seed):
    case = Case(seed, loss)
    result, (cells, prices) = case.rake(), case.expected()
    assert_allclose(result.raked, cells, atol=1e-6)
    assert_allclose(result.multiplier_columns, prices, atol=1e-5)
    assert (result.multiplier_columns != 0).any()
    assert ((result.raked >= case.lower) & (result.raked <= case.upper)).all()


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_variance_agrees_with_finite_differences(loss):
    case = Case(0, loss)
    steps = 1e-5 * np.eye(20).reshape(20, 4, 5)
    slopes = [
        (case.rake(case.y + s, tol=1e-13).raked - case.rake(case.y - s, tol=1e-13).raked) / 2e-5
        for s in steps
    ]
    assert_allclose(case.rake(variance=1.0)["variance"], np.square(slopes).sum(0), atol=1e-6)


def test_bounds_hold_in_every_draw():
    case = Case(0, "quadratic")
    result = case.rake(variance=0.5, uncertainty="monte_carlo", samples=300, rng=0)
    for name in ("raked", "raked_draws"):
        assert ((result[name] >= case.lower) & (result[name] <= case.upper)).all()


def test_gras_rows_that_are_negative_or_sum_to_zero():
    y = np.array([[-1.0, -2, -3], [2, -1, -1.5], [4, 5, 1]])
    sums = [xr.DataArray([-7.0, 0, 12], dims="a"), xr.DataArray([6.0, 3, -4], dims="b")]
    x = xr.DataArray(y, dims=["a", "b"]).rake(sums, loss="gras").raked.values
    slopes = np.sign(y) * np.log(x / y)
    assert_allclose(x.sum(1), sums[0], atol=1e-9)
    assert_allclose(slopes, slopes[:, :1] + slopes[:1] - slopes[0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("total", "options", "error", "words"),
    [
        (9.0, {"lower": 2, "upper": 1}, xrake.InputError, "lower is 2 and upper is 1"),
        (9.0, {"upper": 2.5}, xrake.InfeasibleError, "is 9; the nearest reachable value is 7.5"),
        (-1.0, {}, xrake.InfeasibleError, "loss='chi2'"),
        (-1.0, {"lower": -5}, xrake.InfeasibleError, "loss='chi2'"),
    ],
)
def test_out_of_reach(total, options, error, words):
    with pytest.raises(error, match=words):
        xr.DataArray([1.0, 2, 3], dims="a").rake(total, **options)


def test_bounds_on_rates_hold_to_the_last_digit():
    rates, people = xr.DataArray([0.01, 0.5, 0.9], dims="a"), xr.DataArray([43, 43, 43], dims="a")
    assert rates.rake(Margin(0.2, how="mean"), lower=0.1, measure=people).raked.min() == 0.1
