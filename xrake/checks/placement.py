"""Totals that land on too few cells, or on too many."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import either
from xrake.cf import periods
from xrake.checks.check import Check, magnitude, reread
from xrake.core.arrays import Array
from xrake.doubt import Doubt
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.layout.layout import Layout
from xrake.layout.targets import Target

_COARSER = 2.5
"""Stamps more than this many of the data's steps apart suggest periods, as quarters do for months."""

_COMES_IN_BLOCKS = re.compile(r"(?i)(^|_)(ages?|r?lat|latitude|r?lon|longitude|x|y|easting|northing)($|_)")
"""The dims on which a coarser grid or wider groups are the usual reason for fewer labels."""

_IRREGULAR_GAPS = 2
"""The first groups may be narrower than the rest, as the ages 0 and 1 to 4 are."""


def single_time_steps(layout: Layout, target: Target) -> Iterator[Check]:
    """Object to totals that match only some time steps, as monthly stamps match the first days of daily data."""
    candidates = {dim: layout.axes[dim].index for dim, found in target.kept.items() if (found < 0).any()}
    for dim, grouping in target.groupings.items():
        source = grouping.source
        if grouping.grouper is None and source.chunks is None and source.dtype.kind == "M":
            candidates[dim] = pd.Index(np.unique(source.values)).dropna()

    for dim, ours in candidates.items():
        theirs = target.axes[dim].index
        if ours is None or not periods.holds_times(ours) or not periods.holds_times(theirs):
            continue
        our_step = periods.step_of(ours)
        their_step = periods.step_of(theirs)
        matched = int(ours.isin(theirs).sum())
        if matched == len(ours):
            continue
        message = (
            f"{target.what} has totals for only {matched} of the {len(ours)} steps of {dim!r}, and each would "
            f"apply to that step alone.{periods.hint(dim, theirs)} If single steps are meant, reindex it "
            "to all the steps."
        )
        if not target.summed:
            raise InputError(message)
        if our_step and their_step and their_step > _COARSER * our_step:
            yield Check(Doubt.BLOCK_ON_ONE_CELL, str, (message,))


def blocks_on_single_cells(layout: Layout, target: Target) -> Iterator[Check]:
    """Find a margin that has only every so many of a dim's numbers, as a coarser grid or five-year ages do."""
    strided = {}
    for dim, found in target.kept.items():
        axis = layout.axes[dim]
        if axis.index is not None and axis.index.dtype.kind in "iuf":
            is_matched = (found >= 0)[axis.leaves][axis.index[axis.leaves].argsort()]
            # One whole number in the middle is more often a label like any other than a block's centre.
            may_be_block = is_matched.sum() > 1 or axis.index.dtype.kind == "f"
            if may_be_block and _is_strided(is_matched, _comes_in_blocks(dim, layout)):
                strided[dim] = np.flatnonzero(found >= 0)
    if not strided:
        return

    dim, matched = next(iter(strided.items()))
    index = layout.axes[dim].label(np.arange(layout.axes[dim].size))
    edges = "edges" if len(strided) == 1 else "edges on each dim"
    message = (
        f"{target.what} has totals for only {len(matched)} of the {len(index)} labels of {dim!r} "
        f"({text.labels(index[matched])}), and each applies to that label alone. If they are totals of blocks, "
        + either(
            f"give the blocks' {edges}: xrake.Margin(totals, by={{{dim!r}: BinGrouper(edges, right=False)}})",
            f"give each cell the label of its block with --by {dim}=FILE:VAR",
        )
        + ". If single labels are meant, "
        + either(
            f"write totals.reindex({{{dim!r}: data[{dim!r}]}})",
            f"list every {dim} in the margin, with no value for the others",
        )
        + "."
    )
    if any(_comes_in_blocks(dim, layout) for dim in strided):
        yield Check(Doubt.BLOCK_ON_ONE_CELL, str, (message,))
    elif target.margin.how == "sum" and target.coefficients is None and "measure" not in layout.arguments:
        # Census years are strided too, so the sizes must show that the totals are those of blocks.
        data = reread(layout.data)
        sizes = (magnitude(target.values.variable), magnitude(data.isel(strided)), magnitude(data))
        yield Check(Doubt.BLOCK_ON_ONE_CELL, partial(_if_nearer_the_whole, message), sizes)


