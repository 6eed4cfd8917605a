"""The HTML that a notebook shows."""

from xml.etree import ElementTree

import dask
import pytest
import xarray as xr

import xrake

HOSTILE = '<img src=x onerror="alert(1)"> & </table>'


def shown(thing):
    """The words that a browser would show. The parser refuses markup that is not well formed."""
    root = ElementTree.fromstring(thing._repr_html_())
    assert root.find(".//img") is None
    return " ".join(root.itertext())


@pytest.fixture
def data():
    return xr.DataArray([1.0, 3, 0], {HOSTILE: [HOSTILE, "b", HOSTILE * 2]}, name=HOSTILE)


def test_summary(data):
    words = shown(data.rake(8.0).rake.summary())
    assert HOSTILE in words and "1 solved" in words and "3 6 +100.0%" in words


def test_summary_with_a_warning():
    people = xr.DataArray([40.0, 60, 100], {HOSTILE: ["f", "m", "Total"]})
    with pytest.warns(xrake.RakeWarning):
        summary = people.rake(110.0).rake.summary()
    assert summary.warnings[0] in shown(summary)


def test_report(data):
    report = data.rake.problem(data + 1).check()
    assert shown(report).startswith("Infeasible") and report.unreachable[0] in shown(report)
    assert shown(data.rake.problem(8.0).check()).startswith("Feasible")


def test_problem(data):
    words = shown(data.rake.problem({"all": 8.0}))
    assert f"xrake.Problem {HOSTILE}" in words and "3 observed" in words


def test_a_chunked_problem_is_shown_without_being_loaded(data):
    problem = data.chunk().rake.problem(8.0)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        assert "entropic" in shown(problem)
