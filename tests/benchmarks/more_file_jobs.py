"""Five jobs from file to file, in other formats and shapes, that xrake was not tuned on."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.benchmarks.file_jobs import Job, beyond_the_start


def long_parquet(seed=0):
    """Three million rows by area, age and year, to totals by area and by age in each year."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [range(1, 3001), range(1, 101), range(2010, 2020)], names=["area", "age", "year"]
    )
    people = pd.Series(rng.lognormal(3, 1, len(index)), index, name="people")
    people.reset_index().to_parquet("in.parquet")
    truth = people * rng.lognormal(0, 0.2, len(index))
    for name in ("area", "age"):
        truth.groupby([name, "year"]).sum().to_csv(f"{name}.csv")
    script = """
import numpy as np, pandas as pd
t = pd.read_parquet("in.parquet")
margins = [pd.read_csv(f"{name}.csv", index_col=[0, 1]).people for name in ("area", "age")]
codes = [m.index.get_indexer(pd.MultiIndex.from_frame(t[m.index.names])) for m in margins]
w, gap = t.people.to_numpy(copy=True), 1
while gap > 1e-10:
    gap = 0
    for m, code in zip(margins, codes):
        factor = m.to_numpy() / np.bincount(code, w)
        w *= factor[code]
        gap = max(gap, abs(factor - 1).max())
t.assign(people=w).to_parquet("plain.parquet")
"""
    command = "rake in.parquet ours.parquet --dims area,age,year --margin area.csv --margin age.csv --replace"
    return Job(command, script, lambda name: pd.read_parquet(f"{name}.parquet").people.to_numpy())


def _field(rng, months, rows):
    step = 180 / rows
    coords = {
        "time": xr.date_range("2001", periods=months, freq="MS"),
        "lat": np.arange(-90 + step / 2, 90, step),
        "lon": np.arange(step / 2, 360, step),
    }
    return xr.DataArray(1 + rng.random((months, rows, 2 * rows), "f4"), coords, name="v")


def masked_zarr(seed=0):
    """Two years of a world at a quarter of a degree, to 200 regions' monthly totals."""
    rng = np.random.default_rng(seed)
    field = _field(rng, 24, 720)
    field.to_zarr("in.zarr", zarr_format=2)
    region = (1 + (field.lat + 90) // 18 * 20 + field.lon // 18).astype("i4").rename("region")
    region.to_netcdf("mask.nc")
    totals = xr.DataArray(
        rng.uniform(7e3, 9e3, (24, 200)), {"time": field.time, "region": np.arange(1, 201)}, name="v"
    )
    totals.to_netcdf("totals.nc")
    script = """
import numpy as np, xarray as xr
ds, totals = xr.open_zarr("in.zarr").load(), xr.load_dataarray("totals.nc").values
codes = xr.load_dataarray("mask.nc").values - 1
for layer, wanted in zip(ds.v.values, totals):
    layer *= (wanted / np.bincount(codes.ravel(), layer.ravel()))[codes]
ds.to_zarr("plain.zarr", mode="w", zarr_format=2)
"""
    command = "rake in.zarr ours.zarr --by region=mask.nc --margin totals.nc --replace"
    return Job(command, script, lambda name: xr.open_zarr(f"{name}.zarr").v.values)


def downscaled(seed=0):
    """A compressed year at a quarter of a degree, to sums on cells of two degrees."""
    rng = np.random.default_rng(seed)
    field = _field(rng, 12, 720)
    field.to_netcdf("in.nc", encoding={"v": {"zlib": True, "complevel": 1}})
    coarse = field.coarsen(lat=8, lon=8).sum()
    (coarse * rng.lognormal(0, 0.2, coarse.shape)).to_netcdf("coarse.nc")
    script = """
import xarray as xr
fine, coarse = xr.load_dataarray("in.nc"), xr.load_dataarray("coarse.nc")
factors = coarse.values / fine.coarsen(lat=8, lon=8).sum().values
fine.values *= factors.repeat(8, 1).repeat(8, 2)
fine.to_netcdf("plain.nc")
"""
    command = "rake in.nc ours.nc --margin coarse.nc --overlap lat,lon --replace"
    return Job(command, script, lambda name: xr.load_dataarray(f"{name}.nc").values)


def wide_matrix(seed=0):
    """A table of 1,500 origins by 1,500 destinations, with tabs, to its two margins."""
    rng = np.random.default_rng(seed)
    names = [f"zone{number:04}" for number in range(1500)]
    trips = pd.DataFrame(
        rng.lognormal(0, 1, (1500, 1500)).round(3) + 0.001, pd.Index(names, name="origin"), names
    )
    trips.to_csv("in.tsv", sep="\t", float_format="%.3f")
    truth = trips * rng.lognormal(0, 0.3, trips.shape)
    truth.sum(axis=1).rename("trips").to_csv("origins.csv")
    truth.sum().rename("trips").rename_axis("destination").to_csv("destinations.csv")
    script = """
import numpy as np, pandas as pd
t = pd.read_csv("in.tsv", sep="\\t", index_col=0)
rows, columns = (pd.read_csv(name, index_col=0).trips.to_numpy() for name in ("origins.csv", "destinations.csv"))
y, b = t.to_numpy(), np.ones(len(columns))
while True:
    a = rows / (y @ b)
    b, before = columns / (a @ y), b
    if abs(b / before - 1).max() < 1e-10:
        break
(t * np.outer(a, b)).to_csv("plain.tsv", sep="\\t")
"""
    command = (
        "rake in.tsv ours.tsv --dims origin,destination --wide destination --margin origins.csv "
        "--margin destinations.csv --replace"
    )
    return Job(command, script, lambda name: pd.read_csv(f"{name}.tsv", sep="\t", index_col=0).to_numpy())


def stata_survey(seed=0):
    """Half a million respondents in Stata's format, to two margins, written as CSV."""
    rng = np.random.default_rng(seed)
    count = 500_000
    table = pd.DataFrame({"w": rng.lognormal(3, 0.4, count), "income": rng.lognormal(9, 1, count).round()})
    table["tenure"] = pd.Categorical(rng.choice(["owns", "rents", "other"], count))
    table["district"] = rng.integers(1, 400, count).astype("i2")
    table.to_stata("in.dta", write_index=False)
    truth = table.w * rng.lognormal(0.1, 0.2, count)
    for name in ("tenure", "district"):
        truth.groupby(table[name], observed=True).sum().rename("homes").to_csv(f"{name}.csv")
    script = """
import numpy as np, pandas as pd
t = pd.read_stata("in.dta")
margins = [pd.read_csv(f"{name}.csv", index_col=0).homes for name in ("tenure", "district")]
codes, w, gap = [m.index.get_indexer(t[m.index.name]) for m in margins], t.w.to_numpy(copy=True), 1
while gap > 1e-10:
    gap = 0
    for m, code in zip(margins, codes):
        factor = m.to_numpy() / np.bincount(code, w)
        w *= factor[code]
        gap = max(gap, abs(factor - 1).max())
t.assign(raked=w).to_csv("plain.csv", index=False)
"""
    command = "rake in.dta ours.csv --var w --margin tenure.csv --margin district.csv --keep"
    return Job(command, script, lambda name: pd.read_csv(f"{name}.csv").raked.to_numpy())


def untuned_files():
    yield from beyond_the_start([long_parquet, masked_zarr, downscaled, wide_matrix, stata_survey])


SUITES = [untuned_files]
