"""Solve the optimality conditions of a program in which some variables are held.

    (Q + E) u + B'λ = force  on the other variables,        B u = targets.

Each round meets the rows by one solve with the preconditioner, and then runs conjugate gradients within them
(Gould, Hribar and Nocedal 2001). No step has a part along a direction that changes neither Q u nor B u, so of all
the solutions it finds the nearest to its start.

The preconditioner has the constraints of a program exactly, and a curvature near to its own.

    [ P   B' ] [ u ]   [ force ]
    [ B  -δ  ] [ λ ] = [  gap  ]

This is a constraint preconditioner (Keller, Gould and Wathen 2000). P is Q plus a positive diagonal, and δ is
tiny, so that neither a singular Q nor redundant rows stop the factor.

On a large map the inverse of P is instead that of additive multigrid (Bramble, Pasciak and Xu 1990),

    inv(P) = sum over the finer levels of T inv(diag(T'Q T)) T'  +  T inv(T'Q T) T' on the coarsest,

where T prolongs from a level to the finest. The diagonal terms add a sparse matrix to δ, so that one factor of the
coarsest level with all the rows still meets the constraints exactly.
"""

from __future__ import annotations

import copy

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, ratio
from xrake.core.linear.ldl import RefinedLDL
from xrake.core.quadratic.program import Program

_ROUNDS = 12
_STEPS = 300
_GAIN = 1e-6
"""The preconditioner's rows give way a little, so one round reduces the error by no more than this."""
_GOAL = 1e-11
"""The error that is left, in the norm of the objective, as a share of the solution."""
_USABLE = 1e-7
"""A solve that rounding stops above this error has failed."""
_ROUNDED_GAP = 1e-14
_ROUNDED_FORCE = 1e-15
_PROXIMAL_STEPS = 3
"""Each leaves about the ridge over the least curvature of the error before it."""
_FLAT = 1e-10
"""A direction with less than this share of the preconditioner's curvature has none, and is not followed."""
_PROGRESS = 0.5
"""A round that leaves more than this share of both the error and the gap has reached rounding, or a contradiction."""


_LARGEST_FACTORED = 30_000
"""Past so many cells of a map, multigrid takes less time than a factor."""
_REGULARISATION = 2e-14
"""δ is this share of the most that a row's pivot could be, which is just above its rounding."""


class Preconditioner:
    """The solver for the curvature Q + `diagonal`, and the rows B. Vectors have the axes (entry, side)."""

    def __init__(
        self, curvature: sp.csr_array, diagonal: Array, rows: sp.csr_array, has_multigrid: bool
    ) -> None:
        matrix = (curvature + sp.diags_array(diagonal)).tocsr()
        # The curvature is no less than the amount by which its diagonal dominates.
        self.least = diagonal + np.maximum(2 * curvature.diagonal() - abs(curvature).sum(axis=1), 0)
        regulariser = _REGULARISATION * (rows.power(2) @ (1 / self.least))
        dual_diagonal = sp.diags_array(np.where(regulariser > 0, regulariser, 1.0)).tocsr()
        self.levels: list[tuple[Array, sp.csr_array, sp.csr_array]] = []
        while has_multigrid and matrix.shape[0] > _LARGEST_FACTORED:
            prolongation = _prolongation(matrix)
            inverse = 1 / matrix.diagonal()
            self.levels.append((inverse[:, None], rows, prolongation))
            dual_diagonal = dual_diagonal + rows @ sp.diags_array(inverse) @ rows.T
            rows = rows @ prolongation
            matrix = prolongation.T.tocsr() @ (matrix @ prolongation)
        whole = sp.block_array([[matrix, rows.T], [rows, -dual_diagonal]], format="coo")
        self.count = matrix.shape[0]
        self.factor = RefinedLDL(whole)

    def solve(self, force: Array, gap: Array) -> tuple[Array, Array]:
        forces = []
        for inverse, rows, prolongation in self.levels:
            forces.append(force)
            gap = gap - rows @ (inverse * force)
            force = prolongation.T @ force
        both = self.factor.solve(np.concatenate([force, gap]))
        move, multipliers = np.split(both, [self.count])
        for (inverse, rows, prolongation), force in zip(self.levels[::-1], forces[::-1], strict=True):
            move = prolongation @ move
            move += inverse * (force - rows.T @ multipliers)
        return move, multipliers


def _prolongation(matrix: sp.csr_array) -> sp.csr_array:
    """Smoothed aggregation (Vaněk, Mandel and Brezina 1996), which keeps the constant on each island."""
    from pyamg.aggregation import standard_aggregation

    pattern = (
        matrix.data,
        matrix.indices.astype(np.int32, copy=False),
        matrix.indptr.astype(np.int32, copy=False),
    )
    aggregates = sp.csr_array(standard_aggregation(sp.csr_array(pattern, matrix.shape))[0], dtype=float)
    # Gershgorin's bound stands in for the largest eigenvalue.
    damping = 4 / 3 / np.add.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    return (aggregates - sp.diags_array(damping) @ (matrix @ aggregates)).tocsr()


