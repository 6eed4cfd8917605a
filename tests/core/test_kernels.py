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


def test_a_call_gives_the_same_bits_whatever_the_cache_and_the_calls_before(tmp_path):
    script = """
    import hashlib, psutil
    loader.WORTH_LOADING["tiles"] = 50_000
    for count in (1000, 3143, 1000):
        raked = workloads.counties(count).rake(hard={"county": 0}).raked
        print(hashlib.md5(raked.values.tobytes()).hexdigest())
    print(*loader._loaded, len(psutil.Process().children()), len(compiled.buffer) > 0)
    """
    cold, warm = (run(script, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert cold[0] == cold[2]
    assert cold[:3] == warm[:3]
    assert (cold[3:], warm[3:]) == (["tiles", "0", "True"], ["tiles", "0", "False"])
    for cached in tmp_path.rglob("*.nbc"):
        cached.write_bytes(b"damaged")
    assert run(script, NUMBA_CACHE_DIR=str(tmp_path)) == cold


def test_only_a_large_call_loads_a_kernel_and_it_can_be_turned_off():
    script = """
    import os
    workloads.counties(3143).rake(hard={"county": 0})
    os.environ["XRAKE_KERNELS"] = "0"
    xrake.load_kernels()
    print(loader.kernel("tiles", 10**9), len(loader._loaded))
    del os.environ["XRAKE_KERNELS"]
    # A process that is forked while kernels load does without them.
    loader._lock.acquire()
    loader._after_fork()
    print(loader.kernel("tiles", 10**9))
    """
    assert run(script) == ["None", "0", "None"]


def test_kernels_are_not_run_by_the_interpreter():
    assert run("print(loader.kernel('tiles', 10**9))", NUMBA_DISABLE_JIT="1") == ["None"]


def test_kernels_work_where_no_usual_cache_can_be_written(tmp_path):
    # A file in the place of each folder stops even a user who may write anywhere.
    package = tmp_path / "xrake"
    shutil.copytree(Path(xrake.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "core" / "kernels" / "__pycache__"
    blocked.touch()
    script = """
    import io, sys
    sys.stderr = terminal = io.StringIO()
    terminal.isatty = lambda: True
    print(loader.kernel("products", 10**9) is not None, terminal.getvalue().count("compiling"), xrake.__file__)
    """
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    printed = run(script, PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)]), **homes)
    assert printed == ["True", "1", str(package / "__init__.py")]


def test_kernels_work_on_workers(client):
    client.run(xrake.load_kernels)

    def rake():
        from unittest import mock

        from tests import workloads

        with mock.patch("xrake.core.solvers.iterations._by_newton", side_effect=AssertionError):
            return float(workloads.counties(500).rake(hard={"county": 0})["residual"])

    assert client.submit(rake).result() < 1e-10
