"""Turn the numbers of a solve into the variables of a result."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xrake.assembly.amounts import to_amounts
from xrake.assembly.assemble import Model
from xrake.assembly.empty import EmptyPlaces
from xrake.assembly.entries import Entries
from xrake.assembly.intervals import limits_of
from xrake.assembly.noise import full_scale, input_variance
from xrake.core.arrays import Array, ratio, times
from xrake.core.operators.operator import Operator
from xrake.core.reductions.split import WHOLE
from xrake.core.solution import Solution
from xrake.core.system import Finding, Kind, Side
from xrake.core.uncertainty.limits import quantiles
from xrake.core.uncertainty.noise import Noise
from xrake.interval import quantile
from xrake.layout.aligned import AlignedMargin
from xrake.names import twin
from xrake.result import fit
from xrake.result.schema import Role, Schema

_ROLES = {Kind.RECONCILED: Role.RECONCILED, Kind.SKIPPED: Role.SKIPPED, Kind.SPREAD: Role.SPREAD}
"""The findings that change the role of a total."""

_MOVED_RTOL = 1e-10
"""A redundant total counts as reconciled if it moved by more than this share; less is rounding error."""


def variables(
    model: Model, schema: Schema, solution: Solution, noise: Noise | None, roles: Array
) -> dict[str, xr.Variable]:
    """Every variable of the schema but `rounded`, in the user's units."""
    entries = model.entries
    aligned = entries.aligned
    n_cells = entries.grid.cells
    cells, totals = _as_values(model, solution.cells, solution.totals)
    totals, residual = _after_clipping(model, solution, cells, totals)
    cells = zero_dropped(model, solution, cells)
    if model.scales.void.any():
        totals = np.where(model.scales.void, np.nan, totals)
    if (empty := EmptyPlaces.of(model)) is not None:
        totals = empty.filled(np.concatenate([cells, totals]))[n_cells:]
    observed_cells, given_totals = model.observed
    by_total = {
        "fitted": totals,
        "given": given_totals,
        "multiplier": solution.multipliers,
        "role": roles,
    }

    # The variables that are shaped like the data.
    out = {"raked": entries.write(cells, totals)}
    if "observed" in schema.variables:
        out["observed"] = entries.write(observed_cells, given_totals)
    if noise is not None:
        by_entry = _uncertainty(model, schema, solution, noise, np.concatenate([cells, totals]), empty)
        by_total["variance"] = by_entry["variance"][n_cells:]
        if aligned.has_uncertain_data or aligned.options.weighting:
            before = input_variance(model, noise)
            by_entry["observed_variance"] = to_amounts(before, full_scale(model), -2)
        if aligned.options.weighting:
            by_total["score"] = fit.scores(model, solution, before, roles)[n_cells:]
        if aligned.has_chi_square:
            statistic, freedom = fit.chi_square(model, solution, before, roles)
            out["chi_square"] = entries.per_problem(statistic)
            out["degrees_of_freedom"] = entries.per_problem(freedom)
        for name in by_entry.keys() & schema.variables.keys():
            extra = [schema.sample_dim] if name == "raked_draws" else []
            out[name] = entries.write(by_entry[name][:n_cells], by_entry[name][n_cells:], extra)
        if solution.covariance is not None and schema.twinned is not None:
            scale = np.where(np.isnan(by_entry["variance"]), np.nan, full_scale(model))
            if empty is not None:
                scale[empty.totals] = np.nan
            out["covariance"] = _covariance(entries, schema.twinned, solution.covariance, scale)
    if "multiplier" in schema.variables:
        cell_multipliers = np.broadcast_to(np.nan, cells.shape)
        cell_roles = np.broadcast_to(np.int8(Role.CELL), cells.shape)
        out["multiplier"] = entries.write(cell_multipliers, solution.multipliers)
        out["role"] = entries.write(cell_roles, roles)

    # Those that are shaped like a margin.
    for margin, span in zip(entries.margins, entries.spans, strict=True):
        target = margin.target
        for kind, values in by_total.items():
            of_margin = np.ascontiguousarray(values[span])
            if margin.offset is not None and kind in ("fitted", "given", "variance"):
                of_margin = of_margin + margin.offset * (kind != "variance")
            out[f"{kind}_{target.name}"] = margin.write(of_margin, fill=unmatched_fill(kind, target))

    # Those with one value for each problem of the batch.
    out["solver_status"] = entries.per_problem(solution.status)
    out["iterations"] = entries.per_problem(solution.iterations)
    out["residual"] = entries.per_problem(residual)
    out["uncovered"] = entries.per_problem(_uncovered(model, roles))
    out["doubts"] = entries.per_problem(np.zeros(solution.status.shape, np.int32))
    if "shrink" in schema.variables and model.shrink is not None:
        out["shrink"] = entries.per_problem(np.broadcast_to(model.shrink, solution.status.shape).copy())
    return out


