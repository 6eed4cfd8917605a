"""Read the values of an aligned problem into the system that the core solves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xrake.advice import argument, in_python, keyword
from xrake.assembly.amounts import Scales, read_scales, scale_side, to_amounts
from xrake.assembly.entries import Entries
from xrake.assembly.validation import check_bounds, check_values, check_weights, fill_weights, refuse
from xrake.assembly.values import lengths, read_argument, read_margins, read_values, stack
from xrake.core.arrays import Array, times
from xrake.core.operators.combined import CombinedFamily
from xrake.core.system import Side, System
from xrake.errors import InputError

_ON_BOUND = 1e-14
"""The share by which a total that lies on its bound may differ, by rounding, from the sum of its cells' bounds."""


@dataclass(frozen=True)
class Model:
    """A problem in numbers, with what it takes to label the answer.

    Attributes
    ----------
    system
        The problem for the core, in amounts. `scales` turned the user's values into those.
    observed
        The cells and the totals as they were given, in the user's units.
    draws
        Their draws by (entry, column, draw), in the user's units, if there are any.
    sides
        The cells and the totals with their weights and bounds, in the user's units.
    dropped
        The cells that lie under no total and are to be zero or NaN, if there are any. The core sees them as absent.
    shrink
        The share of the diagonal in a covariance from samples, by (component, column), if there is one.
    immovable
        The entries that are weighted by a variance, and that the loss holds all the same, if there are any.
    """

    entries: Entries
    system: System
    scales: Scales
    observed: tuple[Array, Array]
    draws: Array | None
    sides: tuple[Side, Side]
    dropped: Array | None = None
    shrink: Array | None = None
    immovable: Array | None = None


def assemble(entries: Entries) -> Model:
    """Read the values, weights and bounds, scale them to amounts, and check them against the loss."""
    aligned = entries.aligned
    grid = entries.grid
    loss = aligned.loss

    observed, draws = read_values(entries)
    cell_values, total_values = observed
    cell_weights, total_weights = _read_weights(entries, cell_values, total_values)
    cell_lower, total_lower = _read_bound(entries, "lower", -np.inf)
    cell_upper, total_upper = _read_bound(entries, "upper", np.inf)
    cells = Side(_leave_out(cell_values, cell_weights), cell_weights, cell_lower, cell_upper)
    totals = Side(
        _leave_out(total_values, total_weights), total_weights, total_lower, total_upper, entries.is_identity
    )

    measure = None
    if "measure" in aligned.arguments:
        measure, _ = read_argument(entries, "measure")
    absent = _absent(entries, cells, measure)
    _check_coefficients(entries, absent)
    dropped = _dropped(entries, totals, absent)
    # A zero still counts toward the size of a mean.
    absent_from_means = absent
    if dropped is not None:
        absent = absent | dropped
        cells = replace(cells, observed=np.where(dropped, np.nan, cells.observed))
        if aligned.options.uncovered == "nan":
            absent_from_means = absent
    scales = read_scales(entries, measure, absent_from_means)
    if grid.families and scales.void[entries.in_array].any():
        # A rate over no population says nothing.
        is_in_array = np.arange(len(scales.void)) < grid.aggregates
        void = scales.void & is_in_array[:, None]
        totals = replace(totals, observed=np.where(void, np.nan, totals.observed))
    if (is_soft := entries.is_identity & (totals.weights < np.inf)).any():
        # Where the terms cancel, a soft identity is a constant.
        is_constant = is_soft & ~entries.operator.holds_any(np.ones((1, 1)))
        totals = replace(totals, observed=np.where(is_constant, np.nan, totals.observed))
    check_bounds(entries, cells, 0)
    check_bounds(entries, totals, grid.cells)

    cell_amounts = scale_side(cells, scales.cells, loss)
    total_amounts = scale_side(totals, scales.totals, loss)
    if aligned.options.weighting == "inverse_variance" and loss.degree == 1:
        # Such a loss has no curvature at 0, so no weight could give a soft total of 0 its variance.
        is_soft_zero = (total_amounts.observed == 0) & (total_amounts.weights < np.inf)
        if is_soft_zero.any():
            total_amounts = replace(total_amounts, is_squared=is_soft_zero | entries.is_identity)
    system = System(entries.operator, cell_amounts, total_amounts, loss, absent, scales.cells)
    check_values(entries, system.cells, loss, 0, scales.cells)
    if loss.needs_bounds:
        system = _default_bounds(system)
    check_values(entries, system.totals, loss, grid.cells, scales.totals)
    if "guess" in aligned.arguments:
        guess = np.where(np.isnan(cells.observed) & ~absent, read_argument(entries, "guess")[0], np.nan)
        try:
            check_values(entries, replace(cells, observed=guess, weights=np.ones((1, 1))), loss, 0)
        except InputError as error:
            raise InputError(f"{argument('guess')} cannot be taken. {error.advice}") from None
        system = replace(system, guess=to_amounts(guess, scales.cells))
    return Model(entries, system, scales, observed, draws, (cells, totals), dropped)


