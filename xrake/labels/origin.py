"""What an array remembers of the table that it was read from.

The note lies in the array's encoding, which xarray keeps through a selection and drops in arithmetic.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrake.core.arrays import Array

ORIGIN = "xrake_origin"
OF_ABSENT_ROWS = "xrake_of_absent_rows"
"""In the encoding of a mask for `missing`: it was made from the absent rows, and says nothing of withheld cells."""

_OF_UNITS = re.compile(
    r"(?i)units?|uom|unit[ _]?(?:mult(?:iplier)?|measure|of[ _]measure(?:ment)?)|multiplier|scale|scalar[ _]factor"
    r"|powercode|einheit|unité|unidad"
)

Positions = Mapping[Hashable, Array]


class Marks(NamedTuple):
    """Some `words` of a table: where each stands among its labels, and which it is."""

    positions: Positions
    codes: Array
    words: tuple[str, ...]

    def where(self, is_kept: Array) -> Marks:
        return Marks(
            {dim: at[is_kept] for dim, at in self.positions.items()}, self.codes[is_kept], self.words
        )

    @property
    def found(self) -> list[str]:
        return [self.words[code] for code in np.unique(self.codes)]


@dataclass(frozen=True, eq=False)
class Origin:
    """A table, and what it said beside its numbers.

    Attributes
    ----------
    labels, order
        Those of each dim, as they were read; and their positions in the order of the file.
    rows
        Where each value lies among them, if some combinations have no row.
    withheld, nil
        The words that say that a value exists but is not shown; and the dashes and empty rows, which may be no unknowns.
    units
        The columns of units or multipliers, by name.
    skipped, layout
        What was not read, in words; and the flags that would state a layout that was guessed.
    """

    path: str
    labels: Mapping[Hashable, pd.Index]
    order: Positions = field(default_factory=dict)
    rows: Positions | None = None
    withheld: Marks | None = None
    nil: Marks | None = None
    units: Mapping[str, Marks] = field(default_factory=dict)
    skipped: tuple[str, ...] = ()
    layout: str = ""

    def __deepcopy__(self, memo: object) -> Origin:
        return self

    def locate(self, array: xr.DataArray) -> dict[Hashable, Array]:
        """For the dims that an array still shows, where it has each of the table's labels, or -1."""
        found = {}
        for dim, labels in self.labels.items():
            if dim in array.coords and array[dim].ndim <= 1:
                ours = pd.Index(np.atleast_1d(array[dim].values))
                if ours.is_unique and ours.isin(labels).any():
                    found[dim] = ours.get_indexer(labels)
            elif array.sizes.get(dim) == len(labels):
                found[dim] = np.arange(len(labels))
        return found

    def in_file_order(self, array: xr.DataArray, dim: Hashable) -> Array | None:
        """The positions of an array along a dim, in the order of the file, if all its labels came from there."""
        found = self.locate(array).get(dim) if dim in self.order else None
        if found is None:
            return None
        positions = found[self.order[dim]]
        return positions[positions >= 0] if (positions >= 0).sum() == array.sizes[dim] else None


def origin_of(array: object) -> Origin | None:
    return getattr(array, "encoding", {}).get(ORIGIN)


def names_units(name: object) -> bool:
    """Whether a header is that of a column of units or multipliers."""
    return bool(_OF_UNITS.fullmatch(str(name).strip()))
