"""Zeros that are not exact: cells with a variance, and soft totals."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake

HOMES = xr.DataArray([0.0, 40, 60], {"block": ["a", "b", "c"]})
VARIANCE = HOMES.copy(data=[50.0, 150, 230])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "chi2"}, {"loss": xrake.Power(0.5)}, {"loss": "logistic"}, {"smooth": "block"}],
    ids=str,
)
def test_a_zero_stays_and_passes_its_variance_on(options, unit):
    if options.get("loss") == "logistic":
        options = options | {"lower": 0, "upper": 500 * unit}

    def rake(total, variance):
        data = HOMES * unit
        return data.rake(total * unit, variance=variance * unit**2, weights="inverse_variance", **options)

    with pytest.warns(xrake.RakeWarning, match="block='a'.*loss='quadratic'"):
        result = rake(130, VARIANCE)
    # At a factor of 1, more in the zero leaves that much less of the total for the others.
    exact_zero = VARIANCE.where(HOMES > 0, 0)
    slopes = (rake(130.001, exact_zero).raked - rake(129.999, exact_zero).raked) / (0.002 * unit)
    expected = rake(130, exact_zero)["variance"] + slopes**2 * 50 * unit**2
    assert result.raked[0] == 0
    assert_allclose(result["variance"], [50 * unit**2, *expected[1:]], 1e-6)


def test_a_zero_under_an_exact_total_of_zero_has_no_variance():
    data = HOMES.assign_coords(town=("block", ["x", "y", "y"]))
    totals = xr.DataArray([0.0, 130], {"town": ["x", "y"]})
    result = data.rake(totals, variance=VARIANCE, weights="inverse_variance")
    assert result["variance"][0] == 0
    assert (result.variance_margin0 == 0).all()


def test_zeros_with_a_variance_may_be_spread_over():
    data = HOMES.assign_coords(town=("block", ["x", "y", "y"]))
    totals = xr.DataArray([7.0, 100], {"town": ["x", "y"]})
    result = data.rake(totals, variance=VARIANCE, weights="inverse_variance", unreachable="spread")
    assert_allclose(result.raked, [7, 40, 60])
    assert np.isfinite(result["variance"]).all()
