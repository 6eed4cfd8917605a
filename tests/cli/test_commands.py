"""The installed command as a process, and its flags in this one."""

import json
import resource
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xrake
from tests.shared import SHARED, needs_shared
from xrake.cli.main import main

COMMAND = str(Path(sys.executable).with_name("xrake"))
ISLAND = xrake.tutorial.emissions(2.5)
GRID = "grid.nc out.nc --var flux --measure area --by country=mask.nc --margin totals.csv"
TABLE = "deaths.csv out.nc --dims cause,race,county"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, deaths):
    monkeypatch.chdir(tmp_path)
    deaths.to_dataframe().dropna().to_csv("deaths.csv")
    ISLAND[["flux", "area"]].drop_vars("country").to_netcdf("grid.nc")
    ISLAND.reset_coords()[["country"]].to_netcdf("mask.nc")
    ISLAND.totals.rename(nation="country").to_dataframe().to_csv("totals.csv")


def process(line, **options):
    return subprocess.run([COMMAND, *shlex.split(line)], capture_output=True, text=True, **options)


def invoke(line, code=0):
    ended = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert ended.exit_code == code, ended.output
    return ended.output


@pytest.mark.parametrize("extra", ["", "--chunks lat=4,lon=9 --plot out.png --progress"])
def test_grid_mask_and_totals(extra):
    ended = process(f"rake {GRID} {extra} --json")
    assert json.loads(ended.stdout)["totals"]["hard"] == 8
    raked = xr.load_dataset("out.nc").raked
    assert_allclose((raked * ISLAND.area).groupby("country").sum().sel(country=ISLAND.nation), ISLAND.totals)
    assert Path("out.png").exists() == ("100%" in ended.stderr) == bool(extra)


@needs_shared
def test_delaware():
    folder = SHARED / "data/delaware"
    flags = "--var value --dims cause,race,county --draws samples --aggregate cause=_all,race=1,county=0 --hard county=0"
    assert (
        process(f"rake {folder}/observations.csv out.nc {flags} --margin {folder}/margins.csv").returncode
        == 0
    )
    result, case = xr.load_dataset("out.nc"), xr.load_dataset(SHARED / "cases/delaware_entropic.nc")
    assert_allclose(
        result["variance"].reindex_like(case.expected_variance), case.expected_variance, 1e-6, 1e-12
    )
    assert result.covariance.ndim == 6


def test_version_as_a_module():
    ended = subprocess.run([sys.executable, "-m", "xrake", "--version"], capture_output=True, text=True)
    assert ended.stdout == f"xrake {xrake.__version__}\n"


def test_flags_mirror_the_keywords(deaths):
    flags = "--hard county=0 --loss power:0.5 --weights 2 --lower 4 --variance deaths --integers --tol 1e-12"
    invoke(f"rake deaths.csv deaths.csv --dims cause,race,county {flags}")
    expected = deaths.rake(
        hard={"county": 0}, loss=xrake.Power(0.5), weights=2, lower=4, variance=deaths, integers=True
    )
    found = xrake.read_table("deaths.csv", ["cause", "race", "county"])
    for name in ("raked", "variance", "rounded"):
        assert_allclose(found[name], expected[name], 1e-8)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_monthly_means_with_float_labels(calendar):
    coords = {"time": xr.date_range("2001", periods=58, calendar=calendar), "lat": np.float32([0.1, 0.2])}
    xr.DataArray(np.ones((58, 2)), coords, name="pr").to_netcdf("pr.nc")
    Path("m.csv").write_text("Time;Lat;pr\n2001-01;0,1;2\n2001-02;0,1;3,5\n2001-01;0,2;4\n")
    invoke("rake pr.nc out.nc --margin m.csv --period time=month --how mean")
    assert_allclose(xr.load_dataset("out.nc").raked[[0, -1]], [[2, 4], [3.5, 1]])


