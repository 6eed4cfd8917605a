"""Values at given positions, whether an array is dense or sparse."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrake.core.arrays import Array
from xrake.labels import align


def look_up(variable: xr.Variable, at: Mapping[Hashable, Array]) -> Array:
    """Take the values of a dense or sparse array at these positions along its dims."""
    index = tuple(at[dim] for dim in variable.dims)
    if not align.is_sparse(variable):
        return np.asarray(variable.values)[index]
    array = variable.data.asformat("coo")
    stored = np.ravel_multi_index(array.coords, array.shape)
    wanted = np.ravel_multi_index(np.broadcast_arrays(*index), array.shape)
    if np.array_equal(stored, wanted.ravel()):
        return array.data.reshape(wanted.shape)
    # A search may end one past the last stored entry, so both tables get a spare slot there.
    found = np.searchsorted(stored, wanted)
    is_stored = np.append(stored, -1)[found] == wanted
    values = np.append(array.data, 0)[found]
    return np.where(is_stored, values, array.fill_value)
