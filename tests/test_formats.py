"""A file of each format version, as its release wrote it, still opens whole."""

import xarray as xr
from numpy.testing import assert_allclose

import xrake  # noqa: F401
from tests.shared import ROOT


def test_format_1(table):
    saved = xr.load_dataset(ROOT / "tests/data/format1.nc")
    fresh = table.rake(variance=1.0)
    assert saved.attrs["xrake_format"] == 1
    for name in ("raked", "observed", "variance", "standard_error", "covariance", "role", "solver_status"):
        assert_allclose(saved[name], fresh[name], atol=1e-9)
    assert saved.rake.summary().problems["solved"] == 1
