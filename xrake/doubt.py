"""Doubts: the kinds of warning about a call, and the record that keeps them for its result."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import IntEnum

from xrake.advice import for_python, keyword
from xrake.errors import warn


class Doubt(IntEnum):
    """What may be amiss. Each is one bit of the result's variable `doubts`, so the values never change."""

    BLOCK_ON_ONE_CELL = 1
    TOTAL_COVERS_MORE = 2
    TOTAL_SHARED_WIDELY = 4
    CELLS_ABSORB_GAP = 8
    ATTRIBUTES_DISAGREE = 16
    TOTAL_OR_CELL = 32
    UNKNOWNS_ABSORB_GAP = 64
    LABELS_DISAGREE = 128
    BIASED_ROUNDING = 256
    HELD_BY_THE_LOSS = 512
    ROUNDING_STRAYS = 1024
    SIZE_OF_TOTALS = 2048
    MOVED_TOO_FAR = 4096
    GAPS_IN_A_TABLE = 8192
    SOURCES_CONFLICT = 16384


MEANINGS = {
    Doubt.BLOCK_ON_ONE_CELL: f"Totals for blocks may have landed on single cells. Group the cells with {keyword('by')}.",
    Doubt.TOTAL_COVERS_MORE: (
        "A total covers more than the data: a part of its period is absent or NaN, or its region is cropped."
    ),
    Doubt.TOTAL_SHARED_WIDELY: "A total is shared more widely than its labels say. Select with a list.",
    Doubt.CELLS_ABSORB_GAP: "Cells that one margin has no label for, or that smooth leaves free, absorb the gap.",
    Doubt.ATTRIBUTES_DISAGREE: "The units, cell_methods, cell_measures or valid range contradict the call.",
    Doubt.TOTAL_OR_CELL: (
        "A label such as 0, Total, All or Both may be a total taken as a cell, or the reverse. Pass "
        f"{keyword('aggregate')}."
    ),
    Doubt.UNKNOWNS_ABSORB_GAP: "Missing cells came out negative, or are not determined by the totals.",
    Doubt.LABELS_DISAGREE: "Labels were matched in a way that other coordinates or bounds contradict.",
    Doubt.BIASED_ROUNDING: "A bound that is not whole biases the random rounding.",
    Doubt.HELD_BY_THE_LOSS: (
        f"The loss holds a 0, or a value on its bound, that is not exact. "
        f"Pass {keyword('loss', 'quadratic')}."
    ),
    Doubt.ROUNDING_STRAYS: "Whole numbers take a soft total far from its fitted value, or part tied cells.",
    Doubt.SIZE_OF_TOTALS: "The size of the totals betrays a slip: means taken as sums, forgotten draws, or a unit.",
    Doubt.MOVED_TOO_FAR: (
        f"A value near 0 or a bound moved by many standard errors. Pass {keyword('loss', 'quadratic')} with bounds."
    ),
    Doubt.GAPS_IN_A_TABLE: (
        f"Withheld cells of a table were left out, or its absent rows were imputed. "
        f"Pass {keyword('missing')}."
    ),
    Doubt.SOURCES_CONFLICT: "A soft total moved by very many of its standard errors. Check its value and its variance.",
}
"""What a summary says of a doubt that arose inside a dask task, whose own words stayed on the worker."""


@dataclass
class Record:
    """The doubts raised so far: their messages, each once, and the bits of their kinds.

    One that `is_quiet` gives no warning, and keeps the first message of each kind `unsaid`.
    """

    messages: list[str] = field(default_factory=list)
    bits: int = 0
    is_quiet: bool = False
    unsaid: dict[Doubt, str] = field(default_factory=dict)


_RECORD: ContextVar[Record | None] = ContextVar("record", default=None)


@contextlib.contextmanager
def recording(record: Record) -> Iterator[Record]:
    """Add to `record` the doubts that this thread raises meanwhile."""
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)


def raised() -> int:
    """The bits of the doubts that have been recorded so far."""
    record = _RECORD.get()
    return 0 if record is None else record.bits


def doubt(kind: Doubt, message: str) -> None:
    """Warn, and keep the message for the result. One that is already kept is not repeated."""
    record = _RECORD.get()
    if record is not None and record.is_quiet:
        record.unsaid.setdefault(kind, message)
        return
    if record is not None:
        if for_python(message) in record.messages:
            return
        record.messages.append(for_python(message))
        record.bits |= kind
    warn(message)


def repeat_doubts(records: Iterable[Record]) -> None:
    """Raise the first doubt of each kind that some quiet records hold."""
    first: dict[Doubt, str] = {}
    for record in records:
        first = record.unsaid | first
    for kind, message in first.items():
        doubt(kind, message)
