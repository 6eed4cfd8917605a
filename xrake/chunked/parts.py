"""Solve a large batch in memory part by part, as its chunks would be. All its working arrays are then small."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrake import engine
from xrake.chunked.outputs import variable_of
from xrake.core.arrays import Array, slices
from xrake.core.threads import each
from xrake.defaults import xarray_defaults
from xrake.doubt import Record, recording, repeat_doubts
from xrake.layout.aligned import Aligned
from xrake.result.schema import Schema

_ENTRIES = 2**20
"""A part has about so many entries, beside which setting it up costs little."""


def solve(schema: Schema) -> engine.Answer:
    """Cut along the longest dim of the batch."""
    aligned = schema.aligned.in_batch_order()
    engine.check_unmatched(schema.aligned)
    request = replace(schema.request, progress=False, return_covariance=False)
    dim = max(aligned.batch, key=lambda dim: aligned.axes[dim].size)
    size = aligned.axes[dim].size
    outputs: dict[str, Array] = {}

    def allocate(name: str, sizes: dict[Hashable, int], dtype: DTypeLike) -> xr.Variable:
        outputs[name] = np.empty(tuple(sizes.values()), dtype)
        axes[name] = list(sizes).index(dim)
        return xr.Variable(list(sizes), outputs[name])

    axes: dict[str, int] = {}
    for name in schema.variables:
        variable_of(schema, name, allocate)

    @xarray_defaults()
    def work(run: slice) -> tuple[Array, Record]:
        part = _part(aligned, dim, run)
        own = Schema(part, request)
        with recording(Record(is_quiet=True)) as record:
            found = engine.bare(own, engine.solve(engine.build(part), own))
        for name, whole in outputs.items():
            whole[(slice(None),) * axes[name] + (run,)] = found[name]
        return found["ledger"], record

    done = each(
        work,
        slices(size, math.ceil(aligned.data.size / size), _ENTRIES),
        engine.progress_bar(schema.request.progress),
    )
    repeat_doubts(record for _, record in done)
    variables = {
        name: variable_of(schema, name, lambda name, sizes, _: xr.Variable(list(sizes), outputs[name]))
        for name in schema.variables
    }
    return engine.Answer(variables, np.sum([ledger for ledger, _ in done], axis=0))


def _part(aligned: Aligned, dim: Hashable, run: slice) -> Aligned:
    arrays = {key: own.isel({dim: run}, missing_dims="ignore").data for key, own in aligned.variables.items()}
    return aligned.part(arrays, {dim: np.arange(run.start, run.stop)})
