"""Match labels exactly, and refuse the near misses that a join would drop in silence.

Throughout, `what` is the name of an argument as a message gives it. "Ours" are the data's labels, and
"theirs" are those of that argument.
"""

from __future__ import annotations

import numbers
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xrake.advice import either, in_python
from xrake.core.arrays import Array
from xrake.errors import InputError
from xrake.labels import text

_FLOAT32_ERROR = 1e-6
"""Relative to the largest label, how far a trip through float32 may move a label."""

_GRID_ERROR = 1e-3
"""Relative to the grid step, how far two programs that compute the same grid may differ."""

_DISTINCT_SHARE = 0.01
"""Labels further apart than this share of the grid step are distinct, however large they are."""

_PADDING = " \t\0\xa0"
"""The characters with which fixed-width formats and spreadsheets pad text."""


def is_sparse(array: xr.DataArray | xr.Variable) -> bool:
    """Whether a DataArray or Variable is backed by the sparse package, without importing it."""
    sparse = sys.modules.get("sparse")
    if sparse is None:
        return False
    variable = array.variable if isinstance(array, xr.DataArray) else array
    # `.data` would load an array that is still on disk.
    return isinstance(variable._data, sparse.SparseArray)


def dense(variable: xr.Variable) -> xr.Variable:
    """Make a sparse variable dense, and leave any other as it is."""
    if is_sparse(variable):
        return variable.copy(data=variable.data.todense())
    return variable


def native(values: ArrayLike) -> Array:
    """Give the values in this machine's byte order, which is the only one that pandas can hash."""
    values = np.asarray(values)
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))


def coordinate(dim: Hashable, index: pd.Index) -> xr.Coordinates:
    """Make the coordinate of a dim from its labels, which may be a MultiIndex."""
    if isinstance(index, pd.MultiIndex):
        return xr.Coordinates.from_pandas_multiindex(index, dim)
    return xr.Coordinates({dim: (dim, index)})


def own_coordinate(array: xr.DataArray, dim: Hashable) -> xr.Coordinates:
    """A dim's coordinate with any levels, and without the other coordinates that come with it."""
    own = array.xindexes.get_all_coords(dim) if dim in array.xindexes else [dim]
    return array[dim].drop_vars([name for name in array[dim].coords if name not in own]).coords


def meanings(codes: pd.Index, attrs: Mapping[Hashable, Any], words: pd.Index) -> pd.Index:
    """Replace codes by their CF flag_meanings, if the other side's labels `words` are text.

    CF writes a space as an underscore, so either spelling serves.
    """
    names = str(attrs.get("flag_meanings", "")).split()
    values = np.atleast_1d(attrs.get("flag_values", []))
    if not names or len(names) != len(values) or values.dtype.kind not in "iuf":
        return codes
    if codes.dtype.kind not in "iuf" or words.inferred_type != "string":
        return codes
    spellings = {word.replace(" ", "_"): word for word in words}
    by_code = {value: spellings.get(name, name) for value, name in zip(values.tolist(), names, strict=True)}
    return pd.Index([by_code.get(code, code) for code in codes.tolist()], dtype=object)


def index_of(array: xr.DataArray, dim: Hashable, what: str) -> pd.Index | None:
    """Return the labels along a dim, which must be unique, or None if it has none."""
    if dim not in array.coords:
        return None
    index = array.get_index(dim) if dim in array.xindexes else pd.Index(array[dim].values)
    if isinstance(index.dtype, np.dtype) and not index.dtype.isnative:
        index = pd.Index(native(index.values))
    if not index.is_unique:
        twice = text.labels(index[index.duplicated()].unique())
        raise InputError(f"{what} has duplicate labels on {dim!r}: {twice}. Sum or drop the duplicates.")
    return index


def positions(
    array: xr.DataArray, dim: Hashable, index: pd.Index | None, size: int, what: str
) -> Array | None:
    """Find each of the data's labels `index` in `array`. Return None if they are the same, in order.

    If neither has labels, the length of `array` must be the data's `size`.
    """
    theirs = index_of(array, dim, what)
    if index is not None and theirs is not None:
        found = locate(index, theirs, dim, what)
        is_same = len(theirs) == size and (found == np.arange(size)).all()
        return None if is_same else found
    if index is not None or theirs is not None:
        labelled = "the data" if theirs is None else what
        unlabelled = what if theirs is None else "the data"
        raise InputError(
            f"On {dim!r}, {labelled} has labels and {unlabelled} has none. Arrays are never matched by position: "
            f"give both labels{either(' with assign_coords', ' in the files')}, or neither."
        )
    if array.sizes[dim] != size:
        raise InputError(f"On {dim!r}, the data has length {size} and {what} has {array.sizes[dim]}.")
    return None


