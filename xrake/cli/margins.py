"""From --margin, and the flags that go with it, to margins."""

from __future__ import annotations

import contextlib
import os
import re
import shlex
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from xarray.groupers import TimeResampler

import xrake
from xrake import InputError
from xrake.cf import references
from xrake.cf.overlap import paired
from xrake.cli import columns, side_tables, uncertainty
from xrake.cli.faults import MEANT, as_numbers
from xrake.cli.sources import POLYGONS, Sources
from xrake.cli.syntax import FREQUENCIES, OF_A_TABLE, commas, find, pairs, selections, split_file, truth
from xrake.errors import warn
from xrake.io import formats
from xrake.labels import text
from xrake.labels.spelling import fold, typed
from xrake.names import listed
from xrake.result import companions

_ARRAYS_OF_A_MARGIN = ("weights", "variance", "covariance", "lower", "upper", "coefficients")

_OF_A_MARGIN = (
    "name",
    "by",
    "how",
    *_ARRAYS_OF_A_MARGIN,
    "units",
    "overlap",
    "split",
    *OF_A_TABLE,
    *uncertainty.OF_A_MARGIN,
)
"""The keys that may follow the array in --margin."""

_ALSO_COLUMNS = {*OF_A_TABLE, *uncertainty.OF_A_MARGIN, "covariance"} - {"select"}
"""After select= or by=, these may go on with its list instead."""

_WEIGHT = re.compile(
    r"n|count|freq(?:uency)?|value|w|pw|\w*(?:wt|wgt)|(?:design|base|sampl\w*|survey|final)?_?weights?"
)
"""The names of columns that hold a row's count or its weight."""


