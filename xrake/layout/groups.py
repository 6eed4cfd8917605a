"""Groupings: from a label on each cell to a position along one dim of a margin."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import BinGrouper, Grouper, TimeResampler

from xrake.advice import argument, either, in_python
from xrake.cf import bounds, periods
from xrake.core.arrays import Array, boxed, find_runs
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.labels.axes import Axis, conform
from xrake.labels.codes import Codes

_SMALL_CODES = 2**16
"""Integer labels below this are used as codes, since a table of that length costs less than hashing."""
_NO_LABELS = np.zeros(0)


class Matched(NamedTuple):
    """Labels as positions in a margin.

    Attributes
    ----------
    codes
        The margin's position for each label, or -1.
    covered
        For time periods, the share of each that the labels cover.
    strangers
        The labels that the margin lacks.
    """

    codes: Array
    covered: Array | None = None
    strangers: Array = _NO_LABELS


@dataclass(eq=False)
class Grouping:
    """The link between the cells and one dim of a margin. The labels are read only when codes are asked for.

    Attributes
    ----------
    dim, index
        The margin's dim, and its labels.
    source
        The label of each cell, in the order of the data.
    grouper
        What turns those labels into groups, such as bins or periods. If None, each label is a group.
    what
        The margin's name in messages.
    middles
        For periods, a time inside the period of each of the margin's labels.
    """

    dim: Hashable
    source: xr.Variable
    grouper: Grouper | Codes | None
    index: pd.Index | None
    what: str
    middles: pd.Index | None = None

    @property
    def is_timed(self) -> bool:
        """Whether the groups are periods of time."""
        return _is_resampler(self.grouper)

    @property
    def codes(self) -> xr.Variable:
        """The margin's position for each cell, or -1."""
        return xr.Variable(
            self.source.dims, self.matched.codes.reshape(self.source.shape), fastpath=self.source.ndim > 0
        )

    @cached_property
    def matched(self) -> Matched:
        if isinstance(self.grouper, Codes):
            return Matched(self.source.values)
        values = align.native(align.dense(self.source).values).ravel()
        matched = self.encode(values)
        if matched.codes.max() < 0:
            raise self.no_match(f"; the data has {text.labels(pd.unique(values))}")
        return matched

    def chunked_codes(self) -> xr.Variable:
        """The codes of chunked labels, with one task for each chunk of those."""
        labels = self.source.data
        if self.grouper is not None:
            # A Grouper may look at all the values, as for the edges of its bins.
            labels = labels.rechunk(-1)
        shared = xr.Variable((), boxed(self.without_source())).chunk().data
        codes = labels.map_blocks(_encode, shared, dtype=np.int32, meta=np.zeros(0, np.int32))
        return xr.Variable(self.source.dims, codes)

    def encode(self, values: Array) -> Matched:
        """Match flat labels with the margin's."""
        values = align.native(values)
        starts = None
        if not isinstance(self.grouper, Grouper):
            # On a map, neighbours mostly share their label.
            is_number = values.dtype.kind in "iuf" and values.itemsize <= np.dtype(float).itemsize
            starts = find_runs(values) if is_number else None
            group_of_cell, groups = _factorize(values if starts is None else values[starts])
        elif self.is_timed:
            return Matched(*self._match_periods(values, self.grouper))
        else:
            group_of_cell, groups = self._apply_grouper(values, self.grouper)

        # A cell in no group has the number -1, which picks the -1 at the end.
        position_of_group = np.append(self._locate(groups), -1).astype(np.int32)
        codes = position_of_group.take(group_of_cell)
        strangers = _NO_LABELS
        if self.grouper is None and codes.min(initial=0) < 0:
            lacking = pd.unique(group_of_cell[codes < 0])
            strangers = np.asarray(groups[lacking[lacking >= 0]])
        codes = codes if starts is None else codes.repeat(np.diff(starts, append=len(values)))
        return Matched(codes, None, strangers)

    def no_match(self, more: str = "") -> InputError:
        """Build the error for a margin that matches no cell."""
        if self.index is None:
            return InputError(f"{self.what} has no labels on {self.dim!r}, so its groups cannot be matched.")
        labels = text.labels(self.index)
        return InputError(
            f"On {self.dim!r}, none of the labels of {self.what} ({labels}) matches a cell{more}."
        )

    def without_source(self) -> Grouping:
        """A copy for a task, which can `encode` and does not carry the labels of all the cells."""
        return replace(self, source=xr.Variable((), 0, self.source.attrs))

    def is_like(self, other: Grouping) -> bool:
        """Whether both are known to give the same codes, without reading them."""

        def are_equal(ours: pd.Index | None, theirs: pd.Index | None) -> bool:
            return ours is theirs or (ours is not None and theirs is not None and ours.equals(theirs))

        # A renamed or transposed array shares its values, but lays them along other dims.
        has_the_cells = self.source._data is other.source._data and self.source.dims == other.source.dims
        return (
            has_the_cells
            and self.grouper is other.grouper
            and self.index is not None
            and are_equal(self.index, other.index)
            and are_equal(self.middles, other.middles)
        )

    def _match_periods(self, values: Array, resampler: Grouper) -> tuple[Array, Array]:
        """Match the data's times with the margin's stamps, in the margin's time zone if it has one."""
        times = xr.IndexVariable("time", values).to_index()
        if align.calendar(times) is None:
            raise InputError(
                f"{argument('by')} gives {self.dim!r} a TimeResampler, but the data has no times there."
            )
        stamps = align.require_times(
            times, self.index if self.middles is None else self.middles, self.dim, self.what
        )
        our_zone = self.source.attrs.get("zone")
        if our_zone and isinstance(self.index, pd.PeriodIndex):
            stamps = stamps.tz_localize(
                our_zone, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_forward"
            )
        zone = getattr(stamps, "tz", None)
        if our_zone and not zone:
            raise InputError(
                f"On {self.dim!r}, the data has a time zone and {self.what} has none. Give it one"
                + in_python(
                    f", as in totals.assign_coords({{{self.dim!r}: "
                    f"totals.indexes[{self.dim!r}].tz_localize({str(our_zone)!r})}})"
                )
                + "."
            )
        if zone:
            times = times.tz_localize("UTC").tz_convert(zone)
        return periods.match(times, stamps, resampler, self.dim, self.what)

    def _apply_grouper(self, values: Array, grouper: Grouper) -> tuple[Array, pd.Index]:
        """Let an xarray Grouper number the groups. Return each cell's number and each group's label."""
        if isinstance(grouper, BinGrouper) and isinstance(values[0], pd.Interval):
            return self._bin_intervals(pd.IntervalIndex(values), grouper)
        name = "time" if values.dtype.kind in "MO" else "value"
        labels = xr.DataArray(values, coords={name: values}, name=name)
        # A Grouper keeps state from `factorize`, and this one is the user's.
        try:
            encoded = copy.deepcopy(grouper).factorize(labels)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"The {type(grouper).__name__} of {self.what} cannot group {self.dim!r}, whose labels are "
                f"{text.labels(pd.unique(values))}: {error}. Give each cell's group as a DataArray instead."
            ) from None
        if encoded.codes.shape != values.shape:
            raise InputError(f"The groups of {self.dim!r} overlap. Give overlapping groups as coefficients.")
        return encoded.codes.values, encoded.full_index

    def _bin_intervals(self, intervals: pd.IntervalIndex, grouper: Grouper) -> tuple[Array, pd.Index]:
        """Put each interval in the bin that holds all of it."""
        is_open = ~np.isfinite(intervals.right)
        inside = np.where(is_open, np.nextafter(intervals.left.to_numpy(float), np.inf), intervals.mid)
        codes, bins = self._apply_grouper(inside, grouper)
        edges = np.unique(getattr(grouper, "bins", []))
        is_cut = ((intervals.left.values[:, None] < edges) & (edges < intervals.right.values[:, None])).any(
            axis=1
        )
        if is_cut.any():
            raise InputError(
                f"On {self.dim!r}, the bins of {self.what} cut through {text.labels(intervals[is_cut].unique())}. "
                "Use edges that the data has too, or give each cell's shares "
                f"{either('as coefficients', 'with the key coefficients')}."
            )
        return codes, bins

    def _locate(self, groups: pd.Index) -> Array:
        """Find each group among the margin's labels; -1 where it is absent."""
        index = self.index
        if index is None:
            raise self.no_match()
        numbers_name_bins = isinstance(groups, pd.IntervalIndex) and index.dtype.kind in "iuf"
        if not numbers_name_bins:
            return align.locate(align.meanings(groups, self.source.attrs, index), index, self.dim, self.what)

        # A number names the bin that holds it.
        bins = groups.get_indexer(index)
        if groups.closed == "right" and index.isin(groups.left).all():
            doubt(
                Doubt.LABELS_DISAGREE,
                f"On {self.dim!r}, the labels of {self.what} ({text.labels(index)}) lie on edges, so each names the "
                "bin that ends there. "
                + either("For lower edges, use BinGrouper(..., right=False); or label", "Label")
                + " the midpoints.",
            )
        if pd.Index(bins[bins >= 0]).has_duplicates:
            raise InputError(
                f"On {self.dim!r}, {self.what} has several labels in one bin: {text.labels(index)}."
            )
        return align.inverse(bins, len(groups))


