"""Each doubt: the mistake warns, both ways out are quiet, and so is a right call that looks like it."""

import re
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_allclose
from xarray.groupers import BinGrouper, TimeResampler

import xrake
from xrake import Margin

MONTHS = {"time": TimeResampler("MS")}
in_memory_and_chunked = pytest.mark.parametrize(
    "held",
    [lambda data: data, lambda data: data.chunk(-1), lambda data: data.chunk(2)],
    ids=["memory", "whole chunks", "cut"],
)


def doubted(pattern, call):
    """Return the message of the one warning, which the result must also keep."""
    with pytest.warns(xrake.RakeWarning, match=pattern) as caught:
        result = call().compute(scheduler="sync")
    assert len(caught) == 1
    assert result.doubts.all()
    assert len(result.rake.summary().warnings) == 1
    return str(caught[0].message)


def quiet(result):
    """Warnings are errors, so it is enough to compute."""
    result = result.compute(scheduler="sync")
    assert not result.doubts.any()
    return result.raked


def ones(**coords):
    return xr.DataArray(np.ones([len(labels) for labels in coords.values()]), coords, list(coords), "v")


def grid():
    return ones(lat=np.arange(6) + 0.5, lon=np.arange(6) + 0.5)


def days(start="2001-01-01", end="2001-02-28"):
    return ones(time=pd.date_range(start, end))


@in_memory_and_chunked
def test_a_coarser_grid(held):
    coarse = 2 * grid().coarsen(lat=3, lon=3).sum()
    doubted("2 of the 6 labels of 'lat'", lambda: held(grid()).rake(coarse))
    blocks = {dim: BinGrouper([0, 3, 6], right=False) for dim in coarse.dims}
    assert_allclose(quiet(held(grid()).rake(Margin(coarse, by=blocks))), 2)
    assert quiet(held(grid()).rake(coarse.reindex_like(grid()))).max() == 18


def test_age_groups_and_census_years():
    groups = xr.DataArray([2.0, 8, 10, 10], {"age": [0, 1, 5, 10]})
    doubted("labels of 'age'", lambda: ones(age=range(15), sex=["f", "m"]).rake(groups))
    annual = ones(year=range(2000, 2021), sex=["f", "m"])
    censuses = xr.DataArray([2.1, 2.2, 2.3], {"year": [2000, 2010, 2020]})
    assert_allclose(quiet(annual.rake(censuses)).sel(year=2010), 1.1)
    doubted("labels of 'year'", lambda: annual.rake(10 * censuses))


@in_memory_and_chunked
@pytest.mark.parametrize("lazy_mask", [False, True])
def test_a_cropped_grid(held, lazy_mask):
    mask = xr.where(grid().lon < 2, 1, 2).broadcast_like(grid())
    mask = mask.chunk(3) if lazy_mask else mask
    totals = xr.DataArray([12.0, 24], {"country": [1, 2]})
    west = held(grid().isel(lon=slice(3)))
    doubted("country 2, as little as 25.0%", lambda: west.rake(Margin(totals, by={"country": mask})))
    assert_allclose(quiet(west.rake(Margin(totals.where(totals < 20), by={"country": mask}))), 1)
    assert quiet(west.rake(Margin(totals, by={"country": mask.reindex_like(west)}))).max() == 4


@in_memory_and_chunked
def test_nan_steps_and_sea(held):
    rain = days() * ones(place=["land", "sea"]).where(lambda x: x.place == "land")
    totals = Margin(rain.sum("place").resample(time="MS").sum(), by=MONTHS)
    assert_allclose(quiet(held(rain).rake(totals)), rain)
    gaps = held(rain.where(rain.time >= np.datetime64("2001-01-28")))
    doubted("2001-01-01 .* 4 of 31 steps", lambda: gaps.rake(totals))
    assert quiet(gaps.rake(totals, missing="mask")).max() == 31 / 4


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize("by", ["resampler", "name", "coordinate"])
def test_a_part_of_a_year_under_any_grouping(how, by):
    def rake(data, **options):
        totals = xr.DataArray([1.0, 1], {"year": [2000, 2001]})
        if by == "coordinate":
            return data.assign_coords(year=data.time.dt.year).rake(Margin(totals, how=how), **options)
        if by == "name":
            return data.rake(Margin(totals, by="time.year", how=how), **options)
        totals = xr.DataArray([1.0, 1], {"time": pd.to_datetime(["2000-07-01", "2001-07-01"])})
        return data.rake(Margin(totals, by={"time": TimeResampler("YS")}, how=how), **options)

    whole = ones(time=pd.date_range("2000-01-01", periods=24, freq="MS"))
    quiet(rake(whole))
    doubted("only part of the periods 2000", lambda: rake(whole[11:]))
    quiet(rake(whole[11:].reindex_like(whole), missing="mask"))


