"""Many files of arrays as one lazy Dataset: one after another along a dim, or side by side by their names."""

from __future__ import annotations

import contextlib
import glob
import itertools
import os
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrake.cf import crs, references, units
from xrake.cf.horizontal import kind_of
from xrake.errors import InputError
from xrake.io import formats
from xrake.labels import align, text

_NAME = re.compile(r"\{([^\W\d]\w*)\}")
_OPEN_FILES = 8
"""Each open netCDF file holds caches, so xarray keeps only so many open."""


def is_pattern(word: str) -> bool:
    return not os.path.exists(word) and ("*" in word or bool(_NAME.search(word)))


def first_file(word: str) -> str:
    """A path, or the first that it matches."""
    return Series(word).parts[0].path if is_pattern(word) else word


@dataclass
class Part:
    """One file, the `labels` in its name, and its `place` in the whole."""

    path: str
    labels: dict[str, object]
    place: dict[Hashable, int | slice] = field(default_factory=dict)

    def of(self, whole: xr.Variable, dims: tuple[Hashable, ...]) -> xr.Variable:
        """Take this file's part of a variable, which has these dims there."""
        part = whole.isel(self.place, missing_dims="ignore")
        return part.squeeze([dim for dim in part.dims if dim not in dims]).transpose(
            *dims, missing_dims="ignore"
        )


