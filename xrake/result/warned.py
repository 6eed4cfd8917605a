"""The doubts that a result keeps: their messages in an attribute, and their kinds in the variable `doubts`.

An attribute is set before a lazy result is computed, so a doubt that arises inside a task leaves only its kind.
"""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from xrake.advice import for_python
from xrake.doubt import MEANINGS, Doubt, Record


def keep(result: xr.Dataset, record: Record) -> xr.Dataset:
    """Write the recorded doubts into a new result."""
    doubts = result.variables["doubts"]
    doubts.attrs = {
        "long_name": "kinds of warning about the call",
        "flag_masks": np.array(list(Doubt), np.int32),
        "flag_meanings": " ".join(kind.name.lower() for kind in Doubt),
    }
    if record.messages:
        doubts.data = doubts.data | np.int32(record.bits)
        doubts.attrs["worded"] = np.int32(record.bits)
        result.attrs["warnings"] = json.dumps(record.messages)
    return result


def messages(result: xr.Dataset, doubts: xr.DataArray | None) -> list[str]:
    """The messages of a result's warnings, given its computed `doubts`."""
    found = json.loads(result.attrs.get("warnings", "[]"))
    if doubts is None:
        return found
    bits = np.bitwise_or.reduce(np.nan_to_num(doubts.values).astype(int), axis=None)
    unworded = bits & ~int(doubts.attrs.get("worded", 0))
    return found + [for_python(MEANINGS[kind]) for kind in Doubt if unworded & kind]
