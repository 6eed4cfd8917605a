"""A system after presolve, with the one scale by which every later step measures a total or a cell."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from xrake.core.arrays import Array, ratio
from xrake.core.losses import Values
from xrake.core.operators.rows import Rows
from xrake.core.presolve.terms import Terms
from xrake.core.system import Finding, Kind, Settings, System, find


@dataclass
class Reduced:
    """What is left to solve. `totals` and the masks cover only the rows in `rows`.

    Attributes
    ----------
    active
        The totals that still constrain something.
    given
        The hard totals before they were reconciled.
    on_edge
        The totals that are met only with all their cells at the end of their range.
    """

    system: System
    settings: Settings
    rows: Rows
    cells: Terms
    totals: Terms
    active: Array
    given: Array
    findings: list[Finding] = field(default_factory=list)
    on_edge: Array = field(default_factory=lambda: np.zeros((1, 1), bool))

    def note(self, kind: Kind, mask: Array, given: Values, possible: Values) -> None:
        """Record a finding about the masked rows."""
        for found in find(kind, mask, given, possible):
            entries = self.rows.index[found.entries] + self.rows.cells
            self.findings.append(replace(found, entries=entries))

    def copy(self) -> Reduced:
        """A copy in which terms may be fixed, and totals dropped, without changing this one."""
        return replace(
            self,
            cells=replace(self.cells),
            totals=replace(self.totals),
            active=self.active.copy(),
            findings=list(self.findings),
        )

    def columns(self, columns: Array | slice) -> Reduced:
        """Some problems of the batch, without their findings."""
        return Reduced(
            self.system.columns(columns),
            self.settings,
            self.rows,
            self.cells.columns(columns),
            self.totals.columns(columns),
            self.active[:, columns],
            self.given[:, columns],
        )

    @property
    def infeasible(self) -> Array:
        """Which problems are known to have no solution, by component and column."""
        components = self.system.operator.components
        failed = np.zeros((components.count, self.system.batch), bool)
        for found in self.findings:
            if not found.kind.is_infeasible:
                continue
            if components.count == 1:
                failed[0, found.columns] = True
            else:
                owners = np.concatenate([components.cells, components.totals])
                failed[owners[found.entries], found.columns] = True
        return failed

    @property
    def is_unsigned(self) -> bool:
        """Whether every total is a plain sum of cells that cannot be negative."""
        return self.rows.is_plain and self.cells.low.min(initial=0) >= 0

    @cached_property
    def weight_range(self) -> float:
        """The ratio of the greatest finite weight to the least."""
        values = [side.inverse_weights for side in (self.cells, self.totals)]
        largest = max(side[side < np.inf].max(initial=0) for side in values)
        least = min(side[side > 0].min(initial=np.inf) for side in values)
        return float(largest / least)

    @cached_property
    def total_scale(self) -> Array:
        """The size of each total, which is never zero.

        It is the given value, unless cells of both signs may cancel in it. Then, and for a total of zero,
        it is the size of the observed cells, or failing that of the totals that share cells with it. A
        loss that shifts its cells moves tiny ones as far as any, so under it a soft total is no smaller than that.
        """
        rows = self.rows
        totals = self.totals
        nearest = np.abs(np.clip(totals.data.y, totals.low, totals.high))
        nearest = np.where(totals.fixed & (self.given == 0), 0.0, nearest)
        observed = rows.abs_matvec(np.abs(self.cells.data.y))
        may_cancel = not rows.is_plain or self.cells.data.y.min(initial=0) < 0
        scale = np.maximum(nearest, observed) if may_cancel else np.where(nearest > 0, nearest, observed)
        if not scale.all():
            scale = np.where(scale > 0, scale, rows.abs_matvec(self._least_share(scale)))
        scale = np.where(scale > 0, scale, 1.0)
        if self.system.loss.degree == 2 and self.system.smoothing is None and not totals.fixed.all():
            scale = np.where(totals.fixed, scale, np.maximum(scale, self._shifts(scale)))
        return scale

    def _shifts(self, scale: Array) -> Array:
        """How far the cells of each total would move, under the force that moves the totals around it by their size."""
        rows = self.rows
        compliance = np.where(self.cells.fixed | self.cells.unobserved, 0.0, self.cells.inverse_weights)
        of_rows = rows.abs_matvec(compliance, 2) + np.where(
            self.totals.unobserved, 0.0, self.totals.inverse_weights
        )
        norms = rows.norms
        forces = ratio(
            rows.abs_rmatvec(self.active * scale / norms**2),
            rows.abs_rmatvec(self.active * of_rows / norms**3),
        )
        return rows.abs_matvec(compliance * forces)

    @cached_property
    def cell_scale(self) -> Array:
        """The size of each cell: its observation, between its share and the whole of its smallest total."""
        whole = self.rows.least(self.total_scale, power=1)
        observed = np.minimum(np.abs(self.cells.data.y), whole)
        return np.maximum(observed, self._least_share(self.total_scale))

    def _least_share(self, scale: Array) -> Array:
        """For each cell, the least that it would hold if one of its nonzero totals were shared evenly."""
        rows = self.rows
        share = ratio(scale, rows.abs_matvec(np.ones((rows.cells, 1))))
        least = rows.least(np.where(share > 0, share, np.inf))
        largest = rows.components.reduce(np.maximum, share)
        largest = np.where(largest > 0, largest, 1.0)
        return np.where(least < np.inf, least, largest[rows.components.cells])
