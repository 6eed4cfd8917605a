"""The arguments of a call, checked before any data is read."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypedDict

import numpy as np
import xarray as xr

from xrake.core.losses import Power, find_loss
from xrake.errors import InputError
from xrake.margin import Margin

PerEntry = float | xr.DataArray | str | None
OneMargin = xr.DataArray | Margin | float | str
Margins = OneMargin | Sequence[OneMargin] | Mapping[str, OneMargin] | None
Selection = Mapping[Hashable, Any]


class ProblemOptions(TypedDict, total=False):
    """The keywords that say what the problem is."""

    aggregate: Selection | None
    hierarchy: Selection | None
    hard: Selection | Sequence[Selection] | xr.DataArray | bool | str | None
    weights: PerEntry
    loss: str | Power
    lower: PerEntry
    upper: PerEntry
    measure: PerEntry
    missing: Literal["impute", "mask"] | None
    variance: PerEntry
    covariance: xr.DataArray | str | None
    draws: Hashable | None
    consistency_tol: float
    unreachable: Literal["raise", "skip", "spread"]


class SolveOptions(TypedDict, total=False):
    """The keywords that say how it is solved."""

    method: Literal["auto", "newton", "ipf", "stagewise"]
    uncertainty: Literal["delta", "monte_carlo"]
    samples: int | None
    rng: int | np.random.Generator | None
    return_covariance: bool | str | Sequence[Hashable]
    tol: float
    max_iter: int | None
    errors: Literal["raise", "flag"]
    integers: bool | Literal["random"]
    progress: bool | None


class RakeOptions(ProblemOptions, SolveOptions, total=False):
    """All the keywords of `xrake.rake`."""


@dataclass(frozen=True, eq=False)
class Statement:
    """What the problem is."""

    data: xr.DataArray
    margins: dict[str, Margin]
    aggregate: Any = None
    hierarchy: Any = None
    hard: Any = None
    weights: Any = None
    loss: Any = "entropic"
    lower: Any = None
    upper: Any = None
    measure: Any = None
    missing: Any = None
    variance: Any = None
    covariance: Any = None
    draws: Any = None
    consistency_tol: float = 1e-6
    unreachable: str = "raise"

    def __post_init__(self) -> None:
        find_loss(self.loss)
        _choice("missing", self.missing, None, "impute", "mask")
        _choice("unreachable", self.unreachable, "raise", "skip", "spread")
        _number("consistency_tol", self.consistency_tol, "zero or more", lambda value: value >= 0)
        for name in ("aggregate", "hierarchy"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"{name} must be a mapping by dim, not {getattr(self, name)!r}.")
        given = [name for name in ("variance", "covariance", "draws") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each describe the same uncertainty. Pass only one.")

    @property
    def masks(self) -> bool:
        """Whether a NaN cell does not exist, as opposed to being unknown."""
        return self.missing == "mask" or (self.missing is None and bool(self.margins))

    @property
    def is_uncertain(self) -> bool:
        own = (self.variance, self.covariance, self.draws)
        return any(given is not None for given in (*own, *(m.variance for m in self.margins.values())))


@dataclass(frozen=True, eq=False)
class Request:
    """How it is solved, and what is returned."""

    method: str = "auto"
    uncertainty: str = "delta"
    samples: Any = None
    rng: Any = None
    return_covariance: Any = "auto"
    tol: float = 1e-10
    max_iter: Any = None
    errors: str = "raise"
    integers: Any = False
    progress: Any = None

    def __post_init__(self) -> None:
        _choice("method", self.method, "auto", "newton", "ipf", "stagewise")
        _choice("uncertainty", self.uncertainty, "delta", "monte_carlo")
        _choice("errors", self.errors, "raise", "flag")
        _choice("integers", self.integers, False, True, "random")
        _choice("progress", self.progress, None, False, True)
        _number("tol", self.tol, "above 0 and below 1", lambda value: 0 < value < 1)
        for name, least in (("max_iter", 1), ("samples", 2)):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, numbers.Integral) or value < least):
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if self.samples is not None and not self.is_monte_carlo:
            raise InputError("samples= has no effect without uncertainty='monte_carlo'.")
        if self.rng is not None and not (self.is_monte_carlo or self.integers == "random"):
            raise InputError("rng= has no effect without uncertainty='monte_carlo' or integers='random'.")

    @property
    def is_monte_carlo(self) -> bool:
        return self.uncertainty == "monte_carlo"

    def generator(self) -> np.random.Generator:
        try:
            return np.random.default_rng(self.rng)
        except (TypeError, ValueError):
            raise InputError(f"rng must be a seed or a numpy Generator, not {self.rng!r}.") from None


def split(options: Mapping[str, Any]) -> tuple[Any, Any]:
    """Separate the keywords of the problem from those of the solve."""
    check_names(options, RakeOptions)
    solve = {name: value for name, value in options.items() if name in SolveOptions.__annotations__}
    return {name: value for name, value in options.items() if name not in solve}, solve


def check_names(options: Mapping[str, Any], known: type) -> None:
    """Refuse a keyword that does not belong to `known`."""
    for name in options:
        if name in known.__annotations__:
            continue
        if name in RakeOptions.__annotations__:
            place = "solve" if name in SolveOptions.__annotations__ else "problem"
            raise InputError(f"{name}= belongs to {place}(...).")
        close = difflib.get_close_matches(name, known.__annotations__, 1)
        hint = (
            f"Did you mean {close[0]}=?" if close else f"The options are {', '.join(known.__annotations__)}."
        )
        raise InputError(f"Unknown option {name!r}. {hint}")


def state(source: Any, margins: Any, options: Mapping[str, Any], name: Hashable | None = None) -> Statement:
    """Gather a call's arguments, looking up the strings that name variables or coordinates."""
    check_names(options, ProblemOptions)

    def look_up(value: Any, role: str) -> Any:
        if not isinstance(value, str):
            return value
        known = source.variables if isinstance(source, xr.Dataset) else source.coords
        if value not in known:
            kind = "variable of the Dataset" if isinstance(source, xr.Dataset) else "coordinate of the data"
            raise InputError(f"{role}={value!r} names no {kind}. There are: {', '.join(map(str, known))}.")
        return source[value]

    data = look_up(name, "name") if isinstance(source, xr.Dataset) else source
    if not isinstance(data, xr.DataArray):
        raise InputError(
            "Rake a DataArray, or name a variable of a Dataset: ds.rake('deaths'). "
            "For a long pandas table, start with xrake.from_frame."
        )
    if isinstance(margins, Mapping) and any(
        k in data.dims and isinstance(v, numbers.Real) for k, v in margins.items()
    ):
        raise InputError(
            f"{margins!r} stands where the margins go. Did you mean hard={margins!r} or aggregate={margins!r}? "
            "For a grand total, give it a name that is not a dim."
        )
    arrays = ("hard", "weights", "lower", "upper", "measure", "variance", "covariance")
    found = {key: look_up(value, key) if key in arrays else value for key, value in options.items()}
    if isinstance(found.get("hierarchy"), Mapping):
        trees = {dim: look_up(tree, "hierarchy") for dim, tree in found["hierarchy"].items()}
        # A tree is the structure of the problem, so it is read even if it is chunked.
        found["hierarchy"] = {
            dim: tree.reset_coords(drop=True).compute(scheduler="sync")
            if isinstance(tree, xr.DataArray)
            else tree
            for dim, tree in trees.items()
        }
    return Statement(data, {key: _margin(item, look_up) for key, item in _named(margins).items()}, **found)


def _named(margins: Any) -> dict[str, Any]:
    if margins is None:
        return {}
    if isinstance(margins, Mapping):
        return {str(name): margin for name, margin in margins.items()}
    items = list(margins) if isinstance(margins, list | tuple) else [margins]
    return {f"margin{number}": item for number, item in enumerate(items)}


def _margin(item: Any, look_up: Any) -> Margin:
    margin = item if isinstance(item, Margin) else Margin(item)
    parts = {field.name: getattr(margin, field.name) for field in fields(margin)}
    parts = {key: value if key in ("how", "by") else look_up(value, key) for key, value in parts.items()}
    parts["by"] = {dim: look_up(labels, "by") for dim, labels in (margin.by or {}).items()}
    return Margin(**parts)


def _choice(name: str, value: Any, *allowed: Any) -> None:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in allowed:
        listed = ", ".join(repr(choice) for choice in allowed if choice is not None)
        raise InputError(f"Unknown {name}={value!r}. Use one of {listed}.")


def _number(name: str, value: Any, rule: str, holds: Any) -> None:
    if not isinstance(value, numbers.Real) or math.isnan(value) or not holds(value):
        raise InputError(f"{name} must be a number, {rule}, not {value!r}.")
