"""The sums by which a whole margin is compared with its cells. Those of the parts of a batch add up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrake.assembly.assemble import Model
from xrake.core.arrays import Array
from xrake.core.solution import Solution


class Account(NamedTuple):
    """For the totals of one margin that were used: their sum and that of their cells, and the same without signs."""

    totals: float
    size_of_totals: float
    cells: float
    size_of_cells: float


def accounts(model: Model, given: Array, sums: Array, sizes: Array, is_used: Array) -> Array:
    """Add up values on the totals into an `Account` for each margin."""
    columns = [np.where(is_used, values, 0.0) for values in (given, np.abs(given), sums, sizes)]
    found = [[values[span].sum() for values in columns] for span in model.entries.spans]
    return np.reshape(found, (-1, len(Account._fields)))


def ledger_of(model: Model, solution: Solution, is_used: Array) -> Array:
    """Give an `Account` for each margin. A missing cell counts as it was imputed."""
    system = model.system
    operator = system.operator
    if not model.entries.margins:
        return np.zeros((0, len(Account._fields)))
    cells = system.cells.observed
    least, _, has_nan = system.cells.extremes
    if has_nan:
        cells = np.where(np.isnan(cells), np.nan_to_num(solution.cells), cells)

    def under_totals(values: Array) -> Array:
        """The sums of the totals. For a family that holds every cell, the first total stands for them all."""
        out = np.zeros(is_used.shape)
        whole = None
        for family, span in zip(operator.families, operator.spans, strict=True):
            if span.stop <= model.entries.in_array.stop:
                continue
            if family.codes is not None and is_used[span].all() and family.codes.min() >= 0:
                whole = values.sum(dtype=float) if whole is None else whole
                out[span.start, 0] = whole
            else:
                out[span] = family.matvec(values, operator.shape)
        return out

    sums = under_totals(cells)
    sizes = under_totals(np.abs(cells)) if least < 0 else sums
    return accounts(model, system.totals.observed, sums, sizes, is_used)
