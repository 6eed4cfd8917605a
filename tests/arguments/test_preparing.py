"""The forms that arguments may take, and labels wherever they are held."""

import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from xarray import groupers
from xarray.groupers import BinGrouper, TimeResampler

import xrake
from tests.checks.test_doubts import MONTHS, days, in_memory_and_chunked, ones
from xrake import Margin


@in_memory_and_chunked
def test_batch_repeats_a_margin_or_the_data(held):
    data = xr.DataArray([[1.0, 3], [1, 1], [3, 2]], {"rep": [0, 1, 2], "k": ["a", "b"]})
    assert_allclose(held(data).rake(10.0, batch="rep").raked, 10 * data / data.sum("k"))
    zones = xr.DataArray([4.0, 8, 12], {"zone": list("xyz")})
    result = held(data[0]).rake(zones, batch=["zone"], variance=1.0)
    assert_allclose(result.raked, [[1, 3], [2, 6], [3, 9]])
    assert_allclose(result.variance[1], data[0].rake(8.0, variance=1.0).variance)


def test_the_label_zero_of_a_batch_is_no_total():
    data = xr.DataArray(np.tile([9.0, 1, 1, 1], (3, 1)), {"rep": [0, 1, 2], "k": [0, 1, 2, 3]})
    assert_allclose(data.rake(batch="rep").raked[:, 1:], 3)


@pytest.mark.parametrize("options", [{"batch": "nope"}, {"batch": "k", "aggregate": {"k": "a"}}])
def test_a_batch_that_cannot_be(options):
    with pytest.raises(xrake.InputError, match="batch"):
        ones(k=["a", "b"]).rake(1.0, **options)


@in_memory_and_chunked
def test_some_nan_are_unknowns(held):
    data = xr.DataArray([1.0, 2, np.nan, np.nan], dims="x", name="v")
    unknown = xr.DataArray([False, False, True, False], dims="x")
    assert_allclose(held(data).rake(10.0, missing=unknown).raked, [1, 2, 7, np.nan])
    both = xr.Dataset({"v": data, "hidden": unknown, "mask": unknown})
    assert_allclose(both.rake("v", 10.0, missing="hidden").raked[2], 7)
    assert both.rake("v", 10.0, missing="mask").raked[2].isnull()


@in_memory_and_chunked
@pytest.mark.parametrize(("uncovered", "value"), [("keep", 1), ("zero", 0), ("nan", np.nan)])
def test_cells_under_no_total(held, uncovered, value):
    data = ones(r=["a", "b", "c"], c=[1, 2, 3])
    result = held(data).rake({"r": {"a": 6, "b": np.nan}}, uncovered=uncovered, variance=1.0)
    assert_allclose(result.raked, [[2] * 3, [value] * 3, [value] * 3])
    assert_allclose(result.variance[1:], value)
    assert_allclose(result.uncovered, [0, 1, 1])


@pytest.mark.parametrize(("uncovered", "value"), [("zero", 0), ("nan", np.nan)])
def test_uncovered_in_every_output(uncovered, value):
    data = xr.DataArray([1.0, 2, 3, 4], {"g": ("x", list("aabb"))}, ["x"])
    totals = {"g": {"a": 6}}
    options = {"uncovered": uncovered, "variance": 0.01}
    result = data.rake(totals, integers=True, **options)
    assert_allclose(result.rounded, [2, 4, value, value])
    assert_allclose(result.covariance[2:], value)
    assert_allclose(result.covariance[:2, :2], data[:2].rake(6.0, variance=0.01).covariance)
    sampled = data.rake(totals, uncertainty="monte_carlo", samples=5, rng=0, **options)
    assert_allclose(sampled.raked_draws[:, 2:], value)
    with dask_iterating():
        weighted = data.chunk(2).rake(totals, uncovered=uncovered, weights=xr.ones_like(data))
        assert_allclose(weighted.raked, [2, 4, value, value])


