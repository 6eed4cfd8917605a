"""How a command ends: its warnings, its error, its text or JSON, and its exit code."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import click

import xrake
from xrake.advice import for_flags, for_python
from xrake.doubt import MEANINGS
from xrake.io.files import reading
from xrake.io.formats import MissingExtra

# The exit codes.
FAILED = 1
BAD_INPUT = 2
INFEASIBLE = 3
NOT_CONVERGED = 4
TERMINATED = 128 + signal.SIGTERM.value  # as a shell reports it

_OUTCOMES = {
    FAILED: "failed",
    BAD_INPUT: "bad_input",
    INFEASIBLE: "infeasible",
    NOT_CONVERGED: "not_converged",
}


@dataclass
class Run:
    """What a command gathers as it works.

    Attributes
    ----------
    files
        Those that it has open.
    outcome
        This is printed as JSON, or else only its item "text" is.
    doubts
        The messages of the `RakeWarning`s so far, in the words of the library.
    lasting, aliases
        The temporary files that stand for streams, and the name of each.
    spellings
        Each warning in the words of the command line, by its words in Python.
    is_piped
        Whether the result goes to standard output, and so the text to standard error.
    """

    is_strict: bool
    files: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    outcome: dict[str, Any] = field(default_factory=lambda: {"status": None, "warnings": []})
    doubts: list[str] = field(default_factory=list)
    lasting: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    aliases: dict[str, str] = field(default_factory=dict)
    is_piped: bool = False
    spellings: dict[str, str] = field(default_factory=dict)

    def named(self, message: str) -> str:
        """Call each temporary file what the user does."""
        for path, name in self.aliases.items():
            message = message.replace(path, name)
        return message

    def show(self, message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        """Print a warning, once. This stands in for `warnings.showwarning`, on dask's threads too."""
        worded = self.named(for_flags(getattr(message, "advice", str(message))))
        self.spellings[str(message)] = worded
        if worded in self.outcome["warnings"]:
            return
        if issubclass(category, xrake.RakeWarning):
            self.doubts.append(str(message))
        self.outcome["warnings"].append(worded)
        click.echo(f"Warning: {worded}", err=True)

    def respelled(self, summary: xrake.Summary) -> xrake.Summary:
        """A result keeps its warnings in Python's words. Put those of the command line in their place."""
        known = {for_python(meaning): for_flags(meaning) for meaning in MEANINGS.values()} | self.spellings
        return replace(summary, warnings=[known.get(message, message) for message in summary.warnings])

    def stop_if_in_doubt(self) -> None:
        """Under --strict, turn the warnings so far into an error."""
        if self.is_strict and self.doubts:
            raise xrake.InputError(
                "--strict allows no warning, so nothing is written. Settle each as it says."
            )


class _Printer(logging.Handler):
    """Prints each line once, since every chunk of a batch logs its own plan."""

    def __init__(self) -> None:
        super().__init__()
        self.printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        line = record.getMessage()
        if line not in self.printed:
            self.printed.add(line)
            click.echo(line, err=True)


@contextlib.contextmanager
def _printing_the_plan() -> Iterator[None]:
    logger = logging.getLogger("xrake")
    level = logger.level
    printer = _Printer()
    logger.addHandler(printer)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)


@contextlib.contextmanager
def reported(as_json: bool, is_strict: bool, is_verbose: bool) -> Iterator[Run]:
    """Print a command's outcome, its warnings, and any mistake without a traceback."""
    run = Run(is_strict)
    code = 0
    message = ""
    with contextlib.ExitStack() as stack, run.lasting, run.files, warnings.catch_warnings():
        # A batch system ends a job with SIGTERM. An exception could strike while netCDF's lock is held, and hang
        # the cleanup, so the process ends at once; `io.atomic` removes the unfinished file even then.
        with contextlib.suppress(ValueError):  # only the main thread may set a handler
            previous = signal.signal(signal.SIGTERM, lambda *_: os._exit(TERMINATED))
            stack.callback(signal.signal, signal.SIGTERM, previous)
        if is_verbose:
            stack.enter_context(_printing_the_plan())
        if arrow := sys.modules.get("pyarrow"):
            # Arrow's own allocator keeps what it frees, which NumPy then cannot use.
            stack.callback(arrow.set_memory_pool, arrow.default_memory_pool())
            arrow.set_memory_pool(arrow.system_memory_pool())
        warnings.simplefilter("always", xrake.RakeWarning)
        warnings.showwarning = run.show
        try:
            with reading("An input file"):
                yield run
        except xrake.RakeError as error:
            codes = {xrake.InfeasibleError: INFEASIBLE, xrake.ConvergenceError: NOT_CONVERGED}
            code = codes.get(type(error), BAD_INPUT)
            message = for_flags(error.advice)
        except MissingExtra as error:
            code = FAILED
            message = str(error)
        except ImportError as error:
            code = FAILED
            message = f"{str(error).rstrip('.')}. Install it with pip."
        except (OSError, MemoryError) as error:
            code = FAILED
            message = str(error) or "Out of memory. Try --chunks, or --return-covariance false."

    if code:
        message = run.named(message)
        run.outcome |= {"status": _OUTCOMES[code], "error": message}
        click.echo(f"Error: {message}", err=True)
    printed = run.named(run.outcome.pop("text", ""))
    if as_json:
        printed = json.dumps(run.outcome, indent=2)
    if printed:
        # A label that the terminal cannot show must not fail a finished job.
        encoding = sys.stdout.encoding or "utf-8"
        click.echo(printed.encode(encoding, "replace").decode(encoding), err=run.is_piped)
    if code:
        sys.exit(code)
