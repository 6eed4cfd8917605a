"""Rake the Delaware tables of Ducellier et al. with their 100 draws, and write netCDF.

Usage: python examples/delaware.py FOLDER [OUT]

FOLDER holds observations.csv and margins.csv, from github.com/ADucellierIHME/Raking_paper.
"""

import argparse
from pathlib import Path

import pandas as pd

import xrake

CALL = {"aggregate": {"cause": "_all", "race": 1, "county": 0}, "hard": {"county": 0}}


def read(folder):
    """Both tables as one Dataset, with the state totals at race 1 (all races) and county 0."""
    counties = pd.read_csv(Path(folder) / "observations.csv")
    state = pd.read_csv(Path(folder) / "margins.csv").rename(columns={"value_agg_over_race_county": "value"})
    table = pd.concat([counties, state.assign(race=1, county=0)])
    return xrake.from_frame(table, dims=["cause", "race", "county", "samples"]).rename(value="deaths")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("out", nargs="?", default="delaware.nc")
    arguments = parser.parse_args()
    result = read(arguments.folder).rake("deaths", draws="samples", **CALL)
    print(result.rake.summary())
    result.to_netcdf(arguments.out)
    print(f"Wrote {arguments.out}")
