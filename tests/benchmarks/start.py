"""What a fresh process waits for: the import, its first call, and the compiler."""

import os
import subprocess
import sys
import tempfile

import numpy as np

from tests.benchmarks.measure import SCRATCH, Row
from tests.shared import ROOT

RUNS = 5

# xarray loads dask, and numba with it, for its first array; that wait is not xrake's.
SMALL_CALL = """
import time, xarray
start = time.perf_counter()
import xrake
importing = time.perf_counter() - start
data = xrake.tutorial.mortality(3, 0)
from numba.core.event import install_recorder
with install_recorder("numba:compile") as compiled:
    start = time.perf_counter()
    data.rake(hard={"county": 0})
print(importing, time.perf_counter() - start, len(compiled.buffer))
"""

NATIONAL_CALL = """
import time, xrake
from tests import workloads
from tests.benchmarks.mortality import HARD, check
data = workloads.counties(3143)
start = time.perf_counter()
result = data.rake(hard=HARD)
print(time.perf_counter() - start)
check(data, result.raked)
"""

LOADING = """
import time, xrake
xrake.tutorial.mortality(3, 0)
start = time.perf_counter()
xrake.load_kernels()
print(time.perf_counter() - start)
"""


def fresh(script, **variables):
    """The numbers that a script prints in a new process, with these environment variables."""
    inherited = {name: value for name, value in os.environ.items() if name != "XRAKE_KERNELS"}
    command = [sys.executable, "-c", script]
    printed = subprocess.check_output(command, text=True, cwd=ROOT, env=inherited | variables)
    return np.array(printed.split(), float)


def start():
    importing, first, compiled = np.median([fresh(SMALL_CALL) for _ in range(RUNS)], axis=0)
    yield Row("`import xrake`, after xarray", importing, target="0.2 s", met=importing < 0.2)
    yield Row("a small first call", first, target="nothing compiled", met=not compiled)

    yield Row(
        "a first call on `counties(3143)`", np.median([fresh(NATIONAL_CALL).item() for _ in range(RUNS)])
    )

    with tempfile.TemporaryDirectory(dir=SCRATCH) as cache:
        compiling = fresh(LOADING, NUMBA_CACHE_DIR=cache).item()
        loading = np.median([fresh(LOADING, NUMBA_CACHE_DIR=cache) for _ in range(RUNS)])
    yield Row("`load_kernels()`, empty cache", compiling)
    yield Row("`load_kernels()`, warm cache", loading)


SUITES = [start]
