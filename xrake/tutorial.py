"""Small synthetic data sets for the README and the docs. They are seeded, and nothing is downloaded."""

from __future__ import annotations

import numpy as np
import xarray as xr

__all__ = ["emissions", "mortality"]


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
    coords = {
        dim: (dim, np.arange(size), {"long_name": dim}) for dim, size in zip(dims, values.shape, strict=True)
    }
    deaths = xr.DataArray(values, coords, dims, "deaths", {"long_name": "deaths", "units": "1"})
    return deaths if draws else deaths.isel(draw=0, drop=True)


def emissions(resolution: float = 0.5, seed: int = 0) -> xr.Dataset:
    """Make up a map of emissions on an island of four countries, with national totals that it misses.

    Rake it with ``ds.flux.rake(ds.totals.rename(nation="country"), measure=ds.area)``.

    Parameters
    ----------
    resolution : float
        The width of a cell, in degrees.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    Dataset
        ``flux(sector, lat, lon)``, NaN at sea; ``area(lat, lon)``; ``totals(sector, nation)``; the coordinate
        ``country(lat, lon)``, empty at sea; and ``share(nation, lat, lon)``, each cell's part in each country.
    """
    rng = np.random.default_rng(seed)
    lat, lon = (np.arange(start + resolution / 2, stop, resolution) for start, stop in ((35, 60), (-10, 30)))
    nations, capitals = (
        np.array(["Avalon", "Borea", "Cimmer", "Doria"]),
        np.array([1 + 44j, 6 + 53j, 18 + 51j, 15 + 42j]),
    )
    # Nine points in each cell give its shares.
    offsets = resolution / 3 * (np.arange(-1, 2) + 1j * np.arange(-1, 2)[:, None]).ravel()
    centres = lon + 1j * lat[:, None]
    points = centres[..., None] + offsets
    nearest = np.abs((points + np.sin(points.real) * 0.6j)[..., None] - capitals).argmin(axis=-1)
    share = (nearest == np.arange(4)[:, None, None, None]).mean(axis=-1)
    inland = (centres.real - 10) / 18 + 1j * (centres.imag - 47.5) / 11
    land = np.abs(inland) < 1 + 0.08 * np.sin(5 * np.angle(inland))
    towns = rng.uniform(-5, 25, (2, 30)) + 1j * rng.uniform(39, 56, (2, 30))
    plumes = rng.lognormal(0, 1, towns.shape) * np.exp(-(np.abs(centres[..., None, None] - towns) ** 2) / 2)
    flux = np.where(
        land, (0.2 + 5 * plumes.sum(axis=-1).transpose(2, 0, 1)) * rng.lognormal(0, 0.2, land.shape), np.nan
    )
    area = np.broadcast_to((111.2 * resolution) ** 2 * np.cos(np.radians(lat))[:, None], land.shape).copy()
    totals = np.einsum("sij,nij->sn", np.nan_to_num(flux) * area, share) * rng.lognormal(0, 0.3, (2, 4))
    variables = {
        "flux": (("sector", "lat", "lon"), flux, {"long_name": "emissions", "units": "t km-2 yr-1"}),
        "area": (("lat", "lon"), area, {"standard_name": "cell_area", "units": "km2"}),
        "totals": (("sector", "nation"), totals, {"long_name": "national emissions", "units": "t yr-1"}),
        "share": (("nation", "lat", "lon"), share * land, {"long_name": "share of the cell", "units": "1"}),
    }
    coords = {
        "sector": ["energy", "transport"],
        "nation": nations,
        "lat": ("lat", lat, {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": ("lon", lon, {"standard_name": "longitude", "units": "degrees_east"}),
        "country": (("lat", "lon"), np.where(land, nations[share.argmax(axis=0)], "")),
    }
    return xr.Dataset(variables, coords)
