"""The zeros that a sparse array leaves out add nothing to a total, but they count toward the size of a mean."""

from __future__ import annotations

import math

import numpy as np

from xrake.advice import argument
from xrake.assembly.entries import Entries
from xrake.assembly.grid import DenseGrid
from xrake.assembly.margin_rows import MarginRows
from xrake.assembly.sharing import mean_measure
from xrake.assembly.sparse_grid import MOST_UNKNOWNS, SparseGrid
from xrake.core.arrays import ROUNDING, Array
from xrake.errors import InputError
from xrake.labels import align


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
