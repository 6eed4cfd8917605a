"""Seeded right calls, and each with one slip. A right call must be quiet, and a slip that can be told must not.

python -m tests.slips FIRST COUNT
"""

import collections
import sys
import warnings

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from xarray.groupers import TimeResampler

import xrake

GRAVE = 3
"""A slip counts if it moves some cell by more than this factor."""


def table(rng):
    """Counts by county and cause, with the truth behind them."""
    counties = [f"county {number}" for number in range(rng.integers(5, 40))]
    causes = [f"C{number:02}" for number in range(rng.integers(4, 12))]
    sizes = rng.lognormal(rng.uniform(4, 9), 1, (len(counties), 1)) * rng.lognormal(
        0, 0.7, (len(counties), len(causes))
    )
    truth = xr.DataArray(sizes, {"county": counties, "cause": causes}, name="deaths")
    data = truth * rng.lognormal(0, 0.1, truth.shape)
    return (data.round() if rng.random() < 0.5 else data), truth


def rain(rng):
    """Daily rain in mm/day at some stations, with the truth."""
    time = pd.date_range(f"{rng.integers(1980, 2020)}-01-01", periods=2 * 365 + 1)
    time = time[time.year < time[0].year + 2]
    season = 1.2 + np.sin(2 * np.pi * time.day_of_year.values / 365)
    shape = (len(time), rng.integers(1, 5))
    data = xr.DataArray(
        rng.gamma(0.5, 4, shape) * season[:, None], {"time": time, "station": np.arange(1, shape[1] + 1)}
    )
    return data.assign_attrs(units="mm/day"), data * rng.uniform(0.95, 1.05)


def people(rng):
    """A density in km-2, cell areas in km2, and a national count."""
    coords = {"lat": np.arange(40.5, 46), "lon": np.arange(0.5, 9)}
    data = xr.DataArray(rng.lognormal(4, 1.5, (6, 9)), coords, attrs={"units": "km-2"})
    area = xr.DataArray(12_300 * np.cos(np.radians(data.lat)) * xr.ones_like(data), attrs={"units": "km2"})
    return data, area, float((data * area).sum()) * rng.uniform(0.8, 1.25)


def in_utm(rng, code):
    """A projected grid, and its sums on a coarser one."""
    axes = {"y": 5e6 + 1e3 * np.arange(6), "x": 4e5 + 1e3 * np.arange(8)}
    fine = xr.DataArray(rng.lognormal(0, 1, (6, 8)), axes).assign_coords(
        crs=((), 0, pyproj.CRS(code).to_cf())
    )
    return fine, fine.coarsen(y=2, x=2).sum() * rng.lognormal(0, 0.1, (3, 4))


def monthly(values, how="sum"):
    return xrake.Margin(values, by={"time": TimeResampler("MS")}, how=how)


def with_units(array, units):
    return array.assign_attrs(units=units)


def on_any_scale(rng):
    """Right calls whose seeds are not the size of their totals."""
    data, truth = table(rng)
    margins = [truth.sum("county"), truth.sum("cause")]
    yield "ones", xr.ones_like(data), margins, {}
    yield "a sample", data.copy(data=rng.poisson(data * 10 ** rng.uniform(-2.5, -1.5)) + 1.0), margins, {}
    yield "shares", data / data.sum("cause"), margins[1], {}
    yield "night lights", (63 * (data / data.max()) ** 0.4).round() + 1, margins[1], {}
    yield "any multiple", data * 10 ** rng.uniform(-6, 6), margins, {}


