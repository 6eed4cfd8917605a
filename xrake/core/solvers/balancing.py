"""Balance a large table to combinations of its sums along axes, without writing it until the end.

Under the entropic loss x = y exp(-M'λ), which is the seed times one factor for each sum. Let p and n be the positive and
the negative terms of a total b, and k the most that the sizes of a cell's coefficients add up to. The step

    λ = λ - log(t) / k,    where p t - n / t = b,

raises the dual (Darroch and Ratcliff 1972; Collins, Schapire and Singer 2002). Anderson's extrapolation speeds it up.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, ratio
from xrake.core.operators.combined import CombinedFamily
from xrake.core.operators.family import Family
from xrake.core.operators.tensor import Shape
from xrake.core.solution import Solution
from xrake.core.solvers import scaling
from xrake.core.solvers.ipf import Anderson, ScaledTable
from xrake.core.solvers.solver import Solver, Whole
from xrake.core.system import Settings, System

_MOST_STEPS = 150
"""A table that needs more is left to Newton's method."""

_TOL_SHARE = 0.5


def _parts(family: Family) -> Mapping[Shape, sp.csc_array] | None:
    if isinstance(family, CombinedFamily):
        return family.parts
    return None if family.codes is None else {family.code_shape: family.grouping}


def _declines(whole: Whole) -> str | None:
    system = whole.system
    operator = system.operator
    if not any(isinstance(family, CombinedFamily) for family in operator.families):
        return "it needs combinations of sums"
    parts = list(map(_parts, operator.families))
    if not scaling.is_one_large_table(system) or any(own is None or operator.shape in own for own in parts):
        return "it needs one large table, and sums along its axes"
    if whole.settings.method != "auto" or system.loss.name != "entropic" or operator.components.count > 1:
        return "it needs one problem under the entropic loss"
    if obstacle := scaling.obstacle(system):
        return f"the problem has {obstacle}"
    return "the problem has fixed cells" if np.isinf(system.cells.weights).any() else None


def _balance(system: System, settings: Settings, seed: Array) -> Solution | None:
    operator = system.operator
    is_given = ~np.isnan(system.totals.observed[:, 0])
    wanted = np.nan_to_num(system.totals.observed[:, 0])
    parts = [_parts(family) or {} for family in operator.families]
    shapes = list(dict.fromkeys(shape for own in parts for shape in own))
    blocks = [
        [own.get(shape, sp.csc_array((family.size, np.prod(shape)))) for shape in shapes]
        for own, family in zip(parts, operator.families, strict=True)
    ]
    combination = sp.csr_array(sp.diags_array(is_given * 1.0) @ sp.block_array(blocks))
    positive, negative, transposed = combination.maximum(0), (-combination).maximum(0), combination.T
    ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
    most = sum(own.max() for own in np.split(abs(combination).sum(axis=0), ends))

    table = ScaledTable(np.ascontiguousarray(seed, float).reshape(operator.shape), list(map(np.ones, shapes)))
    anderson = Anderson()
    logs = np.zeros(operator.totals)
    for steps in range(settings.max_iter or _MOST_STEPS):  # noqa: B007
        factors = np.split(np.exp(transposed @ logs), ends)
        table.factors = [own.reshape(shape) for own, shape in zip(factors, shapes, strict=True)]
        sums = np.concatenate([own.ravel() for own in table.sums()])
        plus, minus = positive @ sums, negative @ sums
        if (np.abs(plus - minus - wanted) <= _TOL_SHARE * settings.tol * (plus + minus)).all():
            break
        root = np.hypot(wanted, 2 * np.sqrt(plus) * np.sqrt(minus))
        step = np.log(np.where(wanted < 0, 2 * minus / (root - wanted), (root + wanted) / (2 * plus)))
        step[(plus + minus == 0) & (wanted == 0)] = 0
        if not np.isfinite(step).all():
            return None
        logs = anderson.next(logs, logs + step / most)
    else:
        return None

    cells = table.product().reshape(-1, 1)
    totals = operator.matvec(cells)
    residual = ratio(np.abs(totals[:, 0] - wanted), plus + minus).max().reshape(1, 1)
    multipliers = np.where(is_given, -logs * system.cells.weights[0, 0], np.nan)[:, None]
    found = Solution(
        cells, totals, multipliers, np.zeros((1, 1), np.int8), np.full((1, 1), steps, np.int32), residual
    )
    return found if residual <= settings.tol else None


BALANCING = Solver("balancing", _declines, partial(scaling.by_factors, _balance))
