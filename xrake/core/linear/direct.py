"""Find the cheapest factor of the dual Hessian M S M' + D that its structure allows.

1. Small blocks tied by a few rows: a block-arrowhead Cholesky factor (`tiles` for sums along axes, or `blocks`).
2. Trees, chains and other patterns with little fill: a sparse factor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, incidence
from xrake.core.linear.blocks import Arrowhead, work_of
from xrake.core.linear.cholesky import RIDGE
from xrake.core.linear.ldl import SparseLDL
from xrake.core.linear.tiles import Tiles, tilings
from xrake.core.operators.rows import Rows
from xrake.core.operators.structure import stage, stages
from xrake.core.operators.structured import NestedRows, TensorRows

Solve = Callable[[Array], Array]

_DENSE_ROWS = 40
_DENSE_FILL = 20_000
_DENSE_CELLS = 10_000
"""Within these three sizes a dense factor costs less than looking for structure."""
_SMALL_WORK = 3e8
"""Arithmetic that takes a few hundredths of a second is always worth an exact factor."""
_WORK_PER_ENTRY = 4000
"""Matrix products are so much faster than passes over M that a factor may cost this much more."""
_CHEAP_WORK_PER_ENTRY = 400
"""A factor this cheap ends the search for a better one."""
_SMALL_FILL = 2e6
_FILL_PER_ENTRY = 12
"""A factor may hold this many numbers for each entry of M, and always the small fill above."""
_SMALL_BORDER = 32
_SMALL_BORDER_SHARE = 0.01
"""A border within both sizes costs less than finding out whether it is needed."""
_WIDE_FRONT = 100
"""Past this many rows, the work on a front of a sparse factor outweighs its fill."""
_SPARSE_RIDGE = 5 * RIDGE
"""A sparse factor cannot skip a pivot that is lost to rounding, so it needs more of a ridge."""
_WORK_PER_SUM = 12
_WORK_PER_READ = 40
"""What a step of conjugate gradients costs in a factor's work, for each term of a sum along axes or read by index."""
_WORK_PER_PAIR = 100
_SPARSE_SLOWDOWN = 25
"""The work of assembling a stored Hessian, for each pair of a cell's rows; and a sparse factor's time over BLAS's."""
_COST_OF_LOOKING = 150
"""Finding the structure of stored rows takes about as long as so many steps."""


class Method(Protocol):
    """A way to solve; it is given S and the whole diagonal."""

    @property
    def work(self) -> float: ...

    def factor(self, curvature: Array, diagonal: Array) -> Solve: ...


def cost_in_steps(rows: Rows, method: Method | None = None) -> float:
    """Estimate the cost of a factor in steps of conjugate gradients. Without a `method`, no cell is looked at."""
    if method is None and not isinstance(rows, TensorRows):
        return _COST_OF_LOOKING
    if isinstance(rows, TensorRows):
        return (method or tilings(rows.axes)[0]).work / (_WORK_PER_SUM * (rows.entries + rows.count))
    assert method is not None
    reads = rows.sums.slots.size if isinstance(rows, NestedRows) else rows.entries
    return method.work / (_WORK_PER_READ * (reads + rows.count))


def choose(rows: Rows, batch: int) -> Method | None:
    """Pick a direct method for these rows, or None if every factor is too costly."""
    is_tiny = (
        rows.count <= _DENSE_ROWS and rows.count**2 * batch <= _DENSE_FILL and rows.cells <= _DENSE_CELLS
    )
    key = ("method", is_tiny)
    if key not in rows.cache:
        rows.cache[key] = _cheapest(rows, is_tiny)
    return rows.cache[key]


def _cheapest(rows: Rows, is_tiny: bool) -> Method | None:
    if isinstance(rows, TensorRows):
        tiles = _tiles(rows, is_tiny)
        # With two axes the tiles are all the blocks that there are.
        if tiles or len(rows.axes.grid) <= 2:
            return tiles
    if is_tiny:
        return Arrowhead(rows, None)
    return _blocks(rows) or _sparse(rows) or _narrow(rows)


def _budget(rows: Rows) -> tuple[float, float]:
    """The most numbers that a factor may hold, and the most work that it may take."""
    entries = rows.entries + rows.count
    return max(_SMALL_FILL, _FILL_PER_ENTRY * entries), max(_SMALL_WORK, _WORK_PER_ENTRY * entries)


