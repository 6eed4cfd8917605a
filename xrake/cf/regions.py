"""The region of each cell, or its shares of the regions, from polygons."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xrake.advice import either, in_python, keyword
from xrake.core.arrays import Array
from xrake.defaults import xarray_defaults
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError, MissingExtra
from xrake.labels import align, text
from xrake.labels.codes import Codes
from xrake.labels.numeric import numeric
from xrake.margin import Margin
from xrake.options import Source

if TYPE_CHECKING:
    from xrake.cf.outlines import Outlines

_SHARED_CELLS = 0.01
"""Regions that share more than this of the smaller one's centres overlap."""
_OVERLAP = 1e-3
"""Regions that share more than this of a cell overlap; less is a border that was drawn twice."""
_SLIVER = 1e-9
"""A share this near to 0 or to 1 is rounding."""


def outlines(frame: Any, dim: Hashable, data: Source, source: Source, totals: object = None) -> Outlines:
    """The polygons' libraries are optional, and slow to load."""
    try:
        from xrake.cf.outlines import Outlines
    except ImportError as error:
        raise MissingExtra(f"Polygons need {error.name}. Install it with xrake's extra 'geo'.") from None
    return Outlines(frame, dim, data, source, totals)


def holds_polygons(labels: object) -> bool:
    geopandas = sys.modules.get("geopandas")
    return geopandas is not None and isinstance(labels, geopandas.GeoDataFrame | geopandas.GeoSeries)


@xarray_defaults()
def cell_shares(obj: Source, regions: Any) -> xr.DataArray:
    """Compute the share of each cell's area that lies in each polygon.

    The cells may have edges, or vertices as those of a mesh do, and the polygons may be in another reference system.

    Parameters
    ----------
    obj : DataArray or Dataset
        Anything on the grid. A Dataset also holds the bounds and the grid mapping that its attributes name.
    regions : GeoDataFrame, GeoSeries or mapping
        The polygons, named by their index. ``{"ISO3": frame}`` names them by that column. Rows of one name are joined.

    Returns
    -------
    DataArray
        Sparse, with the fill value 0, over the regions and the grid's dims. It serves as a `Margin`'s coefficients.
    """
    if isinstance(regions, Mapping) and len(regions) == 1:
        ((dim, regions),) = regions.items()
    else:
        dim = getattr(getattr(regions, "index", None), "name", None) or "region"
    if not isinstance(obj, xr.DataArray | xr.Dataset) or not holds_polygons(regions):
        raise InputError(
            "cell_shares takes a DataArray or a Dataset, and a GeoDataFrame or {dim: GeoDataFrame}."
        )
    found = outlines(regions, dim, obj, obj)
    region, cell, share, _ = _covered(found)
    return _labelled(found, region, cell, share).rename("share").assign_attrs(units="1")


def labels(regions: Outlines, margin: Margin, what: str) -> Codes:
    """Find the margin's position for the region that holds each cell's centre."""
    from xrake.cf import centres

    grid, dim = regions.grid, regions.dim
    regions.doubt_cropped(margin.how)
    runs, orders = centres.holding(regions.polygons, grid)
    if (runs.last < 0).all():
        raise regions.none_on_the_grid()
    _doubt_overlaps(regions, *runs)

    totals = next(array for array in (margin.values, margin.lower, margin.upper) if array is not None)
    index = align.index_of(numeric(totals, what), dim, what)
    found = np.zeros(0, int) if index is None else align.locate(regions.names, index, dim, what)
    if not (found >= 0).any():
        raise InputError(
            f"On {dim!r}, {what} has none of the labels of the polygons ({text.labels(regions.names)})."
        )
    # A cell in no region reads the -1 at the end.
    codes = np.append(found, -1).astype(np.int32)[runs.last].repeat(runs.lengths).reshape(grid.shape)
    for axis, order in enumerate(orders):
        if (np.diff(order) != 1).any():
            codes = codes.take(order.argsort(), axis)
    return Codes(xr.Variable(grid.dims, codes))


