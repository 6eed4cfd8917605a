"""Shares that do not add up as they seem meant to."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from xrake.assembly.assemble import Model
from xrake.checks.check import Check
from xrake.doubt import Doubt, doubt
from xrake.labels import align, text
from xrake.layout.layout import Layout
from xrake.layout.shares import WHOLES, normalised_dims
from xrake.layout.targets import Target

_SHORT = (0.5, 0.97)
"""Shares that add up to this part of 1 or 100 were meant to be whole, and are short by more than rounding."""
_NEARLY_WHOLE = (0.8, 1.1)
"""Shares that add up to this part of 1 or 100 in each of several groups were meant to be whole there."""


def nearly_whole_groups(layout: Layout, target: Target) -> Iterator[Check]:
    """Find shares of one whole that come near to 1 or 100 within each label of some dims."""
    over = normalised_dims(target, layout.statement)
    shares = align.dense(target.values.variable).compute(scheduler="sync")
    for count in range(1, len(over)):
        for chosen in itertools.combinations(over, count):
            within = [dim for dim in over if dim not in chosen and target.axes[dim].size > 1]
            sums = shares.sum(chosen, min_count=1).values
            sums = sums[~np.isnan(sums)]
            least, most = (np.multiply(WHOLES, part) for part in _NEARLY_WHOLE)
            if within and len(sums) > 1 and ((sums.min() >= least) & (sums.max() <= most)).any():
                message = (
                    f"The shares of {target.what} add up to between {text.number(sums.min())} and "
                    f"{text.number(sums.max())} within each {text.labels(within)}. That is too far from a whole to be "
                    "rounding, so they are taken as shares of one grand total, which makes those groups about equal in "
                    "size. Scale them to add up to 100 within each; or if this is meant, to 100 in all."
                )
                yield Check(Doubt.TOTAL_SHARED_WIDELY, str, (message,))
                return


def short_shares(model: Model) -> None:
    """Percentages that fall short of 100, while some cells' label has none, lack that label's."""
    entries = model.entries
    for margin, span in zip(entries.margins, entries.spans, strict=True):
        target = margin.target
        if target.how != "share":
            continue
        sums = np.nansum(model.observed[1][span], axis=0)
        parts = np.where(sums > 1, sums / 100, sums)
        is_short = (parts > _SHORT[0]) & (parts < _SHORT[1])
        if not is_short.any():
            continue
        lacking = [label for labels in target.strangers.values() for label in labels]
        if lacking:
            doubt(
                Doubt.CELLS_ABSORB_GAP,
                f"The shares of {target.what} add up to {text.number(sums[is_short][0])}, and there is none for "
                f"{text.labels(lacking)}. Those cells keep their part, and the shares are scaled to fill the rest. If "
                "a share was left out, add it; if this is meant, scale the shares to add up to 100.",
            )
