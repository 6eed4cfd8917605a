"""Which variables a result has, and their dims: known from the labels, before anything is solved."""

from __future__ import annotations

import math
from collections.abc import Hashable
from enum import IntEnum

import numpy as np
from numpy.typing import DTypeLike

from xrake.core.machine import memory
from xrake.errors import InputError
from xrake.labels import text
from xrake.labels.structure.layout import Layout, twin
from xrake.names import listed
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

    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout = layout
        self.request = request
        self.sizes: dict[Hashable, int] = {dim: axis.size for dim, axis in layout.axes.items()}
        self.no_covariance: str | None = None
        self.twinned = self._twinned()
        self.sample_dim = self._sample_dim()
        self.variables = self._variables()
        self._check_clashes()

    def _twinned(self) -> list[Hashable] | None:
        """Choose the dims of the covariance, if there is to be one, and add their twins to `sizes`."""
        layout = self.layout
        wanted = self.request.return_covariance
        is_auto = isinstance(wanted, str) and wanted == "auto"
        if wanted is False or (is_auto and not layout.statement.is_uncertain):
            return None
        dims = layout.summed if is_auto or wanted is True else self._named_dims(wanted)
        if not layout.statement.is_uncertain:
            raise InputError(
                "return_covariance needs an uncertain input: pass variance=, covariance= or draws=."
            )
        if is_auto and any(len(layout.data.chunksizes.get(dim, ())) > 1 for dim in dims):
            self.no_covariance = "not computed: it would gather the chunks; ask with return_covariance=True"
            return None

        block_width = math.prod(self.sizes[dim] for dim in dims)
        nbytes = _FLOAT_BYTES * math.prod(self.sizes.values()) * block_width
        blocks = self._suggest_blocks(dims)
        if is_auto and (nbytes > _AUTO_BYTES or layout.is_sparse):
            advice = blocks or "with return_covariance=True"
            self.no_covariance = (
                f"not computed: it would take {nbytes / 1e6:,.0f} MB as a dense array, and the default stops at "
                f"{_AUTO_BYTES // 10**6} MB and for sparse data; ask {advice}"
            )
            return None
        if nbytes > memory() / _WORKING_COPIES and layout.data.chunks is None:
            advice = f"{blocks}, or " if blocks else ""
            raise InputError(
                f"The covariance would take {nbytes / 1e9:,.1f} GB, and working on it four times that, which is more "
                f"than this machine's memory. Ask {advice}for the variance alone with return_covariance=False."
            )
        self.sizes |= {twin(dim): self.sizes[dim] for dim in dims}
        return dims

    def _suggest_blocks(self, dims: list[Hashable]) -> str:
        """Word a request for a covariance without the longest dim. It is empty if no dim would be left."""
        shorter = sorted(dims, key=lambda dim: self.sizes[dim])[:-1]
        if not shorter:
            return ""
        in_order = [dim for dim in dims if dim in shorter]
        return f"for blocks, as in return_covariance={in_order!r}"

    def _named_dims(self, wanted: object) -> list[Hashable]:
        """Return the dims that `return_covariance` names, in the order of the data."""
        names = listed(wanted)
        if not names or not all(isinstance(name, Hashable) and name in self.layout.axes for name in names):
            raise InputError(
                f"return_covariance={wanted!r} is not 'auto', True, False, or names among the dims "
                f"{text.labels(self.layout.dims)}."
            )
        return [dim for dim in self.layout.dims if dim in names]

    def _sample_dim(self) -> Hashable | None:
        """Choose the dim of the Monte Carlo samples, if there are any, and add it to `sizes`."""
        layout = self.layout
        request = self.request
        if not request.is_monte_carlo:
            return None
        if not layout.statement.is_uncertain:
            raise InputError(
                "uncertainty='monte_carlo' needs an uncertain input: pass draws=, variance= or covariance=."
            )
        if layout.draw_source is not None:
            if request.samples is not None:
                raise InputError(
                    f"The draws along {layout.draws!r} are the samples. Select some, and drop samples=."
                )
            dim = layout.draws
            size = layout.draw_source.sizes[dim]
        else:
            taken = {*layout.data.dims, *layout.data.coords}
            dim = next(name for name in ("draw", "sample", "monte_carlo_draw") if name not in taken)
            size = request.samples or _DEFAULT_SAMPLES
        self.sizes[dim] = size
        return dim

    def _variables(self) -> Variables:
        """List the variables in the order of the result, and add the margins' dims to `sizes`."""
        layout = self.layout
        statement = layout.statement
        dims = tuple(layout.dims)
        data_has_draws = layout.draws in layout.data.dims

        out: Variables = {"raked": (dims, float)}
        if data_has_draws:
            out["observed"] = (dims, float)
        if data_has_draws or statement.variance is not None or statement.covariance is not None:
            out["observed_variance"] = (dims, float)
        if statement.is_uncertain:
            out["variance"] = (dims, float)
            out["standard_error"] = (dims, float)
        if self.twinned is not None:
            out["covariance"] = ((*dims, *map(twin, self.twinned)), float)
        if self.sample_dim is not None:
            if self.sample_dim in layout.data.dims:
                out["raked_draws"] = (layout.data.dims, float)
            else:
                out["raked_draws"] = ((self.sample_dim, *dims), float)
        if self.request.integers:
            out["rounded"] = (dims, float)
        if layout.aggregated:
            out["multiplier"] = (dims, float)
            out["role"] = (dims, np.int8)

        for target in layout.targets:
            axes = target.result_axes(layout.axes).values()
            self.sizes |= {axis.dim: axis.size for axis in axes}
            margin_dims = tuple(axis.dim for axis in axes)
            out[f"fitted_{target.name}"] = (margin_dims, float)
            out[f"given_{target.name}"] = (margin_dims, float)
            out[f"multiplier_{target.name}"] = (margin_dims, float)
            out[f"role_{target.name}"] = (margin_dims, np.int8)
            if statement.is_uncertain:
                out[f"variance_{target.name}"] = (margin_dims, float)

        batch = tuple(layout.batch)
        out["solver_status"] = (batch, np.int8)
        out["iterations"] = (batch, np.int32)
        out["residual"] = (batch, float)
        out["uncovered"] = (batch, float)
        out["doubts"] = (batch, np.int32)
        if statement.is_shrunk:
            out["shrink"] = (batch, float)
        return out

    def _check_clashes(self) -> None:
        """Refuse data whose dims or coordinates have a name that the result needs."""
        layout = self.layout
        own = {*layout.data.dims, *layout.data.coords}
        added: set[Hashable] = {*self.variables, "observed", *map(twin, self.twinned or ())}
        for target in layout.targets:
            added |= {axis.dim for dim, axis in target.result_axes(layout.axes).items() if axis.dim != dim}
        clashes = sorted(map(str, own & added))
        if clashes:
            raise InputError(
                f"The result needs the names {text.labels(clashes)}, which are coordinates or "
                "dims of the data. Rename them, or drop them with drop_vars."
            )
