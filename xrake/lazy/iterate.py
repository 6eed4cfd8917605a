"""Rake across chunks by Newton's method on the multipliers, with one pass over the chunks for each sum.

The iteration runs inside one task, which submits its passes to the scheduler that runs it. Presolve needs
only the rank of M, so it runs on a small sample of the cells that has the same rank.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xrake import engine
from xrake.core.arrays import Array, ratio
from xrake.core.dual.lossmap import LossMap
from xrake.core.dual.newton import MAX_STEPS, newton
from xrake.core.dual.problem import LEAST_SIZE
from xrake.core.linear.nullspace import Redundancy
from xrake.core.operators.rows import Rows
from xrake.core.presolve.reduce import presolve
from xrake.core.presolve.reduced import Reduced
from xrake.core.presolve.terms import terms_of
from xrake.core.solution import Status
from xrake.errors import ConvergenceError
from xrake.labels.matching.groups import Codes
from xrake.labels.reading.assemble import Model
from xrake.labels.review import messages
from xrake.labels.structure.grid import unravel
from xrake.labels.structure.layout import Layout
from xrake.lazy.blocks import Blocks
from xrake.lazy.dual import ChunkedDual, Passes
from xrake.lazy.passes import Cells, Totals
from xrake.lazy.recipe import is_of_totals
from xrake.margin import Margin
from xrake.options import Request, Statement
from xrake.result import outputs
from xrake.result.schema import Role

_CELL = "sampled cell"
_PATIENCE = 15
"""Fewer steps without progress than in memory, since each takes many passes. Under bounds there is no such
limit: the residual may wander for long while the dual descends, and no interior method could take over."""


class Driver:
    """The task that finds the multipliers. It hides its dask arrays, so that they are not its inputs."""

    def __init__(self, blocks: Blocks, totals: Totals, request: Request) -> None:
        self.blocks = blocks
        self.totals = totals
        self.request = request
        self.recipe = blocks.recipe

    def __call__(self, *_: object) -> dict[str, Array]:
        own = {key: array.compute() for key, array in self.blocks.arrays.items() if is_of_totals(key)}
        margins = self.recipe.margins(own, {})
        given = np.concatenate([np.ravel(margin.values) for margin in margins.values()]).astype(float)[
            :, None
        ]
        is_mean = np.concatenate([np.full(m.values.size, m.how == "mean") for m in margins.values()])[:, None]
        pinned = (given == 0) & (self.recipe.loss.name == "entropic") & ~self._is_left_out(margins)
        passes = Passes(self.blocks, replace(self.totals, pinned=pinned))

        extent, observed = passes.sum(Cells.survey)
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
        return {
            "all multipliers": dual.multipliers,
            "pinned totals": pinned,
            "used totals": used,
            "doubts": np.zeros(residual.shape, np.int32),
            **self._by_margin(by_total),
            "solver_status": np.full(residual.shape, Status.SOLVED, np.int8),
            "iterations": np.full(residual.shape, steps.item(), np.int32),
            "residual": residual,
            "uncovered": ratio(*passes.sum(Cells.coverage, used * 1.0)).reshape(residual.shape),
        }

    @staticmethod
    def _is_left_out(margins: Mapping[str, Margin]) -> Array:
        """The totals of weight 0."""
        flags = [(xr.zeros_like(margin.values, float) + margin.weights == 0) for margin in margins.values()]
        return np.concatenate([np.ravel(flag) for flag in flags])[:, None]

    def _presolve(
        self, passes: Passes, margins: Mapping[str, Margin], amounts: Array
    ) -> tuple[Model, Reduced]:
        """Check and reconcile the totals, on a sample that grows until no cell breaks one of its redundancies."""
        sampled = np.hstack(passes.each(Cells.sample, None))
        while True:
            layout = Layout(self._stand_in(margins, amounts, sampled))
            model = engine.build(layout)
            hard = (model.system.totals.weights == np.inf) & ~np.isnan(amounts)
            rows = Rows(model.system.operator, np.ones(len(amounts), bool))
            null = Redundancy(rows, hard, ~model.system.absent, lambda: np.ones(amounts.shape)).null_vector
            more = np.hstack(passes.each(Cells.sample, null))
            if not more.size:
                break
            sampled = np.hstack([sampled, more])
        reduced = presolve(model.system, engine.settings_for(layout, self.request))
        if reduced.infeasible.any():
            raise messages.failure(model, reduced.findings, self.request)
        return model, reduced

    def _stand_in(self, margins: Mapping[str, Margin], amounts: Array, sampled: Array) -> Statement:
        """The sample as a problem of its own, with one last cell in no total to keep it from being empty."""
        out = {}
        for (name, margin), span, codes in zip(margins.items(), self.totals.spans, sampled, strict=True):
            codes = np.append(codes, -1)
            positions = unravel(codes.clip(0), self.totals.sizes[name])
            by = {
                dim: Codes(xr.Variable([_CELL], np.where(codes < 0, -1, at))) for dim, at in positions.items()
            }
            values = margin.values.copy(data=amounts[span].reshape(margin.values.shape))
            out[name] = replace(margin, values=values, by=by, how="sum")
        cells = xr.DataArray(np.append(np.ones(sampled.shape[1]), np.nan), dims=[_CELL])
        return replace(self.recipe.plain, data=cells, margins=out, loss="chi2", uncovered="keep")

    def _dual(self, passes: Passes, model: Model, reduced: Reduced, observed: Array) -> ChunkedDual:
        """The dual problem of all the cells, for the totals as presolve has left them."""
        index = reduced.rows.index
        active = np.zeros(observed.shape, bool)
        active[index] = reduced.active
        reconciled = np.zeros(observed.shape)
        reconciled[index] = reduced.totals.low
        totals = terms_of(model.system.totals, self.recipe.loss)[0]
        totals.fix(active & totals.fixed, reconciled)
        floor = np.maximum(np.where(totals.data.y == 0, observed, 0.0), LEAST_SIZE)
        return ChunkedDual(passes, LossMap(totals, self.recipe.loss, active), active, floor)

    def _by_margin(self, by_total: Mapping[str, Array]) -> dict[str, Array]:
        """Cut vectors over the totals into the variables of each margin, in the data's order where it has one."""
        out = {}
        for (name, sizes), span in zip(self.totals.sizes.items(), self.totals.spans, strict=True):
            order = {
                dim: positions
                for dim, positions in self.recipe.kept[name].items()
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


def _failure(model: Model, dual: ChunkedDual, is_out_of_steps: bool) -> ConvergenceError:
    furthest = ~(dual.error <= dual.residual / 2)
    names = model.entries.names(furthest, dual.error, model.entries.grid.cells)
    advice = "Raise max_iter: it was still at work when it reached that. " if is_out_of_steps else ""
    return ConvergenceError(
        f"The iteration across chunks did not converge; the relative gaps are largest at {names}. {advice}Zeros or "
        "bounds may put them out of reach: problem.check() loads the data and says so. If it finds them feasible, "
        "rechunk so that each problem is whole, which lets the interior method serve it."
    )
