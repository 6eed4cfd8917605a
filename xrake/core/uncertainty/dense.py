"""Exact variance from independent inputs, by the dense inverse of the dual Hessian.

Let the errors e of the inputs have unit variance. In the terms of `independent.py`, they make the cells drift by
u = U e and the totals by t = T e, and leave the gap G e, where G = M U - T. With H = M S M' + D, any linear
function of the cells and the errors then moves by

    A e - a inv(H) G e,

where A is its move at fixed multipliers, and a that for a unit of each multiplier. Its variance is

    A A' - 2 a inv(H) (A G')' + a inv(H) G G' inv(H)' a'.

Only the matrices over the rows are dense.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, incidence, slices
from xrake.core.uncertainty.linearised import Linearised
from xrake.core.uncertainty.maps import Maps, for_each_problem

CANCELLED = 1e-13
"""A variance below this share of its prior has cancelled exactly, and what is left is rounding."""

_MOST_ROWS = 12_000
"""A dense matrix of this many rows takes over a gigabyte, and several are needed."""
_SPEEDUP = 100
"""A dense product does about this many operations in the time that a probe spends on one cell."""
_WORST_CONDITION = 1e4
"""The formula squares the inverse. Past this size of it, for a unit diagonal, half of the digits would be lost."""
_CHUNK = 500_000
"""So many numbers are gathered at once."""
_NARROW = 16
_NARROW_SHARE = 1 / 16
"""A sparse row within either size reads its own entries of a dense matrix more quickly than BLAS reads them all."""


def is_cheaper(core: Linearised, probes: int) -> bool:
    """Tell whether the rows are so few that their inverse costs less than so many solves."""
    rows = core.rows
    return 0 < rows.count <= _MOST_ROWS and rows.count**3 < _SPEEDUP * probes * rows.cells


def variance(core: Linearised, maps: Maps | None, variances: Array) -> Array | None:
    """Compute the variance of every entry, or return None if the Hessian is too ill-conditioned."""
    if not core.is_well_conditioned:
        return None
    rows = core.rows
    batch = core.dual_diagonal.shape[1]
    inverse = core.multipliers(np.broadcast_to(np.eye(rows.count)[:, None], (rows.count, batch, rows.count)))
    diagonal = rows.abs_matvec(core.curvature, 2) + np.where(
        core.dual_diagonal < np.inf, core.dual_diagonal, 0.0
    )
    if not rows.is_plain and not (np.einsum("ibi->ib", inverse) * diagonal < _WORST_CONDITION).all():
        return None

    errors = sp.diags_array(np.sqrt(variances).ravel(), format="csr")
    inputs = errors if maps is None else sp.csr_array(maps.before @ errors)
    of_rows = ((rows.cells + rows.index)[:, None] * batch + np.arange(batch)).ravel()
    U = _scaled(core.cell_drift, inputs[: rows.cells * batch])
    T = _scaled(core.total_drift, inputs[of_rows])
    M = for_each_problem(rows.matrix, batch)
    G = M @ U - T

    # A total that is met exactly moves as its input does, to every digit.
    is_met = np.zeros((rows.cells + core.operator.totals) * batch, bool)
    is_met[of_rows] = core.is_met.ravel()
    entries = for_each_problem(
        sp.vstack([sp.eye_array(rows.cells), core.operator.matrix], format="csr"), batch
    )
    entries = _scaled(~is_met, entries)
    A = entries @ U + incidence(np.where(is_met[of_rows], of_rows, -1)[:, None], len(is_met)) @ T
    a = entries @ _scaled(core.curvature, M.T)
    if maps is not None:
        a = maps.after @ a
        A = maps.after @ A if maps.direct is None else maps.after @ A + maps.direct @ errors

    gaps = (G @ G.T).tocoo()
    gap_covariance = np.zeros((batch, rows.count, rows.count))
    gap_covariance[gaps.row % batch, gaps.row // batch, gaps.col // batch] = gaps.data
    inverse = inverse.transpose(1, 0, 2)
    prior = A.power(2).sum(axis=1)
    a = sp.csr_array(a)
    removed = 2 * _forms(a, inverse, sp.csr_array(A @ G.T))
    found = prior - removed + _forms(a, inverse @ gap_covariance @ inverse.mT, a)
    return np.where(found < CANCELLED * prior, 0.0, found).reshape(variances.shape)


def _scaled(factors: Array, matrix: sp.sparray) -> sp.csr_array:
    """Multiply each row by its factor."""
    return sp.diags_array(factors.ravel() * 1.0, format="csr") @ sp.csr_array(matrix)


def _forms(left: sp.csr_array, matrices: Array, right: sp.csr_array) -> Array:
    """Compute the diagonal of left @ matrix @ right', where each row reads the matrix of its own problem."""
    batch, size, _ = matrices.shape
    matrices = np.ascontiguousarray(matrices)
    widths = np.maximum(np.diff(left.indptr), np.diff(right.indptr))
    is_wide = widths > max(_NARROW, _NARROW_SHARE * size)
    out = np.zeros(len(widths))

    # Rows of about one width are padded to it.
    classes = np.where(is_wide | (widths == 0), -1, np.frexp(widths)[1])
    for number in np.flatnonzero(np.bincount(classes + 1)[1:]):
        members = np.flatnonzero(classes == number)
        width = widths[members].max()
        for run in slices(len(members), width**2, _CHUNK):
            chosen = members[run]
            firsts, first_values = _padded(left, chosen, width)
            seconds, second_values = _padded(right, chosen, width)
            starts = ((chosen % batch) * size + firsts // batch) * size
            pairs = matrices.take(starts[:, None] + seconds // batch)
            out[chosen] = np.einsum("in,in->n", first_values, np.einsum("ijn,jn->in", pairs, second_values))

    wide = np.flatnonzero(is_wide)
    for problem in np.unique(wide % batch):
        members = wide[wide % batch == problem]
        for run in slices(len(members), size, _CHUNK):
            first, second = (side[members[run]][:, problem::batch].toarray() for side in (left, right))
            out[members[run]] = np.einsum("ni,ni->n", first @ matrices[problem], second)
    return out


def _padded(matrix: sp.csr_array, chosen: Array, width: int) -> tuple[Array, Array]:
    """Give the columns and the values of some rows, by (place, row), with zeros past the end of each."""
    places = matrix.indptr[chosen] + np.arange(width)[:, None]
    exists = places < matrix.indptr[chosen + 1]
    if not matrix.nnz:
        return np.zeros(places.shape, np.intp), np.zeros(places.shape)
    return matrix.indices.take(places, mode="clip"), matrix.data.take(places, mode="clip") * exists
