"""Axes, facets and heat maps that follow xarray's habits."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.plot.facetgrid import FacetGrid

from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import text
from xrake.result.plot import lettering

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar

Keywords = dict[str, Any]

MOST_PANELS = 36
"""More panels than six by six would be too small to read."""

_PANELS_IN_A_ROW = 4
"""More panels than this are wrapped, to fit the width of a page."""

_BAR_SHARE = 0.2
"""The share of the width that matplotlib gives a colour bar and its gap."""

_BULK = 0.9
"""The share of the moved entries that always lie within the colour scale."""

_OUTLIER = 5
"""A move of more than so many times the bulk's would leave the bulk too pale to read."""

_MISSING_COLOUR = "0.8"
"""Grey, to tell an entry with no value from one that did not move."""

_OUTLIER_COLOURS = {"over": "magenta", "under": "cyan"}
"""Colours off the scale, so that an outlier shows beside the largest of the other moves."""

_SCALE_KEYWORDS = ("vmin", "vmax", "norm", "levels", "center", "robust")
"""With any of these, the caller has chosen the colour scale."""

_MAP_AXES = {
    "X": ("x", "lon", "longitude", "rlon", "easting", "grid_longitude", "projection_x_coordinate"),
    "Y": ("y", "lat", "latitude", "rlat", "northing", "grid_latitude", "projection_y_coordinate"),
}
"""The names and standard names of the dims that run across a map, and up it."""


def merged_style(defaults: Keywords, kwargs: Keywords, artist: type[Artist]) -> Keywords:
    """Let the caller's keywords win, under whichever of matplotlib's aliases."""
    from matplotlib.cbook import normalize_kwargs

    return normalize_kwargs(defaults, artist) | normalize_kwargs(kwargs, artist)


class Panels:
    """One Axes, or a FacetGrid. Iterating gives each Axes with the part of the data that it shows."""

    def __init__(self, data: xr.Dataset, ax: Axes | None, col: Hashable, kwargs: Keywords) -> None:
        """Lay out the panels, and remove the keywords of the layout from `kwargs`."""
        pyplot = lettering.load_pyplot()
        row = kwargs.pop("row", None)
        col_wrap = kwargs.pop("col_wrap", None)
        figsize = kwargs.pop("figsize", None)
        sharex = kwargs.pop("sharex", True)
        sharey = kwargs.pop("sharey", True)

        self.is_own_figure = ax is None and (bool(figsize) or lettering.is_blank())
        self.is_sized = figsize is not None
        self.grid: FacetGrid | None = None
        self.panels: list[tuple[Axes, xr.Dataset]] = []
        facet_dims = [dim for dim in (col, row) if dim is not None]
        if not facet_dims:
            if ax:
                axes = ax
            elif figsize:
                _, axes = pyplot.subplots(figsize=figsize)
            else:
                axes = pyplot.gca()
            self.panels.append((axes, data))
            return

        if ax is not None:
            raise InputError("col= and row= make their own panels, so they cannot go with ax=.")
        lacking = [dim for dim in facet_dims if dim not in data.dims]
        if lacking:
            raise InputError(
                f"{text.labels(lacking)} is not among the dims {text.labels(data['raked'].dims)}."
            )
        unlabelled = [dim for dim in facet_dims if dim and dim not in data.coords]
        data = data.assign_coords({dim: data.get_index(dim) for dim in unlabelled})
        facets = lettering.plain_labels(data["raked"])
        self.grid = FacetGrid(
            facets,
            col=lettering.plain_name(col),
            row=lettering.plain_name(row),
            col_wrap=col_wrap,
            figsize=figsize,
            sharex=sharex,
            sharey=sharey,
        )
        for axes, labels in zip(self.grid.axs.flat, self.grid.name_dicts.flat, strict=True):
            if labels is not None:
                names = {dim: lettering.plain_name(dim) for dim in facet_dims}
                place = {dim: facets.get_index(name).get_loc(labels[name]) for dim, name in names.items()}
                self.panels.append((axes, data.isel(place)))

    def __iter__(self) -> Iterator[tuple[Axes, xr.Dataset]]:
        return iter(self.panels)

    def finish(self, artist: object, xlabel: str, ylabel: str, legend: Hashable) -> object:
        """Label the axes, and add a legend with the title `legend`. Return the grid, or else `artist`."""
        first, _ = self.panels[0]
        if legend is not None:
            first.legend(title=lettering.short(str(legend)), fontsize="small")
        if self.grid is None:
            first.set(xlabel=lettering.plain(xlabel), ylabel=lettering.plain(ylabel))
            lettering.fit(first.figure, lettering.axis_labels(first), self.is_own_figure)
            return artist
        self.grid.set_axis_labels(lettering.plain(xlabel), lettering.plain(ylabel))
        for unused in self.grid.axs.flat[len(self.panels) :]:
            unused.set_visible(False)
        lettering.fit_grid(self.grid, self.is_sized)
        return self.grid


