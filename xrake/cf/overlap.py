"""The share of each of the data's cells that lies inside each of a margin's, along one dim."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import argument, either
from xrake.cf import steps
from xrake.cf.edges import TURN, edges_of, sine_difference
from xrake.cf.horizontal import kind_of, metres
from xrake.cf.intervals import DAY, Intervals, Known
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


def paired(word: Hashable, data: xr.DataArray, totals: xr.DataArray, what: str) -> tuple[Hashable, Hashable]:
    """Find the data's dim and the margin's that a name in `overlap` means: of that name, or else in that role."""
    sides = [
        {dim: _role(array, dim) for dim in array.dims if dim in array.coords} for array in (data, totals)
    ]
    role = sides[0].get(word) or sides[1].get(word)
    found = [[word] if word in own else [dim for dim in own if role and own[dim] == role] for own in sides]
    if len(found[0]) != 1 or len(found[1]) != 1:
        raise InputError(
            f"{argument('overlap')} names {word!r}, which is not a labelled dim of {what if found[0] else 'the data'}. "
            f"Both need it, under that name or as the same axis: the data has {text.labels(data.dims)}, and {what} has "
            f"{text.labels(totals.dims)}."
        )
    return found[0][0], found[1][0]


def _role(array: xr.DataArray, dim: Hashable) -> str | None:
    return "time" if steps.is_time(array.get_index(dim)) else kind_of(array, dim)


def overlap(
    dims: tuple[Hashable, Hashable],
    data: xr.DataArray,
    source: object,
    totals: xr.DataArray,
    holder: object,
    what: str,
) -> tuple[Codes | Overlaps, Array]:
    """Match the cells along the data's dim and the margin's. Also give the share of each of those that is covered.

    The Datasets `source` and `holder` may have the bounds of the data and of the totals. Where each of the data's
    cells lies in one of the margin's or in none, the match is a grouping.
    """
    dim, own = dims
    kind = kind_of(data, dim) or ""
    if steps.is_time(data.get_index(dim)):
        ours, theirs = _time_edges(dim, data, totals.rename({own: dim}), what)
    else:
        ours, theirs = _edges([(data, dim, source), (totals, own, holder)], kind)

    turns = np.arange(-2, 3) * TURN if kind.endswith("lon") else np.zeros(1)
    repeated = Intervals(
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
            f"On {dim!r}, the cells of {what} ({text.labels(totals.get_index(own))}) overlap none of the data's "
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


def _edges(sides: list[tuple[xr.DataArray, Hashable, object]], kind: str) -> tuple[Intervals, Intervals]:
    """Each side is an array, its dim, and what may hold its bounds."""
    if kind:
        # The margin is in the data's reference system, whether or not it says so.
        totals, dim, holder = sides[1]
        like = {"standard_name": {"lat": "latitude", "lon": "longitude"}.get(kind.removeprefix("rotated "))}
        sides[1] = totals.assign_coords({dim: totals[dim].assign_attrs(like)}), dim, holder
    intervals = [
        index for array, dim, _ in sides if isinstance(index := array.get_index(dim), pd.IntervalIndex)
    ]
    found = []
    for array, dim, dataset in sides:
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
            found.append(Intervals(low, low + 1, 0.0))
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
            found.append(edges_of(array, dim, dataset))
    ours, theirs = found
    scales = [metres(array, dim) for array, dim, _ in sides] if kind in ("x", "y") else [None]
    if all(scales) and scales[0] != scales[1]:
        factor = float(np.divide(*scales[::-1]))
        theirs = Intervals(theirs.low * factor, theirs.high * factor, theirs.error * factor)
    return ours, theirs


def _time_edges(
    dim: Hashable, data: xr.DataArray, totals: xr.DataArray, what: str
) -> tuple[Intervals, Intervals]:
    """The steps of both, in seconds from the data's first."""
    if not steps.is_time(totals.get_index(dim)):
        align.require_times(data.get_index(dim), None, dim, what)
    ours, theirs = (steps.steps_of(array.coords.variables[dim], dim) for array in (data, totals))
    align.require_times(ours.low, theirs.low, dim, what)
    zone = getattr(data.get_index(dim), "tz", None)
    if zone and not getattr(totals.get_index(dim), "tz", None):
        theirs = steps.on_the_clock_of(theirs, zone)
    for found, name in ((ours, "the data"), (theirs, what)):
        if found.known == Known.GUESSED and found.widths[0] > DAY:
            doubt(
                Doubt.LABELS_DISAGREE,
                f"On {dim!r}, each stamp of {name} is taken as the start of its {found.widths[0] / DAY:g} days. "
                "To say so, or otherwise, label the steps with Periods or intervals, or give them CF bounds.",
            )
    return ours.since(ours.low[0]), theirs.since(ours.low[0])


def _snapped(theirs: Intervals, ours: Intervals) -> Intervals:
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
    return Intervals(low, high, 0.0)


def _pairs(theirs: Intervals, ours: Intervals) -> tuple[Array, Array]:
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
