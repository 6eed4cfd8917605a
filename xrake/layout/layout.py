"""Match the labels of a call, once, and give its problem by position. A lazy input stays lazy."""

from __future__ import annotations

import copy
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import argument, either, keyword
from xrake.cf import bounds
from xrake.core.arrays import Array
from xrake.core.losses import find_loss
from xrake.correlations import Residuals
from xrake.errors import InputError
from xrake.interval import END, quantile
from xrake.labels import align, text
from xrake.labels.axes import Axis, as_aggregate, conform, default_aggregates, read_axes
from xrake.labels.numeric import numeric
from xrake.layout.aligned import OF_TOTALS, Aligned, AlignedMargin, IntervalScale, Options
from xrake.layout.groups import Grouping
from xrake.layout.identities import Identity
from xrake.layout.shared import shared_among
from xrake.layout.shares import dims_within, normalised_dims
from xrake.layout.targets import Target
from xrake.margin import LACKS_COMBINATIONS, Margin
from xrake.names import listed, twin
from xrake.options import PAST, Neighbours, Statement

_PER_ENTRY = ("weights", "lower", "upper", "measure", "variance", "same", "guess")
"""The arguments that give a number for each entry of the data."""


class Layout:
    """The axes, the margins and the per-entry arguments of a problem, all aligned.

    Attributes
    ----------
    is_default
        Whether the caller named no totals, so that the label 0 is taken for them.
    unsummed
        The dims that the caller has set aside, as draws or a batch.
    aggregate
        The aggregate label of each dim that has one, named or by default.
    axes
        Every dim of the data but `draws`.
    aggregated
        The dims that hold in-array aggregates.
    targets
        The separate margins.
    identities
        The margins that have a function. Those of several variables are the `Joint`'s.
    added_up
        The dims whose labels are summed, as opposed to only being tied by an identity.
    draw_source
        The array whose draws the others are matched with, if there are draws.
    summed
        The dims that some total sums over, or along which cells move together; the others are the `batch`.
    shared_within
        For each margin of shares, its dims that divide one problem into groups with a whole of their own.
    shared
        The dims whose labels share one measure.
    arguments
        The arrays of `_PER_ENTRY`, `hard` and `missing`, where given, in the data's order.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.draws = statement.draws
        self.unsummed = [self.draws, *statement.batch_dims]
        self.data = numeric(statement.data, "The data")
        self.is_sparse = align.is_sparse(self.data)
        self.loss = find_loss(statement.loss)

        self.is_default = (
            statement.aggregate is None and statement.hierarchy is None and not statement.has_margins
        )
        if self.is_default:
            self.aggregate = default_aggregates(self.data, self.unsummed)
        else:
            self.aggregate = dict(statement.aggregate or {})
        self.axes = read_axes(self.data, self.aggregate, statement.hierarchy or {}, self.draws)
        self.aggregated = [dim for dim, axis in self.axes.items() if axis.levels]
        self.targets = [
            Target(name, margin, statement, self.axes) for name, margin in statement.margins.items()
        ]
        self.identities = [
            Identity(name, margin, statement, {self.data.name: (self.data, self.axes)})
            for name, margin in ({} if statement.is_joint else statement.identities).items()
        ]
        self.draw_source = self._draw_source()
        if not self.aggregated and isinstance(statement.hard, Mapping) and statement.hard:
            dim, label = next(iter(statement.hard.items()))
            if dim in self.axes and isinstance(label, Hashable):
                raise InputError(
                    f"{argument('hard')} chooses among the totals, but no label is named as one. "
                    f"{as_aggregate(dim, label, {})}."
                )
        if not (self.aggregated or self.targets or self.identities or statement.is_joint):
            raise InputError(
                "There are no totals to rake to: no dim has the aggregate label 0, and there are no margins. Name "
                f"the labels that hold totals, as in {keyword('aggregate', {'cause': 'all'})}, or pass totals "
                f"{either('as margins', 'with --margin')}."
            )

        wholes = {
            target: normalised_dims(target, statement)
            for target in self.targets
            if target.margin.how == "share"
        }
        summed = {*self.aggregated, *self._coupled_dims()}
        for target, dims in wholes.items():
            summed.update(dims, target.varies_along - set(statement.batch_dims))
        for target in self.targets:
            summed.update(target.summed)
        self.added_up = summed | {dim for identity in self.identities for _, dim in identity.added_up}
        summed.update(*(identity.summed for identity in self.identities))
        self.summed = [dim for dim in self.axes if dim in summed]
        self.batch = [dim for dim in self.axes if dim not in summed]
        self.shared_within = {
            target.name: dims_within(target, dims, self.batch) for target, dims in wholes.items()
        }

        self.arguments: dict[str, xr.Variable] = {}
        self.shared = listed(statement.shared_measure)
        given = {name: getattr(statement, name) for name in _PER_ENTRY}
        given["measure"] = shared_among(statement.measure, self.data, self.shared, self.aggregated)
        for name, value in given.items():
            if value is not None and not isinstance(value, str):
                array = numeric(value, argument(name))
                # The measure of an aggregate is never read, and an ancestor that was added has no other spelling.
                is_lenient = name == "measure" or bool(statement.ancestors)
                variable = conform(array, self.axes, argument(name), [self.draws, END], is_lenient=is_lenient)
                if name == "measure":
                    variable = self._in_order_of_draws(variable, array, argument(name))
                self.arguments[name] = variable
        if statement.hard is not None:
            self.arguments["hard"] = self._hard_mask(statement.hard)
        if isinstance(statement.missing, xr.DataArray):
            self.arguments["missing"] = self._mask(statement.missing, "missing")

    def _coupled_dims(self) -> set[Hashable]:
        """The dims along which cells move together, although no total may sum over them."""
        statement = self.statement
        dims = set(listed(getattr(statement.smooth, "dims", None)))
        dims.update(getattr(statement.same, "dims", ()))
        if statement.weighting == "inverse_covariance":
            dims.update(dim for dim in self.axes if twin(dim) in getattr(statement.covariance, "dims", ()))
        for margin in statement.every_margin.values():
            dims.update(dim for dim in self.axes if twin(dim) in getattr(margin.covariance, "dims", ()))
        return dims - set(statement.batch_dims)

    def target(self, name: str) -> Target | Identity:
        targets: list[Target | Identity] = [*self.targets, *self.identities]
        return next(target for target in targets if target.name == name)

    def totals_of(self, target: Target | Identity) -> xr.Variable:
        """The values of a margin, with any draws in the order of the data's."""
        return self._in_order_of_draws(align.dense(target.values.variable), target.values, target.what)

    def with_totals(self, margins: Mapping[str, Margin]) -> Layout:
        """Take other numbers for the margins, on the same labels."""
        layout = copy.copy(self)
        layout.statement = replace(self.statement, margins=dict(margins))
        layout.targets = [target.with_totals(margins[target.name]) for target in self.targets]
        return layout

    def aligned(self, is_lazy: bool = False) -> Aligned:
        """Give the problem by position. Chunked labels are read now, unless it `is_lazy`."""
        statement = self.statement
        options = Options(
            loss=self.loss,
            masks=statement.masks,
            consistency_tol=statement.consistency_tol,
            unreachable="raise" if statement.unreachable == "crop" else statement.unreachable,
            uncovered=statement.uncovered,
            weighting=statement.weighting,
            couplings=tuple(statement.couplings),
            smooth=statement.smooth if isinstance(statement.smooth, Neighbours) else None,
            shrink=getattr(statement.covariance, "shrink", None),
            selection=statement.hard if isinstance(statement.hard, dict) else None,
            shared=tuple(self.shared),
            intervals={
                name: IntervalScale(
                    quantile(interval.confidence),
                    interval.scale or ("linear" if name in statement.identities else None),
                )
                for name, interval in statement.intervals.items()
            },
        )
        draw_axis = None
        if (source := self.draw_source) is not None:
            draw_axis = Axis(self.draws, source.sizes[self.draws], source.get_index(self.draws))
        known: dict[Grouping, xr.Variable] = {}
        return Aligned(
            options,
            self.axes,
            self.summed,
            self.data.variable,
            [self._aligned_margin(target, known, is_lazy) for target in self.targets]
            + [identity.aligned(self.totals_of(identity)) for identity in self.identities],
            self.arguments | self._covariance(),
            draw_axis,
            self.shared_within,
            frozenset(self.data.coords),
        )

    def _aligned_margin(
        self, target: Target, known: dict[Grouping, xr.Variable], is_lazy: bool
    ) -> AlignedMargin:
        """Groupings that are alike share their codes, which are added to those that are `known`."""
        codes = {}
        strangers = {}
        for dim, grouping in target.groupings.items():
            first = next((other for other in known if other.is_like(grouping)), grouping)
            waits = is_lazy and first.source.chunks is not None
            if first not in known:
                known[first] = first.chunked_codes() if waits else first.codes
            codes[dim] = known[first]
            if not waits:
                strangers[dim] = first.matched.strangers
        values = self.totals_of(target)
        arrays = {name: values if name == "values" else target.own(name) for name in OF_TOTALS}
        lacks_combinations = target.values.encoding.get(LACKS_COMBINATIONS, False)
        lacking = [dim for dim, found in codes.items() if found.chunks is not None or found.values.min() < 0]
        lacking += [dim for dim, found in target.kept.items() if found.min() < 0]
        return AlignedMargin(
            name=target.name,
            what=target.what,
            how=target.margin.how,
            axes=target.axes,
            arrays={name: array for name, array in arrays.items() if array is not None},
            kept=target.kept,
            codes=codes,
            new=target.new,
            shares=target.shares,
            coefficients=target.coefficients,
            split=bool(target.margin.split),
            strangers=strangers,
            lacking=tuple(target.axes if lacks_combinations else lacking),
            lacks_combinations=lacks_combinations,
        )

    def _covariance(self) -> dict[str, xr.Variable]:
        """The covariance, or the errors of `Residuals`, in the data's order."""
        given = self.statement.covariance
        if given is None:
            return {}
        if isinstance(given, Residuals):
            errors = given.errors
            assert isinstance(errors, xr.DataArray)
            if lacking := [dim for dim in self.summed if dim not in errors.dims]:
                raise InputError(
                    f"The errors of Residuals lack the dims {text.labels(lacking)}. Give each entry its own."
                )
            return {"errors": conform(errors, self.axes, "The errors of Residuals", free=[PAST])}

        array = numeric(given, "covariance")
        twins: dict[Hashable, Axis] = {
            twin(dim): axis for dim, axis in self.axes.items() if twin(dim) in array.dims
        }
        needed = list(self.summed) + [dim for dim in self.batch if twin(dim) in twins]
        if not twins or not set(needed) <= set(array.dims) <= {*self.axes, *twins}:
            raise InputError(
                f"{argument('covariance')} has the dims {text.labels(array.dims)}, but needs "
                f"{', '.join(map(repr, needed))}, and the twins of some, such as {twin((needed or self.dims)[0])!r}. "
                f"For independent values, pass {keyword('variance')} instead."
            )
        return {"covariance": conform(array, self.axes | twins, "covariance")}

    @property
    def dims(self) -> list[Hashable]:
        return list(self.axes)

    @cached_property
    def is_lazy(self) -> bool:
        """Whether a chunked array takes part."""
        if self.is_sparse or "dask" not in sys.modules:
            return False
        covariance = self.statement.covariance
        arrays = [self.data, getattr(covariance, "errors", covariance), *self.arguments.values()]
        for target in self.targets:
            arrays.extend(vars(target.margin).values())
            arrays.extend(grouping.source for grouping in target.groupings.values())
        return any(getattr(array, "chunks", None) is not None for array in arrays)

    def times(self, dim: Hashable) -> pd.Index:
        """A time inside each step of a dim."""
        return bounds.middles(self.data.coords.variables[dim])

    def _draw_source(self) -> xr.DataArray | None:
        """Find the first array that has the draws: the data, or else a margin, or else the measure."""
        if self.draws is None:
            return None
        arrays = [self.data] + [target.values for target in self.targets]
        arrays += [
            own.values for own in self.statement.identities.values() if isinstance(own.values, xr.DataArray)
        ]
        if isinstance(self.statement.measure, xr.DataArray):
            arrays.append(self.statement.measure)
        with_draws = [array for array in arrays if self.draws in array.dims]
        if not with_draws and self.statement.is_joint:
            return None
        if not with_draws:
            raise InputError(
                f"{keyword('draws', self.draws)} is not a dim of the data: {text.labels(self.data.dims)}."
            )
        source = with_draws[0]
        if source.sizes[self.draws] < 2:
            raise InputError(
                f"There is only one draw along {self.draws!r}, and a variance needs two or more. Select that draw "
                f"and leave out {keyword('draws')}."
            )
        return source

    def _in_order_of_draws(self, variable: xr.Variable, array: xr.DataArray, what: str) -> xr.Variable:
        """Put the draws of a variable, whose labels the `array` has, in the order of the data's."""
        dim = self.draws
        if self.draw_source is None or dim not in variable.dims:
            return variable
        labels = align.index_of(self.draw_source, dim, "The data")
        count = self.draw_source.sizes[dim]
        found = align.positions(array, dim, labels, count, what)
        lacks_a_draw = found is not None and (found < 0).any()
        if variable.sizes[dim] != count or lacks_a_draw:
            raise InputError(
                f"The {variable.sizes[dim]:,} draws of {what} along {dim!r} are not the {count:,} of the data. "
                "Select the same ones in both."
            )
        return align.reorder(variable, {dim: found})

    def _mask(self, mask: xr.DataArray, name: str) -> xr.Variable:
        """Put a boolean argument in the data's order."""
        if mask.dtype.kind == "b":
            mask = numeric(mask, name)
        if mask.dtype != bool:
            raise InputError(
                f"{argument(name)} must be boolean, not {mask.dtype}. Compare it first, as in {name}=flags == 1."
            )
        return conform(mask, self.axes, name, fill=False)

    def _hard_mask(self, hard: object) -> xr.Variable:
        """Turn any form of the argument `hard` into a boolean array in the data's order."""
        if isinstance(hard, bool | np.bool_):
            return xr.Variable((), bool(hard))
        if isinstance(hard, xr.DataArray):
            return self._mask(hard, "hard")
        if isinstance(hard, Mapping):
            return self._union([hard])
        if isinstance(hard, list | tuple) and all(isinstance(item, Mapping) for item in hard):
            return self._union(hard)
        raise InputError(
            f"hard={hard!r} is not a selection such as {{'county': 0}}, a list of them, "
            "a boolean DataArray, True or False."
        )

    def _union(self, selections: Sequence[Mapping[Hashable, object]]) -> xr.Variable:
        """Mark the entries that any of the selections picks, over the dims that any of them names."""
        picks = []
        sizes = {}
        for selection in selections:
            pick = {
                dim: select(self.axes, dim, labels, argument("hard")) for dim, labels in selection.items()
            }
            picks.append(pick)
            sizes.update({dim: self.axes[dim].size for dim in pick})
        chosen = np.zeros(list(sizes.values()), bool)
        for pick in picks:
            # A selection takes the whole of a dim that it does not name.
            block = [np.ravel(pick.get(dim, range(size))) for dim, size in sizes.items()]
            chosen[np.ix_(*block)] = True
        return xr.Variable(list(sizes), chosen)


def select(axes: Mapping[Hashable, Axis], dim: Hashable, labels: object, what: str) -> Array:
    """Find the positions that ``.sel({dim: labels})`` picks."""
    if dim not in axes:
        raise InputError(f"{what} selects on {dim!r}, which is not among the dims {text.labels(axes)}.")
    axis = axes[dim]
    index = axis.index

    # One plain label is the usual case, and pandas finds it much faster than xarray.
    if isinstance(labels, int | str) and index is not None and index.dtype.kind in "iuO" and labels in index:
        position = index.get_loc(labels)
        if isinstance(position, int):
            return np.array(position)

    positions = xr.DataArray(np.arange(axis.size), dims=[dim])
    try:
        if index is not None:
            positions = positions.assign_coords(align.coordinate(dim, index))
        found = positions.sel({dim: labels}).values
    except (KeyError, IndexError, TypeError, ValueError):
        found = np.zeros(0, int)
    if found.size == 0:
        raise InputError(
            f"{what} selects {dim}={text.label(labels)}, but the labels of {dim!r} are "
            f"{text.labels(axis.label(np.arange(axis.size)))}."
        )
    return found
