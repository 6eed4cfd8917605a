"""What threads share: solvers, caches, a `Problem`, and the netCDF library."""

import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests import combinations, workloads
from tests.reference import on_threads
from xrake.core.linear import hessian


@pytest.fixture(scope="module", autouse=True)
def kernels():
    xrake.load_kernels()


def test_draws_share_one_iteration_among_threads():
    rng = np.random.default_rng(0)
    count, groups = 600, 30
    codes = dict(zip("ab", rng.integers(0, groups, (2, count)), strict=True))
    draws = rng.uniform(5, 10, (count, 1)) * rng.lognormal(0, 0.05, (count, 24))
    truth = draws[:, 0] * rng.uniform(0.9, 1.2, count)
    data = xr.DataArray(draws, {name: ("row", code + 1) for name, code in codes.items()}, ["row", "draw"])
    margins = [
        xr.DataArray(np.bincount(code, truth), {name: 1 + np.arange(groups)}) for name, code in codes.items()
    ]
    with on_threads(), mock.patch.object(hessian, "choose", return_value=None):
        result = data.rake(margins, draws="draw", return_covariance=False)

    raked = result.raked.values
    sums = np.vstack([code == np.arange(groups)[:, None] for code in codes.values()]) * 1.0
    drifts = (draws / draws.mean(axis=1, keepdims=True) - 1) * raked[:, None]
    forces = np.linalg.lstsq(sums * raked @ sums.T, sums @ drifts, rcond=1e-12)[0]
    moves = drifts - raked[:, None] * (sums.T @ forces)
    assert_allclose(result["variance"], moves.var(axis=1, ddof=1), 1e-7)


def test_bounds_are_read_from_a_file_on_threads(tmp_path):
    script = """
    import warnings
    from concurrent.futures import ThreadPoolExecutor
    import numpy as np, pandas as pd, xarray as xr, xrake
    from xarray.groupers import TimeResampler

    # Each day is stamped at noon, and February is stamped on its first day.
    days = pd.date_range("2020-01-01", periods=61)
    time = ("time", days[:-1] + pd.Timedelta("12h"), {"bounds": "edges"})
    edges = ("time", "end"), np.stack([days[:-1], days[1:]], axis=1)
    stored = xr.Dataset({"rain": ("time", np.ones(60)), "edges": edges}, {"time": time})
    stored.to_netcdf("rain.nc", encoding={"time": {"units": "hours since 2000-01-01"}})
    months = xr.DataArray([62.0, 58], {"time": days[[0, 31]]})
    margin = xrake.Margin(months, by={"time": TimeResampler("MS")})
    rain = xr.open_dataset("rain.nc", cache=False).rain
    rake = lambda factor: (rain * factor).rake(margin).raked.values
    rake(1)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert np.allclose(list(pool.map(rake, range(1, 100))), 2)
    assert warnings.filters == filters
    """
    command = [sys.executable, "-X", "faulthandler", "-c", textwrap.dedent(script)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def answers(problem):
    """Ask a problem every kind of question."""
    result = problem.solve()
    return [result.raked, result["variance"], problem.estimate(1.5).standard_error, problem.check().feasible]


@pytest.mark.filterwarnings("ignore::xrake.RakeWarning")
@pytest.mark.parametrize(
    "options",
    [
        "draws batch",
        "variance impute",
        "variance coefficients bounds",
        "variance split share",
        "variance same soft",
        "draws smooth",
        "residuals inverse_covariance batch",
    ],
)
def test_one_problem_serves_several_threads(options):
    with np.errstate(all="ignore"):
        source, names, stated, _ = combinations.arguments(combinations.generate(0, options.split()))
    expected = answers(source.rake.problem(*names, **stated))
    with on_threads(), ThreadPoolExecutor(4) as pool:
        problem = source.rake.problem(*names, **stated)
        for found in pool.map(answers, [problem] * 8):
            for ours, theirs in zip(found, expected, strict=True):
                assert_allclose(ours, theirs, 1e-7, 1e-12)


def test_one_collapsed_problem_serves_several_threads():
    data, totals = workloads.grid(2, 12)
    with on_threads(), mock.patch("xrake.plan._LEAST_SHRINK", 0), ThreadPoolExecutor(4) as pool:
        problem = data.rake.problem(totals, unreachable="skip")
        results = list(pool.map(lambda _: problem.solve().raked, range(8)))
    for raked in results:
        assert_allclose(raked, data.rake(totals, unreachable="skip").raked, 1e-10)
