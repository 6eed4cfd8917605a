"""Scale each margin of shares to its wholes, as a mean is scaled by its size."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xrake.advice import keyword
from xrake.assembly.amounts import scale_side
from xrake.assembly.assemble import Model
from xrake.assembly.margin_rows import MarginRows
from xrake.assembly.validation import refuse
from xrake.core.arrays import Array, sum_by
from xrake.core.reductions.shares import Wholes, find_shares
from xrake.core.system import Shares
from xrake.errors import InputError
from xrake.layout.shares import not_one_whole


def with_shares(model: Model) -> Model:
    entries = model.entries
    system = model.system
    pairs = zip(entries.margins, entries.spans, strict=True)
    margins = [(margin, span) for margin, span in pairs if margin.target.how == "share"]
    if not margins:
        return model
    is_hard = ~np.isnan(system.totals.observed) & (system.totals.weights == np.inf)
    is_hard_share = np.zeros(is_hard.shape, bool)
    for _, span in margins:
        is_hard_share[span] = is_hard[span]
    is_hard &= ~is_hard_share

    found = []
    for margin, span in margins:
        if len(margin.families) > 1:
            raise InputError(
                f"{margin.target.what} has {keyword('how', 'share')}, and aggregate labels too. Drop those from it."
            )
        within = entries.aligned.shared_within[margin.target.name]
        shares = find_shares(system, is_hard, *_groups(model, margin, span, within))
        _check_shares(model, shares)
        if within and _lacks_a_whole(model, shares, is_hard | _resizing(model, shares, is_hard_share)):
            raise not_one_whole(margin.target.what, within)
        found.append(shares)

    factors = np.multiply.reduce([Wholes(shares, system).factors for shares in found])
    is_share = np.logical_or.reduce([shares.of_totals >= 0 for shares in found])[:, None]
    # A group with nothing in it has no shares to meet.
    has_groups = bool(entries.aligned.batch) or any(shares.count > 1 for shares in found)
    is_void = is_share & (np.isnan(system.totals.observed) | ((factors == 0) & has_groups))
    factors = np.where(is_void & ~(factors > 0), 1.0, factors)
    fault = "The grand total of these shares is not positive"
    refuse(entries, ~(factors > 0), None, entries.grid.cells, fault, "Give a grand total as another margin.")
    totals = replace(system.totals, observed=np.where(is_void, np.nan, system.totals.observed))
    totals = scale_side(totals, factors, system.loss)
    scales = replace(model.scales, totals=model.scales.totals * factors)
    return replace(model, system=replace(system, totals=totals, shares=tuple(found)), scales=scales)


def _resizing(model: Model, shares: Shares, is_hard_share: Array) -> Array:
    """Mark the hard shares of other margins, unless those too are shares within these groups or smaller ones."""
    out = is_hard_share.copy()
    entries = model.entries
    within = entries.aligned.shared_within
    pairs = list(zip(entries.margins, entries.spans, strict=True))
    own = next(margin.target.name for margin, span in pairs if (shares.of_totals[span] >= 0).any())
    for margin, span in pairs:
        if set(within[own]) <= set(within.get(margin.target.name, ())):
            out[span] = False
    return out


def _groups(model: Model, margin: MarginRows, span: slice, within: list[Hashable]) -> tuple[Array, Array]:
    """Number the wholes, one for each problem and each label of the dims `within`. Give those of cells and totals."""
    grid = model.entries.grid
    operator = model.system.operator
    target = margin.target
    of_cells = np.broadcast_to(operator.components.cells, operator.cells).astype(np.intp)
    of_rows = np.broadcast_to(operator.components.totals, operator.totals)[span].astype(np.intp)
    positions = margin.positions(slice(None))
    for dim in within:
        codes = target.codes[dim] if dim in target.codes else xr.Variable([dim], target.kept[dim])
        labels = np.broadcast_to(grid.at_cells(codes), grid.shape).ravel()
        of_cells = np.where((of_cells >= 0) & (labels >= 0), of_cells * margin.sizes[dim] + labels, -1)
        of_rows = of_rows * margin.sizes[dim] + positions[dim]

    numbers, of_rows = np.unique(of_rows, return_inverse=True)
    places = np.searchsorted(numbers, of_cells).clip(max=len(numbers) - 1)
    of_totals = np.full(operator.totals, -1)
    of_totals[span] = of_rows
    return np.where(numbers[places] == of_cells, places, -1), of_totals


def _check_shares(model: Model, shares: Shares) -> None:
    system = model.system
    is_own = (shares.of_totals >= 0)[:, None]
    values = np.where(is_own, system.totals.observed, np.nan)

    def of_its_group(terms: Array) -> Array:
        return sum_by(shares.of_totals, terms, shares.count)[shares.of_totals]

    is_in_use = is_own & (of_its_group(~np.isnan(values) * 1.0) > 0)
    holds_cells = system.operator.matvec(~system.absent * 1.0) > 0
    is_empty = of_its_group(np.nan_to_num(values)) == 0
    for mask, fault, remedy in (
        (values < 0, "A share is negative", f"Give totals with {keyword('how', 'sum')}."),
        (np.isnan(values) & is_in_use & holds_cells, "A share is NaN", "Give it one, or give totals."),
        (is_in_use & is_empty, "The shares add up to zero", "Use NaN where there are none."),
    ):
        refuse(model.entries, mask, values, model.entries.grid.cells, fault, remedy)


def _lacks_a_whole(model: Model, shares: Shares, is_hard: Array) -> bool:
    """Whether hard totals move the cells of some group without giving its sum, which then has no one value."""
    system = model.system
    has_whole = sum_by(shares.of_hard, np.abs(shares.combination), shares.count) > 0
    has_shares = sum_by(shares.of_totals, ~np.isnan(system.totals.observed) * 1.0, shares.count) > 0
    is_crossing = is_hard & (shares.of_hard < 0)[:, None]
    is_moved = sum_by(shares.of_cells, system.operator.reaches(is_crossing) * 1.0, shares.count) > 0
    return bool((has_shares & is_moved & ~has_whole).any())
