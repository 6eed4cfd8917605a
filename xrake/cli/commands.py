"""What each command does."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from typing import Any

import xrake
from xrake import accessor  # noqa: F401
from xrake.cli import in_place, outputs, streams, uncertainty
from xrake.cli.inputs import Inputs
from xrake.cli.reporting import INFEASIBLE, Run, reported
from xrake.io import formats
from xrake.io.series import first_file, is_pattern
from xrake.options import SOLVE_KEYWORDS


def rake(source: str, out: str, as_json: bool, strict: bool, plot: str | None, **flags: Any) -> None:
    with (
        reported(as_json, strict, flags["verbose"]) as run,
        outputs.in_this_process(strict and (bool(flags["chunks"]) or is_pattern(source))),
        streams.destination(out, as_json, run) as target,
    ):
        if is_pattern(source) and (flags["keep"] or flags["replace"]):
            outputs.check_plot(plot, None)
        else:
            outputs.check_targets(target, plot, flags["compress"])
        source = streams.as_a_file(source, run)
        # A row of microdata has no labels, so only its own fields tell which weight is whose.
        are_tables = formats.to_read(first_file(source)) == "table" and formats.to_write(target) == "table"
        if are_tables and not (flags["dims"] or flags["batch"] or flags["replace"]):
            flags["keep"] = True
        write = _write_amended if flags["keep"] or flags["replace"] else _write_result
        write(source, target, plot, flags, run)


def _write_result(source: str, out: str, plot: str | None, flags: dict[str, Any], run: Run) -> None:
    """Rake, and write the result as a file of its own."""
    kind = formats.to_write(out)
    inputs = Inputs(source, flags, run.files)
    result = inputs.solved(_solve_options(flags, kind))
    if kind in ("table", "GeoTIFF"):
        result = result.compute()
    is_lazy = result["raked"].chunks is not None
    if not is_lazy:
        # Load before the write, which may replace the file that the values come from.
        result = result.load()
    left_out = outputs.write(result, inputs, out, flags, run)
    if is_lazy:
        result = run.files.enter_context(outputs.read_back(out, result))
    summary = run.respelled(result.rake.summary())
    if plot is not None:
        outputs.draw(result, plot)
    notes = [outputs.note_on(left_out)] if left_out else []
    run.outcome |= {"status": "ok", "output": out, "left_out": left_out, **summary.to_dict()}
    run.outcome["text"] = "\n".join([repr(summary), *notes, f"Wrote {out}"])


def _write_amended(source: str, out: str, plot: str | None, flags: dict[str, Any], run: Run) -> None:
    """Rake each variable, and write all of IN with the raked values."""
    words = in_place.variables(source, out, flags)
    are_several = len(words) > 1
    if are_several and plot is not None:
        raise xrake.InputError("--plot draws one variable, but --var lists several.")
    options = _solve_options(flags, "netCDF")
    options["return_covariance"] = False
    published = uncertainty.as_keys(flags)
    if flags["replace"] and "low" in published:
        options.setdefault("confidence", uncertainty.confidence(published))
    with contextlib.ExitStack() as stack:
        raked = []
        for word in words:
            inputs = Inputs(source, flags | {"var": word, "is_one_of_several": are_several}, run.files)
            result = inputs.solved(options, is_in_place=flags["replace"])
            raked.append((inputs, in_place.settled(result, out, flags["progress"], stack)))
        in_place.write(raked, out, flags, run)
        summaries = {
            word: run.respelled(result.rake.summary()) for word, (_, result) in zip(words, raked, strict=True)
        }
        if plot is not None:
            outputs.draw(raked[0][1], plot)

    run.outcome |= {"status": "ok", "output": out, "left_out": []}
    if are_several:
        run.outcome["variables"] = {word: summary.to_dict() for word, summary in summaries.items()}
        lines = [f"{word}:\n{summary!r}" for word, summary in summaries.items()]
    else:
        run.outcome |= summaries[words[0]].to_dict()
        lines = [repr(summaries[words[0]])]
    run.outcome["text"] = "\n".join([*lines, f"Wrote {out}"])


def _solve_options(flags: dict[str, Any], kind: formats.Format) -> dict[str, Any]:
    """Turn the flags into the keywords of `Problem.solve`."""
    options = {key: flags[key] for key in SOLVE_KEYWORDS if flags[key] is not None}

    is_flat = kind in ("table", "GeoTIFF")
    word = flags["return_covariance"] or "auto"
    meanings = {"auto": False if is_flat else "auto", "true": True, "false": False}
    covariance = meanings.get(word.lower(), word.split(","))
    if is_flat and covariance:
        raise xrake.InputError(
            f"A {kind} cannot hold a covariance. Write netCDF, or drop --return-covariance."
        )
    options["return_covariance"] = covariance

    if flags["integers"] == "random":
        options["integers"] = "random"
    else:
        options["integers"] = flags["integers"] is not None
    return options


def check(source: str, as_json: bool, strict: bool, **flags: Any) -> None:
    with reported(as_json, strict, flags["verbose"]) as run:
        report = Inputs(streams.as_a_file(source, run), flags, run.files).problem.check()
        if report.feasible:
            run.stop_if_in_doubt()
        run.outcome |= {"status": "ok" if report.feasible else "infeasible", "text": report._flags}
        run.outcome |= {key: value for key, value in dataclasses.asdict(report).items() if key[0] != "_"}
    sys.exit(0 if report.feasible else INFEASIBLE)


def estimate(source: str, as_json: bool, strict: bool, **flags: Any) -> None:
    from xrake.cli import estimating

    with reported(as_json, strict, flags["verbose"]) as run:
        table = estimating.table(streams.as_a_file(source, run), flags, run.files)
        run.stop_if_in_doubt()
        run.outcome |= estimating.outcome(table)
