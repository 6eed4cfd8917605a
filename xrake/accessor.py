"""The ``.rake`` accessors, which only forward to typed functions."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Unpack

import xarray as xr

from xrake.api import rake, rake_source
from xrake.options import Margins, ProblemOptions, RakeOptions

if TYPE_CHECKING:
    from xrake.problem import Problem
    from xrake.result.plot import ArrayPlots, ResultPlots
    from xrake.result.summary import Summary


@xr.register_dataarray_accessor("rake")
class DataArrayAccessor:
    """``da.rake(...)``: see `xrake.rake` for the arguments."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    def __call__(self, margins: Margins = None, **options: Unpack[RakeOptions]) -> xr.Dataset:
        return rake(self._data, margins, **options)

    __call__.__doc__ = rake.__doc__

    def problem(self, margins: Margins = None, **options: Unpack[ProblemOptions]) -> Problem:
        """Set up the problem without solving it; see `xrake.Problem`."""
        from xrake.problem import Problem

        return Problem(self._data, margins, **options)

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
        self, name: Hashable | None = None, margins: Margins = None, **options: Unpack[RakeOptions]
    ) -> xr.Dataset:
        """Rake the variable `name`; see `xrake.rake` for the other arguments."""
        return rake_source(self._data, name, margins, options)

    def problem(self, name: Hashable, margins: Margins = None, **options: Unpack[ProblemOptions]) -> Problem:
        """Set up the problem for the variable `name` without solving it; see `xrake.Problem`."""
        from xrake.problem import Problem

        return Problem(self._data, margins, name=name, **options)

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
