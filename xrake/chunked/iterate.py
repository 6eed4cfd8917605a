"""Rake across chunks by Newton's method on the multipliers, with one pass over the chunks for each sum.

The iteration runs inside one task, which submits its passes to the scheduler that runs it. Presolve needs
only the rank of M, so it runs on a small sample of the cells that has the same rank.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xrake import engine
from xrake.advice import argument, either
from xrake.assembly.assemble import Model
from xrake.assembly.grid import unravel
from xrake.checks import absorbed, held
from xrake.checks.ledger import accounts
from xrake.chunked.blocks import Blocks
from xrake.chunked.passes import ChunkTerms, Totals, on_chunk
from xrake.core.arrays import Array, ratio
from xrake.core.dual.lossmap import LossMap
from xrake.core.dual.newton import MAX_STEPS, newton
from xrake.core.dual.problem import LEAST_SIZE, Direction, Dual
from xrake.core.linear.krylov import ConjugateGradients
from xrake.core.linear.nullspace import Redundancy
from xrake.core.losses import find_loss
from xrake.core.operators.operator import Components
from xrake.core.operators.rows import Rows
from xrake.core.presolve.reduce import presolve
from xrake.core.presolve.reduced import Reduced
from xrake.core.presolve.terms import terms_of
from xrake.core.solution import Status
from xrake.doubt import Record, recording
from xrake.errors import ConvergenceError
from xrake.labels.axes import Axis
from xrake.layout.aligned import Aligned, AlignedMargin, is_of_totals
from xrake.messages import findings
from xrake.options import Request
from xrake.result import outputs
from xrake.result.schema import Role

_CELL = "sampled cell"
_PATIENCE = 15
"""Fewer steps without progress than in memory, since each takes many passes. Under bounds there is no such
limit: the residual may wander for long while the dual descends, and no interior method could take over."""


_MOST_PRODUCTS = 200
"""Each product with the Hessian is a pass over the data, so conjugate gradients stop here."""
_LEAST_FORCING = 1e-5
"""For the same reason, one more Newton step is cheaper than solving more exactly than this."""


@dataclass(frozen=True)
class ChunkRunner:
    """Runs a method of `ChunkTerms` on every chunk, on the scheduler that runs the calling task."""

    blocks: Blocks
    totals: Totals

    def each(self, method: Callable[..., Array], *arguments: Array | None) -> list[Array]:
        blocks = self.blocks
        keys = [key for key in blocks.arrays if not is_of_totals(key)]
        task = partial(on_chunk, self.totals, method, arguments)
        results = blocks.map(task, blocks.outline.variables["data"].dims, keys)
        return blocks.collect(results, []).array.to_delayed().item().compute()

    def sum(self, method: Callable[..., Array], *arguments: Array | None) -> Array:
        return np.sum(self.each(method, *arguments), axis=0)


class ChunkedDual(Dual):
    """No cell is kept: every pass computes its chunk's values anew from the multipliers."""

    def __init__(self, passes: ChunkRunner, totals: LossMap, active: Array, floor: Array) -> None:
        super().__init__(totals, active, Components(), passes.totals.spans, floor)
        self.passes = passes
        self.has_bounded_cells = bool({"lower", "upper"} & set(passes.blocks.arrays))
        self.evaluate()

    def sum_cells(self) -> tuple[Array, Array]:
        sums, self._sizes, self._diagonal, self._unbounded = self.passes.sum(
            ChunkTerms.evaluate, self.multipliers
        )
        return sums, self._sizes

    def sum_curvatures(self, clip: bool = True) -> Array:
        return self._diagonal if clip else self._unbounded

    def sum_observed(self) -> Array:
        return self._sizes

    def sweep_limits(self) -> tuple[Array, Array]:
        largest = np.max(self.passes.each(ChunkTerms.largest_inverse_weights), axis=0)
        return self.passes.sum(ChunkTerms.offsets), largest

    def line(self, change: Array) -> Direction:
        return Direction(change, move_cells=lambda step: None)

    def newton_line(self, gap: Array, dual_diagonal: Array, forcing: Array) -> Direction:
        diagonal = self._diagonal + dual_diagonal
        in_play = (diagonal > 0) & (diagonal < np.inf)
        dual_diagonal = np.where(in_play, dual_diagonal, 0.0)

        def product(change: Array) -> Array:
            return (
                self.passes.sum(ChunkTerms.hessian_product, self.multipliers, change) + dual_diagonal * change
            )

        rtol = max(forcing.item(), _LEAST_FORCING)
        iteration = ConjugateGradients(product, gap, np.where(in_play, diagonal, np.inf), rtol)
        iteration.run(_MOST_PRODUCTS)
        return self.line(iteration.solution)


