"""The dims of the data: which labels are cells, and which are sums of others."""

from __future__ import annotations

import re
from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import argument, keyword
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import align, text

NEVER_AGGREGATED = frozenset(
    "lat latitude lon longitude rlat rlon x y z level lev plev zlev depth height altitude "
    "time year month day hour step lead_time "
    "draw draws sample samples member realization ensemble chain".split()
)
"""The names of space, time and sample axes, on which 0 is an ordinary label."""

_AXIS_STANDARD_NAMES = NEVER_AGGREGATED | {
    "air_pressure",
    "forecast_period",
    "grid_latitude",
    "grid_longitude",
    "model_level_number",
    "projection_x_coordinate",
    "projection_y_coordinate",
}
"""The values of the CF attribute `standard_name` that mark such an axis."""

_AXIS_ATTRIBUTES = frozenset({"axis", "positive", "calendar"})
"""The CF attributes that only a space or time axis has."""

_MOST_DENSE = 50_000_000
"""The largest sparse argument that is made dense, at 400 MB."""

_PRESSURE_UNITS = ("Pa", "hPa", "mbar", "millibar")
"""The units that mark a vertical axis."""

_NAME_OF_A_TOTAL = re.compile(
    r"""(?ix)
    (?:^|[\W_]) (?:totals?|totale?|totaal|totalt|all|both|insgesamt|gesamt|ensemble|overall) (?:$|[\W_])
    | ^\W* (?:_?t|tot|sum|btsx|persons|people|world|global|national|combined|any|everyone) \W*$"""
)
"""Words for a total, wherever they stand in a label, and the codes and names that are one by themselves."""

_JOINED_NAMES = ("Total", "Both", "AllA", "AllC", "AllR", "AllS")
"""The starts of names such as BothSexes and AllAges, but not of Allen."""


@dataclass(frozen=True, eq=False)
class Axis:
    """One dim, with its labels and the way that they add up.

    A leaf is a label of cells; every other label is an aggregate.

    Attributes
    ----------
    index
        The labels, or None if the dim has none.
    levels
        One array for each tier of aggregates, from the lowest. At each leaf's position it holds the
        position of the aggregate over that leaf, and -1 elsewhere. With the labels (all, a, b), the only
        level is (-1, 0, 0).
    """

    dim: Hashable
    size: int
    index: pd.Index | None
    levels: list[Array] = field(default_factory=list)

    @cached_property
    def is_leaf(self) -> Array:
        is_leaf = np.ones(self.size, bool)
        for level in self.levels:
            is_leaf[level[level >= 0]] = False
        return is_leaf

    @cached_property
    def leaves(self) -> Array:
        return np.flatnonzero(self.is_leaf)

    @property
    def maps(self) -> list[Array]:
        """The levels, after a level 0 that maps each leaf to itself."""
        identity = np.where(self.is_leaf, np.arange(self.size), -1)
        return [identity, *self.levels]

    def label(self, position: int | Array) -> Any:
        """Give the label at a position, or the labels at several. Without labels, positions stand in."""
        return position if self.index is None else self.index[position]

    def take(self, positions: Array) -> Axis:
        """Keep some labels, as those of cells. Without labels, the positions in the whole stand in."""
        return Axis(
            self.dim, len(positions), pd.Index(positions) if self.index is None else self.index[positions]
        )


def read_axes(
    data: xr.DataArray,
    aggregate: Mapping[Hashable, object],
    hierarchy: Mapping[Hashable, object],
    draws: Hashable,
) -> dict[Hashable, Axis]:
    """Describe every dim but `draws`."""
    dims = [dim for dim in data.dims if dim != draws]
    labelled = [dim for dim in dims if dim in data.coords]
    for name, chosen in (("aggregate", aggregate), ("hierarchy", hierarchy)):
        for dim in chosen:
            if dim not in labelled:
                raise InputError(
                    f"{argument(name)} names {dim!r}, which is not a labelled dim that can be summed. "
                    f"Those are: {text.labels(labelled)}."
                )
            if dim in aggregate and dim in hierarchy:
                raise InputError(
                    f"{dim!r} is in both aggregate and hierarchy. Make its aggregate the tree's root."
                )
    axes = {}
    for dim in dims:
        if dim in hierarchy:
            _check_names_of_nodes(data.get_index(dim), dim)
        index = align.index_of(data, dim, "The data")
        levels = []
        if index is not None and dim in aggregate:
            levels = [_flat_level(index, dim, aggregate[dim])]
        elif index is not None and dim in hierarchy:
            levels = _tree_levels(index, dim, hierarchy[dim])
        axes[dim] = Axis(dim, data.sizes[dim], index, levels)
    return axes


