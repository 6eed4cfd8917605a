"""Read past errors, and choose how far a sample covariance is shrunk toward its diagonal."""

from __future__ import annotations

import numpy as np

from xrake.assembly.assemble import Model
from xrake.assembly.validation import refuse
from xrake.core.arrays import Array, ratio
from xrake.core.uncertainty.products import Products
from xrake.options import PAST

_UNCORRELATED = 1e-12
"""Squared correlations that add up to less than this are rounding."""


def past_errors(model: Model) -> Array:
    """Read the errors by (entry, column, time), in the user's units, with zeros where there is no value.

    There is one column if all the problems have the same.
    """
    entries = model.entries
    grid = entries.grid
    system = model.system
    count = grid.cells + grid.aggregates
    errors = grid.read_all(entries.aligned.arguments["errors"], PAST).astype(float, copy=False)
    errors = np.broadcast_to(errors, (count, *errors.shape[1:]))
    sides = (system.cells, system.totals)
    is_given = np.concatenate([~np.isnan(side.observed) for side in sides])[:count]
    may_move = np.concatenate(
        [np.broadcast_to(side.weights < np.inf, side.observed.shape) for side in sides]
    )[:count]

    counts = (~np.isnan(errors)).sum(axis=2)
    is_unusable = np.isinf(errors).any(axis=2) | ((counts == 0) & may_move)
    remedy = "Give it some that are finite; zeros say that a value is exact."
    refuse(
        entries,
        is_unusable & is_given,
        None,
        0,
        "The errors of Residuals are all NaN, or some are infinite,",
        remedy,
    )
    if (is_given == is_given[:, :1]).all():
        is_given = is_given[:, :1]
    if (counts < errors.shape[2]).any():
        # Each series keeps the mean square of the errors that it has.
        errors = errors * np.sqrt(ratio(errors.shape[2], counts))[:, :, None]
    errors = np.where(is_given[:, :, None] & np.isfinite(errors), errors, 0.0)
    return np.pad(errors, [(0, system.operator.totals - grid.aggregates), (0, 0), (0, 0)])


def shrinkage(errors: Array, products: Products) -> Array:
    """Estimate the best share of the diagonal, by (component, column), as Schäfer and Strimmer (2005) do.

    With z the errors over their root mean square, r = z z' / T and v = (z² (z²)' - (z z')² / T) / (T (T - 1)), it
    is sum(v) / sum(r²), both off the diagonal. Neither sum needs a matrix over the entries.
    """
    count = errors.shape[2]
    z = products.gather(ratio(errors, np.sqrt(np.mean(errors**2, axis=2, keepdims=True))))
    squares = z**2
    gram = z.mT @ z if count < z.shape[2] else z @ z.mT
    of_products = np.sum(gram**2, axis=(2, 3)) - np.sum(squares.sum(axis=3) ** 2, axis=2)
    of_squares = np.sum(squares.sum(axis=2) ** 2, axis=2) - np.sum(squares**2, axis=(2, 3))
    variances = (of_squares - of_products / count) / (count * (count - 1))
    correlations = of_products / count**2
    return np.where(correlations > _UNCORRELATED, ratio(variances, correlations), 1.0).clip(0, 1)
