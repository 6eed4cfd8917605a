"""An overall factor between a margin and its cells that betrays a slip.

A seed may be on any scale, so a large factor alone is no doubt. One is doubted if it is a count that the labels
give, or if the units promise that there is none. Rates that add up under one shared measure, and that the call takes
as a mean, are off by such a count.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from xrake.advice import argument, keyword, on_the_margin
from xrake.cf import periods, units
from xrake.checks.check import Check, is_lazy, sample
from xrake.checks.ledger import Account
from xrake.core.arrays import Array
from xrake.doubt import Doubt
from xrake.labels.axes import Axis, is_space_time_or_sample
from xrake.layout.layout import Layout
from xrake.layout.shares import WHOLES
from xrake.layout.targets import Target

FEWEST = 4
"""With fewer cells under a total than this, a sum and a mean are too alike to tell apart."""
NEAR = 0.15
"""A factor within this share of a count, or of its inverse, is taken for it."""
_SAME_UNITS = 10.0
"""Totals in the data's own units are not this many times its sums, nor the reverse."""
_CONVERTED = 3.0
"""The same for totals that have been converted."""
_CANCELS = 0.99
"""A sum below this share of the sum of its sizes has both signs, and its ratio to another means nothing."""
_FARTHEST = 1e300
"""Beyond this a factor or its inverse is no float."""
_WHOLE_RTOL = 0.03
_SAMPLE = 256
_EXPLAINED = (
    Doubt.ATTRIBUTES_DISAGREE | Doubt.BLOCK_ON_ONE_CELL | Doubt.TOTAL_COVERS_MORE | Doubt.TOTAL_SHARED_WIDELY
)
"""These doubts know the cause of a factor better."""
_OF_DRAWS = frozenset("draw draws sample samples sim member realization ensemble replicate iteration".split())


_VALUES = 64
"""So many values of each label are looked at."""
_REPEATED = 1e-6


def repeated_measures(layout: Layout, ledger: Array) -> Iterator[Check]:
    measure = layout.arguments.get("measure")
    if measure is None or not measure.ndim:
        return
    for dim in layout.summed:
        axis = layout.axes[dim]
        coords = layout.data.coords.variables
        if (
            dim in layout.shared
            or len(axis.leaves) < 2
            or dim not in coords
            or is_space_time_or_sample(dim, coords[dim])
        ):
            continue
        sizes = sample(measure, _VALUES, along=dim) if dim in measure.dims else np.ones((axis.size, 1))
        if axis.levels and dim in measure.dims:
            # The labels that only the measure has show as well as any whether it is repeated.
            given = sample(getattr(layout.statement.measure, "variable", measure), _VALUES, along=dim)
            yield Check(
                Doubt.SIZE_OF_TOTALS,
                partial(_of_an_aggregate, axis),
                (sizes, given, sample(layout.data.variable, _VALUES, along=dim)),
            )
        for number, target in enumerate(layout.targets):
            if target.margin.how == "mean" and dim in target.summed and dim not in target.varies_along:
                yield Check(
                    Doubt.SIZE_OF_TOTALS, partial(_of_a_margin, axis, target.what), (sizes, ledger[number])
                )


def _is_repeated(sizes: Array) -> bool:
    least, most = np.fmin.reduce(sizes), np.fmax.reduce(sizes)
    return bool((most > 0).any() and not (least < most * (1 - _REPEATED)).any())


def _of_an_aggregate(axis: Axis, sizes: Array, given: Array, values: Array) -> str | None:
    """Its own measure is no sum of its cells', or its value is nearer to their sum than to their mean."""
    if not _is_repeated(given):
        return None
    top = axis.levels[-1].max()
    cells = values[axis.levels[-1] == top].astype(float)
    is_known = np.isfinite(values[top] + cells.sum(axis=0)) & (cells.min(axis=0) >= 0) & (values[top] > 0)
    if is_known.any() and len(cells) > 1:
        adds_up = values[top][is_known].sum() > cells[:, is_known].sum() / np.sqrt(len(cells))
    else:
        # A measure that is the same everywhere asks for a plain mean.
        adds_up = np.isfinite(sizes[top]).any() and np.nanmax(given) > np.nanmin(given)
    label = axis.label(np.array([top])).tolist()[0]
    return _advice(axis.dim, f"{axis.dim}={label!r} is taken as the mean of the others") if adds_up else None


