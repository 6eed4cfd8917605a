"""The CF attributes by which one variable names others."""

from __future__ import annotations

import re
from collections.abc import Container, Hashable, Iterable, Mapping
from typing import Any

import xarray as xr

EDGES = ("bounds", "climatology")
"""The attributes that name the edges of a coordinate's cells."""

OF_A_MESH = ("mesh", "node_coordinates", "face_coordinates", "face_node_connectivity")
"""Those of UGRID, which CF includes."""

ATTRIBUTES = (*EDGES, *OF_A_MESH, "grid_mapping", "cell_measures", "formula_terms")


def of(variable: xr.Variable | xr.DataArray) -> dict[str, Any]:
    """Return a variable's references. Under ``decode_coords="all"``, xarray moves them to the encoding."""
    found: dict[str, Any] = {}
    for held in (variable.encoding, variable.attrs):
        found |= {key: held[key] for key in ATTRIBUTES if held.get(key) is not None}
    return found


def clauses(key: str, value: object) -> dict[str, list[str]]:
    """Split a reference into the parts that can stand alone, each with the variables that it names.

    In "area: cell_area" the word before the colon is a role. In the grid mapping "crs: x y" it is a variable.
    """
    whole = str(value)
    parts = re.findall(r"([^\s:]+)\s*:((?:\s*[^\s:]++(?!\s*:))*)", whole)
    if not parts or key in EDGES:
        return {whole: whole.split()}
    if key == "formula_terms":
        return {whole: [name for _, names in parts for name in names.split()]}
    found = {}
    for head, names in parts:
        own = [head] if key == "grid_mapping" else []
        found[f"{head}: {names.strip()}"] = own + names.split()
    return found


def named_by(variable: xr.Variable | xr.DataArray, keys: Iterable[str] = ATTRIBUTES) -> list[str]:
    """List the variables that a variable names under any of `keys`."""
    held = of(variable)
    found = []
    for key in keys:
        if key in held:
            for names in clauses(key, held[key]).values():
                found += names
    return found


def pruned(attrs: Mapping[str, Any], known: Container[Hashable]) -> dict[str, Any]:
    """Return attributes without the references, or the parts of them, that name what is not `known`."""
    kept = dict(attrs)
    for key in ATTRIBUTES:
        if key not in attrs:
            continue
        parts = clauses(key, attrs[key])
        whole = [part for part, names in parts.items() if all(name in known for name in names)]
        if not whole:
            del kept[key]
        elif len(whole) < len(parts):
            kept[key] = " ".join(whole)
    return kept


def external(dataset: xr.Dataset) -> list[str]:
    """List the cell measures that a Dataset declares to be in other files (CF section 2.6.3)."""
    declared = str(dataset.attrs.get("external_variables", "")).split()
    if not declared:
        return []
    measures = set()
    for variable in dataset.variables.values():
        measures.update(named_by(variable, ["cell_measures"]))
    return [name for name in declared if name in measures and name not in dataset.variables]
