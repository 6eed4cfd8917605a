"""Bring a margin's own cells and polygons to groups and shares of the data's cells."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xrake.advice import argument, either, keyword
from xrake.arguments.cropping import without_totals
from xrake.cf import bounds, regions
from xrake.cf.overlap import doubt_uncovered, overlap, paired
from xrake.cf.systems import require_one_system
from xrake.core.arrays import Array, flat_positions, slices
from xrake.core.reductions.split import WHOLE
from xrake.core.threads import each
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.labels.numeric import numeric
from xrake.margin import OF_THE_TOTALS, Margin
from xrake.names import listed, twin
from xrake.options import Source

if TYPE_CHECKING:
    import sparse

_PIECE = 2**18
"""So many shares are placed at once, which keeps their positions in the cache."""
_ROUNDED_SHARES = 1e-5
"""Shares whose sum is this near to 1 fill their cell, as they do after a trip through float32."""


def with_cells_of_its_own(
    margin: Margin, source: Source, data: xr.DataArray, holder: object, what: str, crops: bool
) -> Margin:
    """Enter in `by` how the cells match on each dim of `overlap`, and which region holds each of them.

    If it `crops`, the totals of the cells and the regions that lie wholly outside the data are left out.
    """
    by = dict(margin.by)
    for word in listed(margin.overlap):
        given = next(array for array in (margin.values, margin.lower, margin.upper) if array is not None)
        totals = numeric(given, what) if given is margin.values else bounds.attach(numeric(given, what), None)
        dim, own = paired(word, data, totals, what)
        if dim in by:
            raise InputError(
                f"{dim!r} is in both {either('overlap and by', '--overlap and --by or --period')} of {what}. Drop it "
                "from one."
            )
        require_one_system(totals, data, what, [dim])
        by[dim], covered = overlap((dim, own), data, source, totals, holder, what)
        doubt_uncovered(own, totals, covered, margin.how, what)
        if crops:
            margin = without_totals(margin, own, totals.get_index(own)[covered == 0])
        margin = _renamed(margin, own, dim)

    coefficients = margin.coefficients
    for dim in [dim for dim, labels in by.items() if regions.holds_polygons(labels)]:
        has_bounds = margin.lower is not None or margin.upper is not None
        found = regions.outlines(
            by[dim],
            dim,
            data,
            source,
            margin.values.fillna(0)
            if has_bounds and isinstance(margin.values, xr.DataArray)
            else margin.values,
        )
        if not margin.split:
            by[dim] = regions.labels(found, margin, what)
        elif coefficients is None:
            del by[dim]
            coefficients = regions.shares(found, margin.how)
        else:
            raise InputError(
                f"{what} has {keyword('split', True)}, and more than one source of shares. Keep one."
            )
        if crops:
            margin = without_totals(margin, dim, found.names[found.is_beyond])
    if margin.split and coefficients is None:
        raise InputError(
            f"{what} has {keyword('split', True)}, but no shares to split the cells by. Give them "
            f"{either('as coefficients', 'with the key coefficients')}, or give polygons in {argument('by')}."
        )
    return replace(margin, by=by, coefficients=coefficients)


def _renamed(margin: Margin, own: Hashable, dim: Hashable) -> Margin:
    names = {own: dim, twin(own): twin(dim)}
    arrays: dict[str, Any] = {
        name: array.drop_vars({dim} - {own}, errors="ignore").rename(
            {old: names[old] for old in array.dims if old in names}
        )
        for name in OF_THE_TOTALS
        if own != dim and isinstance(array := getattr(margin, name), xr.DataArray)
    }
    return replace(margin, **arrays)


def checked_shares(shares: xr.DataArray, data: xr.DataArray, what: str, fill_cells: bool) -> xr.DataArray:
    """Give the shares as a sparse array in which no cell's add up to more than 1, or if they `fill_cells` to 1."""
    import sparse

    shares = numeric(shares, f"The shares of {what}")
    stored = _stored(shares)
    sizes = {axis: stored.shape[axis] for axis, dim in enumerate(shares.dims) if dim in data.dims}
    if not sizes:
        raise InputError(f"The shares of {what} have none of the data's dims ({text.labels(data.dims)}).")

    def cells_of(chosen: slice | Array) -> Array:
        return flat_positions([stored.coords[axis, chosen] for axis in sizes], list(sizes.values()))

    # Most shares are 1, and alone in their cell. Counting the cells proves that, and leaves few to add up.
    is_whole = np.zeros(math.prod(sizes.values()), bool)

    def mark(piece: slice) -> Array:
        is_one = stored.data[piece] == 1
        is_whole[cells_of(piece)[is_one]] = True
        return piece.start + np.flatnonzero(~is_one)

    chosen = np.concatenate([np.zeros(0, int), *each(mark, slices(stored.nnz, 1, _PIECE))])
    if np.count_nonzero(is_whole) + len(chosen) < stored.nnz or is_whole[cells_of(chosen)].any():
        chosen = np.arange(stored.nnz)
    values = np.nan_to_num(stored.data[chosen].astype(float), posinf=np.inf, neginf=-np.inf)
    cells = np.unique(cells_of(chosen), return_inverse=True)[1]
    sums = np.bincount(cells, values)[cells]

    for is_wrong, fault, numbers in (
        (values < 0, "include", values),
        (sums > 1 + _ROUNDED_SHARES, "add up to", sums),
    ):
        if is_wrong.any():
            first = is_wrong.argmax()
            at = {
                shares.dims[axis]: shares[shares.dims[axis]].values[stored.coords[axis, chosen[first]]]
                for axis in sizes
            }
            raise InputError(
                f"The shares of {what} {fault} {text.number(numbers[first])} at {text.place(at)}. Under "
                f"{keyword('split', True)} they are fractions of each cell, in regions that do not overlap. Divide "
                f"percentages by 100; for regions that overlap, drop {keyword('split', True)}."
            )
    is_rounded = (sums > (0 if fill_cells else 1 - _ROUNDED_SHARES)) & (np.abs(sums - 1) > 1 - WHOLE)
    np.divide(values, sums, out=values, where=is_rounded)
    mended = stored.data
    if mended.dtype != float or not np.array_equal(values, mended[chosen]):
        mended = mended.astype(float)
        mended[chosen] = values
    stored = sparse.COO(
        stored.coords, mended, stored.shape, has_duplicates=False, sorted=True, prune=not values.all()
    )
    return shares.copy(deep=False, data=stored)


def _stored(shares: xr.DataArray) -> sparse.COO:
    """The nonzero shares. They are the structure of the problem, so they are read even if they are chunked."""
    import sparse

    if align.is_sparse(shares) and not np.nan_to_num(shares.data.fill_value):
        return shares.data.asformat("coo")
    values = align.dense(shares.variable).values
    coords = np.nonzero((values != 0) & ~np.isnan(values))
    return sparse.COO(np.array(coords), values[coords], values.shape, has_duplicates=False, sorted=True)
