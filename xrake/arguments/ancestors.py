"""Ancestors that a hierarchy names, and that the data has no label for."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrake.labels import align
from xrake.labels.axes import is_name_of_a_total
from xrake.labels.spelling import fold


class Grown(NamedTuple):
    """The `data` with the ancestors whose leaves it all holds, their `tree`, and the `labels` with the others too."""

    data: xr.DataArray
    tree: object
    labels: pd.Index | None


def with_ancestors(data: xr.DataArray, dim: Hashable, tree: object) -> Grown:
    """An ancestor that has other leaves is no sum of the data, so it stays out of the problem."""
    if (
        not isinstance(tree, xr.DataArray)
        or tree.dims != (dim,)
        or dim not in data.indexes
        or dim not in data.dims
    ):
        return Grown(data, tree, None)
    ours = data.get_index(dim)
    nodes = tree.get_index(dim) if dim in tree.indexes else ours[: tree.size]
    names = pd.Index(tree.values)
    is_null = names.isna() | names.isin(["", b""])
    if not (ours.is_unique and nodes.is_unique and len(nodes) == tree.size and ours.isin(nodes).all()):
        return Grown(data, tree, None)
    if names[nodes.isin(ours) & ~is_null].isin(ours).all():
        return Grown(data, tree, None)

    strangers = names[~is_null & ~names.isin(nodes)].unique()
    # Beside a label for everything, or one that is spelled much the same, a parent that is no node is a slip.
    has_a_total = any(
        is_name_of_a_total(name) or str(name) == "0" for name in names[names.isin(ours)].unique()
    )
    if len(strangers) and (has_a_total or not set(map(fold, strangers)).isdisjoint(map(fold, nodes))):
        return Grown(data, tree, None)
    if strangers.dtype.kind == "f" and nodes.dtype.kind in "iu" and (strangers % 1 == 0).all():
        strangers = strangers.astype(nodes.dtype)
    nodes = nodes.append(strangers) if len(strangers) else nodes
    parent = np.append(np.where(is_null, -1, nodes.get_indexer(names)), np.full(len(strangers), -1))
    parent[parent == np.arange(len(nodes))] = -1
    is_ours = nodes.isin(ours)
    is_ancestor = _above(is_ours, parent)
    # A label of the data with none of the data's below it holds all that is.
    is_held = _below(is_ours & ~is_ancestor, parent)
    is_leaf = ~np.isin(np.arange(len(nodes)), parent)
    is_incomplete = _above(is_leaf & ~is_held, parent)

    is_added = is_ancestor & ~is_ours
    is_kept = is_ours | (is_added & ~is_incomplete)
    # Each pass halves the way to the next ancestor that is kept.
    for _ in range(len(nodes).bit_length()):
        parent = np.where((parent >= 0) & ~is_kept[parent], parent[parent], parent)
    parent[~is_kept[parent]] = -1
    labels = ours.append(nodes[is_added & is_kept])
    at = nodes.get_indexer(labels)
    parents = nodes[np.where(parent[at] < 0, at, parent[at])]
    coordinate = align.coordinate(dim, labels)
    grown = xr.DataArray(np.asarray(parents, object), coordinate, [dim])
    return Grown(reindexed(data, dim, labels), grown, ours.append(nodes[is_added]))


def reindexed(data: xr.DataArray, dim: Hashable, labels: pd.Index) -> xr.DataArray:
    """Add labels after the data's own, with no values."""
    if len(labels) == data.sizes[dim]:
        return data
    variable = align.reorder(data.variable, {dim: data.get_index(dim).get_indexer(labels)})
    coords = data.coords.to_dataset().reindex({dim: labels.to_numpy()}).coords
    grown = xr.DataArray(variable, coords, name=data.name, attrs=data.attrs)
    grown.encoding = data.encoding
    return grown


def _above(is_chosen: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Mark the nodes above the chosen ones."""
    found = np.zeros(len(parent), bool)
    front = np.flatnonzero(is_chosen)
    while len(front := np.unique(parent[front][(parent[front] >= 0) & ~found[parent[front]]])):
        found[front] = True
    return found


def _below(is_chosen: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Mark the chosen nodes, and those below them."""
    found = is_chosen.copy()
    while (is_new := (parent >= 0) & found[parent] & ~found).any():
        found |= is_new
    return found
