"""One separate margin, with its labels matched to the data's."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrake.advice import argument, either, keyword
from xrake.cf import periods
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.interval import END
from xrake.labels import align, text
from xrake.labels.axes import Axis, conform
from xrake.labels.codes import Overlaps
from xrake.labels.numeric import numeric
from xrake.layout.groups import Grouping, by_key, find_grouping
from xrake.margin import Margin
from xrake.names import twin
from xrake.options import Statement


class Target:
    """A margin whose dims are each known to be kept from the data, a grouping, or new.

    Attributes
    ----------
    what
        The margin's name in messages.
    values
        Its totals; all NaN if it has only bounds.
    axes
        Its own dims and labels, apart from the draws.
    kept
        For each dim of the data that it keeps, the margin's position for each of the data's labels, or -1.
    groupings
        Its dims whose labels are groups of cells.
    new
        Its dims that only the coefficients have, and those of `shares`.
    shares
        For each dim on which its cells cut across the data's, the share of each of those in each of its own.
    coefficients
        Its coefficients, in the data's order and, along the new dims, in its own.
    summed
        The dims of the data that it does not keep.
    """

    def __init__(
        self, name: str, margin: Margin, statement: Statement, axes: Mapping[Hashable, Axis]
    ) -> None:
        self.name = name
        self.margin = margin
        self.what = f"margin {name!r}"
        self.values = self._values()
        dims = [dim for dim in self.values.dims if dim != statement.draws]
        self.axes: dict[Hashable, Axis] = {}
        for dim in dims:
            index = align.index_of(self.values, dim, self.what)
            self.axes[dim] = Axis(dim, self.values.sizes[dim], index)

        by = margin.by or {}
        unused = set(by) - {by_key(dim, by) for dim in dims}
        if unused:
            raise InputError(
                f"{argument('by')} names {text.labels(unused)}, but the dims of {self.what} are {text.labels(dims)}."
            )
        self.kept: dict[Hashable, Array] = {}
        self.groupings: dict[Hashable, Grouping] = {}
        self.shares: dict[Hashable, Overlaps] = {}
        self.new: list[Hashable] = []
        for dim in dims:
            self._classify(dim, statement.data, axes)

        self.coefficients = self._coefficients(axes)
        self.summed = [dim for dim in axes if dim not in self.kept]

    def _values(self) -> xr.DataArray:
        """Check the totals. If there are only bounds, make NaN totals with their dims and labels."""
        margin = self.margin
        if margin.values is not None:
            return numeric(margin.values, self.what)
        given = [bound for bound in (margin.lower, margin.upper) if bound is not None]
        bounds = [numeric(bound, f"A bound of {self.what}") for bound in given]
        sizes: dict[Hashable, int] = {}
        coords = {}
        for bound in bounds:
            sizes.update(bound.sizes)
            coords.update({dim: bound[dim].variable for dim in bound.dims if dim in bound.coords})
        values = np.full(tuple(sizes.values()), np.nan)
        return xr.DataArray(values, coords, tuple(sizes), attrs=bounds[0].attrs)

    def _classify(self, dim: Hashable, data: xr.DataArray, axes: Mapping[Hashable, Axis]) -> None:
        """Enter one of the margin's dims in `new`, `groupings` or `kept`."""
        by = self.margin.by or {}
        coefficient_dims = getattr(self.margin.coefficients, "dims", ())
        if isinstance(by.get(dim), Overlaps):
            self.shares[dim] = by[dim]
            self.new.append(dim)
            return
        if dim not in axes and dim not in by and dim in coefficient_dims:
            self.new.append(dim)
            return
        grouping = find_grouping(dim, by, data, axes, self.values, self.what)
        if grouping is not None:
            self.groupings[dim] = grouping
        elif dim in axes:
            self.kept[dim] = self._match_kept(dim, axes[dim])
        else:
            times = [other for other, axis in axes.items() if periods.holds_times(axis.index)]
            if times and dim in (
                "year",
                "month",
                "season",
                "quarter",
                "dayofyear",
                "day",
                "hour",
                "dayofweek",
            ):
                raise InputError(
                    f"The dim {dim!r} of {self.what} is not a dim or coordinate of the data. For totals by {dim}, "
                    + either(
                        f"write xrake.Margin(totals, by='{times[0]}.{dim}')", f"add --by {times[0]}.{dim}"
                    )
                    + "."
                )
            raise InputError(
                f"The dim {dim!r} of {self.what} is not a dim or coordinate of the data "
                f"({text.labels({**data.sizes, **data.coords})}). Rename it, say which cells belong to each of its "
                "labels with "
                + either(f"xrake.Margin(..., by={{{dim!r}: labels}})", f"--by {dim}=FILE:VAR")
                + f", or name it in {keyword('draws')}. For one problem for each of its labels, pass "
                f"{keyword('batch', dim)}."
            )

    def _match_kept(self, dim: Hashable, axis: Axis) -> Array:
        """Find each label of the data's `axis` in the margin. At least one must be there."""
        found = align.positions(self.values, dim, axis.index, axis.size, self.what)
        if found is None:
            return np.arange(axis.size)
        if (found < 0).all():
            theirs = self.axes[dim].index
            hint = periods.hint(dim, theirs) if periods.holds_times(axis.index) else ""
            raise InputError(
                f"On {dim!r}, none of the labels of {self.what} ({text.labels(theirs)}) is "
                f"among the data's ({text.labels(axis.index)}).{hint}"
            )
        return found

    def _coefficients(self, axes: Mapping[Hashable, Axis]) -> xr.Variable | None:
        """Align the coefficients. A label of a new dim that they lack gets zeros."""
        if self.margin.coefficients is None:
            return None
        what = f"The coefficients of {self.what}"
        array = numeric(self.margin.coefficients, what)
        variable = conform(array, axes, what, free=self.new)
        order = {}
        for dim in self.new:
            axis = self.axes[dim]
            order[dim] = align.positions(array, dim, axis.index, axis.size, what)
        return align.reorder(variable, order, 0.0)

    def own(self, name: str) -> xr.Variable | None:
        """Give one of the margin's per-total arguments, such as its weights, in the margin's order."""
        value = getattr(self.margin, name)
        if value is None:
            return None
        what = f"{name} of {self.what}"
        array = numeric(value, what)
        if name != "covariance":
            return align.dense(conform(array, self.axes, what, free=[END]))
        twins: dict[Hashable, Axis] = {
            twin(dim): axis for dim, axis in self.axes.items() if {dim, twin(dim)} <= set(array.dims)
        }
        if not twins:
            raise InputError(
                f"The {what} has the dims {text.labels(array.dims)}, but needs some of {text.labels(self.axes)} with "
                "their twins, whose names end in _2. For independent totals, give a variance instead."
            )
        return align.dense(conform(array, {**self.axes, **twins}, what))

    def with_totals(self, margin: Margin) -> Target:
        """Take other numbers on the same labels, which stay matched."""
        target = copy.copy(self)
        target.margin = margin
        target.values = target._values()
        return target

    @property
    def varies_along(self) -> set[Hashable]:
        """The dims along which its groups or its coefficients differ."""
        dims = {shares.dim for shares in self.shares.values()}
        for grouping in self.groupings.values():
            dims.update(grouping.source.dims)
        if self.coefficients is not None:
            dims.update(self.coefficients.dims)
        return dims
