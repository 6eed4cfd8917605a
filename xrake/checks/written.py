"""Hard totals that are lost when the raked cells are packed into a file."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xrake.assembly.entries import Entries
from xrake.assembly.values import lengths, read_argument, read_margins, stack
from xrake.core.arrays import Array, ratio, spans_of
from xrake.layout.aligned import Aligned, Positions

MOST_MISSED = 1e-3
"""The share by which a written total may miss."""


def worst_miss(
    aligned: Aligned, raked: xr.Variable, written: xr.Variable, is_hard: xr.Variable | None
) -> str | None:
    """Name the hard total that the `written` cells miss most, if by much. `is_hard` marks those inside the array."""
    whole = replace(aligned.joined(aligned.batch), data=raked)
    sums: Array | float = 0.0
    for at in _parts(whole):
        entries = Entries(whole.isel(at))
        values = np.hstack([entries.grid.read(array.isel(at))[0] for array in (raked, written)])
        if "measure" in whole.arguments:
            values = values * read_argument(entries, "measure")[0]
        before, after = np.hsplit(np.nan_to_num(values), 2)
        sums = sums + entries.operator.matvec(np.hstack([before, after, np.abs(before)]))
    before, after, sizes = np.hsplit(np.asarray(sums), 3)

    flags = [np.zeros((1, 1)) if is_hard is None else entries.grid.read(is_hard)[1]]
    for margin, weights in zip(entries.margins, read_margins(entries, "weights", np.inf), strict=True):
        flags.append(
            (weights == np.inf)
            & ~np.isnan(np.atleast_3d(margin.read(margin.target.values, whole.draws))[:, :, 0])
        )
    misses = ratio(np.abs(after - before), np.abs(sizes)) * stack(flags, lengths(entries))
    worst = int(misses.argmax())
    if not misses[worst, 0] > MOST_MISSED:
        return None
    count = np.count_nonzero(misses > MOST_MISSED)
    others = f" In all, {count:,} hard totals miss by over {MOST_MISSED:.1%}." if count > 1 else ""
    return (
        f"the cells of {entries.name(entries.grid.cells + worst)} miss it by {misses[worst, 0]:.2%}.{others}"
    )


def _parts(aligned: Aligned) -> Iterator[Positions]:
    """The chunks of the cells. Aggregates inside the array need them all at once."""
    chunks = {} if aligned.aggregated else aligned.data.chunksizes
    spans = [[np.arange(span.start, span.stop) for span in spans_of(sizes)] for sizes in chunks.values()]
    return (dict(zip(chunks, positions, strict=True)) for positions in itertools.product(*spans))
