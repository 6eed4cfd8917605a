"""The derivative of the raked values by the inputs, from the implicit function theorem.

With S and D the curvatures of the cells and totals, and P their drifts with the inputs y at fixed multipliers,

    dx = P dy - S M' dλ,    dz = P dy + D dλ,    M dx = dz

(Ducellier et al., section 2.2.2). This is the system of `linear.kkt`. A value on a bound has no curvature and no
drift, so the derivative is that of the problem on its active set. Vectors run over the cells and then all the
totals, and have the axes (entry, problem, side).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrake.core.arrays import TINY, Array, ratio, times
from xrake.core.dual.lossmap import LossMap
from xrake.core.dual.memory import MemoryDual
from xrake.core.linear.hessian import coefficient_rows, orthogonalise
from xrake.core.linear.kkt import KKT, Step
from xrake.core.linear.nullspace import Redundancy
from xrake.core.operators.operator import Operator
from xrake.core.operators.rows import Rows
from xrake.core.operators.structured import NestedRows
from xrake.core.presolve.reconcile import chi2_sizes

_GOAL = 1e-12
"""Solves are refined until a random trial has this relative error."""
_USABLE = 1e-6
"""A derivative whose trial stays further off than this is not reported."""
_SPOILT = 1e-4
"""Nor is one that leaves this share of its largest terms in the residual of any later solve."""
_VANISHED = 1e-8
"""A cell that the totals force to the boundary ends at about `tol` of them. Below this share it counts as there."""
_OPEN_SLOPE = 1e-6
"""A null vector of unit size that puts more force than this on a cell leaves the slope there open."""


@dataclass(frozen=True, eq=False)
class Linearised:
    """The linearised problem at a solution.

    Attributes
    ----------
    curvature
        S, with zero on the `unknown` cells: the missing ones, whose curvature is infinite.
    dual_diagonal
        D: zero on a total that binds, and inf on one that plays no part.
    sizes
        The weights by which the totals share a contradiction.
    """

    operator: Operator
    rows: Rows
    curvature: Array
    dual_diagonal: Array
    unknown: Array
    cell_drift: Array
    total_drift: Array
    sizes: Array
    scale: Array
    cause = "this problem"

    @cached_property
    def _spoilt(self) -> list[Array]:
        """For each solve that left a residual, the problems in which it did."""
        return []

    def only(self, rows: Array) -> Linearised:
        """The derivative of the same problem with only these rows."""
        return replace(self, dual_diagonal=np.where(rows[:, None], self.dual_diagonal, np.inf))

    def without_drifts(self) -> Linearised:
        """The same, for inputs that are the drifts P dy themselves."""
        return replace(
            self, cell_drift=np.ones(self.cell_drift.shape), total_drift=np.ones(self.dual_diagonal.shape)
        )

    @cached_property
    def free(self) -> Array:
        return (self.curvature > 0) | self.unknown

    @cached_property
    def redundancy(self) -> Redundancy:
        return Redundancy(self.rows, self.dual_diagonal == 0, self.free, lambda: self.sizes)

    @property
    def is_met(self) -> Array:
        """The rows that equal their inputs, whatever the others do."""
        return (self.dual_diagonal == 0) & ~self.redundancy.involved

    @cached_property
    def _system(self) -> KKT:
        curvature = np.where(self.unknown, np.inf, self.curvature)
        # Over crossed trees a factor may cost as much as hundreds of solves by iteration.
        return KKT(
            self.rows,
            curvature,
            self.dual_diagonal,
            self.scale,
            may_iterate=isinstance(self.rows, NestedRows),
        )

    @cached_property
    def _trial(self) -> Step:
        """Undo a random move of the cells. Its sizes are even, so it shows what small curvatures would hide.

        The rounds of refinement that it needs serve every later solve, which is then the same linear map.
        """
        rows = self.rows
        shares = ratio(self.scale, rows.abs_matvec(np.ones((rows.cells, 1))), np.inf)
        even = rows.least(np.where(self.dual_diagonal < np.inf, shares, np.inf))
        # A curvature that has underflowed could not take the move back.
        even = np.where((even < np.inf) & ((self.curvature > TINY) | self.unknown), even, 0.0)
        move = even * np.random.default_rng(0).uniform(1, 2, (rows.cells, 1))
        return self._system.solve(rows.matvec(move)[:, :, None], None, _GOAL)

    @property
    def failed(self) -> Array:
        """The problems whose linear system could not be solved."""
        return np.logical_or.reduce([~(self._trial.error <= _USABLE), *self._spoilt])

    @property
    def is_well_conditioned(self) -> bool:
        """Whether one factor solves the system, with no refinement."""
        return not self.unknown.any() and self._trial.rounds == 1 and self._trial.depth == 0

    @cached_property
    def conjugate_basis(self) -> Array:
        """The vectors of multipliers that orthogonalise the rows with coefficients."""
        chosen = coefficient_rows(self.rows)
        assert chosen is not None
        return orthogonalise(chosen, self._system.level(0).curvature[:, :, 0], self.dual_diagonal)[1].vectors

    def _verify(self, gap: Array, sizes: Array, step: Step) -> None:
        """Recompute the residual M dx - D dλ + gap of an uneven sum of the sides, beside the `sizes` of its cause."""
        rows = self.rows
        mix = np.linspace(1, 2, gap.shape[2])
        gap, sizes, cells, multipliers = (
            own[:, :, 0] if len(mix) == 1 else own @ mix for own in (gap, sizes, step.cells, step.multipliers)
        )
        weights, dual_diagonal = self._weights_of_rows

        def largest(values: Array) -> Array:
            return rows.components.reduce(np.maximum, values * weights)

        residual = largest(np.abs(gap + rows.matvec(cells) - dual_diagonal * multipliers))
        if (residual > _SPOILT * largest(sizes)).any():
            is_spoilt = residual > _SPOILT * largest(sizes + rows.abs_matvec(np.abs(cells)))
            self._spoilt.append(is_spoilt)

    @cached_property
    def _weights_of_rows(self) -> tuple[Array, Array]:
        """One over each row's scale, and D; both are 0 on a row that plays no part."""
        in_play = self.dual_diagonal < np.inf
        return in_play / self.scale, np.where(in_play, self.dual_diagonal, 0.0)

    def _consistent(self, gap: Array) -> Array:
        return gap - self.redundancy.contradiction(gap) if self.redundancy.exists else gap

    def respond(self, gap: Array) -> Array:
        """The move of the cells that closes a gap in the rows."""
        consistent = self._consistent(gap)
        step = self._system.apply(consistent, None, self._trial)
        self._verify(consistent, np.abs(gap), step)
        return step.cells

    def multipliers(self, gap: Array) -> Array:
        """The move of the multipliers that closes it, to the accuracy of one factor."""
        return self._system.level(0).solve(self._consistent(gap))

    def forward(self, cells: Array, totals: Array) -> Array:
        """Carry drifts of the cells and rows, P dy, to the change of the raked cells."""
        if np.isinf(self.dual_diagonal).all():
            return cells
        return cells + self.respond(self.rows.matvec(cells) - totals)

    def backward(self, cells: Array) -> tuple[Array, Array]:
        """The transpose of `forward`."""
        no_gap = np.zeros((self.rows.count, *cells.shape[1:]))
        if np.isinf(self.dual_diagonal).all():
            return cells, no_gap
        step = self._system.apply(no_gap, cells, self._trial)
        if not self.unknown.any():
            self._verify(no_gap, self.rows.abs_matvec(self.curvature[:, :, None] * np.abs(cells)), step)
        multipliers = step.multipliers
        if self.redundancy.exists:
            multipliers = multipliers - self.redundancy.multipliers(
                multipliers * self.redundancy.sizes[:, :, None]
            )
        return cells - self.rows.rmatvec(multipliers), multipliers

    def apply(self, change: Array) -> Array:
        """The change of every entry for a change of the inputs."""
        count = self.rows.cells
        cells = self.cell_drift[:, :, None] * change[:count]
        totals = self.total_drift[:, :, None] * change[count + self.rows.index]
        cells = self.forward(cells, totals)
        return np.concatenate([cells, self.operator.matvec(cells)])

    def adjoint(self, weights: Array) -> Array:
        """The gradient, by every input, of a weighted sum of the entries."""
        count = self.rows.cells
        cells, totals = self.backward(weights[:count] + times(self.operator.matrix.T, weights[count:]))
        out = np.zeros(weights.shape)
        out[:count] = self.cell_drift[:, :, None] * cells
        out[count + self.rows.index] = self.total_drift[:, :, None] * totals
        return out


