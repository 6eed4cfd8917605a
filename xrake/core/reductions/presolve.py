"""The undo of presolve: from where a solver ended to the values, multipliers and findings of a solution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cache, partial

import numpy as np

from xrake.core.arrays import Array, take_rows, times
from xrake.core.dual.newton import MAX_STEPS
from xrake.core.dual.sweeps import MAX_SWEEPS
from xrake.core.presolve.reconcile import redundancy_of
from xrake.core.presolve.reduced import Reduced
from xrake.core.solution import Solution, Status
from xrake.core.system import Finding, Kind, Settings, System, find
from xrake.core.uncertainty.derivative import Derivative, Linearisation

_VAGUE = 1e-8
"""A total is undetermined if the moves of its undetermined cells do not cancel to this share."""


class Fit(ABC):
    """Where a solver ended on a presolved system. `converged` and `iterations` are by component and column."""

    converged: Array
    iterations: Array

    @abstractmethod
    def cells(self) -> Array:
        """The values of the cells, in an array of the caller's own."""

    @abstractmethod
    def multipliers(self) -> tuple[Array, Array]:
        """The multipliers of the rows, and which rows have one."""

    @abstractmethod
    def residual(self) -> Array:
        """The largest gap of each problem, as a share of its total."""

    @abstractmethod
    def misses(self) -> tuple[Array, Array, Array]:
        """For each row of a problem that failed: its error, the value that is wanted, and the sum of its cells."""

    @abstractmethod
    def linearise(self, solved: Array) -> Linearisation:
        """Differentiate the problems that were `solved`."""

    def free_move(self) -> Array | None:
        """A move of the missing cells that costs nothing and changes no binding total, if any cell is missing."""
        return None


def step_limit(settings: Settings) -> int:
    return settings.max_iter or (MAX_SWEEPS if settings.method == "ipf" else MAX_STEPS)


def undo_presolve(reduced: Reduced, fit: Fit) -> Solution:
    """Sum every total anew from the cells, and give those that presolve dropped their multipliers."""
    system = reduced.system
    operator = system.operator
    infeasible = reduced.infeasible
    solved = fit.converged & ~infeasible
    status = np.where(solved, Status.SOLVED, np.where(infeasible, Status.INFEASIBLE, Status.NOT_CONVERGED))
    if (status == Status.NOT_CONVERGED).any():
        _note_failures(reduced, fit, status == Status.NOT_CONVERGED)

    cells = fit.cells()
    totals = _totals(system, cells)
    multipliers = _multipliers(reduced, *fit.multipliers(), totals)

    findings = reduced.findings
    move = fit.free_move()
    if move is not None and move.any():
        is_named = (move != 0) & solved[operator.components.cells]
        findings = findings + find(Kind.UNDETERMINED, is_named, np.nan, np.nan)
        net = np.abs(times(operator.matrix, move))
        cells[move != 0] = np.nan
        totals[net > _VAGUE * times(abs(operator.matrix), np.abs(move))] = np.nan
    if system.absent.any():
        np.copyto(cells, np.nan, where=system.absent)

    solution = Solution(
        cells=cells,
        totals=totals,
        multipliers=multipliers,
        status=status.astype(np.int8),
        iterations=fit.iterations,
        residual=np.where(infeasible, np.nan, fit.residual()),
        findings=findings,
        derivative=cache(lambda: Derivative(fit.linearise(solved))),
        redundancies=partial(_redundancies, reduced),
    )
    return solution.blank(operator.components)


def _totals(system: System, cells: Array) -> Array:
    totals = system.operator.matvec(cells)
    return np.clip(totals, system.totals.lower, system.totals.upper) if system.totals.is_bounded else totals


def _redundancies(reduced: Reduced) -> list[Finding]:
    noted = replace(reduced, findings=[])
    noted.note(Kind.REDUNDANT, redundancy_of(reduced).involved, reduced.given, reduced.given)
    return noted.findings


def _note_failures(reduced: Reduced, fit: Fit, failed: Array) -> None:
    """Record the totals that are furthest off, and whether more steps could have helped."""
    error, wanted, sums = fit.misses()
    components = reduced.rows.components
    owner = components.totals
    furthest = reduced.active & ~(error < components.reduce(np.maximum, error)[owner] / 2)
    out_of_steps = fit.iterations >= step_limit(reduced.settings)
    reduced.note(Kind.OUT_OF_STEPS, furthest & (failed & out_of_steps)[owner], wanted, sums)
    reduced.note(Kind.NOT_CONVERGED, furthest & (failed & ~out_of_steps)[owner], wanted, sums)


def _multipliers(reduced: Reduced, found: Array, active: Array, fitted: Array) -> Array:
    """One for each given total: zero if it adds nothing, and NaN if it has none."""
    side = reduced.system.totals
    totals = reduced.totals
    index = reduced.rows.index
    if not active.all():
        # A soft total whose cells cannot move still has a slope.
        loss = reduced.system.loss.squaring(totals.is_squared)
        slope = loss.slope(fitted[index], totals.data) * take_rows(side.weights, index)
        slope = np.where(np.isfinite(slope), slope, np.nan)
        found = np.select(
            [active, reduced.on_edge, totals.fixed | totals.unobserved], [found, np.nan, 0.0], slope
        )
    given = side.stated
    out = np.where(given, 0.0, np.nan)
    out[index] = np.where(given[index], found, np.nan)
    return out
