import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests.shared import SHARED, needs_shared

HARD = {"county": 0}


@pytest.mark.parametrize("chunk", [150_000, 200])
@pytest.mark.parametrize("options", [{}, {"loss": "chi2"}, {"method": "stagewise"}, {"upper": 400}])
def test_is_the_mean_and_variance_of_raking_each_draw(options, chunk, monkeypatch):
    monkeypatch.setattr("xrake.core.montecarlo.CHUNK", chunk)
    years = [xrake.tutorial.mortality(3, 6, seed) / 2 for seed in (0, 1)]
    deaths = xr.concat(years, pd.Index([2000, 2001], name="year"))
    result = deaths.rake(hard=HARD, draws="draw", uncertainty="monte_carlo", **options)
    each = deaths.rake(hard=HARD, **options).raked
    assert_allclose(result.raked_draws, each, 1e-8)
    assert_allclose(result.raked, each.mean("draw"), 1e-8)
    assert_allclose(result["variance"], each.var("draw", ddof=1), 1e-6)
    assert_allclose(
        result.covariance[1].values.reshape(96, 96), np.cov(each[1].values.reshape(6, 96).T), 1e-6, 1e-6
    )
    assert (result.draw == deaths.draw).all()


def test_normal_samples_match_a_linear_problem(seed, margins):
    uncertain = [xrake.Margin(margins[0], variance=0.5), margins[1]]
    options = {"variance": seed / 10, "loss": "quadratic"}
    exact = seed.rake(uncertain, **options)
    sampled = seed.rake(uncertain, uncertainty="monte_carlo", samples=40_000, rng=1, **options)
    assert_allclose(sampled["variance"], exact["variance"], 0.04)
    assert_allclose(sampled.raked, exact.raked, atol=0.01)
    assert sampled.raked_draws.dims == ("draw", "row", "column")


def test_samples_follow_the_covariance_and_the_seed(seed, margins):
    root = np.random.default_rng(0).normal(0, 0.05, (6, 6))
    coords = {**seed.coords, "row_2": seed.row.values, "column_2": seed.column.values}
    covariance = xr.DataArray((root @ root.T).reshape(2, 3, 2, 3), coords)
    problem = seed.rake.problem(margins, covariance=covariance, loss="quadratic")
    first, again, other = (problem.solve(uncertainty="monte_carlo", samples=20_000, rng=n) for n in (3, 3, 4))
    assert_allclose(first.covariance, problem.solve().covariance, atol=3e-4)
    assert first.identical(again)
    assert not first.raked.equals(other.raked)


def test_negative_samples_are_refused(seed, margins):
    with pytest.raises(xrake.InputError, match=r"none is dropped.*row='r', column='x'.*lognormal"):
        seed.rake(margins, variance=1.0, uncertainty="monte_carlo", rng=0)


def test_a_failed_draw_is_named_or_flagged():
    deaths = xrake.tutorial.mortality(3, 5).assign_coords(draw=list("abcde"))
    deaths[1, 0, 0, 0] += 3
    deaths[2, 0, 0, 0] -= 3
    problem = deaths.rake.problem(hard=HARD, draws="draw")
    with pytest.raises(xrake.InfeasibleError, match=r"county=0, draw='[bc]' is"):
        problem.solve(uncertainty="monte_carlo")
    flagged = problem.solve(uncertainty="monte_carlo", errors="flag")
    assert flagged.solver_status == 1
    assert flagged.raked.isnull().all()
    assert flagged.raked_draws.sel(draw="a").notnull().all()


def test_progress_bar(capsys):
    xrake.tutorial.mortality(3, 5).rake(hard=HARD, draws="draw", uncertainty="monte_carlo", progress=True)
    assert "100%" in capsys.readouterr().err


@needs_shared
def test_delaware_against_the_authors():
    folder = SHARED / "data/delaware"
    theirs = xrake.from_frame(pd.read_csv(folder / "authors_results.csv"), ["cause", "race", "county"])
    state = pd.read_csv(folder / "margins.csv").rename(columns={"value_agg_over_race_county": "value"})
    table = pd.concat([pd.read_csv(folder / "observations.csv"), state.assign(race=1, county=0)])
    deaths = xrake.from_frame(table, ["cause", "race", "county", "samples"])["value"]
    totals = {"aggregate": {"cause": "_all", "race": 1, "county": 0}, "hard": {"county": 0}}
    ours = deaths.rake(draws="samples", loss="chi2", uncertainty="monte_carlo", **totals)
    ours = ours.reindex_like(theirs)
    assert_allclose(ours.raked, theirs.monte_carlo_mean, 1e-5)
    assert_allclose(ours["variance"], theirs.monte_carlo_variance, 1e-3)
