"""A Newton step for a problem of tiles, in one pass over them. `dual.compiled` states the equations and drives it.

The tiles are taken `LANES` at a time. Every innermost loop runs across those, so that it is vectorised, and a
block's work stays in the cache. Arrays on the tiles are by (row or cell, tile), or are one row of `LANES` equal values.
"""

import numpy as np
from numba import njit, types

from xrake.core.arrays import TINY, Array
from xrake.core.kernels.exponential import times_exp
from xrake.core.kernels.forms import Form
from xrake.core.kernels.signatures import INLINED, OPTIONS, given, index, number, written

LANES = 128

_Terms = tuple[Array, Array, Array, Array, Array, Array]
"""The observations, the inverse weights, the range from low to high, and the caller's lower and upper bounds."""
_TERMS = types.UniTuple(given("f8", 2), 6)

PLANES = 4
_SUM, _SIZE, _MULTIPLIER, _OWN = range(PLANES)
"""The planes of the workspace. The last holds the few rows below."""
_FORCE, _VALUE, _CURVATURE, _ERROR = range(PLANES)


@njit(inline="always")
def _lanes(values: Array, row: int, first: int) -> Array:
    """A row of an array on the tiles, from the `first` tile on."""
    return values[min(row, len(values) - 1), first if values.shape[1] > LANES else 0 :]


@njit(**INLINED)
def _fill(out: Array, value: float, lanes: int) -> None:
    for lane in range(lanes):
        out[lane] = value


@njit(**INLINED)
def _copy(out: Array, values: Array, lanes: int) -> None:
    for lane in range(lanes):
        out[lane] = values[lane]


@njit(**INLINED)
def _add(out: Array, values: Array, lanes: int) -> None:
    for lane in range(lanes):
        out[lane] += values[lane]


@njit(**INLINED)
def _subtract_product(out: Array, left: Array, right: Array, lanes: int) -> None:
    for lane in range(lanes):
        out[lane] -= left[lane] * right[lane]


@njit(**INLINED)
def _loss_map(
    form: int,
    alpha: float,
    terms: _Terms,
    row: int,
    first: int,
    sign: float,
    force: Array,
    x: Array,
    curvature: Array,
    lanes: int,
) -> None:
    """Find the value and the curvature of one term of each tile under `sign` times `force`, as `dual.lossmap` does."""
    y = _lanes(terms[0], row, first)
    inverse_weight = _lanes(terms[1], row, first)
    if form == Form.EXPONENTIAL:
        for lane in range(lanes):
            slope = sign * force[lane] * inverse_weight[lane]
            value = times_exp(y[lane], slope if y[lane] >= 0 else -slope)
            x[lane] = value
            curvature[lane] = abs(value)
    elif form == Form.LOGISTIC:
        lower = _lanes(terms[4], row, first)
        upper = _lanes(terms[5], row, first)
        for lane in range(lanes):
            below = times_exp(y[lane] - lower[lane], sign * force[lane] * inverse_weight[lane])
            above = upper[lane] - y[lane]
            share = 1 / (below + above)
            value = lower[lane] * (above * share) + upper[lane] * (below * share)
            curvature[lane] = (upper[lane] - lower[lane]) * (above * share) * (below * share)
            x[lane] = value
    elif form == Form.POWER:
        for lane in range(lanes):
            rise = max(alpha * sign * force[lane] * inverse_weight[lane], -1.0)
            x[lane] = y[lane] * np.exp(np.log1p(rise) / alpha)
            curvature[lane] = x[lane] / (1 + rise) if x[lane] > 0 else 0.0
    else:
        for lane in range(lanes):
            rate = abs(y[lane]) if form == Form.RELATIVE else 1.0
            x[lane] = y[lane] + rate * sign * force[lane] * inverse_weight[lane]
            curvature[lane] = rate

    low = _lanes(terms[2], row, first)
    high = _lanes(terms[3], row, first)
    for lane in range(lanes):
        least = low[lane]
        most = high[lane]
        value = x[lane]
        rate = curvature[lane] * inverse_weight[lane]
        is_low = (value < least) | (least == most)
        is_high = value > most
        x[lane] = least if is_low else most if is_high else value
        curvature[lane] = 0.0 if is_low | is_high else rate


