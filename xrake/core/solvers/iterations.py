"""The general path, from a system to its solution.

1. Presolve. Where its last step, reconciling the totals, is costly, step 2 is tried without it first.
2. Newton's method on the dual, as if no bound held a term that has no loss. Most problems end here. If a few
   such terms break their bounds, they are fixed there, and the method goes on.
3. Where that stalls, or leaves it in doubt which bounds hold: the interior method, and Newton's method on the
   active set that it finds.
4. Where that fails too: a certificate that the totals are infeasible, or a change of them within
   `consistency_tol` and another try.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from xrake.core.arrays import Array
from xrake.core.dual.compiled import compiled_newton, keeps_its_digits
from xrake.core.dual.memory import MemoryDual
from xrake.core.dual.newton import FAR, PATIENCE, newton
from xrake.core.dual.sweeps import proportional_fitting
from xrake.core.interior.active_set import ActiveSet
from xrake.core.interior.path import follow
from xrake.core.presolve.reconcile import may_be_put_off, reconcile
from xrake.core.presolve.reduce import reduce
from xrake.core.presolve.reduced import Reduced
from xrake.core.reductions.presolve import Attempt, solution_at, solution_of, step_limit
from xrake.core.solvers.certificate import explain
from xrake.core.solvers.divergence import refute
from xrake.core.system import Settings, Solution, System

_TRIES = 4
"""Reconciling on the boundary may uncover a further conflict, though rarely more than once."""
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


def solve(system: System, settings: Settings, start: Array | None = None) -> Solution:
    """Solve a batch, from the multipliers `start` if given. Failures are reported, not raised."""
    reduced = reduce(system, settings)
    if settings.method != "ipf" and may_be_put_off(reduced):
        # A failure here may be a contradiction, which reconciling words better, so its findings are not kept.
        attempt = _by_newton(ActiveSet(reduced.copy()), start, _HOPEFUL_STEPS, _HOPEFUL_PATIENCE)
        if attempt.converged.all() and _proves_consistency(attempt.dual):
            return solution_of(reduced, attempt)
    reconcile(reduced)
    point = None if settings.method == "ipf" else compiled_newton(reduced, start)
    if point is not None:
        solution = solution_at(reduced, point)
        if keeps_its_digits(reduced, point):
            return solution
        start = solution.multipliers
    attempt = _iterate(reduced, start)
    for _ in range(_TRIES):
        failed = ~attempt.converged & ~reduced.infeasible
        if not failed.any() or not explain(reduced, failed).any():
            break
        attempt = _iterate(reduced, None)
    return solution_of(reduced, attempt)


def _proves_consistency(dual: MemoryDual) -> bool:
    """Whether the totals are met at their own scale. Vast cells of both signs would hide a contradiction."""
    if dual.reduced.is_unsigned:
        return True
    return bool((np.abs(dual.gap) <= dual.reduced.settings.tol * dual.reduced.total_scale).all())


def _iterate(reduced: Reduced, start: Array | None) -> Attempt:
    settings = reduced.settings
    active_set = ActiveSet(reduced)
    limit = step_limit(settings)
    if settings.method == "ipf":
        dual = _first_point(active_set, start)
        return Attempt(active_set, dual, *proportional_fitting(dual, settings.tol, limit))

    is_bounded = reduced.cells.boxed or reduced.totals.boxed
    steps = _BOUNDED_STEPS if is_bounded else max(int(_FIRST_SHARE * limit), _BOUNDED_STEPS)
    attempt = _by_newton(active_set, start, steps, _BOUNDED_PATIENCE if is_bounded else PATIENCE)
    if attempt.converged.all():
        return attempt
    pending = ~attempt.converged & ~reduced.infeasible
    for by_size in (False, True):
        pending &= attempt.iterations < limit
        if pending.any():
            pending = _through_the_interior(reduced, attempt, pending, by_size)
    return attempt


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
