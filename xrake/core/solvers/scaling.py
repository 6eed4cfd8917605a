"""Shortcuts for hard totals over cells of equal weight, where each total scales its cells by one factor.

One disjoint family has a closed form. For sums along axes, the factors are found without writing the table.
A shortcut returns None unless its result meets every total, and the general path then takes over.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from xrake.core.arrays import ROUNDING, TINY, Array, ratio
from xrake.core.losses import Data
from xrake.core.solution import Solution
from xrake.core.solvers.ipf import ScaledTable
from xrake.core.solvers.solver import Solver, Whole
from xrake.core.system import Kind, Settings, System, find
from xrake.core.threads import pooled

_LEAST_CELLS = 20_000
"""Below this Newton's method is as quick, and ends with more digits."""
_AXES_LIMIT = 20
"""A table must have fewer axes than this, to stay well within what `einsum` can label."""
_MOST_MISSING = 200
"""So few missing cells are found beside the factors, by a small dense solve."""

_MOST_ROUNDS = 200
"""Totals that still disagree after so many rounds of projections are left to the general path."""


def _given_families(system: System) -> list[int]:
    given = ~np.isnan(system.totals.observed)
    return [index for index, span in enumerate(system.operator.spans) if given[span].any()]


def is_one_large_table(system: System) -> bool:
    return (
        system.operator.cells >= _LEAST_CELLS
        and system.batch == 1
        and len(system.operator.shape) < _AXES_LIMIT
    )


def _obstacle(system: System, imputes: bool = False) -> str | None:
    if any(system.operator.families[index].codes is None for index in _given_families(system)):
        return obstacle(system) or "coefficients"
    return obstacle(system, imputes)


def obstacle(system: System, imputes: bool = False) -> str | None:
    """What keeps the solution from being the cells times one factor for each total."""
    cells = system.cells
    totals = system.totals
    if system.smoothing is not None:
        return "smoothing"
    if system.correlation is not None:
        return "correlated errors"
    if (~np.isnan(totals.observed) & (totals.weights < np.inf)).any():
        return "soft totals"
    # Scaling keeps values at zero or more, so lower=0 never binds.
    may_bind = cells.is_bounded and ((cells.lower > 0).any() or (cells.upper < np.inf).any())
    if totals.is_bounded or may_bind:
        return "bounds"
    finite = np.where(cells.weights < np.inf, cells.weights, np.nan)
    if (np.fmin.reduce(finite, axis=0) < np.fmax.reduce(finite, axis=0)).any():
        return "unequal weights"
    _, _, has_nan = cells.extremes
    if has_nan and np.count_nonzero(np.isnan(cells.observed) & ~system.absent) > _MOST_MISSING * imputes:
        return "missing cells"
    return None


def why_not_ipf(system: System) -> str | None:
    """What keeps proportional fitting, in any form, from the solution."""
    return _obstacle(system) if system.loss.name == "entropic" else f"the {system.loss.name} loss"


def _declines_factors(whole: Whole, imputes: bool = False) -> str | None:
    system = whole.system
    if whole.settings.method not in ("auto", "ipf"):
        return f"the method is {whole.settings.method}"
    if not system.loss.proportional:
        return f"the {system.loss.name} loss has no factors"
    if found := _obstacle(system, imputes):
        return f"the problem has {found}"
    if np.isinf(system.cells.weights).any():
        return "the problem has fixed cells"
    if min(system.cells.extremes[0], system.totals.extremes[0]) < 0:
        return "the problem has negative values"
    return None


def _declines_closed_form(whole: Whole) -> str | None:
    return (
        _declines_factors(whole)
        if len(_given_families(whole.system)) == 1
        else "it needs one family of totals"
    )


def _declines_fitting(whole: Whole) -> str | None:
    system = whole.system
    operator = system.operator
    if not is_one_large_table(system):
        return "it needs one large table"
    families = _given_families(system)
    if len(families) < 2 or not all(operator.families[index].is_tensor for index in families):
        return "it needs several families of sums along axes"
    if system.loss.name not in ("entropic", "gras"):
        return f"the factors of the {system.loss.name} loss do not multiply"
    return _declines_factors(whole, imputes=whole.settings.method == "auto" and not system.cells.is_bounded)


