"""Sums over some dims alone, from a problem. There is one for each label of the others, so they may be very many.

Draws pass forward through the derivative, once each, and are summed as they come. The other noise is independent
between problems, and takes the blocks of the covariance over those dims.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xrake import engine
from xrake.assembly.amounts import to_amounts
from xrake.assembly.empty import EmptyPlaces
from xrake.assembly.noise import read_noise
from xrake.core.arrays import Array, ratio
from xrake.core.operators.operator import Operator
from xrake.core.solution import Solution
from xrake.core.uncertainty.noise import Noise
from xrake.result.outputs import covariance_blocks
from xrake.sensitivity import Sensitivities


def along(
    solved: Sensitivities, values: xr.Variable, how: str, dims: list[Hashable]
) -> dict[str, xr.Variable]:
    """`values` are in the data's order."""
    model = solved.model
    entries = model.entries
    grid = entries.grid
    axes = entries.aligned.axes
    kept = {dim: axis.size for dim, axis in axes.items() if dim not in dims}
    size = math.prod(kept.values())
    shape = (grid.cells + grid.aggregates, grid.columns)

    def read(variable: xr.Variable) -> Array:
        return np.broadcast_to(grid.read_all(variable), shape)

    group = read(xr.Variable(list(kept), np.arange(size).reshape(tuple(kept.values()))))
    c = read(values).astype(float)
    counts = ~np.isnan(c)
    for dim in dims:
        counts &= read(xr.Variable([dim], axes[dim].is_leaf)) if axes[dim].levels else True
    if model.system.absent.any():
        counts[: grid.cells] &= ~model.system.absent
        unmasked = Operator(grid.shape, grid.families)
        if grid.families:
            counts[grid.cells :] &= unmasked.holds_any(~model.system.absent)
    scale = solved.scale[: shape[0]]
    x = to_amounts(
        np.concatenate([solved.solution.cells, solved.solution.totals[entries.in_array]]), scale, -1
    )
    void = np.broadcast_to(model.scales.void, solved.solution.totals.shape)
    x[grid.cells :][void[entries.in_array]] = np.nan
    if (empty := EmptyPlaces.of(model)) is not None:
        x = empty.filled(x)
    c = np.where(counts, c, 0.0)

    def add(terms: Array) -> Array:
        return np.bincount(group.ravel(), terms.ravel(), size)

    is_empty = (add(counts) == 0) & (getattr(grid, "fill", np.nan) != 0)
    estimates = np.where(is_empty, np.nan, add(np.where(c != 0, c * x, 0.0)))
    if how == "mean":
        wholes = add(np.where(counts, x, 0.0))
        estimates = ratio(estimates, wholes, np.nan)
        c = np.nan_to_num(ratio(c - estimates[group], wholes[group])) * counts
    found = {"estimate": estimates}
    if entries.aligned.is_uncertain:
        weights = to_amounts(c, scale, -1)
        with engine.computing(model):
            noise = read_noise(model)
            variance = np.zeros(size)
            if model.draws is not None:
                variance += _of_draws(solved, replace(noise, variance=None, blocks=()), weights, group, size)
                noise = Noise(noise.variance, blocks=noise.blocks)
            if noise.variance is not None or noise.count:
                variance += _of_blocks(
                    solved, noise, weights, group, size, [dim for dim in dims if dim in grid.core]
                )
                if empty is not None:
                    terms = c[empty.totals] ** 2 * empty.variance(noise)
                    variance += np.bincount(
                        group[empty.totals].ravel(), np.where(c[empty.totals] != 0, terms, 0).ravel(), size
                    )
        solved.verify()
        is_unknown = np.isnan(estimates) | (add(solved.unknown[: shape[0], :, 0] & (c != 0)) > 0)
        found["standard_error"] = np.where(is_unknown, np.nan, np.sqrt(variance.clip(0)))
    return {
        name: xr.Variable(list(kept), array.reshape(tuple(kept.values()))) for name, array in found.items()
    }


def _of_draws(solved: Sensitivities, noise: Noise, weights: Array, group: Array, size: int) -> Array:
    """One draw is the same in every problem, so their changes are added up before they are squared."""
    system = solved.model.system
    empty = EmptyPlaces.of(solved.model)

    def of_chunk(columns: slice, solution: Solution) -> tuple[Array, Array]:
        own = noise.columns(columns).at(system.columns(columns), solution.cells, solution.totals)
        terms = np.flatnonzero(weights[:, columns])
        groups, rows = np.unique(group[:, columns].ravel()[terms], return_inverse=True)
        shape = (len(groups), solution.cells.size + solution.totals.size)
        adding = sp.csr_array((weights[:, columns].ravel()[terms], (rows, terms)), shape)
        derivative = solution.linearise()

        def add(changes: Array) -> Array:
            return adding @ (changes if empty is None else empty.filled(changes)).reshape(shape[1], -1)

        sums = own.each_run(derivative.apply, add)
        return groups, np.concatenate(sums, axis=1)

    changes = np.zeros((size, noise.count))
    for groups, sums in solved.batch.map(of_chunk, solved.settings):
        changes[groups] += sums
    return np.einsum("gs,gs->g", changes, changes)


def _of_blocks(
    solved: Sensitivities, noise: Noise, weights: Array, group: Array, size: int, dims: list[Hashable]
) -> Array:
    if not dims:
        variance = solved.batch.solve(solved.settings, noise).variance
        assert variance is not None
        terms = np.where(weights != 0, weights**2 * variance[: len(weights)], 0.0)
        return np.bincount(group.ravel(), terms.ravel(), size)
    blocks = covariance_blocks(solved.entries, dims)
    blocks = blocks[(blocks >= 0).any(axis=1)]
    covariance = solved.batch.solve(solved.settings, noise, blocks).covariance
    assert covariance is not None
    c = (weights[blocks] * (blocks >= 0)[:, :, None]).transpose(0, 2, 1)
    terms = np.einsum("nbi,nbij,nbj->nb", c, np.nan_to_num(covariance, copy=False), c)
    return np.bincount(group[blocks.max(axis=1)].ravel(), terms.ravel(), size)