def locate(wanted: pd.Index, known: pd.Index, dim: Hashable, what: str) -> Array:
    """Find each of the data's labels `wanted` among the labels `known` of `what`; -1 where it is absent."""
    _require_same_calendar(wanted, known, dim, what)
    are_stacked = isinstance(wanted, pd.MultiIndex) and isinstance(known, pd.MultiIndex)
    if are_stacked and set(wanted.names) == set(known.names):
        known = known.reorder_levels(wanted.names)
    if wanted.dtype == known.dtype and wanted.equals(known):
        return np.arange(len(wanted))
    found = _exact_positions(wanted, known)

    pair = _near_miss(wanted[found < 0], known)
    if pair is not None:
        ours, theirs = pair
        raise _near_miss_error(ours, theirs, dim, what)

    unused = np.ones(len(known), bool)
    unused[found[found >= 0]] = False
    pair = _near_miss(known[unused], wanted)
    if pair is not None:
        theirs, ours = pair
        raise _near_miss_error(ours, theirs, dim, what)
    return found


def _exact_positions(wanted: pd.Index, known: pd.Index) -> Array:
    """Look labels up by equality alone.

    pandas would also find a number in an interval, or a date in text, unless both are plain objects.
    """
    one_is_multi = isinstance(known, pd.MultiIndex) != isinstance(wanted, pd.MultiIndex)
    if isinstance(known, pd.IntervalIndex) or one_is_multi:
        known = known.to_flat_index().astype(object)
        wanted = wanted.to_flat_index().astype(object)
    if {known.dtype.kind, wanted.dtype.kind} == {"M", "O"}:
        known = known.astype(object)
        wanted = wanted.astype(object)
    return known.get_indexer(wanted)


def calendar(index: pd.Index) -> str | None:
    """Name the calendar of time stamps. Return None if the labels are not times."""
    if isinstance(index, pd.DatetimeIndex):
        return "datetime64"
    if len(index) and index.dtype == object:
        return getattr(index[0], "calendar", None)
    return None


def _require_same_calendar(ours: pd.Index, theirs: pd.Index, dim: Hashable, what: str) -> None:
    our_calendar = calendar(ours)
    their_calendar = calendar(theirs)
    if not our_calendar or not their_calendar or our_calendar == their_calendar:
        return
    use_cftime = our_calendar != "datetime64"
    target = our_calendar if use_cftime else "standard"
    arguments = f"{target!r}, use_cftime={use_cftime}"
    if "360_day" in (our_calendar, their_calendar):
        arguments += ", align_on='date'"
    if dim != "time":
        arguments += f", dim={dim!r}"
    raise InputError(
        f"On {dim!r}, the data's calendar is {our_calendar} and that of {what} is {their_calendar}. "
        + either(f"Convert it with .convert_calendar({arguments}).", "Put both files on one calendar.")
    )


def require_times(ours: pd.Index, theirs: pd.Index | None, dim: Hashable, what: str) -> pd.Index:
    """Check that `theirs` are time stamps on the calendar of `ours`, and return them."""
    if theirs is None or calendar(theirs) is None:
        raise InputError(
            f"{what} needs time stamps on {dim!r}, each inside the period that it names. For totals by the number of "
            "the year or month, "
            + either(
                f"give them a dim of that name and write by='{dim}.year' or by='{dim}.month'",
                f"name their column so and add --by {dim}.year or --by {dim}.month",
            )
            + "."
        )
    _require_same_calendar(ours, theirs, dim, what)
    return theirs


def _near_miss(unmatched: pd.Index, others: pd.Index) -> tuple[object, object] | None:
    """Find an unmatched label and one of `others` that nearly equals it."""
    if isinstance(unmatched, pd.MultiIndex):
        return None
    unmatched = unmatched.dropna()
    if not len(unmatched) or not len(others):
        return None
    kinds = {unmatched.dtype.kind, others.dtype.kind}
    if kinds <= set("iu") or kinds <= set("Mm"):
        # Integers and times are exact, so those that differ are meant to.
        return None
    if kinds <= set("iuf"):
        return _near_number(unmatched.to_numpy(float), others.dropna().to_numpy(float))
    by_spelling = {_plain_spelling(value): value for value in others}
    for value in unmatched:
        spelling = _plain_spelling(value)
        if spelling in by_spelling:
            return value, by_spelling[spelling]
    return None


