"""The derivative of a problem whose cells were raked in parts, and its variance from independent inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, times
from xrake.core.system import Linearisation
from xrake.core.uncertainty.linearised import Derivative

_MOST_ROWS = 6000
"""A dense matrix of this many rows takes 300 MB, and several are needed."""
_CANCELLED = 1e-13
"""A variance below this share of its prior has cancelled exactly, and what is left is rounding."""


@dataclass(frozen=True)
class Merged:
    """A J T, where J is the derivative of the `parts`, A is `adding`, and T is A' times the `shares`."""

    parts: Linearisation
    adding: sp.csc_array
    shares: Array
    cause = "split=True"

    @property
    def failed(self) -> Array:
        return self.parts.failed

    def apply(self, change: Array) -> Array:
        cells, totals = np.split(change, [self.adding.shape[0]])
        moved = self.parts.apply(
            np.concatenate([self.shares[:, :, None] * times(self.adding.T, cells), totals])
        )
        parts, totals = np.split(moved, [self.adding.shape[1]])
        return np.concatenate([times(self.adding, parts), totals])

    def adjoint(self, weights: Array) -> Array:
        cells, totals = np.split(weights, [self.adding.shape[0]])
        gradient = self.parts.adjoint(np.concatenate([times(self.adding.T, cells), totals]))
        parts, totals = np.split(gradient, [self.adding.shape[1]])
        return np.concatenate([times(self.adding, self.shares[:, :, None] * parts), totals])

    def independent_variance(self, variance: Array) -> Array | None:
        """Compute the variance of every entry, or return None if the totals are too many or ill-conditioned.

        In the terms of `independent.py`, the parts drift by u = U e, where the errors e of the cells have unit
        variance. For an entry E x, with a = E S M' and b = E U U' M',

            var(E dx) = E U U' E' - 2 a K b' + a K Cov(g) K' a',    where Cov(g) = M U U' M' + W.
        """
        parts = self.parts
        if (
            not isinstance(parts, Derivative)
            or parts.rows.count > _MOST_ROWS
            or not parts.is_well_conditioned
        ):
            return None
        rows = parts.rows
        count = self.adding.shape[0]
        batch = variance.shape[1]
        inverses = parts.multipliers(
            np.broadcast_to(np.eye(rows.count)[:, None], (rows.count, batch, rows.count))
        )
        drifts = parts.cell_drift * self.shares * times(self.adding.T, np.sqrt(variance[:count]))
        row_priors = parts.total_drift**2 * variance[count + rows.index]
        entries = sp.vstack([self.adding, parts.operator.matrix], format="csr")

        out = np.empty(variance.shape)
        for problem in range(batch):
            U = sp.diags_array(drifts[:, problem]) @ self.adding.T
            MU = rows.matrix @ U
            EU = entries @ U
            K = inverses[:, problem]
            gap_covariance = (MU @ MU.T).toarray() + np.diag(row_priors[:, problem])
            a = (entries @ (sp.diags_array(parts.curvature[:, problem]) @ rows.transpose)).tocsr()
            b = (EU @ MU.T).tocsr()
            prior = EU.power(2).sum(axis=1)
            found = prior - 2 * _forms(a, K, b) + _forms(a, K @ gap_covariance @ K.T, a)
            out[:, problem] = np.where(found < _CANCELLED * prior, 0.0, found)
        return out


def _forms(left: sp.csr_array, matrix: Array, right: sp.csr_array) -> Array:
    """Compute the diagonal of left @ matrix @ right', from the pairs of entries in each row."""
    rows = np.arange(left.shape[0]).repeat(np.diff(left.indptr))
    partners = right[rows]
    of_pair = np.arange(len(rows)).repeat(np.diff(partners.indptr))
    terms = left.data[of_pair] * matrix[left.indices[of_pair], partners.indices] * partners.data
    return np.bincount(rows[of_pair], terms, left.shape[0])
