"""The checks that take chunked values, as tasks before and after the solve."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xrake.checks.check import Check, is_lazy, settle
from xrake.chunked.blocks import Objects, after, with_whole
from xrake.core.arrays import Array
from xrake.doubt import Record, recording
from xrake.errors import InputError
from xrake.layout.aligned import Aligned, Key
from xrake.messages.unmatched import Unmatched, find_unmatched, refuse_unmatched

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
    bits = dask.delayed(_guard)(
        unmatched, largest_codes, _Wordings(checks), [check.evidence for check in checks]
    )
    return [Objects(da.from_delayed(bits, (), meta=np.zeros((), np.int32)), [])]


class _Wordings:
    """Checks without their evidence, in an object that dask does not look into."""

    def __init__(self, checks: list[Check]) -> None:
        self.checks = [replace(check, evidence=()) for check in checks]


def _guard(
    unmatched: Unmatched,
    masks: list[tuple[InputError, int]],
    wordings: _Wordings,
    evidence: list[tuple[object, ...]],
) -> Array:
    for error, largest_code in masks:
        if largest_code < 0:
            raise error
    refuse_unmatched(unmatched)
    with recording(Record()) as record:
        settle(replace(check, evidence=found) for check, found in zip(wordings.checks, evidence, strict=True))
    return np.array(record.bits, np.int32)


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
    """Add the bits of some checks to others. The evidence stays in the graph of the result, so it is computed once."""
    waiting = [item for check in checks for item in check.evidence if is_lazy(item)]
    at_hand = [
        replace(check, evidence=tuple(None if is_lazy(x) else x for x in check.evidence)) for check in checks
    ]
    return with_whole(partial(_settle, at_hand), [bits, *waiting], np.int32)


def _settle(checks: list[Check], bits: Array, *computed: Array) -> Array:
    values = iter(computed)
    with recording(Record(bits=int(np.bitwise_or.reduce(bits, axis=None)))) as record:
        for check in checks:
            settle([replace(check, evidence=tuple(next(values) if x is None else x for x in check.evidence))])
    return np.array(record.bits, np.int32)
