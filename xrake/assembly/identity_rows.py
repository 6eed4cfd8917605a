"""The rows of a margin whose totals are a linear function of the cells: z = M x + c.

Each step of the function is followed through a few *terms*. A term says, for each cell, to which position it goes and
by what factor. Its arrays broadcast to the grid, so a sum along an axis costs nothing until the rows are stored.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xrake.advice import keyword
from xrake.assembly.grid import Grid
from xrake.assembly.margin_rows import MarginRows
from xrake.core.arrays import Array, incidence, index_type, rank_within, times
from xrake.core.operators.combined import CombinedFamily
from xrake.core.operators.family import Family
from xrake.core.operators.tensor import Shape
from xrake.errors import InputError
from xrake.labels import align
from xrake.layout.aligned import Aligned, AlignedMargin
from xrake.layout.expression import Add, Expression, Operation, Reduce, Scale, Shift, Source, Take

_MOST_DENSE = 50_000_000
"""The most entries of a sparse array whose gaps are marked one by one."""

_ZERO = xr.Variable((), 0.0)


class _Term(NamedTuple):
    """Each cell's position along each dim that is no column, and its factor. Repeats lie along leading axes."""

    places: dict[Hashable, Array]
    factor: Array

    @property
    def ndim(self) -> int:
        return max(array.ndim for array in (self.factor, *self.places.values()))

    def at(self, variable: xr.Variable) -> Array:
        """Read an array at each cell's position. It is the same in every column."""
        return np.asarray(variable.values)[tuple(self.places.get(dim, 0) for dim in variable.dims)]

    def repeats(self, count: int) -> Array:
        """Number a new leading axis."""
        return np.arange(count).reshape(-1, *[1] * self.ndim)

    def repeated(self, grid_ndim: int) -> tuple[int, ...]:
        """The lengths of the leading axes."""
        shape = np.broadcast_shapes(self.factor.shape, *(at.shape for at in self.places.values()))
        return shape[: len(shape) - grid_ndim]

    def over(self, sizes: Mapping[Hashable, int]) -> _Term:
        """Repeat it along the dims that it lacks."""
        term = self
        for dim in [dim for dim in sizes if dim not in self.places]:
            term = _Term(term.places | {dim: term.repeats(sizes[dim])}, term.factor)
        return term

    def times(self, factor: Array) -> _Term:
        return _Term(self.places, self.factor * factor)


class IdentityRows(MarginRows):
    """Its `offset` is c, by (row, column), or None for 0. It is NaN where a total has lost a term to a masked cell."""

    def _build(self) -> None:
        expression = self.target.expression
        assert expression is not None
        terms, constant = _follow(expression, self.aligned, self.grid)
        self.flat = np.arange(math.prod(self.sizes.values()))
        self.offset = None if not constant.ndim and constant.values == 0 else self.read(constant)

        measure = self.aligned.arguments.get("measure")
        if measure is not None:
            # The solver's cells are amounts, and the function takes the values.
            size = self.grid.at_cells(align.dense(measure))
            terms = [term.times(1 / np.where((size > 0) & (size < np.inf), size, 1.0)) for term in terms]
        self.families = [_family(terms, self.sizes, self.grid, may_be_plain=measure is None)]


def dims_to_fold(margin: AlignedMargin, aligned: Aligned) -> set[Hashable]:
    """The dims along which the coefficients differ by the measure, or by the gaps that a sum skips."""
    expression = margin.expression
    assert expression is not None
    dims = set(getattr(aligned.arguments.get("measure"), "dims", ()))
    if any(expression.heeds_gaps()):
        for gaps in (_masked(aligned), *(operand.isnull() for operand in expression.operands)):
            varying = [] if gaps is None else [dim for dim in aligned.batch if dim in gaps.dims]
            dims.update(dim for dim in varying if gaps is not None and (gaps != gaps.isel({dim: 0})).any())
    return dims


def _masked(aligned: Aligned) -> xr.Variable | None:
    """Mark the cells that do not exist, as `assemble` does. Return None if all do."""
    data, arguments = aligned.data, aligned.arguments
    if aligned.is_sparse:
        if not np.isnan(data.data.fill_value) and not np.isnan(data.data.data).any():
            return None
        if data.size > _MOST_DENSE:
            raise InputError(
                f"The gaps of so large a sparse array cannot be followed through {keyword('of')}. Sum each term before "
                "adding it to another, or give the array fill_value=0."
            )
    first = {aligned.draws: 0}
    gaps = align.dense(data).isel(first, missing_dims="ignore").to_base_variable().isnull().compute()

    def is_zero(name: str) -> xr.Variable | bool:
        return name in arguments and align.dense(arguments[name]).isel(first, missing_dims="ignore") == 0

    if "weights" in arguments:
        gaps = gaps | is_zero("weights")
    if not aligned.options.masks:
        gaps = gaps & (is_zero("missing") | is_zero("measure"))
    return gaps if gaps.values.any() else None


