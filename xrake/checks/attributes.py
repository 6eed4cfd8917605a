"""Units and CF attributes that contradict the call."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from xrake.advice import either, keyword, on_the_margin
from xrake.cf import conversion, periods, units
from xrake.checks.check import Check, count, magnitude, reread, stored
from xrake.checks.factor import steps_under
from xrake.core.arrays import Array
from xrake.doubt import Doubt
from xrake.labels import align, text
from xrake.layout.layout import Layout
from xrake.layout.targets import Target

_FEWEST_CELLS = 2
"""With fewer cells under each total, a sum and a mean are too alike to tell apart."""

_LIKE_A_CELL = 0.2
"""The share within which a total is just like its cells."""

_OTHER_SCALE = 3.0
"""Totals that are this many times the data's sum, or a share of it, may be in other units."""

_UNEVEN = 1.001
"""Cells whose sizes have a greater ratio than this are uneven."""

_DEFAULT_FILL = 9.969209968386869e36
"""What netCDF stores in a float that was never written."""

_RANGE_RTOL = 1e-6
"""Unpacking rounds to float32, which may put a value on the edge of its valid range just beyond it."""


def other_units(layout: Layout, target: Target) -> Iterator[Check]:
    """Compare the units. A mean has the data's; a sum also has those of the coefficients and the measure."""
    statement = layout.statement
    if statement.convert_units:
        return
    factors = []
    step = None
    time = None
    if target.margin.how == "sum":
        multiplied_by = (target.margin.coefficients, statement.measure)
        factors = [units.of(array) for array in multiplied_by if array is not None]
        # A measure that has the time dim already holds the length of each step.
        measured = getattr(statement.measure, "dims", ())
        times = (
            dim
            for dim in target.summed
            if dim not in measured and periods.holds_times(layout.axes[dim].index)
        )
        if (time := next(times, None)) is not None:
            step = periods.step_of(layout.axes[time].index)
    ours = units.of(statement.data)
    theirs = units.of(target.values)
    of_measure = units.of(statement.measure) if factors else None
    if ours and of_measure and theirs is None and (pair := units.uncancelled(ours, of_measure)):
        yield Check(Doubt.ATTRIBUTES_DISAGREE, _word_uncancelled, (target.what, ours, of_measure, pair))
    if ours is None or theirs is None:
        return
    message = units.mismatch(
        ours, theirs, factors, step, partial(steps_under, layout, target, time), target.what
    )
    if message and not conversion.are_equal([ours, *map(str, factors)], theirs):
        yield Check(Doubt.ATTRIBUTES_DISAGREE, str, (message,))
    elif None in factors and "measure" in layout.arguments and (pair := units.conflict(ours, theirs)):
        # The measure may hold the conversion, so the sizes must disagree too.
        cells = magnitude(reread(layout.data) * align.dense(layout.arguments["measure"]))
        word = partial(_word_conflict, target.what, ours, theirs, pair)
        yield Check(Doubt.ATTRIBUTES_DISAGREE, word, (cells, magnitude(target.values.variable)))


def _word_uncancelled(what: str, ours: str, of_measure: str, pair: tuple[str, str]) -> str:
    return (
        f"The data is in {ours!r} and the measure in {of_measure!r}. Nothing converts {pair[1]} to {pair[0]}, so the "
        f"raked values are off by their ratio. Give the units of {what} with "
        + either("xrake.Margin(totals, units=...)", "--units, or --margin FILE,units=UNITS")
        + f", and pass {keyword('convert_units', True)}. If the totals are in the product of the two, give them the "
        f"units {units.product([ours, of_measure])!r}."
    )


def _word_conflict(
    what: str, ours: str, theirs: str, pair: tuple[str, str], cells: float, totals: float
) -> str | None:
    if not (cells > 0 and totals > 0) or 1 / _OTHER_SCALE < totals / cells < _OTHER_SCALE:
        return None
    return (
        f"The data is in {ours!r} and {what} in {theirs!r}. No size of the cells turns {pair[0]} into {pair[1]}, and "
        f"the totals are {totals / cells:.3g} times the data's sum. Give the measure "
        f"{either('units', 'the attribute units')} and pass {keyword('convert_units', True)}; or, if the totals are "
        "converted already, correct their attribute."
    )


