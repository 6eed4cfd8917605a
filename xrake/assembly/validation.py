"""Refuse the values that no loss can take, by label. The same checks serve memory and chunks."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from xrake.advice import argument, keyword
from xrake.core.arrays import Array
from xrake.core.losses import Loss
from xrake.core.system import Side
from xrake.errors import InputError
from xrake.labels import text


class Namer(Protocol):
    """Whatever knows the labels of the entries in a mask: all those of a problem, or the cells of a chunk."""

    def names(self, mask: Array, values: ArrayLike | None = None, offset: int = 0) -> str: ...


def refuse(namer: Namer, mask: Array, values: ArrayLike | None, offset: int, fault: str, remedy: str) -> None:
    """Raise for the masked entries, if there are any. `offset` is the entry number of the first row."""
    if mask.any():
        raise InputError(f"{fault} at {namer.names(mask, values, offset)}. {remedy}")


def check_weights(namer: Namer, weights: Array, offset: int) -> None:
    remedy = "Use a positive weight for an observation, inf to hold a value, and 0 to leave it out."
    refuse(namer, weights < 0, weights, offset, f"{argument('weights')} is negative", remedy)


def fill_weights(namer: Namer, weights: Array, values: Array, offset: int) -> Array:
    """Refuse a NaN weight on an observed value. On a missing value, where it is not used, make it 1."""
    unknown = np.isnan(weights)
    if not unknown.any():
        return weights
    remedy = "Give it a weight, or 0 to leave the value out."
    refuse(
        namer,
        unknown & ~np.isnan(values),
        None,
        offset,
        f"{argument('weights')} is NaN on an observed value",
        remedy,
    )
    return np.where(unknown, 1.0, weights)


def check_measure(namer: Namer, measure: Array, absent: Array) -> None:
    is_invalid = ~((measure >= 0) & (measure < np.inf))
    if is_invalid.any():
        remedy = "Give every cell that exists a size of zero or more."
        refuse(
            namer,
            is_invalid & ~absent,
            measure,
            0,
            f"{argument('measure')} is negative, infinite or NaN",
            remedy,
        )


def check_variance(namer: Namer, variance: Array, given: Array, under_loss: Array, name: str) -> None:
    """Check the variances that the argument `name` gives."""
    is_invalid = given & ((variance < 0) | (variance == np.inf))
    remedy = (
        "A variance, or the error that gives it, is a finite number, zero or more. If that is a code for no value, "
        f"read its table with {keyword('na_values')}."
    )
    refuse(namer, is_invalid, variance, 0, f"{argument(name)} gives a negative or infinite variance", remedy)
    remedy = "Give it a variance, 0 if it is exact. Only a hard total or a fixed cell may leave it out."
    refuse(
        namer, np.isnan(variance) & under_loss, None, 0, f"{argument(name)} is NaN on an observation", remedy
    )


def check_bounds(namer: Namer, side: Side, offset: int) -> None:
    crossed = (side.lower > side.upper) | (side.lower == np.inf) | (side.upper == -np.inf)
    if not crossed.any():
        return
    lower = text.number(_first(side.lower, crossed))
    upper = text.number(_first(side.upper, crossed))
    fault = f"The bounds cross: lower is {lower} and upper is {upper}"
    refuse(namer, crossed, None, offset, fault, "Make lower no greater than upper.")


def check_values(namer: Namer, side: Side, loss: Loss, offset: int, scale: Array | float = 1.0) -> None:
    """Check the observations of the cells (offset 0) or the totals; `scale` restores the user's units."""
    y = side.observed
    if y.size == 0:
        return
    least, most, _ = side.extremes
    if least == -np.inf or most == np.inf:
        remedy = "Use NaN for a value that is not known."
        refuse(namer, np.isinf(y), y, offset, "The value is infinite", remedy)
    if least < 0 and not loss.signed:
        # A negative hard total is not under the loss: it is met, or reported as out of reach.
        negative = (y < 0) & ((side.weights < np.inf) | (offset == 0)) & ~side.is_squared
        fault = f"The {loss.name} loss cannot take a negative value"
        remedy = (
            f"If it is noise, set it to 0. Or use {keyword('loss', 'gras')}, which keeps every sign, or 'chi2' or "
            "'quadratic'."
        )
        refuse(namer, negative, y / scale, offset, fault, remedy)
    if loss.needs_bounds:
        _check_within_bounds(namer, side, offset, scale)


def _check_within_bounds(namer: Namer, side: Side, offset: int, scale: Array | float) -> None:
    y = side.observed
    under_loss = ~np.isnan(y) & (side.weights < np.inf) & ~side.is_squared
    unbounded = under_loss & ~(np.isfinite(side.lower) & np.isfinite(side.upper))
    fault = f"{keyword('loss', 'logistic')} needs finite lower and upper bounds, which are lacking"
    refuse(namer, unbounded, None, offset, fault, f"Pass both {keyword('lower')} and {keyword('upper')}.")

    is_checked = under_loss | (offset == 0)
    remedy = "Widen the bounds, or use another loss, under which such a value is moved inside them."
    for word, bound, beyond in (("lower", side.lower, y < side.lower), ("upper", side.upper, y > side.upper)):
        outside = beyond & is_checked
        if outside.any():
            first = text.number(_first(bound / scale, outside))
            fault = f"Under {keyword('loss', 'logistic')} a value is outside its {word} bound ({first} for the first)"
            refuse(namer, outside, y / scale, offset, fault, remedy)


def _first(values: Array, mask: Array) -> float:
    return np.broadcast_to(values, mask.shape)[mask][0]
