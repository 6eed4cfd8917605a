"""The exact solve on an active set, which makes the interior method's answer right to the last digit.

A bound on an observation needs no decision: the loss map clips it. But a term with no loss, such as a missing
cell or a total that has only bounds, is either on a bound or free of force. Once each is put on one side, what
is left is a problem for Newton's method: a term on a bound is fixed, a free missing cell is unbounded, and a free
total drops out. The guess is then checked by the optimality conditions, and corrected where they fail, as in the
primal-dual active set method (Hintermüller, Ito and Kunisch 2002).
"""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array
from xrake.core.dual.memory import MemoryDual
from xrake.core.interior.path import Endpoint
from xrake.core.linear.extended import Extended
from xrake.core.presolve.reduced import Reduced
from xrake.core.presolve.terms import Terms

ON_BOUND = 1e-9
"""A term within this share of its size from a bound counts as on it."""
_BEYOND = 1e-13
"""A term further than this share of its size beyond a bound breaks it; less is rounding."""
_RELEASE = 1e-8
"""A force away from a bound releases a term if it could move the softest total by this share. Newton's method
leaves forces ten times smaller, which must not set off a cycle."""
_PRESSED = 1e-3
"""A force toward a bound is beyond doubt if it could move the softest total by this share."""
_FEW_PER_TOTAL = 0.1
_FEW_PER_CELL = 0.005
"""So many broken bounds for each total, or for each cell, are few."""

_LOW = -1
_FREE = 0
_HIGH = 1


class ActiveSet:
    """Which bound holds each term that has no loss. At first none does."""

    def __init__(self, reduced: Reduced) -> None:
        self.reduced = reduced
        self.components = reduced.rows.components
        self.sides = []
        cells = reduced.cells
        totals = reduced.totals
        if cells.boxed and (chosen := cells.unobserved & cells.bounded).any():
            self.sides.append(_Bounded("cells", cells, chosen, reduced.cell_scale))
        if totals.boxed and (chosen := totals.unobserved & reduced.active).any():
            self.sides.append(_Bounded("totals", totals, chosen, reduced.total_scale))

    def dual(self) -> MemoryDual:
        """The problem that is left, at its first point."""
        if not self.sides:
            return MemoryDual(self.reduced)
        face = self.reduced.copy()
        for side in self.sides:
            terms = getattr(face, side.name)
            terms.fix(side.bound != _FREE, np.where(side.bound == _LOW, terms.low, terms.high))
        face.active &= ~face.totals.unobserved
        return MemoryDual(face)

    def is_strict(self, dual: MemoryDual) -> Array:
        """The problems in which every term is clear of its bounds, or pressed against one."""
        strict = np.ones(dual.residual.shape, bool)
        for side in self.sides:
            in_doubt = side.touches(dual)
            if side.bound.any():
                in_doubt &= ~(self._pressure(dual, side) > _PRESSED)
            strict &= self._count(in_doubt, side) == 0
        return strict

    def shows_what_is_determined(self, dual: MemoryDual) -> Array:
        """The problems in which any solution, and not only the end of the central path, shows that."""
        missing = self.components.reduce(np.add, self.reduced.cells.unobserved * 1.0, "cells")
        return (missing == 0) | self.is_strict(dual)

    def has_few_broken(self, dual: MemoryDual) -> Array:
        """The problems in which so few terms touch a bound that the totals can probably be met without them."""
        touching = sum(self._count(side.touches(dual), side) for side in self.sides)
        totals = self.components.reduce(np.add, dual.active * 1.0)
        cells = self.components.reduce(np.add, ~self.reduced.cells.fixed * 1.0, "cells")
        return touching <= np.maximum(_FEW_PER_TOTAL * totals, _FEW_PER_CELL * cells)

    def _pressure(self, dual: MemoryDual, side: _Bounded) -> Array:
        """The force that holds each term on its bound, over the force that moves the softest total by its size."""
        inverse_softest = self.components.reduce(np.maximum, dual.active / (dual.units() * dual.norms))
        force = dual.force if side.name == "cells" else dual.multipliers * dual.norms
        return side.bound * force * inverse_softest[getattr(self.components, side.name)]

    def on_bound(self, dual: MemoryDual, name: str) -> Array:
        """The cells or the totals with no loss that lie on a bound."""
        return next((side.touches(dual) for side in self.sides if side.name == name), np.zeros((1, 1), bool))

    def start_from(self, dual: MemoryDual, end: Endpoint, columns: Array, chosen: Array) -> MemoryDual:
        """Move the chosen problems to the end of the central path, which was followed in these columns."""
        rows = self.reduced.rows

        def widened(values: Array) -> Array:
            out = np.zeros((len(values), chosen.shape[1]))
            out[:, columns] = values
            return out

        for side in self.sides:
            own = slice(rows.cells) if side.name == "cells" else slice(rows.cells, None)
            below, above = end.slacks[:, own]
            bound = np.select([below < ON_BOUND, above < ON_BOUND], [_LOW, _HIGH], _FREE)
            applies = side.chosen & chosen[getattr(self.components, side.name)]
            side.bound = np.where(applies, widened(bound), side.bound)

        moved = self.dual()
        moved.continue_from(dual)
        multipliers = Extended(*(np.where(moved.active, widened(part), 0.0) for part in end.multipliers))
        moved.jump(chosen, multipliers, widened(end.values[: rows.cells]))
        return moved

    def correct(self, dual: MemoryDual, chosen: Array) -> Array:
        """Fix the terms that break a bound, and free those pulled off theirs; return the problems changed."""
        changed = np.zeros(chosen.shape, bool)
        for side in self.sides:
            owner = getattr(self.components, side.name)
            below, above = side.slacks(dual)
            is_free = side.bound == _FREE
            released = self._pressure(dual, side) < -_RELEASE
            bound = np.select(
                [released, is_free & (below < -_BEYOND), is_free & (above < -_BEYOND)],
                [_FREE, _LOW, _HIGH],
                side.bound,
            )
            differs = side.chosen & chosen[owner] & (bound != side.bound)
            side.bound = np.where(differs, bound, side.bound)
            changed |= self._count(differs, side) > 0
        return changed

    def resume(self, dual: MemoryDual) -> MemoryDual:
        """The problem that is left after a correction, at the point of the one before."""
        moved = self.dual()
        moved.continue_from(dual)
        moved.shift(np.where(moved.active, 0.0, -moved.multipliers))
        return moved

    def _count(self, mask: Array, side: _Bounded) -> Array:
        return self.components.reduce(np.add, mask * 1.0, side.name)


class _Bounded:
    """The cells or the totals, of which the `chosen` ones have a bound and no loss."""

    def __init__(self, name: str, terms: Terms, chosen: Array, scale: Array) -> None:
        self.name = name
        self.terms = terms
        self.chosen = chosen
        self.size = np.minimum(scale, terms.high - terms.low)
        self.bound = np.full(chosen.shape, _FREE)

    def slacks(self, dual: MemoryDual) -> tuple[Array, Array]:
        """The distances from the two bounds, as shares of the sizes."""
        values = dual.cells if self.name == "cells" else dual.sums
        return (values - self.terms.low) / self.size, (self.terms.high - values) / self.size

    def touches(self, dual: MemoryDual) -> Array:
        return self.chosen & ~(np.minimum(*self.slacks(dual)) > ON_BOUND)
