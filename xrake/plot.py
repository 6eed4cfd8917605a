"""Pictures of a result or a sensitivity. matplotlib is optional, and is imported by the first plot."""

from __future__ import annotations

import math
from collections.abc import Hashable
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrake.errors import InputError
from xrake.labels import align, text
from xrake.views import require_result

_MOST_TICKS, _MOST_PANELS, _MOST_INTERVALS, _MOST_DENSE = 25, 36, 2000, 50_000_000


class ResultPlots:
    """``result.rake.plot``. Select with ``.sel`` first to show a part of a result.

    Each method draws on `ax`, or on one panel for each label of `col`, and returns the artist or, with
    panels, the ``FacetGrid``. Other keywords go to xarray's or matplotlib's plotting function.
    """

    def __init__(self, result: xr.Dataset) -> None:
        self._dataset = result

    @property
    def _result(self) -> xr.Dataset:
        require_result(self._dataset)
        return self._dataset

    def scatter(self, *, ax: Any = None, hue: Hashable = None, col: Hashable = None, **kwargs: Any) -> Any:
        """Plot raked against observed values, with the line on which nothing moved.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        hue, col : str, optional
            The dim or coordinate that sets the colour, and the dim that sets the panel.
        **kwargs
            ``row``, ``col_wrap``, ``figsize``, ``xscale``, ``yscale``, or keywords of ``Axes.scatter``.
        """
        data, scales = (
            self._load("observed", "raked"),
            {key: kwargs.pop(key, "linear") for key in ("xscale", "yscale")},
        )
        panels = _Panels(data, ax, col, kwargs)
        for axes, part in panels:
            for label, group in _groups(part, hue):
                style = {"s": 14, "alpha": 0.7, "linewidths": 0, "label": label}
                style = _style(style, kwargs, _pyplot().matplotlib.collections.Collection)
                artist = axes.scatter(
                    group["observed"].values.ravel(), group["raked"].values.ravel(), **style
                )
            axes.set(**scales)
            shown = data["observed"].where((data["observed"] > 0) | ("log" not in scales.values()))
            ends = [float(shown.min()), float(shown.max())]
            axes.plot(ends, ends, color="0.5", linewidth=0.8, zorder=0)
        return panels.finish(
            artist, _label(data["observed"], "observed"), _label(data["raked"], "raked"), hue
        )

    def intervals(
        self,
        *,
        level: float = 0.95,
        ax: Any = None,
        hue: Hashable = None,
        col: Hashable = None,
        **kwargs: Any,
    ) -> Any:
        """Plot the normal interval of each entry, before raking (open) and after (filled).

        Parameters
        ----------
        level : float
            The probability that an interval holds.
        ax : matplotlib.axes.Axes, optional
        hue, col : str, optional
            The dims that set the colour and the panel. The other dims run along the x axis.
        **kwargs
            ``row``, ``col_wrap``, ``figsize``, or keywords of ``Axes.errorbar``.
        """
        if "variance" not in self._result:
            raise InputError("The result has no variance. Rake with variance=, covariance= or draws=.")
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}.")
        if self._result["raked"].size > _MOST_INTERVALS:
            raise InputError(
                f"{self._result['raked'].size:,} intervals cannot be told apart. Select some with .sel."
            )
        data = self._load("observed", "raked", "variance", "observed_variance")
        data["observed_variance"] = data.get("observed_variance", 0 * data["observed"])
        z, panels = NormalDist().inv_cdf(0.5 + level / 2), _Panels(data, ax, col, kwargs)
        if hue is not None and hue not in data.dims:
            raise InputError(f"hue={hue!r} is not among the dims {text.labels(data['raked'].dims)}.")
        for axes, part in panels:
            groups = _groups(part, hue)
            for number, (label, group) in enumerate(groups):
                for side, (name, spread) in enumerate(
                    (("observed", "observed_variance"), ("raked", "variance"))
                ):
                    x = np.arange(group[name].size) + 0.7 * (
                        (2 * number + side + 0.5) / (2 * len(groups)) - 0.5
                    )
                    style = {"fmt": "o", "ms": 4, "color": f"C{side if hue is None else number}"}
                    style |= {
                        "label": f"{label or ''} {name}",
                        "mfc": style["color"] if side else "white",
                    }
                    error = z * np.sqrt(group[spread].values.ravel())
                    artist = axes.errorbar(
                        x, group[name].values.ravel(), error, **_style(style, kwargs, _pyplot().Line2D)
                    )
            dims = group["raked"].dims
            names = [", ".join(_word(group.get_index(d)[i]) for d, i in zip(dims, at, strict=True))
                     for at in np.ndindex(group["raked"].shape)]  # fmt: skip
            _set_ticks(axes.xaxis, names)
        ylabel = f"{_label(data['raked'])}, {100 * level:g}% interval"
        return panels.finish(artist, ", ".join(map(str, dims)), ylabel, hue or "")

    def adjustment(self, *, relative: bool = True, **kwargs: Any) -> Any:
        """Map how far each entry moved: a map for a grid, a heat map for a table, a line for one dim.

        Parameters
        ----------
        relative : bool
            Show the move in percent of the observed value, or else in the data's units.
        **kwargs
            Keywords of ``DataArray.plot``, such as ``ax``, ``x``, ``y``, ``col``, ``hue`` and ``robust``.
            Dims beyond two become panels.
        """
        data = self._load("observed", "raked")
        moves, attrs = data["raked"] - data["observed"], data["raked"].attrs
        if relative:
            moves = 100 * moves / abs(data["observed"].where(data["observed"] != 0))
        moves.attrs = {"long_name": f"change of {attrs.get('long_name', 'value').removeprefix('raked ')}"}
        return _heat_map(moves.assign_attrs(units="%" if relative else _units(attrs)), kwargs)

    def _load(self, *names: str) -> xr.Dataset:
        dims = self._result["raked"].dims
        return xr.Dataset(
            {name: _dense(self._result[name]).transpose(*dims) for name in names if name in self._result}
        )


