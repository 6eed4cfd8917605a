"""A primal-dual interior method with Mehrotra's predictor and corrector.

The cells and the totals form one vector v, with M x - z = 0. Each finite end of a range has a slack s, the
distance of v from it, and a multiplier a. The iterates follow the weighted central path

    w f'(v) = force + a_low - a_high,        M x - z - E λ = nu * (the first gap),        a s = mu * weight,

as mu and nu fall together (Mehrotra 1992; Wright 1997). Equal weights give the usual path, which
is the easier to follow where small and large terms press on each other. Weighting by each term's size makes mu a
force, so that small and large cells converge together, and no slack falls far below the rounding of its cell.

E is diagonal, and lets each total give way by about its
rounding. That keeps an interior, and the multipliers finite, where the totals force cells onto their bounds.

Eliminating the slacks and their multipliers leaves the system of `linear.kkt`, with the curvature
1 / (w f'' + a_low / s_low + a_high / s_high). The path ends in the relative interior of the set of solutions
(Güler and Ye 1993): a missing cell ends on a bound only if it lies there in every solution.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.linear.extended import Extended
from xrake.core.linear.kkt import KKT
from xrake.core.losses import Data
from xrake.core.operators.operator import Components
from xrake.core.presolve.reduced import Reduced

_FIRST_MARGIN = 0.3
"""The first point keeps this share of each term's size, or of its range, from its bounds."""
_FIRST_BARRIER = 10.0
"""The first mu over the force that moves the stiffest term by its size, so that the barrier outweighs the loss."""
_MOST_FIRST_EXCESS = 1e3
"""Under equal weights the first mu is larger, to hold the large terms too; past this it would break the small."""
_LAST_BARRIER = 1e-13
"""The last mu over the force that moves the softest term by its size."""
_LAST_GAP = 1e-10
"""The nu below which the totals count as met."""
_USABLE_GAP = 1e-6
"""A path that stalls with nu below this still ends near enough to the solution to go on from."""
_REGULARISATION = 1e-14
"""The share by which E lets a total give way under the force that moves the stiffest term by its size."""
_BROKEN = 1e-5
"""A total that gives way by this share shows the problem to be infeasible, and ends its path."""
_LEAST_ROOM = 0.005
_MOST_ROOM = 0.2
"""The share of the way to the nearest bound that a step leaves. It leaves more after a poor prediction,
or else a term may bounce from one of its bounds to the other for ever."""
_LEAST_CENTRING = 1e-3
"""One step asks mu to fall by no more than this, since the loss is only linearised."""
_CORRECTIONS = 2
_LOOK_AHEAD = 0.3
_BAND = 10.0
"""How many centrality corrections a step may take, how much longer each aims to make it, and the factor by
which a product may miss its target. Each costs a solve, and no factor."""
_SOFTEST = 1e4
"""No curvature passes that at which mu would move the largest total by this many times its size. This is a
proximal term, too weak to matter on the path, which keeps a missing cell's curvature finite."""
_ACCURACY = 1e-3
"""A linear solve may miss the totals by this share of nu."""
_FINAL_STEPS = 2
"""The steps taken at the last mu, in which the nonlinear terms settle."""
_LONG_STEP = 0.5
_PATIENCE = 25
"""The steps in which mu or nu must fall tenfold. Otherwise the totals are probably infeasible."""

_SIGNS = np.array([1.0, -1.0])[:, None, None]
"""The derivatives of the two slacks by the value."""


class Endpoint(NamedTuple):
    """Where the path ended. `values` and `slacks` run over the cells and then the rows."""

    found: Array
    """The problems whose totals are met closely enough to go on from."""
    is_complete: Array
    """The problems that reached the last mu."""
    is_broken: Array
    """The problems in which a total gave way, which shows them to be infeasible."""
    iterations: Array
    multipliers: Extended
    values: Array
    slacks: Array
    """The distances from the low and the high bound, as shares of each term's size; inf where there is none."""


class _Move(NamedTuple):
    values: Array
    slacks: Array
    bound_multipliers: Array
    multipliers: Array
    gap: Array