def mismatch(rows: Rows, unknown: Array, in_play: Array | bool, change: Array, scale: Array) -> float:
    """The largest share of a change in the observed cells and the rows; a missing cell may be undetermined."""
    of_rows = ratio(np.abs(rows.matvec(change)), rows.abs_matvec(scale)) * in_play
    of_cells = ratio(np.abs(change), scale) * ~unknown
    return max(np.nan_to_num(shares).max(initial=0) for shares in (of_rows, of_cells))


def linearise(dual: MemoryDual, solved: Array) -> Linearised:
    """Differentiate at the point that `dual` holds, in the problems that were solved."""
    reduced = dual.reduced
    totals = reduced.totals
    curvature = np.where(solved[dual.components.cells], dual.cell_curvature(), 0.0)
    unknown = curvature == np.inf
    in_play = dual.active & solved[dual.components.totals]

    cell_drift = _drift(dual.cell_map, dual.cell_theta, dual.cells, -dual.rows.rmatvec(dual.multipliers))
    total_drift = _drift(dual.total_map, dual.total_theta, dual.totals, dual.multipliers)
    # The weights of the reconciliation are the totals themselves, which adds this factor.
    is_hard = totals.fixed & (totals.inverse_weights == 0)
    total_drift = np.where(is_hard, ratio(dual.totals, reduced.given, 1.0) * totals.follows, total_drift)

    derivative = Linearised(
        operator=reduced.system.operator,
        rows=dual.rows,
        curvature=np.where(unknown, 0.0, curvature),
        dual_diagonal=np.where(in_play, dual.total_curvature(), np.inf),
        unknown=unknown,
        cell_drift=cell_drift,
        total_drift=np.where(in_play, total_drift, 0.0),
        sizes=chi2_sizes(reduced),
        scale=np.where(in_play, np.maximum(reduced.total_scale, dual.sizes), 1.0),
    )
    zeros = reduced.cells.fixed & (reduced.cells.inverse_weights > 0) & (cell_drift != 0)
    if zeros.any() and derivative.redundancy.is_possible:
        np.copyto(cell_drift, 0.0, where=zeros & _without_slope(derivative, dual.cells))
    return derivative


