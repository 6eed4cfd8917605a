"""Read the design of a survey: its clusters, its strata, and how many clusters each stratum has in all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xrake.arguments.couplings import numbered
from xrake.arguments.margins import look_up
from xrake.assembly.assemble import Model
from xrake.assembly.validation import refuse
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import text
from xrake.labels.axes import conform
from xrake.labels.numeric import numeric
from xrake.options import Statement


@dataclass(frozen=True)
class Design:
    """The cluster of each cell, the stratum of each cluster, and each stratum's population and problem."""

    clusters: Array
    strata: Array
    populations: Array
    components: Array


def at_cells(model: Model, array: xr.DataArray, what: str) -> Array:
    """Read an array that is the same for all the columns."""
    entries = model.entries
    grid = entries.grid
    variable = conform(array, entries.aligned.axes, what, fill=None)
    of_the_batch = [dim for dim in variable.dims if dim not in grid.core]
    if of_the_batch:
        raise InputError(
            f"{what} lies along {text.labels(of_the_batch)}, where each label is a problem of its own. Give it only "
            f"the dims that are raked: {text.labels(entries.aligned.summed)}."
        )
    return np.broadcast_to(grid.at_cells(variable), grid.shape).ravel()


def read_design(model: Model, statement: Statement, cluster: object, strata: object, fpc: object) -> Design:
    """Clusters are numbered within their strata. Without `cluster`, each cell is one."""
    entries = model.entries
    source = statement.data if statement.dataset is None else statement.dataset
    count = entries.grid.cells

    def codes_of(labels: object, what: str, default: Array) -> tuple[Array, pd.Index | None]:
        if labels is None:
            return default, None
        array, names = numbered(source, statement.data, labels, what)
        codes = at_cells(model, array, what)
        refuse(entries, codes[:, None] < 0, None, 0, f"{what} has no label", "Give it one, or drop the row.")
        return codes, names

    stratum_codes, names = codes_of(strata, "strata", np.zeros(count, int))
    cluster_codes, _ = codes_of(cluster, "cluster", np.arange(count))
    components = np.broadcast_to(model.system.operator.components.cells, count)
    _, first, stratum = np.unique(components * (stratum_codes.max() + 1) + stratum_codes, True, True)
    _, first_of_cluster, clusters = np.unique(stratum * (cluster_codes.max() + 1) + cluster_codes, True, True)
    sampled = np.bincount(stratum[first_of_cluster])

    def refuse_strata(is_wrong: Array, fault: str) -> None:
        if is_wrong.any():
            which = (
                "The sample"
                if names is None
                else f"The stratum {text.labels(names[stratum_codes[first[is_wrong]]])}"
            )
            raise InputError(f"{which} {fault}")

    populations = np.full(len(first), np.inf)
    if fpc is not None:
        of_cells = at_cells(model, numeric(look_up(source, fpc, "fpc"), "fpc"), "fpc").astype(float)
        populations = of_cells[first]
        differs = np.bincount(stratum, of_cells != populations[stratum]) > 0
        refuse_strata(
            differs, "has an fpc that is NaN, or differs between its rows. Give one number for each stratum."
        )
        refuse_strata(
            populations < sampled,
            f"has more clusters than its fpc ({text.labels(populations[populations < sampled])}), which is the number "
            "in its population. For a sampling fraction f, pass the number of sampled clusters over f.",
        )
    refuse_strata(
        (sampled == 1) & (populations > 1),
        "has only one cluster, so its variance cannot be estimated. Merge it with a similar stratum; or, if the "
        "cluster was certain to be drawn, give it an fpc of 1.",
    )
    return Design(clusters, stratum[first_of_cluster], populations, components[first])
