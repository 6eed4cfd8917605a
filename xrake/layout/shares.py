"""Tell over which dims a margin of shares adds up to its whole."""

from __future__ import annotations

import itertools
from collections.abc import Hashable

import numpy as np

from xrake.advice import keyword
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.layout.targets import Target
from xrake.options import Statement

WHOLES = (1.0, 100.0)
_ROUNDED = 0.03
"""Published shares add up to their whole within this share of it."""


def normalised_dims(target: Target, statement: Statement) -> list[Hashable]:
    """The fewest dims over which the shares come to 1 or to 100, and otherwise all but those of `batch`."""
    dims = [dim for dim in target.axes if dim not in statement.batch_dims]
    if not dims:
        raise InputError(
            f"{target.what} has {keyword('how', 'share')}, but no dim over which to share. Give one for each group."
        )
    if target.coefficients is not None and not target.margin.split:
        raise InputError(
            f"{target.what} has {keyword('how', 'share')}, but totals with coefficients have no whole. Use "
            f"{keyword('how', 'sum')}."
        )
    # They are the structure of the problem, so they are read even if they are chunked.
    shares = align.dense(target.values.variable).compute(scheduler="sync")
    for count in range(1, len(dims)):
        for chosen in itertools.combinations(dims, count):
            sums = shares.sum(chosen, min_count=1).values
            sums = sums[~np.isnan(sums)]
            if any(np.allclose(sums, whole, rtol=_ROUNDED) for whole in WHOLES):
                return list(chosen)
    return dims


def dims_within(target: Target, over: list[Hashable], batch: list[Hashable]) -> list[Hashable]:
    """The dims that are part of one problem, and within each label of which the shares are whole."""
    within = [
        dim
        for dim in target.axes
        if dim not in over and dim not in batch and (target.axes[dim].size > 1 or dim in target.groupings)
    ]
    if set(within) & set(target.new):
        raise not_one_whole(target.what, within)
    return within


def not_one_whole(what: str, within: list[Hashable]) -> InputError:
    return InputError(
        f"The shares of {what} add up to a whole within each {text.labels(within)}, but the other totals do not "
        "say how large each of those groups is. Give their totals as another margin, or multiply the shares by the "
        "totals, or the shares, of those groups."
    )