def groups_by(data: xr.Dataset, hue: Hashable) -> list[tuple[str | None, xr.Dataset]]:
    """Split the data by the labels of `hue`, and give each group its entry in the legend."""
    if hue is None:
        return [(None, data)]
    if hue in data.dims:
        # matplotlib leaves a label that starts with an underscore out of the legend.
        return [
            (" " + lettering.short(lettering.word(label)), data.isel({hue: i}))
            for i, label in enumerate(data.get_index(hue))
        ]
    if hue not in data.coords:
        raise InputError(f"hue={hue!r} is not a dim or coordinate of the result: {text.labels(data.coords)}.")
    labels = pd.Index(data[hue].values.ravel()).dropna().unique()
    return [
        (" " + lettering.short(lettering.word(label)), data.where(data[hue] == label)) for label in labels
    ]


def colour_limit(values: Array, noise_levels: Iterable[Array | float]) -> float:
    """Find the largest magnitude that is no outlier, among those over the first of the levels that any exceeds.

    Entries that did not move have no say, or a small region that alone moved would count as an outlier.
    """
    sizes = np.abs(values)
    for noise in noise_levels:
        moved = sizes[np.isfinite(sizes) & (sizes > noise)]
        if moved.size:
            bulk = np.quantile(moved, _BULK, method="lower")
            return float(moved[moved <= _OUTLIER * bulk].max())
    return 1.0


