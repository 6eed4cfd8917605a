"""Read the data, the margins and the per-entry arguments in the numbering of the entries."""

from __future__ import annotations

import numpy as np

from xrake.assembly.entries import Entries
from xrake.assembly.validation import refuse
from xrake.core.arrays import Array
from xrake.errors import InputError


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


def read_argument(entries: Entries, name: str) -> tuple[Array, Array]:
    """Read a per-entry argument at the cells and at the in-array aggregates. All its draws must agree."""
    aligned = entries.aligned
    variable = aligned.arguments[name]
    if aligned.draws in variable.dims:
        first_draw = variable.isel({aligned.draws: 0})
        repeated = first_draw.set_dims(variable.sizes).transpose(*variable.dims)
        if not variable.equals(repeated):
            raise InputError(
                f"{name} differs between the draws along {aligned.draws!r}. Reduce it over them first."
            )
        variable = first_draw
    cells, aggregates = entries.grid.read(variable)
    return cells.astype(float, copy=False), aggregates.astype(float, copy=False)


def read_margins(entries: Entries, name: str, default: float) -> list[Array]:
    """Read a per-total argument of each margin, with `default` for a margin that has none."""
    blocks = []
    for margin in entries.margins:
        variable = margin.target.arrays.get(name)
        blocks.append(np.full((1, 1), default) if variable is None else margin.read(variable))
    return blocks


def read_values(entries: Entries) -> tuple[tuple[Array, Array], Array | None]:
    """Read the cells and the totals to rake, and their draws by (entry, column, draw) if there are any.

    With draws, the values to rake are their means.
    """
    aligned = entries.aligned
    grid = entries.grid
    data = grid.read_all(aligned.data, aligned.draws)
    margins = [margin.read(margin.target.values, aligned.draws) for margin in entries.margins]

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
