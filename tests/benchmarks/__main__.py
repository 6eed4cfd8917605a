"""Run the benchmarks, check every answer, and print the table: python -m tests.benchmarks [SUITE ...]."""

import argparse

import xrake
from tests.benchmarks import (
    bounded,
    coupled,
    dense,
    file_jobs,
    geo,
    growth,
    identities,
    linear,
    mesh,
    more_file_jobs,
    mortality,
    peers,
    realistic,
    regrid,
    start,
    study,
    tables,
    untuned,
)
from tests.benchmarks.measure import SCRATCH, Row

MODULES = (
    mortality,
    realistic,
    untuned,
    tables,
    linear,
    peers,
    dense,
    start,
    bounded,
    geo,
    regrid,
    coupled,
    study,
    mesh,
    identities,
    growth,
    file_jobs,
    more_file_jobs,
)
SUITES = {suite.__name__: suite for module in MODULES for suite in module.SUITES}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--plot", metavar="FILE", help="also draw the scaling plot")
    arguments = parser.parse_args()
    names = arguments.suites or list(SUITES)
    if unknown := set(names) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    SCRATCH.mkdir(parents=True, exist_ok=True)
    xrake.load_kernels()
    print(Row.HEADER)
    misses = []
    for name in names:
        for row in SUITES[name]():
            print(row, flush=True)
            if row.met is not None and not row.met:
                misses.append(f"Short of its target of {row.target}: {row.workload}")
    print("", *misses, sep="\n")
    if arguments.plot:
        mortality.draw_scaling(arguments.plot)
