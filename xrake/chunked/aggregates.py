"""Aggregates inside an array as margins of its cells, so that a problem can be raked across its chunks."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xrake.advice import keyword
from xrake.core.arrays import Array
from xrake.labels.axes import Axis
from xrake.layout.aligned import Aligned, AlignedMargin
from xrake.result.schema import Role, Schema

_Levels = tuple[int, ...]
"""One level on each aggregated dim, where 0 is that of the cells."""

_OF_TOTALS = {"raked": "fitted", "variance": "variance", "multiplier": "multiplier", "role": "role"}
"""The variable of a margin that fills the aggregates of each variable of the data."""
_OF_CELLS: dict[str, np.generic] = {"multiplier": np.float64(np.nan), "role": np.int8(Role.CELL)}


def obstacle(aligned: Aligned) -> str | None:
    """Say what keeps the aggregates from being stated as margins."""
    aggregated = aligned.aggregated
    arguments = aligned.arguments
    if "measure" in arguments and not set(aggregated) <= set(arguments["measure"].dims):
        return "aggregates over a dim that the measure lacks"
    if (
        "weights" in arguments
        and "hard" not in arguments
        and set(aggregated) & set(arguments["weights"].dims)
    ):
        return f"weights on the aggregates, and no {keyword('hard')}"
    for margin, dim in itertools.product(aligned.margins, aggregated):
        if dim in margin.kept and (margin.kept[dim][~aligned.axes[dim].is_leaf] >= 0).any():
            return "a margin that has aggregate labels"
    return None


class AsMargins:
    """A problem restated with a margin for each family of its aggregates, and the way back."""

    def __init__(self, whole: Aligned) -> None:
        self.whole = whole
        self.dims = whole.aggregated
        self.positions = {
            dim: [np.unique(level[level >= 0]) for level in whole.axes[dim].maps] for dim in self.dims
        }
        cells = whole.isel({dim: whole.axes[dim].leaves for dim in self.dims})
        families = list(itertools.product(*(range(len(self.positions[dim])) for dim in self.dims)))[1:]
        self.margins = {levels: self._margin(levels, cells) for levels in families}
        self.aligned = replace(
            cells,
            options=replace(whole.options, masks=True, refuses_nan=not whole.options.masks),
            margins=[*cells.margins, *self.margins.values()],
            arguments={
                name: array for name, array in cells.arguments.items() if name not in ("hard", "missing")
            },
        )

    def schema(self, of_whole: Schema) -> Schema:
        return Schema(self.aligned, replace(of_whole.request, return_covariance=False))

    def _at(self, levels: _Levels) -> dict[Hashable, Array]:
        return {dim: self.positions[dim][level] for dim, level in zip(self.dims, levels, strict=True)}

    def _margin(self, levels: _Levels, cells: Aligned) -> AlignedMargin:
        whole = self.whole
        at = self._at(levels)
        axes: dict[Hashable, Axis] = cells.axes | {dim: whole.axes[dim].take(at[dim]) for dim in self.dims}
        codes = {}
        for dim, level in zip(self.dims, levels, strict=True):
            if level > 0:
                parents = whole.axes[dim].maps[level][whole.axes[dim].leaves]
                places = np.where(parents < 0, -1, np.searchsorted(at[dim], parents))
                codes[dim] = xr.Variable([dim], places) if places.any() else xr.Variable((), 0)

        def own(name: str) -> xr.Variable | None:
            """An argument belongs to these aggregates if it has their labels."""
            array = whole.arguments.get(name)
            is_own = array is not None and (set(codes) <= set(array.dims) or name in ("hard", "variance"))
            return array.isel(at, missing_dims="ignore") if array is not None and is_own else None

        arrays = {name: array for name in ("lower", "upper", "variance") if (array := own(name)) is not None}
        arrays["values"] = whole.data.isel(at)
        arrays["weights"] = _weights(own("weights"), own("hard"))
        kept = {dim: np.arange(axis.size) for dim, axis in axes.items() if dim not in codes}
        how = "mean" if "measure" in whole.arguments else "sum"
        return AlignedMargin(f"aggregates {levels}", "the data", how, axes, arrays, kept, codes)

    def restore(self, schema: Schema, found: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
        """Put the fitted aggregates back among the cells, in each variable of the whole's `schema`."""
        out = {name: found[name] for name in schema.variables if name in found}
        for margin in self.aligned.margins[: len(self.whole.margins)]:
            # A margin that had just the labels of the cells now lacks those of the aggregates, and gets its own order.
            axes = margin.result_axes(self.aligned.axes)
            order = {
                dim: np.argsort(margin.kept[dim]) for dim in self.dims if dim in axes and axes[dim].dim == dim
            }
            for name in schema.variables.keys() & {
                f"{kind}_{margin.name}" for kind in ("given", *_OF_TOTALS.values())
            }:
                out[name] = xr.Variable(schema.variables[name][0], out[name].isel(order).data)
        for name in _OF_TOTALS.keys() & schema.variables.keys():
            cells = found[name] if name in found else _filled(found["raked"], _OF_CELLS[name])
            blocks = {(0,) * len(self.dims): cells}
            for levels, margin in self.margins.items():
                blocks[levels] = xr.Variable(
                    list(margin.axes), found[f"{_OF_TOTALS[name]}_{margin.name}"].data
                )
            out[name] = self._join(blocks)
        if "variance" in out:
            out["standard_error"] = out["variance"] ** 0.5
        if "observed_variance" in out:
            given = self.whole.arguments["variance"].fillna(0).set_dims(self.whole.data.sizes)
            given = given.where(self.whole.data.notnull())
            blocks = {levels: given.isel(self._at(levels)) for levels in self.margins}
            out["observed_variance"] = self._join(
                blocks | {(0,) * len(self.dims): found["observed_variance"]}
            )
        return out

    def _join(self, blocks: Mapping[_Levels, xr.Variable], chosen: _Levels = ()) -> xr.Variable:
        """Join the blocks whose first levels are `chosen`, one dim after another."""
        if len(chosen) == len(self.dims):
            return blocks[chosen].transpose(*self.whole.dims)
        dim = self.dims[len(chosen)]
        positions = self.positions[dim]
        joined = xr.Variable.concat(
            [self._join(blocks, (*chosen, level)) for level in range(len(positions))], dim
        )
        return joined.isel({dim: np.argsort(np.concatenate(positions))})


def _filled(like: xr.Variable, value: np.generic) -> xr.Variable:
    return xr.full_like(like, value, value.dtype)


def _weights(given: xr.Variable | None, hard: xr.Variable | None) -> xr.Variable:
    """Aggregates are hard, unless `hard` selects only some. A weight of 0 leaves one out in any case."""
    if hard is None:
        return xr.Variable((), np.inf)
    soft = xr.Variable((), 1.0) if given is None else given.fillna(1.0)
    return soft.where(~(hard & (soft != 0)), np.inf)