def uneven_shifts(layout: Layout, target: Target) -> Iterator[Check]:
    """Find a mean that is fitted by least squares, which moves each cell in proportion to its size."""
    measure = layout.arguments.get("measure")
    is_plain_fit = (
        layout.loss.name == "quadratic"
        and layout.statement.weights is None
        and not layout.statement.couplings
    )
    if not is_plain_fit or target.margin.how != "mean" or measure is None:
        return
    measure = align.dense(measure)
    dims = [dim for dim in measure.dims if dim in target.summed]
    if dims:
        sizes = measure.where(measure > 0)
        message = (
            f"Under {keyword('loss', 'quadratic')} the mean of {target.what} moves each cell in proportion to its "
            f"measure, which is uneven. For the same shift in every cell, pass {keyword('loss', 'additive')}; if "
            f"this is meant, {keyword('weights', 1)}."
        )
        extremes = (sizes.fillna(np.inf).min(dims).data, sizes.fillna(0).max(dims).data)
        yield Check(Doubt.ATTRIBUTES_DISAGREE, partial(_if_uneven, message), extremes)


def _if_uneven(message: str, least: Array, most: Array) -> str | None:
    return message if np.any(most > _UNEVEN * least) else None


def _methods(array: xr.DataArray) -> dict[str, str]:
    """Read cell_methods, such as "lat: lon: mean time: sum", as the last method of each name."""
    plain = re.sub(r"\(.*?\)", "", str(array.attrs.get("cell_methods", "")))
    methods: dict[str, str] = {}
    for names, method in re.findall(r"((?:\w+:\s*)+)(\w+)", plain):
        methods |= dict.fromkeys(re.findall(r"\w+", names), method)
    return methods


def _method_along(array: xr.DataArray, dim: Hashable, layout: Layout) -> str | None:
    methods = _methods(array)
    stands_for = "time" if periods.holds_times(layout.axes[dim].index) else "area"
    return methods.get(str(dim), methods.get(stands_for))


def means_and_sums(layout: Layout, target: Target) -> Iterator[Check]:
    """Find means taken as sums, and the reverse.

    xarray keeps cell_methods through a sum, so the attribute alone would often mislead. The sizes must agree.
    """
    totals = target.values
    if target.coefficients is not None or target.margin.values is None or not target.summed:
        return
    how = target.margin.how
    other = "mean" if how == "sum" else "sum"
    is_amount = how == "sum" and "measure" in layout.arguments

    sign = None
    for what, array in (("the data", layout.data), (target.what, totals)):
        if any(_method_along(array, dim, layout) == other for dim in target.summed):
            sign = f"{what} has cell_methods={array.attrs['cell_methods']!r}"
        elif how == "sum" and sign is None and units.is_temperature(units.of(array)):
            sign = f"{what} is in {units.of(array)!r}"
    if sign is not None:
        data = reread(layout.data)
        cells_in_total = _cells_in_total(layout, target)
        evidence = (magnitude(data), count(data), magnitude(totals.variable), count(totals.variable))
        yield Check(
            Doubt.ATTRIBUTES_DISAGREE,
            partial(_word_how, target.what, how, is_amount, sign, cells_in_total),
            evidence,
        )


def _cells_in_total(layout: Layout, target: Target) -> float:
    """About how many cells each total holds."""
    cells = float(np.prod([layout.axes[dim].size for dim in target.summed]))
    for grouping in target.groupings.values():
        if grouping.source.chunks is None:
            codes = grouping.codes.values
            sizes = np.bincount(codes.ravel() + 1)[1:]
            cells *= sizes[sizes > 0].mean() / codes.size
        else:
            cells /= target.axes[grouping.dim].size
    return cells


