"""Every script of examples/paper runs at its small size, and finds what docs/paper.md says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.shared import ROOT, SHARED, needs_shared


@pytest.fixture
def run(run_example, tmp_path):
    def run_script(name, *arguments, figures=1):
        out = tmp_path / "out"
        names = run_example(f"paper/{name}.py", "--small", "--out", out, *arguments)
        drawn = [path.name for path in out.glob("*.png")]
        assert len(drawn) == figures
        assert all((ROOT / "docs/figures" / picture).exists() for picture in drawn)
        return names

    return run_script


def test_monte_carlo_converges_and_delta_keeps_its_bias(run):
    found = run("synthetic")
    assert found["dropped"] == {"gaussian": pytest.approx(0.11, abs=0.02), "lognormal": 0}
    errors = found["errors"].loc["lognormal"]
    assert (errors.loc["Monte Carlo", 1000] < 0.5 * errors.loc["Monte Carlo", 100]).all()
    assert errors.raked["delta, stated covariance", 100] < errors.raked["Monte Carlo", 100]
    assert errors.variance["Monte Carlo", 1000] < errors.variance["delta, same samples", 1000] < 25


@needs_shared
def test_delaware(run):
    found = run("application", SHARED / "data/delaware", figures=5)
    assert found["closer"] == 46
    assert found["ratios"]["variance, delta / Monte Carlo"].between(0.86, 1.06).all()
    # Another race's observation outweighs the entry's own; a finite difference confirms it.
    entry, deaths, row = found["ENTRY"], found["data"].deaths.mean("samples"), found["influence"]["of"]
    other, nudged = entry | {"race": 2}, deaths.copy()
    nudged.loc[other] += 1e-5
    call = {"aggregate": {"cause": "all", "race": 1, "county": 0}, "hard": {"county": 0}}
    change = (nudged.rake(**call).raked - deaths.rake(**call).raked).sel(entry) / 1e-5
    assert_allclose(row.sel(other), change, 1e-3)
    assert -row.sel(other) > row.sel(entry) > 0


def test_newton_converges_where_ipf_has_not(run):
    names = run("newton_ipf")
    last = names["runs"].last()
    newton, ipf = (last.xs(method, level="method") for method in ("newton", "ipf"))
    assert (newton.residual <= 1e-10).all()
    assert (newton.steps < names["most_steps"] / 2).all()
    assert (ipf.residual > 1e-6).all()


def test_weights_protect_the_better_estimate(run):
    found = run("weights")
    assert (found["rmse"]["1 / variance"] < found["rmse"]["equal weights"]).all()
    assert found["rmse"].loc[1, "equal weights"] > found["rmse"].loc[1, "observed"]
    assert_allclose(found["estimates"]["1 / variance"].groupby("simulation").sum(), 0.2)


def test_each_loss_keeps_to_its_range(run):
    ranges = run("losses")["ranges"].loc["y^2"]
    assert ranges.least["chi2"] < 0 < ranges.least["entropic"] < 0.5 <= ranges.least["logistic"]
    assert ranges.greatest["logistic"] <= 4


@pytest.mark.filterwarnings("ignore:Missing cells came out negative")
def test_missing_cells_barely_move_the_others(run):
    effects = run("missing")["effects"]
    assert (effects["other cells, median %"] < 3).all()
    negative = effects["tables with a negative, %"]
    assert negative["missing, no aggregate"] > 0
    assert negative["mean, weight 0.001"] == negative["zeros"] == 0


def test_long_table(run, tmp_path):
    run("long_table", figures=0)
    table = pd.read_csv(tmp_path / "out/paper_long_table.csv", index_col=["region", "product"])
    raked = table.raked.unstack().to_numpy()
    assert_allclose(raked[1:, 1:].sum(axis=1), [45, 60])
    # The missing cell absorbs its row's total, so only the soft column total pulls on its neighbour.
    assert_allclose(np.log(raked[2, 1] / 21), -5 * np.log(raked[0, 1] / 38), 1e-7)


def test_intervals_cover_unless_correlations_are_ignored(run):
    coverage = run("interval_coverage")["coverage"]
    assert coverage[:, "draws, delta"].between(91, 98).all()
    assert coverage[:, "draws, Monte Carlo"].between(91, 98).all()
    correlated = coverage["aggregates", :, 0.5]
    assert (correlated["Interval"] < correlated["draws, delta"] - 4).all()


def test_small_counts_are_covered_by_gamma_draws(run):
    coverage = run("small_counts", figures=0)["coverage"]
    assert coverage["variance=counts", 0.5] < 50 < 88 < coverage["gamma draws, by Monte Carlo", 0.5]
