"""Build the lazy variables of a chunked problem, along its route."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from xrake import engine
from xrake.core.arrays import Array
from xrake.doubt import Record, recording
from xrake.errors import InputError
from xrake.labels.doubts.check import Check, settle
from xrake.labels.doubts.review import OfTheData
from xrake.labels.review.unmatched import Unmatched, find_unmatched, refuse_unmatched
from xrake.labels.structure.layout import Layout, twin
from xrake.lazy import collapse, iterate, passes
from xrake.lazy.blocks import Blocks, Objects
from xrake.lazy.classes import Classes
from xrake.lazy.outputs import SHAPED_LIKE_THE_DATA, variable_of
from xrake.lazy.recipe import Key, Positions, Recipe, is_of_totals, take_apart
from xrake.options import Request
from xrake.plan import Cuts, Route, choose_route
from xrake.result.schema import Schema

GATHER_LIMIT = 2**23
"""The most entries that one task gathers from several chunks; dask's setting xrake.gather-limit overrides it."""

_SEEDS = 2**63


def solve(schema: Schema, waiting: list[Check]) -> dict[str, xr.Variable]:
    """The variables of a result, without computing anything. The `waiting` checks run before the solve."""
    graph = _Graph(schema, waiting)
    limit = dask.config.get("xrake.gather-limit", GATHER_LIMIT)
    if not isinstance(limit, int | float):
        raise InputError(f"The dask setting xrake.gather-limit is a number of entries, not {limit!r}.")
    layout = schema.layout
    size = math.prod(layout.axes[dim].size for dim in graph.core)
    cuts = Cuts(size, [dim for dim in graph.core if len(graph.chunks[dim]) > 1], limit)
    match choose_route(layout, schema, cuts):
        case Route.WHOLE:
            variables = graph.gather(limit / size if cuts.dims else math.inf)
        case Route.COLLAPSED:
            variables = graph.collapse(Classes.of(layout), reread=layout.data.size > limit)
        case Route.ITERATED:
            variables = graph.iterate()
    for bits in graph.guards:
        variables["doubts"] = variables["doubts"] | xr.Variable((), bits.array.astype(np.int32))
    return variables


