"""Grids, and an independent conservative regridding."""

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull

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


def triangles(count, form="degrees"):
    """A mesh of the whole sphere, between so many nodes on a spiral, two of which are the poles."""
    z = np.linspace(-1, 1, count)
    lon = (np.arange(count) * 137.50776405 + 180) % 360 - 180
    nodes = np.stack(
        [np.sqrt(1 - z**2) * np.cos(np.deg2rad(lon)), np.sqrt(1 - z**2) * np.sin(np.deg2rad(lon)), z], 1
    )
    faces = ConvexHull(nodes).simplices
    east, north = {"standard_name": "longitude"}, {"standard_name": "latitude"}
    lat = np.rad2deg(np.arcsin(z))
    if form == "ugrid":
        return xr.Dataset(
            {
                "flux": ("cell", np.ones(len(faces)), {"mesh": "mesh", "location": "face"}),
                "mesh": ((), 0, {"node_coordinates": "x y", "face_node_connectivity": "nodes"}),
                "nodes": (("cell", "corner"), faces + 1, {"start_index": 1}),
                "x": ("node", lon, east),
                "y": ("node", lat, north),
            }
        )
    x, y, z = nodes[faces].sum(axis=1).T
    unit = 1 if form == "degrees" else np.pi / 180
    centres = np.rad2deg([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]) * unit
    return xr.Dataset(
        {
            "flux": ("cell", np.ones(len(faces))),
            "lon_bnds": (("cell", "corner"), lon[faces] * unit),
            "lat_bnds": (("cell", "corner"), lat[faces] * unit),
        },
        {
            "lon": ("cell", centres[0], east | {"units": form, "bounds": "lon_bnds"}),
            "lat": ("cell", centres[1], north | {"units": form, "bounds": "lat_bnds"}),
        },
    )
