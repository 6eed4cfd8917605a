"""The known answers in ../shared/cases. test_known_answers.py has those that need no outside data."""

import json

import numpy as np
import pytest
import xarray as xr

import xrake  # noqa: F401
from tests.shared import SHARED, needs_shared

CASES = sorted(path.stem for path in (SHARED / "cases").glob("*.nc"))

# A case states only a relative tolerance, so an expected zero may be off by this share of the largest value.
ZERO_TOLERANCE = 1e-10


@needs_shared
@pytest.mark.parametrize("name", CASES or ["absent"])
@pytest.mark.filterwarnings("ignore:Missing cells came out negative")
def test_known_answer(name):
    case = xr.load_dataset(SHARED / "cases" / f"{name}.nc")
    result = case.rake("value", **json.loads(case.attrs["call"]))
    for key, expected in case.data_vars.items():
        if not key.startswith("expected_"):
            continue
        found = result[key.removeprefix("expected_")]
        found = found.transpose(*expected.dims).reindex_like(expected)
        known = expected.notnull().values
        np.testing.assert_allclose(
            found.values[known],
            expected.values[known],
            rtol=case.attrs["rtol"],
            atol=ZERO_TOLERANCE * float(abs(expected).max()),
        )
