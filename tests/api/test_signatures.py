"""The public functions spell out the keywords of options.py, and pass each one on."""

import dataclasses
import inspect

import pytest
import xarray as xr

import xrake
from xrake.accessor import DataArrayAccessor, DatasetAccessor
from xrake.options import PROBLEM_KEYWORDS, RAKE_KEYWORDS, SOLVE_KEYWORDS, Request, Statement

DATA = xr.DataArray([4.0, 1, 2], {"cause": [0, 1, 2]}, name="deaths")
DATASET = DATA.to_dataset()
PROBLEM = xrake.Problem(DATA)

# Each function, the arguments that stand before its keywords, and the keywords.
FUNCTIONS = {
    "xrake.rake": (xrake.rake, [DATA], RAKE_KEYWORDS),
    "da.rake": (DataArrayAccessor.__call__, [DATA.rake], RAKE_KEYWORDS),
    "ds.rake": (DatasetAccessor.__call__, [DATASET.rake, "deaths"], RAKE_KEYWORDS),
    "da.rake.problem": (DataArrayAccessor.problem, [DATA.rake], PROBLEM_KEYWORDS),
    "ds.rake.problem": (DatasetAccessor.problem, [DATASET.rake, "deaths"], PROBLEM_KEYWORDS),
    "Problem": (xrake.Problem, [DATA], PROBLEM_KEYWORDS),
    "Problem.solve": (xrake.Problem.solve, [PROBLEM], SOLVE_KEYWORDS),
}
every_function = pytest.mark.parametrize("function, leading, keywords", FUNCTIONS.values(), ids=FUNCTIONS)

DEFAULTS = {
    field.name: field.default for field in dataclasses.fields(Statement) + dataclasses.fields(Request)
}


def keywords_of(function):
    """Return the keyword-only parameters, but for `name`, which picks the variable of a Dataset."""
    parameters = inspect.signature(function).parameters.values()
    return [item for item in parameters if item.kind is item.KEYWORD_ONLY and item.name != "name"]


@every_function
def test_names_and_defaults_are_those_of_the_dataclasses(function, leading, keywords):
    found = [(item.name, item.default) for item in keywords_of(function)]
    assert found == [(name, DEFAULTS[name]) for name in keywords]


@every_function
def test_types_are_those_of_rake(function, leading, keywords):
    of_rake = inspect.signature(xrake.rake).parameters
    for item in keywords_of(function):
        assert item.annotation is not item.empty, item.name
        assert item.annotation == of_rake[item.name].annotation, item.name


@every_function
def test_each_keyword_reaches_its_dataclass(function, leading, keywords, monkeypatch):
    received = {}

    def record(dataclass):
        def make(*arguments, **given):
            received.update(given)
            # The call goes on with the defaults, since the values given mean nothing.
            return dataclass(*arguments)

        return make

    monkeypatch.setattr("xrake.arguments.statement.Statement", record(Statement))
    monkeypatch.setattr("xrake.problem.Request", record(Request))
    given = {name: object() for name in keywords}
    function(*leading, **given)
    assert received == given


@every_function
def test_an_unknown_keyword_is_refused(function, leading, keywords):
    with pytest.raises(xrake.InputError) as caught:
        function(*leading, qqq=1)
    assert str(caught.value) == f"Unknown option 'qqq'. The options are {', '.join(keywords)}."


@every_function
def test_a_misspelt_keyword_gets_a_hint(function, leading, keywords):
    meant = keywords[0]
    with pytest.raises(xrake.InputError, match=f"Did you mean {meant}="):
        function(*leading, **{meant[:-1]: 1})


@pytest.mark.parametrize("name", ["da.rake.problem", "ds.rake.problem", "Problem"])
def test_a_keyword_of_the_solve_is_sent_there(name):
    function, leading, _ = FUNCTIONS[name]
    with pytest.raises(xrake.InputError, match=r"^tol= belongs to solve\(\.\.\.\)\.$"):
        function(*leading, tol=1e-6)


def test_a_keyword_of_the_problem_is_sent_there():
    with pytest.raises(xrake.InputError, match=r"^loss= belongs to problem\(\.\.\.\)\.$"):
        PROBLEM.solve(loss="chi2")
