"""Grids, and an independent conservative regridding."""

import numpy as np
import xarray as xr

RADIUS = 6_371_007.2
SPHERE = 4 * np.pi * RADIUS**2


def centres(start, stop, count):
    return start + (np.arange(count) + 0.5) * (stop - start) / count


def world(lats, lons, west=-180, seed=0, dtype=float):
    """Random positive values on a global grid."""
    coords = {
        "lat": centres(-90, 90, lats).astype(dtype),
        "lon": centres(west, west + 360, lons).astype(dtype),
    }
    return xr.DataArray(np.random.default_rng(seed).lognormal(0, 0.5, (lats, lons)), coords)


def common_lengths(edges, others):
    """The length that each interval of `edges` has in common with each of `others`."""
    return (np.minimum(edges[1:, None], others[1:]) - np.maximum(edges[:-1, None], others[:-1])).clip(0)


def regridded_means(values, west, like, like_west):
    """The area means of one global grid on another, by dense matrices."""
    sines = [np.sin(np.linspace(-np.pi / 2, np.pi / 2, grid.sizes["lat"] + 1)) for grid in (like, values)]
    theirs = np.linspace(like_west, like_west + 360, like.sizes["lon"] + 1)
    ours = np.linspace(west, west + 360, values.sizes["lon"] + 1)
    by_lat = common_lengths(*sines)
    by_lon = sum(common_lengths(theirs, ours + turn) for turn in (-360, 0, 360))
    exists = values.notnull().values
    with np.errstate(invalid="ignore"):
        means = by_lat @ values.fillna(0).values @ by_lon.T / (by_lat @ exists @ by_lon.T)
    return like.copy(data=means)
