"""Margins that are linear functions, and several variables in one problem."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose
from xarray.groupers import BinGrouper

import xrake
from tests import identities
from tests.benchmarks.identities import accounts as large_accounts
from tests.benchmarks.identities import water
from xrake import InputError, Margin

NAMES = ["supply", "use"]
BALANCE = Margin(0, of=lambda d: d.supply.sum("industry") - d.use.sum("user"))
SQUARES = {"loss": "quadratic", "weights": "inverse_variance"}


@pytest.fixture
def accounts():
    return xr.Dataset(
        {
            "supply": (("product", "industry"), [[4.0, 5], [6, 10]]),
            "use": (("user", "product"), [[1.0, 2], [1, 3], [2, 4]]),
        },
        {"product": ["food", "fuel"], "industry": ["farm", "mine"], "user": ["home", "firm", "state"]},
    )


@pytest.fixture
def flows():
    names = list("abcd")
    return xr.DataArray(np.random.default_rng(0).uniform(1, 9, (4, 4)), {"payer": names, "payee": names})


def net(x):
    return x.sum("payer") - x.sum("payee").rename(payer="payee")


@pytest.mark.parametrize("seed", range(40))
def test_random_identities_agree_with_cvxpy(seed):
    case = identities.generate(seed)
    result = identities.check_values(case)
    if seed % 8 == 0:
        identities.check_variances(case, result)


def test_supply_and_use_meet_at_their_geometric_mean(accounts):
    result = accounts.rake(NAMES, BALANCE)
    assert_allclose(result.supply_raked.sum("industry"), [6, 12])
    assert_allclose(result.use_raked, accounts.use * xr.DataArray([6 / 4, 12 / 9], dims="product"))
    assert result.use_raked.dims == accounts.use.dims
    assert result.fitted_margin0.dims == ("product",)


def test_covariances_between_variables(accounts):
    result = accounts.rake(NAMES, BALANCE, variance={"supply": 1.0, "use": 2.0}, **SQUARES)
    assert_allclose(result.supply_variance, 1 - 1 / 8)
    assert_allclose(result.use_variance, 2 - 4 / 8)
    assert_allclose(result.supply_use_covariance, 2 / 8)
    assert result.supply_use_covariance.dims == ("product", "industry", "user_2")
    assert_allclose(result.use_covariance.sel(product="food"), 2 * np.eye(3) - 4 / 8)
    assert_allclose(result.chi_square, np.array([5, 7]) ** 2 / 8)
    sums = result.rake["use"].rake.estimate(1.0)
    assert_allclose(sums.standard_error**2, 6 - 36 / 8)

    paired = accounts.rake(
        NAMES, BALANCE, variance={"supply": 1.0, "use": 2.0}, return_covariance=[], **SQUARES
    )
    assert_allclose(paired.use_covariance, paired.use_variance)
    assert paired.supply_use_covariance.dims == ("product", "industry", "user")


@pytest.mark.parametrize("kind", ["interval", "covariance", "draws", "monte_carlo", "residuals"])
def test_each_kind_of_uncertainty(accounts, kind):
    rng = np.random.default_rng(0)
    noise = np.linalg.qr(np.column_stack([np.ones(40), rng.normal(size=(40, 10))]))[0][:, 1:].T * np.sqrt(39)
    errors = xr.Dataset(
        {
            "supply": ((*accounts.supply.dims, "draw"), noise[:4].reshape(2, 2, 40)),
            "use": ((*accounts.use.dims, "draw"), noise[4:].reshape(3, 2, 40)),
        },
        accounts.coords,
    )
    unit = (
        xr.DataArray(np.eye(3), {"user": accounts.user.values, "user_2": accounts.user.values})
        + 0 * accounts.use
    )
    options = {
        "interval": {"variance": xrake.Interval(accounts - 1.959964, accounts + 1.959964)},
        "covariance": {"covariance": {"use": unit}, "variance": {"supply": 1.0}},
        "draws": {"draws": "draw"},
        "monte_carlo": {"draws": "draw", "uncertainty": "monte_carlo", "confidence": 0.5},
        "residuals": {"covariance": xrake.Residuals(errors * np.sqrt(40 / 39), "draw", shrink=0)},
    }[kind]
    result = (accounts + errors if "draws" in options else accounts).rake(
        NAMES, BALANCE, loss="quadratic", **options
    )
    assert_allclose(result.supply_raked, accounts.supply - xr.DataArray([1, 7 / 5], dims="product"))
    assert_allclose(result.use_variance, 1 - 1 / 5, rtol=1e-6)


@pytest.mark.parametrize("chunks", [None, {"product": 1}, {"user": 1}])
def test_each_variable_takes_the_totals_of_its_name(accounts, chunks):
    accounts = accounts.assign_coords(sector=("user", ["private", "private", "public"]))
    totals = xr.Dataset(
        {"supply": ("industry", [30.0, 20]), "use": ("sector", [35.0, 15])},
        {"industry": ["mine", "farm"], "sector": ["private", "public"]},
    )
    result = (accounts if chunks is None else accounts.chunk(chunks)).rake(
        NAMES, {"given": totals, "net": BALANCE}
    )
    assert_allclose(result.supply_raked.sum("product"), [20, 30])
    assert_allclose(result.use_fitted_given, [35, 15])
    assert_allclose(result.use_raked.sum("user"), result.supply_raked.sum("industry"))
    assert result.rake.summary().totals["hard"] == 6


def test_variables_that_nothing_ties_are_raked_as_they_are_alone():
    first = xrake.tutorial.mortality(counties=3, draws=0)
    both = xr.Dataset({"a": first, "b": 2 * first.sel(race=0, drop=True)})
    result = both.rake(
        ["a", "b"], hard={"county": 0}, weights={"b": 2.0}, lower=0, variance=1.0, return_covariance=False
    )
    for name, weights in (("a", None), ("b", 2.0)):
        alone = both[name].rake(hard={"county": 0}, weights=weights, lower=0, variance=1.0)
        for kind in ("raked", "variance", "role"):
            assert_allclose(result.rake[name][kind], alone[kind], rtol=1e-7)


def test_the_function_holds_the_cells_alone(accounts):
    with_total = accounts.reindex(user=["all", "home", "firm", "state"])
    with_total["use"].loc["all"] = [5.0, 10]
    result = with_total.rake(NAMES, BALANCE, aggregate={"user": "all"})
    assert_allclose(result.supply_raked.sum("industry"), [5, 10])


@pytest.mark.parametrize("form", ["dense", "sparse", "chunked"])
def test_a_balanced_matrix(flows, form):
    flows[0, 1] = 0
    given = {
        "dense": flows,
        "sparse": flows.copy(data=sparse.COO.from_numpy(flows.values)),
        "chunked": flows.chunk(2),
    }
    raked = given[form].rake(Margin(0, of=net)).raked.as_numpy()
    expected = flows.values.copy()
    for account in list(range(4)) * 200:
        own = expected[account, account]
        factor = np.sqrt((expected[:, account].sum() - own) / (expected[account].sum() - own))
        expected[account] *= factor
        expected[:, account] /= factor
    assert_allclose(raked, expected)


def test_an_inequality():
    deaths = xr.DataArray([[9.0, 4], [2, 5]], {"place": ["a", "b"], "age": ["month", "year"]})
    order = Margin(None, upper=0, of=lambda x: x.sel(age="month", drop=True) - x.sel(age="year", drop=True))
    assert_allclose(deaths.rake(order).raked, [[6, 6], [2, 5]])


@pytest.mark.parametrize("loss", ["entropic", "logistic", "gras", "chi2"])
def test_a_soft_identity_is_a_square_under_any_loss(loss):
    data = xr.DataArray([3.0, 1], {"side": ["in", "out"]})
    gap = Margin(-0.5, of=lambda x: x[0] - x[1], weights=2.0)
    x = data.rake(gap, loss=loss, lower=0, upper=10).raked.values
    slope = {"chi2": x / data - 1, "logistic": np.log(x / data * (10 - data) / (10 - x))}.get(
        loss, np.log(x / data)
    )
    assert_allclose(slope, np.array([-2, 2]) * (x[0] - x[1] + 0.5))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.groupby("time.year").sum(),
        lambda x: x.resample(time="QS").mean(),
        lambda x: x.groupby(depth=BinGrouper([0, 2, 9])).sum(),
        lambda x: (x * x.time.dt.days_in_month).sum() / 30,
        lambda x: x.isel(time=[0, 0, 5]).sum("time"),
        lambda x: x.sel(time=slice("2020-11", "2021-01")).diff("time", 2),
        lambda x: (np.arange(3.0) * x + 1).sum("depth"),
        lambda x: x - x.mean("time"),
        lambda x: sum(x.isel(time=step, drop=True) for step in range(6)),
    ],
)
def test_a_function_means_what_it_does_in_xarray(function):
    values = np.random.default_rng(1).uniform(1, 2, (2, 6, 3))
    values[:, 2, 1] = np.nan
    coords = {"time": pd.date_range("2020-10", periods=6, freq="MS"), "depth": [1, 2, 3]}
    data, truth = (xr.DataArray(own, coords) for own in values)
    result = data.rake(Margin(function(truth), of=function))
    assert_allclose(function(result.raked), function(truth), atol=1e-9)
    assert_allclose(np.sort(result.fitted_margin0, axis=None), np.sort(function(truth), axis=None), atol=1e-9)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * x,
        lambda x: 1 / x,
        lambda x: x**2,
        abs,
        np.log,
        lambda x: x.max("payer"),
        lambda x: x.where(x.payer == "a"),
        lambda x: xr.where(x > 0, x, 0),
        lambda x: xr.concat([x, x], "copy"),
        lambda x: x.values,
        lambda x: x.sum(skipna=False),
        lambda x: x.groupby("payer").max(),
        lambda x: x.payer,
        lambda x: 0,
    ],
)
def test_what_is_not_linear_is_refused_with_what_is(flows, function):
    with pytest.raises(InputError, match=r"sum, mean, sel, isel, rename, diff and groupby"):
        flows.rake(Margin(0, of=function))


@pytest.mark.parametrize(
    "beside", [{"by": "a"}, {"how": "mean"}, {"coefficients": "c"}, {"overlap": "x"}, {"split": True}]
)
def test_a_function_stands_alone(beside):
    with pytest.raises(InputError, match=next(iter(beside))):
        Margin(0, of=net, **beside)


def test_faults_are_named_by_their_labels(accounts):
    with pytest.raises(xrake.InfeasibleError, match="margin 'net' at product='fuel'"):
        accounts.rake(
            NAMES, {"net": BALANCE}, lower={"supply": accounts.supply - 1}, upper={"use": accounts.use + 1}
        )
    assert not accounts.rake.problem(NAMES, BALANCE, weights=np.inf).check()
    with pytest.raises(InputError, match="use at product='food', user='home'"):
        accounts.assign(use=accounts.use - 2).rake(NAMES, BALANCE)
    with pytest.raises(InputError, match="'fule'"):
        accounts.rake(NAMES, Margin(xr.DataArray([1, 2], {"product": ["food", "fule"]}), of=BALANCE.of))
    with pytest.raises(InputError, match="'uses'"):
        accounts.rake(NAMES, BALANCE, variance={"supply": 1, "uses": 1})
    with pytest.raises(InputError, match="of=lambda"):
        accounts.rake(NAMES, 40.0)
    with pytest.raises(InputError, match="'use_observed_variance'"):
        accounts.assign(use_observed=accounts.use).rake([*NAMES, "use_observed"], BALANCE, variance=1.0)


def test_terms_in_other_units_are_doubted():
    water = xr.Dataset({"a": ("x", [1.0], {"units": "mm/day"}), "b": ("x", [2.0], {"units": "kg m-2 s-1"})})
    with pytest.warns(xrake.RakeWarning, match="adds values in 'mm/day' to values in 'kg m-2 s-1'"):
        water.rake(["a", "b"], Margin(0, of=lambda d: d.a - d.b))
    water.rake(["a", "b"], Margin(0, of=lambda d: d.a - 86400 * d.b))


def test_a_result_saves_summarises_and_plots(accounts, tmp_path):
    problem = accounts.rake.problem(NAMES, Margin(0, of=balance), variance=1.0)
    result = pickle.loads(pickle.dumps(problem)).solve(confidence=0.9)
    xrake.save(result, tmp_path / "both.nc")
    loaded = xrake.load(tmp_path / "both.nc")
    assert loaded.identical(result)
    summary = loaded.rake.summary()
    assert summary.moved[0]["labels"] == "supply at product='fuel', industry='mine'"
    assert summary.totals["hard"] == 2
    for plot in ("scatter", "intervals", "adjustment"):
        assert len(getattr(loaded.rake.plot, plot)()) == len(pyplot.get_fignums()) == 2
        pyplot.close("all")
    assert "supply, use" in repr(problem)


def test_a_problem_pickles_without_its_function(accounts, flows):
    for problem in (
        accounts.rake.problem(NAMES, BALANCE),
        flows.rake.problem(Margin(0, of=lambda x: net(x))),
    ):
        assert pickle.loads(pickle.dumps(problem)).solve().identical(problem.solve())


def balance(d):
    return d["supply"].sum("industry") - d["use"].sum("user")


@pytest.mark.parametrize("weights", ["inverse_variance", None, "uneven"])
@pytest.mark.parametrize("soft", [np.inf, 0.5])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_band_agrees_with_the_general_path(weights, soft, has_gaps, caplog):
    data, variance = water(rows=6, months=9)
    data = data.astype(float).where((data.lat > 0) | (not has_gaps))
    data["storage"][3, 2] *= np.nan if has_gaps else 1
    variance["rain"][4] = 0
    closes = Margin(
        1.0,
        of=lambda d: d.rain - d.evaporation - d.runoff - d.storage.diff("time"),
        weights=soft,
        variance=3.0,
    )
    totals = xr.Dataset({"rain": (data.rain + 1).where(data.time.dt.month < 2)})
    options = {
        "loss": "quadratic",
        "variance": variance,
        "weights": 1 / (1 + variance) if weights == "uneven" else weights,
    }
    with caplog.at_level("DEBUG", "xrake"):
        found = data.rake(list(data), [closes, totals], return_covariance=False, **options)
    assert "banded least squares solves" in caplog.text
    expected = data.rake(list(data), [closes, totals], return_covariance=False, method="newton", **options)
    for name in set(found) - {"iterations", "residual"}:
        assert_allclose(found[name], expected[name], rtol=1e-8, atol=1e-8, err_msg=name)


def test_the_band_carries_draws_and_gives_covariances():
    data, variance = water(rows=6, months=4)
    closes = Margin(0, of=lambda d: d.rain - d.evaporation - d.runoff - d.storage.diff("time"))
    draws = data + xr.DataArray(np.random.default_rng(0).normal(size=5), dims="draw")
    for given, options in ((data, {"variance": variance}), (draws, {"draws": "draw"})):
        found, expected = (
            given.rake(list(data), closes, loss="quadratic", method=own, **options)
            for own in ("auto", "newton")
        )
        assert_allclose(found.rain_storage_covariance, expected.rain_storage_covariance, atol=1e-9)


@pytest.mark.parametrize("surplus", [0, 50])
def test_balancing_agrees_with_the_general_path(surplus, caplog):
    flows = large_accounts(150)
    flows[3, :40], flows[5, 7] = 0, np.nan
    margins = [
        Margin(surplus * xr.DataArray(np.tile([1, -1], 75), {"payee": flows.payee.values}), of=net),
        1e6,
    ]
    with caplog.at_level("DEBUG", "xrake"):
        found = flows.rake(margins, variance=flows)
    assert "balancing solves" in caplog.text
    expected = flows.rake(margins, variance=flows, method="newton")
    for name in ("raked", "variance"):
        assert_allclose(found[name], expected[name], rtol=1e-7)


def test_a_large_batch_is_the_same_in_parts(monkeypatch, caplog):
    data, variance = water(rows=5, months=6)
    totals = data.rain.sum("time").isel(lon=slice(None, None, -1)) * xr.where(data.lon < 7, 1.0, 300.0)
    margins = [
        Margin(0, of=lambda d: d.rain - d.evaporation - d.runoff - d.storage.diff("time")),
        Margin(xr.Dataset({"rain": totals.isel(lon=slice(None, None, -1))}), weights=1.0, variance=1e4),
    ]
    results = []
    for least in (np.inf, 1):
        monkeypatch.setattr("xrake.plan._LEAST_IN_PARTS", least)
        monkeypatch.setattr("xrake.chunked.parts._ENTRIES", 300)
        with (
            pytest.warns(xrake.RakeWarning, match="sources conflict") as caught,
            caplog.at_level("DEBUG", "xrake"),
        ):
            results.append(
                data.rake(list(data), margins, variance=variance, return_covariance=False, **SQUARES)
            )
        assert len(caught) == 1
    assert "a part of the batch" in caplog.text
    xr.testing.assert_allclose(*(own.drop_vars(["iterations", "residual"]) for own in results), atol=1e-7)


def test_smoothing_to_nothing_is_doubted():
    data = xr.Dataset({"a": ("t", [100.0, 110, 120, 130]), "b": ("t", [101.0, 108, 123, 129])})
    with pytest.warns(xrake.RakeWarning, match="all but vanished"):
        data.rake(["a", "b"], Margin(0, of=lambda d: d.a - d.b), smooth="t")


def test_a_variable_that_is_not_raked_loses_its_aggregates_too():
    data = xr.Dataset({"a": ("k", [np.nan, 1, 2]), "b": ("k", [36.0, 12, 24])}, {"k": ["all", "x", "y"]})
    result = data.rake(["a"], Margin(0, of=lambda d: d.a.sum("k") - d.b.sum("k")), aggregate={"k": "all"})
    assert_allclose(result.a_raked, [36, 12, 24])


def test_a_sum_of_too_few_cells_is_not_imposed(accounts):
    accounts["use"][:, 0] = np.nan
    result = accounts.rake(
        NAMES, Margin(0, of=lambda d: d.supply.sum("industry") - d.use.sum("user", min_count=1))
    )
    assert_allclose(result.supply_raked.sum("industry"), [9, 12])


def test_misspellings_are_refused(accounts):
    with pytest.raises(InputError, match="'Use'"):
        accounts.rake(NAMES, BALANCE, variance=accounts.rename(use="Use"))
    with pytest.raises(InputError, match="'fule'"):
        accounts.rake(
            NAMES, Margin(None, upper=xr.DataArray([1, 2], {"product": ["food", "fule"]}), of=BALANCE.of)
        )


def test_an_array_on_the_left_may_have_the_batch_in_another_order(accounts):
    price = xr.DataArray([1.0, 4], {"product": ["fuel", "food"]})
    totals = Margin(0, of=lambda d: d.supply[..., 0] + d.supply[..., 1] - price * d.use.sum("user"))
    assert_allclose(accounts.rake(NAMES, totals, batch="product").fitted_margin0, 0, atol=1e-9)
