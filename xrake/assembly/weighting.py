"""Take the weights from the uncertainty of the inputs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xrake.advice import either, in_python, keyword
from xrake.assembly.amounts import to_amounts
from xrake.assembly.assemble import Model
from xrake.assembly.noise import count_of, full_scale, is_observation, read_noise
from xrake.assembly.residuals import past_errors, shrinkage
from xrake.assembly.validation import check_values
from xrake.core.arrays import Array, ratio
from xrake.core.losses import Data, Loss
from xrake.core.system import Side, System
from xrake.core.uncertainty.noise import Noise
from xrake.core.uncertainty.products import Products
from xrake.errors import InputError

_MOST_SOURCES = 10**8
"""The most numbers of a factor that is made from blocks."""

_SINGULAR = 1e-10
"""A correlation matrix with an eigenvalue below this has no inverse to speak of."""


def weighted(model: Model) -> Model:
    """Settle the shrinkage of past errors, and the weights that `weights` names."""
    options = model.entries.aligned.options
    shrink = options.shrink
    if shrink is not None:
        if shrink == "auto":
            shrink = shrinkage(past_errors(model), Products(model.system.operator))  # type: ignore[assignment]
        model = replace(model, shrink=np.atleast_2d(np.asarray(shrink, float)))
    if options.weighting is None:
        return model
    noise = read_noise(model)
    if options.weighting == "inverse_variance" or not noise.count:
        return _with_variances(model, noise.diagonal(count_of(model)))
    if noise.blocks and (noise.factor is not None or count_of(model) * noise.count > _MOST_SOURCES):
        raise InputError(
            f"{keyword('weights', 'inverse_covariance')} cannot serve so large a covariance in blocks, nor a "
            f"margin's beside draws or past errors. Use {keyword('weights', 'inverse_variance')}."
        )
    return _generalised(model, noise.dense(count_of(model)))


def _with_variances(model: Model, variances: Array) -> Model:
    """Give each observation the weight w with w f''(y) = 1 / variance. A soft margin with no variance keeps its own.

    Where f'' is infinite, as at a 0 under the entropic loss, no weight lets the value move. It is then fixed, and
    so passes its own variance on unchanged.
    """
    system = model.system
    count = system.operator.cells
    is_chosen = is_observation(model)
    first_margin = count + model.entries.grid.aggregates
    is_chosen[first_margin:] &= variances[first_margin:] > 0

    of_cells = np.broadcast_to(_of_cells(system), system.cells.observed.shape)
    if model.entries.aligned.options.unreachable == "spread":
        # A zero that is about to get a share of its total is taken to be as large as its error.
        is_seeded = (system.cells.observed == 0) & ~(of_cells > 0) & _under_empty_totals(system)
        of_cells = np.where(is_seeded, np.sqrt(variances[:count]), of_cells)
    if system.smoothing is None and system.totals.is_squared.any():
        # A soft total of 0 is a square only where a variance gives it a scale.
        is_squared = system.totals.is_squared & is_chosen[count:] & (variances[count:] > 0)
        is_squared |= model.entries.is_identity
        system = replace(system, totals=replace(system.totals, is_squared=is_squared))
        unsquared = replace(
            system.totals, observed=np.where(variances[count:] > 0, np.nan, system.totals.observed)
        )
        check_values(model.entries, unsquared, system.loss, count, model.scales.totals)
    of_totals = _inverse_curvature(system.totals, system.loss)
    curvature = np.concatenate([of_cells, of_totals])
    weights = np.where(curvature > 0, ratio(curvature, variances, np.inf), np.inf)
    # Equal bounds hold a value whatever its input, so it is no fixed one.
    is_pinned = np.concatenate([_is_pinned(system.cells), _is_pinned(system.totals)])
    is_chosen &= ~is_pinned | (curvature > 0)
    immovable = is_chosen & ~(curvature > 0) & (variances > 0)

    def weighed(side: Side, rows: slice) -> Side:
        found = np.where(is_chosen[rows], weights[rows], side.weights)
        return replace(side, weights=found[:, :1] if (found == found[:, :1]).all() else found)

    system = replace(
        system, cells=weighed(system.cells, slice(count)), totals=weighed(system.totals, slice(count, None))
    )
    return replace(model, system=system, immovable=immovable if immovable.any() else None)


def _is_pinned(side: Side) -> Array:
    return np.broadcast_to(side.lower == side.upper, side.observed.shape)


def _under_empty_totals(system: System) -> Array:
    """Mark the cells under a nonzero total that holds only zeros."""
    operator = system.operator
    may_be_nonzero = (system.cells.observed != 0) & ~system.absent
    is_empty = ~operator.holds_any(may_be_nonzero)
    return operator.reaches(is_empty & (np.nan_to_num(system.totals.observed) != 0))


def _inverse_curvature(side: Side, loss: Loss) -> Array:
    y = side.observed.astype(float)
    return loss.squaring(side.is_squared).primal_curvature(y, Data(y, side.lower, side.upper))


def _of_cells(system: System) -> Array:
    """The variance of a cell of weight 1. Under smoothing it is s², so that s becomes the standard deviation."""
    smoothing = system.smoothing
    if smoothing is None:
        return _inverse_curvature(system.cells, system.loss)
    if smoothing.is_relative:
        return system.cells.observed.astype(float) ** 2
    return system.measure ** (2 + system.loss.measure_power)


def _generalised(model: Model, noise: Noise) -> Model:
    """Write the covariance of the observations as a diagonal, which gives the weights, plus F F'."""
    arguments = model.entries.aligned.arguments
    products = Products(model.system.operator)
    is_soft = is_observation(model)
    if (is_soft == is_soft[:, :1]).all():
        is_soft = is_soft[:, :1]
    shrink = np.zeros((1, 1))
    if "errors" in arguments:
        assert model.shrink is not None
        root = to_amounts(past_errors(model), full_scale(model))
        root /= np.sqrt(root.shape[2])
        shrink = model.shrink
    else:
        root = noise.sources(slice(None)) * is_soft[:, :, None]
        if model.draws is not None:
            shrink = shrinkage(root, products)
            model = replace(model, shrink=shrink)

    diagonal, factor = _split(model, root, shrink, products)
    held = factor * ~is_soft[:, :, None]
    if held.any():
        # A hard total is known to have no error, which says something of the errors that go with it.
        precision = np.eye(factor.shape[2]) + products.inner(held, ratio(held, diagonal[:, :, None]))
        factor = products.combine(factor - held, np.linalg.inv(np.linalg.cholesky(precision)).mT)

    independent = 0.0 if noise.variance is None else noise.variance
    model = _with_variances(
        model, np.broadcast_to(np.where(diagonal > 0, diagonal, independent), _shape(model))
    )
    if not factor.any():
        return model
    return replace(model, system=replace(model.system, correlation=factor))


