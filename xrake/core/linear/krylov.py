"""Conjugate gradients on many right-hand sides at once."""

from collections.abc import Callable

import numpy as np

from xrake.core.arrays import Array, ratio


def conjugate_gradients(
    apply: Callable[[Array], Array], rhs: Array, diagonal: Array, rtol: float, limit: int
) -> Array:
    """Solve ``apply(x) = rhs`` along the first axis, preconditioned by the diagonal.

    The result after `limit` steps is inexact, but is still a direction of descent.
    """
    # Scaled to a unit diagonal and a unit right-hand side, so that no square overflows.
    scale = 1 / np.sqrt(diagonal)
    residual = rhs * scale
    unit = np.abs(residual).max(axis=0, initial=0)
    residual = ratio(residual, unit)
    x, direction = np.zeros_like(residual), residual.copy()
    size = _dot(residual, residual)
    goal = rtol**2 * size
    for _ in range(limit):
        going = size > goal
        if not going.any():
            break
        image = apply(direction * scale) * scale
        bend = _dot(direction, image)
        going &= bend > 0
        step = ratio(size, bend) * going
        x += step * direction
        residual -= step * image
        size, before = _dot(residual, residual) * going, size
        direction = residual + ratio(size, before) * direction
    return x * scale * unit


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("i...,i...->...", left, right)
