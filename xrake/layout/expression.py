"""A linear function of the cells, as a list of steps by position. It is plain data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import xarray as xr


@dataclass(frozen=True, eq=False)
class Operation:
    """An array over the `dims`, made from the results of the earlier steps `inputs`."""

    inputs: tuple[int, ...]
    dims: tuple[Hashable, ...]


@dataclass(frozen=True, eq=False)
class Source(Operation):
    """The cells of the data, or of the variable `name` among several."""

    name: Hashable


@dataclass(frozen=True, eq=False)
class Take(Operation):
    """For some dims of the input, the positions to keep: one, or a vector along a dim of the result."""

    positions: Mapping[Hashable, xr.Variable]


@dataclass(frozen=True, eq=False)
class Scale(Operation):
    """The input times the array of this number among the operands."""

    operand: int


@dataclass(frozen=True, eq=False)
class Shift(Operation):
    """The input plus such an array."""

    operand: int


@dataclass(frozen=True, eq=False)
class Add(Operation):
    """The sum of two inputs."""


@dataclass(frozen=True, eq=False)
class Reduce(Operation):
    """The sum or the mean of the input over some dims, NaN aside.

    `groups` gives, for each new dim, the position there of each entry of the input, or -1. A sum of fewer entries than
    the `fewest` is NaN.
    """

    over: tuple[Hashable, ...]
    is_mean: bool
    groups: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    fewest: int = 0


@dataclass(frozen=True, eq=False)
class Expression:
    """Steps, of which the last gives the totals, with the lengths of the dims of each, and the `operands`."""

    steps: list[Operation]
    lengths: list[dict[Hashable, int]]
    operands: list[xr.Variable]

    @property
    def joined(self) -> set[Hashable]:
        """The dims along which a total may hold cells of several labels, or leaves some out."""
        dims: set[Hashable] = set()
        for step in self.steps:
            if isinstance(step, Take):
                dims.update(step.positions, *(found.dims for found in step.positions.values()))
            elif isinstance(step, Reduce):
                dims.update(step.over, step.groups)
        return dims

    @property
    def varies_along(self) -> set[Hashable]:
        """The dims along which the coefficients differ."""
        scales = [step for step in self.steps if isinstance(step, Scale)]
        return {dim for step in scales for dim in self.operands[step.operand].dims}

    def heeds_gaps(self) -> list[bool]:
        """Mark the steps whose coefficients depend on which entries of their input are NaN.

        A masked cell counts as 0, so a plain sum of cells skips it by itself. But a mean counts its entries, and a sum
        of a + b must skip the b whose a is masked.
        """
        is_mixed: list[bool] = []
        heeds = []
        for step in self.steps:
            has_mixed_input = any(is_mixed[number] for number in step.inputs)
            heeds.append(isinstance(step, Reduce) and (step.is_mean or step.fewest > 0 or has_mixed_input))
            is_mixed.append(
                isinstance(step, Add | Shift) or (has_mixed_input and not isinstance(step, Reduce))
            )
        return heeds
