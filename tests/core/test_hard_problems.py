"""Feasible problems that are hard to solve, and failures that must be true."""

import re

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import xrake
from tests import campaign
from xrake.core import plan
from xrake.core.solvers import iterations
from xrake.core.uncertainty import linearised as derivative

undetermined_allowed = pytest.mark.filterwarnings("ignore:The totals do not determine")


def table(values):
    values = np.array(values, float)
    return xr.DataArray(values, dims=list("abc"[: values.ndim]))


def margins(truth):
    return [truth.sum(dim) for dim in truth.dims]


def assert_meets(raked, truth):
    for found, expected in zip(margins(raked), margins(truth), strict=True):
        assert_allclose(found, expected, 1e-9, 1e-9)


def suppress(seen, truth, fixed=False, **options):
    """Hide the counts from 1 to 9, and rake to the truth's margins."""
    small = (truth >= 1) & (truth <= 9) & np.logical_not(fixed)
    bounds = {"lower": xr.where(small, 1, 0), "upper": xr.where(small, 9, np.inf)}
    return seen.where(~small).rake(margins(truth), missing="impute", **bounds, **options)


@pytest.mark.parametrize("family", range(len(campaign.FAMILIES)), ids=list(campaign.FAMILIES))
def test_campaign(family):
    for round_ in range(6):
        seed = family + round_ * len(campaign.FAMILIES)
        assert campaign.judge(campaign.generate(seed)) == ("right", None), seed


def test_nearly_collinear_totals_are_not_redundant():
    people = table([[2, 3], [3000, 6000]])
    born = table([[1996, 2004], [1952, 1959]])
    totals = [*margins(people), xrake.Margin((born * people).sum(), coefficients=born)]
    assert_allclose(people.rake(totals).raked, people, 1e-14)
    # The three sets of totals leave one table.
    assert_allclose((people + 1).rake(totals).raked, people, 1e-8)


def test_a_sliver_of_a_coefficient_is_a_total_like_any_other():
    truth = xr.DataArray([1.0, 2], dims="x")
    overlap = xr.DataArray([[1, 1], [0, 1e-13]], dims=["region", "x"])
    margin = xrake.Margin(truth.dot(overlap), coefficients=overlap)
    assert_allclose(truth.rake(margin).raked, truth, 1e-14)
    assert_allclose(xr.ones_like(truth).rake(margin).raked, truth, 1e-10)


@pytest.mark.parametrize("weight", [1e-20, 1e-8, 1, 1e20])
def test_cells_pressed_to_their_bound_are_determined(weight):
    bounds = {"lower": table([1, 1, 0]), "upper": table([9, 9, np.inf])}
    raked = table([np.nan, np.nan, 1e5]).rake(1.05e5, weights=weight, missing="impute", **bounds).raked
    assert raked.values.tolist() == [9, 9, pytest.approx(104982, 1e-13)]


def test_cells_that_only_their_bounds_determine():
    """Nothing presses them: the observed cell is right as it is, and leaves 2 for two cells of at least 1."""
    raked = table([np.nan, np.nan, 50]).rake(52, missing="impute", lower=1).raked
    assert_allclose(raked, [1, 1, 50], 1e-10)


@undetermined_allowed
@given(st.integers(0, 10**6), st.booleans())
def test_a_suppressed_cell_is_nan_just_if_it_has_a_range(seed, noisy):
    rng = np.random.default_rng(seed)
    truth = table(rng.choice([1, 1, 2, 9, 9, 30, 200], (4, 4)))
    seen = truth * rng.lognormal(0, 0.1 * noisy, truth.shape)
    raked = suppress(seen, truth).raked.values.ravel()
    small = truth.values.ravel() <= 9
    matrix = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    left = matrix @ (truth.values.ravel() - np.where(small, 0, raked))
    for number, value in enumerate(raked[small]):
        cost = np.eye(small.sum())[number]
        least, most = (
            sign * linprog(sign * cost, None, None, matrix[:, small], left, (1, 9)).fun for sign in (1, -1)
        )
        assert np.isnan(value) == (most - least > 1e-6)


