"""Observations that the loss holds, although their weights or variances say that they may move."""

from __future__ import annotations

import numpy as np

from xrake.core.presolve.terms import held_soft_zeros
from xrake.doubt import Doubt, doubt
from xrake.labels.reading.assemble import Model

LET_ZEROS_MOVE = (
    "To let such a total give way, give it a variance and pass weights='inverse_variance', or pass loss='quadratic'. "
    "To leave it out, make it NaN; if it is exact, make it hard."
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
    bounds = "the same bounds" if system.loss.needs_bounds else "lower=0 to keep values from going negative"
    doubt(
        Doubt.HELD_BY_THE_LOSS,
        f"The {system.loss.name} loss cannot move {what}, so these stay although they have a variance: "
        f"{model.entries.names(is_named)}. To let them move, pass loss='quadratic' with {bounds}; if they are exact, "
        "give them the variance 0.",
    )


def soft_zeros(model: Model) -> None:
    """Find the soft totals of 0 that hold cells which are not all 0."""
    system = model.system
    is_held = held_soft_zeros(system)
    if is_held.any():
        doubt(
            Doubt.HELD_BY_THE_LOSS,
            f"The {system.loss.name} loss holds a soft total of 0 exactly, although its cells are not all 0: "
            f"{model.entries.names(is_held, None, system.operator.cells)}. {LET_ZEROS_MOVE}",
        )
