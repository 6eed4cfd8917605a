"""Every chunked call gives what the same call gives in memory, on each scheduler."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from xarray.groupers import TimeResampler

import xrake
from tests import workloads
from tests.reference import fast_paths
from xrake import Margin, engine


def never(*arguments, **keywords):
    raise AssertionError("the call computed something")


ISLAND = xrake.tutorial.emissions(2.5)
FLUX, AREA, NATIONAL = ISLAND.flux, ISLAND.area, ISLAND.totals.rename(nation="country")
GRID = {"lat": 4, "lon": 9}
DEATHS = xr.concat([xrake.tutorial.mortality(3, 5, n) for n in range(3)], pd.Index([1, 2, 3], name="year"))
TABLE, SIDES = workloads.two_way(12, 9, 1)
CUT = {"row": 6, "column": 5}
DAYS = xr.DataArray(
    np.arange(180.0).reshape(90, 2), {"time": xr.date_range("2001", periods=90), "site": ["p", "q"]}
)
MONTHS = (DAYS + 1).resample(time="MS").mean().drop_attrs()
DRY = DAYS.where(DAYS.time.dt.month != 2, 0)
BY_MONTH = Margin(MONTHS, by={"time": TimeResampler("MS")}, how="mean")
BY_LAT = (FLUX * AREA).sum("lon").drop_attrs()
SOFT = Margin(BY_LAT, weights=2.0)

CASES = {
    "batch": (DEATHS, {"year": 1}, None, {"hard": {"county": 0}, "draws": "draw"}),
    "gathered": (
        DEATHS,
        {"county": 2, "draw": 2},
        None,
        {"hard": {"county": 0}, "draws": "draw", "uncertainty": "monte_carlo"},
    ),
    "two passes": (FLUX, GRID | {"sector": 1}, NATIONAL, {"measure": AREA}),
    "variance": (FLUX, GRID, Margin(NATIONAL[:, 1:], variance=9e6), {"measure": AREA, "variance": FLUX / 9}),
    "two margins": (FLUX, GRID, [NATIONAL, SOFT], {"measure": AREA, "weights": 3}),
    "signed": (FLUX - 0.3, GRID, NATIONAL, {"measure": AREA, "loss": "gras"}),
    "spread": (DRY, {"time": 25, "site": 1}, BY_MONTH, {"unreachable": "spread", "variance": 1.0}),
    "skip": (DRY, {"time": 25}, BY_MONTH, {"unreachable": "skip", "variance": 1.0}),
    "other labels": (
        FLUX,
        GRID,
        NATIONAL.assign_coords(sector=["transport", "ships"]),
        {"measure": AREA, "unreachable": "skip"},
    ),
    "coefficients": (FLUX, GRID, Margin(ISLAND.totals, coefficients=ISLAND.share), {"measure": AREA}),
    "iterated": (TABLE.where(TABLE > 0.3, 0), CUT, [SIDES[0], SIDES[1] * (1 + 1e-7)], {}),
    "iterated, bounded": (
        TABLE / 150,
        CUT,
        SIDES,
        {"loss": "chi2", "weights": TABLE + 1, "lower": 0, "upper": 0.03},
    ),
    "iterated, grouped": (
        FLUX,
        GRID,
        [NATIONAL, SOFT],
        {"measure": AREA, "weights": AREA / 5e4, "unreachable": "skip"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_same_as_in_memory(name, scheduler):
    data, chunks, margins, options = CASES[name]
    limit = {"xrake.gather-limit": 50} if "iterated" in name or name == "two passes" else {}
    with dask.config.set(limit, scheduler=never):
        lazy = data.chunk(chunks).rake(margins, **options)
    assert lazy.raked.chunks is not None
    expected, found = data.rake(margins, **options), lazy.compute()
    assert set(expected) - set(found) <= {"covariance"}
    for key in set(found) - {"iterations", "residual"}:
        assert found[key].dims == expected[key].dims
        assert found[key].dtype == lazy[key].dtype == expected[key].dtype
        if not (key.startswith("multiplier") and "iterated" in name):
            assert_allclose(
                found[key], expected[key], 1e-7, 1e-9 * abs(expected[key]).fillna(0).max().item(), err_msg=key
            )
    assert found.residual.max() <= 1e-10


def test_errors_keep_their_labels(scheduler):
    negative = FLUX.copy()
    negative[1, 5, 8] = -1
    with pytest.raises(xrake.InputError, match=r"sector='transport', lat=48.75, lon=11.25"):
        negative.chunk(GRID).rake(NATIONAL, measure=AREA).compute()
    with pytest.raises(xrake.InfeasibleError, match=r"time=2001-02-01, site='q'"):
        DRY.chunk(time=25).rake(BY_MONTH).compute()
    with pytest.raises(xrake.InfeasibleError, match="sector='ships'"):
        FLUX.chunk(GRID).rake(
            NATIONAL.assign_coords(sector=["transport", "ships"]).chunk(), measure=AREA
        ).compute()
    with dask.config.set({"xrake.gather-limit": 50}):
        lazy = TABLE.chunk(CUT).rake([SIDES[0], 2 * SIDES[1]])
    with pytest.raises(xrake.InfeasibleError, match=r"contradict each other:\n.*(row|column)="):
        lazy.compute()


def test_each_chunk_is_solved_once(monkeypatch):
    calls, solve = [], engine.solve
    monkeypatch.setattr(engine, "solve", lambda *given: calls.append(1) or solve(*given))
    result = DEATHS.chunk(year=1).rake(hard={"county": 0}, draws="draw")
    result.compute(scheduler="synchronous")
    assert len(calls) == 3


def test_what_cannot_be_gathered_says_how_to_rechunk():
    with (
        dask.config.set({"xrake.gather-limit": 50}),
        pytest.raises(xrake.InputError, match=r"chunk\({'county': -1}\)"),
    ):
        DEATHS.chunk(county=2).rake(hard={"county": 0}, draws="draw")


def test_summary_of_a_lazy_result():
    lazy, eager = (
        data.rake(NATIONAL, measure=AREA, variance=1.0).rake.summary() for data in (FLUX.chunk(GRID), FLUX)
    )
    assert [move["labels"] for move in lazy.moved] == [move["labels"] for move in eager.moved]
    assert (lazy.totals, lazy.unknown) == (eager.totals, eager.unknown)


def test_a_chunked_mask_that_matches_nothing():
    lazy = FLUX.chunk(GRID).rake(
        NATIONAL.assign_coords(country=list("wxyz")), measure=AREA, unreachable="skip"
    )
    with pytest.raises(xrake.InputError, match="none of the labels"):
        lazy.compute()


def test_a_chunked_mask_needs_a_margin_with_labels():
    margin = Margin(xr.DataArray([1.0, 2], dims="g"), by={"g": (TABLE > 1).astype(int).chunk(CUT)})
    with pytest.raises(xrake.InputError, match="has no labels on 'g'"):
        TABLE.rake(margin).compute()


@pytest.mark.parametrize("route", ["chunks", "slabs"])
def test_one_array_of_regions_may_group_two_dims(route):
    zones = list("abcdefgh")
    region = xr.DataArray([1, 1, 1, 2, 2, 2, 2, 2], {"zone": zones})
    trips = xr.DataArray(np.arange(1.0, 65).reshape(8, 8), {"origin": zones, "destination": zones})
    totals = xr.DataArray([100.0, 200], {"region": [1, 2]})
    margins = [Margin(totals, by={"region": region.rename(zone=dim)}) for dim in trips.dims]
    with fast_paths():
        raked = (trips.chunk(origin=2) if route == "chunks" else trips).rake(margins).raked.compute()
    for dim in trips.dims:
        assert_allclose(np.add.reduceat(raked.sum(dim).values, [0, 3]), totals)
