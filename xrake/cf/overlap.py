"""The share of each of the data's cells that lies inside each of a margin's, along one dim."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import argument, either
from xrake.cf import steps
from xrake.cf.edges import TURN, Edges, edges_of, sine_difference
from xrake.cf.horizontal import kind_of, metres
from xrake.core.arrays import Array, ratio
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.labels.codes import Codes, Overlaps

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NEARLY_NESTED = 2e-3
"""If every edge of a margin lies within this share of a cell from one of the data's, it was meant to lie on it."""
_SLIVER = 1e-9
"""A share below this is rounding, on any grid."""
_ENOUGH = {"sum": 0.999, "share": 0.999, "mean": 0.8}
"""The share of a total's cell that the data should cover. A mean changes less with what it lacks."""


def overlap(
    dim: Hashable, data: xr.DataArray, source: object, totals: xr.DataArray, holder: object, what: str
) -> tuple[Codes | Overlaps, Array]:
    """Match the cells along a dim. Also give the share of each of the margin's cells that the data covers.

    The Datasets `source` and `holder` may have the bounds of the data and of the totals. Where each of the data's
    cells lies in one of the margin's or in none, the match is a grouping.
    """
    for array, name in ((data, "the data"), (totals, what)):
        if dim not in array.dims or dim not in array.coords:
            raise InputError(
                f"{argument('overlap')} names {dim!r}, which is not a labelled dim of {name}. Both need it under "
                f"that name: the data has {text.labels(data.dims)}, and {what} has {text.labels(totals.dims)}."
            )
    kind = kind_of(source if isinstance(source, xr.Dataset) else data, dim) or ""
    if steps.is_time(data.get_index(dim)):
        ours, theirs = _time_edges(dim, data, totals, what)
    else:
        ours, theirs = _edges(dim, data, source, totals, holder, kind)

    turns = np.arange(-2, 3) * TURN if kind.endswith("lon") else np.zeros(1)
    repeated = Edges(
        (turns[:, None] + theirs.low).ravel(), (turns[:, None] + theirs.high).ravel(), theirs.error
    )
    repeated = _snapped(repeated, ours)
    total, cell = _pairs(repeated, ours)
    low = np.maximum(repeated.low[total], ours.low[cell])
    high = np.minimum(repeated.high[total], ours.high[cell])
    size = sine_difference if kind.endswith("lat") else lambda low, high: high - low
    is_whole = (low == ours.low[cell]) & (high == ours.high[cell])
    if np.isinf(ours.widths[cell][~is_whole]).any():
        raise InputError(
            f"On {dim!r}, {what} has an edge inside the data's open group, so no share of that is known. Close the "
            "group, or merge the margin's groups that it reaches."
        )
    with np.errstate(invalid="ignore"):
        shares = np.where(is_whole, 1.0, ratio(size(low, high), size(ours.low[cell], ours.high[cell])))
        total %= len(theirs.low)
        covered = np.bincount(total, size(low, high), len(theirs.low)) / size(theirs.low, theirs.high)
    if not len(cell):
        raise InputError(
            f"On {dim!r}, the cells of {what} ({text.labels(totals.get_index(dim))}) overlap none of the data's "
            f"({text.labels(data.get_index(dim))}). Check their units and their reference systems."
        )
    # An open group is taken as covered.
    covered = np.where(np.isinf(theirs.widths), 1.0, covered)
    return _as_match(dim, shares, total, cell, (len(theirs.low), len(ours.low))), covered


def doubt_uncovered(dim: Hashable, totals: xr.DataArray, covered: Array, how: str, what: str) -> None:
    """Doubt the given totals whose cells reach beyond the data."""
    is_partial = (covered > 0) & (covered < _ENOUGH[how])
    if is_partial.any():
        of_those = totals.variable.isel({dim: is_partial}).notnull()
        is_partial[is_partial] = of_those.any([other for other in totals.dims if other != dim]).values
    if is_partial.any():
        doubt(
            Doubt.TOTAL_COVERS_MORE,
            f"On {dim!r}, the cells {text.labels(totals.get_index(dim)[is_partial])} of {what} reach beyond the data, "
            f"which covers as little as {covered[is_partial].min():.1%} of one, and the whole {how} falls on that part. "
            "Set those totals to NaN; or, if they are for that part alone, give them bounds that say so.",
        )


