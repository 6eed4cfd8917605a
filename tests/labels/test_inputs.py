"""How arguments are read, and how bad ones are refused."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests.reference import label

HARD = {"county": 0}


def put(array, value):
    array = array.copy()
    array[(1,) * array.ndim] = value
    return array


def draws(table):
    return xr.concat([table, table * 1.1, table * 0.95], "draw")


def covariance(table, edit=None):
    matrix = np.eye(12)
    if edit:
        edit(matrix)
    coords = {"a": table.a, "b": table.b, "a_2": table.a.values, "b_2": table.b.values}
    return xr.DataArray(matrix.reshape(3, 4, 3, 4), coords)


def indefinite(matrix):
    matrix[5:8, 5:8] = [[1, -0.9, -0.9], [-0.9, 1, -0.9], [-0.9, -0.9, 1]]


BAD = {
    "duplicate labels on 'b': 1": lambda t: t.assign_coords(b=[0, 1, 1, 2]).rake(),
    "no value on 'b' for 3": lambda t: t.rake(weights=xr.ones_like(t[1:, 1:3])),
    "infinite at a=1, b=1": lambda t: put(t, np.inf).rake(),
    r"negative value at a=1, b=1 \(-2\).*gras": lambda t: put(t, -2).rake(),
    "weights is negative at a=1, b=1": lambda t: t.rake(weights=put(xr.ones_like(t), -1), hard=True),
    "weights is NaN": lambda t: t.rake(weights=put(xr.ones_like(t), np.nan), hard=True),
    "negative or infinite variance at a=1, b=1": lambda t: t.rake(variance=put(t, -1)),
    "variance is NaN on an observation at a=1, b=1": lambda t: t.rake(variance=put(t, np.nan)),
    r"outside its upper bound.*a=2, b=3 \(6\)": lambda t: t.rake(loss="logistic", lower=0, upper=5.5),
    "needs finite lower and upper": lambda t: t.rake(loss="logistic", lower=0),
    "bounds cross": lambda t: t.rake(lower=2, upper=1),
    "not symmetric": lambda t: t.rake(covariance=covariance(t, lambda m: m.__setitem__((5, 6), 0.5))),
    "not positive semi-definite": lambda t: t.rake(covariance=covariance(t, indefinite)),
    "'b_2'": lambda t: t.rake(covariance=covariance(t).isel(b=0, drop=True)),
    "only one draw": lambda t: t.expand_dims("draw").rake(draws="draw"),
    "draws are NaN.*a=1, b=1": lambda t: put(draws(t), np.nan).rake(draws="draw"),
    "draws='sample' is not a dim": lambda t: t.rake(draws="sample"),
    "empty along 'a'": lambda t: t[:0].rake(),
    "real numbers": lambda t: t.astype(str).rake(),
    "Did you mean weights": lambda t: t.rake(weight=1),
    "Unknown loss 'kl'": lambda t: t.rake(loss="kl"),
    "Unknown missing='drop'": lambda t: t.rake(missing="drop"),
    "tol must be": lambda t: t.rake(tol=0),
    "belongs to solve": lambda t: t.rake.problem(tol=1e-6),
    "Pass only one": lambda t: draws(t).rake(draws="draw", variance=1),
    "not one of its labels": lambda t: t.rake(aggregate={"a": "all"}),
    "aggregate names 'c'": lambda t: t.rake(aggregate={"c": 0}),
    "hard selects a=7": lambda t: t.rake(hard={"a": 7}),
    "hard must be boolean": lambda t: t.rake(hard=t),
    "hard=True.*hard=False": lambda t: t.rake(weights=xr.ones_like(t)),
    "never by position": lambda t: t.rake(weights=np.ones((3, 4))),
    "has labels and weights has none": lambda t: t.rake(weights=xr.DataArray(np.ones(4), dims="b")),
    "no totals": lambda t: t[1:, 1:].rake(),
    "needs the names 'raked'": lambda t: t.assign_coords(raked=1).rake(),
    "names no variable": lambda t: t.to_dataset(name="v").rake("v", weights="w"),
    "needs an uncertain input": lambda t: t.rake(return_covariance=True),
    r"aggregate=\{'age': 0, 'b': 0\}": lambda t: t.rename(a="age").rake(),
    "only one other label": lambda t: t[:2].rake(),
    "labels are floats": lambda t: t.assign_coords(a=[0.0, 1, 2]).rake(),
    "case or padding": lambda t: t.assign_coords(a=["x", "y", "z"]).rake(
        xr.DataArray([1, 2], {"a": ["x", "Y "]})
    ),
    "bytes or text": lambda t: t.assign_coords(a=["x", "y", "z"]).rake(xr.DataArray([1], {"a": [b"x"]})),
    "float32": lambda t: t.assign_coords(a=[0.1, 0.2, 0.3]).rake(xr.DataArray([1], {"a": np.float32([0.1])})),
    "none of the labels": lambda t: t.rake(xr.DataArray([1], {"a": [9]})),
    "'c' of margin 'margin0' is not a dim": lambda t: t.rake(xr.DataArray([1], {"c": [9]})),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(table, message):
    with pytest.raises(xrake.InputError, match=message):
        BAD[message](table)


def test_huge_covariance_is_refused_before_it_is_allocated():
    data = xrake.tutorial.mortality(counties=20_000, draws=0)
    with pytest.raises(xrake.InputError, match=r"return_covariance=\['cause', 'race'\]"):
        data.rake(hard=HARD, variance=data, return_covariance=True)


def test_forms_of_hard_agree(deaths):
    expected = deaths.rake(hard=HARD).raked
    weights = xr.ones_like(deaths).where(deaths.county != 0, np.inf)
    for options in (
        {"hard": deaths.county == 0},
        {"hard": [{"county": 0, "cause": [1, 2]}, {"county": slice(0, 0), "cause": [0, 3]}]},
        {"weights": weights},
        {"weights": weights, "hard": False},
    ):
        assert_allclose(deaths.rake(**options).raked, expected, 1e-12)


def test_an_aggregate_takes_a_weight_only_from_its_own_label():
    # With cells of weight 3 and a total of weight 1, chi2 gives each cell the factor 1 + (20 - 10) / (10 + 3 * 20).
    assert_allclose(label([20, 2, 3, 5]).rake(hard=False, weights=3, loss="chi2").raked[0], 10 * (1 + 1 / 7))


def test_labels_of_any_type(table):
    named = table.assign_coords(a=np.array(["all", 1, 2.5], object), b=["0", "p", "q", "r"])
    assert_allclose(named.rake(aggregate={"a": "all", "b": "0"}).raked, table.rake().raked)
    assert_allclose(table.assign_coords(b=named.b).rake().raked, table.rake().raked)


@pytest.mark.parametrize("dim", ["lat", "year", "member"])
def test_zero_on_an_axis_is_ordinary(table, dim):
    result = table.rename(a=dim).rake()
    assert result.solver_status.dims == (dim,)
    assert_allclose(result.raked[1], [12, 2, 4, 6])


def test_zero_label_warnings(table):
    ordinary = label([5, 4, 5, 6, 5])
    with pytest.warns(xrake.RakeWarning, match="looks like an ordinary label"):
        ordinary.rake()
    assert_allclose(ordinary.rake(aggregate={"a": 0}).raked, [5, 1, 1.25, 1.5, 1.25])
    with pytest.warns(xrake.RakeWarning, match="looks like the sum"):
        table.rake().raked.rake(60)


def test_aggregates_that_are_all_nan_are_filled():
    assert_allclose(label([np.nan, 1, 2, 3]).rake().raked, [6, 1, 2, 3])


def test_margins_and_missing(seed, margins, table):
    assert_allclose(seed.rake(margins).raked, table.rake().raked[1:, 1:], 1e-9)
    seed[0, 0] = np.nan
    assert_allclose(seed.rake(margins[0]).raked[0], [np.nan, 4.8, 7.2])
    assert_allclose(seed.rake(margins[0], missing="impute").raked[0], [7, 2, 3])


def test_margin_with_aggregate_labels_and_draws():
    data = xrake.tutorial.mortality(counties=3, draws=20)
    state = data.sel(county=0, race=0, drop=True).transpose()
    counties = data.drop_sel(county=0)
    found = counties.rake({"state": state}, aggregate={"cause": 0, "race": 0}, hard=False, draws="draw")
    expected = data.rake(hard=HARD, draws="draw").drop_sel(county=0)
    for name in ("raked", "variance"):
        assert_allclose(found[name], expected[name], 1e-9)
    assert_allclose(found.variance_state, state.var("draw", ddof=1), 1e-9)


def test_batch_is_solved_like_its_members(deaths):
    members = [deaths, put(deaths, np.nan), put(deaths, 0) * 1e9]
    result = xr.concat(members, "year").transpose("cause", "year", ...).rake(hard=HARD, variance=1.0)
    for year, member in enumerate(members):
        alone = member.rake(hard=HARD, variance=1.0)
        for name in ("raked", "variance", "covariance"):
            assert_allclose(result[name].isel(year=year), alone[name], 1e-8, 1e-10)


def test_inputs_are_not_modified(deaths):
    weights = xr.ones_like(deaths)
    before = deaths.copy(deep=True)
    for array in (deaths, weights):
        array.values.flags.writeable = False
    result = deaths.rake(hard=HARD, weights=weights, variance=weights)
    xr.testing.assert_identical(deaths, before)
    assert np.shares_memory(result.observed.values, deaths.values)


def test_operators(deaths):
    operators = deaths.rake.problem(hard=HARD).operators()
    cells = deaths.rake(hard=HARD).raked[1:, 1:, 1:].values.ravel()
    a, b = (operators[name].data.todense().reshape(-1, 45) for name in ("constraints", "observations"))
    assert (len(a), len(b)) == (4, 72)
    assert_allclose(a @ cells, operators.constraint_value, 1e-10)
    row = operators.observations.sel(observation="cause=2, race=0, county=3").data.todense()
    assert row.sum() == row[1, :, 2].sum() == 5


@pytest.mark.parametrize("attrs", [{"_FillValue": 6.0}, {"missing_value": 6}, {"scale_factor": 0.1}])
def test_undecoded_data(seed, margins, attrs):
    with pytest.raises(xrake.InputError, match="not decoded"):
        seed.assign_attrs(attrs).rake(margins)


def test_selection_in_place_of_margins(table):
    with pytest.raises(xrake.InputError, match="Did you mean hard="):
        table.rake({"a": 0})
