"""The ``.rake`` accessors, which only forward their arguments.

What they forward to is imported on first use, which keeps the import of the package quick.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal, Never

import numpy as np
import xarray as xr

from xrake.api import problem_of, rake, rake_source
from xrake.core.losses import Power
from xrake.correlations import Residuals, Smooth
from xrake.defaults import xarray_defaults
from xrake.interval import Interval
from xrake.options import (
    PROBLEM_KEYWORDS,
    Dims,
    Distribution,
    Errors,
    Hard,
    Margins,
    Measure,
    Method,
    Missing,
    PerEntry,
    Selection,
    Uncertainty,
    Uncovered,
    Unreachable,
    pick,
)

if TYPE_CHECKING:
    from xrake.problem import Problem
    from xrake.result.plot import ArrayPlots, ResultPlots
    from xrake.result.summary import Summary


@xr.register_dataarray_accessor("rake")
class DataArrayAccessor:
    """``da.rake(...)``: see `xrake.rake` for the arguments."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    def __call__(
        self,
        margins: Margins = None,
        *,
        aggregate: Selection | None = None,
        hierarchy: Selection | None = None,
        hard: Hard = None,
        weights: PerEntry = None,
        loss: str | Power = "entropic",
        lower: PerEntry = None,
        upper: PerEntry = None,
        measure: Measure = None,
        missing: Missing | xr.DataArray | str | None = None,
        variance: PerEntry | Interval = None,
        covariance: xr.DataArray | Residuals | str | None = None,
        draws: Hashable | None = None,
        consistency_tol: float = 1e-6,
        unreachable: Unreachable = "raise",
        batch: Dims = None,
        uncovered: Uncovered = "keep",
        convert_units: bool = False,
        smooth: Dims | Smooth = None,
        same: xr.DataArray | str | None = None,
        shared_measure: Dims = None,
        guess: PerEntry = None,
        method: Method = "auto",
        uncertainty: Uncertainty = "delta",
        samples: int | None = None,
        rng: int | np.random.Generator | None = None,
        return_covariance: bool | str | Sequence[Hashable] = "auto",
        tol: float = 1e-10,
        max_iter: int | None = None,
        errors: Errors = "raise",
        integers: bool | Literal["random"] = False,
        progress: bool | None = None,
        confidence: float | None = None,
        distribution: Distribution = "normal",
        **unknown: Never,
    ) -> xr.Dataset:
        return rake_source(self._data, None, margins, locals())

    __call__.__doc__ = rake.__doc__

    def problem(
        self,
        margins: Margins = None,
        *,
        aggregate: Selection | None = None,
        hierarchy: Selection | None = None,
        hard: Hard = None,
        weights: PerEntry = None,
        loss: str | Power = "entropic",
        lower: PerEntry = None,
        upper: PerEntry = None,
        measure: Measure = None,
        missing: Missing | xr.DataArray | str | None = None,
        variance: PerEntry | Interval = None,
        covariance: xr.DataArray | Residuals | str | None = None,
        draws: Hashable | None = None,
        consistency_tol: float = 1e-6,
        unreachable: Unreachable = "raise",
        batch: Dims = None,
        uncovered: Uncovered = "keep",
        convert_units: bool = False,
        smooth: Dims | Smooth = None,
        same: xr.DataArray | str | None = None,
        shared_measure: Dims = None,
        guess: PerEntry = None,
        **unknown: Never,
    ) -> Problem:
        """Set up the problem without solving it; see `xrake.Problem`."""
        from xrake.problem import Problem

        options = pick(locals(), PROBLEM_KEYWORDS)
        return Problem(self._data, margins, **options, **unknown)

    @property
    def plot(self) -> ArrayPlots:
        """Draw a sensitivity, with ``.influence()``."""
        from xrake.result.plot import ArrayPlots

        return ArrayPlots(self._data)


