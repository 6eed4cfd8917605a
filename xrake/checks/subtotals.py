"""A total among the cells, found by its numbers; and an aggregate that is the mean of its cells.

Both look at a regular sample of the table, as a matrix with a row for each label of one dim.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from xrake.advice import either, keyword
from xrake.checks import factor
from xrake.checks.check import Check, sample
from xrake.core.arrays import Array
from xrake.doubt import Doubt
from xrake.labels import text
from xrake.labels.axes import Axis, is_space_time_or_sample
from xrake.labels.origin import origin_of
from xrake.layout.layout import Layout

_FEWEST_LABELS = 3
_MOST_LABELS = 20_000
"""A longer dim is one of rows."""
_ALL_RUNS = 64
"""Among more labels than this, a subtotal is sought only just before or after its parts, or among them."""
_VALUES = 2048
_FEWEST_COLUMNS = 8
"""The sample has about so many values, and at least so many for each label."""
_CHANCE = 1e-3
"""A match is taken for a subtotal if chance would give any so good in less than this share of tables."""
_UNITS = np.array([1000, 100, 50, 10, 5, 1, 0.1, 0.01, 0.001, 0.0001])
"""The last digits to which published numbers are rounded."""
_SIMPLE = np.arange(1.0, 61)
"""Parts that are whole in so many equal shares of their sum match as easily as small counts do."""
_FLOAT_ERROR = {4: 1e-6, 8: 1e-12}
"""The share by which a sum of floats is off, by their bytes."""
_SINGLE = 1e-7
"""The share by which a number is off that has been a float32."""
_LISTED = 3


class _Dim(NamedTuple):
    """A dim whose labels may hold a subtotal.

    Attributes
    ----------
    cells
        Its positions but for the aggregates, in the order of its file if it had one.
    groups
        For each way in which totals add up the labels, each label's total or -1.
    known
        The labels that other doubts speak of.
    aggregate
        The aggregates in force.
    """

    axis: Axis
    cells: Array
    groups: list[Array]
    known: list[object]
    aggregate: Mapping[Hashable, object]
    masks: bool


def checks(layout: Layout, known: Mapping[Hashable, list[object]]) -> Iterator[Check]:
    """``aggregate={}`` says that no label is a total, and a hierarchy says which are."""
    statement = layout.statement
    if statement.aggregate is not None and not statement.aggregate:
        return
    data = layout.data.variable
    if layout.draws in data.dims and not layout.is_sparse:
        data = data.isel({layout.draws: 0})
    averaged = getattr(layout.arguments.get("measure"), "dims", ())
    for dim in filter(layout.added_up.__contains__, layout.axes):
        axis = layout.axes[dim]
        if dim in averaged or dim in (statement.hierarchy or ()) or not _has_categories(layout, axis):
            continue
        groups = list(_groups(layout, axis))
        if groups:
            table = sample(data, max(_FEWEST_COLUMNS, _VALUES // axis.size), along=dim)
            origin = origin_of(layout.data)
            order = origin.in_file_order(layout.data, dim) if origin else None
            described = _Dim(
                axis,
                axis.leaves if order is None else order[axis.is_leaf[order]],
                groups,
                known.get(dim, []),
                layout.aggregate,
                statement.masks,
            )
            yield Check(Doubt.TOTAL_OR_CELL, partial(_word_subtotals, described), (table,))
            # The label 0 has a doubt of its own, which naming it as the aggregate settles.
            if axis.levels and layout.aggregate.get(dim) != 0:
                yield Check(Doubt.SIZE_OF_TOTALS, partial(_word_mean, axis), (table,))


def _has_categories(layout: Layout, axis: Axis) -> bool:
    """Space, time and rows have no totals among their labels."""
    index = axis.index
    if index is None or not _FEWEST_LABELS <= axis.size <= _MOST_LABELS or isinstance(index, pd.MultiIndex):
        return False
    if axis.levels:
        return True
    are_rows = index.dtype.kind in "iu" and index[0] == 0 and index.equals(pd.RangeIndex(axis.size))
    are_times = isinstance(index, pd.PeriodIndex) or hasattr(index[0], "calendar")
    return not (
        are_rows or are_times or is_space_time_or_sample(axis.dim, layout.data.coords.variables[axis.dim])
    )


def _groups(layout: Layout, axis: Axis) -> Iterator[Array]:
    together = np.zeros(axis.size, int)
    if axis.levels:
        yield together
    for target in layout.targets:
        along = [grouping for grouping in target.groupings.values() if axis.dim in grouping.source.dims]
        if axis.dim not in target.summed:
            continue
        if axis.dim not in target.varies_along:
            yield together
        elif len(along) == 1 and along[0].source.ndim == 1 and along[0].source.chunks is None:
            yield along[0].codes.values


def _word_subtotals(dim: _Dim, table: Array) -> str | None:
    axis = dim.axis
    error = _FLOAT_ERROR.get(table.dtype.itemsize, 0.0) if table.dtype.kind == "f" else 0.0
    table = _known_columns(table[dim.cells], dim.masks)
    is_filled = table.any(axis=1)
    positions = dim.cells[is_filled]
    if len(positions) < _FEWEST_LABELS:
        return None

    found = []
    for total, parts in _subtotals(table[is_filled], error):
        total, parts = positions[total], positions[parts]
        is_counted_twice = any(codes[total] >= 0 and codes[total] in codes[parts] for codes in dim.groups)
        if is_counted_twice and axis.label(total) not in dim.known:
            found.append((total, parts))
        if len(found) == _LISTED:
            break
    if not found:
        return None

    sums = [
        f"{text.place({axis.dim: axis.label(total)})} is the sum of "
        + ("all the others" if len(parts) == len(positions) - 1 else text.labels(axis.label(parts)))
        for total, parts in found
    ]
    total, parts = found[0]
    ways = (
        "Leave it out, or give each label's parent in "
        + either(f"hierarchy={{{axis.dim!r}: parents}}", f"--hierarchy {axis.dim}=FILE:VAR")
        + "."
    )
    if len(parts) == len(positions) - 1 and not axis.levels:
        aggregate = dict(dim.aggregate) | {axis.dim: axis.label(np.array([total])).tolist()[0]}
        ways = f"If it is their total, write {keyword('aggregate', aggregate)}."
    otherwise = "say so in the hierarchy" if dim.aggregate else f"write {keyword('aggregate', {})}"
    return (
        f"Throughout the table, {'; '.join(sums)}. It is taken as a cell, and so counts twice. {ways} If it is a cell "
        f"like the others, {otherwise}."
    )


def _known_columns(table: Array, masks: bool) -> Array:
    """A NaN that does not exist is 0. One that is unknown spoils its column, which goes if others are left."""
    table = table.astype(float, copy=False)
    is_known = np.isfinite(table)
    if is_known.all():
        return table
    is_whole = is_known.all(axis=0)
    return table[:, is_whole] if is_whole.any() and not masks else np.where(is_known, table, 0.0)


def _subtotals(table: Array, error: float) -> Iterator[tuple[int, Array]]:
    """Yield the rows that are sums of a run of the others, each with those, where chance does not explain it."""
    count = len(table)
    unit = _last_digit(table)
    if (table.astype(np.float32) == table).all() and unit < 1:
        error = _FLOAT_ERROR[4]
    is_positive = table.min(axis=0) >= 0
    totals, starts, ends = _candidates(table @ is_positive if is_positive.any() else None, count)
    is_within = (starts <= totals) & (totals < ends)
    lengths = ends - starts - is_within
    # Rounding errors mostly cancel, so that of a sum grows as the root of its terms.
    roundings = unit * np.minimum((lengths + 1) / 2, 1 + np.sqrt(np.abs(lengths)))
    keep = lengths >= 2
    for columns in (slice(1), slice(None)):
        totals, starts, ends, is_within, roundings = (
            x[keep] for x in (totals, starts, ends, is_within, roundings)
        )
        if not len(totals):
            return
        values = table[:, columns]
        sums = np.zeros((count + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=sums[1:])
        misses = np.abs(sums[ends] - sums[starts] - values[totals] * (1 + is_within[:, None]))
        keep = (misses <= roundings[:, None] + error * np.abs(values).sum(axis=0)).all(axis=1)

    tries = count**3 / 6 if count <= _ALL_RUNS else 3.0 * count**2
    seen = set()
    for number in np.flatnonzero(keep)[np.argsort(misses[keep].max(axis=1), kind="stable")][:_ALL_RUNS]:
        total = totals[number]
        parts = np.setdiff1d(np.arange(starts[number], ends[number]), [total])
        window = 2 * misses[number].max() + unit + error * np.abs(table[total])
        if total not in seen and tries * _chance(table[total], table[parts], window) < _CHANCE:
            seen.add(total)
            yield total, parts


def _last_digit(table: Array) -> float:
    """The unit to which the numbers were rounded, or 0."""
    values = table.ravel()[:: 1 + table.size // _ALL_RUNS, None] / _UNITS
    is_whole = (np.abs(values - np.rint(values)) < np.clip(_SINGLE * np.abs(values), 1e-6, 0.05)).all(
        axis=0
    ) & (np.abs(values) >= 1).any(axis=0)
    return float(_UNITS[is_whole.argmax()]) if is_whole.any() else 0.0


def _candidates(sizes: Array | None, count: int) -> tuple[Array, Array, Array]:
    """For each row, the runs from some starts whose `sizes` come nearest to adding up to its own.

    A run that holds the row itself must add up to twice that. Without sizes, only the run of all rows is tried.
    """
    rows = np.arange(count)
    whole = (rows, np.zeros(count, int), np.full(count, count))
    if sizes is None:
        return whole
    sums = np.concatenate([[0], np.cumsum(sizes)])
    middles = (sums[1:] + sums[:-1]) / 2
    if count > _ALL_RUNS:
        after = (rows, rows + 1, np.searchsorted(middles, sums[1:] + sizes))
        before = (rows, np.searchsorted(middles, sums[:-1] - sizes), rows)
        totals, starts, ends = np.concatenate([whole, after, before], axis=1)
        return totals, starts, ends
    times, totals, starts = np.indices((2, count, count)).reshape(3, -1)
    return totals, starts, np.searchsorted(middles, sums[starts] + (1 + times) * sizes[totals])


def _chance(total: Array, parts: Array, window: Array) -> float:
    """The chance that unrelated numbers fall within a `window` of each other, in every column that is no copy."""
    is_telling = (np.count_nonzero(parts, axis=0) >= 2) & (total != 0)
    total, window = total[is_telling], window[is_telling]
    shares = parts[:, is_telling] / total
    chances = np.minimum(window / np.abs(total), 1.0)
    scaled = shares[:, :, None] * _SIMPLE
    is_simple = (np.abs(scaled - np.rint(scaled)) < 1e-6).all(axis=0)
    chances = np.maximum(chances, (is_simple / _SIMPLE).max(axis=1))
    _, distinct = np.unique(shares.round(6), axis=1, return_index=True)
    return float(chances[distinct].prod())


def _word_mean(axis: Axis, table: Array) -> str | None:
    count = len(axis.leaves)
    position = int(axis.is_leaf.argmin())
    own = table[position]
    cells = table[axis.leaves]
    sums = cells.sum(axis=0, dtype=float)
    is_known = np.isfinite(own + sums) & (own > 0) & (cells.min(axis=0) >= 0)
    if count < factor.FEWEST or not is_known.any() or (cells[:, is_known] == 1).all():
        return None
    labels = sums[is_known].sum() / own[is_known].sum()
    if not abs(count / labels - 1) <= factor.NEAR:
        return None
    return (
        f"{text.place({axis.dim: axis.label(position)})} is taken as the sum of the other {count} labels, but it is "
        f"1/{labels:.3g} of that, as their mean would be. If the values are rates, pass the size of each label, such "
        f"as its population, as {keyword('measure')}. If the cells are only a seed and this is meant, multiply them "
        f"by {1 / labels:.3g} first."
    )