def _of_a_margin(axis: Axis, what: str, sizes: Array, account: Array) -> str | None:
    factor = factor_of(Account(*account))
    if not _is_repeated(sizes[axis.leaves]) or abs(factor / len(axis.leaves) - 1) > NEAR:
        return None
    return _advice(axis.dim, f"the totals of {what} are {factor:.3g} times the means of their cells")


def _advice(dim: Hashable, evidence: str) -> str:
    return (
        f"The {argument('measure')} is the same for each label of {dim!r}, and {evidence}. If those share one "
        f"measure, as causes share a population, their rates add up: pass {keyword('shared_measure', dim)}. If each "
        "has its own, make them differ."
    )


class _Count(NamedTuple):
    """So many `labels` lie under each total, along one `dim` or, if that is None, along several."""

    labels: float
    dim: Hashable | None = None
    is_time: bool = False


class _Expected(NamedTuple):
    """What the labels and the units say of a margin's size."""

    what: str
    how: str
    counts: list[_Count]
    problems: int
    totals: int
    same_units: str | None
    is_converted: bool


def overall_factors(layout: Layout, ledger: Array) -> Iterator[Check]:
    """Compare each margin with the sum of its cells. The `ledger` has an `Account` for each, and may be lazy."""
    for number, target in enumerate(layout.targets):
        account = ledger[number]
        is_plain = not is_lazy(ledger) and 1 / _CONVERTED <= factor_of(Account(*account)) <= _CONVERTED
        if target.margin.how != "share" and not is_plain:
            evidence = (account, sample(layout.data.variable, _SAMPLE))
            yield Check(Doubt.SIZE_OF_TOTALS, partial(_word, _expected(layout, target)), evidence, _EXPLAINED)


def factor_of(account: Account) -> float:
    """The totals over their cells, or 1 where that means nothing."""
    totals, size_of_totals, cells, size_of_cells = account
    if abs(totals) <= _CANCELS * size_of_totals or abs(cells) <= _CANCELS * size_of_cells:
        return 1.0
    factor = float(totals) / float(cells)
    return factor if 1 / _FARTHEST < factor < _FARTHEST else 1.0


def _expected(layout: Layout, target: Target) -> _Expected:
    ours = units.of(layout.data)
    theirs = units.of(target.values)
    are_same = ours is not None and theirs is not None and units.parse(ours) == units.parse(theirs) != {}
    problems = math.prod(layout.axes[dim].size for dim in layout.batch)
    is_converted = layout.statement.convert_units
    counts = [count for count in _counts(layout, target) if count.labels >= FEWEST]
    if target.margin.how == "mean":
        # An indicator on another scale is as often a period's sum as its mean.
        counts = [count for count in counts if count.dim not in {None, *target.varies_along, *layout.shared}]
    return _Expected(
        target.what,
        target.margin.how,
        counts,
        problems,
        target.values.size,
        ours if are_same else None,
        is_converted,
    )


