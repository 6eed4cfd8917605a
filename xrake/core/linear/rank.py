"""The rank of some rows of M over some cells, as their count less the trace of the projection on their redundancies."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array, slices
from xrake.core.linear.nullspace import Redundancy
from xrake.core.operators.operator import Operator
from xrake.core.operators.rows import Rows

_MOST_EXACT = 4_000_000
"""If a solve for each redundant row would give more numbers than this, the trace is taken from random probes."""
_PROBES = 12
_INDEPENDENT = 1e-8
"""A projected probe adds a direction if its eigenvalue is above this share of the largest."""


def rank(operator: Operator, totals: Array, cells: Array) -> Array:
    """By (component, column). It is exact, unless a large problem has more redundancies than there are probes.

    Then it is Hutchinson's (1990) estimate, whose error is at most the root of a sixth of their number.
    """
    if (totals == totals[:, :1]).all() and (cells == cells[:, :1]).all():
        return _rank(operator, totals[:, :1], cells[:, :1])
    # A batch has few patterns, such as land and sea.
    packed = np.ascontiguousarray(np.packbits(np.concatenate([totals, cells]), axis=0).T)
    _, first, pattern = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    runs = slices(len(first), len(totals) ** 2, _MOST_EXACT)
    return np.concatenate(
        [_rank(operator, totals[:, first[run]], cells[:, first[run]]) for run in runs], axis=1
    )[:, pattern]


def _rank(operator: Operator, totals: Array, cells: Array) -> Array:
    totals = totals & operator.holds_any(cells)
    count = operator.components.reduce(np.add, totals * 1.0)
    if not totals.any():
        return count
    rows = Rows(operator, np.asarray(totals.any(axis=1)))
    redundancy = Redundancy(rows, totals[rows.index], cells)
    if not redundancy.exists:
        return count

    def project(probes: Array) -> Array:
        norms = rows.norms[:, :, None]
        probes = np.broadcast_to(probes[:, None], (rows.count, totals.shape[1], probes.shape[1]))
        return redundancy.multipliers(probes * norms) * norms

    involved = np.flatnonzero(redundancy.involved.any(axis=1))
    size = (operator.cells + rows.count) * totals.shape[1]
    if len(involved) * size <= _MOST_EXACT or len(involved) <= _PROBES:
        probes = (np.arange(rows.count)[:, None] == involved) * 1.0
        return np.rint(
            count - rows.components.reduce(np.add, np.einsum("ibs,is->ib", project(probes), probes))
        )
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (rows.count, _PROBES)) * np.sqrt(
        np.random.default_rng(1).uniform(0.9, 1.1, (rows.count, _PROBES))
    )
    found = np.concatenate([project(probes[:, run]) for run in slices(_PROBES, size, _MOST_EXACT)], axis=2)
    gram = np.stack(
        [rows.components.reduce(np.add, found * found[:, :, [side]]) for side in range(_PROBES)], axis=-1
    )
    values = np.linalg.eigvalsh(gram)
    directions = (values > _INDEPENDENT * np.maximum(values[..., -1:], 1)).sum(axis=-1)
    return count - np.where(directions < _PROBES, directions, np.rint(values.mean(axis=-1)).clip(_PROBES))
