"""The dual problem for cells that can only be visited chunk by chunk."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from xrake.chunked.blocks import Blocks
from xrake.chunked.passes import Cells, Totals, on_chunk
from xrake.core.arrays import Array
from xrake.core.dual.lossmap import LossMap
from xrake.core.dual.problem import Direction, Dual
from xrake.core.linear.krylov import ConjugateGradients
from xrake.core.operators.operator import Components
from xrake.layout.aligned import is_of_totals

_MOST_PRODUCTS = 200
"""Each product with the Hessian is a pass over the data, so conjugate gradients stop here."""
_LEAST_FORCING = 1e-5
"""For the same reason, one more Newton step is cheaper than solving more exactly than this."""


@dataclass(frozen=True)
class ChunkRunner:
    """Runs a method of `Cells` on every chunk, on the scheduler that runs the calling task."""

    blocks: Blocks
    totals: Totals

    def each(self, method: Callable[..., Array], *arguments: Array | None) -> list[Array]:
        blocks = self.blocks
        keys = [key for key in blocks.arrays if not is_of_totals(key)]
        task = partial(on_chunk, self.totals, method, arguments)
        results = blocks.map(task, blocks.outline.variables["data"].dims, keys)
        return blocks.collect(results, []).array.to_delayed().item().compute()

    def sum(self, method: Callable[..., Array], *arguments: Array | None) -> Array:
        return np.sum(self.each(method, *arguments), axis=0)


class ChunkedDual(Dual):
    """No cell is kept: every pass computes its chunk's values anew from the multipliers."""

    def __init__(self, passes: ChunkRunner, totals: LossMap, active: Array, floor: Array) -> None:
        super().__init__(totals, active, Components(), passes.totals.spans, floor)
        self.passes = passes
        self.has_bounded_cells = bool({"lower", "upper"} & set(passes.blocks.arrays))
        self.evaluate()

    def sum_cells(self) -> tuple[Array, Array]:
        sums, self._sizes, self._diagonal, self._unbounded = self.passes.sum(Cells.evaluate, self.multipliers)
        return sums, self._sizes

    def sum_curvatures(self, clip: bool = True) -> Array:
        return self._diagonal if clip else self._unbounded

    def sum_observed(self) -> Array:
        return self._sizes

    def sweep_limits(self) -> tuple[Array, Array]:
        largest = np.max(self.passes.each(Cells.largest_inverse_weights), axis=0)
        return self.passes.sum(Cells.offsets), largest

    def line(self, change: Array) -> Direction:
        return Direction(change, move_cells=lambda step: None)

    def newton_line(self, gap: Array, dual_diagonal: Array, forcing: Array) -> Direction:
        diagonal = self._diagonal + dual_diagonal
        in_play = (diagonal > 0) & (diagonal < np.inf)
        dual_diagonal = np.where(in_play, dual_diagonal, 0.0)

        def product(change: Array) -> Array:
            return self.passes.sum(Cells.hessian_product, self.multipliers, change) + dual_diagonal * change

        rtol = max(forcing.item(), _LEAST_FORCING)
        iteration = ConjugateGradients(product, gap, np.where(in_play, diagonal, np.inf), rtol)
        iteration.run(_MOST_PRODUCTS)
        return self.line(iteration.solution)
