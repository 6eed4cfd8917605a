"""Tied cells, shares, and estimates."""

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrake
from tests.core.coupled.checks import check_derivatives, slopes, solved

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def people(seed=0, count=24):
    """Design weights, and other weights that are tied within households."""
    rng = np.random.default_rng(seed)
    home = np.sort(rng.integers(0, count // 2, count))
    labels = {
        "home": home,
        "sex": rng.permutation(count) % 2,
        "age": rng.permutation(count) % 3,
        "stratum": home % 2,
    }
    weights = xr.DataArray(
        rng.uniform(1, 3, count), {name: ("row", codes) for name, codes in labels.items()}, "row"
    )
    return weights, weights * rng.uniform(0.7, 1.5, count)[home]


@given(st.integers(0, 10**6), st.sampled_from(["entropic", "chi2", "quadratic"]))
def test_ties_agree_with_cvxpy(seed, loss):
    data, truth = people(seed)
    w = np.random.default_rng(seed).uniform(0.5, 2, data.size)
    homes = np.eye(12)[data.home]
    if loss == "quadratic":
        truth = data + homes @ np.random.default_rng(seed).uniform(-0.5, 0.5, 12)
    margins = [truth.groupby(name).sum() for name in ("sex", "age")]
    found = data.rake(margins, same="home", loss=loss, weights=data.copy(data=w), upper=1.02 * truth).raked

    y = data.values
    t = homes @ cp.Variable(12)
    x = y + t if loss == "quadratic" else cp.multiply(y, t)
    losses = {"entropic": cp.kl_div(x, y), "chi2": cp.square(x - y) / y, "quadratic": cp.square(x - y)}
    constraints = [x @ np.eye(len(totals))[data[totals.dims[0]]] == totals.values for totals in margins]
    solved(w @ losses[loss], [*constraints, x <= 1.02 * truth.values])
    assert_allclose(found, x.value, 1e-4)


def test_ties_with_zeros_gaps_and_a_batch():
    data = xr.DataArray(
        [[1.0, 2, 0, 4, 5], [2, np.nan, 1, 4, 5]],
        {"home": ("row", ["a", "a", "a", "b", None])},
        ["run", "row"],
    )
    weights = xr.DataArray([1, 1, 1, np.inf, 1], dims="row")
    for given_data in (data, data.chunk(run=1)):
        found = given_data.rake(20, same="home", weights=weights, batch="run")
        assert_allclose(found.raked, [[2, 4, 0, 4, 10], [4, np.nan, 2, 4, 10]])


def test_tied_logistic_bounds():
    data, truth = people()
    found = data.rake(
        truth.groupby("age").sum(), same="home", loss="logistic", lower=0.5 * data, upper=2 * data
    )
    factors = (found.raked / data).groupby("home")
    assert_allclose(factors.min(), factors.max())
    assert_allclose(found.raked.groupby("age").sum(), truth.groupby("age").sum())
    with pytest.raises(xrake.InputError, match="one multiple"):
        data.rake(truth.sum(), same="home", loss="logistic", lower=0, upper=9)


@pytest.mark.parametrize(
    "options", [{}, {"loss": "chi2"}, {"loss": "additive"}, {"upper": 3.3}, {"measure": 2.0}], ids=str
)
def test_derivatives_of_ties(options):
    data, truth = people(1)
    data[3] = 0

    def problem_of(y, totals, spread, **keywords):
        return y.rake.problem(
            {"t": xrake.Margin(totals, variance=spread)}, same="home", **options, **keywords
        )

    check_derivatives(problem_of, data, 0.95 * truth.groupby("age").sum() * options.get("measure", 1))


def test_shares_take_their_whole_from_other_totals_or_the_data():
    data, truth = people()
    sex, age = (truth.groupby(name).sum() for name in ("sex", "age"))
    percent, fractions = (
        xrake.Margin(100 * sex / sex.sum(), how="share"),
        xrake.Margin(age / age.sum(), how="share"),
    )
    expected = data.rake([sex, age]).raked
    assert_allclose(data.rake([percent, age]).raked, expected)
    assert_allclose(data.rake([percent, fractions, truth.sum()]).raked, expected)
    alone = data.rake([percent, fractions])
    assert_allclose(alone.raked, expected * data.sum() / truth.sum())
    assert_allclose(alone.fitted_margin0, percent.values)


def test_cells_with_no_share_keep_their_part():
    data = xr.DataArray([1.0, 3, 4], {"sex": ("row", ["f", "m", None])}, "row")
    shares = xrake.Margin({"f": 50, "m": 50}, how="share", by="sex")
    assert_allclose(data.rake(shares).raked, [2, 2, 4])
    assert_allclose(data.rake([shares, 16]).raked, [4, 4, 8])


@pytest.mark.parametrize("chunks", [None, {"year": 1, "sex": 1}])
def test_shares_of_a_table_are_whole_in_each_year(chunks):
    data = xr.DataArray(np.arange(1.0, 13).reshape(2, 2, 3), dims=["year", "sex", "age"])
    shares = xr.DataArray([[0.4, 0.6], [0.7, 0.3]], dims=["year", "sex"])
    data = data.chunk(chunks) if chunks else data
    found = data.rake(xrake.Margin(shares, how="share"))
    assert_allclose(found.raked.sum("age"), shares * data.sum(["sex", "age"]))
    with pytest.raises(xrake.InputError, match="within each 'year'"):
        data.rake([xrake.Margin(shares, how="share"), data.sum(["year", "sex"])]).compute()
    with pytest.raises(xrake.InputError, match="share is NaN"):
        data.rake(xrake.Margin(shares.where(shares < 0.7), how="share"), batch="year").compute()


@pytest.mark.parametrize("variant", ["alone", "with totals", "tied", "partial"])
def test_derivatives_of_shares(variant):
    data, truth = people()
    others = {"age": truth.groupby("age").sum()} if variant != "alone" else {}
    if variant == "partial":
        data = data.assign_coords(sex=data.sex.where(data.row > 3))

    def problem_of(y, shares, spread, **keywords):
        margins = others | {"t": xrake.Margin(shares, how="share", variance=spread)}
        return y.rake.problem(margins, same="home" if variant == "tied" else None, **keywords)

    check_derivatives(problem_of, data, xr.DataArray([45.0, 55], {"sex": [0, 1]}))


def test_each_draw_has_its_own_whole():
    data, _ = people()
    draws = xr.concat([data, 2 * data, 4 * data], "draw")
    shares = xrake.Margin({0: 1, 1: 3}, how="share", by="sex")
    found = draws.rake(shares, draws="draw", uncertainty="monte_carlo")
    assert_allclose(found.raked_draws.groupby("sex").sum(), np.outer(draws.sum("row"), [0.25, 0.75]))
    assert_allclose(found.fitted_margin0, [1, 3])
    assert_allclose(found.variance_margin0, 0, atol=1e-20)


@pytest.mark.parametrize("source", ["draws", "variance"])
def test_an_estimate_is_that_of_the_covariance(source):
    deaths = xrake.tutorial.mortality(counties=3, draws=20)
    call = {"draws": "draw"} if source == "draws" else {"variance": deaths.var("draw")}
    data = deaths if source == "draws" else deaths.mean("draw")
    problem = data.rake.problem(hard={"county": 0}, **call)
    result = problem.solve()
    cells = {dim: slice(1, None) for dim in ("cause", "race", "county")}
    values = 1.0 + data.race
    c = xr.ones_like(result.raked.isel(cells)) * values
    twins = {dim: f"{dim}_2" for dim in cells}
    covariance = (c * result.covariance * c.rename(twins)).sum(["cause", "race", "cause_2", "race_2"])

    found = problem.estimate(values, by="county")
    assert_allclose(found.estimate.sel(county=c.county), (c * result.raked).sum(["cause", "race"]))
    assert_allclose(found.standard_error.sel(county=c.county) ** 2, np.diag(covariance))
    assert 0 not in found.county


def test_groups_may_reach_across_a_batch():
    rng = np.random.default_rng(0)
    draws = xr.DataArray(
        rng.uniform(1, 2, (9, 4, 3)), {"state": ("county", list("aabb"))}, ["draw", "county", "age"]
    )
    problem = draws.rake.problem(1.1 * draws.sum("age"), draws="draw")
    by_state = 1.1 * draws.sum("age").groupby("state").sum()
    found = problem.estimate(1, by="state")
    assert_allclose(found.estimate, by_state.mean("draw"))
    assert_allclose(found.standard_error, by_state.std("draw", ddof=1))
    assert problem.estimate(1).estimate.dims == ("county",)


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize("variant", ["plain", "bounded", "shares", "tied"])
def test_the_error_of_a_design_by_finite_differences(how, variant):
    data, truth = people(2, 40)
    values = data.copy(data=np.random.default_rng(0).normal(5, 1, 40)).where(data.row != 7)
    margins = [truth.groupby("sex").sum(), truth.groupby("age").sum()]
    if variant == "shares":
        margins = [xrake.Margin(totals, how="share") for totals in margins]
    most = 0.98 * (data.rake(margins).raked / data).max().item()

    def problem_of(y):
        upper = most * y if variant in ("bounded", "shares") else None
        return y.rake.problem(margins, upper=upper, same="home" if variant == "tied" else None)

    def by_hand(y):
        x = problem_of(y).solve().raked.where(values.notnull())
        return (x * values).groupby("sex").sum() / (x.groupby("sex").sum() if how == "mean" else 1)

    influences = xr.DataArray(data.values[:, None] * slopes(by_hand, data), data.coords, ["row", "group"])
    expected = 0
    for _, stratum in influences.groupby("stratum"):
        sums = stratum.groupby("home").sum()
        expected += (1 - len(sums) / 50) * len(sums) * sums.var("home", ddof=1)
    found = problem_of(data).estimate(values, how, "sex", cluster="home", strata="stratum", fpc=50)
    assert_allclose(found.estimate, by_hand(data))
    assert_allclose(found.standard_error**2, expected, 1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cluster": "home", "strata": "home"}, "only one cluster.*Merge"),
        ({"fpc": 0.1}, "more clusters than its fpc"),
        ({"fpc": "home"}, "differs"),
        ({"cluster": "nothing"}, "names no"),
        ({"how": "median"}, "Unknown how"),
    ],
)
def test_bad_designs(options, words):
    data, truth = people()
    with pytest.raises(xrake.InputError, match=words):
        data.rake.problem(truth.sum()).estimate(1, **options)


@pytest.mark.parametrize("chunks", [None, 2])
def test_the_summary_gives_the_factors_and_the_effective_size(chunks):
    data = xr.DataArray([1.0, 1, 0, np.nan, 2], {"sex": ("row", list("ffmmm"))}, "row")
    summary = (data.chunk(chunks) if chunks else data).rake({"sex": {"f": 6, "m": 1}}).rake.summary()
    assert_allclose(summary.factors, (0.5, 3))
    assert_allclose(summary.effective_sample_size, 49 / 19)
    assert "from 0.5 to 3" in repr(summary)


def test_shares_take_their_whole_from_two_partial_margins():
    data, truth = people()
    sex, age = (truth.groupby(name).sum() for name in ("sex", "age"))
    women = xrake.Margin(sex.where(sex.sex == 0))
    men = xrake.Margin(sex.where(sex.sex == 1))
    found = data.rake([women, men, xrake.Margin(age / age.sum(), how="share")])
    assert_allclose(found.raked, data.rake([sex, age]).raked)


def test_estimates_by_a_grouper_and_by_groupings_with_one_name():
    time = xr.date_range("2020", periods=24, freq="MS")
    data = xr.DataArray(np.arange(1.0, 25), {"time": time})
    problem = data.rake.problem(600.0)
    yearly = problem.estimate(1, by={"time": xr.groupers.TimeResampler("YS")}).estimate
    xr.testing.assert_allclose(yearly, 2 * data.resample(time="YS").sum())
    bins = xr.groupers.BinGrouper([-1, 5, 11])
    by_bin = data.assign_coords(time=np.arange(24)).rake.problem(600.0).estimate(1, by={"time": bins})
    assert_allclose(by_bin.estimate, [42, 114])
    with pytest.raises(xrake.InputError, match="two groupings called 'group'"):
        problem.estimate(1, by=[data > 3, data > 7])
