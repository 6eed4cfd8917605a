"""Which variables a result has, and their dims: known from the labels, before anything is solved."""

from __future__ import annotations

import math
from collections.abc import Hashable
from enum import IntEnum

import numpy as np
from numpy.typing import DTypeLike

from xrake.advice import argument, either, keyword
from xrake.core.machine import memory
from xrake.errors import InputError
from xrake.labels import text
from xrake.layout.aligned import Aligned
from xrake.layout.stack import ENTRY
from xrake.names import listed, twin
from xrake.options import Request

Variables = dict[str, tuple[tuple[Hashable, ...], DTypeLike]]
"""The dims and the dtype of each variable, by name."""

_AUTO_BYTES = 64 * 10**6
"""The largest covariance that is computed unasked, so that the default call stays cheap."""

_WORKING_COPIES = 4
"""Computing a covariance takes about this many times its own memory."""

_FLOAT_BYTES = 8.0
"""The size of one float64."""

_DEFAULT_SAMPLES = 1000
"""Normal samples for Monte Carlo, which then gives a standard error to about 2%."""


class Role(IntEnum):
    """What an entry was in the problem, and what became of a total."""

    CELL = 0
    HARD = 1
    SOFT = 2
    NOT_GIVEN = 3
    BOUNDED = 4
    RECONCILED = 5
    SKIPPED = 6
    SPREAD = 7


