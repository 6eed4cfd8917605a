"""Sums and factors for groups whose cells lie in long runs, so that each pass only streams through memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrake.core.arrays import Array
from xrake.core.threads import each, threads

_BLOCK, _SHORTEST = 2**16, 4


@dataclass(frozen=True)
class Runs:
    """Where each run starts, and its total or -1. No run crosses from one block of cells into the next."""

    starts: Array
    codes: Array

    @staticmethod
    def of(codes: Array) -> Runs | None:
        if len(codes) < _BLOCK:
            return None
        is_start = np.ones(len(codes), bool)
        np.not_equal(codes[1:], codes[:-1], out=is_start[1:])
        is_start[::_BLOCK] = True
        if np.count_nonzero(is_start) * _SHORTEST > len(codes):
            return None
        starts = np.flatnonzero(is_start)
        return Runs(starts, codes[starts])

    def sum(self, cells: Array, size: int) -> Array:
        def add(column: Array) -> Array:
            return np.bincount(self.codes + 1, np.add.reduceat(column, self.starts, dtype=float), size + 1)[
                1:
            ]

        return np.column_stack(each(add, list(cells.T)))

    def scale(self, cells: Array, factors: Array) -> Array:
        out = np.empty(cells.shape, order="F")
        by_run, lengths = (
            np.vstack([factors, np.ones(factors.shape[1])])[self.codes].T,
            np.diff(self.starts, append=len(cells)),
        )
        edges = np.searchsorted(self.starts, np.arange(0, len(cells) + _BLOCK, _BLOCK))

        def multiply(blocks: Array) -> None:
            for number in blocks:
                column, block = divmod(number, len(edges) - 1)
                runs, here = slice(*edges[block : block + 2]), slice(block * _BLOCK, (block + 1) * _BLOCK)
                np.multiply(
                    cells[here, column], by_run[column, runs].repeat(lengths[runs]), out=out[here, column]
                )

        each(multiply, np.array_split(np.arange((len(edges) - 1) * cells.shape[1]), threads()))
        return out
