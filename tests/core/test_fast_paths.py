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
from xrake.core.solvers import ipf, scaling
from xrake.core.system import Settings
from xrake.core.uncertainty import independent

seeds = st.integers(0, 10**6)


def same(call, names=("raked",), rtol=1e-7):
    """Check that a call gives the same variables with and without the fast paths."""
    fast = call()
    with general_path(), mock.patch.object(nullspace.Redundancy, "_islands", None):
        slow = call()
    for name in names:
        assert_allclose(fast[name], slow[name], rtol, 1e-9 * float(abs(slow[name]).max()), err_msg=name)
    return fast


def random_table(rng, shape, **labels):
    return xr.DataArray(rng.lognormal(0, 1, shape), **labels)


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
    rng = np.random.default_rng(seed)
    dims = list("abcd")[: len(shape)]
    coords = {dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)}
    truth = random_table(rng, shape, coords=coords)
    data = random_table(rng, shape, coords=coords)
    truth[0] = 0
    data[1, 1] = np.nan
    truth = truth.where(data.notnull())
    summed = [rng.choice(dims, rng.integers(1, len(dims)), replace=False) for _ in range(rng.integers(2, 4))]
    margins = [truth.sum(list(names)).T[::-1] for names in summed]
    margins[0] = margins[0].where(margins[0] < margins[0].max())
    with mock.patch.object(scaling, "_LEAST_CELLS", 0), mock.patch("xrake.core.solvers.ipf._SLAB", 20):
        same(lambda: data.rake(margins, variance=1.0, return_covariance=False), ("raked", "variance"), 1e-6)


@pytest.mark.parametrize("log_sd", [1, 5])
def test_scaling_serves_a_large_table(log_sd):
    table, margins = workloads.two_way(400, 300, log_sd)
    with mock.patch("xrake.core.plan.reduce", side_effect=AssertionError):
        fast = table.rake(margins)
    assert_allclose(fast.raked, table.rake(margins, method="newton").raked, 1e-7)
    slopes = np.log(fast.raked / table) + fast.multiplier_margin0 + fast.multiplier_margin1
    assert_allclose(slopes, 0, atol=1e-9)


@pytest.mark.parametrize("slab", [1, 5000, 10**6])
@pytest.mark.parametrize("kept", ["a b", "b a", "bc ac ab", "ab c", "c a b"])
def test_scaling_by_slabs_needs_no_fallback(kept, slab):
    rng = np.random.default_rng(0)
    dims = sorted(set(kept) - {" "} | {"a"})
    shape = (170, 130) if len(dims) == 2 else (31, 30, 29)
    truth = random_table(rng, shape, dims=dims)
    data = random_table(rng, shape, dims=dims)
    margins = [truth.sum(set(dims) - set(own)) for own in kept.split()]
    with (
        mock.patch("xrake.core.plan.reduce", side_effect=AssertionError),
        mock.patch("xrake.core.solvers.ipf._SLAB", slab),
    ):
        fast = data.rake(margins)
    assert_allclose(fast.raked, data.rake(margins, method="newton").raked, 1e-8)


@given(seeds)
def test_redundancy_from_connected_components(seed):
    rng = np.random.default_rng(seed)
    data = xr.DataArray(rng.lognormal(0, 1, (2, 6, 7)) * (rng.random((2, 6, 7)) < 0.3), dims=list("abc"))
    margins = [(2 * data).sum(dim) * rng.normal(1, 1e-3, data.sum(dim).shape) for dim in "bc"]
    margins[0][0, 0] = np.nan
    uncertain = [xrake.Margin(margin, variance=margin) for margin in margins]
    same(lambda: data.rake(uncertain, loss="chi2", consistency_tol=0.1), ("raked", "variance"), 1e-6)


@pytest.mark.parametrize("shape", [(200, 150), (30, 30, 30)])
@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"loss": "gras"}, {"method": "ipf"}])
def test_scaling_reconciles_rounded_totals(shape, options):
    rng = np.random.default_rng(0)
    dims = list("abc")[: len(shape)]
    truth = random_table(rng, shape, dims=dims)
    data = random_table(rng, shape, dims=dims)
    margins = [truth.sum(dim).astype("f4") for dim in dims] + [truth.sum()]
    with mock.patch("xrake.core.plan.reduce", side_effect=AssertionError):
        fast = data.rake(margins, **options)
    general = data.rake(margins, method="newton")
    assert_allclose(fast.raked, general.raked, 1e-9)
    assert fast.rake.summary().totals["reconciled"] > 0


