"""The covariance of the inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, slices
from xrake.core.system import System
from xrake.core.threads import each
from xrake.core.uncertainty.measure import UncertainMeasure

CHUNK = 500_000
"""So many numbers pass through the derivative at once, which keeps its temporaries near the cache."""
_FEWEST_SOURCES = 32
"""If no more sources than this fit in a chunk they go one by one, since a short last axis slows broadcasts."""
_RUNS_PER_TASK = 8
"""Each task keeps a sum of its own, so it takes several runs of sources to bound the memory."""


@dataclass(frozen=True)
class BlockRoots:
    """A covariance in independent blocks, each R R'.

    Attributes
    ----------
    members
        The entries of each block, by (block, place); -1 is padding.
    roots
        R, by (block, problem, place, source).
    """

    members: Array
    roots: Array

    @property
    def count(self) -> int:
        return len(self.roots) * self.roots.shape[3]

    def scaled(self, scale: Array) -> BlockRoots:
        return replace(
            self, roots=self.roots * scale[self.members % len(scale)].transpose(0, 2, 1)[..., None]
        )

    def spread(self, values: Array, entries: int) -> Array:
        """Put values by (block, problem, place, side) at their entries."""
        out = np.zeros((entries + 1, values.shape[1], values.shape[3]))
        out[self.members] = values.transpose(0, 2, 1, 3)
        return out[:entries]

    def shares_of_variance(self, gradient: Array) -> Array:
        """For gradients g by (entry, problem, side), each entry's term of g' R R' g."""
        padded = np.concatenate([gradient, np.zeros_like(gradient[:1])])
        own = padded[self.members].transpose(0, 2, 1, 3)
        return self.spread(own * (self.roots @ (self.roots.mT @ own)), len(gradient))

    def sources(self, numbers: Array, entries: int) -> Array:
        block, source = np.divmod(numbers, self.roots.shape[3])
        out = np.zeros((entries + 1, self.roots.shape[1], len(numbers)))
        out[self.members[block], :, np.arange(len(numbers))[:, None]] = self.roots[block, :, :, source].mT
        return out[:entries]


