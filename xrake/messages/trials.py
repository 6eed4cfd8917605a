"""Try a supposed cause of an infeasibility, so that it is named only where it holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xrake.assembly.assemble import Model
from xrake.core import plan
from xrake.core.arrays import Array
from xrake.core.losses import find_loss
from xrake.core.solution import Status
from xrake.core.system import Finding, Settings, System

_SMALL = 0.01
"""A zero is tried at this share of the mean cell."""


def feasible(model: Model, system: System, tolerance: float | None = None) -> Array:
    """Mark the problems of a changed system that are not shown to be infeasible, by (component, column)."""
    options = model.entries.aligned.options
    settings = Settings(consistency_tol=tolerance or options.consistency_tol, unreachable=options.unreachable)
    with np.errstate(all="ignore"):
        return plan.solve(system, settings).status != Status.INFEASIBLE


class Trials:
    """Changes to the problem in which a finding's first total lies. Each says whether that makes it feasible."""

    def __init__(self, model: Model, found: Finding) -> None:
        self.model = model
        self.system = model.system.columns(found.columns[:1])
        operator = self.system.operator
        owners = np.broadcast_to(operator.components.totals, operator.totals)
        self.component = owners[found.entries[0] - operator.cells]

    def _helps(self, **changes: object) -> bool:
        return bool(feasible(self.model, replace(self.system, **changes))[self.component, 0])  # type: ignore[arg-type]

    def with_total(self, row: int, value: float) -> bool:
        observed = self.system.totals.observed.copy()
        observed[row] = value
        return self._helps(totals=replace(self.system.totals, observed=observed))

    def with_tolerance(self, tolerance: float) -> bool:
        return bool(feasible(self.model, self.system, tolerance)[self.component, 0])

    def with_soft(self, rows: Array) -> bool:
        totals = self.system.totals
        weights = np.where(rows[:, None], 1.0, totals.weights)
        return self._helps(
            totals=replace(totals, weights=weights, is_squared=totals.is_squared | rows[:, None])
        )

    def without_zeros(self) -> bool:
        cells = self.system.cells
        is_zero = cells.observed == 0
        small = _SMALL * np.nanmean(np.abs(cells.observed))
        return self._helps(cells=replace(cells, observed=np.where(is_zero, small, cells.observed)))

    def with_imputed_cells(self) -> bool:
        return self.system.smoothing is None and self._helps(absent=np.zeros((1, 1), bool))

    def with_either_sign(self) -> bool:
        return self._helps(loss=find_loss("chi2"))
