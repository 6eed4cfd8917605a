"""The checks of an answer, which every route passes."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from xrake.advice import keyword
from xrake.checks import attributes, factor, gaps, subtotals, totals
from xrake.checks.check import Check, stored
from xrake.core.arrays import Array
from xrake.doubt import Doubt
from xrake.layout.layout import Layout


def of_the_totals(layout: Layout, ledger: Array) -> Iterator[Check]:
    """Those that need no raked cell: the overall factors in the `ledger`, and totals among the cells."""
    known: dict = {}
    for suspect in totals.suspects(layout):
        known.setdefault(suspect.dim, []).append(suspect.label)
    yield from subtotals.checks(layout, known)
    yield from factor.repeated_measures(layout, ledger)
    yield from factor.overall_factors(layout, ledger)


def of_the_cells(layout: Layout, raked: xr.Variable) -> Iterator[Check]:
    """Those that need the raked cells."""
    yield from gaps.filled_dashes(layout, raked)
    yield from _declared_range(layout, raked)


def _declared_range(layout: Layout, raked: xr.Variable) -> Iterator[Check]:
    ends = attributes.declared_range(layout.data)
    if ends is None:
        return
    # An aggregate is a sum, to which the range of its cells does not apply.
    leaves = {dim: layout.axes[dim].leaves for dim in layout.aggregated if not layout.is_sparse}
    values = stored(raked.isel(leaves))
    observed = stored(layout.data.variable)
    evidence = (*attributes.outside(values, ends), attributes.outside(observed, ends)[0])
    yield Check(Doubt.ATTRIBUTES_DISAGREE, partial(_word_range, *ends), evidence)


def _word_range(
    low: float, high: float, count: Array, least: Array, most: Array, before: Array
) -> str | None:
    if not count or before:
        return None
    bounds = [
        keyword(name, float(end)) for name, end in (("lower", low), ("upper", high)) if np.isfinite(end)
    ]
    return (
        f"{int(count):,} raked values leave the data's valid range, {low:.6g} to {high:.6g}, such as "
        f"{float(most if most > high else least):.6g}; a reader of netCDF takes those as missing. To keep them inside, "
        f"pass {' and '.join(bounds)}. If the range does not hold for them, delete it from the attributes."
    )