class _Graph:
    """The arrays of a problem and their chunks. The `core` dims lie within a problem, and the `batch` dims across."""

    def __init__(self, schema: Schema, waiting: list[Check]) -> None:
        self.schema = schema
        self.waiting = waiting
        self.of_the_data = OfTheData.plan(schema.layout)
        self.guards: list[Objects] = []
        self.layout = layout = schema.layout
        self.request = replace(schema.request, progress=False)
        if type(getattr(layout.data.data, "_meta", None)).__module__.startswith("sparse"):
            raise InputError("The data is both chunked and sparse. Load it with .compute(); it stays sparse.")
        self._take(take_apart(layout))

        covariance_dims = getattr(self.variables.get("covariance"), "dims", ())
        correlated = [dim for dim in layout.batch if twin(dim) in covariance_dims]
        joined = {*layout.summed, *(schema.twinned or ()), *correlated}
        self.core = [dim for dim in layout.dims if dim in joined]
        self.batch = [dim for dim in layout.dims if dim not in joined]
        self.chunks = {dim: self._chunks_along(dim) for dim in layout.dims}

    def _take(self, variables: dict[Key, xr.Variable]) -> None:
        self.variables = variables
        self.recipe = Recipe(self.layout, variables)
        self.cell_keys = [key for key in variables if not is_of_totals(key)]
        self.total_keys = [key for key in variables if is_of_totals(key)]

    def _chunks_along(self, dim: Hashable) -> tuple[int, ...]:
        """The chunks of the first array that has some on this dim, without the empty ones."""
        for key in self.cell_keys:
            if dim in self.variables[key].chunksizes:
                return tuple(length for length in self.variables[key].chunksizes[dim] if length)
        return (self.layout.axes[dim].size,)

    def gather(self, problems: float) -> dict[str, xr.Variable]:
        """Solve each chunk of the batch in one task, with at most `problems` in it."""
        chunks = {dim: self.chunks[dim] for dim in self.batch}
        for dim in self.batch:
            excess = math.prod(map(max, chunks.values())) / problems
            if excess > 1:
                length = max(1, int(max(chunks[dim]) / excess))
                chunks[dim] = da.core.normalize_chunks(length, (sum(chunks[dim]),))[0]
        request = replace(self.request, return_covariance=self.schema.twinned or False)
        is_random = request.is_monte_carlo or request.integers == "random"
        seed = int(request.generator().integers(_SEEDS)) if is_random else None

        blocks = Blocks(self.recipe, self.variables, chunks)
        task = partial(_solve_block, request, seed, self.of_the_data.in_tasks(self.layout))
        solved = blocks.map(task, self.batch, self.variables, *self._guard(is_cut=False))
        variables = self._pick(blocks, solved, self.schema.variables)
        dims = tuple(self.layout.dims)
        return {name: v.chunk(self.chunks) if v.dims == dims else v for name, v in variables.items()}

    def collapse(self, classes: Classes, reread: bool) -> dict[str, xr.Variable]:
        classes, variables = classes.with_codes(self.layout, self.variables)
        self._take(variables)
        blocks = Blocks(self.recipe, self.variables, self.chunks)
        sums = blocks.collect(
            blocks.map(partial(collapse.add_up, classes), self.layout.dims, self.cell_keys), self.batch
        )
        keys = [*self.total_keys, *collapse.table_keys(classes, self.variables)]
        solved = blocks.map(
            partial(collapse.solve, classes, self.request), self.batch, keys, sums, *self._guard(is_cut=True)
        )
        return self._finish(blocks, solved, partial(collapse.expand, classes), reread)

    def iterate(self) -> dict[str, xr.Variable]:
        layout = self.layout
        sizes = {t.name: dict(self.variables[t.name, "values"].sizes) for t in layout.targets}
        totals = passes.Totals(sizes, {dim: layout.axes[dim].size for dim in self.batch})
        # The driver has blocks of its own, since `_finish` makes the others wait for its answer.
        driver = iterate.Driver(Blocks(self.recipe, self.variables, self.chunks), totals, self.request)
        blocks = Blocks(self.recipe, self.variables, self.chunks)
        solved = blocks.map(driver, [], [], *self._guard(is_cut=True))
        return self._finish(blocks, solved, partial(passes.expand, totals), reread=True)

    def _finish(
        self, blocks: Blocks, solved: Objects, expand: Callable[..., object], reread: bool
    ) -> dict[str, xr.Variable]:
        """The last pass. With `reread` it loads the chunks anew, so that none waits for it in memory."""
        keys = [key for key in self.cell_keys if reread and self.variables[key].chunks is not None]
        if keys:
            waiting = bind([blocks.arrays[key] for key in keys], solved.array)
            blocks.arrays |= dict(zip(keys, waiting, strict=True))
        cells = blocks.map(expand, self.layout.dims, self.cell_keys, solved)
        of_cells = [name for name in self.schema.variables if name in SHAPED_LIKE_THE_DATA]
        others = [name for name in self.schema.variables if name not in of_cells]
        return self._pick(blocks, cells, of_cells) | self._pick(blocks, solved, others)

    def _guard(self, is_cut: bool) -> list[Objects]:
        """Check that labels match, and settle the doubts, before the solve where that takes chunked values.

        A task that holds whole problems checks their values itself.
        """
        checks = [*self.waiting, *(self.of_the_data.checks(self.layout) if is_cut else ())]
        unmatched = [] if self.layout.statement.unreachable == "skip" else find_unmatched(self.layout)
        if not any(dask.is_dask_collection(flags) for _, flags in unmatched):
            refuse_unmatched(unmatched)
            unmatched = []
        masks = [
            (str(grouping.no_match()), self.variables[target.name, "by", dim].data.max())
            for target in self.layout.targets
            for dim, grouping in target.groupings.items()
            if grouping.source.chunks is not None
        ]
        if unmatched or masks or checks:
            wordings = _Wordings(checks)
            bits = dask.delayed(_before_the_solve)(unmatched, masks, wordings, [c.evidence for c in checks])
            self.guards = [Objects(da.from_delayed(bits, (), meta=np.zeros((), np.int32)), [])]
        return self.guards

    def _pick(self, blocks: Blocks, objects: Objects, names: Iterable[str]) -> dict[str, xr.Variable]:
        return {name: variable_of(self.schema, name, partial(blocks.pick, objects)) for name in names}


def _solve_block(
    request: Request,
    seed: int | None,
    of_the_data: OfTheData,
    recipe: Recipe,
    arrays: Mapping[Key, Array],
    at: Positions,
    *_: object,
) -> dict[str, Array]:
    layout = Layout(recipe.statement(arrays, at))
    if seed is not None:
        corner = [int(positions[0]) for positions in at.values()]
        request = replace(request, rng=[seed, *corner])
    return engine.arrays(layout, request, of_the_data.checks(layout))


class _Wordings:
    """Checks without their evidence, in an object that dask does not look into."""

    def __init__(self, checks: list[Check]) -> None:
        self.checks = [replace(check, evidence=()) for check in checks]


def _before_the_solve(
    unmatched: Unmatched,
    masks: list[tuple[str, int]],
    wordings: _Wordings,
    evidence: list[tuple[object, ...]],
) -> Array:
    """Raise if labels do not match, and return the bits of the doubts."""
    for message, largest_code in masks:
        if largest_code < 0:
            raise InputError(message)
    refuse_unmatched(unmatched)
    with recording(Record()) as record:
        settle(replace(check, evidence=found) for check, found in zip(wordings.checks, evidence, strict=True))
    return np.array(record.bits, np.int32)
