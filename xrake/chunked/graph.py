"""Build the lazy variables of a chunked problem, along its route."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from xrake import engine
from xrake.advice import either
from xrake.checks.check import Check, can_be_reread
from xrake.checks.ledger import Account
from xrake.checks.registry import OfTheData
from xrake.chunked import collapse, iterate, passes
from xrake.chunked.aggregates import AsMargins
from xrake.chunked.blocks import Blocks, Objects
from xrake.chunked.classes import Classes
from xrake.chunked.guards import Masks, before_the_solve
from xrake.chunked.outputs import SHAPED_LIKE_THE_DATA, variable_of
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.layout.aligned import Aligned, Key, Positions, is_of_totals
from xrake.names import twin
from xrake.options import Request
from xrake.plan import Cuts, Route, choose_route
from xrake.result.schema import Schema

GATHER_LIMIT = 2**23
"""The most entries that one task gathers from several chunks; dask's setting xrake.gather-limit overrides it."""

_SEEDS = 2**63


def solve(schema: Schema, waiting: list[Check], of_the_data: OfTheData, masks: Masks) -> engine.Answer:
    """Build the answer, without computing anything. The `waiting` checks run before the solve."""
    limit = _gather_limit()
    aligned = schema.aligned
    if type(getattr(aligned.data.data, "_meta", None)).__module__.startswith("sparse"):
        raise InputError(
            f"The data is both chunked and sparse. {either('Load it with .compute()', 'Drop --chunks')}; it stays "
            "sparse."
        )
    graph = _Graph(schema)
    cuts = graph.cuts(limit)
    route = choose_route(aligned, schema, cuts)
    # A task that holds whole problems checks their values itself.
    checks = [*waiting, *(() if route == Route.WHOLE else of_the_data.checks(aligned))]
    guards = before_the_solve(aligned, checks, masks)

    if route == Route.WHOLE:
        answer = graph.gather(graph.problems_in_a_task(cuts), of_the_data.in_tasks(aligned), guards)
    elif aligned.aggregated or not aligned.options.masks:
        restated = AsMargins(aligned)
        answer = _Graph(restated.schema(schema)).across_chunks(route, limit, guards)
        answer = answer._replace(variables=restated.restore(schema, answer.variables))
    else:
        answer = graph.across_chunks(route, limit, guards)
    for bits in guards:
        answer.variables["doubts"] = answer.variables["doubts"] | xr.Variable((), bits.array.astype(np.int32))
    return answer


def _gather_limit() -> float:
    limit = dask.config.get("xrake.gather-limit", GATHER_LIMIT)
    if not isinstance(limit, int | float):
        raise InputError(f"The dask setting xrake.gather-limit is a number of entries, not {limit!r}.")
    return limit


