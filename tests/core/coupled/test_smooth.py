"""Smooth adjustments, in time and on maps."""

import warnings
from unittest import mock

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import xrake
from tests.cf.grids import world
from tests.core.coupled.checks import check_derivatives, solved

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
seeds = st.integers(0, 10**6)
MAP = ["lat", "lon"]


def panel(seed=0, regions=3, years=4, steps=4, spread=0.4):
    """Series by region, a truth near them, and its totals by year and by step."""
    rng = np.random.default_rng(seed)
    coords = {"year": ("time", np.arange(years * steps) // steps)}
    data = xr.DataArray(rng.lognormal(0, 0.5, (regions, years * steps)), coords, ["region", "time"])
    truth = data * rng.lognormal(0, spread, (regions, years)).repeat(steps, axis=1)
    return data, truth


@given(seeds, st.sampled_from(["entropic", "chi2", "quadratic"]), st.sampled_from([(1, 1), (2, 1), (1, 0.7)]))
@settings(max_examples=60)
def test_random_problems_agree_with_cvxpy(seed, loss, manner):
    rng = np.random.default_rng(seed)
    order, rho = manner
    data, truth = panel(seed, spread=rng.choice([0.3, 1.5]))
    is_zero, is_fixed, is_nan = rng.random((3, *data.shape)) < 0.05
    data = data.where(~is_zero, 0).where(~is_nan)
    truth = truth.where(~(is_zero | is_fixed | is_nan), data)
    weights = data.copy(data=np.where(is_fixed, np.inf, rng.uniform(0.5, 2, data.shape)))
    upper = (truth * rng.uniform(1, 1.5, data.shape)).where(rng.random(data.shape) < 0.4)
    yearly = truth.groupby("year").sum()
    national = truth.sum("region").drop_vars("year")
    kind = rng.choice(["none", "hard", "soft", "bounded"])
    second = {
        "none": [],
        "hard": [national],
        "soft": [xrake.Margin(1.1 * national, weights=3.0)],
        "bounded": [xrake.Margin(None, lower=0.95 * national, upper=1.02 * national)],
    }[kind]
    smooth = xrake.Smooth("time", order, rho)
    found = data.rake([yearly, *second], smooth=smooth, loss=loss, weights=weights, upper=upper).raked

    y = data.fillna(0).values
    a = cp.Variable(y.shape)
    x = y + cp.multiply((~is_nan if loss == "quadratic" else y) / np.sqrt(weights.values), a)
    objective = cp.sum_squares(cp.diff(a, order, axis=1))
    if rho < 1:
        lags = np.abs(np.subtract.outer(range(16), range(16)))
        objective = cp.sum_squares(a @ np.linalg.cholesky(np.linalg.inv(rho**lags)))
    constraints = [x @ np.eye(4).repeat(4, axis=0) == yearly.values, x <= upper.fillna(1e3).values]
    constraints += [x >= 0] * (loss == "entropic")
    sums = cp.sum(x, axis=0)
    constraints += {"hard": [sums == national.values]}.get(kind, [])
    if kind == "bounded":
        constraints += [sums >= 0.95 * national.values, sums <= 1.02 * national.values]
    if kind == "soft":
        objective += 3 * cp.sum_squares(sums - 1.1 * national.values)
    solved(objective, constraints)
    assert_allclose(found, np.where(is_nan, np.nan, x.value), 2e-5, 2e-5)


@given(seeds)
def test_the_spline_is_the_general_program(seed):
    rng = np.random.default_rng(seed)
    data, truth = panel(seed, regions=5, years=rng.integers(1, 6), steps=rng.integers(1, 9), spread=0.8)
    data = data.where(rng.random(data.shape) > 0.3, 0)
    totals = truth.where(data > 0).groupby("year").sum()
    totals = totals.where(rng.random(totals.shape) > 0.3)
    found = data.rake(totals, smooth="time")
    with mock.patch("xrake.core.smooth.spline.declines", return_value="it is turned off"):
        expected = data.rake(totals, smooth="time")
    assert_allclose(found.raked, expected.raked, 1e-9, 1e-12)
    assert_allclose(found.multiplier_margin0, expected.multiplier_margin0, 1e-7, 1e-9)


def test_the_spline_serves_a_plain_series():
    data, truth = panel(spread=0.1)
    with mock.patch("xrake.core.solvers.smooth.minimise", side_effect=AssertionError):
        raked = data.rake(truth.groupby("year").sum(), smooth="time").raked
    assert_allclose(raked.groupby("year").sum(), truth.groupby("year").sum())


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_polynomial_factor_is_found_again_in_a_long_series(order):
    days = pd.date_range("2001", "2008-12-31")
    data = xr.DataArray(np.random.default_rng(0).lognormal(size=len(days)), {"time": days})
    truth = data * (1.5 + (order > 1) * np.linspace(0, 1, len(days)) ** (order - 1))
    totals = truth.groupby("time.year").sum()[:-1]
    shuffled = data[np.random.default_rng(0).permutation(len(days))]
    found = shuffled.rake(xrake.Margin(totals, by="time.year"), smooth=xrake.Smooth("time", order))
    assert_allclose(found.raked.sortby("time"), truth, 1e-7)


def islands(lats=8, lons=12):
    """Land with two islands of one country, one under no total, and a coast that crosses the date line."""
    data = world(lats, lons)
    row, column = np.indices(data.shape) * np.array([8 / lats, 12 / lons])[:, None, None] // 1
    country = np.select(
        [row < 4, (row == 5) & (column < 3), (row == 7) & (column < 8)], [1 + column // 4, 4, 4], 0
    )
    is_land = ((country > 0) & ~((column == 6) & (row < 4))) | ((row == 5) & (column == 8))
    data = data.where(is_land).assign_coords(country=(MAP, country))
    totals = data.groupby("country").sum()[1:] * [0.4, 1.5, 2.5, 1.7]
    return data, totals


def least_smooth_fit(data, totals, order, scale):
    """The least |a|² among the smoothest, by dense null spaces."""
    land = data.notnull().values.ravel()
    lats, lons = data.shape
    around = np.linalg.matrix_power(np.roll(np.eye(lons), 1, axis=1) - np.eye(lons), order)
    D = np.vstack(
        [np.kron(np.diff(np.eye(lats), order, axis=0), np.eye(lons)), np.kron(np.eye(lats), around)]
    )
    D = D[~D[:, ~land].any(axis=1)][:, land]
    y = data.values.ravel()[land]
    s = np.broadcast_to(scale, data.shape).ravel()[land]
    M = data.country.values.ravel()[land] == totals.country.values[:, None]
    first = np.linalg.pinv(M * s) @ (totals.values - M @ y)
    free = null_space(M * s)
    out = np.full(data.size, np.nan)
    out[land] = y + s * (first - free @ np.linalg.pinv(D @ free, 1e-10) @ D @ first)
    return out.reshape(data.shape)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("loss", ["chi2", "quadratic"])
def test_coasts_islands_and_the_date_line(order, loss):
    data, totals = islands()
    expected = least_smooth_fit(data, totals, order, data.values if loss == "chi2" else 1)
    turned = data.assign_coords(lon=data.lon % 360)[::-1]
    found = turned.rake(totals, smooth=xrake.Smooth(MAP, order), loss=loss).raked
    assert_allclose(found[::-1], expected, 1e-6, 1e-6)


@pytest.mark.parametrize("loss", ["entropic", "additive"])
def test_multigrid_is_the_factor(loss):
    data, totals = islands(48, 72)
    totals[0] /= 8
    expected = data.rake(totals, smooth=MAP, loss=loss, lower=0).raked
    assert (expected == 0).sum() > 10
    with mock.patch("xrake.core.quadratic.saddle._LARGEST_FACTORED", 100):
        assert_allclose(data.rake(totals, smooth=MAP, loss=loss, lower=0).raked, expected, 1e-6, 1e-7)


def test_the_interior_method_finds_the_same_bounds():
    data, truth = panel(3, regions=20, steps=30, spread=2)
    totals = truth.groupby("year").sum()
    expected = data.rake(totals, smooth="time").raked
    assert (expected == 0).sum() > 100
    with mock.patch("xrake.core.quadratic.bounds._FIRST_ROUNDS", 0):
        assert_allclose(data.rake(totals, smooth="time").raked, expected, 1e-8, 1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "additive"},
        {"upper": 2.2},
        {"smooth": xrake.Smooth("time", 2), "measure": 3.0},
        {"smooth": xrake.Smooth("time", rho=0.8), "weights": 2.0},
    ],
    ids=str,
)
@pytest.mark.parametrize("weight", [np.inf, 2.0])
def test_derivatives_in_time(options, weight):
    data, truth = panel(1, regions=2, years=3, spread=0.2)
    data[0, 5] = 0

    def problem_of(y, totals, spread, **keywords):
        margins = {"t": xrake.Margin(totals, variance=spread, weights=weight)}
        return y.rake.problem(margins, **({"smooth": "time"} | options), **keywords)

    check_derivatives(problem_of, data, truth.groupby("year").sum() * options.get("measure", 1))


def test_derivatives_on_a_map_with_a_choice():
    data, totals = islands()

    def problem_of(y, totals, spread, **keywords):
        return y.rake.problem({"t": xrake.Margin(totals, variance=spread)}, smooth=MAP, **keywords)

    with mock.patch("tests.core.coupled.checks.STEP", 1e-3):
        check_derivatives(problem_of, data, totals, 1e-4)


def test_derivatives_under_redundant_totals():
    data, truth = panel(2, regions=2, years=2)

    def problem_of(y, totals, spread, **keywords):
        margins = {"t": xrake.Margin(totals, variance=spread), "all": truth.sum("region").drop_vars("year")}
        return y.rake.problem(margins, smooth="time", consistency_tol=1e-3, **keywords)

    check_derivatives(problem_of, data, truth.groupby("year").sum())


def test_draws_batches_and_chunks():
    data, truth = panel()
    totals = truth.groupby("year").sum()
    draws = xr.concat(
        [data * np.random.default_rng(draw).lognormal(0, 0.1, data.shape) for draw in range(5)], "draw"
    )
    each = xr.concat([draw.rake(totals, smooth="time").raked for draw in draws], "draw")
    assert_allclose(
        draws.rake(totals, smooth="time", draws="draw", uncertainty="monte_carlo").raked_draws, each
    )
    lazy = draws.chunk(draw=2, region=1, time=5).rake(totals, smooth="time", batch="draw")
    assert lazy.raked.chunks is not None
    assert_allclose(lazy.raked, each)


def test_aggregates_inside_the_array_are_no_neighbours():
    cells = xr.DataArray([1.0, 2, 3, 4], {"age": [1, 2, 3, 4]})
    table = xr.DataArray([1.0, 2, 20, 3, 4], {"age": [1, 2, 0, 3, 4]})
    assert_allclose(table.rake(smooth="age", aggregate={"age": 0}).raked.sel(age=cells.age), 2 * cells)


def test_totals_that_cannot_be_met():
    data, truth = panel()
    margins = [truth.groupby("year").sum(), truth.sum("region").drop_vars("year")]
    upper = xr.where((data.time == 0) & (data.region > 0), 0.0, np.nan)
    margins[1][0] = margins[0][0, 0] + 0.1
    margins[1][1:4] = (margins[0][:, 0].sum() - margins[1][0]) / 3
    with pytest.raises(xrake.InfeasibleError):
        data.rake(margins, smooth="time", upper=upper)
    assert not data.rake.problem(margins, smooth="time", upper=upper).check().feasible
    yearly = margins[0].where(data.region != 1, -1)
    flagged = data.rake(yearly, smooth="time", errors="flag")
    assert flagged.solver_status.values.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "gras"}, "cannot serve loss='gras'"),
        ({"smooth": "lat"}, "not among the dims"),
        ({"smooth": xrake.Smooth("time", 2)}, "needs 2 totals along 'time'.*Lower the order"),
        ({"same": "year"}, "Pass only one"),
        ({"method": "ipf"}, "cannot serve"),
        ({"weights": xr.DataArray([0.0, 1, 1], dims="region"), "missing": "impute"}, "imputes none"),
    ],
)
def test_bad_input(options, words):
    data, truth = panel()
    with pytest.raises(xrake.InputError, match=words):
        data.rake(truth.groupby("year").sum()[:, :1], **({"smooth": "time"} | options))


