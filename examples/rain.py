"""Rake gridded daily rain to the monthly means of weather stations, and write netCDF.

Usage: python examples/rain.py FOLDER [OUT]

FOLDER holds nrcan_1950-2013.nc and ahccd_1950-2013.nc, from github.com/Ouranosinc/xclim-testdata.
"""

import argparse
from pathlib import Path

import xarray as xr
from xarray.groupers import TimeResampler

import xrake


def read(folder):
    """The gridded rain (time, location) and the stations' monthly means (location, time), in mm a day."""
    gridded = xr.load_dataset(Path(folder) / "nrcan_1950-2013.nc").pr.astype(float)
    stations = xr.load_dataset(Path(folder) / "ahccd_1950-2013.nc").pr.astype(float)
    # xrake matches dims by name, so their order is free. It converts no units: the grid is in mm a second.
    daily = (gridded * 86400).assign_attrs(long_name="precipitation", units=stations.units)
    # A month that lacks a day's reading has no mean, and its days stay as they are.
    return daily, stations.resample(time="MS").mean(skipna=False, keep_attrs=True)


def as_margin(means):
    return {"monthly": xrake.Margin(means, by={"time": TimeResampler("MS")}, how="mean")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("out", nargs="?", default="rain.nc")
    arguments = parser.parse_args()
    daily, means = read(arguments.folder)
    print(f"{means.size:,} months, {int(means.isnull().sum())} of them without a total.\n")
    try:
        daily.rake(as_margin(means))
    except xrake.InfeasibleError as error:
        print(f"No factor makes a dry month wet, so the default is an error:\n{error}\n")
    result = daily.rake(as_margin(means), unreachable="spread")
    print(f"With unreachable='spread':\n{result.rake.summary()}")
    result.to_netcdf(arguments.out)
    print(f"Wrote {arguments.out}")