def test_a_mean_bears_a_few_absent_days():
    means = Margin(
        xr.DataArray([2.0, 3], {"time": pd.to_datetime(["2001-01", "2001-02"])}), by=MONTHS, how="mean"
    )
    assert_allclose(quiet(days("2001-01-03").rake(means))[0], 2)


def test_a_selected_total():
    data = ones(year=[2020, 2021], shop=["a", "b"])
    totals = xr.DataArray([8.0, 12], {"year": [2020, 2021]})
    message = doubted("year=2021", lambda: data.rake(totals.sel(year=2021)))
    advice = re.search(r"\.drop_vars\(.*\)", message)[0]
    assert_allclose(quiet(data.rake(eval("totals.sel(year=2021)" + advice))), 3)
    assert_allclose(quiet(data.rake(totals.sel(year=[2021]))), [[1, 1], [6, 6]])
    assert_allclose(quiet(data.sel(year=2020).rake(totals.sel(year=2021))), 6)


def test_the_total_of_a_period_bears_the_stamp_of_its_first_step():
    january = days(end="2001-01-31")
    assert_allclose(quiet(january.rake(2 * january.resample(time="MS").sum()[0])), 2)
    doubted("time=2001-01-01", lambda: january.rake(january[0]))


@in_memory_and_chunked
@pytest.mark.parametrize("label", [None, "other"])
def test_respondents_outside_a_margin(held, label):
    def design(last):
        coords = {"sex": ("p", np.array(["f", "f", "m", "m", last], object)), "area": ("p", list("nsnsn"))}
        return held(xr.DataArray(np.ones(5), coords, ["p"]))

    census = {"sex": {"f": 6, "m": 4}, "area": {"n": 5, "s": 5}}
    doubted("margin 'sex' lacks", lambda: design(label).rake(census))
    quiet(design("m").rake(census))
    quiet(design("unknown").rake(census | {"sex": census["sex"] | {"unknown": np.nan}}))
    assert_allclose(quiet(design(label).rake(census | {"area": {"n": 7.5, "s": 5}}))[4], 2.5)


@in_memory_and_chunked
@pytest.mark.parametrize("attrs", [{"cell_methods": "area: time: mean (interval: 1 h)"}, {"units": "K"}])
def test_means_taken_as_sums(held, attrs):
    data = (280 * days()).assign_attrs(attrs)
    means = data.resample(time="MS").mean().assign_attrs(attrs)
    doubted("how='mean'", lambda: held(data).rake(Margin(means, by=MONTHS)))
    assert_allclose(quiet(held(data).rake(Margin(means, by=MONTHS, how="mean"))), 280)
    sums = data.resample(time="MS").sum().assign_attrs(attrs)
    assert_allclose(quiet(held(data).rake(Margin(sums, by=MONTHS))), 280)


def test_cell_measures():
    ice = xr.Dataset({"v": ("j", [90.0, 10], {"cell_measures": "area: size"}), "size": ("j", [1.0, 9])})
    mean = Margin(18.0, how="mean")
    doubted("measure='size'", lambda: ice.rake("v", mean))
    assert_allclose(quiet(ice.rake("v", mean, measure="size")), [90, 10])
    assert_allclose(quiet(ice.rake("v", mean, measure=1)).mean(), 18)
    # Counts add up whatever the sizes of their cells.
    assert_allclose(quiet(ice.rake("v", 200.0)), [180, 20])