class Series:
    """The files that a pattern with ``*`` or ``{name}`` matches."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern = os.path.expanduser(pattern)
        pieces = re.split(r"(\*+|\{[^\W\d]\w*\})", pattern)
        self.names = list(dict.fromkeys(_NAME.findall(pattern)))
        self.root = os.path.dirname(pieces[0])
        expression = ""
        for number, piece in enumerate(pieces):
            name = piece[1:-1]
            if number % 2 == 0:
                expression += re.escape(piece)
            elif piece[0] == "*":
                expression += "[^/]*"
            else:
                expression += f"(?P={name})" if f"(?P<{name}>" in expression else f"(?P<{name}>[^/]+?)"
        paths = sorted(
            glob.glob("".join("*" if n % 2 else glob.escape(piece) for n, piece in enumerate(pieces)))
        )
        found = {path: match.groupdict() for path in paths if (match := re.fullmatch(expression, path))}
        if not found:
            raise InputError(f"No file matches {pattern}.")
        typed = {name: _typed([labels[name] for labels in found.values()]) for name in self.names}
        self.parts = [
            Part(path, {name: typed[name][at] for name in self.names}) for at, path in enumerate(found)
        ]
        self.format = formats.to_read(self.parts[0].path)
        for part in self.parts:
            if (kind := formats.to_read(part.path)) != self.format or kind == "table":
                raise InputError(
                    f"{pattern} must match files of arrays in one format, but {part.path} is a {kind} file."
                )

    @property
    def relative_paths(self) -> list[Path]:
        return [Path(os.path.relpath(part.path, self.root or ".")) for part in self.parts]

    def open(self, open_one: Callable[[str], xr.Dataset], stack: contextlib.ExitStack) -> xr.Dataset:
        """Join the files, and note the place of each."""
        stack.enter_context(xr.set_options(file_cache_maxsize=_OPEN_FILES))
        datasets = _with_a_time_dim([open_one(part.path) for part in self.parts])
        first = datasets[0]
        along = self._joined_dim(datasets)
        for part, dataset in zip(self.parts[1:], datasets[1:], strict=True):
            if fault := _disagreement(first, dataset, along):
                raise InputError(
                    f"{self.parts[0].path} and {part.path} differ in {fault}. Bring them to one, or rake them apart."
                )

        table = pd.DataFrame(
            [part.labels for part in self.parts], columns=self.names, index=range(len(datasets))
        )
        starts = pd.Series(
            [0 if along is None else dataset.get_index(along).min() for dataset in datasets], dtype=object
        )
        # A name that only repeats what the files hold, such as their year, is no dim of its own.
        own = [name for name in self.names if name not in first.variables and name not in first.dims]
        new = [name for name in own if along is None or (table[name].groupby(starts).nunique() > 1).any()]
        labels = {name: pd.Index(sorted(set(table[name]))) for name in new}
        rows = []
        for key in itertools.product(*labels.values()):
            chosen = sorted(
                [at for at, part in enumerate(self.parts) if tuple(map(part.labels.get, new)) == key],
                key=starts.__getitem__,
            )
            place = {name: labels[name].get_loc(label) for name, label in zip(new, key, strict=True)}
            rows.append(
                self._one_after_another(datasets, chosen, along, dict(zip(new, key, strict=True)), place, own)
            )
            if along is not None and not rows[-1].get_index(along).equals(rows[0].get_index(along)):
                raise InputError(
                    f"The files of {text.place(dict(zip(new, key, strict=True)))}, such as "
                    f"{self.parts[chosen[0]].path}, have "
                    f"other labels on {along!r} than the first: {text.labels(rows[-1].get_index(along))}. Add "
                    "those that are lacking."
                )
        for name in reversed(new):
            count = len(labels[name])
            dim = xr.DataArray(labels[name].to_numpy(), dims=name, name=name)
            rows = [
                _joined(rows[at : at + count], dim, _own_variables(first))
                for at in range(0, len(rows), count)
            ]
        rows[0].encoding = first.encoding
        return rows[0]

    def _joined_dim(self, datasets: list[xr.Dataset]) -> Hashable | None:
        """The one dim, which is no axis of the map, along which the files have other labels."""
        first = datasets[0]
        differing = [
            dim
            for dim, index in first.indexes.items()
            if not kind_of(first, dim)
            and any(dim in other.indexes and not index.equals(other.indexes[dim]) for other in datasets)
        ]
        return next(
            (dim for dim in differing if align.calendar(first.get_index(dim))), next(iter(differing), None)
        )

    def _one_after_another(
        self,
        datasets: list[xr.Dataset],
        chosen: list[int],
        along: Hashable | None,
        key: dict[Any, object],
        place: dict[Hashable, int | slice],
        names: list[str],
    ) -> xr.Dataset:
        if not chosen:
            raise InputError(
                f"{self.pattern} matches no file for {text.place(key)}. Add it, or narrow the pattern."
            )
        parts = [self.parts[number] for number in chosen]
        own = [datasets[number] for number in chosen]
        if along is None:
            if len(parts) > 1:
                raise InputError(
                    f"{parts[0].path} and {parts[1].path} repeat the same times and labels. Remove one; or, to tell them "
                    "apart by their names, write {name} in place of *."
                )
            parts[0].place = place
            return own[0]
        ends = np.cumsum([dataset.sizes[along] for dataset in own])
        for part, dataset, end in zip(parts, own, ends.tolist(), strict=True):
            part.place = place | {along: slice(end - dataset.sizes[along], end)}
        varying = [
            name
            for name in _own_variables(own[0])
            if along in own[0][name].dims
            or not all(own[0].variables[name].equals(other.variables[name]) for other in own[1:])
        ]
        whole = _joined(own, along, varying)
        index = whole.get_index(along)
        if index.has_duplicates:
            label = index[index.duplicated()][0]
            paths = [parts[at].path for at in np.searchsorted(ends, np.flatnonzero(index == label), "right")]
            raise InputError(
                f"{' and '.join(dict.fromkeys(paths))} repeat {along}={text.label(label)}. Remove it from one."
            )
        lengths = np.diff(ends, prepend=0)
        return whole.assign_coords(
            {
                name: (along, np.repeat([part.labels[name] for part in parts], lengths))
                for name in names
                if name not in key
            }
        )


def _typed(words: list[str]) -> list[object]:
    return (
        list(map(int, words))
        if all(re.fullmatch(r"0|[1-9]\d{0,17}", word) for word in words)
        else list(words)
    )


def _with_a_time_dim(datasets: list[xr.Dataset]) -> list[xr.Dataset]:
    """A file of one step may have its time as a scalar, or beside a dim that only counts its records."""
    first = datasets[0]
    differing = [
        name
        for name, coord in first.coords.items()
        if coord.ndim <= 1
        and not kind_of(first, name)
        and all(name in other.coords for other in datasets)
        and not all(coord.variable.equals(other.variables[name]) for other in datasets)
    ]
    times = [name for name in differing if first[name].dtype.kind in "MO" and hasattr(first[name], "dt")]
    scalars = [name for name in (*times, *differing) if not first[name].ndim]
    if any(name in first.dims for name in differing):
        name = None
    else:
        name = next(iter(["time"] if "time" in differing else [*times, *scalars]), None)
    if name is not None and first[name].ndim:
        return [own.assign_coords({first[name].dims[0]: own[name].variable.compute()}) for own in datasets]
    return [_along(dataset, name or "time") for dataset in datasets]


def _along(dataset: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Make a dim of a scalar coordinate."""
    if name not in dataset.coords or dataset[name].ndim:
        return dataset
    names = [*_own_variables(dataset), *references.named_by(dataset[name], references.EDGES)]
    grown = dataset[[other for other in names if other in dataset.data_vars]].expand_dims(name)
    return dataset.drop_vars([name, *grown.data_vars]).assign(grown.data_vars)


