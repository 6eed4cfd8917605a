"""--absent and --suppressed: what a combination of labels with no row is, and what a cell with no value is."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrake.arguments.ancestors import with_ancestors
from xrake.assembly.sparse_grid import MOST_UNKNOWNS
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.interval import Interval
from xrake.io.tables.table import Table
from xrake.labels import align
from xrake.labels.axes import default_aggregates, read_axes
from xrake.labels.origin import OF_ABSENT_ROWS, ORIGIN

_OF_A_ZERO = {"weights": 1.0, "variance": 0.0, "measure": 0.0}
"""What these arguments are at a zero that has no row to give them."""


def settle(
    choice: str | None, table: Table, data: xr.DataArray, options: dict[str, Any], has_margins: bool
) -> xr.DataArray:
    """Set `options`, in place, so that absent rows are what `choice` says. Return the data."""
    if table.places.is_complete:
        return data
    is_told = "missing" in options or "guess" in options
    missing = options.get("missing", "mask" if has_margins and "guess" not in options else "impute")
    if choice is None and (has_margins or is_told):
        return data
    if not isinstance(missing, str):
        raise InputError(
            "--missing gives an array, which says already what every empty cell is. Drop --absent."
        )

    leaves = _leaves(data, options, has_margins)
    positions = table.places.of_values()
    is_cell = np.logical_and.reduce([leaves[dim][at] for dim, at in positions.items()])
    count = math.prod(int(is_leaf.sum()) for is_leaf in leaves.values()) - int(is_cell.sum())
    if count and choice in (None, "impute") and align.is_sparse(data) and data.size > MOST_UNKNOWNS:
        raise InputError(
            f"{count:,} combinations of labels have no row, which are too many to impute. If they do not exist or "
            "are zeros, pass --absent mask."
        )
    if not count or choice is None:
        return data
    if choice == missing:
        # Under margins, saying so would also speak for the withheld cells.
        if not has_margins:
            options["missing"] = missing
        return data
    if align.is_sparse(data):
        return _of_sparse(choice, missing, data, options, has_totals=not all(map(np.all, leaves.values())))

    has_row = np.zeros(data.shape, bool)
    has_row[tuple(positions[dim] for dim in data.dims)] = True
    is_absent = xr.DataArray(~has_row, data.coords, data.dims).reset_coords(drop=True)
    if choice != "zero":
        options["missing"] = is_absent if choice == "impute" else ~is_absent
        options["missing"].encoding[OF_ABSENT_ROWS] = not is_told
        return data
    # A total with no row is only not given.
    for dim, is_leaf in leaves.items():
        is_absent = is_absent & xr.Variable([dim], is_leaf)
    for name, value in _OF_A_ZERO.items():
        array = options.get(name)
        if isinstance(array, xr.DataArray) and array.name in table.columns:
            options[name] = array.where(~is_absent, value)
    if isinstance(interval := options.get("variance"), Interval):
        ends = {
            name: end.where(~is_absent, 0)
            for name, end in vars(interval).items()
            if isinstance(end, xr.DataArray)
        }
        options["variance"] = replace(interval, **ends)  # type: ignore[arg-type]
    filled = data.copy(data=data.where(~is_absent, 0).data)
    filled.encoding[ORIGIN] = replace(filled.encoding[ORIGIN], rows=None)
    return filled


def _leaves(data: xr.DataArray, options: dict[str, Any], has_margins: bool) -> dict[Any, Array]:
    """Mark the labels of cells along each dim."""
    aggregate = options.get("aggregate")
    if aggregate is None and "hierarchy" not in options and not has_margins:
        aggregate = default_aggregates(data, [options.get("draws"), *options.get("batch", ())])
    present = {dim: label for dim, label in (aggregate or {}).items() if label in data.get_index(dim)}
    grown = data
    trees = {}
    for dim, tree in options.get("hierarchy", {}).items():
        grown, trees[dim], _ = with_ancestors(grown, dim, tree)
    return {
        dim: axis.is_leaf[: data.sizes[dim]] for dim, axis in read_axes(grown, present, trees, None).items()
    }


def bound_missing(
    data: xr.DataArray, ends: tuple[float, float], options: dict[str, Any], has_margins: bool
) -> None:
    """Set `options`, in place, so that the cells with no value, and no others, lie between the `ends`."""
    if align.is_sparse(data):
        raise InputError(
            "The table has too few of its rows for --suppressed. Give each suppressed cell its bounds."
        )
    is_missing = data.isnull().reset_coords(drop=True)
    leaves = _leaves(data, options, has_margins)
    for dim, is_leaf in leaves.items():
        is_missing = is_missing & xr.Variable([dim], is_leaf)
    if (draws := options.get("draws")) in data.dims:
        is_missing = is_missing.all([draws])
    for name, end in zip(("lower", "upper"), ends, strict=True):
        own = xr.DataArray(options.get(name, np.nan)).reindex_like(is_missing)
        for dim in leaves.keys() & set(is_missing.dims) - set(own.dims):
            # A bound applies to an aggregate only along the dims that it has.
            own = own.where(xr.DataArray(leaves[dim], dims=[dim]))
        options[name] = xr.where(is_missing, end, own)


def _of_sparse(
    choice: str, missing: str, data: xr.DataArray, options: dict[str, Any], has_totals: bool
) -> xr.DataArray:
    """A sparse table cannot tell its empty fields from its absent rows, unless those are zeros."""
    import sparse

    stored = data.data
    if choice == "zero" and not has_totals:
        zeros = sparse.COO(
            stored.coords, stored.data, stored.shape, has_duplicates=False, sorted=True, fill_value=0.0
        )
        filled = data.copy(data=zeros)
        filled.encoding[ORIGIN] = replace(filled.encoding[ORIGIN], rows=None)
        return filled
    # A zero that cannot move is as good as a cell that does not exist.
    wanted = "impute" if choice == "impute" else "mask"
    if choice == "zero" and options.get("loss") in ("quadratic", "additive"):
        raise InputError(
            "The table has too few of its rows for zeros to move, as this loss needs. Pass --absent mask."
        )
    if wanted != missing and np.isnan(stored.data).any():
        raise InputError(
            f"The table has too few of its rows to be dense, so --absent {choice} cannot be told from --missing "
            f"{missing}. Pass --missing {wanted}, or fill in the empty fields."
        )
    options["missing"] = wanted
    return data
