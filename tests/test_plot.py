import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import xrake


@pytest.fixture
def result():
    deaths = xrake.tutorial.mortality(3, 20).assign_attrs(units="people")
    return deaths.assign_coords(race=["0", *"vwxyz"]).rake(hard={"county": 0}, draws="draw")


def test_scatter(result):
    ax = pyplot.subplots()[1]
    artist = result.sel(county=1).rake.plot.scatter(ax=ax)
    assert_allclose(artist.get_offsets()[:, 1], result.raked.sel(county=1).values.ravel())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("observed deaths [people]", "raked deaths [people]")
    grid = result.rake.plot.scatter(col="county", hue="cause", xscale="log", yscale="log")
    assert [len(axes.collections) for axes in grid.axs.flat] == [4] * 4


def test_intervals(result):
    part = result.sel(county=1, cause=2)
    bars = part.rake.plot.intervals().lines[2][0].get_segments()
    assert_allclose([top[1] - low[1] for low, top in bars], 2 * 1.959964 * part.standard_error, 1e-6)
    assert result.rake.plot.intervals(col="county", hue="cause").axs.size == 4


def test_adjustment(result):
    part = result.sel(county=1)
    mesh = part.rake.plot.adjustment()
    assert_allclose(mesh.get_array(), 100 * (part.raked / part.observed - 1))
    assert [label.get_text() for label in mesh.axes.get_xticklabels()] == ["0", *"vwxyz"]
    assert result.rake.plot.adjustment(relative=False).axs.size == 4
    pyplot.figure()
    assert len(part.rake.plot.adjustment(hue="cause")) == 4


def test_influence(deaths):
    row = deaths.rake.problem(hard={"county": 0}).sensitivity(of={"cause": 1, "race": 1, "county": 1})
    mesh = row.sel(county=1).rake.plot.influence()
    assert_allclose(mesh.get_array(), row.sel(county=1))
    assert np.isclose(mesh.norm.vmin, -mesh.norm.vmax)
    assert row.rake.plot.influence(col="county").axs.size == 4


def test_what_cannot_be_drawn(table):
    with pytest.raises(xrake.InputError, match="no variance"):
        table.rake().rake.plot.intervals()
    with pytest.raises(xrake.InputError, match="not a result"):
        table.to_dataset(name="t").rake.plot.scatter()


def test_keywords_under_any_alias(result):
    part = result.sel(county=1, cause=2)
    assert part.rake.plot.intervals(markersize=8).lines[0].get_markersize() == 8
    assert part.rake.plot.scatter(lw=2).get_linewidth() == 2
    assert part.rake.plot.adjustment(y="race")[0].axes.get_ylabel() == "race"
