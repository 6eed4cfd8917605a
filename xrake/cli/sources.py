"""The arrays that a command's flags name, from its input and from other files."""

from __future__ import annotations

import contextlib
import os
import posixpath
import re
import shlex
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrake import InputError, advice
from xrake.cf import crs, references
from xrake.cli import side_tables, uncertainty
from xrake.cli.faults import DOUBTFUL, FAULT, MEANT, as_numbers, with_faults
from xrake.cli.syntax import (
    ARRAYS,
    OF_LABELS,
    Selections,
    commas,
    find,
    names_in,
    pairs,
    selections,
    split_file,
)
from xrake.io import formats
from xrake.io.files import choose_group, list_groups, open_group
from xrake.io.grids import georeference, vectors
from xrake.io.grids.reader import ROOT
from xrake.io.series import Series, first_file, is_pattern
from xrake.io.tables.guess.across import TIME
from xrake.io.tables.places import ROW, VALUE
from xrake.io.tables.rows import Records
from xrake.io.tables.table import Table
from xrake.io.tables.told import Except, Spelling, Told
from xrake.labels import align, text
from xrake.labels.origin import ORIGIN
from xrake.labels.spelling import fold, periods_of, typed
from xrake.names import listed

POLYGONS = "xrake_polygons"
"""The key, in the encoding of the names of some regions, of their GeoDataFrame."""


def _selected(dataset: xr.Dataset, select: Selections, path: str) -> xr.Dataset:
    """Select along the dims of a file of arrays."""
    for word, wanted in select.items():
        dim = find(word, dataset.dims, "--select", path)
        index = dataset.get_index(dim)
        given = wanted.labels if isinstance(wanted, Except) else wanted
        labels = [typed(label, index) for label in listed(given)]
        lacking = [label for label in labels if label not in index]
        if lacking and getattr(wanted, "must_exist", True):
            raise InputError(
                f"--select names {text.labels(lacking)}, but {dim!r} of {path} has {text.labels(index)}."
            )
        chosen = np.flatnonzero(index.isin(labels) != isinstance(wanted, Except))
        dataset = dataset.isel({dim: chosen[0] if isinstance(wanted, str) else chosen}, drop=True)
    return dataset