def dask_iterating():
    import dask

    return dask.config.set({"xrake.gather-limit": 1, "scheduler": "sync"})


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_by_a_part_of_the_time(calendar):
    data = ones(time=xr.date_range("2000-01-01", periods=24, freq="MS", calendar=calendar))
    totals = xr.DataArray(np.arange(1.0, 13), {"month": np.arange(1, 13)})
    assert_allclose(data.rake(Margin(totals, by="time.month")).raked.groupby("time.month").sum(), totals)
    years = Margin({2000: 24, 2001: 36}, by={"year": "time.year"})
    assert_allclose(data.rake(years).raked, np.repeat([2, 3], 12))
    with pytest.raises(xrake.InputError, match=r"by='time\.month'"):
        data.rake(totals)


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pd.DataFrame.convert_dtypes])
def test_margins_from_pandas(convert):
    frame = pd.DataFrame({"sex": list("ffmm"), "area": list("nsns"), "w": [1.5, 2, 3, 4]})
    frame = convert(frame.astype({"area": "category"}))
    design = frame.to_xarray().set_coords(["sex", "area"]).w
    table = 2 * frame.groupby(["sex", "area"], observed=True).w.sum()
    for margin in (table, table.unstack(), table.groupby("sex").sum(), {"sex": {"m": 14, "f": 7}}):
        assert_allclose(design.rake(margin).raked, [3, 4, 6, 8])
    with pytest.raises(xrake.InputError, match="rename_axis"):
        design.rake(pd.Series([7.0, 14], ["f", "m"]))


@in_memory_and_chunked
@pytest.mark.parametrize("indexed", [False, True])
def test_stations_in_another_order(held, indexed):
    def stations(values, names, *dims):
        array = xr.DataArray(values, {"name": ("station", list(names))}, ["station", *dims])
        return array.set_xindex("name") if indexed else array

    data = held(stations(np.ones((3, 2)), "ABC", "k"))
    assert_allclose(data.rake(stations([6.0, 2, 4], "CAB")).raked[:, 0], [1, 2, 3])
    assert_allclose(data.rake(stations([6.0, 4], "CB")).raked[:, 0], [1, 2, 3])
    fixed = stations([np.inf, 1, 1], "CAB")
    assert_allclose(data.compute().rake(10.0, weights=fixed).raked[:, 0], [2, 2, 1])


def test_levels_by_name():
    zones = {"origin": ["a", "b"], "destination": ["a", "b"]}
    data = ones(**zones, mode=["bus", "car"])
    totals = xr.DataArray([[1.0, 2], [30, 4]], zones)
    other_way = totals.stack(pair=["destination", "origin"])
    stacked = data.stack(pair=["origin", "destination"])
    assert_allclose(stacked.rake(other_way).raked.sum("mode"), [1, 2, 30, 4])
    assert_allclose(data.rake(other_way).raked.sum("mode"), totals)
    assert stacked.rake.problem(other_way).operators().indexes["pair"].equals(stacked.indexes["pair"])


@in_memory_and_chunked
@pytest.mark.parametrize("dtype", ["i1", ">i4", "f8"])
def test_flag_meanings(held, dtype):
    flags = {"flag_values": [1, 2], "flag_meanings": "Sri_Lanka India"}
    mask = xr.DataArray(np.array([1, 1, 2, 2], dtype), dims="x", attrs=flags)
    totals = Margin({"India": 6, "Sri Lanka": 4}, by={"country": held(mask)})
    assert_allclose(held(xr.ones_like(mask, float).drop_attrs()).rake(totals).raked, [2, 2, 3, 3])


def test_sparse_weights_without_the_aggregate():
    data = xr.DataArray([12.0, 1, 2, 3], {"c": [0, 1, 2, 3]})
    weights = xr.DataArray(sparse.COO.from_numpy(np.ones(3)), {"c": [1, 2, 3]})
    assert_allclose(data.rake(weights=weights).raked, [12, 2, 4, 6])


@pytest.mark.parametrize("frequency", ["Y", "Q", "Q-NOV", "M", "W"])
@pytest.mark.parametrize("as_periods", [False, True])
def test_totals_by_periods(frequency, as_periods):
    periods = pd.period_range("2020-01-15", periods=3, freq=frequency)
    steps = pd.date_range(periods[0].start_time, periods[-1].end_time)
    data = ones(time=steps.to_period("D") if as_periods else steps)
    raked = data.rake(xr.DataArray([1.0, 2, 3], {"time": periods})).raked
    assert_allclose(pd.Series(raked.values).groupby(steps.to_period(frequency)).sum(), [1, 2, 3])


