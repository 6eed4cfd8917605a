"""Missing cells that the totals leave open: a second problem, in which they alone move, from their guesses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xrake.core.arrays import ROUNDING, Array, times
from xrake.core.solution import Solution, Solve, Status
from xrake.core.system import Kind, Side, System, find

_MET = 1e-8
"""The second problem has kept a total if it misses by less than this share of its cells' sizes."""


def with_guesses(system: System, solution: Solution, solve: Solve) -> Solution:
    """Every cell and total that has a value keeps it. Where no guess can then be met, the cells stay NaN."""
    operator = system.operator
    components = operator.components
    is_open = np.isnan(solution.cells) & ~system.absent & (solution.status == Status.SOLVED)[components.cells]
    if system.guess is None or not (is_open := is_open & ~np.isnan(system.guess)).any():
        return solution
    is_unguessed = np.isnan(solution.cells) & ~system.absent & ~is_open
    known = operator.matvec(np.nan_to_num(solution.cells))
    sizes = times(abs(operator.matrix), np.abs(np.nan_to_num(solution.cells))) + np.abs(
        np.nan_to_num(solution.totals)
    )
    has_open = operator.holds_any(is_open)
    left = np.where(has_open & system.totals.stated, solution.totals - known, np.nan)
    left = np.where(np.abs(left) < ROUNDING * sizes, 0.0, left)
    is_free = has_open & np.isnan(solution.totals)

    cells = system.cells
    weights = system.measure**system.loss.measure_power
    second = System(
        operator,
        Side(
            np.where(is_open, system.guess, np.nan),
            weights,
            np.where(is_open | is_unguessed, cells.lower, -np.inf),
            np.where(is_open | is_unguessed, cells.upper, np.inf),
        ),
        Side(
            left,
            np.full((1, 1), np.inf),
            np.where(is_free, system.totals.lower - known, -np.inf),
            np.where(is_free, system.totals.upper - known, np.inf),
        ),
        system.loss,
        ~is_open & ~is_unguessed,
        system.measure,
    )
    found = solve(second)
    has_missed = np.abs(found.totals - left) > _MET * sizes
    is_met = (found.status == Status.SOLVED) & ~components.reduce(np.maximum, has_missed)
    is_guessed = is_open & is_met[components.cells]
    is_summed = is_free & is_met[components.totals]

    values = np.where(is_guessed, found.cells, solution.cells)
    is_left: Array = np.isnan(values) & ~system.absent & (solution.status == Status.SOLVED)[components.cells]
    findings = [finding for finding in solution.findings if finding.kind != Kind.UNDETERMINED]
    return replace(
        solution,
        cells=values,
        totals=np.where(is_summed, known + found.totals, solution.totals),
        findings=findings + find(Kind.UNDETERMINED, is_left, np.nan, np.nan),
        guessed=np.concatenate([is_guessed, is_summed]),
    )