def pairs(rng):
    """Yield a slip's name, the right call, and what the slip changes of (data, margins, options)."""
    data, truth = table(rng)
    by_cause = truth.sum("county")
    right = (with_units(data, "t"), with_units(by_cause, "t"), {})
    yield "thousands, under the same units", right, {1: with_units(by_cause / 1000, "t")}
    yield "another unit", right, {1: with_units(by_cause / 1000, "kt")}
    yield "thousands, with no units", (data, by_cause, {}), {1: by_cause / 1000}
    yield (
        "a mean for a sum",
        (data, xrake.Margin(truth.mean("county"), how="mean"), {}),
        {1: truth.mean("county")},
    )
    yield "a sum for a mean", (data, by_cause, {}), {1: xrake.Margin(by_cause, how="mean")}

    draws = data * xr.DataArray(
        rng.lognormal(0, 0.05, (rng.integers(10, 60), data.sizes["county"])), dims=["draw", "county"]
    )
    yield "draws= forgotten", (draws, by_cause, {"draws": "draw", "return_covariance": False}), {2: {}}
    models = draws.rename(draw="model")
    yield "batch= forgotten", (models, by_cause, {"batch": "model"}), {2: {}}

    name = str(rng.choice(["Yhteensä", "Ukupno", "合計", "Kenya"]))
    whole = xr.concat([data, data.sum("county").expand_dims(county=[name])], "county")
    yield "a total left in", (data, by_cause, {}), {0: whole}
    part = xr.concat([data[:3].sum("county").expand_dims(county=["North"]), data], "county")
    yield "a subtotal left in", (data, by_cause, {}), {0: part}
    square = data[:4, :4].drop_vars(["county", "cause"])
    yield "swapped axes", (square, square.sum("county"), {}), {1: square.sum("county").rename(cause="county")}

    daily, truth = rain(rng)
    means = with_units(truth.resample(time="MS").mean(), "mm/day")
    sums = with_units(truth.resample(time="MS").sum(), "mm")
    yield "monthly means for sums", (daily, monthly(means, "mean"), {}), {1: monthly(means)}
    yield "monthly means in mm/yr", (daily, monthly(sums), {}), {1: monthly(with_units(means * 365, "mm/yr"))}
    yield "by= forgotten", (daily, monthly(sums), {}), {1: sums}
    shifted = sums.assign_coords(time=sums.get_index("time").shift(6, "MS"))
    yield "a shifted period", (daily, monthly(sums), {}), {1: monthly(shifted)}

    density, area, count = people(rng)
    yield "areas in m2", (density, count, {"measure": area}), {2: {"measure": with_units(area * 1e6, "m2")}}
    yield "the measure forgotten", (density, count, {"measure": area}), {2: {}}

    fine, coarse = in_utm(rng, 32632)
    right = (fine, xrake.Margin(coarse, overlap=["y", "x"]), {})
    other = coarse.assign_coords(crs=((), 0, pyproj.CRS(int(rng.choice([32633, 32732, 3035]))).to_cf()))
    yield "another reference system", right, {1: xrake.Margin(other, overlap=["y", "x"])}
    yield (
        "a mask in another system",
        (fine, float(coarse.sum()), {"weights": fine}),
        {2: {"weights": fine.assign_coords(crs=other.crs)}},
    )


CANNOT_BE_TOLD = {"thousands, with no units", "swapped axes", "the measure forgotten"}
"""These are valid calls too: a seed on another scale, totals along the other dim, and a seed such as night lights."""


def attempt(data, margins, options):
    """Give the raked values, if any, and whether anything was said."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            return data.rake(margins, **options).raked, bool(said)
        except xrake.RakeError:
            return None, True


def verdicts(seed):
    """Yield each call's kind, with "quiet" or "false alarm" if it is right, and else "caught", "silent" or "slight"."""
    rng = np.random.default_rng(seed)
    for name, *call in on_any_scale(rng):
        yield f"right: {name}", "false alarm" if attempt(*call)[1] else "quiet"
    for name, right, changes in pairs(rng):
        expected, is_loud = attempt(*right)
        yield "right: before a slip", "false alarm" if is_loud else "quiet"
        found, is_loud = attempt(*(changes.get(place, item) for place, item in enumerate(right)))
        is_slight = (
            not is_loud and not (abs(np.log((found / expected).where(expected > 0))) > np.log(GRAVE)).any()
        )
        yield name, "caught" if is_loud else "slight" if is_slight else "silent"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    tally = collections.defaultdict(collections.Counter)
    for seed in range(first, first + count):
        for name, verdict in verdicts(seed):
            tally[name][verdict] += 1
    for name, counts in tally.items():
        print(f"{name}: {dict(counts)}")
