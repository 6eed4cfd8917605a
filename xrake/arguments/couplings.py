"""Bring `smooth`, `same` and past errors to the forms in which a task can read them without the data's attributes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import argument, either, keyword
from xrake.arguments.margins import look_up
from xrake.arguments.relabel import relabel
from xrake.cf.edges import TURN
from xrake.cf.grid import grids_of
from xrake.cf.horizontal import kind_of
from xrake.cf.periods import holds_times
from xrake.cf.sphere import unit_vectors
from xrake.core.arrays import Array
from xrake.correlations import Residuals, Smooth
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.labels.numeric import numeric
from xrake.labels.spelling import in_order
from xrake.names import listed
from xrake.options import PAST, Neighbours, Source, Statement

_WINDING = 3
"""A line through the points in their order that is more than so many times their extent is no track."""
_CLOSED = 1.5
"""Longitudes go round the world if no gap between them is more than so many usual steps."""


def with_couplings(statement: Statement, source: Source) -> Statement:
    data = statement.data
    if statement.smooth is not None:
        statement = replace(statement, smooth=_neighbours(statement, source))
    if statement.same is not None:
        statement = replace(statement, same=numbered(source, data, statement.same, "same")[0])
    if isinstance(statement.covariance, Residuals):
        statement = replace(statement, covariance=_past_errors(statement.covariance, source, data))
    return statement


def numbered(source: Source, data: xr.DataArray, labels: object, what: str) -> tuple[xr.DataArray, pd.Index]:
    """Number the sorted labels of a coordinate, a variable or a dim, with -1 for a cell that has none."""
    is_dim = isinstance(labels, Hashable) and labels in data.dims
    array = data[labels] if is_dim else look_up(source, labels, what)
    if not isinstance(array, xr.DataArray) or not array.ndim:
        raise InputError(
            f"{what} must label the cells: name a coordinate or a variable, or pass a DataArray."
        )
    values = pd.Series(np.asarray(align.dense(array.variable).values).ravel())
    try:
        codes, found = pd.factorize(values, sort=True)
    except TypeError:
        codes, found = pd.factorize(values)
    numbers = xr.DataArray(
        codes.reshape(array.shape), array.coords, array.dims, attrs={"long_name": str(array.name or "labels")}
    )
    return relabel(numbers, data, what, is_margin=False), pd.Index(found)


def _neighbours(statement: Statement, source: Source) -> Neighbours:
    given = statement.smooth
    smooth = given if isinstance(given, Smooth) else Smooth(given)
    data = statement.data
    paths: dict[Hashable, tuple[Array, bool]] = {}
    for dim in listed(smooth.dims):
        if dim not in data.dims:
            raise InputError(
                f"{argument('smooth')} names {dim!r}, which is not among the dims {text.labels(data.dims)}."
            )
        if dim == statement.draws or dim in statement.batch_dims:
            raise InputError(
                f"{dim!r} is in smooth, which joins its labels, and in draws or batch. Drop it from one."
            )
        is_longitude = dim in data.coords and str(kind_of(source, dim)).endswith("lon")
        paths[dim] = _around_the_world(data[dim].values) if is_longitude else (in_order(data, dim), False)
    if smooth.rho < 1:
        paths = {dim: (positions, False) for dim, (positions, _) in paths.items()}
    if smooth.cyclic:
        others = [dim for dim in paths if dim not in data.coords or kind_of(data, dim) is None]
        of_a_map = [dim for dim in paths if len(paths) == 1 or str(kind_of(data, dim)).endswith(("lon", "x"))]
        paths |= {dim: (paths[dim][0], True) for dim in others or of_a_map}
    for dim in paths:
        _doubt_a_mesh(data, source, dim)
    return Neighbours(listed(smooth.dims), smooth.order, smooth.rho, smooth.cyclic, paths)


def _doubt_a_mesh(data: xr.DataArray, source: Source, dim: Hashable) -> None:
    """The points of a track or a transect are neighbours in their order, and the cells of a mesh are not."""
    try:
        grids = [grid for grid in grids_of(data, source).values() if grid.dims == (dim,)]
        if not grids or data.sizes[dim] < 3 or holds_times(data.indexes.get(dim)):
            return
        grid = grids[-1]
        points = unit_vectors(*grid.centres) if grid.is_spherical else np.stack(grid.centres, axis=-1)
    except InputError:
        return
    points = points[in_order(data, dim)]
    walked = np.nansum(np.linalg.norm(np.diff(points, axis=0), axis=1))
    if grid.vertices is not None or walked > _WINDING * np.linalg.norm(
        np.nanmax(points, 0) - np.nanmin(points, 0)
    ):
        doubt(
            Doubt.LABELS_DISAGREE,
            f"{argument('smooth')} takes the cells that are stored side by side along {dim!r} for neighbours, but "
            f"{grid.x!r} and {grid.y!r} show a mesh, whose cells are in no such order. Drop {keyword('smooth')}; or, if "
            "they are in order, drop those coordinates.",
        )


def _around_the_world(longitudes: Array) -> tuple[Array, bool]:
    """Order longitudes from the end of their widest gap, and say whether that gap is a step like any other."""
    around = longitudes.astype(float) % TURN
    order = np.argsort(around, kind="stable")
    gaps = np.diff(around[order], prepend=around.max() - TURN)
    return np.roll(order, -gaps.argmax()), len(order) > 2 and gaps.max() <= _CLOSED * np.median(gaps)


def _past_errors(residuals: Residuals, source: Source, data: xr.DataArray) -> Residuals:
    """Rename the errors' own dim, which may have the name of one of the data's."""
    errors = numeric(look_up(source, residuals.errors, "errors"), "The errors of Residuals")
    dim = residuals.dim
    if dim not in errors.dims:
        raise InputError(f"Residuals names the dim {dim!r}, but its errors have {text.labels(errors.dims)}.")
    if errors.sizes[dim] < 2:
        raise InputError(
            f"Residuals needs two or more errors along {dim!r}."
            + either(" For one, pass variance=errors**2.", " For one, pass its square as --variance.")
        )
    renamed: Mapping[Hashable, Hashable] = {dim: PAST}
    errors = errors.drop_vars([name for name, coord in errors.coords.items() if dim in coord.dims]).rename(
        renamed
    )
    return Residuals(relabel(errors, data, "errors", is_margin=False, skip=[PAST]), PAST, residuals.shrink)