def test_least_squares_with_a_small_county_beside_a_large_one():
    truth = table(
        [
            [[1, 1.6, 0.94], [0.044, 0.035, 0.029], [0.0038, 0.0018, 0.0019]],
            [[39000, 18000, 6200], [1200, 400, 500], [21, 20, 15]],
        ]
    )
    seen = table(
        [
            [[1, 1.4, 0.96], [0.042, 0.041, 0.03], [0.0031, 0.002, 0.0026]],
            [[28000, 11000, 7000], [2000, 330, 390], [20, 23, 14]],
        ]
    )
    raked = seen.rake(margins(truth), loss="quadratic", lower=0).raked
    assert_meets(raked, truth)
    assert raked.min() == 0


@undetermined_allowed
def test_suppressed_counts_beside_large_ones_reach_tol():
    truth = table(
        [
            [[54560, 17760], [32730, 65620]],
            [[1902, 1284], [1893, 3005]],
            [[29120, 5313], [27020, 3296]],
            [[3, 1], [5, 2]],
            [[413900, 102400], [77030, 152100]],
        ]
    )
    seen = table(
        [
            [[53920, 18950], [28520, 54440]],
            [[2076, 1299], [1835, 3919]],
            [[30730, 4807], [28740, 3964]],
            [[7, 1], [10, 1]],
            [[539000, 116700], [66650, 160300]],
        ]
    )
    assert_meets(suppress(seen, truth).raked, truth)


@undetermined_allowed
@pytest.mark.parametrize(("seed", "suppressed"), [(0, False), (2, True)])
def test_a_table_of_ten_thousand_cells_of_every_size(seed, suppressed):
    """The suppressed table fails unless Newton's method lets each total give way by its rounding."""
    rng = np.random.default_rng(seed)
    shape = (50, 20, 10)
    people = 10 ** rng.uniform(2, 7, (50, 1, 1))
    rates = 10 ** rng.uniform(-5, -1.5, (20, 1)) * 10 ** rng.uniform(-1, 0, 10)
    mean = people * rates * rng.lognormal(0, 0.5, shape)
    truth = table(mean)
    seen = truth * rng.lognormal(0, 0.3, shape)
    if suppressed:
        truth = table(rng.poisson(mean))
        seen = np.maximum(table(rng.poisson(mean * rng.lognormal(0, 0.3, shape))), truth > 0)
    result = suppress(seen, truth) if suppressed else seen.rake(margins(truth), loss="quadratic", lower=0)
    for number, expected in enumerate(margins(truth)):
        assert_allclose(result[f"fitted_margin{number}"], expected, 1e-9, 1e-9)
    # Without the centrality corrections, least squares takes 55 steps.
    assert result.iterations <= 51


def test_zero_total_over_one_free_zero():
    truth = table([[9, 0], [10, 0]])
    raked = (
        table([[20, 0], [8, 0]])
        .rake(margins(truth), loss="quadratic", weights=table([[1, 1], [1, np.inf]]))
        .raked
    )
    assert_allclose(raked, truth, atol=1e-12)


def test_a_zero_total_takes_no_share_of_a_contradiction():
    totals = [xr.DataArray([0.0, 1001], dims="a"), xr.DataArray([800.0, 200], dims="b")]
    raked = table([[1, 1], [700, 300]]).rake(totals, loss="quadratic", consistency_tol=0.01).raked
    harmonic_mean = 2 / (1 / 1001 + 1 / 1000)
    assert_allclose(raked.sum("b"), [0, harmonic_mean], 1e-12, 1e-12)


