"""Proportional fitting of a dense table that never writes the table, with Anderson's extrapolation."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from operator import iadd

import numpy as np

from xrake.core.arrays import TINY, Array, ratio, slices
from xrake.core.dual.newton import MAX_SWEEPS
from xrake.core.system import Settings
from xrake.core.threads import each, threads

_MOST_SWEEPS, _PATIENCE, _MEMORY = 400, 60, 30
_SLAB = 2**17


class Table:
    """A seed and one factor for each total, shaped to broadcast against it."""

    def __init__(self, seed: Array, wanted: list[Array]) -> None:
        self.seed, self.wanted = seed, wanted
        self.factors = [np.ones(totals.shape) for totals in wanted]
        slabs = slices(len(seed), seed[0].size, _SLAB)
        self.shares = [slabs[share] for share in slices(len(slabs), 1, -(-len(slabs) // threads()))]

    def fit(self, settings: Settings) -> int:
        """Sweep until the factors settle; return the sweeps, or 0 if they do not. "ipf" is not sped up."""
        is_plain = settings.method == "ipf"
        mixer, best, stalled = _Anderson(), np.inf, 0
        for sweeps in range(1, (settings.max_iter or (MAX_SWEEPS if is_plain else _MOST_SWEEPS)) + 1):
            before, error = self.logs(), self.sweep()
            best, stalled = (error, 0) if error < 0.5 * best else (best, stalled + 1)
            if error <= 0.5 * settings.tol:
                return sweeps
            if np.isnan(error) or (stalled > _PATIENCE and not is_plain):
                break
            if not is_plain:
                self.set_logs(mixer.next(before, self.logs()))
        return 0

    def logs(self) -> Array:
        """The state of the iteration; the first family follows from the others."""
        return np.concatenate(
            [np.zeros(0), *(np.log(np.where(f > 0, f, 1.0)).ravel() for f in self.factors[1:])]
        )

    def set_logs(self, logs: Array) -> None:
        for factor in self.factors[1:]:
            factor[...], logs = (
                np.exp(logs[: factor.size]).reshape(factor.shape) * (factor > 0),
                logs[factor.size :],
            )

    def sweep(self) -> float:
        """Meet each family in turn; return the largest relative change of a factor after the first."""
        errors = [0.0]
        for index, wanted in enumerate(self.wanted):
            factor = np.where(np.isnan(wanted), 1.0, np.where(wanted == 0, 0.0, wanted / self._sums(index)))
            errors.append(np.abs(ratio(self.factors[index], factor, 1.0) - 1).max() + 0 * factor.max())
            self.factors[index] = factor
        return float(np.max([0.0, *errors[2:]]))

    def _sums(self, index: int) -> Array:
        """The sums of one family, without its own factors."""
        shape, others = self.wanted[index].shape, self.factors[:index] + self.factors[index + 1 :]
        is_crossed = {f.shape for f in self.factors} == {(1, self.seed.shape[-1]), (len(self.seed), 1)}
        if is_crossed and len(others) == 1:
            return self.seed @ others[0].T if shape[0] > 1 else others[0].T @ self.seed

        def add(slab: slice) -> Array:
            *early, last = [_cut(factor, slab) for factor in sorted(others, key=len)] or [
                np.ones((1,) * len(shape))
            ]
            values = functools.reduce(np.multiply, early, self.seed[slab])
            return _contract(values, last, (len(values) if shape[0] > 1 else 1, *shape[1:]))

        def join(parts: Iterable[Array]) -> Array:
            return np.concatenate(list(parts)) if shape[0] > 1 else functools.reduce(iadd, parts)

        return join(each(lambda share: join(map(add, share)), self.shares))

    def product(self) -> Array:
        out = np.empty(self.seed.shape)

        def multiply(share: list[slice]) -> None:
            for slab in share:
                np.multiply(self.seed[slab], _cut(self.factors[0], slab), out=out[slab])
                for factor in self.factors[1:]:
                    out[slab] *= _cut(factor, slab)

        each(multiply, self.shares)
        return out


def _cut(factor: Array, slab: slice) -> Array:
    return factor[slab] if len(factor) > 1 else factor


def _contract(values: Array, factor: Array, shape: tuple[int, ...]) -> Array:
    """Sum values * factor down to `shape`, without forming the product."""
    own, kept = ([axis for axis, size in enumerate(sizes) if size > 1] for sizes in (factor.shape, shape))
    if values.ndim == 3 and kept[:1] == own[:1] == [0] and len(own) == len(kept) == 2 and own != kept:
        # A stack of products of a matrix and a vector, which BLAS does twice as fast.
        product = values @ factor.swapaxes(1, 2) if own[1] == 2 else factor.swapaxes(1, 2) @ values
        return product.reshape(shape)
    return np.einsum(values, list(range(values.ndim)), factor.squeeze(), own, kept).reshape(shape)


class _Anderson:
    """Extrapolate a fixed-point iteration from the combination of its last steps that leaves the least change."""

    def __init__(self) -> None:
        self.points: list[Array] = []
        self.changes: list[Array] = []

    def next(self, before: Array, after: Array) -> Array:
        change = after - before
        size = np.abs(change).max(initial=0)
        # Far from the solution the map is not near linear, and while sweeps gain a digit each they need no help.
        last = np.abs(self.changes[-1]).max(initial=0) if self.changes else np.inf
        if size > 1 or size > 3 * last or (size < 0.1 * last and len(self.changes) < 2):
            self.points, self.changes = [], []
        self.points, self.changes = [*self.points[-_MEMORY:], after], [*self.changes[-_MEMORY:], change]
        if len(self.points) < 2:
            return after
        steps = np.diff(self.changes, axis=0)
        lengths = np.sqrt(np.einsum("ij,ij->i", steps, steps)) + TINY
        steps /= lengths[:, None]
        mix = np.linalg.solve(steps @ steps.T + 1e-10 * np.eye(len(steps)), steps @ change) / lengths
        return after - np.clip(mix @ np.diff(self.points, axis=0), -2, 2)
