"""What an array remembers of the table that it was read from.

The note lies in the array's encoding, which xarray keeps through a selection and drops in arithmetic.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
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
        positions = found[self._merged_order(dim)]
        return positions[positions >= 0] if (positions >= 0).sum() == array.sizes[dim] else None

    def _merged_order(self, dim: Hashable) -> Array:
        """Where a group of rows lacks a label, the other groups say where that stands."""
        first = self.order[dim]
        others = [at for other, at in (self.rows or {}).items() if other != dim]
        if self.rows is None or not others:
            return first
        rows = np.lexsort(others)
        ranks = np.argsort(first)[np.searchsorted(np.sort(first), self.rows[dim][rows])]
        is_one_group = np.all([np.diff(at[rows]) == 0 for at in others], axis=0)
        sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(len(first)), ()))
        for before, after in np.unique(
            np.stack([ranks[:-1], ranks[1:]], axis=1)[is_one_group], axis=0
        ).tolist():
            sorter.add(after, before)
        with contextlib.suppress(CycleError):
            return first[list(sorter.static_order())]
        return first

    def words_of_units(self, array: xr.DataArray) -> dict[str, list[str]]:
        """What each column of units says of the entries that an array still has."""
        located = self.locate(array)
        found = {
            name: [word for word in marks.where(are_among(located, marks.positions)).found if word]
            for name, marks in self.units.items()
        }
        return {name: words for name, words in found.items() if words}


def are_among(located: Positions, positions: Positions) -> Array:
    is_there = [located[dim][at] >= 0 for dim, at in positions.items() if dim in located]
    return np.logical_and.reduce([np.ones(len(next(iter(positions.values()), [0])), bool), *is_there])


def stated_units(array: xr.DataArray) -> tuple[str, str] | None:
    """The name and the word of the table's column of units, if it gives the whole array one."""
    origin = origin_of(array)
    for name, words in origin.words_of_units(array).items() if origin else ():
        if len(words) == 1 and not re.search("(?i)mult|scal|power", name):
            return name, words[0]
    return None


def origin_of(array: object) -> Origin | None:
    return getattr(array, "encoding", {}).get(ORIGIN)


def names_units(name: object) -> bool:
    """Whether a header is that of a column of units or multipliers."""
    return bool(_OF_UNITS.fullmatch(str(name).strip()))
