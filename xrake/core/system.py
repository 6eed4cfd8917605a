"""What goes into the core, and what it may find out about an entry.

Every problem has one form:

    minimise  sum of w f(x, y)  +  sum of v g(z, b)    such that    z = M x,  and x and z keep their bounds.

The cells x have the observations y and the totals z have b. A hard total has an infinite v, and a missing cell has
no loss. Each total has its own loss g, which is f or a square. Four fields of `System` say what else
binds the cells together.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from xrake.core.arrays import Array, ratio, take_columns
from xrake.core.losses import Loss, Values
from xrake.core.operators.differences import Differences
from xrake.core.operators.operator import Operator
from xrake.core.threads import extremes


@dataclass(frozen=True)
class Side:
    """The cells or the totals. All arrays but `observed` may have length 1 on either axis.

    A NaN in `observed` is a missing cell, or a total that is not given. A weight of inf holds a value. An entry that
    `is_squared` has the quadratic loss, whatever that of the system.
    """

    observed: Array
    weights: Array
    lower: Array
    upper: Array
    is_squared: Array = field(default_factory=lambda: np.zeros((1, 1), bool))

    def columns(self, columns: Array | slice) -> Side:
        return Side(
            self.observed[:, columns],
            take_columns(self.weights, columns),
            take_columns(self.lower, columns),
            take_columns(self.upper, columns),
            take_columns(self.is_squared, columns),
        )

    @cached_property
    def extremes(self) -> tuple[float, float, bool]:
        """The least and the greatest observed value, and whether any is NaN."""
        return extremes(self.observed)

    @property
    def bounded(self) -> Array:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    @property
    def stated(self) -> Array:
        """The entries that have a value or a bound."""
        return ~np.isnan(self.observed) | self.bounded

    @cached_property
    def is_bounded(self) -> bool:
        return bool((self.lower > -np.inf).any() or (self.upper < np.inf).any())


@dataclass(frozen=True, eq=False)
class Shares:
    """A margin whose totals are shares of `count` wholes, each the sum of a group of cells.

    Attributes
    ----------
    of_cells, of_totals
        The group of each cell, and of each total that is one of these shares. The others have -1.
    of_hard, combination
        The group that holds all the cells of each hard total, and by (total, problem) how many times that total
        counts toward the group's whole.
    """

    count: int
    of_cells: Array
    of_totals: Array
    of_hard: Array
    combination: Array


@dataclass(frozen=True)
class Smoothing:
    """Each cell is x = y + s a, and the squares of the `differences` of a take the place of the cells' loss.

    With `is_relative` the scale s is abs(y) / sqrt(w), and otherwise 1 / sqrt(w).
    """

    differences: Differences
    is_relative: bool


@dataclass(frozen=True)
class System:
    """A batch of raking problems over one operator."""

    operator: Operator
    cells: Side
    totals: Side
    loss: Loss
    absent: Array
    """The cells that do not exist, as opposed to those that are unknown."""
    measure: Array
    """The shares in which an unreachable total is spread."""
    shares: tuple[Shares, ...] = ()
    ties: Array | None = None
    """For each cell, the group that shares its factor or its shift, or -1."""
    correlation: Array | None = None
    """F by (entry, problem, source), if the errors of the observations have the covariance inv(W) + F F'."""
    smoothing: Smoothing | None = None
    guess: Array | None = None
    """The values from which the missing cells move as little as they can, where the totals leave them open."""

    @property
    def batch(self) -> int:
        return self.cells.observed.shape[1]

    def columns(self, columns: Array | slice) -> System:
        if isinstance(columns, slice) and columns == slice(0, self.batch):
            return self
        return replace(
            self,
            cells=self.cells.columns(columns),
            totals=self.totals.columns(columns),
            absent=take_columns(self.absent, columns),
            measure=take_columns(self.measure, columns),
            shares=tuple(replace(s, combination=take_columns(s.combination, columns)) for s in self.shares),
            correlation=None if self.correlation is None else take_columns(self.correlation, columns),
            guess=None if self.guess is None else take_columns(self.guess, columns),
        )

    def observing(self, columns: Array | slice, values: Array) -> System:
        """These problems of the batch, with other values for the cells and then the totals."""
        chosen = self.columns(columns)
        cells = replace(chosen.cells, observed=values[: self.operator.cells])
        totals = replace(chosen.totals, observed=values[self.operator.cells :])
        return replace(chosen, cells=cells, totals=totals)


@dataclass(frozen=True)
class Settings:
    """How a system is solved."""

    method: str = "auto"
    tol: float = 1e-10
    max_iter: int | None = None
    consistency_tol: float = 1e-6
    unreachable: str = "raise"
    sampled: bool = False
    """Whether the totals were sampled one by one, so that any contradiction among them is reconciled."""
    drops_uncovered: bool = False
    """Whether the part of a split cell that lies under no total is left out."""
    problems: int = 1
    """How many problems will be solved over the same operator, in all the chunks."""

    def replace(self, **changes: Any) -> Settings:
        return replace(self, **changes)

    @property
    def contradiction_tol(self) -> float:
        return np.inf if self.sampled else self.consistency_tol


class Kind(Enum):
    """What was found out about an entry. The first seven prove a problem infeasible."""

    OUTSIDE_BOUNDS = auto()
    UNREACHABLE = auto()
    OUT_OF_REACH = auto()
    NOT_THE_SUM = auto()
    CONTRADICTION = auto()
    FAR_OUT_OF_REACH = auto()
    JOINTLY_OUT_OF_REACH = auto()
    NOT_CONVERGED = auto()
    OUT_OF_STEPS = auto()
    ILL_CONDITIONED = auto()
    UNSETTLED = auto()
    REDUNDANT = auto()
    RECONCILED = auto()
    SKIPPED = auto()
    SPREAD = auto()
    UNDETERMINED = auto()

    @property
    def is_infeasible(self) -> bool:
        return self.value <= Kind.JOINTLY_OUT_OF_REACH.value

    @property
    def is_unsolved(self) -> bool:
        return self in (Kind.NOT_CONVERGED, Kind.OUT_OF_STEPS, Kind.ILL_CONDITIONED, Kind.UNSETTLED)


@dataclass(frozen=True)
class Finding:
    """Entries (the cells, then the totals) that share a finding, with their given and possible values."""

    kind: Kind
    entries: Array
    columns: Array
    given: Array
    possible: Array
    samples: Array | None = None
    """Under Monte Carlo, the sample in which each was found."""

    def select(self, chosen: Array | slice) -> Finding:
        return Finding(
            self.kind,
            self.entries[chosen],
            self.columns[chosen],
            self.given[chosen],
            self.possible[chosen],
            None if self.samples is None else self.samples[chosen],
        )

    @property
    def shares(self) -> Array:
        """How far each possible value is from the given one, as a share of it."""
        with np.errstate(all="ignore"):
            size = np.where(self.given == 0, self.possible, self.given)
            return np.nan_to_num(np.abs(ratio(self.possible - self.given, size)))


def find(kind: Kind, mask: Array, given: Values, possible: Values, offset: int = 0) -> list[Finding]:
    """Record the masked entries, if any; `offset` is the entry number of the first row."""
    if not mask.any():
        return []
    rows, columns = np.nonzero(mask)
    given = np.broadcast_to(given, mask.shape)[mask]
    possible = np.broadcast_to(possible, mask.shape)[mask]
    return [Finding(kind, rows + offset, columns, given, possible)]
