"""Axes, facets and heat maps that follow xarray's habits."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import pandas as pd
import xarray as xr

from xrake.errors import InputError
from xrake.labels import text

_MOST_TICKS, _MOST_PANELS = 25, 36


def merged_style(defaults: dict[str, Any], kwargs: dict[str, Any], artist: Any) -> dict[str, Any]:
    """Let the caller's keywords win, under whichever of matplotlib's aliases."""
    from matplotlib.cbook import normalize_kwargs

    return normalize_kwargs(defaults, artist) | normalize_kwargs(kwargs, artist)


def load_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot


class Panels:
    """One Axes, or a FacetGrid, with the part of the data that each shows."""

    def __init__(self, data: xr.Dataset, ax: Any, col: Hashable, kwargs: dict[str, Any]) -> None:
        pyplot = load_pyplot()
        row, wrap, size = (kwargs.pop(key, None) for key in ("row", "col_wrap", "figsize"))
        shared = {key: kwargs.pop(key, True) for key in ("sharex", "sharey")}
        self.grid = None
        if col is None and row is None:
            self.parts = [(ax or (pyplot.subplots(figsize=size)[1] if size else pyplot.gca()), data)]
            return
        if ax is not None:
            raise InputError("col= and row= make their own panels, so they cannot go with ax=.")
        if lacking := [dim for dim in (col, row) if dim is not None and dim not in data.dims]:
            raise InputError(
                f"{text.labels(lacking)} is not among the dims {text.labels(data['raked'].dims)}."
            )
        data = data.assign_coords(
            {dim: data.get_index(dim) for dim in (col, row) if dim and dim not in data.coords}
        )
        self.grid = xr.plot.FacetGrid(data["raked"], col=col, row=row, col_wrap=wrap, figsize=size, **shared)  # type: ignore[attr-defined]
        pairs = zip(self.grid.axs.flat, self.grid.name_dicts.flat, strict=True)
        self.parts = [(axes, data.sel(labels)) for axes, labels in pairs if labels is not None]

    def __iter__(self) -> Any:
        return iter(self.parts)

    def finish(self, artist: Any, xlabel: str, ylabel: str, legend: Hashable) -> Any:
        if legend is not None:
            self.parts[0][0].legend(title=str(legend), fontsize="small")
        if self.grid is None:
            self.parts[0][0].set(xlabel=xlabel, ylabel=ylabel)
            return artist
        self.grid.set_axis_labels(xlabel, ylabel)
        self.grid.set_titles()
        for axes in self.grid.axs.flat[len(self.parts) :]:
            axes.set_visible(False)
        self.grid.fig.tight_layout()
        return self.grid


def groups_by(data: xr.Dataset, hue: Hashable) -> list[tuple[str | None, xr.Dataset]]:
    if hue is None:
        return [(None, data)]
    if hue in data.dims:
        # matplotlib leaves a label that starts with an underscore out of the legend.
        return [(" " + word(label), data.isel({hue: i})) for i, label in enumerate(data.get_index(hue))]
    if hue not in data.coords:
        raise InputError(f"hue={hue!r} is not a dim or coordinate of the result: {text.labels(data.coords)}.")
    labels = pd.Index(data[hue].values.ravel()).dropna().unique()
    return [(" " + word(label), data.where(data[hue] == label)) for label in labels]


def heat_map(array: xr.DataArray, kwargs: dict[str, Any]) -> Any:
    """Labels that are not positions on an axis are spaced evenly, in the order of the data."""
    load_pyplot()
    for key in ("x", "y", "col", "row", "hue"):
        if kwargs.get(key) is not None and kwargs[key] not in (*array.dims, *array.coords):
            raise InputError(f"{key}={kwargs[key]!r} is not among the dims {text.labels(array.dims)}.")
    array = array.squeeze(
        [d for d in array.dims if array.sizes[d] == 1 and d not in kwargs.values()][: array.ndim - 1]
    )
    free = [dim for dim in array.dims if dim not in (kwargs.get("col"), kwargs.get("row"), kwargs.get("hue"))]
    spare = sorted(
        (d for d in free if d not in (kwargs.get("x"), kwargs.get("y"))), key=lambda d: _rank(array, d)
    )
    for key in ("col", "row"):
        if len(free) > 2 and kwargs.get(key) is None and kwargs.get("ax") is None:
            kwargs = kwargs | {key: spare[0]}
            free.remove(spare.pop(0))
    panels = math.prod(array.sizes[kwargs[key]] for key in ("col", "row") if kwargs.get(key) in array.dims)
    if not 1 <= len(free) <= 2 or panels > _MOST_PANELS:
        raise InputError(
            f"The sizes {dict(array.sizes)} do not fit one picture. Select some labels with .sel."
        )
    if panels > 4 and kwargs.get("row") is None:
        kwargs = {"col_wrap": 4} | kwargs
    names = {dim: [word(v) for v in array.get_index(dim)] for dim in free if not _is_continuous(array, dim)}
    array = array.drop_vars([dim for dim in names if dim in array.coords])
    plot: Any = array.plot
    if len(free) == 1:
        x, y = (None, free[0]) if "y" in kwargs else (free[0], None)
        style = {"x": x} | ({"marker": "o", "linestyle": ""} if names else {})
        drawn = plot.line(**merged_style(style, kwargs, load_pyplot().Line2D))
    else:
        x = kwargs.get("x") or (free[0] if kwargs.get("y") == free[1] else free[1])
        y = kwargs.get("y") or (free[0] if x == free[1] else free[1])
        drawn = plot.pcolormesh(**{"x": x, "y": y, "center": 0, "cmap": "RdBu_r"} | kwargs)
    for axes in drawn.axs.flat if hasattr(drawn, "axs") else [(drawn[0] if len(free) == 1 else drawn).axes]:
        for axis, dim in ((axes.xaxis, x), (axes.yaxis, y)):
            if dim in names:
                set_ticks(axis, names[dim])
    return drawn


def _is_continuous(array: xr.DataArray, dim: Hashable) -> bool:
    index = array.get_index(dim)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return ordered and (index.dtype.kind in "fM" or (dim not in array.coords and len(index) > _MOST_TICKS))


def _rank(array: xr.DataArray, dim: Hashable) -> tuple[bool, int, int]:
    """Panels go to the short dims that are not map axes."""
    return array.get_index(dim).dtype.kind == "f", array.sizes[dim], -array.dims.index(dim)


def set_ticks(axis: Any, names: list[str]) -> None:
    step = math.ceil(len(names) / _MOST_TICKS)
    crowded = axis.axis_name == "x" and sum(len(name) + 2 for name in names[::step]) > 36
    axis.set_ticks(range(0, len(names), step), names[::step], rotation=90 if crowded else 0)


def word(label: Any) -> str:
    return str(label) if isinstance(label, str) else text.label(label)