def test_groups_and_trees_from_columns():
    Path("t.csv").write_text("county,sex,state,n\n01,f,A,1\n01,m,A,3\n02,f,B,2\n02,m,B,2\n")
    Path("s.csv").write_text("state,n\nA,8\nB,2\n")
    invoke("rake t.csv out.csv --dims county,sex --margin s.csv")
    assert pd.read_csv("out.csv").raked.tolist() == [2, 6, 1, 1]
    invoke("rake t.csv out.csv --dims county,sex --margin s.csv,upper=self")
    assert_allclose(pd.read_csv("out.csv").raked, [1, 3, 1, 1])
    Path("t.csv").write_text("node,parent,n\n1,,8\n2,1,1\n3,1,3\n")
    invoke("rake t.csv out.csv --dims node --var n --hierarchy node=parent")
    assert_allclose(pd.read_csv("out.csv").raked, [8, 2, 6])


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        (f"rake {TABLE}", 3, "--hard county=0"),
        ("check deaths.csv --dims cause,race,county", 3, "--consistency-tol"),
        ("check deaths.csv --dims cause,race,county --hard county=0 --json", 0, '"feasible": true'),
        (f"rake {TABLE} --hard county=0 --max-iter 1", 4, "--max-iter"),
        (f"rake {TABLE} --hard county=99", 2, "county=99"),
        (f"rake {TABLE} --hard county", 2, "NAME=VALUE"),
        (f"rake {TABLE} --aggregate county", 2, "NAME=VALUE"),
        (f"rake {TABLE} --aggregate none --json", 2, '"status": "bad_input"'),
        ("rake deaths.csv out.nc", 2, "--dims"),
        ("rake grid.nc out.nc", 2, "--var flux"),
        ("rake absent.nc out.nc", 2, "does not exist"),
        ("rake deaths.csv no/out.nc --dims cause,race,county", 1, "folder does not exist"),
    ],
)
def test_exit_codes(line, code, words):
    assert words in invoke(line, code)
    assert not Path("out.nc").exists()


@pytest.mark.parametrize("out", ["out.nc", "out.csv"])
def test_a_failing_disk(out):
    def fill_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    Path(out).write_text("old")
    before = set(Path().iterdir())
    ended = process(f"rake deaths.csv {out} --dims cause,race,county --hard county=0", preexec_fn=fill_disk)
    assert (ended.returncode, "Traceback" in ended.stderr) == (1, False)
    assert (Path(out).read_text(), set(Path().iterdir())) == ("old", before)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_kill_during_the_write(how):
    xr.DataArray(np.ones((600, 50)), dims=["a", "b"], name="v").to_netcdf("slow.nc")
    old, before = Path("slow.nc").read_bytes(), set(Path().iterdir())
    with subprocess.Popen(
        [COMMAND, "rake", "slow.nc", "slow.nc", "--margin", "9", "--chunks", "a=1"]
    ) as running:
        while running.poll() is None and not any(part.stat().st_size for part in Path().glob(".*.part")):
            time.sleep(0.005)
        running.send_signal(how)
    assert running.returncode in (-how, 128 + how)
    for _ in range(500):
        time.sleep(0.01 * (set(Path().iterdir()) != before))
    assert (Path("slow.nc").read_bytes(), set(Path().iterdir())) == (old, before)


def test_columns_that_two_tables_share():
    Path("t.csv").write_text("k,g,n,w\na,1.1,1,1\nb,1.1,3,2\nc,1.10,5,1\n")
    Path("s.csv").write_text("g,n,w\n1.1,20,1\n1.10,22,1\n")
    invoke("rake t.csv out.csv --dims k --var n --margin s.csv")
    assert pd.read_csv("out.csv").raked.tolist() == [5, 15, 22]


def test_a_suppressed_column_names_its_line():
    Path("t.csv").write_text("k,v\na,Suppressed\nb,Suppressed\nc,12\n")
    assert "--na-values Suppressed" in invoke("rake t.csv out.csv --dims k --var v --margin 3", 2)