class ArrayPlots:
    """``da.rake.plot``, for the arrays that `Problem.sensitivity` returns."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def influence(self, **kwargs: Any) -> Any:
        """Draw a sensitivity as a heat map centred on zero, and return the artist or ``FacetGrid``.

        Parameters
        ----------
        **kwargs
            Keywords of ``DataArray.plot``, such as ``ax``, ``x``, ``y`` and ``col``.
        """
        drawn = _heat_map(_dense(self._array).drop_attrs(deep=False).rename("derivative"), kwargs)
        title = self._array.attrs.get("long_name", "")
        if hasattr(drawn, "fig"):
            drawn.fig.suptitle(title, y=1.02)
        else:
            (drawn[0] if isinstance(drawn, list) else drawn).axes.set_title(title)
        return drawn


def _style(defaults: dict[str, Any], kwargs: dict[str, Any], artist: Any) -> dict[str, Any]:
    """Let the caller's keywords win, under whichever of matplotlib's aliases."""
    from matplotlib.cbook import normalize_kwargs

    return normalize_kwargs(defaults, artist) | normalize_kwargs(kwargs, artist)


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot


def _dense(array: xr.DataArray) -> xr.DataArray:
    if align.is_sparse(array) and array.size > _MOST_DENSE:
        raise InputError(
            f"A sparse array of {array.size:,} entries is too large to draw. Select a part with .sel."
        )
    return array.copy(data=align.dense(array.variable).values)


class _Panels:
    """One Axes, or a FacetGrid, with the part of the data that each shows."""

    def __init__(self, data: xr.Dataset, ax: Any, col: Hashable, kwargs: dict[str, Any]) -> None:
        pyplot = _pyplot()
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


def _groups(data: xr.Dataset, hue: Hashable) -> list[tuple[str | None, xr.Dataset]]:
    if hue is None:
        return [(None, data)]
    if hue in data.dims:
        # matplotlib leaves a label that starts with an underscore out of the legend.
        return [(" " + _word(label), data.isel({hue: i})) for i, label in enumerate(data.get_index(hue))]
    if hue not in data.coords:
        raise InputError(f"hue={hue!r} is not a dim or coordinate of the result: {text.labels(data.coords)}.")
    labels = pd.Index(data[hue].values.ravel()).dropna().unique()
    return [(" " + _word(label), data.where(data[hue] == label)) for label in labels]


def _heat_map(array: xr.DataArray, kwargs: dict[str, Any]) -> Any:
    """Labels that are not positions on an axis are spaced evenly, in the order of the data."""
    _pyplot()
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
    names = {dim: [_word(v) for v in array.get_index(dim)] for dim in free if not _is_continuous(array, dim)}
    array = array.drop_vars([dim for dim in names if dim in array.coords])
    plot: Any = array.plot
    if len(free) == 1:
        x, y = (None, free[0]) if "y" in kwargs else (free[0], None)
        style = {"x": x} | ({"marker": "o", "linestyle": ""} if names else {})
        drawn = plot.line(**_style(style, kwargs, _pyplot().Line2D))
    else:
        x = kwargs.get("x") or (free[0] if kwargs.get("y") == free[1] else free[1])
        y = kwargs.get("y") or (free[0] if x == free[1] else free[1])
        drawn = plot.pcolormesh(**{"x": x, "y": y, "center": 0, "cmap": "RdBu_r"} | kwargs)
    for axes in drawn.axs.flat if hasattr(drawn, "axs") else [(drawn[0] if len(free) == 1 else drawn).axes]:
        for axis, dim in ((axes.xaxis, x), (axes.yaxis, y)):
            if dim in names:
                _set_ticks(axis, names[dim])
    return drawn


def _is_continuous(array: xr.DataArray, dim: Hashable) -> bool:
    index = array.get_index(dim)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return ordered and (index.dtype.kind in "fM" or (dim not in array.coords and len(index) > _MOST_TICKS))


def _rank(array: xr.DataArray, dim: Hashable) -> tuple[bool, int, int]:
    """Panels go to the short dims that are not map axes."""
    return array.get_index(dim).dtype.kind == "f", array.sizes[dim], -array.dims.index(dim)


def _set_ticks(axis: Any, names: list[str]) -> None:
    step = math.ceil(len(names) / _MOST_TICKS)
    crowded = axis.axis_name == "x" and sum(len(name) + 2 for name in names[::step]) > 36
    axis.set_ticks(range(0, len(names), step), names[::step], rotation=90 if crowded else 0)


def _word(label: Any) -> str:
    return str(label) if isinstance(label, str) else text.label(label)


def _units(attrs: dict) -> str:
    return "" if attrs.get("units") == "1" else str(attrs.get("units", ""))


def _label(array: xr.DataArray, prefix: str = "") -> str:
    name = str(array.attrs.get("long_name", "value")).removeprefix("raked ").removeprefix("observed ")
    return f"{prefix} {name}".strip() + (f" [{units}]" if (units := _units(array.attrs)) else "")
