"""After a smooth fit: cells that moved far because moving them costs nothing."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from xrake.advice import argument, either, keyword
from xrake.assembly.assemble import Model
from xrake.core.arrays import Array, incidence, ratio
from xrake.core.kernels.dispatch import connected_components
from xrake.core.smooth.program import spreads_of
from xrake.core.solution import Solution
from xrake.core.system import Smoothing
from xrake.doubt import Doubt, doubt
from xrake.layout.aligned import AlignedMargin
from xrake.layout.stack import ENTRY

_APART = 2.0
"""An island has absorbed a gap if its mean a is off that of its totals by so many times the usual total's."""
_UNEVEN = 0.1
"""A slice has an uneven share of the adjustment if that changes it by this share of its size."""
_RUNAWAY = 10.0
"""A cell under no total has run away if its factor is so many times that of all the totals together."""
_ROUNDING = 1e-6
"""A move below this share of an island's size is none."""

_VANISHED = 1e-6
"""A cell below this share of its observed value is gone."""


def review(model: Model, solution: Solution) -> None:
    system = model.system
    smoothing = system.smoothing
    if smoothing is None:
        return
    if smoothing.differences.is_map and system.absent.any():
        _absorbing_islands(model, solution, smoothing)
    if not model.entries.aligned.aggregated and not model.entries.is_identity.any():
        _uneven_slices(model, solution, smoothing)
    if smoothing.is_relative:
        _runaway_cells(model, solution)
    _vanished(model, solution)


def _moves_and_scales(model: Model, solution: Solution, smoothing: Smoothing) -> tuple[Array, Array, Array]:
    """The observed cells y, their moves s a, and their scales s."""
    before = np.broadcast_to(np.nan_to_num(model.system.cells.observed), solution.cells.shape)
    sizes = np.abs(before) if smoothing.is_relative else np.ones(before.shape)
    return before, np.nan_to_num(solution.cells - before), spreads_of(model.system) * sizes


def _uneven_slices(model: Model, solution: Solution, smoothing: Smoothing) -> None:
    """Along a dim that every total sums over and smooth leaves out, each slice is an island."""
    entries = model.entries
    grid = entries.grid
    smoothed = [grid.core[path.axis] for path in smoothing.differences.paths]
    kept = {dim for target in entries.aligned.margins for dim in target.kept}
    for dim in set(entries.aligned.summed) - kept - {*smoothed, ENTRY}:
        axis = grid.core.index(dim)
        if any(_tells_apart(target, dim) for target in entries.aligned.margins):
            continue
        before, moves, scales = _moves_and_scales(model, solution, smoothing)
        others = tuple(number for number in range(len(grid.shape)) if number != axis)
        moved, scale, size = (
            values.reshape(*grid.shape, -1).sum(axis=others) for values in (moves, scales, np.abs(before))
        )
        excess = np.abs(moved - scale * ratio(moved.sum(axis=0), scale.sum(axis=0)))
        if (worst := ratio(excess, size).max()) > _UNEVEN:
            doubt(
                Doubt.CELLS_ABSORB_GAP,
                f"The totals sum over {dim!r}, but smooth leaves it out, so its labels get uneven shares of the "
                f"adjustment: one is {worst:.0%} off an even share. Pass {keyword('smooth', [*smoothed, dim])} to "
                f"even them out. If this is meant, give totals for each {dim}.",
            )


def _tells_apart(target: AlignedMargin, dim: Hashable) -> bool:
    """Whether a margin's totals treat the labels of a dim differently."""
    arrays = target.codes.values()
    return dim in target.shares or any(
        dim in getattr(array, "dims", ()) for array in (*arrays, target.coefficients)
    )


