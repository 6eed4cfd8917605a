"""Proportional fitting of a dense table that never writes the table, with Anderson's extrapolation.

Under the entropic loss the raked table is the seed y times one factor for each total that holds the cell:
x = y f[0] f[1] ..., where f[j] holds the factors of family j. A sweep meets the totals s[j] of each family
in turn, by

    f[j] = s[j] / M[j] (y times the factors of the other families).

Sources: Deming and Stephan (1940), "On a least squares adjustment of a sampled frequency table when the
expected marginal totals are known"; Ducellier et al., "Raking mortality rates across cause, population group
and geography with uncertainty quantification", Supplement 1, section 3.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from xrake.core.arrays import TINY, Array, divide_up, ratio, slices, spans_of
from xrake.core.dual.sweeps import MAX_SWEEPS
from xrake.core.system import Settings
from xrake.core.threads import each, threads

_SLAB = 2**19
"""So many cells stay in the cache while several families are summed over them."""
_MOST_SWEEPS = 400
"""A table that needs more sweeps than this is left to Newton's method."""
_MOST_IMPUTATIONS = 30

_PATIENCE = 60
"""After this many sweeps without progress the fit gives up, since the totals may be out of reach."""
_PROGRESS = 0.5
"""A sweep counts as progress if its error is below this share of the last error that did."""
_TOL_SHARE = 0.5
"""The change of the factors only estimates the residual, so it must fall to this share of `tol`."""

_MEMORY = 30
"""The extrapolation combines this many steps, whose least squares still cost little beside a sweep."""
_LINEAR_RANGE = 1
"""A sweep that changes a log factor by more than this is too far from the solution to be nearly linear."""
_SETBACK = 3
"""A change that has grown by this factor shows that the earlier steps mislead."""
_FAST_RATE = 0.1
"""While each sweep gains a digit by itself, it needs no extrapolation."""
_MIXING_RIDGE = 1e-10
"""The steps become linearly dependent as the iteration settles, and this keeps their Gram matrix regular."""
_LONGEST_JUMP = 2
"""An extrapolation moves no log factor further than this, so that a bad one can be undone in a few sweeps."""


