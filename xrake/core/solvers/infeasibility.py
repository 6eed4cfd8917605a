"""Prove a large problem infeasible early, from the way in which its multipliers run off.

If the totals cannot be met, Newton's multipliers grow along a certificate, and so fall into a few clusters.
Adding up the totals of each cluster, and merging the cells that then lie under the same totals, gives a tiny
problem that is feasible whenever the real one is. Its certificate, repeated over each cluster, is one for the
real problem, against which it is checked. It need not be the one that shows the least change of the totals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xrake.core.arrays import Array, sum_by
from xrake.core.losses import Data
from xrake.core.operators.family import Family
from xrake.core.operators.operator import Operator
from xrake.core.operators.rows import Rows
from xrake.core.presolve.reduced import Reduced
from xrake.core.presolve.terms import Terms
from xrake.core.solvers.certificate import LinearProgram
from xrake.core.system import Kind

_LEAST_CELLS = 20_000
"""A linear program of fewer cells is quick, and finds the least change."""
_MOST_MERGED_CELLS = 4000
_MOST_CLUSTERS = 40
"""These two keep the small program to some milliseconds."""
_BEYOND_ROUNDING = 1e-3
"""Totals that conflict by less than this share may be rounded, and then the least change is worth finding."""


def refute(reduced: Reduced, multipliers: Array, running: Array) -> Array:
    """Record that the problem is infeasible, if the multipliers show it; return whether they do."""
    rows = reduced.rows
    refuted = np.zeros(running.shape, bool)
    if (
        rows.cells < _LEAST_CELLS
        or running.size > 1
        or not rows.is_plain
        or not np.isfinite(multipliers).all()
    ):
        return refuted
    program = LinearProgram(reduced, running)
    clusters, families = _clusters(rows, multipliers[:, 0], program)
    if not families:
        return refuted
    found = LinearProgram(_merged(reduced, program, clusters, families), running).solve(largest=True)
    if found is None:
        return refuted

    # A total in no cluster reads the zero at the end.
    certificate = program.certificate_of(np.append(found.multipliers, 0.0)[clusters, None])
    share = program.least_share(certificate)
    refuted = share > max(_BEYOND_ROUNDING, reduced.settings.consistency_tol)
    program.note(Kind.FAR_OUT_OF_REACH, certificate, share, refuted)
    return refuted


def _clusters(
    rows: Rows, multipliers: Array, program: LinearProgram
) -> tuple[Array, list[tuple[slice, int]]]:
    """Cut each family's totals at the widest gaps between their multipliers.

    Return the cluster of each total or -1, and the rows and the number of clusters of each family that has any.
    """
    binds = program.binds[:, 0]
    spans = [span for span in rows.spans if binds[span].any()]
    most = min(_MOST_CLUSTERS, int(_MOST_MERGED_CELLS ** (1 / max(len(spans), 1))))
    clusters = np.full(rows.count, -1)
    families = []
    for span in spans if most > 1 else []:
        members = span.start + np.flatnonzero(binds[span])
        members = members[np.argsort(multipliers[members])]
        gaps = np.diff(multipliers[members])
        is_cut = np.zeros(len(members), bool)
        is_cut[1 + np.argsort(-gaps)[: most - 1]] = True
        clusters[members] = clusters.max() + 1 + is_cut.cumsum()
        families.append((span, 1 + int(is_cut.sum())))
    return clusters, families


def _merged(
    reduced: Reduced, program: LinearProgram, clusters: Array, families: list[tuple[slice, int]]
) -> Reduced:
    """Build the problem whose totals are the clusters."""
    rows = reduced.rows
    # Each cell's number has a digit for each family: 0 under none of its totals, and else its cluster from 1.
    digits = np.zeros((rows.count, 1))
    radices = [count + 1 for _, count in families]
    first = 0
    for place, (span, count) in enumerate(families):
        digits[span, 0] = np.where(clusters[span] < 0, 0, clusters[span] - first + 1) * np.prod(
            radices[:place]
        )
        first += count
    numbers = rows.rmatvec(digits)[:, 0].astype(int)
    is_used = np.bincount(numbers) > 0
    merged_cell = (is_used.cumsum() - 1)[numbers]
    codes = np.unravel_index(np.flatnonzero(is_used), radices, order="F")
    shape = (len(codes[0]),)
    operator = Operator(
        shape, [Family(count, of_cell - 1) for (_, count), of_cell in zip(families, codes, strict=True)]
    )

    def added(terms: Terms, low: Array, high: Array, groups: Array, size: int) -> Terms:
        low, high, y = (
            sum_by(groups, np.broadcast_to(values, low.shape), size) for values in (low, high, terms.data.y)
        )
        unobserved = np.zeros(y.shape, bool)
        return Terms(Data(y), np.zeros((1, 1)), unobserved, low, high, ~unobserved, terms.boxed)

    cells = added(reduced.cells, reduced.cells.low, reduced.cells.high, merged_cell, shape[0])
    totals = added(reduced.totals, program.low, program.high, clusters, first)
    active = np.ones((first, 1), bool)
    system = replace(reduced.system, operator=operator)
    return Reduced(system, reduced.settings, Rows(operator, active[:, 0]), cells, totals, active, totals.low)
