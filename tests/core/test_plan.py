"""The route, the reductions and the solvers that each benchmark job takes, as the log tells them."""

import logging
import re

import numpy as np
import pytest
import xarray as xr

import xrake
from tests import jobs, workloads
from tests.benchmarks import untuned

WHOLE = "all the cells"
COLLAPSED = "two passes"
NEWTON = [WHOLE, "presolve", "Newton"]
NEWTON_FIRST = [WHOLE, "presolve", "Newton before reconciling"]


def with_margins(pair, **options):
    return pair[0], {"margins": pair[1], **options}


def with_options(job, **options):
    return job[0], job[1] | options


# Each job is cut down, but stays large enough to take the plan of its full size.
PLANS = {
    "counties": (
        lambda: (workloads.counties(3143), {"hard": {"county": 0}}),
        [WHOLE, "presolve", "compiled Newton"],
    ),
    "small_areas": (lambda: jobs.small_areas(314), NEWTON),
    "nation": (lambda: jobs.nation(314), NEWTON),
    "retail": (lambda: jobs.retail(305), NEWTON),
    "survey": (lambda: jobs.survey(100_000), NEWTON_FIRST),
    "regression": (lambda: jobs.regression(10_000), NEWTON),
    "flows": (lambda: jobs.flows(20_000, 100_000), NEWTON),
    "inventory": (lambda: jobs.inventory(200), [COLLAPSED, "closed form"]),
    "inventory_twice": (lambda: jobs.inventory_twice(190), [COLLAPSED, "presolve", "Newton"]),
    "daily_rain": (lambda: jobs.daily_rain(lats=28), [COLLAPSED, "closed form"]),
    "census": (lambda: jobs.census(50), NEWTON_FIRST),
    "visits": (lambda: untuned.visits(100), [COLLAPSED, "presolve", "Newton"]),
    "trade": (lambda: untuned.trade(60, 200, 50_000), NEWTON_FIRST),
    "replicates": (lambda: untuned.replicates(6000, 8), NEWTON_FIRST),
    "businesses": (lambda: untuned.businesses(30_000), NEWTON),
    "accounts": (lambda: untuned.accounts(300, 200), NEWTON),
    "two_way": (lambda: with_margins(workloads.two_way(300, 200, 1)), [WHOLE, "proportional fitting"]),
    "two_way, widely spread": (
        lambda: with_margins(workloads.two_way(300, 200, 100)),
        [WHOLE, "proportional fitting", "presolve", "Newton"],
    ),
    "grid": (lambda: with_margins(workloads.grid(4, 300)), [COLLAPSED, "closed form"]),
    "grid, smooth": (
        lambda: with_margins(workloads.grid(1, 60), smooth=["lat", "lon"]),
        [WHOLE, "presolve", "quadratic program"],
    ),
    "daily_rain, smooth": (
        lambda: with_options(jobs.daily_rain(lats=8), smooth="time"),
        [WHOLE, "presolve", "spline", "quadratic program"],
    ),
}


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, "xrake")
    return caplog


def plan(log):
    """The route, and then each reduction and each solver that did not decline."""
    pattern = rf"route: ({WHOLE}|{COLLAPSED})|reduction: (.*)|([\w ]*?) (?:solves|leaves|gives up)"
    matches = (re.match(pattern, message) for message in log.messages)
    return list(dict.fromkeys(match[match.lastindex] for match in matches if match))


@pytest.mark.parametrize("name", PLANS)
def test_the_plan_of_a_benchmark_job(name, log):
    xrake.load_kernels()
    make, expected = PLANS[name]
    data, call = make()
    data.rake(**call)
    assert plan(log) == expected


def test_a_solver_says_why_it_declines(deaths, log):
    deaths.rake(hard={"county": 0})
    assert "proportional fitting declines: it needs one large table" in log.messages
    assert {record.levelno for record in log.records} == {logging.DEBUG}


def test_reductions_are_taken_in_turn(log):
    data = xr.DataArray(np.full((3, 2), 10.0), {"cell": [1, 2, 3], "sector": ["a", "b"]})
    parts = xr.DataArray([[1, 0.5, 0], [0, 0.5, 1]], {"nation": ["north", "south"], "cell": [1, 2, 3]})
    margins = [
        xrake.Margin(parts.sum("cell") * 22, coefficients=parts, split=True),
        xrake.Margin(xr.DataArray([0.5, 0.5], {"sector": ["a", "b"]}), how="share"),
    ]
    data.rake(margins, same="sector")
    assert plan(log)[:4] == [WHOLE, "shares", "split", "ties"]
