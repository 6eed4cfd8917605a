"""Standard input and output, which stand in for files under the name "-"."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from xrake import InputError
from xrake.cli.reporting import Run
from xrake.io.series import is_pattern

STREAM = "-"


def as_a_file(source: str, run: Run) -> str:
    """Copy what can be read only once to a file, which lasts as long as the command."""
    if source != STREAM and (os.path.isfile(source) or os.path.isdir(source) or is_pattern(source)):
        return source
    folder = run.lasting.enter_context(tempfile.TemporaryDirectory())
    path = Path(folder, "standard input" if source == STREAM else Path(source).name)
    with contextlib.ExitStack() as stack, path.open("wb") as copy:
        shutil.copyfileobj(
            sys.stdin.buffer if source == STREAM else stack.enter_context(open(source, "rb")), copy
        )
    run.aliases[str(path)] = path.name if source == STREAM else source
    return str(path)


@contextlib.contextmanager
def destination(out: str, as_json: bool, run: Run) -> Iterator[str]:
    """Yield the file to write. A table for standard output is printed once it is whole."""
    if out not in (STREAM, "/dev/stdout"):
        yield out
        return
    if as_json:
        raise InputError("--json and an OUT of - both take standard output. Drop one.")
    path = Path(run.lasting.enter_context(tempfile.TemporaryDirectory()), "standard output.csv")
    run.aliases[str(path)] = path.stem
    run.is_piped = True
    yield str(path)
    with path.open("rb") as table:
        shutil.copyfileobj(table, sys.stdout.buffer)
    sys.stdout.flush()