class ScaledTable:
    """A seed and one factor for each total, shaped to broadcast against it.

    The seed is read in slabs along its first axis, and each thread takes one share of the slabs. The
    families that keep that axis are local to a slab, and must come first. The others cross the slabs.
    """

    def __init__(self, seed: Array, wanted: list[Array]) -> None:
        self.seed = seed
        self.wanted = wanted
        self.factors = [np.ones(totals.shape) for totals in wanted]
        slabs = slices(len(seed), seed[0].size, _SLAB)
        slabs_per_thread = divide_up(len(slabs), threads())
        self.shares = [slabs[share] for share in slices(len(slabs), 1, slabs_per_thread)]

    def fit(self, settings: Settings) -> int:
        """Sweep until the factors settle, and return the number of sweeps, or 0 if they do not.

        The method "ipf" is the textbook iteration: it neither extrapolates nor gives up early.
        """
        extrapolates = settings.method != "ipf"
        default_limit = _MOST_SWEEPS if extrapolates else MAX_SWEEPS
        limit = settings.max_iter or default_limit
        anderson = Anderson()
        best = np.inf
        stalled = 0
        for sweeps in range(1, limit + 1):
            before = self.logs()
            error = self.sweep()
            if error <= _TOL_SHARE * settings.tol:
                return sweeps
            if np.isnan(error):
                break
            if not extrapolates:
                continue
            if error < _PROGRESS * best:
                best = error
                stalled = 0
            else:
                stalled += 1
            if stalled > _PATIENCE:
                break
            self.set_logs(anderson.next(before, self.logs()))
        return 0

    def impute(self, settings: Settings, missing: Array) -> tuple[int, Array]:
        """Fit beside some missing cells u, whose seed is 0. Give the sweeps, or 0 if it fails, and u.

        A missing cell has no loss, so the factors of its totals multiply to 1. With A the columns of those cells, the
        table is fitted to s - A u, and u moves by inv(A' inv(diag(s - A u)) A) A' log(f). That is Newton's step if the
        totals hardly pull on each other, and Anderson's extrapolation does the rest.
        """
        whole = np.concatenate([totals.ravel() for totals in self.wanted])
        spans = spans_of(totals.size for totals in self.wanted)
        places = np.unravel_index(missing, self.seed.shape)
        rows = [
            span.start + np.ravel_multi_index(places, totals.shape, mode="clip")
            for span, totals in zip(spans, self.wanted, strict=True)
        ]
        held, row = np.unique(rows, return_inverse=True)
        columns = np.zeros((len(held), len(missing)))
        columns[row.reshape(len(rows), -1), np.arange(len(missing))] = 1
        held, columns = held[~np.isnan(whole[held])], columns[~np.isnan(whole[held])]
        cells = np.zeros(len(missing))
        if not len(held) or np.linalg.matrix_rank(columns) < len(missing) or not whole[held].all():
            return 0, cells

        sizes = (whole[held, None] / columns).min(axis=0)
        anderson = Anderson()
        sweeps = 0
        for _ in range(_MOST_IMPUTATIONS):
            left = whole.copy()
            left[held] -= columns @ cells
            self.wanted = [
                left[span].reshape(own.shape) for span, own in zip(spans, self.wanted, strict=True)
            ]
            more = self.fit(settings) if (left[held] > 0).all() else 0
            if not more:
                break
            sweeps += more
            forces = columns.T @ np.log(np.concatenate([own.ravel() for own in self.factors])[held])
            if np.abs(forces).max() <= settings.tol:
                return sweeps, cells
            step = np.linalg.solve(columns.T @ (columns / left[held, None]), forces)
            cells = sizes * anderson.next(cells / sizes, (cells + step) / sizes)
        return 0, cells

    def logs(self) -> Array:
        """Give the state of the iteration: the logs of the factors, with 0 for a factor of zero.

        The first family is left out, because a sweep computes it from the others.
        """
        logs = [np.log(np.where(factor > 0, factor, 1.0)).ravel() for factor in self.factors[1:]]
        return np.concatenate(logs) if logs else np.zeros(0)

    def set_logs(self, logs: Array) -> None:
        """Set the state that `logs` gives. A factor of zero stays zero."""
        start = 0
        for factor in self.factors[1:]:
            own = logs[start : start + factor.size].reshape(factor.shape)
            factor[...] = np.exp(own) * (factor > 0)
            start += factor.size

    def sweep(self) -> float:
        """Meet each family in turn; return the largest relative change of a factor after the first family.

        The local families are met while a slab is in the cache, on the pass that sums the next family.
        """
        before = [factor.copy() for factor in self.factors[1:]]
        local = [index for index, wanted in enumerate(self.wanted) if len(wanted) > 1]
        crossing = [index for index in range(len(self.wanted)) if index not in local]
        if not crossing:
            each(functools.partial(self._pass, local, None), self.shares)
        for index in crossing:
            to_meet = local if index == crossing[0] else []
            sums = each(functools.partial(self._pass, to_meet, index), self.shares)
            self.factors[index] = _meet(self.wanted[index], np.sum(sums, axis=0))

        errors = [0.0]
        for old, new in zip(before, self.factors[1:], strict=True):
            if not np.isfinite(new.max()):
                return np.nan
            errors.append(np.abs(ratio(old, new, 1.0) - 1).max())
        return float(np.max(errors))

    def sums(self) -> list[Array]:
        """The totals of each family, as the factors stand."""
        whole = slice(None)
        return [self._sums(index, whole) * factor for index, factor in enumerate(self.factors)]

    def _pass(self, local: list[int], crossing: int | None, share: list[slice]) -> Array:
        """Meet the local families in each of these slabs, and sum one crossing family over them."""
        sums = np.zeros(() if crossing is None else self.wanted[crossing].shape)
        for slab in share:
            for index in local:
                self.factors[index][slab] = _meet(self.wanted[index][slab], self._sums(index, slab))
            if crossing is not None:
                sums += self._sums(crossing, slab)
        return sums

    def _sums(self, index: int, slab: slice) -> Array:
        """Sum one family over a slab, without its own factors."""
        others = sorted(self.factors[:index] + self.factors[index + 1 :], key=len)
        if not others:
            others = [np.ones((1,) * self.seed.ndim)]
        values = self.seed[slab]
        for factor in others[:-1]:
            values = values * _in_slab(factor, slab)
        shape = _in_slab(self.wanted[index], slab).shape
        return _contract(values, _in_slab(others[-1], slab), shape)

    def product(self) -> Array:
        """Write the table: the seed times all the factors."""
        out = np.empty(self.seed.shape)

        def multiply(share: list[slice]) -> None:
            for slab in share:
                np.multiply(self.seed[slab], _in_slab(self.factors[0], slab), out=out[slab])
                for factor in self.factors[1:]:
                    out[slab] *= _in_slab(factor, slab)

        each(multiply, self.shares)
        return out


