"""The arguments that say how errors go together: between neighbours, or as they did in the past."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.errors import InputError
from xrake.names import listed

_HIGHEST_ORDER = 3
"""Higher differences of a long series have no digits left in floating point."""


@dataclass(frozen=True, eq=False)
class Smooth:
    """Keep the adjustment smooth, in place of keeping it small.

    Each cell is ``y + s * a``. The scale ``s`` is ``abs(y) / sqrt(weights)`` under the entropic and chi2 losses,
    and ``1 / sqrt(weights)`` under the quadratic and additive ones.

    Parameters
    ----------
    dims : str or list of str
        The dims along which the differences of ``a`` between neighbours are minimised.
    order : {1, 2, 3}
        The order of those differences. Past the last total, 1 keeps the level of ``a`` and 2 its trend.
    rho : float
        Below 1, on one dim, ``a`` is an autoregression with this correlation, and fades where there is no total.
    cyclic : bool
        Whether the last label is next to the first, as in a climatology. Beside other dims, those of a map are not.
    """

    dims: Hashable | Sequence[Hashable]
    order: int = 1
    rho: float = 1.0
    cyclic: bool = False

    def __post_init__(self) -> None:
        names = listed(self.dims)
        are_names = all(isinstance(dim, Hashable) and not isinstance(dim, bool | None) for dim in names)
        if not names or not are_names or len(set(names)) < len(names):
            raise InputError(
                f"{argument('smooth')} must name dims, each once, as in {keyword('smooth', 'time')}, not "
                f"{self.dims!r}."
            )
        if not isinstance(self.order, numbers.Integral) or not 1 <= self.order <= _HIGHEST_ORDER:
            raise InputError(f"The order of Smooth must be 1, 2 or 3, not {self.order!r}.")
        if not isinstance(self.rho, numbers.Real) or not 0 <= self.rho <= 1:
            raise InputError(f"{argument('rho')} must be a number from 0 to 1, not {self.rho!r}.")
        if not isinstance(self.cyclic, bool | np.bool_):
            raise InputError(f"{argument('cyclic')} must be True or False, not {self.cyclic!r}.")
        if self.rho < 1 and (len(names) > 1 or self.order != 1):
            raise InputError(
                f"{keyword('rho', self.rho)} is a correlation along one dim, and has no order. Drop it, or the rest."
            )


@dataclass(frozen=True, eq=False)
class Residuals:
    """A covariance from past errors: their mean product, not centred, and shrunk toward its diagonal.

    Parameters
    ----------
    errors : DataArray or str
        Over the dims that are raked and `dim`. A string names a variable of the Dataset.
    dim : str
        The dim along which the errors are repeated, such as past times.
    shrink : "auto" or float
        The share of the diagonal, from 0 to 1. By default it is Schäfer and Strimmer's estimate.
    """

    errors: xr.DataArray | xr.Dataset | str
    dim: Hashable
    shrink: float | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        is_share = isinstance(self.shrink, numbers.Real) and 0 <= self.shrink <= 1
        if not is_share and not (isinstance(self.shrink, str) and self.shrink == "auto"):
            raise InputError(f"shrink must be 'auto' or a number from 0 to 1, not {self.shrink!r}.")
        if not isinstance(self.errors, xr.DataArray | xr.Dataset | str):
            raise InputError(f"Residuals takes a DataArray of errors, not {type(self.errors).__name__}.")
