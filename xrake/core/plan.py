"""Choose how a system is solved, from its structure and the settings."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np

from xrake.core.arrays import Array
from xrake.core.reductions.split import solve_split
from xrake.core.solvers.iterations import solve
from xrake.core.solvers.scaling import closed_form, scale, suits_scaling
from xrake.core.solvers.stagewise import stagewise
from xrake.core.system import Settings, Solution, System
from xrake.errors import InputError


def solve_chunk(system: System, settings: Settings, start: Array | None = None) -> Solution:
    """Solve by the method asked for. A shortcut that fails hands over to the general path."""
    if system.couplings:
        first, *others = system.couplings
        return first.solve(
            replace(system, couplings=tuple(others)), settings, partial(solve_chunk, settings=settings)
        )
    if system.operator.is_split:
        return solve_split(system, settings, partial(solve_chunk, settings=settings, start=start))
    if settings.method == "stagewise":
        return stagewise(system, settings)
    if settings.method == "ipf":
        _require_proportional(system)
    return shortcut(system, settings) or solve(system, settings, start)


def shortcut(system: System, settings: Settings) -> Solution | None:
    """Solve by one factor for each total, where the structure allows it and it succeeds."""
    if system.couplings:
        return None
    cells = system.cells
    families = _given_families(system)
    has_closed_form = len(families) == 1
    if settings.method not in ("auto", "ipf") or not (has_closed_form or suits_scaling(system, families)):
        return None
    if not system.loss.proportional or _obstacle(system) or np.isinf(cells.weights).any():
        return None
    if min(cells.extremes[0], system.totals.extremes[0]) < 0:
        return None

    seed = np.where(system.absent, 0.0, cells.observed) if system.absent.any() else cells.observed
    if has_closed_form:
        found = closed_form(system, settings, families[0], seed)
    else:
        found = scale(system, settings, families, seed)
    if found is None:
        return None
    if system.absent.any():
        np.copyto(found.cells, np.nan, where=system.absent)

    # The general path has the rest to give. It starts at these multipliers, and so takes no step.
    general = cache(partial(solve, system, settings.replace(method="newton"), found.multipliers))
    found.derivative = lambda: general().linearise()
    if not has_closed_form:
        found.redundancies = lambda: general().redundancies()
    return found


def _given_families(system: System) -> list[int]:
    given = ~np.isnan(system.totals.observed)
    return [index for index, span in enumerate(system.operator.spans) if given[span].any()]


def _obstacle(system: System) -> str | None:
    """What keeps the solution from being the cells times one factor for each total."""
    cells = system.cells
    totals = system.totals
    if (~np.isnan(totals.observed) & (totals.weights < np.inf)).any():
        return "soft totals"
    # Scaling keeps values at zero or more, so lower=0 never binds.
    may_bind = cells.is_bounded and ((cells.lower > 0).any() or (cells.upper < np.inf).any())
    if totals.is_bounded or may_bind:
        return "bounds"
    if any(system.operator.families[index].codes is None for index in _given_families(system)):
        return "coefficients"
    finite = np.where(cells.weights < np.inf, cells.weights, np.nan)
    if (np.fmin.reduce(finite, axis=0) < np.fmax.reduce(finite, axis=0)).any():
        return "unequal weights"
    _, _, has_nan = cells.extremes
    if has_nan and (np.isnan(cells.observed) & ~system.absent).any():
        return "missing cells"
    return None


def _require_proportional(system: System) -> None:
    obstacle = _obstacle(system) if system.loss.name == "entropic" else f"the {system.loss.name} loss"
    if obstacle:
        raise InputError(
            f"method='ipf' cannot serve a problem with {obstacle}. Use method='newton' or 'auto'."
        )
