"""Find the header of a table among the lines above it, and so its delimiter."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from xrake.advice import keyword
from xrake.errors import InputError
from xrake.io.tables.guess.units import is_unit
from xrake.io.tables.sheets import DELIMITERS, TITLE_LINES, Sheet
from xrake.io.tables.told import Told
from xrake.labels import text
from xrake.labels.spelling import PADDING, fold

_WIDTH_LINES = 20
"""So many lines below a header show how wide its table is."""


@dataclass(frozen=True)
class Header:
    """The lines from `line` that head the columns.

    Attributes
    ----------
    names
        For each column its name, or the names of the dims that it packs.
    labels
        Under several lines of `wide`: for each column that is not a dim's, its label on each.
    """

    line: int
    delimiter: str
    names: list[list[str]]
    height: int = 1
    labels: dict[int, tuple[str, ...]] = field(default_factory=dict)


class NoHeader(InputError):
    """No line has the wanted names. It `has_a_lead` if some argument might find one."""

    has_a_lead = False


def find_header(sheet: Sheet, told: Told, delimiter: str | None, path: str) -> Header:
    count = 1 if sheet.is_bare else sheet.count(TITLE_LINES)
    is_named = bool(told.sought)
    if sheet.is_bare and not is_named and any(sheet.fields(0, ",")):
        return Header(0, ",", [[name] for name in sheet.fields(0, ",")])
    if len(told.wide) > 1:
        return _find_stacked(sheet, told, delimiter, path)
    found = None
    for line in range(count):
        header = None
        for mark in sheet.delimiters(line, delimiter):
            fields = sheet.fields(line, mark)
            names = matching(fields, told) if is_named else _heading(sheet, line, mark)
            if names is not None and (not found or _supersedes(fields, names, found, sheet, told)):
                header = Header(line, mark, names)
                break
        if header and not is_named:
            return header
        # A title may list the dims too, so the header is the last of such lines in a row.
        if found and not header and not sheet.is_blank(line):
            break
        found = header or found
    if found:
        return _over_two_lines(found, sheet, told) if told.wide and not sheet.is_bare else found
    marks = delimiter or DELIMITERS
    has_one_column = all(len(sheet.fields(line, mark)) <= 1 for line in range(count) for mark in marks)
    if not is_named and has_one_column and any(sheet.fields(0, ",")):
        return Header(0, ",", [sheet.fields(0, ",")])
    raise _no_header(sheet, told, delimiter, path)


def _supersedes(fields: list[str], names: list[list[str]], earlier: Header, sheet: Sheet, told: Told) -> bool:
    """Whether a line is the header, and the `earlier` one a title. The first row of data can pass for a header too."""
    before = sheet.fields(earlier.line, earlier.delimiter)
    spelt, spelt_before = _spelt(fields, names, told), _spelt(before, earlier.names, told)
    if spelt != spelt_before:
        return spelt > spelt_before
    # A name that is merged over two lines stands beside the other columns' units too.
    changed = [field for field, above in zip(fields, before, strict=False) if field and field != above]
    if len(fields) == len(before) and all(before) and changed and all(map(is_unit, changed)):
        return False
    is_fuller = len(set(fields) - {""}) > len(set(before) - {""})
    if spelt < len(told.needed):
        # Under an empty corner, a row has a label where the header has none.
        return _unnamed(fields) >= _unnamed(before) and is_fuller
    return is_fuller or not any(re.fullmatch(r"-?[\d.,]+", field) for field in fields)


def _spelt(fields: list[str], names: list[list[str]], told: Told) -> int:
    """Count the wanted names that a line spells out."""
    found = {fold(name) for field, column in zip(fields, names, strict=True) if field for name in column}
    return len(found & told.sought)


def _over_two_lines(header: Header, sheet: Sheet, told: Told) -> Header:
    """The line that names the dims may only span the other columns, whose labels then stand below or above."""
    needed = set(map(fold, told.needed)) or told.sought
    dims = [number for number, names in enumerate(header.names) if needed & set(map(fold, names))]
    own = {names[0] for number, names in enumerate(header.names) if number not in dims} - {""}
    for line in (header.line + 1, header.line - 1):
        beside = sheet.fields(line, header.delimiter)
        beside = beside + [""] * (len(header.names) - len(beside))
        pairs = list(itertools.zip_longest(beside, header.names, fillvalue=[""]))
        fills_a_gap = line > header.line and any(name and names == [""] for name, names in pairs)
        is_fuller = len(set(beside) - {""}) > len(own) and (line > header.line or len(own) == 1)
        if (fills_a_gap or is_fuller) and not any(beside[number] for number in dims):
            names = [[str(name)] if name else names for name, names in pairs]
            return Header(max(line, header.line), header.delimiter, names)
    return header


def stacked(lines: Sequence[list[str]], told: Told) -> Header | None:
    """Read a line for each dim of `wide`, from the top. The line after them may only name the columns of labels."""
    height = len(told.wide)
    width = max(map(len, lines[:height]))
    rows = [row[:width] + [""] * (width - len(row)) for row in lines]
    dims = {number: word for row in rows for number, word in enumerate(row) if fold(word) in told.sought}
    lacking = [dim for dim in told.needed if fold(dim) not in map(fold, dims.values())]
    free = [number for number in range(width) if number not in dims]
    corner = list(
        itertools.takewhile(
            lambda n: all(not row[n] or told.is_across(row[n]) for row in rows[:height]), free
        )
    )
    if len(corner) < len(lacking) or len(rows) < height:
        return None
    dims |= dict(zip(corner[len(corner) - len(lacking) :], lacking, strict=True))
    names = [[dims.get(number, "")] for number in range(width)]
    labels = {}
    latest = ("",) * height
    for number in range(max(dims, default=len(corner) - 1) + 1, width):
        own = [row[number] for row in rows[:height]]
        if any(own):
            labels[number] = latest = tuple(word or left for word, left in zip(own, latest, strict=True))
            names[number] = [" ".join(filter(None, latest))]
    for number in _standing_alone(labels, rows[1:height]):
        names[number] = [labels.pop(number)[0]]
    for number in range(max(dims, default=0)):
        names[number] = (
            names[number]
            if number in dims
            else [
                next(
                    (row[number] for row in rows[:height] if row[number] and not told.is_across(row[number])),
                    "",
                )
            ]
        )
    has_names_below = (
        len(rows) > height
        and any(rows[height])
        and all(not word or fold(word) in told.sought for word in rows[height])
    )
    return Header(0, ",", names, height + has_names_below, labels) if any(map(all, labels.values())) else None


def _standing_alone(labels: dict[int, tuple[str, ...]], lower: Sequence[list[str]]) -> list[int]:
    """The columns, such as Population, that have a word on the top line alone, where the other words span several."""
    spans = Counter(own[0] for own in labels.values())
    alone = [
        number
        for number, own in labels.items()
        if spans[own[0]] == 1 and all(row[number] in ("", own[0]) for row in lower)
    ]
    return alone if max(spans.values(), default=0) > 1 else []


def _compactness(header: Header) -> tuple[int, int]:
    """The true lines tell the most columns apart, with the fewest labels. Units or a row of values do not."""
    distinct = set(header.labels.values())
    return len(distinct), -math.prod(len(set(line)) for line in zip(*distinct, strict=True))


def _find_stacked(sheet: Sheet, told: Told, delimiter: str | None, path: str) -> Header:
    """Take the best lines before the rows that have labels across, and in the columns of the dims only their names."""
    height = len(told.wide)
    found: list[Header] = []
    for line in range(sheet.count(TITLE_LINES)):
        mark = sheet.delimiters(line + height - 1, delimiter)[0]
        lines = [sheet.fields(line + offset, mark) for offset in range(height + 1)]
        header = stacked(lines, told)
        dims = (
            []
            if header is None
            else [n for n, names in enumerate(header.names) if fold(names[0]) in told.sought]
        )
        corner = [row[number] for row in lines[:height] for number in dims if number < len(row)]
        is_header = all(not word or fold(word) in told.sought or told.is_across(word) for word in corner)
        if header is not None and is_header and (dims or not (told.sought or found)):
            found.append(replace(header, line=line, delimiter=mark))
        elif found:
            break
    if not found:
        raise _no_header(sheet, told, delimiter, path)
    return max(reversed(found), key=_compactness)


def _unnamed(fields: list[str]) -> int:
    return next((number for number, field in enumerate(fields) if field), 0)


def matching(fields: list[str], told: Told) -> list[list[str]] | None:
    """The names of these fields, if they are the wanted header."""
    names = [[field] for field in fields]
    if len(fields) > 1:
        names[0] = _unpacked(fields[0], told.sought)
    present = {fold(name) for column in names for name in column} - {""}
    lacking = [name for name in told.needed if fold(name) not in present]
    unnamed = _unnamed(fields)
    may_lack = told.wide or told.cell_range
    if may_lack and lacking and unnamed >= len(lacking) and sum(map(bool, fields)) > (not told.cell_range):
        return names[: unnamed - len(lacking)] + [[name] for name in lacking] + names[unnamed:]
    has_any = not told.any_of or any(fold(name) in present for name in told.any_of)
    return names if len(present) > 1 and not lacking and has_any else None


def _unpacked(field: str, sought: set[str]) -> list[str]:
    r"""Read a corner such as "sex,geo\time": the dims of the rows, and after them the dim that runs across."""
    if fold(field) in sought:
        return [field]
    parts = [part.strip(PADDING) for part in re.split(r"\\| / ", field)[0].split(",")]
    return parts if all(parts) and sought & set(map(fold, parts)) else [field]


def _heading(sheet: Sheet, line: int, delimiter: str) -> list[list[str]] | None:
    """With no name to go by, the header is the first line that has a name for each field of the next."""
    fields = sheet.fields(line, delimiter)
    if sum(map(bool, fields)) < 2:
        return None
    below = range(line + 1, line + 1 + TITLE_LINES)
    values = next((row for other in below if any(row := sheet.fields(other, delimiter))), [])
    has_every_name = all(
        len(fields) > number and fields[number] for number, value in enumerate(values) if number and value
    )
    # Some programs leave out the empty fields at the end of a row.
    width = max([len(values), *(len(sheet.fields(other, delimiter)) for other in below[:_WIDTH_LINES])])
    is_as_wide = width >= len(fields) - 1 and len(values) > 1
    return [[field] for field in fields] if has_every_name and is_as_wide else None


def _no_header(sheet: Sheet, told: Told, delimiter: str | None, path: str) -> NoHeader:
    count = sheet.count(TITLE_LINES + 1)
    rows = [
        sheet.fields(line, mark)
        for line in range(min(count, TITLE_LINES))
        for mark in sheet.delimiters(line, delimiter)
    ]
    if not any(map(any, rows)):
        return NoHeader(f"{path} is empty.")
    sought = told.sought
    best = max(rows, key=lambda row: (len(sought & set(map(fold, row))) if len(row) > 1 else 0, len(row)))
    columns = f" with any of the columns {text.labels(sorted(told.any_of))} and a value" * bool(told.any_of)
    if told.needed:
        columns = f" with the columns {text.labels(told.needed)} of {keyword('dims')} and a value"
    where = f" in its first {TITLE_LINES} lines" * (count > TITLE_LINES)
    lead = _lead(sheet, told, delimiter, path, rows)
    way_out = lead or f" To say where the table lies, pass {keyword('cell_range')}." * (not sheet.is_bare)
    error = NoHeader(
        f"{path} has no header{columns}{where}; its first full line holds {text.labels(best)}.{way_out}"
    )
    error.has_a_lead = bool(lead)
    return error


def _lead(sheet: Sheet, told: Told, delimiter: str | None, path: str, rows: list[list[str]]) -> str:
    """Propose what may have become of the dims that have no column."""
    if len(told.wide) > 1:
        return ""
    named = max((told.sought & set(map(fold, row)) for row in rows), key=len)
    lacking = [dim for dim in told.needed if fold(dim) not in named]
    across = [dim for dim in told.dims or () if dim in lacking or told.is_across(dim)]
    ways: list[str] = []
    for dims in (across, across[1:]):
        if 1 < len(dims) < len(told.dims or ()) and not ways:
            try:
                _find_stacked(sheet, replace(told, wide=dims), delimiter, path)
                ways.append(
                    f" If the header has a line for each of {text.labels(dims)}, pass {keyword('wide', dims)}, from "
                    "the top."
                )
            except NoHeader:
                pass
    for dim in [] if told.wide else told.needed[::-1]:
        if any(len(row) > 2 and matching(row, replace(told, wide=[dim], any_of=())) for row in rows):
            ways.append(f" If the labels of {dim!r} run across the header, pass {keyword('wide', dim)}.")
            break
    has_headings = any(len(row) > 1 and sum(map(bool, row)) == 1 for row in rows)
    if lacking and named and has_headings and told.sections is None:
        ways.append(
            f" If rows with no values head the labels of {lacking[0]!r}, pass {keyword('sections', lacking[0])}."
        )
    return "".join(ways)
