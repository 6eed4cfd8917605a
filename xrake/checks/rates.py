"""Rates that add up, because their labels share one measure, and that the call takes as a mean."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np

from xrake.advice import argument, keyword
from xrake.checks.check import Check, sample
from xrake.checks.factor import NEAR, factor_of
from xrake.checks.ledger import Account
from xrake.core.arrays import Array
from xrake.doubt import Doubt
from xrake.labels.axes import Axis, is_space_time_or_sample
from xrake.layout.layout import Layout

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
