"""Find the largest moves in one pass over a dense, sparse or lazy result, and say how to tell a move."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xrake.core.arrays import Array, largest_first, slabs
from xrake.core.threads import each

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

# The columns of a table of moves.
_POSITION = 0
_OBSERVED = 1
_RAKED = 2
_COLUMNS = 3
_FIGURE_ROWS = 3
"""The rows above those."""

_SHIFTING_LOSSES = ("additive", "quadratic")
"""These losses add to a value, where the others multiply it."""


def has_both_signs(values: Array) -> np.bool_ | da.Array:
    """Say whether some values are negative and some positive. The answer is lazy if they are."""
    return (values < 0).any() & (values > 0).any()


def is_relative(result: xr.Dataset, both_signs: bool) -> bool:
    """Say whether moves are best told in percent. That of a shift, or of a value that may cross 0, says little."""
    return result.attrs.get("loss") not in _SHIFTING_LOSSES and not both_signs


def shown_units(array: xr.DataArray) -> str:
    """Return the units to show, which are none for a pure number."""
    units = str(array.attrs.get("units", ""))
    return "" if units == "1" else units


def entry_figures(after: Array, before: Array, flat_positions: Array | None, top: int) -> dict[str, Any]:
    """Give the extreme factors, some counts, and the `top` rows of (flat position, observed, raked) that moved most.

    Either array may be a dask array, and then so are the figures. For a sparse result the arrays hold the
    stored values, and `flat_positions` says where those lie.
    """
    table: Any
    if hasattr(after, "dask") or hasattr(before, "dask"):
        table = _lazy_table(after, before, top)
    else:
        after, before = np.atleast_1d(after, before)
        keys = list(slabs(after.shape))
        corners = [tuple(part.start for part in key) + (0,) * (after.ndim - len(key)) for key in keys]
        tables = each(
            lambda piece: _table(after[piece[0]], before[piece[0]], top, piece[1], after.shape),
            list(zip(keys, corners, strict=True)),
        )
        table = _joined(np.concatenate(tables), top) if tables else np.zeros((_FIGURE_ROWS + top, _COLUMNS))
        if flat_positions is not None and len(flat_positions):
            table[_FIGURE_ROWS:, _POSITION] = flat_positions[table[_FIGURE_ROWS:, _POSITION].astype(int)]
    return {
        "least_factor": -table[0, 0],
        "greatest_factor": table[0, 1],
        "both_signs": (table[1, 0] > 0) & (table[1, 1] > 0),
        "negative": table[2, 0],
        "imputed": table[2, 1],
        "unknown": table[2, 2],
        "largest": table[_FIGURE_ROWS:],
    }


def _table(after: Array, before: Array, top: int, corner: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """The figures of one piece: two rows of greatest values, one of counts, and then its largest moves."""
    after, before = (own.astype(np.result_type(own, np.float32), copy=False) for own in (after, before))
    with np.errstate(all="ignore"):
        of_factors = _extremes(after / before)
        if np.inf in of_factors:
            of_factors = _extremes(np.where(before != 0, after / before, np.nan))
    is_unknown = np.isnan(after)
    counts = [np.count_nonzero(own) for own in (after < 0, np.isnan(before) > is_unknown, is_unknown)]
    figures = [of_factors, _extremes(before), counts]
    return np.concatenate([figures, _chunk_moves(after, before, top, corner, shape)])


def _extremes(values: Array) -> list[Any]:
    """Minus the least and the greatest, apart from NaN."""
    return [
        -np.fmin.reduce(values, axis=None, initial=np.inf),
        np.fmax.reduce(values, axis=None, initial=-np.inf),
        0,
    ]


def _joined(tables: Array, top: int) -> Array:
    tables = tables.reshape(-1, _FIGURE_ROWS + top, _COLUMNS)
    moves = tables[:, _FIGURE_ROWS:].reshape(-1, _COLUMNS)
    largest = moves[_largest_moves_at(moves[:, _RAKED], moves[:, _OBSERVED], top)]
    return np.concatenate([tables[:, :2].max(axis=0), tables[:, 2:_FIGURE_ROWS].sum(axis=0), largest])


def _lazy_table(after: Array, before: Array, top: int) -> da.Array:
    import dask
    import dask.array as da

    raked = da.asarray(after)
    observed = da.asarray(before).rechunk(raked.chunks)
    # Optimising would rename the tasks, which the summary's other figures could then not share.
    raked_chunks = raked.to_delayed(optimize_graph=False)
    observed_chunks = observed.to_delayed(optimize_graph=False)
    starts = [np.cumsum((0, *sizes)) for sizes in raked.chunks]
    shape = (_FIGURE_ROWS + top, _COLUMNS)

    pieces = []
    for index in np.ndindex(raked.numblocks):
        corner = tuple(int(edges[i]) for edges, i in zip(starts, index, strict=True))
        task = dask.delayed(_table)(raked_chunks[index], observed_chunks[index], top, corner, raked.shape)
        pieces.append(da.from_delayed(task, shape, float))
    return da.concatenate(pieces).rechunk(-1).map_blocks(_joined, top, chunks=shape, meta=np.zeros((0, 0)))


def _chunk_moves(
    after: Array, before: Array, top: int, corner: tuple[int, ...], shape: tuple[int, ...]
) -> Array:
    """Tabulate the largest moves of the chunk that starts at `corner` in an array of this `shape`.

    If the chunk has fewer than `top` entries, the last rows are zero.
    """
    found = _largest_moves_at(after, before, top)
    count = len(found)
    rows = np.zeros((top, _COLUMNS))
    in_chunk: tuple[Array, ...] = ()
    if after.ndim:
        in_chunk = np.unravel_index(found, after.shape)
        in_array = [index + start for index, start in zip(in_chunk, corner, strict=True)]
        rows[:count, _POSITION] = np.ravel_multi_index(in_array, shape)
    rows[:count, _OBSERVED] = before[in_chunk]
    rows[:count, _RAKED] = after[in_chunk]
    return rows


def _largest_moves_at(after: Array, before: Array, top: int) -> Array:
    """Return the flat indices of the `top` largest moves, sorted by size and then by index."""
    moves = np.abs(np.ravel(after - before))
    return largest_first(np.fmax(moves, 0, out=moves), top)
