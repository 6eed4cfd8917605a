"""The arguments of a call, checked before any data is read.

The fields of `Statement` and `Request` are the keywords of `xrake.rake`. The public functions spell them out
again, so that an editor can complete them, and tests/api/test_signatures.py checks that all the copies agree.
"""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import argument, keyword
from xrake.core.arrays import Array
from xrake.core.losses import Power, find_loss
from xrake.correlations import Residuals, Smooth
from xrake.errors import InputError
from xrake.interval import Interval, quantile
from xrake.margin import Margin
from xrake.names import Distribution, Errors, Method, Uncertainty, Uncovered, Unreachable, listed

Source = xr.DataArray | xr.Dataset
Selection = Mapping[Hashable, Any]

# In these, a string names a variable of the Dataset or a coordinate of the data.
PerEntry = float | xr.DataArray | str | None
Measure = PerEntry | Sequence[PerEntry]
Hard = Selection | Sequence[Selection] | xr.DataArray | bool | str | None
OneMargin: TypeAlias = (
    xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame | Mapping[Any, float] | Margin | float | str
)
Margins = OneMargin | Sequence[OneMargin] | Mapping[str, OneMargin] | None

Missing = Literal["impute", "mask"]
Dims = Hashable | Sequence[Hashable] | None

# A sample variance needs two samples.
_FEWEST_SAMPLES = 2

WEIGHTINGS = ("inverse_variance", "inverse_covariance")
PAST = "past error"
"""The dim of the errors of `Residuals`, whatever the caller named it."""