def _encode(labels: Array, grouping: Array) -> Array:
    """Turn one chunk of labels into positions in a margin. The grouping is `boxed`."""
    return grouping.item().encode(labels.ravel()).codes.astype(np.int32).reshape(labels.shape)


def _is_resampler(grouper: object) -> bool:
    # The oldest supported xarray has no SeasonResampler to import.
    return isinstance(grouper, TimeResampler) or type(grouper).__name__ == "SeasonResampler"


def _factorize(values: Array) -> tuple[Array, pd.Index]:
    """Number the distinct labels. Return each value's number, -1 for null, and the labels."""
    if values.dtype.kind in "iu":
        least = int(values.min())
        greatest = int(values.max())
        if least >= 0 and greatest < min(len(values), _SMALL_CODES):
            return values, pd.RangeIndex(greatest + 1)
    if values.dtype.kind in "SUT":
        values = values.astype(object)
    codes, distinct = pd.factorize(values)
    return codes, pd.Index(distinct)


def find_grouping(
    dim: Hashable,
    by: Mapping[Hashable, object],
    data: xr.DataArray,
    axes: Mapping[Hashable, Axis],
    totals: xr.DataArray,
    what: str,
) -> Grouping | None:
    """Find the grouping that a dim of a margin stands for, in `by` or among the data's coordinates."""
    index = align.index_of(totals, dim, what)
    key = by_key(dim, by)
    if key is None:
        if dim in axes or dim not in data.coords:
            return None
        return Grouping(dim, _coordinate(data, dim, axes), None, index, what)
    given = by[key]
    if isinstance(given, Codes):
        return Grouping(dim, given.variable, given, index, what)
    if isinstance(given, Grouper):
        name = key if key in data.coords else str(key).removesuffix("_bins")
        if name not in data.coords:
            raise InputError(
                f"{argument('by')} gives a Grouper for {key!r}, which is not a coordinate of the data."
            )
        is_timed = _is_resampler(given)
        middles = bounds.middles(totals.coords.variables[dim]) if is_timed and index is not None else None
        return Grouping(dim, _coordinate(data, name, axes, is_timed), given, index, what, middles)
    if not isinstance(given, xr.DataArray):
        raise InputError(
            f"by[{key!r}] must be a DataArray of labels, a coordinate's name or an xarray Grouper."
        )
    # An aggregate label needs no group, so any label may stand in for one that is left out.
    labels = conform(given, axes, f"by[{key!r}]", fill=None)
    return Grouping(dim, labels, None, index, what)


