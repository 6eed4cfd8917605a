"""The answer does not depend on how the problem is written."""

import dask
import numpy as np
import pytest
import sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrake
from tests import campaign, exact

seeds = st.integers(0, 10**6)
losses = st.sampled_from(["entropic", "chi2", "quadratic"])
powers_of_ten = st.integers(-30, 30).map(lambda exponent: 10.0**exponent)
pytestmark = pytest.mark.filterwarnings("ignore:The totals do not determine")


def whole_table(rng, shape):
    """Whole numbers, so that the margins agree exactly, and a noisy copy."""
    truth = xr.DataArray(rng.integers(1, 1000, shape).astype(float), dims=list("abc")[: len(shape)])
    return truth, truth * rng.lognormal(0, 0.2, shape)


def margins(truth):
    return [truth.sum(dim) for dim in truth.dims]


def summing_matrix(shape):
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    return np.vstack([units.sum(axis).reshape(-1, units.shape[-1]) for axis in range(len(shape))])


def survey(rng, count=40):
    """Design weights, the weights that the totals come from, and a variable."""
    design = xr.DataArray(rng.lognormal(3, 1, count), dims="person")
    return design, design * rng.lognormal(0, 0.3, count), design.copy(data=rng.integers(-30, 30, count))


def total(truth, coefficients):
    return xrake.Margin((truth * coefficients).sum(), coefficients=coefficients)


@given(seeds, powers_of_ten)
@pytest.mark.filterwarnings("ignore:Missing cells came out negative")
def test_scale_of_the_weights(seed, scale):
    problem = campaign.generate(seed)
    expected = campaign.flat(problem, campaign.solve(problem))
    problem.w = problem.w * scale
    found = campaign.flat(problem, campaign.solve(problem))
    assert_allclose(found, expected, 1e-6, 1e-9 * np.nanmax(expected))


@given(seeds, losses, powers_of_ten, powers_of_ten)
def test_scale_of_a_row_of_coefficients(seed, loss, first, second):
    design, truth, age = survey(np.random.default_rng(seed))

    def rake(*scales):
        rows = [total(truth, scale * age**power) for power, scale in enumerate(scales, 1)]
        return design.rake([truth.sum(), *rows], loss=loss, variance=design)

    for name in ("raked", "variance"):
        assert_allclose(rake(first, -second)[name], rake(1.0, 1.0)[name], 1e-8, 1e-8)


@given(seeds, losses, st.sampled_from([2e3, 1e5, 1e7]))
def test_centre_of_a_row_beside_a_grand_total(seed, loss, offset):
    design, truth, age = survey(np.random.default_rng(seed))
    found, expected = (
        design.rake([truth.sum(), total(truth, age + shift)], loss=loss, variance=design)
        for shift in (offset, 0)
    )
    # The shifted total is itself rounded, which the cells magnify by the offset.
    for name in ("raked", "variance"):
        assert_allclose(found[name], expected[name], 1e-7, 1e-12 * offset)


@given(seeds, losses)
def test_powers_of_a_year_span_what_centred_powers_do(seed, loss):
    design, truth, age = survey(np.random.default_rng(seed))
    powers = xr.DataArray(np.arange(4), dims="power")

    def rake(coefficients):
        margin = xrake.Margin(truth.dot(coefficients), coefficients=coefficients)
        return design.rake(margin, loss=loss, variance=design)

    for name in ("raked", "variance"):
        assert_allclose(rake((age + 1970.0) ** powers)[name], rake(age**powers)[name], 1e-6, 1e-6)


@given(seeds)
def test_data_that_meets_its_totals_is_unchanged(seed):
    problem = campaign.generate(seed)
    problem.y = np.where(np.isnan(problem.y), np.nan, problem.truth)
    found = campaign.flat(problem, campaign.solve(problem))[: problem.n]
    observed = ~np.isnan(problem.y[: problem.n])
    assert_allclose(found[observed], problem.truth[: problem.n][observed], 1e-9, 1e-13 * problem.truth.max())


@given(seeds, st.sampled_from(["entropic", "chi2", xrake.Power(-0.5)]), st.booleans())
def test_dense_sparse_and_chunked_agree(seed, loss, bounded):
    rng = np.random.default_rng(seed)
    truth, data = whole_table(rng, (4, 5))
    truth[0, 0] = data[0, 0] = 0
    options = {"loss": loss, "weights": data.copy(data=rng.lognormal(0, 1, data.shape))}
    if bounded:
        options["upper"] = 1.1 * truth
    dense = data.rake(margins(truth), **options).raked
    stored = data.copy(data=sparse.COO.from_numpy(data.values)).rake(margins(truth), **options).raked
    assert_allclose(stored.data.todense(), dense, 1e-7)
    gathered = data.chunk(a=2).rake(margins(truth), **options).raked
    assert_allclose(gathered.compute(scheduler="synchronous"), dense, 1e-7)


@pytest.mark.parametrize("loss", ["entropic", "chi2", "quadratic", "logistic", "gras", xrake.Power(2)])
def test_the_iteration_across_chunks_agrees_with_memory(loss):
    truth, data = whole_table(np.random.default_rng(0), (4, 5))
    upper = 2 * np.maximum(truth, data) if loss == "logistic" else 1.1 * truth
    options = {"loss": loss, "weights": 1 / truth, "lower": 0, "upper": upper}
    with dask.config.set({"xrake.gather-limit": 5}, scheduler="synchronous"):
        found = data.chunk(a=2).rake(margins(truth), **options).raked.compute()
    assert_allclose(found, data.rake(margins(truth), **options).raked, 1e-7)


@given(seeds, st.sampled_from([(4, 5), (3, 3, 3)]), st.booleans())
@pytest.mark.filterwarnings("ignore:Missing cells came out negative")
def test_weights_over_sixteen_orders_with_missing_cells(seed, shape, in_steps):
    rng = np.random.default_rng(seed)
    truth, data = whole_table(rng, shape)
    data = data.where(rng.random(shape) > 0.15)
    weights = 10 ** (rng.choice([-8.0, 0, 8], shape) if in_steps else rng.uniform(-8, 8, shape))
    totals = np.concatenate([margin.values.ravel() for margin in margins(truth)])
    cells, derivative = exact.least_squares(
        summing_matrix(shape), data.values.ravel(), weights.ravel(), totals
    )
    result = data.rake(
        margins(truth), loss="quadratic", weights=data.copy(data=weights), missing="impute", variance=1.0
    )
    assert_allclose(result.raked.values.ravel(), cells, 1e-8, 1e-6)
    assert_allclose(result["variance"].values.ravel(), (derivative**2).sum(axis=1), 1e-6, 1e-7)


@given(seeds)
def test_weights_over_sixteen_orders_under_every_loss_and_bound(seed):
    problem = campaign.generate(seed)
    problem.has -= {"variance", "containers", "integers"}
    weights = 10 ** np.random.default_rng(seed).uniform(-8, 8, problem.w.shape)
    problem.w = np.where(problem.w < np.inf, weights, np.inf)
    assert campaign.judge(problem) == ("right", None)