def _check_names_of_nodes(index: pd.Index, dim: Hashable) -> None:
    if not index.is_unique:
        raise InputError(
            f"In the hierarchy of {dim!r}, several nodes are called {text.labels(index[index.duplicated()].unique())}, "
            "so a parent of that name is ambiguous. Give each node a name of its own, such as its path 'state/city'."
        )


def _flat_level(index: pd.Index, dim: Hashable, label: object) -> Array:
    """Build the level in which one label is the sum of all the others."""
    if isinstance(label, xr.DataArray):
        label = label.values[()]
    position = None
    if isinstance(label, Hashable) and label in index:
        position = index.get_loc(label)
    # A partial date or key gives a slice or a mask, which is not one label.
    if not isinstance(position, int | np.integer):
        raise InputError(
            f"{argument('aggregate')} gives {dim!r} the label {text.label(label)}, which is not one of its labels: "
            f"{text.labels(index)}."
        )
    if len(index) == 1:
        raise InputError(f"{dim!r} has only its aggregate label {text.label(label)}, and no cells.")
    return np.where(np.arange(len(index)) == position, -1, position)


def _tree_levels(index: pd.Index, dim: Hashable, tree: object) -> list[Array]:
    """Build one level for each height of a tree. Nodes of one height never share a leaf.

    This is a topological sort from the leaves up: a node is ready once all its children have been.
    """
    parent = _parents(index, dim, tree)
    children_left = np.bincount(parent[parent >= 0], minlength=len(index))
    leaves = np.flatnonzero(children_left == 0)
    # For each leaf, its lowest ancestor that is in no level yet.
    ancestor = parent[leaves]
    ready = leaves
    levels = []
    while True:
        parents = parent[ready]
        nodes, counts = np.unique(parents[parents >= 0], return_counts=True)
        children_left[nodes] -= counts
        ready = nodes[children_left[nodes] == 0]
        if not len(ready):
            break
        reached = (ancestor >= 0) & (children_left[ancestor] == 0)
        level = np.full(len(index), -1)
        level[leaves[reached]] = ancestor[reached]
        levels.append(level)
        ancestor = np.where(reached, parent[ancestor], ancestor)
    if children_left.any():
        raise InputError(
            f"The hierarchy of {dim!r} has a cycle through {text.labels(index[children_left > 0])}. "
            "A root's parent is itself or null."
        )
    return levels


def _parents(index: pd.Index, dim: Hashable, tree: object) -> Array:
    """Find the position of each label's parent; -1 for a root."""
    what = f"the hierarchy of {dim!r}"
    if not isinstance(tree, xr.DataArray) or tree.dims != (dim,):
        raise InputError(
            f"For {what}, give each label's parent as a DataArray on {dim!r}, or name a coordinate."
        )
    found = align.positions(tree, dim, index, len(index), what)
    if found is not None and (found < 0).any():
        raise InputError(f"There is no parent in {what} for {text.labels(index[found < 0])}.")
    names = pd.Index(tree.values if found is None else tree.values[found])
    parent = index.get_indexer(names)
    # netCDF has no null for text, so an empty string stands for it.
    is_null = names.isna() | names.isin(["", b""])
    unknown = (parent < 0) & ~is_null
    if unknown.any():
        raise InputError(
            f"In {what}, {text.labels(index[unknown])} have the unknown parents {text.labels(names[unknown].unique())}. "
            f"Add those as labels of {dim!r} (NaN if no total is given), or make the parent null."
        )
    is_own_parent = parent == np.arange(len(index))
    return np.where(is_own_parent, -1, parent)


def zero_labels(data: xr.DataArray, unsummed: Container[Hashable]) -> dict[Hashable, object]:
    """Find the dims that hold the label 0, as a number or as text, apart from space, time and sample axes."""
    coords = data.coords.variables
    found = {}
    for dim in data.dims:
        if dim in unsummed or dim not in coords or is_space_time_or_sample(dim, coords[dim]):
            continue
        zeros = _zeros_among(np.asarray(coords[dim].values))
        if zeros:
            found[dim] = zeros[0]
    return found


def _zeros_among(labels: Array) -> list[object]:
    if labels.dtype.kind in "iuf":
        return labels[labels == 0].tolist()
    if labels.dtype.kind in "OUST":
        # False equals 0, but is no total.
        return [label for label in labels.tolist() if not isinstance(label, bool) and label in (0, "0", b"0")]
    return []


