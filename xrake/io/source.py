"""From the bytes of a CSV file to its fields, as text: the encoding, the delimiter and the header."""

from __future__ import annotations

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xrake.errors import InputError
from xrake.labels import text

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x89HDF": "netCDF",
    b"CDF\x01": "netCDF",
    b"CDF\x02": "netCDF",
}
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{4}|[\x80-\xff]{5}|[\x82\x83\x88\x98][\x40-\xff]|[\x8f\x9f\xa3\xa5\xaf\xb3\xb9\xbe][a-z\xe0-\xff]"
)
"""Read as Windows-1252: a long run of accents, or a rare sign inside a word."""
_DELIMITERS = ",;\t|"
_TITLE_LINES = 200


def fold(name: Any) -> str:
    """A name without its case and padding."""
    return unicodedata.normalize("NFC", str(name)).strip(" \t\xa0\ufeff\u200b").casefold()


@dataclass
class Fields:
    """The rows of a file that are not empty, indexed by their number below the header."""

    path: str
    table: pd.DataFrame
    delimiter: str
    first_line: int
    quoted: dict[str, bool | None]
    """True for a column that the file marks as text, by quoting it and not its numbers; see `_quoted`."""

    def line(self, row: int) -> int:
        """The line on which a row, given by position, starts."""
        breaks = sum(int(column.iloc[:row].str.count("\n").sum()) for _, column in self.table.items())
        return self.first_line + int(self.table.index[row]) + breaks

    def lines(self, rows: Any) -> str:
        shown = text.listing([str(self.line(row)) for row in rows[: text.SHOWN]], len(rows))
        return f"line{'s' * (len(rows) > 1)} {shown} of {self.path}"

    def refuse(self, name: str, row: int, fault: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.line(row)}, column {name!r}: {self.table[name].iloc[row]!r} {fault}"
        )


def read_fields(
    path: str | os.PathLike[str],
    needed: Sequence[str],
    encoding: str | None,
    delimiter: str | None,
    any_of: Iterable[str] = (),
) -> Fields:
    """The header is the first line that holds all the names `needed`, and one of `any_of` if there are some."""
    content = _decode(_bytes(path), encoding, str(path)).rstrip("\x1a")
    stream = io.StringIO(content, newline=None)
    number, delimiter, header = _find_header(
        stream, needed, {fold(name) for name in any_of}, delimiter, str(path)
    )
    start = stream.tell()
    records = list(itertools.islice(_records(stream, delimiter), _TITLE_LINES))
    first = records[0] if records else ""
    stream.seek(start)
    width = max(len(header), len(_split(first, delimiter))) + 1
    options = {"header": None, "names": range(width), "dtype": object, "na_filter": False, "index_col": False}
    try:
        table = pd.read_csv(stream, sep=delimiter, skip_blank_lines=False, skipinitialspace=True, **options)
    except pd.errors.ParserError as error:
        fault = re.sub(
            r"(line|row) (\d+)", lambda m: f"line {int(m[2]) + number + (m[1] == 'row')}", str(error)
        )
        fault = re.sub(r"Expected \d+", f"Expected {len(header)}", fault.split("error: ")[-1].strip())
        raise InputError(
            f"{path}: {fault}. Quote the fields that hold {delimiter!r}, and close every quote."
        ) from None
    maybe_empty = table[table[0].str.strip() == ""]
    table = table.drop(
        maybe_empty.index[maybe_empty.apply(lambda column: column.str.strip() == "").all(axis=1)]
    )
    marks = (_quoted(record, delimiter)[: len(header)] for record in records)
    quoted = dict(zip(header, next((quotes for quotes in marks if False in quotes), []), strict=False))
    fields = Fields(str(path), table, delimiter, number + 1, quoted)
    fields.table = _named(fields, header)
    return fields


def _records(stream: io.StringIO, delimiter: str) -> Iterator[str]:
    """The rows that are not empty, each with the line breaks inside its quotes."""
    for record in stream:
        while record.count('"') % 2 and len(record) < 10_000 and (more := stream.readline()):
            record += more
        if record.strip(f" \t\n{delimiter}"):
            yield record


def _bytes(path: str | os.PathLike[str]) -> bytes:
    raw = Path(path).expanduser().read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}") from None
    if raw[:4] in _FOREIGN:
        raise InputError(f"{path} is {_FOREIGN[raw[:4]]}, not a text table. Save it as CSV.")
    return raw


