"""A table as a Dataset, whose columns are parsed when they are asked for."""

from __future__ import annotations

import re
from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import xarray as xr

from xrake.advice import for_flags, keyword
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.io.tables.cells import Words, as_words, blocks, distinct
from xrake.io.tables.formulas import unescape
from xrake.io.tables.guess.across import REMARKS
from xrake.io.tables.guess.body import NUMBER
from xrake.io.tables.numbers import Parsed, Parser, find_decimal, holds_codes
from xrake.io.tables.places import ROW, VALUE, Labels, Places
from xrake.io.tables.rows import Records
from xrake.io.tables.told import Spelling, Told
from xrake.io.tables.wide import Wide, find_wide
from xrake.io.tables.words import Refuse, read_labels
from xrake.labels import text
from xrake.labels.origin import ORIGIN, Marks, Origin, names_units
from xrake.labels.spelling import fold

_WITHHELD = (":", "..", "...", "?", "missing")
"""Of the words that mean no value, those which say that there is one, but that it is not known."""
_NIL = ("-", "--", "\u2013", "\u2014", "nil", "none")
"""Those which often say that it is 0."""
_ERRORS = "#REF! #DIV/0! #VALUE! #NAME? #NUM! #SPILL! #CALC!".split()
_SAMPLED_ROWS = 500
_SAMPLED_COLUMNS = 40
"""The decimal mark is first sought in so many rows of so many columns."""