@pytest.mark.parametrize("arguments", [([],), ("time", 0), ("time", 1, 1.5), (MAP, 1, 0.5), ("time", 2, 0.5)])
def test_bad_smoothness(arguments):
    with pytest.raises(xrake.InputError):
        xrake.Smooth(*arguments)


def test_an_island_that_absorbs_its_country_is_named():
    data = xr.DataArray(np.ones((6, 12)), {"country": ("x", [1] * 5 + [2] * 7)}, ["y", "x"])
    data = data.where((data.x < 10) | ((data.x == 11) & (data.y == 0)))
    totals = data.groupby("country").sum(...) * [1.0, 1.1]
    with pytest.warns(xrake.RakeWarning, match="Islands absorb.*y=0, x=11"):
        assert_allclose(data.rake(totals, smooth=["y", "x"]).raked[0, 11], 4.1)
    across = data.fillna(0).rake(totals, smooth=["y", "x"], weights=xr.where(data.isnull(), np.inf, 1))
    assert 1.1 < across.raked[0, 11] < 1.2


def conflicting(size):
    data, truth = panel(4, spread=0.2)
    national = truth.sum("region").drop_vars("year")
    return size * data, size * truth.groupby("year").sum(), size * national


@pytest.mark.parametrize("size", 10.0 ** np.arange(1, 9))
def test_stiff_soft_totals_share_their_conflict_evenly(size):
    data, yearly, national = conflicting(size)
    expected = data.rake([yearly, national], smooth="time").raked
    found = data.rake([yearly, xrake.Margin(national + size, weights=1.0)], smooth="time")
    assert_allclose(found.raked, expected, max(size**-2, 1e-9))
    assert_allclose(found.multiplier_margin1, -size, 1e-2)


