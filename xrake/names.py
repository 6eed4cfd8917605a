"""The words that arguments take, and names of dims: one or several, and twins."""

from collections.abc import Hashable
from typing import Any, Literal

Uncovered = Literal["keep", "zero", "nan"]
Unreachable = Literal["raise", "skip", "spread", "crop"]
Method = Literal["auto", "newton", "ipf", "stagewise"]
Uncertainty = Literal["delta", "monte_carlo"]
Distribution = Literal["normal", "lognormal", "beta"]
Errors = Literal["raise", "flag"]


def listed(names: object) -> list[Any]:
    """A name, or several, as a list. None is no name."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple | set) else [names]


def twin(dim: Hashable) -> str:
    """Name the second copy of a dim in a covariance."""
    return f"{dim}_2"