def _tiles(rows: TensorRows, is_tiny: bool) -> Tiles | None:
    options = tilings(rows.axes)
    if is_tiny:
        return next(tiles for tiles in options if not tiles.along)
    room, work = _budget(rows)
    if len(rows.axes.grid) > 2:
        # A costly border is left to the search for blocks, which may find nested ones in it.
        work = min(work, _WORK_PER_ENTRY / 2 * (rows.entries + rows.count))
    return next((tiles for tiles in options if tiles.fill <= room and tiles.work <= work), None)


def _blocks(rows: Rows) -> Method | None:
    """Move the coarsest families to the border until the rest falls into small blocks."""
    room, least_work = _budget(rows)
    pairs = rows.cells * rows.slots[0].shape[1] ** 2 / 2
    if pairs > 4 * room:
        return None
    families = rows.by_fineness
    best = None
    is_found = False
    border = 0
    for cut in range(len(families), -1, -1):
        if border**2 > room or border**3 / 3 > least_work:
            break
        next_border = border + (families[cut - 1].stop - families[cut - 1].start if cut else 0)
        stays_small = next_border <= min(_SMALL_BORDER, _SMALL_BORDER_SHARE * rows.count)
        if cut <= 1 or not stays_small:
            local = stage(rows, [], families[:cut]) if cut else None
            size = local.width if local else 0
            count = local.count if local else 0
            work = work_of(count, size, border)
            if count * size * (size + border) <= room and work < least_work:
                best = local
                least_work = work
                is_found = True
            if is_found and least_work <= _CHEAP_WORK_PER_ENTRY * (rows.entries + rows.count):
                break
        border = next_border
    return Arrowhead(rows, best) if is_found else None


def _sparse(rows: Rows) -> Method | None:
    """Bound the fill of eliminating the finest families first, which is small for trees."""
    room = max(_SMALL_FILL, 4 * _FILL_PER_ENTRY * (rows.entries + rows.count))
    remaining = np.ones(rows.count, bool)
    work = _WORK_PER_PAIR * rows.entries**2 / rows.cells
    for step in stages(rows):
        membership = incidence(step.cell_groups[:, None], step.count)
        touched = (rows.powers(1) @ membership.T).tocsr()[remaining]
        pivots = np.bincount(step.groups[step.new], minlength=step.count)
        front = np.bincount(touched.indices, minlength=step.count).astype(float)
        room -= pivots @ (front * np.maximum(1, front / _WIDE_FRONT))
        work += _SPARSE_SLOWDOWN * (pivots @ front**2)
        if room < 0:
            return None
        remaining[step.new] = False
    return _SparseFactor(rows, work)


def _narrow(rows: Rows) -> Method | None:
    """Bound the fill by the envelope in the order of Cuthill and McKee (1969), reversed, which is narrow for chains."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    room, _ = _budget(rows)
    pairs = rows.entries**2 / rows.cells
    if pairs > room:
        return None
    pattern = (rows.powers(1) @ rows.powers(1).T + sp.eye_array(rows.count)).tocsr()
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1]).astype(float)
    if widths.sum() > room:
        return None
    return _SparseFactor(rows, _WORK_PER_PAIR * pairs + _SPARSE_SLOWDOWN * (widths @ widths))


class _SparseFactor:
    """The factor of the Hessian scaled to a unit diagonal, with the batch along it."""

    def __init__(self, rows: Rows, work: float) -> None:
        self.work = work
        self.matrix = rows.matrix.tocsr()

    def factor(self, curvature: Array, diagonal: Array) -> Solve:
        count, batch = diagonal.shape
        scale = 1 / np.sqrt(diagonal.T.reshape(-1, 1))
        stacked = sp.kron(sp.eye_array(batch), self.matrix, format="csr")
        root = sp.diags_array(scale[:, 0]) @ stacked @ sp.diags_array(np.sqrt(curvature.T.ravel()))
        hessian = root @ root.T
        factor = SparseLDL(hessian + sp.diags_array(1 + _SPARSE_RIDGE - hessian.diagonal()))

        def solve(rhs: Array) -> Array:
            flat = rhs.transpose(1, 0, 2).reshape(count * batch, -1)
            found = factor.solve(flat * scale) * scale
            return np.ascontiguousarray(found.reshape(batch, count, -1).transpose(1, 0, 2))

        return solve