def _word_how(
    what: str,
    how: str,
    is_amount: bool,
    sign: str,
    cells_in_total: float,
    data: float,
    cells: int,
    given: float,
    totals: int,
) -> str | None:
    if cells_in_total < _FEWEST_CELLS or not (data > 0 and given > 0):
        return None
    cell = data / cells
    total = given / totals
    # total / cell is near 1 for a mean and near the count for a sum. The cut is their geometric mean.
    looks_like = "sum" if total > cell * np.sqrt(cells_in_total) else "mean"
    if is_amount:
        # The measure sets the size of a sum, so only a total that is just like a cell gives it away.
        looks_like = "mean" if abs(total / cell - 1) < _LIKE_A_CELL else "sum"
    if looks_like == how:
        return None
    return (
        f"The totals of {what} are taken as {how}s, but {sign}, and they look like {looks_like}s: they are about "
        f"{total:.4g}, each over {cells_in_total:.0f} cells of about {cell:.4g}. If they are {looks_like}s, "
        f"{on_the_margin('how', looks_like)}; if not, delete that attribute."
    )


def unused_measures(layout: Layout, target: Target) -> Iterator[Check]:
    """Find a mean, or a sum of densities, over cells whose sizes the data names and the call does not use."""
    data = layout.data
    named = data.attrs.get("cell_measures", data.encoding.get("cell_measures"))
    if (
        not isinstance(named, str)
        or not named.strip()
        or "measure" in layout.arguments
        or target.coefficients is not None
    ):
        return
    # Of "area: a volume: v", the first is the one that a horizontal sum needs.
    name = next((word for word in named.replace(":", ": ").split() if not word.endswith(":")), named)
    holder = layout.statement.dataset if layout.statement.dataset is not None else data.coords
    sizes = holder.get(name)
    if sizes is not None and sizes.dtype.kind not in "iuf":
        return
    if sizes is None:
        dims = [dim for dim in target.summed if _may_be_space(layout, dim)]
    else:
        dims = [dim for dim in target.summed if dim in sizes.dims]
    is_density = units.is_per_size(units.of(data)) or _methods(data).get("area") == "mean"
    if not dims or not (target.margin.how == "mean" or is_density):
        return

    if sizes is None and all(_is_longitude(data, dim) for dim in dims):
        return

    given = (
        f"{keyword('measure', name)}"
        if sizes is not None
        else either(f"the array {name} as measure", f"--measure FILE:{name}")
    )
    message = (
        f"The data has cell_measures={named!r}, but the {target.margin.how} of {target.what} over "
        f"{text.labels(dims)} counts every cell alike. To weight the cells by their sizes, pass {given}; if they are "
        f"to count alike, {keyword('measure', 1)}."
    )
    if sizes is None or target.margin.how == "sum":
        yield Check(Doubt.ATTRIBUTES_DISAGREE, str, (message,))
    else:
        extremes = (sizes.variable.min(dims).data, sizes.variable.max(dims).data)
        yield Check(Doubt.ATTRIBUTES_DISAGREE, partial(_unless_equal, message), extremes)


def _is_longitude(data: xr.DataArray, dim: Hashable) -> bool:
    return dim in ("lon", "longitude") or data[dim].attrs.get("units") == "degrees_east"


def _may_be_space(layout: Layout, dim: Hashable) -> bool:
    is_sample = str(dim).lower() in ("time", "year", "month", "member", "realization")
    return not is_sample and not periods.holds_times(layout.axes[dim].index)


def _unless_equal(message: str, least: Array, most: Array) -> str | None:
    return None if np.allclose(least, most, atol=0, equal_nan=True) else message


