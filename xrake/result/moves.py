"""Find the entries that moved most, in one pass over a dense, sparse or lazy result."""

from __future__ import annotations

from typing import Any

import numpy as np


def largest_moves(after: Any, before: Any, flat: Any, top: int) -> Any:
    """Rows of (flat position, observed, raked) for the largest moves, in each chunk."""
    if not hasattr(after, "dask") and not hasattr(before, "dask"):
        rows = _top_rows(after, before, top, (0,) * after.ndim, after.shape)
        if flat is not None:
            rows[:, 0] = flat[rows[:, 0].astype(int)]
        return rows
    import dask
    import dask.array as da

    after = da.asarray(after)
    before = da.asarray(before).rechunk(after.chunks)
    starts = [np.cumsum((0, *sizes)) for sizes in after.chunks]
    blocks = after.to_delayed(optimize_graph=False), before.to_delayed(optimize_graph=False)
    pieces = []
    for index in np.ndindex(after.numblocks):
        corner = tuple(int(edges[i]) for edges, i in zip(starts, index, strict=True))
        task = dask.delayed(_top_rows)(blocks[0][index], blocks[1][index], top, corner, after.shape)
        pieces.append(da.from_delayed(task, (top, 3), float))
    rows = da.concatenate(pieces).rechunk(-1)
    return rows.map_blocks(
        lambda all_rows: all_rows[_order(all_rows[:, 2], all_rows[:, 1], top)],
        chunks=(top, 3),
        meta=np.zeros((0, 0)),
    )


def _order(after: Any, before: Any, top: int) -> Any:
    moves = np.nan_to_num(np.abs(after - before)).ravel()
    found = np.argpartition(-moves, top)[:top] if top < len(moves) else np.arange(len(moves))
    return found[np.lexsort((found, -moves[found]))]


def _top_rows(after: Any, before: Any, top: int, corner: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    found = _order(after, before, top)
    at = np.unravel_index(found, after.shape) if after.ndim else ()
    rows = np.zeros((top, 3))
    rows[: len(found), 0] = (
        np.ravel_multi_index([i + c for i, c in zip(at, corner, strict=True)], shape) if at else 0
    )
    rows[: len(found), 1], rows[: len(found), 2] = before[at], after[at]
    return rows