@in_memory_and_chunked
@pytest.mark.parametrize("attrs", [{"valid_range": [0.0, 1000]}, {"valid_max": 1000.0}])
def test_values_outside_the_valid_range(held, attrs):
    x = held(xr.DataArray([10.0, 20, 30, 9999], dims="x", attrs=attrs))
    message = doubted("such as 9999", lambda: x.rake(60.0))
    masked = eval(re.search(r"x\.where\(.*\)", message)[0])
    assert_allclose(quiet(masked.rake(60.0)), [10, 20, 30, np.nan])


def test_a_packed_range_is_unpacked(tmp_path):
    data = xr.DataArray([280.0, 290], dims="x", name="v", attrs={"valid_range": np.int16([-100, 100])})
    packing = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 273.0, "_FillValue": -999}
    data.to_netcdf(tmp_path / "in.nc", encoding={"v": packing})
    assert_allclose(quiet(xr.load_dataarray(tmp_path / "in.nc").rake(570.0)), [280, 290])


@in_memory_and_chunked
@pytest.mark.parametrize("name", ["Total", "All ages", "both", "_T"])
def test_a_total_among_the_cells(held, name):
    data = held(xr.DataArray([40.0, 58, 100], {"group": ["a", "b", name]}))
    doubted(f"aggregate={{'group': '{name}'}}", lambda: data.rake(110.0))
    quiet(data.rake(110.0, aggregate={}))
    assert_allclose(quiet(data.rake(100.0, aggregate={"group": name}))[:2].sum(), 100)
    # "Both" is also an ordinary answer.
    quiet(held(data.copy(data=[40.0, 58, 15])).rake(110.0))


def test_a_total_among_sparse_cells():
    data = xr.DataArray(sparse.COO.from_numpy(np.array([40.0, 60, 0, 100])), {"g": ["a", "b", "c", "Total"]})
    with pytest.warns(xrake.RakeWarning, match="'Total'"):
        data.rake(110.0)


@in_memory_and_chunked
def test_negative_imputed_cells(held):
    data = held(xr.DataArray([4.0, 8, np.nan], dims="x"))
    doubted(r"x=2 \(-2\)", lambda: data.rake(10.0, missing="impute"))
    assert quiet(data.rake(10.0, missing="impute", lower=0))[2] == 0
    assert_allclose(quiet(data.rake(10.0, missing="impute", lower=-np.inf))[2], -2)


def test_row_numbers_that_pair_other_names():
    data = ones(row=[0, 1], k=["x", "y"]).assign_coords(name=("row", ["A", "B"]))
    totals = xr.DataArray([2.0, 4], {"row": [0, 1], "name": ("row", ["B", "A"])}, ["row"])
    doubted("its 'name' is 'B', 'A'", lambda: data.rake(totals))
    by_name = [array.swap_dims(row="name").drop_vars("row") for array in (data, totals)]
    assert_allclose(quiet(by_name[0].rake(by_name[1]))[:, 0], [2, 1])


@in_memory_and_chunked
def test_a_file_keeps_the_doubts(held, tmp_path):
    data = held(xr.DataArray([40.0, 60, 100], {"sex": ["f", "m", "Total"]}))
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="sync"):
        xrake.save(data.rake(110.0), tmp_path / "out.nc")
    assert re.search("Warning: .*Total", str(xrake.load(tmp_path / "out.nc").rake.summary()))


def test_no_check_computes_chunked_data():
    def refuse(*_, **__):
        raise AssertionError("computed")

    data = (days() * ones(g=["a", "b", "Total"])).assign_attrs(units="K", valid_max=9.0).chunk(time=9)
    with dask.config.set(scheduler=refuse):
        result = data.rake(Margin(days().resample(time="MS").sum(), by=MONTHS))
    assert result.doubts.chunks is not None


def test_steps_that_are_whole_in_their_own_way():
    weekdays = ones(time=pd.bdate_range("2001-01-01", "2001-03-30"))
    totals = Margin(weekdays.resample(time="MS").sum(), by=MONTHS)
    assert_allclose(quiet(weekdays.rake(totals)), 1)
    doubted("periods 2001-01-01 of", lambda: weekdays[3:].rake(totals))
    year = days(end="2001-12-31")
    assert_allclose(quiet(year.rake(Margin(year.groupby("time.season").sum(), by="time.season"))), 1)


def test_a_part_of_a_day():
    hours = ones(time=pd.date_range("2001-01-01", periods=36, freq="h"))
    doubted("periods 2 of", lambda: hours.rake(Margin({1: 24, 2: 24}, by="time.day")))


