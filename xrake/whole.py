"""Whole numbers that add up: from a solution to the variable `rounded`."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xrake.core.arrays import Array, times
from xrake.core.rounding import nearest, unbiased
from xrake.core.system import Solution
from xrake.errors import InfeasibleError, InputError
from xrake.labels.assemble import Model
from xrake.labels.outputs import roles_of
from xrake.labels.schema import Role
from xrake.options import Request


def rounded(model: Model, solution: Solution, request: Request) -> xr.Variable:
    system, operator = model.system, model.system.operator
    values = np.nan_to_num(solution.cells)
    floor, ceiling = _neighbours(values, 1e-9 + 1e-15 * np.abs(values))
    floor, ceiling = _within(model, floor, ceiling, ~np.isnan(solution.cells), 0)
    low, high = _ranges(model, solution, request)
    is_open, base = (floor < ceiling), operator.sum(floor)
    binds = (low > -np.inf) | (high < np.inf)
    # The batch becomes one problem, with its columns side by side.
    matrix = sp.kron(operator.matrix, sp.eye_array(system.batch), format="csr")[binds.ravel()][
        :, is_open.ravel()
    ]
    filled = np.diff(matrix.indptr) > 0
    low, high = (low - base)[binds], (high - base)[binds]
    try:
        if ((low > 1e-7) | (high < -1e-7))[~filled].any():
            raise nearest.NoTableError(False)
        rows = np.nonzero(binds)[0][filled]
        edges = np.searchsorted(rows, [0, *(span.stop for span in operator.spans)]).tolist()
        plain = [family.codes is not None for family in operator.families]
        families = [
            slice(*pair)
            for pair, is_plain in zip(pairwise(edges), plain, strict=True)
            if is_plain and pair[0] < pair[1]
        ]
        choice = nearest.Choice(matrix[filled], low[filled], high[filled], families)
        floor[is_open] += _choose(choice, (values - floor)[is_open], request)
    except nearest.NoTableError as error:
        raise InfeasibleError(_no_table(*error.args)) from None
    unknown = np.isnan(solution.cells)
    totals = np.where(np.isnan(solution.totals), np.nan, operator.sum(floor))
    totals = np.where(_incomplete(model, solution), np.rint(solution.totals), totals)
    return model.entries.write(np.where(unknown, np.nan, floor + 0.0), totals)


def _choose(choice: nearest.Choice, fractions: Array, request: Request) -> Array:
    if request.integers == "random":
        edges = unbiased.network(choice.matrix)
        if edges is None:
            raise InputError(
                "integers='random' serves up to two nested families of plain sums, such as rows and columns. "
                "These totals cross in more ways, or have coefficients. Use integers=True."
            )
        # What follows changes this only where the solver's residual or a bound has put a total off.
        fractions = unbiased.sample(choice.matrix, edges, fractions, request.generator())
    return nearest.cheapest(choice, 1 - 2 * fractions)


def _neighbours(values: Array, noise: Array) -> tuple[Array, Array]:
    """The floor and the ceiling, which are equal for a whole number."""
    values = np.where(np.abs(values - np.rint(values)) <= noise, np.rint(values), values)
    return np.floor(values), np.ceil(values)


def _within(model: Model, low: Array, high: Array, applies: Array, offset: int) -> tuple[Array, Array]:
    """Narrow the ranges of the cells (offset 0) or the totals to their bounds."""
    side = model.system.totals if offset else model.system.cells
    if not side.is_bounded:
        return low, high
    least, most = _neighbours(side.lower, np.asarray(1e-9))[1], _neighbours(side.upper, np.asarray(1e-9))[0]
    if offset:
        # A sum with coefficients need not be whole.
        families = model.system.operator.families
        plain = np.repeat([f.codes is not None for f in families], [f.size for f in families])[:, None]
        least, most = np.where(plain, least, side.lower), np.where(plain, most, side.upper)
    low, high = (
        np.where(applies, np.maximum(low, least), low),
        np.where(applies, np.minimum(high, most), high),
    )
    if (low > high).any():
        raise InfeasibleError(
            f"No whole number next to the raked value lies within the bounds at "
            f"{model.entries.names(low > high, None, offset)}. Widen the bounds to whole numbers, or drop integers=."
        )
    return low, high


def _incomplete(model: Model, solution: Solution) -> Array:
    """The totals over a cell that is unknown."""
    unknown = np.isnan(solution.cells) & ~model.system.absent
    return (
        times(abs(model.system.operator.matrix), unknown * 1.0) > 0
        if unknown.any()
        else np.zeros((1, 1), bool)
    )


def _ranges(model: Model, solution: Solution, request: Request) -> tuple[Array, Array]:
    """What each total may become."""
    roles, fitted = roles_of(model, solution.findings), solution.totals
    usable = ~np.isnan(fitted) & ~_incomplete(model, solution) & (roles != Role.SKIPPED)
    hard = (
        usable
        & (model.system.totals.weights == np.inf)
        & np.isin(roles, [Role.HARD, Role.SPREAD, Role.RECONCILED])
    )
    # The given value says whether a total is whole; the fitted one is off by the solver's residual.
    given = model.system.totals.observed
    is_met = np.abs(given - fitted) <= np.minimum(10 * request.tol * np.abs(given) + 1e-9, 0.5)
    floor, ceiling = _neighbours(np.where(is_met, given, fitted), 1e-9 + 1e-14 * np.abs(fitted))
    low, high = np.where(hard, floor, -np.inf), np.where(hard, ceiling, np.inf)
    return _within(model, low, high, usable, model.system.operator.cells)


def _no_table(timed_out: bool) -> str:
    verdict = f"was found in {nearest.SECONDS} s" if timed_out else "exists"
    return (
        f"No table of whole numbers {verdict} in which every cell and hard total is at its floor or ceiling, within "
        "the bounds. One always exists for up to two nested families of totals and whole bounds. Make some totals "
        "soft, or drop integers=."
    )
