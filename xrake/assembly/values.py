"""Read the data, the margins and the per-entry arguments in the numbering of the entries."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.assembly.entries import Entries
from xrake.assembly.sharing import mean_measure
from xrake.assembly.validation import refuse
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.layout.aligned import Aligned


def stack(parts: list[Array], lengths: list[int]) -> Array:
    """Join blocks of rows as floats. Each is broadcast to its length, and to the columns of the others."""
    blocks = [(block, length) for block, length in zip(parts, lengths, strict=True) if length]
    if not blocks:
        return parts[0][:0].astype(float)
    row_shapes = [block.shape[1:] for block, _ in blocks]
    row_shape = np.broadcast_shapes(*row_shapes)
    full = [np.broadcast_to(block, (length, *row_shape)) for block, length in blocks]
    return np.concatenate(full, dtype=float)


def lengths(entries: Entries) -> list[int]:
    """Count the in-array aggregates, and then the totals of each margin."""
    return [span.stop - span.start for span in (entries.in_array, *entries.spans)]


def without_draws(aligned: Aligned, name: str) -> xr.Variable:
    """Give a per-entry argument. All its draws must agree, unless it is the measure, of which this is their mean."""
    variable = aligned.arguments[name]
    if aligned.draws not in variable.dims:
        return variable
    if name == "measure":
        return mean_measure(aligned)
    first_draw = variable.isel({aligned.draws: 0})
    if not variable.equals(first_draw.set_dims(variable.sizes).transpose(*variable.dims)):
        raise InputError(
            f"{argument(name)} differs between the draws along {aligned.draws!r}. Reduce it over them first; or rake "
            f"each draw by itself, with {keyword('batch', aligned.draws)} in place of {argument('draws')}."
        )
    return first_draw


def read_argument(entries: Entries, name: str) -> tuple[Array, Array]:
    """Read a per-entry argument at the cells and at the in-array aggregates."""
    cells, aggregates = entries.grid.read(without_draws(entries.aligned, name))
    return cells.astype(float, copy=False), aggregates.astype(float, copy=False)


def read_margins(entries: Entries, name: str, default: float) -> list[Array]:
    """Read a per-total argument of each margin, with `default` for a margin that has none."""
    blocks = []
    for margin in entries.margins:
        variable = margin.target.arrays.get(name)
        read = margin.read if name == "weights" else margin.read_amounts
        blocks.append(np.full((1, 1), default) if variable is None else read(variable))
    return blocks


def read_values(entries: Entries) -> tuple[tuple[Array, Array], Array | None]:
    """Read the cells and the totals to rake, and their draws by (entry, column, draw) if there are any.

    With draws, the values to rake are their means.
    """
    aligned = entries.aligned
    grid = entries.grid
    data = grid.read_all(aligned.data, aligned.draws)
    margins = [margin.read_amounts(margin.target.values, aligned.draws) for margin in entries.margins]

    if aligned.draw_axis is None:
        totals = stack([data[grid.cells :], *margins], lengths(entries))
        totals = np.broadcast_to(totals, (entries.operator.totals, grid.columns))
        cells = data[: grid.cells]
        # Floats keep their width, which spares large float32 data a copy.
        if cells.dtype.kind != "f":
            cells = cells.astype(float)
        return (cells, totals), None

    draws = np.atleast_3d(data).astype(float, copy=False)
    if margins:
        margin_draws = [np.atleast_3d(values) for values in margins]
        margin_lengths = lengths(entries)[1:]
        draws = stack([draws, *margin_draws], [len(data), *margin_lengths])
    draws = np.broadcast_to(draws, (*draws.shape[:2], aligned.draw_axis.size))
    mean = _mean(entries, draws)
    return (mean[: grid.cells], mean[grid.cells :]), draws


def _mean(entries: Entries, draws: Array) -> Array:
    """Average the draws, exactly where they are all equal."""
    mean = draws.mean(axis=2)
    is_finite = np.isfinite(mean)
    if not is_finite.all():
        _check_draws(entries, draws, ~is_finite)
    # The mean of equal draws can be off by rounding, which would move a value off its bound.
    # Comparing the first with the last rules out most entries without a pass over all the draws.
    first = draws[:, :, 0]
    is_constant = first == draws[:, :, -1]
    candidates = draws[is_constant]
    is_constant[is_constant] = (candidates == candidates[:, :1]).all(axis=1)
    return np.where(is_constant, first, mean)


def _check_draws(entries: Entries, draws: Array, suspect: Array) -> None:
    """Among the `suspect` entries, refuse those with an infinite draw, or with NaN in only some draws."""
    count = draws.shape[2]
    suspect_draws = draws[suspect]

    is_infinite = np.zeros(suspect.shape, bool)
    is_infinite[suspect] = np.isinf(suspect_draws).any(axis=1)
    refuse(entries, is_infinite, None, 0, "A draw is infinite", "Use NaN for a value that is not known.")

    nan_count = np.zeros(suspect.shape, int)
    nan_count[suspect] = np.isnan(suspect_draws).sum(axis=1)
    is_partly_nan = (nan_count > 0) & (nan_count < count)
    fault = f"Some of the {count} draws are NaN and others not (the count of NaN follows)"
    remedy = "Drop those draws, or make the entry NaN in all of them."
    refuse(entries, is_partly_nan, nan_count, 0, fault, remedy)