def _edges(
    dim: Hashable, data: xr.DataArray, source: object, totals: xr.DataArray, holder: object, kind: str
) -> tuple[Edges, Edges]:
    if kind:
        # The margin is in the data's reference system, whether or not it says so.
        like = {"standard_name": {"lat": "latitude", "lon": "longitude"}.get(kind.removeprefix("rotated "))}
        totals = totals.assign_coords({dim: totals[dim].assign_attrs(like)})
    sides = [(data, source), (totals, holder)]
    intervals = [index for array, _ in sides if isinstance(index := array.get_index(dim), pd.IntervalIndex)]
    found = []
    for array, dataset in sides:
        index = array.get_index(dim)
        has_bounds = "bounds" in array[dim].attrs | array[dim].encoding
        is_age = str(dim).lower().startswith("age") and index.dtype.kind in "iuf" and not has_bounds
        is_counted = (
            index.dtype.kind in "iuf"
            and (index % 1 == 0).all()
            and np.diff(np.sort(index)).max(initial=1) == 1
        )
        if is_counted and not kind and not has_bounds and (intervals or is_age):
            # A whole number, such as an age or a year, stands for the unit that it starts, or that its bins end with.
            low = index.to_numpy(float) - (bool(intervals) and intervals[0].closed == "right")
            found.append(Edges(low, low + 1, 0.0))
        elif is_age and (index % 1 == 0).all():
            raise InputError(
                f"The labels of {dim!r} ({text.labels(index)}) may be the starts or the middles of its groups. Give "
                "intervals"
                + either(
                    ", such as pd.IntervalIndex.from_breaks([0, 5, 15, np.inf], closed='left')",
                    " as CF bounds",
                )
                + "."
            )
        else:
            described = dataset if isinstance(dataset, xr.Dataset) and array is data else array
            found.append(edges_of(described, dim, dataset))
    ours, theirs = found
    scales = [metres(array, dim) for array, _ in sides] if kind in ("x", "y") else [None]
    if all(scales) and scales[0] != scales[1]:
        factor = float(np.divide(*scales[::-1]))
        theirs = Edges(theirs.low * factor, theirs.high * factor, theirs.error * factor)
    return ours, theirs


def _time_edges(dim: Hashable, data: xr.DataArray, totals: xr.DataArray, what: str) -> tuple[Edges, Edges]:
    """The steps of both, in seconds from the data's first."""
    if not steps.is_time(totals.get_index(dim)):
        align.require_times(data.get_index(dim), None, dim, what)
    ours, theirs = (steps.steps_of(array.coords.variables[dim], dim) for array in (data, totals))
    align.require_times(ours.starts, theirs.starts, dim, what)
    zone = getattr(data.get_index(dim), "tz", None)
    if zone and not getattr(totals.get_index(dim), "tz", None):
        theirs = theirs.on_the_clock_of(zone)
    for found, name in ((ours, "the data"), (theirs, what)):
        if found.is_assumed and found.seconds[0] > steps.DAY:
            doubt(
                Doubt.LABELS_DISAGREE,
                f"On {dim!r}, each stamp of {name} is taken as the start of its {found.seconds[0] / steps.DAY:g} days. "
                "To say so, or otherwise, label the steps with Periods or intervals, or give them CF bounds.",
            )
    origin = ours.starts[0]
    first, second = (
        Edges(steps.seconds_between(origin, side.starts), steps.seconds_between(origin, side.ends), 0.0)
        for side in (ours, theirs)
    )
    return first, second


def _snapped(theirs: Edges, ours: Edges) -> Edges:
    """Move onto the data's edges those of the margin that only rounding keeps from them."""
    grid = np.unique(np.concatenate(ours[:2]))
    grid = grid[np.isfinite(grid)]
    ends = np.array(theirs[:2])
    above = np.searchsorted(grid, ends).clip(0, len(grid) - 1)
    below = (above - 1).clip(0)
    nearest = np.where(np.abs(grid[below] - ends) < np.abs(grid[above] - ends), grid[below], grid[above])
    distance = np.abs(nearest - ends)

    narrowest = np.min(np.concatenate([ours.widths, theirs.widths]))
    loose = _NEARLY_NESTED * narrowest
    is_inside = (ends > grid[0]) & (ends < grid[-1])
    is_rounded = bool(ours.error + theirs.error)
    if is_rounded and (distance[is_inside] <= loose).all():
        tolerance = loose
    else:
        tolerance = max(min(ours.error + theirs.error, loose), _SLIVER * narrowest)
    low, high = np.where(distance <= tolerance, nearest, ends)
    return Edges(low, high, 0.0)


def _pairs(theirs: Edges, ours: Edges) -> tuple[Array, Array]:
    """List the margin's cells and the data's that overlap."""
    order = np.argsort(ours.low)
    first = np.searchsorted(np.maximum.accumulate(ours.high[order]), theirs.low, "right")
    counts = np.maximum(np.searchsorted(ours.low[order], theirs.high, "left") - first, 0)
    total = np.arange(len(counts)).repeat(counts)
    cell = order[np.arange(counts.sum()) + (first - (counts.cumsum() - counts)).repeat(counts)]
    overlaps = ours.high[cell] > theirs.low[total]
    return total[overlaps], cell[overlaps]


def _as_match(
    dim: Hashable, shares: Array, total: Array, cell: Array, shape: tuple[int, int]
) -> Codes | Overlaps:
    import scipy.sparse as sp

    # The two ends of a global cell of longitude may each hold a part of one of the data's.
    matrix: csr_array = sp.csr_array((shares, (total, cell)), shape)
    matrix.data[matrix.data < _SLIVER] = 0
    matrix.data[np.abs(matrix.data - 1) < _SLIVER] = 1
    matrix.eliminate_zeros()
    if (matrix.data != 1).any() or np.bincount(matrix.indices).max(initial=0) > 1:
        return Overlaps(dim, matrix)
    stored = matrix.tocoo()
    codes = np.full(shape[1], -1, np.int32)
    codes[stored.col] = stored.row
    return Codes(xr.Variable([dim], codes))