def declared_range(array: xr.DataArray) -> tuple[float, float] | None:
    """The range that the attributes valid_range, valid_min and valid_max give, in unpacked units."""
    attrs = array.attrs
    encoding = array.encoding
    ends = attrs.get("valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)))
    try:
        low, high = np.asarray(ends, float).reshape(2)
    except (TypeError, ValueError):
        return None
    given = [np.asarray(attrs[name]) for name in ("valid_range", "valid_min", "valid_max") if name in attrs]
    stored_type = np.dtype(encoding.get("dtype", array.dtype))
    if given and given[0].dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
        low, high = (
            end % 2 ** (8 * stored_type.itemsize) if -np.inf < end < 0 else end for end in (low, high)
        )
    if given and (given[0].dtype.kind in "iu" or stored_type.kind == "f"):
        low, high = _unpacked(low, high, array)
    return None if (low, high) == (-np.inf, np.inf) else (float(low), float(high))


def valid_range(array: xr.DataArray) -> tuple[float, float] | None:
    """The range outside which netCDF takes a value to be missing, if the array has one.

    A variable from a file with no _FillValue has one too, which leaves out the default fill.
    """
    low, high = declared_range(array) or (-np.inf, np.inf)
    encoding = array.encoding
    stored_type = np.dtype(encoding.get("dtype", array.dtype))
    # Floats from plain integers have been computed on, and may be anything.
    is_as_read = array.dtype.kind == stored_type.kind or "scale_factor" in encoding
    if is_as_read and "source" in encoding and "_FillValue" not in encoding and "_Unsigned" not in encoding:
        least, most = _unpacked(*_short_of_default_fill(stored_type), array)
        low = max(low, least)
        high = min(high, most)
    return None if (low, high) == (-np.inf, np.inf) else (float(low), float(high))


def _unpacked(low: float, high: float, array: xr.DataArray) -> Array:
    ends = np.array([low, high]) * array.encoding.get("scale_factor", 1) + array.encoding.get("add_offset", 0)
    return np.sort(ends.ravel())


def _short_of_default_fill(dtype: np.dtype) -> tuple[float, float]:
    """The stored values that stop short of the default fill, which lies at one end of each type but the bytes."""
    if dtype.kind == "f":
        return -np.inf, _DEFAULT_FILL / 2
    if dtype.kind not in "iu" or dtype.itemsize == 1:
        return -np.inf, np.inf
    largest = float(np.iinfo(dtype).max)
    edge = largest - max(0.5, 2 * _RANGE_RTOL * largest)
    return (-np.inf, edge) if dtype.kind == "u" else (-edge, np.inf)


def invalid_values(what: str, variable: xr.Variable, ends: tuple[float, float] | None) -> Iterator[Check]:
    """Find the values that netCDF would take as missing, and that xarray has left as numbers."""
    if ends is not None:
        yield Check(
            Doubt.ATTRIBUTES_DISAGREE, partial(_word_invalid, what, *ends), outside(stored(variable), ends)
        )


def outside(values: Array, ends: tuple[float, float]) -> tuple[Array | int, Array | float, Array | float]:
    """Count the values outside a range, and give the least and the greatest of those and 0."""
    low, high = ends
    if isinstance(values, np.ndarray):
        # Two passes with no copy settle the usual case.
        is_above = high < np.inf and values.size and np.fmax.reduce(values, axis=None) > high
        is_below = low > -np.inf and values.size and np.fmin.reduce(values, axis=None) < low
        if not is_above and not is_below:
            return 0, 0.0, 0.0
    is_outside = (values < low - _RANGE_RTOL * abs(low)) | (values > high + _RANGE_RTOL * abs(high))
    found = np.where(is_outside, values, 0)
    return is_outside.sum(), found.min(), found.max()


def _word_invalid(what: str, low: float, high: float, number: Array, least: Array, most: Array) -> str | None:
    if not number:
        return None
    example = float(most if most > high else least)
    if example > _DEFAULT_FILL / 2:
        evidence = f"hold netCDF's default fill, {example:.4g}"
    else:
        evidence = f"lie outside the range that netCDF takes as valid, {low:.6g} to {high:.6g}, such as {example:.6g}"
    tests = [f"(x {sign} {end:.9g})" for sign, end in ((">=", low), ("<=", high)) if np.isfinite(end)]
    return (
        f"{int(number):,} of the values of {what} {evidence}, and are taken as numbers. If they are missing, read "
        f"the file with xrake.load, or use x.where({' & '.join(tests)}); if not, delete the range "
        "from its attributes."
    )
