import numpy as np
import pandas as pd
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
        assert_allclose(result[name], case[f"expected_{name}"].reindex_like(result[name]), 1e-6, 1e-12)
    rows = pd.read_csv(SHARED / "data/delaware/observations.csv").query("cause == '_all' and race == 1")
    part = result.sel(cause="_all", race=1)
    upper = part.raked * np.exp(1.959964 * part.standard_error / part.raked)
    assert_allclose(part.rate_upper, 1e5 * upper / rows.groupby("county").upper.mean().values, 1e-6)
