import json

import numpy as np
import pytest
import xarray as xr

import xrake  # noqa: F401
from tests.shared import SHARED, needs_shared

CASES = sorted(path.stem for path in (SHARED / "cases").glob("*.nc"))


@needs_shared
@pytest.mark.parametrize("name", CASES or ["absent"])
def test_known_answer(name):
    case = xr.load_dataset(SHARED / "cases" / f"{name}.nc")
    result = case.rake("value", **json.loads(case.attrs["call"]))
    for key in (key for key in case.data_vars if key.startswith("expected_")):
        expected = case[key]
        found = result[key.removeprefix("expected_")].transpose(*expected.dims).reindex_like(expected)
        known = expected.notnull().values
        atol = 1e-10 * float(abs(expected).max())
        np.testing.assert_allclose(found.values[known], expected.values[known], case.attrs["rtol"], atol)
