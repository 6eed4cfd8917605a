"""One chunk of the cells inside a task."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from xrake.advice import keyword
from xrake.assembly import validation
from xrake.core.arrays import Array
from xrake.core.system import Side
from xrake.labels import text
from xrake.layout.aligned import Aligned, Key, Positions


class Chunk:
    """One chunk of the cells, with every array broadcastable to it.

    Attributes
    ----------
    given
        The values in their own precision, which spares float32 data a copy.
    shares_a_table
        Whether the chunk's classes belong to a table of the whole batch, and not of its own part of that.
    """

    def __init__(
        self, outline: Aligned, arrays: Mapping[Key, Array], at: Positions, shares_a_table: bool = False
    ) -> None:
        self.outline = outline
        self.arrays = arrays
        self.at = at
        self.dims = outline.variables["data"].dims
        self.shares_a_table = shares_a_table
        given = np.asarray(arrays["data"])
        self.given = given if given.dtype in (np.float32, np.float64) else given.astype(float)
        self.measure = self.get("measure", 1.0).astype(float, copy=False)

    @cached_property
    def values(self) -> Array:
        return self.given.astype(float, copy=False)

    @cached_property
    def exists(self) -> Array:
        return ~np.isnan(self.given)

    @cached_property
    def counts(self) -> Array:
        """The cells that exist and have a size, which are the ones that count toward a total."""
        return self.exists & (self.measure != 0)

    def origin(self, dim: Hashable) -> int:
        """Where the chunk's table of classes starts along a dim."""
        return int(self.at[dim][0]) if dim in self.outline.batch and not self.shares_a_table else 0

    def along(self, dims: Sequence[Hashable], values: ArrayLike) -> Array:
        """An array over some of the dims, with length 1 along the others."""
        values = np.asarray(values)
        in_order = values.transpose([dims.index(dim) for dim in self.dims if dim in dims])
        return in_order[(*(slice(None) if dim in dims else None for dim in self.dims), ...)]

    def get(self, key: Key, default: float = np.nan) -> Array:
        if key not in self.arrays:
            return self.along((), default)
        return self.along(self.outline.variables[key].dims, self.arrays[key])

    def side(self) -> Side:
        """The cells with their weights and bounds, in the user's units."""
        lower = self.get("lower")
        upper = self.get("upper")
        return Side(
            self.values,
            validation.fill_weights(self, self.get("weights", 1.0).astype(float), self.values, 0),
            np.where(np.isnan(lower), -np.inf, lower),
            np.where(np.isnan(upper), np.inf, upper),
        )

    def check(self) -> None:
        """Refuse what the same values would be refused for in memory."""
        if self.outline.options.refuses_nan:
            remedy = f"Rechunk so that each problem is whole, which imputes it; or pass {keyword('missing', 'mask')}."
            validation.refuse(
                self, ~self.exists, None, 0, "Across chunks no cell can be imputed, but one is NaN", remedy
            )
        side = self.side()
        validation.check_weights(self, side.weights, 0)
        validation.check_measure(self, self.measure, ~self.exists)
        validation.check_bounds(self, side, 0)
        validation.check_values(self, side, self.outline.loss, 0)
        if "variance" in self.arrays:
            validation.check_variance(self, self.get("variance"), self.exists, self.exists, "variance")

    def names(self, mask: Array, values: ArrayLike | None = None, offset: int = 0) -> str:
        """List the first masked cells of this chunk, with their values if those are given."""
        mask = np.broadcast_to(mask, self.values.shape)
        shown = []
        for flat in np.flatnonzero(mask)[: text.SHOWN]:
            position = np.unravel_index(flat, mask.shape)
            name = text.place({dim: self._label(dim, i) for dim, i in zip(self.dims, position, strict=True)})
            if values is not None:
                name += f" ({text.number(np.broadcast_to(values, mask.shape).item(flat))})"
            shown.append(name)
        return text.listing(shown, int(mask.sum()), "; ")

    def _label(self, dim: Hashable, position: np.intp) -> object:
        return self.outline.axes[dim].label(self.at[dim][position])
