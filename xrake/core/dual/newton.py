"""Regularised Newton's method on the dual.

Each step solves

    (M S M' + D + R) dλ = M x - z

and searches along dλ. S and D are the derivatives of the cells x and the totals z by their forces. They are
zero for a value that a bound holds, which makes this a semismooth Newton method (Qi and Sun 1993). R is
diagonal and vanishes with the gap, so a singular Hessian does no harm and the last steps converge quadratically.
Far from the solution, proportional sweeps come between the steps.

The dual is convex along the line, so its slope is enough, and keeps digits that its value would lose. The
search ends at the curvature condition of Wolfe (Nocedal and Wright 2006): it doubles the step
until the slope changes sign, and then narrows the bracket by a safeguarded secant.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xrake.core.arrays import ROUNDING, Array, ratio
from xrake.core.dual.problem import Dual
from xrake.core.dual.sweeps import Sweeps

MAX_STEPS = 500
PATIENCE = 30
"""Steps without progress before a problem counts as stalled."""
FAR = 0.8
"""A residual past which the Hessian says little about the solution."""

_PROGRESS = 0.9
"""A residual below this share of the best so far is progress."""
_POLISHING = 0.1
"""Within `tol`, a step that leaves more than this share of the residual has reached the rounding of the sums."""
_NOISE = 1e-15
"""An error this small is the rounding of the sum, and is not chased."""
_REGULARISATION = 1e-13
"""The share by which R lets any total give way in one step. Redundant totals disagree by their rounding,
and this leaves it on the large ones, where it is within `tol`."""
_FIRST_DAMPING = {True: 1e-2, False: 1e-6}
"""R over gap / unit at the start, by whether the loss is multiplicative and so overshoots."""
_DAMPING_RANGE = (1e-12, 1e3)
_EASING = 0.2
_TIGHTENING = 2.0
"""What multiplies the damping after a full step and after a short one, before it is divided by the step."""
_STEP_RANGE = (1e-3, 1e3)
_FORCING_RANGE = (1e-6, 1e-2)
"""Inexact Newton: a linear solve need be no more accurate than the residual."""
_LAST_FORCING = 1e-2
"""Nor need it take the residual further than to this share of `tol`."""
_GOOD_SHARE = 0.3
_GOOD_RESIDUAL = 1e-2
"""A trial that is below both this share of the best residual and this residual is taken whatever its slope."""
_NEAR = 1e-8
_NO_CURVATURE = 0.9
"""Below this residual, a slope that keeps this share is a contradiction of rounding: it descends for ever."""
_STEEPEST = -1e300
_STEPS_TO_REFUTE = (4, 8, 16)
_DISTANT = 1e-3
"""A problem whose residual is still above this after so many steps may well have no solution."""

Refute = Callable[[Array, Array], Array]
"""Takes the multipliers and some problems, and says which of those it has proved infeasible."""


_OVERSHOOT = -0.2
_UNDERSHOOT = 0.3
"""The slope that may be left, as a share. Plain Newton leaves 1/e on its way to a boundary, and should speed up."""
_MOST_TRIALS = 50
_MOST_DOUBLINGS = 10
"""Each trial doubles once more than the last, up to this many times."""
_SECANT_RANGE = (0.25, 0.75)
"""The part of a bracket in which a trial may fall, so that every trial narrows it."""
_WIDE_BRACKET = 8
"""A bracket whose ends differ by more than this factor is halved in logs."""
_BACKTRACK = 0.3
"""With no short step yet, a trial may shrink the step by this to the power of the trials so far."""


def search(probe: Callable[[Array], tuple[Array, Array]], running: Array) -> tuple[Array, Array]:
    """Find a step for each problem that is `running`, and say for which one was found.

    `probe` tries steps. It returns the slope there over the slope at zero, and whether the point is so
    good that it may be taken whatever the slope. Its last call is at the steps returned.
    """
    step = running.astype(float)
    searching = running.copy()
    short = np.zeros(step.shape)
    short_slope = np.ones(step.shape)
    long = np.full(step.shape, np.inf)
    long_slope = np.full(step.shape, -np.inf)
    for trial in range(1, _MOST_TRIALS + 1):
        slope, is_good = probe(step)
        is_flat = (slope >= _OVERSHOOT) & (slope <= _UNDERSHOOT)
        searching &= ~(is_good | is_flat)
        if not searching.any():
            return step, running

        descends = slope > 0
        short = np.where(descends, step, short)
        short_slope = np.where(descends, slope, short_slope)
        long = np.where(descends, long, step)
        long_slope = np.where(descends, long_slope, slope)

        secant = np.nan_to_num(short_slope / (short_slope - long_slope))
        within = short + (long - short) * np.clip(secant, *_SECANT_RANGE)
        within = np.where(long > _WIDE_BRACKET * short, np.sqrt(short) * np.sqrt(long), within)
        back = long * np.clip(secant, _BACKTRACK**trial, _SECANT_RANGE[1])
        further = step * 2.0 ** min(trial, _MOST_DOUBLINGS)
        step = np.select([~searching, long == np.inf, short > 0], [step, further, within], back)

    # With no end to the descent the dual is unbounded; otherwise the last short step still descends.
    step = np.where(searching, np.where(long < np.inf, short, 0.0), step)
    probe(step)
    return step, running & (step > 0)


def newton(
    dual: Dual,
    tol: float,
    limit: Array | int,
    patience: int = PATIENCE,
    polish: bool = False,
    refute: Refute | None = None,
) -> tuple[Array, Array]:
    """Take up to `limit` steps in each problem; return which have converged, and the steps taken.

    With `polish`, a problem that reaches `tol` goes on while that helps, down to rounding. Under nearly
    collinear totals the cells are much less exact than the totals. A problem that stays far off is offered to
    `refute`, after ever more steps.
    """
    stepper = _Stepper(dual, tol, np.broadcast_to(limit, dual.residual.shape) > 0)
    iterations = np.zeros(dual.residual.shape, np.int32)
    without_progress = np.zeros(dual.residual.shape, np.int32)
    alive = np.ones(dual.residual.shape, bool)
    worth_polishing = np.zeros(dual.residual.shape, bool)
    while True:
        converged = dual.residual <= tol
        if converged.any():
            converged = converged & dual.is_stationary(tol)
        running = alive & (iterations < limit) & (~converged | worth_polishing)
        if not running.any():
            return converged, iterations

        has_progressed = dual.residual < _PROGRESS * stepper.best
        without_progress = np.where(has_progressed, 0, without_progress + 1)
        iterations += running
        moved = stepper.step(running)
        if polish:
            has_helped = ~converged | (dual.residual < _POLISHING * stepper.best)
            worth_polishing = running & has_helped & (dual.residual > ROUNDING)
        alive &= ~running | (moved & (without_progress < patience))
        distant = running & (dual.residual > _DISTANT)
        if refute and iterations.max() in _STEPS_TO_REFUTE and distant.any():
            alive &= ~refute(dual.multipliers, distant)
        stepper.sweep(running & alive)


class _Stepper:
    """The steps of one run, and the damping that they adapt."""

    def __init__(self, dual: Dual, tol: float, running: Array) -> None:
        self.dual = dual
        self.tol = tol
        self.sweeps = Sweeps(dual) if dual.loss.multiplicative else None
        self.sweep(running)
        self.units = dual.units()
        self.damping = np.full(running.shape, _FIRST_DAMPING[dual.loss.multiplicative])
        self.best = np.full(running.shape, np.inf)
        self.last_length = np.zeros(running.shape)

    def sweep(self, running: Array) -> None:
        distant = running & ~(self.dual.residual <= FAR)
        if self.sweeps and distant.any():
            self.sweeps.run(distant)

    def _regularisation(self, gap: Array) -> Array:
        """R: damping in proportion to each gap, and a regulariser for each total over the expected step."""
        dual = self.dual
        owner = dual.components.totals
        shares = np.minimum(dual.error, 1.0)
        expected = dual.components.reduce(np.maximum, shares * self.units * dual.norms)
        expected = np.maximum(expected, self.last_length)
        regulariser = ratio(min(_REGULARISATION, self.tol / 10), expected)[owner] * dual.sizes * dual.norms
        regularisation = self.damping[owner] * np.abs(gap) / self.units + regulariser
        if dual.has_coefficients:
            # What is left within `tol` lies along the nearly collinear directions, which any R would hold back.
            return regularisation * (dual.residual > self.tol)[owner]
        return regularisation

    def step(self, running: Array) -> Array:
        """Take one step with a line search; return the problems that could move."""
        dual = self.dual
        components = dual.components
        self.best = np.fmin(self.best, dual.residual)
        in_play = dual.active & running[components.totals]
        gap = np.where(in_play & (dual.error > _NOISE), dual.gap, 0.0)
        dual_diagonal = np.where(in_play, dual.total_curvature() + self._regularisation(gap), np.inf)
        needed = np.maximum(dual.residual, _LAST_FORCING * self.tol / dual.residual)
        forcing = np.where(running, np.clip(needed, *_FORCING_RANGE), _FORCING_RANGE[1])
        direction = dual.newton_line(gap, dual_diagonal, forcing)

        # Slopes are taken along the direction of unit length, so that no product overflows.
        length = components.reduce(np.maximum, np.abs(direction.multipliers) * dual.norms)
        heading = ratio(direction.multipliers, length[components.totals])
        missing_work = ratio(direction.missing_work, length)

        def descent(step: Array | float) -> Array:
            """Minus the slope of the dual, with the missing cells held at the end of the full step."""
            along = components.reduce(np.add, heading * np.where(dual.error <= _NOISE, 0.0, dual.gap))
            return along - (1 - step) * missing_work

        first_descent = descent(0.0)
        is_near = dual.residual < _NEAR
        good_residual = np.maximum(np.minimum(_GOOD_SHARE * self.best, _GOOD_RESIDUAL), self.tol)
        move = dual.walk(direction)

        def probe(step: Array) -> tuple[Array, Array]:
            move(step)
            slope = np.fmax(descent(step) / first_descent, _STEEPEST)
            return slope, (dual.residual <= good_residual) | (is_near & (slope > _NO_CURVATURE))

        step, moved = search(probe, running)
        change = np.where(step >= 1, _EASING, _TIGHTENING) / step.clip(*_STEP_RANGE)
        self.damping = np.where(moved, self.damping * change, self.damping).clip(*_DAMPING_RANGE)
        self.last_length = step * length
        return moved