class Saddle:
    """The solver for one set of `held` variables, with E = `barrier`. Vectors have the axes (entry, side)."""

    def __init__(self, program: Program, held: Array, barrier: Array | float = 0.0) -> None:
        self.program = program
        self.free = np.flatnonzero(~held) if held.any() else slice(None)
        self.root = program.root[:, self.free] if held.any() else program.root
        self.rows = program.rows[:, self.free] if held.any() else program.rows
        self.owners = program.of_variables.select(~held)
        self.barrier = np.broadcast_to(barrier, held.shape)[self.free, None] if np.any(barrier) else None
        diagonal = (program.ridge + barrier)[self.free]
        self.diagonal = diagonal[:, None]
        # A row whose variables are all held has no multiplier.
        self.is_live = (np.diff(self.rows.indptr) > 0)[:, None]
        self.compromise = None if program.compromise is None else program.compromise(held)
        if not held.all():
            curvature = self.root.T.tocsr() @ self.root
            self.preconditioner = Preconditioner(curvature, diagonal, self.rows, program.has_multigrid)

    def solve(
        self, start: Array, targets: Array, force: Array | None = None, rounds: int = _ROUNDS
    ) -> tuple[Array, Array, Array]:
        """Give u, λ, and whether each problem's error is small. The held variables stay at their `start`."""
        program = self.program
        values = start.copy()
        multipliers = np.zeros(targets.shape)
        error = np.zeros((self.owners.count, start.shape[1]))
        best = np.full((2, *error.shape), np.inf)
        running = np.full(error.shape, len(self.diagonal) > 0)
        # A solution of zero is found only to the rounding of the start.
        least_energy = (
            program.of_variables.add(start * program.gradient(start)) * (_ROUNDED_FORCE / _GOAL) ** 2
        )
        for _ in range(rounds):
            if not running.any():
                break
            gap = (targets - program.rows @ values) * self.is_live * program.of_rows.repeat(running)
            if self.compromise is not None:
                move, change = self.compromise(gap)
                values += move
                multipliers += change
                gap -= program.rows @ move
            move, change = self.preconditioner.solve(np.zeros((len(self.diagonal), start.shape[1])), gap)
            values[self.free] += move
            multipliers += change

            gradient = program.gradient(values)
            energy = program.of_variables.add(values * gradient)
            energy = (
                np.abs(energy)
                + self.owners.add(self.diagonal * values[self.free] ** 2)
                + np.abs(least_energy)
            )
            reaction = self.rows.T @ multipliers
            residual = (-gradient if force is None else force - gradient)[self.free]
            # Below the rounding of the forces, conjugate gradients would run off along a direction with no curvature.
            rounding = _ROUNDED_FORCE**2 * (residual**2 + reaction**2)
            energy += self.owners.add(rounding / self.preconditioner.least[:, None]) / _GOAL**2
            residual -= reaction
            if self.barrier is not None:
                residual -= self.barrier * values[self.free]
            move, change, first, last = self._descend(residual, running, _GOAL**2 * energy)
            values[self.free] += move
            multipliers += change

            energy = np.maximum(energy, first)
            error = np.where(running, np.sqrt(ratio(last, energy)), error)
            sizes = np.abs(targets) + np.sqrt(self.owners.add(values[self.free] ** 2))[program.of_rows.index]
            shares = ratio(np.abs(targets - program.rows @ values) * self.is_live, sizes)
            now = np.array([np.sqrt(ratio(first, energy)), program.of_rows.largest(shares)])
            is_done = (now[0] * _GAIN <= _GOAL) & (error <= _GOAL) & (now[1] <= _ROUNDED_GAP)
            running &= ~is_done & (now < _PROGRESS * best).any(axis=0)
            best = np.minimum(best, np.maximum(now, [[[_GOAL]], [[_ROUNDED_GAP]]]) * (now > 0))
        return values, multipliers, np.asarray((error <= _USABLE).all(axis=1))

    def balance(self, force: Array) -> tuple[Array, Array]:
        """Give u and λ for a force that may keep some rounding along the directions that nothing settles.

        Conjugate gradients would follow that for ever. Proximal steps only leave u arbitrary along them.
        """
        ridge = self.program.ridge
        definite = copy.copy(self)
        definite.barrier = ridge[self.free, None]
        values = np.zeros(force.shape)
        no_gap = np.zeros((self.rows.shape[0], force.shape[1]))
        for _step in range(_PROXIMAL_STEPS):
            values, multipliers, _ = definite.solve(values, no_gap, force + ridge[:, None] * values)
        return values, multipliers

    def _descend(self, residual: Array, running: Array, floor: Array) -> tuple[Array, Array, Array, Array]:
        """Run conjugate gradients. Give the moves of u and λ, and the squared error before and after."""
        owners = self.owners
        no_gap = np.zeros((self.rows.shape[0], residual.shape[1]))
        move = np.zeros(residual.shape)
        change = no_gap.copy()
        direction: Array = np.zeros(())
        first = last = np.zeros(running.shape)
        running = running.copy()
        for step in range(_STEPS):
            # The multipliers take their part out of the residual. At first it is large, and some leaks through.
            for _ in range(1 if step else 2):
                projected, multipliers = self.preconditioner.solve(residual, no_gap)
                change += multipliers
                residual -= self.rows.T @ multipliers
            length = np.abs(owners.add(residual * projected))
            first = length if step == 0 else first
            direction = projected + owners.repeat(ratio(length, last) * running) * direction
            last = np.where(running, length, last)
            running &= length > np.maximum(_GAIN**2 * first, floor)
            if not running.any():
                break
            image = self.root.T @ (self.root @ direction)
            if self.barrier is not None:
                image += self.barrier * direction
            curvature = owners.add(direction * image)
            is_flat = running & (curvature <= _FLAT * length)
            last = np.where(is_flat, 0.0, last)
            running &= ~is_flat
            size = owners.repeat(ratio(length, curvature) * running)
            move += size * direction
            residual -= size * image
        return move, change, first, last


def unit_rows(matrix: sp.csr_array) -> tuple[sp.csr_array, Array]:
    """Scale each row to unit length, and give the lengths. An empty row has length 1."""
    lengths = np.sqrt(matrix.power(2).sum(axis=1))
    lengths = np.where(lengths > 0, lengths, 1.0)
    return (sp.diags_array(1 / lengths) @ matrix).tocsr(), lengths
