"""Run the command line on small files, in an empty folder."""

import shlex
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from xrake.cli.main import main


@dataclass
class Ended:
    out: str
    err: str

    @property
    def rows(self):
        return pd.read_csv("out.csv", dtype=str, keep_default_na=False)

    def raked(self, **labels):
        rows = self.rows
        (value,) = rows.raked[(rows[list(labels)] == pd.Series(labels, dtype=str)).all(axis=1)]
        return pytest.approx(float(value), rel=1e-9)


@pytest.fixture
def rake(tmp_path, monkeypatch):
    """`rake(table, flags, m=margin)` writes in.csv and m.csv, and rakes the first to out.csv."""
    monkeypatch.chdir(tmp_path)

    def run(table, flags, code=0, source="in.csv", out="out.csv", **margins):
        files = {f"{name}.csv": content for name, content in margins.items()}
        for name, content in (files if source == "-" or table is None else files | {source: table}).items():
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        words = ["rake", str(source), out, *shlex.split(flags)]
        ended = CliRunner().invoke(
            main, words, input=table if source == "-" else None, catch_exceptions=False
        )
        assert ended.exit_code == code, ended.output
        return Ended(ended.stdout, ended.stderr)

    return run
