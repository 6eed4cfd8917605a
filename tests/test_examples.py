import runpy
import sys

import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.shared import ROOT, SHARED, needs_shared


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_script(name, *arguments):
        script = ROOT / "examples" / name
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(script), run_name="__main__")

    return run_script


def test_mortality(run, capsys):
    run("mortality.py")
    result = xr.load_dataset("raked.nc")
    assert_allclose(result.raked[:, 0, 1:].sum("county"), result.observed[:, 0, 0], 1e-10)
    assert "Moved most" in capsys.readouterr().out


@needs_shared
def test_delaware(run):
    run("delaware.py", SHARED / "data/delaware")
    result, case = xr.load_dataset("delaware.nc"), xr.load_dataset(SHARED / "cases/delaware_entropic.nc")
    for name in ("raked", "variance"):
        assert_allclose(
            result[name].reindex_like(case[f"expected_{name}"]), case[f"expected_{name}"], 1e-6, 1e-12
        )
    assert result.covariance.ndim == 6
