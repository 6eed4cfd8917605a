"""The checks that take chunked values, as tasks before and after the solve."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xrake.checks.check import Check, is_lazy, settle
from xrake.chunked.blocks import Objects, after, with_whole
from xrake.core.arrays import Array, boxed
from xrake.doubt import Record, recording
from xrake.errors import InputError
from xrake.layout.aligned import Aligned, Key
from xrake.messages.findings import Unmatched, find_unmatched, refuse_unmatched

Masks = Mapping[Key, InputError]
"""For the codes of each grouping whose labels are chunked, the error in case none of those matches."""


def before_the_solve(aligned: Aligned, checks: list[Check], masks: Masks) -> list[Objects]:
    """Give the task, if one is needed, that refuses labels which do not match and gives the bits of the doubts."""
    unmatched = [] if aligned.options.unreachable == "skip" else find_unmatched(aligned)
    if not any(dask.is_dask_collection(flags) for _, flags in unmatched):
        refuse_unmatched(unmatched)
        unmatched = []
    largest_codes = [(error, aligned.variables[key].data.max()) for key, error in masks.items()]
    if not (unmatched or masks or checks):
        return []
    guard = partial(_guard, _without_evidence(checks))
    return [Objects(_later(guard, [unmatched, largest_codes, [check.evidence for check in checks]]), [])]


def _guard(
    checks: list[Check], unmatched: Unmatched, masks: list[tuple[InputError, int]], evidence: list[Any]
) -> Array:
    for error, largest_code in masks:
        if largest_code < 0:
            raise error
    refuse_unmatched(unmatched)
    return _settle(checks, np.zeros((), np.int32), evidence)


def after_the_solve(
    variables: dict[str, xr.Variable], of_totals: Iterable[Check], of_cells: Iterable[Check], bits: int
) -> dict[str, xr.Variable]:
    """Give every problem all the doubts: the `bits` of the call, those of each task, and those of these checks.

    If the batch is one chunk, the raked cells wait for the checks `of_totals`, so that they warn by themselves too.
    """
    doubts = variables["doubts"]
    found = _settled(list(of_totals), doubts.data | np.int32(bits))
    raked = variables["raked"]
    if doubts.data.npartitions == 1:
        variables = variables | {"raked": xr.Variable(raked.dims, after(raked.data, found))}
    if checks := list(of_cells):
        found = _settled(checks, found)
    return variables | {"doubts": doubts.copy(data=da.zeros_like(doubts.data) | found)}


def _settled(checks: list[Check], bits: da.Array) -> da.Array:
    """Add the bits of some checks to others."""
    return _later(partial(_settle, _without_evidence(checks)), [bits, [check.evidence for check in checks]])


def _without_evidence(checks: list[Check]) -> list[Check]:
    return [replace(check, evidence=()) for check in checks]


def _settle(checks: list[Check], bits: Array, evidence: list[Any]) -> Array:
    with recording(Record(bits=int(np.bitwise_or.reduce(bits, axis=None)))) as record:
        settle(replace(check, evidence=found) for check, found in zip(checks, evidence, strict=True))
    return np.array(record.bits, np.int32)


class _Awaited(NamedTuple):
    """The place of a lazy argument among those that are computed."""

    number: int
    is_boxed: bool


def _later(function: Callable[..., Array], arguments: list[Any]) -> da.Array:
    """Call a function once the lazy parts of its arguments are computed.

    `dask.delayed` would optimise those apart from the result, and so compute them twice or lose shared tasks.
    """
    waiting: list[da.Array] = []

    def defer(item: Any) -> Any:
        if not is_lazy(item):
            return item
        is_boxed = not isinstance(item, da.Array)
        waiting.append(
            da.from_delayed(dask.delayed(boxed)(item), (), meta=np.zeros((), object)) if is_boxed else item
        )
        return _Awaited(len(waiting) - 1, is_boxed)

    at_hand = _mapped(defer, arguments)
    return with_whole(partial(_call, function, at_hand), waiting, np.int32)


def _call(function: Callable[..., Array], at_hand: list[Any], *computed: Array) -> Array:
    def fill(item: Any) -> Any:
        if not isinstance(item, _Awaited):
            return item
        return computed[item.number].item() if item.is_boxed else computed[item.number]

    return function(*_mapped(fill, at_hand))


def _mapped(function: Callable[[Any], Any], nested: Any) -> Any:
    if type(nested) in (list, tuple):
        return type(nested)(_mapped(function, item) for item in nested)
    return function(nested)
