"""Time the solve step of the authors' package. It runs in its own environment, which has pandas below 3.

Usage: python raking_peer.py TABLE.npy CACHE.pickle ANSWER.npy. It prints the seconds.
"""

import pickle
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from raking.experimental.data import DataBuilder
from raking.experimental.solver import DualSolver

DIMS = ["cause", "race", "county"]


def build(values):
    frame = pd.DataFrame(dict(zip(DIMS, np.indices(values.shape).reshape(3, -1), strict=True)))
    frame = frame.assign(value=values.ravel(), weights=np.where(frame.county == 0, np.inf, 1.0)).dropna()
    return DataBuilder(dim_specs=dict.fromkeys(DIMS, 0), value="value", weights="weights").build(frame)


def main(table, cache, answer):
    values = np.load(table)
    if not cache.exists():
        # Building takes minutes at national size, and is not what is timed.
        cache.write_bytes(pickle.dumps(build(values)))
    solver = DualSolver(distance="entropic", data=pickle.loads(cache.read_bytes()))
    start = time.perf_counter()
    solution = solver.solve()
    print(time.perf_counter() - start)
    cells = np.full(values.shape, np.nan)
    cells[tuple(solution[dim].astype(int) for dim in DIMS)] = solution["soln"]
    np.save(answer, cells[1:, 1:, 1:])


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