@dataclass(frozen=True)
class Noise:
    """A covariance over the entries, diag(variance) + F F' plus any `blocks`, for each problem.

    F is (`factor` - `centre`) * `gain`, made piece by piece so that draws are never copied whole.
    Its columns are called sources.
    """

    variance: Array | None = None
    factor: Array | None = None
    """By (entry, problem, source): draws, or a root of a covariance matrix."""
    centre: Array | None = None
    gain: Array | None = None
    blocks: tuple[BlockRoots, ...] = ()
    measure: UncertainMeasure | None = None
    through_measure: tuple[Array, Array] | None = None
    """At a solution, what a unit change of its scale does to each observation, and to each raked entry beside that."""

    @property
    def count(self) -> int:
        """The number of sources, with those of the blocks."""
        return (0 if self.factor is None else self.factor.shape[2]) + sum(
            block.count for block in self.blocks
        )

    def columns(self, columns: slice) -> Noise:
        """Select problems of the batch."""

        def select(values: Array | None) -> Array | None:
            return None if values is None else values[:, columns]

        return Noise(
            select(self.variance),
            select(self.factor),
            select(self.centre),
            select(self.gain),
            tuple(replace(block, roots=block.roots[:, columns]) for block in self.blocks),
            self.measure and self.measure.columns(columns),
        )

    def at(self, system: System, cells: Array, totals: Array) -> Noise:
        """Let the sources carry the draws of an uncertain measure too, to first order around a solution."""
        if self.measure is None:
            return self
        raked = np.nan_to_num(np.concatenate([cells, totals]))
        return replace(self, through_measure=(self.measure.as_observations(system, cells, totals), -raked))

    def equals(self, other: Noise) -> bool:
        pairs = [
            (getattr(self, name), getattr(other, name)) for name in ("variance", "factor", "centre", "gain")
        ]
        return not self.blocks and self.measure is None and all(np.array_equal(*pair) for pair in pairs)

    def sources(self, run: slice) -> Array:
        """Build these columns of F."""
        assert self.factor is not None
        if self.centre is None or self.gain is None:
            return self.factor[:, :, run]
        sources = np.subtract(self.factor[:, :, run], self.centre[:, :, None], order="C")
        sources *= self.gain[:, :, None]
        # An entry that is not used may hold NaN, which a gain of zero does not clear.
        sources[self._unused] = 0
        if self.through_measure is not None:
            sources += self.through_measure[0][:, :, None] * self._of_measure(run)
        return sources

    def beside(self, run: slice) -> Array | None:
        """What these sources do to the raked entries other than through the inputs."""
        return (
            None
            if self.through_measure is None
            else self.through_measure[1][:, :, None] * self._of_measure(run)
        )

    def _of_measure(self, run: slice) -> Array:
        assert self.measure is not None
        return (self.measure.factors[:, :, run] - 1) / np.sqrt(self.measure.factors.shape[2] - 1)

    @cached_property
    def _unused(self) -> tuple[Array, ...]:
        return np.nonzero(np.asarray(self.gain) == 0)

    def _runs(self) -> list[slice]:
        assert self.factor is not None
        size = self.factor[:, :, 0].size
        return slices(self.factor.shape[2], size, CHUNK if size * _FEWEST_SOURCES < CHUNK else 1)

    def _changes(self, function: Callable[[Array], Array], run: slice) -> Array:
        changes = function(self.sources(run))
        return changes if (beside := self.beside(run)) is None else changes + beside

    def each_run(self, function: Callable[[Array], Array], reduce: Callable[[Array], Array]) -> list[Array]:
        """Compute J F for a linear function J, run by run, and `reduce` each."""
        first, *others = self._runs()
        # The first run goes alone, and factors what the others use.
        return [
            reduce(self._changes(function, first)),
            *each(lambda run: reduce(self._changes(function, run)), others),
        ]

    def squares(self, function: Callable[[Array], Array], keep: bool = False) -> tuple[Array, list[Array]]:
        """Compute the diagonal of (J F)(J F)' for a linear function J; with `keep`, also J F, run by run."""
        runs = self._runs()

        def add(task: list[slice]) -> tuple[Array, list[Array]]:
            total = np.zeros(())
            kept = []
            for run in task:
                values = self._changes(function, run)
                total = total + np.einsum("ibr,ibr->ib", values, values)
                if keep:
                    kept.append(values)
            return total, kept

        first = add(runs[:1])
        others = runs[1:]
        tasks = [others[share] for share in slices(len(others), 1, _RUNS_PER_TASK)]
        results = [first, *each(add, tasks)]
        diagonal = np.add.reduce([total for total, _ in results])
        return diagonal, [values for _, kept in results for values in kept]

    def diagonal(self, entries: int) -> Array:
        """Compute the variance of each input."""
        found = 0.0 if self.variance is None else self.variance
        if self.factor is not None:
            found = found + self.squares(lambda values: values)[0]
        for block in self.blocks:
            found = found + block.spread((block.roots**2).sum(axis=3, keepdims=True), entries)[:, :, 0]
        return np.asarray(found)

    def dense(self, entries: int) -> Noise:
        """Make the sources of the blocks columns of F."""
        parts = [block.sources(np.arange(block.count), entries) for block in self.blocks]
        parts += [] if self.factor is None else [self.sources(slice(None))]
        return Noise(self.variance, np.concatenate(parts, axis=2)) if self.blocks else self


def gram(values: Array, blocks: Array, others: Array | None = None) -> Array:
    """Sum products over the last axis, for the entries in each row of `blocks`; by (block, problem, k, k).

    The second factors are `others`, if those are given. An entry number of -1 is padding, and gives zeros.
    """

    def members(thin: Array) -> Array:
        found = thin[blocks].transpose(0, 2, 1, 3)
        return found * (blocks >= 0)[:, None, :, None] if (blocks < 0).any() else found

    left = members(values)
    return left @ (left if others is None else members(others)).mT


def with_diagonal(covariance: Array, variance: Array, blocks: Array) -> Array:
    """Put the variances on the diagonal, in place. They have been rid of the rounding that cancellation leaves."""
    of_blocks = np.where((blocks >= 0)[:, None], variance[blocks].transpose(0, 2, 1), 0.0)
    np.einsum("nbii->nbi", covariance)[...] = of_blocks
    return covariance
