"""The code of the README and the manual runs, page by page."""

import inspect
import re

import pytest

import xrake
from tests.shared import ROOT
from xrake.labels.axes import NEVER_AGGREGATED
from xrake.options import RakeOptions

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PYTHON = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if PYTHON.search(p.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__docs__"}
    for block in PYTHON.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), names)
    assert "xrake" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_axis_names_are_listed():
    listed = re.search(r"a dim named (lat,.*?) \|", (ROOT / "docs/arguments.md").read_text("utf-8"))[1]
    assert set(re.split(r", | or ", listed)) == NEVER_AGGREGATED


def test_public_names_have_docstrings():
    assert all(inspect.getdoc(getattr(xrake, name)) for name in xrake.__all__ if name != "__version__")
    assert all(name in xrake.rake.__doc__ for name in RakeOptions.__annotations__)
