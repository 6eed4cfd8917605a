"""The checks of an answer."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xrake
from tests import slips
from xrake.cli.main import main
from xrake.core.linear import kkt


def test_slips_are_caught_and_right_calls_are_quiet():
    verdicts = [verdict for seed in range(6) for verdict in slips.verdicts(seed)]
    assert {
        name for name, verdict in verdicts if verdict in ("silent", "false alarm")
    } <= slips.CANNOT_BE_TOLD
    assert sum(verdict == "caught" for _, verdict in verdicts) == 6 * 15


@pytest.mark.parametrize("values", [[1, 2, 3], [1, 1, 1, 1], [2, 2, 4], [10, 20, 30, 60]])
def test_a_sum_by_chance_is_no_subtotal(values):
    data = xr.DataArray(np.array(values, float), {"kind": list("pqrs")[: len(values)]})
    assert_allclose(data.rake(2.0 * sum(values)).raked, 2 * data)


@pytest.mark.parametrize("chunks", [None, {"site": 2}])
def test_values_that_leave_their_declared_range(chunks):
    humidity = xr.DataArray([60.0, 70, 95], dims="site", attrs={"valid_range": [0, 100]})
    humidity = humidity.chunk(chunks) if chunks else humidity
    with pytest.warns(xrake.RakeWarning, match="leave the data's valid range.*lower=0 and upper=100"):
        assert humidity.rake(xrake.Margin(85.0, how="mean")).compute().doubts == 16
    assert humidity.rake(xrake.Margin(85.0, how="mean"), lower=0, upper=100).raked.max() == 100


def test_a_precise_value_near_zero_that_takes_the_gap():
    cells = xr.DataArray([0.01, 40, 50], dims="site")
    options = {"variance": xr.DataArray([4.0, 100, 100], dims="site"), "weights": "inverse_variance"}
    with pytest.warns(xrake.RakeWarning, match="moved by over 3 standard errors: site=0"):
        cells.rake(115.0, **options)
    assert_allclose(cells.rake(115.0, loss="quadratic", lower=0, **options).raked[0], 0.01 + 24.99 * 4 / 204)


def test_the_summary_gives_the_worst_miss_of_whole_numbers():
    result = xr.DataArray([1.0, 1, 1], dims="site").rake(xrake.Margin(10.4, weights=1e9), integers=True)
    assert_allclose(result.rake.summary().rounding_miss, abs(result.rounded.sum() - 10.4), 1e-6)


def test_packing_that_loses_a_total(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = xr.DataArray([[500.0, 700], [1, 2]], {"country": ["large", "small"], "cell": [1, 2]}, name="v")
    data.to_netcdf("in.nc", encoding={"v": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}})
    xr.DataArray([1300, 0.2], {"country": data.country}, name="v").to_netcdf("totals.nc")
    ended = CliRunner().invoke(main, "rake in.nc out.nc --margin totals.nc --replace --strict")
    assert ended.exit_code == 2
    assert "country='small'" in ended.output


def test_a_derivative_whose_solve_is_off_is_refused(seed, margins, monkeypatch):
    problem = seed.rake.problem(margins)
    problem.solve()
    apply = kkt.KKT.apply

    def off(self, gap, force, like):
        step = apply(self, gap, force, like)
        return step._replace(cells=step.cells + 0.01)

    monkeypatch.setattr(kkt.KKT, "apply", off)
    with pytest.raises(xrake.ConvergenceError, match="derivative"):
        problem.sensitivity(of={"row": "r", "column": "x"})
