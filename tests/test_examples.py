import xarray as xr
from numpy.testing import assert_allclose

from tests.shared import SHARED, needs_shared


def test_mortality(run_example, capsys):
    run_example("mortality.py")
    result = xr.load_dataset("raked.nc")
    assert_allclose(result.raked[:, 0, 1:].sum("county"), result.observed[:, 0, 0], 1e-10)
    assert "Moved most" in capsys.readouterr().out


@needs_shared
def test_delaware(run_example):
    run_example("delaware.py", SHARED / "data/delaware")
    result, case = xr.load_dataset("delaware.nc"), xr.load_dataset(SHARED / "cases/delaware_entropic.nc")
    for name in ("raked", "variance"):
        assert_allclose(
            result[name].reindex_like(case[f"expected_{name}"]), case[f"expected_{name}"], 1e-6, 1e-12
        )
    assert result.covariance.ndim == 6
