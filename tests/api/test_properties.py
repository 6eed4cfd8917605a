"""Random problems against the dense reference, and the symmetries that the answer must have."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.reference import Table

seeds = st.integers(0, 10**6)
losses = st.sampled_from(["entropic", "chi2", "logistic", "quadratic"])
undetermined_allowed = pytest.mark.filterwarnings("ignore:The totals do not determine")


@undetermined_allowed
@given(seeds, losses, st.booleans())
@pytest.mark.filterwarnings("ignore:Missing cells came out negative")
def test_agrees_with_the_reference(seed, loss, missing):
    table = Table(seed, loss, missing and loss != "logistic")
    raked = table.rake().raked.values
    known = ~np.isnan(raked)
    assert known.ravel()[~np.isnan(table.values)].all()
    assert_allclose(raked[known], table.expected()[known], 1e-8, 1e-9)


@given(seeds, losses)
def test_totals_are_met_and_are_sums(seed, loss):
    table = Table(seed, loss)
    result = table.rake()
    raked, hard = result.raked.values.ravel(), np.isinf(table.weights)
    assert_allclose(raked, table.matrix @ raked[table.cell], 1e-13, 1e-13)
    assert_allclose(raked[hard], table.values[hard], 1e-9, 1e-9)
    assert result.residual <= 1e-10


@given(seeds, losses)
def test_order_of_dims_and_labels_does_not_matter(seed, loss):
    table, rng = Table(seed, loss), np.random.default_rng(seed)

    def shuffle(array):
        array = array.isel({dim: rng.permutation(size) for dim, size in array.sizes.items()})
        return array.transpose(*rng.permutation(array.dims).tolist())

    options = {key: shuffle(v) if isinstance(v, xr.DataArray) else v for key, v in table.options.items()}
    variance = table.array(table.values**2)
    data = shuffle(table.array(table.values))
    found, expected = data.rake(**options, variance=shuffle(variance)), table.rake(variance=variance)
    assert found.raked.dims == data.dims
    for name in ("raked", "variance"):
        aligned = found[name].transpose(*expected.raked.dims).reindex_like(expected.raked)
        assert_allclose(aligned, expected[name], 1e-8, 1e-9)


@given(seeds, losses, st.sampled_from([1e-200, 1e-9, 1e12, 1e200]))
def test_units_do_not_matter(seed, loss, unit):
    table = Table(seed, loss)
    bounds = {key: table.options[key] * unit for key in ("lower", "upper") if key in table.options}
    assert_allclose(table.rake(table.values * unit, **bounds).raked / unit, table.rake().raked, 1e-8, 1e-9)


@given(seeds, st.sampled_from(["entropic", "chi2"]))
def test_multipliers_are_the_slopes(seed, loss):
    table = Table(seed, loss, zeros=False)
    result = table.rake()
    x, y, w = result.raked.values.ravel(), table.values, table.weights
    multipliers = result.multiplier.values.ravel()
    assume(not np.isnan(multipliers[~table.cell & ~np.isnan(y)]).any())
    free = np.isfinite(w[table.cell])
    slope = np.log(x / y) if loss == "entropic" else x / y - 1
    pull = table.matrix.T @ np.nan_to_num(multipliers)
    assert_allclose(w[table.cell][free] * slope[table.cell][free], -pull[free], 1e-7, 1e-8)


@undetermined_allowed
@given(seeds, losses, st.booleans())
@pytest.mark.filterwarnings("ignore:Missing cells came out negative")
def test_covariance_agrees_with_finite_differences(seed, loss, missing):
    table = Table(seed, loss, missing and loss != "logistic", shape=(3, 4), zeros=False)
    steps = 1e-5 * np.eye(12) * np.nan_to_num(table.values)
    moved = xr.concat([table.array(table.values + step) for step in np.vstack([steps, -steps])], "step")
    raked = moved.rake(**table.options, consistency_tol=1, tol=1e-13).raked.values.reshape(2, 12, 12)
    jacobian = (raked[0] - raked[1]).T / 2e-5
    result = table.rake(variance=table.array(table.values**2))
    assert_allclose(result.covariance.values.reshape(12, 12), jacobian @ jacobian.T, 1e-5, 1e-7)
    assert_allclose(result["variance"].values.ravel(), (jacobian**2).sum(axis=1), 1e-5, 1e-7)
