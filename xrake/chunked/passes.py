"""What one pass of the iteration computes on a chunk. Each returns sums by total, which add up over the chunks."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from xrake.assembly import validation
from xrake.assembly.amounts import scale_side
from xrake.chunked.chunk import Chunk
from xrake.core.arrays import Array, spans_of
from xrake.core.dual.lossmap import LossMap
from xrake.core.operators.family import Family
from xrake.core.presolve.terms import terms_of
from xrake.core.system import Kind, Side
from xrake.errors import InfeasibleError
from xrake.layout.aligned import Aligned, Key, Positions
from xrake.messages import findings, remedies

_MOVES = 1e-6
"""A null vector of unit size that puts more force than this on a cell is no null vector of the whole."""


@dataclass(frozen=True)
class Totals:
    """The numbering of the totals: every margin flattened, batch dims included, one after the other.

    Attributes
    ----------
    sizes, batch
        The sizes of each margin's dims, and those of the batch dims.
    pinned
        The totals of zero that hold their cells at zero, once they are known.
    """

    sizes: dict[str, dict[Hashable, int]]
    batch: dict[Hashable, int]
    pinned: Array | None = None

    @property
    def spans(self) -> list[slice]:
        return spans_of(math.prod(sizes.values()) for sizes in self.sizes.values())


class ChunkTerms:
    """A chunk as one column of amounts under the loss, with the part of M that lies over it."""

    def __init__(self, totals: Totals, outline: Aligned, arrays: Mapping[Key, Array], at: Positions) -> None:
        self.totals = totals
        self.chunk = chunk = Chunk(outline, arrays, at)
        self.shape = chunk.values.shape
        self.families = [self._family(sizes, name) for name, sizes in totals.sizes.items()]
        self.counts = self._column(chunk.counts)
        self.size = self._column(np.where(chunk.measure > 0, chunk.measure, 1.0))

        given = chunk.side()
        side = Side(*map(self._column, (given.observed, given.weights, given.lower, given.upper)))
        self.terms, self.findings = terms_of(scale_side(side, self.size, outline.loss), outline.loss)
        is_zero = ~self._column(chunk.exists)
        if totals.pinned is not None and totals.pinned.any():
            is_zero = is_zero | (self.rmatvec(totals.pinned * 1.0) > 0)
        self.terms.fix(is_zero, 0.0)
        self.loss_map = LossMap(self.terms, outline.loss)

    def _column(self, values: Array) -> Array:
        return (values if values.size == 1 else np.broadcast_to(values, self.shape)).reshape(-1, 1)

    def _family(self, sizes: Mapping[Hashable, int], name: str = "") -> Family:
        """The totals of one margin, or with no name the problems of the batch."""
        chunk = self.chunk
        kept = next((margin.kept for margin in chunk.outline.margins if margin.name == name), {})
        codes = np.zeros((1,) * len(chunk.dims), np.intp)
        for dim, size in sizes.items():
            if (name, "by", dim) in chunk.arrays:
                positions = chunk.get((name, "by", dim))
            elif dim in chunk.outline.batch:
                positions = chunk.along([dim], chunk.at[dim])
            else:
                positions = chunk.along([dim], kept[dim][chunk.at[dim]])
            codes = np.where((codes < 0) | (positions < 0), -1, codes * size + positions)
        return Family(math.prod(sizes.values()), codes)

    def matvec(self, values: Array, families: list[Family] | None = None) -> Array:
        counted = np.where(self.counts, values, 0.0).ravel()
        sums = [family.matvec(counted, self.shape) for family in families or self.families]
        return np.concatenate(sums)[:, None]

    def rmatvec(self, values: Array) -> Array:
        total = np.zeros(self.shape)
        for family, span in zip(self.families, self.totals.spans, strict=True):
            total += family.broadcast(values[span, 0])
        return np.where(self.counts, total.reshape(-1, 1), 0.0)

    def fit(self, multipliers: Array) -> tuple[Array, Array]:
        """The natural parameters and the amounts at these multipliers."""
        theta = self.loss_map.theta(-self.rmatvec(multipliers))
        return theta, self.loss_map.value(theta)

    def survey(self) -> Array:
        """Check the chunk, and sum its measure, its observations and their sizes."""
        chunk = self.chunk
        chunk.check()
        weights = chunk.side().weights
        is_limit = chunk.exists & ((weights == 0) | (weights == np.inf))
        remedy = (
            "Across chunks, weights must be finite and above 0; otherwise rechunk so that a problem is whole."
        )
        validation.refuse(chunk, is_limit, weights, 0, "The weight is 0 or infinite", remedy)
        for found in self.findings:
            outside = np.zeros(self.shape, bool)
            outside.flat[found.entries] = True
            names = chunk.names(outside, chunk.values)
            raise InfeasibleError(
                f"{findings.HEADINGS[Kind.OUTSIDE_BOUNDS]}: {names}.\n{remedies.WIDEN_BOUNDS}"
            )
        y = self.terms.data.y
        return np.array([self.matvec(self.size), self.matvec(y), self.matvec(np.abs(y))])

    def evaluate(self, multipliers: Array) -> Array:
        """M x, M abs(x), and the diagonal of M S M' with and without the bounds."""
        theta, x = self.fit(multipliers)
        sums = self.matvec(x)
        sizes = self.matvec(np.abs(x)) if (x < 0).any() else sums
        diagonal = self.matvec(self.loss_map.curvature(theta, x))
        unbounded = (
            self.matvec(self.loss_map.curvature(theta, x, clip=False)) if self.terms.boxed else diagonal
        )
        return np.array([sums, sizes, diagonal, unbounded])

    def hessian_product(self, multipliers: Array, change: Array) -> Array:
        """M S M' times a change of the multipliers."""
        return self.matvec(self.loss_map.curvature(*self.fit(multipliers)) * self.rmatvec(change))

    def offsets(self) -> Array:
        return self.matvec(self.loss_map.offset())

    def largest_inverse_weights(self) -> Array:
        """For each total. Unlike the other passes, these are joined by their maximum."""
        inverse_weights = np.where(self.counts, self.loss_map.inverse_weights, 0.0).ravel()
        largest = []
        for family, codes in zip(self.families, self._codes(), strict=True):
            of_family = np.zeros(family.size + 1)
            np.maximum.at(of_family, codes, inverse_weights)
            largest.append(of_family[:-1])
        return np.concatenate(largest)[:, None]

    def _codes(self) -> list[Array]:
        return [np.broadcast_to(np.asarray(family.codes), self.shape).ravel() for family in self.families]

    def sample(self, null: Array | None) -> Array:
        """The totals of one free cell under each total; with `null`, of a cell that those multipliers would move."""
        free = self.counts & ~self.terms.fixed
        if null is not None:
            free &= np.abs(self.rmatvec(null)) > _MOVES
        seed = int(sum(positions[0] for positions in self.chunk.at.values()))
        cells = np.random.default_rng(seed).permutation(np.flatnonzero(free))
        rows = np.array([codes[cells] for codes in self._codes()])
        chosen = []
        for family, codes in zip(self.families, rows, strict=True):
            last = np.full(family.size + 1, -1)
            last[codes] = np.arange(len(codes))
            chosen.append(last[last >= 0])
        return rows[:, np.unique(np.concatenate(chosen))]

    def apart(self, multipliers: Array, is_lacking: Array) -> Array:
        """For each margin and problem: the cells outside the margin before and after, and then those inside it."""
        problems = [self._family(self.totals.batch)]
        both = (self.terms.data.y, self.fit(multipliers)[1])
        found = []
        for family, span in zip(self.families, self.totals.spans, strict=True):
            is_outside = self._column(family.broadcast(is_lacking[span, 0], outside=True))
            found.append(
                [
                    [self.matvec(x * chosen, problems)[:, 0] for x in both]
                    for chosen in (is_outside, ~is_outside)
                ]
            )
        return np.array(found)

    def coverage(self, used: Array) -> Array:
        """For each problem, the observed amount under none of the `used` totals, and the whole."""
        problems = [self._family(self.totals.batch)]
        sizes = np.abs(self.terms.data.y)
        uncovered = sizes * (self.rmatvec(used) == 0)
        return np.array([self.matvec(uncovered, problems), self.matvec(sizes, problems)])


def on_chunk(
    totals: Totals,
    method: Callable[..., Array],
    arguments: tuple[Array | None, ...],
    outline: Aligned,
    arrays: Mapping[Key, Array],
    at: Positions,
) -> Array:
    return method(ChunkTerms(totals, outline, arrays, at), *arguments)


def expand(
    totals: Totals, outline: Aligned, arrays: Mapping[Key, Array], at: Positions, found: Mapping[str, Array]
) -> dict[str, Array]:
    """The raked values of a chunk, in whose units the bounds hold to the last digit."""
    cells = ChunkTerms(Totals(totals.sizes, totals.batch, found["pinned totals"]), outline, arrays, at)
    given = cells.chunk.side()
    values = (cells.fit(found["all multipliers"])[1] / cells.size).reshape(cells.shape)
    values = np.clip(values, given.lower, given.upper)
    if outline.options.uncovered != "keep":
        is_covered = cells.rmatvec(found["used totals"] * 1.0).reshape(cells.shape) > 0
        values = np.where(is_covered, values, outline.options.uncovered_factor)
    return {"raked": np.where(cells.chunk.exists, values, np.nan)}
