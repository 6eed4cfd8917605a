"""Rake the parts of cells that lie in several regions, and add the parts up again.

A cell y with the share s in a region has there the part s y, with the bounds s l and s u. What is in no region is
one more part. Over the parts the regions are disjoint, so each has one factor, and every other total holds all the
parts of its cells. With K the map from cells to parts and L the one that adds them up, the derivative is L J K.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, incidence, take_rows, times
from xrake.core.operators.family import Family
from xrake.core.operators.operator import Components, Operator
from xrake.core.solution import Solution, Undo
from xrake.core.system import Finding, Settings, Side, System
from xrake.core.uncertainty.derivative import Derivative
from xrake.core.uncertainty.maps import Maps, for_each_problem

WHOLE = 1 - 1e-12
"""Shares that add up to more than this leave nothing of their cell."""


@dataclass(frozen=True)
class _Parts:
    """The cell of each part and its share of that, and the operator over the parts."""

    cells: Array
    shares: Array
    operator: Operator
    adding: sp.csc_array

    @staticmethod
    def of(operator: Operator) -> _Parts:
        (split,) = (family for family in operator.families if family.is_split)
        matrix = sp.csc_array(split.coefficients)
        held = matrix.sum(axis=0)
        has_rest = held < WHOLE
        cells = np.concatenate(
            [np.arange(operator.cells).repeat(np.diff(matrix.indptr)), np.flatnonzero(has_rest)]
        )
        shares = np.concatenate([matrix.data, 1 - held[has_rest]])
        regions = np.concatenate([matrix.indices, np.full(has_rest.sum(), -1)])

        def over_parts(family: Family) -> Family:
            if family is split:
                return Family(family.size, regions)
            if family.codes is None:
                return Family(
                    family.size,
                    coefficients=sp.csc_array(family.coefficients)[:, cells],
                    is_split=family.is_split,
                )
            return replace(family, codes=np.broadcast_to(family.codes, operator.shape).ravel()[cells])

        whole = operator.components
        components = Components(whole.count, take_rows(whole.cells, cells), whole.totals)
        families = [over_parts(family) for family in operator.families]
        adding = incidence(cells[:, None], operator.cells)
        return _Parts(cells, shares[:, None], Operator((len(cells),), families, components), adding)

    def split(self, values: Array) -> Array:
        is_no_bound = values.size == 1 and np.isinf(values).all()
        return values if is_no_bound else take_rows(values, self.cells) * self.shares

    def maps(self, shares: Array, batch: int) -> Maps:
        """K and L, where each part takes these `shares` of its cell's change."""
        totals = sp.eye_array(self.operator.totals * batch)
        adding = for_each_problem(self.adding, batch)
        parting = sp.diags_array(np.broadcast_to(shares, (len(self.cells), batch)).ravel()) @ adding.T
        before, after = (sp.block_diag([of_cells, totals], format="csr") for of_cells in (parting, adding))
        return Maps(before, after, batch, batch, "split=True")

    def renumbered(self, findings: list[Finding]) -> list[Finding]:
        """Name the cells in place of their parts."""
        count = self.adding.shape[0]
        entry_of = np.concatenate([self.cells, count + np.arange(self.operator.totals)])
        return [replace(found, entries=entry_of[found.entries]) for found in findings]


def split_cells(system: System, settings: Settings) -> tuple[System, Undo]:
    """State the system of the parts."""
    if "parts" not in system.operator.cache:
        system.operator.cache["parts"] = _Parts.of(system.operator)
    parts: _Parts = system.operator.cache["parts"]
    whole = system.cells
    weights = take_rows(whole.weights, parts.cells)
    if system.loss.degree == 2:
        # So the parts of a cell that move alike have the loss of the cell.
        weights = weights / parts.shares
    cells = Side(parts.split(whole.observed), weights, parts.split(whole.lower), parts.split(whole.upper))
    is_counted = np.ones((1, 1), bool)
    absent = take_rows(system.absent, parts.cells)
    if settings.drops_uncovered:
        is_counted = parts.operator.reaches(system.totals.stated)
        absent = absent | ~is_counted
        cells = replace(cells, observed=np.where(is_counted, cells.observed, np.nan))
    inner = replace(
        system,
        operator=parts.operator,
        cells=cells,
        absent=absent,
        measure=parts.split(system.measure),
        ties=None if system.ties is None else system.ties[parts.cells],
    )

    def undo(found: Solution) -> Solution:
        added = times(parts.adding, np.where(is_counted, found.cells, 0.0))
        np.copyto(added, np.nan, where=system.absent)

        def derivative() -> Derivative:
            return found.linearise().through(parts.maps(parts.shares * is_counted, system.batch))

        return replace(
            found,
            cells=added,
            findings=parts.renumbered(found.findings),
            derivative=cache(derivative),
            redundancies=lambda: parts.renumbered(found.redundancies()),
        )

    return inner, undo
