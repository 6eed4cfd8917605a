"""Find which bounds of a program hold.

A few rounds of the primal-dual active set method (Hintermüller, Ito and Kunisch 2002) settle most problems. The
others take Mehrotra's (1992) interior method, and then the same rounds from the bounds that it finds. Where the
solution grazes a bound those rounds may never settle, and the end of the interior path stands.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.quadratic.program import Program
from xrake.core.quadratic.saddle import Saddle

_LOG = logging.getLogger("xrake")

_FIRST_ROUNDS = 12
_LAST_ROUNDS = 12
_INTERIOR_STEPS = 120
_PAST_A_BOUND = 1e-13
"""A variable this far past its bound, as a share of the problem's largest, is on it."""
_WRONG_SIGN = 1e-9
"""A bound is let go if it pulls with more than this share of the problem's largest force."""
_ROUNDED_FORCE = 1e-14
_TO_THE_BOUNDARY = 0.995
_CENTRED = 1e-14
"""The interior method ends once the duality gap is this share of the objective, and the rows' gaps of their start."""
_NEAR_ENOUGH = 1e-12
"""A duality gap below this share of the objective leaves six digits of the differences, and more of the cells."""
_RIDGE_ON_THE_PATH = 1e-5
"""This share of the ridge joins the objective, so that the path has one end."""
_STUCK = 1e-8
"""A step this short leads nowhere, as when the rows cannot be met."""


@dataclass
class Minimum:
    """Where each problem ended. `sides` is -1 on a variable that its lower bound holds, and 1 for its upper."""

    values: Array
    multipliers: Array
    sides: Array
    converged: Array
    iterations: Array


def minimise(program: Program, tol: float, limit: int) -> Minimum:
    """Solve every problem, in at most `limit` linear solves."""
    count = program.of_variables.count
    point = Minimum(
        values=np.zeros(len(program.low)),
        multipliers=np.zeros(len(program.targets)),
        sides=np.where(program.low == program.high, -1, 0).astype(np.int8),
        converged=np.zeros(count, bool),
        iterations=np.zeros(count, np.int32),
    )
    _correct(program, point, tol, min(_FIRST_ROUNDS, limit))
    pending = ~point.converged & (point.iterations < limit)
    if pending.any():
        _LOG.debug("the active set leaves %d of %d to the interior point method", pending.sum(), count)
        part, variables, rows = program.select(pending)
        end = _interior(part, tol, min(_INTERIOR_STEPS, limit - point.iterations[pending].max()))
        point.sides[variables] = end.sides
        point.iterations += pending * end.iterations
        _correct(program, point, tol, min(_LAST_ROUNDS, limit - point.iterations[pending].max()))

        stands = pending & ~point.converged & end.converged
        of_variables = stands[part.of_variables.index]
        point.values[variables] = np.where(of_variables, end.values, point.values[variables])
        point.sides[variables] = np.where(of_variables, end.sides, point.sides[variables])
        point.multipliers[rows] = np.where(
            stands[part.of_rows.index], end.multipliers, point.multipliers[rows]
        )
        point.converged |= stands
    return point


def _meets_rows(program: Program, values: Array, tol: float) -> Array:
    gaps = np.abs(program.targets - program.rows @ values)
    return program.of_rows.add(~(gaps <= tol * (program.sizes + abs(program.rows) @ np.abs(values)))) == 0


def _correct(program: Program, point: Minimum, tol: float, rounds: int) -> None:
    """Solve with the bounds that are thought to hold; then hold those that are broken, and free those that pull."""
    pending = ~point.converged
    for _ in range(rounds):
        if not pending.any():
            return
        part, variables, rows = program.select(pending)
        owners = part.of_variables
        sides = point.sides[variables]
        start = np.select([sides < 0, sides > 0], [part.low, part.high], 0.0)
        found = Saddle(part, sides != 0).solve(start[:, None], part.targets[:, None])
        values, multipliers, is_accurate = found[0][:, 0], found[1][:, 0], found[2]

        sizes = owners.repeat(owners.largest(np.abs(values)))
        is_below = values < part.low - _PAST_A_BOUND * sizes
        is_above = values > part.high + _PAST_A_BOUND * sizes
        pulls = np.zeros(len(values), bool)
        if sides.any():
            gradient = part.gradient(values)
            # A stiff total's force is no measure of those between the cells.
            largest = np.minimum(owners.repeat(owners.largest(np.abs(gradient))), sizes)
            noise = _WRONG_SIGN * largest + _ROUNDED_FORCE * (sizes + abs(part.rows).T @ np.abs(multipliers))
            pulls = (sides * (gradient + part.rows.T @ multipliers) > noise) & (part.low < part.high)
        has_changed = owners.add(is_below | is_above | pulls) > 0
        is_met = _meets_rows(part, values, tol)

        point.values[variables] = values
        point.multipliers[rows] = multipliers
        point.sides[variables] = np.select([is_below, is_above, pulls], [-1, 1, 0], sides)
        point.iterations += pending
        point.converged |= pending & ~has_changed & is_met & is_accurate
        pending &= has_changed