class Sources:
    """The input file, and the other files that the flags name. They stay open until `stack` closes."""

    def __init__(self, path: str, flags: dict[str, Any], stack: contextlib.ExitStack) -> None:
        self.path = path
        self.flags = flags
        self.stack = stack
        self.chunks = _chunks(flags["chunks"])
        self.batch_words = commas(flags["batch"])
        self.residuals, _, keys = str(flags["residuals"] or "").partition(",")
        self.of_residuals = dict(pairs("--residuals", [keys] if keys else []))
        self.past_words = [self.of_residuals["dim"]] if "dim" in self.of_residuals else []
        self.published = uncertainty.as_keys(flags)
        self.series = Series(path) if is_pattern(path) else None
        self.format = self.series.format if self.series else formats.to_read(path)
        self.is_table = self.format == "table"
        self.group = ROOT
        self.select = selections("--select", flags["select"])
        # What IN leaves out, another file need not have.
        self.shared_select = {
            name: Except(labels.labels, must_exist=False) if isinstance(labels, Except) else labels
            for name, labels in self.select.items()
        }
        self.aggregate_words = dict(
            pairs("--aggregate", [item for item in flags["aggregate"] if item != "none"])
        )
        as_text = commas(flags["text"])
        keys_of_a_file = ("encoding", "delimiter", "decimal", "dayfirst", "na_values", "zero_values")
        self.spelling = Spelling(**{key: flags[key] for key in keys_of_a_file}, text=as_text)
        self.table: Table | None = None
        self.dataset, word = self._open_input()
        self.name = self._variable(self.dataset, word, path, "--var")
        self.data = as_numbers(self.dataset[self.name])
        self.by = self.read_by(flags["by"])

    def read_by(self, items: Iterable[str]) -> dict[Hashable, xr.DataArray]:
        """Read DIM=ARRAY, DIM=time.month or time.month as each cell's label on a dim."""
        named = []
        for item in items:
            head, comma, rest = item.partition(",")
            is_bare = "=" not in head and self.is_part_of_a_time(head)
            named.append(f"{head.rpartition('.')[2]}={head}{comma}{rest}" if is_bare else item)
        by: dict[Hashable, xr.DataArray] = {}
        for dim, word in pairs("--by", named):
            if self.is_part_of_a_time(word):
                by[dim] = self._part_of_a_time(word)
            elif word not in self.dataset.variables and vectors.is_vector(split_file(word)[0]):
                frame = vectors.read_polygons(*split_file(word), dim)
                by[dim] = xr.DataArray(frame[dim].to_numpy(), dims=dim)
                by[dim].encoding[POLYGONS] = frame
            else:
                by[dim] = self.grouping(self.array(word, "--by", dim))
        return by

    def dim(self, word: str, flag: str) -> Hashable:
        return find(word, self.data.dims, flag, "the data")

    def is_part_of_a_time(self, word: str) -> bool:
        """Say whether a word is such as time.month, and so neither a variable nor a file."""
        coordinate, _, part = word.rpartition(".")
        is_taken = word in self.dataset.variables or os.path.exists(word)
        return not is_taken and part.isidentifier() and fold(coordinate) in map(fold, self.data.coords)

    def _part_of_a_time(self, word: str) -> xr.DataArray:
        """Give the labels that a word such as time.month means, with that word as their name."""
        written, _, part = word.rpartition(".")
        coordinate = find(written, self.data.coords, "--by", "the data")
        name = f"{coordinate}.{part}"
        try:
            times = self.data[coordinate]
            if times.dtype.kind in "OU" and (periods := periods_of(times.to_index())) is not None:
                return getattr(times.copy(data=periods.to_timestamp()).dt, part).rename(name)
            return self.data[name].rename(name)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(
                f"--by {word}: there is no such file, and {part!r} is no part of the labels of {coordinate!r}. "
                "Times have year, season, quarter, month, day, dayofyear and hour."
            ) from None

    def _open_arrays(self, path: str, word: str | None, prefix: str) -> tuple[xr.Dataset, str | None, str]:
        """Open the group of the variable [GROUP/]VAR, and give its bare name and the group. An error shows `prefix`."""
        groups = list_groups(path)
        named, name = posixpath.split(word or "")
        holding = {group: names for group, names in groups.items() if fold(name) in map(fold, names)}
        choices = holding if holding and not named else groups
        group = choose_group(path, choices, named or None)
        if group is None:
            first, names = next(iter(choices.items()))
            raise InputError(
                f"{path} has variables in the groups {text.labels(choices)}. "
                f"Name one: {prefix}{first}/{name if holding else names[0]}"
            )
        return self.stack.enter_context(open_group(path, group)), name or None, group

    def _open_part(self, path: str) -> xr.Dataset:
        """Open one of many files as one chunk, in the group of the first."""
        choose_group(path, list_groups(path), self.group)
        return self.stack.enter_context(open_group(path, self.group, chunks=-1))

    def _open_input(self) -> tuple[xr.Dataset, str | None]:
        """Open the input as a table or as arrays, in chunks if the flags ask. Also give the word for its variable."""
        word = self.flags["var"]
        dims = commas(self.flags["dims"])
        if self.is_table:
            dataset, word = self._open_table(dims, word)
        else:
            dataset, word, self.group = self._open_arrays(first_file(self.path), word, "--var ")
            if self.series:
                formats.optional("dask", "An IN of many files", "dask")
                dataset = self.series.open(self._open_part, self.stack)
            for dim in dims:
                find(dim, dataset.dims, "--dims", self.path)
            for name in ("wide", "absent", "cell_range", "fill", "sections"):
                if self.flags[name]:
                    raise InputError(
                        f"{advice.flag(name)} is for tables, and {self.path} is {self.format}. Drop it."
                    )
            dataset = _selected(dataset, self.select, self.path)
        if self.chunks is None:
            return dataset, word
        if isinstance(self.chunks, dict):
            for dim in self.chunks:
                find(dim, dataset.dims, "--chunks", self.path)
        return self._chunked(dataset), word

    def _open_table(self, dims: list[str], word: str | None) -> tuple[xr.Dataset, str | None]:
        """Without `dims` the table is microdata, and without a `word` each of its rows starts with the weight 1."""
        flags = self.flags
        if not dims and not flags["margin"]:
            raise InputError(
                f"{self.path} is not netCDF, Zarr or GeoTIFF. For a table, name its label columns: "
                "--dims cause,race,county. For microdata, give the totals with --margin."
            )
        if dims and flags["draws"] and fold(flags["draws"]) not in map(fold, dims):
            dims.append(flags["draws"])
        wide = names_in(flags["wide"], dims)
        if wide:
            if word is not None and fold(word) != VALUE:
                raise InputError(
                    f"With --wide, the columns across the header are raked together. Drop --var; to rake only "
                    f"that column, pass --select {shlex.quote(f'{wide[-1]}={word}')}."
                )
            word = VALUE
        self.dims = dims
        told = Told(
            dims or None,
            wide,
            self.select,
            flags["cell_range"],
            commas(flags["fill"]),
            flags["sections"],
            flags["sort"],
            totals=self.aggregate_words,
            draws=flags["draws"],
        )
        rows = Records.read(self.path, told, self.spelling)
        named = self._named(rows.names)
        arrays = set(map(fold, self._arrays_named()))
        amounts = {name for name in rows.names if fold(name) in arrays}
        self.table = table = Table(rows, told, self.spelling, [word] if word else [], amounts)
        is_open = bool(dims) if word is None else not wide and not rows.has(word)
        table.load(table.columns.values() if is_open else named)
        dataset = with_faults(table)
        if not dims and word is None:
            word = next(name for name in ("weight", "xrake_weight") if name not in table.columns)
            dataset = dataset.assign(
                {word: xr.Variable(ROW, np.ones(len(table.rows)), encoding={ORIGIN: table.origin})}
            )
        return dataset, word

    def _arrays_named(self) -> list[str]:
        named = commas(self.flags[key] for key in (*ARRAYS, "missing", "same") if self.flags[key])
        return named + uncertainty.arrays_named(self.published)

    def _named(self, columns: Iterable[str]) -> list[str]:
        """The columns whose names stand among the flags. Only those are parsed, until another table names more."""
        words = [
            item
            for key, value in self.flags.items()
            if key != "loss"
            for item in listed(value)
            if isinstance(item, str)
        ]
        parts = {
            fold(part)
            for word in words
            for part in (word, *re.split(r"[,=:!]", word), *re.split(r"[,=:!.]", word))
        }
        # A name may itself hold one of those marks.
        return [
            name
            for name in columns
            if fold(name) in parts or (re.search(r"[,=:!]", name) and fold(name) in fold(" ".join(words)))
        ]

    @property
    def unread(self) -> list[Hashable]:
        """The variables of IN that have not been parsed."""
        return [name for name in self.table.columns if name not in self.dataset] if self.table else []

    def read_columns(self, names: Iterable[object]) -> None:
        """Parse those of these variables that IN has."""
        wanted = set(map(fold, names))
        if self.table is not None and (added := [name for name in self.unread if fold(name) in wanted]):
            self.table.load(self.table.columns[name] for name in added)
            new = with_faults(self.table)
            new = new[[name for name in added if name in new]]
            self.dataset = self.dataset.assign((new if self.chunks is None else self._chunked(new)).data_vars)

    @property
    def is_microdata(self) -> bool:
        return self.is_table and not self.dims

    def _chunked(self, dataset: xr.Dataset) -> xr.Dataset:
        """Chunk the dense numeric variables, and leave the others as they are."""
        formats.optional("dask", "--chunks", "dask")
        chunks = self.chunks
        if isinstance(chunks, dict):
            chunks = {dim: size for dim, size in chunks.items() if dim in dataset.dims}
        numeric = [
            name
            for name, array in dataset.items()
            if array.dtype.kind in "iuf" and not align.is_sparse(array)
        ]
        chunked = dataset.chunk(chunks)
        return dataset.assign({name: chunked.variables[name] for name in numeric})

    def labels_on(self, dim: Hashable, sources: Mapping[Hashable, xr.DataArray]) -> xr.DataArray:
        """The input's labels on a dim of another table."""
        is_column = dim in self.dataset.data_vars and dim not in self.by
        return self.grouping(sources[dim]) if is_column else sources[dim]

    def _variable(
        self, dataset: xr.Dataset, word: str | None, path: str, flag: str, guess: Hashable = None
    ) -> Hashable:
        """Choose the variable that `word` names, or else the one called `guess`, or else the only one."""
        if word is not None:
            return find(word, dataset.variables, flag, path)

        # These only describe other variables. For another flag, a cell measure may be the one that is meant.
        keys = references.ATTRIBUTES if flag in ("--var", "--margin") else (*references.EDGES, "grid_mapping")
        auxiliary = set()
        for variable in dataset.variables.values():
            auxiliary.update(references.named_by(variable, keys))
        wants_labels = flag in OF_LABELS
        names = []
        for name, array in dataset.items():
            if name not in auxiliary and (
                wants_labels or array.dtype.kind in "iuf" or FAULT in array.encoding
            ):
                names.append(name)
        names = names or [name for name, array in dataset.items() if DOUBTFUL in array.encoding]

        searched = list(dataset.variables) if wants_labels else names
        guessed = [name for name in searched if fold(name) == fold(guess)]
        names = guessed or names
        if len(names) == 1:
            return names[0]

        if not names:
            example = flag
        elif flag == "--var":
            example = f"--var {shlex.quote(str(names[0]))}"
        else:
            example = f"{flag} {path}:{names[0]}"
        if sum(bool(TIME.fullmatch(str(name))) for name in names) > 1 and flag == "--var":
            example += "; or, to rake them all, add year to --dims and pass --wide year"
        elif len(names) > 1 and flag == "--var" and self.is_table:
            example += (
                "; or, if they are the labels of a dim, add a name for it to --dims and pass that to --wide"
            )
        raise InputError(
            f"{path} has the numeric variables {text.labels(names) or '(none)'}. Name one: {example}."
        )

    def labels(self) -> dict[Hashable, xr.DataArray]:
        """Everything whose labels a column of another table may hold."""
        groups = {
            name: array
            for name, array in self.dataset.items()
            if name != self.name and self._is_grouping(array)
        }
        return {**groups, **self.data.coords, **self.by}

    def _is_grouping(self, array: xr.DataArray) -> bool:
        """Say whether a variable of the input could give the cells' labels in some grouping."""
        used_as_numbers = [self.flags[key] for key in (*ARRAYS, "missing")]
        used_as_numbers += (self.flags["measure"] or "").split(",")
        used_as_numbers += uncertainty.arrays_named(self.published)
        return set(array.dims) <= set(self.data.dims) and array.name not in used_as_numbers

    def grouping(self, array: xr.DataArray | float) -> xr.DataArray:
        """A table repeats a county's state on every row; keep only the dims along which it varies."""
        if not isinstance(array, xr.DataArray):
            raise InputError(f"--by takes NAME=VAR or NAME=FILE[:VAR], not the number {array}.")
        if self.table is None or align.is_sparse(array):
            return array
        if (
            array.dtype.kind == "f"
            and array.name in self.table.columns
            and array.name in self.dataset
            and array.equals(self.dataset[array.name])
        ):
            # As numbers, the labels 1.1 and 1.10 would be one.
            array = self.table.as_labels(array.name)
        array = array.compute()
        for dim in array.dims:
            first_given = array.notnull().argmax(str(dim))
            first = array.isel({dim: first_given}, drop=True).drop_vars([dim], errors="ignore")
            if array.ndim > 1 and ((array == first) | array.isnull()).all():
                array = first
        return array

    def cell_labels(self, word: str, flag: str) -> xr.DataArray | Hashable:
        """Read the labels that a flag names: a dim by its name, a part of a time, a variable, or FILE[:VAR]."""
        if fold(word) in map(fold, self.data.dims):
            return find(word, self.data.dims, flag, "the data")
        if self.is_part_of_a_time(word):
            return self._part_of_a_time(word).rename(word.rpartition(".")[2])
        labels = self.array(word, flag)
        if not isinstance(labels, xr.DataArray):
            raise InputError(f"{flag} takes labels, as VAR or FILE[:VAR], not the number {word}.")
        return self.grouping(labels)

    def array(
        self, word: str, flag: str, guess: Hashable = None, beside: xr.Dataset | None = None
    ) -> xr.DataArray | float:
        """A number, a variable of the input (or of `beside`), or FILE[:VAR]."""
        for dataset in (beside, self.dataset):
            if dataset is not None and any(fold(word) == fold(name) for name in dataset.variables):
                name = find(word, dataset.variables, flag, "the file")
                break
        else:
            with contextlib.suppress(ValueError):
                return float(word)
            dataset, name = self.file(word, flag, guess)
        return dataset[name] if flag in OF_LABELS else as_numbers(dataset[name])

    def file(
        self, word: str, flag: str, guess: Hashable, keys: Mapping[str, Any] | None = None
    ) -> tuple[xr.Dataset, Hashable]:
        """Open FILE[:VAR], and return its contents with the name of the variable. `keys` are those of a margin."""
        path, name = split_file(word)
        keys = dict(keys or {})
        select = keys.get("select")
        if not os.path.isfile(path) and not os.path.isdir(path):
            raise InputError(
                f"{flag} {word}: there is no such file, and {self.path} has only "
                f"{text.labels([*self.dataset, *self.unread])}."
            )
        kind = formats.to_read(path)
        if kind != "table":
            if of_tables := [key for key in keys if key != "select"]:
                raise InputError(f"The key {of_tables[0]} is for tables, and {path} is {kind}. Drop it.")
            prefix = f"{flag} {guess}={path}:" if flag == "--by" else f"{flag} {path}:"
            dataset, name, _ = self._open_arrays(path, name, prefix)
            shared = {
                word: labels
                for word, labels in self.shared_select.items()
                if fold(word) in map(fold, dataset.dims)
            }
            dataset = _selected(dataset, shared | (select or {}), path)
            if (
                (mapping := crs.mapping_name(dataset)) is not None
                and not dataset[mapping].ndim
                and mapping != name
            ):
                dataset = dataset.set_coords([mapping])
            self.read_columns(dataset.dims)
            if "GeoTIFF" in (kind, self.format):
                dataset = georeference.on_the_axes_of(dataset, self.data)
            if flag == "--margin":
                dataset = side_tables.with_periods(self, dataset)
            if self.chunks is not None and flag != "--margin":
                dataset = self._chunked(dataset)
        else:
            dataset = side_tables.read(self, path, name, flag, guess, keys)
        return dataset, self._variable(dataset, name or dataset.encoding.get(MEANT), path, flag, guess)


def _chunks(items: tuple[str, ...]) -> Any:
    """Turn --chunks into what `Dataset.chunk` takes, or None if it was not given."""
    if not items:
        return None
    if items == ("auto",):
        return "auto"
    found = dict(pairs("--chunks", items))
    if not all(re.fullmatch(r"-1|[1-9]\d*|auto", size) for size in found.values()):
        raise InputError(f"--chunks takes auto or whole lengths, as in time=365, not {','.join(items)}.")
    return {dim: size if size == "auto" else int(size) for dim, size in found.items()}
