"""Where each cell starts and ends along a numeric coordinate."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xrake.advice import in_python
from xrake.cf import bounds
from xrake.cf.horizontal import in_degrees, kind_of
from xrake.cf.intervals import Intervals, Known
from xrake.core.arrays import Array
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import text
from xrake.options import Source

TURN = 360.0
POLE = 90.0

_ROUNDINGS = 4
"""A coordinate may be off by so many roundings of its largest value."""
_SHORT_OF_THE_POLE = 0.35
"""A last edge within this share of a step from the pole is the pole, as on a Gaussian grid."""
_MOSTLY_REGULAR = 0.8
_DROPPED = 2.5
"""Where this share of the steps are equal, one that is so many times as long is a gap, and no pair of wide cells."""
_UNEVEN = 1.5
"""The gaps of a Gaussian grid, or of rounded centres, differ by less than this factor."""
_GAP = 0.75
"""Bounds narrower than this share of every step leave gaps that few grids mean to have."""


def edges_of(array: Source, name: Hashable, holder: object = None) -> Intervals:
    """Find the edges from intervals, else from CF bounds, else halfway between the centres.

    The bounds are sought in the Dataset `holder`, and then in the file that the coordinate was read from.
    """
    coord = array[name].variable
    index = coord.to_index()
    if isinstance(index, pd.IntervalIndex):
        # From 0 to 4 with both ends, as ages are written, is up to 5.
        is_counted = index.closed == "both" and index.left.dtype.kind in "iu"
        return Intervals(index.left.to_numpy(float), index.right.to_numpy(float) + is_counted, 0.0)
    if coord.dtype.kind not in "iuf" or np.isnan(coord.values).any():
        raise InputError(
            f"The labels of {name!r} ({text.labels(index)}) do not say where its cells start and end. Give it "
            "numbers, or intervals such as pd.IntervalIndex.from_breaks([0, 5, 15], closed='left')."
        )
    kind = kind_of(array, name) or ""
    unit = float(in_degrees(np.ones(()), coord)) if kind.endswith(("lon", "lat")) else 1.0
    centres = unit * coord.values.astype(float)
    error = unit * rounding_of(coord.values.astype(float))
    if len(centres) > 1 and not np.ptp(centres):
        raise InputError(
            f"{name!r} is {centres[0]:g} all along, so it does not place the cells. Give it their centres."
        )
    if kind.endswith("lon"):
        centres = np.unwrap(centres, period=TURN)
    ends = _stated(name, coord, holder, centres, unit, is_longitude=kind.endswith("lon"))
    known = Known.INFERRED if ends is None else Known.DECLARED
    if ends is None:
        ends = _halfway(name, centres, error, kind)
    else:
        error = max(error, rounding_of(ends))
    goes_round = kind.endswith("lon") and np.ptp(centres) >= TURN - error
    if goes_round and np.ptp(ends, axis=1).sum() > TURN + 2 * error:
        doubt(
            Doubt.LABELS_DISAGREE,
            f"{name!r} runs from {centres.min():g} to {centres.max():g}, so some meridians are counted twice. Drop "
            "the repeated column"
            + in_python(f", as with .isel({coord.dims[0]}=slice(-1))")
            + "; or give bounds that halve its cells.",
        )
    if kind.endswith("lat"):
        if np.abs(centres).max() > POLE + error:
            raise InputError(
                f"{name!r} is taken as a latitude, but reaches {text.number(np.abs(centres).max())}."
            )
        ends = ends.clip(-POLE, POLE)
    return Intervals(ends.min(axis=1), ends.max(axis=1), error, known)


def rounding_of(values: Array) -> float:
    """How far off values may be. Those that fit float32 exactly have probably been stored in it."""
    precision = np.float32 if (values.astype(np.float32) == values).all() else np.float64
    return _ROUNDINGS * float(np.finfo(precision).eps) * float(np.abs(values).max())


def companion(name: Hashable, coord: xr.Variable, holder: object) -> tuple[xr.Variable, xr.Variable] | None:
    """The bounds that a coordinate names, and that coordinate as they go with it."""

    def read(dataset: object) -> tuple[xr.Variable, xr.Variable] | None:
        if not isinstance(dataset, xr.Dataset) or not {name, bounds.name_of(coord)} <= set(dataset.variables):
            return None
        found = dataset.variables[bounds.name_of(coord)], dataset.variables[name].to_base_variable()
        # They are the structure of the problem, so they are read even if they are chunked.
        return found[0].compute(scheduler="sync"), found[1].compute(scheduler="sync")

    return None if bounds.name_of(coord) is None else read(holder) or read(bounds.from_its_file(name, coord))


def _stated(
    name: Hashable, coord: xr.Variable, holder: object, centres: Array, unit: float, is_longitude: bool
) -> Array | None:
    """The CF bounds by (cell, end), unless they belong to other cells than these."""
    found = companion(name, coord, holder)
    if found is None:
        _doubt_lost(name, coord, centres)
        return None
    table, own = found
    # Joining files gives the bounds a dim of time.
    table = table.isel({dim: 0 for dim in table.dims[:-2] if dim not in own.dims})
    if table.ndim != 2 or own.ndim != 1 or table.size != 2 * own.size or not pd.Index(own.values).is_unique:
        return None
    places = pd.Index(own.values).get_indexer(pd.Index(coord.values))
    if (places < 0).any():
        return None
    ends = unit * table.transpose(own.dims[0], ...).values[places].astype(float)
    if is_longitude and (np.abs(ends[:, 1] - ends[:, 0]) < TURN).all():
        # Each end goes to the same turn as its centre.
        ends -= TURN * np.rint((ends - centres[:, None]) / TURN)

    slack = rounding_of(centres)
    holds_centres = ((ends.min(axis=1) <= centres + slack) & (centres - slack <= ends.max(axis=1))).all()
    widths = np.ptp(ends, axis=1)
    has_gaps = len(centres) > 1 and (widths[1:] + widths[:-1] < 2 * _GAP * np.abs(np.diff(centres))).all()
    if holds_centres and not has_gaps:
        return ends
    doubt(
        Doubt.LABELS_DISAGREE,
        f"The bounds {bounds.name_of(coord)!r} {'leave a gap between all' if holds_centres else 'do not hold'} the "
        f"centres of {name!r}, as after coarsening or shifting a grid, so the edges are put halfway between the "
        "centres. If that is right, delete the attribute 'bounds'; if not, label the cells with intervals.",
    )
    return None


def _doubt_lost(name: Hashable, coord: xr.Variable, centres: Array) -> None:
    """Halfway is where the edges of an even grid lie. Those of an uneven one could be anywhere."""
    gaps = np.diff(np.sort(centres))
    if bounds.name_of(coord) is not None and len(gaps) > 1 and gaps.max() > _UNEVEN * gaps.min():
        doubt(
            Doubt.LABELS_DISAGREE,
            f"{name!r} is unevenly spaced, and its bounds {bounds.name_of(coord)!r} are not at hand, so the edges "
            "are put "
            "halfway between the centres. Pass the Dataset that holds them; or delete the attribute 'bounds'.",
        )


def _halfway(name: Hashable, centres: Array, error: float, kind: str) -> Array:
    """The ends of each cell, halfway to its neighbours, and as far again beyond the first and the last."""
    count = len(centres)
    if count < 2:
        raise InputError(
            f"{name!r} has one label and no bounds, so the size of its cell is not known. Give it CF bounds."
        )
    order = np.argsort(centres)
    ordered = centres[order]
    gaps = np.diff(ordered)
    step = np.median(gaps)
    is_step = np.abs(gaps - step) <= 2 * error
    if is_step.mean() >= _MOSTLY_REGULAR and not is_step.all() and gaps[~is_step].min() > _DROPPED * step:
        # Cells were dropped from a regular grid, and their neighbours have not grown.
        return centres[:, None] + np.array([-step, step]) / 2
    # The centres of a regular grid are put back where rounding took them from.
    regular = np.linspace(ordered[0], ordered[-1], count)
    if np.abs(ordered - regular).max() <= error:
        ordered = regular
    middles = (ordered[1:] + ordered[:-1]) / 2
    edges = np.concatenate([[2 * ordered[0] - middles[0]], middles, [2 * ordered[-1] - middles[-1]]])
    if kind.endswith("lon") and abs(edges[-1] - edges[0] - TURN) <= 2 * error:
        edges = edges[0] + (edges - edges[0]) * TURN / (edges[-1] - edges[0])
    if kind.endswith("lat"):
        for end, inner in ((0, 1), (-1, -2)):
            if POLE - abs(edges[end]) < _SHORT_OF_THE_POLE * abs(edges[end] - edges[inner]):
                edges[end] = np.copysign(POLE, edges[end])
    ends = np.empty((count, 2))
    ends[order] = np.column_stack([edges[:-1], edges[1:]])
    return ends


def sine_difference(low: Array, high: Array) -> Array:
    """Compute sin(high) - sin(low) for latitudes in degrees, with all its digits for a thin band."""
    return 2 * np.cos(np.deg2rad(high + low) / 2) * np.sin(np.deg2rad(high - low) / 2)
