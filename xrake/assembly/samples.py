"""The samples that Monte Carlo rakes: the user's draws, or random ones around the observed values."""

from __future__ import annotations

import numpy as np

from xrake.advice import keyword
from xrake.assembly.amounts import to_amounts
from xrake.assembly.assemble import Model
from xrake.assembly.intervals import bounds_of
from xrake.assembly.noise import full_scale
from xrake.assembly.validation import check_values, refuse
from xrake.core.arrays import Array, ratio, take_columns
from xrake.core.system import Side
from xrake.core.uncertainty.noise import Noise
from xrake.errors import InputError

_SEED_LIMIT = 2**63
"""Seeds lie below this, which is the whole range of a non-negative int64."""


class Samples:
    """A sampler whose numbers depend on the seed and the chunk, and not on the order of the threads."""

    def __init__(self, model: Model, noise: Noise, rng: np.random.Generator, distribution: str) -> None:
        self.model = model
        self.noise = noise
        self.seed = int(rng.integers(_SEED_LIMIT))
        self.mean = np.concatenate([model.system.cells.observed, model.system.totals.observed])
        self.scale = full_scale(model)
        self.distribution = distribution
        if distribution != "normal":
            self._domain = self._checked_domain()

    @property
    def are_generated(self) -> bool:
        """Whether any of the noise is drawn here, and not taken from the user's draws."""
        return self.model.draws is None or self.noise.variance is not None or bool(self.noise.blocks)

    def __call__(self, columns: slice, samples: slice) -> Array:
        """Give one chunk of samples, in amounts, by (entry, column, sample)."""
        noise = self.noise.columns(columns)
        mean = self.mean[:, columns, None]
        entry_count, column_count, _ = mean.shape
        sample_count = samples.stop - samples.start
        shape = (entry_count, column_count, sample_count)
        rng = np.random.default_rng([self.seed, columns.start, samples.start])

        values = np.broadcast_to(mean, shape)
        if self.model.draws is not None:
            draws = np.ascontiguousarray(self.model.draws[:, columns, samples])
            draws = to_amounts(draws, take_columns(self.scale, columns))
            # An entry that was left out of the problem is left out of every sample.
            is_left_out = np.isnan(mean) & ~np.isnan(draws)
            values = np.where(is_left_out, np.nan, draws) if is_left_out.any() else draws
        elif noise.factor is not None:
            source_count = noise.factor.shape[2]
            normal = rng.standard_normal((column_count, source_count, sample_count))
            factor_by_column = noise.factor.transpose(1, 0, 2)
            values = values + (factor_by_column @ normal).transpose(1, 0, 2)
        for block in noise.blocks:
            normal = rng.standard_normal((*block.roots.shape[:2], block.roots.shape[3], sample_count))
            values = values + block.spread(block.roots @ normal, entry_count)
        if noise.variance is not None:
            values = self._around(values, noise.variance[:, :, None], columns, rng)

        self._check(values, columns, samples.start)
        return values

    def _checked_domain(self) -> tuple[Array, Array]:
        """The range of each entry's samples, in amounts. Refuse moments that the distribution cannot have."""
        variance = self.noise.variance
        assert variance is not None
        mean = self.mean
        if self.distribution == "lognormal":
            low, high = np.zeros(mean.shape), np.full(mean.shape, np.inf)
            fault, remedy = (
                "A lognormal sample is positive, but a value with a variance is not",
                "Give it the variance 0, or a positive value.",
            )
        else:
            low, high = (
                np.broadcast_to(to_amounts(bound, self.scale), mean.shape) for bound in bounds_of(self.model)
            )
            remedy = f"Pass both {keyword('lower')} and {keyword('upper')}."
            refuse(
                self.model.entries,
                (variance > 0) & ~np.isfinite(high - low),
                None,
                0,
                "A beta sample needs two bounds, which are lacking",
                remedy,
            )
            fault, remedy = (
                "No beta distribution has so large a variance so near a bound",
                "Lower it below (value - lower) * (upper - value).",
            )
        is_possible = (mean > low) & (variance < (mean - low) * (high - mean))
        refuse(self.model.entries, (variance > 0) & ~is_possible, mean / self.scale, 0, fault, remedy)
        return low, high

    def _around(self, mean: Array, variance: Array, columns: slice, rng: np.random.Generator) -> Array:
        """Sample with this mean and variance."""
        if self.distribution == "normal":
            return mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        if self.distribution == "lognormal":
            spread = np.log1p(ratio(variance, mean**2))
            return mean * np.exp(np.sqrt(spread) * rng.standard_normal(mean.shape) - spread / 2)
        low, high = (bound[:, columns, None] for bound in self._domain)
        is_random = np.broadcast_to(variance > 0, mean.shape)
        size = (mean - low) * (high - mean) / variance - 1
        a, b = (np.where(is_random, size * part / (high - low), 1.0) for part in (mean - low, high - mean))
        return np.where(is_random, (low + (high - low) * rng.beta(a, b)).clip(low, high), mean)

    def _check(self, values: Array, columns: slice, first_sample: int) -> None:
        """Refuse a sample that the loss cannot take."""
        system = self.model.system
        scales = self.model.scales
        entries = self.model.entries.starting_at(columns.start, first_sample)
        cell_count = system.operator.cells

        def for_chunk(array: Array) -> Array:
            return take_columns(array, columns)[:, :, None]

        def check(samples: Array, side: Side, scale: Array, offset: int) -> None:
            sampled = Side(samples, *map(for_chunk, (side.weights, side.lower, side.upper, side.is_squared)))
            check_values(entries, sampled, system.loss, offset, for_chunk(scale))

        try:
            check(values[:cell_count], system.cells, scales.cells, 0)
            check(values[cell_count:], system.totals, scales.totals, cell_count)
        except InputError as error:
            if not self.are_generated:
                raise InputError(
                    f"Monte Carlo rakes each draw, and some cannot be raked. {error.advice}"
                ) from None
            raise InputError(
                f"Some {self.distribution} samples cannot be raked, and none is dropped or clipped. {error.advice} "
                "Otherwise sample a distribution that stays in range, with "
                f"{keyword('distribution', 'beta' if system.loss.needs_bounds else 'lognormal')} or as "
                f"{keyword('draws')}; or use {keyword('uncertainty', 'delta')}."
            ) from None