def test_scaling_with_some_cells_pinned():
    table = workloads.two_way(200, 150, 1)[0]
    assert_allclose(table.rake([(2 * table).where(table > 5), 2 * table.sum()]).raked, 2 * table, 1e-8)


def factored_table(shape, log_sd, seed=0):
    table, (rows, columns) = workloads.two_way(*shape, log_sd, seed)
    return ipf.ScaledTable(table.values, [rows.values[:, None], columns.values[None, :]])


def sweeps_to_fit(table, method="auto"):
    """Count the sweeps of a fit, and check that it meets the totals."""
    with np.errstate(all="ignore"):
        sweeps = table.fit(Settings(method=method))
    assert sweeps > 0, "the fit gave up"
    cells = table.product()
    assert_allclose(cells.sum(axis=1, keepdims=True), table.wanted[0], 1e-9)
    assert_allclose(cells.sum(axis=0, keepdims=True), table.wanted[1], 1e-9)
    return sweeps


def test_extrapolation_saves_most_sweeps_on_a_hard_table():
    table, margins = workloads.two_way(200, 150, 8)
    with mock.patch("xrake.core.plan.reduce", side_effect=AssertionError):
        extrapolated = table.rake(margins)
        plain = table.rake(margins, method="ipf")
    assert_allclose(extrapolated.raked, plain.raked, 1e-7)
    assert 5 * extrapolated["iterations"] < plain["iterations"]


# Each table takes at most 40 sweeps with its safeguard. Without, it takes over 200 or the fit fails.
@pytest.mark.parametrize(
    ("shape", "log_sd", "seed"),
    [
        pytest.param((6, 5), 10, 8, id="restart far from the solution, small"),
        pytest.param((12, 10), 15, 1, id="restart far from the solution"),
        pytest.param((6, 5), 15, 1, id="restart after a setback, small"),
        pytest.param((12, 10), 10, 3, id="restart after a setback"),
        pytest.param((4, 3), 20, 2, id="clipped jump, small"),
        pytest.param((6, 5), 15, 0, id="clipped jump"),
        pytest.param((4, 3), 5, 0, id="ridge"),
        pytest.param((4, 3), 10, 1, id="ridge, hard"),
    ],
)
def test_safeguards_keep_the_extrapolation_on_course(shape, log_sd, seed):
    assert sweeps_to_fit(factored_table(shape, log_sd, seed)) <= 60


def test_sweeps_that_gain_a_digit_each_are_not_extrapolated():
    default = factored_table((200, 150), 1)
    plain = factored_table((200, 150), 1)
    assert sweeps_to_fit(default) == sweeps_to_fit(plain, method="ipf")
    assert_allclose(default.product(), plain.product(), 1e-13)


def test_the_extrapolation_forgets_old_steps():
    anderson = ipf.Anderson()
    rng = np.random.default_rng(0)
    for _ in range(3 * ipf._MEMORY):
        anderson.next(np.zeros(100), rng.uniform(-0.5, 0.5, 100))
    assert len(anderson.images) == len(anderson.changes) == ipf._MEMORY + 1


def test_a_fit_that_stalls_gives_up_early():
    # Each row shares its only cell with a column that asks for another value.
    table = ipf.ScaledTable(np.eye(2), [np.array([[1.0], [1.0]]), np.array([[1.01, 0.99]])])
    with mock.patch.object(table, "sweep", wraps=table.sweep) as sweep, np.errstate(all="ignore"):
        assert table.fit(Settings()) == 0
    assert sweep.call_count < 100


@pytest.mark.parametrize(
    "gaps", [[(0, 0)], [(0, 0), (0, 3), (7, 3), (9, 9)], [(0, 0), (0, 1), (1, 0), (1, 1)]]
)
@pytest.mark.filterwarnings("ignore:The totals do not determine")
def test_a_few_missing_cells_stay_on_the_factors(gaps, caplog):
    rng = np.random.default_rng(0)
    table = xr.DataArray(rng.lognormal(0, 1, (200, 110)), dims=["row", "column"])
    truth = table * rng.lognormal(0, 0.02, table.shape)
    for gap in gaps:
        table[gap], truth[gap] = np.nan, 20
    margins = [truth.sum("row"), truth.sum("column")]
    with caplog.at_level("DEBUG", "xrake"):
        found = table.rake(margins, missing="impute", variance=table)
    # The totals do not determine four cells at the corners of a rectangle.
    assert ("proportional fitting solves" in caplog.text) == ((1, 1) not in gaps)
    expected = table.rake(margins, missing="impute", variance=table, method="newton")
    for name in ("raked", "variance"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7)
