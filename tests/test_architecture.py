"""Imports run one way, in the order that the architecture page gives."""

import ast
import re

from tests.shared import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")
LAYERS = [re.findall(r"`([\w/]+)(?:\.py)?`", row) for row in re.findall(r"^\| (`.*?) \|", PAGE, re.MULTILINE)]


def layer(path):
    folders = [tuple(name.rstrip("/") + "/" for name in names) for names in LAYERS]
    return next((number for number, names in enumerate(folders) if f"{path}/".startswith(names)), None)


def test_a_module_imports_only_what_stands_above_it():
    for file in (ROOT / "xrake").rglob("*.py"):
        own = file.relative_to(ROOT / "xrake").with_suffix("").as_posix()
        if file.stem == "__init__":
            continue
        assert layer(own) is not None, own
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not (own.startswith("core/") and node.module.startswith(("xarray", "pandas"))), own
                for name in node.names if node.module.startswith("xrake") else ():
                    found = layer(f"{node.module}.{name.name}".removeprefix("xrake.").replace(".", "/"))
                    assert found is None or found <= layer(own), (own, node.module)
