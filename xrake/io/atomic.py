"""Replace a file in one step, or not at all."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import os
import shutil
import subprocess
import sys
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from xrake.errors import InputError
from xrake.io.formats import Format, is_zarr

_NAME_BYTES = 80
"""How much of the target's name the temporary file keeps, so that its own name stays within the limit."""

_RANDOM_CHARACTERS = 12
"""Enough hexadecimal digits to keep apart the writers of one target."""

SIDECARS = (".aux.xml", ".ovr", ".msk")
"""The endings of the files beside a raster that GDAL reads as part of it, and trusts over it."""

_HERE = -100
_EXCHANGE = 2
"""Linux's AT_FDCWD and RENAME_EXCHANGE."""


def writable(path: str | os.PathLike[str], *, is_store: bool = False) -> Path:
    """The file or Zarr store that a path names, through any links, if it may be written."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if is_store and target.exists() and not is_zarr(target):
        raise InputError(f"{path} exists and is not a Zarr store, so it is not replaced. Give another name.")
    if not is_store and target.exists() and not target.is_file():
        raise InputError(f"{path} is not a regular file. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "The folder does not exist", str(target.parent))
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], kind: Format | None = None) -> Iterator[Path]:
    """Yield a hidden name beside `path`. That file or store takes its place once it is whole and on disk."""
    target = writable(path, is_store=kind == "Zarr")
    with scratch(target) as part, _with_sidecars(part, kind):
        yield part
        _to_disk(part, target)
        _rename(part, target, kind)


@contextlib.contextmanager
def replacing_all(
    folder: str | os.PathLike[str], names: Sequence[Path], kind: Format
) -> Iterator[list[Path]]:
    """The same for several files of a folder, none of which is touched before all are whole and on disk."""
    root = Path(os.path.realpath(os.path.expanduser(folder)))
    if root.exists() and (not root.is_dir() or is_zarr(root)):
        raise InputError(f"{folder} must be a folder, since it gets a file for each of IN's.")
    targets = [root / name for name in names]
    targets = [writable(path, is_store=kind == "Zarr") if path.parent.is_dir() else path for path in targets]
    with scratch(root / root.name if root.is_dir() else writable(root)) as hidden:
        hidden.mkdir()
        parts = [hidden / f"{number}{name.suffix}" for number, name in enumerate(names)]
        yield parts
        for part, target in zip(parts, targets, strict=True):
            _to_disk(part, target)
        for target in targets:
            target.parent.mkdir(parents=True, exist_ok=True)
        for part, target in zip(parts, targets, strict=True):
            _rename(part, target, kind)


def _to_disk(part: Path, target: Path) -> None:
    for written in part.rglob("*") if part.is_dir() else [part]:
        if not written.is_dir():
            with open(written, "rb+") as file:
                os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, part)


def _rename(part: Path, target: Path, kind: Format | None) -> None:
    """The sidecars of a raster follow it, and those of the old file go."""
    if kind == "Zarr" and target.exists():
        _swap(part, writable(target, is_store=True))
    else:
        os.replace(part, target)
    for ending in SIDECARS if kind == "GeoTIFF" else ():
        if Path(f"{part}{ending}").exists():
            os.replace(f"{part}{ending}", f"{target}{ending}")
        else:
            Path(f"{target}{ending}").unlink(missing_ok=True)


@contextlib.contextmanager
def _with_sidecars(part: Path, kind: Format | None) -> Iterator[None]:
    """Remove those that a failure leaves."""
    try:
        yield
    finally:
        for ending in SIDECARS if kind == "GeoTIFF" else ():
            Path(f"{part}{ending}").unlink(missing_ok=True)


@contextlib.contextmanager
def scratch(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden name beside `path`, and at the end remove whatever has it."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    token = uuid.uuid4().hex[:_RANDOM_CHARACTERS]
    stem = os.fsencode(target.name)[:_NAME_BYTES].decode(errors="ignore")
    part = target.with_name(f".{stem}.{token}.part")
    with _removed(part):
        yield part


def _swap(part: Path, target: Path) -> None:
    """Give two folders each other's names. No rename replaces a folder that holds something."""
    if _exchange(part, target):
        return
    # Nothing removes the old store under this name, so a kill between the renames loses nothing.
    aside = part.with_suffix(".old")
    os.rename(target, aside)
    try:
        os.rename(part, target)
    except BaseException:
        os.rename(aside, target)
        raise
    os.rename(aside, part)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two names in one step, if the system and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return rename is not None and rename(_HERE, bytes(first), _HERE, bytes(second), _EXCHANGE) == 0


@contextlib.contextmanager
def _removed(part: Path) -> Iterator[None]:
    """Remove the file or folder at the end. If this process is killed, a shell that waits on a pipe from it does."""
    watcher = None
    with contextlib.suppress(OSError):
        command = ["/bin/sh", "-c", 'read -r done || rm -rf -- "$0"', str(part)]
        quiet = subprocess.DEVNULL
        watcher = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
        )
    try:
        yield
    finally:
        if part.is_dir():
            shutil.rmtree(part, ignore_errors=True)
        else:
            part.unlink(missing_ok=True)
        if watcher is not None:
            watcher.communicate(b"\n")