def _comes_in_blocks(dim: Hashable, layout: Layout) -> bool:
    attrs = layout.data[dim].attrs
    is_horizontal = attrs.get("axis") in ("X", "Y") or str(attrs.get("units")).startswith("degree")
    return is_horizontal or bool(_COMES_IN_BLOCKS.search(str(dim)))


def _is_strided(is_matched: Array, may_be_one_block: bool) -> bool:
    """Whether the matched labels, in order of size, are evenly spaced with others between them."""
    positions = np.flatnonzero(is_matched)
    if len(positions) < 2:
        is_centre = len(positions) == 1 and 2 * positions[0] + 1 == len(is_matched) > 1
        return may_be_one_block and bool(is_centre)
    gaps = np.diff(positions)
    if len(gaps) > 2:
        gaps = gaps[min(_IRREGULAR_GAPS, len(gaps) - 2) :]
    if len(gaps) == 1:
        # Any two labels are evenly spaced, so their blocks must also fill the dim.
        return bool(gaps[0] > 1 and positions[0] < gaps[0] and len(is_matched) - positions[1] <= gaps[0])
    return bool(gaps.min() > 1 and (gaps.min() == gaps.max() or (may_be_one_block and positions[0] == 0)))


def _if_nearer_the_whole(message: str, totals: float, part: float, whole: float) -> str | None:
    return message if whole > part and totals**2 > part * whole else None


def groups_on_single_labels(layout: Layout, target: Target) -> Iterator[Check]:
    """Find totals for age groups or the like, where the labels are a coordinate of the cells, or are text."""
    coords = layout.data.coords.variables
    labels = {
        dim: layout.axes[dim].index
        for dim in target.kept
        if dim in coords and coords[dim].dtype.kind in "OUT"
    }
    for dim, grouping in target.groupings.items():
        if grouping.grouper is None and grouping.source.chunks is None and _COMES_IN_BLOCKS.search(str(dim)):
            labels[dim] = pd.Index(pd.unique(align.native(align.dense(grouping.source).values).ravel()))
    for dim, ours in labels.items():
        if ours is None or isinstance(ours, pd.MultiIndex) or not _COMES_IN_BLOCKS.search(str(dim)):
            continue
        numbers = pd.to_numeric(ours.astype(object), errors="coerce")
        ours = ours[numbers.notna()][numbers.dropna().argsort()]
        is_matched = ours.isin(target.axes[dim].label(np.arange(target.axes[dim].size)))
        if _is_strided(is_matched, may_be_one_block=True):
            message = (
                f"{target.what} has totals for only {is_matched.sum()} of the {len(ours)} labels of {dim!r} "
                f"({text.labels(ours[is_matched])}), and each applies to that label alone. If they are totals of "
                "groups, give each cell's group: "
                + either(f"xrake.Margin(totals, by={{{dim!r}: groups}})", f"--by {dim}=FILE:VAR")
                + ". If single labels are meant, add the others to the totals as NaN."
            )
            yield Check(Doubt.BLOCK_ON_ONE_CELL, str, (message,))


def selected_totals(layout: Layout, target: Target) -> Iterator[Check]:
    """Find a total that is labelled as one group's, but has lost the dim that ties it to that group's cells."""
    data = layout.data
    for name, coord in target.values.coords.items():
        if name in target.axes or coord.chunks is not None or (coord.ndim and name not in data.dims):
            continue
        groups = _groups_in_data(layout, target, name)
        if groups is None or isinstance(groups, pd.MultiIndex):
            continue
        labels = pd.unique(align.native(np.ravel(coord.values)))
        if len(labels) > 1:
            continue
        message = (
            f"{target.what} is labelled {name}={text.label(labels[0])}, but has no dim {name!r}, so it is the total "
            f"of every {name}. "
            + either(
                f"Select with a list to keep the dim, or drop the label with .drop_vars({name!r})",
                f"In its file, make {name} a dim, or remove it",
            )
            + "."
        )
        if name in data.dims and align.calendar(groups) and align.calendar(stamp := _stamp(coord)):
            yield from _unless_of_all_the_steps(layout, target, name, stamp, message)
            continue
        is_member = groups.isin(labels)
        if {groups.dtype.kind, labels.dtype.kind} & set("OUT") and name in data.dims:
            is_member |= groups.astype(str) == str(labels[0])
        if name in layout.aggregated:
            is_member &= layout.axes[name].is_leaf
        if not 0 < is_member.sum() < len(groups):
            continue
        if name not in data.coords:
            # A fiscal year bears the number of one of the two that it spans.
            time = next(dim for dim in target.summed if periods.holds_times(layout.axes[dim].index))
            yield _if_of_the_part(layout, target, time, is_member, message)
        elif name in data.dims and is_member[0] and groups.inferred_type in ("period", "date"):
            yield _if_of_the_part(layout, target, name, is_member, message)
        else:
            yield Check(Doubt.TOTAL_SHARED_WIDELY, str, (message,))