def by_factors(
    find_factors: Callable[[System, Settings, Array], Solution | None], whole: Whole
) -> Solution | None:
    system = whole.system
    observed = system.cells.observed
    seed = np.where(system.absent, 0.0, observed) if system.absent.any() else observed
    found = find_factors(system, whole.settings, seed)
    if found is None:
        return None
    if system.absent.any():
        np.copyto(found.cells, np.nan, where=system.absent)

    # Newton's method has the rest to give. It starts at these multipliers, and so takes no step.
    general = cache(partial(whole.solve, system, whole.settings.replace(method="newton"), found.multipliers))
    found.derivative = lambda: general().linearise()
    if find_factors is not _closed_form:
        found.redundancies = lambda: general().redundancies()
    return found


def _closed_form(system: System, settings: Settings, seed: Array) -> Solution | None:
    """Meet one family of disjoint totals s by x = y s / (M y), where each cell takes the ratio of its total.

    Source: Ducellier et al., "Raking mortality rates across cause, population group and geography with
    uncertainty quantification", Supplement 1, section 2, for the entropic loss. It holds for any loss whose
    slope depends only on x / y, since the cells of a total share one multiplier, and so one slope.
    """
    operator = system.operator
    (family,) = _given_families(system)
    span = operator.spans[family]
    wanted = system.totals.observed.copy()
    sums = operator.families[family].matvec(seed, operator.shape)
    findings = []
    if settings.unreachable == "skip":
        is_empty = (sums == 0) & (wanted[span] > 0)
        findings = find(Kind.SKIPPED, is_empty, wanted[span], 0.0, operator.cells + span.start)
        wanted[span][is_empty] = np.nan
    factors = np.where(np.isnan(wanted[span]), 1.0, ratio(wanted[span], sums, 1.0))
    cells = operator.families[family].scale(seed, factors, operator.shape)
    solution = _checked_solution(system, settings, wanted, cells, {family: factors})
    if solution is None:
        return None
    return replace(solution, findings=findings)


def _checked_solution(
    system: System, settings: Settings, wanted: Array, cells: Array, factors: dict[int, Array]
) -> Solution | None:
    """Build the solution, or return None if the cells miss the `wanted` totals.

    The multiplier of a total is minus the weight times the slope of the loss at x / y = its factor.
    """
    operator = system.operator
    given = system.totals.observed
    totals = operator.matvec(cells)
    errors = np.where(np.isnan(wanted), 0.0, np.abs(totals - wanted) / np.maximum(totals, TINY))
    residual = operator.components.reduce(np.maximum, errors)
    if not (residual <= settings.tol).all():
        return None

    multipliers = np.zeros(totals.shape)
    unit_seed = Data(np.ones(1))
    weight = system.cells.weights[:1]
    for family, family_factors in factors.items():
        multipliers[operator.spans[family]] = -system.loss.slope(family_factors, unit_seed) * weight
    # A zero total lies on the boundary, unless the loss lets values pass through zero.
    is_interior = (given != 0) | (system.loss.name == "chi2")
    multipliers = np.where(~np.isnan(given) & is_interior, multipliers, np.nan)

    status = np.zeros(residual.shape, np.int8)
    iterations = np.zeros(residual.shape, np.int32)
    return Solution(cells, totals, multipliers, status, iterations, residual)


