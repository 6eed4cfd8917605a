"""Match the labels that are not held in a dim's own index, by rewriting an argument in the data's terms."""

from __future__ import annotations

from collections.abc import Container, Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import either, in_python
from xrake.cf import bounds
from xrake.cf.edges import TURN, rounding_of
from xrake.cf.horizontal import kind_of
from xrake.cf.systems import require_one_system
from xrake.doubt import Doubt, doubt
from xrake.labels import align, text
from xrake.labels.origin import origin_of
from xrake.labels.spelling import fold, in_the_words_of, is_of_draws, respelled, stem_of

_SAME_LONGITUDE = 1e-9
_NEAR_LONGITUDE = 1e-3
"""In degrees: longitudes this close are the same on any grid; and none that is further could be."""
_SAME_PLACE = 1e-5
"""Float coordinates that agree to this share are the same, as they are after a trip through float32."""


def relabel(
    array: xr.DataArray, data: xr.DataArray, what: str, is_margin: bool, skip: Container[Hashable] = ()
) -> xr.DataArray:
    """Rewrite an array so that matching it dim by dim follows its labels.

    A margin may end with a dim that is a coordinate of the data, which is a grouping. Other arguments may not.
    The dims `skip` are not the data's, whatever their names.
    """
    require_one_system(array, data, what, [dim for dim in array.dims if dim not in skip])
    array = in_our_spelling(
        array,
        {dim: data[dim] for dim in array.dims if dim in data.coords and dim not in skip},
        origin_of(data),
    )
    array = on_our_longitudes(array, data, skip)
    for dim in array.dims:
        if dim in skip:
            continue
        if dim not in data.dims:
            array = _of_another_name(array, data, dim, what, is_margin)
        elif dim in array.coords and dim in data.coords:
            array = _by_bounds(_by_flags(array, data, dim), data, dim)
            _compare_other_labels(array, data, dim, what)
        else:
            array = _by_other_coordinates(array, data, dim, what, is_margin)
    return array


def in_our_spelling(
    array: xr.DataArray, sources: Mapping[Hashable, object], origin: object = None
) -> xr.DataArray:
    """Text has no types, so the labels of a table take those of the labels that they are to meet.

    Periods and numbered headers match however they are spelled. `origin` is that of the data.
    """
    for dim, source in sources.items():
        if dim not in array.indexes or not isinstance(source, xr.DataArray) or source.chunks is not None:
            continue
        if source.dims == (dim,) and source.name == dim:
            ours, theirs = source.to_index(), array.get_index(dim)
            stems = {fold(stem_of(index[0])).strip("_-. ") for index in (ours, theirs) if len(index)}
            is_of_a_table = (origin_of(array) or origin) is not None and "iu".count(
                ours.dtype.kind
            ) + "iu".count(theirs.dtype.kind)
            if (
                labels := in_the_words_of(
                    theirs, ours, bool(is_of_draws(dim) or fold(dim) in stems or is_of_a_table)
                )
            ) is not None:
                array = array.assign_coords({dim: labels})
        if origin_of(array) is not None and not isinstance(array.get_index(dim), pd.PeriodIndex):
            array = respelled(array, dim, source)
    return array


def on_our_longitudes(
    array: xr.DataArray, data: xr.DataArray, skip: Container[Hashable] = ()
) -> xr.DataArray:
    """Give the data's label to each longitude that is a whole turn from one, as 350 is from -10."""
    for dim in array.dims:
        is_shared = dim in array.xindexes and dim in data.xindexes and dim in data.dims and dim not in skip
        if not is_shared or array[dim].dtype.kind not in "iuf" or not str(kind_of(data, dim)).endswith("lon"):
            continue
        ours = data[dim].values.astype(float)
        theirs = array[dim].values.astype(float)
        turns = np.floor((theirs - ours.min() + _NEAR_LONGITUDE) / TURN) * ~np.isin(theirs, ours)
        if not turns.any() or not pd.Index(ours).is_unique:
            continue
        ordered = np.sort(ours)
        error = rounding_of(ours) + rounding_of(theirs)
        # Adding a turn rounds, so the grids can only be nearly equal.
        found = pd.Index(ordered).get_indexer(
            theirs - TURN * turns, "nearest", tolerance=max(error, _SAME_LONGITUDE)
        )
        labels = np.where(found >= 0, ordered[found], theirs)
        is_new = (turns == 0) | ~np.isin(labels, labels[turns == 0])
        if ((turns != 0) & (found >= 0) & is_new).any():
            labels = np.where(is_new, labels, theirs)
            array = array.assign_coords({dim: (dim, labels, array[dim].attrs)})
    return array


