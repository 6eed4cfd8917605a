"""From the bytes of a text file to UTF-8."""

from __future__ import annotations

import codecs
import contextlib
import io
import itertools
import re
from pathlib import Path

from xrake.advice import keyword
from xrake.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{4}|[\x80-\xff]{5}|[\x82\x83\x88\x98][\x40-\xff]|[\x8f\x9f\xa3\xa5\xaf\xb3\xb9\xbe][a-z\xe0-\xff]"
)
"""Read as Windows-1252: a long run of accents, or a rare sign inside a word."""

_FIRST_BYTES = 400
"""So many bytes are enough to show the zeros of UTF-16."""

_ACCENTED_LINES = 2000
"""So many lines that are not ASCII are enough to judge a code page, which is slow to do."""


CHUNK = 2**19
"""So many bytes are read at a time."""


class Content:
    """Bytes, in memory or left in a file.

    Attributes
    ----------
    encoding
        Of UTF-8 that was decoded from a text file: the file's own, and whether it `has_mark` of its byte order.
    """

    def __init__(self, source: bytes | Path, encoding: str = "utf-8", has_mark: bool = False) -> None:
        self.source = source
        self.encoding = encoding
        self.has_mark = has_mark
        self.skipped = 0
        self._state = _state(source) if isinstance(source, Path) else (len(source), 0)
        self.end = self._state[0]

    def __len__(self) -> int:
        return self.end - self.skipped

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        start += self.skipped
        stop = self.end if stop is None else min(stop + self.skipped, self.end)
        if isinstance(self.source, bytes):
            return self.source[start:stop]
        if _state(self.source) != self._state:
            raise InputError(f"{self.source} changed while it was being read. Run the job again.")
        with self.source.open("rb") as file:
            file.seek(start)
            return file.read(max(stop - start, 0))

    def replaced(self, old: bytes, new: bytes) -> Content:
        return Content(self.read().replace(old, new), self.encoding, self.has_mark)


def _state(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def as_utf8(content: Content, encoding: str | None, path: str) -> Content:
    """Check a text, and leave it where it is if it is UTF-8 already."""
    start = content.read(0, _FIRST_BYTES)
    if encoding is None and _evident_encoding(start) in (None, "utf-8-sig") and _is_utf8(content):
        content.has_mark = start.startswith(codecs.BOM_UTF8)
        content.skipped = len(start) - len(re.sub(b"^(?:%s)+" % codecs.BOM_UTF8, b"", start))
        end = content.read(max(len(content) - _FIRST_BYTES, 0))
        content.end -= len(end) - len(end.rstrip(b"\x1a"))
        return content
    characters, encoding = _decode(content.read(), encoding, path)
    has_mark = start.startswith(tuple(_BYTE_ORDER_MARKS))
    name = codecs.lookup(encoding).name.removesuffix("-sig")
    if name in ("utf-16", "utf-32"):
        name += "-be" if start.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)) else "-le"
    return Content(characters.encode(errors="replace"), name, has_mark and name.startswith("utf"))


def _is_utf8(content: Content) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(content), CHUNK):
            if "\0" in decoder.decode(content.read(start, start + CHUNK)):
                return False
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _evident_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte order mark or the zeros of UTF-16 show, if any."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return name
    # In UTF-16 every other byte of Latin text is zero, so a quarter is ample.
    start = raw[:_FIRST_BYTES]
    if start.count(0) <= len(start) / 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _decode(raw: bytes, encoding: str | None, path: str) -> tuple[str, str]:
    """Decode in the given or evident encoding, or else as UTF-8, or else as Windows-1252. Also say which."""
    encoding = encoding or _evident_encoding(raw)
    try:
        content = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown {keyword('encoding', encoding)}.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise InputError(
                f"{path}, line {line}: this is not {encoding}. Name another with {keyword('encoding')}."
            ) from None
        content = _legacy(raw, f"{path}, line {line}")
        encoding = "cp1252"
    if "\0" in content:
        line = content.count("\n", 0, content.index("\0")) + 1
        raise InputError(
            f"{path}, line {line}: a NUL byte. The file is damaged, or needs {keyword('encoding')}."
        )
    # Old DOS programs end a file with Ctrl-Z.
    return content.lstrip("\ufeff").rstrip("\x1a"), encoding or "utf-8"


def _legacy(raw: bytes, place: str) -> str:
    """Windows-1252 if the text is plausible in it. Other code pages cannot be told apart safely."""
    from charset_normalizer import from_bytes

    accented = (line for line in io.BytesIO(raw) if not line.isascii())
    sample = b"\n".join(itertools.islice(accented, _ACCENTED_LINES))
    # In Western text accented letters stand alone or in pairs; a line that is valid UTF-8 shows a mix.
    is_mixed = re.search(rb"[\xc3][\x80-\xbf]", sample)
    has_runs = re.search(rb"[\x80-\xff]{3}", sample)
    if not is_mixed and (not has_runs or from_bytes(sample, cp_isolation=["cp1252"]).best()):
        with contextlib.suppress(UnicodeDecodeError):
            if not _NOT_WESTERN.search(sample):
                return raw.decode("cp1252")
    guess = from_bytes(sample).best()
    hint = (
        f"{keyword('encoding', guess.encoding)}, if that is right"
        if guess and not is_mixed
        else f"{keyword('encoding')}"
    )
    raise InputError(
        f"{place}: the text is neither all UTF-8 nor Windows-1252. Save it as UTF-8, or pass {hint}."
    )
