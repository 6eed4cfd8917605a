"""A problem by position, which every route takes. It is plain data, and can be sliced.

All labels have been matched. Each `Axis` keeps its own only to name an entry in a message.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrake.core.arrays import Array
from xrake.core.losses import Loss
from xrake.labels import align
from xrake.labels.axes import Axis
from xrake.labels.codes import Overlaps
from xrake.layout.expression import Expression
from xrake.layout.stack import Stack
from xrake.options import Neighbours, Uncovered, Unreachable

Key = Any
"""The name of an array: 'data', a keyword, (margin, field) for a margin's own, or (margin, 'by', dim)."""

Positions = Mapping[Hashable, Array]
"""For each dim that is cut, the positions of a part in the whole."""

OF_TOTALS = ("values", "weights", "variance", "covariance", "lower", "upper")
"""The fields of a margin that lie on its own dims."""


def is_of_totals(key: Key) -> bool:
    """Whether an array lies on a margin's dims or those of its function, as opposed to the data's."""
    return isinstance(key, tuple) and key[1] in (*OF_TOTALS, "operand")


class IntervalScale(NamedTuple):
    """How the two ends that stand in a `variance` are read."""

    z: float
    scale: str | None


@dataclass(frozen=True)
class Options:
    """The arguments of a problem that are no arrays, with their defaults settled.

    Attributes
    ----------
    masks
        Whether every NaN cell does not exist, as opposed to being unknown.
    weighting, couplings
        The word that takes the weights from the uncertainty; the arguments that make the cells move together.
    shrink
        That of `Residuals`, if there are past errors.
    selection
        `hard`, if it is one selection of labels.
    refuses_nan
        Whether a NaN cell is an unknown that the route cannot impute.
    shared
        The dims whose labels share one measure.
    intervals
        For the data, under None, and for each margin whose `variance` holds the two ends of an interval.
    """

    loss: Loss
    masks: bool = True
    consistency_tol: float = 1e-6
    unreachable: Unreachable = "raise"
    uncovered: Uncovered = "keep"
    weighting: str | None = None
    couplings: tuple[str, ...] = ()
    smooth: Neighbours | None = None
    shrink: float | str | None = None
    selection: Mapping[Hashable, object] | None = None
    refuses_nan: bool = False
    shared: tuple[Hashable, ...] = ()
    intervals: Mapping[str | None, IntervalScale] = field(default_factory=dict)

    @property
    def uncovered_factor(self) -> float:
        """What multiplies the cells that lie under no total."""
        return {"keep": 1.0, "zero": 0.0, "nan": math.nan}[self.uncovered]


