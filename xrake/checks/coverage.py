"""Totals that cover more than the data: a part of a period, or of a region."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import in_python, keyword
from xrake.cf import periods
from xrake.checks.check import Check
from xrake.core.arrays import Array, incidence, ratio
from xrake.doubt import Doubt
from xrake.labels import align, text
from xrake.layout.aligned import Aligned, AlignedMargin
from xrake.layout.groups import Grouping, by_key
from xrake.layout.layout import Layout
from xrake.layout.targets import Target

_ENOUGH = {"sum": 1 - 1e-9, "share": 1 - 1e-9, "mean": 0.8}
"""The share of a total that the data must cover. A mean hardly feels the lack of a few steps or cells."""

_SAMPLE = 30
"""About so many positions along each dim make a sample."""
_MOST_PLACES = 10_000_000
"""The largest table of steps by totals that is made dense to look for NaN steps in sparse data."""


def absent_steps(layout: Layout, target: Target) -> Iterator[Check]:
    """Find the periods with a total in which the data lacks time steps."""
    for dim, grouping in target.groupings.items():
        if grouping.source.chunks is None:
            # Asking for this matches the groups, so their errors come now.
            covered = grouping.matched.covered
            if covered is None:
                covered = _covered_by_labels(layout, target, grouping)
            if covered is None or not (covered < _ENOUGH[target.margin.how]).any():
                continue
        elif grouping.is_timed:
            import dask

            labels = grouping.source.data.ravel().rechunk(-1).to_delayed(optimize_graph=False).item()
            covered = dask.delayed(grouping.without_source().encode)(labels)[1]
        else:
            continue
        word = partial(_word_absent, target.what, target.margin.how, target.axes[dim].index)
        yield Check(Doubt.TOTAL_COVERS_MORE, word, (covered, _is_given(target, [dim]).data))


def time_dim(layout: Layout, grouping: Grouping) -> Hashable | None:
    """The dim of time steps along which a grouping runs, if it runs along only that."""
    dims = grouping.source.dims
    return dims[0] if len(dims) == 1 and periods.holds_times(layout.axes[dims[0]].index) else None


def _covered_by_labels(layout: Layout, target: Target, grouping: Grouping) -> Array | None:
    """For labels such as each step's year or month, the share of each group's periods that the data covers."""
    dim = time_dim(layout, grouping)
    if dim is None or grouping.index is None:
        return None
    # Totals by year and month are for months, so only the grouping that changes most often gives the periods.
    others = [other for other in target.groupings.values() if other.source.dims == (dim,)]
    if any(other.source.chunks is None and _changes(other) > _changes(grouping) for other in others):
        return None
    times = layout.times(dim)
    if not periods.are_regular(times):
        return None
    labels = pd.factorize(np.asarray(grouping.source.values, object))[0]
    resampler = periods.resampler_of_labels(times, labels, str(grouping.dim))
    if resampler is None:
        return None
    return periods.covered_by_group(times, resampler, grouping.codes.values, len(grouping.index))


def _changes(grouping: Grouping) -> int:
    return int(np.count_nonzero(np.diff(grouping.codes.values)))


def _is_given(target: Target, dims: list[Hashable]) -> xr.Variable:
    """Whether there is any total, or bound, at each position along these dims of a margin."""
    totals = align.dense(target.values.variable.to_base_variable())
    return _any_along(totals.notnull() | (target.margin.values is None), dims)


def _any_along(flags: xr.Variable, dims: list[Hashable]) -> xr.Variable:
    others = [dim for dim in flags.dims if dim not in dims]
    return (flags.any(others) if others else flags).transpose(*dims)


def _word_absent(what: str, how: str, index: pd.Index, covered: Array, is_given: Array) -> str | None:
    is_partial = is_given & (covered < _ENOUGH[how])
    if not is_partial.any():
        return None
    return (
        f"The data covers only part of the periods {text.labels(index[is_partial])} of {what}, so a whole period's "
        f"{how} falls on the steps that are there. Set those totals to NaN; or, if they are for those steps alone, "
        f"reindex the data to whole periods and pass {keyword('missing', 'mask')}."
    )


def nan_steps(aligned: Aligned, margin: AlignedMargin) -> Iterator[Check]:
    """Find the periods in which some steps are NaN throughout a total, and others are not."""
    data = aligned.data
    if not aligned.options.masks or data.dtype.kind != "f" or margin.expression is not None:
        return
    for time, axis in aligned.axes.items():
        if time in margin.kept or (not periods.holds_times(axis.index) and time != "month"):
            continue
        along = {dim: codes for dim, codes in margin.codes.items() if time in codes.dims}
        is_plain = all(codes.ndim == 1 and codes.chunks is None for codes in along.values())
        if len(along) > 1 or not is_plain or time in getattr(margin.coefficients, "dims", ()):
            continue
        if not along and any(time in other.kept for other in aligned.margins):
            # With a total for each step too, time is one side of a table, whose NaN are its empty cells.
            continue
        kept = list(margin.kept)
        exists = _exists(data, [time, *kept])
        if exists is None:
            return
        totals = margin.values.to_base_variable()
        is_given = _any_along(totals.notnull() | margin.is_bounded, [*along, *kept])
        is_given = align.reorder(is_given, margin.kept, False)
        index = None
        steps = np.zeros(data.sizes[time], int)
        for dim, codes in along.items():
            index = margin.axes[dim].label(np.arange(margin.axes[dim].size))
            steps = codes.values
        word = partial(_word_nan, margin.what, margin.how, index, steps)
        yield Check(Doubt.TOTAL_COVERS_MORE, word, (exists, is_given.data))


def _exists(data: xr.Variable, dims: list[Hashable]) -> Array | None:
    """Whether any cell is not NaN, at each position along these dims; None if there is nothing to find."""
    if not align.is_sparse(data):
        summed = [dim for dim in data.dims if dim not in dims]
        if data.chunks is None:
            # Mostly a thin sample shows that every position has a cell.
            sample = data.isel({dim: slice(None, None, 1 + data.sizes[dim] // _SAMPLE) for dim in summed})
            if (summed and sample.notnull().any(summed).all()) or not np.isnan(data.values.min()):
                return None
        return (data.notnull().any(summed) if summed else data.notnull()).transpose(*dims).data

    shape = [data.sizes[dim] for dim in dims]
    places = math.prod(shape)
    if places > _MOST_PLACES:
        return None
    stored = data.data.asformat("coo")
    flat = np.ravel_multi_index([stored.coords[data.get_axis_num(dim)] for dim in dims], shape)
    is_nan = np.isnan(stored.data)
    if np.isnan(stored.fill_value):
        return np.bincount(flat[~is_nan], minlength=places).reshape(shape) > 0
    return np.bincount(flat[is_nan], minlength=places).reshape(shape) < data.size // places


def _word_nan(
    what: str, how: str, index: pd.Index | None, codes: Array, exists: Array, is_given: Array
) -> str | None:
    """`exists` is by (step, ...), and `is_given` by (period, ...). With no `index`, all the steps are one period."""
    in_period = incidence(codes[:, None], 1 if index is None else len(index))
    steps = in_period @ np.ones((len(codes), 1))
    known = in_period @ exists.reshape(len(codes), -1).astype(np.float32)
    is_partial = np.reshape(is_given, known.shape) & (known > 0) & (known < _ENOUGH[how] * steps)
    if not is_partial.any():
        return None
    period, place = np.unravel_index(np.where(is_partial, ratio(known, steps), 1.0).argmin(), known.shape)
    named = "period" if index is None else f"periods {text.labels(index[is_partial.any(axis=1)])}"
    return (
        f"The data covers only part of the {named} of {what}: as few as {known[period, place]:.0f} of "
        f"{steps[period, 0]:.0f} steps are not NaN, and a whole period's {how} falls on those. Fill the gaps, or set "
        f"those totals to NaN; or, if the NaN steps do not count, pass {keyword('missing', 'mask')}."
    )


def cropped_regions(layout: Layout, target: Target) -> Iterator[Check]:
    """Find the groups that a mask shows to reach beyond the data."""
    by = target.margin.by or {}
    for dim, grouping in target.groupings.items():
        mask = by.get(by_key(dim, by))
        if not isinstance(mask, xr.DataArray) or align.is_sparse(mask):
            continue
        order = _inside(layout, mask)
        cropped = {other: found for other, found in order.items() if other in target.summed}
        if not cropped:
            continue
        # Along a dim that the margin keeps, the further labels are other totals' business.
        whole = mask.variable.isel({other: found for other, found in order.items() if other not in cropped})
        word = partial(_word_cropped, grouping.without_source(), target.margin.how, list(cropped))
        evidence = (_tally(whole.isel(cropped)), _tally(whole), _is_given(target, [dim]).data)
        yield Check(Doubt.TOTAL_COVERS_MORE, word, evidence)


def _inside(layout: Layout, array: xr.DataArray) -> dict[Hashable, Array]:
    """The positions of the data's labels, along the dims on which an array has more."""
    order = {}
    for dim, size in array.sizes.items():
        axis = layout.axes.get(dim)
        if axis is not None and size > axis.size:
            found = align.positions(array, dim, axis.index, axis.size, "by")
            if found is not None:
                order[dim] = found[found >= 0]
    return order


