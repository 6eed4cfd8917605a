"""The scale from each value to the amount that is raked: its measure, or the size of a mean.

Rates and means do not add up, but amounts do: a death rate times its population is a number of deaths.
The core sees only amounts.

The zeros that a sparse array leaves out add nothing to a total, but they count toward the size of a mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.assembly.entries import Entries
from xrake.assembly.grid import DenseGrid
from xrake.assembly.margin_rows import MarginRows
from xrake.assembly.sharing import mean_measure, means, shares
from xrake.assembly.sparse_grid import MOST_UNKNOWNS, SparseGrid
from xrake.assembly.validation import check_measure, refuse
from xrake.core.arrays import ROUNDING, Array
from xrake.core.losses import Loss
from xrake.core.system import Side
from xrake.errors import InputError
from xrake.labels import align

_ONE = np.ones((1, 1))
"""The scale of values that are amounts already."""


def sizes_of_unstored(entries: Entries, margin: MarginRows, span: slice) -> Array | float:
    """Add up the measure of those zeros under each total of a margin: that of all cells, less the stored ones'."""
    aligned = entries.aligned
    grid = entries.grid
    if not isinstance(grid, SparseGrid) or grid.fill != 0 or aligned.data.data.nnz == aligned.data.size:
        return 0.0
    if aligned.options.shared:
        raise InputError(
            f"{argument('shared_measure')} cannot count the zeros that a sparse array leaves out of the means of "
            f"{margin.target.what}. Give the totals as sums, or make the data dense."
        )
    measure = mean_measure(aligned)
    stored = np.broadcast_to(np.nan_to_num(grid.at_cells(measure)), grid.shape)[:, None] * 1.0
    is_as_sparse = (
        align.is_sparse(measure) and measure.ndim == len(grid.core) and not measure.data.fill_value > 0
    )
    if is_as_sparse and np.count_nonzero(stored) == np.count_nonzero(np.nan_to_num(measure.data.data)):
        return 0.0
    target = margin.target
    listed = {*target.kept, *target.varies_along, *measure.dims}
    listed = set(aligned.dims) if aligned.aggregated or target.is_weighted else listed
    if math.prod(aligned.axes[dim].size for dim in listed) > MOST_UNKNOWNS:
        raise InputError(
            f"The means of {margin.target.what} count the zeros that the sparse array leaves out, and it has too many "
            "to weigh. Give the totals as sums; or, if those cells do not exist, give the array fill_value=NaN."
        )

    whole = DenseGrid(aligned, aligned.dims)
    sizes = np.nan_to_num(whole.at_cells(align.dense(measure)))
    of_all = []
    for family in MarginRows(margin.target, aligned, whole).families:
        if family.codes is None:
            of_all.append(family.matvec(np.broadcast_to(sizes, whole.shape).ravel() * 1.0, whole.shape))
            continue
        # The codes and the measure keep their own shapes, and stand for every cell that they are broadcast to.
        codes, weights = np.broadcast_arrays(family.codes, sizes)
        repeats = whole.cells / codes.size
        of_all.append(repeats * np.bincount(codes.ravel() + 1, weights.ravel(), family.size + 1)[1:])
    found = np.concatenate(of_all)[:, None]
    left = found - entries.operator.matvec(stored)[span]
    return np.where(np.abs(left) > ROUNDING * np.abs(found), left, 0.0)


@dataclass(frozen=True)
class Scales:
    """What multiplies the cells and the totals. A total with no size is `void`, and keeps a scale of 1."""

    cells: Array
    totals: Array
    void: Array

    def of(self, entries: Array, columns: Array, count: int) -> Array:
        """Give the scales of single entries; `count` is the number of cells."""
        as_cells = _pick(self.cells, entries, columns)
        as_totals = _pick(self.totals, entries - count, columns)
        return np.where(entries < count, as_cells, as_totals)


def _pick(scale: Array, rows: Array, columns: Array) -> Array:
    """Index with wrapping, which serves an axis of length 1, and rows that belong to the other side."""
    return scale[rows % scale.shape[0], columns % scale.shape[1]]


def is_unit(scale: Array) -> bool:
    """Whether a scale is the single number 1, so that applying it can be skipped."""
    return scale.size == 1 and scale.item() == 1