@dataclass(frozen=True, eq=False)
class AlignedMargin:
    """A margin, each of whose dims is `kept` from the data, is a grouping with `codes`, or is `new`.

    Attributes
    ----------
    what
        Its name in messages.
    axes
        Its own dims, apart from the draws.
    arrays
        Those of `OF_TOTALS` that it has. The values are all NaN if it has only bounds.
    kept
        For each dim of the data that it keeps, its position for each of the data's, or -1.
    codes
        For each grouping, its position for each cell, or -1.
    new
        The dims that only the coefficients have, and those of `shares`.
    shares
        For each dim on which its cells cut across the data's, the share of each of those in each of its own.
    coefficients
        In the data's order and, along the new dims, in its own.
    strangers
        For each grouping, some labels of cells that it lacks.
    lacking
        The dims on which some cells may have no label of its.
    lacks_combinations
        Whether its NaN totals stand for combinations of labels that its table had no row for.
    expression
        The linear function whose results are the totals, if they are no plain sums.
    variable
        Among several variables, the one whose cells it sums.
    """

    name: str
    what: str
    how: str
    axes: dict[Hashable, Axis]
    arrays: dict[str, xr.Variable]
    kept: dict[Hashable, Array] = field(default_factory=dict)
    codes: dict[Hashable, xr.Variable] = field(default_factory=dict)
    new: list[Hashable] = field(default_factory=list)
    shares: dict[Hashable, Overlaps] = field(default_factory=dict)
    coefficients: xr.Variable | None = None
    split: bool = False
    strangers: dict[Hashable, Array] = field(default_factory=dict)
    lacking: tuple[Hashable, ...] = ()
    lacks_combinations: bool = False
    expression: Expression | None = None
    variable: Hashable = None

    @property
    def values(self) -> xr.Variable:
        return self.arrays["values"]

    @property
    def is_weighted(self) -> bool:
        """Whether its totals are anything but plain sums of cells."""
        return self.coefficients is not None or bool(self.shares) or self.expression is not None

    @property
    def is_bounded(self) -> bool:
        return "lower" in self.arrays or "upper" in self.arrays

    @property
    def is_uncertain(self) -> bool:
        return "variance" in self.arrays or "covariance" in self.arrays

    @property
    def is_hard(self) -> bool:
        """Whether every total is known to be hard, without computing a chunked weight."""
        weights = self.arrays["weights"]
        return weights.chunks is None and bool((weights.values == np.inf).all())

    @property
    def varies_along(self) -> set[Hashable]:
        """The dims along which its groups or its coefficients differ."""
        dims = {shares.dim for shares in self.shares.values()}
        for codes in self.codes.values():
            dims.update(codes.dims)
        if self.coefficients is not None:
            dims.update(self.coefficients.dims)
        if self.expression is not None:
            dims.update(self.expression.varies_along)
        return dims

    def result_axes(self, axes: Mapping[Hashable, Axis]) -> dict[Hashable, Axis]:
        """Give its axes in a result: the data's where the labels are the same, and otherwise its own, renamed."""
        result = {}
        for dim, own in self.axes.items():
            found = self.kept.get(dim)
            if found is not None and len(found) == own.size and (found >= 0).all():
                result[dim] = axes[dim]
            else:
                result[dim] = replace(own, dim=f"{dim}_{self.name}")
        return result

    def variables(self) -> dict[Key, xr.Variable]:
        found: dict[Key, xr.Variable] = {(self.name, name): array for name, array in self.arrays.items()}
        if self.coefficients is not None:
            found[self.name, "coefficients"] = self.coefficients
        if self.expression is not None:
            found |= {
                (self.name, "operand", number): own for number, own in enumerate(self.expression.operands)
            }
        return found | {(self.name, "by", dim): codes for dim, codes in self.codes.items()}

    def with_variables(self, variables: Mapping[Key, xr.Variable]) -> AlignedMargin:
        expression = self.expression
        if expression is not None:
            operands = [
                variables.get((self.name, "operand", n), own) for n, own in enumerate(expression.operands)
            ]
            expression = replace(expression, operands=operands)
        return replace(
            self,
            expression=expression,
            arrays={name: variables.get((self.name, name), array) for name, array in self.arrays.items()},
            codes={dim: variables.get((self.name, "by", dim), codes) for dim, codes in self.codes.items()},
            coefficients=variables.get((self.name, "coefficients"), self.coefficients),
        )

    def following(self, axes: Mapping[Hashable, Axis]) -> AlignedMargin:
        """Take the data's order along some dims that it keeps. A label that it lacks gets NaN."""
        order = {
            dim: self.kept[dim] for dim in axes if not align.is_identity(self.kept[dim], self.axes[dim].size)
        }
        arrays = {
            name: align.reorder(array, {dim: found for dim, found in order.items() if dim in array.dims})
            for name, array in self.arrays.items()
        }
        return replace(self._along(axes), arrays=arrays)

    def _along(self, axes: Mapping[Hashable, Axis]) -> AlignedMargin:
        kept = {dim: np.arange(axis.size) for dim, axis in axes.items()}
        return replace(self, axes=self.axes | dict(axes), kept=self.kept | kept)

    def _over(self, at: Positions) -> AlignedMargin:
        """Keep all the totals, over only some of the cells."""
        kept = {dim: found[at[dim]] if dim in at else found for dim, found in self.kept.items()}
        shares = {
            dim: Overlaps(own.dim, own.matrix[:, at[own.dim]]) if own.dim in at else own
            for dim, own in self.shares.items()
        }
        return replace(self, kept=kept, shares=shares)


