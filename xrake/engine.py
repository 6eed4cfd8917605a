"""Solve a problem that is in memory: from a model to the variables of its result."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xrake.advice import keyword
from xrake.assembly.assemble import Model, assemble
from xrake.assembly.coupling import coupled
from xrake.assembly.entries import Entries
from xrake.assembly.noise import read_noise
from xrake.assembly.samples import Samples
from xrake.assembly.seeding import cells_to_seed
from xrake.checks import registry
from xrake.checks.check import Check, settle
from xrake.checks.ledger import ledger_of
from xrake.core.arrays import ROUNDING, Array
from xrake.core.batch import Batch
from xrake.core.montecarlo import monte_carlo
from xrake.core.solution import Solution
from xrake.core.system import Kind, Settings
from xrake.core.threads import Progress, pooled, serial_blas
from xrake.core.uncertainty.noise import Noise
from xrake.doubt import Doubt, Record, doubt, recording
from xrake.layout.aligned import Aligned
from xrake.messages import findings
from xrake.messages.findings import find_unmatched, refuse_unmatched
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


class Answer(NamedTuple):
    """What every route gives: the variables of a result, and the `Account` of each margin. All may be lazy."""

    variables: dict[str, xr.Variable]
    ledger: Array


def build(aligned: Aligned, fold: Iterable[Hashable] = ()) -> Model:
    """Read an aligned problem's values; the dims `fold` join the operator even if they are a batch."""
    with np.errstate(all="ignore"):
        model = assemble(Entries(aligned, fold))
        lacks_its_zeros = aligned.is_sparse and aligned.data.data.fill_value == 0
        if lacks_its_zeros and aligned.options.unreachable == "spread":
            added = cells_to_seed(model)
            if len(added):
                model = assemble(Entries(aligned, fold, added))
        return coupled(model)


def batch_of(model: Model, keep: bool = False) -> Batch:
    return Batch(model.system, keep, in_chunks=model.entries.aligned.is_uncertain)


def settings_for(aligned: Aligned, request: Request) -> Settings:
    return Settings(
        method=request.method,
        tol=request.tol,
        max_iter=request.max_iter,
        consistency_tol=aligned.options.consistency_tol,
        unreachable=aligned.options.unreachable,
        drops_uncovered=aligned.options.uncovered != "keep",
    )


@contextlib.contextmanager
def computing(model: Model) -> Iterator[None]:
    """The context for the core. Trial steps overflow by design, and every result is judged by its residual."""
    is_small = model.system.operator.cells * model.system.batch < _FEWEST_CELLS_FOR_BLAS
    with np.errstate(all="ignore"), contextlib.nullcontext() if is_small else serial_blas, pooled():
        yield


def solve(model: Model, schema: Schema, batch: Batch | None = None) -> Answer:
    """Compute every variable of the schema. `batch` may hold the solution already."""
    aligned = schema.aligned
    request = schema.request
    if not set(schema.twinned or ()) <= set(model.entries.grid.core):
        model = build(aligned, schema.twinned or ())
        batch = None
    check_unmatched(aligned)
    with computing(model):
        noise = read_noise(model) if aligned.is_uncertain else None
        solution = _solution(model, schema, batch or batch_of(model), noise)
        judge(model, solution, request)
        whole = {}
        if request.integers:
            # Rounding loads SciPy's optimisers, which most calls can do without.
            from xrake.result.integers import rounded

            whole = rounded(model, solution, request)
        roles = outputs.roles_of(model, solution.findings)
        variables = outputs.variables(model, schema, solution, noise, roles) | whole
        return Answer(variables, ledger_of(model, solution, outputs.holds_its_cells(roles)))


def ledger(model: Model, batch: Batch) -> Array:
    """The sums that the checks of the totals take, without the variables of a result."""
    with computing(model):
        solution = batch.solve(settings_for(model.entries.aligned, Request()))
        return ledger_of(model, solution, outputs.holds_its_cells(outputs.roles_of(model, solution.findings)))


def _solution(model: Model, schema: Schema, batch: Batch, noise: Noise | None) -> Solution:
    request = schema.request
    settings = settings_for(schema.aligned, request)
    if request.integers:
        largest = np.nanmax(np.abs(model.system.totals.observed), initial=1.0)
        settings = settings.replace(tol=min(settings.tol, max(_WHOLE_GAP / largest, ROUNDING)))
    blocks = None if schema.twinned is None else outputs.covariance_blocks(model.entries, schema.twinned)
    bar = progress_bar(request.progress)
    if noise is None or schema.sample_dim is None:
        return batch.solve(settings, noise, blocks, bar)
    samples = Samples(model, noise, request.generator(), request.distribution)
    settings = settings.replace(sampled=samples.are_generated)
    return monte_carlo(batch, settings, samples, schema.sizes[schema.sample_dim], blocks, bar, noise.measure)


def arrays(aligned: Aligned, request: Request, checks: Iterable[Check] = ()) -> dict[str, Array]:
    """Solve inside a task."""
    schema = Schema(aligned, request)
    with recording(Record()) as record:
        model = build(aligned)
        settle(checks)
        found = solve(model, schema)
    found.variables["doubts"] = found.variables["doubts"] | np.int32(record.bits)
    return bare(schema, found)


def bare(schema: Schema, found: Answer) -> dict[str, Array]:
    """Give each variable as an array in the order of its dims, and the ledger."""
    arrays = {
        name: found.variables[name].transpose(*dims).values for name, (dims, _) in schema.variables.items()
    }
    return arrays | {"ledger": found.ledger}


def check_unmatched(aligned: Aligned) -> None:
    if aligned.options.unreachable != "skip":
        refuse_unmatched(find_unmatched(aligned))


def judge(model: Model, solution: Solution, request: Request) -> None:
    """Raise for a failure unless it is to be flagged, and raise the doubts that the solution calls for."""
    if solution.status.any() and request.errors == "raise":
        error = findings.failure(model, solution.findings, request)
        if request.method == "stagewise":
            error = type(error)(
                f"{keyword('method', 'stagewise')} holds each level hard once it is raked, so the numbers below may "
                f"be raked ones. First try {keyword('method', 'auto')}, which rakes all the levels together.\n"
                + error.advice
            )
        raise error
    undetermined = findings.merge(solution.findings, Kind.UNDETERMINED)
    if undetermined:
        doubt(Doubt.UNKNOWNS_ABSORB_GAP, findings.paragraph(model, undetermined, request))
    registry.of_the_solution(model, solution)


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
