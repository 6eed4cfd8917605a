import numpy as np
import pytest
import xarray as xr
from matplotlib import colors, pyplot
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
    factor = np.exp(1.959964 * part.standard_error / part.raked)
    assert_allclose(np.array(bars)[:, :, 1].T, [part.raked / factor, part.raked * factor], 1e-6)
    assert result.rake.plot.intervals(col="county", hue="cause").axs.size == 4


@pytest.mark.parametrize("confidence", [None, 0.8])
def test_intervals_of_monte_carlo_are_the_quantiles(confidence):
    values = np.random.default_rng(0).lognormal(0, [[1.0], [0.1]], (2, 500)) * [[0.4], [30]]
    deaths = xr.DataArray(values, {"county": ["a", "b"], "draw": np.arange(500)})
    result = deaths.rake(32.0, draws="draw", uncertainty="monte_carlo", confidence=confidence)
    bars = np.array(result.rake.plot.intervals().lines[2][0].get_segments())
    tail = (1 - (confidence or 0.95)) / 2
    assert_allclose(
        bars[:, :, 1].T, np.quantile(32 * values / values.sum(0), [tail, 1 - tail], 1, method="weibull")
    )


@pytest.mark.parametrize(
    "names", [["observed", "raked", "standard_error"], ["observed", "raked", "variance"]]
)
def test_a_result_that_is_cut_down_is_drawn_and_summarised(result, names):
    for part in (
        result[names],
        result[names].drop_attrs(),
        result.sel(cause=1),
        result.sel(cause=1, race="v", county=2),
    ):
        assert "Raked" in str(part.rake.summary())
    assert result[names].sel(cause=1, county=1).rake.plot.intervals()
    with pytest.raises(xrake.InputError, match="raked"):
        result[["observed"]].rake.summary()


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


def ones(n=20, **attrs):
    centres = np.arange(n) + 0.5
    return xr.DataArray(np.ones((n, n)), {"lat": centres, "lon": centres}, name="v", attrs=attrs)


def countries(west, east, island):
    """Rake two countries and an island of one cell, each by its factor."""
    data = ones()
    mask = xr.where(data.lon < 10, 1, 2).broadcast_like(data).copy()
    mask[0, 0] = 3
    totals = xr.DataArray([199 * west, 200 * east, island], {"country": [1, 2, 3]})
    return data.rake(xrake.Margin(totals, by={"country": mask}))


@pytest.mark.parametrize(
    ("factors", "limit", "extend"),
    [
        ((1.2, 0.8, 70), 20, "max"),
        ((1.2, 0.8, 1.5), 50, "neither"),
        ((1, 1, 1.5), 50, "neither"),
        ((1 + 1e-7, 1 - 1e-7, 1.5), 50, "neither"),
        ((1, 1, 1), 1, "neither"),
    ],
    ids=["one island", "no outlier", "only the island", "the island among rounding", "unchanged"],
)
def test_an_outlier_does_not_blank_the_map(factors, limit, extend):
    mesh = countries(*factors).rake.plot.adjustment()
    assert_allclose(mesh.get_clim(), (-limit, limit))
    assert mesh.colorbar.extend == extend


@pytest.mark.parametrize(
    ("keywords", "limits"),
    [
        ({"vmax": 5}, (-5, 5)),
        ({"vmin": -1, "vmax": 3}, (-1, 3)),
        ({"norm": colors.Normalize(-2, 7)}, (-2, 7)),
        ({"robust": False}, (-6900, 6900)),
        ({"levels": [-30, 0, 30]}, (-30, 30)),
        ({"vmax": None}, (-20, 20)),
    ],
)
def test_the_callers_scale_wins(keywords, limits):
    assert_allclose(countries(1.2, 0.8, 70).rake.plot.adjustment(**keywords).get_clim(), limits)


def test_a_map_with_no_values():
    result = countries(1, 1, 1)
    result["raked"] = result.raked * np.nan
    assert result.rake.plot.adjustment().get_clim() == (-1, 1)


@pytest.mark.parametrize("loss", ["additive", "quadratic"])
def test_a_shift_is_told_in_the_units_of_the_data(loss):
    result = ones(units="K").rake(600.0, loss=loss)
    mesh = result.rake.plot.adjustment()
    assert_allclose(mesh.get_array(), 0.5)
    assert mesh.colorbar.ax.get_ylabel() == "change of v [K]"
    assert_allclose(result.rake.plot.adjustment(relative=True).get_array(), 50)
    assert "1 -> 1.5 (+0.5 K)" in repr(result.rake.summary())


