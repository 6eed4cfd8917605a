"""Thin matrices, of which each problem has its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, rank_within, slices
from xrake.core.operators.operator import Operator

_CHUNK = 500_000
"""So many numbers pass through the derivative at once."""


@dataclass(frozen=True)
class Products:
    """Products of thin matrices, which have the axes (entry, column, rank), within each problem."""

    operator: Operator

    @cached_property
    def owners(self) -> Array:
        """The component of each entry."""
        components = self.operator.components
        if components.count == 1:
            return components.cells
        return np.concatenate([components.cells, components.totals])

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        return self.owners, rank_within(self.owners)

    def gather(self, values: Array) -> Array:
        """Rearrange to (component, column, entry, rank), padded with zeros."""
        count = self.operator.components.count
        if count == 1:
            return values.swapaxes(0, 1)[None]
        out = np.zeros((count, self._places[1].max() + 1, *values.shape[1:]))
        out[self._places] = values
        return out.swapaxes(1, 2)

    def scatter(self, values: Array) -> Array:
        """Undo `gather`."""
        values = values.swapaxes(1, 2)
        return values[0] if self.operator.components.count == 1 else values[self._places]

    def inner(self, left: Array, right: Array) -> Array:
        """Compute left' right, by (component, column, rank, rank)."""
        return self.gather(left).mT @ self.gather(right)

    def combine(self, thin: Array, coefficients: Array) -> Array:
        """Multiply a thin matrix by each problem's small one."""
        return self.scatter(self.gather(thin) @ coefficients)


@dataclass(frozen=True, eq=False)
class LowRank:
    """U V' in each problem, with U on the `left` and V on the `right`."""

    left: Array
    right: Array
    products: Products

    @property
    def T(self) -> LowRank:
        return LowRank(self.right, self.left, self.products)

    def __add__(self, other: LowRank) -> LowRank:
        left = np.concatenate([self.left, other.left], axis=2)
        return LowRank(left, np.concatenate([self.right, other.right], axis=2), self.products)

    def apply(self, change: Array) -> Array:
        return self.products.combine(self.left, self.products.inner(self.right, change))


def in_runs(function: Callable[[Array], Array], thin: Array) -> Array:
    """Apply a linear function to a few columns of a thin matrix at a time, which bounds its temporaries."""
    runs = slices(thin.shape[2], thin[:, :, 0].size, _CHUNK)
    return np.concatenate([function(np.ascontiguousarray(thin[:, :, run])) for run in runs], axis=2)
