"""After the solve: cells that took up a gap between the totals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrake.advice import either, keyword
from xrake.assembly.assemble import Model
from xrake.core.arrays import Array, ratio, times
from xrake.core.solution import Solution
from xrake.doubt import Doubt, doubt
from xrake.layout.aligned import AlignedMargin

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
        family = margin.families[0]
        if not margin.target.lacking or family.codes is None:
            continue
        is_lacking: Array = np.all(np.isnan(model.system.totals.observed[span][: family.size]), axis=1)
        is_lacking &= margin.target.lacks_combinations
        is_outside = np.broadcast_to(family.broadcast(is_lacking, outside=True), entries.grid.shape).ravel()
        if entries.counted is not None:
            is_outside = is_outside & np.broadcast_to(entries.counted, entries.grid.shape).ravel()
        outside = _sums(model, solution, is_outside)
        if not np.allclose(*outside, atol=0):
            compare_outside(margin.target, outside, _sums(model, solution, ~is_outside))


def compare_outside(margin: AlignedMargin, outside: Sequence[Array], inside: Sequence[Array]) -> None:
    """Judge the sums before and after, in each problem, of the cells `outside` a margin and of those `inside` it."""
    before, after = outside
    factor = ratio(after, before, 1.0)
    usual = ratio(inside[1], inside[0], 1.0)
    # Cells under no total at all keep their values, however far the others move.
    has_moved = ~np.isclose(factor, 1)
    is_apart = (factor < _SHRUNK * usual) | (factor > _SWOLLEN * usual)
    has_absorbed = has_moved & is_apart & (before > 0) & (inside[1] > 0)
    if has_absorbed.any():
        column = has_absorbed.argmax()
        dims = " or ".join(map(str, margin.lacking))
        doubt(
            Doubt.CELLS_ABSORB_GAP,
            f"Some cells have no {dims}, or one that {margin.what} lacks, so they absorb the gap between it and the "
            f"other totals: they go from {before[column]:.4g} to {after[column]:.4g}, while the rest are multiplied "
            f"by {usual[column]:.4g}. Give them one of its labels, or a label and a total of their own, or drop "
            "them; or let them keep their part with "
            + either("xrake.Margin(..., how='share')", "--margin FILE,how=share")
            + ". If this is meant, give them a label whose total is NaN.",
        )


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
    if not has_nan or model.entries.aligned.options.masks or "lower" in model.entries.aligned.arguments:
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
        f"{fault} They take up all the gap between the other cells and the totals. Pass {keyword('lower', 0)} to "
        f"keep them from it, or {keyword('lower', -np.inf)} if they may be negative.",
    )


def _exceeded_totals(model: Model, solution: Solution) -> Array:
    """Mark the totals that leave less than nothing for their cells that are undetermined, and so NaN."""
    is_undetermined = np.isnan(solution.cells) & ~model.system.absent
    if not is_undetermined.any() or (matrix := model.system.operator.matrix).min() < 0:
        return np.zeros(solution.totals.shape, bool)
    known = times(matrix, np.nan_to_num(solution.cells))
    has_undetermined = times(matrix, is_undetermined.astype(float)) > 0
    return has_undetermined & (solution.totals < known * (1 - _NEGATIVE))
