"""Several variables as one aligned problem."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xrake.advice import argument, keyword
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.labels.axes import Axis
from xrake.layout.aligned import Aligned, AlignedMargin
from xrake.layout.identities import Identity
from xrake.layout.layout import Layout
from xrake.layout.stack import ENTRY, Stack
from xrake.names import listed, twin
from xrake.options import PAST

_MOST_DENSE = 50_000_000
"""The most entries of a sparse variable, which is made dense."""

_DEFAULTS = {
    "weights": 1.0,
    "lower": np.nan,
    "upper": np.nan,
    "measure": 1.0,
    "variance": 0.0,
    "guess": np.nan,
    "same": -1,
    "hard": True,
}
"""What stands for an argument in a variable that has none."""

_OF_THE_CELLS = ("weights", "lower", "upper")
"""These hold for an aggregate only if they have its label."""


class Joint:
    """The layout of each variable, and the identities that tie them."""

    def __init__(self, layouts: Mapping[Hashable, Layout]) -> None:
        self.layouts = dict(layouts)
        self.first = first = next(iter(layouts.values()))
        variables = {name: (layout.data, layout.axes) for name, layout in layouts.items()}
        self.identities = [
            Identity(name, margin, first.statement, variables)
            for name, margin in first.statement.identities.items()
        ]
        if not self.identities and not any(
            layout.targets or layout.aggregated for layout in layouts.values()
        ):
            raise InputError(
                "There are no totals to rake to. Tie the variables with xrake.Margin(0, of=function), or pass a "
                "Dataset of totals."
            )
        if first.draws is not None and all(layout.draw_source is None for layout in layouts.values()):
            raise InputError(f"{keyword('draws', first.draws)} is not a dim of {text.labels(layouts)}.")
        for identity in self.identities:
            for name, dim in identity.added_up:
                layouts[name].added_up.add(dim)

        self.axes = {
            dim: axis for dim, axis in first.axes.items() if all(dim in own.axes for own in layouts.values())
        }
        dims = {
            name: tuple(dim for dim in layout.axes if dim not in self.axes)
            for name, layout in layouts.items()
        }
        self.stack = Stack(dims, {dim: layouts[name].axes[dim] for name in dims for dim in dims[name]})
        self.is_lazy = any(layout.is_lazy for layout in layouts.values())
        self._refuse_what_needs_one_variable()

    def _refuse_what_needs_one_variable(self) -> None:
        layouts = self.layouts.values()
        smoothed = listed(getattr(self.first.statement.smooth, "dims", None))
        measures = [layout.arguments.get("measure", xr.Variable((), 1)) for layout in layouts]
        margins = [target.margin for layout in layouts for target in layout.targets]
        faults = {
            keyword("how", "share"): any(margin.how == "share" for margin in margins),
            f"more than one {keyword('split', True)}": sum(bool(margin.split) for margin in margins) > 1,
            f"{argument('smooth')} along a dim that only some have": not set(smoothed) <= set(self.axes),
            argument("shared_measure"): any(layout.shared for layout in layouts),
            f"aggregates beside a {argument('measure')} that is not one array over the dims that all have": (
                any(layout.aggregated for layout in layouts) and not self._are_one(measures)
            ),
        }
        for fault, holds in faults.items():
            if holds:
                raise InputError(
                    f"Several variables cannot be raked with {fault}. State those totals with "
                    "xrake.Margin(..., of=function), or rake one variable at a time."
                )

    def _are_one(self, variables: list[xr.Variable]) -> bool:
        first = variables[0]
        return self.stack.axes.keys().isdisjoint(first.dims) and all(
            own.dims == first.dims and (own.data is first.data or (own.chunks is None and own.equals(first)))
            for own in variables
        )

    def aligned(self, is_lazy: bool = False) -> Aligned:
        """Give the problem by position."""
        parts = {name: layout.aligned(is_lazy) for name, layout in self.layouts.items()}
        first, *_ = parts.values()
        with_draws = next((own for own in self.layouts.values() if own.draw_source is not None), self.first)
        margins = [_within(margin, name) for name, part in parts.items() for margin in part.margins]
        margins += [identity.aligned(with_draws.totals_of(identity)) for identity in self.identities]
        summed = {dim for part in parts.values() for dim in part.summed}
        summed.update(*(identity.summed for identity in self.identities))
        intervals = {
            None if key is None else _name(name, key): scale
            for name, part in parts.items()
            for key, scale in part.options.intervals.items()
        }
        intervals |= {
            key: scale
            for key, scale in first.options.intervals.items()
            if key in self.first.statement.identities
        }
        options = replace(
            first.options,
            masks=all(part.options.masks for part in parts.values()),
            selection=None,
            intervals=intervals,
        )
        return Aligned(
            options,
            {ENTRY: self.stack.axis} | self.axes,
            [ENTRY, *(dim for dim in self.axes if dim in summed)],
            self.stack.joined([_dense(name, part.data) for name, part in parts.items()]),
            margins,
            self._arguments(parts, options.masks) | self._uncertainty(parts),
            next((part.draw_axis for part in parts.values() if part.draw_axis is not None), None),
            names=frozenset().union(*(part.names for part in parts.values())),
            stack=self.stack,
        )

    def _arguments(self, parts: Mapping[Hashable, Aligned], masks: bool) -> dict[str, xr.Variable]:
        arguments = {}
        for key in _DEFAULTS.keys() - {"variance"}:
            if any(key in part.arguments for part in parts.values()):
                given = [_argument(part, key) for part in parts.values()]
                if key == "same":
                    given = [
                        own.where(own < 0, own * len(given) + number) for number, own in enumerate(given)
                    ]
                if not self._are_one(given) and key in _OF_THE_CELLS:
                    given = [
                        _on_its_labels(own, part.axes)
                        for own, part in zip(given, parts.values(), strict=True)
                    ]
                arguments[key] = self._joined(given)
        if not masks and any(part.options.masks or "missing" in part.arguments for part in parts.values()):
            arguments["missing"] = self._joined(
                [
                    part.arguments.get("missing", xr.Variable((), not part.options.masks))
                    for part in parts.values()
                ]
            )
        return arguments

    def _joined(self, variables: list[xr.Variable]) -> xr.Variable:
        return variables[0] if self._are_one(variables) else self.stack.joined(variables)

    def _uncertainty(self, parts: Mapping[Hashable, Aligned]) -> dict[str, xr.Variable]:
        """The errors of different variables are independent, unless they have draws or past errors."""
        kinds = {name: _kind_of_uncertainty(part) for name, part in parts.items()}
        distinct = set(kinds.values()) - {None}
        if distinct <= {"draws"}:
            return {}
        if "a covariance" in distinct and distinct <= {"a covariance", "a variance"}:
            return {"covariance": self._covariance(parts)}
        if distinct == {"a variance"}:
            return {"variance": self._joined([_argument(part, "variance") for part in parts.values()])}
        if len(distinct) > 1 or (None in kinds.values() and "errors" in "".join(map(str, distinct))):
            listing = "; ".join(f"{name!r} has {kind or 'none'}" for name, kind in kinds.items())
            raise InputError(
                f"The variables need one kind of uncertainty, but {listing}. Give them all the same."
            )
        if any("errors" in part.arguments for part in parts.values()):
            return {"errors": self.stack.joined([part.arguments["errors"] for part in parts.values()])}
        # Both ends of an exact value's interval are that value.
        return {
            "variance": self.stack.joined(
                [part.arguments.get("variance", part.data) for part in parts.values()]
            )
        }

    def _covariance(self, parts: Mapping[Hashable, Aligned]) -> xr.Variable:
        given = {
            name: part.arguments.get("covariance", _argument(part, "variance"))
            for name, part in parts.items()
        }
        twinned = [dim for dim in self.axes if any(twin(dim) in own.dims for own in given.values())]
        shared = {dim: axis.size for dim, axis in self.axes.items()} | {
            twin(dim): self.axes[dim].size for dim in twinned
        }
        matrix = np.zeros((self.stack.size, self.stack.size, *shared.values()))
        for name, own in given.items():
            sizes = self.stack.sizes(name)
            for dim in (*sizes, *twinned):
                if twin(dim) not in own.dims:
                    own = own * xr.Variable([dim, twin(dim)], np.eye((sizes | shared)[dim]))
            span = self.stack.spans[name]
            full = own.set_dims(sizes | {twin(dim): size for dim, size in sizes.items()} | shared)
            matrix[span, span] = full.values.reshape(matrix[span, span].shape)
        return xr.Variable([ENTRY, twin(ENTRY), *shared], matrix)


def _name(variable: Hashable, margin: str) -> str:
    return f"{margin} of {variable}"


def _within(margin: AlignedMargin, name: Hashable) -> AlignedMargin:
    return replace(margin, name=_name(name, margin.name), what=f"{margin.what} of {name!r}", variable=name)


def _dense(name: Hashable, data: xr.Variable) -> xr.Variable:
    if align.is_sparse(data) and data.size > _MOST_DENSE:
        raise InputError(
            f"Several variables are raked as dense arrays, and {name!r} is too large for that, over "
            f"{text.labels(data.dims)}. Stack its stored cells along one dim."
        )
    return align.dense(data)


def _argument(part: Aligned, key: str) -> xr.Variable:
    return align.dense(part.arguments.get(key, xr.Variable((), _DEFAULTS[key])))


def _on_its_labels(variable: xr.Variable, axes: Mapping[Hashable, Axis]) -> xr.Variable:
    """Make an argument NaN at the aggregates whose label it lacks."""
    lacking = [
        xr.Variable([dim], axis.is_leaf)
        for dim, axis in axes.items()
        if axis.levels and dim not in variable.dims
    ]
    return functools.reduce(xr.Variable.where, lacking, variable)


def _kind_of_uncertainty(part: Aligned) -> str | None:
    if "errors" in part.arguments:
        return f"{part.arguments['errors'].sizes[PAST]} past errors with shrink={part.options.shrink!r}"
    if (interval := part.options.intervals.get(None)) is not None:
        return f"an interval of {interval.z:.3g} standard errors" + f" on a {interval.scale} scale" * bool(
            interval.scale
        )
    if part.draws in part.data.dims:
        return "draws"
    return next((f"a {key}" for key in ("covariance", "variance") if key in part.arguments), None)