def _interior(program: Program, tol: float, limit: int) -> Minimum:
    """Follow the central path to its end.

    Each bound has a slack s = ±(bound - u) and a multiplier z, by (side, variable), and their product goes to zero.
    """
    owners = program.of_variables
    is_fixed = program.low == program.high
    ends = np.array([program.low, program.high])
    exists = np.isfinite(ends) & ~is_fixed
    ends = np.where(np.isfinite(ends), ends, 0.0)
    signs = np.array([[-1.0], [1.0]])
    counts = np.maximum(owners.add(exists.sum(axis=0)), 1)

    start = np.where(is_fixed, program.low, 0.0)[:, None]
    values = Saddle(program, is_fixed).solve(start, program.targets[:, None])[0][:, 0]
    distances = np.where(exists, signs * (ends - values), 0.0)
    reach = owners.repeat(owners.largest(np.maximum(np.abs(values), -distances.min(axis=0))))
    reach = np.where(reach > 0, reach, 1.0)
    slacks = np.maximum(distances, reach)
    forces = exists * reach**2 / slacks
    multipliers = np.zeros(len(program.targets))

    def mean(products: Array) -> Array:
        return owners.add((products * exists).sum(axis=0)) / counts

    def longest(slack_move: Array, force_move: Array) -> Array:
        shrinking = np.maximum(-slack_move / slacks, ratio(-force_move, forces)).max(axis=0)
        return ratio(1.0, owners.largest(shrinking), np.inf)

    def duality_gap() -> Array:
        objective = owners.add(values * (program.gradient(values) + ridge * values))
        return ratio(mean(slacks * forces) * counts, np.abs(objective))

    ridge = _RIDGE_ON_THE_PATH * program.ridge
    gaps_left = np.ones(owners.count)
    running = mean(slacks * forces) > 0
    activity = np.zeros(slacks.shape)
    steps = 0
    while running.any() and steps < limit:
        steps += 1
        saddle = Saddle(program, is_fixed, (forces / slacks).sum(axis=0) + ridge)
        imbalance = program.gradient(values) + ridge * values + program.rows.T @ multipliers
        gap = (program.targets - program.rows @ values)[:, None]
        slack_gap = exists * (signs * (ends - values) - slacks)
        barrier = mean(slacks * forces)

        # The predictor aims at products of zero. The corrector adds its second order, and some centring.
        wanted = np.zeros(slacks.shape)
        for is_predictor in (True, False):
            force = -imbalance - (signs * (wanted - forces * slack_gap) / slacks).sum(axis=0)
            move, change, _ = saddle.solve(np.zeros(start.shape), gap, force[:, None], rounds=2)
            slack_move = exists * (slack_gap - signs * move[:, 0])
            force_move = (wanted - forces * slack_move) / slacks - forces
            length = np.minimum(_TO_THE_BOUNDARY * longest(slack_move, force_move), 1.0)
            if is_predictor:
                along = owners.repeat(length)
                left = mean((slacks + along * slack_move) * (forces + along * force_move))
                centre = owners.repeat(ratio(left, barrier) ** 3 * barrier)
                wanted = exists * (centre - along * slack_move * force_move)

        running &= (length > _STUCK) & np.isfinite(owners.add(move[:, 0]))
        length = np.where(running, length, 0.0)
        along = owners.repeat(length)
        values += along * np.nan_to_num(move[:, 0])
        slack_move = along * np.nan_to_num(slack_move)
        force_move = along * np.nan_to_num(force_move)
        # A bound holds if its slack falls faster than its force (El-Bakry, Tapia and Zhang 1994).
        latest = np.log1p(ratio(force_move, forces)) - np.log1p(slack_move / slacks)
        activity = np.where(along > 0, activity / 2 + latest, activity)
        slacks += slack_move
        forces += force_move
        multipliers += program.of_rows.repeat(length) * np.nan_to_num(change[:, 0])
        gaps_left *= 1 - length
        running &= (duality_gap() > _CENTRED) | (gaps_left > _CENTRED)

    holds = exists & (activity > 0) & (slacks < np.sqrt(_STUCK) * reach)
    sides = np.select([is_fixed | holds[0], holds[1]], [-1, 1], 0)
    on_bounds = np.select([sides < 0, sides > 0], [program.low, program.high], values)
    converged = (
        (duality_gap() <= _NEAR_ENOUGH) & (gaps_left <= _NEAR_ENOUGH) & _meets_rows(program, on_bounds, tol)
    )
    return Minimum(on_bounds, multipliers, sides, converged, np.full(owners.count, steps, np.int32))