@njit(**INLINED)
def _back_substitute(entry: Array, size: int, factor: Array, change: Array, lanes: int) -> None:
    """Complete the `change` of a block's multipliers, given the border's in its last rows."""
    height = len(entry)
    for row in range(size - 1, -1, -1):
        _copy(change[row], factor[entry[row, height]], lanes)
        for column in range(row + 1, height):
            if entry[row, column] >= 0:
                _subtract_product(change[row], factor[entry[row, column]], change[column], lanes)


@njit(**INLINED)
def _eliminate(entry: Array, size: int, matrix: Array, factor: Array, inverse: Array, lanes: int) -> None:
    """Eliminate a block's rows from the later ones and the right-hand side. Each over its pivot is the `factor`."""
    height = len(entry)
    for row in range(size):
        pivot = matrix[entry[row, row]]
        for lane in range(lanes):
            # A lost pivot marks a row that is redundant or left out. Its unknown stays zero.
            inverse[lane] = 1 / pivot[lane] if pivot[lane] > TINY else 0.0
        for later in range(row + 1, height + 1):
            if entry[row, later] < 0:
                continue
            coupling = matrix[entry[row, later]]
            share = factor[entry[row, later]]
            for lane in range(lanes):
                share[lane] = coupling[lane] * inverse[lane]
            for column in range(later, height + 1 if later < height else 0):
                if entry[row, column] >= 0:
                    _subtract_product(matrix[entry[later, column]], share, matrix[entry[row, column]], lanes)


@njit(
    (
        *(index, index, index, number, number, number, given("i8", 2), given("i8", 2), _TERMS, _TERMS),
        *(given("b1", 2), given("f8"), given("f8"), types.boolean, types.boolean),
        *(written("f8", 2), written("f8", 2), written("f8", 3), written("f8", 3), written("f8", 2)),
    ),
    **OPTIONS,
    # With nothing to allocate, the views of rows need no count of references, which would cost a third of the time.
    _nrt=False,
)
def newton_pass(
    start: int,
    stop: int,
    form: int,
    alpha: float,
    ridge: float,
    floor: float,
    slots: Array,
    entry: Array,
    cells: _Terms,
    totals: _Terms,
    active: Array,
    border: Array,
    border_change: Array,
    finishes: bool,
    factors: bool,
    multipliers: Array,
    values: Array,
    factor: Array,
    work: Array,
    matrix: Array,
) -> None:
    """Finish the last step in the blocks from `start` to `stop`, evaluate there, and begin the next step.

    `slots` gives each cell's rows, and `entry` where each entry of a tile's matrix lies in `matrix`, or -1. If it
    `finishes` a step, that is from the `factor` of each block and the `border_change`. The
    `multipliers` and the cells' `values` are updated. The rest is gathered by lane: in `work` the border's M x and
    abs(M) abs(x), and the largest error; and if it `factors`, in `matrix` the border's Schur complement.
    """
    size, count = multipliers.shape
    height = len(entry)
    force = work[_OWN, _FORCE]
    curvature = work[_OWN, _CURVATURE]
    errors = work[_OWN, _ERROR]
    _fill(errors, 0.0, LANES)
    for row in range(size, height):
        _fill(work[_SUM, row], 0.0, LANES)
        _fill(work[_SIZE, row], 0.0, LANES)
    for at in range(factor.shape[1], len(matrix)):
        _fill(matrix[at], 0.0, LANES)
    for block in range(start, stop):
        first = block * LANES
        lanes = min(LANES, count - first)
        present = work[_MULTIPLIER]
        if finishes:
            for row in range(size, height):
                _fill(present[row], border_change[row - size], lanes)
            _back_substitute(entry, size, factor[block], present, lanes)
            for row in range(size):
                _add(multipliers[row, first:], present[row], lanes)
        for row in range(size):
            _copy(present[row], multipliers[row, first:], lanes)
            _fill(work[_SUM, row], 0.0, lanes)
            _fill(work[_SIZE, row], 0.0, lanes)
        for row in range(size, height):
            _fill(present[row], border[row - size], lanes)
        for at in range(factor.shape[1] if factors else 0):
            _fill(matrix[at], 0.0, lanes)

        for cell in range(len(slots)):
            rows = slots[cell]
            _copy(force, present[rows[0]], lanes)
            for slot in range(1, len(rows)):
                _add(force, present[rows[slot]], lanes)
            x = work[_OWN, _VALUE]
            _loss_map(form, alpha, cells, cell, first, -1.0, force, x, curvature, lanes)
            _copy(values[cell, first:], x, lanes)
            for slot in range(len(rows)):
                sums = work[_SUM, rows[slot]]
                sizes = work[_SIZE, rows[slot]]
                for lane in range(lanes):
                    sums[lane] += x[lane]
                    sizes[lane] += abs(x[lane])
                for later in range(slot, len(rows) if factors else 0):
                    _add(matrix[entry[rows[slot], rows[later]]], curvature, lanes)

        for row in range(size):
            z = work[_OWN, _VALUE]
            _loss_map(form, alpha, totals, row, first, 1.0, present[row], z, curvature, lanes)
            y = _lanes(totals[0], row, first)
            dual_diagonal = _lanes(totals[1], row, first)
            is_active = active[row, first:]
            sums = work[_SUM, row]
            sizes = work[_SIZE, row]
            pivot = matrix[entry[row, row]]
            gap = matrix[entry[row, height]]
            for lane in range(lanes):
                difference = sums[lane] - z[lane]
                diagonal = (pivot[lane] + curvature[lane]) * (1 + ridge)
                gap[lane] = difference if is_active[lane] else 0.0
                pivot[lane] = diagonal if is_active[lane] else 0.0
            for lane in range(lanes):
                least_size = floor * abs(y[lane]) * (dual_diagonal[lane] > 0) + TINY
                error = abs(gap[lane]) / (sizes[lane] if sizes[lane] > least_size else least_size)
                # This keeps a NaN.
                errors[lane] = errors[lane] if (error <= errors[lane]) | np.isnan(errors[lane]) else error

        if factors:
            _eliminate(entry, size, matrix, factor[block], force, lanes)