@pytest.mark.filterwarnings("ignore:The data covers only part")
@given(
    start=st.sampled_from(["2023-03-25 17:00", "2023-10-28 05:00", "2023-11-04 00:00", "2023-04-01 09:00"]),
    zone=st.sampled_from([None, "Europe/Berlin", "America/New_York", "Australia/Lord_Howe"]),
    frequency=st.sampled_from(["h", "2h", "6h", "7h", "D", "W", "MS"]),
    edge=st.sampled_from([None, "left", "right"]),
)
def test_periods_are_those_of_resample(start, zone, frequency, edge):
    data = ones(time=pd.date_range(start, periods=150, freq="30min", tz=zone))
    resampler = {"time": TimeResampler(frequency, closed=edge, label=edge)}
    totals = data.resample(resampler).sum()
    totals = totals * np.arange(1, totals.size + 1)
    assert_allclose(data.rake(Margin(totals, by=resampler)).raked.resample(resampler).sum(), totals)


@pytest.mark.skipif(not hasattr(groupers, "SeasonResampler"), reason="needs a newer xarray")
@pytest.mark.parametrize("seasons", [["JJAS"], ["DJF", "JJA"], ["DJF", "MAM", "JJA", "SON"]])
def test_seasons_are_those_of_resample(seasons):
    start = "2019-12-01" if "DJF" in seasons else "2020-01-01"
    data = ones(time=pd.date_range(start, periods=24, freq="MS"))
    resampler = {"time": groupers.SeasonResampler(seasons)}
    totals = data.resample(resampler).sum()
    totals = totals * np.arange(1, totals.size + 1)
    assert_allclose(data.rake(Margin(totals, by=resampler)).raked.resample(resampler).sum(), totals)


def with_bounds(values, edges, stamps):
    dataset = xr.Dataset(
        {"v": ("time", values), "edges": (("time", "nv"), np.c_[edges[:-1], edges[1:]])},
        {"time": ("time", stamps, {"bounds": "edges"})},
    )
    dataset.time.encoding["units"] = "days since 2001-01-01"
    return dataset


def test_bounds_decide_the_period(tmp_path):
    months = pd.date_range("2001-01-01", periods=3, freq="MS")
    totals = with_bounds([62.0, 84], months, months[1:])
    expected = np.repeat([2, 3], [31, 28])
    assert_allclose(days().rake(Margin(totals, by=MONTHS)).raked, expected)
    totals.to_netcdf(tmp_path / "totals.nc")
    from_file = xr.load_dataset(tmp_path / "totals.nc").v
    assert_allclose(days().rake(Margin(from_file, by=MONTHS)).raked, expected)

    edges = pd.date_range("2001-01-01", "2001-03-01")
    data = with_bounds(np.ones(59), edges, edges[1:])
    assert_allclose(data.rake("v", Margin(totals, by=MONTHS)).raked, expected)
    assert_allclose(data.rake("v", Margin({1: 62, 2: 84}, by="time.month")).raked, expected)
    at_the_start = with_bounds([1.0, 1], months, months[:-1])
    assert_allclose(at_the_start.rake("v", totals).raked, [62, 84])


def test_bins_of_intervals():
    people = xr.DataArray(
        [1.0, 4, 5, 5], {"age": pd.IntervalIndex.from_breaks([0, 1, 5, 10, 15], closed="left")}
    )
    totals = xr.DataArray([10.0, 20], {"age": [0, 5]})
    by = {"age": BinGrouper([0, 5, 15], right=False)}
    assert_allclose(people.rake(Margin(totals, by=by)).raked, [2, 8, 10, 10])
    with pytest.raises(xrake.InputError, match=r"cut through \[1, 5\)"):
        people.rake(Margin(totals, by={"age": BinGrouper([0, 3, 15], right=False)}))