class Schema:
    """The variables of a result.

    Attributes
    ----------
    variables
        The dims and dtype of each.
    twinned
        The dims that the covariance has twins for, or None with the reason in `no_covariance`.
    """

    def __init__(self, aligned: Aligned, request: Request) -> None:
        self.aligned = aligned
        self.request = request
        self.sizes: dict[Hashable, int] = {dim: axis.size for dim, axis in aligned.axes.items()}
        self.no_covariance: str | None = None
        self.twinned = self._twinned()
        self.sample_dim = self._sample_dim()
        self.variables = self._variables()
        self._check_clashes()

    def _twinned(self) -> list[Hashable] | None:
        """Choose the dims of the covariance, if there is to be one, and add their twins to `sizes`."""
        aligned = self.aligned
        wanted = self.request.return_covariance
        is_auto = isinstance(wanted, str) and wanted == "auto"
        if wanted is False or (is_auto and not aligned.is_uncertain):
            return None
        dims = aligned.summed if is_auto or wanted is True else self._named_dims(wanted)
        if not aligned.is_uncertain:
            raise InputError(
                f"{argument('return_covariance')} needs an uncertain input: pass {keyword('variance')}, "
                f"{keyword('covariance')} or {keyword('draws')}."
            )
        if is_auto and any(len(aligned.data.chunksizes.get(dim, ())) > 1 for dim in dims):
            self.no_covariance = (
                f"not computed: it would gather the chunks; ask with {keyword('return_covariance', True)}"
            )
            return None

        block_width = math.prod(self.sizes[dim] for dim in dims)
        nbytes = _FLOAT_BYTES * math.prod(self.sizes.values()) * block_width
        blocks = self._suggest_blocks(dims)
        if is_auto and (nbytes > _AUTO_BYTES or aligned.is_sparse):
            advice = blocks or f"with {keyword('return_covariance', True)}"
            self.no_covariance = (
                f"not computed: it would take {nbytes / 1e6:,.0f} MB as a dense array, and the default stops at "
                f"{_AUTO_BYTES // 10**6} MB and for sparse data; ask {advice}"
            )
            return None
        if nbytes > memory() / _WORKING_COPIES and aligned.data.chunks is None:
            advice = f"{blocks}, or " if blocks else ""
            raise InputError(
                f"The covariance would take {nbytes / 1000000000.0:,.1f} GB, and working on it four times that, "
                f"which is more than this machine's memory. Ask {advice}for the variance alone with "
                f"{keyword('return_covariance', False)}."
            )
        self.sizes |= {twin(dim): self.sizes[dim] for dim in dims}
        return dims

    def _suggest_blocks(self, dims: list[Hashable]) -> str:
        """Word a request for a covariance without the longest dim. It is empty if no dim would be left."""
        if ENTRY in dims:
            return (
                f"for those between the variables at each label, with {keyword('return_covariance', [])}"
                * (len(dims) > 1)
            )
        shorter = sorted(dims, key=lambda dim: self.sizes[dim])[:-1]
        if not shorter:
            return ""
        in_order = [dim for dim in dims if dim in shorter]
        return f"for blocks, as in {keyword('return_covariance', in_order)}"

    def _named_dims(self, wanted: object) -> list[Hashable]:
        """Return the dims that `return_covariance` names, in the order of the data."""
        names = listed(wanted)
        known = [dim for dim in self.aligned.every_axis if dim != ENTRY]
        if not (names or self.aligned.stack) or not all(
            isinstance(name, Hashable) and name in (*known, ENTRY) for name in names
        ):
            raise InputError(
                f"{keyword('return_covariance', wanted)} is not 'auto', True, False, or names among the dims "
                f"{text.labels(known)}."
            )
        return [dim for dim in self.aligned.dims if dim in names or dim == ENTRY]

    def _sample_dim(self) -> Hashable | None:
        """Choose the dim of the Monte Carlo samples, if there are any, and add it to `sizes`."""
        aligned = self.aligned
        request = self.request
        if not request.is_monte_carlo:
            return None
        if not aligned.is_uncertain:
            raise InputError(
                f"{keyword('uncertainty', 'monte_carlo')} needs an uncertain input: pass {keyword('draws')}, "
                f"{keyword('variance')} or {keyword('covariance')}."
            )
        if aligned.draw_axis is not None:
            if request.samples is not None:
                raise InputError(
                    f"The draws along {aligned.draws!r} are the samples. Select some, and drop {keyword('samples')}."
                )
            dim = aligned.draws
            size = aligned.draw_axis.size
        else:
            taken = {*aligned.data.dims, *aligned.names}
            dim = next(name for name in ("draw", "sample", "monte_carlo_draw") if name not in taken)
            size = request.samples or _DEFAULT_SAMPLES
        self.sizes[dim] = size
        return dim

    def _variables(self) -> Variables:
        """List the variables in the order of the result, and add the margins' dims to `sizes`."""
        aligned = self.aligned
        dims = tuple(aligned.dims)
        data_has_draws = aligned.draws in aligned.data.dims

        out: Variables = {"raked": (dims, float)}
        if data_has_draws:
            out["observed"] = (dims, float)
        if aligned.has_uncertain_data:
            out["observed_variance"] = (dims, float)
        if aligned.is_uncertain:
            out["variance"] = (dims, float)
            out["standard_error"] = (dims, float)
        if self.request.confidence is not None:
            out["raked_lower"] = (dims, float)
            out["raked_upper"] = (dims, float)
        if self.twinned is not None:
            out["covariance"] = ((*dims, *map(twin, self.twinned)), float)
        if self.sample_dim is not None:
            if self.sample_dim in aligned.data.dims:
                out["raked_draws"] = (aligned.data.dims, float)
            else:
                out["raked_draws"] = ((self.sample_dim, *dims), float)
        if self.request.integers:
            out["rounded"] = (dims, float)
        if aligned.aggregated:
            out["multiplier"] = (dims, float)
            out["role"] = (dims, np.int8)

        for target in aligned.margins:
            axes = target.result_axes(aligned.every_axis).values()
            self.sizes |= {axis.dim: axis.size for axis in axes}
            margin_dims = tuple(axis.dim for axis in axes)
            out[f"fitted_{target.name}"] = (margin_dims, float)
            out[f"given_{target.name}"] = (margin_dims, float)
            out[f"multiplier_{target.name}"] = (margin_dims, float)
            out[f"role_{target.name}"] = (margin_dims, np.int8)
            if aligned.is_uncertain:
                out[f"variance_{target.name}"] = (margin_dims, float)
            if aligned.options.weighting:
                out[f"score_{target.name}"] = (margin_dims, float)

        batch = tuple(aligned.batch)
        out["solver_status"] = (batch, np.int8)
        out["iterations"] = (batch, np.int32)
        out["residual"] = (batch, float)
        out["uncovered"] = (batch, float)
        if self.request.integers:
            out["rounding_miss"] = (batch, float)
        if aligned.has_chi_square:
            out["chi_square"] = (batch, float)
            out["degrees_of_freedom"] = (batch, np.int64)
        out["doubts"] = (batch, np.int32)
        if aligned.is_shrunk:
            out["shrink"] = (batch, float)
        return out

    def _check_clashes(self) -> None:
        """Refuse data whose dims or coordinates have a name that the result needs."""
        aligned = self.aligned
        own = {*aligned.data.dims, *aligned.names}
        added: set[Hashable] = {*self.variables, "observed", *map(twin, self.twinned or ())}
        for target in aligned.margins:
            added |= {
                axis.dim for dim, axis in target.result_axes(aligned.every_axis).items() if axis.dim != dim
            }
        # The names of several variables take a prefix.
        added -= (
            {"observed", *(name for name, (dims, _) in self.variables.items() if ENTRY in dims)}
            if aligned.stack
            else set()
        )
        clashes = sorted(map(str, own & added))
        if clashes:
            raise InputError(
                f"The result needs the names {text.labels(clashes)}, which are coordinates or dims of the data. "
                f"Rename them, or drop them{either(' with drop_vars', ' in the files')}."
            )
