"""After the solve: cells that took up a gap between the totals."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from xrake.core.arrays import Array, ratio, times
from xrake.core.solution import Solution
from xrake.doubt import Doubt, doubt
from xrake.labels.reading.assemble import Model
from xrake.labels.structure.targets import Target
from xrake.margin import LACKS_COMBINATIONS

_SHRUNK = 0.25
_SWOLLEN = 10.0
"""Cells outside a margin whose factor is below or above these multiples of the others' have absorbed a gap."""

_NEGATIVE = 1e-9
"""An imputed cell is negative if it is below zero by this share of the largest cell; less is rounding."""


def cells_outside_a_margin(model: Model, solution: Solution) -> None:
    """Find the cells that one margin has no label for, and that the other totals have pushed far from the rest."""
    entries = model.entries
    if len(entries.margins) + bool(entries.grid.families) < 2:
        return
    for margin, span in zip(entries.margins, entries.spans, strict=True):
        lacks_rows = margin.target.values.encoding.get(LACKS_COMBINATIONS, False)
        dims = list(margin.target.axes) if lacks_rows else _dims_with_unmatched_cells(margin.target)
        family = margin.families[0]
        if not dims or family.codes is None:
            continue
        is_lacking = lacks_rows & np.isnan(model.system.totals.observed[span][: family.size]).all(axis=1)
        is_outside = np.broadcast_to(family.broadcast(is_lacking, outside=True), entries.grid.shape).ravel()
        if entries.counted is not None:
            is_outside = is_outside & np.broadcast_to(entries.counted, entries.grid.shape).ravel()
        outside_before, outside_after = _sums(model, solution, is_outside)
        if np.allclose(outside_before, outside_after, atol=0):
            continue
        inside_before, inside_after = _sums(model, solution, ~is_outside)
        outside = ratio(outside_after, outside_before, 1.0)
        inside = ratio(inside_after, inside_before, 1.0)

        # Cells under no total at all keep their values, however far the others move.
        has_moved = ~np.isclose(outside, 1)
        is_apart = (outside < _SHRUNK * inside) | (outside > _SWOLLEN * inside)
        has_absorbed = has_moved & is_apart & (outside_before > 0) & (inside_after > 0)
        if has_absorbed.any():
            column = has_absorbed.argmax()
            doubt(
                Doubt.CELLS_ABSORB_GAP,
                f"Some cells have no {' or '.join(map(str, dims))}, or one that {margin.target.what} lacks, so they "
                f"absorb the gap between it and the other totals: they go from {outside_before[column]:.4g} to "
                f"{outside_after[column]:.4g}, while the rest are multiplied by {inside[column]:.4g}. Give them one "
                "of its labels, or a label and a total of their own, or drop them; or let them keep their part with "
                "xrake.Margin(..., how='share'). If this is meant, give them a "
                "label whose total is NaN.",
            )


def _dims_with_unmatched_cells(target: Target) -> list[Hashable]:
    dims = [dim for dim, grouping in target.groupings.items() if grouping.codes.values.min() < 0]
    return dims + [dim for dim, found in target.kept.items() if (found < 0).any()]


def _sums(model: Model, solution: Solution, chosen: Array) -> tuple[Array, Array]:
    """The sums of the chosen cells in each column, before and after. A cell that is NaN in either counts in neither."""
    before = model.system.cells.observed
    counts = chosen[:, None] & ~np.isnan(before) & ~np.isnan(solution.cells)
    before = np.broadcast_to(before, counts.shape)
    return before.sum(axis=0, dtype=float, where=counts), solution.cells.sum(axis=0, where=counts)


def negative_imputed_cells(model: Model, solution: Solution) -> None:
    """Find the missing cells that come out negative, although no observation is and no bound allows for it."""
    cells = model.system.cells
    _, _, has_nan = cells.extremes
    if not has_nan or model.entries.layout.statement.masks or "lower" in model.entries.layout.arguments:
        return
    largest = np.fmax.reduce(solution.cells, axis=0, keepdims=True)
    is_negative = np.isnan(cells.observed) & (solution.cells < -_NEGATIVE * np.abs(largest))
    if (cells.observed < 0).any() or (model.system.totals.observed < 0).any():
        return
    if is_negative.any():
        names = model.entries.names(is_negative, solution.cells / model.scales.cells)
        fault = f"Missing cells came out negative, although no observation is: {names}."
    elif (is_exceeded := _exceeded_totals(model, solution)).any():
        names = model.entries.names(is_exceeded, solution.totals / model.scales.totals, len(solution.cells))
        fault = f"The known cells exceed {names}, so the missing ones add up to a negative number."
    else:
        return
    doubt(
        Doubt.UNKNOWNS_ABSORB_GAP,
        f"{fault} They take up all the gap between the other cells and the totals. Pass lower=0 to keep them from "
        "it, or lower=-np.inf if they may be negative.",
    )


def _exceeded_totals(model: Model, solution: Solution) -> Array:
    """Mark the totals that leave less than nothing for their cells that are undetermined, and so NaN."""
    is_undetermined = np.isnan(solution.cells) & ~model.system.absent
    if not is_undetermined.any() or (matrix := model.system.operator.matrix).min() < 0:
        return np.zeros(solution.totals.shape, bool)
    known = times(matrix, np.nan_to_num(solution.cells))
    has_undetermined = times(matrix, is_undetermined.astype(float)) > 0
    return has_undetermined & (solution.totals < known * (1 - _NEGATIVE))
