"""What a table said beside its numbers, and the call may take the wrong way: gaps, dashes and columns of units."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from xrake.advice import either, keyword
from xrake.checks.check import Check, is_lazy
from xrake.core.arrays import Array
from xrake.doubt import Doubt, doubt
from xrake.labels import text
from xrake.labels.origin import OF_ABSENT_ROWS, Marks, Origin, Positions, are_among, origin_of, stated_units
from xrake.labels.spelling import fold
from xrake.labels.stored import look_up
from xrake.layout.layout import Layout

_NEGLIGIBLE = 1e-6
"""A dash that is filled with less than this share of the largest value has taken up no gap."""


def review(layout: Layout) -> None:
    """Under margins a NaN does not exist, but a withheld cell does. Without them the reverse may hold."""
    statement = layout.statement
    _units(layout)
    origin = origin_of(statement.data)
    is_settled = statement.missing is not None and not getattr(statement.missing, "encoding", {}).get(
        OF_ABSENT_ROWS
    )
    if origin is None or is_settled or statement.guess is not None:
        return
    if statement.has_margins and origin.withheld is not None:
        _withheld(layout, origin, origin.withheld)
    elif not statement.has_margins and statement.missing is None and origin.rows is not None:
        _absent(layout, origin, origin.rows)


def _cells(layout: Layout, origin: Origin) -> dict[Hashable, Array]:
    """For the dims that the data still shows, where it has each of the table's labels as a cell, or -1."""
    found = origin.locate(layout.data)
    return {
        dim: np.where(layout.axes[dim].is_leaf[at], at, -1) if dim in layout.axes else at
        for dim, at in found.items()
    }


def _still_gaps(layout: Layout, cells: Positions, marks: Marks) -> Marks:
    """Leave out the marks that are no cells of the data, or have been given a value. Chunks are not read for that."""
    marks = marks.where(are_among(cells, marks.positions))
    data = layout.data
    if not isinstance(data.data, np.ndarray) or not len(marks.codes):
        return marks
    at = {dim: xr.Variable("mark", cells[dim][marks.positions[dim]]) for dim in data.dims if dim in cells}
    is_gap = data.variable.isel(at).isnull()
    return marks.where(
        np.broadcast_to(is_gap.any([dim for dim in is_gap.dims if dim != "mark"]).values, marks.codes.shape)
    )


def _withheld(layout: Layout, origin: Origin, marks: Marks) -> None:
    marks = _still_gaps(layout, _cells(layout, origin), marks)
    if count := len(marks.codes):
        doubt(
            Doubt.GAPS_IN_A_TABLE,
            f"{count:,} cells of {origin.path} are {text.labels(marks.found)}. With {either('margins', '--margin')} they "
            "are left out, so the other cells take their share of the totals. If they are unknowns, pass "
            f"{keyword('missing', 'impute')}; if they do not exist, {keyword('missing', 'mask')}.",
        )


def _absent(layout: Layout, origin: Origin, rows: Positions) -> None:
    cells = _cells(layout, origin)
    if len(cells) < len(origin.labels):
        return
    is_cell = {dim: at >= 0 for dim, at in cells.items()}
    shape = [int(flags.sum()) for flags in is_cell.values()]
    is_there = are_among(cells, rows)
    count = math.prod(shape) - int(is_there.sum())
    if not count:
        return
    flat = np.sort(
        np.ravel_multi_index([(np.cumsum(is_cell[dim]) - 1)[rows[dim][is_there]] for dim in cells], shape)
    )
    first = np.unravel_index(np.count_nonzero(flat == np.arange(len(flat))), shape)
    at = {dim: np.flatnonzero(is_cell[dim])[[position]] for dim, position in zip(cells, first, strict=True)}
    if not len(_still_gaps(layout, cells, Marks(at, np.zeros(1, int), ("",))).codes):
        return
    doubt(
        Doubt.GAPS_IN_A_TABLE,
        f"{count:,} combinations of labels have no row, such as {_place(origin, at, 0)}, and are imputed as unknowns. "
        "If they do not exist, as counties of another state, pass "
        f"{either(keyword('missing', 'mask'), '--absent mask')}; if they are zeros that were left out, "
        f"{either('fill them in', '--absent zero')}; if they are unknowns, "
        f"{either(keyword('missing', 'impute'), '--absent impute')}.",
    )


def _place(origin: Origin, positions: Positions, number: int) -> str:
    return text.place({dim: origin.labels[dim][at[number]] for dim, at in positions.items()})


def filled_dashes(layout: Layout, raked: xr.Variable) -> Iterator[Check]:
    """Find the dashes and the empty rows that have taken up a gap, as unknowns."""
    statement = layout.statement
    origin = origin_of(statement.data)
    if origin is None or origin.nil is None or statement.masks or statement.missing is not None:
        return
    cells = _cells(layout, origin)
    marks = _still_gaps(layout, cells, origin.nil)
    if len(marks.codes) and set(raked.dims) <= cells.keys():
        at = {dim: cells[dim][marks.positions[dim]] for dim in raked.dims}
        values = raked.data.vindex[tuple(at.values())] if is_lazy(raked.data) else look_up(raked, at)
        largest = np.nanmax(np.abs(raked.data.data if layout.is_sparse else raked.fillna(0).data))
        yield Check(Doubt.GAPS_IN_A_TABLE, partial(_word_dashes, origin, marks), (values, largest))


def _word_dashes(origin: Origin, marks: Marks, values: Array, largest: float) -> str | None:
    sizes = np.nan_to_num(np.abs(values))
    if not sizes.max() > _NEGLIGIBLE * largest:
        return None
    worst = int(sizes.argmax())
    word = marks.words[marks.codes[worst]]
    what, way_out = f"is {word!r}", f"If that means nil, read the table with {keyword('zero_values', [word])}"
    if not word:
        what, way_out = (
            "lies in a row with no values",
            f"If that is a heading, read the table with {keyword('sections')}, or pass {keyword('missing', 'mask')}",
        )
    return (
        f"In {origin.path}, {_place(origin, marks.positions, worst)} {what}. It is taken as unknown, and takes up a "
        f"gap of {values[worst]:.6g}. {way_out}; if it is unknown, pass {keyword('missing', 'impute')}."
    )


def _units(layout: Layout) -> None:
    """Find a column of units or multipliers that is not used, and differs between rows or between files."""
    statement = layout.statement
    first: dict[str, tuple[str, str]] = {}
    for array in (statement.data, *(target.values for target in layout.targets)):
        origin = origin_of(array)
        if origin is None:
            continue
        is_data = array is statement.data
        converted, _ = (stated_units(array) if statement.convert_units else None) or (None, None)
        for name, words in origin.words_of_units(array).items():
            path, word = first.setdefault(fold(name), (origin.path, words[0]))
            convert = f"pass {keyword('convert_units', True)}"
            if len(set(map(fold, words))) > 1:
                fault = f"The column {name!r} of {origin.path} holds {text.labels(words)}"
                as_units = either(
                    "give the Margin that column as its units", f"give the margin the key units={name}"
                )
                way_out = "" if is_data else f", or {as_units} and {convert}"
            elif fold(word) != fold(words[0]) and name != converted:
                fault = f"The column {name!r} is {word!r} in {path}, and {words[0]!r} in {origin.path}"
                way_out = f", or {convert}" * ((name, words[0]) == stated_units(array))
            else:
                continue
            doubt(
                Doubt.ATTRIBUTES_DISAGREE,
                f"{fault}, but the numbers are taken as they stand. Bring them to one unit{way_out}. If this is meant, "
                f"read the tables with {keyword('text', [name])}.",
            )
