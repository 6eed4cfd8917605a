"""The columns of a wide table whose headers are labels."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from xrake.advice import argument, keyword
from xrake.core.arrays import Array
from xrake.errors import InputError, warn
from xrake.io.tables.cells import Words, as_words, mask
from xrake.io.tables.guess import across
from xrake.io.tables.guess.body import NUMBER
from xrake.io.tables.numbers import holds_codes
from xrake.io.tables.rows import Records, chosen, is_a_list, named_in
from xrake.io.tables.told import Spelling, Told
from xrake.labels import text
from xrake.labels.spelling import fold

_FIRST_ROWS = 8
"""So many rows show that most columns hold numbers, and only the others are read to their ends."""
_LOOKED_AT = 1000
"""So many of a column's distinct words show whether it holds numbers."""
_WITHHELD = re.compile(r"suppress|withheld|confiden|unreliable|#|=")


@dataclass(frozen=True)
class Wide:
    """The `names` of the columns that run across, and their `labels` on each dim that is left.

    Attributes
    ----------
    taken
        Those, and the columns that were selected away or are empty.
    are_numbered
        Whether the other columns are variables of the rows alone.
    """

    names: list[str]
    labels: dict[str, Words]
    taken: set[str]
    are_numbered: bool
    skipped: list[str]


def find_wide(rows: Records, told: Told, spelling: Spelling, others: list[str], used: Container[str]) -> Wide:
    """Choose among the `others` that are neither dims nor text. One that is `used` as something else is no label."""
    dims = [next((dim for dim in told.dims or () if fold(dim) == fold(word)), word) for word in told.wide]
    for dim in filter(rows.has, dims):
        raise InputError(
            f"{rows.path} has a column {dim!r} already, so it is not wide. Drop {keyword('wide')}."
        )
    select = {dim: wanted for name, wanted in told.select.items() for dim in dims if fold(name) == fold(dim)}
    numeric, blank = _kinds(rows, others, spelling)
    stacked = rows.layout.header.labels
    if stacked:
        proposal = across.Across(
            [
                name
                for name in others
                if (own := stacked.get(rows.layout.columns[name]))
                and (name in numeric or name in blank or not across.REMARKS.match(own[-1]))
            ],
            [],
        )
    else:
        proposal = across.propose(
            dims[0],
            fold(dims[0]) == fold(told.draws),
            [name for name in others if name not in used],
            numeric,
            blank,
            lambda name: rows.is_quoted(name) or holds_codes(rows.words(name)),
        )
    named = {fold(label) for wanted in select.values() for label in named_in(wanted)}
    named |= {fold(label) for dim, label in told.totals.items() if told.is_across(dim)}
    proposed = set(proposal.names)
    names = [name for name in others if name in proposed or (not stacked and fold(name) in named)]
    if numeric.isdisjoint(names):
        raise InputError(
            f"{keyword('wide', dims if stacked else dims[0])} finds no column of numbers in {rows.path}, among "
            f"{text.labels(others) or 'none'}."
        )
    if (doubtful := [name for name in proposal.doubtful if name not in names]) and not select:
        warn(
            f"The columns {text.labels(doubtful)} of {rows.path} hold numbers, but are not read as labels of "
            f"{dims[0]!r}. If that is meant, pass {keyword('text', doubtful)}; if not, list every label of "
            f"{dims[0]!r} in {keyword('select')}."
        )
    rows.require_distinct(names)

    # A column with no value may be a total that is not given, but a year with none is only a year to come.
    empty = [name for name in names if name in blank and across.TIME.fullmatch(name) and not stacked]
    taken = set(names)
    later = set(others[others.index(names[0]) :])
    unused = [
        name
        for name in others
        if name not in taken and name not in used and (name in numeric or name in later)
    ]
    skipped = [f"the empty columns {text.labels(empty)}"] * bool(empty)
    skipped += [f"the columns {text.labels(unused)}, which are no labels of {dims[0]!r}"] * bool(unused)

    names = [name for name in names if name not in empty]
    lines = zip(*(stacked.get(rows.layout.columns[name], (name,)) for name in names), strict=True)
    labels = {dim: as_words(list(map(across.bare, line))) for dim, line in zip(dims, lines, strict=True)}
    is_kept: Array = np.ones(len(names), bool)
    for dim, wanted in select.items():
        is_kept &= chosen(labels[dim], wanted, f"the header {dim!r} of {rows.path}")
    if not is_kept.any():
        raise InputError(f"{argument('select')} leaves no column of {rows.path}.")
    labels = {
        dim: words.filter(is_kept)
        for dim, words in labels.items()
        if dim not in select or is_a_list(select[dim])
    }
    for dim, words in labels.items():
        if "" in words.to_pylist():
            raise InputError(
                f"{rows.layout.at(rows.layout.top)}: the first column of values has no label of {dim!r}. Give it one."
            )
    return Wide(
        [name for name, kept in zip(names, is_kept, strict=True) if kept],
        labels,
        taken,
        proposal.are_numbered,
        skipped,
    )


def _kinds(rows: Records, names: list[str], spelling: Spelling) -> tuple[set[str], set[str]]:
    """Find the columns that hold some number, and those that hold no value."""
    own = [name for name in names if name not in rows.made]
    first = rows.layout.cells.words(rows.records[:_FIRST_ROWS], [rows.layout.columns[name] for name in own])
    is_number = mask(pc.match_substring_regex(first, r"^-?\d+(?:[.,]\d+)?$")) & ~mask(
        pc.is_in(first, as_words(sorted(spelling.gaps)))
    )
    numeric = {own[at % len(own)] for at in np.flatnonzero(is_number)}
    blank = set()
    for name in own:
        if name not in numeric:
            words = {
                word.strip().lower() for word in pc.unique(rows.words(name))[:_LOOKED_AT].to_pylist()
            } - spelling.gaps
            if any(
                NUMBER.fullmatch(word) or _WITHHELD.match(word) or word in spelling.zeros for word in words
            ):
                numeric.add(name)
            elif not words:
                blank.add(name)
    return numeric, blank
