"""Choose the route of a call, from its labels and its chunks. `core/plan.py` then chooses the solvers."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from enum import Enum
from typing import NamedTuple

import numpy as np
import xarray as xr

from xrake.advice import argument, either, keyword
from xrake.chunked import aggregates, collapse
from xrake.chunked.classes import Classes
from xrake.errors import InputError
from xrake.labels import text
from xrake.layout.aligned import Aligned, AlignedMargin
from xrake.result.schema import Schema

_LOG = logging.getLogger("xrake")

_LEAST_CELLS = 200_000
"""Below this, stating a problem in memory a second time costs more than the two passes save."""
_LEAST_IN_PARTS = 2**22
_FEWEST_PARTS = 8
"""From so many entries, in so many problems, a batch is quicker in parts than its arrays are to allocate."""

_LEAST_SHRINK = 3
"""In memory, the table of classes must be this many times smaller than the data."""


class Route(Enum):
    """The ways from a call to its systems."""

    WHOLE = "all the cells of a problem at once"
    IN_PARTS = "a part of the batch at a time"
    COLLAPSED = "two passes over the cells, around a solve of their classes"
    ITERATED = "Newton across the chunks"


class Cuts(NamedTuple):
    """How chunks cut each problem: the entries that it has, the `dims` that are cut, and what one task may gather."""

    size: int
    dims: list[Hashable]
    limit: float


def choose_route(aligned: Aligned, schema: Schema | None = None, cuts: Cuts | None = None) -> Route:
    """Take the cheapest route that serves. Data in memory has no `cuts`; without a `schema`, nothing is asked yet.

    A problem is collapsed to the sums of its classes if that is exact, and either saves work or joins its chunks.
    Otherwise it is solved whole if one task can hold it, and else iterated on across the chunks.
    """
    route, reason = _choose(aligned, schema, cuts)
    if route == Route.WHOLE and cuts is None and _suits_parts(aligned, schema):
        route, reason = Route.IN_PARTS, "a large batch has an uncertainty"
    if schema is not None:
        _LOG.debug("route: %s%s, since %s", route.value, "" if cuts is None else ", on chunks", reason)
    return route


def _choose(aligned: Aligned, schema: Schema | None, cuts: Cuts | None) -> tuple[Route, str]:
    if cuts is None and (aligned.data.size < _LEAST_CELLS or aligned.is_sparse):
        return Route.WHOLE, "the array is small or sparse"
    if cuts is not None and not cuts.dims:
        return Route.WHOLE, "each problem lies in one chunk"
    obstacle = _needs_whole(aligned) or (schema and _asks_for_whole(schema))
    if aligned.aggregated or not aligned.options.masks:
        if cuts is None or cuts.size <= cuts.limit:
            return Route.WHOLE, "it has aggregates inside the array, or may have cells to impute"
        obstacle = obstacle or aggregates.obstacle(aligned)
        if not obstacle:
            assert schema is not None
            restated = aggregates.AsMargins(aligned).schema(schema)
            return _choose(restated.aligned, restated, cuts)
    if not obstacle and _collapses(aligned) and _has_few_classes(aligned, cuts):
        return Route.COLLAPSED, "the cells fall into few classes"
    if cuts is None or cuts.size <= cuts.limit:
        return Route.WHOLE, f"it has {obstacle}" if obstacle else "the cells do not fall into few classes"

    assert schema is not None
    if obstacle := obstacle or _stops_iteration(schema):
        raise InputError(
            f"Each problem has {cuts.size:,} entries with any draws, cut into chunks along {text.labels(cuts.dims)}. "
            f"With {obstacle} it must be solved in one task, which gathers at most {cuts.limit:,}. If a worker can "
            "hold it, "
            + either(
                f"rechunk with .chunk({dict.fromkeys(cuts.dims, -1)})",
                f"leave {', '.join(map(str, cuts.dims))} out of --chunks",
            )
            + "."
        )
    return Route.ITERATED, "no task can hold a problem"


def _suits_parts(aligned: Aligned, schema: Schema | None) -> bool:
    """Whether the problems are many and small. Random numbers would depend on the parts."""
    if aligned.data.size < _LEAST_IN_PARTS or aligned.is_sparse or not aligned.is_uncertain:
        return False
    if (
        max((aligned.axes[dim].size for dim in aligned.batch), default=1) < _FEWEST_PARTS
        or "covariance" in aligned.arguments
    ):
        return False
    return schema is None or not (schema.twinned is not None or schema.sample_dim or schema.request.integers)


def _has_few_classes(aligned: Aligned, cuts: Cuts | None) -> bool:
    classes = Classes.of(aligned)
    if cuts is None:
        return classes.size(batch=[]) * _LEAST_SHRINK <= aligned.data.size
    first, *others = aligned.margins
    is_table_of_totals = not others and set(classes.dims) <= set(first.kept) and not first.shares
    return is_table_of_totals or classes.size(aligned.batch) <= min(cuts.limit, cuts.size)


def _needs_whole(aligned: Aligned) -> str | None:
    """What in a problem can only be served with all its cells at hand."""
    found = {
        "coefficients": any(
            target.coefficients is not None and not target.split for target in aligned.margins
        ),
        argument("of"): any(target.expression is not None for target in aligned.margins),
        "several variables": aligned.stack,
        f"an array for {keyword('missing')}": "missing" in aligned.arguments,
        "draws": aligned.draws is not None,
        "a covariance": not aligned.arguments.keys().isdisjoint(("covariance", "errors"))
        or any("covariance" in target.arrays for target in aligned.margins),
        "an interval": aligned.options.intervals,
        argument("guess"): "guess" in aligned.arguments,
        argument("shared_measure"): aligned.options.shared,
        "weights from the uncertainty": aligned.options.weighting,
        f"{keyword('how', 'share')}": aligned.has_shares,
        **dict.fromkeys(aligned.options.couplings, True),
    }
    return next((name for name, present in found.items() if present), None)


def _asks_for_whole(schema: Schema) -> str | None:
    """The same for what is asked of it."""
    request = schema.request
    found = {
        "a covariance": schema.twinned is not None,
        "Monte Carlo": request.is_monte_carlo,
        argument("confidence"): request.confidence,
        "integers": request.integers,
        f"{keyword('method', 'stagewise')}": request.method == "stagewise",
    }
    return next((name for name, present in found.items() if present), None)


def _collapses(aligned: Aligned) -> bool:
    """Whether the cells of a class share one factor, and any variance has a closed form."""
    if not (aligned.loss.proportional or collapse.shifts(aligned)) or _may_meet_a_bound(aligned):
        return False
    if not all(_has_a_plain_border(aligned, target) for target in aligned.margins if target.split):
        return False
    weights = aligned.arguments.get("weights", xr.Variable((), 1.0))
    if not isinstance(weights.data, np.ndarray) or not 0 < weights.data.min() <= weights.data.max() < np.inf:
        return False
    if not aligned.is_uncertain:
        return True

    # The variance has a closed form for one hard margin.
    is_hard = not aligned.margins[0].is_bounded and aligned.margins[0].is_hard
    has_one_class_a_total = len(aligned.margins) == 1 and not aligned.loss.signed and weights.ndim == 0
    return is_hard and not aligned.margins[0].is_weighted and has_one_class_a_total


def _has_a_plain_border(aligned: Aligned, target: AlignedMargin) -> bool:
    """Whether a split is into one dim of regions, over dims that tell no classes apart."""
    dims = set(getattr(target.coefficients, "dims", ())) - set(target.new)
    is_simple = len(target.new) == 1 and not aligned.is_uncertain and aligned.options.uncovered != "nan"
    return is_simple and not dims & set(Classes.of(aligned).dims)


def _may_meet_a_bound(aligned: Aligned) -> bool:
    """Whether there is a bound, other than the lower=0 that a loss without signs keeps by itself."""
    if "upper" in aligned.arguments:
        return True
    lower = aligned.arguments.get("lower")
    if lower is None:
        return False
    return bool(aligned.loss.signed or lower.ndim or lower.chunks or lower.values > 0)


def _stops_iteration(schema: Schema) -> str | None:
    """What the iteration cannot serve."""
    aligned = schema.aligned
    targets = aligned.margins
    has_soft_totals = not all(target.is_hard for target in targets)
    found = {
        f"{keyword('split', True)}, or an overlap that does not nest,": any(
            target.is_weighted for target in targets
        ),
        "uncertainty": aligned.is_uncertain,
        "bounds on totals": any(target.is_bounded for target in targets),
        "soft totals under the logistic or quadratic loss": has_soft_totals and not aligned.loss.proportional,
        f"{keyword('unreachable', 'spread')}": aligned.options.unreachable == "spread",
        f"{keyword('errors', 'flag')}": schema.request.errors == "flag",
        f"{keyword('method', 'ipf')}": schema.request.method == "ipf",
    }
    return next((name for name, present in found.items() if present), None)