@xr.register_dataset_accessor("rake")
class DatasetAccessor:
    """``ds.rake("name", ...)``, in which strings name variables."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def __call__(
        self,
        name: Hashable | Sequence[Hashable] | None = None,
        margins: Margins = None,
        *,
        aggregate: Selection | None = None,
        hierarchy: Selection | None = None,
        hard: Hard = None,
        weights: PerEntry = None,
        loss: str | Power = "entropic",
        lower: PerEntry = None,
        upper: PerEntry = None,
        measure: Measure = None,
        missing: Missing | xr.DataArray | str | None = None,
        variance: PerEntry | Interval = None,
        covariance: xr.DataArray | Residuals | str | None = None,
        draws: Hashable | None = None,
        consistency_tol: float = 1e-6,
        unreachable: Unreachable = "raise",
        batch: Dims = None,
        uncovered: Uncovered = "keep",
        convert_units: bool = False,
        smooth: Dims | Smooth = None,
        same: xr.DataArray | str | None = None,
        shared_measure: Dims = None,
        guess: PerEntry = None,
        method: Method = "auto",
        uncertainty: Uncertainty = "delta",
        samples: int | None = None,
        rng: int | np.random.Generator | None = None,
        return_covariance: bool | str | Sequence[Hashable] = "auto",
        tol: float = 1e-10,
        max_iter: int | None = None,
        errors: Errors = "raise",
        integers: bool | Literal["random"] = False,
        progress: bool | None = None,
        confidence: float | None = None,
        distribution: Distribution = "normal",
        **unknown: Never,
    ) -> xr.Dataset:
        """Rake the variable `name`, or a list of them together; see `xrake.rake` for the other arguments.

        For several, an argument for each entry may be a Dataset or a mapping by name, and totals across them are a
        `xrake.Margin` with ``of``. The result has ``<name>_raked``, ``<name>_variance`` and so on.
        """
        return rake_source(self._data, name, margins, locals())

    def problem(
        self,
        name: Hashable | Sequence[Hashable],
        margins: Margins = None,
        *,
        aggregate: Selection | None = None,
        hierarchy: Selection | None = None,
        hard: Hard = None,
        weights: PerEntry = None,
        loss: str | Power = "entropic",
        lower: PerEntry = None,
        upper: PerEntry = None,
        measure: Measure = None,
        missing: Missing | xr.DataArray | str | None = None,
        variance: PerEntry | Interval = None,
        covariance: xr.DataArray | Residuals | str | None = None,
        draws: Hashable | None = None,
        consistency_tol: float = 1e-6,
        unreachable: Unreachable = "raise",
        batch: Dims = None,
        uncovered: Uncovered = "keep",
        convert_units: bool = False,
        smooth: Dims | Smooth = None,
        same: xr.DataArray | str | None = None,
        shared_measure: Dims = None,
        guess: PerEntry = None,
        **unknown: Never,
    ) -> Problem:
        """Set up the problem for the variable `name`, or a list of them, without solving it; see `xrake.Problem`."""
        return problem_of(self._data, name, margins, pick(locals(), PROBLEM_KEYWORDS) | unknown)

    def __getitem__(self, name: str) -> xr.Dataset:
        """Take one variable from a result of several, as a result of its own."""
        from xrake.result.views import of_variable

        return of_variable(self._data, name)

    @xarray_defaults()
    def estimate(
        self,
        values: float | xr.DataArray | str,
        how: Literal["sum", "mean"] = "sum",
        by: Dims | xr.DataArray | Sequence[xr.DataArray] = None,
        *,
        dim: Dims = None,
        confidence: float | None = None,
        uncertainty: Uncertainty | None = None,
    ) -> xr.Dataset:
        """Estimate a weighted sum or mean from a result, as `xrake.Problem.estimate` does from a problem.

        The error comes from ``raked_draws``, or else from ``covariance``. Independence is never assumed.
        """
        from xrake.estimates.of_result import estimate

        return estimate(self._data, values, how, by, dim, confidence, uncertainty)

    def summary(self, top: int = 5) -> Summary:
        """Describe a result: what was solved, how well the totals are met, and what moved.

        Parameters
        ----------
        top : int
            How many of the entries that moved most to list.
        """
        from xrake.result.summary import summarize

        return summarize(self._data, top)

    @property
    def plot(self) -> ResultPlots:
        """Draw a result, with ``.scatter()``, ``.intervals()`` or ``.adjustment()``."""
        from xrake.result.plot import ResultPlots

        return ResultPlots(self._data)
