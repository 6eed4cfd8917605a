"""Solve a problem that is in memory: from a model to the variables of its result."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Hashable, Iterable, Iterator
from typing import TypeVar

import numpy as np
import xarray as xr

from xrake.core.arrays import ROUNDING, Array
from xrake.core.batch import Batch
from xrake.core.montecarlo import monte_carlo
from xrake.core.solution import Solution
from xrake.core.system import Kind, Settings
from xrake.core.threads import Progress, pooled, serial_blas
from xrake.core.uncertainty.noise import Noise
from xrake.doubt import Doubt, Record, doubt, recording
from xrake.labels.doubts import review
from xrake.labels.doubts.check import Check, settle
from xrake.labels.reading.assemble import Model, assemble
from xrake.labels.reading.coupling import coupled
from xrake.labels.reading.noise import read_noise
from xrake.labels.reading.samples import Samples
from xrake.labels.reading.seeding import cells_to_seed
from xrake.labels.review import messages
from xrake.labels.review.unmatched import find_unmatched, refuse_unmatched
from xrake.labels.structure.entries import Entries
from xrake.labels.structure.layout import Layout
from xrake.options import Request
from xrake.result import outputs
from xrake.result.schema import Schema

_FEWEST_CELLS_FOR_BLAS = 2000
"""Below this, holding BLAS to one thread takes longer than it saves."""
_WHOLE_GAP = 0.01
"""Cells can round to a total only if they miss it by well under one."""
_BAR_DELAY = 2
"""The seconds after which a bar that nobody asked for appears."""

_Item = TypeVar("_Item")


def build(layout: Layout, fold: Iterable[Hashable] = ()) -> Model:
    """Read a layout's values; the dims `fold` join the operator even if they are a batch."""
    with np.errstate(all="ignore"):
        model = assemble(Entries(layout, fold))
        lacks_its_zeros = layout.is_sparse and layout.data.data.fill_value == 0
        if lacks_its_zeros and layout.statement.unreachable == "spread":
            added = cells_to_seed(model)
            if len(added):
                model = assemble(Entries(layout, fold, added))
        return coupled(model)


def batch_of(model: Model, keep: bool = False) -> Batch:
    return Batch(model.system, keep, in_chunks=model.entries.layout.statement.is_uncertain)


def settings_for(layout: Layout, request: Request) -> Settings:
    return Settings(
        method=request.method,
        tol=request.tol,
        max_iter=request.max_iter,
        consistency_tol=layout.statement.consistency_tol,
        unreachable=layout.statement.unreachable,
        drops_uncovered=layout.statement.uncovered != "keep",
    )


@contextlib.contextmanager
def computing(model: Model) -> Iterator[None]:
    """The context for the core. Trial steps overflow by design, and every result is judged by its residual."""
    is_small = model.system.operator.cells * model.system.batch < _FEWEST_CELLS_FOR_BLAS
    with np.errstate(all="ignore"), contextlib.nullcontext() if is_small else serial_blas, pooled():
        yield


def solve(model: Model, schema: Schema, batch: Batch | None = None) -> dict[str, xr.Variable]:
    """Compute every variable of the schema. `batch` may hold the solution already."""
    layout = schema.layout
    request = schema.request
    if not set(schema.twinned or ()) <= set(model.entries.grid.core):
        model = build(layout, schema.twinned or ())
        batch = None
    check_unmatched(layout)
    with computing(model):
        noise = read_noise(model) if layout.statement.is_uncertain else None
        solution = _solution(model, schema, batch or batch_of(model), noise)
        judge(model, solution, request)
        whole = {}
        if request.integers:
            # Rounding loads SciPy's optimisers, which most calls can do without.
            from xrake.result.whole import rounded

            whole["rounded"] = rounded(model, solution, request)
        return outputs.variables(model, schema, solution, noise) | whole


def _solution(model: Model, schema: Schema, batch: Batch, noise: Noise | None) -> Solution:
    request = schema.request
    settings = settings_for(schema.layout, request)
    if request.integers:
        largest = np.nanmax(np.abs(model.system.totals.observed), initial=1.0)
        settings = settings.replace(tol=min(settings.tol, max(_WHOLE_GAP / largest, ROUNDING)))
    blocks = None if schema.twinned is None else outputs.covariance_blocks(model.entries, schema.twinned)
    bar = progress_bar(request.progress)
    if noise is None or schema.sample_dim is None:
        return batch.solve(settings, noise, blocks, bar)
    samples = Samples(model, noise, request.generator())
    settings = settings.replace(sampled=samples.are_generated)
    return monte_carlo(batch, settings, samples, schema.sizes[schema.sample_dim], blocks, bar)


def arrays(layout: Layout, request: Request, checks: Iterable[Check] = ()) -> dict[str, Array]:
    """Solve inside a task."""
    schema = Schema(layout, request)
    with recording(Record()) as record:
        model = build(layout)
        settle(checks)
        found = solve(model, schema)
    found["doubts"] = found["doubts"] | np.int32(record.bits)
    return bare(schema, found)


def bare(schema: Schema, found: dict[str, xr.Variable]) -> dict[str, Array]:
    """Give each variable as an array in the order of its dims."""
    return {name: found[name].transpose(*dims).values for name, (dims, _) in schema.variables.items()}


def check_unmatched(layout: Layout) -> None:
    if layout.statement.unreachable != "skip":
        refuse_unmatched(find_unmatched(layout))


def judge(model: Model, solution: Solution, request: Request) -> None:
    """Raise for a failure unless it is to be flagged, and raise the doubts that the solution calls for."""
    if solution.status.any() and request.errors == "raise":
        error = messages.failure(model, solution.findings, request)
        if request.method == "stagewise":
            error = type(error)(
                "method='stagewise' holds each level hard once it is raked, so the numbers below may be raked ones. "
                f"First try method='auto', which rakes all the levels together.\n{error}"
            )
        raise error
    undetermined = messages.merge(solution.findings, Kind.UNDETERMINED)
    if undetermined:
        doubt(Doubt.UNKNOWNS_ABSORB_GAP, messages.paragraph(model, undetermined, request))
    review.of_the_solution(model, solution)


def progress_bar(wanted: bool | None) -> Progress | None:
    """By default a bar appears on a terminal or in a notebook, once the work has taken a while."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched if wanted is None else wanted):
        return None

    def bar(items: Iterator[_Item], count: int) -> Iterator[_Item]:
        if count == 1 and not wanted:
            return items
        from tqdm import tqdm

        delay = 0 if wanted else _BAR_DELAY
        return iter(tqdm(items, "Raking", count, unit="chunk", delay=delay, leave=bool(wanted)))

    return bar