def _along(array: xr.DataArray, dim: Hashable) -> list[Hashable]:
    """The coordinates that lie along a dim, other than its own."""
    return [name for name, coord in array.coords.variables.items() if coord.dims == (dim,) and name != dim]


def _labels(array: xr.DataArray, name: Hashable) -> pd.Index:
    # Labels are the structure of the problem, so they are read even if they are chunked.
    labels = array.coords.variables[name].to_base_variable().compute(scheduler="sync")
    values = align.native(labels.values)
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    # pandas has no index of float16.
    return pd.Index(values.astype(float) if values.dtype == np.float16 else values)


def _of_another_name(
    array: xr.DataArray, data: xr.DataArray, dim: Hashable, what: str, is_margin: bool
) -> xr.DataArray:
    """Handle a dim that the data lacks."""
    if dim in data.coords:
        if is_margin or data[dim].ndim != 1 or dim not in array.coords:
            return array
        # An argument by the labels of a coordinate gives each cell the value of its label.
        found = align.locate(_labels(data, dim), _unique(array, dim, what), dim, what)
        if (found < 0).any():
            return array
        own = data[dim].dims[0]
        taken = _bare(array, dim).isel({dim: xr.Variable(own, found)})
        return taken.assign_coords(align.own_coordinate(data, own)) if own in data.coords else taken

    index = array.indexes.get(dim)
    if isinstance(index, pd.MultiIndex):
        is_stacked = all(level in data.coords for level in index.names) and index.is_unique
        return array.unstack([dim]) if is_stacked and is_margin else array
    for name in _along(array, dim):
        is_key = name in data.dims or (is_margin and name in data.coords)
        if is_key and name not in array.dims and dim not in array.coords and _labels(array, name).is_unique:
            return _indexed_by(array, dim, name)
    return array


def _unique(array: xr.DataArray, dim: Hashable, what: str) -> pd.Index:
    index = align.index_of(array, dim, what)
    assert index is not None
    return index


