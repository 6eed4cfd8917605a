"""A line search on the dual's slope, for many problems at once.

The dual is convex along the line, so its slope is enough, and keeps digits that its value would lose.
"""

from collections.abc import Callable

import numpy as np

from xrake.core.arrays import Array

_OVERSHOOT, _UNDERSHOOT = -0.2, 0.3
"""The slope that is left, as a share. Plain Newton leaves 1/e on its way to a boundary, and should speed up."""


def search(probe: Callable[[Array], tuple[Array, Array]], going: Array) -> tuple[Array, Array]:
    """Find a step for each problem that is `going`, and say for which one was found.

    `probe` tries steps. It returns the slope there over the slope at zero, and whether the point is so
    good that it may be taken whatever the slope. Its last call is at the steps returned.
    """
    step, searching = going.astype(float), going.copy()
    short, long = np.zeros(step.shape), np.full(step.shape, np.inf)
    short_slope, long_slope = np.ones(step.shape), np.full(step.shape, -np.inf)
    for attempt in range(50):
        slope, good = probe(step)
        searching &= ~(good | ((slope >= _OVERSHOOT) & (slope <= _UNDERSHOOT)))
        if not searching.any():
            return step, going
        ahead = slope > 0
        short, short_slope = np.where(ahead, step, short), np.where(ahead, slope, short_slope)
        long, long_slope = np.where(ahead, long, step), np.where(ahead, long_slope, slope)
        secant = np.nan_to_num(short_slope / (short_slope - long_slope))
        within = short + (long - short) * np.clip(secant, 0.25, 0.75)
        within = np.where(long > 8 * short, np.sqrt(short) * np.sqrt(long), within)
        back = long * np.clip(secant, 0.3 ** (attempt + 1), 0.75)
        trial = np.where(
            long == np.inf, step * 2.0 ** min(attempt + 1, 10), np.where(short > 0, within, back)
        )
        step = np.where(searching, trial, step)
    # With no end to the descent the dual is unbounded; otherwise the last short step still descends.
    step = np.where(searching, np.where(long < np.inf, short, 0.0), step)
    probe(step)
    return step, going & (step > 0)
