"""Pictures of a result or a sensitivity. matplotlib is optional, and is imported by the first plot."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import xarray as xr

from xrake.advice import keyword
from xrake.core.uncertainty import limits
from xrake.errors import InputError
from xrake.interval import quantile
from xrake.labels import align, text
from xrake.result.moves import has_both_signs, is_relative, shown_units
from xrake.result.plot.lettering import load_pyplot, set_ticks, word
from xrake.result.plot.mesh import mesh_map, mesh_of
from xrake.result.plot.panels import Keywords, Panels, colour_limit, groups_by, heat_map, merged_style
from xrake.result.views import of_variable, require, variable_names, variance_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer

_Method = TypeVar("_Method", bound=Callable[..., Any])

_MOST_INTERVALS = 2000
"""More intervals than this would outnumber the pixels across a figure."""

_MOST_DENSE = 50_000_000
"""The most entries of a sparse array that are made dense for a picture, which takes 400 MB."""

_SLOT_WIDTH = 0.7
"""The intervals of one entry share this much of the way to the next, so that a gap is left."""

_ROUNDING = (1e-6, 1e-12)
"""Moves under these shares of a value may be the rounding of totals in float32, or of the solve in float64."""


def _for_each_variable(method: _Method) -> _Method:
    """Of a result of several variables, draw each on the given `ax` or in a figure of its own, and list what is drawn."""

    @functools.wraps(method)
    def draw(self: ResultPlots, **options: Any) -> Any:
        names = variable_names(self._dataset)
        drawn = []
        for name in names:
            pyplot = load_pyplot()
            is_in_use = options.get("ax") is None and pyplot.get_fignums() and pyplot.gcf().axes
            if is_in_use:
                pyplot.figure()
            drawn.append(method(ResultPlots(of_variable(self._dataset, name)), **options))
        return drawn if names else method(self, **options)

    return cast(_Method, draw)


class ResultPlots:
    """``result.rake.plot``. Select with ``.sel`` first to show a part of a result.

    Each method draws on `ax`, or on one panel for each label of `col`, and returns the artist or, with
    panels, the ``FacetGrid``. Other keywords go to xarray's or matplotlib's plotting function.
    """

    def __init__(self, result: xr.Dataset) -> None:
        self._dataset = result

    @property
    def _result(self) -> xr.Dataset:
        require(self._dataset, "raked", "observed")
        return self._dataset

    @_for_each_variable
    def scatter(
        self, *, ax: Axes | None = None, hue: Hashable = None, col: Hashable = None, **kwargs: Any
    ) -> Any:
        """Plot raked against observed values, with the line on which nothing moved.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        hue, col : str, optional
            The dim or coordinate that sets the colour, and the dim that sets the panel.
        **kwargs
            ``row``, ``col_wrap``, ``figsize``, ``xscale``, ``yscale``, or keywords of ``Axes.scatter``.
        """
        data = self._load("observed", "raked")
        xscale = kwargs.pop("xscale", "linear")
        yscale = kwargs.pop("yscale", "linear")
        panels = Panels(data, ax, col, kwargs)
        collection = load_pyplot().matplotlib.collections.Collection

        shown = data["observed"]
        if "log" in (xscale, yscale):
            shown = shown.where(shown > 0)
        diagonal = [float(shown.min()), float(shown.max())]

        for axes, part in panels:
            for label, group in groups_by(part, hue):
                defaults = {"s": 14, "alpha": 0.7, "linewidths": 0, "label": label}
                style = merged_style(defaults, kwargs, collection)
                observed = group["observed"].values.ravel()
                raked = group["raked"].values.ravel()
                artist = axes.scatter(observed, raked, **style)
            axes.set(xscale=xscale, yscale=yscale)
            axes.plot(diagonal, diagonal, color="0.5", linewidth=0.8, zorder=0)
        xlabel = _axis_label(data["observed"], "observed")
        ylabel = _axis_label(data["raked"], "raked")
        return panels.finish(artist, xlabel, ylabel, legend=hue)

    @_for_each_variable
    def intervals(
        self,
        *,
        level: float | None = None,
        ax: Axes | None = None,
        hue: Hashable = None,
        col: Hashable = None,
        **kwargs: Any,
    ) -> Any:
        """Plot the interval of each entry, before raking (open) and after (filled).

        Parameters
        ----------
        level : float, optional
            The probability that an interval holds; by default the result's ``confidence``, or 0.95.
        ax : matplotlib.axes.Axes, optional
        hue, col : str, optional
            The dims that set the colour and the panel. The other dims run along the x axis.
        **kwargs
            ``row``, ``col_wrap``, ``figsize``, or keywords of ``Axes.errorbar``.
        """
        level = float(self._result.attrs.get("confidence", 0.95)) if level is None else level
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}.")
        if self._result["raked"].size > _MOST_INTERVALS:
            raise InputError(
                f"{self._result['raked'].size:,} intervals cannot be told apart. Select some with .sel."
            )
        data = self._with_limits(level)
        panels = Panels(data, ax, col, kwargs)
        if hue is not None and hue not in data.dims:
            raise InputError(f"hue={hue!r} is not among the dims {text.labels(data['raked'].dims)}.")
        for axes, part in panels:
            groups = groups_by(part, hue)
            artist = _draw_intervals(axes, groups, kwargs)
            # Every group has the same entries.
            _, group = groups[-1]
            set_ticks(axes.xaxis, _entry_names(group["raked"]))
        xlabel = ", ".join(map(str, group["raked"].dims))
        ylabel = f"{_axis_label(data['raked'])}, {100 * level:g}% interval"
        return panels.finish(artist, xlabel, ylabel, legend=hue or "")

    @_for_each_variable
    def adjustment(self, *, relative: bool | None = None, **kwargs: Any) -> Any:
        """Map how far each entry moved: a map for a grid or a mesh, a heat map for a table, a line for one dim.

        Parameters
        ----------
        relative : bool, optional
            Show the move in percent of the observed value, or else in the data's units. The default is
            percent, except under the additive and quadratic losses and for data of both signs.
        **kwargs
            Keywords of ``DataArray.plot``, such as ``ax``, ``x``, ``y``, ``col``, ``hue`` and ``robust``.
            Dims beyond two become panels. The colours leave outliers out, unless ``vmin``, ``vmax``, ``norm``,
            ``levels``, ``center`` or ``robust`` is given.
        """
        data = self._load("observed", "raked")
        observed = data["observed"]
        raked = data["raked"]
        if relative is None:
            relative = is_relative(self._result, bool(has_both_signs(observed.values)))
        moves = raked - observed
        units = shown_units(raked)
        if relative:
            moves = 100 * moves / abs(observed.where(observed != 0))
            units = "%"
        name = str(raked.attrs.get("long_name", "value")).removeprefix("raked ")
        moves.attrs = {"long_name": f"change of {name}", "units": units}
        scale = 100 if relative else abs(observed.values)
        limit = colour_limit(moves.values, (share * scale for share in _ROUNDING))
        mesh = mesh_of(self._result, kwargs)
        return heat_map(moves, limit, kwargs) if mesh is None else mesh_map(moves, mesh, limit, kwargs)

    def _with_limits(self, level: float) -> xr.Dataset:
        """Load the values with their limits: the result's own, the draws' quantiles, or else by the delta method."""
        result = self._result
        data = self._load("observed", "raked")
        dims = data["raked"].dims
        domain = limits.Domain.of("log" if result.attrs.get("loss") == "entropic" else "linear")

        def by_delta(name: str, variance: xr.DataArray | None) -> tuple[np.ndarray, np.ndarray]:
            values = data[name].values.astype(float)
            errors = 0 * values if variance is None else np.sqrt(_dense(variance).transpose(*dims).values)
            low, high = limits.limits(values, errors, quantile(level), domain)
            return np.where(values == domain.low, values, low), high

        ends = {"observed": by_delta("observed", result.get("observed_variance"))}
        if (
            "raked_lower" in result
            and "raked_upper" in result
            and level == result.attrs.get("confidence", level)
        ):
            own = self._load("raked_lower", "raked_upper")
            ends["raked"] = (own["raked_lower"].values, own["raked_upper"].values)
        elif "raked_draws" in result and result["raked_draws"].ndim > len(dims):
            ends["raked"] = limits.quantiles(
                _dense(result["raked_draws"]).transpose(*dims, ...).values, level
            )
        elif (variance := variance_of(result)) is not None:
            ends["raked"] = by_delta("raked", variance)
        elif "uncertainty" in result.attrs:
            raise InputError("This part of a result lacks 'variance'. Keep that, or 'standard_error'.")
        else:
            raise InputError(
                f"The result has no variance. Rake with {keyword('variance')}, {keyword('covariance')} or "
                f"{keyword('draws')}."
            )
        for name, (low, high) in ends.items():
            data = data.assign({f"{name}_lower": (dims, low), f"{name}_upper": (dims, high)})
        return data

    def _load(self, *names: str) -> xr.Dataset:
        """Load those of these variables that the result has, as dense arrays with their dims in one order."""
        result = self._result
        dims = result["raked"].dims
        return xr.Dataset({name: _dense(result[name]).transpose(*dims) for name in names if name in result})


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
        derivative = _dense(self._array).drop_attrs(deep=False).rename("derivative")
        largest = np.fmax.reduce(abs(derivative.values), axis=None, initial=0)
        limit = colour_limit(derivative.values, [min(_ROUNDING) * largest])
        title = str(self._array.attrs.get("long_name", ""))
        return heat_map(derivative, limit, kwargs, title)


def _draw_intervals(
    axes: Axes, groups: list[tuple[str | None, xr.Dataset]], kwargs: Keywords
) -> ErrorbarContainer:
    """Draw each group's observed and raked values side by side, with their limits."""
    stages = ("observed", "raked")
    n_series = len(stages) * len(groups)
    for group_number, (label, group) in enumerate(groups):
        for stage, name in enumerate(stages):
            series = len(stages) * group_number + stage
            shift = _SLOT_WIDTH * ((series + 0.5) / n_series - 0.5)
            x = np.arange(group[name].size) + shift
            y = group[name].values.ravel()
            low, high = (group[f"{name}_{end}"].values.ravel() for end in ("lower", "upper"))
            # The mean of very skewed draws may lie beyond their limits.
            error = np.maximum([y - low, high - y], 0)

            # Without a hue, the colour is free to tell raked from observed.
            color = f"C{stage}" if label is None else f"C{group_number}"
            defaults = {
                "fmt": "o",
                "ms": 4,
                "color": color,
                "label": f"{label or ''} {name}",
                "mfc": color if name == "raked" else "white",
            }
            style = merged_style(defaults, kwargs, load_pyplot().Line2D)
            artist = axes.errorbar(x, y, error, **style)
    return artist


def _entry_names(array: xr.DataArray) -> list[str]:
    """Name each entry by its labels, in the order of the flattened array."""
    indexes = [array.get_index(dim) for dim in array.dims]
    names = []
    for position in np.ndindex(array.shape):
        labels = [word(index[i]) for index, i in zip(indexes, position, strict=True)]
        names.append(", ".join(labels))
    return names


def _dense(array: xr.DataArray) -> xr.DataArray:
    """Load an array as a dense one, unless it is sparse and too large for that."""
    if align.is_sparse(array) and array.size > _MOST_DENSE:
        raise InputError(
            f"A sparse array of {array.size:,} entries is too large to draw. Select a part with .sel."
        )
    return array.copy(data=align.dense(array.variable).values)


def _axis_label(array: xr.DataArray, prefix: str = "") -> str:
    """Label an axis with the name of the quantity and its units, as in "raked flux [t]"."""
    name = str(array.attrs.get("long_name", "value"))
    name = name.removeprefix("raked ").removeprefix("observed ")
    label = f"{prefix} {name}".strip()
    units = shown_units(array)
    return f"{label} [{units}]" if units else label