@pytest.mark.parametrize("size", [1e2, 1e4, 1e6])
def test_a_stiff_soft_total_that_a_bound_keeps_out_of_reach(size):
    data, yearly, national = conflicting(size)
    soft = national + 5 * size
    soft[0] = 0
    found = data.rake([yearly, xrake.Margin(soft, weights=1.0)], smooth="time", lower=0.1 * size).raked
    national[1:4] += (national[0] - 0.3 * size) / 3
    national[0] = 0.3 * size
    assert_allclose(found.sum("region"), national, max(10 / size**2, 1e-9))


def test_derivatives_under_soft_totals_that_conflict():
    data, yearly, national = conflicting(1)
    data[0, 5] = 0

    def problem_of(y, totals, spread, **keywords):
        margins = {"t": xrake.Margin(totals, variance=spread, weights=50.0), "years": yearly}
        return y.rake.problem(margins, smooth="time", **keywords)

    check_derivatives(problem_of, data, 1.1 * national)


@pytest.mark.parametrize(("order", "steps"), [(2, 200), (3, 30), (3, 90)])
def test_a_trend_that_would_fall_below_zero_grazes_it(order, steps):
    data, _ = panel(regions=1, years=6, steps=steps)
    totals = data.groupby("year").sum() * [1.0, 1.4, 0.9, 0.3, np.nan, np.nan]
    factors = (data.rake(totals, smooth=xrake.Smooth("time", order)).raked / data).values[0]
    assert factors.min() == 0

    # Away from the bound the gradient is the data times one number in each year; on it, it only presses.
    D = np.diff(np.eye(len(factors)), order, axis=0)
    gradient = D.T @ (D @ factors)
    columns = data.values[0, :, None] * (data.year.values[:, None] == np.arange(4))
    is_free = factors > 1e-9
    rest = gradient - columns @ np.linalg.lstsq(columns[is_free], gradient[is_free])[0]
    assert np.abs(np.where(is_free, rest, rest.clip(None, 0))).max() < 1e-3 * np.abs(gradient).max()


