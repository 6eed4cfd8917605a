"""The derivative of a smooth adjustment by its inputs."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, ratio, times
from xrake.core.linear.nullspace import Redundancy
from xrake.core.operators.differences import Differences
from xrake.core.presolve.reconcile import chi2_sizes
from xrake.core.presolve.reduced import Reduced
from xrake.core.quadratic.saddle import Saddle
from xrake.core.smooth.conflict import Conflict
from xrake.core.smooth.program import Adjustments, SmoothProgram, flat, unflat

_TIED = 1e-6
"""A random move keeps more than this on a cell only if neither the differences nor the totals settle that cell."""


class LinearisedSmooth:
    """The derivative on the active set.

    With t the derivative of s by y,

        dx = (1 + t a) dy + s da,    Q da + S M' dλ = -t (M'λ) dy,    M dx = dz.

    A cell that a bound holds has dx = 0, which sets its da.
    """

    cause = "smooth"

    def __init__(self, differences: Differences, reduced: Reduced, fit: Adjustments, solved: Array) -> None:
        rows = reduced.rows
        cells = reduced.cells
        totals = reduced.totals
        self.reduced = reduced = replace(reduced, active=reduced.active & solved[rows.components.totals])
        self.batch = reduced.system.batch
        self.scales = fit.scales[:, :, None]
        self.statement = statement = SmoothProgram(differences, reduced, fit.scales)
        self.failed = np.zeros(solved.shape, bool)

        is_solved = solved[rows.components.cells]
        self.adjustments = np.where(is_solved, fit.values, 0.0)
        slopes = fit.slopes
        drift = 1 + slopes * self.adjustments
        is_held = (fit.sides != 0) & (fit.scales > 0)
        # A zero that a small value would put past a bound has no derivative, so it stays.
        stays = ~cells.follows | ((cells.data.y == 0) & (drift < 0) & (cells.low >= 0) & reduced.is_unsigned)
        stays &= fit.scales == 0
        self.slopes = np.where(is_held | stays, 0.0, slopes)
        self.drift = np.where(is_held | stays, 0.0, drift)[:, :, None]
        self.held_moves = (is_held * ratio(-drift, fit.scales))[:, :, None]
        forces = rows.rmatvec(np.where(reduced.active, fit.multipliers, 0.0))
        if fit.conflict.any():
            # On the cells that move, M'y is only rounding.
            forces -= rows.rmatvec(fit.conflict) * (fit.scales == 0)
        self.forces = (-self.slopes * forces)[:, :, None]

        is_bound = fit.total_sides != 0
        follows = np.where(totals.fixed, ratio(totals.low, reduced.given, 1.0), ~is_bound) * totals.follows
        self.total_drift = (follows * reduced.active)[:, :, None]
        hard = reduced.active & (totals.fixed | is_bound)
        self.redundancy = Redundancy(rows, hard, (fit.scales > 0) & ~is_held, lambda: chi2_sizes(reduced))
        self.conflict = Conflict(reduced, hard, (fit.scales > 0) & ~is_held)
        of_totals = flat(is_bound, is_bound.shape)[statement.used][statement.moving]
        self.saddle = Saddle(statement.program, np.concatenate([flat(is_held, is_held.shape), of_totals]))
        self.is_free = ~is_held[:, :, None]

    def _solve(self, start: Array, gaps: Array, force: Array) -> tuple[Array, Array]:
        statement = self.statement
        moves, multipliers, is_accurate = self.saddle.solve(
            statement.to_variables(start), statement.to_rows(gaps), statement.to_variables(force)
        )
        self.failed |= ~is_accurate.reshape(self.failed.shape)
        return unflat(moves[: statement.count], self.batch), statement.to_totals(multipliers, self.batch)

    def _no_gaps(self, like: Array) -> Array:
        return np.zeros((self.reduced.rows.count, *like.shape[1:]))

    def _undetermined_part(self, moves: Array) -> Array:
        """Project on the moves of a that change neither a difference nor a total."""
        return self._solve(moves * self.is_free, self._no_gaps(moves), np.zeros(moves.shape))[0]

    @cached_property
    def _is_tied(self) -> Array:
        """The cells that only the least |a|² settles, and that it matters for."""
        probe = np.random.default_rng(0).uniform(1, 2, self.scales.shape)
        return (np.abs(self._undetermined_part(probe)) > _TIED) & (self.scales > 0)

    def _respond(self, force: Array) -> tuple[Array, Array, Array]:
        """Give the undetermined part of a force, and the moves and the multipliers that balance the rest."""
        if not self._is_tied.any():
            return np.zeros(force.shape), *self._solve(np.zeros(force.shape), self._no_gaps(force), force)
        statement = self.statement
        undetermined = self._undetermined_part(force)
        moves, multipliers = self.saddle.balance(statement.to_variables(force - undetermined))
        moves = unflat(moves[: statement.count], self.batch)
        return (
            undetermined,
            moves - self._undetermined_part(moves),
            statement.to_totals(multipliers, self.batch),
        )

    @cached_property
    def _tie_moves(self) -> Array | float:
        """Where the least |a|² decides, its own multipliers μ add the undetermined part of -t (M'μ) dy to da."""
        if not self.slopes.any() or not self._is_tied.any():
            return 0.0
        multipliers = self._respond(-self.adjustments[:, :, None] * self.is_free)[2]
        return -self.slopes[:, :, None] * self.reduced.rows.rmatvec(multipliers) * self._is_tied

    def apply(self, change: Array) -> Array:
        rows = self.reduced.rows
        of_cells = change[: rows.cells]
        cells = self.drift * of_cells
        gaps = self.total_drift * change[rows.cells + rows.index] - rows.matvec(cells)
        if self.redundancy.exists:
            gaps = gaps - self.redundancy.contradiction(gaps)
        if self.conflict.exists:
            gaps = gaps - self.conflict.shifts(self.conflict.multipliers(gaps))
        held = self.held_moves * of_cells
        gaps = gaps + rows.matvec(self.scales * held)
        moves = self._solve(held + self._tie_moves * of_cells, gaps, self.forces * of_cells)[0]
        cells = cells + self.scales * moves * self.is_free
        return np.concatenate([cells, self.reduced.system.operator.matvec(cells)])

    def adjoint(self, weights: Array) -> Array:
        rows = self.reduced.rows
        program = self.statement.program
        cells = weights[: rows.cells] + times(self.reduced.system.operator.matrix.T, weights[rows.cells :])
        undetermined, moves, multipliers = self._respond(self.scales * cells * self.is_free)
        if self.conflict.exists:
            multipliers = multipliers - self.conflict.multipliers(self.conflict.shifts(multipliers))
        if self.redundancy.exists:
            sizes = self.redundancy.sizes[:, :, None]
            multipliers = multipliers - self.redundancy.multipliers(multipliers * sizes)
        gradient = program.gradient(self.statement.to_variables(moves))[: math.prod(moves.shape[:2])]

        out = np.zeros(weights.shape)
        out[: rows.cells] = (
            self.drift * (cells - rows.rmatvec(multipliers))
            + self.forces * moves
            - self.held_moves * unflat(gradient, self.batch)
            + self._tie_moves * undetermined
        )
        out[rows.cells + rows.index] = self.total_drift * multipliers
        return out
