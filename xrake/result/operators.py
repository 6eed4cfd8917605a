"""The constraint and observation operators as labelled sparse arrays."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from xrake.assembly.assemble import Model
from xrake.assembly.entries import Entries
from xrake.assembly.noise import full_scale
from xrake.assembly.values import stack
from xrake.core.arrays import Array
from xrake.labels import align


def operators(model: Model) -> xr.Dataset:
    """Return the paper's A and B over the cells, in the user's units.

    Each given entry is one labelled row: a constraint if its weight is infinite, and otherwise an observation.
    """
    system = model.system
    operator = system.operator
    grid = model.entries.grid

    given = ~np.isnan(np.concatenate([system.cells.observed, system.totals.observed]))
    values = np.concatenate(model.observed)
    scale = np.broadcast_to(full_scale(model), given.shape)
    weights = stack([system.cells.weights, system.totals.weights], [operator.cells, operator.totals])
    if system.loss.degree == 2:
        weights = weights * scale**2

    axes = model.entries.aligned.axes
    result = xr.Dataset()
    for dim, axis in axes.items():
        if axis.index is not None:
            result = result.assign_coords(align.coordinate(dim, axis.index[axis.leaves]))

    # Totals come first, as in the paper's B.
    order = np.roll(np.arange(len(given)), -operator.cells)
    masks = {
        "constraint": given & (weights == np.inf),
        "observation": given & (weights < np.inf),
    }
    for name, mask in masks.items():
        in_some_problem = mask.any(axis=1)
        rows = order[in_some_problem[order]]
        result[f"{name}s"] = _matrix(model, name, rows, mask[rows], scale)
        result = result.assign_coords(_row_labels(model.entries, name, rows))

        tables = {"value": values}
        if name == "observation":
            tables["weight"] = weights
        for kind, table in tables.items():
            by_row = np.where(mask, table, np.nan)[rows]
            result[f"{name}_{kind}"] = ([name, *grid.batch], by_row.reshape(len(rows), *grid.batch_shape))
    return result


def _matrix(model: Model, name: str, rows: Array, mask: Array, scale: Array) -> xr.Variable:
    """Return these `rows` of [I; M] as a sparse array over the dim `name` and the dims of the cells.

    `mask` says in which problems each row is used. The batch dims appear only if the operator differs
    along them.
    """
    import sparse

    grid = model.entries.grid
    operator = model.system.operator
    matrix = sp.vstack([sp.eye_array(operator.cells), operator.matrix]).tocsr()
    matrix = matrix[rows].tocoo()

    absent = np.broadcast_to(model.system.absent, (operator.cells, mask.shape[1]))
    varies = any((table != table[:, :1]).any() for table in (mask, scale, absent))
    problems = slice(None) if varies else slice(0, 1)
    used = mask[matrix.row, problems] & ~absent[matrix.col, problems]

    # M sums amounts; the user's operator takes the values of the cells to the values of the rows.
    coefficients = matrix.data[:, None] * scale[matrix.col, problems]
    coefficients = coefficients / scale[rows[matrix.row], problems]

    stored, problem = np.nonzero(used)
    positions = grid.positions(matrix.col[stored])
    if varies and grid.batch:
        batch_positions = np.unravel_index(problem, grid.batch_shape)
        positions |= dict(zip(grid.batch, batch_positions, strict=True))

    dims: list[Hashable] = [name]
    coords = [matrix.row[stored]]
    shape = [len(rows)]
    for dim, axis in model.entries.aligned.axes.items():
        if dim in positions:
            position_among_leaves = np.cumsum(axis.is_leaf) - 1
            dims.append(axis.dim)
            coords.append(position_among_leaves[positions[axis.dim]])
            shape.append(len(axis.leaves))
    array = sparse.COO(np.array(coords, np.intp), coefficients[used], tuple(shape), has_duplicates=False)
    return xr.Variable(dims, array)


def _row_labels(entries: Entries, name: str, rows: Array) -> dict[Hashable, Array | tuple[str, Array]]:
    """Return a readable label for each row, and its label on each dim (None where a margin sums over it)."""
    grid = entries.grid
    axes = entries.aligned.axes

    # The rows fall into groups: those of the data itself, and those of each margin.
    in_data = rows < grid.cells + grid.aggregates
    positions = grid.positions(rows[in_data])
    data_labels = {dim: axes[dim].label(found) for dim, found in positions.items()}
    groups = [("", in_data, data_labels)]
    for margin, span in zip(entries.margins, entries.spans, strict=True):
        start = grid.cells + span.start
        stop = grid.cells + span.stop
        in_margin = (rows >= start) & (rows < stop)
        groups.append((f"{margin.target.name}: ", in_margin, margin.labels(rows[in_margin] - start)))

    descriptions = np.full(len(rows), "", object)
    by_dim: dict[Hashable, Array] = {}
    for prefix, chosen, labels in groups:
        dims = [dim for dim in axes if dim in labels]
        dims += [dim for dim in labels if dim not in axes]
        joined = np.full(chosen.sum(), prefix, object)
        separator = ""
        for dim in dims:
            index = pd.Index(labels[dim]).to_flat_index()
            joined = joined + f"{separator}{dim}=" + index.map(str).to_numpy(object)
            separator = ", "
            if dim not in by_dim:
                by_dim[dim] = np.full(len(rows), None, object)
            by_dim[dim][chosen] = index
        descriptions[chosen] = joined

    coords: dict[Hashable, Array | tuple[str, Array]] = {name: descriptions}
    for dim, column in by_dim.items():
        coords[f"{name}_{dim}"] = (name, pd.Series(column).infer_objects().to_numpy())
    return coords
