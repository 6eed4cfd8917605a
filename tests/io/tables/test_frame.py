import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xrake


@pytest.fixture
def frame():
    return pd.DataFrame({"i": [2, 1, 1], "j": ["x", "y", "x"], "value": [3, 2, 1], "note": ["c", "b", "a"]})


def test_absent_rows_are_nan(frame):
    for source in (frame, frame.set_index(["i", "j"]), frame.astype({"j": "category", "value": "Int64"})):
        found = xrake.from_frame(source, dims=["i", "j"])
        assert_allclose(found.value, [[1, 2], [3, np.nan]])
        assert found.note.sel(i=2, j="x") == "c"


@pytest.mark.parametrize(
    ("edit", "dims", "message"),
    [
        (lambda f: f, ["i"], "i=1 are repeated, in rows 1, 2"),
        (lambda f: f, ["k"], r"not \['k'\]"),
        (lambda f: f[:0], ["i"], "empty"),
        (lambda f: f.assign(i=[1, None, 2]), ["i"], "no label in rows 1"),
    ],
)
def test_bad_tables(frame, edit, dims, message):
    with pytest.raises(xrake.InputError, match=message):
        xrake.from_frame(edit(frame), dims=dims)


def test_vast_table_is_sparse_or_refused():
    frame = pd.DataFrame({"i": np.arange(50_000), "j": np.arange(50_000), "value": 1.0})
    assert xrake.from_frame(frame, ["i", "j"]).value.data.nnz == 50_000
    with pytest.raises(xrake.InputError, match="too large"):
        xrake.from_frame(frame, ["i", "j"], sparse=False)