def _bare(array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    return array.drop_vars([name for name, coord in array.coords.items() if dim in coord.dims])


def _indexed_by(array: xr.DataArray, dim: Hashable, name: Hashable) -> xr.DataArray:
    return _bare(array, dim).rename({dim: name}).assign_coords({name: (name, _labels(array, name))})


def _agree(ours: pd.Index, theirs: pd.Index) -> bool:
    if len(ours) != len(theirs):
        return False
    if ours.dtype.kind == theirs.dtype.kind == "f":
        return np.allclose(ours, theirs, rtol=_SAME_PLACE, atol=0, equal_nan=True)
    return ours.equals(theirs)


def _by_other_coordinates(
    array: xr.DataArray, data: xr.DataArray, dim: Hashable, what: str, is_margin: bool
) -> xr.DataArray:
    """Match a dim that lacks labels, on one side or both, by a coordinate that both have along it."""
    shared = [name for name in _along(array, dim) if name in _along(data, dim)]
    pairs = {name: (_labels(data, name), _labels(array, name)) for name in shared}
    if not pairs:
        return array
    if all(_agree(*pair) for pair in pairs.values()):
        return _in_order(array, data, dim, np.arange(data.sizes[dim]))

    has_positions = array.sizes[dim] == data.sizes[dim] and dim not in array.coords and dim not in data.coords
    # An index is the surest key, and floats, such as a station's latitude, the least sure.
    keys = [name for name, (ours, theirs) in pairs.items() if ours.is_unique and theirs.is_unique]
    keys.sort(key=lambda name: (name not in data.xindexes, pairs[name][0].dtype.kind == "f"))
    if keys:
        ours, theirs = pairs[keys[0]]
    else:
        ours, theirs = (pd.MultiIndex.from_arrays(side) for side in zip(*pairs.values(), strict=True))
    if ours.is_unique and theirs.is_unique:
        found = np.arange(len(ours)) if _agree(ours, theirs) else theirs.get_indexer(ours)
        is_one_to_one = (found >= 0).all() and len(theirs) == len(ours)
        # Where positions could be meant, only an index overrules them for the sake of some labels.
        may_regroup = is_margin and keys and (not has_positions or keys[0] in data.xindexes)
        if may_regroup and (found >= 0).any() and not is_one_to_one:
            return _indexed_by(array, dim, keys[0])
        if (found >= 0).all():
            return _in_order(array, data, dim, found)

    differing = [name for name, pair in pairs.items() if not _agree(*pair) and not _rank_alike(*pair)]
    if has_positions and differing:
        _doubt_order(what, dim, "by position", differing[0], *pairs[differing[0]])
    return array


def _rank_alike(ours: pd.Index, theirs: pd.Index) -> bool:
    """Whether floats or times are in the same order, as they are after rounding or a shift."""
    are_ordered = ours.dtype.kind in "fM" and theirs.dtype.kind in "fiM" and len(ours) == len(theirs)
    return are_ordered and np.array_equal(ours.argsort(), theirs.argsort())


def _in_order(array: xr.DataArray, data: xr.DataArray, dim: Hashable, found: np.ndarray) -> xr.DataArray:
    if len(found) != array.sizes[dim] or (found != np.arange(len(found))).any():
        array = array.isel({dim: found})
    if dim in data.coords:
        return _bare(array, dim).assign_coords(align.own_coordinate(data, dim))
    return _bare(array, dim) if dim in array.coords else array


def _compare_other_labels(array: xr.DataArray, data: xr.DataArray, dim: Hashable, what: str) -> None:
    """Row numbers from pandas are labels too, and may pair rows that their names show to differ."""
    shared = [name for name in _along(array, dim) if name in _along(data, dim)]
    if not shared or data[dim].dtype.kind not in "iu" or not data.get_index(dim).equals(array.get_index(dim)):
        return
    are_row_numbers = data.get_index(dim).equals(pd.RangeIndex(data.sizes[dim]))
    for name in shared:
        if data[name].dtype.kind in ("OUSTiu" if are_row_numbers else "OUST"):
            ours = _labels(data, name)
            theirs = _labels(array, name)
            if not ours.equals(theirs) and ours.is_unique and ours.isin(theirs).all():
                _doubt_order(what, dim, f"by the labels of {dim!r}", name, ours, theirs)


def _doubt_order(
    what: str, dim: Hashable, how: str, name: Hashable, ours: pd.Index, theirs: pd.Index
) -> None:
    doubt(
        Doubt.LABELS_DISAGREE,
        f"Along {dim!r}, {what} is matched {how}, but its {name!r} is {text.labels(theirs)} where the data's is "
        f"{text.labels(ours)}. To match by other labels, make them the index of "
        f"both{in_python(', with .swap_dims')}; if this match is meant, "
        + either(f"use .drop_vars({name!r})", f"remove {name} from one file")
        + ".",
    )


def _by_flags(array: xr.DataArray, data: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Where one side has codes with flag_meanings and the other has those words, use the data's."""
    ours = data.coords.variables[dim]
    theirs = array.coords.variables[dim]
    if "flag_meanings" in theirs.attrs and "flag_meanings" in ours.attrs:
        return in_codes_of(array, dim, ours)
    if "flag_meanings" in theirs.attrs:
        return array.assign_coords({dim: align.meanings(theirs.to_index(), theirs.attrs, ours.to_index())})
    if "flag_meanings" in ours.attrs:
        words = align.meanings(ours.to_index(), ours.attrs, theirs.to_index())
        codes = dict(zip(words, ours.to_index(), strict=True))
        if not words.equals(ours.to_index()):
            return array.assign_coords({dim: pd.Index([codes.get(word, word) for word in theirs.to_index()])})
    return array


def in_codes_of(array: xr.DataArray, dim: Hashable, ours: xr.Variable) -> xr.DataArray:
    """Where both sides have flag_meanings, and give a word different codes, use the data's codes."""
    tables = []
    for variable in (ours, array.coords.variables[dim]):
        words = str(variable.attrs.get("flag_meanings", "")).split()
        codes = np.ravel(variable.attrs.get("flag_values", [])).tolist()
        tables.append(dict(zip(words, codes, strict=True)) if len(words) == len(codes) else {})
    our_codes, their_codes = tables
    if all(our_codes.get(word, code) == code for word, code in their_codes.items()):
        return array
    # A word that the data lacks must not keep a code that means something else there.
    new_codes = {code: our_codes.get(word, word) for word, code in their_codes.items()}
    return array.assign_coords({dim: pd.Index([new_codes.get(code, code) for code in array.get_index(dim)])})


def _by_bounds(array: xr.DataArray, data: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Give each time the stamp of the data's step that has the same bounds."""
    theirs = bounds.of(array.coords.variables[dim])
    ours = None if theirs is None else bounds.of(data.coords.variables[dim])
    if ours is None or theirs is None or align.calendar(ours.starts) != align.calendar(theirs.starts):
        return array
    if not ours.starts.is_unique:
        return array
    found = ours.starts.get_indexer(theirs.starts)
    is_same = (found >= 0) & np.asarray(ours.ends[found] == theirs.ends)
    if not is_same.any() or (is_same.all() and ours.stamps[found].equals(theirs.stamps)):
        return array
    # A total of another interval takes its middle, lest its stamp pass for one of the data's.
    middles = bounds.middles(array.coords.variables[dim])
    stamps = np.where(is_same, ours.stamps[found].values, middles.values)
    return array.assign_coords({dim: stamps})
