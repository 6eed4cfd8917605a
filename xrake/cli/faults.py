"""A column that cannot be read as numbers is an error only once a flag uses it."""

from __future__ import annotations

import xarray as xr

from xrake.io.tables.table import Table

MEANT = "xrake_meant"
"""The key, in the encoding of a Dataset, of the variable that is meant if none is named."""

FAULT = "xrake_fault"

DOUBTFUL = "xrake_doubtful"
"""The keys, in the encoding of a column that was kept as text, of why it is not numbers; see `Table`."""


def as_numbers(array: xr.DataArray) -> xr.DataArray:
    """Raise now the error of a column that could not be read as numbers."""
    if fault := array.encoding.get(FAULT) or array.encoding.get(DOUBTFUL):
        raise fault
    return array


def with_faults(table: Table) -> xr.Dataset:
    dataset = table.dataset
    for key, faults in ((FAULT, table.faults), (DOUBTFUL, table.doubtful)):
        for name in faults.keys() & dataset.data_vars.keys():
            dataset.variables[name].encoding[key] = faults[name]
    return dataset