def _own_variables(dataset: xr.Dataset) -> list[Hashable]:
    """Those that do not merely describe the grid."""
    describing = {name for variable in dataset.variables.values() for name in references.named_by(variable)}
    return [name for name in dataset.data_vars if name not in describing]


def _joined(datasets: list[xr.Dataset], dim: Hashable | xr.DataArray, names: list[Hashable]) -> xr.Dataset:
    """Joining keeps the first file's encoding, whose packing is not that of the others."""
    if isinstance(dim, Hashable):
        names = list(
            dict.fromkeys(
                [*names, *(name for name in datasets[0].data_vars if dim in datasets[0][name].dims)]
            )
        )
    whole = xr.concat(datasets, dim, data_vars=names, coords="minimal", compat="override", join="override")
    for name in whole.variables.keys() & datasets[0].variables.keys():
        kept = datasets[0].variables[name].encoding
        whole.variables[name].encoding = {
            key: kept[key] for key in kept if key != "source" or name not in names
        }
    return whole


def _disagreement(first: xr.Dataset, other: xr.Dataset, along: Hashable | None) -> str | None:
    if lacking := first.variables.keys() ^ other.variables.keys():
        return f"their variables: only one has {text.labels(sorted(lacking, key=str))}"
    if crs.if_readable(first) != crs.if_readable(other):
        return "the reference system of their grids"
    own = _own_variables(first)
    for name, ours in first.variables.items():
        theirs = other.variables[name]
        sizes = [
            {dim: size for dim, size in variable.sizes.items() if dim != along} for variable in (ours, theirs)
        ]
        if sizes[0] != sizes[1] or ours.dims != theirs.dims:
            return f"their grids: {name!r} is over {dict(ours.sizes)} in one, and {dict(theirs.sizes)} in the other"
        spelled = [str(variable.attrs.get("units", "")) for variable in (ours, theirs)]
        if units.parse(spelled[0]) != units.parse(spelled[1]):
            return f"the units of {name!r}: {spelled[0]!r} and {spelled[1]!r}"
        named = [variable.attrs.get("standard_name") for variable in (ours, theirs)]
        if None not in named and named[0] != named[1]:
            return f"the standard name of {name!r}: {named[0]!r} and {named[1]!r}"
        if name in first.indexes:
            calendars = [align.calendar(variable.to_index()) for variable in (ours, theirs)]
            if calendars[0] != calendars[1]:
                return f"the calendar of {name!r}: {calendars[0]} and {calendars[1]}"
        if name not in own and along not in ours.dims and ours.ndim and not ours.equals(theirs):
            return f"their grids: in the values of {name!r}"
    return None