def _decode(raw: bytes, encoding: str | None, path: str) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        content = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding={encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise InputError(
                f"{path}, line {line}: this is not {encoding}. Name another with encoding=."
            ) from None
        content = _legacy(raw, f"{path}, line {line}")
    if "\0" in content:
        line = content.count("\n", 0, content.index("\0")) + 1
        raise InputError(f"{path}, line {line}: a NUL byte. The file is damaged, or needs encoding=.")
    return content.lstrip("\ufeff")


def _legacy(raw: bytes, place: str) -> str:
    """Windows-1252 if the text is plausible in it. Other code pages cannot be told apart safely."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(itertools.islice((line for line in io.BytesIO(raw) if not line.isascii()), 2000))
    # In Western text accented letters stand alone or in pairs; a line that is valid UTF-8 shows a mix.
    is_mixed = re.search(rb"[\xc3][\x80-\xbf]", sample)
    if not is_mixed and (
        not re.search(rb"[\x80-\xff]{3}", sample) or from_bytes(sample, cp_isolation=["cp1252"]).best()
    ):
        with contextlib.suppress(UnicodeDecodeError):
            if not _NOT_WESTERN.search(sample):
                return raw.decode("cp1252")
    guess = from_bytes(sample).best()
    hint = f"encoding={guess.encoding!r}, if that is right" if guess and not is_mixed else "encoding="
    raise InputError(
        f"{place}: the text is neither all UTF-8 nor Windows-1252. Save it as UTF-8, or pass {hint}."
    )


def _split(line: str, delimiter: str) -> list[str]:
    with contextlib.suppress(csv.Error):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return []


def _quoted(line: str, delimiter: str) -> list[bool | None]:
    """For each field, whether it is quoted by choice; None if it has to be, or is empty."""
    fields = re.findall(
        rf'("(?:[^"]|"")*"|[^{re.escape(delimiter)}]*){re.escape(delimiter)}', line.rstrip("\n") + delimiter
    )
    return [None if delimiter in field or not field else field[:1] == '"' for field in fields]


def _find_header(
    stream: io.StringIO, needed: Sequence[str], any_of: set[str], delimiter: str | None, path: str
) -> tuple[int, str, list[str]]:
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"delimiter= is one character, not {delimiter!r}.")
    widest: list[str] = []
    found, end = None, 0
    for number in range(1, _TITLE_LINES + 1):
        line, before = stream.readline(), found
        for choice in sorted(delimiter or _DELIMITERS, key=line.count, reverse=True):
            header = _split(line, choice)
            names = {fold(name) for name in header} - {""}
            if len(names) > 1 and names >= {fold(name) for name in needed} and (not any_of or any_of & names):
                found, end = (
                    (number, choice, [name.strip(" \t\xa0\ufeff\u200b") for name in header]),
                    stream.tell(),
                )
                break
            widest = header if len(names) > len(widest) else widest
        # A title may list the dims too, so the header is the last of such lines in a row.
        if found and found is before and line.strip(f" \t\n{_DELIMITERS}"):
            break
    if found:
        stream.seek(end)
        return found
    if not widest:
        raise InputError(f"{path} is empty.")
    wanted = (
        f"the columns {text.labels(needed)} of dims="
        if needed
        else f"any of the columns {text.labels(sorted(any_of))}"
    )
    raise InputError(
        f"{path} has no header with {wanted} and a value; its first full line holds {text.labels(widest)}."
    )


def _named(fields: Fields, header: list[str]) -> pd.DataFrame:
    """Drop the columns without a name that are empty or only count the rows."""
    table = fields.table
    if not len(table):
        raise InputError(f"{fields.path} has a header but no rows.")
    for number in (n for n in table.columns if n >= len(header) or not header[n]):
        filled = np.flatnonzero((table[number] != "").to_numpy())
        filled = filled[table[number].iloc[filled].str.strip().to_numpy() != ""]
        if len(filled) and not (number == 0 and table[0].str.isdigit().all()):
            raise InputError(
                f"{fields.path}, line {fields.line(filled[0])}, column {number + 1}: "
                f"{table[number].iloc[filled[0]]!r} has "
                f"no header. Name the column, quote the fields that hold {fields.delimiter!r}, or pass delimiter=."
            )
    names = {number: name for number, name in enumerate(header) if name}
    if len(set(names.values())) < len(names):
        raise InputError(
            f"{fields.path}, line {fields.first_line - 1}: a column is repeated in {text.labels(header)}. Rename it."
        )
    return table[list(names)].rename(columns=names)
