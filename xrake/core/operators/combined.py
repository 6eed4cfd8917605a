"""Totals that are combinations of sums along axes, such as each account's income less its spending."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, times
from xrake.core.operators.family import Family
from xrake.core.operators.tensor import Shape, reduce


class CombinedFamily(Family):
    """M is the sum of C A over the `parts`, where A sums the grid down to a shape, and C is that shape's small matrix."""

    grid: Shape
    parts: Mapping[Shape, sp.csc_array]

    def __init__(self, size: int, grid: Shape, parts: Mapping[Shape, sp.csc_array]) -> None:
        vars(self).update(size=size, grid=grid, parts=parts)

    @cached_property
    def coefficients(self) -> sp.csc_array:  # type: ignore[override]
        """M itself, which is built only if something asks for it."""
        matrix = sp.csc_array((self.size, math.prod(self.grid)))
        for shape, part in self.parts.items():
            matrix = (
                matrix + part[:, np.broadcast_to(np.arange(part.shape[1]).reshape(shape), self.grid).ravel()]
            )
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        return matrix

    def matvec(self, cells: Array, shape: Shape) -> Array:
        cells = cells.astype(float, copy=False)
        return np.sum([times(part, reduce(cells, shape, own)) for own, part in self.parts.items()], axis=0)

    def holds(self, chosen: Array) -> Array:
        """Mark the cells that some term of the chosen totals holds, even if the terms cancel."""
        held = np.zeros((*self.grid, chosen.shape[1]), bool)
        for shape, part in self.parts.items():
            held |= (times(abs(part).T, chosen * 1.0) > 0).reshape(*shape, -1)
        return held
