"""The small grammar of the flags: lists, pairs, selections and file names."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Iterable, Sequence

from xrake import InputError
from xrake.io.tables.told import Except
from xrake.labels import text
from xrake.labels.spelling import fold

ARRAYS = ("weights", "lower", "upper", "measure", "variance", "covariance", "guess")
"""The flags that name an array of numbers."""

OF_LABELS = ("--by", "--same", "--group", "--cluster", "--strata")
"""The flags that name an array of labels."""

Selections = dict[str, object]

OF_A_TABLE = ("select", "dims", "wide", "cell_range", "fill", "sections", "zero_values", "sort")
"""The keys of --margin that say how its table is read."""

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}

FREQUENCIES = {"day": "D", "month": "MS", "quarter": "QS", "year": "YS"}
"""pandas' codes for the periods that have a plain name."""


def commas(items: Iterable[str]) -> list[str]:
    """Split the values of a flag that takes A,B,... and may repeat."""
    return [word.strip() for item in items for word in item.split(",")]


def names_in(word: str | None, known: Iterable[str] = ()) -> list[str]:
    """Split A,B,..., unless the whole is one of the `known` names."""
    return [] if word is None else [word] if word in known else commas([word])


def truth(word: str, key: str) -> bool:
    if word.lower() not in _TRUTHS:
        raise InputError(f"The key {key} is true or false, not {word!r}.")
    return _TRUTHS[word.lower()]


def pairs(flag: str, items: Iterable[str]) -> list[tuple[str, str]]:
    """Split a=1,b=2. A comma that no name and equals sign follow belongs to the value."""
    found = []
    for item in items:
        for pair in re.split(r",(?=[^,=]+=)", item):
            name, _, value = pair.partition("=")
            if not name or not value:
                raise InputError(f"{flag} takes NAME=VALUE, not {pair!r}.")
            found.append((name.strip(), value.strip()))
    return found


def with_keys(word: str, flag: str, known: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Split ARRAY[,KEY=VALUE...]."""
    head, *settings = [word] if os.path.exists(word) else re.split(r",(?=\w+=)", word)
    keys = dict(pairs(flag, settings))
    if unknown := [key for key in keys if key not in known]:
        raise InputError(f"{flag} has no key {unknown[0]!r}. Its keys are {', '.join(known) or 'none'}.")
    return head, keys


def selections(flag: str, items: Iterable[str]) -> Selections:
    """Read COLUMN=LABEL. Repeats of a column make a list, and COLUMN!=LABEL leaves that label out."""
    found: dict[str, list[str]] = {}
    for column, label in pairs(flag, items):
        found.setdefault(column, []).append(label)
    out: Selections = {}
    for column, labels in found.items():
        is_left_out = column.endswith("!")
        if is_left_out and column[:-1].strip() in found:
            raise InputError(
                f"{flag} both chooses and leaves out labels of {column[:-1]!r}. Do one or the other."
            )
        chosen = labels[0] if len(labels) == 1 else labels
        out[column.removesuffix("!").strip()] = Except(labels) if is_left_out else chosen
    return out


def find(word: str, names: Iterable[Hashable], flag: str, place: str) -> Hashable:
    """Find the one name that a word means, in another case if there is no exact match."""
    names = list(names)
    found = [word] if word in names else [name for name in names if fold(name) == fold(word)]
    if len(found) != 1:
        raise InputError(f"{flag} names {word!r}, but {place} has {text.labels(names) or 'none'}.")
    return found[0]


def split_file(word: str) -> tuple[str, str | None]:
    """Split FILE[:VAR]."""
    if ":" not in word or os.path.exists(word):
        return word, None
    path, name = word.rsplit(":", 1)
    return path, name
