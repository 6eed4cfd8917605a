"""The code of the README and the manual runs, page by page, and prints what the page shows."""

import inspect
import re

import pytest

import xrake
from tests import manual
from tests.manual import PAGES
from tests.shared import ROOT
from xrake.cli.main import main
from xrake.labels.axes import NEVER_AGGREGATED
from xrake.options import RAKE_KEYWORDS

PUBLIC_NAMES = set(xrake.__all__) - {"__version__"}


def read(name):
    return (ROOT / name).read_text("utf-8")


@pytest.mark.parametrize("page", [*filter(manual.has_code, PAGES)], ids=lambda page: page.stem)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in manual.run(page):
        shown = block.step["output"]
        if shown is not None or block.step["language"] == "python":
            assert manual.agree(shown or "", block.output), (
                f"Run python -m tests.manual. It prints:\n{block.output}"
            )
        assert block.step["figure"] or not block.has_figure, f"This plot is not shown:\n{block.step['code']}"


def test_outputs_agree_only_to_rounding():
    assert manual.agree("a 0.1  residual 3.7e-13", "a  0.10000000000000002 residual 0.0e+00")
    assert not manual.agree("a 12.5", "a 12.6")
    assert not manual.agree("a 12.5", "b 12.5")


def test_flags_are_documented():
    flags = {"--help"}
    for command in (main, *main.commands.values()):
        for option in command.params:
            flags.update(name for name in option.opts + option.secondary_opts if name.startswith("-"))
    documented = re.findall(r"`(--[a-z-]+)`", read("docs/command-line.md"))
    assert set(documented) == flags


def test_public_names_are_in_the_reference():
    documented = re.findall(r"`xrake\.(\w+)", read("docs/reference.md"))
    assert set(documented) == PUBLIC_NAMES


def test_readme_links_every_page():
    targets = re.findall(r"\((docs/\S+\.md)\)", read("README.md"))
    linked = {ROOT / target for target in targets}
    assert linked == set(PAGES) - {ROOT / "README.md", ROOT / "docs/index.md"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", read(page)):
        assert (page.parent / target).exists(), target


def test_axis_names_are_listed():
    listed = re.search(r"a dim named (lat,.*?) \|", read("docs/arguments.md"))[1]
    assert set(re.split(r", | or ", listed)) == NEVER_AGGREGATED


def test_public_names_have_docstrings():
    for name in PUBLIC_NAMES:
        assert inspect.getdoc(getattr(xrake, name)), name


def test_keywords_are_documented():
    for name in RAKE_KEYWORDS:
        assert name in xrake.rake.__doc__, name
        assert f"`{name}`" in read("docs/arguments.md"), name
