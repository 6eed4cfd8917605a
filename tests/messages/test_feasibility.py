import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests.reference import label

BOTH = {"a": 0, "b": 0}


def test_contradiction_names_the_tolerance_that_passes(seed, margins):
    totals = [margins[0] * 1.01, margins[1]]
    with pytest.raises(xrake.InfeasibleError, match=r"row='r' is 12\.12") as caught:
        seed.rake(totals)
    passing = float(str(caught.value).split("consistency_tol=")[1].split()[0])
    result = seed.rake(totals, consistency_tol=passing)
    # The least chi2 change meets at the harmonic mean of the two grand totals.
    assert_allclose(result.fitted_margin1, margins[1] * 2 / (1 + 1 / 1.01), 1e-10)
    assert (result.role_margin0 == 5).all()
    assert pickle.loads(pickle.dumps(caught.value)).args == caught.value.args
    with pytest.raises(xrake.InfeasibleError):
        seed.rake(totals, consistency_tol=0.9 * passing)


def test_variance_follows_the_reconciliation(seed, margins):
    def fitted(first):
        rows = margins[0].copy(data=[first, 19.0])
        return seed.rake(
            [xrake.Margin(rows, variance=rows.copy(data=[1.0, 0])), margins[1]],
            consistency_tol=0.1,
            tol=1e-13,
        )

    slope = (fitted(12.0001).raked - fitted(11.9999).raked) / 0.0002
    assert_allclose(fitted(12.0)["variance"], slope**2, 1e-6)


def test_sum_of_finer_totals_adds_nothing(table):
    off, variance = table.copy(), xr.ones_like(table)
    off[0, 0] *= 1 + 5e-7
    loud = variance.copy()
    loud[0, 0] = 1e6
    for name in ("raked", "variance"):
        assert_allclose(off.rake(variance=loud)[name], table.rake(variance=variance)[name], 1e-12)
    off[0, 0] = 31
    with pytest.raises(xrake.InfeasibleError, match="a=0, b=0 is 31, but its parts add up to 30"):
        off.rake()


def test_noisy_aggregates_taken_as_hard_show_the_call(deaths):
    with pytest.raises(xrake.InfeasibleError, match=r"hard=\{'county': 0\}"):
        deaths.rake()


def test_unreachable(seed, margins):
    seed[0] = 0
    with pytest.raises(xrake.InfeasibleError, match=r"row='r' is 12\n.*unreachable='skip'"):
        seed.rake(margins)
    assert_allclose(seed.rake(margins[0], unreachable="skip").raked, [[0, 0, 0], [4.8, 6, 7.2]])
    spread = seed.rake(margins[0], unreachable="spread")
    assert_allclose(spread.raked[0], 4)
    assert spread.role_margin0.values.tolist() == [7, 1]
    assert_allclose(seed.rake(margins, unreachable="spread").raked.sum("row"), margins[1])


def test_total_whose_label_has_no_cells(seed, margins):
    rows = margins[0].reindex(row=["r", "s", "t"], fill_value=5)
    for totals in ([rows], [rows, margins[1]]):
        with pytest.raises(xrake.InfeasibleError, match="row='t'"):
            seed.rake(totals)
        assert not seed.rake.problem(totals).check().feasible
        result = seed.rake(totals, unreachable="skip")
        assert_allclose(result.fitted_margin0.sel(row_margin0=["r", "s", "t"]), [12, 18, 0])
    assert_allclose(
        seed.rake(margins[0].reindex(row=["r", "s", "t"], fill_value=0)).raked.sum("column"), [12, 18]
    )


def test_jointly_out_of_reach_at_full_rank():
    table = label([[3, 2, 1], [1, 1, 1], [2, 0, 1]])
    with pytest.raises(xrake.InfeasibleError, match=r"(?s)together.*a=2, b=0 is 2"):
        table.rake(aggregate=BOTH)
    report = table.rake.problem(aggregate=BOTH).check()
    assert not report.feasible
    assert len(report.unreachable) >= 2
    assert_allclose(table.rake(aggregate=BOTH, loss="chi2").raked[1:, 1:], [[2, -1], [0, 2]])


def test_rounded_totals_just_past_the_boundary_are_reconciled():
    table = label([[np.nan, 1, 1], [1 - 1e-7, 1, 1], [1 + 1e-7, 0, 1]])
    assert_allclose(table.rake(aggregate=BOTH).raked[1:, 1:], np.eye(2), atol=2e-7)


def test_bounds_put_a_total_out_of_reach(table):
    with pytest.raises(xrake.InfeasibleError, match=r"a=0, b=2 is 11; the nearest reachable value is 10\.2"):
        table.rake(loss="logistic", lower=0, upper=xr.DataArray([8, 5.1, 8], {"b": [1, 2, 3]}))


def test_fixed_cells_put_a_total_out_of_reach():
    weights = xr.DataArray([np.inf, 1, 1], {"a": [1, 2, 3]})
    with pytest.raises(xrake.InfeasibleError, match="nearest reachable value is 12"):
        label([10, 12, 1, 1]).rake(weights=weights)


def test_undetermined_cells_stay_nan(table):
    table[1:, 1:3] = np.nan
    with pytest.warns(xrake.RakeWarning, match="a=1, b=2"):
        result = table.rake(variance=1.0)
    for name in ("raked", "variance"):
        assert result[name].isnull().sum() == 4
    assert_allclose(result.raked[1:, 3], [10 / 3, 20 / 3])
    assert len(table.rake.problem().check().undetermined) == 4


@pytest.mark.filterwarnings("ignore:Missing cells came out negative")
def test_missing_cell_may_come_out_negative():
    assert_allclose(label([5, 4, 3, np.nan]).rake().raked, [5, 4, 3, -2])


def test_flag_solves_the_rest_of_the_batch(table):
    bad, joint = table.copy(), table.copy()
    bad[0, 0] = 99
    joint[2, 1:3] = 0
    result = xr.concat([bad, table, joint], "case").rake(errors="flag", variance=1.0)
    assert result.solver_status.values.tolist() == [1, 0, 1]
    for name in ("raked", "variance"):
        assert result[name][[0, 2]].isnull().all()
        assert_allclose(result[name][1], table.rake(variance=1.0)[name], 1e-9)


def test_check_lists_redundant_totals(table):
    report = table.rake.problem().check()
    assert report.feasible
    assert "a=0, b=0 is 30" in report.redundant
    assert "Redundant" in repr(report)