def _follow(expression: Expression, aligned: Aligned, grid: Grid) -> tuple[list[_Term], xr.Variable]:
    """Give the terms of the result, and its value where every cell that exists is 0."""
    steps = expression.steps
    heeds = expression.heeds_gaps()
    shows_gaps = np.arange(len(steps)) == len(steps) - 1
    last_use: dict[int, int] = {}
    for number in reversed(range(len(steps))):
        step = steps[number]
        shows_gaps[list(step.inputs)] |= heeds[number] if isinstance(step, Reduce) else shows_gaps[number]
        last_use = dict.fromkeys(step.inputs, number) | last_use
    is_needed = any(shows and isinstance(step, Source) for step, shows in zip(steps, shows_gaps, strict=True))
    masked = _masked(aligned) if is_needed else None

    terms: dict[int, list[_Term]] = {}
    constants: dict[int, xr.Variable] = {}
    for number, step in enumerate(steps):
        sizes = {dim: size for dim, size in expression.lengths[number].items() if dim not in grid.batch}
        if isinstance(step, Source):
            found = _cells(step, aligned, grid, masked if shows_gaps[number] else None)
        else:
            first = step.inputs[0]
            given = [term for earlier in step.inputs for term in terms[earlier]]
            if isinstance(step, Reduce):
                found = _reduced(
                    step,
                    given,
                    constants[first],
                    expression.lengths[first],
                    sizes,
                    heeds[number],
                    len(grid.shape),
                )
            elif isinstance(step, Take):
                taken = constants[first].isel(step.positions, missing_dims="ignore")
                found = [_taken(step, term, expression.lengths[first]) for term in given], taken
            else:
                found = _combined(step, [term.over(sizes) for term in given], constants, expression.operands)
        terms[number], constants[number] = found
        for earlier in {*step.inputs}:
            if last_use[earlier] == number:
                del terms[earlier], constants[earlier]
    return terms[len(steps) - 1], constants[len(steps) - 1]


def _cells(
    step: Source, aligned: Aligned, grid: Grid, masked: xr.Variable | None
) -> tuple[list[_Term], xr.Variable]:
    axes = aligned.every_axis
    index = {
        dim: (np.cumsum(axes[dim].is_leaf) - 1).clip(0)[grid.index[dim]]
        for dim in step.dims
        if dim in grid.index
    }
    term = _Term(index, grid.holds(step.name) * np.ones((1,) * len(grid.shape)))
    if masked is None:
        return [term], _ZERO
    if aligned.stack is not None:
        masked = aligned.stack.part(masked, step.name)
    masked = masked.isel({dim: axes[dim].leaves for dim in step.dims if axes[dim].levels})
    return [term], masked.copy(data=np.where(masked.values, np.nan, 0.0))


def _taken(step: Take, term: _Term, sizes: Mapping[Hashable, int]) -> _Term:
    taken: dict[Hashable, Array] = {}
    for dim, positions in step.positions.items():
        found = np.ravel(positions.values)
        repeat = rank_within(found)
        places = np.full((repeat.max() + 1, sizes[dim]), -1)
        places[repeat, found] = np.arange(len(found))
        at = places[term.repeats(len(places)) if len(places) > 1 else 0, term.places[dim]]
        term = term.times(at >= 0) if (places < 0).any() else term
        taken |= dict.fromkeys(positions.dims, at.clip(0))
        # Until the end the new positions stand under the old name, so that their axes count.
        term = _Term(term.places | {dim: at}, term.factor)
    return _Term(
        {dim: at for dim, at in term.places.items() if dim not in step.positions} | taken, term.factor
    )


def _combined(
    step: Operation, terms: list[_Term], constants: Mapping[int, xr.Variable], operands: list[xr.Variable]
) -> tuple[list[_Term], xr.Variable]:
    constant = constants[step.inputs[0]]
    if isinstance(step, Add):
        return terms, constant + constants[step.inputs[1]]
    assert isinstance(step, Scale | Shift)
    operand = operands[step.operand].compute()
    if isinstance(step, Shift):
        return terms, constant + operand
    has_gaps = np.isnan(operand.values).any()
    terms = [term.times(term.at(operand.fillna(0) if has_gaps else operand)) for term in terms]
    return terms, constant if constant is _ZERO and not has_gaps else constant * operand


