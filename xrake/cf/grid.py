"""The horizontal grid of some data: the coordinates that place its cells, and their edges or vertices."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xrake.cf import crs, horizontal, references, sphere
from xrake.cf.edges import POLE, TURN, companion, edges_of
from xrake.cf.intervals import Intervals
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.options import Source

_SAME_DEGREES = 1e-4
"""Coordinates that differ by less are the same, as after storage in float32."""


@dataclass(frozen=True, eq=False)
class HorizontalGrid:
    """Two coordinates of a `holder`, `x` and `y`, which lie on a `surface` and place the cells along some `dims`.

    Angles are given in degrees. With a `mesh`, they are the coordinates of its nodes, and the cells are its faces.
    """

    holder: Source
    surface: crs.Surface
    x: Hashable
    y: Hashable
    dims: tuple[Hashable, ...]
    mesh: Hashable | None = None

    @property
    def is_spherical(self) -> bool:
        return self.surface != "plane"

    @property
    def has_axes(self) -> bool:
        """Whether each coordinate lies along a dim of its own."""
        return self.holder[self.x].dims != self.holder[self.y].dims and self.holder[self.x].ndim == 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.holder.sizes[dim] for dim in self.dims)

    @cached_property
    def edges(self) -> tuple[Intervals, Intervals]:
        """Those of the columns and of the rows, if it has axes."""
        return edges_of(self.holder, self.x, self.holder), edges_of(self.holder, self.y, self.holder)

    @cached_property
    def centres(self) -> tuple[Array, Array]:
        """The axes, or else x and y at each cell. They are NaN where a model has left a cell out."""
        if self.mesh is not None:
            x, y = self._of_the_faces()
            if self.is_spherical:
                return sphere.degrees(np.nansum(sphere.unit_vectors(x, y), axis=-2))
            return np.nanmean(x, axis=-1), np.nanmean(y, axis=-1)
        x, y = (self._values(self.holder[name].variable, name) for name in (self.x, self.y))
        if self.has_axes:
            return x, y
        is_off = np.isnan(x + y) | (
            self.is_spherical & ((np.abs(y) > POLE + _SAME_DEGREES) | (np.abs(x) > 2 * TURN))
        )
        is_flat = (
            not is_off.all() and x.ndim > 1 and x.size > 1 and not (np.ptp(x[~is_off]) or np.ptp(y[~is_off]))
        )
        if is_flat or np.count_nonzero(~is_off) <= np.count_nonzero(is_off & ~np.isnan(x + y)):
            raise InputError(
                f"{self.x!r} and {self.y!r} cannot be the places of a grid's cells: they hold "
                f"{text.labels(np.unique(x))} "
                f"and {text.labels(np.unique(y))}. Take them from the model's grid file, or correct their units."
            )
        return np.where(is_off, np.nan, x), np.where(is_off, np.nan, y)

    def _values(self, variable: xr.Variable, name: Hashable) -> Array:
        """The values of a coordinate or of its vertices, without the dims along which they only repeat."""
        coord = self.holder[name].variable
        variable = variable.to_base_variable().isel({dim: 0 for dim in coord.dims if dim not in self.dims})
        values = variable.transpose(*self.dims, ..., missing_dims="ignore").compute(scheduler="sync").values
        return horizontal.in_degrees(values, coord) if self.is_spherical else np.asarray(values, float)

    @cached_property
    def vertices(self) -> tuple[Array, Array] | None:
        """Those that are declared, along a last axis. A cell with fewer than the others pads them with NaN."""
        if self.mesh is not None:
            return self._of_the_faces()
        found = []
        for name in (self.x, self.y):
            coord = self.holder[name].variable
            pair = companion(name, coord, self.holder)
            # Vertices from the file are those of this grid only if it has not been cut since.
            if self.has_axes or pair is None or not pair[1].equals(coord):
                return None
            # Joining files gives the vertices a dim of time.
            table = pair[0].isel({dim: 0 for dim in pair[0].dims[: -coord.ndim - 1] if dim not in coord.dims})
            if table.ndim != coord.ndim + 1:
                return None
            found.append(self._values(table, name))
        return found[0], found[1]

    def _of_the_faces(self) -> tuple[Array, Array]:
        (name,) = references.named_by(self.holder[self.mesh], ["face_node_connectivity"])
        table = self.holder[name].variable
        nodes = table.transpose(*self.dims, ...).values.astype(float) - float(
            table.attrs.get("start_index", 0)
        )
        x, y = (self.holder[name].variable for name in (self.x, self.y))
        at = np.where((nodes >= 0) & (nodes < x.size), nodes, -1).astype(np.intp)
        values = (
            horizontal.in_degrees(own.values, own) if self.is_spherical else own.values for own in (x, y)
        )
        first, second = (np.append(own, np.nan)[at] for own in values)
        return first, second

    @property
    def has_corners(self) -> bool:
        return not self.has_axes and (self.vertices is not None or len(self.dims) > 1)

    def corners(self) -> tuple[Array, Array]:
        """The declared vertices, or else the four points that each lie amid four centres."""
        if self.vertices is not None:
            return self.vertices
        if min(self.shape[-2:]) < 2:
            raise InputError("A curvilinear grid with no vertices needs at least two cells along each dim.")
        points = sphere.unit_vectors(*self.centres) if self.is_spherical else np.stack(self.centres, axis=-1)
        # The grid is continued by one cell all round.
        padded = np.pad(
            _past_blanks(points),
            [*[(0, 0)] * (points.ndim - 3), (1, 1), (1, 1), (0, 0)],
            "reflect",
            reflect_type="odd",
        )
        if self.is_spherical:
            padded /= np.linalg.norm(padded, axis=-1, keepdims=True)
        nodes = around_each(padded).mean(axis=-2)
        corners = np.where(np.isnan(points[..., None, :]), np.nan, around_each(nodes))
        return sphere.degrees(corners) if self.is_spherical else (corners[..., 0], corners[..., 1])

    def labelled(self, variable: xr.Variable) -> xr.DataArray:
        array = xr.DataArray(variable.data, dims=variable.dims)
        for dim in self.dims:
            if dim in self.holder.coords:
                array = array.assign_coords(align.own_coordinate(self.holder[dim], dim))
        return array


def _past_blanks(points: Array) -> Array:
    """Continue centres by (..., row, column, component) into the blank ones beside them, as a grid is at its rim."""
    for axis in (-3, -2, -3) if np.isnan(points).any() else ():
        points = np.moveaxis(points, axis, 0).copy()
        for line in (points, points[::-1]):
            line[2:] = np.where(np.isnan(line[2:]), 2 * line[1:-1] - line[:-2], line[2:])
        points = np.moveaxis(points, 0, axis)
    return points


def around_each(nodes: Array) -> Array:
    """From nodes by (..., row, column, component), the four around each cell between them, on a new axis."""
    return np.stack(
        [nodes[..., :-1, :-1, :], nodes[..., :-1, 1:, :], nodes[..., 1:, 1:, :], nodes[..., 1:, :-1, :]],
        axis=-2,
    )


def grids_of(obj: Source, holder: Source | None = None) -> dict[crs.Surface, HorizontalGrid]:
    """Find the coordinates of some data on each surface. Those of a Dataset are its variables'."""
    holder = obj if holder is None else holder
    if isinstance(obj, xr.DataArray):
        return _grids(obj.variable, holder)
    kinds = _kinds(obj)
    describing = {name for variable in obj.variables.values() for name in references.named_by(variable)}
    arrays = {
        name: obj.variables[name]
        for name in obj.data_vars
        if name not in describing and name not in kinds and "cf_role" not in obj.variables[name].attrs
    }
    found = {name: grids for name, array in arrays.items() if (grids := _grids(array, obj))}
    distinct = {str([(grid.x, grid.y) for grid in grids.values()]): name for name, grids in found.items()}
    if len(distinct) > 1:
        listed = [f"{name!r} on {next(iter(found[name].values())).y!r}" for name in distinct.values()]
        raise InputError(
            f"The Dataset has several grids: {text.listing(listed, len(listed))}. Pass one variable."
        )
    everywhere = xr.Variable(list(obj.sizes), np.broadcast_to(0, tuple(obj.sizes.values())))
    return next(iter(found.values())) if found else _grids(everywhere, obj)


