"""A call means the same in memory, on chunks and from the command line."""

import pickle
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xrake
from tests import routes
from xrake.cli.main import main


@pytest.mark.parametrize("seed", range(25))
def test_every_route_gives_the_same(seed):
    assert set(routes.verdicts(seed).values()) <= {"same", "refused"}


@pytest.mark.parametrize("limit", [10, 10**6])
def test_no_task_matches_labels(seed, margins, limit):
    with dask.config.set({"xrake.gather-limit": limit}):
        lazy = seed.chunk(column=1).rake(margins)
    with mock.patch("xrake.layout.layout.Layout.__init__", side_effect=AssertionError):
        assert_allclose(lazy.raked.compute(scheduler="sync").sum("row"), margins[1])


def test_aggregates_are_served_across_chunks(table):
    with dask.config.set({"xrake.gather-limit": 4}):
        assert_allclose(table.chunk(b=2).rake().raked, table.rake().raked, 1e-8)


def test_one_task_holds_no_more_draws_than_the_limit():
    draws = xrake.tutorial.mortality(counties=3, draws=20)
    years = draws.expand_dims(year=np.arange(2001, 2007)).chunk(county=2)
    with dask.config.set({"xrake.gather-limit": 2 * draws.size}):
        lazy = years.rake(hard={"county": 0}, draws="draw", return_covariance=False)
    assert max(lazy.solver_status.chunksizes["year"]) <= 2


@pytest.mark.parametrize("chunks", [None, {"column": 2}])
def test_a_problem_pickles_at_any_time(seed, margins, chunks):
    problem = (seed.chunk(chunks) if chunks else seed).rake.problem(margins, variance=1.0)
    expected = seed.rake(margins, variance=1.0)
    for use in (repr, xrake.Problem.check, xrake.Problem.solve, xrake.Problem.jacobian):
        use(problem)
        xr.testing.assert_allclose(
            pickle.loads(pickle.dumps(problem)).solve().variance.compute(), expected.variance
        )


@pytest.mark.parametrize(
    "option", [{"arithmetic_broadcast": False}, {"arithmetic_join": "exact"}, {"keep_attrs": True}]
)
@pytest.mark.parametrize("chunks", [None, {"row": 1}])
def test_xarrays_options_change_nothing(seed, margins, option, chunks):
    measure = xr.DataArray([1.0, 2], {"row": seed.row})
    expected = seed.rake(margins, measure=measure)
    with xr.set_options(**option):
        found = (seed.chunk(chunks) if chunks else seed).rake(margins, measure=measure).compute()
        assert option.items() <= xr.get_options().items()
    xr.testing.assert_allclose(found, expected)


def test_an_index_of_another_kind_is_matched_by_its_values(seed):
    index = xr.indexes.RangeIndex.arange(0.0, 3.0, 1.0, dim="column")
    data = seed.drop_vars("column").assign_coords(xr.Coordinates.from_xindex(index))
    totals = xr.DataArray([27.0, 7, 10], {"column": [2.0, 1, 0]})
    assert_allclose(data.rake(totals).raked, [[2, 2, 9], [8, 5, 18]])


@pytest.mark.parametrize("name", [0, ("a", 1), "", "raked_", 1.5])
def test_any_name_of_a_dim(seed, margins, name):
    data = xr.DataArray(seed.values, dims=[name, "column"])
    totals = [xr.DataArray(margin.values, dims=[dim]) for margin, dim in zip(margins, data.dims, strict=True)]
    for array in (data, data.chunk({name: 1})):
        assert_allclose(array.rake(totals, variance=1.0).variance, seed.rake(margins, variance=1.0).variance)


def both_ways(data, totals, flags="", **options):
    """Rake two tables in Python and by a command. Give the raked values and the warnings, which must agree."""
    Path("in.csv").write_text(data)
    Path("totals.csv").write_text(totals)
    dims = data.split("\n")[0].split(",")[:-1]
    margin = "--margin totals.csv" if totals else ""
    ended = CliRunner().invoke(main, f"rake in.csv out.nc --dims {','.join(dims)} {margin} {flags}")
    assert ended.exit_code == 0, ended.output
    saved = xrake.load("out.nc")
    margins = xrake.read_table("totals.csv", totals.split("\n")[0].split(",")[:-1]).n if totals else None
    result = xrake.read_table("in.csv", dims).n.rake(margins, **options)
    assert_allclose(result.raked, saved.raked)
    assert result.rake.summary().warnings == saved.rake.summary().warnings
    return result.raked.values, result.rake.summary().warnings


@pytest.mark.filterwarnings("ignore::xrake.RakeWarning")
@pytest.mark.parametrize(
    "data, totals, raked, warning",
    [
        ("sex,n\nf,1\nm,2\n", "sex,n\nf,10\nm,20\nTotal,30\n", [10, 20], None),
        ("age,n\n1,1\n5,2\n", "age,n\n1,10\n5,20\nAll ages,31\n", None, None),
        ("age,n\n1,1\n5,2\n", "age,n\n1,10\n5,20\nTotal,31\n", [10, 20], "may be rounding"),
        ("sex,n\nf,1\nm,2\n", "sex,n\nBoth,6\n", [2, 4], None),
        ("fips,n\n01001,1\n01003,2\n", "fips,n\n1001,3\n1003,4\n", [3, 4], None),
        ("a,b,n\np,x,3\np,y,..\n", "a,n\np,6\n", [[6, np.nan]], "1 cells of in.csv are '..'"),
        ("a,b,n\n0,1,5\n0,2,9\n1,1,2\n1,2,4\n2,1,3\n", "", [[5, 9], [2, 4], [3, 5]], "such as a=2, b=2"),
    ],
)
def test_tables_mean_the_same_in_python(data, totals, raked, warning, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if raked is None:
        # A name that is not plainly a total must prove it by its number.
        with pytest.raises(AssertionError, match="All ages"):
            both_ways(data, totals)
        return
    found, said = both_ways(data, totals)
    assert_allclose(found, raked)
    assert [warning in message for message in said] == [True] * bool(warning)


def test_a_gap_that_was_filled_or_left_behind_is_no_doubt(tmp_path):
    (tmp_path / "in.csv").write_text("a,b,n\np,x,3\np,y,..\nq,x,1\nq,y,2\n")
    data = xrake.read_table(tmp_path / "in.csv", ["a", "b"]).n
    assert_allclose(data.sel(a="q").rake(6.0).raked, [2, 4])
    data[0, 1] = 6
    assert_allclose(data.rake(24.0).raked, [[6, 12], [2, 4]])


@pytest.mark.parametrize("limit", [4, 10**6])
def test_chunks_that_were_shuffled_first(seed, margins, limit):
    shuffled = seed.chunk(column=2).isel(column=[2, 0, 1])
    with dask.config.set({"xrake.gather-limit": limit}):
        for totals in (margins, margins[0]):
            assert_allclose(shuffled.rake(totals).raked.sortby("column"), seed.rake(totals).raked, 1e-8)