def follow(reduced: Reduced, limit: Array, by_size: bool) -> Endpoint:
    """Follow the central path of each problem for up to `limit` steps, weighted by size or equally."""
    path = _Iterate(reduced, by_size)
    iterations = np.zeros(limit.shape, np.int32)
    final_steps = np.zeros(limit.shape, int)
    waited = np.zeros(limit.shape, int)
    milestone = np.full(limit.shape, np.inf)
    running = limit > 0
    while running.any():
        was_final = path.is_final()
        step = path.advance(running)
        iterations += running
        final_steps += was_final & (step > _LONG_STEP)

        distance = (
            np.maximum(path.barrier(), path.last_barrier)
            / path.last_barrier
            * np.maximum(path.gap_share, _LAST_GAP)
        )
        has_progressed = distance < milestone / 10
        milestone = np.where(has_progressed, distance, milestone)
        waited = np.where(has_progressed, 0, waited + 1)
        running &= (step > 0) & (final_steps < _FINAL_STEPS) & (waited < _PATIENCE) & (iterations < limit)
        running &= ~path.is_broken()

    slacks = np.where(path.has_bound, path.slacks / path.size, np.inf)
    found = (path.gap_share < _USABLE_GAP) & ~path.is_broken()
    return Endpoint(
        found, path.is_final(), path.is_broken(), iterations, path.multipliers, path.values, slacks
    )


