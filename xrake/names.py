"""Names of dims: arguments that take one or several, and twins."""

from collections.abc import Hashable
from typing import Any


def listed(names: object) -> list[Any]:
    """A name, or several, as a list. None is no name."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple | set) else [names]


def twin(dim: Hashable) -> str:
    """Name the second copy of a dim in a covariance."""
    return f"{dim}_2"
