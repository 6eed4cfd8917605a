"""Convert each margin's totals to the units of the data times its measure."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrake.advice import argument, either, keyword
from xrake.cf import conversion, steps
from xrake.cf import units as spelling
from xrake.cf.conversion import PERIODS, Units
from xrake.cf.intervals import DAY
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels.numeric import numeric
from xrake.labels.origin import stated_units
from xrake.layout.layout import Layout
from xrake.layout.targets import Target
from xrake.margin import IN_ITS_UNITS, Margin, rescaled

_BETWEEN_YEARS = 300 * DAY
"""A gap this long among the steps of one mean parts the years of a climatology."""


class _Spans(NamedTuple):
    """The seconds from the start of each total's first step to the end of its last, over the margin's dims."""

    seconds: xr.Variable
    has_several_steps: bool
    has_monthly_steps: bool = False


def converted(layout: Layout) -> Layout:
    """Convert every margin."""
    return layout.with_totals({target.name: _converted(layout, target) for target in layout.targets})


def _converted(layout: Layout, target: Target) -> Margin:
    margin = target.margin
    if margin.how == "share":
        return margin
    factors = {"the data": layout.data}
    if margin.how == "sum":
        optional = {
            "measure": layout.statement.measure,
            f"the coefficients of {target.what}": margin.coefficients,
        }
        factors |= {what: array for what, array in optional.items() if isinstance(array, xr.DataArray)}
    texts = [_units(array, what) for what, array in factors.items()]
    ours = conversion.read(texts[0], "the data", layout.data.attrs.get("standard_name"))
    for text, what in list(zip(texts, factors, strict=True))[1:]:
        ours = ours * conversion.read(text, what)
    slope, offset = _conversion(layout, target, ours, " times ".join(map(repr, texts)))

    def apply(name: str, value: Any) -> xr.DataArray:
        array = numeric(value, target.what)
        factor: Any = slope
        if isinstance(slope, xr.Variable):
            factor = xr.DataArray(
                slope, {dim: target.values[dim] for dim in slope.dims if dim in target.values.coords}
            )
        with xr.set_options(keep_attrs=True, arithmetic_join="left"):
            found = rescaled(name, array.astype(float), factor, offset)
        # What described the stored numbers no longer holds.
        found.attrs = {
            key: value
            for key, value in array.attrs.items()
            if not str(key).endswith(("_range", "_min", "_max"))
        }
        found.encoding = {key: value for key, value in array.encoding.items() if str(key).startswith("xrake")}
        return found.assign_attrs(units=spelling.product(texts))

    given = {name: value for name in IN_ITS_UNITS if (value := getattr(margin, name)) is not None}
    changes: dict[str, Any] = {name: apply(name, value) for name, value in given.items()}
    return replace(margin, **changes)


def _units(array: xr.DataArray, what: str) -> str:
    text = spelling.of(array) or (None if what == "measure" else (stated_units(array) or (None, None))[1])
    if text is None and what.startswith("the coefficients"):
        return "1"
    if text is None:
        remedy = (
            either(
                "Pass xrake.Margin(totals, units=...)",
                "Give them with the margin's key units, as in --margin FILE,units=Mt/yr, or with --units",
            )
            if what.startswith("margin")
            else "Set its attribute 'units', or give its table a column of that name"
        )
        raise InputError(f"{argument('convert_units')} needs the units of {what}, which has none. {remedy}.")
    return text


def _conversion(
    layout: Layout, target: Target, ours: Units, wording: str
) -> tuple[float | xr.Variable, float]:
    """The slope and the offset that take a margin's totals to our units."""
    given = _units(target.values, target.what)
    theirs = conversion.read(given, target.what, target.values.attrs.get("standard_name"))
    is_sum = target.margin.how == "sum"
    spans = _spans(layout, target) if "[time]" in theirs.quantity.dimensionality else None
    adds_rates = is_sum and spans is not None and spans.has_several_steps

    period = next(
        (name for name in PERIODS if theirs.is_per(name) and spans and _lasts(spans.seconds, name).any()),
        None,
    )
    if spans is not None and period is not None:
        # The total is the amount in its own period.
        amount = theirs * conversion.read(period, "")
        rate = amount * conversion.read("s-1", "")
        if adds_rates or not amount.difference(ours):
            theirs = amount
            if spans.has_monthly_steps and ours.is_per("month") and amount.difference(ours):
                # Each step holds its own month's amount.
                ours = ours * conversion.read("month", "")
        elif not ours.is_per(period) and not rate.difference(ours):
            usual = conversion.read(period, "").to(conversion.read("s", ""))[0]
            return rate.to(ours)[0] / spans.seconds.where(_lasts(spans.seconds, period), usual), 0.0

    if difference := theirs.difference(ours):
        raise InputError(
            f"{target.what} is in {given!r}, which cannot be converted to the data's {wording}: {difference}. "
            f"{_remedy(difference, is_sum)}"
        )
    slope, offset = theirs.to(ours)
    # CF 1.11, section 3.1.2.
    if any("difference" in str(array.attrs.get("units_metadata")) for array in (layout.data, target.values)):
        offset = 0.0
    if ours.is_per("month") and dict(ours.quantity.unit_items()).get("second") == 1:
        doubt(
            Doubt.ATTRIBUTES_DISAGREE,
            f"In the data's {wording}, every month is taken as 30.44 days. If each value is the amount in its own "
            "month, drop 'duration' from measure; if not, give the data per day.",
        )
    if offset and is_sum:
        raise InputError(
            f"A sum of temperatures in {given!r} cannot be converted to {wording}. For means, pass "
            f"{keyword('how', 'mean')}."
        )
    if (
        adds_rates
        and "[time]" in theirs.quantity.dimensionality
        and any(map(theirs.is_per, PERIODS))
        and slope != 1
    ):
        doubt(
            Doubt.ATTRIBUTES_DISAGREE,
            f"{target.what} is in {given!r}, and is taken as the plain sum of the rates of all its time steps. For a "
            f"mean rate, pass {keyword('how', 'mean')}; for an amount, give it in those units, with 'duration' in "
            f"{argument('measure')}.",
        )
    return slope, offset


