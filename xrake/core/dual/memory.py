"""The dual problem for cells that are in memory."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import ROUNDING, Array, ratio
from xrake.core.dual.lossmap import LossMap
from xrake.core.dual.problem import LEAST_SIZE, Direction, Dual
from xrake.core.linear.extended import Extended
from xrake.core.linear.hessian import factorize, solve_shared
from xrake.core.linear.kkt import KKT
from xrake.core.presolve.reduced import Reduced

WIDE_WEIGHTS = 1e4
"""Past this ratio of weights, the rounding of M'λ would show in the lightest cells at 1e-12."""
_VAST_WEIGHTS = 1e10
"""Past this ratio, an unrefined solve has too few digits for the heaviest cells."""
SOFT_FLOOR = 1e-5
"""A soft total that falls below this share of its scale is met to `tol` of that share: about its rounding."""
_USUAL_STEPS = 10
"""After so many Newton steps, the linear solves are made with more care."""
_LEAST_LARGE = 10_000
"""From so many cells on, a step costs more than the search for a Hessian that the batch shares."""
_LINEAR_STEPS = 3
"""A linear problem that is not done after so many steps is not so simple."""
_STATIONARY = 10
"""The bound on what an unbalanced force could move is a generous one, so it may pass `tol` by this factor."""


