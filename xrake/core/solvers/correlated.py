"""Generalised least squares, for errors whose covariance is inv(W) + F F', with W the diagonal of the weights.

Such an error is an independent one plus F u, where the few sources u have unit variance. So the fit is

    minimise over u    |u|² / 2 + (v - y - F u)' W (v - y - F u) / 2,

where the entries v are the plain least squares fit to the observations y + F u, under all the totals and bounds.
This is convex and piecewise quadratic. With J the derivative of that plain fit, Newton's method takes

    H du = F'W (v - y - F u) - u,    H = I + F'W (F - J F),

and one step is exact unless it changes which bounds hold. The derivative of the whole is J + J F inv(H) F'W (J - I).
With the covariance of past forecast errors this is MinT (Wickramasuriya, Athanasopoulos and Hyndman 2019).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.solution import Solution, Solve, Status
from xrake.core.solvers.solver import Solver, Whole
from xrake.core.system import Kind, System, find
from xrake.core.uncertainty.derivative import Derivative
from xrake.core.uncertainty.linearised import Linearised
from xrake.core.uncertainty.products import LowRank, Products, in_runs

_STEPS = 60
_HALVINGS = 30
_SUFFICIENT = 1e-4
"""A step must give this share of the decrease that its slope promises (Armijo's rule)."""
_ROUNDED_OBJECTIVE = 1e-9
"""The share by which the objective may be off, since it comes from another solve."""
_USABLE = 1e-7
"""A step that no longer shrinks is rounding, if it moves no entry by more than this share."""


def _declines(whole: Whole) -> str | None:
    return "the errors are independent" if whole.system.correlation is None else None


def _solve(whole: Whole) -> Solution:
    settings = whole.settings
    assert whole.system.correlation is not None
    system = replace(whole.system, correlation=None)
    fit = _InnerFit(whole.system.correlation, system, lambda plain: whole.solve(plain, settings, None))
    last_move = np.full(fit.plain.status.shape, np.inf)
    iterations = fit.plain.iterations
    for _ in range(settings.max_iter or _STEPS):
        newton = fit.newton()
        step = np.linalg.solve(newton.hessian, fit.descent)
        moves = np.abs(fit.products.combine(newton.response, step)[:, :, 0])
        move = fit.largest(ratio(moves, fit.sizes))
        has_stalled = (move > last_move / 2) & (move <= _USABLE)
        running = (move > settings.tol) & ~has_stalled & (fit.plain.status == Status.SOLVED)
        if not running.any():
            break
        last_move = move
        fit = fit.search(step * running[:, :, None, None])
        iterations = iterations + running * fit.plain.iterations

    solution = replace(fit.plain, iterations=iterations, derivative=lambda: fit.newton().derivative)
    if running.any():
        components = system.operator.components
        unsettled = np.broadcast_to(running[components.cells], solution.cells.shape)
        solution.findings = solution.findings + find(Kind.UNSETTLED, unsettled, np.nan, np.nan)
        solution.status = np.where(running, np.int8(Status.NOT_CONVERGED), solution.status)
        solution.blank(components)
    return solution


LEAST_SQUARES = Solver("generalised least squares", _declines, _solve)


class _InnerFit:
    """The plain fit for some `sources` u, which have the axes (component, column, source, 1)."""

    def __init__(self, factor: Array, system: System, solve: Solve, sources: Array | None = None) -> None:
        self.factor = factor
        self.system = system
        self.solve = solve
        operator = system.operator
        self.products = Products(operator)
        if sources is None:
            sources = np.zeros((operator.components.count, system.batch, factor.shape[2], 1))
        self.sources = sources

        sides = (system.cells, system.totals)
        observed = np.concatenate([side.observed for side in sides])
        weights = np.concatenate([np.broadcast_to(side.weights, side.observed.shape) for side in sides])
        self.weights = np.where((weights < np.inf) & ~np.isnan(observed), weights, 0.0)
        shifted = observed + self.products.combine(factor, sources)[:, :, 0]
        self.plain = solve(system.observing(slice(0, system.batch), shifted))

        fitted = np.concatenate([self.plain.cells, self.plain.totals])
        errors = np.nan_to_num(fitted - shifted)[:, :, None]
        forces = self.weights[:, :, None] * errors
        self.sizes = np.nan_to_num(np.abs(fitted)) + np.sqrt(ratio(1.0, self.weights))
        self.sizes[self.weights == 0] = 0
        self.descent = self.products.inner(factor, forces) - sources
        self.objective = (sources.mT @ sources + self.products.inner(errors, forces))[:, :, 0, 0] / 2

    def largest(self, values: Array) -> Array:
        return self.products.gather(values[:, :, None]).max(axis=(2, 3))

    def search(self, step: Array) -> _InnerFit:
        """Halve each problem's step until it lowers the objective enough."""
        slope = (self.descent * step).sum(axis=(2, 3))
        lengths = np.ones(slope.shape)
        for _ in range(_HALVINGS):
            trial = _InnerFit(
                self.factor, self.system, self.solve, self.sources + lengths[:, :, None, None] * step
            )
            allowed = self.objective * (1 + _ROUNDED_OBJECTIVE) - _SUFFICIENT * lengths * slope
            is_too_long = (trial.objective > allowed) & (slope > 0)
            if not is_too_long.any():
                break
            lengths[is_too_long] /= 2
        return trial

    def newton(self) -> _Newton:
        """The Newton system here. It is kept for the next step and the next chunk, which often have the same."""
        derivative = self.plain.linearise()
        cache = self.system.operator.cache
        kept = cache.get("Newton system")
        if kept is None or not kept.serves(derivative, self.factor, self.weights):
            kept = cache["Newton system"] = _Newton(derivative, self.factor, self.weights, self.products)
        return kept


class _Newton:
    """J F as the `response`, and H as the `hessian`."""

    def __init__(self, base: Derivative, factor: Array, weights: Array, products: Products) -> None:
        self.base = base
        self.factor = factor
        self.weights = weights
        self.products = products
        self.response = in_runs(base.apply, np.broadcast_to(factor, (*weights.shape, factor.shape[2])))
        # J projects, so this form of H is the same, and is positive definite whatever the rounding.
        rest = np.sqrt(weights)[:, :, None] * (factor - self.response)
        self.hessian = np.eye(factor.shape[2]) + products.inner(rest, rest)

    def serves(self, derivative: Derivative, factor: Array, weights: Array) -> bool:
        base = derivative.core
        own = self.base.core
        if not (isinstance(base, Linearised) and isinstance(own, Linearised)):
            return False
        names = ("curvature", "dual_diagonal", "unknown", "cell_drift", "total_drift")
        pairs = [(getattr(base, name), getattr(own, name)) for name in names]
        pairs += [(base.rows.index, own.rows.index), (weights, self.weights)]
        if base.redundancy.is_possible:
            pairs.append((base.sizes, own.sizes))
        has_the_factor = factor is self.factor or np.array_equal(factor, self.factor)
        return has_the_factor and all(np.array_equal(*pair) for pair in pairs)

    @cached_property
    def derivative(self) -> Derivative:
        forces = self.weights[:, :, None] * self.factor
        left = self.products.combine(self.response, np.linalg.inv(self.hessian))
        low_rank = LowRank(left, in_runs(self.base.adjoint, forces) - forces, self.products)
        return replace(self.base.plus(low_rank), memory=[])
