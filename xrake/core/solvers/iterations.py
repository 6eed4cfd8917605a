"""The solvers of a presolved system whose loss is a sum over the cells.

Newton's method on the dual goes first, as if no bound held a term that has no loss. Most problems end there. If a
few such terms break their bounds, they are fixed there, and the method goes on. Where that stalls, or leaves it in
doubt which bounds hold, the interior method follows, and Newton's method on the active set that it finds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from xrake.core.arrays import ROUNDING, Array
from xrake.core.dual import compiled
from xrake.core.dual.memory import MemoryDual
from xrake.core.dual.newton import FAR, PATIENCE, newton
from xrake.core.dual.sweeps import proportional_fitting
from xrake.core.interior.active_set import ActiveSet
from xrake.core.interior.path import follow
from xrake.core.linear.nullspace import undetermined
from xrake.core.presolve.reconcile import may_be_put_off
from xrake.core.presolve.reduced import Reduced
from xrake.core.reductions.presolve import Fit, step_limit
from xrake.core.solvers.infeasibility import refute
from xrake.core.solvers.solver import Presolved, Solver
from xrake.core.uncertainty.linearised import Linearised, linearise

_BOUNDED_PATIENCE = 8
_BOUNDED_STEPS = 40
"""Newton's method crawls where bounds make the dual nearly piecewise linear, so there it hands over sooner."""
_HOPEFUL_STEPS = 12
_HOPEFUL_PATIENCE = 2
"""A try on totals that were not reconciled is given up this soon."""
_FIRST_SHARE = 0.5
"""The share of `max_iter` that Newton's method may take before the interior method has its turn."""
_FIRST_CORRECTIONS = 6
"""Without the interior method corrections may cycle, so they get only a few tries."""
_CORRECTIONS = 12
"""The interior method is wrong only about degenerate bounds, which a few corrections settle."""


@dataclass
class Attempt(Fit):
    """A point of the dual, on an active set."""

    active_set: ActiveSet
    dual: MemoryDual
    converged: Array
    iterations: Array

    def cells(self) -> Array:
        dual = self.dual
        reduced = self.active_set.reduced
        missing = dual.cell_map.missing
        if missing is None:
            return dual.cells.copy()
        # A missing cell that the totals set to zero, or to a bound, comes out as their rounding.
        cells = np.where(missing & (np.abs(dual.cells) < ROUNDING * reduced.cell_scale), 0.0, dual.cells)
        return np.clip(cells, reduced.cells.low, reduced.cells.high)

    def multipliers(self) -> tuple[Array, Array]:
        return self.dual.multipliers, self.dual.active

    def residual(self) -> Array:
        return self.dual.residual

    def misses(self) -> tuple[Array, Array, Array]:
        dual = self.dual
        reduced = self.active_set.reduced
        wanted = np.where(
            dual.active, dual.totals, np.clip(dual.sums, reduced.totals.low, reduced.totals.high)
        )
        return np.where(reduced.active, np.abs(dual.sums - wanted) / dual.sizes, 0.0), wanted, dual.sums

    def linearise(self, solved: Array) -> Linearised:
        return linearise(self.dual, solved)

    def free_move(self) -> Array | None:
        """The solution lies inside the set of all solutions, so a term on a bound is on it in every one of them."""
        dual = self.dual
        if dual.cell_map.missing is None:
            return None
        binding = dual.active | self.active_set.on_bound(dual, "totals")
        free = dual.reduced.cells.unobserved & ~self.active_set.on_bound(dual, "cells")
        return undetermined(dual.rows, binding, free)


class _CompiledFit(Fit):
    """A point at which the kernel has converged in every problem."""

    def __init__(self, reduced: Reduced, point: compiled.Point) -> None:
        self.reduced = reduced
        self.point = point
        self.converged = np.ones(point.residual.shape, bool)
        self.iterations = point.iterations

    def cells(self) -> Array:
        return self.point.cells

    def multipliers(self) -> tuple[Array, Array]:
        return self.point.multipliers, self.reduced.active

    def residual(self) -> Array:
        return self.point.residual

    def misses(self) -> tuple[Array, Array, Array]:
        raise AssertionError("the kernel gives no point unless every problem is solved")

    def linearise(self, solved: Array) -> Linearised:
        dual = MemoryDual(self.reduced)
        dual.shift(self.point.multipliers)
        return linearise(dual, solved)


def _declines_newton(work: Presolved) -> str | None:
    if work.reduced.system.smoothing is not None:
        return "the adjustment is smooth"
    return "the method is ipf" if work.reduced.settings.method == "ipf" else None


def _declines_sweeps(work: Presolved) -> str | None:
    return None if work.reduced.settings.method == "ipf" else "they were not asked for"


def _declines_unreconciled(work: Presolved) -> str | None:
    return _declines_newton(work) or (None if may_be_put_off(work.reduced) else "reconciling goes first")


def _declines_compiled(work: Presolved) -> str | None:
    return _declines_newton(work) or compiled.declines(work.reduced)


def _sweeps(work: Presolved) -> Fit:
    settings = work.reduced.settings
    active_set = ActiveSet(work.reduced)
    dual = _first_point(active_set, work.start)
    return Attempt(active_set, dual, *proportional_fitting(dual, settings.tol, step_limit(settings)))


def _unreconciled(work: Presolved) -> Fit | None:
    # A failure here may be a contradiction, which reconciling words better, so its findings are not kept.
    attempt = _by_newton(ActiveSet(work.reduced.copy()), work.start, _HOPEFUL_STEPS, _HOPEFUL_PATIENCE)
    return attempt if attempt.converged.all() and _proves_consistency(attempt.dual) else None


