"""Choose the reductions and the solvers of a `System`, and log each attempt.

1. Each reduction that the system calls for restates it.
2. The solvers that need no presolve are tried in turn.
3. Failing those, presolve, and then the iterations in turn, each on what the last left unsolved.
4. Where all fail: a certificate that the totals are infeasible, or a change of them within `consistency_tol` and
   another try.
5. The reductions are undone, from the last to the first.
6. Missing cells that are still open take their guesses, by a second solve.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

from xrake.advice import keyword
from xrake.core.arrays import Array
from xrake.core.linear.hessian import learning
from xrake.core.presolve.reconcile import reconcile
from xrake.core.presolve.reduce import reduce
from xrake.core.reductions.guess import with_guesses
from xrake.core.reductions.presolve import Fit, undo_presolve
from xrake.core.reductions.shares import scale_shares
from xrake.core.reductions.split import split_cells
from xrake.core.reductions.ties import merge_ties
from xrake.core.solution import Solution, Undo
from xrake.core.solvers import balancing, banded, correlated, iterations, scaling, smooth, stagewise
from xrake.core.solvers.certificate import explain
from xrake.core.solvers.solver import Presolved, Solver, Whole
from xrake.core.system import Settings, System
from xrake.errors import InputError

_LOG = logging.getLogger("xrake")

_TRIES = 4
"""Reconciling on the boundary may uncover a further conflict, though rarely more than once."""

_Given = TypeVar("_Given")
_Found = TypeVar("_Found")


class Reduction(NamedTuple):
    """A way to state a simpler system, for those that it `applies` to."""

    name: str
    applies: Callable[[System], bool]
    apply: Callable[[System, Settings], tuple[System, Undo]]


REDUCTIONS = (
    Reduction("shares", lambda system: bool(system.shares), scale_shares),
    # A smooth adjustment is one for each cell, so there the shares of a split are only coefficients.
    Reduction("split", lambda system: system.operator.is_split and system.smoothing is None, split_cells),
    Reduction("ties", lambda system: system.ties is not None, merge_ties),
)
_WRAPPERS = (correlated.LEAST_SQUARES, stagewise.STAGEWISE)
"""These solve a series of simpler systems."""
_SHORTCUTS = (scaling.CLOSED_FORM, scaling.FITTING, balancing.BALANCING)
"""These find one factor for each total, and give nothing unless that meets them all."""
_ITERATIONS = (
    smooth.SPLINE,
    smooth.PROGRAM,
    iterations.SWEEPS,
    iterations.COMPILED_NEWTON,
    iterations.NEWTON,
    iterations.INTERIOR,
)


@learning()
def solve(system: System, settings: Settings, start: Array | None = None) -> Solution:
    """Solve a batch, from the multipliers `start` if given. Failures are reported, not raised."""
    if system.guess is not None:
        first = solve(replace(system, guess=None), settings, start)
        # What is left of redundant totals disagrees by the rounding of the first solve.
        second = settings.replace(method="auto", sampled=True, unreachable="raise")
        return with_guesses(system, first, lambda rest: solve(rest, second))
    undos = []
    for reduction in REDUCTIONS:
        if reduction.applies(system):
            system, undo = reduction.apply(system, settings)
            undos.append(undo)
            _LOG.debug("reduction: %s", reduction.name)
    if settings.method == "ipf" and (obstacle := scaling.why_not_ipf(system)):
        raise InputError(
            f"{keyword('method', 'ipf')} cannot serve a problem with {obstacle}. Use {keyword('method', 'newton')} "
            "or 'auto'."
        )

    solution = _first_solution((*_WRAPPERS, *_SHORTCUTS, banded.BANDED), Whole(system, settings, solve))
    if solution is None:
        start = None if start is None else start.reshape(system.totals.observed.shape)
        solution = _after_presolve(system, settings, start)
    for undo in reversed(undos):
        solution = undo(solution)
    return solution


def shortcut(system: System, settings: Settings) -> Solution | None:
    """Solve a whole batch in one stream through memory, if its structure allows that."""
    if system.guess is not None or any(reduction.applies(system) for reduction in REDUCTIONS):
        return None
    return _first_solution(_SHORTCUTS, Whole(system, settings, solve))


def _attempts(solvers: Iterable[Solver[_Given, _Found]], given: _Given) -> Iterator[tuple[str, _Found]]:
    """Yield the name and the answer of each solver that does not decline, and that finds one."""
    for solver in solvers:
        if reason := solver.declines(given):
            _LOG.debug("%s declines: %s", solver.name, reason)
        elif (found := solver.solve(given)) is None:
            _LOG.debug("%s gives up", solver.name)
        else:
            yield solver.name, found


def _first_solution(solvers: Iterable[Solver[Whole, Solution]], whole: Whole) -> Solution | None:
    for name, solution in _attempts(solvers, whole):
        _log_end(name, solution.status != 0, solution.iterations)
        return solution
    return None


def _first_fit(solvers: Iterable[Solver[Presolved, Fit]], work: Presolved) -> Fit | None:
    """Go on until no problem is left that may have a solution; give the last fit."""
    for name, fit in _attempts(solvers, work):
        work.last = fit
        _log_end(name, ~fit.converged | work.reduced.infeasible, fit.iterations)
        if (fit.converged | work.reduced.infeasible).all():
            break
    return work.last


def _after_presolve(system: System, settings: Settings, start: Array | None) -> Solution:
    reduced = reduce(system, settings)
    _LOG.debug("reduction: presolve")
    # The last step of presolve may cost more than a solve, which if it succeeds proves that step needless.
    fit = _first_fit([iterations.UNRECONCILED_NEWTON], Presolved(reduced, start))
    if fit is not None:
        return undo_presolve(reduced, fit)

    reconcile(reduced)
    for tries_left in reversed(range(_TRIES + 1)):
        fit = _first_fit(_ITERATIONS, Presolved(reduced, start))
        assert fit is not None, "the spline, the program, the sweeps or Newton's method serves every system"
        failed = ~fit.converged & ~reduced.infeasible
        if not failed.any() or not tries_left:
            break
        is_reconciled = explain(reduced, failed)
        _LOG.debug("certificate: %s", "the totals are reconciled" if is_reconciled.any() else "no other try")
        if not is_reconciled.any():
            break
        start = None
    assert fit is not None
    return undo_presolve(reduced, fit)


def _log_end(name: str, unsolved: Array, steps: Array) -> None:
    if not _LOG.isEnabledFor(logging.DEBUG):
        return
    if unsolved.any():
        _LOG.debug("%s leaves %d of %d unsolved", name, unsolved.sum(), unsolved.size)
    else:
        _LOG.debug("%s solves in %d steps", name, steps.max(initial=0))