def _stamp(coord: xr.DataArray) -> pd.Index:
    """The first label of a coordinate as an index, with any time zone."""
    variable = coord.variable.to_base_variable()
    first = variable[:1] if variable.ndim == 1 else xr.Variable("time", np.ravel(variable.values)[:1])
    return first.to_index()


def _groups_in_data(layout: Layout, target: Target, name: Hashable) -> pd.Index | None:
    """The data's labels of this name, which may be a part of its times, if the margin sums over them."""
    data = layout.data
    if name not in data.coords:
        times = [dim for dim in target.summed if periods.holds_times(layout.axes[dim].index)]
        if name not in ("year", "month", "quarter") or not times or times[0] in target.varies_along:
            return None
        months = layout.times(times[0])
        return pd.Index((np.asarray(months.month) + 2) // 3 if name == "quarter" else getattr(months, name))
    groups = data.coords[name]
    if not groups.ndim or groups.chunks is not None or any(dim not in target.summed for dim in groups.dims):
        return None
    # The label of a dim says all that the labels of its other coordinates would.
    if name not in data.dims and any(dim in target.values.coords for dim in groups.dims):
        return None
    return data.get_index(name) if name in data.dims else pd.Index(align.native(np.ravel(groups.values)))


def _unless_of_all_the_steps(
    layout: Layout, target: Target, dim: Hashable, stamp: pd.Index, message: str
) -> Iterator[Check]:
    """The total of all the steps may bear one stamp too, so the sizes must show it to be that of a part."""
    times = layout.times(dim)
    zone = getattr(times, "tz", None)
    if zone and isinstance(stamp, pd.DatetimeIndex):
        stamp = (stamp if stamp.tz else stamp.tz_localize("UTC")).tz_convert(zone)
    in_year = np.asarray(times.year == stamp.year[0])
    in_month = in_year & np.asarray(times.month == stamp.month[0])
    at_stamp = layout.data.get_index(dim).isin(stamp)
    part = next((steps for steps in (in_year, in_month, at_stamp) if not steps.all()), at_stamp)
    if not 0 < part.sum() < len(part):
        return
    if target.margin.how == "sum" and "measure" not in layout.arguments:
        yield _if_of_the_part(layout, target, dim, part, message)
        return
    # The sizes cannot tell, but the stamp of a longer period is at one of its ends or in its middle.
    middle = times[len(times) // 2]
    is_central = abs(12 * (middle.year - stamp.year[0]) + middle.month - stamp.month[0]) <= 1
    if in_month.all():
        is_central = part[(len(part) - 1) // 2] or part[len(part) // 2]
    is_at_an_end = in_year.all() and (part[0] or part[-1])
    if not is_central and not is_at_an_end:
        yield Check(Doubt.TOTAL_SHARED_WIDELY, str, (message,))


def _if_of_the_part(layout: Layout, target: Target, dim: Hashable, part: Array, message: str) -> Check:
    """Give the message unless the totals are nearer to the sum of all the steps than to that of the part."""
    if target.margin.how != "sum" or "measure" in layout.arguments:
        return Check(Doubt.TOTAL_SHARED_WIDELY, str, (message,))

    data = reread(layout.data)
    in_part = data.isel({dim: np.flatnonzero(part)})
    sizes = (magnitude(target.values.variable), magnitude(in_part), magnitude(data))
    return Check(Doubt.TOTAL_SHARED_WIDELY, partial(_if_nearer_the_part, message), sizes)


def _if_nearer_the_part(message: str, totals: float, part: float, whole: float) -> str | None:
    return None if _if_nearer_the_whole(message, totals, part, whole) else message