def _meet(wanted: Array, sums: Array) -> Array:
    """Give the factors that take sums to their totals: 0 for a total of zero, and 1 for one that is not given."""
    otherwise = wanted != 0
    return np.where(wanted > 0, wanted / sums, otherwise)


def _in_slab(values: Array, slab: slice) -> Array:
    return values[slab] if len(values) > 1 else values


def _contract(values: Array, factor: Array, shape: tuple[int, ...]) -> Array:
    """Sum values * factor down to `shape`, without forming the product."""
    # Unlike `@`, `dot` releases the interpreter's lock even for a short result.
    are_row_sums = values.shape == (shape[0], factor.size) == (math.prod(shape), factor.shape[-1])
    if are_row_sums:
        return np.dot(values, factor.T)
    are_column_sums = values.shape == (factor.size, shape[-1]) == (len(factor), math.prod(shape))
    if are_column_sums:
        return np.dot(factor.T, values)

    factor_axes = [axis for axis, size in enumerate(factor.shape) if size > 1]
    kept_axes = [axis for axis, size in enumerate(shape) if size > 1]
    if values.ndim == 3:
        # These are stacks of products of a matrix and a vector, which BLAS does twice as fast.
        if factor_axes == [0, 2] and kept_axes == [0, 1]:
            return (values @ factor.swapaxes(1, 2)).reshape(shape)
        if factor_axes == [0, 1] and kept_axes == [0, 2]:
            return (factor.swapaxes(1, 2) @ values).reshape(shape)
    all_axes = list(range(values.ndim))
    return np.einsum(values, all_axes, factor.squeeze(), factor_axes, kept_axes).reshape(shape)


class Anderson:
    """Extrapolate a fixed-point iteration from the combination of its last steps that leaves the least change.

    Let g[k] be the image of the iterate x[k], and r[k] = g[k] - x[k] its change. With dG and dR the
    differences between their successive values,

        x[k + 1] = g[k] - dG c,    where c minimises the 2-norm of r[k] - dR c.

    The safeguards are our own: the history restarts where it cannot be trusted or is not needed, the least
    squares have a ridge, and dG c is clipped.

    Source: Anderson (1965), "Iterative procedures for nonlinear integral equations".
    """

    def __init__(self) -> None:
        self.images: list[Array] = []
        self.changes: list[Array] = []

    def next(self, before: Array, after: Array) -> Array:
        """Give the next iterate, now that a sweep has taken `before` to `after`."""
        change = after - before
        if self._should_restart(change):
            self.images = []
            self.changes = []
        self.images = [*self.images[-_MEMORY:], after]
        self.changes = [*self.changes[-_MEMORY:], change]
        if len(self.images) < 2:
            return after

        # The steps shrink as the iteration settles, so each is scaled to unit length.
        steps = np.diff(self.changes, axis=0)
        lengths = np.sqrt(np.einsum("ij,ij->i", steps, steps)) + TINY
        steps /= lengths[:, None]
        gram = steps @ steps.T + _MIXING_RIDGE * np.eye(len(steps))
        weights = np.linalg.solve(gram, steps @ change) / lengths
        jump = weights @ np.diff(self.images, axis=0)
        return after - np.clip(jump, -_LONGEST_JUMP, _LONGEST_JUMP)

    def _should_restart(self, change: Array) -> bool:
        """Tell whether to forget the earlier steps, so that the latest sweep is taken as it is."""
        if not self.changes:
            return False
        size = np.abs(change).max(initial=0)
        last_size = np.abs(self.changes[-1]).max(initial=0)
        is_far = size > _LINEAR_RANGE
        is_setback = size > _SETBACK * last_size
        is_fast_unaided = len(self.changes) == 1 and size < _FAST_RATE * last_size
        return is_far or is_setback or is_fast_unaided