def _kinds(holder: Source) -> dict[Hashable, horizontal.Kind]:
    """The coordinates of each kind. In a Dataset one may be a plain variable, if it says what it is."""
    variables = holder.variables if isinstance(holder, xr.Dataset) else holder.coords.variables
    edges = {
        name for variable in variables.values() for name in references.named_by(variable, references.EDGES)
    }
    names = [name for name, variable in variables.items() if variable.ndim and name not in edges]
    names.sort(key=lambda name: (name not in holder.dims, name not in holder.coords))
    return {name: kind for name in names if (kind := horizontal.kind_of(holder, name))}


def _grids(data: xr.Variable, holder: Source) -> dict[crs.Surface, HorizontalGrid]:
    kinds = _kinds(holder)
    if (mesh := _mesh(data, holder, kinds)) is not None:
        return {mesh.surface: mesh}
    found = {}
    for surface, pair in horizontal.KINDS.items():
        xs, ys = (
            [name for name in kinds if kinds[name] == kind and set(holder[name].dims) <= set(data.dims)]
            for kind in pair
        )
        if (grid := _choose(data, holder, surface, xs, ys)) is not None:
            found[surface] = grid
    return found


def _mesh(data: xr.Variable, holder: Source, kinds: dict[Hashable, horizontal.Kind]) -> HorizontalGrid | None:
    """The UGRID mesh on whose faces the data lies."""
    known = holder.variables if isinstance(holder, xr.Dataset) else {}
    for mesh in set(references.named_by(data, ["mesh"])) & set(known):
        faces, nodes = (
            references.named_by(known[mesh], [key]) for key in ("face_node_connectivity", "node_coordinates")
        )
        if len(faces) != 1 or not {*faces, *nodes} <= set(known):
            continue
        dims = tuple(dim for dim in known[faces[0]].dims if dim in data.dims)
        by_kind = {kinds.get(name): name for name in nodes}
        for surface, (x, y) in reversed(horizontal.KINDS.items()):
            if len(dims) == 1 and x in by_kind and y in by_kind:
                return HorizontalGrid(holder, surface, by_kind[x], by_kind[y], dims, mesh)
    return None