class _Graph:
    """The arrays of a problem and their chunks. The `core` dims lie within a problem, and the `batch` dims across."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self.aligned = aligned = schema.aligned.in_batch_order()
        self.request = replace(schema.request, progress=False)
        covariance_dims = getattr(aligned.arguments.get("covariance"), "dims", ())
        correlated = [dim for dim in aligned.batch if twin(dim) in covariance_dims]
        joined = {*aligned.summed, *(schema.twinned or ()), *correlated}
        self.core = [dim for dim in aligned.dims if dim in joined]
        self.batch = [dim for dim in aligned.dims if dim not in joined]
        self.chunks = {dim: self._chunks_along(dim) for dim in aligned.dims}

    def cuts(self, limit: float) -> Cuts:
        """A task holds each problem with all its draws."""
        aligned = self.aligned
        size = math.prod(aligned.axes[dim].size for dim in self.core)
        size *= 1 if aligned.draw_axis is None else aligned.draw_axis.size
        return Cuts(size, [dim for dim in self.core if len(self.chunks[dim]) > 1], limit)

    def problems_in_a_task(self, cuts: Cuts) -> float:
        """The caller's chunks of the batch stand, unless a task must gather others to hold its problems."""
        gathers = cuts.dims or len(self.aligned.data.chunksizes.get(self.aligned.draws, ())) > 1
        return cuts.limit / cuts.size if gathers else math.inf

    def _chunks_along(self, dim: Hashable) -> tuple[int, ...]:
        """The chunks of the first array that has some on this dim, without the empty ones."""
        for key in _cell_keys(self.aligned):
            chunks = self.aligned.variables[key].chunksizes
            if dim in chunks:
                return tuple(length for length in chunks[dim] if length)
        return (self.aligned.axes[dim].size,)

    def gather(self, problems: float, of_the_data: OfTheData, guards: list[Objects]) -> engine.Answer:
        """Solve each chunk of the batch in one task, with at most `problems` in it."""
        chunks = {dim: self.chunks[dim] for dim in self.batch}
        for dim in self.batch:
            excess = math.prod(map(max, chunks.values())) / problems
            if excess > 1:
                length = max(1, int(max(chunks[dim]) / excess))
                chunks[dim] = da.core.normalize_chunks(length, (sum(chunks[dim]),))[0]
        twinned = self.schema.twinned
        request = replace(self.request, return_covariance=twinned or twinned is not None)
        is_random = request.is_monte_carlo or request.integers == "random"
        seed = int(request.generator().integers(_SEEDS)) if is_random else None

        blocks = Blocks(self.aligned, chunks)
        task = partial(_solve_block, request, seed, of_the_data)
        solved = blocks.map(task, self.batch, self.aligned.variables, *guards)
        variables = self._pick(blocks, solved, self.schema.variables)
        dims = tuple(self.aligned.dims)
        variables = {name: v.chunk(self.chunks) if v.dims == dims else v for name, v in variables.items()}
        return engine.Answer(variables, self._ledger(blocks, solved))

    def across_chunks(self, route: Route, limit: float, guards: list[Objects]) -> engine.Answer:
        if route == Route.COLLAPSED:
            return self._collapse(guards, reread=self.aligned.data.size > limit)
        return self._iterate(guards)

    def _collapse(self, guards: list[Objects], reread: bool) -> engine.Answer:
        classes, aligned = Classes.of(self.aligned).with_codes(self.aligned)
        blocks = Blocks(aligned, self.chunks)
        of_chunks = blocks.map(partial(collapse.add_up, classes), aligned.dims, _cell_keys(aligned))
        sums = blocks.collect(of_chunks, self.batch)
        keys = [*filter(is_of_totals, aligned.variables), *collapse.table_keys(classes, aligned.variables)]
        solved = blocks.map(partial(collapse.solve, classes, self.request), self.batch, keys, sums, *guards)
        return self._finish(aligned, blocks, solved, partial(collapse.expand, classes), reread)

    def _iterate(self, guards: list[Objects]) -> engine.Answer:
        aligned = self.aligned
        sizes = {margin.name: dict(margin.values.sizes) for margin in aligned.margins}
        totals = passes.Totals(sizes, {dim: aligned.axes[dim].size for dim in self.batch})
        # The driver has blocks of its own, since `_finish` makes the others wait for its answer.
        driver = iterate.Driver(Blocks(aligned, self.chunks), totals, self.request)
        blocks = Blocks(aligned, self.chunks)
        solved = blocks.map(driver, [], [], *guards)
        return self._finish(aligned, blocks, solved, partial(passes.expand, totals), reread=True)

    def _finish(
        self, aligned: Aligned, blocks: Blocks, solved: Objects, expand: Callable[..., object], reread: bool
    ) -> engine.Answer:
        """The last pass. With `reread` it loads the chunks anew, so that none waits for it in memory."""
        cell_keys = _cell_keys(aligned)
        keys = [key for key in cell_keys if reread and aligned.variables[key].chunks is not None]
        if keys := [key for key in keys if can_be_reread(blocks.arrays[key])]:
            waiting = bind([blocks.arrays[key] for key in keys], solved.array)
            blocks.arrays |= dict(zip(keys, waiting, strict=True))
        cells = blocks.map(expand, aligned.dims, cell_keys, solved)
        of_cells = [name for name in self.schema.variables if name in SHAPED_LIKE_THE_DATA]
        others = [name for name in self.schema.variables if name not in of_cells]
        variables = self._pick(blocks, cells, of_cells) | self._pick(blocks, solved, others)
        return engine.Answer(variables, self._ledger(blocks, solved))

    def _pick(self, blocks: Blocks, objects: Objects, names: Iterable[str]) -> dict[str, xr.Variable]:
        return {name: variable_of(self.schema, name, partial(blocks.pick, objects)) for name in names}

    def _ledger(self, blocks: Blocks, solved: Objects) -> Any:
        return blocks.add_up(solved, "ledger", (len(self.aligned.margins), len(Account._fields)))


def _cell_keys(aligned: Aligned) -> list[Key]:
    return [key for key in aligned.variables if not is_of_totals(key)]


def _solve_block(
    request: Request,
    seed: int | None,
    of_the_data: OfTheData,
    outline: Aligned,
    arrays: Mapping[Key, Array],
    at: Positions,
    *_: object,
) -> dict[str, Array]:
    aligned = outline.part(arrays, at)
    if seed is not None:
        corner = [int(positions[0]) for positions in at.values()]
        request = replace(request, rng=[seed, *corner])
    return engine.arrays(aligned, request, of_the_data.checks(aligned))
