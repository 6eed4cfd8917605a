"""Published limits in, and limits out, against their closed forms and against sampling."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import norm

import xrake
from xrake import Interval, Margin

Z = norm.ppf(0.975)


def along(values):
    return xr.DataArray(np.array(values, float), {"k": list("abcde")[: len(values)]})


def read(y, low, high, scale=None, confidence=0.95, **options):
    interval = Interval(along(low), along(high), confidence, scale=scale)
    return along(y).rake(sum(y), variance=interval, **options).observed_variance


def test_each_scale():
    y, low, high = np.array([[0.2, 0.5], [0.1, 0.3], [0.4, 0.6]])
    of_log = (y * np.log(high / low) / (2 * Z)) ** 2
    of_logit = (y * (1 - y) * (logit(high) - logit(low)) / (2 * Z)) ** 2
    assert_allclose(read(y, low, high), of_log)
    assert_allclose(read(y, low, high, "log", loss="chi2"), of_log)
    assert_allclose(read(y, low, high, loss="logistic", lower=0, upper=1), of_logit)
    assert_allclose(read(y, low, high, "logit"), of_logit)
    assert_allclose(read(y, low, high, loss="quadratic"), ((high - low) / (2 * Z)) ** 2)
    assert_allclose(read(y, low, high, "linear", 0.9), ((high - low) / (2 * norm.ppf(0.95))) ** 2)


def test_the_edges_of_a_domain():
    assert_allclose(
        read([2, 0, 3], [0, 0, -1], [6, 4, 6]), (np.array([2 * np.log(3), 2, 3 * np.log(2)]) / Z) ** 2
    )
    found = read([0.5, 0.5], [0, 0.25], [1, 1], loss="logistic", lower=0, upper=1)
    assert_allclose(found, (np.array([0.5, 0.25 * np.log(3)]) / Z) ** 2)


@pytest.mark.parametrize(
    "low, high, words",
    [
        ([1, 5], [3, 3], "reversed.*k='b'"),
        ([1, 5], [3, 6], "outside.*k='b'"),
        ([1, np.nan], [3, 6], "NaN.*k='b'"),
    ],
)
def test_a_bad_interval_is_named(low, high, words):
    with pytest.raises(xrake.InputError, match=words):
        read([2, 4], low, high)


def test_a_margin_has_its_own():
    data = along([1, 3])
    for interval, error in [
        (Interval(4, 16), 8 * np.log(2) / Z),
        (Interval(plus_minus=2, confidence=0.9), 2 / norm.ppf(0.95)),
    ]:
        assert_allclose(data.rake(Margin(8.0, variance=interval)).standard_error, error * data / 4)


@given(st.floats(-30, 30), st.sampled_from(["entropic", "chi2", "quadratic"]), st.booleans())
def test_limits_do_not_depend_on_the_unit_or_on_chunks(power, loss, is_chunked):
    def limits(unit):
        data = along([2, 0, 1e-6, 7]).expand_dims(year=[1, 2]) * unit
        data = data.chunk(year=1) if is_chunked and unit != 1 else data
        totals = xr.DataArray([10 * unit, 12 * unit], {"year": [1, 2]})
        result = data.rake(totals, variance=Interval(0.5 * data, 3 * data), loss=loss, confidence=0.9)
        return result[["raked_lower", "raked_upper"]].to_array() / unit

    assert_allclose(limits(10.0**power), limits(1), 1e-7, 1e-12)


def test_limits_lie_on_the_scale_of_the_loss():
    data = along([0.1, 0.5, 0.8])
    result = data.rake(1.5, variance=0.01, confidence=0.95)
    x, step = result.raked, Z * result.standard_error
    assert_allclose([result.raked_lower, result.raked_upper], [x * np.exp(-step / x), x * np.exp(step / x)])
    result = data.rake(1.5, variance=0.01, confidence=0.95, loss="logistic", lower=0, upper=1)
    x, step = result.raked, Z * result.standard_error
    assert_allclose(result.raked_upper, expit(logit(x) + step / (x * (1 - x))))
    result = data.rake(1.5, variance=0.01, confidence=0.95, loss="quadratic", lower=0)
    assert_allclose(result.raked_lower, (result.raked - Z * result.standard_error).clip(0))
    assert result.raked_lower[0] == 0


def test_limits_of_sparse_data():
    import sparse

    data = xr.DataArray([[1.0, 0, 3], [0, 2, 2]], {"k": ["a", "b"], "j": [1, 2, 3]})
    thin = data.copy(data=sparse.COO.from_numpy(data.values))
    found, expected = (
        y.rake(along([5, 6]), variance=Interval(y / 2, 2 * y), confidence=0.9) for y in (thin, data)
    )
    assert_allclose(found.raked_upper.as_numpy(), expected.raked_upper)


@pytest.mark.parametrize(
    "distribution, bounds", [("normal", {}), ("lognormal", {}), ("beta", {"lower": 1, "upper": 4})]
)
def test_samples_have_the_given_moments(distribution, bounds):
    # Under no total, a cell's raked draws are its samples.
    data = along([2, 3]).assign_coords(g=("k", ["x", "y"]))
    totals = xr.DataArray([np.nan, 3], {"g": ["x", "y"]})
    options = {"uncertainty": "monte_carlo", "samples": 40_000, "rng": 0, "distribution": distribution}
    result = data.rake(totals, variance=0.25, loss="quadratic", confidence=0.9, **options, **bounds)
    draws = result.raked_draws.sel(k="a").values
    assert_allclose([draws.mean(), draws.var()], [2, 0.25], 0.02)
    skew = {"normal": 0, "lognormal": 0.766, "beta": 0.424}[distribution]
    assert ((draws - 2) ** 3).mean() / 0.125 == pytest.approx(skew, abs=0.07)
    assert_allclose(result.raked_lower[0], np.quantile(draws, 0.05, method="weibull"))


def test_the_covariance_of_a_margin():
    data = xr.DataArray([[1.0, 3], [2, 2]], {"k": ["a", "b"], "j": [1, 2]})
    covariance = xr.DataArray([[4.0, -1], [-1, 1]], {"k": ["a", "b"], "k_2": ["a", "b"]})
    problem = data.rake.problem(Margin(along([8, 6]), covariance=covariance))
    shares = data.values / 4
    assert_allclose(problem.solve().covariance, np.einsum("kj,kl,lm->kjlm", shares, covariance, shares))
    assert_allclose(problem.estimate(1).standard_error, np.sqrt(3))
    sampled = problem.estimate(1, uncertainty="monte_carlo", samples=20_000, rng=1)
    assert_allclose(sampled.standard_error, np.sqrt(3), 0.02)


def test_blocks_of_a_result_go_into_the_next(deaths):
    first = deaths.rake(hard={"county": 0}, variance=(0.1 * deaths) ** 2, return_covariance=["cause", "race"])
    is_same = xr.DataArray(np.eye(4), {"county": range(4), "county_2": range(4)})
    cells = {dim: slice(1, None) for dim in ("cause", "race", "county")}
    blocks = first.covariance.isel(cells).isel(cause_2=slice(1, None), race_2=slice(1, None))
    whole = blocks * is_same[1:, 1:]
    found, expected = (first.raked.isel(cells).rake(3000.0, covariance=each) for each in (blocks, whole))
    assert_allclose(found.covariance, expected.covariance, 1e-9, 1e-9)


def test_past_errors_with_gaps():
    errors = xr.DataArray([[1.0, -2, np.nan, 3], [2, 1, -1, 0]], {"k": ["a", "b"], "past": range(4)})
    scaled = (errors / np.sqrt(errors.count("past"))).fillna(0).values
    covariance = scaled @ scaled.T
    options = {"loss": "quadratic", "weights": "inverse_covariance"}
    result = along([1, 2]).rake(10.0, covariance=xrake.Residuals(errors, "past", 0), **options)
    assert_allclose(result.raked, [1, 2] + 7 * covariance.sum(1) / covariance.sum())


@pytest.mark.parametrize("has_gap", [False, True])
def test_correlated_sources_conflict_by_the_gap_over_its_variance(has_gap):
    rng = np.random.default_rng(5)
    errors = xr.DataArray(rng.normal(size=(4, 9)), {"k": list("abcd"), "past": range(9)})
    covariance = errors.values @ errors.values.T / 9
    covariance = 0.7 * covariance + 0.3 * np.diag(np.diag(covariance))
    table = xr.DataArray(rng.uniform(5, 9, (3, 4)), {"day": range(3), "k": errors.k})
    table[1, 2] = np.nan if has_gap else 6
    totals = xr.DataArray([30.0, 25, 33], {"day": range(3)})

    result = table.rake(
        totals,
        loss="quadratic",
        weights="inverse_covariance",
        covariance=xrake.Residuals(errors, "past", 0.3),
    )
    is_given = table.notnull().values
    spread = np.einsum("di,ij,dj->d", is_given, covariance, is_given)
    assert_allclose(result.chi_square, (totals - table.sum("k")) ** 2 / spread)


def test_sources_that_conflict():
    table = xr.DataArray(
        np.random.default_rng(3).uniform(80, 120, (5, 3)), {"k": list("abcde"), "j": list("xyz")}
    )
    rows = 1.01 * table.sum("j")
    errors = (0.01 * rows) ** 2

    def rake(rows):
        margins = {"rows": Margin(rows, variance=errors, weights=1.0)}
        return table.rake(margins, loss="quadratic", variance=(0.05 * table) ** 2, weights="inverse_variance")

    result = rake(rows)
    assert_allclose(
        result.chi_square.sum(),
        ((rows - table.sum("j")) ** 2 / (errors + ((0.05 * table) ** 2).sum("j"))).sum(),
    )
    assert result.degrees_of_freedom.sum() == 5
    assert "5 degrees of freedom" in str(result.rake.summary())
    with pytest.warns(xrake.RakeWarning, match="conflict.*k='d'"):
        rake(rows.where(rows.k != "d", 10 * rows))