def is_space_time_or_sample(dim: Hashable, coord: xr.Variable) -> bool:
    """Recognise such an axis by its type, its name or its CF attributes."""
    units = str(coord.attrs.get("units", ""))
    return (
        coord.dtype.kind in "Mm"
        or str(dim).lower() in NEVER_AGGREGATED
        or str(coord.attrs.get("standard_name")) in _AXIS_STANDARD_NAMES
        or not _AXIS_ATTRIBUTES.isdisjoint(coord.attrs)
        or units.startswith("degree")
        or " since " in units
        or units in _PRESSURE_UNITS
    )


def default_aggregates(data: xr.DataArray, unsummed: Container[Hashable]) -> dict[Hashable, object]:
    """Take the label 0 as the aggregate, and refuse wherever it could mean something else."""
    zeros = zero_labels(data, unsummed)
    certain = {}
    doubts = []
    for dim, label in zeros.items():
        doubt = _doubt(dim, label, data.sizes[dim])
        if doubt is None:
            certain[dim] = label
        else:
            doubts.append(f"{dim!r}, {doubt}")
    if doubts:
        raise InputError(
            f"The label 0 is ambiguous on {'; '.join(doubts)}. If it is the total, write "
            f"{keyword('aggregate', zeros)}; if it is an ordinary label, write {keyword('aggregate', certain)}."
        )
    return zeros


def _doubt(dim: Hashable, label: object, size: int) -> str | None:
    """Give the reason why the label 0 may not be a total on this dim, if there is one."""
    if str(dim).lower() == "age":
        return "where it may be newborns"
    if size < 2:
        return "which has no other label"
    if size == 2:
        return "which has only one other label"
    if isinstance(label, float):
        return "whose labels are floats"
    return None


def conform(
    array: xr.DataArray,
    axes: Mapping[Hashable, Axis],
    what: str,
    free: Iterable[Hashable] = (),
    fill: float | None = np.nan,
    is_lenient: bool = False,
) -> xr.Variable:
    """Put a per-entry argument in the order of the axes.

    It may also have the dims `free`, which stay as they are. Aggregate labels that it leaves out get `fill`.
    Another label beside those may be one of them, misspelt, and so is refused unless it `is_lenient`.
    """
    extra = [dim for dim in array.dims if dim not in axes and dim not in free]
    if extra:
        raise InputError(
            f"{what} has the dims {text.labels(extra)}, which are not among {text.labels(axes)}. "
            "Select, reduce or rename them, or add them to the data with expand_dims."
        )
    order = {}
    for dim in array.dims:
        if dim not in axes:
            continue
        axis = axes[dim]
        found = align.positions(array, dim, axis.index, axis.size, what)
        if found is not None and (found < 0).any():
            _check_left_out(array.get_index(dim), axis, found, what, is_lenient)
        order[dim] = found
    variable = array.variable
    leaves_out = any(found is not None and (found < 0).any() for found in order.values())
    if leaves_out and align.is_sparse(variable) and not np.isnan(variable.data.fill_value) and fill:
        # A sparse array would put its own fill value at the aggregates that it leaves out.
        if variable.size > _MOST_DENSE:
            raise InputError(
                f"{what} is sparse and leaves out aggregate labels. Give it all the data's labels."
            )
        variable = align.dense(variable)
    return align.reorder(variable, order, fill)


def _check_left_out(theirs: pd.Index, axis: Axis, found: Array, what: str, is_lenient: bool) -> None:
    """Allow an argument to leave out only aggregate labels, and only if it has none in their place."""
    dim = axis.dim
    left_out = found < 0
    lacking = np.flatnonzero(left_out & axis.is_leaf)
    if len(lacking):
        raise InputError(
            f"{what} has no value on {dim!r} for {text.labels(axis.label(lacking))}; its labels are "
            f"{text.labels(theirs)}. It may leave out aggregate labels, but no cell's."
        )
    unmatched = theirs.delete(found[~left_out])
    if len(unmatched) and not is_lenient:
        aggregates = axis.label(np.flatnonzero(left_out))
        raise InputError(
            f"On {dim!r}, {what} has the labels {text.labels(unmatched)}, which the data lacks, and not the "
            f"aggregate {text.labels(aggregates)}. Rename or drop them."
        )


def is_name_of_a_total(label: str | bytes) -> bool:
    name = label.decode(errors="replace") if isinstance(label, bytes) else label
    return bool(_NAME_OF_A_TOTAL.search(name) or name.startswith(_JOINED_NAMES))


def as_aggregate(dim: Hashable, label: object, aggregate: Mapping[Hashable, object]) -> str:
    """Advise to name a label as the total, beside the `aggregate` in force."""
    return f"If {text.label(label)} is the total over {dim!r}, pass {keyword('aggregate', {**aggregate, dim: label})}"
