"""Labels and numbers as they appear in messages."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

SHOWN = 8
"""How many items a message lists."""


def label(value: Any) -> str:
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if hasattr(value, "strftime"):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, np.floating | pd.Interval):
        return str(value)
    return repr(value.item() if isinstance(value, np.generic) else value)


def labels(values: Any, count: int | None = None) -> str:
    values = values if isinstance(values, Sequence | np.ndarray | pd.Index) else list(values)
    return listing([label(value) for value in values[:SHOWN]], len(values) if count is None else count)


def listing(items: Sequence[str], count: int, separator: str = ", ") -> str:
    more = f"{separator}and {count - len(items):,} more" if count > len(items) else ""
    return separator.join(items) + more


def place(coords: Mapping[Hashable, Any]) -> str:
    return ", ".join(f"{dim}={label(value)}" for dim, value in coords.items())


def number(value: float) -> str:
    return f"{value:.10g}"


def round_up(value: float) -> str:
    """Two significant digits, never below the value."""
    unit = 10.0 ** (np.floor(np.log10(value)) - 1)
    return f"{np.ceil(value * (1 + 1e-6) / unit) * unit:.2g}"