@njit(**INLINED)
def _gathered(rows: Array) -> float:
    """Add up a row of every thread's workspace."""
    total = 0.0
    for thread in range(len(rows)):
        for lane in range(LANES):
            total += rows[thread, lane]
    return total


@njit(
    number(
        *(index, number, number, types.boolean, given("i8", 2), _TERMS, given("b1"), given("f8")),
        *(written("f8", 4), given("f8", 3), written("f8", 2), written("f8")),
    ),
    **OPTIONS,
    _nrt=False,
)
def border_step(
    form: int,
    alpha: float,
    ridge: float,
    in_logs: bool,
    entry: Array,
    totals: _Terms,
    active: Array,
    border: Array,
    work: Array,
    matrix: Array,
    corner: Array,
    change: Array,
) -> float:
    """Evaluate the border after a pass, write the `change` of its multipliers, and return the whole residual.

    `work` and `matrix` are those of every thread, and the border's `totals` lie along the lanes. `corner` is
    scratch. `in_logs` takes Newton's method on the log of a hard total, which does not overshoot from far below.
    """
    edge = len(border)
    size = len(entry) - edge
    z = work[0, _OWN, _VALUE]
    dual_diagonal = work[0, _OWN, _CURVATURE]
    _loss_map(form, alpha, totals, 0, 0, 1.0, border, z, dual_diagonal, edge)
    residual = 0.0
    for thread in range(len(work)):
        for error in work[thread, _OWN, _ERROR]:
            residual = residual if error <= residual or np.isnan(residual) else error

    for row in range(edge):
        for column in range(row, edge + 1):
            at = entry[size + row, size + column]
            corner[row, column] = _gathered(matrix[:, at]) if at >= 0 else 0.0
        corner[row, row] = (corner[row, row] + dual_diagonal[row]) * (1 + ridge) if active[row] else 0.0
        if active[row]:
            total = _gathered(work[:, _SUM, size + row])
            extent = _gathered(work[:, _SIZE, size + row])
            gap = total - z[row]
            error = abs(gap) / (extent + TINY)
            residual = residual if error <= residual or np.isnan(residual) else error
            if in_logs and dual_diagonal[row] == 0 and total == extent > 0 and z[row] > 0:
                gap = total * np.log1p(gap / z[row])
            corner[row, edge] += gap

    for row in range(edge):
        inverse = 1 / corner[row, row] if corner[row, row] > TINY else 0.0
        for later in range(row + 1, edge + 1):
            share = corner[row, later] * inverse
            for column in range(later, edge + 1 if later < edge and active[later] else 0):
                corner[later, column] -= share * corner[row, column]
            corner[row, later] = share
    for row in range(edge - 1, -1, -1):
        change[row] = corner[row, edge]
        for later in range(row + 1, edge):
            change[row] -= corner[row, later] * change[later]
    return residual
