"""What the bytes of a file show: whether it is netCDF, and whether all of it is there."""

from __future__ import annotations

import math
import os
from typing import BinaryIO

from xrake.errors import InputError

_CLASSIC = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
"""The signature of each classic format, with the bytes that it gives to a count and to an offset."""

_HDF5 = b"\x89HDF"

_LEAST_USER_BLOCK = 512
"""HDF5 may start after a block of the user's own, whose size is this times a power of two."""

_WORD = 4
"""The size of a signature, a tag or a type code. Names and values are padded to a multiple of it."""

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
"""The size of a value, by the code of its type."""


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    """Say whether a file has the signature of a netCDF format."""
    with open(os.path.expanduser(path), "rb") as file:
        if file.read(_WORD) in (*_CLASSIC, _HDF5):
            return True
        size = os.fstat(file.fileno()).st_size
        start = _LEAST_USER_BLOCK
        while start < size:
            file.seek(start)
            if file.read(_WORD) == _HDF5:
                return True
            start *= 2
    return False


def require_whole(path: str | os.PathLike[str]) -> None:
    """Refuse a classic file that is cut short, past whose end netCDF reads zeros. HDF5 checks its own."""
    with open(os.path.expanduser(path), "rb") as file:
        widths = _CLASSIC.get(file.read(_WORD))
        if widths is None:
            return
        header = _ClassicHeader(file, *widths)
        try:
            needed = header.end_of_data()
        except (EOFError, LookupError):
            raise InputError(f"{path} is cut short or damaged in its header. Copy it again.") from None
    if header.file_size < needed:
        raise InputError(
            f"{path} is cut short: it has {header.file_size:,} bytes of the {needed:,} that its header "
            "declares. Copy it again."
        )


def _padded(size: int) -> int:
    return size + -size % _WORD


class _ClassicHeader:
    """A walk through the header of a classic file, from just after its signature."""

    def __init__(self, file: BinaryIO, count_bytes: int, offset_bytes: int) -> None:
        self.file = file
        self.file_size = os.fstat(file.fileno()).st_size
        self.count_bytes = count_bytes
        self.offset_bytes = offset_bytes

    def end_of_data(self) -> int:
        """Find the offset just after the last value."""
        records = self._count()
        lengths = [self._dimension() for _ in self._list()]
        self._skip_attributes()

        ends = []
        first_record = []
        for _ in self._list():
            shape, value_bytes, start = self._variable(lengths)
            # The record dim is declared with the length 0.
            if shape[:1] == [0]:
                first_record.append((start, value_bytes * math.prod(shape[1:])))
            else:
                ends.append(start + value_bytes * math.prod(shape))

        # A file that was written as a stream has all ones in place of the number of records.
        is_stream = records == 256**self.count_bytes - 1
        if records and not is_stream:
            sizes = [size for _, size in first_record]
            stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
            ends += [start + (records - 1) * stride + size for start, size in first_record]
        return max(ends, default=0)

    def _number(self, width: int) -> int:
        found = self.file.read(width)
        if len(found) < width:
            raise EOFError
        return int.from_bytes(found, "big")

    def _count(self) -> int:
        return self._number(self.count_bytes)

    def _list(self) -> range:
        """Read the tag and the length that open a list."""
        self._number(_WORD)
        return range(self._count())

    def _skip_values(self, value_bytes: int = 1) -> None:
        """Pass a count and that many values, or the characters of a name."""
        size = _padded(value_bytes * self._count())
        if self.file.tell() + size > self.file_size:
            raise EOFError
        self.file.seek(size, os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip_values()
            self._skip_values(_TYPE_BYTES[self._number(_WORD)])

    def _dimension(self) -> int:
        self._skip_values()
        return self._count()

    def _variable(self, lengths: list[int]) -> tuple[list[int], int, int]:
        """Read a variable's shape, the size of one value, and the offset of the first."""
        self._skip_values()
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        value_bytes = _TYPE_BYTES[self._number(_WORD)]
        self._count()  # its size, which overflows for a large variable
        return shape, value_bytes, self._number(self.offset_bytes)
