"""The region of each cell, or its shares of the regions, from polygons."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrake.advice import either, in_python, keyword
from xrake.core.arrays import Array
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError, MissingExtra
from xrake.labels import align, text
from xrake.labels.codes import Codes
from xrake.labels.numeric import numeric
from xrake.margin import Margin
from xrake.options import Source

try:
    import regionmask
    import shapely

    from xrake.cf.coverage import covered_cells
    from xrake.cf.outlines import HorizontalGrid, Outlines
except ImportError as error:
    raise MissingExtra(f"Polygons need {error.name}. Install it with xrake's extra 'geo'.") from None

_SHARED_CELLS = 0.01
"""Regions that share more than this of the smaller one's centres overlap."""
_OVERLAP = 1e-3
"""Regions that share more than this of a cell overlap; less is a border that was drawn twice."""


def labels(frame: Any, dim: Hashable, data: xr.DataArray, source: Source, margin: Margin, what: str) -> Codes:
    """Find the margin's position for the region that holds each cell's centre."""
    grid = HorizontalGrid(data, source)
    regions = Outlines(frame, dim, grid, margin)
    numbers = _numbers(regions.polygons, grid)
    if (numbers < 0).all():
        raise regions.none_on_the_grid()
    _doubt_overlaps(regions, numbers)

    totals = next(array for array in (margin.values, margin.lower, margin.upper) if array is not None)
    index = align.index_of(numeric(totals, what), dim, what)
    found = np.zeros(0, int) if index is None else align.locate(regions.names, index, dim, what)
    if not (found >= 0).any():
        raise InputError(
            f"On {dim!r}, {what} has none of the labels of the polygons ({text.labels(regions.names)})."
        )
    # A cell in no region reads the -1 at the end.
    codes = np.append(found, -1).astype(np.int32)[numbers]
    return Codes(xr.Variable(grid.dims, codes))


def _numbers(polygons: Array, grid: HorizontalGrid) -> Array:
    """The position of the last polygon that holds each centre, or -1."""
    x, y = (np.asarray(grid.holder[name].values, float) for name in (grid.x, grid.y))
    there = np.flatnonzero(~shapely.is_empty(polygons))
    if not len(there):
        return np.full((len(y), len(x)) if grid.has_axes else x.shape, -1)
    outlines = regionmask.Regions(list(polygons[there]), there, overlap=False)
    if grid.has_axes:
        points = xr.Dataset(coords={"lon": np.sort(x), "lat": np.sort(y)})
    else:
        points = xr.Dataset(coords={"lon": ("cell", x.ravel()), "lat": ("cell", y.ravel())})
    with warnings.catch_warnings():
        # The filters are the whole process's, so a wider one would silence other threads' warnings.
        warnings.filterwarnings("ignore", "No gridpoint belongs to any region")
        warnings.filterwarnings("ignore", category=PendingDeprecationWarning)
        numbers = np.nan_to_num(outlines.mask(points, wrap_lon=False).values, nan=-1).astype(np.intp)
    if grid.has_axes:
        return numbers[np.ix_(y.argsort().argsort(), x.argsort().argsort())]
    return numbers.reshape(x.shape)


def shares(frame: Any, dim: Hashable, data: xr.DataArray, source: Source, margin: Margin) -> xr.DataArray:
    """Compute the share of each cell's area that lies in each region, as a sparse array."""
    import sparse

    grid = HorizontalGrid(data, source)
    if not grid.has_axes:
        raise InputError(
            "Polygons can split only a grid whose axes are longitude and latitude, or the x and y of a known "
            f"reference system. Drop {keyword('split', True)}, or give the shares "
            f"{either('as coefficients', 'with the key coefficients')}."
        )
    regions = Outlines(frame, dim, grid, margin)
    columns, rows = grid.edges
    found = [covered_cells(polygon, columns, rows, grid.is_spherical) for polygon in regions.polygons]
    numbers = np.arange(len(found)).repeat([len(share) for _, _, share in found])
    row, column, share = map(np.concatenate, zip(*found, strict=True))
    if not len(share):
        raise regions.none_on_the_grid()

    cell = row * len(columns.low) + column
    sums = np.bincount(cell, share)[cell]
    if sums.max() > 1 + _OVERLAP:
        worst = cell == cell[sums.argmax()]
        raise InputError(
            f"The regions {text.labels(regions.names[numbers[worst]])} overlap: together they cover {sums.max():.4g} "
            "of a cell. Keep one set of regions that do not, or cut one out of the "
            f"other{in_python(' with .difference()')}."
        )
    shape = (len(found), len(rows.low), len(columns.low))
    stored = sparse.COO([numbers, row, column], share / np.maximum(sums, 1), shape, has_duplicates=False)
    return grid.labelled(xr.Variable([dim, *grid.dims], stored)).assign_coords({dim: regions.names})


def _doubt_overlaps(regions: Outlines, last: Array) -> None:
    """A centre in two regions goes to the later one, which is seldom meant."""
    count = len(regions.polygons)
    if count < 2:
        return
    first = count - 1 - _numbers(regions.polygons[::-1], regions.grid)
    is_shared = (last >= 0) & (first != last) & (first < count)
    pairs, shared = np.unique([first[is_shared], last[is_shared]], axis=1, return_counts=True)
    sizes = np.maximum(*(np.bincount(numbers[last >= 0], minlength=count + 1) for numbers in (first, last)))
    is_large = shared > _SHARED_CELLS * sizes[pairs].min(axis=0)
    if is_large.any():
        doubt(
            Doubt.LABELS_DISAGREE,
            f"The regions {text.labels(regions.names[pairs[:, is_large.argmax()]])} of {regions.what} overlap, and "
            "a cell in both counts only toward the later. Keep one set of regions that do not overlap, and give "
            "the others as a second margin.",
        )
