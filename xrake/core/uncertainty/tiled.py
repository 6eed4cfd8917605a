"""Exact variance from independent inputs for a Hessian made of tiles, in a few products of small matrices.

The terms are those of `independent.py` and `linear.tiles`. Under its own rows P alone, a tile's cells move by

    x = J u + A t,    where A = S P' inv(P S P' + D) and J = I - A P,

and a force on the border's rows Q moves them by G = J S Q'. The tiles leave the gap p = sum of Q x - t in the
border, which is closed with K = inv(sum of Q G + D). So an entry e moves by e x - e G K p, whose variance is

    var(e x) - 2 (e G K) cov(p, e x) + (e G K) cov(p) (e G K)'.

For the sum of an entry over all the tiles, var(e x), cov(p, e x) and e G are the sums of the tiles'.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xrake.core.arrays import TINY, Array, ratio, slices, spans_of
from xrake.core.linear.direct import choose
from xrake.core.linear.tiles import Tiles
from xrake.core.operators.structured import TensorRows
from xrake.core.threads import each
from xrake.core.uncertainty.linearised import Linearised

_WORST_CONDITION = 1e4
"""A matrix of unit diagonal whose inverse has a larger one loses too many digits, since nothing here is refined."""
_MOST_ENTRIES = 400
"""The work on a tile grows with the square of its entries and the border's rows."""
_RANK_TOL = 1e-9
"""A pivot or an eigenvalue of a small matrix of integers is zero, or far above this."""
_NEGLIGIBLE = 1e-150
"""The curvature of the missing cells in a tile that has no other. Its rounding must not show in any unit."""
_CACHED = 150_000
"""The tiles are taken in runs whose largest matrices hold so many numbers together."""


class _Moments(NamedTuple):
    """var(e x) by (..., entry), and cov(e x, p) and e G by (..., entry, border row)."""

    variance: Array
    covariance: Array
    response: Array


def tiled_variance(derivative: Linearised, cell_prior: Array, row_prior: Array) -> Array | None:
    """Compute the variance of every entry, or return None if the structure or the conditioning forbids it."""
    operator = derivative.operator
    families = operator.whole_families
    if not isinstance(derivative.rows, TensorRows) or not all(family.is_tensor for family in families):
        return None
    tiles = choose(derivative.rows, cell_prior.shape[1])
    if not isinstance(tiles, Tiles):
        return None

    # Every entry must lie within one tile, or be a sum over all of them.
    shapes = [operator.shape, *(family.code_shape for family in families)]
    for shape in shapes:
        keeps = [shape[axis] > 1 for axis in tiles.along]
        if any(keeps) and not all(keeps):
            return None

    # Families of one shape within a tile, such as the causes of a county and of the state, share their e.
    inner_shapes = list(dict.fromkeys(tiles.inner_shape(shape) for shape in shapes))
    sizes = [math.prod(inner_shape) for inner_shape in inner_shapes]
    if sum(sizes) + tiles.edge > _MOST_ENTRIES:
        return None
    entries = np.vstack(
        [tiles.members(shape) == np.arange(math.prod(shape))[:, None] for shape in inner_shapes]
    )
    try:
        in_tile, over_tiles = _variances(tiles, entries * 1.0, derivative, cell_prior, row_prior)
    except np.linalg.LinAlgError:
        return None

    span_of = dict(zip(inner_shapes, spans_of(sizes), strict=True))
    out = []
    for shape, family in zip(shapes, [None, *families], strict=True):
        variances = in_tile if tiles.is_local(shape) else over_tiles
        variances = tiles.from_tiles(variances[..., span_of[tiles.inner_shape(shape)]].T, shape)
        out.append(variances if family is None else family.group(variances))
    if operator.counted is not None:
        out[0] = np.where(operator.counted, out[0], cell_prior)
    return np.concatenate(out)


