"""The delta method: carry the covariance of the inputs through the derivative."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, slices
from xrake.core.propagate.derivative import Derivative
from xrake.core.propagate.independent import independent_blocks, independent_variance
from xrake.core.threads import each
from xrake.errors import InputError

_CHUNK = 500_000
_MOST_PROBES = 100_000_000


@dataclass(frozen=True)
class Noise:
    """A covariance over the entries, diag(variance) + F F', for each problem.

    F is (`factor` - `centre`) * `gain`, made piece by piece so that draws are never copied whole.
    """

    variance: Array | None = None
    factor: Array | None = None
    """By (entry, problem, source): draws, or a root of a covariance matrix."""
    centre: Array | None = None
    gain: Array | None = None

    def columns(self, columns: slice) -> Noise:
        return Noise(*(None if part is None else part[:, columns] for part in vars(self).values()))

    def sources(self, run: slice) -> Array:
        assert self.factor is not None
        if self.centre is None or self.gain is None:
            return self.factor[:, :, run]
        found = np.subtract(self.factor[:, :, run], self.centre[:, :, None], order="C")
        found *= self.gain[:, :, None]
        found[self._unused] = 0
        return found

    @cached_property
    def _unused(self) -> tuple[Array, ...]:
        return np.nonzero(np.asarray(self.gain) == 0)

    def squares(self, function: Callable[[Array], Array], keep: bool = False) -> tuple[Array, list[Array]]:
        """Sum the squares of a linear function of the sources; with `keep`, also return its values."""
        assert self.factor is not None
        size = self.factor[:, :, 0].size
        # Long entries go one source at a time, since a short last axis slows every broadcast.
        runs = slices(self.factor.shape[2], size, _CHUNK if size * 32 < _CHUNK else 1)

        def add(share: list[slice]) -> tuple[Array, list[Array]]:
            total, kept = np.zeros(()), []
            for run in share:
                values = function(self.sources(run))
                total = total + np.einsum("ibr,ibr->ib", values, values)
                kept += [values] * keep
            return total, kept

        # The first goes alone, and factors what the others use.
        parts = [add(runs[:1]), *each(add, [runs[1:][share] for share in slices(len(runs) - 1, 1, 8)])]
        return np.add.reduce([total for total, _ in parts]), [values for _, kept in parts for values in kept]

    def diagonal(self) -> Array:
        own = 0.0 if self.variance is None else self.variance
        return np.asarray(own + (0.0 if self.factor is None else self.squares(lambda values: values)[0]))


def gram(values: Array, blocks: Array) -> Array:
    """Sum products over the last axis, for the entries in each row of `blocks`; by (block, problem, k, k)."""
    members = values[blocks].transpose(0, 2, 1, 3)
    if (blocks < 0).any():
        members = members * (blocks >= 0)[:, None, :, None]
    return members @ members.transpose(0, 1, 3, 2)


def propagate(derivative: Derivative, noise: Noise, blocks: Array | None) -> tuple[Array, Array | None]:
    """The variance of every entry, and the covariance among the entries in each row of `blocks`."""
    if not isinstance(derivative, Derivative):
        noise = _as_factor(noise)
    variance: Array = np.zeros(())
    covariance: Array = np.zeros(())
    if noise.factor is not None:
        variance, kept = noise.squares(derivative.apply, blocks is not None)
        if blocks is not None:
            covariance = gram(np.concatenate(kept, axis=2), blocks)
    if noise.variance is not None:
        variance = variance + independent_variance(derivative, noise.variance)
        if blocks is not None:
            covariance = covariance + independent_blocks(derivative, noise.variance, blocks)
    return variance, None if blocks is None else covariance


def _as_factor(noise: Noise) -> Noise:
    """Make each independent input a source of its own, for a derivative that can only be applied."""
    if noise.variance is None:
        return noise
    sources = np.flatnonzero(noise.variance.any(axis=1) | (np.arange(len(noise.variance)) == 0))
    if noise.variance.size * len(sources) > _MOST_PROBES and len(sources) > 100:
        raise InputError(
            f"method='stagewise' cannot propagate {len(sources):,} independent variances. "
            "Use uncertainty='monte_carlo', or method='auto'."
        )
    factor = np.zeros((*noise.variance.shape, len(sources)))
    factor[sources, :, np.arange(len(sources))] = np.sqrt(noise.variance[sources])
    return Noise(
        factor=factor
        if noise.factor is None
        else np.concatenate([noise.sources(slice(None)), factor], axis=2)
    )
