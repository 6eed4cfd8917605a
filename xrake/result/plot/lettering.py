"""The wording of the labels on a picture, and their fit to its size."""

from __future__ import annotations

import math
import re
import sys
import textwrap
import warnings
from collections.abc import Hashable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.plot.facetgrid import FacetGrid

from xrake.labels import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import XAxis, YAxis
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure
    from matplotlib.text import Text

MOST_TICKS = 25
"""More labels than this on one axis would overlap."""

_AXIS_CHARACTERS = 36
"""About as many characters as fit along an x axis; more are turned upright."""

_TICK_GAP = 2
"""The characters of space that keep two labels apart."""

_LONGEST_NAME = 20
"""A longer name on a tick or in a legend would take the room of the picture."""

_MOST_LINES = 3
"""The same holds for a title or the label of an axis with more lines."""

_CHARACTER_WIDTH = 0.6
"""The mean width of a character in units of the font's size, with some to spare."""

_LINE_HEIGHT = 1.4
"""The height of a line in the same units, also with some to spare."""

_POINTS_PER_INCH = 72

EDGE = 0.1
"""The inches between a label and the edge of the figure."""


def load_pyplot() -> ModuleType:
    """Import pyplot, or say how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot


def set_ticks(axis: XAxis | YAxis, names: list[str]) -> None:
    """Put the names at the positions 0, 1, 2 and so on, or as many of them as can be read."""
    font_size = float(axis.get_major_ticks(1)[0].label1.get_fontsize())
    width, height = _inches(axis.axes)
    length = width if axis.axis_name == "x" else height
    room = int(length * _POINTS_PER_INCH / (_LINE_HEIGHT * font_size))
    step = math.ceil(len(names) / np.clip(room, 1, MOST_TICKS))
    shown = [short(name) for name in names[::step]]
    characters = sum(len(name) + _TICK_GAP for name in shown)
    is_crowded = axis.axis_name == "x" and characters > min(_AXIS_CHARACTERS, _capacity(width, font_size))
    axis.set_ticks(range(0, len(names), step), shown, rotation=90 if is_crowded else 0)


def word(label: object) -> str:
    """Write a label as messages do, but text without its quotes."""
    return str(label) if isinstance(label, str) else text.label(label)


def plain(words: str) -> str:
    """Escape the dollar signs that are not yet, since matplotlib reads what lies between two as math."""
    return re.sub(r"(?<!\\)\$", r"\\$", words)


def plain_name(name: Hashable) -> Hashable:
    """Escape a name or a label, if it is text."""
    return plain(name) if isinstance(name, str) else name


def plain_labels(array: xr.DataArray) -> xr.DataArray:
    """Escape all that xarray writes on a picture. Afterwards is too late, as it lays out panels at once."""
    for name, coord in array.coords.items():
        if coord.dtype.kind in "OU" and any("$" in v for v in coord.values.flat if isinstance(v, str)):
            labels = np.frompyfunc(plain_name, 1, 1)(coord.values)
            array = array.assign_coords({name: (coord.dims, labels, coord.attrs)})
    array = array.copy(deep=False)
    for part in (array, *array.coords.values()):
        part.attrs = {key: plain_name(value) for key, value in part.attrs.items()}
    return array.rename({name: plain_name(name) for name in (*array.dims, *array.coords) if "$" in str(name)})


def short(words: str, most: int = _LONGEST_NAME) -> str:
    """Cut the middle out of a long text, and escape it. Units, and what tells names apart, are often at the end."""
    words = words.replace(r"\$", "$")
    if len(words) > most:
        tail = most // 2
        words = words[: most - tail - 1] + "…" + words[len(words) - tail :]
    return plain(words)


def _capacity(inches: float, font_size: float | str) -> int:
    """Count the characters that fit a length."""
    return max(1, int(inches * _POINTS_PER_INCH / (_CHARACTER_WIDTH * float(font_size))))


def _inches(axes: Axes) -> tuple[float, float]:
    """Measure the width and the height of an Axes."""
    return axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi


def wrap(label: Text, words: str, inches: float) -> None:
    """Write `words` as plain text, on a few lines of this length."""
    words = " ".join(words.split())
    width = max(_capacity(inches, label.get_fontsize()), _LONGEST_NAME // 2)
    for most in range(width * _MOST_LINES, 0, -1):
        lines = textwrap.wrap(short(words, most).replace(r"\$", "$"), width, break_on_hyphens=False)
        if len(lines) <= _MOST_LINES:
            break
    label.set_text(plain("\n".join(lines)))


class Label:
    """A text that runs along the width of an Axes or, if upright, along its height."""

    def __init__(self, written: Text, axes: Axes, is_upright: bool) -> None:
        self.written = written
        self.words = written.get_text()
        self.axes = axes
        self.is_upright = is_upright

    def wrap(self) -> None:
        """Fit the full text to the present size of the Axes."""
        width, height = _inches(self.axes)
        wrap(self.written, self.words, height if self.is_upright else width)


def axis_labels(axes: Axes) -> list[Label]:
    return [Label(axes.xaxis.label, axes, is_upright=False), Label(axes.yaxis.label, axes, is_upright=True)]


def bar_label(bar: Colorbar, array: xr.DataArray) -> Label:
    """Name the quantity and its units along a colour bar."""
    name = array.attrs.get("long_name", array.name)
    units = array.attrs.get("units")
    bar.set_label(f"{name} [{units}]" if units else str(name))
    across, upright = axis_labels(bar.ax)
    return upright if bar.orientation == "vertical" else across


def is_blank() -> bool:
    """Say whether the next plot has a figure to itself."""
    pyplot = load_pyplot()
    return not pyplot.get_fignums() or not pyplot.gcf().axes


def fit(figure: Any, labels: list[Label], is_own_figure: bool, right: float = 1) -> None:
    """Wrap the labels to their Axes, and make room for them, unless the caller has laid out the figure."""
    # The first layout changes the size of the Axes, so the labels are wrapped anew.
    for _ in range(2):
        for label in labels:
            label.wrap()
        if is_own_figure:
            lay_out(figure, right)


def fit_grid(grid: FacetGrid, is_sized: bool, right: float = 1) -> None:
    """Fit the labels of panels. A figure of no chosen size grows by the names on its ticks."""
    # xarray would cut off the end of a title, which is often all that tells the panels apart.
    grid.set_titles(maxchar=sys.maxsize)
    labels = []
    for axes in grid.axs.flat:
        if axes.get_visible():
            labels += [Label(axes.title, axes, is_upright=False), *axis_labels(axes)]
    for row_title, axes in zip(grid.row_labels, grid.axs[:, -1], strict=True):
        if row_title is not None:
            labels.append(Label(row_title, axes, is_upright=True))
    if not is_sized:
        corner = grid.axs[-1, 0]
        wide = max((name.get_window_extent().width for name in corner.get_yticklabels()), default=0)
        high = max((name.get_window_extent().height for name in corner.get_xticklabels()), default=0)
        grid.fig.set_size_inches(grid.fig.get_size_inches() + np.array([wide, high]) / grid.fig.dpi)
    fit(grid.fig, labels, is_own_figure=True, right=right)


def lay_out(figure: Figure, right: float = 1) -> None:
    """Make room for the labels, within this share of the figure's width."""
    if figure.get_constrained_layout():
        return
    with warnings.catch_warnings():
        # A figure too small for its labels is drawn as it is.
        warnings.filterwarnings("ignore", "Tight layout not applied")
        figure.tight_layout(rect=(0, 0, right, 1))


def bring_inside(figure: Figure, bar: Axes) -> None:
    """Widen the figure at its right edge, if the label of the colour bar runs over it."""
    box = bar.get_tightbbox()
    stretch = (box.x1 + EDGE * figure.dpi) / figure.bbox.width if box else 1
    if stretch <= 1:
        return
    for axes in figure.axes:
        left, bottom, width, height = axes.get_position(original=True).bounds
        axes.set_position((left / stretch, bottom, width / stretch, height))
    figure.set_figwidth(figure.get_figwidth() * stretch)
