"""The command that prints estimates and their standard errors."""

from __future__ import annotations

import json
import os
from typing import Any

import pandas as pd

from xrake.cli.inputs import Inputs
from xrake.cli.syntax import commas, split_file
from xrake.io.tables.formulas import escape


def table(inputs: Inputs, flags: dict[str, Any]) -> pd.DataFrame:
    """Give one row for each group and each problem of the batch."""
    design: dict[str, Any] = {
        name: inputs.cell_labels(flags[name], f"--{name}") for name in ("cluster", "strata") if flags[name]
    }
    if flags["fpc"] is not None:
        design["fpc"] = inputs.array(flags["fpc"], "--fpc", "fpc")
    groups: list[Any] = []
    for item in flags["group"]:
        is_one = item in inputs.dataset.variables or os.path.exists(split_file(item)[0])
        groups += [inputs.cell_labels(word, "--group") for word in ([item] if is_one else commas([item]))]
    found = inputs.problem.estimate(
        inputs.array(flags["values"], "--of"), "mean" if flags["mean"] else "sum", groups or None, **design
    )
    found = found.reset_coords(drop=True)
    if not found.dims:
        return found.expand_dims("row").to_dataframe().reset_index(drop=True)
    return found.to_dataframe().reset_index()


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
