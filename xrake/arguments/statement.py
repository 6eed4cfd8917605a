"""Gather a call's arguments into a `Statement`."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import xarray as xr

from xrake.arguments import batch, measures
from xrake.arguments.ancestors import with_ancestors
from xrake.arguments.couplings import with_couplings
from xrake.arguments.geometry import checked_shares
from xrake.arguments.intervals import as_variance
from xrake.arguments.margins import by_name, is_identity, look_up, read_identity, read_margins
from xrake.arguments.measures import read_measure
from xrake.arguments.own_totals import OwnTotals
from xrake.arguments.quantities import has_quantity, in_units_of, plain
from xrake.arguments.relabel import in_codes_of, in_our_spelling, on_our_longitudes, relabel
from xrake.arguments.times import spelled_times, within_its_totals
from xrake.cf import bounds, crs
from xrake.errors import InputError
from xrake.interval import Interval, power_of
from xrake.labels import align
from xrake.margin import Margin
from xrake.options import WEIGHTINGS, Margins, Missing, Source, Statement
from xrake.refusals import refuse_combinations

_PER_ENTRY = ("hard", "weights", "lower", "upper", "variance", "missing", "guess")
"""The keywords whose value may be an array like the data, or the name of one."""

_IN_ITS_UNITS = ("lower", "upper", "variance", "guess")
"""Those that are in the data's units, or in their square."""

_ROUNDINGS = 4

_PER_TOTAL = ("weights", "variance", "covariance", "lower", "upper")


def state(
    source: Source,
    margins: Margins,
    options: Mapping[str, Any],
    name: Hashable | None = None,
    beside: Mapping[str, Any] | None = None,
) -> Statement:
    """Look up the strings that name variables or coordinates, and bring each array to the data's labels.

    For one variable among several, `beside` holds the margins of them all.
    """
    data = look_up(source, name, "name") if isinstance(source, xr.Dataset) else source
    if not isinstance(data, xr.DataArray):
        raise InputError(
            "Rake a DataArray, or name a variable of a Dataset: ds.rake('deaths'). "
            "For a long pandas table, start with xrake.from_frame."
        )
    if _looks_like_selection(margins, data):
        raise InputError(
            f"{margins!r} stands where the margins go. Did you mean hard={margins!r} or aggregate={margins!r}? "
            "For a grand total, give it a name that is not a dim."
        )
    every_margin = by_name(margins)
    identities = {
        key: read_identity(source, key, item) for key, item in every_margin.items() if is_identity(item)
    }
    if identities:
        margins = {key: item for key, item in every_margin.items() if key not in identities}

    times = spelled_times(plain(data), by_name(margins).values(), options.get("measure"))
    as_typed = {dim: data.coords.variables[dim] for dim in times}
    if times:
        source = source.assign_coords(times)
        data = data.assign_coords(times)
    converts = has_quantity(data) or any(map(has_quantity, _totals_among(source, margins)))
    data = _with_true_zeros(crs.attach(bounds.attach(plain(data), source), source))
    if measures.has_duration(source, options.get("measure")):
        data = within_its_totals(data, by_name(margins).values())

    found = dict(options)
    for keyword in _PER_ENTRY:
        value = options.get(keyword)
        if keyword == "variance" and isinstance(value, Interval):
            value = as_variance(value, lambda end, what: in_units_of(look_up(source, end, what), data, what))
        elif not _is_a_word(source, keyword, value):
            value = look_up(source, value, keyword)
        if keyword in _IN_ITS_UNITS:
            value = in_units_of(value, data, keyword, power_of(keyword, value))
        value = plain(value)
        if isinstance(value, xr.DataArray):
            value = relabel(value, data, keyword, is_margin=False)
        found[keyword] = value
    has_aggregates = not (every_margin or beside) or bool(
        options.get("aggregate") or options.get("hierarchy")
    )
    found["measure"] = read_measure(source, data, options.get("measure"), keeps_every_dim=has_aggregates)
    if converts:
        found["convert_units"] = True
    found["covariance"] = look_up(source, options.get("covariance"), "covariance")
    hierarchy = options.get("hierarchy")
    ancestors = {}
    if isinstance(hierarchy, Mapping):
        found["hierarchy"] = {}
        for dim, tree in hierarchy.items():
            data, found["hierarchy"][dim], labels = with_ancestors(data, dim, _read_tree(source, tree))
            if labels is not None:
                ancestors[dim] = labels
    variances: dict[str | None, object] = {
        key: item.variance for key, item in every_margin.items() if isinstance(item, Margin)
    }
    intervals = {
        key: variance
        for key, variance in {None: options.get("variance"), **variances}.items()
        if isinstance(variance, Interval) and variance.plus_minus is None
    }

    own_totals = OwnTotals(data, options.get("aggregate"), options.get("unreachable") == "skip")
    named = read_margins(source, data, margins, own_totals.trim, options.get("unreachable") == "crop")
    named = {key: _relabel_margin(margin, data, f"margin {key!r}") for key, margin in named.items()}
    dataset = source if isinstance(source, xr.Dataset) else None
    has_margins = bool(named or identities or beside)
    statement = Statement(
        data,
        named,
        dataset,
        as_typed,
        intervals,
        ancestors,
        identities,
        beside is not None,
        has_margins,
        **found,
    )
    refuse_combinations(statement)
    return batch.repeat(with_couplings(own_totals.settle(statement), source))


