"""What threads share: solvers, caches, a `Problem`, and the netCDF library."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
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
