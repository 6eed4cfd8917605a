"""Totals given as an array of their own."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.errors import InputError
from xrake.interval import Interval, power_of
from xrake.names import listed, twin

# A string names a variable of the Dataset or a coordinate of the data.
PerTotal = float | xr.DataArray | str | None

OF_THE_TOTALS = ("values", "weights", "variance", "covariance", "lower", "upper")
"""The fields that have a value for each total."""

IN_ITS_UNITS = ("values", "lower", "upper", "variance", "covariance")
"""Those that are in the units of the totals, or in their square."""

LACKS_COMBINATIONS = "xrake_lacks_combinations"
"""The key in the encoding of totals whose NaN stand for rows that their table lacked, and were not the caller's."""


@dataclass(frozen=True, eq=False)
class Margin:
    """Totals over the dims of the data that they lack.

    Each dim of a margin is a dim of the data, the name of another of its coordinates (a grouping), a key
    of `by`, or a dim of `coefficients`.

    Parameters
    ----------
    values : DataArray, Series, Dataset, number or None
        The totals; NaN is not given. None, with `lower` or `upper`, only bounds them. A Dataset holds the
        totals and the bounds of their times.
    by : mapping, str or list of str, optional
        For a dim of the margin, the label of each cell: a DataArray, the name of a coordinate, a part of a
        time such as ``"time.month"``, or an xarray Grouper such as ``TimeResampler("MS")``. A name alone,
        or a named DataArray, is for the dim that xarray's groupby would give. A GeoDataFrame gives each cell the
        region that holds its centre, named by the column of the dim's name, or else by the index.
    how : {"sum", "mean", "share"}
        The mean is weighted by the call's ``measure``. Shares are fractions or percentages of the grand total, which
        is that of the other hard totals, or else the data's. Those that add up to a whole within each group are
        shares of that group.
    coefficients : DataArray, optional
        Dense or sparse. The total is then ``(coefficients * data).sum(...)``.
    weights : number or DataArray
        ``inf`` makes the totals hard, and a finite weight makes them observations.
    variance : number, DataArray or Interval, optional
        The variance of independent totals, or their published limits.
    covariance : DataArray, optional
        In its place, the covariance of the totals, over their dims and the ``_2`` twins.
    lower, upper : number or DataArray, optional
        Bounds on the fitted totals.
    overlap : str or list of str, optional
        The dims on which the totals have cells of their own, such as a coarser grid. Each of the data's cells
        counts by the share of it that lies inside. A latitude, a longitude or a time meets the data's under any name.
    split : bool or "land"
        Split each cell by its shares of the regions, which are the `coefficients` or come from polygons in `by`.
        The parts are raked, so each region has one factor, and the result is their sum. With ``"land"``, a cell that
        touches any region is divided among the regions alone.
    units : str or DataArray, optional
        The units of the totals, in place of their attribute. An array of text gives those of each total.
    of : callable, optional
        A linear function of the raked cells, whose results are the totals, as in
        ``lambda d: d.supply.sum("industry") - d.use.sum("user")``. It is called once, with a stand-in that has ``+``,
        ``-``, products and quotients with numbers and arrays, ``sum``, ``mean``, ``sel``, ``isel``, ``rename``, ``diff``
        and ``groupby(...).sum()``.
    """

    values: Any
    _: KW_ONLY
    by: Any = None
    how: Literal["sum", "mean", "share"] = "sum"
    coefficients: xr.DataArray | str | None = None
    weights: PerTotal = math.inf
    variance: PerTotal | Interval = None
    covariance: xr.DataArray | str | None = None
    lower: PerTotal = None
    upper: PerTotal = None
    overlap: Hashable | Sequence[Hashable] | None = None
    split: bool | Literal["land"] = False
    units: str | xr.DataArray | None = None
    of: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if self.of is not None:
            self._check_function()
        if self.how not in ("sum", "mean", "share"):
            raise InputError(f"Unknown {keyword('how', self.how)}. Use 'sum', 'mean' or 'share'.")
        if self.how == "share" and self.values is None:
            raise InputError(
                f"{keyword('how', 'share')} needs values, which are normalised. For bounds alone, give totals."
            )
        if self.variance is not None and self.covariance is not None:
            raise InputError("A Margin takes a variance or a covariance, and not both.")
        if self.values is None and self.lower is None and self.upper is None:
            raise InputError("A Margin needs values, lower or upper.")
        if not all(isinstance(dim, Hashable) and not isinstance(dim, bool) for dim in listed(self.overlap)):
            raise InputError(
                f"{argument('overlap')} must name dims, as in {keyword('overlap', ['lat', 'lon'])}, not "
                f"{self.overlap!r}."
            )
        if not isinstance(self.split, bool | np.bool_) and not (
            isinstance(self.split, str) and self.split == "land"
        ):
            raise InputError(f"{argument('split')} must be True, False or 'land', not {self.split!r}.")
        if not isinstance(self.units, str | xr.DataArray | None):
            raise InputError(f"units must be text, such as 'Mt/yr', not {self.units!r}.")
        items = self.by if isinstance(self.by, list | tuple) else [self.by]
        are_named = all(
            isinstance(x, str) or (isinstance(x, xr.DataArray) and x.name is not None) for x in items
        )
        if self.by is not None and not isinstance(self.by, Mapping) and not are_named:
            raise InputError("by must map a dim of the margin to labels or a Grouper: by={'country': mask}.")

    def _check_function(self) -> None:
        if not callable(self.of):
            raise InputError(f"of must be a function, as in of=lambda x: x.sum('payer'), not {self.of!r}.")
        beside = [name for name in ("by", "coefficients", "overlap") if getattr(self, name) is not None]
        beside += ["how"] * (self.how != "sum") + ["split"] * bool(self.split)
        if beside:
            raise InputError(
                f"A Margin with of= cannot also have {beside[0]}=. Write it in the function, with groupby, mean or a "
                "product."
            )


def rescaled(
    field: str, array: xr.DataArray, slope: float | xr.DataArray, offset: float = 0.0
) -> xr.DataArray:
    """Take a field of a margin to other units, given the `slope` and the `offset` of its totals."""
    if power_of(field, array) == 1:
        return array * slope + offset
    if not isinstance(slope, xr.DataArray):
        return array * slope**2
    return array * slope * slope.rename({dim: twin(dim) for dim in slope.dims if twin(dim) in array.dims})
