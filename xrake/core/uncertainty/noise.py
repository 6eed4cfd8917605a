"""The covariance of the inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, slices
from xrake.core.threads import each

CHUNK = 500_000
"""So many numbers pass through the derivative at once, which keeps its temporaries near the cache."""
_FEWEST_SOURCES = 32
"""If no more sources than this fit in a chunk they go one by one, since a short last axis slows broadcasts."""
_RUNS_PER_TASK = 8
"""Each task keeps a sum of its own, so it takes several runs of sources to bound the memory."""


@dataclass(frozen=True)
class Noise:
    """A covariance over the entries, diag(variance) + F F', for each problem.

    F is (`factor` - `centre`) * `gain`, made piece by piece so that draws are never copied whole.
    Its columns are called sources.
    """

    variance: Array | None = None
    factor: Array | None = None
    """By (entry, problem, source): draws, or a root of a covariance matrix."""
    centre: Array | None = None
    gain: Array | None = None

    def columns(self, columns: slice) -> Noise:
        """Select problems of the batch."""

        def select(values: Array | None) -> Array | None:
            return None if values is None else values[:, columns]

        return Noise(select(self.variance), select(self.factor), select(self.centre), select(self.gain))

    def equals(self, other: Noise) -> bool:
        pairs = [
            (getattr(self, name), getattr(other, name)) for name in ("variance", "factor", "centre", "gain")
        ]
        return all(np.array_equal(*pair) for pair in pairs)

    def sources(self, run: slice) -> Array:
        """Build these columns of F."""
        assert self.factor is not None
        if self.centre is None or self.gain is None:
            return self.factor[:, :, run]
        sources = np.subtract(self.factor[:, :, run], self.centre[:, :, None], order="C")
        sources *= self.gain[:, :, None]
        # An entry that is not used may hold NaN, which a gain of zero does not clear.
        sources[self._unused] = 0
        return sources

    @cached_property
    def _unused(self) -> tuple[Array, ...]:
        return np.nonzero(np.asarray(self.gain) == 0)

    def squares(self, function: Callable[[Array], Array], keep: bool = False) -> tuple[Array, list[Array]]:
        """Compute the diagonal of (J F)(J F)' for a linear function J; with `keep`, also J F, run by run."""
        assert self.factor is not None
        size = self.factor[:, :, 0].size
        budget = CHUNK if size * _FEWEST_SOURCES < CHUNK else 1
        runs = slices(self.factor.shape[2], size, budget)

        def add(task: list[slice]) -> tuple[Array, list[Array]]:
            total = np.zeros(())
            kept = []
            for run in task:
                values = function(self.sources(run))
                total = total + np.einsum("ibr,ibr->ib", values, values)
                if keep:
                    kept.append(values)
            return total, kept

        # The first run goes alone, and factors what the others use.
        first = add(runs[:1])
        others = runs[1:]
        tasks = [others[share] for share in slices(len(others), 1, _RUNS_PER_TASK)]
        results = [first, *each(add, tasks)]
        diagonal = np.add.reduce([total for total, _ in results])
        return diagonal, [values for _, kept in results for values in kept]

    def diagonal(self) -> Array:
        """Compute the variance of each input."""
        independent = 0.0 if self.variance is None else self.variance
        correlated = 0.0 if self.factor is None else self.squares(lambda values: values)[0]
        return np.asarray(independent + correlated)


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