@pytest.mark.parametrize("loss", ["entropic", "chi2", "quadratic", "additive"])
def test_under_inverse_variance_the_scale_is_the_deviation(loss):
    data, truth = panel(spread=0.1)
    deviation, measure = (data.copy(data=a) for a in np.random.default_rng(0).uniform(1, 2, (2, *data.shape)))
    call = {"margins": (truth * measure).groupby("year").sum(), "smooth": "time", "measure": measure}
    found = data.rake(weights="inverse_variance", variance=deviation**2, loss=loss, **call)
    assert_allclose(found.raked, data.rake(weights=deviation**-2, loss="quadratic", **call).raked)


@pytest.mark.parametrize("seed", [166, 239, 249, 372])
def test_of_equally_smooth_maps_within_bounds_the_least_adjustment_is_taken(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(8, 16, 2))
    y = rng.lognormal(0, 1, shape)
    y[rng.random(shape) < rng.choice([0, 0.3, 0.6])] = 0
    y[rng.random(shape) < rng.choice([0, 0.2, 0.4])] = np.nan
    rows, columns = np.indices(shape)
    region = rows * 3 // shape[0] * 3 + columns * 3 // shape[1]
    truth = np.nan_to_num(y) * rng.lognormal(0, 1, 9)[region]
    order = int(rng.choice([1, 2]))
    data = xr.DataArray(y, {"region": (("a", "b"), region)}, ["a", "b"])
    totals = xr.DataArray(np.bincount(region.ravel(), truth.ravel()), {"region": range(9)})
    with warnings.catch_warnings(action="ignore", category=xrake.RakeWarning):
        raked = data.rake(
            totals, upper=data.copy(data=1.5 * truth), smooth=xrake.Smooth(["a", "b"], order)
        ).raked

    is_land = ~np.isnan(y)
    units = np.eye(y.size).reshape(*shape, -1)
    D = np.vstack([np.diff(units, order, axis).reshape(-1, y.size) for axis in (0, 1)])
    D = D[~D[:, ~is_land.ravel()].any(axis=1)][:, is_land.ravel()]
    y, upper = y[is_land], 1.5 * truth[is_land]
    sums = np.eye(9)[region[is_land]].T * y

    def within(a, slack=0.0):
        return [a[y > 0] >= -1 - slack, a[y > 0] <= upper[y > 0] / y[y > 0] - 1 + slack]

    a = cp.Variable(len(y))
    solved(cp.sum_squares(D @ a), [sums @ (1 + a) == totals.values, *within(a)])
    flat = null_space(np.vstack([D, sums]))
    if flat.size:
        a = a.value + flat @ cp.Variable(flat.shape[1])
        cp.Problem(cp.Minimize(cp.sum_squares(a)), within(a, 1e-8)).solve(cp.CLARABEL)
    assert_allclose(raked.values[is_land], y * (1 + a.value), 0, 1e-4)
