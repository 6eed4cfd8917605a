"""What an array remembers of the table that it was read from.

The note lies in the array's encoding, which xarray keeps through a selection and drops in arithmetic.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import pandas as pd

from xrake.core.arrays import Array

ORIGIN = "xrake_origin"
OF_ABSENT_ROWS = "xrake_of_absent_rows"
"""In the encoding of a mask for `missing`: it was made from the absent rows, and says nothing of withheld cells."""

Positions = Mapping[Hashable, Array]


@dataclass(frozen=True, eq=False)
class Origin:
    """A table, and the gaps that it has.

    Attributes
    ----------
    labels
        Those of each dim, as they were read.
    rows
        Where each row lies among them, if some combinations have no row.
    withheld, marks
        Where the cells lie whose word says that a value exists but is not shown; and those words.
    """

    path: str
    labels: Mapping[Hashable, pd.Index]
    rows: Positions | None = None
    withheld: Positions | None = None
    marks: tuple[str, ...] = ()

    def __deepcopy__(self, memo: object) -> Origin:
        return self


def origin_of(array: object) -> Origin | None:
    return getattr(array, "encoding", {}).get(ORIGIN)
