"""The paper's baseline: rake one level after another, from the coarsest, holding the earlier ones hard.

A level is a family of totals, raked as if they were cells. With y its observed values, s the settled totals
above it, and A the matrix that sums the level into those, a stage finds the z that

    minimises the sum of w f(z, y)    subject to A z = s.

The level is then settled at z. The last stage rakes the cells to all the settled totals. The independent
problems of a stage, such as one for each county, are blocks of one operator and are solved together.

Source: Ducellier et al., "Raking mortality rates across cause, population group and geography with
uncertainty quantification", section 2.1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, incidence, take_rows, times
from xrake.core.operators.family import Family
from xrake.core.operators.nesting import count, parents
from xrake.core.operators.operator import Components, Operator
from xrake.core.solution import Solution, Status
from xrake.core.solvers.solver import Solver, Whole
from xrake.core.system import Finding, Kind, Side, System
from xrake.core.uncertainty.derivative import Derivative
from xrake.errors import InputError

_INHERITED_SLACK = 10
"""Each level inherits the residual of the last as a contradiction, so this many times `tol` must pass."""
_TIGHTENING = 100
"""A level is solved this much more tightly than `tol`, so that its residual leaves room for the next."""
_TIGHTEST_TOL = 1e-13
"""The tightening stops here, short of what rounding allows."""

Step = Callable[[Array], None]
"""Carries a change of the totals through one stage, in place."""


@dataclass(frozen=True)
class Chain:
    """The derivative of all the stages, by the chain rule: the `steps` of the levels, and then the `last`."""

    steps: list[Step]
    last: Derivative
    cells: int
    failed: Array
    cause = "method='stagewise'"

    def adjoint(self, weights: Array) -> Array:
        raise InputError("method='stagewise' gives no gradient of a sum. Use the default method.")

    def apply(self, change: Array) -> Array:
        """Compute the change of every entry for a change of the inputs."""
        change = change.copy()
        totals = change[self.cells :]
        for step in self.steps:
            step(totals)
        return self.last.apply(change)


def _declines(whole: Whole) -> str | None:
    return None if whole.settings.method == "stagewise" else "it was not asked for"


def _solve(whole: Whole) -> Solution:
    system = whole.system
    stages = _Stages(whole)
    operator = system.operator
    is_soft = ~np.isnan(system.totals.observed) & (system.totals.weights < np.inf)
    levels = [index for index, span in enumerate(operator.spans) if is_soft[span].any()]
    if any(operator.families[index].codes is None for index in levels):
        raise InputError("method='stagewise' cannot serve soft totals with coefficients. Use method='auto'.")
    # A coarser level has more families below it.
    for level in sorted(levels, key=lambda index: -len(stages.below(index))):
        stages.rake(level)
    return stages.finish()


STAGEWISE = Solver("stagewise", _declines, _solve)


class _Stages:
    """The state between two stages.

    Attributes
    ----------
    settled
        The totals that are hard by now, and NaN for the others.
    hard
        The totals that were hard from the start.
    counts
        For each family, the number of existing cells in each total.
    step_builders
        Each builds one step of the derivative, which costs a factor and is often not wanted.
    solutions
        The solution of each level so far.
    """

    def __init__(self, whole: Whole) -> None:
        self.system = system = whole.system
        self.solve = whole.solve
        settings = whole.settings
        self.operator = system.operator
        self.families = range(len(self.operator.families))
        slack = max(settings.consistency_tol, _INHERITED_SLACK * settings.tol)
        self.settings = settings.replace(method="newton", consistency_tol=slack)
        self.settled = np.where(system.totals.weights == np.inf, system.totals.observed, np.nan)
        self.hard = ~np.isnan(self.settled)
        self.counts = [count(self.operator, index, ~system.absent) for index in self.families]
        self.step_builders: list[Callable[[], Step]] = []
        self.solutions: list[Solution] = []

    def below(self, coarse: int) -> list[int]:
        """List the families that nest in this one."""
        others = [fine for fine in self.families if fine != coarse]
        return [fine for fine in others if parents(self.operator, fine, coarse) is not None]

    def _upward(self, fine: int, coarse: int) -> tuple[sp.csc_array, Array]:
        """Build the matrix that sums one family into another, and mark the coarse totals that it gives in full."""
        parent = parents(self.operator, fine, coarse)
        assert parent is not None
        matrix = incidence(parent[:, None], self.operator.families[coarse].size)
        is_covered = times(matrix, self.counts[fine]) == self.counts[coarse]
        return matrix, is_covered

    def _settle_by_sums(self, coarse: int, fine: int) -> None:
        """Settle the coarse totals that settled fine ones add up to, as a grand total that was not given."""
        source = self.operator.spans[fine]
        span = self.operator.spans[coarse]
        matrix, is_covered = self._upward(fine, coarse)
        sums = times(matrix, self.settled[source])
        known = is_covered & ~np.isnan(sums)
        if known.any():
            self.settled[span] = np.where(known, sums, self.settled[span])
            self.step_builders.append(lambda: partial(_sum_step, matrix, source, span, known))

    def _require_covered(self, level: int, coarse: int) -> None:
        """Raise unless the level adds up to every settled total of a family above it."""
        _, is_covered = self._upward(level, coarse)
        is_settled = ~np.isnan(self.settled[self.operator.spans[coarse]])
        if (is_settled & ~is_covered).any():
            raise InputError(
                "method='stagewise' needs levels that each add up to the one above, which a ragged "
                "hierarchy does not have. Use method='auto'."
            )

    def rake(self, level: int) -> None:
        """Rake one level to the settled totals above it, and settle it."""
        spans = self.operator.spans
        span = spans[level]
        above = [index for index in self.families if level in self.below(index)]
        for coarse in (*above, level):
            for fine in self.below(coarse):
                self._settle_by_sums(coarse, fine)
        for coarse in above:
            self._require_covered(level, coarse)

        cells = self._as_cells(span)
        if not above:
            self.settled[span] = cells.observed
            return
        rows = np.concatenate([np.arange(spans[index].start, spans[index].stop) for index in above])
        infinite = np.full((1, 1), np.inf)
        stage = System(
            operator=self._level_operator(level, above, rows),
            cells=cells,
            totals=Side(self.settled[rows], weights=infinite, lower=-infinite, upper=infinite),
            loss=self.system.loss,
            absent=(self.counts[level] == 0) & np.isnan(cells.observed),
            measure=np.ones((1, 1)),
        )
        tightest = min(self.settings.tol, _TIGHTEST_TOL)
        tol = max(self.settings.tol / _TIGHTENING, tightest)
        solution = self.solve(stage, self.settings.replace(tol=tol), None)

        # The findings take the numbers that their entries have in the whole problem.
        entries = self.operator.cells + np.append(np.arange(span.start, span.stop), rows)
        solution.findings = [
            replace(finding, entries=entries[finding.entries])
            for finding in solution.findings
            if finding.kind not in (Kind.REDUNDANT, Kind.RECONCILED, Kind.UNDETERMINED)
        ]
        self.settled[span] = solution.cells
        self.solutions.append(solution)
        self.step_builders.append(lambda: partial(_stage_step, solution.linearise(), span, rows))

    def _as_cells(self, span: slice) -> Side:
        """Make the totals of a level the cells of a stage. Those that are settled already are fixed."""
        totals = self.system.totals
        is_fixed = ~np.isnan(self.settled[span])
        lower = take_rows(totals.lower, span)
        is_squared = take_rows(totals.is_squared, span)
        if is_squared.any():
            # The later stages could not reach a total over zeros, nor a sign that the loss forbids.
            may_be_nonzero = (self.system.cells.observed != 0) & ~self.system.absent
            is_squared = is_squared & self.operator.holds_any(may_be_nonzero)[span]
            lower = np.where(is_squared & (not self.system.loss.signed), np.maximum(lower, 0), lower)
        return Side(
            observed=np.where(is_fixed, self.settled[span], totals.observed[span]),
            weights=np.where(is_fixed, np.inf, take_rows(totals.weights, span)),
            lower=lower,
            upper=take_rows(totals.upper, span),
            is_squared=is_squared,
        )

    def _level_operator(self, level: int, above: list[int], rows: Array) -> Operator:
        """Build A, which sums a level into the families above it, whose totals are `rows`."""
        operator = self.operator
        families = []
        for index in above:
            family = operator.families[index]
            families.append(Family(family.size, parents(operator, level, index), rank=family.rank))
        components = operator.components
        if components.count > 1:
            of_level = components.totals[operator.spans[level]]
            components = Components(components.count, of_level, components.totals[rows])
        return Operator((operator.families[level].size,), families, components)

    def finish(self) -> Solution:
        """Rake the cells to the settled totals, and join the outcomes of all the stages."""
        # A given total that was replaced by the sum of finer ones comes back, to be checked against them.
        observed = np.where(self.hard, self.system.totals.observed, self.settled)
        totals = replace(self.system.totals, observed=observed, weights=np.full((1, 1), np.inf))
        last = self.solve(replace(self.system, totals=totals), self.settings, None)
        stages = [*self.solutions, last]

        # The earliest failure gives the status.
        status = np.zeros_like(last.status)
        for stage in reversed(stages):
            status = np.where(stage.status != Status.SOLVED, stage.status, status)
        findings = [finding for stage in self.solutions for finding in stage.findings]
        findings += [self._about_given_totals(finding) for finding in last.findings]

        def derivative() -> Derivative:
            steps = [build() for build in self.step_builders]
            return Derivative(Chain(steps, last.linearise(), self.operator.cells, _any_failed(stages)))

        solution = replace(
            last,
            multipliers=np.where(self.system.totals.stated, last.multipliers, np.nan),
            status=status,
            iterations=np.add.reduce([stage.iterations for stage in stages], dtype=np.int32),
            findings=findings,
            derivative=derivative,
        )
        return solution.blank(self.operator.components)

    def _about_given_totals(self, finding: Finding) -> Finding:
        """Report as reconciled or redundant only the totals that were given as hard, not those raked here."""
        if finding.kind not in (Kind.RECONCILED, Kind.REDUNDANT):
            return finding
        return finding.select(self.hard[finding.entries - self.operator.cells, finding.columns])


def _sum_step(matrix: sp.csc_array, source: slice, span: slice, known: Array, change: Array) -> None:
    """Give the totals that were settled by sums the change of those sums."""
    np.copyto(change[span], times(matrix, change[source]), where=known[:, :, None])


def _any_failed(stages: list[Solution]) -> Array:
    return np.logical_or.reduce([stage.linearise().failed for stage in stages])


def _stage_step(derivative: Derivative, span: slice, rows: Array, change: Array) -> None:
    """Replace the change of a level's observed values by that of its raked values."""
    inputs = np.concatenate([change[span], change[rows]])
    change[span] = derivative.apply(inputs)[: span.stop - span.start]