def _uncertainty(
    model: Model, schema: Schema, solution: Solution, noise: Noise, raked: Array, empty: EmptyPlaces | None
) -> dict[str, Array]:
    """The variance of every entry, and any draws and limits. What rests on a guess has none."""
    n_cells = model.entries.grid.cells
    assert solution.variance is not None
    variance = to_amounts(solution.variance, full_scale(model), power=-2)
    unknown = np.isnan(raked) if solution.guessed is None else np.isnan(raked) | solution.guessed
    variance = np.where(unknown, np.nan, variance)
    variance[:n_cells] = zero_dropped(model, solution, variance[:n_cells])
    found = {"variance": variance}
    if solution.draws is not None:
        draws = found["raked_draws"] = _draws(model, solution, solution.draws)
        if empty is not None:
            variance[empty.totals] = empty.filled(draws)[empty.totals].var(axis=2, ddof=1)
    elif empty is not None:
        variance[empty.totals] = np.where(unknown[empty.totals], np.nan, empty.variance(noise))
    found["standard_error"] = np.sqrt(variance)

    if (confidence := schema.request.confidence) is not None:
        if solution.draws is None:
            ends = limits_of(model, raked, found["standard_error"], quantile(confidence))
        else:
            ends = quantiles(draws, confidence)
        for name, end in zip(("raked_lower", "raked_upper"), ends, strict=True):
            found[name] = np.where(np.isnan(variance), np.nan, end)
    return found


def _draws(model: Model, solution: Solution, amounts: Array) -> Array:
    """The raked draws of every entry, in the user's units. They take the place of the `amounts`."""
    n_cells = model.entries.grid.cells
    of_cells, of_totals = amounts[:n_cells], amounts[n_cells:]
    cells, totals = _as_values(model, of_cells, of_totals)
    cells = zero_dropped(model, solution, cells)
    if cells is not of_cells:
        of_cells[...] = cells
    if totals is not of_totals:
        of_totals[...] = totals
    if model.scales.void.any():
        of_totals[np.broadcast_to(model.scales.void, of_totals.shape[:2])] = np.nan
    return amounts


def zero_dropped(model: Model, solution: Solution, cells: Array) -> Array:
    """Under uncovered="zero", put zeros in the cells that the core saw as absent, in the problems that it solved."""
    if model.dropped is None or model.entries.aligned.options.uncovered != "zero":
        return cells
    is_zero = model.dropped & (solution.status == 0)[model.system.operator.components.cells]
    return np.where(is_zero.reshape(is_zero.shape + (1,) * (cells.ndim - 2)), 0.0, cells)


def _as_values(model: Model, cells: Array, totals: Array) -> tuple[Array, Array]:
    """Convert the cells and the totals from the solver's amounts to the user's units."""
    given_cells, given_totals = model.sides
    operator = model.system.operator
    if given_cells.is_bounded and operator.is_split and model.entries.aligned.options.uncovered != "keep":
        # The parts of a cell that are left out take their shares of its bounds with them.
        kept = _covered(operator, model.system.totals.stated)
        kept = np.where(kept > 0, kept, 1.0)
        given_cells = replace(given_cells, lower=given_cells.lower * kept, upper=given_cells.upper * kept)
    cells = _unscale(cells, model.scales.cells, given_cells)
    totals = _unscale(totals, model.scales.totals, given_totals)
    return cells, totals


def _after_clipping(model: Model, solution: Solution, cells: Array, totals: Array) -> tuple[Array, Array]:
    """Give the totals and the residual of the `cells` that are returned, where a bound has moved some."""
    if not model.sides[0].is_bounded:
        return totals, solution.residual
    moves = np.nan_to_num(cells - to_amounts(solution.cells, model.scales.cells, -1))
    if not moves.any():
        return totals, solution.residual
    operator = model.system.operator
    shifts = operator.matvec(to_amounts(moves, model.scales.cells))
    sizes = times(abs(operator.matrix), np.abs(np.nan_to_num(solution.cells)))
    gaps = operator.components.reduce(np.maximum, ratio(np.abs(shifts), sizes) * model.system.totals.stated)
    return totals + shifts / model.scales.totals, solution.residual + gaps


def _unscale(amounts: Array, scale: Array, given: Side) -> Array:
    """Divide by the scale, and clip so that the given bounds still hold to the last digit."""
    values = to_amounts(amounts, scale, power=-1)
    if not given.is_bounded:
        return values
    sample_axes = tuple(range(2, amounts.ndim))
    lower = np.expand_dims(given.lower, sample_axes)
    upper = np.expand_dims(given.upper, sample_axes)
    return np.clip(values, lower, upper)


