"""Small synthetic data sets for the README and the docs. They are seeded, and nothing is downloaded."""

from __future__ import annotations

import numpy as np
import xarray as xr

__all__ = ["mortality"]


def mortality(counties: int = 8, draws: int = 100, seed: int = 0) -> xr.DataArray:
    """Make up deaths by cause, race and county, whose aggregates do not add up.

    The label 0 is the aggregate on each dim. Every county's cells and aggregates are noisy. At
    ``county=0`` only the state totals by cause are given, and they agree in every draw. Rake it with
    ``hard={"county": 0}, draws="draw"``.

    Parameters
    ----------
    counties : int
        The number of counties.
    draws : int
        The number of draws. With 0 there is no ``draw`` dim.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    DataArray
        Over ``draw``, ``cause``, ``race`` and ``county``.
    """
    rng = np.random.default_rng(seed)
    by_cause, by_race = np.array([0.1, 0.7, 0.2]), np.array([0.55, 0.2, 0.15, 0.07, 0.03])
    truth = by_cause[:, None, None] * by_race[:, None] * rng.lognormal(6.5, 0.7, counties)
    truth *= rng.lognormal(0, 0.25, truth.shape)
    for axis in range(3):
        truth = np.concatenate([truth.sum(axis, keepdims=True), truth], axis)
    count = max(draws, 1)
    # Smaller counts are less certain, and a county's errors go together.
    spread = 0.04 + 0.25 / np.sqrt(1 + truth)
    values = truth * rng.lognormal(0.04, spread) * rng.lognormal(0, spread, (count, *truth.shape))
    values *= rng.lognormal(0, 0.04, (count, 1, 1, counties + 1))
    values[..., 0] = np.nan
    values[:, 1:, 0, 0] = truth[1:, 0, 0] * rng.lognormal(0, 0.01, (count, len(by_cause)))
    values[:, 0, 0, 0] = values[:, 1:, 0, 0].sum(axis=1)
    dims = ("draw", "cause", "race", "county")
    coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
    deaths = xr.DataArray(values, coords, dims, "deaths", {"long_name": "deaths", "units": "1"})
    return deaths if draws else deaths.isel(draw=0, drop=True)
