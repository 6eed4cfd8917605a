"""What all estimates share: their arguments, their limits and their variables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.arguments.margins import look_up
from xrake.arguments.relabel import relabel
from xrake.core.uncertainty import limits
from xrake.errors import InputError
from xrake.interval import quantile
from xrake.labels import text
from xrake.labels.axes import Axis, conform
from xrake.labels.numeric import numeric
from xrake.names import listed
from xrake.options import Source


def check(
    how: object,
    confidence: object,
    uncertainty: object,
    dim: object,
    by: object,
    dims: Mapping[Hashable, object],
) -> list[Hashable]:
    """Check the arguments of an estimate, and list the dims that it names."""
    if not isinstance(how, str) or how not in ("sum", "mean"):
        raise InputError(f"Unknown {keyword('how', how)}. Use 'sum' or 'mean'.")
    if not isinstance(uncertainty, str | None) or uncertainty not in (None, "delta", "monte_carlo"):
        raise InputError(f"Unknown {keyword('uncertainty', uncertainty)}. Use 'delta' or 'monte_carlo'.")
    if confidence is not None:
        quantile(confidence)
    names = listed(dim)
    if dim is not None and not (names and all(isinstance(name, Hashable) and name in dims for name in names)):
        raise InputError(f"{keyword('dim', dim)} must name some of the dims {text.labels(dims)}.")
    if names and by is not None:
        raise InputError(
            f"{argument('dim')} keeps every other dim, and {argument('by')} keeps its own groups. Pass only one."
        )
    return list(dict.fromkeys(names))


def read_values(
    values: object, data: xr.DataArray, source: Source, axes: Mapping[Hashable, Axis]
) -> xr.Variable:
    """Put what multiplies each entry in the data's order. At an aggregate label that it leaves out, it is NaN."""
    array = relabel(numeric(look_up(source, values, "values"), "values"), data, "values", is_margin=False)
    return conform(array, axes, "values", is_lenient=True).astype(float)


def with_limits(found: xr.Dataset, confidence: float | None, is_positive: bool) -> xr.Dataset:
    """Add the limits: quantiles of any draws, or else on the log scale if it `is_positive` by its nature."""
    if confidence is None:
        return found
    if "standard_error" not in found:
        raise InputError(f"{argument('confidence')} needs an uncertain input, or a survey's design.")
    estimate = found["estimate"]
    if "estimate_draws" in found:
        ends = limits.quantiles(found["estimate_draws"].transpose(*estimate.dims, ...).values, confidence)
    else:
        domain = limits.Domain.of("log" if is_positive else "linear")
        ends = limits.limits(estimate.values, found["standard_error"].values, quantile(confidence), domain)
        ends = (np.where(is_positive & (estimate.values == 0), 0.0, ends[0]), ends[1])
    for name, values in zip(("lower", "upper"), ends, strict=True):
        title = f"{name} {100 * confidence:g}% limit of the {estimate.attrs['long_name']}"
        found[f"estimate_{name}"] = xr.Variable(estimate.dims, values, {"long_name": title})
    return found


def titled(found: Mapping[str, xr.Variable], coords: xr.Dataset, how: str) -> xr.Dataset:
    titles = {
        "estimate": f"{how} over the raked cells",
        "standard_error": f"standard error of the {how}",
        "estimate_draws": f"draws of the {how}",
    }
    return coords.assign(
        {
            name: xr.Variable(variable.dims, variable.data, {"long_name": titles[name]})
            for name, variable in found.items()
        }
    )
