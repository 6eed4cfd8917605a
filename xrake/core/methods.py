"""Choose how a system is solved, from its structure and the settings."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array
from xrake.core.closed import closed_form
from xrake.core.solve import solve
from xrake.core.stagewise import stagewise
from xrake.core.system import Settings, Solution, System
from xrake.errors import InputError


def solve_chunk(system: System, settings: Settings, start: Array | None = None) -> Solution:
    """Solve by the method asked for. A shortcut that fails hands over to the general path."""
    if settings.method == "stagewise":
        return stagewise(system, settings)
    if settings.method == "ipf":
        _require_proportional(system)
    found = None if settings.method == "newton" else _shortcut(system, settings)
    if found is None:
        return solve(system, settings, start)
    if system.absent.any():
        np.copyto(found.cells, np.nan, where=system.absent)
    multipliers = found.multipliers
    found.derivative = lambda: solve(system, settings.replace(method="newton"), multipliers).derivative()
    return found


def _given_families(system: System) -> list[int]:
    given = ~np.isnan(system.totals.observed)
    return [index for index, span in enumerate(system.operator.spans) if given[span].any()]


def _obstacle(system: System) -> str | None:
    """What keeps the solution from being the cells times one factor for each total."""
    cells, totals = system.cells, system.totals
    if (~np.isnan(totals.observed) & (totals.weights < np.inf)).any():
        return "soft totals"
    if cells.is_bounded or totals.is_bounded:
        return "bounds"
    if any(system.operator.families[index].codes is None for index in _given_families(system)):
        return "coefficients"
    finite = np.where(cells.weights < np.inf, cells.weights, np.nan)
    if (np.fmin.reduce(finite, axis=0) < np.fmax.reduce(finite, axis=0)).any():
        return "unequal weights"
    return None


def _require_proportional(system: System) -> None:
    obstacle = _obstacle(system) if system.loss.name == "entropic" else f"the {system.loss.name} loss"
    if obstacle is None and (np.isnan(system.cells.observed) & ~system.absent).any():
        obstacle = "missing cells"
    if obstacle:
        raise InputError(
            f"method='ipf' cannot serve a problem with {obstacle}. Use method='newton' or 'auto'."
        )


def _shortcut(system: System, settings: Settings) -> Solution | None:
    loss, weights = system.loss, system.cells.weights[:1]
    if not loss.proportional or _obstacle(system) or np.isinf(system.cells.weights).any():
        return None
    seed = system.cells.observed
    if system.absent.any():
        seed = np.where(system.absent, 0.0, seed)
    families = _given_families(system)
    if len(families) != 1 or (system.totals.observed < 0).any() or (loss.signed and not seed.min() >= 0):
        return None
    return closed_form(system, settings, families[0], seed, weights)
