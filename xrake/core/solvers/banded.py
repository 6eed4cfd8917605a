"""Least squares in closed form, for a large batch whose totals each share cells with only a few neighbours."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array, ratio, times
from xrake.core.linear.banded import Band
from xrake.core.solution import Solution
from xrake.core.solvers.solver import Solver, Whole
from xrake.core.system import System
from xrake.core.uncertainty.banded import BandedLeastSquares
from xrake.core.uncertainty.derivative import Derivative

_LEAST_PROBLEMS = 64
"""With fewer, the loop over the rows costs more than it saves."""

_LEAST_PIVOT = 1e-4
"""A pivot below this share of its diagonal has lost digits, or shows a redundant total."""


def _band(system: System) -> Band | None:
    cache = system.operator.cache
    if "band" not in cache:
        cache["band"] = Band.of(system.operator.matrix)
    return cache["band"]


def _declines(whole: Whole) -> str | None:
    system = whole.system
    if whole.settings.method != "auto" or system.loss.degree != 2:
        return "it needs least squares"
    if max(system.batch, whole.settings.problems) < _LEAST_PROBLEMS or system.operator.components.count > 1:
        return "it needs a large batch"
    if all(family.codes is not None for family in system.operator.families):
        return "plain sums have factors of their own"
    if system.smoothing is not None or system.correlation is not None:
        return "the cells move together"
    if system.cells.is_bounded or system.totals.is_bounded:
        return "the problem has bounds"
    if system.cells.extremes[2] and (np.isnan(system.cells.observed) & ~system.absent).any():
        return "the problem has missing cells"
    return "the Hessian has no narrow band" if _band(system) is None else None


def _solve(whole: Whole) -> Solution | None:
    system = whole.system
    band = _band(system)
    assert band is not None
    cells, given = system.cells.observed, system.totals.observed
    curvature = np.broadcast_to(ratio(1.0, system.cells.weights), cells.shape)
    has_gaps = system.absent.any()
    if has_gaps:
        cells, curvature = (np.where(system.absent, 0.0, values) for values in (cells, curvature))
    is_given = ~np.isnan(given[band.order])
    dual_diagonal = np.broadcast_to(ratio(1.0, system.totals.weights), given.shape)[band.order] * is_given
    status = np.zeros((1, system.batch), np.int8)
    linear = BandedLeastSquares(band, curvature, dual_diagonal, is_given, ~system.absent, status > 0)
    if not (
        linear.factor.pivots >= _LEAST_PIVOT * linear.factor.in_play * (linear.gram[:, 0] + dual_diagonal)
    ).all():
        return None

    raked, multipliers = (own[:, :, 0] for own in linear.fit(cells[:, :, None], given[:, :, None]))
    sums = times(band.rows, raked)
    residual = _residual(
        band, raked, np.where(is_given, sums - given[band.order] - dual_diagonal * multipliers, 0.0)
    )
    if not (residual <= whole.settings.tol).all():
        return None
    if has_gaps:
        np.copyto(raked, np.nan, where=system.absent)
    multipliers = linear.in_order(np.where(linear.factor.in_play, multipliers, np.nan))
    steps = np.zeros(status.shape, np.int32)
    return Solution(
        raked, linear.in_order(sums), multipliers, status, steps, residual, [], lambda: Derivative(linear)
    )


def _residual(band: Band, cells: Array, gaps: Array) -> Array:
    shares = ratio(np.abs(gaps), times(abs(band.rows), np.abs(cells)), np.inf)
    return np.where(gaps == 0, 0.0, shares).max(axis=0, keepdims=True)


BANDED = Solver("banded least squares", _declines, _solve)