def heat_map(array: xr.DataArray, limit: float, kwargs: Keywords, title: str | None = None) -> Any:
    """Draw an array as a heat map from `-limit` to `limit`, or as a line, and return what xarray returns.

    Labels that are not positions on an axis are spaced evenly, in the order of the data.
    """
    pyplot = lettering.load_pyplot()
    named = {key: kwargs[key] for key in ("x", "y", "col", "row", "hue") if kwargs.get(key) is not None}
    for key, name in named.items():
        if name not in (*array.dims, *array.coords):
            raise InputError(f"{key}={name!r} is not among the dims {text.labels(array.dims)}.")
    array = lettering.plain_labels(array)
    kwargs = kwargs | {key: lettering.plain_name(name) for key, name in named.items()}
    is_sized = any(kwargs.get(key) is not None for key in ("figsize", "size"))
    is_own_figure = kwargs.get("ax") is None and (is_sized or lettering.is_blank())

    # Dims of length one go, unless a keyword names them or no dim would be left.
    single = [
        dim
        for dim in array.dims
        if array.sizes[dim] == 1 and dim not in map(lettering.plain_name, named.values())
    ]
    array = array.squeeze(single[: array.ndim - 1])
    axis_dims, kwargs = _assign_panels(array, kwargs)

    tick_names = {}
    for dim in axis_dims:
        if not _is_continuous(array, dim):
            tick_names[dim] = [lettering.word(label) for label in array.get_index(dim)]
    for dim in tick_names:
        # A stacked dim goes with all its levels.
        indexed = array.xindexes.get_all_coords(dim) if dim in array.xindexes else [dim]
        array = array.drop_vars(list(indexed), errors="ignore")

    plot: Any = array.plot  # its overloads cannot be chosen from a dict of keywords
    has_panels = kwargs.get("col") is not None or kwargs.get("row") is not None
    is_line = len(axis_dims) == 1
    if is_line:
        x = None if "y" in kwargs else axis_dims[0]
        y = axis_dims[0] if "y" in kwargs else None
        style: Keywords = {"x": x}
        if tick_names:
            style |= {"marker": "o", "linestyle": ""}
        drawn = plot.line(**merged_style(style, kwargs, pyplot.Line2D))
    else:
        first, second = axis_dims
        if _map_axis(array, first) == "X" and _map_axis(array, second) == "Y":
            first, second = second, first
        x = kwargs.get("x") or (first if kwargs.get("y") == second else second)
        y = kwargs.get("y") or (first if x == second else second)
        style = kwargs | colours(limit, kwargs) | {"x": x, "y": y}
        if has_panels:
            # A colour bar that panels share cannot be laid out, so it is added last.
            style |= {"add_colorbar": False, "cbar_kwargs": None}
        drawn = plot.pcolormesh(**style)

    if isinstance(drawn, FacetGrid):
        all_axes = [axes for axes in drawn.axs.flat if axes.get_visible()]
    elif is_line:
        all_axes = [drawn[0].axes]
    else:
        all_axes = [drawn.axes]
    for axes in all_axes:
        if x in tick_names:
            lettering.set_ticks(axes.xaxis, tick_names[x])
        if y in tick_names:
            lettering.set_ticks(axes.yaxis, tick_names[y])

    legend = drawn.figlegend if has_panels else all_axes[0].get_legend()
    if legend is not None and "hue" in named:
        for entry in (legend.get_title(), *legend.get_texts()):
            entry.set_text(lettering.short(entry.get_text()))
    if has_panels:
        _finish_grid(drawn, array, title, is_sized, kwargs)
    else:
        _finish_axes(all_axes[0], getattr(drawn, "colorbar", None), array, title, is_own_figure, kwargs)
    return drawn


def _finish_axes(
    axes: Axes,
    bar: Colorbar | None,
    array: xr.DataArray,
    title: str | None,
    is_own_figure: bool,
    kwargs: Keywords,
) -> None:
    """Fit the labels of a single picture, and leave alone those that are the caller's."""
    labels = []
    if title is not None:
        axes.set_title(lettering.plain(title))
    if kwargs.get("add_labels", True):
        labels = [lettering.Label(axes.title, axes, is_upright=False), *lettering.axis_labels(axes)]
        if bar is not None and "label" not in (kwargs.get("cbar_kwargs") or {}):
            labels.append(lettering.bar_label(bar, array))
    lettering.fit(axes.figure, labels, is_own_figure)


def _finish_grid(
    grid: FacetGrid, array: xr.DataArray, title: str | None, is_sized: bool, kwargs: Keywords
) -> None:
    """Fit the labels of panels, and make room for the legend or the colour bar that they share."""
    if title:
        heading = grid.fig.suptitle("")
        lettering.wrap(heading, title, grid.fig.get_figwidth())
    is_map = bool(grid.axs.flat[0].collections)
    has_bar = is_map and kwargs.get("add_colorbar") in (None, True)
    # The layout knows nothing of a legend or a colour bar beside the panels.
    right = 1 - _BAR_SHARE if has_bar else 1
    if grid.figlegend is not None:
        right = grid.figlegend.get_window_extent().x0 / grid.fig.bbox.width
    lettering.fit_grid(grid, is_sized, right)
    if has_bar:
        # The labels now suit the narrower panels, and the bar takes its share for itself.
        lettering.lay_out(grid.fig)
        bar_keywords = kwargs.get("cbar_kwargs") or {}
        grid.add_colorbar(**(bar_keywords or _bar_gap(grid)))
        bar: Any = grid.cbar
        if "label" not in bar_keywords:
            lettering.fit(grid.fig, [lettering.bar_label(bar, array)], is_own_figure=False)
        if not is_sized:
            lettering.bring_inside(grid.fig, bar.ax)


