"""Totals taken as cells, and cells taken as totals."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from xrake.advice import argument, keyword
from xrake.checks.check import Check
from xrake.core.arrays import Array
from xrake.doubt import Doubt, doubt
from xrake.labels import align
from xrake.labels.axes import as_aggregate, is_name_of_a_total, zero_labels
from xrake.layout.aligned import Aligned
from xrake.layout.layout import Layout

_FEWEST_OTHERS = 2
"""With fewer other labels than this, a total is as large as an ordinary label, so sizes tell nothing."""

_MISMATCH_PER_LABEL = 0.02
"""The relative mismatch allowed a label 0 for each other label: among few, one may be near their sum by chance."""

_MOST_MISMATCH = 0.2
"""Beyond this relative mismatch a slice does not look like the sum of the others, however many they are."""

_DRAWS_COMPARED = 2
"""The first draws show the sizes well enough, and spare a pass over all of them."""

_MOST_NAMES = 5
"""So many labels of one dim are compared, since each comparison is a pass over the data."""


@dataclass(frozen=True)
class Suspect:
    """A label that may have been read the wrong way.

    Attributes
    ----------
    is_taken_as_total
        True if it was taken as the total by default, and False if it was taken as a cell.
    aggregate
        The aggregates in force.
    """

    dim: Hashable
    label: object
    position: int
    is_taken_as_total: bool
    aggregate: Mapping[Hashable, object]

    @property
    def is_zero(self) -> bool:
        return self.label in (0, "0", b"0")


def suspects(layout: Layout) -> list[Suspect]:
    """Find the labels worth comparing with the sum of the others. ``aggregate={}`` says that none is a total."""
    statement = layout.statement
    aggregate = layout.aggregate

    def suspect(dim: Hashable, label: object, is_taken_as_total: bool) -> Suspect:
        return Suspect(dim, label, layout.data.get_index(dim).get_loc(label), is_taken_as_total, aggregate)

    found = []
    if layout.is_default:
        found += [suspect(dim, label, True) for dim, label in aggregate.items()]
    elif statement.aggregate is None and statement.hierarchy is None:
        zeros = zero_labels(layout.data, layout.unsummed)
        found += [suspect(dim, label, False) for dim, label in zeros.items()]
    if statement.aggregate is None or statement.aggregate:
        for dim in filter(layout.added_up.__contains__, layout.axes):
            axis = layout.axes[dim]
            if not axis.levels:
                found += [suspect(dim, label, False) for label in _names_of_totals(axis.index)]

    # Along the dims of a measure the aggregates are means, whose size gives no clue.
    averaged = getattr(layout.arguments.get("measure"), "dims", ())
    return [
        suspect
        for suspect in found
        if layout.axes[suspect.dim].size > _FEWEST_OTHERS and suspect.dim not in averaged
    ]


def _names_of_totals(index: pd.Index | None) -> list[str | bytes]:
    if index is None or isinstance(index, pd.MultiIndex) or index.dtype.kind not in "OUST":
        return []
    labels = index.tolist()
    return [x for x in labels if isinstance(x, str | bytes) and is_name_of_a_total(x)][:_MOST_NAMES]


def hard_labels(layout: Layout) -> None:
    """`hard` chooses among the totals, and does not say which labels are totals."""
    hard = layout.statement.hard
    selections = [hard] if isinstance(hard, Mapping) else hard if isinstance(hard, list | tuple) else []
    for dim, label in (item for selection in selections for item in selection.items()):
        is_like_a_total = is_name_of_a_total(label) if isinstance(label, str) else False
        if (
            dim not in layout.aggregated
            and (is_like_a_total or str(label) == "0")
            and dim not in layout.statement.batch_dims
        ):
            doubt(
                Doubt.TOTAL_OR_CELL,
                f"{argument('hard')} names a label of {dim!r}, but nothing is summed over that dim. "
                f"{as_aggregate(dim, label, layout.aggregate)}; if not, rename it.",
            )


def checks(aligned: Aligned, found: list[Suspect]) -> Iterator[Check]:
    """Compare each suspect's slice with the sum of the other slices."""
    for suspect in found:
        others = aligned.axes[suspect.dim].size - 1
        yield Check(Doubt.TOTAL_OR_CELL, partial(_word, suspect, others), _compare(aligned, suspect))


def _word(suspect: Suspect, others: int, own: float, rest: float, mismatch: float) -> str | None:
    if not (own > 0 and rest > 0):
        return None
    dim = suspect.dim
    label = suspect.label
    aggregate = dict(suspect.aggregate)
    if suspect.is_taken_as_total:
        # rest / own is near 1 for a total and near `others` for a cell. The cut is their geometric mean.
        if own * np.sqrt(others) >= rest:
            return None
        remaining = {other: value for other, value in aggregate.items() if other != dim}
        return (
            f"{dim}={label!r} was taken as the total over {dim!r}, but it looks like an ordinary label: it adds up "
            f"to {own:.4g}, and the other {others} to {rest:.4g}. If it is the total, write "
            f"{keyword('aggregate', aggregate)}; if not, {keyword('aggregate', remaining)}."
        )

    allowed = min(_MOST_MISMATCH, _MISMATCH_PER_LABEL * others) if suspect.is_zero else _MOST_MISMATCH
    if mismatch > allowed * rest:
        return None
    reason = ", since there are margins," if suspect.is_zero else ","
    otherwise = "rename the label" if aggregate else f"{keyword('aggregate', {})}"
    return (
        f"{dim}={label!r} was taken as an ordinary label{reason} but it looks like the sum of the others: it adds up "
        f"to {own:.4g}, and they to {rest:.4g}. If it is their total, write "
        f"{keyword('aggregate', aggregate | {dim: label})}; if not, {otherwise}."
    )


def _compare(aligned: Aligned, suspect: Suspect) -> tuple[Array, Array, Array]:
    """Give the 1-norms of a slice, of the sum of the other slices, and of their difference.

    Places where the slice is not finite are left out. For sparse data, the third is the difference of the norms.
    """
    data = aligned.data
    position = suspect.position
    if align.is_sparse(data):
        stored = data.data.asformat("coo")
        sizes = np.nan_to_num(np.abs(stored.data))
        in_slice = stored.coords[data.get_axis_num(suspect.dim)] == position
        own_norm = sizes[in_slice].sum()
        rest_norm = sizes[~in_slice].sum()
        return own_norm, rest_norm, abs(own_norm - rest_norm)

    draws = 1
    if aligned.draws in data.dims:
        draws = min(_DRAWS_COMPARED, data.sizes[aligned.draws])
        data = data.isel({aligned.draws: slice(draws)})
    values = data.data.swapaxes(0, data.get_axis_num(suspect.dim))
    # A NaN cell that does not exist adds nothing, but an unknown one leaves the sum unknown.
    add = np.nansum if aligned.options.masks else np.sum
    own = values[position].astype(float)
    rest = add(values[:position], 0, dtype=float) + add(values[position + 1 :], 0, dtype=float)
    known = np.isfinite(own + rest)
    own = np.where(known, own, 0.0)
    rest = np.where(known, rest, 0.0)

    own_norm = np.abs(own).sum() / draws
    rest_norm = np.abs(rest).sum() / draws
    mismatch = np.abs(own - rest).sum() / draws
    return own_norm, rest_norm, mismatch
