"""Points and polygons on the unit sphere, whose sides are great circles."""

from __future__ import annotations

import numpy as np

from xrake.core.arrays import Array


def unit_vectors(lon: Array, lat: Array) -> Array:
    """From degrees to vectors along a new last axis."""
    lon, lat = np.deg2rad(lon), np.deg2rad(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees(vectors: Array) -> tuple[Array, Array]:
    """The longitude and the latitude of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.rad2deg(np.arctan2(y, x)), np.rad2deg(np.arctan2(z, np.hypot(x, y)))


def polygons(lon: Array, lat: Array) -> Array:
    """The corners of polygons as vectors, with the first in place of any that are NaN, and in their order all round."""
    corners = unit_vectors(lon, lat)
    corners = np.where(np.isnan(corners).any(axis=-1, keepdims=True), corners[..., :1, :], corners)
    fan = _triangles(corners)
    # Some files list the corners row by row, which would make a bow tie.
    is_tangled = (fan.min(axis=-1, initial=0) < 0) & (fan.max(axis=-1, initial=0) > 0)
    is_tangled = np.array(is_tangled)
    is_tangled[is_tangled] = _crosses_itself(corners[is_tangled])
    if is_tangled.any():
        own = corners[is_tangled]
        middle = own.mean(axis=1, keepdims=True)
        first = own[:, :1] - middle
        angles = np.arctan2(np.vecdot(np.cross(first, own - middle), middle), np.vecdot(first, own - middle))
        corners[is_tangled] = np.take_along_axis(own, angles.argsort(axis=1)[:, :, None], axis=1)
    return corners


def _crosses_itself(corners: Array) -> Array:
    """Two sides cross if the ends of each lie on either hand of the other. Those of a concave polygon do not."""
    starts, ends = corners, np.roll(corners, -1, axis=1)
    normals = np.cross(starts, ends - starts)[:, :, None]
    hands = [np.sign(np.vecdot(normals, own[:, None] - starts[:, :, None])) for own in (starts, ends)]
    is_across = hands[0] * hands[1] < 0
    return (is_across & is_across.mT).any(axis=(1, 2))


def areas(corners: Array) -> Array:
    return np.abs(_triangles(corners).sum(axis=-1))


def _triangles(corners: Array) -> Array:
    """The signed areas of the triangles from each polygon's first corner.

    A triangle a, b, c covers the angle E with tan(E / 2) = a . (b x c) / (1 + a . b + b . c + c . a)
    (Van Oosterom and Strackee 1983). The differences from a keep the digits of a small one.
    """
    a = corners[..., :1, :]
    b = corners[..., 1:-1, :]
    c = corners[..., 2:, :]
    volume = np.vecdot(a, np.cross(b - a, c - a))
    return 2 * np.arctan2(volume, 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a))