def _remedy(difference: str, is_sum: bool) -> str:
    if ", so write" in difference or "Multiply" in difference:
        return "Then correct the units."
    if is_sum and difference == "the dimension time^-1 is missing":
        return (
            f"Drop 'duration' from measure, or give the totals as amounts or, with {keyword('how', 'mean')}, as mean "
            "rates."
        )
    lacking = [name for name, sign in (("'area'", "area"), ("'duration'", "time")) if sign in difference]
    if lacking and is_sum and "time^" not in difference:
        return (
            f"Put {' and '.join(lacking)} "
            + either("in measure, which may be a list", "in --measure, as in --measure area,duration")
            + f"; or, for means, pass {keyword('how', 'mean')}."
        )
    if "length^3" in difference.replace("^-", "^") and "mass" in difference:
        return "No density is assumed. A millimetre of water is 1 kg m-2, so give such totals the units 'kg m-2'."
    return "Correct the units, or multiply the data or the totals by what is lacking, such as a density."


def _lasts(seconds: xr.Variable, period: str) -> xr.Variable:
    shortest, longest = PERIODS[period]
    return (seconds >= shortest) & (seconds <= longest)


def _spans(layout: Layout, target: Target) -> _Spans | None:
    """Find how long each total lasts, if the data has time steps whose edges are known."""
    try:
        name = steps.time_coordinate(layout.data)
        coord = layout.data.coords.variables[name]
        (time,) = coord.dims
        if time in target.shares:
            return _Spans(steps.seconds_of(target.values, time), has_several_steps=True)
        found = steps.steps_of(coord, name)
    except InputError:
        return None
    codes: dict[Hashable, Any] = {
        dim: grouping.codes.values
        for dim, grouping in target.groupings.items()
        if grouping.source.dims == (time,)
    }
    if time in target.kept:
        codes[time] = target.kept[time]
    counts = np.logical_and.reduce(
        [np.ones(coord.size, bool), *(positions >= 0 for positions in codes.values())]
    )
    shape = [target.axes[dim].size for dim in codes]
    total = (
        np.ravel_multi_index([positions[counts] for positions in codes.values()], shape)
        if codes
        else np.zeros(coord.size, int)
    )

    starts = found.since(found.low[0]).low[counts]
    order = np.lexsort((starts, total))
    total, starts, lengths = total[order], starts[order], found.widths[counts][order]
    gaps = np.append(0, (np.diff(starts) - lengths[:-1]) * (np.diff(total) == 0))[: len(total)]
    is_new_year = (gaps > _BETWEEN_YEARS) & (target.margin.how == "mean")
    size = int(np.prod(shape))
    seconds = np.bincount(total, lengths + gaps * ~is_new_year, size) / (
        1 + np.bincount(total, is_new_year, size)
    )
    return _Spans(
        xr.Variable(list(codes), seconds.reshape(shape)),
        has_several_steps=np.bincount(total).max(initial=0) > 1,
        has_monthly_steps=bool(_lasts(xr.Variable("step", lengths), "month").all()),
    )
