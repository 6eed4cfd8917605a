"""Rows and columns of the derivative of the raked values by the inputs, by label."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrake import engine
from xrake.assembly.amounts import to_amounts
from xrake.assembly.assemble import Model
from xrake.assembly.margin_rows import MarginRows
from xrake.assembly.noise import full_scale
from xrake.core.arrays import Array, slices
from xrake.core.batch import Batch
from xrake.core.machine import memory
from xrake.errors import InputError
from xrake.labels import text
from xrake.layout.layout import Layout, select
from xrake.messages import findings
from xrake.names import twin
from xrake.options import Request, Selection
from xrake.result import dataset, metadata

_CHUNK = 500_000
"""So many numbers pass through the derivative at once."""
_MEMORY_SHARE = 0.25
"""Labelling the Jacobian copies it, so it may take only this share of the memory."""


class Sensitivities:
    """The derivative at the solution, factored once for every question."""

    def __init__(self, layout: Layout, model: Model, batch: Batch) -> None:
        self.model = model
        self.entries = model.entries
        self.layout = layout
        self.count = model.entries.grid.cells
        self.batch = batch
        self.scale = full_scale(model)
        request = Request()
        self.settings = engine.settings_for(model.entries.aligned, request)
        engine.check_unmatched(model.entries.aligned)
        with engine.computing(model):
            self.solution = solution = batch.solve(self.settings)
            engine.judge(model, solution, request)
        self.verify()
        self.unknown = np.isnan(np.concatenate([solution.cells, solution.totals]))[:, :, None]
        if solution.guessed is not None:
            self.unknown |= solution.guessed[:, :, None]

    def verify(self) -> None:
        """Raise if any solve with the derivative so far has failed."""
        with engine.computing(self.model):
            failures = self.batch.derivative_failures(self.settings)
        if failures:
            raise findings.failure(self.model, failures, Request())

    def row(self, labels: Selection, margin: str | None) -> xr.DataArray:
        chosen = self._pick(labels, None, "of")
        gradient = self.batch.differentiate(
            self.settings, to_amounts(chosen, self.scale, -1), transposed=True
        )
        is_unknown = (chosen * self.unknown).any(axis=0)
        found = np.where(is_unknown, np.nan, to_amounts(gradient, self.scale))[:, :, 0]
        title = f"derivative of raked {self._name} at {text.place(labels)}"
        if margin is None:
            return self._like_data(found, title)
        rows, span = self._margin(margin)
        coords = dataset.margin_coordinates(
            self.entries.aligned, rows.target, self.layout.target(margin).values
        )
        return self._labelled(rows.write(found[span], fill=0.0), title, coords)

    def column(self, labels: Selection, margin: str | None) -> xr.DataArray:
        source = f"observed {self._name}" if margin is None else f"margin {margin}"
        found = self._apply(self._pick(labels, margin, "to"))[:, :, 0]
        return self._like_data(found, f"derivative by {source} at {text.place(labels)}".removesuffix(" at "))

    def jacobian(self, margin: str | None) -> xr.DataArray:
        """Batch dims get no twin, since one problem does not depend on another."""
        layout = self.layout
        if margin is None:
            source = layout.data
            inputs = np.arange(self.count + self.entries.grid.aggregates)
            positions = self.entries.grid.positions(inputs)
            sizes = {dim: layout.axes[dim].size for dim in self.entries.aligned.summed}
        else:
            rows, span = self._margin(margin)
            source = layout.target(margin).values
            inputs = np.arange(span.start, span.stop)
            positions = rows.positions(slice(None))
            sizes = {
                dim: rows.sizes[dim] for dim in rows.target.axes if dim not in self.entries.aligned.batch
            }

        shape = tuple(sizes.values())
        places = np.ravel_multi_index([positions[dim] for dim in sizes], shape) if sizes else 0 * inputs
        values = self._columns(inputs, places, math.prod(shape))
        values = values.reshape(*values.shape[:2], *shape)
        variable = self.entries.write(values[: self.count], values[self.count :], map(twin, sizes))
        coords = dataset.twin_coordinates(source, list(sizes))
        return self._labelled(variable, f"derivative of raked {self._name}", coords).rename("jacobian")

    def _columns(self, inputs: Array, places: Array, width: int) -> Array:
        """The derivative by each of the `inputs`, at its place among `width` columns."""
        needed = np.dtype(float).itemsize * self.unknown.size * width
        if needed > _MEMORY_SHARE * memory():
            raise InputError(
                f"The Jacobian would take {needed / 1e9:,.1f} GB. Ask for one row with sensitivity(of=...), or one "
                "column with sensitivity(to=...)."
            )
        out = np.empty((*self.unknown.shape[:2], width))
        for run in slices(width, self.unknown.size, _CHUNK):
            in_run = (places >= run.start) & (places < run.stop)
            units = np.zeros(out[:, :, run].shape)
            units[inputs[in_run], :, places[in_run] - run.start] = 1
            out[:, :, run] = self._apply(units)
        return out

    def _apply(self, change: Array) -> Array:
        amounts = self.batch.differentiate(self.settings, to_amounts(change, self.scale))
        return np.where(self.unknown, np.nan, to_amounts(amounts, self.scale, -1))

    @property
    def _name(self) -> Hashable:
        return self.layout.data.name or "value"

    def _margin(self, name: str) -> tuple[MarginRows, slice]:
        """A margin's rows, and where they lie among the entries."""
        for rows, span in zip(self.entries.margins, self.entries.spans, strict=True):
            if rows.target.name == name:
                return rows, slice(self.count + span.start, self.count + span.stop)
        raise InputError(
            f"There is no margin {name!r}. The margins are {list(self.layout.statement.every_margin)}."
        )

    def _pick(self, labels: Selection, margin: str | None, what: str) -> Array:
        """A vector that is 1 at the selected entry of each problem."""
        layout = self.layout
        grid = self.entries.grid
        rows = None
        span = slice(0, self.count + grid.aggregates)
        if margin is not None:
            rows, span = self._margin(margin)
        axes = layout.axes if rows is None else rows.target.axes
        needed = [dim for dim in axes if dim not in self.entries.aligned.batch]
        if not isinstance(labels, Mapping) or not set(needed) <= set(labels):
            may_mean_a_total = layout.targets and what == "to" and rows is None
            hint = " For a total of a margin, add margin='name'." if may_mean_a_total else ""
            raise InputError(
                f"{what}= needs one label on each of {text.labels(needed)}, not {labels!r}.{hint}"
            )

        out = np.zeros(self.unknown.shape)
        out[span] = 1
        for dim, label in labels.items():
            found = select(axes, dim, label, what)
            if found.size != 1:
                raise InputError(f"{what}= selects {found.size} labels on {dim!r}. Give one.")
            mask = xr.Variable([dim], (np.arange(axes[dim].size) == found.item()).astype(float))
            out[span, :, 0] *= grid.read_all(mask) if rows is None else np.nan_to_num(rows.read(mask))
        if not out.any():
            raise InputError(f"{what}= selects {text.place(labels)}, which the problem does not hold.")
        return out

    def _like_data(self, values: Array, title: str) -> xr.DataArray:
        return self._labelled(self.entries.write(values[: self.count], values[self.count :]), title, {})

    def _labelled(
        self, variable: xr.Variable, title: str, added: Mapping[Hashable, xr.Variable]
    ) -> xr.DataArray:
        self.verify()
        coords = dataset.coordinates(self.layout).copy().to_dataset()
        coords = coords.drop_dims([dim for dim in coords.dims if dim not in variable.dims])
        labelled = coords.assign(sensitivity=variable).assign_coords(added)
        metadata.tidy_coordinates(labelled)
        return labelled["sensitivity"].assign_attrs(long_name=title)
