"""A map of cells that lie along one dim: as their polygons if those are known, and else as dots."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import xarray as xr

from xrake.cf.edges import TURN
from xrake.cf.grid import HorizontalGrid, grids_of
from xrake.errors import InputError
from xrake.labels import text
from xrake.result.plot import lettering
from xrake.result.plot.panels import MOST_PANELS, Keywords, Panels, colours


def mesh_of(result: xr.Dataset, kwargs: Keywords) -> HorizontalGrid | None:
    """The mesh that `x` and `y` name; or, without those, one that has vertices."""
    x, y = kwargs.get("x"), kwargs.get("y")
    with contextlib.suppress(InputError):
        for grid in grids_of(result["raked"], result).values():
            is_meant = (x, y) == (grid.x, grid.y) or (x is None and y is None and grid.vertices is not None)
            if len(grid.dims) == 1 and is_meant:
                return grid
    if x in result.coords and y in result.coords and result[x].ndim == 1 and result[x].dims == result[y].dims:
        return HorizontalGrid(result, "plane", x, y, result[x].dims)
    return None


def mesh_map(array: xr.DataArray, grid: HorizontalGrid, limit: float, kwargs: Keywords) -> Any:
    from matplotlib.collections import PolyCollection

    kwargs = {key: value for key, value in kwargs.items() if key not in ("x", "y")}
    named = [kwargs.get("col"), kwargs.get("row")]
    array = array.squeeze(
        [dim for dim in array.dims if array.sizes[dim] == 1 and dim not in (*grid.dims, *named)]
    )
    others = [dim for dim in array.dims if dim not in (*grid.dims, *named)]
    if len(others) > named.count(None) or array.size > array.sizes[grid.dims[0]] * MOST_PANELS:
        raise InputError(
            f"There are too many maps along {text.labels(others)} to draw. Select some with .sel."
        )
    kwargs |= dict(zip([key for key in ("col", "row") if kwargs.get(key) is None], others, strict=False))
    panels = Panels(array.to_dataset(name="raked"), kwargs.pop("ax", None), kwargs.pop("col", None), kwargs)
    style: Keywords = {"vmin": -limit, "vmax": limit} if "norm" not in kwargs else {}
    style |= colours(limit, kwargs) | kwargs
    style = {key: value for key, value in style.items() if key not in ("center", "robust")}
    ends = style.pop("vmin", None), style.pop("vmax", None)
    drawn: Any = None
    for axes, part in panels:
        values = part["raked"].values
        if grid.vertices is None:
            drawn = axes.scatter(*grid.centres, c=values, **style)
        else:
            x, y = (np.where(np.isnan(own), own[:, :1], own) for own in grid.vertices)
            x = x - TURN * np.rint((x - x[:, :1]) / TURN) * grid.is_spherical
            drawn = axes.add_collection(
                PolyCollection(list(np.stack([x, y], axis=-1)), array=values, **style)
            )
            axes.autoscale_view()
        drawn.set_clim(*ends)
    found = panels.finish(drawn, str(grid.x), str(grid.y), legend=None)
    label = lettering.plain(f"{array.attrs['long_name']} [{array.attrs['units']}]".removesuffix(" []"))
    drawn.figure.colorbar(drawn, ax=[axes for axes, _ in panels], label=label)
    return found
