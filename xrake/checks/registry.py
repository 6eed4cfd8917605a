"""Every check, in the order in which it runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import xarray as xr

from xrake.assembly.assemble import Model
from xrake.checks import (
    absorbed,
    attributes,
    coverage,
    gaps,
    held,
    placement,
    shares,
    smoothed,
    stamps,
    totals,
)
from xrake.checks.check import Check, settle
from xrake.core.solution import Solution
from xrake.layout.aligned import Aligned
from xrake.layout.layout import Layout

_OF_EACH_MARGIN = (
    placement.single_time_steps,
    placement.blocks_on_single_cells,
    placement.groups_on_single_labels,
    placement.selected_totals,
    coverage.absent_steps,
    coverage.cropped_regions,
    coverage.cropped_coefficients,
    stamps.against_bounds,
    attributes.other_units,
    attributes.uneven_shifts,
    attributes.means_and_sums,
    attributes.unused_measures,
)
_OF_SHARES = (
    placement.selected_totals,
    coverage.absent_steps,
    coverage.cropped_regions,
    stamps.against_bounds,
    shares.nearly_whole_groups,
)
"""Shares have neither units nor a size to compare with the data's."""


def of_the_call(layout: Layout) -> list[Check]:
    """Raise the doubts that the labels and attributes call for; return those that wait for chunked values."""
    gaps.review(layout)
    totals.hard_labels(layout)
    waiting = []
    for target in layout.targets:
        for find in _OF_SHARES if target.margin.how == "share" else _OF_EACH_MARGIN:
            waiting += settle(find(layout, target))
    # A sum that was computed from the data inherits a range that is not its own.
    arrays = {target.what: target.values for target in layout.targets if "source" in target.values.encoding}
    for name in ("weights", "measure"):
        if isinstance(array := getattr(layout.statement, name), xr.DataArray):
            arrays[name] = array
    for what, array in arrays.items():
        waiting += settle(attributes.invalid_values(what, array.variable, attributes.valid_range(array)))
    return waiting


@dataclass(frozen=True)
class OfTheData:
    """The checks of the data's own values. They hold for each problem, so a task can run them on its chunk."""

    suspects: list[totals.Suspect]
    valid_range: tuple[float, float] | None
    is_nan_explained: bool

    @staticmethod
    def plan(layout: Layout) -> OfTheData:
        """Take from the whole call what a chunk no longer shows."""
        is_nan_explained = layout.statement.missing is not None
        return OfTheData(totals.suspects(layout), attributes.valid_range(layout.data), is_nan_explained)

    def checks(self, aligned: Aligned) -> Iterator[Check]:
        yield from totals.checks(aligned, self.suspects)
        yield from attributes.invalid_values("the data", aligned.data, self.valid_range)
        if not self.is_nan_explained:
            for margin in aligned.margins:
                yield from coverage.nan_steps(aligned, margin)

    def in_tasks(self, aligned: Aligned) -> OfTheData:
        """Leave out the labels on batch dims, of which a chunk has only some."""
        suspects = [suspect for suspect in self.suspects if suspect.dim in aligned.summed]
        return OfTheData(suspects, self.valid_range, self.is_nan_explained)


def of_the_solution(model: Model, solution: Solution) -> None:
    """Raise the doubts that only the raked values show."""
    absorbed.cells_outside_a_margin(model, solution)
    shares.short_shares(model)
    absorbed.negative_imputed_cells(model, solution)
    held.uncertain_values(model)
    held.soft_zeros(model)
    held.distant_moves(model, solution)
    smoothed.review(model, solution)
