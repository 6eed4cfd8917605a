"""Find which bounds of a program hold.

A few rounds of the primal-dual active set method (Hintermüller, Ito and Kunisch 2002) settle most problems. The
others take an interior method, and then the same rounds from the bounds that it finds. Where the
solution grazes a bound those rounds may never settle, and the end of the interior path stands.
"""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array
from xrake.core.programs.interior import follow_path
from xrake.core.programs.program import Point, Program
from xrake.core.programs.saddle import Saddle

_FIRST_ROUNDS = 12
_LAST_ROUNDS = 12
_INTERIOR_STEPS = 120
_PAST_A_BOUND = 1e-13
"""A variable this far past its bound, as a share of the problem's largest, is on it."""
_WRONG_SIGN = 1e-9
"""A bound is let go if it pulls with more than this share of the problem's largest force."""
_ROUNDED_FORCE = 1e-14


def minimise(program: Program, tol: float, limit: int) -> Point:
    """Solve every problem, in at most `limit` linear solves."""
    point = Point.at_start(program)
    _correct(program, point, tol, min(_FIRST_ROUNDS, limit))
    pending = ~point.converged & (point.iterations < limit)
    if pending.any():
        part, variables, rows = program.select(pending)
        end = follow_path(part, min(_INTERIOR_STEPS, limit - point.iterations[pending].max()))
        point.sides[variables] = end.sides
        point.iterations += pending * end.iterations
        _correct(program, point, tol, min(_LAST_ROUNDS, limit - point.iterations[pending].max()))

        stands = pending & ~point.converged & end.converged & _meets_rows(part, end.values, tol)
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


def _correct(program: Program, point: Point, tol: float, rounds: int) -> None:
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
