"""Each fast path against the general one, on the same random problems."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrake
from tests import workloads
from tests.reference import Table, general_path
from xrake.core.linear import nullspace
from xrake.core.operators import runs
from xrake.core.propagate import independent
from xrake.core.solvers import scaling

seeds = st.integers(0, 10**6)


def same(call, names=("raked",), rtol=1e-7):
    fast = call()
    with general_path(), mock.patch.object(nullspace.Redundancy, "_islands", None):
        slow = call()
    for name in names:
        assert_allclose(fast[name], slow[name], rtol, 1e-9 * float(abs(slow[name]).max()), err_msg=name)
    return fast


@pytest.mark.filterwarnings("ignore:The totals do not determine")
@given(seeds, st.sampled_from(["entropic", "chi2", "logistic"]), st.booleans())
def test_sums_along_axes(seed, loss, missing):
    table = Table(seed, loss, missing)
    same(lambda: table.rake(variance=table.array(table.values**2 / 100)), ("raked", "variance"))


@given(seeds, st.sampled_from([2, 4, 30]), st.permutations(["cause", "race", "county", "year"]))
def test_tiles_and_their_variance(seed, counties, order):
    rng = np.random.default_rng(seed)
    data = xr.concat([workloads.counties(counties, seed=seed + n) for n in range(3)], "year")
    data.values[..., 1:] = np.where(rng.random(data[..., 1:].shape) < 0.02, 0, data[..., 1:])
    data[:, 0, :, 1:] = data[:, 0, :, 1:].where(rng.random(data[:, 0, :, 1:].shape) > 0.2)
    data = data.transpose(*order).isel(race=rng.permutation(6))
    options = {
        "hard": {"county": 0},
        "variance": data + 1,
        "weights": data.copy(data=rng.lognormal(0, 0.5, data.shape)),
    }
    same(lambda: data.rake(loss="quadratic", **options), ("raked", "variance", "multiplier"))


def test_the_tiled_variance_is_used():
    with mock.patch.object(independent, "_by_stages", side_effect=AssertionError):
        result = xrake.tutorial.mortality(50, 0).rake(hard={"county": 0}, variance=1.0)
    assert_allclose(result["variance"][1:, 0, 0], 1)


@given(seeds, st.sampled_from([(9, 7), (5, 4, 6), (3, 4, 3, 4)]))
def test_scaling(seed, shape):
    rng, dims = np.random.default_rng(seed), list("abcd")[: len(shape)]
    coords = {dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)}
    truth, data = (xr.DataArray(rng.lognormal(0, 1, shape), coords) for _ in range(2))
    truth[0], data[1, 1] = 0, np.nan
    truth = truth.where(data.notnull())
    summed = [rng.choice(dims, rng.integers(1, len(dims)), replace=False) for _ in range(rng.integers(2, 4))]
    margins = [truth.sum(list(names)).T[::-1] for names in summed]
    margins[0] = margins[0].where(margins[0] < margins[0].max())
    with mock.patch.object(scaling, "_LEAST_CELLS", 0), mock.patch("xrake.core.solvers.factors._SLAB", 20):
        same(lambda: data.rake(margins, variance=1.0, return_covariance=False), ("raked", "variance"), 1e-6)


@pytest.mark.parametrize("spread", [1, 5])
def test_scaling_serves_a_large_table(spread):
    table, margins = workloads.two_way(400, 300, spread)
    with mock.patch("xrake.core.solvers.methods.solve", side_effect=AssertionError):
        fast = table.rake(margins)
    assert_allclose(fast.raked, table.rake(margins, method="newton").raked, 1e-7)
    slopes = np.log(fast.raked / table) + fast.multiplier_margin0 + fast.multiplier_margin1
    assert_allclose(slopes, 0, atol=1e-9)


@pytest.mark.parametrize("slab", [1, 5000, 10**6])
@pytest.mark.parametrize("kept", ["a b", "b a", "bc ac ab", "ab c", "c a b"])
def test_scaling_by_slabs_needs_no_fallback(kept, slab):
    rng, dims = np.random.default_rng(0), sorted(set(kept) - {" "} | {"a"})
    shape = (170, 130) if len(dims) == 2 else (31, 30, 29)
    truth, data = (xr.DataArray(rng.lognormal(0, 1, shape), dims=dims) for _ in range(2))
    margins = [truth.sum(set(dims) - set(own)) for own in kept.split()]
    with (
        mock.patch("xrake.core.solvers.methods.solve", side_effect=AssertionError),
        mock.patch("xrake.core.solvers.factors._SLAB", slab),
    ):
        fast = data.rake(margins)
    assert_allclose(fast.raked, data.rake(margins, method="newton").raked, 1e-8)


@given(seeds)
def test_runs(seed):
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 6, 40).repeat(10).reshape(20, 20)
    data = xr.DataArray(
        rng.lognormal(0, 1, (2, 20, 20)).astype("f4"), {"g": (("b", "c"), codes)}, list("abc")
    )
    totals = xr.DataArray(rng.lognormal(0, 1, (2, 3)), {"g": np.unique(codes)[:3]}, ["a", "g"])
    with mock.patch.object(runs, "_BLOCK", 64):
        same(lambda: data.rake(totals), ("raked", "fitted_margin0", "uncovered"), 1e-12)


@given(seeds)
def test_islands(seed):
    rng = np.random.default_rng(seed)
    data = xr.DataArray(rng.lognormal(0, 1, (2, 6, 7)) * (rng.random((2, 6, 7)) < 0.3), dims=list("abc"))
    margins = [(2 * data).sum(dim) * rng.normal(1, 1e-3, data.sum(dim).shape) for dim in "bc"]
    margins[0][0, 0] = np.nan
    uncertain = [xrake.Margin(margin, variance=margin) for margin in margins]
    same(lambda: data.rake(uncertain, loss="chi2", consistency_tol=0.1), ("raked", "variance"), 1e-6)


@pytest.mark.parametrize("shape", [(200, 150), (30, 30, 30)])
@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"loss": "gras"}, {"method": "ipf"}])
def test_scaling_reconciles_rounded_totals(shape, options):
    rng, dims = np.random.default_rng(0), list("abc")[: len(shape)]
    truth, data = (xr.DataArray(rng.lognormal(0, 1, shape), dims=dims) for _ in range(2))
    margins = [truth.sum(dim).astype("f4") for dim in dims] + [truth.sum()]
    with mock.patch("xrake.core.solvers.methods.solve", side_effect=AssertionError):
        fast = data.rake(margins, **options)
    general = data.rake(margins, method="newton")
    assert_allclose(fast.raked, general.raked, 1e-9)
    assert fast.rake.summary().totals["reconciled"] > 0


def test_scaling_with_some_cells_pinned():
    table = workloads.two_way(200, 150, 1)[0]
    assert_allclose(table.rake([(2 * table).where(table > 5), 2 * table.sum()]).raked, 2 * table, 1e-8)
