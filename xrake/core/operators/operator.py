"""The summing operator M, with one row for each total, described without storing it."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, incidence, spans_of
from xrake.core.operators.combined import CombinedFamily
from xrake.core.operators.family import Family
from xrake.core.operators.nested import NestedSums
from xrake.core.operators.tensor import AxisSums, Shape

_LEAST_NESTED = 10_000
"""Below this many entries of M, storing them costs less than finding its factors."""


@dataclass(frozen=True)
class Components:
    """Independent problems that share one operator, because its rows differ between them.

    `cells` and `totals` give the component of each cell and total. With one component they have length 1.
    """

    count: int = 1
    cells: Array = field(default_factory=lambda: np.zeros(1, np.intp))
    totals: Array = field(default_factory=lambda: np.zeros(1, np.intp))

    def reduce(self, ufunc: np.ufunc, values: Array, side: str = "totals") -> Array:
        """Reduce values on the cells or totals to one for each component, starting from zero."""
        if self.count == 1:
            return ufunc.reduce(values, axis=0, keepdims=True, initial=0)
        out = np.zeros((self.count, *values.shape[1:]), values.dtype)
        ufunc.at(out, getattr(self, side), values)
        return out

    def select(self, totals: Array) -> Components:
        """Keep only these totals."""
        if self.count == 1:
            return self
        return Components(self.count, self.cells, self.totals[totals])


@dataclass(eq=False)
class Operator:
    """Every total of a problem, given or not, family after family, over a grid of cells of this shape.

    Attributes
    ----------
    cache
        What was learnt about the structure, shared by the chunks of a batch.
    counted, unmasked
        If some cells count toward no total: the others, by (cell, 1), and the families as they would be with all
        the cells. Those may be sums along axes where `families` are not.
    """

    shape: Shape
    families: list[Family]
    components: Components = field(default_factory=Components)
    cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    counted: Array | None = None
    unmasked: list[Family] | None = None

    @property
    def is_split(self) -> bool:
        return any(family.is_split for family in self.families)

    @property
    def whole_families(self) -> list[Family]:
        return self.unmasked or self.families

    def masked(self, cells: Array, outside: float = 0.0) -> Array:
        """Replace the values of the cells that are not counted."""
        if self.counted is None:
            return cells
        out = np.array(np.broadcast_to(cells, (self.cells, *cells.shape[1:])), float)
        out[self._uncounted] = outside
        return out

    @cached_property
    def _uncounted(self) -> Array:
        return np.flatnonzero(~np.asarray(self.counted))

    @cached_property
    def cells(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each family."""
        return spans_of(family.size for family in self.families)

    @property
    def totals(self) -> int:
        """The number of totals."""
        return self.spans[-1].stop if self.families else 0

    def matvec(self, cells: Array) -> Array:
        """Compute M @ cells."""
        cells = np.broadcast_to(cells, (self.cells, *cells.shape[1:]))
        if not self.families:
            return np.zeros((0, *cells.shape[1:]))
        if self._axes is not None:
            return self._axes.matvec(self.masked(cells))
        nested = self.nested(tuple(range(len(self.families)))) if len(self.families) > 1 else None
        if nested is not None:
            return nested.matvec(cells)
        return np.concatenate([family.matvec(cells, self.shape) for family in self.families])

    @cached_property
    def has_empty_totals(self) -> bool:
        """Whether some total may hold no cell."""
        if all(family.is_plain for family in self.families):
            return False
        has_coefficients = any(family.codes is None for family in self.families)
        return has_coefficients or not self.matvec(np.ones((1, 1))).all()

    @cached_property
    def _axes(self) -> AxisSums | None:
        """All the families as sums along axes, if that is what they are."""
        if not all(family.is_plain for family in self.whole_families):
            return None
        return AxisSums.of(self.shape, tuple(family.code_shape for family in self.whole_families))

    def nested(self, used: tuple[int, ...]) -> NestedSums | None:
        """These families in two factors, if they are plain sums and large enough to gain by it."""
        families = [self.families[index] for index in used]
        if self.cells * len(used) < _LEAST_NESTED or any(family.codes is None for family in families):
            return None
        if ("nested", used) not in self.cache:
            self.cache["nested", used] = NestedSums.of(self.shape, families)
        return self.cache["nested", used]

    @cached_property
    def matrix(self) -> sp.csc_array:
        """All of M, in compressed columns."""
        return self.select(np.arange(self.totals))

    def select(self, index: Array) -> sp.csc_array:
        """Build the chosen rows of M, in that order, in compressed columns."""
        count = len(index)
        row_of_total = np.full(self.totals, -1, np.int32)
        row_of_total[index] = np.arange(count)

        coded = []
        weighted = []
        for family, span in zip(self.families, self.spans, strict=True):
            rows = row_of_total[span]
            if not (rows >= 0).any():
                continue
            if family.codes is None:
                weighted.append((family, rows))
            else:
                coded.append((family, rows))

        slots = np.empty((*self.shape, len(coded)), np.int32)
        for slot, (family, rows) in enumerate(coded):
            slots[..., slot] = family.broadcast(rows, outside=-1)
        matrix = incidence(slots.reshape(self.cells, len(coded)), count)
        for family, rows in weighted:
            matrix = matrix + incidence(rows[:, None], count) @ sp.csc_array(family.coefficients)
        matrix = matrix.tocsc()
        # SciPy would otherwise sort the entries in place when it first needs that, while other threads read them.
        matrix.sum_duplicates()
        return matrix

    def holds_any(self, chosen: Array) -> Array:
        """Mark the totals toward which one of the chosen cells counts."""
        if all(family.codes is not None for family in self.families):
            return self.matvec(chosen) > 0
        chosen = np.broadcast_to(chosen, (self.cells, chosen.shape[1])).astype(float)
        return np.concatenate([family.abs_matvec(chosen, self.shape) for family in self.families]) > 0

    def reaches(self, chosen: Array) -> Array:
        """Mark the cells that lie under any of the chosen totals, by (cell, problem)."""
        if chosen.shape[1] > 1 and (chosen == chosen[:, :1]).all():
            return self.reaches(chosen[:, :1]).repeat(chosen.shape[1], axis=1)
        covered = np.zeros((*self.shape, chosen.shape[1]), bool)
        for family, span in zip(self.families, self.spans, strict=True):
            if isinstance(family, CombinedFamily):
                covered |= family.holds(chosen[span])
            elif family.codes is None:
                reached = family.abs_rmatvec(chosen[span].astype(float)) > 0
                covered |= reached.reshape(covered.shape)
            elif chosen[span].any():
                covered |= family.broadcast(chosen[span])
        return covered.reshape(self.cells, chosen.shape[1])