class MemoryDual(Dual):
    """The cells keep their natural parameters, which each step updates.

    They are not recomputed from the multipliers, so a later step corrects the rounding of an earlier one,
    however large the multipliers have grown. Where there are missing cells, `force` holds -M'λ in the same way.
    """

    def __init__(self, reduced: Reduced) -> None:
        rows = reduced.rows
        loss = reduced.system.loss
        active = reduced.active & ~reduced.infeasible[rows.components.totals]
        plain = [span for span, disjoint in zip(rows.spans, rows.disjoint, strict=True) if disjoint]
        families = [span for span in reversed(rows.by_fineness) if span in plain]
        self.reduced = reduced
        self.rows = rows
        self.norms = rows.norms
        self.has_coefficients = not rows.is_plain
        self.has_bounded_cells = reduced.cells.boxed
        if loss.degree == 2 and not reduced.totals.fixed.all():
            self.least_sizes = np.where(reduced.totals.fixed, 0.0, reduced.total_scale)
        self.cell_map = LossMap(reduced.cells, loss)
        self._is_unsigned = reduced.is_unsigned and self.cell_map.missing is None
        super().__init__(
            LossMap(reduced.totals, loss, active), active, rows.components, families, self._floor()
        )
        self._steps = 0
        self._depth = 0
        self.force = np.zeros(() if self.cell_map.missing is None else self.cell_map.shape)
        self.cell_theta = self.cell_map.theta(missing_values=self._first_guess())
        self.evaluate()

    def _floor(self) -> Array | None:
        """A total that may vanish cannot be measured against itself, so it is measured against its scale."""
        reduced = self.reduced
        loss = reduced.system.loss
        totals = reduced.totals
        keeps_its_digits = loss.multiplicative and not loss.needs_bounds and not totals.boxed
        if self._is_unsigned and keeps_its_digits:
            return np.maximum(ROUNDING * totals.data.y * ~totals.fixed, LEAST_SIZE)
        is_zero = totals.fixed & ((totals.low == 0) | (reduced.given == 0))
        share = np.where(totals.fixed, is_zero, SOFT_FLOOR) * reduced.active
        return np.maximum(share * reduced.total_scale, LEAST_SIZE) if share.any() else None

    def _first_guess(self) -> Array | float:
        """Missing cells start well inside their bounds, where those that nothing determines will stay."""
        cells = self.reduced.cells
        if self.cell_map.missing is None or not cells.boxed:
            return 0.0
        margin = np.minimum(self.reduced.cell_scale, (cells.high - cells.low) / 2)
        return np.clip(0.0, cells.low + margin, cells.high - margin)

    def continue_from(self, other: MemoryDual) -> None:
        """Take the point of a problem that differs in which terms are fixed."""
        self.multipliers = other.multipliers
        self.total_theta = other.total_theta
        self.force = other.force
        missing = self.cell_map.missing
        self.cell_theta = (
            other.cell_theta if missing is None else np.where(missing, other.cells, other.cell_theta)
        )

    def jump(self, chosen: Array, multipliers: Extended, cells: Array) -> None:
        """Move the chosen problems to these multipliers, with their missing cells at `cells`."""
        of_cells = chosen[self.components.cells]
        of_totals = chosen[self.components.totals]
        force = -multipliers.rmatvec(self.rows)
        self.multipliers = np.where(of_totals, multipliers.head, self.multipliers)
        self.total_theta = np.where(of_totals, self.total_map.theta(multipliers.head), self.total_theta)
        self.cell_theta = np.where(of_cells, self.cell_map.theta(force, cells), self.cell_theta)
        if self.force.ndim:
            self.force = np.where(of_cells, force, self.force)
        self.evaluate()

    def sum_cells(self) -> tuple[Array, Array]:
        self.cells = self.cell_map.value(self.cell_theta)
        sums = self.rows.matvec(self.cells)
        return sums, sums if self._is_unsigned else self.rows.abs_matvec(np.abs(self.cells))

    def cell_curvature(self) -> Array:
        """S, which is infinite on the missing cells."""
        curvature = self.cell_map.curvature(self.cell_theta, self.cells)
        if self.cell_map.missing is None:
            return curvature
        return np.where(self.cell_map.missing, np.inf, curvature)

    def sum_curvatures(self, clip: bool = True) -> Array:
        return self.rows.abs_matvec(self.cell_map.curvature(self.cell_theta, self.cells, clip), 2)

    def sum_observed(self) -> Array:
        observed = self.cell_map.observed
        return self.rows.abs_matvec(
            np.abs(self.cells if observed is True else np.where(observed, self.cells, 0.0))
        )

    def sweep_limits(self) -> tuple[Array, Array]:
        offsets = self.rows.matvec(self.cell_map.offset())
        if len(self.reduced.cells.inverse_weights) == 1:
            return offsets, self.reduced.cells.inverse_weights
        return offsets, self.rows.largest(self.cell_map.inverse_weights)

    @property
    def needs_refinement(self) -> bool:
        """Whether one factor of the Hessian may lose digits that the next Newton step would not win back."""
        if self.cell_map.missing is not None or not self.rows.is_plain:
            return True
        return self.reduced.weight_range > (WIDE_WEIGHTS if self._is_slow else _VAST_WEIGHTS)

    @property
    def is_worth_polishing(self) -> bool:
        """Whether to go on past `tol`. One more step takes a small linear problem to its last digit."""
        is_linear = self.loss.has_constant_curvature and not self.has_bounded_cells
        return self.has_coefficients or (is_linear and self.cells.size < _LEAST_LARGE)

    @property
    def _is_slow(self) -> bool:
        return self._steps > _USUAL_STEPS

    @property
    def has_wide_weights(self) -> bool:
        return self.reduced.weight_range > WIDE_WEIGHTS

    def line(self, change: Array) -> Direction:
        if self.has_wide_weights:
            return self._line(change, -Extended(change, np.zeros(())).rmatvec(self.rows))
        return self._line(change, self.rows.rmatvec(-change))

    def newton_line(self, gap: Array, dual_diagonal: Array, forcing: Array) -> Direction:
        rtol = float(forcing.min())
        self._steps += 1
        # Conjugate gradients see only the large terms, which may be why a problem is slow to converge.
        may_iterate = not self._is_slow and self.reduced.weight_range <= _VAST_WEIGHTS
        if not self.needs_refinement:
            curvature = self.cell_curvature()
            if self._is_linear(curvature):
                # A linear problem needs no regularisation, which is all that would tell the Hessians apart.
                unregularised = np.where(dual_diagonal < np.inf, self.total_curvature(), np.inf)
                change = solve_shared(
                    self.rows, curvature, unregularised, gap, self.reduced.settings.problems
                )
                if change is not None:
                    return self.line(self._finite(change))
            solve = factorize(self.rows, curvature, dual_diagonal, rtol, may_iterate=may_iterate)
            return self.line(self._finite(solve(gap[:, :, None])[:, :, 0]))

        sizes = np.maximum(self.sizes, np.abs(self.totals))
        system = KKT(self.rows, self.cell_curvature(), dual_diagonal, sizes, rtol, may_iterate)
        goal = np.maximum(forcing * np.fmin(self.residual, 1.0), ROUNDING / 10)
        depth = max(self._depth, int(self.has_wide_weights and not self.rows.is_plain))
        step = system.solve(gap[:, :, None], self._force_on_missing(), goal, depth)
        self._depth = step.depth
        return self._line(
            self._finite(step.multipliers[:, :, 0]),
            self._finite(step.force[:, :, 0], "cells"),
            self._finite(step.cells[:, :, 0], "cells"),
        )

    def _is_linear(self, curvature: Array) -> bool:
        """Whether this is an early step of much work under a constant curvature, with no cell held by a bound."""
        if (
            not self.loss.has_constant_curvature
            or self._steps > _LINEAR_STEPS
            or max(curvature.size, len(curvature) * self.reduced.settings.problems) < _LEAST_LARGE
        ):
            return False
        return not self.has_bounded_cells or bool(((curvature > 0) | self.reduced.cells.fixed).all())

    def _finite(self, values: Array, side: str = "totals") -> Array:
        """Zero the step of each problem in which it has overflowed."""
        is_finite = np.isfinite(self.components.reduce(np.add, values, side))
        return values if is_finite.all() else np.where(is_finite[getattr(self.components, side)], values, 0.0)

    def _line(self, change: Array, force: Array, missing_moves: Array | float = 0.0) -> Direction:
        missing = self.cell_map.missing
        theta = self.cell_theta
        first_force = self.force
        theta_change = force * self.cell_map.inverse_weights
        work: Array | float = 0.0
        if missing is not None:
            np.copyto(theta_change, missing_moves, where=missing)
            work = self.components.reduce(np.add, np.where(missing, force * theta_change, 0.0), "cells")

        def move_cells(step: Array) -> None:
            step = step[self.components.cells]
            self.cell_theta = theta + step * theta_change
            if first_force.ndim:
                self.force = first_force + step * force
                self.force[np.abs(self.force) < ROUNDING * np.abs(first_force)] = 0

        return Direction(change, move_cells, work)

    def _force_on_missing(self) -> Array | None:
        missing = self.cell_map.missing
        return None if missing is None else np.where(missing, self.force, 0.0)[:, :, None]

    def is_stationary(self, tol: float) -> Array | bool:
        force = self._force_on_missing()
        if force is None or not force.any():
            return True
        dual_diagonal = np.where(self.active, self.total_curvature(), np.inf)
        system = KKT(self.rows, self.cell_curvature(), dual_diagonal, self.sizes)
        moves = system.force_error(force)[:, :, 0] * self.active
        sizes = np.maximum(self.sizes, self.reduced.total_scale)
        return self.components.reduce(np.maximum, moves / sizes) <= _STATIONARY * tol

    def rescale(self) -> None:
        """Start from the observations in the units of their totals, where that is a point of the dual.

        It is one if the weights are equal and one family of hard totals covers every cell. Reaching it by
        steps would cancel the digits of a loss that is not multiplicative.
        """
        cells = self.reduced.cells
        loss = self.cell_map.loss
        unscaled = loss.scaled(np.ones(1))
        if unscaled is None or self.cell_map.missing is not None or (cells.data.y < 0).any():
            return
        add = self.components.reduce
        moving = ~cells.fixed
        has_equal_weights = np.ptp(cells.inverse_weights, axis=0, keepdims=True) == 0
        pending = np.broadcast_to(has_equal_weights, self.residual.shape)
        observed = self.rows.matvec(cells.data.y * moving)
        counts = self.rows.matvec(moving.astype(float))
        wanted = self.totals - self.rows.matvec(np.where(moving, 0.0, cells.low))
        for span in self.families:
            chosen = self.active & self.reduced.totals.fixed & self.rows.mask([span])[:, None]
            covers_all = add(np.add, counts * chosen) == add(np.add, moving.astype(float), "cells")
            factor = ratio(add(np.add, np.where(chosen, wanted, 0.0)), add(np.add, observed * chosen))
            theta = loss.scaled(factor)
            assert theta is not None
            applies = pending & covers_all & (factor > 0) & np.isfinite(theta)
            slope = np.where(applies, theta - unscaled, 0.0)
            self.multipliers -= chosen * ratio(slope, cells.inverse_weights[:1])[self.components.totals]
            np.copyto(
                self.cell_theta, theta[self.components.cells], where=applies[self.components.cells] & moving
            )
            pending = pending & ~applies
        self.evaluate()