def _bar_gap(grid: FacetGrid) -> Keywords:
    """Keep the colour bar clear of the titles of the rows, if there are any."""
    widths = [title.get_window_extent().width for title in grid.row_labels if title is not None]
    if not widths:
        return {}
    span = grid.axs[0, -1].bbox.x1 - grid.axs[0, 0].bbox.x0
    return {"pad": (max(widths) + 2 * lettering.EDGE * grid.fig.dpi) / span}


def colours(limit: float, kwargs: Keywords) -> Keywords:
    """Choose the colours and their scale, as far as the caller has not."""
    style: Keywords = {"center": kwargs.get("center", 0)}
    extremes = {"bad": _MISSING_COLOUR}
    if all(kwargs.get(key) is None for key in _SCALE_KEYWORDS):
        # xarray points the ends of the colour bar that the data exceeds.
        style |= {"vmin": -limit, "vmax": limit}
        extremes |= _OUTLIER_COLOURS
    if "cmap" not in kwargs and "colors" not in kwargs:
        style["cmap"] = lettering.load_pyplot().get_cmap("RdBu_r").with_extremes(**extremes)
    return style


def _map_axis(array: xr.DataArray, dim: Hashable) -> str | None:
    """Say which axis of a map a dim is: "X", "Y" or neither."""
    attrs = array[dim].attrs
    for axis, names in _MAP_AXES.items():
        if attrs.get("axis") == axis or attrs.get("standard_name") in names or str(dim).lower() in names:
            return axis
    return None


def _assign_panels(array: xr.DataArray, kwargs: Keywords) -> tuple[list[Hashable], Keywords]:
    """Give the dims beyond two to `col` and `row`. Return the dims left for the axes, and the new keywords."""
    taken = (kwargs.get("col"), kwargs.get("row"), kwargs.get("hue"))
    axis_dims = [dim for dim in array.dims if dim not in taken]
    candidates = [dim for dim in axis_dims if dim not in (kwargs.get("x"), kwargs.get("y"))]
    candidates.sort(key=lambda dim: _panel_rank(array, dim))
    for key in ("col", "row"):
        if len(axis_dims) > 2 and kwargs.get(key) is None and kwargs.get("ax") is None:
            dim = candidates.pop(0)
            axis_dims.remove(dim)
            kwargs = kwargs | {key: dim}

    panel_dims = [kwargs[key] for key in ("col", "row") if kwargs.get(key) in array.dims]
    n_panels = math.prod(array.sizes[dim] for dim in panel_dims)
    if not 1 <= len(axis_dims) <= 2 or n_panels > MOST_PANELS:
        raise InputError(
            f"The sizes {dict(array.sizes)} do not fit one picture. Select some labels with .sel."
        )
    if n_panels > _PANELS_IN_A_ROW and kwargs.get("row") is None:
        kwargs = {"col_wrap": _PANELS_IN_A_ROW} | kwargs
    return axis_dims, kwargs


def _is_continuous(array: xr.DataArray, dim: Hashable) -> bool:
    """Say whether a dim's labels are positions on an axis, as sorted floats, times and the axes of a map are."""
    index = array.get_index(dim)
    is_sorted = index.is_monotonic_increasing or index.is_monotonic_decreasing
    is_float_or_time = index.dtype.kind in "fM"
    is_long_range = dim not in array.coords and len(index) > lettering.MOST_TICKS
    is_map_axis = index.dtype.kind in "iu" and dim in array.coords and _map_axis(array, dim) is not None
    return is_sorted and (is_float_or_time or is_long_range or is_map_axis)


def _panel_rank(array: xr.DataArray, dim: Hashable) -> tuple[bool, int, int]:
    """Rank a dim, so that panels go first to the short dims that are not the axes of a map."""
    is_map_axis = array.get_index(dim).dtype.kind == "f" or _map_axis(array, dim) is not None
    return is_map_axis, array.sizes[dim], -array.dims.index(dim)
