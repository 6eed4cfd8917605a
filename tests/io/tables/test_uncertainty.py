"""A table with its limits, its margins of error, its draws or its suppressed cells comes back in that form."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.stats import norm

from xrake.cli.main import main

ERROR = np.sqrt(2) * 8 * 3 / 16
"""That of 8 y / sum(y), for y = (1, 3) with the relative error 1."""


@pytest.mark.parametrize("keys, confidence", [("", 0.95), (",confidence=0.9", 0.9)])
def test_limits_are_written_over_the_old_ones(rake, keys, confidence):
    ended = rake(
        "k,val,lower,upper\na,1,0.5,2\nb,3,1.5,6\n",
        f"--dims k --var val --interval lower,upper{keys} --margin 8 --replace",
    )
    x = np.array([2, 6])
    factor = np.exp(ERROR * np.log(2) / x)
    assert_allclose(ended.rows[["val", "lower", "upper"]].astype(float).T, [x, x / factor, x * factor])


@pytest.mark.parametrize("flag", ["--plus-minus e,confidence=0.9", "--standard-error e"])
def test_a_margin_of_error_is_written_over_the_old_one(rake, flag):
    ended = rake("k,n,e\na,1,0.1\nb,3,0.3\n", f"--dims k --var n {flag} --margin 8 --replace")
    assert_allclose(ended.rows.e.astype(float), 0.1 * ERROR)


@pytest.mark.parametrize("keys", ["plus_minus=e,confidence=0.9", "low=l,high=h,scale=linear,confidence=0.9"])
def test_a_margin_has_its_own_uncertainty(rake, keys):
    flags = f"--dims k,j --margin m.csv:n,{keys} --confidence 0.9 --loss chi2 --keep"
    ended = rake("k,j,n\na,x,1\na,y,3\n", flags, m="k,n,e,l,h\na,8,2,6,10\n")
    assert_allclose(ended.rows.standard_error.astype(float), np.array([0.5, 1.5]) / norm.ppf(0.95))
    assert_allclose(ended.rows.raked_lower.astype(float), [1.5, 4.5])


@pytest.mark.parametrize("flag, start", [("--replace", "draw"), ("--keep", "raked ")])
def test_each_draw_comes_back_in_its_place(rake, flag, start):
    table = "k,draw_0,draw_1,draw_2\na,1,2,3\nb,3,2,4\nTotal,8,6,21\n"
    ended = rake(
        table, f"--dims k,draw --wide draw --draws draw --aggregate k=Total --uncertainty monte_carlo {flag}"
    )
    assert_allclose(ended.rows.filter(regex=f"^{start}").astype(float), [[2, 3, 9], [6, 3, 12], [8, 6, 21]])


def test_suppressed_counts(rake):
    table = "k,n\na,20\nb,Suppressed\nc,Suppressed\nTotal,32\n"
    ended = rake(table, "--dims k --aggregate k=Total --na-values Suppressed --suppressed 1,9 --replace")
    assert_allclose(ended.rows.n.astype(float), [20, 6, 6, 32])
    ended = rake(
        table.replace("32", "58"),
        "--dims k --aggregate k=Total --na-values Suppressed --suppressed 1,9 --replace",
    )
    assert_allclose(ended.rows.n.astype(float), [40, 9, 9, 58])


def test_a_population_on_each_row(rake):
    table = "cause,county,rate,people\nall,a,3,10\nx,a,1,10\ny,a,2,10\nall,b,5,20\nx,b,1,20\ny,b,4,20\n"
    flags = "--dims cause,county --var rate --measure people --aggregate cause=all --replace"
    assert "--shared-measure cause" in rake(table, flags).err
    assert list(rake(table, f"{flags} --shared-measure cause").rows.rate) == list("312514")


def test_an_estimate_from_a_table_and_from_its_result(rake):
    table = "k,age,n,e,w\na,y,1,1,0.7\na,o,3,1,0.3\nb,y,1,1,0.7\nb,o,1,1,0.3\n"
    flags = "--dims k,age --var n --standard-error e --loss quadratic --margin 10"
    rake(table, flags, out="out.nc", w="age,w\ny,0.7\no,0.3\n")
    for source in (f"in.csv {flags} --of w", "out.nc --of w.csv"):
        ended = CliRunner().invoke(
            main, f"estimate {source} --dim age --confidence 0.9".split(), catch_exceptions=False
        )
        assert ended.exit_code == 0, ended.output
        rows = pd.read_csv(io.StringIO(ended.stdout))
        assert_allclose(rows.estimate, [2.6, 2])
        assert_allclose(rows.estimate_upper - rows.estimate, norm.ppf(0.95) * np.sqrt(0.58 - 0.25))