def _shape(model: Model) -> tuple[int, int]:
    operator = model.system.operator
    return operator.cells + operator.totals, model.system.batch


def _split(model: Model, root: Array, shrink: Array, products: Products) -> tuple[Array, Array]:
    """Give the diagonal and F of shrink diag(C) + (1 - shrink) C, where C is `root` times its transpose.

    With fewer entries than sources, the diagonal takes all that it can: the least eigenvalue of the correlations.
    """
    variances = np.einsum("ibr,ibr->ib", root, root)
    deviations = np.sqrt(variances)[:, :, None]
    z = products.gather(ratio(root, deviations)) * np.sqrt(1 - shrink)[:, :, None, None]
    is_used = products.gather(deviations) > 0
    count = int(is_used.sum(axis=2).max())
    least = np.broadcast_to(shrink, z.shape[:2])
    if 0 < count <= z.shape[3]:
        # Each problem's own entries come first. Any others that fill its matrix up are correlated with nothing.
        used = np.broadcast_to(
            np.argsort(~is_used, axis=2, kind="stable")[:, :, :count], (*z.shape[:2], count, 1)
        )
        own = np.take_along_axis(z, used, axis=2)
        correlations = own @ own.mT
        np.einsum("cbii->cbi", correlations)[...] = 1
        values, vectors = np.linalg.eigh(correlations)
        least = values[:, :, 0]
        z = np.zeros((*z.shape[:3], count))
        np.put_along_axis(z, used, vectors * np.sqrt(values - least[:, :, None])[:, :, None], axis=2)
    if count and least.min() < _SINGULAR:
        raise _singular(model, count, root.shape[2])
    return variances * least[products.owners], products.scatter(z) * deviations


def _singular(model: Model, entries: int, sources: int) -> InputError:
    arguments = model.entries.aligned.arguments
    cause = "some of them are exact sums or copies of others"
    if "errors" in arguments:
        remedy = either(
            "Give Residuals a shrink above 0, such as 0.1",
            "Give --residuals the key shrink, as in FILE,shrink=0.1",
        )
        cause = f"there are only {sources} past errors" if sources < entries else cause
    elif model.draws is not None:
        remedy = "Give more draws" + in_python(
            ", or pass covariance=xrake.Residuals(draws - mean, dim, shrink=0.1)"
        )
    else:
        remedy = "Make such totals hard, or add a little to the diagonal"
    return InputError(
        f"{keyword('weights', 'inverse_covariance')} must invert the covariance of {entries:,} observations, but it "
        f"is singular: {cause}. {remedy}; or use {keyword('weights', 'inverse_variance')}."
    )
