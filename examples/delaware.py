"""Rake the Delaware tables of Ducellier et al. with their 100 draws, to death rates with their 95% limits.

Usage: python examples/delaware.py FOLDER [OUT]

FOLDER holds observations.csv and margins.csv, from github.com/ADucellierIHME/Raking_paper.
"""

import argparse
from pathlib import Path

import xrake

PER = 100_000


def rake(folder):
    counties = xrake.read_table(Path(folder) / "observations.csv", ["cause", "race", "county", "samples"])
    state = xrake.read_table(Path(folder) / "margins.csv", ["cause", "samples"])
    result = counties["value"].rake(
        state["value_agg_over_race_county"],
        aggregate={"cause": "_all", "race": 1},
        hard=False,
        draws="samples",
        confidence=0.95,
    )
    # The authors' column "upper" is the population.
    people = counties["upper"].mean("samples")
    rates = {f"rate{end}": PER * result[f"raked{end}"] / people for end in ("", "_lower", "_upper")}
    return result.assign({name: rate.assign_attrs(units="1e-5") for name, rate in rates.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("out", nargs="?", default="delaware.nc")
    arguments = parser.parse_args()
    result = rake(arguments.folder)
    print(result.rake.summary())
    print(
        result[["rate", "rate_lower", "rate_upper"]]
        .sel(cause="_all", race=1, drop=True)
        .to_dataframe()
        .round()
    )
    xrake.save(result, arguments.out)
    print(f"Wrote {arguments.out}")