def _counts(layout: Layout, target: Target) -> Iterator[_Count]:
    """Count the labels under a total: along each dim or set of dims that is grouped, and then along all."""
    axes = layout.axes
    sizes = {dim: float(len(axes[dim].leaves)) for dim in target.summed}
    of_sets: dict[tuple[Hashable, ...], float] = {
        (dim,): sizes[dim] for dim in sizes if dim not in target.varies_along
    }
    for shares in target.shares.values():
        of_sets[shares.dim,] = shares.matrix.sum() / shares.matrix.shape[0]
    for dims in dict.fromkeys(grouping.source.dims for grouping in target.groupings.values()):
        alike = [grouping for grouping in target.groupings.values() if grouping.source.dims == dims]
        if dims and set(dims) <= sizes.keys() and all(grouping.source.chunks is None for grouping in alike):
            shape = [target.axes[grouping.dim].size for grouping in alike]
            codes = np.array([grouping.codes.values.ravel() for grouping in alike])
            totals = np.ravel_multi_index(codes[:, (codes >= 0).all(axis=0)], shape)  # type: ignore[arg-type]
            of_sets[dims] = len(totals) / (int(np.count_nonzero(np.bincount(totals))) or 1)

    for dims, labels in of_sets.items():
        is_one = len(dims) == 1
        yield _Count(labels, dims[0], periods.holds_times(axes[dims[0]].index)) if is_one else _Count(labels)
    if len(of_sets) > 1 and sum(map(len, of_sets)) == len(sizes):
        yield _Count(math.prod(of_sets.values()))


def steps_under(layout: Layout, target: Target, time: Hashable) -> float | None:
    """About how many steps of a time lie under each total, if that is known."""
    return next((count.labels for count in _counts(layout, target) if count.dim == time), None)


def _word(expected: _Expected, account: Array, values: Array) -> str | None:
    found = Account(*account)
    factor = factor_of(found)
    values = values[np.isfinite(values) & (values != 0)]
    is_of_ones = (
        len(values) > 0 and (values == values[0]).all() and (values[0] == 1 or not expected.same_units)
    )
    are_shares = (
        np.isclose(found.totals / expected.problems, WHOLES, _WHOLE_RTOL).any()
        or found.totals == expected.totals
    ) and not expected.same_units
    if is_of_ones or are_shares:
        return None
    cause = _count_as_cause(expected, factor) or _units_as_cause(expected, factor)
    if cause is None:
        return None
    size = f"{float(f'{factor:.3g}'):,g} times" if factor > 1 else f"1/{float(f'{1 / factor:.3g}'):,g} of"
    return (
        f"The totals of {expected.what} are {size} the {expected.how}s of their cells. {cause} If the data is only a "
        f"seed and this is meant, multiply it by {factor:.3g} first."
    )


def _count_as_cause(expected: _Expected, factor: float) -> str | None:
    labels = 1 / factor if expected.how == "sum" else factor
    near = [count for count in expected.counts if abs(count.labels / labels - 1) <= NEAR]
    if not near:
        return None
    count = min(near, key=lambda count: abs(count.labels - labels))
    things = "cells" if count.dim is None else f"{'steps' if count.is_time else 'labels'} of {count.dim!r}"
    evidence = f"Each lies over about {count.labels:.0f} {things}"
    if expected.how == "mean":
        return (
            f"{evidence}, so they look like sums, or like rates that add up because those share one measure. For "
            f"sums, {on_the_margin('how', 'sum')}; for such rates, pass {keyword('shared_measure', count.dim)}."
        )
    ways = [f"If they are means, {on_the_margin('how', 'mean')}."]
    if count.dim is not None and not count.is_time:
        of_draws = f"If those are draws, pass {keyword('draws', count.dim)}."
        ways.insert(0 if str(count.dim).lower() in _OF_DRAWS else 1, of_draws)
        ways.append(f"If each label has these totals, pass {keyword('batch', count.dim)}.")
    return f"{evidence}. {' '.join(ways)}"


def _units_as_cause(expected: _Expected, factor: float) -> str | None:
    apart = max(factor, 1 / factor)
    other = "mean" if expected.how == "sum" else "sum"
    may_be_other = (factor < 1) == (other == "mean")
    otherwise = f" If they are {other}s, {on_the_margin('how', other)}." if may_be_other else ""
    if expected.is_converted and apart > _CONVERTED:
        return f"They have been converted, so check each unit, substance and duration.{otherwise}"
    if expected.same_units is None or apart <= _SAME_UNITS:
        return None
    return (
        f"Yet both are in {expected.same_units!r}. If one is in thousands or the like, correct it.{otherwise}"
    )
