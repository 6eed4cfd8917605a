import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrake
from tests import workloads

HARD = {"county": 0}


def ipf(table, rows, columns):
    for _ in range(500):
        table = table * (rows / table.sum(1))[:, None]
        table = table * columns / table.sum(0)
    return table


@given(st.integers(0, 10**6), st.sampled_from(["entropic", "chi2", "gras", xrake.Power(2)]))
def test_closed_form_is_the_general_answer(seed, loss):
    rng = np.random.default_rng(seed)
    data = xr.DataArray(
        rng.lognormal(0, 1, (3, 9)), dims=("year", "cell"), coords={"group": ("cell", np.arange(9) % 4)}
    )
    data[0, 0], data[1, 1] = np.nan, 0
    totals = xr.DataArray(rng.lognormal(0, 1, (3, 3)), dims=("year", "group"), coords={"group": [2, 0, 1]})
    totals[2, 1], totals[2, 2] = np.nan, 0
    fast, general = (
        data.rake(totals, loss=loss, weights=3, variance=0.1, method=m) for m in ("auto", "newton")
    )
    assert (fast.iterations == 0).all()
    for name in ("raked", "variance", "multiplier_margin0", "fitted_margin0"):
        assert_allclose(fast[name], general[name], 1e-7, 1e-9)


def test_ipf_in_three_dims():
    rng = np.random.default_rng(0)
    truth, seed = (xr.DataArray(rng.lognormal(0, 1, (3, 4, 5)), dims=list("abc")) for _ in range(2))
    margins = [truth.sum(dim) for dim in "abc"]
    swept = seed.rake(margins, method="ipf", variance=1.0)
    newton = seed.rake(margins, method="newton", variance=1.0)
    assert swept.iterations > newton.iterations
    for name in ("raked", "variance"):
        assert_allclose(swept[name], newton[name], 1e-7)


def test_ipf_is_the_textbook_one(seed, margins):
    assert_allclose(
        seed.rake(margins, method="ipf").raked, ipf(seed.values, *(m.values for m in margins)), 1e-9
    )


def test_ipf_says_what_it_cannot_serve(deaths, table):
    gappy = table.where(table != 5)
    for data, options, words in [
        (deaths, {"hard": HARD}, "soft totals"),
        (table, {"loss": "chi2"}, "the chi2 loss"),
        (table, {"upper": 9}, "bounds"),
        (table, {"weights": table[1:, 1:]}, "unequal weights"),
        (gappy, {}, "missing cells"),
    ]:
        with pytest.raises(xrake.InputError, match=f"{words}. Use method='newton'"):
            data.rake(method="ipf", **options)


@pytest.mark.parametrize("grand_total", [True, False])
def test_stagewise_is_the_four_steps_of_the_paper(grand_total):
    data = workloads.counties(4)
    y = data.values.copy()
    data[0, 0, 0] = data[0, 0, 0] if grand_total else np.nan
    county = y[0, 0, 1:] * y[0, 0, 0] / y[0, 0, 1:].sum()
    cause = ipf(y[1:, 0, 1:], y[1:, 0, 0], county)
    race = y[0, 1:, 1:] * county / y[0, 1:, 1:].sum(0)
    cells = np.stack([ipf(y[1:, 1:, k + 1], cause[:, k], race[:, k]) for k in range(4)], axis=-1)
    result = data.transpose().rake(hard=HARD, method="stagewise")
    assert_allclose(result.raked.transpose()[1:, 1:, 1:], cells, 1e-9)
    assert "reconciled" not in repr(result.rake.summary())


def test_stagewise_variance_agrees_with_finite_differences(deaths):
    def rake(data, **options):
        return data.rake(hard=HARD, method="stagewise", consistency_tol=1e-3, tol=1e-12, **options)

    for at in [(1, 2, 3), (0, 0, 1), (2, 0, 2), (3, 0, 0)]:
        step = xr.zeros_like(deaths)
        step[at] = 1e-3
        moved = step.copy()
        moved[0, 0, 0] = step[:, 0, 0].sum()
        slope = (rake(deaths + moved).raked - rake(deaths - moved).raked) / 2e-3
        assert_allclose(rake(deaths, variance=step * 1e3)["variance"], slope**2, atol=1e-7)


def test_stagewise_samples_keep_exact_totals(deaths):
    variance = (0.01 * deaths) ** 2
    variance[1:, 0, 0] = 0
    result = deaths.rake(
        hard=HARD, variance=variance, method="stagewise", uncertainty="monte_carlo", samples=20, rng=0
    )
    assert_allclose(result.standard_error[:, 0, 0], 0, atol=1e-6)


def test_stagewise_failure_points_to_the_joint_method(deaths):
    deaths[1:, 1, 1] = 0
    with pytest.raises(xrake.InfeasibleError, match="method='auto'"):
        deaths.rake(hard=HARD, method="stagewise")
