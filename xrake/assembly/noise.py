"""Read the uncertainty of the inputs: variances, a covariance or draws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from xrake.advice import argument, keyword
from xrake.assembly.amounts import to_amounts
from xrake.assembly.assemble import Model
from xrake.assembly.covariance import read_roots
from xrake.assembly.intervals import variance_of
from xrake.assembly.residuals import past_errors
from xrake.assembly.sharing import scales_of_draws
from xrake.assembly.validation import check_variance
from xrake.assembly.values import lengths, read_argument, stack, without_draws
from xrake.core.arrays import Array
from xrake.core.uncertainty.measure import UncertainMeasure
from xrake.core.uncertainty.noise import BlockRoots, Noise
from xrake.core.uncertainty.products import Products
from xrake.errors import InputError
from xrake.interval import END
from xrake.labels import align

_MOST_DENSE = 10_000_000
"""Blocks whose sources take no more numbers than this are stored as one factor."""


def read_noise(model: Model) -> Noise:
    """Read the covariance of all the entries, in amounts."""
    entries = model.entries
    aligned = entries.aligned
    scale = full_scale(model)
    variance = None
    if "variance" in aligned.arguments or any("variance" in margin.arrays for margin in aligned.margins):
        variance = to_amounts(_variances(model), scale, 2)
    blocks = tuple(roots.scaled(scale) for roots in _covariances(model))
    if "errors" in aligned.arguments:
        return replace(_of_past_errors(model, variance), blocks=blocks)
    if model.draws is None:
        noise = Noise(variance, blocks=blocks)
        is_small = count_of(model) * model.system.batch * noise.count <= _MOST_DENSE
        return (
            noise.dense(count_of(model))
            if is_small
            or (len(blocks) == 1 and "covariance" in aligned.arguments and len(blocks[0].members) == 1)
            else noise
        )
    # For the sample covariance of n draws, F is (draws - mean) / sqrt(n - 1).
    count = model.draws.shape[2]
    gain = _given(model) * scale / np.sqrt(count - 1)
    return Noise(
        variance, model.draws, np.concatenate(model.observed), gain, blocks, _uncertain_measure(model)
    )


def count_of(model: Model) -> int:
    """The number of entries."""
    return model.system.operator.cells + model.system.operator.totals


def _uncertain_measure(model: Model) -> UncertainMeasure | None:
    factors = scales_of_draws(model.entries, model.system.absent)
    if factors is None:
        return None
    loss = model.system.loss
    cells, totals = model.sides
    lacks_bounds = is_observation(model)[len(cells.observed) :] & ~(
        np.isfinite(totals.lower) & np.isfinite(totals.upper)
    )
    is_mean = (factors[len(cells.observed) :] != 1).any(axis=2)
    are_even = np.ptp(cells.lower) == 0 and np.ptp(cells.upper) == 0
    if loss.needs_bounds and (lacks_bounds & ~(is_mean & are_even)).any():
        raise InputError(
            f"Under {keyword('loss', 'logistic')}, with draws in {argument('measure')}, a soft total cannot take its "
            "bounds from its cells. Give it its own."
        )
    # Weights that stand for a variance of the values are the same in their units, whatever the measure.
    return UncertainMeasure(
        factors, -loss.degree if model.entries.aligned.options.weighting else loss.measure_power
    )


def _covariances(model: Model) -> Iterator[BlockRoots]:
    """Those of the data and of the margins, in the user's units."""
    entries = model.entries
    grid = entries.grid
    checked = partial(_checked, model, name="covariance")
    if (covariance := entries.aligned.arguments.get("covariance")) is not None:
        count = grid.cells + grid.aggregates
        yield read_roots(model, covariance, 0, grid.positions(np.arange(count)), count, checked)
    for margin, span in zip(entries.margins, entries.spans, strict=True):
        if (covariance := margin.target.arrays.get("covariance")) is not None:
            order = {dim: found for dim, found in margin.shared.items() if dim in covariance.dims}
            positions = margin.positions(slice(None))
            yield read_roots(
                model,
                align.reorder(covariance, order),
                grid.cells + span.start,
                positions,
                len(margin.flat),
                checked,
            )


def _of_past_errors(model: Model, of_margins: Array | None) -> Noise:
    """With C = e e' / T, the covariance is shrink diag(C) + (1 - shrink) C. Problems that share it share its memory."""
    assert model.shrink is not None
    root = to_amounts(past_errors(model), full_scale(model))
    root /= np.sqrt(root.shape[2])
    shrink = np.broadcast_to(model.shrink, (model.system.operator.components.count, model.shrink.shape[1]))
    shrink = shrink[Products(model.system.operator).owners]
    variance = shrink * np.einsum("ibr,ibr->ib", root, root) + (0 if of_margins is None else of_margins)
    shape = (len(root), model.system.batch)
    factor = np.broadcast_to(root * np.sqrt(1 - shrink)[:, :, None], (*shape, root.shape[2]))
    return Noise(np.broadcast_to(variance, shape), factor)


def full_scale(model: Model) -> Array:
    """Give the scale of every entry: the cells, then the totals."""
    scales = model.scales
    if scales.cells is scales.totals:
        # Both are the single number 1.
        return scales.cells
    operator = model.system.operator
    return stack([scales.cells, scales.totals], [operator.cells, operator.totals])


def _given(model: Model) -> Array:
    """Mark the entries that have a value."""
    system = model.system
    return ~np.isnan(np.concatenate([system.cells.observed, system.totals.observed]))


def is_observation(model: Model) -> Array:
    """Mark the entries that have a value and may move from it."""
    sides = (model.system.cells, model.system.totals)
    return np.concatenate([~np.isnan(side.observed) & (side.weights < np.inf) for side in sides])


def _variances(model: Model) -> Array:
    """Read the variance of every entry, in the user's units; 0 where none is given."""
    entries = model.entries
    aligned = entries.aligned
    grid = entries.grid
    parts = [np.zeros((1, 1)), np.zeros((1, 1))]
    if (interval := aligned.options.intervals.get(None)) is not None:
        ends = grid.read_all(without_draws(aligned, "variance"), END)
        parts = np.split(
            variance_of(model, ends, slice(0, grid.cells + grid.aggregates), interval), [grid.cells]
        )
    elif "variance" in aligned.arguments:
        parts = list(read_argument(entries, "variance"))
    for margin, span in zip(entries.margins, entries.spans, strict=True):
        given = margin.target.arrays.get("variance")
        parts.append(np.zeros((1, 1)) if given is None else margin.read(given, END))
        if (interval := aligned.options.intervals.get(margin.target.name)) is not None:
            parts[-1] = variance_of(
                model,
                margin.read_amounts(margin.target.arrays["variance"], END),
                slice(grid.cells + span.start, grid.cells + span.stop),
                interval,
            )
    return _checked(model, stack(parts, [grid.cells, *lengths(entries)]), "variance")


def _checked(model: Model, variance: Array, name: str) -> Array:
    """Check the variances from the argument `name`. Return them with 0 for NaN and for missing entries."""
    entries = model.entries
    given = _given(model)
    check_variance(entries, variance, given, is_observation(model), name)
    return np.where(given & ~np.isnan(variance), variance, 0.0)


def input_variance(model: Model, noise: Noise) -> Array:
    """Give the variance of each input, in amounts; NaN where there is none."""
    return np.where(_given(model), noise.diagonal(count_of(model)), np.nan)