def _proves_consistency(dual: MemoryDual) -> bool:
    """Whether the totals are met at their own scale. Vast cells of both signs would hide a contradiction."""
    if dual.reduced.is_unsigned:
        return True
    return bool((np.abs(dual.gap) <= dual.reduced.settings.tol * dual.reduced.total_scale).all())


def _compiled(work: Presolved) -> Fit | None:
    reduced = work.reduced
    point = compiled.solve(reduced, work.start)
    if point is None:
        return None
    if compiled.keeps_its_digits(reduced, point):
        return _CompiledFit(reduced, point)
    work.start = np.zeros(reduced.system.totals.observed.shape)
    work.start[reduced.rows.index] = point.multipliers
    return None


def _newton(work: Presolved) -> Fit:
    reduced = work.reduced
    is_bounded = reduced.cells.boxed or reduced.totals.boxed
    limit = step_limit(reduced.settings)
    steps = _BOUNDED_STEPS if is_bounded else max(int(_FIRST_SHARE * limit), _BOUNDED_STEPS)
    return _by_newton(ActiveSet(reduced), work.start, steps, _BOUNDED_PATIENCE if is_bounded else PATIENCE)


def _interior(work: Presolved) -> Fit:
    reduced = work.reduced
    attempt = work.last
    assert isinstance(attempt, Attempt)
    pending = ~attempt.converged & ~reduced.infeasible
    for by_size in (False, True):
        pending &= attempt.iterations < step_limit(reduced.settings)
        if pending.any():
            pending = _through_the_interior(reduced, attempt, pending, by_size)
    return attempt


SWEEPS = Solver("proportional sweeps", _declines_sweeps, _sweeps)
UNRECONCILED_NEWTON = Solver("Newton before reconciling", _declines_unreconciled, _unreconciled)
COMPILED_NEWTON = Solver("compiled Newton", _declines_compiled, _compiled)
NEWTON = Solver("Newton", _declines_newton, _newton)
INTERIOR = Solver("interior point", _declines_newton, _interior)


def _by_newton(active_set: ActiveSet, start: Array | None, steps: int, patience: int) -> Attempt:
    """Run Newton's method, and correct the active set where only a few bounds are broken."""
    settings = active_set.reduced.settings
    dual = _first_point(active_set, start)
    steps = min(steps, step_limit(settings))
    converged, iterations = newton(
        dual, settings.tol, steps, patience, dual.is_worth_polishing, partial(refute, active_set.reduced)
    )
    attempt = Attempt(active_set, dual, converged & active_set.is_strict(dual), iterations)
    nearly = converged & ~attempt.converged
    if nearly.any() and (nearly := nearly & active_set.has_few_broken(dual)).any():
        _correct(attempt, nearly, _FIRST_CORRECTIONS)
        attempt.converged &= ~nearly | active_set.shows_what_is_determined(attempt.dual)
    return attempt


def _first_point(active_set: ActiveSet, start: Array | None) -> MemoryDual:
    dual = active_set.dual()
    if start is not None:
        dual.shift(np.where(dual.active, np.nan_to_num(start[dual.rows.index]), 0.0))
        if not np.isfinite(dual.residual).all():
            dual = active_set.dual()
    if not dual.loss.multiplicative and (dual.residual > FAR).any() and not dual.multipliers.any():
        dual.rescale()
    return dual


def _through_the_interior(reduced: Reduced, attempt: Attempt, pending: Array, by_size: bool) -> Array:
    """Solve the pending problems afresh by the interior method, and finish on its active set.

    Return those that stalled, or whose solution is in doubt, for which another path may do better.
    """
    limit = step_limit(reduced.settings)
    columns = np.flatnonzero(pending.any(axis=0))
    end = follow(reduced.columns(columns), (pending * (limit - attempt.iterations))[:, columns], by_size)
    attempt.iterations[:, columns] += end.iterations
    has_stalled = pending.copy()
    has_stalled[:, columns] &= ~end.found & ~end.is_broken
    pending[:, columns] &= end.found
    if not pending.any():
        return has_stalled

    attempt.converged &= ~pending
    attempt.dual = attempt.active_set.start_from(attempt.dual, end, columns, pending)
    _correct(attempt, _finish(attempt, pending), _CORRECTIONS)
    is_complete = np.zeros(pending.shape, bool)
    is_complete[:, columns] = end.is_complete
    is_trusted = is_complete | attempt.active_set.shows_what_is_determined(attempt.dual)
    return has_stalled | (pending & ~(attempt.converged & is_trusted))


def _finish(attempt: Attempt, pending: Array) -> Array:
    """Run Newton's method on the active set; return the pending problems in which it converged."""
    settings = attempt.dual.reduced.settings
    steps = pending * np.minimum(step_limit(settings) - attempt.iterations, _BOUNDED_STEPS)
    converged, iterations = newton(attempt.dual, settings.tol, steps, _BOUNDED_PATIENCE, polish=True)
    attempt.iterations += iterations
    return pending & converged


def _correct(attempt: Attempt, solved: Array, rounds: int) -> None:
    """Check the active set of the problems that are `solved` on it, and correct it until it is optimal."""
    active_set = attempt.active_set
    for rounds_left in reversed(range(rounds + 1)):
        corrected = active_set.correct(attempt.dual, solved)
        attempt.converged |= solved & ~corrected
        if not corrected.any() or not rounds_left:
            return
        attempt.dual = active_set.resume(attempt.dual)
        solved = _finish(attempt, corrected)
