"""The stand-in for the raked data, which records what a margin's function does to it.

xarray itself selects and aligns, on a *frame*: a Dataset of the coordinates, with the positions along each dim.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import Grouper, TimeResampler

from xrake.cf import units
from xrake.doubt import Doubt, doubt
from xrake.errors import InputError
from xrake.labels import align, text
from xrake.labels.numeric import numeric
from xrake.layout.expression import Add, Expression, Operation, Reduce, Scale, Shift, Source, Take
from xrake.names import listed

SUPPORTED = (
    "It may use + and -, products and quotients with numbers and arrays, and sum, mean, sel, isel, rename, diff and "
    "groupby(...).sum()."
)

_METHODS = frozenset(
    "sum mean sel isel drop_sel drop_vars rename diff transpose groupby resample pipe".split()
)


class _Position(NamedTuple):
    """The name, in a frame, of the positions along a dim."""

    dim: Hashable


def _frame(coords: xr.Coordinates, sizes: Mapping[Hashable, int]) -> xr.Dataset:
    return xr.Dataset({_Position(dim): ([dim], np.arange(size)) for dim, size in sizes.items()}, coords)


@dataclass
class Recorder:
    """The steps of one function.

    Attributes
    ----------
    source
        The Dataset or the array that is raked, whose other variables are plain arrays.
    batch
        The dims that a bare ``sum()`` leaves alone.
    added_up
        The name and the dim of each variable that is summed over all its labels.
    """

    what: str
    source: xr.Dataset | xr.DataArray
    batch: list[Hashable]
    steps: list[Operation] = field(default_factory=list)
    lengths: list[dict[Hashable, int]] = field(default_factory=list)
    operands: list[xr.Variable] = field(default_factory=list)
    added_up: set[tuple[Hashable, Hashable]] = field(default_factory=set)

    def refuse(self, fault: str) -> NoReturn:
        raise InputError(f"The function of {self.what} {fault}. {SUPPORTED}")

    def cells(
        self, name: Hashable, coords: xr.Coordinates, sizes: Mapping[Hashable, int], unit: str | None
    ) -> StandIn:
        whole = frozenset((name, dim) for dim in sizes)
        return self.add(Source((), tuple(sizes), name), coords, sizes, whole, unit)

    def add(
        self,
        step: Operation,
        coords: xr.Coordinates,
        sizes: Mapping[Hashable, int],
        whole: frozenset[tuple[Hashable, Hashable]],
        unit: str | None = None,
    ) -> StandIn:
        if empty := [dim for dim in step.dims if not sizes[dim]]:
            raise InputError(
                f"The function of {self.what} leaves no label on {text.labels(empty)}. Terms are matched by their "
                "labels, so spell those alike."
            )
        self.steps.append(step)
        self.lengths.append({dim: sizes[dim] for dim in step.dims})
        return StandIn(Value(self, len(self.steps) - 1, _frame(coords, self.lengths[-1]), whole, unit))

    def expression(self, last: Value) -> Expression:
        """Keep the steps that lead to the last."""
        is_used = np.arange(len(self.steps)) == last.number
        for number in reversed(range(len(self.steps))):
            is_used[list(self.steps[number].inputs)] |= is_used[number]
        places = (np.cumsum(is_used) - 1).tolist()
        used = np.flatnonzero(is_used)
        steps = [self.steps[number] for number in used]
        steps = [replace(step, inputs=tuple(places[number] for number in step.inputs)) for step in steps]
        return Expression(steps, [self.lengths[number] for number in used], self.operands)


class Value(NamedTuple):
    """The result of the step `number`.

    Attributes
    ----------
    whole
        The name and the dim of each variable of which it still has all the labels.
    unit
        The units of a variable that has only been selected from.
    """

    recorder: Recorder
    number: int
    frame: xr.Dataset
    whole: frozenset[tuple[Hashable, Hashable]]
    unit: str | None

    @property
    def sizes(self) -> dict[Hashable, int]:
        return self.recorder.lengths[self.number]

    def taken(self, frame: xr.Dataset) -> StandIn:
        """Record a selection or a renaming that xarray has made of the frame."""
        found = {dim: frame.variables[_Position(dim)] for dim in self.sizes}
        dims = [dim for positions in found.values() for dim in positions.dims]
        if any(positions.ndim > 1 for positions in found.values()) or len(set(dims)) < len(dims):
            self.recorder.refuse("selects points along several dims at once")
        changed = {
            dim: positions
            for dim, positions in found.items()
            if positions.dims != (dim,) or not align.is_identity(positions.values, self.sizes[dim])
        }
        whole = frozenset(pair for pair in self.whole if pair[1] not in changed)
        return self.recorder.add(
            Take((self.number,), tuple(dims), changed), frame.coords, frame.sizes, whole, self.unit
        )

    def reduced(
        self,
        over: Iterable[Hashable],
        is_mean: bool,
        groups: Mapping[Hashable, _Groups],
        fewest: int | None = None,
    ) -> StandIn:
        over = tuple(over)
        if lacking := [dim for dim in over if dim not in self.sizes]:
            raise InputError(
                f"The function of {self.recorder.what} sums over {text.labels(lacking)}, but that term has the dims "
                f"{text.labels(self.sizes)}."
            )
        frame = self.frame.drop_dims(over).drop_vars(list(groups), errors="ignore")
        frame = frame.assign_coords({dim: np.asarray(own.labels) for dim, own in groups.items()})
        dims = (*groups, *(dim for dim in self.sizes if dim not in over))
        step = Reduce(
            (self.number,), dims, over, is_mean, {dim: own.codes for dim, own in groups.items()}, fewest or 0
        )
        if not groups:
            self.recorder.added_up.update(pair for pair in self.whole if pair[1] in over)
        return self.recorder.add(
            step, frame.coords, frame.sizes, frozenset(p for p in self.whole if p[1] not in over)
        )

    def dims_to_reduce(self, dim: Any, options: Mapping[str, Any]) -> list[Hashable]:
        defaults = {
            "skipna": (None, True),
            "keep_attrs": (None, True, False),
            "axis": (None,),
            "out": (None,),
            "dtype": (None,),
        }
        for name, value in options.items():
            if value not in defaults.get(name, ()):
                self.recorder.refuse(
                    f"passes {name}={value!r} to a sum or a mean, which always skips masked cells"
                )
        if dim is None or dim is ...:
            return [own for own in self.sizes if own not in self.recorder.batch]
        return list(dim) if isinstance(dim, set | frozenset) else listed(dim)


def value_of(standin: object) -> Value:
    return object.__getattribute__(standin, "_value")


def _combined(left: Any, right: Any, kind: type[Scale | Shift]) -> StandIn:
    """Record a sum or a product, of which at least one side is a stand-in."""
    values = [value_of(side) for side in (left, right) if isinstance(side, StandIn)]
    recorder = values[0].recorder
    if kind is Scale and len(values) > 1:
        recorder.refuse("multiplies raked values by raked values, which is not linear")
    sides = [side if isinstance(side, StandIn) else _constant(values[0], side) for side in (left, right)]
    if not isinstance(sides[0], StandIn):
        # The labels of a batch keep the data's order.
        indexes = values[0].frame.indexes
        order = {dim: indexes[dim] for dim in recorder.batch if dim in indexes and dim in sides[0].indexes}
        sides[0] = sides[0].reindex(order)
    frames = [
        value_of(side).frame if isinstance(side, StandIn) else _frame(side.coords, side.sizes)
        for side in sides
    ]
    try:
        frames = list(xr.align(*frames, join="inner", copy=False))
    except ValueError as error:
        raise InputError(f"The terms in the function of {recorder.what} do not match: {error}") from None
    coords = frames[0].coords.merge(frames[1].coords).coords
    sizes = {**frames[0].sizes, **frames[1].sizes}
    inputs = []
    for side, frame in zip(sides, frames, strict=True):
        if isinstance(side, StandIn):
            inputs.append(value_of(value_of(side).taken(frame)))
        else:
            order = {dim: frame.variables[_Position(dim)].values for dim in side.dims}
            order = {
                dim: found for dim, found in order.items() if not align.is_identity(found, side.sizes[dim])
            }
            recorder.operands.append(align.reorder(side.variable.to_base_variable(), order))
    dims = tuple(dict.fromkeys([*sides[0].dims, *sides[1].dims]))
    earlier = tuple(value.number for value in inputs)
    whole = frozenset().union(*(value.whole for value in inputs))
    if len(inputs) == 1:
        return recorder.add(kind(earlier, dims, len(recorder.operands) - 1), coords, sizes, whole)
    _doubt_units(recorder.what, *(value.unit for value in inputs))
    return recorder.add(Add(earlier, dims), coords, sizes, whole, inputs[0].unit or inputs[1].unit)


def _constant(beside: Value, given: object) -> xr.DataArray:
    """A bare array lines up with the last dims, as in xarray."""
    recorder = beside.recorder
    if isinstance(given, np.ndarray | list | tuple):
        shape = np.shape(given)
        dims = list(beside.sizes)[len(beside.sizes) - len(shape) :]
        if len(dims) != len(shape) or any(
            n not in (1, beside.sizes[d]) for d, n in zip(dims, shape, strict=True)
        ):
            recorder.refuse(f"sets an array of shape {shape} beside a term over {beside.sizes}")
        given = xr.DataArray(np.broadcast_to(given, [beside.sizes[dim] for dim in dims]), dims=dims)
    if isinstance(given, xr.Variable):
        given = xr.DataArray(given)
    if not isinstance(given, xr.DataArray | numbers.Real):
        recorder.refuse(f"calculates with a {type(given).__name__}, where a number or a DataArray is needed")
    array = numeric(given, f"An array in the function of {recorder.what}")
    array = array.copy(data=align.dense(array.variable).data.astype(float, copy=False))
    if array.chunks is None and np.isinf(array.values).any():
        raise InputError(
            f"The function of {recorder.what} divides by 0, or has an infinite number. Make it NaN there, as in "
            "size.where(size != 0), to leave those positions out."
        )
    return array


def _doubt_units(what: str, first: str | None, second: str | None) -> None:
    """A millimetre of water is a kilogram on a square metre, and an amount in a step may be written as a rate."""
    if first is None or second is None:
        return
    powers = [units.parse(own) for own in (first, second)]
    powers = [own | {"kg": own.pop("mm"), "m": -2} if own.get("mm") == 1 else own for own in powers]
    are_rates = [units.is_per_time(own) for own in powers]
    if powers[0] != powers[1] and are_rates[0] == are_rates[1]:
        doubt(
            Doubt.ATTRIBUTES_DISAGREE,
            f"The function of {what} adds values in {first!r} to values in {second!r}. Multiply one term by the factor "
            "between them, or by 1 if there is none.",
        )


def _negated(term: Any) -> Any:
    if not isinstance(term, StandIn):
        return np.negative(term, dtype=float) if isinstance(term, list | tuple) else -1.0 * term
    return StandIn(value_of(_combined(term, -1.0, Scale))._replace(unit=value_of(term).unit))


def _quotient(top: Any, bottom: Any) -> StandIn:
    if isinstance(bottom, StandIn):
        value_of(bottom).recorder.refuse("divides by raked values, which is not linear")
    with np.errstate(divide="ignore"):
        return _combined(top, 1 / _constant(value_of(top), bottom), Scale)


_ARITHMETIC: dict[str, Callable[[Any, Any], StandIn]] = {
    "add": lambda left, right: _combined(left, right, Shift),
    "sub": lambda left, right: _combined(left, _negated(right), Shift),
    "mul": lambda left, right: _combined(left, right, Scale),
    "truediv": _quotient,
}
_UFUNCS = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.divide: "truediv"}
_NOT_LINEAR = (
    "pow rpow ipow floordiv rfloordiv ifloordiv mod rmod imod matmul rmatmul abs invert and rand or ror xor rxor lt le "
    "gt ge eq ne bool float int complex array iter setitem contains"
)


class StandIn(xr.DataArray):
    """A linear function of the cells. As a DataArray, it has the first say in ``array * standin``."""

    __slots__ = ("_value",)

    def __init__(self, value: Value) -> None:
        object.__setattr__(self, "_value", value)

    def __getattribute__(self, name: str) -> Any:
        if name in _METHODS or name.startswith("__"):
            return object.__getattribute__(self, name)
        value = value_of(self)
        if name in ("dims", "shape", "sizes"):
            return {
                "dims": tuple(value.sizes),
                "shape": tuple(value.sizes.values()),
                "sizes": dict(value.sizes),
            }[name]
        return getattr(value.frame, name) if name in ("coords", "indexes") else self[name]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)

    def __getitem__(self, key: Any) -> Any:
        value = value_of(self)
        if not isinstance(key, str):
            positions = list(key) if isinstance(key, tuple) else [key]
            if len(positions) > len(value.sizes):
                value.recorder.refuse(
                    f"gives {len(positions)} positions to a term over {text.labels(value.sizes)}"
                )
            for at in [at for at, own in enumerate(positions) if own is ...][:1]:
                positions[at : at + 1] = [slice(None)] * (len(value.sizes) + 1 - len(positions))
            return self.isel(
                key if isinstance(key, Mapping) else dict(zip(value.sizes, positions, strict=False))
            )
        step, source = value.recorder.steps[value.number], value.recorder.source
        if key.partition(".")[0] in {*value.frame.coords, *value.sizes}:
            return value.frame[key]
        if isinstance(step, Source) and key == step.name:
            return self
        if isinstance(step, Source) and key in getattr(source, "data_vars", ()):
            return source[key]
        if key in ("keys", "name", "variable"):
            value.recorder.refuse("passes raked values to a function of xarray, such as where, concat or dot")
        value.recorder.refuse(
            f"uses {key.lstrip('_')!r}, which is not linear, not supported, or no coordinate"
        )

    def __repr__(self) -> str:
        return f"<the raked cells, over {self.sizes}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __neg__(self) -> StandIn:
        return _negated(self)

    def __pos__(self) -> StandIn:
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> StandIn:
        if ufunc is np.negative:
            return -self
        if ufunc not in _UFUNCS or method != "__call__" or options:
            value_of(self).recorder.refuse(f"uses {ufunc.__name__}, which is not linear")
        return _ARITHMETIC[_UFUNCS[ufunc]](*inputs)

    def sum(self, dim: Any = None, *, min_count: int | None = None, **options: Any) -> StandIn:  # type: ignore[override]
        return value_of(self).reduced(value_of(self).dims_to_reduce(dim, options), False, {}, min_count)

    def mean(self, dim: Any = None, **options: Any) -> StandIn:  # type: ignore[override]
        return value_of(self).reduced(value_of(self).dims_to_reduce(dim, options), True, {})

    def diff(self, dim: Hashable, n: int = 1, *, label: str = "upper") -> StandIn:  # type: ignore[override]
        if label not in ("upper", "lower") or n < 0:
            value_of(self).recorder.refuse(f"passes n={n!r} and label={label!r} to diff")
        if dim not in self.dims:
            value_of(self).recorder.refuse(
                f"takes diff along {dim!r}, of a term over {text.labels(self.dims)}"
            )
        if not n:
            return self
        upper, lower = (value_of(self.isel({dim: part})) for part in (slice(1, None), slice(None, -1)))
        frame = (upper if label == "upper" else lower).frame
        upper, lower = (side._replace(frame=frame, unit=None) for side in (upper, lower))
        return (StandIn(upper) - StandIn(lower)).diff(dim, n - 1, label=label)

    def transpose(self, *dims: Any) -> StandIn:  # type: ignore[override]
        value = value_of(self)
        order = xr.Variable(self.dims, np.broadcast_to(0, self.shape)).transpose(*dims).dims
        return value.recorder.add(
            Take((value.number,), order, {}), value.frame.coords, value.sizes, value.whole, value.unit
        )

    def groupby(self, group: Any = None, **groupers: Grouper) -> _Grouped:  # type: ignore[override]
        keys = group.items() if isinstance(group, Mapping) else [(key, None) for key in _keys(group)]
        return _Grouped(value_of(self), dict(_groups(self, *pair) for pair in [*keys, *groupers.items()]))

    def resample(self, indexer: Any = None, **frequencies: Any) -> _Grouped:  # type: ignore[override]
        options = {
            key: frequencies.pop(key) for key in ("closed", "label", "origin", "offset") if key in frequencies
        }
        ((dim, rule),) = {**(indexer or {}), **frequencies}.items()
        return self.groupby({dim: rule if isinstance(rule, Grouper) else TimeResampler(rule, **options)})

    def pipe(self, function: Any, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        return function(self, *arguments, **options)


def _on_the_frame(name: str) -> Callable[..., StandIn]:
    def method(self: StandIn, *arguments: Any, **options: Any) -> StandIn:
        value = value_of(self)
        if name == "rename" and arguments and not isinstance(arguments[0], Mapping):
            arguments = arguments[1:]
        try:
            frame = getattr(value.frame, name)(*arguments, **options)
        except (KeyError, IndexError, ValueError) as error:
            raise InputError(
                f"In the function of {value.recorder.what}, {name} fails on a term over {text.labels(value.sizes)}: "
                f"{error} It holds the cells alone, with no aggregate and no draws."
            ) from None
        return value.taken(frame)

    return method


def _refusing(name: str) -> Callable[..., NoReturn]:
    return lambda self, *_, **__: value_of(self).recorder.refuse(
        f"uses {name!r} on raked values, which is not linear or not supported. For an inequality, give the Margin "
        "lower or upper"
    )


for _name in ("sel", "isel", "drop_sel", "drop_vars", "rename"):
    setattr(StandIn, _name, _on_the_frame(_name))
for _name, _operation in _ARITHMETIC.items():
    setattr(StandIn, f"__{_name}__", _operation)
    setattr(StandIn, f"__i{_name}__", _operation)
    setattr(StandIn, f"__r{_name}__", lambda self, other, operation=_operation: operation(other, self))
for _name in _NOT_LINEAR.split():
    setattr(StandIn, f"__{_name}__", _refusing(_name))


class _Groups(NamedTuple):
    codes: xr.Variable
    labels: pd.Index


def _keys(group: object) -> list[Any]:
    return [] if group is None else list(group) if isinstance(group, list | tuple) else [group]


def _groups(standin: StandIn, key: Any, grouper: Grouper | None) -> tuple[Hashable, _Groups]:
    """Name the dim that groupby gives, and number the entries along it."""
    value = value_of(standin)
    labels = standin[key] if isinstance(key, str) else key
    if (
        isinstance(labels, StandIn)
        or not isinstance(labels, xr.DataArray)
        or not set(labels.dims) <= set(value.sizes)
    ):
        value.recorder.refuse(f"groups by something other than labels over {text.labels(value.sizes)}")
    try:
        labels, _ = xr.align(labels, value.frame, join="right", copy=False)
    except ValueError as error:
        raise InputError(
            f"The groups in the function of {value.recorder.what} do not match: {error}"
        ) from None
    if grouper is not None:
        try:
            found = grouper.factorize(labels.compute())
            codes = xr.Variable(labels.dims, np.reshape(found.codes.values, labels.shape))
        except (TypeError, ValueError) as error:
            value.recorder.refuse(f"cannot put each of {labels.name!r} into one group: {error}")
        return found.unique_coord.dims[0], _Groups(codes, found.full_index)
    numbers, index = pd.factorize(pd.Series(labels.values.ravel()), sort=True)
    return labels.name or "group", _Groups(xr.Variable(labels.dims, numbers.reshape(labels.shape)), index)


@dataclass
class _Grouped:
    value: Value
    groups: dict[Hashable, _Groups]

    def _reduced(
        self, dim: Any, options: Mapping[str, Any], is_mean: bool, fewest: int | None = None
    ) -> StandIn:
        grouped = list(dict.fromkeys(own for groups in self.groups.values() for own in groups.codes.dims))
        over = self.value.dims_to_reduce(grouped if dim is None else dim, options)
        if not self.groups or not set(grouped) <= set(over):
            self.value.recorder.refuse("groups, and does not sum over the dims of the groups")
        return self.value.reduced(over, is_mean, self.groups, fewest)

    def sum(self, dim: Any = None, *, min_count: int | None = None, **options: Any) -> StandIn:
        return self._reduced(dim, options, False, min_count)

    def mean(self, dim: Any = None, **options: Any) -> StandIn:
        return self._reduced(dim, options, True)

    def __getattr__(self, name: str) -> NoReturn:
        self.value.recorder.refuse(f"uses {name!r} on groups")


class Variables:
    """The stand-in for a Dataset: its raked variables are stand-ins, and the others are plain arrays."""

    def __init__(self, recorder: Recorder, raked: Mapping[Hashable, StandIn]) -> None:
        self._recorder = recorder
        self._raked = raked

    def __getitem__(self, name: Hashable) -> xr.DataArray:
        if not isinstance(name, Hashable) or str(name).partition(".")[0] not in {
            *self._source_names,
            *self._raked,
        }:
            self._recorder.refuse(
                f"asks the Dataset for {name!r}. Take each variable from it first: {text.labels(self._raked)}"
            )
        return self._raked[name] if name in self._raked else self._recorder.source[name]

    @property
    def _source_names(self) -> set[Hashable]:
        source = self._recorder.source
        return {*getattr(source, "variables", ()), *source.dims}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name not in ("sel", "isel"):
            return self[name]

        def select(indexers: Any = None, **more: Any) -> Variables:
            options = {key: more.pop(key) for key in ("drop", "method", "tolerance") if key in more}
            chosen = {**(indexers or {}), **more}
            raked = {
                key: getattr(own, name)({dim: at for dim, at in chosen.items() if dim in own.dims}, **options)
                for key, own in self._raked.items()
            }
            source = getattr(self._recorder.source, name)(chosen, **options)
            return Variables(replace(self._recorder, source=source), raked)

        return select
