"""Rake in two passes over the cells, whether they are chunked or in memory.

Cells of one weight that lie under the same totals get the same factor under a proportional loss, and the same
shift under the additive one. So the first pass sums each such class, the usual solver rakes that small table, and
the second pass applies what it found.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xrake import engine
from xrake.chunked.border import BorderParts
from xrake.chunked.chunk import Chunk
from xrake.chunked.classes import Box, Classes
from xrake.core.arrays import TINY, Array, ratio
from xrake.labels.axes import Axis
from xrake.labels.codes import Overlaps
from xrake.layout.aligned import Aligned, AlignedMargin, Key, Positions
from xrake.options import Request
from xrake.result.schema import Role

ChunkSums = tuple[tuple[slice, ...], Array]
"""What the first pass finds in one chunk: its box, and there the sums by (quantity, class, sign)."""


@dataclass(frozen=True)
class Sums:
    """Those of a chunk, and of its parts. dask would take a bare list for several blocks."""

    pieces: list[ChunkSums]


def shifts(aligned: Aligned) -> bool:
    """Whether the cells of a class share a shift, and not a factor."""
    return aligned.loss.name == "additive" and aligned.options.uncovered != "zero"


def needs_sizes(aligned: Aligned) -> bool:
    """Whether the answer depends on the measure of each class, and not only on its amount."""
    has_means = any(target.how == "mean" for target in aligned.margins)
    return has_means or shifts(aligned) or aligned.is_uncertain or aligned.options.unreachable == "spread"


class Passes:
    """The two passes over one chunk, and over the parts of its cells on a border."""

    def __init__(self, classes: Classes, chunk: Chunk) -> None:
        self.border = classes.border and classes.border.within(chunk)
        self.boxes = [Box(classes, piece) for piece in self._pieces(chunk)]

    def _pieces(self, chunk: Chunk) -> list[Chunk]:
        has_parts = self.border is not None and len(self.border.shares) > 0
        return [chunk, BorderParts(chunk, self.border)] if self.border and has_parts else [chunk]

    def first(self, chunk: Chunk, with_sizes: bool) -> list[ChunkSums]:
        return [
            _sums(piece, box, with_sizes) for piece, box in zip(self._pieces(chunk), self.boxes, strict=True)
        ]

    def second(self, chunk: Chunk, found: Mapping[str, Array], raked: Array) -> dict[str, Array]:
        """Write the `raked` cells, and return them with any other variable that is shaped like them."""
        out = _expanded(chunk, self.boxes[0], found, raked)
        for parts, box in zip(self._pieces(chunk)[1:], self.boxes[1:], strict=True):
            assert isinstance(parts, BorderParts)
            parts.add_into(raked, _expanded(parts, box, found, np.empty(parts.given.shape))["raked"])
        return out


def add_up(classes: Classes, outline: Aligned, arrays: Mapping[Key, Array], at: Positions) -> Sums:
    chunk = Chunk(outline, arrays, at)
    return Sums(Passes(classes, chunk).first(chunk, with_sizes=True))


def _sums(chunk: Chunk, box: Box, with_sizes: bool) -> ChunkSums:
    """Make the first pass over a chunk: sum the amount of each class, and perhaps its measure and its variance."""
    values = chunk.given
    has_variance = "variance" in chunk.arrays
    least = values.min()
    has_negative = (np.fmin.reduce(values, axis=None) if np.isnan(least) else least) < 0
    sums = np.zeros((1 + with_sizes + has_variance, *box.shape, box.signs))

    # fmax and fmin also turn NaN into zero. They are quicker with a row of zeros than with one.
    zeros = np.zeros(values.shape[-1], values.dtype)
    sums[0, ..., 0] = box.sum(values if least >= 0 else np.fmax(values, zeros))
    if with_sizes:
        sums[1, ..., 0] = box.sum(values >= 0)
    if has_negative and box.signs > 1:
        sums[0, ..., 1] = box.sum(np.fmin(values, zeros))
        if with_sizes:
            sums[1, ..., 1] = box.sum(values < 0)
    if has_variance:
        sums[2, ..., 0] = box.sum(np.where(chunk.counts, chunk.get("variance") * chunk.measure, 0.0))

    is_measure_valid = chunk.measure.min() >= 0 and chunk.measure.max() < np.inf
    looks_right = is_measure_valid and np.isfinite(sums).all() and (box.signs > 1 or not has_negative)
    if has_variance or not looks_right or (np.isnan(least) and chunk.outline.options.refuses_nan):
        chunk.check()
    return box.slices, sums


def table_keys(classes: Classes, variables: Mapping[Key, object]) -> list[Key]:
    """The arrays on the data's dims that the table has too."""
    return [key for key in ("weights", *classes.inherited) if key in variables]


