"""Rates: a measure that is shared, wider than the data, nil or uncertain; and cells that are guessed."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from xrake import Margin

LABELS = {"cause": ["all", "heart", "injury", "cancer"], "county": ["a", "b"]}
RATE = xr.DataArray([[0.009, 0.012], [0.004, 0.005], [0.002, 0.001], [0.003, 0.006]], LABELS)
PEOPLE = xr.DataArray([50_000.0, 8_000], {"county": ["a", "b"]})


def test_a_repeated_population_is_doubted_or_shared():
    people = PEOPLE.broadcast_like(RATE)
    with pytest.warns(xrake.RakeWarning, match="shared_measure='cause'"):
        RATE.rake(aggregate={"cause": "all"}, measure=people)
    for measure in (people, PEOPLE):
        assert_allclose(
            RATE.rake(aggregate={"cause": "all"}, measure=measure, shared_measure="cause").raked, RATE
        )


def test_a_shared_mean_is_the_same_as_a_margin_and_in_the_array():
    cells, overall = RATE.drop_sel(cause="all"), float(RATE.sel(cause="all").weighted(PEOPLE).mean())
    with pytest.warns(xrake.RakeWarning, match="shared_measure='cause'"):
        cells.rake(Margin(overall, how="mean"), measure=PEOPLE)
    result = cells.rake(Margin(1.1 * overall, how="mean"), measure=PEOPLE, shared_measure="cause")
    assert_allclose(result.raked, 1.1 * cells)


def test_a_shared_measure_must_be_shared():
    people = (PEOPLE * xr.DataArray([1, 1, 1, 2], {"cause": LABELS["cause"]})).transpose(*RATE.dims)
    with pytest.raises(xrake.InputError, match="cause"):
        RATE.rake(aggregate={"cause": "all"}, measure=people, shared_measure="cause")


def test_rates_add_up_where_nobody_lives():
    result = RATE.rake(
        aggregate={"cause": "all"}, hard=False, measure=PEOPLE.copy(data=[5e4, 0]), variance=1e-8
    )
    assert_allclose(result.raked, RATE)
    assert_allclose(result["variance"].sel(county="b"), [3e-8, 1e-8, 1e-8, 1e-8])


def test_a_population_may_cover_more_than_the_data():
    rate = xr.DataArray([0.03, 0.01, 0.02], {"county": ["state", "a", "b"]})
    people = xr.DataArray([1000.0, 1000, 70, 80, 90], {"county": list("abcde")})
    assert_allclose(rate.rake(aggregate={"county": "state"}, measure=people).raked, [0.03, 0.02, 0.04])


@pytest.mark.parametrize("how, total", [("sum", 400.0), ("mean", 0.016)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "chi2"},
        {"loss": "quadratic", "weights": 1},
        {"loss": "additive"},
        {"loss": "logistic", "lower": 0, "upper": 0.1},
    ],
)
def test_a_population_with_draws(how, total, options):
    rng = np.random.default_rng(0)
    labels = {"draw": np.arange(30), "county": list("abcde")}
    people = xr.DataArray(np.linspace(2e3, 8e3, 5) * rng.lognormal(0, 2e-4, (30, 5)), labels)
    rate = xr.DataArray(np.linspace(0.01, 0.02, 5) * rng.lognormal(0, 1e-4, (30, 5)), labels)
    margin = Margin(total, how=how)
    each = rate.rake(margin, measure=people, batch="draw", **options).raked
    problem = rate.rake.problem(margin, measure=people, draws="draw", **options)
    assert_allclose(problem.solve(uncertainty="monte_carlo").raked_draws, each, 1e-8)
    assert_allclose(problem.solve().standard_error, each.std("draw", ddof=1), 2e-3)
    assert_allclose(
        problem.estimate(1, dim="county").standard_error, each.sum("county").std("draw", ddof=1), 1e-2
    )


def test_a_guess_settles_only_what_the_totals_leave_open():
    nan = np.nan
    counts = xr.DataArray(
        [[50, 20, nan, nan, 15], [40, 20, nan, 10, 5]], {"k": ["a", "b"], "j": [0, 1, 2, 3, 4]}
    )
    guess = xr.DataArray([1.0, 1, 2, 1], {"j": [1, 2, 3, 4]})
    result = counts.rake(guess=guess, variance=1.0, confidence=0.9)
    assert_allclose(result.raked, [[50, 20, 5, 10, 15], [40, 20, 5, 10, 5]])
    assert_allclose(result["variance"][:, 2], [nan, 4])
    assert result.raked_lower[0, 2].isnull()
    bounded = counts.rake(guess=guess, upper=xr.where(counts.isnull(), 9, np.inf))
    assert_allclose(bounded.raked[0], [50, 20, 6, 9, 15])


TREE = xr.DataArray(["", "us", "us", "x", "x", "y", "y"], {"place": ["us", "x", "y", "x1", "x2", "y1", "y2"]})


def test_ancestors_that_the_data_lacks():
    data = xr.DataArray([1.0, 3, 8, 5], {"place": ["x1", "x2", "x", "y1"]})
    result = data.rake(hierarchy={"place": TREE}, variance=1.0)
    assert list(result.place.values) == ["x1", "x2", "x", "y1", "us", "y"]
    assert_allclose(result.raked, [2, 6, 8, 5, np.nan, np.nan])
    data = xr.DataArray([1.0, 3, 5, 2], {"place": ["x1", "x2", "y1", "y2"]})
    result = data.rake(22.0, hierarchy={"place": TREE})
    assert_allclose(result.raked.sel(place=["us", "x", "y"]), [22, 8, 14])
