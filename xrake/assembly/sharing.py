"""The size of a total whose cells share their measure, as causes share a population.

A *place* is the cells of one total that differ only along the shared dims. It counts once, if any of them exists.
"""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterator

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.assembly.entries import Entries
from xrake.core.arrays import Array
from xrake.core.operators.family import Family
from xrake.errors import InputError
from xrake.layout.aligned import Aligned


def mean_measure(aligned: Aligned) -> xr.Variable:
    """The measure, or 1; over any draws their mean, exactly where they are all equal."""
    measure = aligned.arguments.get("measure", xr.Variable((), 1.0))
    if aligned.draws not in measure.dims:
        return measure
    first = measure.isel({aligned.draws: 0})
    return first + (measure - first).mean([aligned.draws], skipna=False)


def means(entries: Entries) -> Iterator[tuple[Family, slice, set[Hashable]]]:
    """Yield each family of totals that are means, with its rows and the dims along which its cells share a measure."""
    aligned = entries.aligned
    grid = entries.grid
    operator = entries.operator
    families = iter(zip(operator.families, operator.spans, strict=True))
    for summed, (family, span) in zip(grid.family_dims, families, strict=False):
        if "measure" in aligned.arguments:
            yield family, span, summed - set(aligned.arguments["measure"].dims)
    for margin in entries.margins:
        for _, (family, span) in zip(margin.families, families, strict=False):
            if margin.target.how == "mean":
                yield family, span, set(aligned.options.shared) & set(grid.core)


def shares(entries: Entries, family: Family, shared: Container[Hashable], exists: Array) -> Array:
    """The share of its measure that each cell brings to its total, by (cell, column)."""
    grid = entries.grid
    apart = [dim for dim in grid.core if dim not in shared]
    if len(apart) == len(grid.core):
        return exists * 1.0
    exists = np.broadcast_to(exists, (grid.cells, exists.shape[1]))
    # The codes start at -1, for the cells under no total.
    codes = (
        np.zeros(grid.shape, np.intp)
        if family.codes is None
        else np.broadcast_to(family.codes, grid.shape) + 1
    )
    position = (
        np.ravel_multi_index([grid.index[dim] for dim in apart], [grid.core_sizes[dim] for dim in apart])
        if apart
        else 0
    )
    _, position = np.unique(np.broadcast_to(position, grid.shape).ravel(), return_inverse=True)
    places, place_of_cell = np.unique(position * (family.size + 1) + codes.ravel(), return_inverse=True)
    counts = np.zeros((len(places), exists.shape[1]))
    np.add.at(counts, place_of_cell, exists)
    return exists / np.maximum(counts[place_of_cell], 1)


def scales_of_draws(entries: Entries, absent: Array) -> Array | None:
    """The scale of each entry in each draw of the measure, over its mean, by (entry, column, draw); None if all are 1."""
    aligned = entries.aligned
    grid = entries.grid
    measure = aligned.arguments.get("measure")
    if measure is None or aligned.draws not in measure.dims:
        return None
    draws = np.nan_to_num(grid.read_all(measure, aligned.draws)[: grid.cells].astype(float))
    if (draws == draws[:, :, :1]).all():
        return None
    if aligned.is_sparse or aligned.options.weighting == "inverse_covariance":
        raise InputError(
            f"{argument('measure')} has draws, which cannot serve sparse data or "
            f"{keyword('weights', 'inverse_covariance')}. Rake each draw by itself, with "
            f"{keyword('batch', aligned.draws)} in place of {argument('draws')}."
        )
    count = draws.shape[2]
    cells = np.broadcast_to(draws, (grid.cells, grid.columns, count))
    is_mixed = (cells <= 0).any(axis=2) & (cells != 0).any(axis=2) & ~absent
    if is_mixed.any():
        raise InputError(
            f"{argument('measure')} is 0 or less in only some draws at {entries.names(is_mixed)}. Make it positive "
            "in all, or 0 in all."
        )
    sizes = np.ones((grid.cells + entries.operator.totals, grid.columns, count))
    sizes[: grid.cells] = cells
    for family, span, shared in means(entries):
        counted = cells * shares(entries, family, shared, ~absent)[:, :, None]
        sums = family.matvec(counted.reshape(grid.cells, -1), grid.shape)
        sizes[grid.cells + span.start : grid.cells + span.stop] = sums.reshape(-1, grid.columns, count)
    mean = sizes.mean(axis=2, keepdims=True)
    return np.divide(sizes, mean, out=np.ones(sizes.shape), where=(mean > 0) & (sizes > 0))