def _runaway_cells(model: Model, solution: Solution) -> None:
    """Nothing holds a cell under no total, so it takes its neighbours' factor however extreme that is."""
    system = model.system
    is_given = ~np.isnan(system.totals.observed)
    is_uncovered = ~system.operator.reaches(is_given)
    if not is_uncovered.any():
        return
    before = np.abs(np.nan_to_num(system.cells.observed))
    sums_before = (system.operator.matvec(before) * is_given).sum(axis=0)
    usual = ratio(np.nansum(np.abs(solution.totals) * is_given, axis=0), sums_before)
    is_far = is_uncovered & (np.abs(solution.cells) > _RUNAWAY * np.maximum(usual, 1) * before)
    if is_far.any():
        names = model.entries.names(is_far, solution.cells / model.scales.cells)
        doubt(
            Doubt.CELLS_ABSORB_GAP,
            f"{argument('smooth')} carries the adjustment on into cells that lie under no total, and some grow over "
            f"{_RUNAWAY:g} times as much as the totals do: {names}. To hold them, give them the weight "
            f"{either('np.inf', 'inf in --weights')}. If this is meant, give them totals of their own.",
        )


def _absorbing_islands(model: Model, solution: Solution, smoothing: Smoothing) -> None:
    system = model.system
    operator = system.operator
    shape = solution.cells.shape
    before, moves, scales = _moves_and_scales(model, solution, smoothing)

    scales_of_totals = operator.matvec(scales)
    is_given = ~np.isnan(system.totals.observed) & (scales_of_totals > 0)
    of_totals = ratio(operator.matvec(moves), scales_of_totals) * is_given
    usual = np.sqrt(ratio((of_totals**2).sum(axis=0), is_given.sum(axis=0)))
    reach = abs(operator.matrix).T
    counts = reach @ (is_given * 1.0)
    even_moves = scales * ratio(reach @ of_totals, counts)

    islands = _islands(smoothing, system.absent, shape[1])
    adding = incidence(islands.reshape(-1, 1), islands.max() + 1)

    def add(values: Array) -> Array:
        return (adding @ (values * (counts > 0)).ravel())[islands]

    excess = np.abs(add(moves - even_moves))
    has_absorbed = (excess > _APART * usual * add(scales)) & (excess > _ROUNDING * add(np.abs(before)))
    has_absorbed &= moves != 0
    if has_absorbed.any():
        names = model.entries.names(has_absorbed, solution.cells / model.scales.cells)
        doubt(
            Doubt.CELLS_ABSORB_GAP,
            f"Islands absorb the adjustment of their totals, since smooth joins nothing across NaN: {names}. To "
            "carry it over the sea, give the sea the value 0 and hold it there"
            + either(
                ", as in data.fillna(0).rake(..., weights=xr.where(data.isnull(), np.inf, 1))",
                ", with inf in --weights",
            )
            + ". If this is meant, give each island a total of its own.",
        )


def _islands(smoothing: Smoothing, absent: Array, batch: int) -> Array:
    """Number the sets of cells that differences join, by (cell, column)."""
    differences = smoothing.differences.matrix(absent, batch)
    windows = differences.indices.reshape(differences.shape[0], smoothing.differences.order + 1)
    labels = connected_components(windows[:, :-1].ravel(), windows[:, 1:].ravel(), differences.shape[1])
    return labels.reshape(batch, -1).T


def _vanished(model: Model, solution: Solution) -> None:
    """One factor for all the cells is as smooth as can be, and the factor 0 meets every identity whose totals are 0."""
    before = np.abs(model.system.cells.observed)
    is_gone = np.abs(solution.cells) < _VANISHED * before
    if (
        model.entries.is_identity.any()
        and (2 * is_gone.sum(axis=0) > np.count_nonzero(before > 0, axis=0)).any()
    ):
        doubt(
            Doubt.CELLS_ABSORB_GAP,
            f"Under {argument('smooth')} the values have all but vanished, as at {model.entries.names(is_gone)}: scaling "
            "them all to 0 is smooth, and meets the identities. Give a total that fixes their level, or a Smooth with "
            "rho below 1.",
        )
