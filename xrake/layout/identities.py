"""A margin whose totals are those of a linear function of the cells, with its labels matched."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrake.advice import keyword
from xrake.cf import units
from xrake.errors import InputError
from xrake.interval import END
from xrake.labels import align, text
from xrake.labels.axes import Axis
from xrake.labels.numeric import numeric
from xrake.layout.aligned import OF_TOTALS, AlignedMargin
from xrake.layout.standin import Recorder, StandIn, Variables, value_of
from xrake.margin import Margin
from xrake.names import twin
from xrake.options import Statement

Variable = tuple[xr.DataArray, Mapping[Hashable, Axis]]
"""The data of one variable, with its axes."""


class Identity:
    """The function of a margin, called once.

    Attributes
    ----------
    values
        The totals, at each position of the function's result.
    axes
        The dims and the labels of that result.
    summed
        The dims of the data that lie within one of its problems.
    added_up
        The name and the dim of each variable that it sums over all its labels.
    """

    def __init__(
        self, name: str, margin: Margin, statement: Statement, variables: Mapping[Hashable, Variable]
    ) -> None:
        self.name = name
        self.margin = margin
        self.what = f"margin {name!r}"
        self._statement = statement
        self._data_axes = {dim: axis for _, axes in variables.values() for dim, axis in axes.items()}

        source = statement.data if statement.dataset is None else statement.dataset
        leaves = {
            dim: axis.leaves for dim, axis in self._data_axes.items() if axis.levels and dim in source.dims
        }
        source = source.isel({dim: found[found < source.sizes[dim]] for dim, found in leaves.items()})
        recorder = Recorder(self.what, source, statement.batch_dims)
        cells = {key: _stand_in(recorder, key, *variable) for key, variable in variables.items()}
        assert margin.of is not None
        result = margin.of(Variables(recorder, cells) if statement.is_joint else next(iter(cells.values())))
        if not isinstance(result, StandIn) or value_of(result).recorder is not recorder:
            recorder.refuse(
                f"must return a term made from its own argument, and returns a {type(result).__name__}"
            )
        value = value_of(result)
        self.expression = recorder.expression(value)
        self.added_up = recorder.added_up
        self.axes = {dim: Axis(dim, size, value.frame.indexes.get(dim)) for dim, size in value.sizes.items()}
        self.summed = [
            dim for dim in self._data_axes if dim in self.expression.joined or dim not in self.axes
        ]
        self._check(value.sizes)

        given = None if margin.values is None else numeric(margin.values, self.what)
        totals = (
            xr.Variable((), np.nan) if given is None else self._conformed(given, self.what, [statement.draws])
        )
        totals = totals.set_dims({**totals.sizes, **value.sizes})
        coords = value.frame.drop_vars(
            [key for key in value.frame.coords if key not in value.frame.xindexes]
        ).coords
        self.values = xr.DataArray(totals, coords, attrs=getattr(given, "attrs", None))
        if given is not None and statement.draws in given.indexes:
            self.values = self.values.assign_coords(align.own_coordinate(given, statement.draws))

    def _check(self, sizes: Mapping[Hashable, int]) -> None:
        statement = self._statement
        if joined := [dim for dim in statement.batch_dims if dim in self.summed]:
            raise InputError(
                f"The function of {self.what} joins the labels of {joined[0]!r}, which {keyword('batch')} keeps apart."
            )
        if any(statement.draws in operand.dims for operand in self.expression.operands):
            raise InputError(
                f"An array in the function of {self.what} has draws. Move it into the totals, or rake it too."
            )

    def _conformed(self, array: xr.DataArray, what: str, free: list[Hashable]) -> xr.Variable:
        """Put an array in the order of the totals, with NaN for the labels that it lacks."""
        order = {}
        for dim in array.dims:
            axis = self.axes.get(dim) or next(
                (own for key, own in self.axes.items() if twin(key) == dim), None
            )
            if axis is None and dim not in free:
                raise InputError(
                    f"{what} has the dim {dim!r}, but the function gives totals over "
                    f"{text.labels(self.axes) or 'no dim'}."
                )
            if axis is not None:
                order[dim] = found = align.positions(array, dim, axis.index, axis.size, what)
                if found is not None and (
                    not what.startswith(("weights", "variance", "covariance")) or (found < 0).all()
                ):
                    self._refuse_strangers(array, dim, found, what)
        return align.reorder(align.dense(array.variable.to_base_variable()), order)

    def _refuse_strangers(self, array: xr.DataArray, dim: Hashable, found: np.ndarray, what: str) -> None:
        """A label that neither the function nor the data has may be misspelt."""
        labels = array.get_index(dim)
        known = getattr(self._data_axes.get(dim), "index", None)
        is_stranger = ~np.isin(np.arange(len(labels)), found) & ~labels.isin([] if known is None else known)
        is_skipped = self._statement.unreachable == "skip" or array.isel({dim: is_stranger}).isnull().all()
        if (found < 0).all() or not is_skipped:
            raise InputError(
                f"On {dim!r}, {what} has the labels {text.labels(labels[is_stranger] if is_stranger.any() else labels)}, "
                f"and its function gives {text.labels(self.axes[dim].index)}. Spell them alike, or drop them."
            )

    def aligned(self, values: xr.Variable) -> AlignedMargin:
        """Give it by position, with these totals."""
        arrays = {"values": values}
        for name in OF_TOTALS[1:]:
            if (given := getattr(self.margin, name)) is not None:
                what = f"{name} of {self.what}"
                arrays[name] = self._conformed(numeric(given, what), what, [END])
        kept = {
            dim: np.arange(axis.size)
            for dim, axis in self.axes.items()
            if dim in self._data_axes and _are_alike(axis, self._data_axes[dim])
        }
        new = [dim for dim in self.axes if dim not in kept]
        return AlignedMargin(
            self.name, self.what, "sum", self.axes, arrays, kept, new=new, expression=self.expression
        )


def _stand_in(
    recorder: Recorder, name: Hashable, data: xr.DataArray, axes: Mapping[Hashable, Axis]
) -> StandIn:
    coords = data.coords.to_dataset().drop_dims(
        [dim for dim in data.dims if dim not in axes], errors="ignore"
    )
    coords = coords.isel({dim: axis.leaves for dim, axis in axes.items() if axis.levels})
    return recorder.cells(
        name, coords.coords, {dim: len(axis.leaves) for dim, axis in axes.items()}, units.of(data)
    )


def _are_alike(first: Axis, second: Axis) -> bool:
    if first.index is None or second.index is None:
        return first.index is second.index and first.size == second.size
    return first.index.equals(second.index)
