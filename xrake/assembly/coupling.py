"""Give a model what couples its entries: shares of a whole, smoothness, ties, and correlated errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from xrake.advice import either, in_python, keyword
from xrake.assembly.assemble import Model
from xrake.assembly.shares import with_shares
from xrake.assembly.validation import refuse
from xrake.assembly.weighting import weighted
from xrake.core.arrays import Array, incidence, ratio
from xrake.core.operators.differences import Differences, Path
from xrake.core.system import Smoothing
from xrake.errors import InputError
from xrake.labels import text
from xrake.options import Neighbours

_PROPORTIONAL = 1e-9
"""Bounds whose ratios to their values differ by less than this share are in proportion to them."""


def coupled(model: Model) -> Model:
    options = model.entries.aligned.options
    model = with_shares(model)
    if options.smooth is not None:
        model = _with_smoothing(model, options.smooth)
    if "same" in model.entries.aligned.arguments:
        model = _with_ties(model)
    return weighted(model)


def _with_smoothing(model: Model, smooth: Neighbours) -> Model:
    entries = model.entries
    grid = entries.grid
    system = model.system
    if system.cells.extremes[2]:
        is_unknown = np.isnan(system.cells.observed) & ~system.absent
        remedy = (
            f"Pass {keyword('missing', 'mask')} if it does not exist, or else fill in a first "
            f"guess{in_python(', as with interpolate_na')}."
        )
        refuse(
            entries,
            is_unknown,
            None,
            0,
            "smooth adjusts values and imputes none, but there is no value",
            remedy,
        )
    paths = []
    for dim, (positions, wraps) in smooth.paths.items():
        axis = grid.axes[dim]
        among_leaves = (np.cumsum(axis.is_leaf) - 1)[positions[axis.is_leaf[positions]]]
        paths.append(Path(grid.core.index(dim), among_leaves, wraps))
    differences = Differences(grid.shape, tuple(paths), smooth.order, smooth.rho)
    _require_enough_totals(model, differences)

    # A soft total is a weighted square in the user's units.
    weights = model.sides[1].weights / model.scales.totals**2
    totals = replace(system.totals, weights=weights, is_squared=np.ones((1, 1), bool))
    smoothing = Smoothing(differences, is_relative=system.loss.degree == 1)
    return replace(model, system=replace(system, totals=totals, smoothing=smoothing))


def _require_enough_totals(model: Model, differences: Differences) -> None:
    """Differences of order k leave k numbers free in each series, which as many totals must settle."""
    order = differences.order
    if order == 1:
        return
    entries = model.entries
    shape = differences.shape
    axes = [path.axis for path in differences.paths]
    if max(shape[axis] for axis in axes) <= order:
        raise InputError(
            either(f"Smooth has order={order}", f"--order is {order}")
            + f", which needs more than {order} cells in a row. Lower it."
        )
    series_shape = [1 if axis in axes else length for axis, length in enumerate(shape)]
    series = np.broadcast_to(np.arange(np.prod(series_shape)).reshape(series_shape), shape).reshape(-1, 1)
    reaches = sp.csr_array(incidence(series, series.max() + 1) @ abs(model.system.operator.matrix).T > 0)
    counts = (reaches @ (~np.isnan(model.system.totals.observed) * 1.0))[series[:, 0]]
    is_first = np.zeros((len(series), 1), bool)
    is_first[np.unique(series, return_index=True)[1]] = True
    dims = text.labels([entries.grid.core[axis] for axis in axes])
    fault = (
        either(f"Smooth has order={order}", f"--order is {order}")
        + f", which needs {order} totals along {dims}, but has fewer (their count follows)"
    )
    remedy = "Lower the order, or give more totals."
    refuse(entries, is_first & (counts > 0) & (counts < order), counts, 0, fault, remedy)


def _with_ties(model: Model) -> Model:
    entries = model.entries
    grid = entries.grid
    system = model.system
    labels = np.broadcast_to(grid.at_cells(entries.aligned.arguments["same"]), grid.shape).ravel()
    # A cell with no label is tied to none, and no tie leaves its problem.
    is_labelled = labels >= 0
    labels = np.where(is_labelled, labels, -1 - np.arange(grid.cells)).astype(np.intp)
    components = system.operator.components
    groups = np.unique(labels * components.count + components.cells, return_inverse=True)[1]
    if system.loss.needs_bounds:
        _require_proportional_bounds(model, groups)
    return replace(model, system=replace(system, ties=np.where(is_labelled, groups, -1)))


def _require_proportional_bounds(model: Model, groups: Array) -> None:
    """The logistic losses of tied cells add up to one only if their bounds are the same factors."""
    cells = model.system.cells
    is_tied = np.nan_to_num(cells.observed) != 0
    for bound in (cells.lower, cells.upper):
        factors = np.where(is_tied, ratio(bound, cells.observed), np.nan)
        least = np.full((groups.max() + 1, factors.shape[1]), np.nan)
        np.fmin.at(least, groups, factors)
        differs = factors - least[groups] > _PROPORTIONAL * np.abs(factors)
        fault = (
            f"With same, {keyword('loss', 'logistic')} needs bounds that are one multiple of all the tied values, "
            "which they are not"
        )
        refuse(
            model.entries,
            differs,
            None,
            0,
            fault,
            f"Pass bounds such as {either('upper=3 * data', 'an array in --upper')}, or use another loss.",
        )
