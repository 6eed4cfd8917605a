"""Take a table out of whatever holds it: an archive, a workbook, Parquet or Stata."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from xrake.errors import InputError, RakeError
from xrake.io.formats import optional
from xrake.io.tables import typed, workbook
from xrake.io.tables.decoding import Content, as_utf8
from xrake.io.tables.sheets import Sheet, TextSheet, TypedSheet
from xrake.labels import text

_MOST_UNPACKED = 2**31
_ALWAYS_UNPACKED = 2**26
_MOST_INFLATION = 200
"""An archive may unpack to 64 MB, or to so many times its own size up to 2 GB. Tables shrink by less."""
_BLOCK = 2**22
"""A text file that is larger than this is left on disk."""
_SIGNATURE = 16

_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP = b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")
_FOREIGN = {
    b"\x89HDF": "netCDF",
    b"CDF\x01": "netCDF",
    b"CDF\x02": "netCDF",
    b"$FL2": "an SPSS file",
    b"$FL3": "an SPSS file",
    b"ARROW1": "a Feather file",
    b"%PDF": "a PDF",
    b"SQLite format": "a database",
    b"X\n\0\0\0": "an R file",
    b"RDX": "an R file",
}
_TABLES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".xlsx", ".xls", ".ods", ".parquet", ".dta")
_ABOUT_THE_TABLE = re.compile(r"(?i)meta[_ -]?data|read[_ -]?me|licen[cs]e|citation|notes|codebook|^\.")
"""The names of the files that come with a table in its archive."""


def sheets(path: str | os.PathLike[str], encoding: str | None) -> list[Sheet]:
    """Open a file, which only as a workbook holds more than one table."""
    file = Path(path).expanduser().absolute()
    is_large = file.is_file() and file.stat().st_size > _BLOCK
    content = Content(file if is_large else file.read_bytes())
    start = content.read(0, _SIGNATURE)
    try:
        if start.startswith((*_STREAMS, _ZIP)):
            content = Content(_unpacked(content.read(), str(path)))
        return _opened(content, encoding, str(path))
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, NotImplementedError) as error:
        kind = "gzip file" if start.startswith(b"\x1f\x8b") else "archive"
        raise InputError(f"{path} is a damaged {kind}: {error}") from None


def _require_room(size: int, packed: int, path: str) -> None:
    limit = min(_MOST_UNPACKED, max(_ALWAYS_UNPACKED, _MOST_INFLATION * packed))
    if size > limit:
        raise InputError(
            f"{path} unpacks to more than {limit // 2**20:,} MB, which is the limit for an archive of its size. If you "
            "trust it, unpack it yourself."
        )


def _unpacked(raw: bytes, path: str) -> bytes:
    for signature, opener in _STREAMS.items():
        if raw.startswith(signature):
            # A stream does not state its size, so it is first measured without being kept.
            size = 0
            with opener(io.BytesIO(raw)) as stream:
                while block := stream.read(_BLOCK):
                    size += len(block)
                    _require_room(size, len(raw), path)
            with opener(io.BytesIO(raw)) as stream:
                return stream.read()
    if not raw.startswith(_ZIP) or _is_workbook(raw, path):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files = [item for item in archive.infolist() if not item.is_dir()]
        tables = [item for item in files if item.filename.lower().endswith(_TABLES)] or files
        tables = [
            item for item in tables if not _ABOUT_THE_TABLE.search(PurePosixPath(item.filename).name)
        ] or tables
        if len(tables) != 1:
            names = text.labels([item.filename for item in tables]) or "nothing"
            raise InputError(
                f"{path} holds {names}, and not one table. Unpack it, and name the file that is meant."
            )
        if tables[0].flag_bits & 1:
            raise InputError(f"{path} needs a password. Unpack it first.")
        _require_room(tables[0].file_size, len(raw), path)
        with archive.open(tables[0]) as stream:
            # Asking for no more than the stated size bounds what a false one could unpack.
            return stream.read(tables[0].file_size + 1)


def _is_workbook(raw: bytes, path: str) -> bool:
    if not raw.startswith(_ZIP):
        return raw.startswith(_OLD_WORKBOOK)
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        is_workbook = bool({"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()))
        if is_workbook:
            _require_room(sum(item.file_size for item in archive.infolist()), len(raw), path)
    return is_workbook


def _opened(content: Content, encoding: str | None, path: str) -> list[Sheet]:
    start = content.read(0, _SIGNATURE)
    if start.startswith((_ZIP, _OLD_WORKBOOK)) and _is_workbook(raw := content.read(), path):
        optional("python_calamine", "A workbook", "tables")
        found = _read("a workbook", path, lambda: workbook.worksheets(raw))
        return [TypedSheet(cells, name) for name, cells in found.items()]
    if start.startswith(b"PAR1"):
        return [TypedSheet(_read("Parquet", path, lambda: typed.parquet(content.read())), is_bare=True)]
    if _STATA.match(start):
        return [TypedSheet(_read("Stata", path, lambda: typed.stata(content.read(), path)), is_bare=True)]
    for signature, kind in (_FOREIGN | {_ZIP: "an archive in an archive"}).items():
        if start.startswith(signature):
            raise InputError(f"{path} is {kind}, not a text table. Save it as CSV.")
    return [TextSheet(as_utf8(content, encoding, path))]


def _read(kind: str, path: str, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except (RakeError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        # Each of these libraries has errors of its own.
        raise InputError(
            f"{path} cannot be read as {kind}, and may be cut short or damaged: {error}"
        ) from None
