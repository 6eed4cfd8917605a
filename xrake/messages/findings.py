"""Put the findings of the core into words, with labels and numbers. `remedies` gives the ways out.

A total whose label on a batch dim is unmatched belongs to no problem, so the core cannot report it. It is found here.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from xrake.advice import keyword
from xrake.assembly.assemble import Model
from xrake.core.arrays import largest_first
from xrake.core.system import Finding, Kind
from xrake.errors import ConvergenceError, InfeasibleError, RakeError
from xrake.labels import text
from xrake.layout.aligned import Aligned
from xrake.messages import disagreement
from xrake.messages.remedies import as_shares, remedies
from xrake.options import Request

HEADINGS = {
    Kind.OUTSIDE_BOUNDS: "Values cannot move inside their bounds",
    Kind.UNREACHABLE: "Nonzero totals lie over only zeros or no cells",
    Kind.OUT_OF_REACH: "Totals are out of reach of their cells' signs, zeros, fixed values and bounds",
    Kind.NOT_THE_SUM: "Hard totals contradict the finer hard totals that they sum",
    Kind.CONTRADICTION: "Hard totals contradict each other",
    Kind.JOINTLY_OUT_OF_REACH: "Totals cannot all be met together, given their cells' signs, zeros and bounds",
    Kind.FAR_OUT_OF_REACH: "Totals cannot all be met together, given their cells' signs, zeros and bounds",
    Kind.NOT_CONVERGED: "The solver did not converge; the totals furthest off are",
    Kind.OUT_OF_STEPS: "The solver did not converge in the steps allowed; the totals furthest off are",
    Kind.ILL_CONDITIONED: "The derivative at the solution is too ill-conditioned to compute, at",
    Kind.UNSETTLED: "Generalised least squares did not settle which bounds hold, in the problem of",
    Kind.REDUNDANT: "Redundant totals, which share a sum with others and may all stay",
    Kind.RECONCILED: "Totals that were reconciled",
    Kind.SKIPPED: "Totals over only zeros or no cells, which were skipped",
    Kind.SPREAD: "Totals over only zeros, which were spread",
    Kind.UNDETERMINED: "The totals do not determine these missing cells, which stay NaN",
}
_GIVEN = " is {given}"
_NUMBERS = {
    Kind.OUTSIDE_BOUNDS: " is {given}; the nearest value within its bounds is {possible}",
    Kind.OUT_OF_REACH: " is {given}; the nearest reachable value is {possible}",
    Kind.NOT_THE_SUM: " is {given}, but its parts add up to {possible}",
    Kind.CONTRADICTION: " is {given}, and would have to be {possible}",
    Kind.JOINTLY_OUT_OF_REACH: " is {given}, and would have to be {possible}",
    Kind.FAR_OUT_OF_REACH: " is {given}, and would have to be {possible}",
    Kind.NOT_CONVERGED: " should be {given}, and reached {possible}",
    Kind.OUT_OF_STEPS: " should be {given}, and reached {possible}",
    Kind.ILL_CONDITIONED: "",
    Kind.UNSETTLED: "",
    Kind.RECONCILED: " went from {given} to {possible}",
    Kind.UNDETERMINED: "",
}


_Labels = tuple[tuple[str, ...], Any]
"""The names of some unmatched labels, and a NumPy or dask array that says which hold a nonzero total."""

Unmatched = list[_Labels]
"""The unmatched labels of each margin on each batch dim."""


def find_unmatched(aligned: Aligned) -> Unmatched:
    """Find the unmatched labels. Lazy totals are not computed."""
    found: Unmatched = []
    for target in aligned.margins:
        for dim in aligned.batch:
            axis = target.axes[dim]
            matched = target.kept[dim]
            if (matched >= 0).sum() >= axis.size:
                continue
            unmatched = np.setdiff1d(np.arange(axis.size), matched)
            names = tuple(f"{target.what} at {dim}={text.label(label)}" for label in axis.label(unmatched))
            totals = target.values.isel({dim: unmatched})
            is_nonzero = totals.fillna(0) != 0
            other_dims = [other for other in totals.dims if other != dim]
            found.append((names, is_nonzero.any(other_dims).data))
    return found


def unmatched_names(unmatched: Iterable[_Labels]) -> list[str]:
    """Name the unmatched labels that hold a nonzero total."""
    found = []
    for names, flags in unmatched:
        for name, is_nonzero in zip(names, np.asarray(flags), strict=True):
            if is_nonzero:
                found.append(name)
    return found


def refuse_unmatched(unmatched: Unmatched) -> None:
    """Raise if an unmatched label holds a nonzero total."""
    names = unmatched_names(unmatched)
    if names:
        raise InfeasibleError(word_unmatched(names))


def merge(findings: Iterable[Finding], kind: Kind) -> Finding | None:
    """All the findings of one kind, each entry once, the largest relative change first."""
    chosen = [found for found in findings if found.kind == kind]
    if not chosen:
        return None
    # What is wrong with the mean of the samples is wrong with all of them.
    chosen = [found for found in chosen if found.samples is None] or chosen
    samples = [found.samples for found in chosen if found.samples is not None]
    whole = Finding(
        kind,
        entries=np.concatenate([found.entries for found in chosen]),
        columns=np.concatenate([found.columns for found in chosen]),
        given=np.concatenate([found.given for found in chosen]),
        possible=np.concatenate([found.possible for found in chosen]),
        samples=np.concatenate(samples) if samples else None,
    )
    order = largest_first(whole.shares, len(whole.entries))
    keys = whole.entries * (whole.columns.max() + 1) + whole.columns
    _, first = np.unique(keys[order], return_index=True)
    return whole.select(order[np.sort(first)])


def lines(model: Model, found: Finding, limit: int) -> list[str]:
    """One line for each of the first entries of a finding."""
    entries = model.entries
    found = found.select(slice(limit))
    scales = model.scales.of(found.entries, found.columns, entries.grid.cells)
    out = []
    for number, (entry, column) in enumerate(zip(found.entries, found.columns, strict=True)):
        offset = entries.offset_of(entry, column)
        given = text.number(found.given[number] / scales[number] + offset)
        possible = text.number(found.possible[number] / scales[number] + offset)
        pattern = _NUMBERS.get(found.kind, _GIVEN)
        if given == possible and pattern.startswith((" is", " went")):
            pattern = _GIVEN
        row = entry - entries.grid.cells
        if row >= 0 and np.isnan(model.system.totals.observed[row, column]):
            pattern = pattern.replace(" is ", " is bounded at ", 1)
        sample = "" if found.samples is None else entries.sample(found.samples[number])
        out.append(entries.name(entry, column) + sample + pattern.format(given=given, possible=possible))
    return out


def paragraph(model: Model, found: Finding, request: Request) -> str:
    shown = text.listing(lines(model, found, text.SHOWN), len(found.entries), "\n  ")
    sums = []
    causes = []
    if found.kind == Kind.CONTRADICTION:
        sums = disagreement.differing_sums(model, found)
        # No single total is mistyped if they are all percentages.
        sums = sums[:1] if as_shares(model, found) else sums
        causes = [] if sums else disagreement.cells_in_the_way(model, found)
    return "\n".join(
        [*sums, f"{HEADINGS[found.kind]}:\n  {shown}", *causes, *remedies(model, found, request)]
    )


def failure(model: Model, findings: list[Finding], request: Request) -> RakeError:
    """The error for a solve that failed."""
    kinds = {found.kind for found in findings}
    if Kind.OUTSIDE_BOUNDS in kinds:
        kinds = {Kind.OUTSIDE_BOUNDS}
    elif {Kind.UNREACHABLE, Kind.OUT_OF_REACH} & kinds:
        # A total out of reach also contradicts its neighbours, which would only distract.
        kinds.discard(Kind.CONTRADICTION)
    infeasible = [kind for kind in Kind if kind in kinds and kind.is_infeasible]
    shown = infeasible or [kind for kind in Kind if kind.is_unsolved]
    merged = [merge(findings, kind) for kind in shown]
    every_line = "\n".join(paragraph(model, found, request) for found in merged if found).split("\n")
    # Advice that several findings share is given once, at the end.
    message = "\n".join(reversed(dict.fromkeys(reversed(every_line))))
    if not infeasible:
        return ConvergenceError(message)
    return InfeasibleError("\n".join([*disagreement.soft_zeros_in_the_way(model, findings), message]))


def word_unmatched(names: list[str]) -> str:
    """Describe the totals whose label the data lacks."""
    shown = text.listing(names[: text.SHOWN], len(names), "\n  ")
    remedy = f"The data lacks those labels. Pass {keyword('unreachable', 'skip')} to leave them out."
    return f"{HEADINGS[Kind.UNREACHABLE]}:\n  {shown}\n{remedy}"
