"""The dual problem, as Newton's method and the sweeps see it: vectors over the totals, never over the cells.

With one multiplier for each total, the force on the cells is -M'λ and that on the totals is λ. The loss
maps turn those into values x and z. The dual is convex, its gradient is z - M x, and its Hessian is
M S M' + D, where S and D are the curvatures of the cells and the totals (Ducellier et al., sections 2.1 and 3).

The totals are always in memory. A subclass says how the cells are visited.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.dual.lossmap import LossMap
from xrake.core.operators.operator import Components

LEAST_SIZE = 1e-290
"""Below this a sum is about to underflow, and has no digits to be measured by."""


class Direction(NamedTuple):
    """A line through the present point."""

    multipliers: Array
    move_cells: Callable[[Array], None]
    """Puts the cells at a step along the line, given one step for each problem."""
    missing_work: Array | float = 0.0
    """The change of force times the change of value, summed over the missing cells."""


class Dual(ABC):
    """A point of the dual problem, and how far it is from the solution.

    Attributes
    ----------
    families
        The families of disjoint plain sums, in the order in which a sweep meets them.
    floor
        The least size against which each total's gap is measured.
    sums, gap
        M x, and M x - z.
    sizes
        abs(M) abs(x), but no less than `floor`.
    error, residual
        Each gap as a share of its size, and the largest error of each problem.
    """

    norms: Array = np.ones((1, 1))
    """The largest coefficient of each row."""
    has_coefficients = False
    has_bounded_cells = False
    least_sizes: Array | float = 0.0
    """The size of each total, where its present cells may be far smaller than their moves."""

    def __init__(
        self,
        totals: LossMap,
        active: Array,
        components: Components,
        families: list[slice],
        floor: Array | None,
    ) -> None:
        self.loss = totals.loss
        self.total_map = totals
        self.active = active
        self.components = components
        self.families = families
        self.floor = floor
        self.multipliers = np.zeros(active.shape)
        self.total_theta = totals.theta()
        self._inactive = None if active.all() else ~active

    @abstractmethod
    def sum_cells(self) -> tuple[Array, Array]:
        """M x and abs(M) abs(x)."""

    @abstractmethod
    def sum_curvatures(self, clip: bool = True) -> Array:
        """The diagonal of M S M' over the observed cells."""

    @abstractmethod
    def sum_observed(self) -> Array:
        """abs(M) abs(x) over the observed cells."""

    @abstractmethod
    def sweep_limits(self) -> tuple[Array, Array]:
        """For each total, the sum of its cells' `LossMap.offset`, and the largest of their inverse weights."""

    @abstractmethod
    def line(self, change: Array) -> Direction:
        """The line along a change of the multipliers."""

    @abstractmethod
    def newton_line(self, gap: Array, dual_diagonal: Array, forcing: Array) -> Direction:
        """The line along the solution of (M S M' + `dual_diagonal`) dλ = `gap`, to the relative error `forcing`."""

    def is_stationary(self, tol: float) -> Array | bool:
        """Whether the force that is left on the missing cells could move no total by `tol` of its size."""
        return True

    def evaluate(self) -> None:
        self.totals = self.total_map.value(self.total_theta)
        self.sums, sizes = self.sum_cells()
        self.sizes = np.maximum(sizes, LEAST_SIZE if self.floor is None else self.floor)
        self.gap = self.sums - self.totals
        if self._inactive is not None:
            np.copyto(self.gap, 0.0, where=self._inactive)
        self.error = np.abs(self.gap) / self.sizes
        self.residual = self.components.reduce(np.maximum, self.error)

    def walk(self, direction: Direction) -> Callable[[Array], None]:
        """Return a function that moves to a step along the line, and evaluates the point there."""
        multipliers = self.multipliers
        theta = self.total_theta

        def move(step: Array) -> None:
            change = step[self.components.totals] * direction.multipliers
            self.multipliers = multipliers + change
            self.total_theta = theta + change * self.total_map.inverse_weights
            direction.move_cells(step)
            self.evaluate()

        return move

    def shift(self, change: Array) -> None:
        """Add a change to the multipliers."""
        self.walk(self.line(change))(np.ones(self.residual.shape))

    def total_curvature(self, clip: bool = True) -> Array:
        return self.total_map.curvature(self.total_theta, self.totals, clip)

    def units(self) -> Array:
        """The size of a multiplier that changes its total by about itself."""
        counts_itself = (self.total_map.inverse_weights > 0) | (self.loss.degree == 2)
        sizes = np.maximum(self.sum_observed() + np.abs(self.totals) * counts_itself, self.least_sizes)
        units = ratio(sizes, self.sum_curvatures(clip=False) + self.total_curvature(clip=False))
        usable = (units > 0) & (units < np.inf)
        if usable.all():
            return units
        typical = self.components.reduce(np.maximum, np.where(usable, units * self.norms, 0.0))
        typical = np.where(typical > 0, typical, 1.0)
        return np.where(usable, units, typical[self.components.totals] / self.norms)