def table_sizes(classes: Classes, at: Positions) -> dict[Hashable, int]:
    """Give the dims and sizes of the table for one chunk of the batch."""
    sizes = {dim: len(at[dim]) if dim in at else size for dim, size in classes.dims.items()}
    for key, size in classes.groups.items():
        sizes[_dim_of_grouping(key)] = size
    sizes["sign of the cells"] = classes.signs
    return sizes


def table_of(
    classes: Classes, outline: Aligned, arrays: Mapping[Key, Array], at: Positions, chunk_sums: list[Sums]
) -> Aligned:
    """State the problem of one chunk of the batch on its table of classes."""
    sizes = table_sizes(classes, at)
    pieces = [piece for of_chunk in chunk_sums for piece in of_chunk.pieces]
    sums = np.zeros((len(pieces[0][1]), *sizes.values()))
    for box, of_piece in pieces:
        sums[(slice(None), *box)] += of_piece
    if classes.border is not None:
        # The cells on the border are there by their parts.
        np.moveaxis(sums, 1 + list(sizes).index(_dim_of_grouping(classes.border.key)), 0)[-1] = 0

    def variable(values: Array) -> xr.Variable:
        return xr.Variable(list(sizes), values)

    part = outline.part(arrays, at)
    data = variable(sums[0])
    arguments = {"weights": part.arguments["weights"]} if "weights" in arrays else {}
    if len(sums) > 1:
        # A class with no cell has the mean 0 / 0, and as NaN it is masked.
        data = variable(sums[0] / sums[1])
        arguments["measure"] = variable(np.where(sums[1] > 0, sums[1], 1.0))
    if len(sums) > 2:
        arguments["variance"] = variable(ratio(sums[2], sums[1] ** 2))
    axes = {
        dim: part.axes[dim] if dim in classes.dims else Axis(dim, size, None) for dim, size in sizes.items()
    }
    summed = [dim for dim in axes if dim not in part.batch]
    margins = [_on_the_table(classes, margin) for margin in part.margins]
    return Aligned(part.options, axes, summed, data, margins, arguments)


def _on_the_table(classes: Classes, margin: AlignedMargin) -> AlignedMargin:
    """Restate a margin on the table, where each grouping is a dim."""
    codes = dict(margin.codes)
    shares = dict(margin.shares)
    for dim in margin.codes:
        own = (margin.name, "by", dim)
        if own in classes.overlaps:
            merged = classes.overlaps[own][1]
            with_first_place = sp.hstack([sp.csr_array((merged.shape[0], 1)), merged], format="csr")
            shares[dim] = Overlaps(_dim_of_grouping(own), with_first_place)
            del codes[dim]
        elif own in classes.group_of:
            key = classes.group_of[own]
            # The first place, for the cells in no group, gets the code -1.
            places = np.arange(classes.groups[key]) - 1
            if classes.border is not None and key == classes.border.key:
                places[-1] = -1
            codes[dim] = xr.Variable([_dim_of_grouping(key)], places)
    return replace(margin, codes=codes, shares=shares, new=list(shares), split=False)


def solve(
    classes: Classes,
    request: Request,
    outline: Aligned,
    arrays: Mapping[Key, Array],
    at: Positions,
    chunk_sums: list[Sums],
    *_guards: object,
) -> dict[str, Array]:
    """Rake the table of one chunk of the batch, inside a task."""
    table = table_of(classes, outline, arrays, at, chunk_sums)
    return with_factors(table, engine.arrays(table, replace(request, return_covariance=False)))


