"""Share out the arguments of a call among several variables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xrake.advice import argument, keyword
from xrake.arguments.margins import by_name, is_identity
from xrake.arguments.statement import state
from xrake.cf import references
from xrake.correlations import Residuals
from xrake.errors import InputError
from xrake.interval import Interval
from xrake.labels import text
from xrake.margin import OF_THE_TOTALS, Margin
from xrake.names import listed
from xrake.options import Margins, Statement

_BY_NAME = (
    "weights",
    "lower",
    "upper",
    "measure",
    "missing",
    "variance",
    "covariance",
    "same",
    "guess",
    "hard",
)
"""The keywords that may differ from one variable to the next."""


def state_each(
    dataset: xr.Dataset, names: Sequence[Hashable], margins: Margins, options: Mapping[str, Any]
) -> dict[Hashable, Statement]:
    """State the problem of each variable. All have every identity."""
    unknown = [name for name in names if not isinstance(name, Hashable) or name not in dataset.data_vars]
    if unknown or not names or len(set(names)) < len(names):
        raise InputError(
            f"Name variables of the Dataset, each once, and not {text.labels(unknown or names) or 'none'}. There are: "
            f"{text.labels(dataset.data_vars)}."
        )
    dataset = _along_the_batch(dataset, names, options.get("batch"))
    dims = {dim for name in names for dim in dataset[name].dims}
    named = by_name(margins)
    has_draws = any(options.get("draws") in dataset[name].dims for name in names)

    statements = {}
    for name in names:
        lacking = dims - set(dataset[name].dims)
        own = dict(options)
        for key in _BY_NAME:
            value = options.get(key)
            is_selection = key == "hard" and isinstance(value, Mapping) and dims.issuperset(value)
            own[key] = value if is_selection else _of_variable(value, name, names, argument(key))
        for key in ("aggregate", "hierarchy"):
            if isinstance(own[key], Mapping):
                own[key] = {dim: value for dim, value in own[key].items() if dim not in lacking}
        own["hard"] = _without(own["hard"], lacking)
        if has_draws and options["draws"] in lacking:
            dataset = dataset.assign(
                {name: dataset[name].expand_dims({options["draws"]: dataset.sizes[options["draws"]]})}
            )
        totals = {key: _totals_of(item, key, name, names) for key, item in named.items()}
        totals = {key: item for key, item in totals.items() if item is not None}
        try:
            statements[name] = state(dataset, totals, own, name, beside=named)
        except InputError as error:
            raise InputError(f"For {name!r}: " + error.advice) from None
    return statements


def _along_the_batch(dataset: xr.Dataset, names: Sequence[Hashable], batch: Any) -> xr.Dataset:
    for dim in listed(batch):
        lacking = [name for name in names if dim in dataset.dims and dim not in dataset[name].dims]
        dataset = dataset.assign(
            {name: dataset[name].expand_dims({dim: dataset.sizes[dim]}) for name in lacking}
        )
    return dataset


def _of_variable(value: Any, name: Hashable, names: Sequence[Hashable], what: str) -> Any:
    """A Dataset or a mapping gives each variable the item of its name, if it has one."""
    if isinstance(value, Interval):
        parts = {
            key: _of_variable(getattr(value, key), name, names, what) for key in ("low", "high", "plus_minus")
        }
        return None if all(part is None for part in parts.values()) else replace(value, **parts)
    if isinstance(value, Residuals):
        errors = _of_variable(value.errors, name, names, what)
        return None if errors is None else replace(value, errors=errors)
    if not isinstance(value, Mapping):
        return value
    strangers = [key for key in value if key not in names]
    if isinstance(value, xr.Dataset) and len(strangers) < len(value):
        # Another variable is a misspelling only if one that is raked has none.
        strangers = [
            key
            for key in strangers
            if key not in _describing(value) and not all(own in value for own in names)
        ]
    if strangers:
        raise InputError(
            f"{what} names {text.labels(strangers)}, but the raked variables are {text.labels(names)}. Rename or drop it."
        )
    return value.get(name)


def _describing(dataset: xr.Dataset) -> set[Hashable]:
    return {key for variable in dataset.variables.values() for key in references.named_by(variable)}


def _without(hard: Any, lacking: set[Hashable]) -> Any:
    """A selection picks nothing from a variable that lacks one of its dims."""
    selections = [hard] if isinstance(hard, Mapping) else hard
    if not isinstance(selections, list | tuple) or not all(isinstance(item, Mapping) for item in selections):
        return hard
    return [item for item in selections if lacking.isdisjoint(item)] or False


def _totals_of(item: Any, key: str, name: Hashable, names: Sequence[Hashable]) -> Any:
    """Give a margin as this variable has it, or None if it is another's."""
    if is_identity(item):
        return item
    margin = item if isinstance(item, Margin) else Margin(item)
    totals = next(value for value in (margin.values, margin.lower, margin.upper) if value is not None)
    if isinstance(totals, xr.Dataset) or (isinstance(totals, Mapping) and set(totals) <= set(names)):
        fields = {
            field: _of_variable(getattr(margin, field), name, names, f"margin {key!r}")
            for field in OF_THE_TOTALS
        }
        if all(fields[field] is None for field in ("values", "lower", "upper")):
            return None
        if isinstance(margin.values, xr.Dataset) and name in margin.values:
            # The totals keep the bounds of their times.
            fields["values"] = margin.values.drop_vars(
                [
                    key
                    for key in margin.values.data_vars
                    if key != name and key not in _describing(margin.values)
                ]
            )
        return replace(margin, **fields)
    if key in names or len(names) == 1:
        return item if key == name or len(names) == 1 else None
    raise InputError(
        f"Margin {key!r} does not say which of {text.labels(names)} it sums. Pass a Dataset of totals by name; or, for "
        f"totals across variables, give the Margin {keyword('of')}, as in of=lambda d: d.a.sum() + d.b.sum()."
    )
