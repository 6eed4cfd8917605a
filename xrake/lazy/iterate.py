"""Rake across chunks by iterating on the multipliers, with one pass over the chunks for each sum.

The iteration runs inside one task, which submits its passes to the scheduler that runs it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xrake import engine
from xrake.core.arrays import Array, ratio
from xrake.core.losses import Data
from xrake.core.nullspace import Redundancy
from xrake.core.operator import Family
from xrake.core.presolve import Reduced, presolve
from xrake.core.rows import Rows
from xrake.core.streaming import Streamed
from xrake.core.system import Status
from xrake.errors import ConvergenceError
from xrake.labels import messages, outputs
from xrake.labels.assemble import Model
from xrake.labels.groups import Codes
from xrake.labels.layout import Layout
from xrake.labels.schema import Role, Schema
from xrake.lazy.blocks import Blocks
from xrake.lazy.recipe import Chunk, Key, Recipe, is_of_totals
from xrake.margin import Margin
from xrake.options import Request

_CELL = "sampled cell"


def obstacle(schema: Schema) -> str | None:
    """What the iteration cannot serve."""
    layout, request = schema.layout, schema.request
    found = {
        "uncertainty": layout.statement.is_uncertain,
        "bounds on totals": any(
            t.margin.lower is not None or t.margin.upper is not None for t in layout.targets
        ),
        "soft totals under the logistic or quadratic loss": not layout.loss.proportional
        and any(target.margin.weights is not math.inf for target in layout.targets),
        "unreachable='spread'": layout.statement.unreachable == "spread",
        "errors='flag'": request.errors == "flag",
        "method='ipf'": request.method == "ipf",
    }
    return next((name for name, present in found.items() if present), None)


@dataclass(frozen=True)
class Totals:
    """Every margin flattened, batch dims included, one after the other."""

    sizes: dict[str, dict[Hashable, int]]
    batch: dict[Hashable, int]

    @property
    def spans(self) -> list[slice]:
        stops = np.cumsum([0, *(math.prod(sizes.values()) for sizes in self.sizes.values())]).tolist()
        return [slice(*pair) for pair in pairwise(stops)]


class _Cells:
    """A chunk as amounts under the loss, with its row in each margin."""

    def __init__(
        self, totals: Totals, recipe: Recipe, arrays: Mapping[Key, Any], at: Mapping[Hashable, Array]
    ) -> None:
        self.chunk = chunk = Chunk(recipe, arrays, at)
        self.loss, self.totals, self.weights = recipe.loss, totals, chunk.get("weights", 1.0)
        self.size = np.where(chunk.measure > 0, chunk.measure, 1.0)
        self.mobility = self.size ** (2 * (self.loss.degree == 2)) / self.weights
        bounds = (chunk.get(name, none) for name, none in (("lower", -np.inf), ("upper", np.inf)))
        lower, upper = (
            np.where(np.isnan(b), none, b) * self.size
            for b, none in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        self.data = Data(np.nan_to_num(chunk.values) * self.size, lower, upper)
        self.families = [self._family(sizes, name) for name, sizes in totals.sizes.items()]

    def _family(self, sizes: Mapping[Hashable, int], name: str | None = None) -> Family:
        chunk, codes = self.chunk, np.zeros((1,) * len(self.chunk.dims), np.intp)
        for dim, size in sizes.items():
            key = chunk.get((name, "by", dim))
            if key is None:
                at = chunk.at[dim]
                key = chunk.along(
                    [dim], at if dim in chunk.recipe.batch else chunk.recipe.kept[str(name)][dim][at]
                )
            codes = np.where((codes < 0) | (key < 0), -1, codes * size + key)
        return Family(math.prod(sizes.values()), codes)

    def sum(self, values: Any, families: Any = None) -> Array:
        flat = np.where(self.chunk.counts, values, 0.0).ravel()
        return np.concatenate([family.sum(flat, self.data.y.shape) for family in families or self.families])

    def spread(self, values: Array) -> Array:
        total = sum(
            family.spread(values[span]) for family, span in zip(self.families, self.totals.spans, strict=True)
        )
        return np.where(self.chunk.counts, total, 0.0)

    def fit(self, multipliers: Array) -> tuple[Array, Array]:
        """The amounts and their curvature."""
        loss, data = self.loss, self.data
        position, (low, high) = (
            loss.origin(data) - self.mobility * self.spread(multipliers),
            loss.domain(data),
        )
        raw = np.where(low == high, data.y, loss.value(position, data))
        x = np.clip(raw, data.lower, data.upper)
        return x, np.where((x == raw) & (low != high), loss.curvature(position, x, data) * self.mobility, 0.0)

    def survey(self) -> Array:
        """Check the chunk, and give the measure of each total."""
        chunk, (y, lower, upper) = self.chunk, self.data
        chunk.check()
        remedy = (
            "Across chunks, weights must be finite and above 0; otherwise rechunk so that a problem is whole."
        )
        chunk.refuse(
            ~((self.weights > 0) & (self.weights < np.inf)),
            "The weight is 0, infinite, negative or NaN",
            remedy,
        )
        chunk.refuse(lower > upper, "The bounds cross", "Make lower no greater than upper.")
        outside = (y < lower) | (y > upper)
        if self.loss.needs_bounds:
            chunk.refuse(
                outside | np.isinf(upper - lower),
                "loss='logistic' lacks finite bounds around the value",
                "Widen or pass them.",
            )
        elif self.loss.proportional:
            chunk.refuse(
                outside & (y == 0), "A zero, which must stay, is outside its bounds", "Widen the bounds."
            )
        return self.sum(self.size)

    def visit(self, multipliers: Array) -> Array:
        x, curvature = self.fit(multipliers)
        return np.array([self.sum(x), self.sum(np.abs(x)), self.sum(curvature)])

    def bend(self, multipliers: Array, change: Array) -> Array:
        return self.sum(self.fit(multipliers)[1] * self.spread(change))

    def sample(self, pinned: Array, null: Array | None) -> Array:
        """The rows of a few free cells in each total; with `null`, of cells that those multipliers would move."""
        free = self.chunk.counts & (self.spread(pinned) == 0) & ((self.data.y != 0) | (self.loss.degree == 2))
        if null is not None:
            free &= np.abs(self.spread(null)) > 1e-6 * self.spread(np.abs(null)) + 1e-12
        cells = np.random.default_rng(int(sum(at[0] for at in self.chunk.at.values()))).permutation(
            np.flatnonzero(free)
        )
        rows = np.array(
            [np.broadcast_to(np.asarray(family.codes), free.shape).ravel()[cells] for family in self.families]
        )
        chosen = []
        for family, codes in zip(self.families, rows, strict=True):
            last = np.full(family.size + 1, -1)
            last[codes] = np.arange(len(codes))
            chosen.append(last[last >= 0])
        return rows[:, np.unique(np.concatenate(chosen))]

    def coverage(self, used: Array) -> Array:
        batch, sizes = [self._family(self.totals.batch)], np.abs(self.data.y)
        return np.array([self.sum(sizes * (self.spread(used) == 0), batch), self.sum(sizes, batch)])


def _on_chunk(totals: Totals, method: str, given: tuple, recipe: Recipe, arrays: Any, at: Any) -> Any:
    return getattr(_Cells(totals, recipe, arrays, at), method)(*given)


def expand(
    totals: Totals, recipe: Recipe, arrays: Any, at: Any, found: Mapping[str, Array]
) -> dict[str, Array]:
    """The raked values of a chunk."""
    cells = _Cells(totals, recipe, arrays, at)
    x, chunk = cells.fit(found["all multipliers"])[0] / cells.size, cells.chunk
    x = np.fmin(np.fmax(x, chunk.get("lower", -np.inf)), chunk.get("upper", np.inf))
    return {"raked": np.where(np.isnan(chunk.values), np.nan, x)}


class Driver:
    """The task that finds the multipliers. It hides its dask arrays, so that they are not its inputs."""

    def __init__(self, blocks: Blocks, totals: Totals, request: Request) -> None:
        self.blocks, self.totals, self.request, self.recipe = blocks, totals, request, blocks.recipe

    def _over_chunks(self, method: str, *given: Any, join: Callable[[list], Any] = sum) -> Any:
        blocks = self.blocks
        keys = [key for key in blocks.arrays if not is_of_totals(key)]
        parts = blocks.map(partial(_on_chunk, self.totals, method, given), self.recipe.dims["data"], keys)
        return join(blocks.collect(parts, []).array.to_delayed().item().compute())

    def __call__(self, *_: Any) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            return self._solve()

    def _solve(self) -> dict[str, Array]:
        own = {key: array.compute() for key, array in self.blocks.arrays.items() if is_of_totals(key)}
        margins, spans, loss = self.recipe.margins(own, {}), self.totals.spans, self.recipe.loss
        extent = self._over_chunks("survey")
        means = np.concatenate(
            [np.full(s.stop - s.start, m.how == "mean") for m, s in zip(margins.values(), spans, strict=True)]
        )
        scale = np.where(means & (extent > 0), extent, 1.0)
        given = np.concatenate([np.ravel(margin.values) for margin in margins.values()]).astype(float)
        pinned = (given == 0) & (loss.name == "entropic")
        model, reduced = self._presolve(margins, given * scale, pinned)
        side, active = model.system.totals, np.zeros(len(given), bool)
        active[reduced.rows.index] = reduced.active[:, 0]
        wanted, mobility = (
            np.nan_to_num(side.observed[:, 0]),
            np.broadcast_to(1 / side.weights[:, 0], active.shape),
        )
        wanted[reduced.rows.index] = np.where(reduced.totals.held, reduced.totals.low, reduced.totals.data.y)[
            :, 0
        ]
        roles = outputs.roles_of(model, reduced.findings)[:, 0]
        pinned &= roles != Role.NOT_GIVEN
        dual = Streamed(
            partial(self._over_chunks, "visit"),
            partial(self._over_chunks, "bend"),
            loss,
            wanted,
            mobility,
            active & ~pinned,
            spans,
        )
        dual.start(np.where(pinned, np.inf, 0.0))
        steps = dual.run(self.request.tol, self.request.max_iter or 100)
        if not (dual.errors <= self.request.tol).all():
            names = model.entries.names(
                ~(dual.errors <= 0.5 * dual.errors.max())[:, None],
                dual.errors[:, None],
                model.entries.grid.cells,
            )
            raise ConvergenceError(
                f"The iteration across chunks did not converge; the relative gaps are largest at {names}. Zeros or "
                "bounds may put them out of reach: problem.check() loads the data and says so. Or raise max_iter."
            )
        by_total = {
            "fitted": np.where(means & (extent == 0), np.nan, dual.sums / scale),
            "given": given,
            "multiplier": np.where((roles == Role.NOT_GIVEN) | pinned, np.nan, dual.multipliers),
            "role": roles,
        }
        used = ((roles != Role.NOT_GIVEN) & (roles != Role.SKIPPED)).astype(float)
        return self._arrays(by_total, dual, steps, ratio(*self._over_chunks("coverage", used)))

    def _presolve(
        self, margins: Mapping[str, Margin], amounts: Array, pinned: Array
    ) -> tuple[Model, Reduced]:
        """Check and reconcile the totals on a sample of the free cells that has the rank of them all."""
        rows, null = np.zeros((len(margins), 0), np.intp), None
        while (
            more := self._over_chunks("sample", pinned.astype(float), null, join=np.hstack)
        ).size or null is None:
            rows = np.hstack([rows, more])
            layout = Layout(self._stand_in(margins, amounts, rows))
            model = engine.build(layout)
            reduced = presolve(model.system, engine.settings_for(layout, self.request))
            hard = (
                np.broadcast_to(reduced.system.totals.weights == np.inf, (len(amounts), 1))
                & ~np.isnan(amounts[:, None])
                & ~pinned[:, None]
            )
            null = _null_vector(model, hard, amounts)
        if reduced.infeasible.any():
            raise messages.failure(model, reduced.findings)
        return model, reduced

    def _stand_in(self, margins: Mapping[str, Margin], amounts: Array, rows: Array) -> Any:
        """The sample as a problem of its own, with one last cell in no total to keep it from being empty."""
        out = {}
        for (name, margin), span, codes in zip(margins.items(), self.totals.spans, rows, strict=True):
            sizes, codes = self.totals.sizes[name], np.append(codes, -1)
            keys = np.unravel_index(codes.clip(0), tuple(sizes.values())) if sizes else ()
            by = {
                dim: Codes(xr.Variable([_CELL], np.where(codes < 0, -1, key)))
                for dim, key in zip(sizes, keys, strict=True)
            }
            out[name] = replace(
                margin,
                values=margin.values.copy(data=amounts[span].reshape(margin.values.shape)),
                by=by,
                how="sum",
            )
        cells = xr.DataArray(np.append(np.ones(rows.shape[1]), np.nan), dims=[_CELL])
        return replace(self.recipe.plain, data=cells, margins=out, loss="chi2")

    def _arrays(
        self, by_total: Mapping[str, Array], dual: Streamed, steps: int, uncovered: Array
    ) -> dict[str, Array]:
        batch = self.totals.batch
        out, residual = (
            {"all multipliers": dual.multipliers},
            xr.Variable(list(batch), np.zeros(tuple(batch.values()))),
        )
        for (name, sizes), span in zip(self.totals.sizes.items(), self.totals.spans, strict=True):
            shape = tuple(sizes.values())
            errors = xr.Variable(list(sizes), dual.errors[span].reshape(shape))
            residual = np.maximum(residual, errors.max([dim for dim in sizes if dim not in batch]))  # type: ignore[assignment]
            kept = {
                d: at
                for d, at in self.recipe.kept[name].items()
                if d not in batch and len(at) == sizes[d] and at.min() >= 0
            }
            for kind, values in by_total.items():
                out[f"{kind}_{name}"] = (
                    xr.Variable(list(sizes), values[span].reshape(shape)).isel(kept).values
                )
        status, iterations = (
            np.full(residual.shape, Status.SOLVED, np.int8),
            np.full(residual.shape, steps, np.int32),
        )
        return out | {
            "solver_status": status,
            "iterations": iterations,
            "residual": residual.values,
            "uncovered": uncovered.reshape(status.shape),
        }


def _null_vector(model: Model, hard: Array, amounts: Array) -> Array:
    rows, sizes = (
        Rows(model.system.operator, np.ones(len(amounts), bool)),
        np.nan_to_num(np.abs(amounts))[:, None],
    )
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    return Redundancy(rows, hard, ~model.system.absent, sizes).null_vector[:, 0]
