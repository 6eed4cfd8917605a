"""The differences of the adjustment between neighbouring cells."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, index_type

_RIDGE_RANGE = (1e-14, 1e-8)
"""A larger ridge slows the solve, and a smaller one blurs the choice among solutions that are equally smooth."""


@dataclass(frozen=True, eq=False)
class Path:
    """The positions along one axis of the grid, each beside its neighbours. With `wraps`, the last meets the first."""

    axis: int
    positions: Array
    wraps: bool = False


@dataclass(frozen=True, eq=False)
class Differences:
    """Differences of some `order` along each path, on a grid of this `shape`.

    With `rho` below 1 they are the innovations of an autoregression, whose squares add up to a' inv(R) a for
    R[i, j] = rho ** abs(i - j) (Dagum and Cholette 2006).
    """

    shape: tuple[int, ...]
    paths: tuple[Path, ...]
    order: int = 1
    rho: float = 1.0

    @property
    def is_map(self) -> bool:
        return len(self.paths) > 1

    @property
    def is_laplacian_of_a_map(self) -> bool:
        return self.is_map and self.order == 1

    def ridge(self, longest_total: int) -> float:
        """A number below the least curvature that a bend within one total could have."""
        if self.is_map:
            return _RIDGE_RANGE[1]
        length = min(longest_total, len(self.paths[0].positions))
        return float(np.clip(float(length) ** (-2 * self.order), *_RIDGE_RANGE))

    def matrix(self, absent: Array, batch: int) -> sp.csr_array:
        """D for `batch` grids laid end to end. On a map, no difference reaches a cell that is `absent`."""
        size = batch * math.prod(self.shape)
        dtype = index_type(size * len(self.paths) * (self.order + 1))
        cells = np.arange(size, dtype=dtype).reshape(batch, *self.shape)
        if self.rho < 1:
            stencil = np.array([-self.rho, 1]) / math.sqrt(1 - self.rho**2)
        else:
            stencil = np.diff(np.eye(self.order + 1), self.order)[:, 0]

        windows = np.concatenate([self._windows(cells, path) for path in self.paths])
        if self.is_map and absent.any():
            is_absent = np.broadcast_to(absent, (size // batch, batch)).T.ravel()
            windows = windows[~is_absent[windows].any(axis=1)]
        starts = np.arange(len(windows) + 1, dtype=dtype) * len(stencil)
        matrix = sp.csr_array((np.tile(stencil, len(windows)), windows.ravel(), starts), (len(windows), size))
        if self.rho == 1 or self.paths[0].wraps:
            return matrix
        (path,) = self.paths
        first = cells.take(path.positions[0], axis=path.axis + 1).ravel()
        return sp.vstack([matrix, sp.eye_array(size, format="csr")[first]], format="csr")

    def _windows(self, cells: Array, path: Path) -> Array:
        """The cells of each difference, one to a row."""
        length = len(path.positions)
        count = length if path.wraps else max(length - self.order, 0)
        places = (np.arange(count)[:, None] + np.arange(self.order + 1)) % length
        windows = cells.take(path.positions[places], axis=path.axis + 1)
        return np.moveaxis(windows, path.axis + 2, -1).reshape(-1, self.order + 1)