class Driver:
    """The task that finds the multipliers. It hides its dask arrays, so that they are not its inputs."""

    def __init__(self, blocks: Blocks, totals: Totals, request: Request) -> None:
        self.blocks = blocks
        self.totals = totals
        self.request = request
        self.outline = blocks.outline

    def __call__(self, *_: object) -> dict[str, Array]:
        # The codes on the cells stay behind.
        own = {key: array.compute() for key, array in self.blocks.arrays.items() if is_of_totals(key)}
        margins = self.outline.part(own, {}).margins
        given = _flat(margins, lambda margin: margin.values).astype(float)
        is_mean = _flat(margins, lambda margin: xr.Variable((), margin.how == "mean"))
        is_left_out = _flat(margins, lambda margin: margin.arrays["weights"] == 0)
        pinned = (given == 0) & (self.outline.loss.name == "entropic") & ~is_left_out
        passes = ChunkRunner(self.blocks, replace(self.totals, pinned=pinned))

        extent, sums, observed = passes.sum(ChunkTerms.survey)
        scale = np.where(is_mean & (extent > 0), extent, 1.0)
        model, reduced = self._presolve(passes, margins, given * scale)
        dual = self._dual(passes, model, reduced, observed)
        limit = self.request.max_iter or MAX_STEPS
        patience = limit if dual.has_bounded_cells else _PATIENCE
        converged, steps = newton(dual, self.request.tol, limit, patience)
        if not converged.all():
            raise _failure(model, dual, steps.item() == limit)

        roles = outputs.roles_of(model, reduced.findings)
        used = (roles != Role.NOT_GIVEN) & (roles != Role.SKIPPED)
        by_total = {
            "fitted": np.where(is_mean & (extent == 0), np.nan, dual.sums / scale),
            "given": given,
            "multiplier": np.where((roles == Role.NOT_GIVEN) | pinned, np.nan, dual.multipliers),
            "role": roles,
        }
        residual = self._by_problem(dual.error)
        with recording(Record()) as record:
            _review(passes, margins, model, dual, np.isnan(given), pinned & (observed > 0))
        return {
            "ledger": accounts(model, given * scale, sums, observed, outputs.holds_its_cells(roles)),
            "all multipliers": dual.multipliers,
            "pinned totals": pinned,
            "used totals": used,
            "doubts": np.full(residual.shape, record.bits, np.int32),
            **self._by_margin(by_total),
            "solver_status": np.full(residual.shape, Status.SOLVED, np.int8),
            "iterations": np.full(residual.shape, steps.item(), np.int32),
            "residual": residual,
            "uncovered": ratio(*passes.sum(ChunkTerms.coverage, used * 1.0)).reshape(residual.shape),
        }

    def _presolve(
        self, passes: ChunkRunner, margins: list[AlignedMargin], amounts: Array
    ) -> tuple[Model, Reduced]:
        """Check and reconcile the totals, on a sample that grows until no cell breaks one of its redundancies."""
        sampled = np.hstack(passes.each(ChunkTerms.sample, None))
        while True:
            aligned = self._stand_in(margins, amounts, sampled)
            model = engine.build(aligned)
            hard = (model.system.totals.weights == np.inf) & ~np.isnan(amounts)
            rows = Rows(model.system.operator, np.ones(len(amounts), bool))
            null = Redundancy(rows, hard, ~model.system.absent, lambda: np.ones(amounts.shape)).null_vector
            more = np.hstack(passes.each(ChunkTerms.sample, null))
            if not more.size:
                break
            sampled = np.hstack([sampled, more])
        reduced = presolve(model.system, engine.settings_for(aligned, self.request))
        if reduced.infeasible.any():
            raise findings.failure(model, reduced.findings, self.request)
        return model, reduced

    def _stand_in(self, margins: list[AlignedMargin], amounts: Array, sampled: Array) -> Aligned:
        """The sample as a problem of its own, with one last cell in no total to keep it from being empty."""
        out = []
        for margin, span, totals in zip(margins, self.totals.spans, sampled, strict=True):
            totals = np.append(totals, -1)
            positions = unravel(totals.clip(0), self.totals.sizes[margin.name])
            codes = {dim: xr.Variable([_CELL], np.where(totals < 0, -1, at)) for dim, at in positions.items()}
            values = margin.values.copy(data=amounts[span].reshape(margin.values.shape))
            out.append(
                replace(margin, arrays=margin.arrays | {"values": values}, codes=codes, kept={}, how="sum")
            )
        cells = xr.Variable([_CELL], np.append(np.ones(sampled.shape[1]), np.nan))
        options = replace(self.outline.options, loss=find_loss("chi2"), uncovered="keep")
        return Aligned(options, {_CELL: Axis(_CELL, cells.size, None)}, [_CELL], cells, out)

    def _dual(self, passes: ChunkRunner, model: Model, reduced: Reduced, observed: Array) -> ChunkedDual:
        """The dual problem of all the cells, for the totals as presolve has left them."""
        index = reduced.rows.index
        active = np.zeros(observed.shape, bool)
        active[index] = reduced.active
        reconciled = np.zeros(observed.shape)
        reconciled[index] = reduced.totals.low
        totals = terms_of(model.system.totals, self.outline.loss)[0]
        totals.fix(active & totals.fixed, reconciled)
        floor = np.maximum(np.where(totals.data.y == 0, observed, 0.0), LEAST_SIZE)
        return ChunkedDual(passes, LossMap(totals, self.outline.loss, active), active, floor)

    def _by_margin(self, by_total: Mapping[str, Array]) -> dict[str, Array]:
        """Cut vectors over the totals into the variables of each margin, in the data's order where it has one."""
        out = {}
        for margin, span in zip(self.outline.margins, self.totals.spans, strict=True):
            name = margin.name
            sizes = self.totals.sizes[name]
            order = {
                dim: positions
                for dim, positions in margin.kept.items()
                if dim not in self.totals.batch and len(positions) == sizes[dim] and positions.min() >= 0
            }
            for kind, values in by_total.items():
                variable = xr.Variable(list(sizes), values[span].reshape(tuple(sizes.values())))
                out[f"{kind}_{name}"] = variable.isel(order).values
        return out

    def _by_problem(self, errors: Array) -> Array:
        """The largest error in each problem of the batch."""
        batch = self.totals.batch
        largest = np.zeros(tuple(batch.values()))
        for sizes, span in zip(self.totals.sizes.values(), self.totals.spans, strict=True):
            variable = xr.Variable(list(sizes), errors[span].reshape(tuple(sizes.values())))
            of_margin = variable.max([dim for dim in sizes if dim not in batch]).transpose(*batch)
            largest = np.maximum(largest, of_margin.values)
        return np.asarray(largest)


