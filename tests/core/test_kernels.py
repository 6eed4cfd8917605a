"""How the compiled kernels come to be there, each time in a process of its own."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import xrake
from tests.shared import ROOT

PRELUDE = """
import xarray, xrake
from numba.core import event
from tests import workloads
from xrake.core.kernels import loader

compiled = event.RecordingListener()
event.register("numba:run_pass", compiled)
"""


def run(script, **environment):
    """Run a script with warnings as errors, and return what it prints."""
    environment = os.environ | {"XRAKE_KERNELS": "1", "PYTHONPATH": str(ROOT)} | environment
    command = [sys.executable, "-W", "error::ResourceWarning", "-P", "-c", PRELUDE + textwrap.dedent(script)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_no_call_compiles_and_the_kernel_arrives_by_itself(tmp_path):
    script = """
    data = workloads.counties(3143)
    first = data.rake(hard={"county": 0}).raked
    while not loader._compilers and not loader._loaded:
        data.rake(hard={"county": 0})
    print(len(loader._compilers) > 0)
    for compiler in list(loader._compilers.values()):
        compiler.wait()
    last = data.rake(hard={"county": 0}).raked
    print(loader._loaded["tiles"] is not None, len(compiled.buffer), float(abs(last / first - 1).max()) < 1e-12)
    for compiler in loader._compilers.values():
        compiler.wait()
    """
    assert run(script, NUMBA_CACHE_DIR=str(tmp_path)) == ["True", "True", "0", "True"]
    # The next process finds the cache.
    assert run(script, NUMBA_CACHE_DIR=str(tmp_path)) == ["False", "True", "0", "True"]


def test_small_problems_load_nothing(tmp_path):
    script = """
    loader._LOAD_SECONDS = 0
    workloads.counties(30).rake(hard={"county": 0})
    print(len(loader._loaded), len(loader._compilers))
    """
    assert run(script, NUMBA_CACHE_DIR=str(tmp_path)) == ["0", "0"]


def test_the_kernels_can_be_turned_off(tmp_path):
    script = """
    xrake.load_kernels()
    workloads.counties(30_000).rake(hard={"county": 0})
    print(len(loader._loaded), len(loader._compilers))
    """
    assert run(script, NUMBA_CACHE_DIR=str(tmp_path), XRAKE_KERNELS="0") == ["0", "0"]


def test_kernels_are_not_run_by_the_interpreter():
    script = "print(loader.kernel('tiles', seconds=1), len(loader._compilers))"
    assert run(script, NUMBA_DISABLE_JIT="1") == ["None", "0"]


def test_a_process_forked_while_kernels_load_does_without_them():
    script = """
    loader._lock.acquire()
    loader._after_fork()
    print(loader.kernel("tiles", seconds=1), len(loader._compilers))
    """
    assert run(script) == ["None", "0"]


def test_kernels_work_where_no_usual_cache_can_be_written(tmp_path):
    # A file in the place of each folder stops even a user who may write anywhere.
    package = tmp_path / "xrake"
    shutil.copytree(Path(xrake.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "core" / "kernels" / "__pycache__"
    blocked.touch()
    script = """
    loader.kernel("products", seconds=1)
    loader._compilers["products"].wait()
    print(loader.kernel("products", seconds=1) is not None, len(compiled.buffer), xrake.__file__)
    """
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    printed = run(script, PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)]), **homes)
    assert printed == ["True", "0", str(package / "__init__.py")]


def test_kernels_work_on_workers(client):
    client.run(xrake.load_kernels)

    def rake():
        from unittest import mock

        from tests import workloads

        with mock.patch("xrake.core.solvers.iterations._by_newton", side_effect=AssertionError):
            return float(workloads.counties(500).rake(hard={"county": 0})["residual"])

    assert client.submit(rake).result() < 1e-10
