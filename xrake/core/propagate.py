"""The delta method: carry the covariance of the inputs through the derivative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrake.core.arrays import Array, slices
from xrake.core.derivative import Derivative
from xrake.core.independent import independent_blocks, independent_variance
from xrake.errors import InputError

_CHUNK = 500_000
_MOST_PROBES = 100_000_000


@dataclass(frozen=True)
class Noise:
    """A covariance over the entries, diag(variance) + factor factor', for each problem."""

    variance: Array | None = None
    factor: Array | None = None
    """By (entry, problem, source): centred draws, or a root of a covariance matrix."""

    def columns(self, columns: slice) -> Noise:
        return Noise(*(None if part is None else part[:, columns] for part in (self.variance, self.factor)))

    def diagonal(self) -> Array:
        own = 0.0 if self.variance is None else self.variance
        return np.asarray(
            own + (0.0 if self.factor is None else np.einsum("ibr,ibr->ib", self.factor, self.factor))
        )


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
        kept = []
        for sources in slices(noise.factor.shape[2], noise.factor[:, :, 0].size, _CHUNK):
            moved = derivative.apply(noise.factor[:, :, sources])
            variance = variance + np.einsum("ibr,ibr->ib", moved, moved)
            kept += [moved] * (blocks is not None)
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
    return Noise(factor=factor if noise.factor is None else np.concatenate([noise.factor, factor], axis=2))