def _variances(
    tiles: Tiles, entries: Array, derivative: Linearised, cell_prior: Array, row_prior: Array
) -> tuple[Array, Array]:
    """Compute the variance of each row e of `entries` in each tile, and of its sum, by (problem, tile, entry)."""
    batch = cell_prior.shape[1]
    rows = np.zeros((tiles.size + tiles.edge, tiles.cells))
    rows[tiles.slots.T, np.arange(tiles.cells)] = 1
    P, Q = np.vsplit(rows, [tiles.size])
    curvature = np.where(derivative.unknown, np.inf, derivative.curvature)
    S, V = (_cells_by_tile(tiles, derivative.rows.masked(values)) for values in (curvature, cell_prior))
    D, border_dual_diagonal = _rows_by_tile(tiles, derivative.dual_diagonal)
    W, border_prior = _rows_by_tile(tiles, row_prior)
    redundancy = derivative.redundancy
    shares = redundancy.sizes * redundancy.involved if redundancy.exists else np.zeros(row_prior.shape)
    shares, border_shares = _rows_by_tile(tiles, shares)
    if border_shares.any():
        raise np.linalg.LinAlgError
    in_play = np.hstack([D, np.repeat(border_dual_diagonal, tiles.count, axis=0)]) < np.inf
    S[_dependent(rows, in_play, np.isinf(S))] = 0

    # The border's own sums Q x come last among the entries.
    E = np.vstack([entries, Q])
    runs = slices(len(S), E.size, _CACHED)
    of_runs = each(lambda run: _within_tiles(E, P, Q, S[run], D[run], V[run], W[run], shares[run]), runs)
    of_tiles = _Moments(*(_by_problem(np.concatenate(parts), batch) for parts in zip(*of_runs, strict=True)))
    of_sums = _Moments(*(values.sum(axis=1, keepdims=True) for values in of_tiles))

    border = slice(len(entries), None)
    K = _inverse(of_sums.response[:, 0, border], border_dual_diagonal)
    unrelieved = _by_problem(np.where(np.inf > S, S, 0.0), batch).sum(axis=1) @ Q.T
    if (np.einsum("bii->bi", K) * unrelieved > _WORST_CONDITION).any():
        raise np.linalg.LinAlgError
    gap_covariance = of_sums.covariance[:, 0, border] + border_prior[:, :, None] * np.eye(tiles.edge)

    def raked(moments: _Moments) -> Array:
        shape = moments.variance.shape
        by_entry = (batch, shape[1] * shape[2], tiles.edge)
        gain = moments.response.reshape(by_entry) @ K
        change = gain @ gap_covariance - 2 * moments.covariance.reshape(by_entry)
        return moments.variance + np.einsum("bir,bir->bi", gain, change).reshape(shape)

    return raked(of_tiles), raked(of_sums)


def _dependent(rows: Array, in_play: Array, is_missing: Array) -> Array:
    """The missing cells of each tile whose columns are combinations of those of its earlier missing cells.

    The others take up every move of such a cell, so fixing it changes no entry that is determined.
    """
    out = np.zeros(is_missing.shape, bool)
    chosen = np.flatnonzero(is_missing.any(axis=1))
    U = _first(is_missing[chosen])
    columns = rows.T[U] * in_play[chosen, None]
    gram = columns @ columns.mT
    for k in range(U.shape[1]):
        is_dependent = gram[:, k, k] < _RANK_TOL
        out[chosen, U[:, k]] = is_dependent
        pivots = np.where(is_dependent, np.inf, gram[:, k, k])
        gram = gram - gram[:, :, k, None] * gram[:, None, k] / pivots[:, None, None]
    return out & is_missing


def _first(is_missing: Array) -> Array:
    """Number the missing cells of each tile. Others follow, to fill the rows."""
    return np.argsort(~is_missing, axis=1, kind="stable")[:, : is_missing.sum(axis=1).max(initial=0)]


def _sharing(P: Array, S: Array, shares: Array) -> Array:
    """W N N' W, where N holds the null vectors of the redundant rows, and W their `shares` of a contradiction.

    Added to the Hessian, it makes the inverse leave out the contradiction, as `Redundancy` defines it.
    """
    diagonal = S @ P.T
    # A row with no free cell is left out of the inverse in any case.
    is_involved = (shares > 0) & (diagonal > 0)
    free = P * is_involved[:, :, None] * (S > 0)[:, None]
    values, vectors = np.linalg.eigh(free @ free.mT + ~is_involved[:, :, None] * np.eye(len(P)))
    null = vectors * (values < _RANK_TOL)[:, None]
    # Any multiple of W serves, so take the largest that outgrows no diagonal of the Hessian.
    excess = ratio(shares * is_involved, np.sqrt(diagonal)).max(axis=1, keepdims=True)
    columns = ratio(shares * is_involved, excess)[:, :, None] * null
    return columns @ columns.mT


