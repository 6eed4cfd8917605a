"""Other people's files are raked, written and reread, in memory and in chunks on each scheduler."""

import runpy
from contextlib import nullcontext

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread
from numpy.testing import assert_allclose
from xarray.groupers import BinGrouper, TimeResampler

import xrake
from tests.shared import ROOT, SHARED, needs_shared
from xrake import Margin

NETCDF = SHARED / "data/netcdf"
DRY_MONTHS = ["location='Vancouver', time=1958-07", "location='Kugluktuk', time=2013-02"]


def read(name, chunks):
    return xr.open_dataset(NETCDF / name).chunk(chunks) if chunks else xr.load_dataset(NETCDF / name)


def close(found, expected, rtol=1e-9):
    found, expected = xr.align(found, expected, join="exact")
    assert_allclose(found, expected.transpose(*found.dims), rtol)


def sea(chunked):
    """Under the quadratic loss each zone's cells shift alike, by the gap in its mean."""
    chunks = {"lat": 40, "lon": 100}
    whole, data = read("oisst_reduced.nc", None), read("oisst_reduced.nc", chunked and chunks)
    zones, sst = BinGrouper(np.arange(-90, 91, 30)), whole.sst.astype(float)
    zone = ((sst.lat + 90) // 30).astype(int).rename("zone")

    def by_zone(values):
        return values.groupby(zone).sum(...).sel(zone=zone).drop_vars("zone")

    count, noise = by_zone(sst.notnull()), (whole.err**2).astype(float)
    means = xr.DataArray([0.0, 11, 26, 27, 13, -1], {"lat": np.arange(-75.0, 90, 30)})
    raked = sst + means.values[zone] * xr.ones_like(count) - by_zone(sst) / count
    variance = noise * (1 - 2 / count) + by_zone(noise) / count**2
    margin = Margin(means, by={"lat": zones}, how="mean")
    with data:
        yield (
            data.sst.rake(margin, loss="quadratic", variance=data.err**2),
            {"raked": raked, "variance": variance},
        )


def model_rain(chunked):
    """Each cell's months, which are stamped in the middle; some are dry and two cells are NaN."""
    rain = read("pr_day_360day.nc", None).pr.astype(float)
    means = rain.groupby("time.month").mean()
    factor = means.copy(data=np.random.default_rng(0).uniform(0.5, 2, means.shape))
    totals = (means * factor).rename(month="time").assign_coords(time=rain.time.values[15::30])
    raked = (rain.groupby("time.month") * factor).drop_vars("month")
    with read("pr_day_360day.nc", chunked and {"time": 200, "lat": 20}) as data:
        yield data.pr.rake(Margin(totals, by={"time": TimeResampler("MS")}, how="mean")), {"raked": raked}


def point_sources(chunked):
    whole = read("tno_char_labels.nc", None)
    codes = whole.emis_cat_code.values
    category = codes[whole.emission_category_index.values]
    totals = pd.Series([4.0, 3, 2, 1], codes[::-1])
    sums = whole.co2_ff.to_series().groupby(category).transform("sum")
    raked = whole.co2_ff * totals[category].to_numpy() / sums.to_numpy()
    margin = xr.DataArray(totals.to_numpy(), {"category": codes[::-1]})
    with read("tno_char_labels.nc", chunked and {"source": 12}) as data:
        yield data.co2_ff.assign_coords(category=("source", category)).rake(margin), {"raked": raked}


def counties(chunked):
    """Totals by state and group, and each county's own: the answer comes from alternate groupby scalings."""
    table = pd.read_csv(SHARED / "data/tables/midwest.csv", index_col="PID")
    people = table[["popwhite", "popblack", "popamerindian", "popasian", "popother"]].rename_axis(
        columns="group"
    )
    later = people * np.random.default_rng(0).uniform(0.8, 1.4, people.shape)
    by_state, by_county, raked = later.groupby(table.state).sum(), later.sum(axis=1), people
    for _ in range(150):
        raked = raked * (by_state / raked.groupby(table.state).sum()).loc[table.state].to_numpy()
        raked = raked.mul(by_county / raked.sum(axis=1), axis=0)
    labels = {name: ("PID", table[name].to_numpy(str)) for name in ("state", "county")}
    data = xr.DataArray(people).assign_coords(labels)
    data = data.chunk(PID=150) if chunked else data
    yield data.rake([xr.DataArray(by_state), xr.DataArray(by_county)]), {"raked": xr.DataArray(raked)}


def station_rain(chunked):
    example = runpy.run_path(str(ROOT / "examples/rain.py"))
    daily, means = example["read"](NETCDF)
    # The four years around one dry month.
    daily, means = (array.sel(time=slice("1957", "1960")) for array in (daily, means))
    data = daily.chunk(time=500, location=2) if chunked else daily
    with pytest.raises(xrake.InfeasibleError, match=DRY_MONTHS[0]):
        data.rake(example["as_margin"](means)).compute()
    yield data.rake(example["as_margin"](means), unreachable="spread"), {"raked": scaled_rain(daily, means)}


def scaled_rain(daily, means):
    own, wanted = (
        m.reindex(time=daily.time, method="ffill") for m in (daily.resample(time="MS").mean(), means)
    )
    return (daily * wanted / own.where(own > 0)).fillna(wanted).fillna(daily)


CASES = pytest.mark.parametrize("case", [sea, model_rain, point_sources, counties, station_rain])


def check(case, chunked, path):
    for result, expected in case(chunked):
        assert (result.raked.chunks is not None) == chunked
        result.to_netcdf(path)
        reread = xr.load_dataset(path)
        for name, values in expected.items():
            close(reread[name], values, 1e-7)
        assert (reread.solver_status == 0).all()
        assert reread.raked.encoding["dtype"] == np.float64
        assert "solved" in str(reread.rake.summary())
        if not chunked:
            xr.testing.assert_identical(reread, result)


@needs_shared
@CASES
def test_in_memory(case, tmp_path):
    check(case, False, tmp_path / "raked.nc")


@needs_shared
@CASES
def test_chunked(case, scheduler, tmp_path):
    # xarray's lock on the file needs a current client, and the fixture's is not the default one.
    with getattr(dask.config.get("scheduler"), "as_current", nullcontext)():
        check(case, True, tmp_path / "raked.nc")


@needs_shared
def test_rain_example(run_example, tmp_path, capsys):
    names = run_example("rain.py", NETCDF, tmp_path / "rain.nc")
    result, printed = xr.load_dataset(tmp_path / "rain.nc"), capsys.readouterr().out
    assert all(month in printed for month in DRY_MONTHS)
    assert result.given_monthly.size == 2304
    assert result.given_monthly.isnull().sum() == 101
    roles = result.role_monthly
    assert (roles == roles.flag_meanings.split().index("spread")).sum() == 2
    assert result.raked.dims == ("time", "location")
    assert result.raked.units == "mm day-1"
    close(result.raked, scaled_rain(names["daily"], names["means"]))


def test_emissions_example(run_example, tmp_path):
    names = run_example("emissions.py", tmp_path / "maps.png")
    island, parts = names["island"], names["parts"]
    measure = island.area * island.share
    factor = island.totals / (island.flux * measure).sum(["lat", "lon"])
    close(parts.where(measure > 0), (island.flux * factor).where(measure > 0))
    close(names["split"], island.flux * (factor * island.share).sum("nation"))
    close((names["blended"] * measure).sum(["lat", "lon"]), island.totals)
    assert imread(tmp_path / "maps.png").std() > 0
