"""Observations that the loss holds, or lets run, although their weights or variances say otherwise."""

from __future__ import annotations

import numpy as np

from xrake.advice import keyword
from xrake.assembly.assemble import Model
from xrake.core.arrays import Array
from xrake.core.losses import Data, Loss
from xrake.core.presolve.terms import held_soft_zeros
from xrake.core.solution import Solution
from xrake.doubt import Doubt, doubt

_FAR = 3.0
"""A move is too far past so many standard errors, and so many times its move under least squares."""

LET_ZEROS_MOVE = (
    f"To let such a total give way, give it a variance and pass {keyword('weights', 'inverse_variance')}, or pass "
    f"{keyword('loss', 'quadratic')}. To leave it out, make it NaN; if it is exact, make it hard."
)


def uncertain_values(model: Model) -> None:
    """Find the values that have a variance and cannot move, unless a hard total of 0 would hold them anyway."""
    if model.immovable is None:
        return
    system = model.system
    is_named = model.immovable.copy()
    if not system.loss.signed:
        is_exact_zero = (system.totals.observed == 0) & (system.totals.weights == np.inf)
        is_named[: system.operator.cells] &= ~system.operator.reaches(is_exact_zero)
    if not is_named.any():
        return
    what = "a value on its bound" if system.loss.needs_bounds else "a 0"
    bounds = (
        "the same bounds"
        if system.loss.needs_bounds
        else f"{keyword('lower', 0)} to keep values from going negative"
    )
    doubt(
        Doubt.HELD_BY_THE_LOSS,
        f"The {system.loss.name} loss cannot move {what}, so these stay although they have a variance: "
        f"{model.entries.names(is_named)}. To let them move, pass {keyword('loss', 'quadratic')} with {bounds}; if "
        "they are exact, give them the variance 0.",
    )


def soft_zeros(model: Model) -> None:
    """Find the soft totals of 0 that hold cells which are not all 0."""
    name_soft_zeros(model, held_soft_zeros(model.system), model.system.loss)


def name_soft_zeros(model: Model, is_held: Array, loss: Loss) -> None:
    if is_held.any():
        doubt(
            Doubt.HELD_BY_THE_LOSS,
            f"The {loss.name} loss holds a soft total of 0 exactly, although its cells are not all 0: "
            f"{model.entries.names(is_held, None, model.system.operator.cells)}. {LET_ZEROS_MOVE}",
        )


def distant_moves(model: Model, solution: Solution) -> None:
    """Near 0 or a bound a loss is far from a square, so a precise value may take a gap that others should.

    Under least squares the force w f'(x) would move it by its variance times that, which is f'(x) / f''(y).
    """
    system = model.system
    options = model.entries.aligned.options
    if options.weighting != "inverse_variance" or options.couplings or system.loss.degree == 2:
        return
    found = []
    for side, x in ((system.cells, solution.cells), (system.totals, solution.totals)):
        y = side.observed.astype(float)
        loss = system.loss.squaring(side.is_squared)
        data = Data(y, side.lower, side.upper)
        curvature = loss.primal_curvature(y, data)
        moves = np.abs(x - y)
        is_far = (moves**2 > _FAR**2 * curvature / side.weights) & (side.weights < np.inf) & (x != side.lower)
        if is_far.any():
            is_far &= moves > _FAR * np.abs(curvature * loss.slope(x, data))
        found.append(is_far)
    is_far = np.concatenate(found)
    if is_far.any():
        raked = np.concatenate([solution.cells / model.scales.cells, solution.totals / model.scales.totals])
        bounds = "the same bounds" if system.loss.needs_bounds else f"{keyword('lower', 0)}"
        doubt(
            Doubt.MOVED_TOO_FAR,
            f"Under the {system.loss.name} loss a value near 0 or a bound moves far more than its variance allows. "
            f"These moved by over {_FAR:g} standard errors: {model.entries.names(is_far, raked)}. For least squares, "
            f"pass {keyword('loss', 'quadratic')} with {bounds}. If their errors are relative, give them larger "
            "variances.",
        )
