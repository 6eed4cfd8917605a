"""Gaps of a table that the default of `missing` may take the wrong way."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np

from xrake.advice import either, keyword
from xrake.core.arrays import Array
from xrake.doubt import Doubt, doubt
from xrake.labels import text
from xrake.labels.origin import OF_ABSENT_ROWS, Origin, Positions, origin_of
from xrake.layout.layout import Layout


def review(layout: Layout) -> None:
    """Under margins a NaN does not exist, but a withheld cell does. Without them the reverse may hold."""
    statement = layout.statement
    origin = origin_of(statement.data)
    is_settled = statement.missing is not None and not getattr(statement.missing, "encoding", {}).get(
        OF_ABSENT_ROWS
    )
    if origin is None or is_settled or (cells := _cells(layout, origin)) is None:
        return
    if statement.margins and origin.withheld is not None:
        _withheld(layout, origin, _among(cells, origin.withheld))
    elif not statement.margins and statement.missing is None and origin.rows is not None:
        _absent(layout, origin, cells, _among(cells, origin.rows))


def _cells(layout: Layout, origin: Origin) -> dict[Hashable, Array] | None:
    """Mark the table's labels that are still those of cells, or return None if the data no longer shows that."""
    cells = {}
    for dim, labels in origin.labels.items():
        if dim not in layout.data.coords:
            return None
        ours = np.atleast_1d(layout.data[dim].values)
        cells[dim] = labels.isin(ours[layout.axes[dim].is_leaf] if dim in layout.axes else ours)
    return cells


def _among(cells: Positions, positions: Positions) -> Positions:
    is_cell = np.logical_and.reduce([cells[dim][at] for dim, at in positions.items()])
    return {dim: at[is_cell] for dim, at in positions.items()}


def _is_filled(layout: Layout, place: dict[Hashable, object]) -> bool:
    """Whether a gap has been given a value since it was read. Chunks are not read to find out."""
    data = layout.data
    if not isinstance(data.data, np.ndarray):
        return False
    return not data.sel({dim: label for dim, label in place.items() if dim in data.dims}).isnull().any()


def _withheld(layout: Layout, origin: Origin, found: Positions) -> None:
    count = len(next(iter(found.values())))
    if not count or _is_filled(layout, {dim: origin.labels[dim][at[0]] for dim, at in found.items()}):
        return
    doubt(
        Doubt.GAPS_IN_A_TABLE,
        f"{count:,} cells of {origin.path} are {text.labels(origin.marks)}. With {either('margins', '--margin')} they "
        "are left out, so the other cells take their share of the totals. If they are unknowns, pass "
        f"{keyword('missing', 'impute')}; if they do not exist, {keyword('missing', 'mask')}.",
    )


def _absent(layout: Layout, origin: Origin, cells: Positions, rows: Positions) -> None:
    shape = [int(is_cell.sum()) for is_cell in cells.values()]
    count = math.prod(shape) - len(next(iter(rows.values())))
    if not count:
        return
    flat = np.sort(np.ravel_multi_index([(np.cumsum(cells[dim]) - 1)[rows[dim]] for dim in cells], shape))
    first = np.unravel_index(np.count_nonzero(flat == np.arange(len(flat))), shape)
    place = {dim: origin.labels[dim][cells[dim]][at] for dim, at in zip(cells, first, strict=True)}
    if _is_filled(layout, place):
        return
    doubt(
        Doubt.GAPS_IN_A_TABLE,
        f"{count:,} combinations of labels have no row, such as {text.place(place)}, and are imputed as unknowns. If "
        "they do not exist, as counties of another state, pass "
        f"{either(keyword('missing', 'mask'), '--absent mask')}; if they are zeros that were left out, "
        f"{either('fill them in', '--absent zero')}; if they are unknowns, "
        f"{either(keyword('missing', 'impute'), '--absent impute')}.",
    )
