"""Imports run one way: in the order that the architecture page gives, and never in a circle.

An import counts wherever it stands, inside a function too. Only those under TYPE_CHECKING are left aside.
"""

import ast
import graphlib
import importlib.util
import re
from pathlib import PurePosixPath

import pytest

from tests.shared import ROOT

# The core works on bare arrays.
LABELLED_ARRAYS = ("xarray", "pandas")


def module_name(path):
    """Return the dotted name of a file or a folder, given its path inside the package."""
    parts = PurePosixPath("xrake", path).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def read_layers():
    """Return the modules and packages in each row of the architecture page's table."""
    page = (ROOT / "docs/development/architecture.md").read_text("utf-8")
    first_table = re.search(r"^\|.*?\n\n", page, re.MULTILINE | re.DOTALL)[0]
    layers = []
    for first_column in re.findall(r"^\| (`.*?) \|", first_table, re.MULTILINE):
        paths = re.findall(r"`([\w/.]+)`", first_column)
        layers.append([module_name(path) for path in paths])
    return layers


LAYERS = read_layers()


def is_within(module, package):
    return module == package or module.startswith(f"{package}.")


def layer_of(module):
    """Return the number of a module's row, or None if it has none."""
    if module == "xrake":
        # The package gathers the public names, so only the command line, in the last row, may import it.
        return len(LAYERS) - 1
    for number, packages in enumerate(LAYERS):
        if any(is_within(module, package) for package in packages):
            return number
    return None


def import_statements(node):
    """Yield the imports below a node of the syntax tree, but for those that only a type checker sees."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
        return
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) in (
        "TYPE_CHECKING",
        "typing.TYPE_CHECKING",
    )
    children = node.orelse if is_for_types else ast.iter_child_nodes(node)
    for child in children:
        yield from import_statements(child)


def imported_modules(path, source, modules):
    """Return the full names of the modules that a file imports. `modules` holds those of the package."""
    package = module_name(PurePosixPath(path).parent)
    imported = set()
    for statement in import_statements(ast.parse(source)):
        if isinstance(statement, ast.Import):
            imported.update(alias.name for alias in statement.names)
            continue
        written = "." * statement.level + (statement.module or "")
        origin = importlib.util.resolve_name(written, package)
        for alias in statement.names:
            # `from a import b` takes either the module a.b or a name in a.
            submodule = f"{origin}.{alias.name}"
            imported.add(submodule if submodule in modules else origin)
    return imported


def faults(sources):
    """List what is wrong with the imports of a package, given the text of each file by its path."""
    modules = {module_name(path) for path in sources}
    found = []
    graph = {}
    for path, source in sources.items():
        module = module_name(path)
        imported = sorted(imported_modules(path, source, modules))
        graph[module] = [other for other in imported if is_within(other, "xrake")]

        if is_within(module, "xrake.core"):
            for other in imported:
                if other.partition(".")[0] in LABELLED_ARRAYS:
                    found.append(f"{module} is in the core, but imports {other}")

        layer = layer_of(module)
        if layer is None:
            # A folder may span several rows, as long as its __init__.py imports none of them.
            if graph[module] or not path.endswith("__init__.py"):
                found.append(f"{module} has no row on the architecture page")
            continue
        for other in graph[module]:
            other_layer = layer_of(other)
            if other_layer is not None and other_layer > layer:
                found.append(f"{module} imports {other}, which stands below it")

    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        circle = sorted(set(error.args[1]))
        found.append(f"{', '.join(circle)} import each other in a circle")
    return found


def test_the_package_keeps_the_rules():
    package = ROOT / "xrake"
    sources = {
        file.relative_to(package).as_posix(): file.read_text("utf-8") for file in package.rglob("*.py")
    }
    assert faults(sources) == []


@pytest.mark.parametrize(
    "source",
    [
        "from xrake.api import rake",
        "from xrake import api",
        "import xrake.api",
        "import os, xrake.api as api",
        "from ..api import rake",
        "from .. import api",
        "def f():\n    import xrake.api",
        "if not TYPE_CHECKING:\n    import xrake.api",
        "if TYPE_CHECKING:\n    pass\nelse:\n    import xrake.api",
    ],
)
def test_an_import_from_below_is_caught(source):
    found = faults({"core/arrays.py": source, "api.py": ""})
    assert found == ["xrake.core.arrays imports xrake.api, which stands below it"]


@pytest.mark.parametrize("source", ["import xrake", "from xrake import Margin", "from . import Margin"])
def test_only_the_command_line_imports_the_whole_package(source):
    assert faults({"api.py": source}) == ["xrake.api imports xrake, which stands below it"]
    assert faults({"__main__.py": source}) == []


@pytest.mark.parametrize(
    "source, library",
    [
        ("import xarray as xr", "xarray"),
        ("import pandas.api.types", "pandas.api.types"),
        ("from pandas import Index", "pandas"),
    ],
)
def test_labelled_arrays_in_the_core_are_caught(source, library):
    assert faults({"core/arrays.py": source}) == [f"xrake.core.arrays is in the core, but imports {library}"]
    assert faults({"api.py": source}) == []


def test_a_circle_inside_one_layer_is_caught():
    sources = {
        "io/a.py": "from xrake.io import b",
        "io/b.py": "from .c import name",
        "io/c.py": "def f():\n    import xrake.io.a",
    }
    assert faults(sources) == ["xrake.io.a, xrake.io.b, xrake.io.c import each other in a circle"]


def test_a_relative_import_in_an_init_file_starts_from_its_own_folder():
    sources = {"io/__init__.py": "from .a import name", "io/a.py": "from . import other_name"}
    assert faults(sources) == ["xrake.io, xrake.io.a import each other in a circle"]


@pytest.mark.parametrize("flag", ["TYPE_CHECKING", "typing.TYPE_CHECKING"])
def test_imports_for_the_type_checker_are_left_aside(flag):
    sources = {"core/arrays.py": f"if {flag}:\n    import xrake.api", "api.py": "import xrake.core.arrays"}
    assert faults(sources) == []


def test_a_module_without_a_row_is_caught():
    assert faults({"unlisted.py": ""}) == ["xrake.unlisted has no row on the architecture page"]
    assert faults({"unlisted/__init__.py": ""}) == []
    assert faults({"unlisted/__init__.py": "import xrake.api"}) != []