class Table:
    """A Dataset, and the way back to the file that it came from.

    The columns in `amounts` are always read as numbers. One that is `used` is no label of a wide table.

    Attributes
    ----------
    columns
        The column of each variable that `load` can add to the `dataset`, but for a wide table's values.
    faults, doubtful
        Why a variable was left as text, though it holds mostly numbers, or a few. That matters only if it is used.
    """

    def __init__(
        self,
        rows: Records,
        told: Told,
        spelling: Spelling,
        amounts: Sequence[str] = (),
        used: Container[str] = (),
    ) -> None:
        self.told = told
        self.spelling = spelling
        self._as_text = {rows.column(name) for name in spelling.text}
        self._amounts = set(map(fold, amounts))
        self.rows = rows = rows.selected(
            {name: labels for name, labels in told.select.items() if not told.is_across(name)},
            told.dims or (),
        )
        in_rows = [dim for dim in told.dims or () if not told.is_across(dim)]
        self.dim_columns = {
            dim: rows.column(dim)
            for dim in in_rows
            if rows.has(dim) or fold(dim) not in map(fold, told.select)
        }
        if len(set(self.dim_columns.values())) < len(in_rows) - len(told.select) or len(set(in_rows)) < len(
            in_rows
        ):
            raise InputError(f"A name is repeated in the dims {text.labels(in_rows)}.")
        others = [name for name in rows.names if name not in self.dim_columns.values()]
        self.wide: Wide | None = None
        if told.wide:
            candidates = [name for name in others if name not in self._as_text]
            aside = {name for name in candidates if name in used or fold(name) in self._amounts}
            self.wide = find_wide(rows, told, spelling, candidates, aside)
            others = [name for name in others if name not in self.wide.taken]
        self.columns = self._names(others)
        self.parser = Parser(spelling, rows.layout.cells.delimiter, lambda: self.decimal)
        self.places = self._places()
        self.dataset = xr.Dataset()
        self.faults: dict[Hashable, InputError] = {}
        self.doubtful: dict[Hashable, InputError] = {}
        self._loaded: set[str] | None = None

    def _names(self, others: list[str]) -> dict[Hashable, str]:
        """A header in another case than `dims` says nothing by its case."""
        is_recased = any(name != dim for dim, name in self.dim_columns.items())
        is_lowered = is_recased and len(set(map(fold, self.rows.names))) == len(self.rows.names)
        columns: dict[Hashable, str] = {
            unescape(name.lower() if is_lowered else name): name for name in others
        }
        if self.wide and VALUE in map(fold, columns):
            raise InputError(
                f"{self.rows.path} has a column {VALUE!r}, which is the name of a wide table's values. Rename it."
            )
        if self.told.dims is None and ROW in columns:
            raise InputError(
                f"The table has a column {ROW!r}, which is the name of microdata's dim. Pass {keyword('dims', ROW)}."
            )
        return columns

    def _places(self) -> Places:
        rows = self.rows
        across = self.wide.labels if self.wide else {}
        labels: dict[Hashable, Labels] = {}
        for dim in self.told.dims or ():
            if dim in self.dim_columns:
                codes, found = self._labels(self.dim_columns[dim])
            elif dim in across:
                refuse = partial(self._refuse_header, across[dim])
                self._refuse_error_cells(across[dim], refuse)
                codes, found = read_labels(
                    across[dim], False, False, self._decimal_of_labels, self.spelling.dayfirst, refuse
                )
            else:
                continue
            labels[dim] = Labels.of(found, self.told.sort, codes)
        if self.told.dims is not None and not labels and not (self.told.select and len(rows) == 1):
            raise InputError(
                f"{keyword('dims')} must name columns of the table ({text.labels(rows.names)}), which has "
                f"{len(rows):,} rows."
            )
        return Places(
            None if self.told.dims is None else labels, across, len(rows), rows.lines, list(self.columns)
        )

    def _refuse_error_cells(self, words: Words, refuse: Refuse) -> None:
        if (
            self.rows.layout.sheet.name
            and (at := pc.index(pc.is_in(words, as_words(_ERRORS)), True).as_py()) >= 0
        ):
            raise refuse(at, "is the error of a formula. Correct it.")

    def _refuse_header(self, words: Words, column: int, fault: str) -> InputError:
        return InputError(f"{self.rows.layout.at(self.rows.layout.top)}: {words[column].as_py()!r} {fault}")

    @cached_property
    def decimal(self) -> str | None:
        """The file's decimal mark, if it is told or shows: in the first rows, or else anywhere."""
        rows = self.rows
        delimiter = rows.layout.cells.delimiter
        if self.spelling.decimal or delimiter is None:
            return self.spelling.decimal or "."
        names = [name for name in self.columns.values() if name not in self._as_text]
        names = [name for name in names if fold(name) in self._amounts or not rows.is_quoted(name)]
        names = (self.wide.names if self.wide else []) + names
        first = (rows.words(name, slice(_SAMPLED_ROWS)) for name in names[:_SAMPLED_COLUMNS])
        return find_decimal(first, self.spelling, delimiter) or find_decimal(
            map(rows.words, names), self.spelling, delimiter
        )

    def _decimal_of_labels(self) -> str:
        return self.decimal or ("," if self.rows.layout.cells.delimiter == ";" else ".")

    def _labels(self, name: str, as_text: bool = False) -> tuple[Array, pd.Series]:
        rows = self.rows
        as_text = as_text or name in self._as_text
        column = rows.encoded(name)
        if not as_text:
            self._refuse_error_cells(
                column.dictionary,
                lambda code, fault: rows.refuse(
                    name, int(np.argmax(column.indices.to_numpy() == code)), fault
                ),
            )
        return read_labels(
            column,
            rows.is_quoted(name),
            as_text,
            self._decimal_of_labels,
            self.spelling.dayfirst,
            partial(rows.refuse, name),
        )

    def as_labels(self, variable: Hashable) -> xr.DataArray:
        """A column as labels, even if it could be numbers: 1.1 and 1.10 are then two."""
        codes, labels = self._labels(self.columns[variable])
        placed = self.places.variables({variable: labels.to_numpy()[codes]}, self._repeats)
        return xr.Dataset(placed, self.places.coords)[variable]

    @property
    def _repeats(self) -> bool:
        return not (self.wide and self.wide.are_numbered)

    def load(
        self,
        names: Iterable[str],
        sparse: bool | None = None,
        are_spare: bool = True,
        only: Container[str] | None = None,
        as_labels: bool = False,
    ) -> None:
        """Add some columns to the dataset. With `only`, no others are read as numbers, and with `as_labels` none is.

        The first call also reads a wide table's values, and settles whether the dataset is `sparse`.
        """
        wanted = set(names) - (self._loaded or set())
        parsed = {}
        columns: dict[Hashable, Array] = {}
        for variable, name in self.columns.items():
            if name in wanted:
                is_text = name in self._as_text or (only is not None and name not in only)
                parsed[variable] = Parsed() if is_text or as_labels else self.parse(name)
                columns[variable] = self._settled(variable, parsed[variable], is_text)
        if self._loaded is None:
            if self.wide:
                parsed[VALUE] = self._parse_across(self.wide.names)
                columns[VALUE] = np.asarray(parsed[VALUE].values)
            self.dataset = self.places.dataset(columns, sparse, columns if are_spare else (), self._repeats)
        else:
            self.dataset = self.dataset.assign(self.places.variables(columns, self._repeats))
        self._loaded = wanted | (self._loaded or set())
        for variable in columns.keys() & self.dataset.data_vars.keys():
            self.dataset.variables[variable].encoding[ORIGIN] = self._origin_of(variable, parsed[variable])

    def parse(self, name: str, rows: Records | None = None) -> Parsed:
        """Read a column as numbers, if it holds them."""
        rows = rows or self.rows
        if (values := rows.numbers(name)) is not None:
            return Parsed(self.parser.with_told_values(values))
        is_required = fold(name) in self._amounts
        words = rows.words(name, as_numbers=True)
        # A program quotes a column of numbers once a word such as Suppressed stands in it.
        told = as_words([*self.spelling.na_values, *self.spelling.zero_values])
        is_quoted = rows.is_quoted(name) and not pc.any(pc.is_in(words, told)).as_py()
        if not is_required and (is_quoted or holds_codes(words)):
            return Parsed()
        return self.parser.parse(words, is_required, lambda _: name)

    def _settled(self, variable: Hashable, parsed: Parsed, as_text: bool) -> Array:
        """The numbers of a column, or else its labels."""
        name = self.columns[variable]
        if parsed.values is not None:
            return parsed.values
        if parsed.fault is not None:
            # The text beside a wide table's values only describes its rows.
            faults = (
                self.doubtful if parsed.is_doubtful or (self.wide and REMARKS.match(name)) else self.faults
            )
            faults[variable] = self.rows.refuse(name, parsed.where, parsed.fault)
        try:
            codes, labels = self._labels(name, as_text)
        except InputError as error:
            self.faults[variable] = error
            codes, labels = self._labels(name, as_text=True)
        return labels.to_numpy()[codes]

    def _parse_across(self, names: list[str]) -> Parsed:
        rows = self.rows
        cells = rows.layout.cells
        columns = [rows.layout.columns[name] for name in names]
        if (typed := cells.numbers(rows.records, columns)) is not None:
            return Parsed(self.parser.with_told_values(typed))
        values = np.empty((len(rows), len(names)))
        whole = Parsed(values)
        are_whole = True
        for span in blocks(len(rows), len(names)):
            part = self.parser.parse(
                cells.words(rows.records[span], columns, as_numbers=True),
                True,
                lambda at: names[at % len(names)],
            )
            if part.values is None:
                row, column = divmod(part.where, len(names))
                raise rows.refuse(names[column], span.start + row, str(part.fault))
            values[span] = part.values.reshape(-1, len(names))
            are_whole &= part.values.dtype.kind == "i"
            start = span.start * len(names)
            whole.flagged = np.append(whole.flagged, start + part.flagged)
            for word, found in part.gaps.items():
                whole.gaps[word] = np.append(whole.gaps.get(word, found[:0]), start + found)
        return replace(whole, values=values.astype(np.int64)) if are_whole else whole

    @cached_property
    def origin(self) -> Origin:
        """What every variable remembers of the table."""
        places = self.places
        layout = self.rows.layout
        labels = {dim: pd.Index(own) for dim, own in places.coords.items()} or {
            dim: pd.RangeIndex(size) for dim, size in places.sizes.items()
        }
        flags = layout.flags and layout.flags + [for_flags(keyword("wide", list(self.told.wide)))] * bool(
            self.told.wide
        )
        return Origin(
            self.rows.path,
            labels,
            order={
                dim: pd.unique(at)
                for dim, at in ({} if places.is_microdata else places.rows() | places.across).items()
            },
            rows=None if places.is_complete else places.of_values(),
            units=dict(self._units()),
            skipped=(*layout.skipped, *(self.wide.skipped if self.wide else ())),
            layout=" ".join(flags),
        )

    def _units(self) -> Iterator[tuple[str, Marks]]:
        """The columns of units or multipliers, unless the caller has named them as text."""
        for name in self.columns.values():
            if names_units(name) and name not in self._as_text and not self.places.is_microdata:
                codes, words = distinct(pc.utf8_trim_whitespace(self.rows.words(name)))
                # Numbers under "units" count houses or goods.
                if fold(name) not in ("unit", "units") or not any(map(NUMBER.fullmatch, words)):
                    yield name, Marks(self.places.rows(), codes, tuple(words))

    def _origin_of(self, variable: Hashable, parsed: Parsed) -> Origin:
        if parsed.values is None:
            return self.origin
        is_across = parsed.values.ndim == 2
        names = self.wide.names if self.wide and is_across else [self.columns[variable]]
        origin = self.origin
        if len(parsed.flagged):
            row, column = divmod(int(parsed.flagged[0]), len(names))
            example = self.rows.words(names[column], slice(row, row + 1))[0].as_py().strip()
            flags = f"the flags of {len(parsed.flagged):,} (as in {example!r}) in {VALUE if is_across else names[0]!r}"
            origin = replace(origin, skipped=(*origin.skipped, flags))

        def marks(gaps: dict[str, Array]) -> Marks | None:
            if not gaps or (self.wide and not is_across):
                return None
            codes = np.arange(len(gaps)).repeat([len(found) for found in gaps.values()])
            return Marks(self.places.of_values(np.concatenate(list(gaps.values()))), codes, tuple(gaps))

        withheld = {
            *_WITHHELD,
            *(word.strip().lower() for word in self.spelling.na_values if not re.match(r"-?\d", word)),
        }
        nil = {
            word: found
            for word, found in parsed.gaps.items()
            if word.lower() in _NIL and word.lower() not in withheld
        }
        if is_across and len(names) > 1 and parsed.values.dtype.kind == "f":
            # A row with no value at all may be a heading.
            is_empty = np.isnan(parsed.values)
            for found in parsed.gaps.values():
                is_empty.ravel()[found] = False
            if (is_heading := is_empty.all(axis=1)).any():
                nil[""] = np.flatnonzero(is_heading.repeat(len(names)))
        of_withheld = marks({word: found for word, found in parsed.gaps.items() if word.lower() in withheld})
        return replace(origin, withheld=of_withheld, nil=marks(nil))
