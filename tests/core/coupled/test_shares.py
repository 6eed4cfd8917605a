"""Where shares find their whole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests.core.coupled.checks import check_derivatives
from xrake import Margin

SEXES = Margin(xr.DataArray([0.52, 0.48], {"sex": ["f", "m"]}), how="share")
AGES = pd.IntervalIndex.from_breaks([0, 10, 20, 40], closed="left")
SURVEY = xr.DataArray([[10.0, 12], [11, 9], [20, 22]], {"age": AGES, "sex": ["f", "m"]})
REGIONS = {"region": ["n", "s", "w"]}
PERCENT = xr.DataArray([[60.0, 40], [50, 50], [45, 55]], REGIONS | {"answer": ["yes", "no"]})
COUNTS = xr.DataArray([200.0, 300, 500], REGIONS)


def people(sizes=(12, 30, 60)):
    coords = {"region": np.repeat(REGIONS["region"], sizes), "answer": np.resize(["yes", "no"], sum(sizes))}
    return xr.DataArray(np.ones(sum(sizes)), {name: ("person", x) for name, x in coords.items()}, ["person"])


def test_groups_that_do_not_nest_give_the_grand_total():
    census = xr.DataArray([400.0, 600], {"age": pd.IntervalIndex.from_breaks([0, 15, 40], closed="left")})
    assert_allclose(SURVEY.rake([Margin(census, overlap="age"), SEXES]).raked.sum("age"), [520, 480])


def test_coefficients_that_add_up_to_one_give_the_grand_total():
    parts = xr.DataArray([[1, 0.1, 0], [0, 0.9, 1]], {"band": ["young", "old"], "age": AGES})
    census = Margin(xr.DataArray([300.0, 700], {"band": parts.band}), coefficients=parts)
    assert_allclose(SURVEY.rake([census, SEXES]).raked.sum("age"), [520, 480])


def test_a_split_that_misses_part_of_a_cell_is_no_grand_total():
    data = xr.DataArray([[13.0, 12]] * 3, {"cell": [1, 2, 3], "sex": ["f", "m"]})
    parts = xr.DataArray([[1, 0.5, 0], [0, 0.5, 0.6]], {"nation": ["north", "south"], "cell": [1, 2, 3]})
    nations = Margin((data * parts).sum(["cell", "sex"]), coefficients=parts, split=True)
    assert_allclose(data.rake([nations, SEXES]).raked, data)


@pytest.mark.parametrize(("counts", "yes"), [([COUNTS], [120, 150, 225]), ([], [7.2, 15, 27])])
def test_shares_within_the_groups_of_a_coordinate(counts, yes):
    raked = people().rake([*counts, Margin(PERCENT, how="share")]).raked
    assert_allclose(raked.where(raked.answer == "yes").groupby("region").sum(), yes)


def test_the_derivative_of_shares_within_groups():
    def problem_of(data, totals, spread, **keywords):
        margins = {"t": Margin(totals, variance=spread), "answers": Margin(PERCENT, how="share")}
        return data.rake.problem(margins, **keywords)

    check_derivatives(problem_of, people((3, 4, 2)) * np.linspace(1, 2, 9), COUNTS / 100)


def test_shares_that_are_nearly_whole_in_each_group_are_doubted():
    with pytest.warns(xrake.RakeWarning, match="between 94 and 96 within each 'region'"):
        people().rake(Margin(PERCENT - xr.DataArray([2, 2.5, 3], REGIONS), how="share"))


@pytest.mark.parametrize("by_dim", [False, True])
@pytest.mark.parametrize(
    ("counts", "percent", "yes"),
    [
        (COUNTS.where(COUNTS < 400, 0), PERCENT, [120, 150, 0]),
        (COUNTS, PERCENT.where(COUNTS < 400), [120, 150, 250]),
        (COUNTS, PERCENT[:1], [120, 150, 250]),
    ],
    ids=["a group with nobody", "a group with no shares", "shares for one group"],
)
def test_a_group_may_be_left_out(counts, percent, yes, by_dim):
    data = people().groupby(["region", "answer"]).sum() if by_dim else people()
    raked = data.rake([counts, Margin(percent, how="share")]).raked
    raked = raked if by_dim else raked.groupby(["region", "answer"]).sum()
    assert_allclose(raked.sel(answer="yes"), yes, atol=1e-12)


def test_shares_of_the_groups_do_not_give_the_wholes_within_them():
    with pytest.raises(xrake.InputError, match="multiply the shares"):
        people().rake([Margin(COUNTS / 10, how="share"), Margin(PERCENT, how="share")])


def test_zeros_need_no_total_for_the_others_to_give_the_whole():
    data = SURVEY.where(SURVEY.age != AGES[-1], 0)
    assert_allclose(
        data.rake([xr.DataArray([100.0, 200], {"age": AGES[:2]}), SEXES]).raked.sum("age"), [156, 144]
    )