def by_key(dim: Hashable, by: Mapping[Hashable, object]) -> Hashable | None:
    """Find the key of `by` for a margin's dim, which may also bear the name that groupby gives it."""
    if dim in by:
        return dim
    for key, grouper in by.items():
        is_season = dim == "season" and type(grouper).__name__ == "SeasonGrouper"
        if isinstance(grouper, Grouper) and (dim == f"{key}_bins" or is_season):
            return key
    return None


def _coordinate(
    data: xr.DataArray, name: Hashable, axes: Mapping[Hashable, Axis], is_timed: bool = False
) -> xr.Variable:
    """Take a coordinate of the data as the labels of a grouping. For periods, a step is at its middle."""
    variable = data.coords.variables[name]
    if variable.ndim == 1 and variable.chunks is None and variable.dtype.kind in "MO":
        index = bounds.middles(variable) if is_timed else variable.to_index()
        zone = getattr(index, "tz", None)
        if zone:
            # NumPy has no time zones, so the times go on in UTC, with a note of theirs.
            variable = xr.Variable(variable.dims, index.tz_convert(None), {"zone": zone})
        elif is_timed:
            variable = xr.Variable(variable.dims, index.values)
    variable = variable.to_base_variable()
    if any(dim not in axes for dim in variable.dims):
        raise InputError(f"The grouping {name!r} changes between draws. Give it one label for each cell.")
    return variable
