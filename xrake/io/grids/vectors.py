"""Read the polygons of a vector file, with the column that names them."""

from __future__ import annotations

import os
import posixpath
from pathlib import Path
from typing import Any

from xrake.errors import InputError
from xrake.io.formats import VECTOR_SUFFIXES, optional
from xrake.labels import text
from xrake.labels.spelling import fold

_PARQUET = (".parquet", ".geoparquet")


def is_vector(path: str) -> bool:
    """Say whether a file is named as one of polygons is."""
    return Path(path).suffix.lower() in (*VECTOR_SUFFIXES, *_PARQUET, ".json", ".zip") and os.path.exists(
        path
    )


def read_polygons(path: str, word: str | None, dim: str) -> Any:
    """Read a GeoDataFrame whose column `dim` holds the names. `word` is [LAYER/]COLUMN, and by default `dim`."""
    geopandas = optional("geopandas", "A file of polygons")
    layer, column = posixpath.split(word or "")
    column = column or dim
    location = os.path.abspath(path)
    try:
        if Path(path).suffix.lower() in _PARQUET:
            frame = geopandas.read_parquet(location)
        else:
            layers = list(geopandas.list_layers(location).dropna()["name"])
            if not layers or (layer not in layers if layer else len(layers) > 1):
                raise InputError(
                    f"{path} has shapes in the layers {text.labels(layers) or '(none)'}. "
                    f"Name one: --by {dim}={path}:LAYER/{column}"
                )
            frame = geopandas.read_file(location, layer=layer or layers[0])
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} cannot be read as polygons: {error}") from None

    columns = [name for name in frame.columns if name != frame.geometry.name]
    found = [column] if column in columns else [name for name in columns if fold(name) == fold(column)]
    if len(found) != 1:
        raise InputError(
            f"{path} has no column {column!r}, only {text.labels(columns) or 'shapes'}. "
            f"Name the one that holds the labels: --by {dim}={path}:COLUMN"
        )
    return frame[[found[0], frame.geometry.name]].rename(columns={found[0]: dim})