def _fit(system: System, settings: Settings, seed: Array) -> Solution | None:
    """Reconcile the totals, and meet them by the proportional fitting of `factors.py`."""
    operator = system.operator
    given = system.totals.observed
    margins = _margins(system, _given_families(system))
    agreed = _reconciled(list(margins.values()))

    def by_total(arrays: list[Array]) -> dict[int, Array]:
        """Take one array on the grid for each margin back to the order of its family's totals."""
        flat = {}
        for index, values in zip(margins, arrays, strict=True):
            flat[index] = operator.families[index].group(values.reshape(-1, 1))
        return flat

    wanted = np.full(given.shape, np.nan)
    for index, totals in by_total(agreed).items():
        wanted[operator.spans[index]] = totals
    if (np.abs(wanted - given) > settings.contradiction_tol * given + ROUNDING * given).any():
        return None

    missing = np.flatnonzero(np.isnan(seed)) if system.cells.extremes[2] else np.zeros(0, int)
    seed = np.array(seed, float, order="C", copy=True if len(missing) else None)
    if len(missing):
        seed[missing] = 0
    table = ScaledTable(seed.reshape(operator.shape), agreed)
    with pooled():
        sweeps, imputed = table.impute(settings, missing) if len(missing) else (table.fit(settings), 0.0)
        if not sweeps:
            return None
        cells = table.product().reshape(-1, 1)
    cells[missing, 0] = imputed
    solution = _checked_solution(system, settings, wanted, cells, by_total(table.factors))
    if solution is None:
        return None

    # The totals that were left out of the fit are checked here.
    possible = np.where(np.isnan(wanted), solution.totals, wanted)
    moves = np.abs(possible - given)
    if (moves > max(settings.contradiction_tol, settings.tol) * given).any():
        return None
    findings = find(Kind.RECONCILED, moves > settings.tol * given, given, possible, operator.cells)
    return replace(solution, iterations=solution.iterations + sweeps, findings=findings)


def _margins(system: System, families: list[int]) -> dict[int, Array]:
    """Give the totals to fit, shaped to broadcast against the grid, in the order that `ScaledTable` needs.

    A family that sums a complete finer one follows from it, and is left out.
    """
    operator = system.operator
    margins = {}
    for index in families:
        given = system.totals.observed[operator.spans[index], 0]
        margins[index] = operator.families[index].broadcast(given)
    complete = [totals for totals in margins.values() if not np.isnan(totals).any()]
    needed = [index for index in families if not any(_is_finer(fine, margins[index]) for fine in complete)]
    # Those that sum over the first axis go last.
    needed.sort(key=lambda index: len(margins[index]) == 1)
    return {index: margins[index] for index in needed}


def _is_finer(fine: Array, coarse: Array) -> bool:
    return fine.size > coarse.size and np.broadcast_shapes(fine.shape, coarse.shape) == fine.shape


def _reconciled(given: list[Array]) -> list[Array]:
    """Make the least chi2 change after which any two families agree on the sums that they share.

    Let p and q be the totals of two families under one shared sum, as they stand, and p0 and q0 as given.
    The least sum of dp**2 / p0 + dq**2 / q0 that makes them agree has, with one multiplier m,

        dp = -m p0,    dq = m q0,    m = (sum(p) - sum(q)) / (sum(p0) + sum(q0)).

    That is an orthogonal projection on a subspace, and taking the pairs in turn converges to the joint one.
    """
    totals = list(given)
    for _ in range(_MOST_ROUNDS):
        largest = 0.0
        for p, q in itertools.combinations(range(len(given)), 2):
            shared_shape = np.minimum(given[p].shape, given[q].shape)
            axes = tuple(np.flatnonzero(shared_shape == 1))
            excess = totals[p].sum(axes, keepdims=True) - totals[q].sum(axes, keepdims=True)
            size = given[p].sum(axes, keepdims=True) + given[q].sum(axes, keepdims=True)
            # A sum over a total that is not given is NaN, and asks for no change.
            multiplier = np.nan_to_num(ratio(excess, size))
            totals[p] = totals[p] - multiplier * given[p]
            totals[q] = totals[q] + multiplier * given[q]
            largest = max(largest, np.abs(multiplier).max())
        if largest < ROUNDING:
            break
    return totals


CLOSED_FORM = Solver("closed form", _declines_closed_form, partial(by_factors, _closed_form))
FITTING = Solver("proportional fitting", _declines_fitting, partial(by_factors, _fit))
