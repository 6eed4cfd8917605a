"""Collapse a large array that is in memory, by reading it in slabs as if they were its chunks.

A slab stays in the cache, so no temporary has the size of the data, and the slabs are shared among threads.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrake import engine
from xrake.assembly.assemble import Model
from xrake.chunked import collapse
from xrake.chunked.chunk import Chunk
from xrake.chunked.classes import Classes
from xrake.chunked.outputs import SHAPED_LIKE_THE_DATA, variable_of
from xrake.core.arrays import Array, divide_up, slices
from xrake.core.threads import each
from xrake.errors import InfeasibleError
from xrake.labels import align
from xrake.layout.aligned import Aligned, is_of_totals
from xrake.options import Request
from xrake.result.schema import Schema

_SLAB = 2**20
"""So many cells outweigh the interpreter's work on a slab, and their temporaries fit the last cache."""
_SHORTEST_STRETCH = 2048
"""A slab is not cut into pieces of fewer cells that lie side by side in memory."""

_Slab = dict[Hashable, slice]


class _FirstPass(NamedTuple):
    """What a first pass leaves: the problem of the classes, and how to make the second pass over each slab."""

    model: Model
    passes: tuple[collapse.Passes, ...]


class Collapsed:
    """A problem whose first pass is made, and whose values are thereby checked."""

    def __init__(self, aligned: Aligned) -> None:
        self.aligned = aligned
        strides = dict(zip(aligned.data.dims, np.abs(aligned.data.data.strides), strict=True))
        in_memory_order = aligned.data.transpose(*sorted(strides, key=lambda dim: -strides[dim]))
        self.classes, self.outline = Classes.of(aligned).with_codes(
            replace(aligned.in_batch_order(), data=in_memory_order)
        )
        self.variables = variables = self.outline.variables
        self.arrays = {key: align.dense(variable).values for key, variable in variables.items()}
        self.whole = {dim: np.arange(size) for dim, size in variables["data"].sizes.items()}
        self.slabs = self._cut()
        self.table = self._first_pass(collapse.needs_sizes(aligned))

    def _first_pass(self, with_sizes: bool) -> _FirstPass:
        def add_up(slab: _Slab) -> tuple[collapse.Passes, collapse.Sums]:
            chunk = self._chunk(slab)
            passes = collapse.Passes(self.classes, chunk)
            return passes, collapse.Sums(passes.first(chunk, with_sizes))

        passes, sums = zip(*each(add_up, self.slabs), strict=True)
        keys = [*filter(is_of_totals, self.arrays), *collapse.table_keys(self.classes, self.arrays)]
        arrays = {key: self.arrays[key] for key in keys}
        with np.errstate(all="ignore"):
            model = engine.build(collapse.table_of(self.classes, self.outline, arrays, {}, list(sums)))
        return _FirstPass(model, passes)

    def _solve_table(self, model: Model, request: Request) -> dict[str, Array]:
        table = model.entries.aligned
        schema = Schema(table, replace(request, return_covariance=False))
        try:
            found = engine.bare(schema, engine.solve(model, schema))
        except InfeasibleError:
            if "measure" in table.arguments:
                raise
        else:
            with np.errstate(all="ignore"):
                return collapse.with_factors(table, found)
        # Without its size, a class of no cells would be blamed as one of zeros.
        return self._solve_table(self._first_pass(with_sizes=True).model, request)

    def _cut(self) -> list[_Slab]:
        """Cut first along the dims that tell the most classes or codes apart, so that slabs share the fewest."""
        sizes = dict(self.variables["data"].sizes)
        sets = [tuple(self.classes.dims), *(self.variables[key].dims for key in self.classes.groups)]
        extent = {
            dim: max(math.prod(map(sizes.__getitem__, dims)) * (dim in dims) for dims in sets)
            for dim in sizes
        }
        lengths = dict(sizes)
        for dim in sorted(sizes, key=lambda dim: -extent[dim]):
            inner = math.prod(list(sizes.values())[list(sizes).index(dim) + 1 :])
            others = math.prod(lengths.values()) // lengths[dim]
            lengths[dim] = min(sizes[dim], max(_SLAB // others, divide_up(_SHORTEST_STRETCH, inner)))
        cuts = [slices(sizes[dim], 1, lengths[dim]) for dim in sizes]
        return [dict(zip(sizes, box, strict=True)) for box in itertools.product(*cuts)]

    def _chunk(self, slab: _Slab) -> Chunk:
        arrays = {}
        for key, values in self.arrays.items():
            if not is_of_totals(key):
                arrays[key] = values[tuple(slab[dim] for dim in self.outline.variables[key].dims)]
        at = {dim: positions[slab[dim]] for dim, positions in self.whole.items()}
        return Chunk(self.outline, arrays, at, shares_a_table=True)

    def solve(self, schema: Schema, may_have_changed: bool, storage: DTypeLike) -> engine.Answer:
        """Rake the table, and make the second pass. If the cells `may_have_changed`, so may their sums.

        The raked cells are computed in float64, and kept in the type of their `storage` if they lie in its range.
        """
        table = self._first_pass(collapse.needs_sizes(self.aligned)) if may_have_changed else self.table
        engine.check_unmatched(self.aligned)
        found = self._solve_table(table.model, schema.request)

        data = self.variables["data"]
        cells: dict[str, Array] = {
            name: np.empty(data.shape, storage if name == "raked" else float)
            for name in SHAPED_LIKE_THE_DATA
            if name in schema.variables
        }

        def expand(number: int) -> None:
            slab = self.slabs[number]
            here = tuple(slab.values())
            place = cells["raked"][here]
            raked = place if place.dtype == float else np.empty(place.shape)
            of_slab = table.passes[number].second(self._chunk(slab), found, raked) | {"raked": raked}
            for name in cells:
                if of_slab[name] is not place:
                    with np.errstate(over="raise", under="raise"):
                        cells[name][here] = of_slab[name]

        try:
            each(expand, range(len(self.slabs)))
        except FloatingPointError:
            cells["raked"] = np.empty(data.shape)
            each(expand, range(len(self.slabs)))
        out = {name: xr.Variable(data.dims, values) for name, values in cells.items()}
        for name in schema.variables.keys() - cells.keys():
            out[name] = variable_of(
                schema, name, lambda name, sizes, _: xr.Variable(list(sizes), found[name])
            )
        return engine.Answer(out, found["ledger"])