@dataclass(frozen=True, eq=False)
class Aligned:
    """The cells, their arguments and their totals, as arrays in one order. They may be chunked.

    Attributes
    ----------
    axes
        Every dim of the data but that of the draws.
    summed
        The dims that lie within one problem. The others are the `batch`.
    arguments
        The arrays on the data's dims, by keyword. The errors of `Residuals` are "errors".
    draw_axis
        The draws, if the data or a margin has some.
    shared_within
        For each margin of shares, its dims that divide one problem into groups with a whole of their own.
    names
        Those of the data's coordinates, which the result must leave to them.
    stack
        If there are several variables, how they lie along the first dim.
    """

    options: Options
    axes: dict[Hashable, Axis]
    summed: list[Hashable]
    data: xr.Variable
    margins: list[AlignedMargin]
    arguments: dict[str, xr.Variable] = field(default_factory=dict)
    draw_axis: Axis | None = None
    shared_within: dict[str, list[Hashable]] = field(default_factory=dict)
    names: frozenset[Hashable] = frozenset()
    stack: Stack | None = None

    @property
    def every_axis(self) -> dict[Hashable, Axis]:
        """The axes, with those that are stacked."""
        return self.axes if self.stack is None else self.axes | self.stack.axes

    @property
    def loss(self) -> Loss:
        return self.options.loss

    @property
    def dims(self) -> list[Hashable]:
        return list(self.axes)

    @cached_property
    def batch(self) -> list[Hashable]:
        return [dim for dim in self.axes if dim not in self.summed]

    @cached_property
    def aggregated(self) -> list[Hashable]:
        """The dims that hold aggregates inside the array."""
        return [dim for dim, axis in self.axes.items() if axis.levels]

    @property
    def draws(self) -> Hashable | None:
        """The dim of the draws."""
        return None if self.draw_axis is None else self.draw_axis.dim

    @property
    def is_sparse(self) -> bool:
        return align.is_sparse(self.data)

    @property
    def has_shares(self) -> bool:
        return any(margin.how == "share" for margin in self.margins)

    @property
    def has_uncertain_data(self) -> bool:
        """Whether the data itself comes with an uncertainty."""
        return self.draws in self.data.dims or not self.arguments.keys().isdisjoint(
            ("variance", "covariance", "errors")
        )

    @property
    def is_uncertain(self) -> bool:
        """Whether the data or any margin does."""
        has_draws = self.draw_axis is not None
        return has_draws or self.has_uncertain_data or any(margin.is_uncertain for margin in self.margins)

    @property
    def is_shrunk(self) -> bool:
        """Whether a sample covariance is shrunk toward its diagonal."""
        of_draws = self.options.weighting == "inverse_covariance" and self.draw_axis is not None
        return of_draws or "errors" in self.arguments

    @property
    def has_chi_square(self) -> bool:
        """Whether the weights are the inverse of the uncertainty, and every cell is free to follow its own."""
        are_tied = self.options.smooth is not None or "same" in self.arguments
        return (
            bool(self.options.weighting) and not are_tied and not any(margin.split for margin in self.margins)
        )

    @cached_property
    def variables(self) -> dict[Key, xr.Variable]:
        """Every array."""
        found: dict[Key, xr.Variable] = {"data": self.data, **self.arguments}
        for margin in self.margins:
            found |= margin.variables()
        return found

    def with_variables(self, variables: Mapping[Key, xr.Variable]) -> Aligned:
        """Put these arrays in the place of its own."""
        return replace(
            self,
            data=variables.get("data", self.data),
            arguments={name: variables.get(name, array) for name, array in self.arguments.items()},
            margins=[margin.with_variables(variables) for margin in self.margins],
        )

    def joined(self, dims: Iterable[Hashable]) -> Aligned:
        """Make one problem of those along some dims of the batch."""
        summed = {*self.summed, *dims}
        return replace(self, summed=[dim for dim in self.axes if dim in summed])

    def in_batch_order(self) -> Aligned:
        """Give the margins the data's order along the batch, so that a part of one lines up with that of the other."""
        axes = {dim: self.axes[dim] for dim in self.batch}
        return replace(self, margins=[margin.following(axes) for margin in self.margins])

    def cuts(self, key: Key, dim: Hashable) -> bool:
        """Whether a part along a dim has only a part of an array. A total stays whole, however few cells are left."""
        return not is_of_totals(key) or dim in self.batch

    def isel(self, at: Positions) -> Aligned:
        """Take some problems of the batch, or some cells of each. Along those dims no aggregate is left."""
        whole = self.in_batch_order() if any(dim in self.batch for dim in at) else self
        arrays = {
            key: variable.isel(
                {dim: at[dim] for dim in variable.dims if dim in at and self.cuts(key, dim)}
            ).data
            for key, variable in whole.variables.items()
        }
        return whole.part(arrays, at)

    def part(self, arrays: Mapping[Key, Array], at: Positions) -> Aligned:
        """Do as `isel`, for a problem `in_batch_order` whose `arrays` are cut already."""
        axes = {dim: self.axes[dim].take(positions) for dim, positions in at.items()}
        of_batch = {dim: axis for dim, axis in axes.items() if dim in self.batch}
        of_cells = {dim: positions for dim, positions in at.items() if dim not in self.batch}
        margins = [margin._along(of_batch)._over(of_cells) for margin in self.margins]
        variables = {key: xr.Variable(self.variables[key].dims, values) for key, values in arrays.items()}
        return replace(self, axes=self.axes | axes, margins=margins).with_variables(variables)

    def outline(self) -> Aligned:
        """Leave out the values, so that all the tasks can share it. Each makes its own `part`."""
        return self.with_variables(
            {
                key: xr.Variable(array.dims, np.zeros((0,) * array.ndim))
                for key, array in self.variables.items()
            }
        )
