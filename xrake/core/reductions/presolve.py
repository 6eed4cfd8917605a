"""From where the iteration ended to the values, multipliers and findings of a solution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from xrake.core.arrays import ROUNDING, Array, take_rows, times
from xrake.core.dual.compiled import Point
from xrake.core.dual.memory import MemoryDual
from xrake.core.dual.newton import MAX_STEPS
from xrake.core.dual.sweeps import MAX_SWEEPS
from xrake.core.interior.active_set import ActiveSet
from xrake.core.linear.nullspace import undetermined
from xrake.core.presolve.reconcile import redundancy_of
from xrake.core.presolve.reduced import Reduced
from xrake.core.system import Finding, Kind, Settings, Solution, Status, System, find
from xrake.core.uncertainty.linearised import Derivative, linearise

_VAGUE = 1e-8
"""A total is undetermined if the moves of its undetermined cells do not cancel to this share."""


@dataclass
class Attempt:
    """Where the iteration ended in each problem."""

    active_set: ActiveSet
    dual: MemoryDual
    converged: Array
    iterations: Array


def step_limit(settings: Settings) -> int:
    return settings.max_iter or (MAX_SWEEPS if settings.method == "ipf" else MAX_STEPS)


def solution_of(reduced: Reduced, attempt: Attempt) -> Solution:
    system = reduced.system
    operator = system.operator
    dual = attempt.dual
    infeasible = reduced.infeasible
    status = np.select(
        [infeasible, attempt.converged], [Status.INFEASIBLE, Status.SOLVED], Status.NOT_CONVERGED
    )
    solved = status == Status.SOLVED
    if not solved.all():
        _note_failures(reduced, attempt, status == Status.NOT_CONVERGED)

    cells = _cells(reduced, dual)
    totals = totals_of(system, cells)
    multipliers = multipliers_of(reduced, dual.multipliers, dual.active, totals)

    findings = reduced.findings
    if dual.cell_map.missing is not None:
        vague_cells, vague_totals = _undetermined(attempt)
        findings = findings + find(
            Kind.UNDETERMINED, vague_cells & solved[operator.components.cells], np.nan, np.nan
        )
        cells[vague_cells] = np.nan
        totals[vague_totals] = np.nan
    if system.absent.any():
        np.copyto(cells, np.nan, where=system.absent)

    solution = Solution(
        cells=cells,
        totals=totals,
        multipliers=multipliers,
        status=status.astype(np.int8),
        iterations=attempt.iterations,
        residual=np.where(infeasible, np.nan, dual.residual),
        findings=findings,
        derivative=cache(partial(linearise, dual, solved)),
        redundancies=partial(redundancies, reduced),
    )
    return solution.blank(operator.components)


def solution_at(reduced: Reduced, point: Point) -> Solution:
    system = reduced.system
    totals = totals_of(system, point.cells)
    multipliers = multipliers_of(reduced, point.multipliers, reduced.active, totals)
    solved = np.ones(point.residual.shape, bool)

    def derivative() -> Derivative:
        dual = MemoryDual(reduced)
        dual.shift(point.multipliers)
        return linearise(dual, solved)

    return Solution(
        cells=np.where(system.absent, np.nan, point.cells) if system.absent.any() else point.cells,
        totals=totals,
        multipliers=multipliers,
        status=np.full(solved.shape, Status.SOLVED, np.int8),
        iterations=point.iterations,
        residual=point.residual,
        findings=reduced.findings,
        derivative=cache(derivative),
        redundancies=partial(redundancies, reduced),
    )


def totals_of(system: System, cells: Array) -> Array:
    totals = system.operator.matvec(cells)
    return np.clip(totals, system.totals.lower, system.totals.upper) if system.totals.is_bounded else totals


def redundancies(reduced: Reduced) -> list[Finding]:
    noted = replace(reduced, findings=[])
    noted.note(Kind.REDUNDANT, redundancy_of(reduced).involved, reduced.given, reduced.given)
    return noted.findings


def _note_failures(reduced: Reduced, attempt: Attempt, failed: Array) -> None:
    dual = attempt.dual
    wanted = np.where(dual.active, dual.totals, np.clip(dual.sums, reduced.totals.low, reduced.totals.high))
    error = np.where(reduced.active, np.abs(dual.sums - wanted) / dual.sizes, 0.0)
    note_failures(reduced, failed, attempt.iterations, error, wanted, dual.sums)


def note_failures(
    reduced: Reduced, failed: Array, iterations: Array, error: Array, wanted: Array, sums: Array
) -> None:
    """Record the totals that are furthest off, and whether more steps could have helped."""
    components = reduced.rows.components
    owner = components.totals
    furthest = reduced.active & ~(error < components.reduce(np.maximum, error)[owner] / 2)
    out_of_steps = iterations >= step_limit(reduced.settings)
    reduced.note(Kind.OUT_OF_STEPS, furthest & (failed & out_of_steps)[owner], wanted, sums)
    reduced.note(Kind.NOT_CONVERGED, furthest & (failed & ~out_of_steps)[owner], wanted, sums)


def _cells(reduced: Reduced, dual: MemoryDual) -> Array:
    missing = dual.cell_map.missing
    if missing is None:
        return dual.cells.copy()
    # A missing cell that the totals set to zero, or to a bound, comes out as their rounding.
    cells = np.where(missing & (np.abs(dual.cells) < ROUNDING * reduced.cell_scale), 0.0, dual.cells)
    return np.clip(cells, reduced.cells.low, reduced.cells.high)


def multipliers_of(reduced: Reduced, found: Array, active: Array, fitted: Array) -> Array:
    """One for each given total: zero if it adds nothing, and NaN if it has none."""
    side = reduced.system.totals
    totals = reduced.totals
    index = reduced.rows.index
    if not active.all():
        # A soft total whose cells cannot move still has a slope.
        loss = reduced.system.loss_of_totals or reduced.system.loss
        slope = loss.slope(fitted[index], totals.data) * take_rows(side.weights, index)
        slope = np.where(np.isfinite(slope), slope, np.nan)
        found = np.select(
            [active, reduced.on_edge, totals.fixed | totals.unobserved], [found, np.nan, 0.0], slope
        )
    given = side.stated
    out = np.where(given, 0.0, np.nan)
    out[index] = np.where(given[index], found, np.nan)
    return out


def _undetermined(attempt: Attempt) -> tuple[Array, Array]:
    """The missing cells that could take other values at no cost, and the totals that would follow.

    The solution lies inside the set of all solutions, so a term on a bound is on it in every one of them.
    """
    dual = attempt.dual
    operator = dual.reduced.system.operator
    binding = dual.active | attempt.active_set.on_bound(dual, "totals")
    free = dual.reduced.cells.unobserved & ~attempt.active_set.on_bound(dual, "cells")
    move = undetermined(dual.rows, binding, free)
    if not move.any():
        return move != 0, np.zeros((operator.totals, move.shape[1]), bool)
    net = np.abs(times(operator.matrix, move))
    return move != 0, net > _VAGUE * times(abs(operator.matrix), np.abs(move))