def _read_weights(entries: Entries, cells: Array, totals: Array) -> tuple[Array, Array]:
    """Read the weights of the cells and of the totals, given their values.

    By default a cell has the weight 1 and a total is hard, with the weight inf. If `hard` is given, the
    in-array aggregates that it does not select default to 1.
    """
    aligned = entries.aligned
    grid = entries.grid
    has_weights = "weights" in aligned.arguments
    has_hard = "hard" in aligned.arguments

    cell_weights = np.ones((1, 1))
    # NaN marks an aggregate that has been given no weight.
    aggregate_weights = np.full((1, 1), np.nan)
    if has_weights:
        cell_weights, aggregate_weights = read_argument(entries, "weights")
        is_owned = grid.owned(aligned.arguments["weights"].dims)
        aggregate_weights = np.where(is_owned, aggregate_weights, np.nan)
        check_weights(entries, cell_weights, 0)
        check_weights(entries, aggregate_weights, grid.cells)
        cell_weights = fill_weights(entries, cell_weights, cells, 0)

    margin_weights = []
    for weights, span in zip(read_margins(entries, "weights", np.inf), entries.spans, strict=True):
        offset = grid.cells + span.start
        check_weights(entries, weights, offset)
        margin_weights.append(fill_weights(entries, weights, totals[span], offset))

    default = 1.0 if has_hard else np.inf
    aggregate_weights = np.where(np.isnan(aggregate_weights), default, aggregate_weights)
    if has_hard:
        # A weight of 0 leaves an aggregate out, even if it is selected.
        is_hard = _read_hard(entries) & (aggregate_weights != 0)
        aggregate_weights = np.where(is_hard, np.inf, aggregate_weights)
    total_weights = stack([aggregate_weights, *margin_weights], lengths(entries))

    if has_weights and not has_hard:
        is_given = ~np.isnan(totals) & (total_weights > 0)
        is_hard = is_given & (total_weights == np.inf)
        if is_given[entries.in_array].any() and not is_hard.any():
            raise InputError(
                f"{argument('weights')} gives every aggregate a finite weight, which leaves no total hard. Pass "
                f"{keyword('hard', True)} to hold all the aggregates, {keyword('hard', False)} to treat them all as "
                "observations, or select the hard ones."
            )
    return cell_weights, total_weights


def _read_hard(entries: Entries) -> Array:
    """Mark the in-array aggregates that `hard` selects."""
    hard = entries.aligned.options.selection
    _, flags = read_argument(entries, "hard")
    selected = flags > 0
    if entries.grid.families and not selected.any() and hard is not None:
        raise InputError(f"{keyword('hard', hard)} selects no aggregate. To fix a cell, give it weight inf.")
    return selected


def _leave_out(values: Array, weights: Array) -> Array:
    """Make the values of weight 0 missing."""
    return values if weights.all() else np.where(weights == 0, np.nan, values)


def _read_bound(entries: Entries, name: str, unbounded: float) -> tuple[Array, Array]:
    """Read the lower or upper bounds of the cells and of the totals, with `unbounded` where there is none."""
    arguments = entries.aligned.arguments
    cells = np.full((1, 1), unbounded)
    aggregates = np.full((1, 1), unbounded)
    if name in arguments:
        cells, aggregates = read_argument(entries, name)
        is_owned = entries.grid.owned(arguments[name].dims)
        aggregates = np.where(is_owned, aggregates, unbounded)
    margins = read_margins(entries, name, unbounded)
    totals = stack([aggregates, *margins], lengths(entries))

    cells = np.where(np.isnan(cells), unbounded, cells)
    totals = np.where(np.isnan(totals), unbounded, totals)
    if (totals == unbounded).all():
        totals = np.full((1, 1), unbounded)
    return cells, totals