def _near_number(values: Array, others: Array) -> tuple[float, float] | None:
    """Find the first value that differs from one of `others` by no more than rounding."""
    if not len(others):
        return None
    grid = np.sort(others)
    right = np.searchsorted(grid, values).clip(0, len(grid) - 1)
    above = grid[right]
    below = grid[(right - 1).clip(0)]
    nearest = np.where(abs(below - values) < abs(above - values), below, above)

    tolerance = _FLOAT32_ERROR * np.abs(grid).max()
    step = np.diff(grid).min() if len(grid) > 1 else np.inf
    if step < np.inf:
        tolerance += _GRID_ERROR * step
    tolerance = min(tolerance, _DISTINCT_SHARE * step)

    close = np.flatnonzero(abs(nearest - values) <= tolerance)
    if not len(close):
        return None
    return values[close[0]], nearest[close[0]]


def _plain_spelling(value: object) -> str:
    """Spell a label without its type, case, padding or leading zeros, so that 7.0 and b"007" agree."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    spelling = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    spelling = spelling.strip(_PADDING)
    if spelling.isdigit():
        return spelling.lstrip("0")
    return spelling.removesuffix(" 00:00:00").casefold()


def _near_miss_error(ours: object, theirs: object, dim: Hashable, what: str) -> InputError:
    return InputError(
        f"On {dim!r}, the data has the label {_in_full(ours)} and {what} has {_in_full(theirs)}: they differ only in "
        f"{_difference(ours, theirs)}. Make them equal{either(', for example with assign_coords', ' in the files')}."
    )


def _in_full(label: object) -> str:
    """Show a label; a float has all its digits, since the difference may lie in the last."""
    if isinstance(label, float | np.floating):
        return repr(float(label))
    return text.label(label)


def _difference(ours: object, theirs: object) -> str:
    """Say in what two nearly equal labels differ."""
    if isinstance(ours, bytes) != isinstance(theirs, bytes):
        return "being bytes or text" + in_python(" (decode with .str.decode('utf-8').str.strip())")
    if isinstance(ours, str | bytes) and isinstance(theirs, str | bytes):
        return "case or padding"
    if isinstance(ours, numbers.Real) and isinstance(theirs, numbers.Real):
        return "rounding, as between float32 and float64 or on a slightly different grid"
    return "type"


def reorder(
    variable: xr.Variable, order: Mapping[Hashable, Array | None], fill: float | None = np.nan
) -> xr.Variable:
    """Take the positions that `order` gives along each dim, with `fill` at -1.

    With ``fill=None``, an arbitrary value of the array stands there. A sparse array uses its own fill value.
    """
    for dim, found in order.items():
        if found is None:
            continue
        if is_sparse(variable):
            variable = _reorder_sparse(variable, dim, found)
        elif fill is not None and (found < 0).any():
            taken = variable.isel({dim: found.clip(0)})
            if isinstance(fill, float):
                taken = taken.astype(float)
            variable = taken.where(xr.Variable([dim], found >= 0), fill)
        else:
            variable = variable.isel({dim: found})
    return variable


def inverse(found: Array, size: int) -> Array:
    """Invert a match: give each of `size` positions its place in `found`, or -1."""
    is_matched = found >= 0
    places = np.full(size, -1)
    places[found[is_matched]] = np.flatnonzero(is_matched)
    return places


def _reorder_sparse(variable: xr.Variable, dim: Hashable, found: Array) -> xr.Variable:
    """Renumber the stored entries along a dim, and drop those that `found` does not take."""
    import sparse

    stored = variable.data.asformat("coo")
    axis = variable.get_axis_num(dim)
    new_position = inverse(found, stored.shape[axis])
    coords = stored.coords.astype(np.intp)
    coords[axis] = new_position[coords[axis]]
    kept = coords[axis] >= 0
    shape = list(stored.shape)
    shape[axis] = len(found)
    moved = sparse.COO(
        coords[:, kept], stored.data[kept], tuple(shape), has_duplicates=False, fill_value=stored.fill_value
    )
    return xr.Variable(variable.dims, moved)


def is_identity(found: Array, size: int) -> bool:
    """Whether a match takes all of `size` positions, in their order."""
    return len(found) == size and bool((found == np.arange(size)).all())