def _tally(labels: xr.Variable) -> list[Any]:
    """Count the cells of each label, chunk by chunk."""
    if labels.chunks is None:
        return [_count_labels(labels.values)]
    import dask

    return [
        dask.delayed(_count_labels)(chunk) for chunk in labels.data.to_delayed(optimize_graph=False).ravel()
    ]


def _count_labels(labels: Array) -> pd.Series:
    return pd.Series(align.native(labels).ravel()).value_counts(sort=False)


def _word_cropped(
    grouping: Grouping,
    how: str,
    dims: list[Hashable],
    inside: list[pd.Series],
    whole: list[pd.Series],
    is_given: Array,
) -> str | None:
    def cells(counts: list[pd.Series]) -> Array:
        joined = pd.concat(counts)
        if joined.empty:
            return np.zeros(len(is_given))
        codes = grouping.encode(np.asarray(joined.index)).codes
        return np.bincount(codes + 1, joined.to_numpy(float), len(is_given) + 1)[1:]

    share = ratio(cells(inside), cells(whole))
    is_cropped = is_given & (share > 0) & (share < _ENOUGH[how])
    if not is_cropped.any() or grouping.index is None:
        return None
    return (
        f"The mask of {grouping.what} reaches beyond the data along {text.labels(dims)}: the data has only part of "
        f"{grouping.dim} {text.labels(grouping.index[is_cropped])}, as little as {share[is_cropped].min():.1%} of "
        f"the cells, and the whole {how} falls on that part. Rake before cropping, or set those totals to NaN; or, "
        f"if they are for that part alone, crop the mask too{in_python(', with mask.reindex_like(data)')}."
    )