def _choose(
    data: xr.Variable, holder: Source, surface: crs.Surface, xs: list[Hashable], ys: list[Hashable]
) -> HorizontalGrid | None:
    """Coordinates at each cell win over axes, which may be mere indexes, unless they only spell those out."""
    axes = next(
        (
            HorizontalGrid(holder, surface, x, y, (*holder[y].dims, *holder[x].dims))
            for x in xs
            for y in ys
            if holder[x].ndim == holder[y].ndim == 1 and holder[x].dims != holder[y].dims
        ),
        None,
    )
    paired = [
        [name for name in own if any(set(holder[name].dims) == set(holder[other].dims) for other in others)]
        for own, others in ((xs, ys), (ys, xs))
    ]
    if not paired[0] or (axes is not None and surface != "sphere"):
        return axes
    x, y = (_the_datas(data, holder, names) for names in paired)
    points = HorizontalGrid(holder, surface, x, y, _varying(holder[x].variable, holder[y].variable))
    return axes if axes is not None and not _says_more(points, axes) else points


def _the_datas(data: xr.Variable, holder: Source, names: list[Hashable]) -> Hashable:
    """Choose the one that the data names as its coordinate, or else the one with a plain name."""
    named = str(data.attrs.get("coordinates", data.encoding.get("coordinates", ""))).split()
    names = [name for name in names if name in named] or names
    names = [name for name in names if str(name).lower() in horizontal.BY_NAME] or names
    first, *others = (holder[name].variable.to_base_variable() for name in names)
    if not all(map(first.equals, others)):
        raise InputError(
            f"There are several grids, with {text.labels(names)}. Drop the coordinates that are not the data's, or "
            "list its own in its attribute 'coordinates'."
        )
    return names[0]


def _varying(x: xr.Variable, y: xr.Variable) -> tuple[Hashable, ...]:
    """Leave out the dims, such as a weather model's time, at whose two ends the coordinates are the same."""
    x, y = x.to_base_variable(), y.to_base_variable()
    dims = list(y.dims)
    for dim in y.dims:
        may_repeat = len(dims) > 2 or (len(dims) == 2 and str(dim).lower() == "time")
        if may_repeat and all(own.isel({dim: 0}).equals(own.isel({dim: -1})) for own in (x, y)):
            dims.remove(dim)
    return tuple(dims)


def _says_more(points: HorizontalGrid, axes: HorizontalGrid) -> bool:
    if not set(axes.dims) <= set(points.dims):
        return False
    try:
        centres = points.centres
    except InputError:
        return False
    for own, axis, dim in zip(centres, axes.centres, reversed(axes.dims), strict=True):
        differences = (xr.Variable(points.dims, own) - xr.Variable([dim], axis)).values
        if (np.abs((differences + TURN / 2) % TURN - TURN / 2) > _SAME_DEGREES).any():
            return True
    return False


def in_its_system(obj: Source, holder: Source | None = None) -> HorizontalGrid | None:
    """The coordinates in which to meet other grids and polygons: those of the declared system, or else the true ones."""
    grids = grids_of(obj, holder)
    for surface, grid in grids.items():
        if crs.surface(grid.holder, grid.x) == surface:
            return grid
    return grids.get("sphere") or grids.get("plane")


def axes_of(obj: Source) -> tuple[Hashable, Hashable] | None:
    """Name the coordinates that run east and north, each along a dim of its own."""
    return next(((grid.x, grid.y) for grid in grids_of(obj).values() if grid.has_axes), None)
