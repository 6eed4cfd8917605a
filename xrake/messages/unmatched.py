"""Totals whose label, on a batch dim, is unmatched in the data.

Such a total belongs to no problem of the batch, so the core cannot report it.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from xrake.errors import InfeasibleError
from xrake.labels import text
from xrake.layout.aligned import Aligned
from xrake.messages import findings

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
        raise InfeasibleError(findings.unmatched(names))
