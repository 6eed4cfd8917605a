"""A small dense primal solver, written apart from the package, and random tables to try it on."""

import contextlib
import itertools
import sys
from unittest import mock

import numpy as np
import xarray as xr
from scipy.linalg import null_space

from xrake.core.operators.family import Family


def summing_matrix(shape):
    """The matrix from the cells to all entries of a table whose label 0 is the aggregate on every dim."""
    matrix = np.ones((1, 1))
    for size in shape:
        matrix = np.kron(matrix, np.vstack([np.ones(size - 1), np.eye(size - 1)]))
    return matrix


def is_cell(shape):
    return np.array([all(index) for index in itertools.product(*map(range, shape))]).reshape(shape)


def label(values, dims="abcd"):
    values = np.asarray(values, float)
    return xr.DataArray(
        values, coords={dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=False)}
    )


def derivatives(loss, x, y, lower, upper):
    """f' and f''; NaN outside the domain."""
    with np.errstate(all="ignore"):
        if loss == "entropic":
            return np.log(x / y), 1 / x
        if loss == "chi2":
            return (x - y) / abs(y), 1 / abs(y)
        if loss == "quadratic":
            return x - y, np.ones_like(x)
        slope = np.log((x - lower) / (y - lower)) - np.log((upper - x) / (upper - y))
        return slope, 1 / (x - lower) + 1 / (upper - x)


def solve(matrix, values, weights, start, loss="entropic", lower=None, upper=None):
    """Minimise over the cells by Newton's method within the constraints; return matrix @ cells.

    `start` is a set of cells inside the domain that nearly meets the constraints.
    """
    given = ~np.isnan(values) & (weights > 0)
    hard = given & (np.isinf(weights) | ((values == 0) & (loss != "quadratic")))
    soft = given & ~hard
    a, b, y, w = matrix[hard], matrix[soft], values[soft], weights[soft]
    bounds = [None if bound is None else bound[soft] for bound in (lower, upper)]
    cells, basis = start.astype(float), np.eye(len(start))
    if hard.any():
        cells, basis = cells + np.linalg.lstsq(a, values[hard] - a @ cells, rcond=1e-10)[0], null_space(a)
    for _ in range(200):
        slope, bend = derivatives(loss, b @ cells, y, *bounds)
        gradient, moves = basis.T @ (b.T @ (w * slope)), b @ basis
        step = -basis @ np.linalg.lstsq(moves.T * (w * bend) @ moves, gradient, rcond=1e-13)[0]
        if np.abs(step).max(initial=0) <= 1e-13 * np.abs(cells).max():
            return matrix @ cells
        while not np.isfinite(derivatives(loss, b @ (cells + 1.5 * step), y, *bounds)[0]).all():
            step /= 2
        cells = cells + step
    raise AssertionError("the reference did not converge")


class Table:
    """A feasible random problem with in-array aggregates: hard, soft and absent ones, zeros and fixed cells."""

    def __init__(self, seed, loss="entropic", missing=False, shape=None, zeros=True):
        rng = np.random.default_rng(seed)
        self.shape = shape = shape or tuple(rng.integers(3, 6, rng.integers(1, 4)))
        self.loss, self.matrix, cell = loss, summing_matrix(shape), is_cell(shape).ravel()
        self.truth = rng.lognormal(0, 0.7, cell.sum()) * (rng.random(cell.sum()) > 0.1 * zeros)
        self.truth[0] = 1
        exact = self.matrix @ self.truth
        odds = np.where(cell[:, None], [0.08, 0.08 * missing, 1], [rng.random(), rng.random(), rng.random()])
        kind = (rng.random((len(cell), 1)) * odds.sum(1, keepdims=True) > odds.cumsum(1)).sum(1)
        kind[0] = 0
        kind[cell & (exact == 0)] = 2
        self.weights = np.where(kind == 0, np.inf, rng.lognormal(0, 1, len(cell)))
        self.values = np.select(
            [kind == 0, kind == 1], [exact, np.nan], exact * rng.lognormal(0, 0.2, len(cell))
        )
        self.lower = self.upper = None
        if loss == "logistic":
            self.lower, self.upper = np.zeros(len(cell)), self.matrix @ (3 * self.truth + 1)
        self.cell = cell

    def array(self, flat):
        return label(np.reshape(flat, self.shape))

    @property
    def options(self):
        options = {"aggregate": dict.fromkeys("abcd"[: len(self.shape)], 0), "loss": self.loss}
        options["weights"] = self.array(self.weights)
        if self.loss == "logistic":
            options |= {"lower": self.array(self.lower), "upper": self.array(self.upper)}
        return options

    def rake(self, values=None, **options):
        return self.array(self.values if values is None else values).rake(**self.options | options)

    def expected(self):
        flat = solve(self.matrix, self.values, self.weights, self.truth, self.loss, self.lower, self.upper)
        return flat.reshape(self.shape)


_THRESHOLDS = (
    "core.dual.compiled._LEAST_TILES",
    "core.dual.memory._LEAST_LARGE",
    "core.linear.hessian._LEAST_ITERATED",
    "core.operators.operator._LEAST_NESTED",
    "core.presolve.reconcile._LEAST_PUT_OFF",
    "core.solvers.infeasibility._LEAST_CELLS",
    "assembly.margin_rows._LEAST_DENSE",
    "plan._LEAST_CELLS",
)
"""The sizes from which each path for large problems is taken."""


_PIECES = {
    "core.kernels.dispatch.LEAST_SHARE": 2,
    "core.linear.iterative.LEAST_SHARE": 2,
    "core.dual.compiled._LEAST_SHARE": 2,
    "core.operators.dense._PIECE": 64,
    "core.operators.dense._LEAST_PIECES": 1,
    "core.uncertainty.noise.CHUNK": 64,
    "core.uncertainty.noise._RUNS_PER_TASK": 1,
    "core.uncertainty.independent._CHUNK": 256,
    "core.uncertainty.independent._PRODUCTS": 64,
    "core.uncertainty.tiled._CACHED": 256,
    "core.batch.CHUNK": 64,
    "core.solvers.ipf._SLAB": 16,
    "core.solvers.scaling._LEAST_CELLS": 2,
    "chunked.slabs._SLAB": 16,
    "chunked.slabs._SHORTEST_STRETCH": 2,
}
"""The sizes of the pieces that threads take, made so small that a small problem has several."""


@contextlib.contextmanager
def general_path():
    """A context in which no structure is recognised, so that every operator is a stored matrix."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(Family, is_tensor=False, is_plain=False))
        for threshold in _THRESHOLDS:
            stack.enter_context(mock.patch(f"xrake.{threshold}", np.inf))
        yield


@contextlib.contextmanager
def fast_paths():
    """A context in which the paths for large problems serve the smallest ones too."""
    with contextlib.ExitStack() as stack:
        for threshold in (*_THRESHOLDS, "core.kernels.dispatch._LEAST_COMPILED"):
            stack.enter_context(mock.patch(f"xrake.{threshold}", 2))
        stack.enter_context(mock.patch("xrake.core.linear.hessian._USUAL_STEPS", 0))
        yield


@contextlib.contextmanager
def on_threads():
    """The same, with the work cut into small pieces for four threads, which take turns as often as they can."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(fast_paths())
        stack.enter_context(mock.patch("xrake.core.threads.cores", return_value=4))
        for name, size in _PIECES.items():
            stack.enter_context(mock.patch(f"xrake.{name}", size))
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(1e-6)
        yield
