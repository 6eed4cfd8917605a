"""The paper's model with zeros, suppressed cells and tiny numbers together."""

import contextlib
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests import rural
from tests.reference import general_path, on_threads
from tests.rural import DIMS, STATE
from xrake.core.uncertainty import independent

# Counts have soft totals of 0 over suppressed cells, and cells that nothing determines.
pytestmark = pytest.mark.filterwarnings("ignore::xrake.RakeWarning")


@pytest.mark.parametrize(
    ("first", "paths"), [(0, contextlib.nullcontext), (35, contextlib.nullcontext), (70, on_threads)]
)
def test_every_loss_and_kind_of_uncertainty(first, paths):
    for seed in range(first, first + 35, 1 if paths is contextlib.nullcontext else 4):
        with paths():
            assert rural.judge(rural.generate(seed)) == [], seed


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1880, id="a county of exact zeros and gaps has no variance in a tiny unit"),
        pytest.param(1668, id="the redundant zeros of a tiny county contradict nothing"),
    ],
)
def test_rare_tables(seed):
    assert rural.judge(rural.generate(seed)) == []


def variances(data, variance):
    return data.rake(hard=STATE, variance=variance, return_covariance=False)["variance"]


@pytest.mark.parametrize("floor", [0, 0.5], ids=["exact zeros", "uncertain zeros"])
@pytest.mark.parametrize("seed", range(3))
def test_counts_with_zeros_and_gaps_take_the_closed_form(seed, floor):
    rng = np.random.default_rng(seed)
    data = rural.table(rng.poisson(rural.expected_deaths(200, 3, rng)), rng, 0.15)
    variance = rural.variance_of(data) + floor * (data.county > 0)
    with general_path():
        expected = variances(data, variance)
    with mock.patch.object(independent, "_by_stages", side_effect=AssertionError):
        assert_allclose(variances(data, variance), expected, 1e-7, 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_suppressed_cell_under_totals_of_zero_costs_no_solve_for_each_total(seed):
    data = rural.counts(300, seed)
    with mock.patch.object(independent, "_probes", wraps=independent._probes) as probes:
        data.rake(hard=STATE, variance=rural.variance_of(data), return_covariance=["cause", "race"])
    assert 0 < sum(run.stop - run.start for (_, _, run), _ in probes.call_args_list) < 20


def test_gamma_draws_of_small_counts_rake_as_zeros_would():
    rng = np.random.default_rng(0)
    mean = rural.table(rural.expected_deaths(40, 0.03, rng), rng)
    values = rng.gamma(mean.fillna(1).values, 1, (10, *mean.shape))
    values[..., 0] = mean.values[..., 0]
    draws = xr.DataArray(values, mean.coords, ["draw", *DIMS])
    assert draws.where(draws > 0).min() < 1e-300

    def counties(data):
        return data.rake(hard=STATE, draws="draw", uncertainty="monte_carlo").raked.sel(cause=0, race=0)

    assert_allclose(counties(draws), counties(draws.where(~(draws < 1e-200), 0)), 0.05, 0.01)


def test_least_squares_is_continuous_at_zero():
    rng = np.random.default_rng(0)
    counts = rural.table(rng.poisson(rural.expected_deaths(100, 0.5, rng)), rng)
    call = {"hard": STATE, "loss": "quadratic", "lower": 0}
    assert_allclose(counts.where(counts != 0, 1e-12).rake(**call).raked, counts.rake(**call).raked, 0, 1e-7)


def test_counties_of_very_different_sizes_have_the_variances_of_their_slopes():
    rng = np.random.default_rng(0)
    data = rural.table(rng.lognormal(0, 0.7, (3, 5, 100)) * 10 ** rng.uniform(-12, 9, 100), rng, 0.05)
    variance = rural.variance_of(data)
    found = variances(data, variance)
    problem = data.rake.problem(hard=STATE)
    sizes = data.sel(cause=0, race=0)
    for county in (sizes.idxmin(), sizes[1:].idxmax()):
        entry = {"cause": 2, "race": 0, "county": int(county)}
        assert_allclose(found.sel(entry), (problem.sensitivity(of=entry) ** 2 * variance).sum(), 1e-6)


@pytest.mark.parametrize(("count", "dims"), [(300, ["county"]), (3143, ["cause", "race"])])
def test_covariance_blocks_take_a_few_times_their_own_memory(count, dims):
    data = rural.counts(count, zeros=False)

    def peak(wanted):
        tracemalloc.start()
        try:
            result = data.rake(hard=STATE, variance=rural.variance_of(data), return_covariance=wanted)
            return tracemalloc.get_traced_memory()[1], result
        finally:
            tracemalloc.stop()

    xrake.load_kernels()
    peak(False)
    with_blocks, result = peak(dims)
    assert with_blocks - peak(False)[0] < 4.5 * result.covariance.nbytes