def test_data_of_both_signs_has_no_percentages():
    data = ones(units="t")
    data[0] = -1
    result = data.rake(400.0, loss="gras")
    assert_allclose(result.rake.plot.adjustment().get_array(), result.raked - data)
    assert not result.chunk(lat=5).rake.summary().relative
    assert "(+50.0%)" in repr(ones().rake(600.0).rake.summary())


def test_north_is_up_on_a_grid_of_whole_metres():
    data = xr.DataArray(np.ones((2, 3)), {"x": [100, 200], "y": [900, 800, 700]})
    axes = data.rake(7.0).rake.plot.adjustment().axes
    assert (axes.get_xlim(), axes.get_ylim()) == ((50, 250), (650, 950))


def wordy():
    """A result in which every text is long, and is math that matplotlib cannot parse."""
    bad = "$a_^$"
    coords = {
        dim: [f"{bad} manufacture of basic metals and other products {i}" for i in range(size)]
        for dim, size in {bad: 2, "sector": 5, "use": 14}.items()
    }
    attrs = {
        "long_name": f"{bad} tendency of the mass content of carbon dioxide" * 3,
        "units": f"{bad} m-2 s-1",
    }
    data = xr.DataArray(np.arange(1.0, 141).reshape(2, 5, 14), coords, attrs=attrs)
    data["use"].attrs["long_name"] = attrs["long_name"]
    return data.rake(12000.0, loss="additive", variance=1.0)


WORDY_PLOTS = {
    "map": lambda result: result.isel({"$a_^$": 0}).rake.plot.adjustment(),
    "maps": lambda result: result.rake.plot.adjustment(),
    "rows": lambda result: result.rake.plot.adjustment(row="$a_^$"),
    "lines": lambda result: result.rake.plot.adjustment(col="$a_^$", hue="sector"),
    "scatter": lambda result: result.rake.plot.scatter(hue="$a_^$", xscale="log"),
    "scatters": lambda result: result.rake.plot.scatter(col="$a_^$", hue="sector"),
    "intervals": lambda result: result.isel(use=0).rake.plot.intervals(col="$a_^$"),
    "rows and columns": lambda result: result.expand_dims(run=2).rake.plot.adjustment(col="run", row="$a_^$"),
    "influence": lambda result: result.raked.rake.plot.influence(),
}


@pytest.mark.parametrize("name", WORDY_PLOTS)
def test_labels_are_plain_and_fit(name):
    result = wordy()
    before = result.copy(deep=True)
    WORDY_PLOTS[name](result)
    figure = pyplot.gcf()
    figure.canvas.draw()
    box = figure.get_tightbbox()
    assert min(box.x0, box.y0) >= 0
    assert box.x1 <= figure.get_figwidth()
    assert box.y1 <= figure.get_figheight()
    xr.testing.assert_identical(result, before)


def test_the_callers_labels_and_layout_are_kept():
    result = countries(1.2, 0.8, 70)
    left, right = pyplot.subplots(1, 2)[1]
    left.set_title("$x^2$")
    place = left.get_position().bounds
    result.rake.plot.scatter(ax=left)
    mesh = result.rake.plot.adjustment(ax=right, cbar_kwargs={"label": "$y^2$"})
    assert (left.get_title(), mesh.colorbar.ax.get_ylabel()) == ("$x^2$", "$y^2$")
    assert left.get_position().bounds == place


def test_panels_share_the_scale_and_keep_their_names_apart():
    names = [f"a scenario with a very long name, number {i}" for i in range(2)]
    grid = countries(1.2, 0.8, 70).expand_dims(run=names).rake.plot.adjustment()
    assert_allclose(grid.cbar.mappable.get_clim(), (-20, 20))
    assert grid.cbar.extend == "max"
    assert [axes.get_title()[-1] for axes in grid.axs.flat] == ["0", "1"]


def test_a_stacked_dim():
    (line,) = ones(2).rake(6.0).stack(cell=["lat", "lon"]).rake.plot.adjustment()
    assert_allclose(line.get_ydata(), 50)
