"""One chunk of the cells inside a task."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import text
from xrake.lazy.recipe import Key, Recipe


class Chunk:
    """One chunk of the cells, with every array broadcastable to it."""

    def __init__(self, recipe: Recipe, arrays: Mapping[Key, Any], at: Mapping[Hashable, Array]) -> None:
        self.recipe, self.arrays, self.at, self.dims = recipe, arrays, at, recipe.dims["data"]
        self.values = np.asarray(arrays["data"], float)
        self.measure = self.get("measure", 1.0)
        self.counts = ~np.isnan(self.values) & (self.measure != 0)

    def along(self, dims: Any, values: Any) -> Array:
        return xr.Variable(dims, values).set_dims(self.dims).values

    def get(self, key: Key, default: Any = None) -> Any:
        return self.along(self.recipe.dims[key], self.arrays[key]) if key in self.arrays else default

    def refuse(self, mask: Any, fault: str, remedy: str) -> None:
        if np.any(mask := mask & ~np.isnan(self.values)):
            first = np.unravel_index(np.argmax(mask), self.values.shape)
            positions = {dim: self.at[dim][i] for dim, i in zip(self.dims, first, strict=True)}
            labels = {
                dim: self.recipe.labels[dim][i] if dim in self.recipe.labels else i
                for dim, i in positions.items()
            }
            raise InputError(
                f"{fault} at {text.place(labels)}, where the value is {text.number(self.values[first])}. {remedy}"
            )

    def check(self) -> None:
        """Refuse what the loss cannot take."""
        values, loss = self.values, self.recipe.loss
        self.refuse(np.isinf(values), "The value is infinite", "Use NaN for a value that is not known.")
        if not loss.signed:
            self.refuse(
                values < 0, f"The {loss.name} loss cannot take a negative value", "Use loss='gras' or 'chi2'."
            )
        for name in ("measure", "variance"):
            if (given := self.get(name)) is not None:
                bad = ~((given >= 0) & (given < np.inf))
                self.refuse(
                    bad, f"{name} is negative, infinite or NaN", "Give it a finite number, zero or more."
                )