def _without_slope(derivative: Linearised, values: Array) -> Array:
    """The cells whose slope the multipliers leave open. A zero there has no derivative, so it stays."""
    rows = derivative.rows
    hard = derivative.dual_diagonal == 0
    smallest_total = rows.least(np.where(hard, derivative.scale, np.inf), power=1)
    vanished = np.abs(values) < _VANISHED * smallest_total
    free = ((derivative.curvature > 0) & ~vanished) | derivative.unknown
    null = Redundancy(rows, hard, free, lambda: derivative.sizes).null_vector
    return np.abs(rows.rmatvec(null)) > _OPEN_SLOPE


def _drift(loss_map: LossMap, theta: Array, values: Array, force: Array) -> Array:
    """The derivative of the values by their own inputs, at fixed multipliers."""
    terms = loss_map.terms
    loss = loss_map.loss
    is_exact = terms.inverse_weights == 0
    # An observed zero was never moved, but a small positive one would have been.
    moved = np.where(terms.fixed, loss.origin(terms.data) + force * terms.inverse_weights, theta)
    drift = np.where(is_exact, 1.0, loss.drift(moved, terms.data))
    follows = terms.follows & np.isfinite(drift)
    if loss_map.clips:
        unclipped = np.where(terms.fixed, terms.data.y, loss_map.unclipped(theta))
        pressed = ((values == terms.data.lower) & (drift < 0)) | (terms.data.lower == terms.data.upper)
        follows &= is_exact | ((unclipped == values) & ~(terms.fixed & pressed))
    return np.where(follows, drift, 0.0)