def with_factors(table: Aligned, found: dict[str, Array]) -> dict[str, Array]:
    """Add to the variables of a table's result what the second pass needs.

    - The "factor" of each class, with its "root" taken out if some factor is beyond the floats.
    - The "seed" of a class of zeros that unreachable="spread" has given a value, if there is one. Under the
      additive loss it is each class's shift.
    - With a variance, each class's "mean" and "measure", and whether it is "free" of every total.
    """
    mean = table.data.values
    raked = found["raked"]
    if shifts(table):
        return found | {"factor": np.ones(mean.shape), "seed": raked - mean}
    factor = ratio(raked, mean, otherwise=1.0)
    more = {"factor": factor}
    if (np.isinf(factor) | ((np.abs(factor) < TINY) & (raked != 0))).any():
        root = ratio(np.sqrt(np.abs(raked)), np.sqrt(np.abs(mean)), otherwise=1.0)
        more |= {"factor": np.copysign(root, factor), "root": root}
    # This also carries to such a class the NaN of a problem that has failed.
    is_seeded = (mean == 0) & (raked != 0)
    if is_seeded.any():
        more["seed"] = np.where(is_seeded, raked, 0.0)
    if table.is_uncertain:
        more["mean"] = mean
        more["measure"] = table.arguments["measure"].values
        more["free"] = _free_classes(table, found)
    return found | more


def expand(
    classes: Classes, outline: Aligned, arrays: Mapping[Key, Array], at: Positions, found: Mapping[str, Array]
) -> dict[str, Array]:
    chunk = Chunk(outline, arrays, at)
    return Passes(classes, chunk).second(chunk, found, np.empty(chunk.given.shape))


def _expanded(chunk: Chunk, box: Box, found: Mapping[str, Array], raked: Array) -> dict[str, Array]:
    """Make the second pass over a chunk: give each cell the factor of its class, and write it to `raked`."""
    observed = chunk.given
    is_negative = observed < 0 if box.signs > 1 else np.False_

    def to_cells(table: Array) -> Array:
        values = box.broadcast(table[..., 0])
        return np.where(is_negative, box.broadcast(table[..., 1]), values) if is_negative.any() else values

    factor = to_cells(found["factor"])
    np.multiply(observed, factor, out=raked)
    if "root" in found:
        root = to_cells(found["root"])
        raked *= root
        factor = factor * root
    if "seed" in found:
        raked += to_cells(found["seed"])
    uncovered = chunk.outline.options.uncovered_factor
    if not chunk.measure.all():
        np.copyto(raked, chunk.values * uncovered, where=chunk.measure == 0)
    if "variance" not in found:
        return {"raked": raked}

    # A cell y is the share s of its class's mean Y, which the factor f takes to X. So x = s X, and
    # dx = f (dy - s dY) + s dX. A total holds the class, so dX is independent of dy and dY.
    cell_variance = chunk.get("variance", 0.0)
    mean = to_cells(found["mean"])
    share = np.where(mean == 0, 1.0, observed / mean)
    mean_variance = to_cells(found["observed_variance"]) if "observed_variance" in found else 0.0
    # This is the variance of dy - s dY, where y enters Y by its part of the class's measure.
    within = (
        cell_variance * (1 - 2 * share * chunk.measure / to_cells(found["measure"]))
        + share**2 * mean_variance
    )
    variance = np.where(mean == 0, 0.0, factor**2 * within) + share**2 * to_cells(found["variance"])

    # A cell that no total holds keeps its value and its variance, unless both are to be zero or NaN.
    is_held = chunk.counts & ~to_cells(found["free"])
    variance = np.where(is_held, np.maximum(variance, 0), cell_variance * uncovered)
    variance = np.where(np.isnan(raked), np.nan, variance)
    return {
        "raked": raked,
        "variance": variance,
        "standard_error": np.sqrt(variance),
        "observed_variance": np.where(chunk.exists & (is_held | (uncovered == 1)), cell_variance, np.nan),
    }


def _dim_of_grouping(key: Key) -> str:
    """Name the dim of the table that stands for a grouping."""
    margin, _, dim = key
    return f"group of {margin} {dim}"


def _free_classes(aligned: Aligned, found: Mapping[str, Array]) -> Array:
    """Mark the classes of the collapsed table that no total of its one margin holds."""
    target = aligned.margins[0]
    is_held = ~np.isin(found[f"role_{target.name}"], [Role.NOT_GIVEN, Role.SKIPPED])
    if is_held.ndim:
        # A class under no total has the position -1, which then finds this False at the end.
        is_held = np.pad(is_held, (0, 1))

    positions = dict(target.codes)
    result_axes = target.result_axes(aligned.axes)
    for dim, kept in target.kept.items():
        is_in_order_of_data = result_axes[dim].dim == dim
        positions[dim] = xr.Variable([dim], np.arange(len(kept)) if is_in_order_of_data else kept)
    total_of_class = tuple(positions[dim].set_dims(aligned.dims).values for dim in target.axes)
    return np.broadcast_to(~is_held[total_of_class], aligned.data.shape)
