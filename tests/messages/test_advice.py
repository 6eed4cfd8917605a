"""Errors find the mistake, and the ways out that they offer work when typed."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests.checks.test_doubts import MONTHS, days, ones
from xrake import Margin


def refusal(call):
    with pytest.raises(xrake.RakeError) as caught:
        call()
    return str(caught.value)


@pytest.mark.parametrize(("typed", "gap"), [(1230, 1107), (12.3, -110.7), (321, 198)])
def test_both_grand_totals_and_the_mistyped_one(typed, gap):
    data = ones(r=list("abcd"), c=list("wxyz"))
    rows = {"a": 120, "b": 120, "c": 120, "d": 123}
    columns = {"w": 120, "x": typed, "y": 121, "z": 119}
    first, second, *_ = refusal(lambda: data.rake({"r": rows, "c": columns})).split("\n")
    assert "'r' add up to 483," in first
    assert f"'c' to {483 + gap:g}." in first
    assert second == f"margin 'c' at c='x' looks mistyped: it is {typed}, and 123 would fit."


def test_totals_that_all_differ_blame_none():
    data = ones(r=list("abc"), c=list("xyz"))
    message = refusal(lambda: data.rake({"r": dict.fromkeys("abc", 10), "c": dict.fromkeys("xyz", 11)}))
    assert "30, but" in message
    assert "mistyped" not in message


def test_zeros_in_the_way():
    seed = ones(r=["a", "b"], c=["x", "y"]) * np.eye(2)
    margins = {"r": {"a": 4, "b": 6}, "c": {"x": 5, "y": 5}}
    assert "loss='quadratic' with lower=0" in refusal(lambda: seed.rake(margins))
    assert_allclose(seed.rake(margins, loss="quadratic", lower=0).raked.sum("r"), 5)


@pytest.mark.parametrize("totals", [{"a": 5, "b": 4}, {"a": 5, "b": 4, "c": 1}])
def test_every_way_out_of_an_unreachable_total(totals):
    design = xr.DataArray([1.0, 0], {"g": ("p", ["a", "b"])}, ["p"])
    offered = re.findall(r"unreachable='(\w+)'", refusal(lambda: design.rake({"g": totals})))
    assert ("spread" in offered) == ("c" not in totals)
    for policy in offered:
        assert_allclose(design.rake({"g": totals}, unreachable=policy).raked[0], 5)


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
def test_converting_the_calendar(calendar):
    totals = xr.DataArray(
        [62.0, 56], {"time": xr.date_range("2001", periods=2, freq="MS", calendar=calendar)}
    )
    advice = re.search(r"\.convert_calendar\(.*\)", refusal(lambda: days().rake(Margin(totals, by=MONTHS))))[
        0
    ]
    assert_allclose(days().rake(Margin(eval("totals" + advice), by=MONTHS)).raked, 2)


def test_giving_the_totals_a_zone():
    data = ones(time=pd.date_range("2001-01-01", "2001-01-31", tz="Asia/Tokyo"))
    totals = xr.DataArray([62.0], {"time": pd.to_datetime(["2001-01-01"])})
    advice = re.search(r"totals\.assign_coords\(.*\)", refusal(lambda: data.rake(Margin(totals, by=MONTHS))))[
        0
    ]
    assert_allclose(data.rake(Margin(eval(advice), by=MONTHS)).raked, 2)


def test_two_nodes_of_one_name():
    tree = xr.DataArray([10.0, 9, 4, 4], {"place": ["all", "X", "X", "Y"]})
    tree = tree.assign_coords(parent=("place", ["", "all", "X", "X"]))
    assert "'X', so a parent" in refusal(lambda: tree.rake(hierarchy={"place": "parent"}))


def test_a_contradiction_with_totals_that_their_bounds_fix():
    data = ones(r=["a", "b"], c=["x", "y"])
    exactly = xr.DataArray([5.0, 6], {"c": ["x", "y"]})
    margins = {"r": {"a": 4, "b": 4}, "c": Margin(None, lower=exactly, upper=exactly)}
    assert "is bounded at 6" in refusal(lambda: data.rake(margins))