class MarginReader:
    """Reads the margins from some sources."""

    def __init__(self, sources: Sources) -> None:
        self.sources = sources

    def read(self) -> dict[str, xrake.Margin]:
        """Read every --margin, and refuse a grouping that none of them uses."""
        margins = {}
        for number, spec in enumerate(self.sources.flags["margin"]):
            name, margin = self._margin(spec)
            margins[name or f"margin{number}"] = margin
        if len(margins) < len(self.sources.flags["margin"]):
            raise InputError("Two margins have the same name. Change one with --margin FILE,name=NAME.")

        used = {dim for margin in margins.values() for dim in margin.by or ()}
        periods = [dim for dim, _ in self._periods()]
        unused = [dim for dim in (*self.sources.by, *periods) if dim not in used]
        if unused:
            raise InputError(
                f"--by or --period names {text.labels(unused)}, which is a dim or column of no --margin."
            )
        overlapped = {fold(dim) for margin in margins.values() for dim in listed(margin.overlap)}
        if unused := [word for word in commas(self.sources.flags["overlap"]) if fold(word) not in overlapped]:
            raise InputError(
                f"--overlap names {text.labels(unused)}, which is a dim or column of no --margin."
            )
        if self.sources.flags["split"] and not any(margin.split for margin in margins.values()):
            raise InputError("--split needs a --margin with polygons in --by, or with the key coefficients.")
        if self.sources.flags["units"] is not None and not margins:
            raise InputError("--units gives the units of each --margin, and there is none.")
        return margins

    def _margin(self, spec: str) -> tuple[str | None, xrake.Margin]:
        """Read ARRAY[,KEY=VALUE...] as a margin, with its name if it is given one."""
        if not os.path.exists(spec):
            spec = re.sub(r",split(?=,|$)", ",split=true", spec)
            spec = re.sub(r",(cell|zero|plus|standard)-(range|values|minus|error)=", r",\1_\2=", spec)
        source, *settings = re.split(rf",(?=(?:{'|'.join(_OF_A_MARGIN)})=)", spec)
        first_key = re.search(r",(\w+)=", spec)
        if first_key and first_key[1] not in _OF_A_MARGIN and not os.path.exists(source):
            raise InputError(f"--margin has no key {first_key[1]!r}. Its keys are {', '.join(_OF_A_MARGIN)}.")
        given: dict[str, Any] = {"how": self.sources.flags["how"], "units": self.sources.flags["units"]}
        groupings = []
        selected = []
        last = None
        for setting in settings:
            key, word = setting.split("=", 1)
            may_go_on = last in ("select", "by") and key in _ALSO_COLUMNS
            if may_go_on and side_tables.has_labels(
                self.sources, source, key, word if last == "select" else None
            ):
                key, word = str(last), setting
            last = key
            if key == "by":
                groupings.append(word)
            elif key == "select":
                selected.append(word)
            elif key in ("zero_values", "fill", "dims"):
                given.setdefault(key, []).append(word)
            else:
                given[key] = word

        given["select"] = selections("The key select", selected)
        shared = self.sources.by
        own = self.sources.read_by(groupings)
        self.sources.by = shared | own
        name = given.pop("name", None)
        margin = self._read_margin(source, given)
        self.sources.by = shared

        unused = [dim for dim in own if dim not in (margin.by or ())]
        if unused:
            raise InputError(
                f"The key by names {text.labels(unused)}, which is no dim or column of {source}."
            )
        return name, margin

    def _read_margin(self, source: str, given: dict[str, Any]) -> xrake.Margin:
        """Read a margin's values, and the arrays that its keys name."""
        values: xr.DataArray | float
        is_file = os.path.exists(source) or ":" in source
        of_its_table = {key: given[key] for key in OF_A_TABLE if given.get(key)}
        if is_file:
            dataset, variable = self.sources.file(source, "--margin", self.sources.name, of_its_table)
            as_numbers(dataset[variable])
            if formats.to_read(split_file(source)[0]) == "table":
                self._doubt_unused_weights(variable)
            values = dataset[variable]
            self._require_own_totals(source, variable)
        elif of_its_table:
            raise InputError(
                f"The key {next(iter(of_its_table))} is for a margin's own file, and {source} is none."
            )
        else:
            dataset = self.sources.dataset
            values = self.sources.array(source, "--margin")

        def read(word: str, key: str = "variance") -> xr.DataArray | float:
            if key == "covariance" and word not in dataset.variables:
                return self.sources.array(word, "--covariance", "covariance")
            return self.sources.array(word, f"--margin ...,{key}=", beside=dataset)

        arrays: dict[str, Any] = {}
        for key in given.keys() & set(_ARRAYS_OF_A_MARGIN):
            is_self = given[key] == "self"
            arrays[key] = values if is_self else read(given[key], key)
        used = [values, *arrays.values()]
        if published := {key: given[key] for key in uncertainty.OF_A_MARGIN if key in given}:
            if "variance" in arrays:
                raise InputError(
                    f"The keys variance and {next(iter(published))} describe one uncertainty. Drop one."
                )
            arrays["variance"] = uncertainty.variance(published, read)
            used += map(read, uncertainty.arrays_named(published))

        units = next(
            (
                dataset[name]
                for name in dataset
                if is_file and fold(name) == fold(given["units"]) and dataset[name].dtype.kind in "OUT"
            ),
            given["units"],
        )
        dims = getattr(values, "dims", ())
        by = self._groupings(dims)
        path = split_file(source)[0]
        if is_file and formats.to_read(path) == "table":
            self._review_columns(path, dataset, [*used, units], by)

        # Values that serve as a bound are not totals as well.
        is_bound = arrays.get("lower") is values or arrays.get("upper") is values
        totals = _with_edges(values, dataset, is_bound)
        words = {dim: _as_word(labels, self.sources.data) for dim, labels in by.items()}
        has_shares = "coefficients" in arrays or any(map(_has_polygons, by.values()))
        split: Any = self.sources.flags["split"] and has_shares
        if "split" in given:
            split = "land" if given["split"] == "land" else truth(given["split"], "split")
        return xrake.Margin(
            totals,
            by=words,
            how=given["how"],
            units=units,
            overlap=self._overlap(given.get("overlap"), values) or None,
            split=split,
            **arrays,
        )

    def _doubt_unused_weights(self, totals: Hashable) -> None:
        """A table of counts, or a survey with weights, would be taken for rows that each count once."""
        if not self.sources.is_microdata or self.sources.flags["var"] is not None:
            return
        self.sources.read_columns(
            name
            for name in self.sources.unread
            if fold(name) == fold(totals) or _WEIGHT.fullmatch(fold(name))
        )
        if (word := self.sources.flags["weights"]) in self.sources.dataset:
            warn(
                f"--weights says how firmly each row resists a change, and each row still starts at 1. If {word!r} holds "
                f"the design weights, pass --var {shlex.quote(word)} in its place."
            )
            return
        for name, column in self.sources.dataset.items():
            is_like = fold(name) == fold(totals) or _WEIGHT.fullmatch(fold(name))
            if name != self.sources.name and is_like and column.dtype.kind in "iuf":
                warn(
                    f"With no --dims and no --var, each row of {self.sources.path} starts with the weight 1, and "
                    f"its column {name!r} is not used. To rake that column, pass --var {shlex.quote(str(name))}; if "
                    "the rows do count once each, rename it."
                )

    def _require_own_totals(self, source: str, variable: Hashable) -> None:
        """Where --var lists several variables, refuse totals that may be meant for another of them."""
        is_named = split_file(source)[1] is not None
        if (
            self.sources.flags.get("is_one_of_several")
            and not is_named
            and fold(variable) != fold(self.sources.name)
        ):
            raise InputError(
                f"--var lists several variables, but {source} has no totals named {self.sources.name!r}. "
                f"Add them, or to give all the same totals, write --margin {source}:{variable}."
            )

    def _overlap(self, own: str | None, values: xr.DataArray | float) -> list[Hashable]:
        """List the dims on which a margin has its own cells: by its key, or else those of --overlap that it has."""
        dims = (*getattr(values, "dims", ()), *self.sources.data.dims)
        if own is not None:
            words = [] if own == "none" and own not in dims else commas([own])
            return [find(word, dict.fromkeys(dims), "The key overlap", "the margin") for word in words]
        found = []
        for word in commas(self.sources.flags["overlap"]):
            with contextlib.suppress(InputError):
                dim = find(word, dict.fromkeys(dims), "--overlap", "the data")
                paired(dim, self.sources.data, xr.DataArray(values), "the margin")
                found.append(dim)
        return found

    def _review_columns(
        self, path: str, table: xr.Dataset, used: list[xr.DataArray | float], by: Mapping[Hashable, object]
    ) -> None:
        """Warn of the columns of a margin's table that say more of its totals than is used."""
        names = [getattr(array, "name", None) for array in used]
        unused = {name: column for name, column in table.items() if name not in names}
        if not unused or MEANT in table.encoding:
            return
        self.sources.read_columns(self.sources.unread)
        labels = self.sources.labels()
        known_labels = {}
        for name, array in labels.items():
            if name in self.sources.data.coords and array.ndim == 1:
                known_labels[name] = array
            elif array.dtype.kind in "OUS":
                known_labels[name] = self.sources.grouping(array)
        kept = {}
        for dim in table.dims:
            grouping = by.get(dim)
            if isinstance(grouping, xr.DataArray):
                kept[dim] = grouping
            elif dim in self.sources.data.coords or dim in self.sources.data.dims:
                kept[dim] = self.sources.data[dim]
        aggregate = {
            dim: typed(word, self.sources.data.get_index(dim))
            for name, word in self.sources.aggregate_words.items()
            for dim in self.sources.data.dims
            if fold(dim) == fold(name)
        }
        columns.review_unused(path, unused, kept, known_labels, aggregate)

    def _groupings(self, dims: tuple[Hashable, ...]) -> dict[Hashable, xr.DataArray | TimeResampler]:
        """Find how the cells are grouped into each of a margin's dims: by --by, a variable, or --period."""
        by: dict[Hashable, xr.DataArray | TimeResampler] = {
            dim: self.sources.by[dim] for dim in dims if dim in self.sources.by
        }
        for dim in dims:
            is_known = dim in by or dim in self.sources.data.dims or dim in self.sources.data.coords
            if not is_known and dim in self.sources.dataset.data_vars:
                by[dim] = self.sources.grouping(self.sources.dataset[dim])
        for dim, frequency in self._periods():
            if dim in dims:
                by[dim] = _resampler(frequency)
        return by

    def _periods(self) -> Iterator[tuple[Hashable, str]]:
        for word, frequency in pairs("--period", self.sources.flags["period"]):
            yield find(word, self.sources.data.coords, "--period", "the data"), frequency


