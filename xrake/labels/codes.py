"""Groupings that geometry has matched already."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xrake.core.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Codes:
    """A grouping that geometry has matched: the margin's position for each cell, or -1."""

    variable: xr.Variable


@dataclass(frozen=True)
class Overlaps:
    """A dim on which a margin has cells of its own: the share of each of the data's in each, by (total, cell)."""

    dim: Hashable
    matrix: csr_array

    def merged(self) -> tuple[Array, csr_array]:
        """Number the cells so that those which lie whole in one total share a number; give each number's shares."""
        by_cell = self.matrix.tocsc()
        totals, cells = by_cell.shape
        is_whole = np.diff(by_cell.indptr) == 1
        is_whole[is_whole] = by_cell.data[by_cell.indptr[:-1][is_whole]] == 1
        keys = np.where(np.diff(by_cell.indptr) == 0, -1, totals + np.arange(cells))
        keys[is_whole] = by_cell.indices[by_cell.indptr[:-1][is_whole]]
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        return numbers, self.matrix[:, first]