@dataclass(frozen=True, eq=False)
class Neighbours(Smooth):
    """Smoothness, with each dim's positions in the order of their labels, and whether the last meets the first."""

    paths: Mapping[Hashable, tuple[Array, bool]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Statement:
    """What the problem is. The names of arrays have been replaced by the arrays.

    `dataset` is the Dataset that the data came from, if any, which holds what its CF attributes name.
    `as_typed` holds the text of the dims whose labels have been read as periods. `intervals` holds what was
    given for the data, under None, and for each margin whose `variance` is now the two ends. `ancestors` holds the labels
    that a dim of a hierarchy has in the result, if the data lacked some. `identities` are the margins that have a
    function. If it `is_joint`, the data is one of several variables, and `has_margins` is true if any has one.
    """

    data: xr.DataArray
    margins: dict[str, Margin]
    dataset: xr.Dataset | None = None
    as_typed: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    intervals: Mapping[str | None, Interval] = field(default_factory=dict)
    ancestors: Mapping[Hashable, pd.Index] = field(default_factory=dict)
    identities: Mapping[str, Margin] = field(default_factory=dict)
    is_joint: bool = False
    has_margins: bool = False
    aggregate: Selection | None = None
    hierarchy: Selection | None = None
    hard: Hard = None
    weights: float | xr.DataArray | str | None = None
    loss: str | Power = "entropic"
    lower: float | xr.DataArray | None = None
    upper: float | xr.DataArray | None = None
    measure: Any = None
    missing: Missing | xr.DataArray | None = None
    variance: float | xr.DataArray | None = None
    covariance: xr.DataArray | Residuals | None = None
    draws: Hashable | None = None
    consistency_tol: float = 1e-6
    unreachable: Unreachable = "raise"
    batch: Dims = None
    uncovered: Uncovered = "keep"
    convert_units: bool = False
    smooth: Dims | Smooth = None
    same: xr.DataArray | str | None = None
    shared_measure: Dims = None
    guess: float | xr.DataArray | None = None

    def __post_init__(self) -> None:
        find_loss(self.loss)
        if not isinstance(self.missing, xr.DataArray):
            _check_choice("missing", self.missing, (None, *get_args(Missing)))
        _check_choice("uncovered", self.uncovered, get_args(Uncovered))
        _check_choice("convert_units", self.convert_units, (False, True))
        if not all(isinstance(dim, Hashable) for dim in self.batch_dims):
            raise InputError(
                f"{argument('batch')} must be the name of a dim, or a list of them, not {type(self.batch).__name__}."
            )
        _check_choice("unreachable", self.unreachable, get_args(Unreachable))
        _check_number("consistency_tol", self.consistency_tol, "zero or more", lambda value: value >= 0)
        _check_mapping("aggregate", self.aggregate)
        _check_mapping("hierarchy", self.hierarchy)

    @property
    def weighting(self) -> str | None:
        """The word that takes the weights from the uncertainty, if one was given."""
        return self.weights if isinstance(self.weights, str) else None

    @property
    def couplings(self) -> list[str]:
        """The arguments that make the cells move together."""
        given = {
            argument("smooth"): self.smooth is not None,
            argument("same"): self.same is not None,
            f"{keyword('weights', 'inverse_covariance')}": self.weighting == "inverse_covariance",
        }
        return [name for name, is_given in given.items() if is_given]

    @property
    def every_margin(self) -> dict[str, Margin]:
        return {**self.margins, **self.identities}

    @property
    def has_shares(self) -> bool:
        return any(margin.how == "share" for margin in self.margins.values())

    @property
    def is_shrunk(self) -> bool:
        """Whether a sample covariance is shrunk toward its diagonal."""
        of_draws = self.weighting == "inverse_covariance" and self.draws is not None
        return of_draws or isinstance(self.covariance, Residuals)

    @property
    def masks(self) -> bool:
        """Whether every NaN cell does not exist, as opposed to being unknown."""
        if self.missing is None:
            return self.has_margins and self.guess is None
        return isinstance(self.missing, str) and self.missing == "mask"

    @property
    def batch_dims(self) -> list[Hashable]:
        """The dims that the caller named as a batch."""
        return listed(self.batch)

    @property
    def uncovered_factor(self) -> float:
        """What multiplies the cells that lie under no total."""
        return {"keep": 1.0, "zero": 0.0, "nan": math.nan}[self.uncovered]

    @property
    def uncertainty_keywords(self) -> list[str]:
        """The keywords that were given to describe the uncertainty of the data."""
        return [name for name in ("variance", "covariance", "draws") if getattr(self, name) is not None]

    @property
    def is_uncertain(self) -> bool:
        """Whether the data or any margin comes with an uncertainty."""
        if self.uncertainty_keywords:
            return True
        return any(
            margin.variance is not None or margin.covariance is not None
            for margin in self.every_margin.values()
        )


@dataclass(frozen=True, eq=False)
class Request:
    """How the problem is solved, and what is returned."""

    method: Method = "auto"
    uncertainty: Uncertainty = "delta"
    samples: int | None = None
    rng: int | Sequence[int] | np.random.Generator | None = None
    return_covariance: bool | str | Sequence[Hashable] = "auto"
    tol: float = 1e-10
    max_iter: int | None = None
    errors: Errors = "raise"
    integers: bool | Literal["random"] = False
    progress: bool | None = None
    confidence: float | None = None
    distribution: Distribution = "normal"

    def __post_init__(self) -> None:
        _check_choice("method", self.method, get_args(Method))
        _check_choice("uncertainty", self.uncertainty, get_args(Uncertainty))
        _check_choice("errors", self.errors, get_args(Errors))
        _check_choice("integers", self.integers, (False, True, "random"))
        _check_choice("progress", self.progress, (None, False, True))
        _check_number("tol", self.tol, "above 0 and below 1", lambda value: 0 < value < 1)
        _check_count("max_iter", self.max_iter, least=1)
        _check_count("samples", self.samples, least=_FEWEST_SAMPLES)
        if self.samples is not None and not self.is_monte_carlo:
            raise InputError(
                f"{keyword('samples')} has no effect without {keyword('uncertainty', 'monte_carlo')}."
            )
        _check_choice("distribution", self.distribution, get_args(Distribution))
        if self.distribution != "normal" and not self.is_monte_carlo:
            raise InputError(
                f"{keyword('distribution')} has no effect without {keyword('uncertainty', 'monte_carlo')}."
            )
        if self.confidence is not None:
            quantile(self.confidence)
        is_random = self.is_monte_carlo or self.integers == "random"
        if self.rng is not None and not is_random:
            raise InputError(
                f"{keyword('rng')} has no effect without {keyword('uncertainty', 'monte_carlo')} or "
                f"{keyword('integers', 'random')}."
            )

    @property
    def is_monte_carlo(self) -> bool:
        return self.uncertainty == "monte_carlo"

    def generator(self) -> np.random.Generator:
        """Return the source of random numbers that `rng` stands for."""
        try:
            return np.random.default_rng(self.rng)
        except (TypeError, ValueError):
            raise InputError(
                f"{argument('rng')} must be a seed or a numpy Generator, not {self.rng!r}."
            ) from None


_NOT_KEYWORDS = (
    "data",
    "margins",
    "dataset",
    "as_typed",
    "intervals",
    "ancestors",
    "identities",
    "is_joint",
    "has_margins",
)
PROBLEM_KEYWORDS = tuple(item.name for item in fields(Statement) if item.name not in _NOT_KEYWORDS)
SOLVE_KEYWORDS = tuple(item.name for item in fields(Request))
RAKE_KEYWORDS = PROBLEM_KEYWORDS + SOLVE_KEYWORDS


def pick(arguments: Mapping[str, Any], keywords: Iterable[str]) -> dict[str, Any]:
    """Take the values of some keywords from the ``locals()`` of a function that spells them out."""
    return {name: arguments[name] for name in keywords}


def refuse_unknown(unknown: Iterable[str], keywords: Sequence[str]) -> None:
    """Raise for the first name in `unknown`, which was given to a function that takes only `keywords`."""
    for name in unknown:
        if name in PROBLEM_KEYWORDS:
            raise InputError(f"{name}= belongs to problem(...).")
        if name in SOLVE_KEYWORDS:
            raise InputError(f"{name}= belongs to solve(...).")
        similar = difflib.get_close_matches(name, keywords, n=1)
        if similar:
            raise InputError(f"Unknown option {name!r}. Did you mean {similar[0]}=?")
        raise InputError(f"Unknown option {name!r}. The options are {', '.join(keywords)}.")


def _check_choice(name: str, value: object, allowed: tuple[object, ...]) -> None:
    # The type is tested first, because `in` fails on an array and takes 1 for True.
    if not isinstance(value, str | bool | np.bool_ | None) or value not in allowed:
        listed = ", ".join(repr(choice) for choice in allowed if choice is not None)
        raise InputError(f"Unknown {keyword(name, value)}. Use one of {listed}.")


def _check_number(name: str, value: object, rule: str, holds: Callable[[float], bool]) -> None:
    if not isinstance(value, numbers.Real) or math.isnan(value) or not holds(float(value)):
        raise InputError(f"{argument(name)} must be a number, {rule}, not {value!r}.")


def _check_count(name: str, value: object, least: int) -> None:
    if value is None:
        return
    if not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{argument(name)} must be a whole number, {least} or more, not {value!r}.")


def _check_mapping(name: str, value: object) -> None:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{argument(name)} must be a mapping by dim, not {value!r}.")
