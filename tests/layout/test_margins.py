"""Groups, periods, coefficients, measures and trees, against groupby arithmetic and the dense reference."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from xarray.groupers import BinGrouper, TimeResampler

import xrake
from tests import reference
from xrake import Margin

ISLAND = xrake.tutorial.emissions(2.5)
NATIONAL = ISLAND.totals.rename(nation="country")
MONTHLY = {"time": TimeResampler("MS")}


def daily(calendar="standard", periods=365):
    time = xr.date_range("2001-01-01", periods=periods, calendar=calendar)
    return xr.DataArray(np.random.default_rng(0).gamma(1, 1, periods), {"time": time})


def test_fluxes_to_national_totals():
    result = ISLAND.flux.rake(NATIONAL, measure=ISLAND.area)
    factors = NATIONAL / (ISLAND.flux * ISLAND.area).groupby("country").sum()
    expected = ISLAND.flux * factors.reindex(country=["", *NATIONAL.country.values]).sel(
        country=ISLAND.country
    )
    assert_allclose(result.raked, expected, 1e-12)
    assert result.fitted_margin0.dims == ("sector", "country_margin0")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
@pytest.mark.parametrize("stamp", ["MS", "ME"])
def test_monthly_sums_on_any_calendar(calendar, stamp):
    rain = daily(calendar, 800).sel(time="2001")
    totals = (rain**2).resample(time=stamp).sum()
    factors = totals.values / rain.resample(time="MS").sum().values
    assert_allclose(
        rain.rake(Margin(totals, by=MONTHLY)).raked, rain * factors[rain.time.dt.month - 1], 1e-12
    )


def test_bins():
    values = xr.DataArray([1.0, 2, 3, 4], {"depth": [5.0, 15, 25, 35]})
    totals = 2 * values.groupby_bins("depth", [0, 20, 30]).sum()
    result = values.rake(Margin(totals, by={"depth": BinGrouper([0, 20, 30])}))
    assert_allclose(result.raked, [2, 4, 6, 4])
    assert result.uncovered == 0.4


def test_a_mix_of_margins_against_the_reference():
    rng = np.random.default_rng(0)
    y, truth, age = rng.lognormal(0, 0.3, (3, 12))
    coords = {"sex": ("person", list("mf" * 6)), "town": ("person", np.arange(12) // 4)}
    data, exact = (xr.DataArray(values, coords, ["person"]) for values in (y, truth))
    margins = [
        exact.groupby("sex").sum(),
        Margin(1.1 * exact.groupby("town").sum(), weights=2.0, variance=0.3),
        Margin(truth @ age, coefficients=xr.DataArray(age, dims="person")),
    ]
    matrix = np.vstack(
        [np.eye(12), data.sex == "f", data.sex == "m", np.arange(3)[:, None] == data.town.values, age]
    )
    weights = np.r_[np.ones(12), np.inf, np.inf, 2, 2, 2, np.inf]
    values = np.r_[y, (matrix @ truth)[12:] * [1, 1, 1.1, 1.1, 1.1, 1]]
    problem = data.rake.problem(margins)
    expected = reference.solve(matrix, values, weights, truth)[:12]
    slopes = [
        (reference.solve(matrix, values + 1e-6 * e, weights, truth)[:12] - expected) / 1e-6
        for e in np.eye(18)[14:17]
    ]
    assert_allclose(problem.solve().raked, expected, 1e-9)
    assert_allclose(problem.solve()["variance"], 0.3 * np.square(slopes).sum(0), 1e-4)
    assert_allclose(problem.sensitivity(to={"town": 1}, margin="margin1"), slopes[1], atol=1e-6)
    assert problem.check().feasible


def test_sparse_coefficients_are_like_dense_ones():
    import sparse

    share = ISLAND.share.transpose("lon", "nation", "lat")
    dense, thin = (
        ISLAND.flux.rake(Margin(ISLAND.totals, coefficients=c), measure=ISLAND.area).raked
        for c in (share, share.copy(data=sparse.COO(share.values)))
    )
    assert_allclose((dense * ISLAND.area * share).sum(["lat", "lon"]), ISLAND.totals, 1e-9)
    assert_allclose(thin, dense, 1e-12)


def test_rates_add_over_causes_and_average_over_people(deaths):
    people = xr.DataArray(
        np.random.default_rng(0).uniform(1e3, 1e4, (5, 3)), {"race": range(1, 6), "county": [1, 2, 3]}
    )
    filled = np.pad(people.values, ((1, 0), (1, 0)))
    filled[0] = filled.sum(0)
    filled[:, 0] = filled.sum(1)
    counts = deaths.rake(hard={"county": 0}, variance=deaths)
    rates = (deaths / filled).rake(hard={"county": 0}, variance=deaths / filled**2, measure=people)
    assert_allclose(rates.raked * filled, counts.raked, 1e-9)
    assert_allclose(rates["variance"] * filled**2, counts["variance"], 1e-7)


TREE = {"all": "all", "a": "all", "b": "all", "a1": "a", "a2": "a", "a21": "a2", "a22": "a2"}


def test_ragged_tree_crossed_with_another_dim():
    under = {"all": "b a1 a21 a22", "a": "a1 a21 a22", "a2": "a21 a22"}
    tree = [[leaf in under.get(node, node).split() for leaf in under["all"].split()] for node in TREE]
    matrix, rng = np.kron(tree, reference.summing_matrix((4,))), np.random.default_rng(0)
    truth = rng.lognormal(0, 1, 12)
    values, weights = matrix @ truth * rng.lognormal(0, 0.1, 28), np.ones(28)
    values[0], weights[0] = truth.sum(), np.inf
    coords = {"cause": list(TREE), "site": range(4), "parent": ("cause", list(TREE.values()))}
    data = xr.DataArray(values.reshape(7, 4), coords, ["cause", "site"])
    result = data.rake(hierarchy={"cause": "parent"}, aggregate={"site": 0}, hard={"cause": "all", "site": 0})
    assert_allclose(result.raked.values.ravel(), reference.solve(matrix, values, weights, truth), 1e-9)


@pytest.mark.parametrize(
    ("change", "words"), [({"a": "a21"}, "cycle through"), ({"b": "c"}, "unknown parents 'c'")]
)
def test_bad_tree(change, words):
    data = xr.DataArray(
        np.ones(7), {"cause": list(TREE), "parent": ("cause", list((TREE | change).values()))}, "cause"
    )
    with pytest.raises(xrake.InputError, match=words):
        data.rake(hierarchy={"cause": "parent"})


def test_near_misses_are_errors():
    flux, names = ISLAND.flux, NATIONAL.country.values
    for labels, words in [(np.char.upper(names), "case or padding"), (names.astype("S"), "bytes")]:
        with pytest.raises(xrake.InputError, match=words):
            flux.rake(NATIONAL.assign_coords(country=labels), measure=ISLAND.area)
    mask = ISLAND.country.reset_coords(drop=True).assign_coords(lat=ISLAND.lat + 1e-6)
    with pytest.raises(xrake.InputError, match="slightly different grid"):
        flux.rake(Margin(ISLAND.totals, by={"nation": mask}), measure=ISLAND.area)
    with pytest.raises(xrake.InputError, match="convert_calendar"):
        daily("noleap").rake(Margin(daily().resample(time="MS").sum(), by=MONTHLY))


def test_warnings():
    with pytest.warns(xrake.RakeWarning, match="only part of the periods 2001-02-01"):
        daily(periods=45).rake(
            Margin(xr.DataArray([1.0, 1], {"time": pd.to_datetime(["2001-01", "2001-02"])}), by=MONTHLY)
        )
    with pytest.warns(xrake.RakeWarning, match="'t km-2 yr-1', but margin 'margin0' is in 't yr-1'"):
        ISLAND.flux.rake(NATIONAL)


def test_yearly_totals_are_not_taken_for_january():
    rain = daily(periods=730)
    yearly = rain.resample(time="YS").sum()
    with pytest.raises(xrake.InputError, match=r"TimeResampler..YS"):
        rain.rake(yearly)
    with pytest.warns(xrake.RakeWarning, match="one in every 12 periods"):
        rain.rake(Margin(yearly, by=MONTHLY))
    with pytest.warns(xrake.RakeWarning, match="that step alone"):
        rain.swap_dims(time="record").rake(yearly)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize(
    "edges", [{}, {"closed": "right"}, {"label": "right"}, {"closed": "right", "label": "right"}]
)
def test_totals_labelled_by_the_resampler(edges, zone):
    start = "2000-01-01 01:00" if edges.get("closed") else "2000-01-01"
    times = pd.date_range(start, periods=72, freq="h")
    totals = pd.Series(1.0, times).resample("D", **edges).sum() * [2, 3, 4]
    times, totals = times.tz_localize(zone), totals.tz_localize(zone)
    margin = Margin(
        xr.DataArray(totals.values, {"time": totals.index}), by={"time": TimeResampler("D", **edges)}
    )
    assert_allclose(xr.DataArray(np.ones(72), {"time": times}).rake(margin).raked, np.repeat([2, 3, 4], 24))


@pytest.mark.skipif(not hasattr(xr.groupers, "SeasonResampler"), reason="needs a newer xarray")
def test_seasons():
    rain, seasons = daily(periods=400), {"time": xr.groupers.SeasonResampler(["DJF", "MAM", "JJA", "SON"])}
    totals = xr.DataArray([1.0, 2], {"time": pd.to_datetime(["2001-04-15", "2001-07-15"])})
    assert_allclose(
        rain.rake(Margin(totals, by=seasons)).raked.sel(time=slice("2001-06", "2001-08")).sum(), 2
    )
    with pytest.warns(xrake.RakeWarning, match="only part of the periods 2001-04-15"):
        rain[80:].rake(Margin(totals, by=seasons))


def test_doubtful_labels_warn():
    people = xr.DataArray(np.ones(3), {"age": ("p", [5, 30, 70])}, "p")
    with pytest.warns(xrake.RakeWarning, match="right=False"):
        people.rake(
            Margin(xr.DataArray([3.0, 7], {"age": [18, 65]}), by={"age": BinGrouper([0, 18, 65, 100])})
        )
    with pytest.warns(xrake.RakeWarning, match="total of every country"):
        ISLAND.flux.rake(NATIONAL.sel(country="Borea"), measure=ISLAND.area)
