"""Read the covariance of the data or of a margin as roots of its blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping

import numpy as np
import xarray as xr

from xrake.advice import argument
from xrake.assembly.assemble import Model
from xrake.assembly.entries import Entries
from xrake.assembly.grid import unravel
from xrake.core.arrays import Array, rank_within, ratio
from xrake.core.uncertainty.noise import BlockRoots
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.names import twin

_CORRELATION_TOL = 1e-6
"""How far a correlation matrix may be from symmetric and semi-definite, as after storage in float32."""

_RANK_TOL = 1e-14
"""An eigenvalue below this share of the largest is rounding error, and is dropped."""

Checked = Callable[[Array], Array]
"""Checks variances by (entry, column), and gives them with 0 for NaN and for the entries that have no value."""


def read_roots(
    model: Model,
    covariance: xr.Variable,
    first: int,
    positions: Mapping[Hashable, Array],
    count: int,
    checked: Checked,
) -> BlockRoots:
    """Factor the covariance of `count` entries from the `first`, which lie at these `positions`.

    Entries that differ on a dim with no twin are independent. Each block is S R S, with the standard deviations in the
    diagonal S and the correlations in R. If R = V L V', its root is S V sqrt(L). Factoring R keeps small variances
    accurate beside large ones, and eigenvectors, unlike a Cholesky factor, allow a singular matrix.
    """
    entries = model.entries
    members = _members(covariance, positions, count)
    matrix = _matrices(entries, align.dense(covariance), positions, members)
    is_member = members >= 0
    members = np.where(is_member, members + first, -1)

    variance = np.zeros((entries.grid.cells + entries.operator.totals, matrix.shape[1]))
    variance[members[is_member]] = np.einsum("nbii->nib", matrix)[is_member]
    is_used = (~np.isnan(np.concatenate(model.observed) + variance))[members] & is_member[:, :, None]
    is_used &= ~np.isnan(np.concatenate([model.system.cells.observed, model.system.totals.observed]))[members]
    is_used = is_used.transpose(0, 2, 1)
    deviation = np.sqrt(checked(variance))[members].transpose(0, 2, 1) * is_used
    matrix = np.where(is_used[..., None] & is_used[..., None, :], matrix, 0.0)
    products = deviation[..., None] * deviation[..., None, :]
    _check_pairs(entries, members, matrix, products)

    values, vectors = np.linalg.eigh(ratio(matrix + matrix.mT, 2 * products))
    largest = values.max()
    if values.min() < -_CORRELATION_TOL * largest:
        raise InputError(
            f"{argument('covariance')} is not positive semi-definite: as a correlation matrix it has the eigenvalue "
            f"{values.min():.3g}, so some sum would have a negative variance. Check how it was computed."
        )
    values = np.where(values > _RANK_TOL * largest, values, 0.0)
    is_source = np.asarray(values.any(axis=(0, 1)))
    # There is at least one source, even for a covariance of zeros.
    is_source[-1] = True
    roots = vectors[..., is_source] * np.sqrt(values[..., None, is_source]) * deviation[..., None]
    return BlockRoots(members, roots)


def _members(covariance: xr.Variable, positions: Mapping[Hashable, Array], count: int) -> Array:
    """Number the entries of each block, one block to a row, with -1 where one is shorter than the others."""
    apart = [at for dim, at in positions.items() if twin(dim) not in covariance.dims]
    flat = np.ravel_multi_index(apart, [at.max() + 1 for at in apart]) if apart else np.zeros(count, int)
    distinct, block = np.unique(flat, return_inverse=True)
    place = rank_within(block)
    members = np.full((len(distinct), place.max() + 1), -1)
    members[block, place] = np.arange(count)
    return members


def _matrices(
    entries: Entries, covariance: xr.Variable, positions: Mapping[Hashable, Array], members: Array
) -> Array:
    """Read the blocks, by (block, column, member, member)."""
    grid = entries.grid
    at: dict[Hashable, Array] = {}
    for dim, found in positions.items():
        at[dim] = found[members][:, None, :, None]
        at[twin(dim)] = at[dim].mT
    for dim, found in unravel(np.arange(math.prod(grid.batch_shape)), grid.batch_sizes).items():
        at[dim] = at[twin(dim)] = found[:, None, None]
    matrix = np.asarray(covariance.values, float)[tuple(at[dim] for dim in covariance.dims)]
    return np.broadcast_to(matrix, (len(members), grid.columns, members.shape[1], members.shape[1]))


def _check_pairs(entries: Entries, members: Array, covariance: Array, products: Array) -> None:
    """Refuse the first impossible covariance of two entries, given the products of their standard deviations."""
    faults = {
        "is NaN or infinite": ~np.isfinite(covariance),
        "is not symmetric": np.abs(covariance - covariance.mT) > _CORRELATION_TOL * products,
        "is not positive semi-definite: it implies a correlation beyond 1": np.abs(covariance)
        > products * (1 + _CORRELATION_TOL),
    }
    for fault, mask in faults.items():
        if mask.any():
            block, column, first, second = np.argwhere(mask)[0]
            names = [entries.name(members[block, place], column) for place in (first, second)]
            raise InputError(
                f"{argument('covariance')} {fault} between {names[0]} and {names[1]}: "
                f"{text.number(covariance[block, column, first, second])} one way, "
                f"{text.number(covariance[block, column, second, first])} the other. Check how it was computed."
            )
