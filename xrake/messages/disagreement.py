"""Look for the mistake behind hard totals that contradict each other."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from xrake.advice import keyword
from xrake.assembly.assemble import Model
from xrake.checks.held import LET_ZEROS_MOVE
from xrake.core.arrays import Array, ratio
from xrake.core.kernels.dispatch import connected_components
from xrake.core.system import Finding
from xrake.labels import text
from xrake.messages.trials import Trials, feasible

_DIFFERENT = 1e-9
"""Two sums that differ by less than this share agree."""

_MOST_PAIRS = 12
"""So many pairs of families are compared, since each takes a pass over the cells."""

_STANDS_OUT = 3.0
"""A total looks mistyped if it is this many times further from its cells than is usual, and than once corrected."""


def _worst_problem(model: Model, found: Finding) -> tuple[int, Array]:
    """The column of a finding's first entry, and the finding's rows there."""
    column = found.columns[0]
    return column, found.entries[found.columns == column] - model.system.operator.cells


def differing_sums(model: Model, found: Finding) -> list[str]:
    """Give the sums of two families that hold the same cells and disagree, and the total that looks mistyped."""
    operator = model.system.operator
    column, rows = _worst_problem(model, found)
    involved = [
        number
        for number, span in enumerate(operator.spans)
        if operator.families[number].codes is not None and ((rows >= span.start) & (rows < span.stop)).any()
    ]
    for first, second in itertools.islice(itertools.combinations(involved, 2), _MOST_PAIRS):
        if lines := _compare(model, column, rows, first, second, Trials(model, found)):
            return lines
    return []


def _column(values: Array, column: int, length: int) -> Array:
    return np.broadcast_to(values[:, column % values.shape[1]], length)


def _compare(model: Model, column: int, rows: Array, first: int, second: int, trials: Trials) -> list[str]:
    """Find the hard totals of two families that hold the same cells, and word their sums if those differ."""
    operator = model.system.operator
    totals = model.system.totals
    given = _column(totals.observed, column, operator.totals)
    is_hard = ~np.isnan(given) & (_column(totals.weights, column, operator.totals) == np.inf)

    # Each cell is an edge between its two totals. A cell that lacks one leads to the ground, the last node.
    ground = operator.totals
    ends = []
    for number in (first, second):
        codes = np.broadcast_to(np.asarray(operator.families[number].codes), operator.shape).ravel()
        row = codes + operator.spans[number].start
        ends.append(np.where((codes >= 0) & is_hard[row], row, ground))
    island = connected_components(ends[0], ends[1], ground + 1)

    spans = [operator.spans[first], operator.spans[second]]
    in_pair = [row for row in rows[: text.SHOWN] if any(span.start <= row < span.stop for span in spans)]
    for row in in_pair:
        sides = [span.start + np.flatnonzero(island[span] == island[row]) for span in spans]
        # A total that only its bounds have fixed is alone on its island.
        if not all(len(side) for side in sides):
            continue
        sums = [given[side].sum() for side in sides]
        if island[row] == island[ground] or np.isclose(sums[0], sums[1], rtol=_DIFFERENT, atol=0):
            continue
        if any((_column(model.scales.totals, column, operator.totals)[side] != 1).any() for side in sides):
            continue
        names = [_name(model, side, span, column) for side, span in zip(sides, spans, strict=True)]
        heading = (
            f"Over the same cells, {names[0]} add up to {text.number(sums[0])}, but {names[1]} to "
            f"{text.number(sums[1])}."
        )
        return [heading, *_mistyped(model, trials, column, sides, given)]
    return []


def _name(model: Model, side: Array, span: slice, column: int) -> str:
    entries = model.entries
    found = entries.margin_of(side[0] + entries.grid.cells)
    is_whole = len(side) == span.stop - span.start and model.system.batch == 1
    if found is not None and is_whole:
        return f"the totals of {found[0].target.what}"
    return f"the {len(side)} totals from {entries.name(side[0] + entries.grid.cells, column)} on"


def _mistyped(model: Model, trials: Trials, column: int, sides: list[Array], given: Array) -> list[str]:
    """Name the one total that would fit its cells far better if it alone took up the difference."""
    operator = model.system.operator
    observed = np.nan_to_num(_column(model.system.cells.observed, column, operator.cells))
    seen = operator.matvec(observed[:, None].astype(float))[:, 0]
    candidates = []
    for side, other in (sides, sides[::-1]):
        corrected = given[side] + given[other].sum() - given[side].sum()
        expected = seen[side] * ratio(given[other].sum(), seen[side].sum())
        with np.errstate(all="ignore"):
            before = np.abs(np.log(given[side] / expected))
            after = np.abs(np.log(corrected / expected))
        is_usable = np.isfinite(before + after)
        if len(side) < 2 or not is_usable.any():
            continue
        usual = np.median(before[np.isfinite(before)]) if len(side) > 2 else 0.0
        fits_better = is_usable & (before > _STANDS_OUT * np.maximum(after, usual))
        for place in np.argsort(-np.where(is_usable, before - after, -np.inf))[: text.SHOWN]:
            is_slip = _is_slip(given[side[place]], corrected[place])
            if is_usable[place] and (is_slip or fits_better[place]) and before[place] > after[place]:
                rank = (bool(is_slip and fits_better[place]), before[place] - after[place])
                candidates.append((rank, side[place], corrected[place]))
    if not candidates:
        return []
    _, row, corrected = max(candidates)
    if not trials.with_total(row, corrected):
        return []
    name = model.entries.name(row + operator.cells, column)
    return [
        f"{name} looks mistyped: it is {text.number(given[row])}, and {text.number(corrected)} would fit."
    ]


def _is_slip(typed: float, meant: float) -> bool:
    """Whether two numbers differ only in the place of the point, or in the order of their digits."""
    digits = [text.number(value).replace(".", "").strip("0") for value in (typed, meant)]
    return sorted(digits[0]) == sorted(digits[1])


def cells_in_the_way(model: Model, found: Finding) -> list[str]:
    """Say which cells cannot move, where the totals may agree but for those."""
    column, rows = _worst_problem(model, found)
    system = model.system
    operator = system.operator
    chosen = np.zeros((operator.totals, 1), bool)
    chosen[rows] = True
    under = operator.reaches(chosen)[:, 0]
    observed = _column(system.cells.observed, column, operator.cells)
    zeros = np.count_nonzero(under & (observed == 0)) if system.loss.degree != 2 else 0
    absent = np.count_nonzero(under & _column(system.absent, column, operator.cells))
    lines = []
    trials = Trials(model, found)
    if zeros and trials.without_zeros():
        lines.append(
            f"The data's zeros are the cause: {zeros:,} cells under these totals are zero, and the "
            f"{system.loss.name} loss keeps them so. Give those that could be positive a small value, or pass "
            f"{keyword('loss', 'quadratic')} with {keyword('lower', 0)}."
        )
    elif model.entries.aligned.is_sparse:
        lines.append("The zeros that the sparse array leaves out may be the cause, since they stay zero.")
    if absent and trials.with_imputed_cells():
        lines.append(
            f"{absent:,} cells under these totals are NaN or absent, and count as zero. If they are unknown, pass "
            f"{keyword('missing', 'impute')}."
        )
    return lines


def soft_zeros_in_the_way(model: Model, findings: list[Finding]) -> list[str]:
    """Name the soft totals of 0 that the loss holds, in the problems that can be solved without them."""
    system = model.system
    operator = system.operator
    totals = system.totals
    is_held = (totals.observed == 0) & (totals.weights < np.inf) & ~totals.is_squared
    failures = [found for found in findings if found.kind.is_infeasible and found.samples is None]
    if not is_held.any() or system.loss.degree == 2 or not failures:
        return []
    is_named = np.zeros((operator.cells + operator.totals, system.batch), bool)
    for found in failures:
        is_named[found.entries, found.columns] = True
    cells = is_named[: operator.cells] | operator.reaches(is_named[operator.cells :])
    is_held &= operator.holds_any(cells & (system.cells.observed != 0) & ~system.absent)
    columns = np.flatnonzero(is_held.any(axis=0))
    if not len(columns):
        return []

    freed = replace(system, totals=replace(totals, observed=np.where(is_held, np.nan, totals.observed)))
    is_feasible = feasible(model, freed.columns(columns))
    is_held[:, columns] &= is_feasible[operator.components.totals]
    if not is_held.any():
        return []
    return [
        f"The {system.loss.name} loss holds a soft total of 0 exactly, and the other totals can be met without these: "
        f"{model.entries.names(is_held, None, operator.cells)}. {LET_ZEROS_MOVE}"
    ]
