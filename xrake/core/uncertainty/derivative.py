"""The derivative of the raked entries by the inputs, and the delta method.

A solver linearises the system that it was given, which yields J. Each reduction that led there then adds its own
part, and the whole keeps one form:

    D = E + L J K + U V'.

K carries a change of the inputs into the reduced system, L carries its answer back, and E passes that system by.
These three are sparse. U and V have a few columns for each problem. Vectors have the axes (entry, problem, side).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xrake.advice import keyword
from xrake.core.arrays import Array, slices
from xrake.core.uncertainty import dense
from xrake.core.uncertainty.banded import BandedLeastSquares
from xrake.core.uncertainty.independent import independent_blocks, independent_variance
from xrake.core.uncertainty.linearised import Linearised
from xrake.core.uncertainty.maps import Maps
from xrake.core.uncertainty.noise import CHUNK, BlockRoots, Noise, gram, with_diagonal
from xrake.core.uncertainty.products import LowRank, in_runs
from xrake.errors import InputError

_MOST_PROBES = 100_000_000
"""One solve for each independent input may give this many numbers in a problem, which takes minutes."""
_MOST_OF_BLOCKS = 10**10
"""The same for the sources of a covariance in blocks, which are made one by one."""
_FEW_INPUTS = 100
"""So few uncertain inputs are always served, since their cost grows only in step with the data."""
_CANCELLED = 1e-12
"""A variance below this share of the terms that made it is their rounding."""
_NO_BLOCKS: Array = np.zeros(())


class Linearisation(Protocol):
    """J, as a solver gives it."""

    @property
    def failed(self) -> Array:
        """The problems in which it could not be computed, by component and column."""

    @property
    def cause(self) -> str:
        """The argument that gave it its form, for a message."""

    def apply(self, change: Array) -> Array: ...

    def adjoint(self, weights: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Derivative:
    """D, with J as its `core`, with K, L and E as its `maps`, and U V' as its `low_rank`.

    One that several chunks of a batch share has a `memory`, which keeps the variance that it last gave.
    """

    core: Linearisation
    maps: Maps | None = None
    low_rank: LowRank | None = None
    memory: list[tuple[Noise, Array]] | None = None

    def through(self, maps: Maps) -> Derivative:
        """Give E + L D K, for the maps of one more reduction."""
        assert self.low_rank is None, "the terms of low rank are added last"
        return Derivative(self.core, maps if self.maps is None else maps.around(self.maps))

    def plus(self, low_rank: LowRank) -> Derivative:
        """Add a term of low rank."""
        return Derivative(
            self.core, self.maps, low_rank if self.low_rank is None else self.low_rank + low_rank
        )

    @property
    def sparse_part(self) -> Derivative:
        """E + L J K."""
        return Derivative(self.core, self.maps)

    @property
    def failed(self) -> Array:
        """The problems in which it could not be computed, by component and column."""
        failed = self.core.failed
        return failed if self.maps is None else failed.reshape(-1, self.maps.batch)

    def apply(self, change: Array) -> Array:
        """Compute the change of every entry for a change of the inputs."""
        out = self.core.apply(change) if self.maps is None else self.maps.apply(self.core.apply, change)
        return out if self.low_rank is None else out + self.low_rank.apply(change)

    def adjoint(self, weights: Array) -> Array:
        """Compute the gradient, by every input, of a weighted sum of the entries."""
        out = (
            self.core.adjoint(weights) if self.maps is None else self.maps.T.apply(self.core.adjoint, weights)
        )
        return out if self.low_rank is None else out + self.low_rank.T.apply(weights)

    def variance(self, noise: Noise, entries: int, blocks: Array | None = None) -> tuple[Array, Array | None]:
        """Compute the variance of every entry, and the covariance among the entries in each row of `blocks`.

        With diag(v) + F F' the covariance of the inputs, that of the result is

            D diag(v) D' + (D F)(D F)'

        to first order. D is never formed: the second term takes one solve for each column of F, and the first
        comes from the structure of the totals.

        Source: Ducellier et al., "Raking mortality rates across cause, population group and geography with
        uncertainty quantification", section 2.2.1.
        """
        memory = self.memory if blocks is None else None
        for known, found in memory or ():
            if noise.equals(known):
                return found.copy(), None
        parts = []
        if noise.factor is not None:
            parts.append(self._of_sources(noise, blocks))
        if noise.variance is not None:
            parts.append(self._of_independent(noise.variance, blocks))
        parts += [self._of_blocks(roots, entries, blocks) for roots in noise.blocks]
        variance, covariance = parts[0]
        for more_variance, more_covariance in parts[1:]:
            variance = variance + more_variance
            covariance = covariance + more_covariance
        if memory is not None:
            memory[:] = [(noise, variance.copy())]
        return variance, None if blocks is None else with_diagonal(covariance, variance, blocks)

    def _of_sources(self, noise: Noise, blocks: Array | None) -> tuple[Array, Array]:
        squares, kept = noise.squares(self.apply, keep=blocks is not None)
        return squares, _NO_BLOCKS if blocks is None else gram(np.concatenate(kept, axis=2), blocks)

    def _of_blocks(self, roots: BlockRoots, entries: int, blocks: Array | None) -> tuple[Array, Array]:
        if entries * roots.count > _MOST_OF_BLOCKS:
            raise InputError(
                f"A covariance in blocks takes a solve for each of its {roots.count:,} sources, which is too many. Use "
                f"{keyword('uncertainty', 'monte_carlo')}."
            )
        squares: Array = np.zeros(())
        covariance = _NO_BLOCKS
        for run in slices(roots.count, entries * roots.roots.shape[1], CHUNK):
            found = self._of_sources(
                Noise(factor=roots.sources(np.arange(run.start, run.stop), entries)), blocks
            )
            squares = squares + found[0]
            covariance = covariance + found[1]
        return squares, covariance

    def _of_independent(self, variance: Array, blocks: Array | None) -> tuple[Array, Array]:
        if self.low_rank is not None:
            return self._with_low_rank(self.low_rank, variance, blocks)
        core = self.core
        if isinstance(core, BandedLeastSquares) and self.maps is None and blocks is None:
            return core.variance(variance), _NO_BLOCKS
        if isinstance(core, Linearised):
            if self.maps is None:
                found = independent_variance(core, variance)
                return found, _NO_BLOCKS if blocks is None else independent_blocks(core, variance, blocks)
            if blocks is None and dense.is_cheaper(core, probes=len(_uncertain(variance))):
                closed_form = dense.variance(core, self.maps, variance)
                if closed_form is not None:
                    return closed_form, _NO_BLOCKS
        return self._by_probes(variance, blocks)

    def _with_low_rank(self, low_rank: LowRank, variance: Array, blocks: Array | None) -> tuple[Array, Array]:
        """With B the sparse part and W the diagonal, D W D' = B W B' + U C' + C U' for C = (B + U V' / 2) W V."""
        base = self.sparse_part
        products = low_rank.products
        found, covariance = base._of_independent(variance, blocks)
        weighted = variance[:, :, None] * low_rank.right
        cross = in_runs(base.apply, weighted) + low_rank.apply(weighted) / 2
        added = 2 * np.einsum("ibr,ibr->ib", low_rank.left, cross)
        if blocks is not None:
            owners = np.broadcast_to(products.owners, len(variance))[blocks]
            is_one_problem = (owners[:, :, None] == owners[:, None, :])[:, None]
            half = gram(low_rank.left, blocks, cross) * is_one_problem
            covariance = covariance + half + half.mT
        return np.where(found + added < _CANCELLED * np.abs(added), 0.0, found + added), covariance

    def _by_probes(self, variance: Array, blocks: Array | None) -> tuple[Array, Array]:
        """Make each independent input a source of its own."""
        inputs = _uncertain(variance)
        if len(variance) * len(inputs) > _MOST_PROBES and len(inputs) > _FEW_INPUTS:
            cause = self.core.cause if self.maps is None else self.maps.cause
            raise InputError(
                f"{cause} cannot propagate these {len(inputs):,} independent variances. "
                f"Use {keyword('uncertainty', 'monte_carlo')}, or do without it."
            )
        squares: Array = np.zeros(())
        covariance = _NO_BLOCKS
        for run in slices(len(inputs), variance.size, CHUNK if blocks is None else CHUNK + blocks.size**2):
            chosen = inputs[run]
            sources = np.zeros((*variance.shape, len(chosen)))
            sources[chosen, :, np.arange(len(chosen))] = np.sqrt(variance[chosen])
            found = self._of_sources(Noise(factor=sources), blocks)
            squares = squares + found[0]
            covariance = covariance + found[1]
        return squares, covariance


def _uncertain(variance: Array) -> Array:
    """Number the inputs that have a variance. The first always counts, so that there is one."""
    return np.flatnonzero(variance.any(axis=1) | (np.arange(len(variance)) == 0))