def _within_tiles(
    E: Array, P: Array, Q: Array, S: Array, D: Array, V: Array, W: Array, shares: Array
) -> _Moments:
    """The moments of E x under the tiles' own rows. S, D, V and W are the diagonals, by (tile, cell or row)."""
    is_missing = np.isinf(S)
    S = np.where(is_missing, 0.0, S)
    if is_missing.any():
        # Any finite curvature serves at first. One as large as that of the cell's smallest row loses no digits.
        diagonal = S @ P.T + D
        around = np.where((P > 0) & (diagonal[:, :, None] > 0), diagonal[:, :, None], np.inf)
        around = around.min(axis=1, initial=np.inf)
        least = np.where(diagonal > 0, diagonal, np.inf).min(axis=1, keepdims=True, initial=np.inf)
        least = np.where(least < np.inf, least, _NEGLIGIBLE)
        S = np.where(is_missing, np.where(around < np.inf, around, least), S)
    pairs = (P[:, None] * P).reshape(-1, S.shape[1])
    hessian = (S @ pairs.T).reshape(len(S), len(P), len(P))
    chosen = shares.any(axis=1)
    if chosen.any():
        hessian[chosen] += _sharing(P, S[chosen], shares[chosen])
    inverse = _inverse(hessian, D)
    A = S[:, :, None] * _times_shared(inverse, P).swapaxes(1, 2)
    pull = S[:, :, None] * Q.T
    G = pull - A @ (P @ pull)
    chosen = is_missing.any(axis=1)
    if chosen.any():
        A[chosen], G[chosen] = _set_free(is_missing[chosen], P, S[chosen], A[chosen], G[chosen])

    # The derivatives of E x by u and t, each times its standard deviation.
    EA = E @ A
    by_cells = E - _times_shared(EA, P)
    by_cells *= np.sqrt(V)[:, None]
    by_rows = EA * np.sqrt(W)[:, None]
    variance = np.einsum("kei,kei->ke", by_cells, by_cells) + np.einsum("kei,kei->ke", by_rows, by_rows)
    border = slice(len(E) - len(Q), None)
    covariance = by_cells @ by_cells[:, border].swapaxes(1, 2) + by_rows @ by_rows[:, border].swapaxes(1, 2)
    return _Moments(variance, covariance, E @ G)


def _set_free(is_missing: Array, P: Array, S: Array, A: Array, G: Array) -> tuple[Array, Array]:
    """Take the curvature of the missing cells U to infinity, by the identity of Woodbury.

    Both A and G gain (J S)[:, U] inv(Z) times their own rows U, where Z = (A P S)[U, U]. Z is singular if the
    tile's own rows do not determine those cells.
    """
    U = _first(is_missing)
    picks = (U[:, :, None] == np.arange(S.shape[1])) & is_missing[:, None]
    pulls = S[:, :, None] * picks.swapaxes(1, 2)
    resisted = A @ (P @ pulls)
    Z = picks @ resisted
    is_used = picks.any(axis=2)
    if (is_used & ~(np.einsum("kii->ki", Z) * _WORST_CONDITION > pulls.sum(axis=1))).any():
        raise np.linalg.LinAlgError
    release = (pulls - resisted) @ _inverse(Z, np.where(is_used, 0.0, np.inf))
    return A + release @ (picks @ A), G + release @ (picks @ G)


def _inverse(matrices: Array, dual_diagonal: Array) -> Array:
    """Invert matrices plus a diagonal, leaving out the rows where that is infinite or the sum is zero."""
    diagonal = np.einsum("kii->ki", matrices) + dual_diagonal
    scale = ratio(diagonal > TINY, np.sqrt(np.abs(diagonal)))
    scales = scale[:, :, None] * scale[:, None]
    scaled = matrices * scales
    np.einsum("kii->ki", scaled)[:] = 1
    inverse = np.linalg.inv(scaled)
    if not (np.abs(inverse).max(initial=0) < _WORST_CONDITION):
        raise np.linalg.LinAlgError
    return inverse * scales


def _rows_by_tile(tiles: Tiles, values: Array) -> tuple[Array, Array]:
    """Arrange values on the rows by (problem and tile, row), and the border's by (problem, row)."""
    if tiles.order is not None:
        values = values[tiles.order]
    local, border = np.vsplit(values, [tiles.size * tiles.count])
    batch = values.shape[1]
    return local.reshape(tiles.size, tiles.count, batch).T.reshape(batch * tiles.count, tiles.size), border.T


def _cells_by_tile(tiles: Tiles, values: Array) -> Array:
    """Arrange values on the cells by (problem and tile, cell)."""
    values = tiles.by_tile(values, tiles.grid).reshape(tiles.cells, tiles.count, values.shape[1])
    return np.ascontiguousarray(values.T).reshape(-1, tiles.cells)


def _by_problem(values: Array, batch: int) -> Array:
    return values.reshape(batch, len(values) // batch, *values.shape[1:])


def _times_shared(values: Array, matrix: Array) -> Array:
    """Multiply the last axis by a matrix that all the tiles share, as one large product."""
    product = values.reshape(math.prod(values.shape[:-1]), len(matrix)) @ matrix
    return product.reshape(*values.shape[:-1], matrix.shape[1])
