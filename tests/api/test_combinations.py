"""Options together, against the judge of combinations.py."""

import contextlib

import numpy as np
import pytest

import xrake
from tests import combinations
from tests.reference import fast_paths, on_threads


def check(seed, paths):
    with np.errstate(all="ignore"):
        case = combinations.generate(seed)
    # Hundreds of samples, each in a piece of its own, would take long.
    has_many_samples = "monte_carlo" in case.has and "draws" not in case.has
    with fast_paths() if has_many_samples and paths is on_threads else paths():
        verdict, words = combinations.judge(case)
    assert verdict in ("right", "refused"), f"seed {seed}, {sorted(case.has)}: {verdict}; {words}"


@pytest.mark.parametrize("first", range(0, 100, 20))
def test_options_together(first):
    for seed in range(first, first + 20):
        check(seed, contextlib.nullcontext)


@pytest.mark.parametrize("first", range(1000, 1100, 20))
def test_options_together_on_the_paths_for_large_problems(first):
    xrake.load_kernels()
    for seed in range(first, first + 20):
        check(seed, on_threads)
