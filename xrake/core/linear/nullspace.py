"""The two ways in which M can lack rank: redundant totals, and cells that nothing determines.

Rank is a property of M alone, so neither weights nor observations enter here.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, incidence, ratio
from xrake.core.kernels.dispatch import connected_components
from xrake.core.linear.hessian import coefficient_rows, factorize, orthogonalise
from xrake.core.linear.kkt import KKT
from xrake.core.operators.rows import Rows

_GOAL = 1e-15
"""The projection is refined to this share of what it projects."""
_TRUSTED = 1e-11
"""A projection that stops short of this share does not tell near redundancies from true ones."""
_INVOLVED = 1e-9
"""A total takes part in a redundancy if a null vector of unit size has at least this much on it."""
_MOVES = 1e-9
"""The same for a cell that moves along a null vector."""
_ROUGH = 1e-11
"""The `rtol` of conjugate gradients inside a projection that is refined."""
_PROJECTIONS = 3
"""Each projection gains the digits of one factor."""


class Redundancy:
    """Split a change b of the hard totals into what the free cells can meet, and a contradiction.

    With W = diag(sizes), the contradiction is W y, where y is the null vector (M'y = 0 on the free cells)
    that leaves b - W y in the range of M. It is the least chi2 change, and linear in b.

    Two families of plain sums give their null vectors as the connected components of a graph. Other plain
    sums take one solve, in which every free cell is missing and D = W. Rows with coefficients add the
    null vectors that orthogonalising them finds.
    """

    def __init__(
        self, rows: Rows, hard: Array, free: Array, sizes: Callable[[], Array] | None = None
    ) -> None:
        self.rows = rows
        self.hard = hard
        self.free = np.broadcast_to(free, (rows.cells, hard.shape[1]))
        self._read_sizes = sizes
        pairs = zip(rows.spans, rows.disjoint, strict=True)
        used = [(span, plain) for span, plain in pairs if hard[span].any()]
        self._plain_families = [span for span, plain in used if plain]
        self._has_coefficients = len(used) > len(self._plain_families)

    @property
    def is_possible(self) -> bool:
        """False if the structure alone shows the hard totals to be independent."""
        return len(self._plain_families) > 1 or self._has_coefficients

    @cached_property
    def sizes(self) -> Array:
        """W. If none was given, all the totals count alike."""
        return np.where(
            self.hard, self.rows.norms**2 if self._read_sizes is None else self._read_sizes(), 0.0
        )

    @cached_property
    def exists(self) -> bool:
        return self.is_possible and bool(self.involved.any())

    @cached_property
    def involved(self) -> Array:
        """The totals that take part in a redundancy."""
        if not self.is_possible:
            return np.zeros(self.hard.shape, bool)
        return np.abs(self.null_vector) * self.rows.norms > _INVOLVED

    @cached_property
    def null_vector(self) -> Array:
        """Random multipliers that move no free cell, and are nonzero wherever such multipliers can be."""
        even = Redundancy(self.rows, self.hard, self.free)
        probe = self.rows.norms * np.random.default_rng(0).uniform(-1, 2, (self.rows.count, 1))
        return even.multipliers((probe * self.hard)[:, :, None])[:, :, 0]

    def contradiction(self, change: Array) -> Array:
        """W y, for a change with the axes (row, problem, side)."""
        return self.sizes[:, :, None] * self.multipliers(change)

    def multipliers(self, change: Array) -> Array:
        """The null vector y."""
        change = np.where(self.hard[:, :, None], change, 0.0)
        if self._has_coefficients and coefficient_rows(self.rows) is None:
            found, is_trusted = self._project(self._all_rows, change)
            if not is_trusted.all() and self._read_sizes is not None:
                found, is_trusted = self._project(self._involved_rows, change * self.involved[:, :, None])
            if is_trusted.all():
                return found
            return np.where(is_trusted[self.rows.components.totals, :, None], found, self._of_plain(change))
        found = self._of_plain(change)
        for vector in self._coefficient_null_vectors:
            found = found + self._along(vector, change)
        return found

    def _along(self, vector: Array, change: Array) -> Array:
        """The part of y along one null vector."""
        components = self.rows.components
        length = components.reduce(np.add, self.sizes[:, :, None] * vector**2)
        amounts = ratio(components.reduce(np.add, vector * change), length)
        return vector * amounts[components.totals]

    @cached_property
    def _coefficient_null_vectors(self) -> list[Array]:
        """The further null vectors, orthogonal under W to those of the plain sums and to each other."""
        chosen = coefficient_rows(self.rows)
        if chosen is None or not self._has_coefficients:
            return []
        basis = orthogonalise(chosen, self.free * 1.0, np.where(self.hard, 0.0, np.inf))[1]
        vectors = basis.null_vectors
        if not vectors.size:
            return []
        sizes = self.sizes[:, :, None]
        vectors = vectors - self._of_plain(sizes * vectors)
        found: list[Array] = []
        for vector in np.split(vectors, vectors.shape[2], axis=2):
            for earlier in found + found:  # Twice, to remove the rounding of the first time.
                vector = vector - self._along(earlier, sizes * vector)
            found.append(vector)
        return found

    def _of_plain(self, change: Array) -> Array:
        """The part of y that involves plain sums alone."""
        if len(self._plain_families) < 2:
            return np.zeros(change.shape)
        islands = self._islands
        if islands is None:
            found, is_trusted = self._project(self._plain_rows, change)
            if is_trusted.all() or self._read_sizes is None:
                return found
            # Sizes far apart have spoilt it. The totals that take no part are known without them, and are left out.
            return self._project(self._involved_plain_rows, change * self.involved[:, :, None])[0]
        excess = islands @ change.reshape(self.sizes.size, -1)
        size = abs(islands) @ self.sizes.reshape(-1, 1)
        return (islands.T @ ratio(excess, size)).reshape(change.shape)

    def _project(self, system: KKT, change: Array) -> tuple[Array, Array]:
        shares = np.abs(ratio(change, self.sizes[:, :, None])).max(axis=2)
        largest = self.rows.components.reduce(np.maximum, shares)
        step = system.solve(change, None, _GOAL * largest)
        return step.multipliers, step.error <= _TRUSTED * largest

    def _system(self, chosen: Array) -> KKT:
        curvature = np.where(self.free, np.inf, 0.0)
        return KKT(
            self.rows, curvature, np.where(chosen, self.sizes, np.inf), self.sizes, _ROUGH, may_iterate=True
        )

    @cached_property
    def _all_rows(self) -> KKT:
        return self._system(self.hard)

    @cached_property
    def _involved_rows(self) -> KKT:
        return self._system(self.involved)

    @cached_property
    def _plain_rows(self) -> KKT:
        return self._system(self.hard & self.rows.plain[:, None])

    @cached_property
    def _involved_plain_rows(self) -> KKT:
        return self._system(self.involved & self.rows.plain[:, None])

    @cached_property
    def _islands(self) -> sp.sparray | None:
        """For two families, the null vectors themselves, as the rows of a matrix over (row, problem).

        Each free cell is an edge between its two totals, or from its one total to the ground. On an island
        that does not reach the ground, the two families add up to the same cells.
        """
        if len(self._plain_families) != 2:
            return None
        count, batch = self.hard.shape
        ground = count * batch
        nodes = np.arange(1.0, ground + 1).reshape(count, batch)
        ends = []
        signs = np.zeros((count, batch))
        for span, sign in zip(self._plain_families, (1.0, -1.0), strict=True):
            in_family = self.hard & self.rows.mask([span])[:, None]
            signs[in_family] = sign
            end = self.rows.rmatvec(nodes * in_family)[self.free].astype(np.intp)
            ends.append(np.where(end > 0, end - 1, ground))
        labels = connected_components(ends[0], ends[1], ground + 1)
        members = np.where((labels[:-1] != labels[-1]) & (signs.ravel() != 0), labels[:-1], -1)
        return incidence(members[:, None], labels.max() + 1, signs.reshape(-1, 1))


def undetermined(rows: Rows, given: Array, unknown: Array) -> Array:
    """Return a move of the `unknown` cells that changes no `given` total, and is nonzero where one can be.

    It is the projection of a random move on the null space of M, with the columns of M scaled to unit length.
    """
    length = np.sqrt(rows.abs_rmatvec(given / rows.norms**2, 2))
    scale = unknown * ratio(1.0, length, 1.0)
    move = scale * np.random.default_rng(0).uniform(1, 2, (rows.cells, 1))
    solve = factorize(rows, scale**2, np.where(given, 0.0, np.inf), may_iterate=True)
    for _ in range(_PROJECTIONS):
        multipliers = solve(rows.matvec(move)[:, :, None])[:, :, 0]
        move -= scale**2 * rows.rmatvec(multipliers)
    return np.where(np.abs(move) > _MOVES * scale, move, 0.0)