@in_memory_and_chunked
def test_nan_steps_with_no_grouping(held):
    data = ones(year=[2000, 2001], month=range(1, 13))
    data = held(data.where((data.year > 2000) | (data.month > 9)))
    with pytest.warns(xrake.RakeWarning, match="3 of 12 steps"):
        data.rake({"year": {2000: 12, 2001: 12}}).compute(scheduler="sync")
    quiet(data.rake({"year": {2000: np.nan, 2001: 12}}))


@pytest.mark.parametrize("fill", [0, np.nan])
def test_nan_steps_of_sparse_data(fill):
    rain = days(end="2001-01-31").where(lambda x: x.time.dt.day > 20)
    with pytest.warns(xrake.RakeWarning, match="11 of 31 steps"):
        rain.copy(data=sparse.COO.from_numpy(rain.values, fill_value=fill)).rake(31.0)


@pytest.mark.parametrize("frequency", ["YS", "YE", None])
def test_one_year_selected_for_months_of_several(frequency):
    data = ones(time=pd.date_range("2019-01-01", periods=36, freq="MS"))
    totals = (data.resample(time=frequency) if frequency else data.groupby("time.year")).sum()
    doubted("is labelled (time|year)=2019", lambda: data.rake(totals[0]))
    assert_allclose(quiet(data[:12].rake(totals[0])), 1)


def test_whole_months_by_year_and_month():
    data = days("2001-04-01", "2001-12-31")
    totals = data.groupby(["time.year", "time.month"]).sum()
    assert_allclose(quiet(data.rake(Margin(totals, by=["time.year", "time.month"]))), 1)


def test_age_groups_on_a_coordinate_and_uneven_single_ages():
    people = xr.DataArray(np.ones(20), {"age": ("p", np.arange(20))}, ["p"])
    doubted("4 of the 20 labels", lambda: people.rake({"age": dict.fromkeys([0, 5, 10, 15], 5)}))
    quiet(people.rake({"age": dict.fromkeys([1, 5, 18], 1)}))


def test_cropped_coefficients():
    coefficients = xr.concat([grid().lon < 2, grid().lon > 2], pd.Index(["w", "e"], name="region")) * 1.0
    totals = xr.DataArray([24.0, 12], {"region": ["e", "w"]})
    west = grid().isel(lon=slice(3))
    doubted("as little as 25.0%", lambda: west.rake(Margin(totals, coefficients=coefficients)))
    quiet(west.rake(Margin(totals.where(totals < 20), coefficients=coefficients)))


def test_a_mean_taken_as_a_sum_under_a_measure():
    data = (280 * days()).assign_attrs(cell_methods="time: mean")
    doubted("how='mean'", lambda: data.rake(281.0, measure=30))
    assert_allclose(quiet(data.rake(280.0 * 30 * 59, measure=30)), 280)


@pytest.mark.parametrize(
    ("dtype", "fill"), [("u2", 65535), ("i2", -32767), ("i4", -(2**31) + 1), ("f4", 9.96921e36)]
)
def test_a_default_fill_that_xarray_leaves(tmp_path, dtype, fill):
    data = xr.DataArray(np.array([10, 20, fill], dtype), dims="x", name="v")
    data.to_netcdf(tmp_path / "in.nc", encoding={"v": {"_FillValue": None}})
    with pytest.warns(xrake.RakeWarning, match="xrake.load"):
        xr.load_dataarray(tmp_path / "in.nc").rake(60.0, loss="quadratic")
    assert_allclose(quiet(xrake.load(tmp_path / "in.nc").v.rake(60.0)), [20, 40, np.nan])


def test_a_sum_does_not_have_the_range_of_its_cells():
    data = grid().assign_attrs(valid_max=2.0)
    assert_allclose(quiet(data.rake(data.sum(keep_attrs=True))), 1)


def test_a_combination_that_a_series_lacks():
    data = ones(sex=["f", "m"], age=["old", "young"])
    index = pd.MultiIndex.from_tuples([("f", "old"), ("f", "young"), ("m", "old")], names=["sex", "age"])
    doubted("absorb the gap", lambda: data.rake([pd.Series([3.0, 3, 4], index), 10.0]))