def _with_true_zeros(data: xr.DataArray) -> xr.DataArray:
    """The code that a packed variable has for 0 may unpack to a rounding error of either sign."""
    scale, offset = (np.ravel(data.encoding.get(key, 0))[0] for key in ("scale_factor", "add_offset"))
    if not scale or not offset or data.dtype.kind != "f" or align.is_sparse(data):
        return data
    rounding = _ROUNDINGS * np.finfo(np.result_type(np.float32, scale)).eps * abs(offset)
    if (
        abs(np.rint(-float(offset) / float(scale)) * float(scale) + float(offset)) > rounding
        or rounding > abs(scale) / 2
    ):
        return data
    return data.copy(deep=False, data=np.where(abs(data.data) <= rounding, 0, data.data))


def _totals_among(source: Source, margins: Margins) -> list[object]:
    """The totals of each margin, as they were given."""
    items = list(by_name(margins).values())
    totals = [look_up(source, item.values if isinstance(item, Margin) else item, "values") for item in items]
    return [array for item in totals for array in (item.values() if isinstance(item, xr.Dataset) else [item])]


def _is_a_word(source: Source, keyword: str, value: object) -> bool:
    """A variable's name wins over a word, but "impute" and "mask" keep their meaning beside a variable called mask."""
    known = source.variables if isinstance(source, xr.Dataset) else source.coords
    if not isinstance(value, str):
        return False
    if keyword == "missing":
        return value in get_args(Missing) or value not in known
    return keyword == "weights" and value in WEIGHTINGS and value not in known


def _relabel_margin(margin: Margin, data: xr.DataArray, what: str) -> Margin:
    by = dict(margin.by or {})
    own_dims = {*by, *getattr(margin.coefficients, "dims", ())} - set(data.dims)
    changes: dict[str, Any] = {}
    for name in ("values", *_PER_TOTAL):
        array = getattr(margin, name)
        if isinstance(array, xr.DataArray):
            array = relabel(in_our_spelling(array, by), data, what, is_margin=True, skip=own_dims | set(by))
            for dim in set(array.indexes) & set(array.dims) - set(data.dims):
                groups = by.get(dim, data.coords.get(dim))
                if isinstance(groups, xr.DataArray) and "flag_meanings" in groups.attrs:
                    array = in_codes_of(array, dim, groups.variable)
            changes[name] = array
    for dim, labels in by.items():
        if isinstance(labels, xr.DataArray):
            by[dim] = relabel(labels, data, f"by[{dim!r}]", is_margin=False)
    if isinstance(margin.coefficients, xr.DataArray):
        if align.is_sparse(margin.coefficients):
            coefficients = on_our_longitudes(margin.coefficients, data)
        else:
            coefficients = relabel(margin.coefficients, data, what, is_margin=False, skip=own_dims)
        changes["coefficients"] = (
            checked_shares(coefficients, data, what, margin.split == "land") if margin.split else coefficients
        )
    return replace(margin, by=by, split=bool(margin.split), **changes)


def _looks_like_selection(margins: Margins, data: xr.DataArray) -> bool:
    """Whether the margins map a dim to a number, as ``hard={"county": 0}`` does."""
    if not isinstance(margins, Mapping):
        return False
    return any(key in data.dims and isinstance(value, numbers.Real) for key, value in margins.items())


def _read_tree(source: Source, tree: object) -> object:
    """Look up a tree and load it. It is the structure of the problem, so it is read even if it is chunked."""
    tree = look_up(source, tree, "hierarchy")
    if isinstance(tree, xr.DataArray):
        return tree.reset_coords(drop=True).compute(scheduler="sync")
    return tree