def unmatched_fill(kind: str, target: AlignedMargin) -> float:
    """Return the value of a margin's variable at an unmatched label, one that the data lacks."""
    if kind == "role":
        return int(Role.SKIPPED)
    if kind == "fitted" and target.how != "mean":
        return 0.0
    return np.nan


def roles_of(model: Model, findings: list[Finding]) -> Array:
    """Return the `Role` of each total, by (total, problem)."""
    totals = model.system.totals
    n_cells = model.entries.grid.cells
    if_given = np.where(totals.weights == np.inf, np.int8(Role.HARD), np.int8(Role.SOFT))
    if_not_given = np.where(totals.bounded, np.int8(Role.BOUNDED), np.int8(Role.NOT_GIVEN))
    roles = np.where(np.isnan(totals.observed), if_not_given, if_given)

    for finding in findings:
        found = finding.select(finding.entries >= n_cells)
        rows = found.entries - n_cells
        if found.kind in _ROLES:
            roles[rows, found.columns] = _ROLES[found.kind]
        elif found.kind == Kind.REDUNDANT:
            moved = np.abs(found.given - found.possible) > _MOVED_RTOL * np.abs(found.given)
            roles[rows[moved], found.columns[moved]] = Role.RECONCILED
    return roles


def holds_its_cells(roles: Array) -> Array:
    """Mark the totals that the cells were raked to."""
    return (roles == Role.HARD) | (roles == Role.SOFT) | (roles == Role.RECONCILED)


def _uncovered(model: Model, roles: Array) -> Array:
    """The share of the observed amounts that lies under no total, for each problem."""
    operator = model.system.operator
    used = (roles != Role.NOT_GIVEN) & (roles != Role.SKIPPED)
    n_columns = used.shape[1]
    families = list(zip(operator.families, operator.spans, strict=True))

    # One family that covers every cell settles it, without a look at the values.
    for family, span in families:
        if family.codes is not None and used[span].all() and family.codes.min() >= 0:
            return np.zeros((operator.components.count, n_columns))

    covered = _covered(operator, used)
    if covered.min() == 1:
        return np.zeros((operator.components.count, n_columns))
    sizes = np.abs(model.system.cells.observed, dtype=float)
    if model.dropped is not None:
        sizes = np.where(model.dropped, np.abs(model.observed[0] * model.scales.cells), sizes)
    np.nan_to_num(sizes, copy=False)
    if model.entries.counted is not None:
        sizes *= np.broadcast_to(model.entries.counted, operator.shape).reshape(-1, 1)
    whole = operator.components.reduce(np.add, sizes, "cells")
    sizes *= 1 - covered
    uncovered = operator.components.reduce(np.add, sizes, "cells")
    return ratio(uncovered, whole)


def _covered(operator: Operator, used: Array) -> Array:
    """The share of each cell that lies under one of the `used` totals."""
    for family, span in zip(operator.families, operator.spans, strict=True):
        if family.is_split:
            others = used.copy()
            others[span] = False
            shares = family.abs_rmatvec(used[span] * 1.0)
            return np.where(operator.reaches(others) | (shares > WHOLE), 1.0, shares)
    return operator.reaches(used)


def covariance_blocks(entries: Entries, twinned: list[Hashable]) -> Array:
    """Return the entry numbers of each block of the covariance, one block to a row.

    The rows run over the core dims that have no twin, and the columns over those that have one.
    Where a sparse array stores no entry, the number is -1.
    """
    grid = entries.grid
    axes = entries.aligned.axes
    untwinned = [dim for dim in grid.core if dim not in twinned]
    dims = [*untwinned, *twinned]

    numbers = np.arange(grid.cells + grid.aggregates)
    positions = grid.positions(numbers)
    index = tuple(positions[dim] for dim in dims)
    blocks = np.full([axes[dim].size for dim in dims], -1)
    blocks[index] = numbers if dims else 0
    block_width = math.prod(axes[dim].size for dim in twinned)
    return blocks.reshape(-1, block_width)


def _covariance(entries: Entries, twinned: list[Hashable], values: Array, scale: Array) -> xr.Variable:
    """Label the (block, problem, entry, entry) `values`, which are put in the user's units in place."""
    grid = entries.grid
    axes = entries.aligned.axes
    blocks = covariance_blocks(entries, twinned)

    # An entry that a sparse array lacks stays zero under the fill value 0, and becomes NaN under NaN.
    is_stored = blocks[:, :, None] >= 0
    absent_scale = 1 + getattr(grid, "fill", 0)
    scale = np.where(is_stored, scale[blocks], absent_scale).transpose(0, 2, 1)
    values /= scale[:, :, :, None]
    values /= scale[:, :, None, :]

    untwinned = [dim for dim in grid.core if dim not in twinned]
    dims = [*untwinned, *grid.batch, *twinned]
    shape = [axes[dim].size for dim in (*dims, *twinned)]
    return xr.Variable([*dims, *map(twin, twinned)], values.reshape(shape))