def _doubt_overlaps(regions: Outlines, lengths: Array, first: Array, last: Array) -> None:
    """A centre in two regions goes to the later one, which is seldom meant."""
    is_shared = first != last
    if not is_shared.any():
        return
    pairs, pair = np.unique([first[is_shared], last[is_shared]], axis=1, return_inverse=True)
    shared = np.bincount(pair.ravel(), lengths[is_shared])
    sizes = np.maximum(
        *(np.bincount(numbers + 1, lengths, len(regions.names) + 1)[1:] for numbers in (first, last))
    )
    is_large = (shared > _SHARED_CELLS * sizes[pairs].min(axis=0)) & regions.is_given[pairs].any(axis=0)
    if is_large.any():
        doubt(
            Doubt.LABELS_DISAGREE,
            f"The regions {text.labels(regions.names[pairs[:, is_large.argmax()]])} of {regions.what} overlap, and "
            "a cell in both counts only toward the later. Keep one set of regions that do not overlap, and give "
            "the others as a second margin.",
        )


def _covered(regions: Outlines) -> tuple[Array, Array, Array, Array | None]:
    """List the region, the cell and the share of each pair that meet; and the area of each region that was met."""
    from xrake.cf import clipping, coverage

    grid = regions.grid
    areas = None
    if grid.has_axes:
        columns, rows = grid.edges
        found = [
            coverage.covered_cells(polygon, columns, rows, grid.is_spherical) for polygon in regions.polygons
        ]
        region = np.arange(len(found)).repeat([len(share) for _, _, share in found])
        row, column, share = map(np.concatenate, zip(*found, strict=True))
        cell = row * len(columns.low) + column
    elif grid.has_corners:
        x, y = (corners.reshape(-1, corners.shape[-1]) for corners in grid.corners())
        region, cell, share, parts = clipping.covered_cells(regions.polygons, x, y, grid.is_spherical)
        areas = np.bincount(region, parts, len(regions.names))
    else:
        raise InputError(
            f"The cells at {grid.x!r} and {grid.y!r} have no vertices, so polygons cannot split them. Pass the Dataset "
            f"that holds their bounds; drop {keyword('split', True)}; or give the shares "
            f"{either('as coefficients', 'with the key coefficients')}."
        )
    is_kept = share > _SLIVER
    if not is_kept.any():
        raise regions.none_on_the_grid()
    return region[is_kept], cell[is_kept], np.where(share > 1 - _SLIVER, 1.0, share)[is_kept], areas


def shares(regions: Outlines, how: str) -> xr.DataArray:
    """The shares by which to split the cells. The regions that have no total take at most what the others leave."""
    region, cell, share, areas = _covered(regions)
    regions.doubt_cropped(how, areas)
    is_given = regions.is_given[region]
    given, others = (np.bincount(cell, share * chosen)[cell] for chosen in (is_given, ~is_given))
    sums = np.where(given > 0, given + share * ~is_given, 0)
    if sums.max() > 1 + _OVERLAP:
        worst = cell == cell[sums.argmax()]
        raise InputError(
            f"The regions {text.labels(regions.names[region[worst]])} overlap: together they cover {sums.max():.4g} "
            "of a cell. Keep one set of regions that do not, or cut one out of the "
            f"other{in_python(' with .difference()')}."
        )
    rest = (1 - given).clip(0)
    scale = np.where(
        is_given, 1 / np.maximum(given, 1), np.divide(rest, others, np.ones(len(rest)), where=others > rest)
    )
    return _labelled(regions, region, cell, share * scale)


def _labelled(regions: Outlines, region: Array, cell: Array, share: Array) -> xr.DataArray:
    import sparse

    grid = regions.grid
    shape = (len(regions.names), *grid.shape)
    stored = sparse.COO([region, *np.unravel_index(cell, grid.shape)], share, shape, has_duplicates=False)
    return grid.labelled(xr.Variable([regions.dim, *grid.dims], stored)).assign_coords(
        {regions.dim: regions.names}
    )