def test_variance_with_suppressed_and_fixed_cells():
    """A minus marks a fixed cell."""
    truth = table(
        [
            [[12, 43], [2225, 16280], [27, 124], [21, 171]],
            [[18, 141], [5435, 36265], [33, 210], [16, 104]],
            [[0, 0], [0, 6], [0, 0], [0, 0]],
            [[0, 4], [309, 2471], [1, 21], [1, 7]],
        ]
    )
    marked = table(
        [
            [[9, 50], [1784, 16562], [51, 79], [-21, -171]],
            [[10, 182], [5153, -36265], [20, 206], [13, 125]],
            [[0, 0], [0, -6], [0, 0], [0, 0]],
            [[1, 3], [337, -2471], [1, -21], [-1, 6]],
        ]
    )
    fixed = marked < 0
    step = xr.zeros_like(marked)
    step[0, 0, 0] = 1e-3

    def rake(seen, **options):
        return suppress(seen, truth, fixed, weights=xr.where(fixed, np.inf, 1), **options)

    slope = (rake(abs(marked) + step).raked - rake(abs(marked) - step).raked) / 2e-3
    assert_allclose(rake(abs(marked), variance=step * 1e3)["variance"], slope**2, 1e-5, 1e-9)
    assert np.isfinite(rake(abs(marked), variance=abs(marked) * ~fixed)["variance"]).all()


def test_totals_give_way_evenly_and_the_error_says_how_far():
    """The first row is at most the first column, so 101.5 and 100 must meet."""
    data = table([[1, 0], [1, 1]])
    totals = [xr.DataArray([101.5, 98.5], dims="a"), xr.DataArray([100.0, 100], dims="b")]
    with pytest.raises(xrake.InfeasibleError, match="together") as caught:
        data.rake(totals, consistency_tol=0.007)
    passing = float(re.search(r"consistency_tol=(\S+)", str(caught.value))[1])
    assert passing < 0.008
    result = data.rake(totals, consistency_tol=passing)
    for number, given_totals in enumerate(totals):
        assert_allclose(result[f"fitted_margin{number}"], given_totals, passing)


def test_the_error_names_only_the_totals_that_conflict():
    """Rows 0 and 1 lie within column 0, and ask for more than it holds."""
    data = table(np.ones((6, 5)))
    data[:2, 1:] = 0
    rows = xr.DataArray([6.0, 6, 22, 22, 22, 22], dims="a")
    columns = xr.DataArray([10.0, 30, 20, 20, 20], dims="b")
    with pytest.raises(xrake.InfeasibleError) as caught:
        data.rake([rows, columns])
    assert set(re.findall(r"at (\w=\d)", str(caught.value))) == {"a=0", "a=1", "b=0"}


def test_a_solver_that_stalls_does_not_claim_infeasibility_or_offer_more_steps(monkeypatch):
    def stalled(dual, *_, **__):
        return np.zeros(dual.residual.shape, bool), np.ones(dual.residual.shape, np.int32)

    monkeypatch.setattr(iterations, "newton", stalled)
    with pytest.raises(xrake.ConvergenceError) as caught:
        table([[1, 2], [3, 4]]).rake(margins(table([[4, 2], [3, 1]])))
    assert not re.search("max_iter|method=|errors=", str(caught.value))


def test_advice_on_running_out_of_steps_works():
    data = table([[1, 2], [3, 400]])
    totals = margins(table([[4, 2], [3, 1]]))
    with pytest.raises(xrake.ConvergenceError, match=r"(?s)Raise max_iter.*method='newton'"):
        data.rake(totals, method="ipf", max_iter=8)
    assert data.rake(totals, method="newton", max_iter=8).solver_status == 0


def test_flag_covers_the_derivative(deaths, monkeypatch):
    monkeypatch.setattr(derivative, "_USABLE", -1.0)
    with pytest.raises(xrake.ConvergenceError, match="monte_carlo"):
        deaths.rake(hard={"county": 0}, variance=1.0)
    flagged = deaths.rake(hard={"county": 0}, variance=1.0, errors="flag")
    assert flagged.solver_status == 2
    assert flagged["variance"].isnull().all()


def test_a_problem_solves_once(deaths, monkeypatch):
    calls = []
    presolve = plan.reduce
    monkeypatch.setattr(plan, "reduce", lambda *given: calls.append(1) or presolve(*given))
    problem = deaths.rake.problem(hard={"county": 0}, variance=1.0)
    assert problem.check().feasible
    first = problem.solve()
    expected = first.raked.copy(deep=True)
    first.raked.values[...] = 0
    problem.sensitivity(of={"cause": 1, "race": 1, "county": 1})
    problem.jacobian()
    xr.testing.assert_equal(problem.solve().raked, expected)
    assert len(calls) == 1