def _absent(entries: Entries, cells: Side, measure: Array | None) -> Array:
    """Mark the NaN cells that do not exist: those that `missing` masks, and those of measure 0."""
    _, _, has_nan = cells.extremes
    if has_nan and entries.aligned.options.masks:
        return np.isnan(cells.observed)
    is_masked = np.zeros((1, 1), bool) if measure is None else measure == 0
    if "missing" in entries.aligned.arguments:
        is_masked = is_masked | (read_argument(entries, "missing")[0] == 0)
    if has_nan and is_masked.any():
        return np.isnan(cells.observed) & is_masked
    return np.zeros((1, 1), bool)


def _dropped(entries: Entries, totals: Side, absent: Array) -> Array | None:
    """Mark the cells under no given total, unless they are to keep their values."""
    aligned = entries.aligned
    if aligned.options.uncovered == "keep":
        return None
    if aligned.options.uncovered == "nan" and aligned.is_sparse and aligned.data.data.fill_value == 0:
        raise InputError(
            f"{keyword('uncovered', 'nan')} would fill a sparse array whose absent cells are zeros. Pass "
            f"{keyword('uncovered', 'zero')}, or give the array fill_value=NaN."
        )
    is_given = ~np.isnan(totals.observed) | totals.bounded
    dropped = ~entries.operator.reaches(is_given) & ~absent
    return dropped if dropped.any() else None


def _check_coefficients(entries: Entries, absent: Array) -> None:
    """Refuse a coefficient that is not finite on a cell that exists. On an absent cell, zero it in place."""
    for family in entries.operator.families:
        matrix = None if isinstance(family, CombinedFamily) else family.coefficients
        # Only finite coefficients are kept dense.
        if matrix is None or isinstance(matrix, np.ndarray) or np.isfinite(matrix.data).all():
            continue
        not_finite = ~np.isfinite(matrix.data)
        cell_count = matrix.shape[1]
        # The matrix is in compressed columns, with one column for each cell.
        cell_of_stored = np.repeat(np.arange(cell_count), np.diff(matrix.indptr))
        is_faulty = np.zeros((cell_count, 1), bool)
        is_faulty[cell_of_stored[not_finite]] = True
        remedy = f"Use 0 for a cell that does not count{in_python(', as in coefficients.fillna(0)')}."
        refuse(entries, is_faulty & ~absent, None, 0, "A coefficient is NaN or infinite", remedy)
        matrix.data[not_finite] = 0
        matrix.eliminate_zeros()


def _default_bounds(system: System) -> System:
    """Give each soft total that lacks bounds the range that its cells can reach, for the logistic loss.

    With M = P - N, where P and N are not negative, that range is from P l - N u to P u - N l.
    """
    totals = system.totals
    is_soft = ~np.isnan(totals.observed) & (totals.weights < np.inf)
    if not is_soft.any():
        return system
    low = _reach(system, system.cells.lower)
    high = _reach(system, system.cells.upper)
    positive = system.operator.matrix.maximum(0)
    negative = (-system.operator.matrix).maximum(0)
    least = times(positive, low) - times(negative, high)
    most = times(positive, high) - times(negative, low)

    least = _snap(least, totals.observed)
    most = _snap(most, totals.observed)
    lower = np.where(is_soft & np.isinf(totals.lower), least, totals.lower)
    upper = np.where(is_soft & np.isinf(totals.upper), most, totals.upper)
    return replace(system, totals=replace(totals, lower=lower, upper=upper))


def _reach(system: System, bound: Array) -> Array:
    """Complete a bound of the cells: a fixed cell that has none stays at its value, and an absent one at 0."""
    cells = system.cells
    is_fixed = cells.weights == np.inf
    bound = np.where(is_fixed & np.isinf(bound), cells.observed, bound)
    return np.where(system.absent, 0.0, bound)


def _snap(bound: Array, observed: Array) -> Array:
    """Move a bound onto the observed value where they differ only by rounding."""
    return np.where(np.isclose(bound, observed, rtol=_ON_BOUND, atol=0), observed, bound)