def to_amounts(values: Array, scale: Array, power: int = 1) -> Array:
    """Multiply (entry, column, ...) values by a power of their scale."""
    if is_unit(scale):
        return values
    scale = scale.reshape(scale.shape + (1,) * (values.ndim - 2))
    if power > 0:
        return values * scale**power
    return values / scale**-power


def scale_side(side: Side, scale: Array, loss: Loss) -> Side:
    """Turn the values and bounds of the cells, or of the totals, into amounts."""
    if is_unit(scale):
        return side
    weights = side.weights
    if loss.measure_power:
        weights = to_amounts(weights, scale, loss.measure_power)
    observed = to_amounts(side.observed, scale)
    lower = _scale_bound(side.lower, scale)
    return Side(observed, weights, lower, _scale_bound(side.upper, scale), side.is_squared)


def _scale_bound(bound: Array, scale: Array) -> Array:
    """Scale a bound. The single infinity that stands for no bound is not expanded."""
    if bound.size == 1 and np.isinf(bound).all():
        return bound
    return to_amounts(bound, scale)


def read_scales(entries: Entries, measure: Array | None, absent: Array) -> Scales:
    """Find the scale of every entry. `measure` is at the cells; `absent` marks the cells that do not exist.

    A cell's scale is its measure. That of a mean, or of an in-array aggregate under a measure, is the
    size of its cells together. That of a margin's sum is 1.
    """
    operator = entries.operator
    are_means = [margin.target.how == "mean" for margin in entries.margins]
    if measure is None and not any(are_means):
        return Scales(_ONE, _ONE, np.zeros((1, 1), bool))

    cells = _ONE
    if measure is not None:
        is_finite = measure < np.inf
        check_measure(entries, measure, absent)
        # A cell of no size counts toward no total, and keeps a scale of 1 so that it can be divided by.
        cells = np.where((measure > 0) & is_finite, measure, 1.0)

    existing = cells * ~absent
    totals = np.ones((operator.totals, existing.shape[1]))
    if any(are_means):
        sums = operator.matvec(existing)
        for family, span, shared in means(entries):
            if shared and span.start >= entries.in_array.stop:
                sums[span] = family.matvec(
                    existing * shares(entries, family, shared, ~absent), entries.grid.shape
                )
        for margin, span, is_mean in zip(entries.margins, entries.spans, are_means, strict=True):
            if is_mean:
                totals[span] = sums[span] + sizes_of_unstored(entries, margin, span)
        remedy = f"A mean needs coefficients with a positive sum; use {keyword('how', 'sum')}."
        refuse(entries, totals < 0, totals, operator.cells, "The coefficients have a negative sum", remedy)
    if measure is not None and entries.grid.families:
        totals[entries.in_array] = _aggregate_sizes(entries, absent)
    void = totals == 0
    return Scales(cells, np.where(void, 1.0, totals), void)


def _aggregate_sizes(entries: Entries, absent: Array) -> Array:
    """Find the measure of each in-array aggregate: summed over the dims that the measure has, and no others.

    Death rates by cause and county share the population of their county, so they add up over the causes
    and are averaged over the counties.
    """
    aligned = entries.aligned
    grid = entries.grid
    given = mean_measure(aligned)
    measure = xr.Variable(given.dims, np.nan_to_num(np.asarray(given.to_numpy(), float)))
    # A sparse grid lays its cells along one axis, whatever its dims.
    is_flat = len(grid.shape) != len(grid.core)
    if not absent.any() or is_flat:
        _, sizes = grid.read(_with_aggregates(measure, entries))
        return sizes

    cell_measure, _ = grid.read(measure)
    blocks = [
        family.matvec(
            np.broadcast_to(
                cell_measure * shares(entries, family, shared, ~absent), (grid.cells, absent.shape[1])
            ),
            grid.shape,
        )
        for family, span, shared in means(entries)
        if span.stop <= entries.in_array.stop
    ]
    return np.concatenate(blocks)


def _with_aggregates(variable: xr.Variable, entries: Entries) -> xr.Variable:
    """Fill the aggregate labels of an array with the sums of their cells."""
    values = np.array(variable.values)
    for number, dim in enumerate(variable.dims):
        axis = entries.aligned.axes[dim]
        view = np.moveaxis(values, number, 0)
        view[~axis.is_leaf] = 0
        for level in axis.levels:
            is_summed = level >= 0
            np.add.at(view, level[is_summed], view[is_summed])
    return xr.Variable(variable.dims, values)
