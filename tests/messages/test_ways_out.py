"""Each way out that a message offers is taken, and must work."""

import ast
import pickle
import re

import numpy as np
import pytest
import xarray as xr

import xrake
from xrake import advice


def row(*values, labels=None, **attrs):
    return xr.DataArray(
        np.array(values, float), {"kind": labels or list("pqrstu")[: len(values)]}, attrs=attrs
    )


GRID = xr.DataArray([[1.0, 2, 3], [4, 5, 7]], {"a": ["r", "s"], "b": ["x", "y", "z"]})
ROWS, COLUMNS = GRID.sum("b"), GRID.sum("a")
DRAWS = row(30, 50, 20) * xr.DataArray(np.linspace(0.9, 1.1, 20), dims="draw")
EXACT = {"weights": "inverse_variance", "variance": 4.0}

CALLS = {
    "noisy aggregates": (xrake.tutorial.mortality(counties=3, draws=0), None, {}),
    "rounded totals": (GRID, [ROWS, COLUMNS * 1.001], {}),
    "a total over zeros": (GRID.where(GRID.a == "r", 0), ROWS, {}),
    "a label that the data lacks": (GRID[:1], ROWS, {}),
    "a total by its name": (row(40, 60, 100, labels=["f", "m", "Total"]), 110.0, {}),
    "a total by its digits": (row(4017, 6123, 977, 11117), 12000.0, {}),
    "forgotten draws": (DRAWS, 105.0, {}),
    "means": (row(3, 4, 5, 6, 7, 8), 5.6, {}),
    "percentages": (GRID, [ROWS, 100 * COLUMNS / COLUMNS.sum()], {}),
    "a negative imputed cell": (row(5, 6, np.nan), xrake.Margin(9.0), {"missing": "impute"}),
    "an uncertain zero": (row(0, 5, 6), 12.0, EXACT),
    "a valid range": (row(60, 70, 95, valid_max=100), 255.0, {}),
    "units": (row(1, 2, units="t"), xr.DataArray(0.004, attrs={"units": "kt"}), {}),
    "negative values": (row(-1, 2, 3), 5.0, {}),
    "least squares": (row(1, 2), 4.0, {"variance": 1.0, "weights": "inverse_covariance"}),
    "an uneven mean": (row(1, 2), xrake.Margin(2.0, how="mean"), {"loss": "quadratic", "measure": row(1, 3)}),
}


def ways_out(message):
    """Yield, for each clause, the keywords that it gives to the call and those that it gives to the last margin."""
    for clause in re.split(r"(?<=[.;:])\s|, or ", message)[1:]:
        if not re.search(
            r"\b(pass|write|use|as in|accepts|if not|is meant|or)\b", clause, re.IGNORECASE
        ) and not clause.startswith("\ufdd0"):
            continue
        of_call, of_margin = {}, {}
        for python, _ in advice.slots(clause):
            if found := re.fullmatch(r"(write xrake.Margin\(\.\.\., )?(\w+)=(.+?)(?(1)\))", python):
                value = -np.inf if found[3] == "-np.inf" else ast.literal_eval(found[3])
                (of_margin if found[1] else of_call)[found[2]] = value
        if of_call or of_margin:
            yield of_call, of_margin


@pytest.mark.parametrize("name", CALLS)
def test_each_way_out_works(name):
    data, margins, options = CALLS[name]
    with pytest.raises((xrake.RakeError, xrake.RakeWarning)) as caught:
        data.rake(margins, **options)
    ways = list(ways_out(caught.value.advice))
    assert ways, caught.value
    for of_call, of_margin in ways:
        changed = margins
        if of_margin:
            *others, last = margins if isinstance(margins, list) else [margins]
            changed = [*others, xrake.Margin(last, **of_margin)]
        assert data.rake(changed, **options | of_call).raked.notnull().any()


@pytest.mark.parametrize("name", CALLS)
def test_each_front_end_has_its_own_words(name):
    data, margins, options = CALLS[name]
    with pytest.raises((xrake.RakeError, xrake.RakeWarning)) as caught:
        data.rake(margins, **options)
    sent = pickle.loads(pickle.dumps(caught.value))
    assert not re.search("--[a-z]|[\ufdd0-\ufdd2]", str(sent))
    assert not re.search(
        r"xrake\.|\b(loss|lower|upper|hard|how|draws|aggregate)=[^ms]", advice.for_flags(sent.advice)
    )


@pytest.mark.parametrize(
    "slot, python, flags",
    [
        (advice.keyword("lower", -np.inf), "lower=-np.inf", "--lower -inf"),
        (
            advice.keyword("hard", {"a": [1, "it's"]}),
            """hard={'a': [1, "it's"]}""",
            "--hard a=1 --hard 'a=it'\\''s'",
        ),
        (advice.keyword("aggregate", {}), "aggregate={}", "--aggregate none"),
        (advice.keyword("dayfirst", False), "dayfirst=False", "--monthfirst"),
        (advice.keyword("max_iter"), "max_iter=", "--max-iter"),
    ],
)
def test_spellings(slot, python, flags):
    assert (advice.for_python(slot), advice.for_flags(slot)) == (python, flags)


def test_a_label_that_looks_like_a_keyword_stays_as_it_is():
    with pytest.raises(xrake.InfeasibleError) as caught:
        GRID[:1].rename(a="loss").rake(ROWS.rename(a="loss"))
    assert "loss='s'" in advice.for_flags(caught.value.advice)
