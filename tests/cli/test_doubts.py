"""Doubts on the command line: --strict, the flags that settle them, and advice that works when typed."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xrake
from xrake.cli.main import main

MONTHS = pd.date_range("2019-01-01", periods=24, freq="MS")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coords = {"time": MONTHS, "iso": ["FR", "DE"], "gender": ["f", "m"], "cause": [1, 2]}
    data = xr.DataArray(np.ones((24, 2, 2, 2)), coords, name="n")
    data.assign_coords(country=("iso", ["France", "Germany"])).to_netcdf("in.nc")


def invoke(line, code=0):
    ended = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert ended.exit_code == code, ended.output
    return ended.stderr


def raked():
    return xrake.load("out.nc").raked


def totals(column, first, second):
    Path("m.csv").write_text(f"iso,{column},n\nFR,{first},480\nDE,{second},960\n")


@pytest.mark.parametrize(
    ("column", "label", "cells"),
    [
        ("year", 2020, {"time": "2020"}),
        ("TIME_PERIOD", 2019, {"time": "2019"}),
        ("sex", "f", {"gender": "f"}),
    ],
)
def test_an_unused_column_of_labels(column, label, cells):
    totals(column, label, label)
    warning = invoke("rake in.nc out.nc --margin m.csv")
    assert column in json.loads(xrake.load("out.nc").attrs["warnings"])[0]
    advice = re.search(r"add (--by \S+)\. ", warning)[1]
    invoke(f"rake in.nc out.nc --margin m.csv {advice} --strict")
    assert_allclose(raked().sel(iso="FR", **cells).sum(), 480)


@pytest.mark.parametrize(
    "row",
    [("name", "France", "Germany"), ("note", "revised", ""), ("quality", 1, 2), ("vintage", 2024, 2024)],
)
def test_a_harmless_column(row):
    totals(*row)
    invoke("rake in.nc out.nc --margin m.csv --strict")


def test_a_year_beside_its_months_is_harmless():
    pd.DataFrame({"time": MONTHS, "year": MONTHS.year, "n": 16}).to_csv("m.csv", index=False)
    invoke("rake in.nc out.nc --margin m.csv --period time=month --strict")


def test_strict_leaves_the_old_file():
    totals("year", 2020, 2020)
    Path("out.nc").write_text("old")
    before = set(Path().iterdir())
    assert "--strict" in invoke("rake in.nc out.nc --margin m.csv --strict --plot out.png", 2)
    invoke("check in.nc --margin m.csv --strict", 2)
    assert (Path("out.nc").read_text(), set(Path().iterdir())) == ("old", before)


def test_a_warning_inside_a_task():
    table = [[10.0, 5, 5], [6, np.nan, np.nan], [4, np.nan, np.nan]]
    xr.DataArray([table] * 2, {"rep": [1, 2], "a": [0, 1, 2], "b": [0, 1, 2]}, name="n").to_netcdf("t.nc")
    invoke("rake t.nc out.nc --chunks rep=1 --strict", 2)
    assert sorted(path.name for path in Path().iterdir()) == ["in.nc", "t.nc"]
    assert "Warning" in invoke("rake t.nc out.nc --chunks rep=1")
    assert json.loads(xrake.load("out.nc").attrs["warnings"])


@pytest.mark.parametrize(
    "flags", ["m.csv --by time.month", "m.csv,by=time.month", "m.csv,by=month=time.month"]
)
def test_by_a_part_of_the_time(flags):
    Path("m.csv").write_text("month,n\n1,32\n2,48\n")
    invoke(f"rake in.nc out.nc --margin {flags} --uncovered zero --strict")
    assert_allclose(raked()[[0, 1, 2, 12], 0, 0, 0], [2, 3, 0, 2])


def test_a_part_that_times_lack():
    assert "no part of the labels" in invoke("rake in.nc out.nc --margin 3 --by time.decade", 2)


def test_one_seed_for_every_zone():
    Path("m.csv").write_text("zone,iso,n\nx,FR,96\nx,DE,192\ny,FR,288\ny,DE,384\n")
    invoke("rake in.nc out.nc --margin m.csv --batch zone --strict")
    assert_allclose(raked().mean(["time", "gender", "cause"]).sel(zone="y", iso=["FR", "DE"]), [3, 4])


@pytest.mark.parametrize(
    ("word", "expected"),
    [("hidden", [1, 4, np.nan]), ("t.csv:hidden", [1, 4, np.nan]), ("mask", [5, np.nan, np.nan])],
)
def test_missing_takes_an_array(word, expected):
    Path("t.csv").write_text("k,n,hidden,mask\na,1,0,1\nb,,1,1\nc,,0,1\n")
    invoke(f"rake t.csv out.nc --dims k --var n --margin 5 --missing {word}")
    assert_allclose(raked(), expected)


@pytest.mark.parametrize(("key", "expected"), [("", [62, 14]), (",upper=self", [31, 14])])
def test_bounds_decide_the_period(key, expected):
    def stamped_late(edges, values):
        variables = {"n": ("time", values), "span": (("time", "side"), np.c_[edges[:-1], edges[1:]])}
        return xr.Dataset(variables, {"time": ("time", edges[1:], {"bounds": "span"})})

    xrake.save(stamped_late(pd.date_range("2019-01-01", "2019-03-01"), np.ones(59)), "days.nc")
    xrake.save(stamped_late(MONTHS[:3], [62.0, 14]), "months.nc")
    invoke(f"rake days.nc out.nc --margin months.nc{key} --period time=month --strict")
    assert_allclose([raked()[:31].sum(), raked()[31:].sum()], expected)


def cell_measures():
    about = {"cell_measures": "area: size", "units": "kg m-2"}
    xr.Dataset({"n": ("x", [1.0, 2], about), "size": ("x", [3.0, 4])}).to_netcdf("t.nc")
    return "--margin 22"


def monthly_means():
    days = pd.date_range("2019-01-01", "2019-02-28")
    xr.DataArray(np.full(59, 280.0), {"time": days}, name="n").to_netcdf("t.nc")
    means = xr.DataArray([281.0, 282], {"time": MONTHS[:2]}, name="n", attrs={"cell_methods": "time: mean"})
    means.to_netcdf("m.nc")
    return "--margin m.nc --period time=month"


def negative_unknown():
    xr.DataArray([5, np.nan], dims="x", name="n").to_netcdf("t.nc")
    return "--margin 3 --missing impute"


@pytest.mark.parametrize("prepare", [cell_measures, monthly_means, negative_unknown])
def test_each_flag_in_a_warning_settles_it(prepare):
    line = f"rake t.nc out.nc {prepare()} --strict"
    warning = invoke(line, 2).partition("Error:")[0]
    assert not re.search(r"xrake\.\w|np\.", warning)
    advice = re.findall(r"--[a-z]+ -?\w+", warning)
    assert advice
    for flag in advice:
        invoke(f"{line} {flag}")


def test_the_advice_for_totals_over_periods_is_a_flag_that_works():
    xr.DataArray([120.0, 240], {"time": MONTHS[::12]}, name="n").to_netcdf("m.nc")
    said = CliRunner().invoke(main, shlex.split("rake in.nc out.nc --margin m.nc --strict")).stderr
    assert "xrake.Margin" not in said
    invoke(f"rake in.nc out.nc --margin m.nc --strict {re.search(r'--period time=[A-Z-]+', said)[0]}")
    assert_allclose(raked().groupby("time.year").sum(...), [120, 240])


def test_verbose_prints_the_route_and_each_solver():
    Path("m.csv").write_text("iso,n\nFR,480\nDE,960\n")
    assert "route: " not in invoke("rake in.nc out.nc --margin m.csv")
    said = invoke("rake in.nc out.nc --margin m.csv --verbose")
    assert "route: " in said
    assert "closed form solves" in said
