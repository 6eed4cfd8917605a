"""The rows of a table with their labels: unpacked, under their sections, filled down, and selected."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xrake.advice import argument, keyword
from xrake.core.arrays import Array
from xrake.errors import InputError, warn
from xrake.io.tables.cells import Words, blocks, distinct, is_blank, literal
from xrake.io.tables.layout import TableLayout, lay_out
from xrake.io.tables.told import SHEET, Except, Spelling, Told
from xrake.labels import text
from xrake.labels.axes import is_name_of_a_total
from xrake.labels.spelling import fold


@dataclass(frozen=True)
class Records:
    """Some `records` of a layout.

    Attributes
    ----------
    names
        The columns that are left, in the file's order.
    made
        The words of those that do not stand so in the file.
    """

    layout: TableLayout
    records: Array
    names: list[str]
    made: Mapping[str, Words] = field(default_factory=dict)

    @staticmethod
    def read(path: str | os.PathLike[str], told: Told, spelling: Spelling) -> Records:
        layout = lay_out(path, told, spelling)
        rows = Records.all_of(layout)
        if told.sections is not None:
            rows = _under_sections(rows, told)
        for name in told.fill:
            rows = rows.with_column(rows.column(name), _filled_down(rows.words(rows.column(name))))
        return _with_totals(rows, told.totals)

    @staticmethod
    def all_of(layout: TableLayout) -> Records:
        return _unpacked(Records(layout, layout.records, list(layout.columns)))

    def __len__(self) -> int:
        return len(self.records)

    @property
    def path(self) -> str:
        return self.layout.path

    def words(self, name: str, span: slice = slice(None), as_numbers: bool = False) -> Words:
        if name in self.made:
            return self.made[name][span]
        return self.layout.cells.words(self.records[span], [self.layout.columns[name]], as_numbers)

    def encoded(self, name: str) -> pa.DictionaryArray:
        if name in self.made:
            return self.made[name].dictionary_encode()
        return self.layout.cells.encoded(self.records, self.layout.columns[name])

    def numbers(self, name: str) -> Array | None:
        """A column that the file itself types as numbers."""
        values = (
            None
            if name in self.made
            else self.layout.cells.numbers(self.records, [self.layout.columns[name]])
        )
        return None if values is None else values[:, 0]

    def is_quoted(self, name: str) -> bool:
        return self.layout.columns.get(name) in self.layout.quoted

    def with_column(self, name: str, words: Words) -> Records:
        return replace(
            self,
            names=self.names if name in self.names else [name, *self.names],
            made={**self.made, name: words},
        )

    def where(self, is_kept: Array) -> Records:
        return replace(
            self,
            records=self.records[is_kept],
            made={name: words.filter(is_kept) for name, words in self.made.items()},
        )

    def lines(self, rows: Array) -> str:
        return self.layout.lines(self.records[rows])

    def refuse(self, name: str, row: int, fault: str) -> InputError:
        """Make the error for one field, with its line and column."""
        word = self.words(name, slice(row, row + 1))[0].as_py()
        return InputError(f"{self.layout.at(self.records[row])}, column {name!r}: {word!r} {fault}")

    def require_distinct(self, names: Sequence[str]) -> None:
        """Refuse columns that share their name with another in the file."""
        layout = self.layout
        if repeated := [layout.repeated[name] for name in names if name in layout.repeated]:
            raise InputError(
                f"{layout.at(layout.top)}: the column {repeated[0]!r} is repeated. Rename it; or, if the header has "
                f"several lines, pass {keyword('wide')} with a dim for each."
            )

    def column(self, wanted: str) -> str:
        """Find the one column with this name, in another case if there is no exact match."""
        self.require_distinct(
            [name for name, own in self.layout.repeated.items() if fold(own) == fold(wanted)]
        )
        found = (
            [wanted] if wanted in self.names else [name for name in self.names if fold(name) == fold(wanted)]
        )
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} columns named {wanted!r}. Its columns are {self.names[:40]}."
            )
        return found[0]

    def has(self, name: object) -> bool:
        return fold(name) in map(fold, self.names)

    def selected(self, select: Mapping[str, object], dims: Sequence[str]) -> Records:
        """Keep the rows with these labels. A column is dropped, unless it is a dim that is left with a list of them."""
        if self.layout.sheet.name and not self.has(SHEET):
            select = {name: labels for name, labels in select.items() if name != SHEET}
        if not select:
            return self
        is_kept = np.ones(len(self), bool)
        dropped = []
        for name, wanted in select.items():
            column = self.column(name)
            is_kept &= chosen(self.words(column), wanted, f"the column {column!r} of {self.path}")
            dropped += [column] * (not is_a_list(wanted) or fold(name) not in map(fold, dims))
        if not is_kept.any():
            raise InputError(f"{argument('select')} leaves no row of {self.path}.")
        return replace(self.where(is_kept), names=[name for name in self.names if name not in dropped])


def is_a_list(wanted: object) -> bool:
    return isinstance(wanted, list | tuple | set | range | np.ndarray | pd.Index | Except)


def named_in(wanted: object) -> list[object]:
    given = wanted.labels if isinstance(wanted, Except) else wanted
    return list(given) if is_a_list(given) else [given]  # type: ignore[call-overload]


def chosen(words: Words, wanted: object, place: str) -> Array:
    """Mark the words that a selection keeps."""
    codes, typed = distinct(words)
    is_chosen = np.zeros(len(typed), bool)
    for label in named_in(wanted):
        is_this = _are(typed, label)
        if not is_this.any() and getattr(wanted, "must_exist", True):
            raise InputError(f"{argument('select')} names {label!r}, but {place} holds {text.labels(typed)}.")
        is_chosen |= is_this
    return is_chosen[codes] != isinstance(wanted, Except)


def _are(typed: Sequence[str], label: object) -> Array:
    """Mark the words that spell a label: exactly, or else as the same number, or else in another case."""
    words = pd.Series([" ".join(word.split()) for word in typed], dtype=object)
    word = " ".join((text.label(label) if hasattr(label, "strftime") else str(label)).split())
    matches = [
        words == word,
        pd.to_numeric(words, errors="coerce") == pd.to_numeric(word, errors="coerce"),
        words.map(fold) == fold(word),
    ]
    return next((found for found in matches if found.any()), matches[0]).to_numpy(bool)


def _unpacked(rows: Records) -> Records:
    r"""Split a column such as "sex,geo\time" at its commas."""
    packed = next((names for names in rows.layout.header.names if len(names) > 1), None)
    if packed is None:
        return rows
    rows.require_distinct([name for name, own in rows.layout.repeated.items() if own in packed])
    parts = pc.split_pattern(rows.words(packed[0]), ",")
    is_wrong = pc.list_value_length(parts).to_numpy() != len(packed)
    if is_wrong.any():
        raise rows.refuse(
            packed[0],
            int(is_wrong.argmax()),
            f"does not hold one label for each of {text.labels(packed)}. Correct it.",
        )
    return replace(rows, made={name: pc.list_element(parts, number) for number, name in enumerate(packed)})


def _filled_down(words: Words) -> Words:
    return words.take(np.maximum.accumulate(np.where(is_blank(words), 0, np.arange(len(words)))))


def _under_sections(rows: Records, told: Told) -> Records:
    """A heading is a row whose first filled cell is its only one, or whose only filled cells are labels."""
    dim = str(told.sections)
    if rows.has(dim):
        raise InputError(
            f"{rows.path} has a column {dim!r} already. Drop {keyword('sections')}, or pass {keyword('fill', [dim])}."
        )
    cells = rows.layout.cells
    columns = np.unique(list(rows.layout.columns.values()))
    labels = [rows.layout.columns[name] for name in rows.names if fold(name) in told.sought]
    is_stub = columns <= max(labels, default=columns[0])
    is_filled = np.concatenate(
        [~is_blank(cells.words(rows.records[span], columns)) for span in blocks(len(rows), len(columns))]
    ).reshape(len(rows), -1)
    is_heading = is_filled[:, ~is_stub].sum(axis=1) == 0
    if not is_heading.any():
        raise InputError(
            f"{keyword('sections', dim)} finds no row of {rows.path} with a label and no values. Drop it."
        )
    # Of a code and a name, the one in a dim's own column is the label.
    rank = is_filled[:, is_stub] * (1 + np.isin(columns[is_stub], labels))
    words = cells.words(rows.records, columns[is_stub]).take(
        np.arange(len(rows)) * is_stub.sum() + rank.argmax(axis=1)
    )
    _review_headings(rows, words, is_heading)
    return rows.with_column(dim, _filled_down(pc.if_else(is_heading, words, literal("")))).where(~is_heading)


def _review_headings(rows: Records, words: Words, is_heading: Array) -> None:
    """A row whose values are all missing looks like a heading, but other sections have its label too."""
    codes, labels = distinct(pc.utf8_trim_whitespace(words))
    shared = [
        code
        for code in np.intersect1d(codes[is_heading], codes[~is_heading])
        if not is_name_of_a_total(labels[code])
    ]
    # A section may have one row, of its own name.
    is_echoed = np.append(codes[1:] == codes[:-1], False)
    if len(doubtful := np.flatnonzero(is_heading & np.isin(codes, shared) & ~is_echoed)):
        warn(
            f"{rows.lines(doubtful[:1])}: {labels[codes[doubtful[0]]]!r} has no values, and so heads the rows below it, "
            "but is the label of a row elsewhere. If it is a row, write NA in it; if a heading, rename it."
        )
    if len(idle := np.flatnonzero(is_heading & np.append(is_heading[1:], True))):
        rows.layout.skipped.append(
            f"the headings {text.labels([labels[code] for code in codes[idle]])}, which have no rows"
        )


def _with_totals(rows: Records, totals: Mapping[str, str]) -> Records:
    """Give the empty labels of a column the name of its total, if it has no such label yet."""
    for name, label in totals.items():
        if rows.has(name):
            words = rows.words(rows.column(name))
            is_empty = is_blank(words)
            if is_empty.any() and not _are(distinct(words)[1], label).any():
                rows = rows.with_column(rows.column(name), pc.if_else(is_empty, literal(label), words))
    return rows
