"""Smoothness, ties, shares, past errors and estimates on the command line."""

import io
import json

import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

from tests.core.coupled.test_peers import CONTROLS, peer
from xrake.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        result = CliRunner().invoke(main, " ".join(map(str, words)).split())
        assert result.exit_code == code, result.output
        return result.output

    return run


@pytest.mark.parametrize(("flags", "column"), [("", ""), ("--order 2", "_order2"), ("--rho 0.9", "_rho")])
def test_smooth(run, flags, column):
    table = pd.read_csv(peer("series_synthetic.csv"))
    table[["year", "indicator"]].rename_axis("step").to_csv("series.csv")
    table.groupby("year").total.first().dropna().to_csv("years.csv")
    run("rake series.csv out.csv --dims step --var indicator --margin years.csv --smooth step", flags)
    assert_allclose(pd.read_csv("out.csv").raked, table[f"proportional{column}"], 1e-8)
    assert "without --smooth" in run("check series.csv --dims step --var indicator --rho 0.5", code=2)


def test_past_errors(run):
    forecasts = xr.load_dataset(peer("forecasts_synthetic.nc"))
    forecasts.to_netcdf("in.nc")
    forecasts.errors.reset_coords(drop=True).to_dataframe().to_csv("errors.csv")
    call = "--var base --hierarchy place=parent --aggregate purpose=All --hard none --loss quadratic"
    for errors, case in (("errors", "shr"), ("errors.csv,dim=time,shrink=0", "sam")):
        run("rake in.nc out.nc", call, "--weights inverse_covariance --residuals", errors)
        assert_allclose(xr.load_dataset("out.nc").raked, forecasts[case], 1e-6)


def test_a_survey(run):
    people = pd.read_csv(peer("survey_synthetic.csv")).rename_axis("person")
    people.to_csv("people.csv")
    pd.Series(CONTROLS["synthetic"]["sex"], name="total").rename_axis("sex").to_csv("sex.csv")
    (pd.Series(CONTROLS["synthetic"]["age"], name="percent") / 75).rename_axis("age").to_csv("age.csv")
    call = "--dims person --var d --margin sex.csv --margin age.csv,how=share --margin 165000,coefficients=x"
    call += " --loss chi2 --same hh"
    run("rake people.csv out.csv", call)
    assert_allclose(pd.read_csv("out.csv").raked, people.hh_linear, 1e-8)

    expected = pd.read_csv(peer("survey_estimates_synthetic.csv")).set_index("case").loc["hh_linear"]
    printed = run("estimate people.csv", call, "--of y --mean --cluster hh --strata stratum")
    assert_allclose(pd.read_csv(io.StringIO(printed)).iloc[0], [expected["mean"], expected.mean_se], 1e-8)
    rows = json.loads(run("estimate people.csv", call, "--group sex --json"))["estimates"]
    assert {row["sex"]: round(row["estimate"]) for row in rows} == CONTROLS["synthetic"]["sex"]
