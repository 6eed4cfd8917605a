"""Exact variance from independent inputs for a Hessian made of tiles, in a few products of small matrices.

With H = L L' and V the variance at fixed multipliers, let a = inv(L) M S e' and b = inv(L) M V e' for an
entry e, and let T be the covariance of inv(L) times what the rows lack. Then var(e) = e V e' + a'(T a - 2 b).
The vectors of one tile touch only its own rows and the border, and T has the same shape as H.
"""

from __future__ import annotations

import math

import numpy as np

from xrake.core.arrays import Array
from xrake.core.linear.hessian import choose, safe_diagonal
from xrake.core.linear.tiles import Tiles
from xrake.core.propagate.derivative import Derivative

_WORST_CONDITION = 1e4
_FILL_PER_CELL = 40


def tiled_variance(derivative: Derivative, cells: Array, totals: Array) -> Array | None:
    """The variance of every entry, or None if the structure or the conditioning does not allow this way."""
    operator, tiles = derivative.operator, choose(derivative.rows, cells.shape[1])
    if not isinstance(tiles, Tiles) or not all(family.is_tensor for family in operator.families):
        return None
    shapes = [operator.shape, *(np.shape(family.codes) for family in operator.families)]  # type: ignore[arg-type]
    kept = [{shape[axis] > 1 for axis in tiles.along} for shape in shapes]
    kinds = list(dict.fromkeys(tuple(shape[axis] for axis in tiles.inside) for shape in shapes))
    height, width = tiles.size + tiles.edge, sum(map(math.prod, kinds))
    if any(len(flags) > 1 for flags in kept) or height * max(height, width) > _FILL_PER_CELL * tiles.cells:
        return None
    if (
        derivative.unknown.any()
        or derivative.redundancy.exists
        or (inverse := _whitening(derivative, tiles)) is None
    ):
        return None
    sample = {tuple(shape[axis] for axis in tiles.inside): shape for shape in shapes}
    entries = (
        np.hstack([tiles.members(sample[kind])[:, None] == np.arange(math.prod(kind)) for kind in kinds])
        * 1.0
    )
    own, summed = _variances(tiles, inverse, entries, derivative.curvature, cells, totals)
    starts, out = dict(zip(kinds, np.cumsum([0, *map(math.prod, kinds)]), strict=False)), []
    for shape, flags, family in zip(shapes, kept, [None, *operator.families], strict=True):
        kind = tuple(shape[axis] for axis in tiles.inside)
        found = (own if True in flags else summed)[..., starts[kind] : starts[kind] + math.prod(kind)]
        found = tiles.from_tiles(found.T, shape)
        out.append(found if family is None else family.group(found))
    return np.concatenate(out)


def _whitening(derivative: Derivative, tiles: Tiles) -> Array | None:
    """For each problem and tile, inv(L) on its rows and the border's."""
    size, edge, batch = tiles.size, tiles.edge, derivative.curvature.shape[1]
    diagonal = safe_diagonal(derivative.rows, derivative.curvature, derivative.softness)[0]
    arrow, inverse = (
        tiles.arrow(derivative.curvature, diagonal),
        np.zeros((batch, tiles.count, size + edge, size + edge)),
    )
    if arrow.blocks:
        local = arrow.blocks.forward(np.eye(size)[:, None].repeat(tiles.count * batch, axis=1))
        inverse[:, :, :size, :size] = local.reshape(size, tiles.count, batch, size).transpose(2, 1, 0, 3)
    if arrow.border:
        border = arrow.border.forward(np.eye(edge)[:, None].repeat(batch, axis=1)).transpose(1, 0, 2)
        inverse[:, :, size:, size:] = border[:, None]
        if arrow.blocks:
            coupling = (border @ arrow.coupling).reshape(batch, edge, size, tiles.count).transpose(0, 3, 1, 2)
            inverse[:, :, size:, :size] = -np.ascontiguousarray(coupling) @ inverse[:, :, :size, :size]
    # Nothing here is refined, so a factor that has lost digits goes the general way.
    growth = np.einsum("bkii->bki", inverse) ** 2 * _by_row(tiles, diagonal, 1.0)
    return inverse if ((growth > 0.5) & (growth < _WORST_CONDITION)).all() else None


def _by_row(tiles: Tiles, values: Array, share: float) -> Array:
    """Values on the rows by (problem, tile, row), where each tile gets a share of the border's."""
    values, local = values if tiles.order is None else values[tiles.order], tiles.size * tiles.count
    border = np.broadcast_to(share * values[local:].T[:, None], (values.shape[1], tiles.count, tiles.edge))
    return np.concatenate(
        [values[:local].reshape(tiles.size, tiles.count, values.shape[1]).T, border], axis=2
    )


def _variances(
    tiles: Tiles, inverse: Array, entries: Array, curvature: Array, cells: Array, totals: Array
) -> tuple[Array, Array]:
    """The variance of each kind of entry in each tile, and that of its sum over the tiles."""
    size, shape = tiles.size, (tiles.cells, tiles.count, cells.shape[1])
    curvature, cells = (
        np.ascontiguousarray(tiles.by_tile(v, tiles.grid).reshape(shape).T) for v in (curvature, cells)
    )
    summing = np.zeros((inverse.shape[2], tiles.cells))
    summing[tiles.slots.T, np.arange(tiles.cells)] = 1

    def times(values: Array, matrix: Array) -> Array:
        return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], matrix.shape[1])

    whitened = times(inverse, summing)
    moves, noise = whitened * curvature[:, :, None], whitened * cells[:, :, None]
    lack = noise @ whitened.swapaxes(2, 3)
    lack += (inverse * _by_row(tiles, totals, 1 / tiles.count)[:, :, None]) @ inverse.swapaxes(2, 3)
    lack[:, :, size:, size:] = corner = lack[:, :, size:, size:].sum(axis=1, keepdims=True)
    border_noise = times(noise[:, :, size:].sum(axis=1), entries)
    noise *= -2
    noise += lack @ moves
    a, rest, prior = times(moves, entries), times(noise, entries), times(cells, entries)
    local = prior + np.einsum("bkie,bkie->bke", a[:, :, :size], rest[:, :, :size])
    own = local + np.einsum("bkie,bkie->bke", a[:, :, size:], rest[:, :, size:])
    # In a sum over the tiles the border parts add up first.
    cross, border = lack[:, :, size:, :size] @ a[:, :, :size], a[:, :, size:].sum(axis=1)
    summed = local.sum(axis=1) - np.einsum("bkie,bkie->be", cross, a[:, :, size:])
    summed += (border * (2 * cross.sum(axis=1) + corner[:, 0] @ border - 2 * border_noise)).sum(axis=1)
    return own, summed[:, None]