class _Iterate:
    """The iterate. Arrays about the bounds have the axes (low or high, term, problem)."""

    def __init__(self, reduced: Reduced, by_size: bool) -> None:
        self.rows = rows = reduced.rows
        self.active = reduced.active
        self.total_scale = reduced.total_scale
        self.norms = rows.norms
        cells = reduced.cells
        totals = reduced.totals
        self.owner = np.zeros(1, np.intp)
        if rows.components.count > 1:
            self.owner = np.concatenate([rows.components.cells, rows.components.totals])
        self.components = Components(rows.components.count, self.owner, self.owner)

        self.loss = reduced.system.loss.squaring(self.join(cells.is_squared, totals.is_squared))
        self.data = Data(*map(self.join, cells.data, totals.data))
        self.inverse_weights = self.join(cells.inverse_weights, totals.inverse_weights)
        self.moving = self.join(~cells.fixed, ~totals.fixed & reduced.active)
        self.observed = self.moving & ~self.join(cells.unobserved, totals.unobserved)
        low = self.join(cells.low, totals.low)
        high = self.join(cells.high, totals.high)
        self.has_bound = np.stack([self.moving & np.isfinite(low), self.moving & np.isfinite(high)])
        self.size = self.join(reduced.cell_scale, reduced.total_scale)
        self.size = np.where(self.moving, np.minimum(self.size, high - low), self.size)

        self.values = self._first_point(reduced, low, high)
        self.slacks = np.where(self.has_bound, np.stack([self.values - low, high - self.values]), 1.0)
        self.multipliers = Extended.zeros(self.active.shape)
        cell_values, total_values = self.split(self.values)
        self.first_gap = np.where(self.active, rows.matvec(cell_values) - total_values, 0.0)
        self.gap = self.first_gap
        self._set_barrier(by_size)
        self.gap_share = np.ones(self.last_barrier.shape)
        self.depth = 0

    def join(self, cells: Array | float, totals: Array | float) -> Array:
        cell_shape = (self.rows.cells, self.active.shape[1])
        return np.concatenate(
            [np.broadcast_to(cells, cell_shape), np.broadcast_to(totals, self.active.shape)]
        )

    def split(self, values: Array) -> tuple[Array, Array]:
        return values[: self.rows.cells], values[self.rows.cells :]

    def _first_point(self, reduced: Reduced, low: Array, high: Array) -> Array:
        """The observations, no larger than their totals, moved inside their ranges."""
        guess = self.data.y.copy()
        guess[: self.rows.cells] = np.clip(reduced.cells.data.y, -reduced.cell_scale, reduced.cell_scale)
        margin = _FIRST_MARGIN * self.size
        inside = np.clip(guess, low + margin, high - margin)
        return np.where(self.moving, inside, np.where(low == high, low, 0.0))

    def _set_barrier(self, by_size: bool) -> None:
        """Choose the weights of the path, and its first and last mu."""
        reduce = self.components.reduce
        force_unit = self.join(1.0, 1 / self.norms)
        sizes = self.size * force_unit
        is_bounded = self.has_bound.any(axis=0)
        self.barrier_weight = np.ones((1, 1))
        heaviest = np.ones((self.components.count, 1))
        if not by_size:
            smallest = ratio(1.0, reduce(np.maximum, ratio(is_bounded * 1.0, sizes)), np.inf)
            self.barrier_weight = np.minimum(ratio(smallest[self.owner], sizes, 1.0), 1.0)
            heaviest = reduce(np.maximum, np.where(is_bounded, 1 / self.barrier_weight, 1.0))
        self.weights = sizes * self.barrier_weight * self.has_bound
        self.bound_count = reduce(np.add, self.has_bound.sum(axis=0))

        hessian = self.derivatives()[1]
        forces = np.where(self.observed, hessian * self.size / force_unit, 0.0)
        stiffest = reduce(np.maximum, forces)
        stiffest = np.where(stiffest > 0, stiffest, 1.0)
        softest = ratio(1.0, reduce(np.maximum, ratio(1.0, forces)), 1.0)
        self.regulariser = (
            _REGULARISATION * self.total_scale * self.norms / stiffest[self.rows.components.totals]
        )
        self.last_barrier = _LAST_BARRIER * softest
        first_barrier = _FIRST_BARRIER * stiffest * np.minimum(heaviest, _MOST_FIRST_EXCESS)
        self.bound_multipliers = first_barrier[self.owner] * self.weights / self.slacks

        scale = self.rows.components.reduce(np.maximum, self.active * self.total_scale / self.norms)
        self.largest_move = np.where(scale > 0, _SOFTEST * scale, 1.0)
        self.softest = softest

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the Hessian of the weighted loss."""
        low, high = self.loss.domain(self.data)
        # The slacks tell what the values no longer can: that they are not yet on the edge of the domain.
        inside = np.clip(self.values, np.nextafter(low, high), np.nextafter(high, low))
        slope = self.loss.slope(inside, self.data)
        curvature = self.loss.primal_curvature(inside, self.data) * self.inverse_weights
        gradient = np.where(self.observed, slope / self.inverse_weights, 0.0)
        return gradient, np.where(self.observed, 1 / curvature, 0.0)

    def is_broken(self) -> Array:
        given_way = self.regulariser * np.abs(self.multipliers.head) / self.total_scale
        return self.rows.components.reduce(np.maximum, given_way) > _BROKEN

    def _mean(self, products: Array) -> Array:
        """Mu, for these products of the slacks and their multipliers."""
        return ratio(
            self.components.reduce(np.add, ratio(products, self.weights).sum(axis=0)), self.bound_count
        )

    def barrier(self) -> Array:
        return self._mean(self.slacks * self.bound_multipliers)

    def is_final(self) -> Array:
        return (self.barrier() <= 2 * self.last_barrier) & (self.gap_share <= _LAST_GAP)

    def advance(self, running: Array) -> Array:
        """Take one step of predictor and corrector; return its length, which is zero if it failed."""
        barrier = self.barrier()
        system = _NewtonSystem(self, running)

        predictor = system.solve(self.last_barrier, np.zeros(barrier.shape))
        step = np.minimum(self._longest_step(predictor), 1.0)
        predicted = self._mean(self._products(predictor, step))
        centring = np.clip(ratio(predicted, barrier) ** 3, _LEAST_CENTRING, 1.0)
        centring = np.where(barrier <= 2 * self.last_barrier, _LEAST_CENTRING, centring)

        gap_share = centring * self.gap_share
        second_order = step[self.owner] * predictor.slacks * predictor.bound_multipliers
        target = np.maximum(centring * barrier, self.last_barrier)
        corrector = self._centred(system, running, target, gap_share, second_order)
        room = np.clip(centring, _LEAST_ROOM, _MOST_ROOM)
        step = np.minimum((1 - room) * self._longest_step(corrector), 1.0)
        is_finite = np.isfinite(self.components.reduce(np.add, corrector.values))
        step = np.where(running & is_finite & (step > 0), step, 0.0)

        self._move(corrector, step)
        self.gap_share = np.where(
            step > 0, self.gap_share + step * (gap_share - self.gap_share), self.gap_share
        )
        return step

    def _centred(
        self, system: _NewtonSystem, running: Array, target: Array, gap_share: Array, excess: Array
    ) -> _Move:
        """The corrector, improved by Gondzio's (1996) centrality corrections while its step is short.

        Each looks some way past the present step, and takes off the `excess` by which a product a s would
        there lie outside a band around its target.
        """
        move = system.solve(target, gap_share, excess)
        step = self._longest_step(move)
        wanted = target[self.owner] * self.weights
        for _ in range(_CORRECTIONS):
            is_short = running & (step < 1)
            if not is_short.any():
                break
            products = self._products(move, np.minimum(step + _LOOK_AHEAD, 1.0))
            outside = products - np.clip(products, wanted / _BAND, wanted * _BAND)
            excess = excess + np.minimum(outside, wanted * _BAND)
            trial = system.solve(target, gap_share, excess)
            trial_step = self._longest_step(trial)
            is_better = is_short & (trial_step > step)
            if not is_better.any():
                break
            move = self._choose(is_better, trial, move)
            step = np.where(is_better, trial_step, step)
        return move

    def _choose(self, chosen: Array, first: _Move, second: _Move) -> _Move:
        """The first move in the chosen problems, and the second in the others."""
        of_terms = chosen[self.owner]
        of_rows = chosen[self.rows.components.totals]
        masks = (of_terms, of_terms, of_terms, of_rows, of_rows)
        return _Move(*map(np.where, masks, first, second))

    def _products(self, move: _Move, step: Array) -> Array:
        slacks = self.slacks + step[self.owner] * move.slacks
        return slacks * (self.bound_multipliers + step[self.owner] * move.bound_multipliers)

    def _longest_step(self, move: _Move) -> Array:
        """The step at which the first slack or multiplier of a bound would reach zero."""
        shrinking = np.maximum(
            -move.slacks / self.slacks, ratio(-move.bound_multipliers, self.bound_multipliers)
        )
        return 1 / self.components.reduce(np.maximum, shrinking.max(axis=0))

    def _move(self, move: _Move, step: Array) -> None:
        def scaled(change: Array, owner: Array) -> Array:
            return np.where(step[owner] > 0, step[owner] * change, 0.0)

        self.values = self.values + scaled(move.values, self.owner)
        self.slacks = self.slacks + scaled(move.slacks, self.owner)
        self.bound_multipliers = self.bound_multipliers + scaled(move.bound_multipliers, self.owner)
        change = scaled(move.multipliers, self.rows.components.totals)
        self.multipliers = self.multipliers.plus(change)
        # The gap is carried along, since summing the cells anew would add fresh rounding at every step.
        self.gap = self.gap + scaled(move.gap, self.rows.components.totals)


class _NewtonSystem:
    """The Newton system at one iterate, factored once for the predictor and the corrector."""

    def __init__(self, path: _Iterate, running: Array) -> None:
        self.path = path
        rows = path.rows
        gradient, hessian = path.derivatives()
        force = path.join(-path.multipliers.rmatvec(rows), path.multipliers.head)
        self.net_force = force - gradient

        stiffness = hessian + (path.bound_multipliers / path.slacks).sum(axis=0)
        push = np.maximum(path.barrier()[path.owner] * path.barrier_weight, path.softest[path.owner])
        least = push / path.largest_move[path.owner]
        stiffness = np.maximum(stiffness, least / path.join(1.0, path.norms**2))
        self.moving = path.moving & running[path.owner]
        cell_curvature, self.total_curvature = path.split(np.where(self.moving, 1 / stiffness, 0.0))

        in_play = path.active & running[rows.components.totals]
        dual_diagonal = np.where(in_play, self.total_curvature + path.regulariser, np.inf)
        self.kkt = KKT(rows, cell_curvature, dual_diagonal, path.total_scale, _ACCURACY**3)

    def solve(self, barrier: Array, gap_share: Array, excess: Array | float = 0.0) -> _Move:
        """The Newton step toward the point of the path at this mu and nu, less an `excess` of a s."""
        path = self.path
        target = barrier[path.owner] * path.weights
        pressure = (target - excess) / path.slacks
        force = self.net_force + (_SIGNS * pressure).sum(axis=0)
        cell_force, total_force = path.split(np.where(self.moving, force, 0.0))

        gap = path.gap - gap_share[path.rows.components.totals] * path.first_gap
        gap = gap - self.total_curvature * total_force
        goal = _ACCURACY * np.maximum(path.gap_share, _LAST_GAP)
        step = self.kkt.solve(gap[:, :, None], cell_force[:, :, None], goal, path.depth)
        path.depth = step.depth
        multipliers = step.multipliers[:, :, 0]
        cells = step.cells[:, :, 0]
        totals = self.total_curvature * (total_force + multipliers)
        values = np.concatenate([cells, totals])
        gap_change = np.where(
            path.active, path.rows.matvec(cells) - totals - path.regulariser * multipliers, 0.0
        )

        slacks = _SIGNS * values * path.has_bound
        bound_multipliers = pressure - path.bound_multipliers * (1 + slacks / path.slacks)
        return _Move(values, slacks, bound_multipliers, multipliers, gap_change)