def test_undecoded_unsigned_bytes():
    data = xr.DataArray(np.int8([10, 20, -56]), dims="x", name="v", attrs={"_Unsigned": "true"})
    with pytest.raises(xrake.InputError, match="decode_cf"):
        data.rake(230.0)
    assert_allclose(xr.decode_cf(data.to_dataset()).v.rake(230.0).raked, [10, 20, 200])


def test_bounds_that_are_lost_or_of_another_period(tmp_path):
    edges = pd.date_range("2001-01-01", periods=37, freq="MS")
    monthly = with_bounds(np.ones(36), edges, edges[1:])
    years = Margin({2001: 2, 2002: 3}, by="time.year", how="mean")
    with pytest.warns(xrake.RakeWarning, match="'edges' are not at hand"):
        monthly.v.rake(years)

    # Stamps that were moved by hand still point to the file's bounds.
    monthly.to_netcdf(tmp_path / "in.nc")
    moved = xr.load_dataset(tmp_path / "in.nc").v
    moved = moved.assign_coords(time=moved.time.copy(data=edges[:-1].values)).sel(time="2002")
    with pytest.warns(xrake.RakeWarning, match="if you have moved the stamps"):
        moved.rake(Margin({2002: 3}, by="time.year", how="mean"))

    quarter = with_bounds([180.0], edges[[0, 3]], edges[:1])
    with pytest.warns(xrake.RakeWarning, match="bounds from 2001-01-01 to 2001-04-01"):
        days(end="2001-03-31").rake(Margin(quarter, by=MONTHS))
    assert_allclose(days(end="2001-03-31").rake(Margin(quarter, by={"time": TimeResampler("QS")})).raked, 2)


def test_flags_on_both_sides():
    cover = ("x", [1, 1, 2, 2], {"flag_values": [1, 2], "flag_meanings": "crop tree"})
    theirs = ("cover", [1, 2], {"flag_values": [1, 2], "flag_meanings": "tree crop"})
    data = xr.DataArray(np.ones(4), {"cover": cover}, ["x"])
    assert_allclose(data.rake(xr.DataArray([6.0, 4], {"cover": theirs}, ["cover"])).raked, [2, 2, 3, 3])


def test_batch_takes_the_labels_of_every_margin():
    seed = ones(k=["a", "b"])
    by_zone = xr.DataArray([[1.0, 3], [4, 4]], {"zone": ["y", "z"], "k": ["a", "b"]})
    assert_allclose(seed.rake([by_zone.sum("k")[:1], by_zone], batch="zone").raked, by_zone)


def test_bounds_that_were_left_behind():
    months = pd.date_range("2001-01-01", periods=3, freq="MS")
    monthly = with_bounds([1.0, 1], months, months[:-1])
    daily = monthly.reindex(time=days().time.values, method="nearest")
    assert_allclose(daily.rake("v", Margin({1: 62, 2: 56}, by="time.month")).raked, 2)
    later = monthly.assign_coords(time=monthly.time.copy(data=months[:-1] + pd.DateOffset(years=1)))
    with pytest.warns(xrake.RakeWarning, match="The stamps decide"):
        raked = later.rake("v", Margin(xr.DataArray([2.0, 3], {"time": later.time.values}), by=MONTHS)).raked
    assert_allclose(raked, [2, 3])


def test_coordinates_that_differ_a_little_leave_the_positions():
    data = xr.DataArray(np.ones((3, 2)), {"lat": ("s", [10.12, 20, 30.7])}, ["s", "k"])
    totals = xr.DataArray([2.0, 4, 6], {"lat": ("s", np.float16([10, 20, 31]))}, ["s"])
    assert_allclose(data.rake(totals).raked[:, 0], [1, 2, 3])
    data = data.assign_coords(name=("s", ["Cork", "Kerry", "Mayo"]))
    with pytest.warns(xrake.RakeWarning, match="by position"):
        raked = data.rake(totals.assign_coords(name=("s", ["Cork", "Kerry", "Maigh Eo"]))).raked
    assert_allclose(raked[:, 0], [1, 2, 3])