def _with_edges(
    values: xr.DataArray | float, dataset: xr.Dataset, is_bound: bool
) -> xr.Dataset | xr.DataArray | float | None:
    """Give a margin's totals, in a Dataset if they have CF bounds. A margin that only bounds has none given."""
    if isinstance(values, xr.DataArray) and values.name in dataset.data_vars:
        together = companions.alone(dataset, values.name, references.EDGES)
        if len(together.variables) > len(values.coords) + 1:
            return together.assign({values.name: values.where(False)}) if is_bound else together
    return None if is_bound else values


def _has_polygons(labels: xr.DataArray | TimeResampler) -> bool:
    return POLYGONS in getattr(labels, "encoding", ())


def _as_word(labels: xr.DataArray | TimeResampler, data: xr.DataArray) -> object:
    """Give regions as their polygons, and a part of a time by its name, so that the time's bounds can decide it."""
    if isinstance(labels, xr.DataArray) and _has_polygons(labels):
        return labels.encoding[POLYGONS]
    name = str(getattr(labels, "name", ""))
    coordinate, _, part = name.rpartition(".")
    is_part = coordinate in data.coords and hasattr(getattr(data[coordinate], "dt", None), part)
    return name if is_part else labels


def _resampler(frequency: str) -> TimeResampler:
    """Read a period such as month, monthly or QS-DEC."""
    frequency = FREQUENCIES.get(frequency.removesuffix("ly"), frequency)
    try:
        if pd.tseries.frequencies.to_offset(frequency).n < 1:
            raise ValueError
    except ValueError:
        raise InputError(
            f"--period has the unknown frequency {frequency!r}. Use day, month, year, or a code such as QS-DEC."
        ) from None
    return TimeResampler(frequency)
