"""How far sources conflict, where the weights come from their uncertainty."""

from __future__ import annotations

import numpy as np

from xrake.assembly.assemble import Model
from xrake.assembly.noise import is_observation
from xrake.core.arrays import Array, ratio
from xrake.core.linear.rank import rank
from xrake.core.solution import Solution
from xrake.core.system import System
from xrake.core.uncertainty.products import Products, in_runs
from xrake.doubt import Doubt, doubt
from xrake.result.schema import Role

_FAR = 10.0
"""A soft total that moves by more standard errors than this is named."""


def _moves(model: Model, solution: Solution, variance: Array, roles: Array) -> tuple[Array, Array]:
    """Mark the observations that have a variance and may move, and give how far each did, in amounts."""
    system = model.system
    is_observed = is_observation(model) & (variance > 0)
    is_observed[system.operator.cells :] &= roles == Role.SOFT
    observed = np.concatenate([system.cells.observed, system.totals.observed])
    return is_observed, np.where(
        is_observed, np.concatenate([solution.cells, solution.totals]) - observed, 0.0
    )


def scores(model: Model, solution: Solution, variance: Array, roles: Array) -> Array:
    """Give the move of each observation in its standard errors, and doubt a soft total that went very far."""
    is_observed, moves = _moves(model, solution, variance, roles)
    found = np.where(is_observed, moves / np.sqrt(variance), np.nan)
    _name_the_farthest_total(model, found)
    return found


def chi_square(model: Model, solution: Solution, variance: Array, roles: Array) -> tuple[Array, Array]:
    """Give r' inv(C) r over the observations, and its degrees of freedom, by (component, column).

    Those are the soft totals, plus the rank of the hard ones, less what the missing cells take. Bounds are not counted.
    """
    system = model.system
    operator = system.operator
    products = Products(operator)
    is_observed, moves = _moves(model, solution, variance, roles)

    if system.correlation is None:
        found = products.gather(np.where(is_observed, ratio(moves**2, variance), 0.0)[:, :, None]).sum(
            axis=(2, 3)
        )
    else:
        found = _correlated_squares(system, is_observed, moves, products)

    is_soft = is_observed[operator.cells :]
    is_hard = ((roles == Role.HARD) | (roles == Role.RECONCILED)) | (
        (roles == Role.SOFT) & (system.totals.weights == np.inf)
    )
    is_missing = np.isnan(system.cells.observed) & ~system.absent
    is_open = is_missing & np.isnan(
        solution.cells
        if solution.guessed is None
        else np.where(solution.guessed[: operator.cells], np.nan, 0)
    )
    taken = operator.components.reduce(np.add, (is_missing & ~is_open) * 1.0, "cells") + rank(
        operator, is_hard | is_soft, is_open
    )
    freedom = (
        operator.components.reduce(np.add, is_soft * 1.0)
        + rank(operator, is_hard, is_missing | is_observed[: operator.cells])
        - taken
    )
    freedom = np.broadcast_to(freedom, found.shape).clip(0).astype(np.int64)
    return np.where(solution.status == 0, found, np.nan), freedom


def _correlated_squares(system: System, is_observed: Array, moves: Array, products: Products) -> Array:
    """Apply Woodbury's identity to C = inv(W) + F F', which gives r'W r - a' inv(I + F'W F) a for a = F'W r."""
    factor = system.correlation
    assert factor is not None
    weights = np.concatenate(
        [np.broadcast_to(side.weights, side.observed.shape) for side in (system.cells, system.totals)]
    )
    weights = np.where(is_observed, weights, 0.0)[:, :, None]
    # The columns of a batch often share F and W, and then F'W F is formed once.
    if (weights == weights[:, :1]).all():
        weights = weights[:, :1]
    each_factor = np.broadcast_to(factor, np.broadcast_shapes(factor.shape, weights.shape))
    gram = in_runs(lambda part: products.inner(weights * part, factor), each_factor)

    moves = np.nan_to_num(moves)[:, :, None]
    along = products.inner(factor, weights * moves)
    shared = along.mT @ np.linalg.solve(np.eye(factor.shape[2]) + gram, along)
    return (products.inner(moves, weights * moves) - shared)[..., 0, 0]


def _name_the_farthest_total(model: Model, errors: Array) -> None:
    count = model.system.operator.cells
    sizes = np.nan_to_num(np.abs(errors[count:]))
    if sizes.max(initial=0) > _FAR:
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        doubt(
            Doubt.SOURCES_CONFLICT,
            f"The sources conflict: {model.entries.name(count + int(row), int(column))} moved by "
            f"{sizes[row, column]:,.0f} of its standard errors, and {np.count_nonzero(sizes > _FAR):,} soft totals "
            f"by over {_FAR:g}. Check that value; if it is right, give it a larger variance.",
        )