def _flat(margins: list[AlignedMargin], read: Callable[[AlignedMargin], xr.Variable]) -> Array:
    """Lay an array of each margin end to end, as a column."""
    return np.concatenate([read(margin).set_dims(margin.values.sizes).values.ravel() for margin in margins])[
        :, None
    ]


def _review(
    passes: ChunkRunner,
    margins: list[AlignedMargin],
    model: Model,
    dual: ChunkedDual,
    is_nan: Array,
    is_held: Array,
) -> None:
    """Raise the doubts that the raked cells call for. `is_held` marks the zeros over cells that are not all zero."""
    held.name_soft_zeros(model, is_held & (model.system.totals.weights < np.inf), passes.blocks.outline.loss)
    lacking = {number: margin for number, margin in enumerate(margins) if margin.lacking}
    if len(margins) > 1 and lacking:
        is_lacking = is_nan & _flat(margins, lambda margin: xr.Variable((), margin.lacks_combinations))
        sums = passes.sum(ChunkTerms.apart, dual.multipliers, is_lacking)
        for number, margin in lacking.items():
            absorbed.compare_outside(margin, *sums[number])


def _failure(model: Model, dual: ChunkedDual, is_out_of_steps: bool) -> ConvergenceError:
    furthest = ~(dual.error <= dual.residual / 2)
    names = model.entries.names(furthest, dual.error, model.entries.grid.cells)
    advice = (
        f"Raise {argument('max_iter')}: it was still at work when it reached that. "
        if is_out_of_steps
        else ""
    )
    return ConvergenceError(
        f"The iteration across chunks did not converge; the relative gaps are largest at {names}. {advice}Zeros or "
        f"bounds may put them out of reach: {either('problem.check()', 'xrake check')} loads the data and says so. "
        "If it finds them feasible, rechunk so that each problem is whole, which lets the interior method serve it."
    )
