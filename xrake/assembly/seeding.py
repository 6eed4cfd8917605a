"""The cells that a sparse array must gain under ``unreachable="spread"``.

The operator knows only the stored cells, and the whole grid may be too large to list. So the cells under a
total are found by joining tables. In those, the column "code <dim>" is a total's position along a dim, and
"cell <dim>" is a cell's.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import keyword
from xrake.assembly.assemble import Model
from xrake.assembly.grid import unravel
from xrake.assembly.margin_rows import MarginRows
from xrake.core.arrays import Array
from xrake.errors import InputError

_MOST_ADDED = 50_000_000
"""The most cells that a join may add, since their table alone then takes gigabytes."""


def cells_to_seed(model: Model) -> Array:
    """Find the flat positions of all the cells under the nonzero totals that lie over only zeros."""
    entries = model.entries
    system = model.system
    grid = entries.grid
    is_nonzero_cell = system.cells.observed[:, 0] != 0
    is_nonzero_total = np.nan_to_num(system.totals.observed[:, 0]) != 0
    support = abs(system.operator.matrix) @ is_nonzero_cell.astype(float)
    unreachable = is_nonzero_total & (support == 0)

    found = [np.zeros(0, np.intp)]
    rows = np.flatnonzero(unreachable[entries.in_array])
    if len(rows):
        members = {dim: _level_members(dim, axis.maps) for dim, axis in entries.aligned.axes.items()}
        found.append(_cells_under(model, grid.positions(grid.cells + rows), members))
    for margin, span in zip(entries.margins, entries.spans, strict=True):
        rows = np.flatnonzero(unreachable[span])
        if len(rows) and margin.target.coefficients is None and margin.target.expression is None:
            found.append(_cells_under(model, margin.positions(rows), _margin_members(margin)))
    return np.concatenate(found)


def _margin_members(margin: MarginRows) -> dict[Hashable, pd.DataFrame]:
    """For each dim of a margin, pair its positions with the cells that they sum."""
    target = margin.target
    members = {dim: _group_members(codes) for dim, codes in target.codes.items()}
    for dim, found in target.kept.items():
        pairs = _level_members(dim, margin.aligned.axes[dim].maps)
        if dim not in margin.shared:
            pairs["code"] = found[pairs["code"]]
        members[dim] = pairs
    return members


def _level_members(dim: Hashable, maps: list[Array]) -> pd.DataFrame:
    """Pair each label of a dim with the cell labels that it sums."""
    tables = []
    for level in maps:
        leaves = np.flatnonzero(level >= 0)
        tables.append(pd.DataFrame({"code": level[leaves], f"cell {dim}": leaves}))
    return pd.concat(tables)


def _group_members(codes: xr.Variable) -> pd.DataFrame:
    """Pair each group with the positions of its cells, along the dims of the grouping."""
    columns = {"code": codes.values.ravel()}
    for dim, positions in unravel(np.arange(codes.size), codes.sizes).items():
        columns[f"cell {dim}"] = positions
    return pd.DataFrame(columns)


def _cells_under(model: Model, totals: dict[Hashable, Array], members: dict[Hashable, pd.DataFrame]) -> Array:
    """Find the flat positions of the cells under the totals at these positions."""
    axes = model.entries.aligned.axes
    # A grand total has no dims, and is one row.
    index = None if totals else [0]
    table = pd.DataFrame({f"code {dim}": positions for dim, positions in totals.items()}, index)
    # Joining on this constant column crosses the totals with every leaf of a dim that they sum whole.
    table["all"] = 0

    joins = [pairs.rename(columns={"code": f"code {dim}"}) for dim, pairs in members.items()]
    joins += [pd.DataFrame({"all": 0, f"cell {dim}": axis.leaves}) for dim, axis in axes.items()]
    for pairs in joins:
        keys = [name for name in pairs.columns if name in table.columns]
        # The size of a join is counted before it is built.
        counts = pairs.value_counts(keys).rename("count").reset_index()
        joined_size = table.merge(counts, on=keys)["count"].sum()
        if joined_size > _MOST_ADDED:
            raise InputError(
                f"{keyword('unreachable', 'spread')} would add more than {_MOST_ADDED:,} cells to the sparse array. "
                f"Store a few cells under those totals, or pass {keyword('unreachable', 'skip')}."
            )
        table = table.merge(pairs, on=keys)

    positions = [table[f"cell {dim}"].to_numpy() for dim in axes]
    shape = [axis.size for axis in axes.values()]
    return np.ravel_multi_index(positions, shape)
