"""Read the uncertainty of the inputs: variances, a covariance or draws."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrake.advice import argument
from xrake.assembly.amounts import to_amounts
from xrake.assembly.assemble import Model
from xrake.assembly.entries import Entries
from xrake.assembly.grid import unravel
from xrake.assembly.residuals import past_errors
from xrake.assembly.validation import check_variance
from xrake.assembly.values import lengths, read_argument, read_margins, stack
from xrake.core.arrays import Array, ratio
from xrake.core.uncertainty.noise import Noise
from xrake.core.uncertainty.products import Products
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.layout.aligned import twin

_CORRELATION_TOL = 1e-6
"""How far a correlation matrix may be from symmetric and semi-definite, as after storage in float32."""

_RANK_TOL = 1e-14
"""An eigenvalue below this share of the largest is rounding error, and is dropped."""


def read_noise(model: Model) -> Noise:
    """Read the covariance of all the entries, in amounts, as diag(variance) + F F'."""
    aligned = model.entries.aligned
    scale = full_scale(model)
    variance = None
    if "variance" in aligned.arguments or any("variance" in margin.arrays for margin in aligned.margins):
        variance = to_amounts(_variances(model), scale, 2)
    if "errors" in aligned.arguments:
        return _of_past_errors(model, variance)
    if "covariance" in aligned.arguments:
        return Noise(variance, to_amounts(_covariance_factor(model), scale))
    if model.draws is None:
        return Noise(variance)
    # For the sample covariance of n draws, F is (draws - mean) / sqrt(n - 1).
    count = model.draws.shape[2]
    gain = _given(model) * scale / np.sqrt(count - 1)
    mean = np.concatenate(model.observed)
    return Noise(variance, model.draws, mean, gain)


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
    cells = np.zeros((1, 1))
    aggregates = np.zeros((1, 1))
    if "variance" in entries.aligned.arguments:
        cells, aggregates = read_argument(entries, "variance")
    margins = read_margins(entries, "variance", 0.0)
    variance = stack([cells, aggregates, *margins], [entries.grid.cells, *lengths(entries)])
    return _checked(model, variance, "variance")


def _checked(model: Model, variance: Array, name: str) -> Array:
    """Check the variances from the argument `name`. Return them with 0 for NaN and for missing entries."""
    entries = model.entries
    given = _given(model)
    check_variance(entries, variance, given, is_observation(model), name)
    return np.where(given & ~np.isnan(variance), variance, 0.0)


def _covariance_factor(model: Model) -> Array:
    """Find a matrix F with F F' equal to the covariance, by (entry, column, source).

    The covariance is S R S, with the standard deviations in the diagonal S and the correlations in R. If
    R = V L V', then F = S V sqrt(L). Factoring R keeps small variances accurate beside large ones, and
    eigenvectors, unlike a Cholesky factor, allow a singular matrix.
    """
    entries = model.entries
    covariance = _covariance_matrix(model)
    columns, data_count, _ = covariance.shape
    # The covariance is of the data's own entries. The margins' totals, which follow, get zeros.
    entry_count = entries.grid.cells + entries.operator.totals
    variance = np.zeros((entry_count, columns))
    variance[:data_count] = np.einsum("bii->ib", covariance)
    deviation = np.sqrt(_checked(model, variance, "covariance"))[:data_count].T

    is_used = (_given(model) & ~np.isnan(variance))[:data_count].T
    covariance = np.where(is_used[:, :, None] & is_used[:, None, :], covariance, 0.0)
    products = deviation[:, :, None] * deviation[:, None, :]
    _check_pairs(entries, covariance, products)

    correlation = ratio(covariance + covariance.transpose(0, 2, 1), 2 * products)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    del correlation  # It is as large as the factor that is built next.
    largest = eigenvalues.max()
    if eigenvalues.min() < -_CORRELATION_TOL * largest:
        raise InputError(
            f"{argument('covariance')} is not positive semi-definite: as a correlation matrix it has the eigenvalue "
            f"{eigenvalues.min():.3g}, so some sum would have a negative variance. Check how it was computed."
        )
    eigenvalues = np.where(eigenvalues > _RANK_TOL * largest, eigenvalues, 0.0)

    is_source = np.asarray(eigenvalues.any(axis=0))
    # The factor keeps at least one source, even for a covariance of zeros.
    is_source[-1] = True
    root = eigenvectors * np.sqrt(eigenvalues)[:, None, :] * deviation[:, :, None]
    factor = np.zeros((entry_count, columns, is_source.sum()))
    factor[:data_count] = root[:, :, is_source].transpose(1, 0, 2)
    return factor


def _check_pairs(entries: Entries, covariance: Array, products: Array) -> None:
    """Refuse the first impossible covariance of two entries, given the products of their standard deviations."""
    not_finite = ~np.isfinite(covariance)
    asymmetric = np.abs(covariance - covariance.transpose(0, 2, 1)) > _CORRELATION_TOL * products
    too_large = np.abs(covariance) > products * (1 + _CORRELATION_TOL)
    faults = {
        "is NaN or infinite": not_finite,
        "is not symmetric": asymmetric,
        "is not positive semi-definite: it implies a correlation beyond 1": too_large,
    }
    for fault, mask in faults.items():
        if mask.any():
            column, first, second = np.argwhere(mask)[0]
            raise InputError(
                f"covariance {fault} between {entries.name(first, column)} and {entries.name(second, column)}: "
                f"{text.number(covariance[column, first, second])} one way, "
                f"{text.number(covariance[column, second, first])} the other. Check how it was computed."
            )


def _covariance_matrix(model: Model) -> Array:
    """Read the covariance of the data's entries, by (column, entry, entry)."""
    aligned = model.entries.aligned
    grid = model.entries.grid
    variable = align.dense(aligned.arguments["covariance"])

    # The positions along each dim and its twin, shaped so that they broadcast to (column, entry, entry).
    count = grid.cells + grid.aggregates
    at: dict[Hashable, Array] = {}
    for dim, positions in grid.positions(np.arange(count)).items():
        at[dim] = positions[:, None]
        at[twin(dim)] = positions
    for dim, positions in unravel(np.arange(grid.columns), grid.batch_sizes).items():
        at[dim] = positions[:, None, None]
        at[twin(dim)] = at[dim]
    index = tuple(at[dim] for dim in variable.dims)
    matrix = np.asarray(variable.values, float)[index]
    matrix = np.broadcast_to(matrix, (grid.columns, count, count))

    for dim in model.entries.folded:
        if twin(dim) not in variable.dims:
            # The problems along a batch dim that has no twin are independent.
            matrix = np.where(at[dim] == at[twin(dim)], matrix, 0.0)
    return matrix


def observed_variance(model: Model, noise: Noise) -> xr.Variable:
    """Give the variance of each input in the user's units, shaped like the data; NaN where there is no input."""
    entries = model.entries
    variance = np.where(_given(model), noise.diagonal(), np.nan)
    variance = to_amounts(variance, full_scale(model), -2)
    return entries.write(variance[: entries.grid.cells], variance[entries.grid.cells :])
