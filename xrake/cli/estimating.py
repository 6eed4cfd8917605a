"""The command that prints estimates and their standard errors."""

from __future__ import annotations

import contextlib
import json
import os
from typing import Any

import click
import pandas as pd

from xrake.advice import flag
from xrake.cli.inputs import Inputs
from xrake.cli.syntax import commas, split_file
from xrake.errors import InputError
from xrake.io import formats
from xrake.io.files import list_groups
from xrake.io.series import first_file
from xrake.io.tables.formulas import escape

_OF_AN_ESTIMATE = ("confidence", "uncertainty", "samples", "rng", "distribution")

_OF_A_RESULT = (
    "values mean group dim confidence uncertainty select chunks verbose "
    "encoding delimiter decimal dayfirst na_values zero_values text sort".split()
)
"""The flags that serve an IN that is a saved result."""


def table(source: str, flags: dict[str, Any], stack: contextlib.ExitStack) -> pd.DataFrame:
    """Give one row for each group and each problem of the batch."""
    is_result = _is_a_result(source, flags)
    inputs = Inputs(source, flags | {"var": "raked"} if is_result else flags, stack)
    design: dict[str, Any] = {
        name: inputs.cell_labels(flags[name], f"--{name}") for name in ("cluster", "strata") if flags[name]
    }
    if flags["fpc"] is not None:
        design["fpc"] = inputs.array(flags["fpc"], "--fpc", "fpc")
    groups: list[Any] = []
    for item in flags["group"]:
        is_one = item in inputs.dataset.variables or os.path.exists(split_file(item)[0])
        groups += [inputs.cell_labels(word, "--group") for word in ([item] if is_one else commas([item]))]
    options = design | {key: flags[key] for key in _OF_AN_ESTIMATE if flags[key] is not None}
    if flags["dim"]:
        options["dim"] = [inputs.dim(word, "--dim") for word in commas(flags["dim"])]
    if is_result and (unused := [key for key in _given(flags) if key not in _OF_A_RESULT]):
        raise InputError(
            f"{source} is raked already, so {flag(unused[0])} has no effect. Drop it; or, to rake it again, pass --var."
        )
    estimate = inputs.dataset.rake.estimate if is_result else inputs.problem.estimate
    found = estimate(
        inputs.array(flags["values"], "--of"), "mean" if flags["mean"] else "sum", groups or None, **options
    )
    found = found.drop_dims([dim for dim in found.dims if dim not in found["estimate"].dims])
    found = found.drop_vars("estimate_draws", errors="ignore").reset_coords(drop=True)
    if not found.dims:
        return found.expand_dims("row").to_dataframe().reset_index(drop=True)
    return found.to_dataframe().reset_index()


def _is_a_result(source: str, flags: dict[str, Any]) -> bool:
    source = first_file(source)
    if flags["var"] is not None or formats.to_read(source) == "table":
        return False
    return any({"raked", "observed"} <= set(names) for names in list_groups(source).values())


def _given(flags: dict[str, Any]) -> list[str]:
    """The flags that were typed."""
    context = click.get_current_context()
    return [
        key for key in flags if context.get_parameter_source(key) == click.core.ParameterSource.COMMANDLINE
    ]


def outcome(rows: pd.DataFrame) -> dict[str, Any]:
    """The text is a table that another program can read."""
    records = json.loads(
        rows.to_json(orient="records", double_precision=15, date_format="iso", default_handler=str)
    )
    return {
        "status": "ok",
        "estimates": records,
        "text": rows.map(lambda value: escape(value) if isinstance(value, str) else value)
        .rename(columns=lambda name: escape(str(name)))
        .to_csv(index=False, lineterminator="\n")
        .rstrip(),
    }
