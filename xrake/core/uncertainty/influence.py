"""How much an estimate owes to each cell, and from that the variance of a survey's design."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array, incidence, ratio, times
from xrake.core.system import System
from xrake.core.uncertainty.derivative import Derivative


def influence(derivative: Derivative, system: System, fitted: Array, weights: Array) -> Array:
    """Differentiate a weighted sum of the entries by the logarithm of each cell (Demnati and Rao 2004).

    Sampling a unit twice would double its bounds with its weight. Under a loss of degree 1 that doubles its
    `fitted` value, less what the totals take back, which is its residual from the regression on them.
    """
    count = system.operator.cells
    observed = np.nan_to_num(system.cells.observed)[:, :, None]
    if derivative.low_rank is not None:
        added = derivative.low_rank.T.apply(weights)[:count]
        return influence(derivative.sparse_part, system, fitted, weights) + observed * added
    gradient = derivative.adjoint(weights)
    totals = system.totals
    are_hard = not totals.is_bounded and (np.isnan(totals.observed) | (totals.weights == np.inf)).all()
    is_separable = system.smoothing is None and not system.operator.is_split
    if system.cells.is_bounded and system.loss.degree == 1 and are_hard and is_separable:
        residuals = weights[:count] - times(system.operator.matrix.T, gradient[count:])
        return np.nan_to_num(fitted)[:, :, None] * residuals
    return observed * gradient[:count]


def design_variance(influences: Array, clusters: Array, strata: Array, populations: Array) -> Array:
    """Give each stratum's variance, for n of its N clusters (Wolter 2007, section 2.4).

        (1 - n / N) n / (n - 1) sum over its clusters of (u - mean u)².

    `clusters` numbers each cell's cluster, `strata` each cluster's stratum, and `populations` holds each N.
    """
    sums = times(incidence(clusters[:, None], len(strata)), influences)
    adding = incidence(strata[:, None], len(populations))
    counts = np.bincount(strata)[:, None, None]
    deviations = sums - (times(adding, sums) / counts)[strata]
    return (
        (1 - counts / populations[:, None, None]) * ratio(counts, counts - 1) * times(adding, deviations**2)
    )