def cropped_coefficients(layout: Layout, target: Target) -> Iterator[Check]:
    """Find the totals whose coefficients, such as a region's shares of the cells, reach beyond the data."""
    array = target.margin.coefficients
    if not isinstance(array, xr.DataArray) or align.is_sparse(array) or target.coefficients is None:
        return
    order = _inside(layout, array)
    cropped = {dim: found for dim, found in order.items() if dim in target.summed}
    if not cropped:
        return
    sizes = abs(array.variable.isel({dim: found for dim, found in order.items() if dim not in cropped}))
    summed = [dim for dim in sizes.dims if dim not in target.new]
    own = {
        dim: align.positions(array, dim, target.axes[dim].index, target.axes[dim].size, "")
        for dim in target.new
    }
    inside, whole = (align.reorder(part.sum(summed), own, 0.0) for part in (sizes.isel(cropped), sizes))
    word = partial(_word_coefficients, target.what, target.margin.how, list(cropped))
    yield Check(
        Doubt.TOTAL_COVERS_MORE, word, (inside.data, whole.data, _is_given(target, list(whole.dims)).data)
    )


def _word_coefficients(
    what: str, how: str, dims: list[Hashable], inside: Array, whole: Array, is_given: Array
) -> str | None:
    share = ratio(np.atleast_1d(inside) * 1.0, np.atleast_1d(whole) * 1.0)
    is_cropped = is_given & (share > 0) & (share < _ENOUGH[how])
    if not is_cropped.any():
        return None
    return (
        f"The coefficients of {what} reach beyond the data along {text.labels(dims)}: for {is_cropped.sum():,} of "
        f"its totals the data has only a part, as little as {share[is_cropped].min():.1%}, and the whole {how} falls "
        "on that. Rake before cropping, or set those totals to NaN; or, if they are for that part alone, crop the "
        f"coefficients too{in_python(', with coefficients.reindex_like(data)')}."
    )
