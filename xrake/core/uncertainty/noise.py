"""The delta method: carry the covariance of the inputs through the derivative."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, slices
from xrake.core.system import Linearisation
from xrake.core.threads import each
from xrake.core.uncertainty.dense import Merged
from xrake.core.uncertainty.independent import independent_blocks, independent_variance
from xrake.core.uncertainty.linearised import Derivative
from xrake.core.uncertainty.products import LowRank
from xrake.errors import InputError

_CHUNK = 500_000
"""So many numbers pass through the derivative at once, which keeps its temporaries near the cache."""
_FEWEST_SOURCES = 32
"""If no more sources than this fit in a chunk they go one by one, since a short last axis slows broadcasts."""
_RUNS_PER_TASK = 8
"""Each task keeps a sum of its own, so it takes several runs of sources to bound the memory."""
_MOST_PROBES = 100_000_000
"""One solve for each independent input may give this many numbers in a problem, which takes minutes."""
_FEW_INPUTS = 100
"""So few uncertain inputs are always served, since their cost grows only in step with the data."""
_CANCELLED = 1e-12
"""A variance below this share of the terms that made it is their rounding."""
_NO_BLOCKS: Array = np.zeros(())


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
        budget = _CHUNK if size * _FEWEST_SOURCES < _CHUNK else 1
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


def propagate(derivative: Linearisation, noise: Noise, blocks: Array | None) -> tuple[Array, Array | None]:
    """Compute the variance of every entry, and the covariance among the entries in each row of `blocks`.

    With J the derivative, and diag(v) + F F' the covariance of the inputs, that of the result is

        J diag(v) J' + (J F)(J F)'

    to first order. J is never formed: the second term takes one solve for each column of F, and
    `independent.py` finds the first from the structure of the totals.

    Source: Ducellier et al., "Raking mortality rates across cause, population group and geography with
    uncertainty quantification", section 2.2.1.
    """
    memory = derivative.memory if isinstance(derivative, LowRank) and blocks is None else None
    for known, found in memory or ():
        if noise.equals(known):
            return found.copy(), None
    parts = []
    if noise.factor is not None:
        parts.append(_of_sources(derivative, noise, blocks))
    if noise.variance is not None:
        parts.append(_of_independent(derivative, noise.variance, blocks))
    variance = np.add.reduce([part[0] for part in parts])
    if memory is not None:
        memory[:] = [(noise, variance.copy())]
    return variance, None if blocks is None else np.add.reduce([part[1] for part in parts])


def _of_sources(derivative: Linearisation, noise: Noise, blocks: Array | None) -> tuple[Array, Array]:
    squares, kept = noise.squares(derivative.apply, keep=blocks is not None)
    return squares, _NO_BLOCKS if blocks is None else gram(np.concatenate(kept, axis=2), blocks)


def _of_independent(derivative: Linearisation, variance: Array, blocks: Array | None) -> tuple[Array, Array]:
    if isinstance(derivative, Derivative):
        found = independent_variance(derivative, variance)
        return found, _NO_BLOCKS if blocks is None else independent_blocks(derivative, variance, blocks)
    if isinstance(derivative, LowRank):
        found, covariance = _of_independent(derivative.base, variance, blocks)
        cross = derivative.cross(variance)
        added = 2 * np.einsum("ibr,ibr->ib", derivative.left, cross)
        if blocks is not None:
            owners = np.broadcast_to(derivative.products.owners, len(variance))[blocks]
            is_one_problem = (owners[:, :, None] == owners[:, None, :])[:, None]
            half = gram(derivative.left, blocks, cross) * is_one_problem
            covariance = covariance + half + half.mT
        return np.where(found + added < _CANCELLED * np.abs(added), 0.0, found + added), covariance
    if isinstance(derivative, Merged) and blocks is None:
        merged = derivative.independent_variance(variance)
        if merged is not None:
            return merged, _NO_BLOCKS
    return _by_probes(derivative, variance, blocks)


def _by_probes(derivative: Linearisation, variance: Array, blocks: Array | None) -> tuple[Array, Array]:
    """Make each independent input a source of its own, for a derivative that can only be applied."""
    # The first entry always counts, so that there is a source.
    inputs = np.flatnonzero(variance.any(axis=1) | (np.arange(len(variance)) == 0))
    if len(variance) * len(inputs) > _MOST_PROBES and len(inputs) > _FEW_INPUTS:
        raise InputError(
            f"{derivative.cause} cannot propagate these {len(inputs):,} independent variances. "
            "Use uncertainty='monte_carlo', or do without it."
        )
    squares: Array = np.zeros(())
    covariance = _NO_BLOCKS
    for run in slices(len(inputs), variance.size, _CHUNK if blocks is None else _CHUNK + blocks.size**2):
        chosen = inputs[run]
        sources = np.zeros((*variance.shape, len(chosen)))
        sources[chosen, :, np.arange(len(chosen))] = np.sqrt(variance[chosen])
        found = _of_sources(derivative, Noise(factor=sources), blocks)
        squares = squares + found[0]
        covariance = covariance + found[1]
    return squares, covariance