@pytest.mark.parametrize("weights", [np.inf, float("inf"), xr.DataArray(np.inf)])
def test_totals_of_weight_inf_are_hard_across_chunks(weights):
    data = table(np.arange(1.0, 13).reshape(4, 3))
    totals = [xrake.Margin(total, weights=weights) for total in margins(data**1.1)]
    with dask.config.set({"xrake.gather-limit": 5}):
        lazy = data.chunk(a=2).rake(totals, loss="quadratic").raked
    assert_allclose(lazy, data.rake(totals, loss="quadratic").raked, 1e-8)


@pytest.mark.parametrize("options", [{"weights": -1.0}, {"lower": 9.0, "upper": 2.0}, {"measure": -1.0}])
def test_chunks_refuse_in_the_words_of_memory(options):
    data = table(np.arange(1.0, 13).reshape(4, 3))
    options = {name: xr.ones_like(data).where(data != 5, value) for name, value in options.items()}
    with pytest.raises(xrake.InputError) as in_memory:
        data.rake(margins(data), **options)
    with dask.config.set({"xrake.gather-limit": 5}), pytest.raises(xrake.InputError) as in_chunks:
        data.chunk(a=2).rake(margins(data), **options).compute()
    assert str(in_chunks.value) == str(in_memory.value)


def test_check_gives_no_warning_of_numpy():
    assert not xr.DataArray([[5.0, 0, 0], [5, 0, 0]], {"b": [1, 2], "a": [0, 1, 2]}).rake.problem().check()


def test_whole_cells_under_huge_coefficients_stay():
    rng = np.random.default_rng(0)
    for _ in range(10):
        data = table(rng.integers(1, 9, 5))
        coefficients = table(rng.uniform(1, 2, 5) * 1e16)
        margin = xrake.Margin((data * coefficients)[::-1].sum(), coefficients=coefficients)
        assert_allclose(data.rake(margin, integers=True).rounded, data, 0)


@undetermined_allowed
@pytest.mark.parametrize("large", [1e5, 1e6, 1e8])
@pytest.mark.parametrize("seed", [3, 21, 49])
def test_suppressed_digits_beside_millions_are_not_made_up(seed, large):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(1.5, (4, 4)) * np.where(rng.random((4, 4)) < 0.25, large, 1)
    hidden = rng.random((4, 4)) < 0.6
    truth = table(counts)
    margins = [truth.sum("a"), truth.sum("b")]
    raked = truth.where(~hidden).rake(margins, loss="quadratic", lower=0, missing="impute").raked.values

    cells = np.eye(16).reshape(4, 4, 16)
    sums = np.vstack([cells.sum(0), cells.sum(1)])[:, hidden.ravel()]
    for value, chosen in zip(raked[hidden], np.eye(hidden.sum()), strict=True):
        least, most = (s * linprog(s * chosen, A_eq=sums, b_eq=sums @ counts[hidden]).fun for s in (1, -1))
        assert np.isnan(value) if most - least > 0.5 else value == pytest.approx(least, abs=1e-12 * large)


def test_the_advised_tolerance_works_under_bounded_totals():
    cells = table([[4, 5], [5, 6], [8, 7]])
    rows = xr.DataArray([9.0, 11, 15], dims="a")
    columns = xrake.Margin(None, lower=xr.DataArray([15.0, 22], dims="b"))
    with pytest.raises(xrake.InfeasibleError) as caught:
        cells.rake([rows, columns], loss="chi2")
    advised = float(re.search(r"consistency_tol=([\d.]*\d)", str(caught.value))[1])
    raked = cells.rake([rows, columns], loss="chi2", consistency_tol=advised).raked
    assert (raked.sum("a") >= columns.lower - 1e-9).all()
    assert_allclose(raked.sum("b"), rows, rtol=advised + 1e-12)
