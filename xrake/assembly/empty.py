"""Aggregates where nobody lives. Their cells keep their rates, and those that share the measure still add up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrake.assembly.assemble import Model
from xrake.core.arrays import Array, times
from xrake.core.uncertainty.noise import Noise


@dataclass(frozen=True)
class EmptyPlaces:
    """The `sums` of some `cells` of measure 0 give some `totals`. Both are numbered among all the entries."""

    cells: Array
    totals: Array
    sums: sp.csr_array

    @staticmethod
    def of(model: Model) -> EmptyPlaces | None:
        entries = model.entries
        grid = entries.grid
        if entries.counted is None:
            return None
        empty = np.flatnonzero(~np.broadcast_to(entries.counted, grid.shape))
        averaged = entries.aligned.arguments["measure"].dims
        rows = [
            np.where(family.codes >= 0, grid.cells + span.start + family.codes, -1)
            for family, span, summed in zip(
                grid.families, entries.operator.spans, grid.family_dims, strict=False
            )
            if family.codes is not None and summed.isdisjoint(averaged)
        ]
        if not rows:
            return None
        of_cells = np.array([np.broadcast_to(row, grid.shape).ravel()[empty] for row in rows])
        family, cell = np.nonzero(of_cells >= 0)
        totals, row = np.unique(of_cells[family, cell], return_inverse=True)
        return EmptyPlaces(
            empty, totals, sp.csr_array((np.ones(len(row)), (row, cell)), (len(totals), len(empty)))
        )

    def filled(self, values: Array) -> Array:
        """Add up, in place, values by (entry, ...)."""
        values[self.totals] = times(self.sums, values[self.cells])
        return values

    def variance(self, noise: Noise) -> Array:
        """That of the totals. It is not known from a covariance in blocks."""
        parts = [noise.variance, noise.factor, noise.centre, noise.gain]
        variance, factor, centre, gain = (
            None if part is None else part[self.cells % len(part)] for part in parts
        )
        found = np.full((len(self.totals), 1), np.nan if noise.blocks else 0.0)
        if variance is not None:
            found = found + times(self.sums, variance)
        if factor is not None:
            found = found + (
                times(self.sums, Noise(None, factor, centre, gain).sources(slice(None))) ** 2
            ).sum(axis=2)
        return found