def _reduced(
    step: Reduce,
    terms: list[_Term],
    constant: xr.Variable,
    before: Mapping[Hashable, int],
    sizes: Mapping[Hashable, int],
    heeds_gaps: bool,
    grid_ndim: int,
) -> tuple[list[_Term], xr.Variable]:
    """As in xarray, NaN is skipped. A mean of nothing is NaN, and so is a group with no entry."""
    exists = constant.notnull()
    total = _sums(step, constant.fillna(0), before, sizes)
    count = _sums(step, exists * 1.0 if step.is_mean or step.fewest else xr.Variable((), 1.0), before, sizes)
    if (count.values < max(step.fewest, 1)).any():
        count = count.where(count >= max(step.fewest, 1))
    reduced = []
    for term in terms:
        if heeds_gaps:
            term = term.times(term.at(exists))
        groups = {dim: term.at(codes) for dim, codes in step.groups.items()}
        factor = term.factor * math.prod(found >= 0 for found in groups.values())
        # A term that was repeated along a summed dim still counts once for each repeat.
        factor = np.broadcast_to(
            factor, (*term.repeated(grid_ndim), *factor.shape[factor.ndim - grid_ndim :])
        )
        index = {dim: at for dim, at in term.places.items() if dim not in step.over}
        term = _Term(index | {dim: found.clip(0) for dim, found in groups.items()}, factor)
        if step.is_mean or step.fewest:
            term = term.times(np.nan_to_num(1 / term.at(count)) if step.is_mean else term.at(count) > 0)
        reduced.append(term)
    if not total.values.any() and not count.isnull().values.any():
        return reduced, _ZERO
    return reduced, total / count if step.is_mean else total + 0 * count


def _sums(
    step: Reduce, values: xr.Variable, before: Mapping[Hashable, int], sizes: Mapping[Hashable, int]
) -> xr.Variable:
    """Add up an array that stands for its repeats along the dims that it lacks."""
    grouped = {dim: before[dim] for codes in step.groups.values() for dim in codes.dims}
    whole = [dim for dim in step.over if dim not in grouped]
    repeats = math.prod(before[dim] for dim in whole if dim not in values.dims)
    values = values.sum([dim for dim in whole if dim in values.dims], skipna=False) * repeats
    if not grouped:
        return values
    others = {dim: size for dim, size in values.sizes.items() if dim not in grouped}
    shape = [sizes[dim] for dim in step.groups]
    codes = np.array([codes.set_dims(grouped).values.ravel() for codes in step.groups.values()])
    flat = np.where((codes >= 0).all(axis=0), np.ravel_multi_index(tuple(codes), shape, mode="clip"), -1)
    by_entry = values.set_dims(grouped | others).values.reshape(len(flat), -1)
    sums = times(incidence(flat[:, None], math.prod(shape)), np.ascontiguousarray(by_entry))
    return xr.Variable([*step.groups, *others], sums.reshape([*shape, *others.values()]))


def _family(terms: list[_Term], sizes: Mapping[Hashable, int], grid: Grid, may_be_plain: bool) -> Family:
    count = math.prod(sizes.values())
    dtype = index_type(max(count, grid.cells))
    rows = []
    for term in terms:
        row: Array = np.zeros((1,) * len(grid.shape), dtype)
        for dim, size in sizes.items():
            row = row * size + term.places[dim].astype(dtype)
        rows.append(row)
    factor = terms[0].factor
    if (
        may_be_plain
        and len(terms) == 1
        and terms[0].ndim == len(grid.shape)
        and np.isin(factor, (0, 1)).all()
    ):
        return Family(count, np.where(factor > 0, rows[0], -1))

    parts: dict[Shape, sp.csc_array] = {}
    for term, row in zip(terms, rows, strict=True):
        shape = np.broadcast_shapes(term.factor.shape, row.shape)
        shape = shape[len(shape) - len(grid.shape) :]
        places = np.arange(math.prod(shape), dtype=dtype).reshape(shape)
        factor, row, place = np.broadcast_arrays(term.factor, row, places)
        is_used = factor != 0
        part = sp.csc_array((factor[is_used], (row[is_used], place[is_used])), shape=(count, places.size))
        parts[shape] = parts[shape] + part if shape in parts else part
    return CombinedFamily(count, grid.shape, parts)
