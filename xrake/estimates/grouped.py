"""Weighted sums and means of the raked cells, with their standard errors.

For an estimate θ = c'x, one solve with the transposed derivative gives the gradient g by every input. Its variance
is then g' Cov g from the inputs' uncertainty, plus that of a survey's design from the influences.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import Grouper

from xrake import engine
from xrake.advice import argument
from xrake.arguments.couplings import numbered
from xrake.arguments.margins import read_by
from xrake.assembly.amounts import to_amounts
from xrake.assembly.design import Design, at_cells
from xrake.assembly.noise import read_noise
from xrake.assembly.validation import refuse
from xrake.core.arrays import Array, incidence, ratio, slices, times
from xrake.core.solution import Solution
from xrake.core.uncertainty.influence import design_variance, influence
from xrake.core.uncertainty.noise import Noise
from xrake.core.uncertainty.products import Products
from xrake.errors import InputError
from xrake.estimates.common import titled
from xrake.options import Source
from xrake.result import dataset, metadata
from xrake.sensitivity import Sensitivities

_CHUNK = 1_000_000
"""So many numbers pass through the derivative at once."""

Groups = dict[Hashable, tuple[xr.DataArray, pd.Index]]
"""For each dim of the estimates, the position of each cell along it, and its labels."""


def read_groups(data: xr.DataArray, source: Source, batch: list[Hashable], by: object) -> Groups:
    """Read `by`. A batch dim stays in any case, so naming it changes nothing."""
    items = by if isinstance(by, list | tuple) else [by]
    if by is None:
        return {}
    if isinstance(by, dict):
        named = {
            dim: _grouped(data, dim, labels) if isinstance(labels, Grouper) else labels
            for dim, labels in read_by(source, data, by).items()
        }
    else:
        named = {}
        for item in items:
            is_dim = isinstance(item, Hashable) and item in data.dims
            if not is_dim and not isinstance(item, str | xr.DataArray):
                raise InputError(
                    f"{argument('by')} must name coordinates, or be a DataArray of labels, not {item!r}."
                )
            if not is_dim or item not in batch:
                found = {item: item} if is_dim else read_by(source, data, item)
                ((dim, labels),) = found.items()
                dim = "group" if dim is None else dim
                if dim in named:
                    raise InputError(
                        f"by has two groupings called {dim!r}. Name each, as in by={{'first': ..., 'second': ...}}."
                    )
                named[dim] = labels
    return {dim: numbered(source, data, labels, "by") for dim, labels in named.items()}


def _grouped(data: xr.DataArray, name: Hashable, grouper: Grouper) -> xr.DataArray:
    """Give each cell the label of its group, as xarray's groupby would."""
    if name not in data.coords:
        raise InputError(
            f"{argument('by')} gives a Grouper for {name!r}, which is not a coordinate of the data."
        )
    try:
        # A Grouper keeps state from `factorize`, and this one is the user's.
        encoded = copy.deepcopy(grouper).factorize(data[name])
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The {type(grouper).__name__} cannot group {name!r}: {error}. Give labels instead."
        ) from None
    codes = encoded.codes.values
    labels = pd.Series(encoded.full_index).reindex(codes.ravel())
    return data[name].copy(data=labels.to_numpy().reshape(codes.shape))


@dataclass(frozen=True)
class Estimator:
    """The estimates of one solved problem. Each has a `design` or not, and the inputs' uncertainty if there is any."""

    solved: Sensitivities
    design: Design | None

    def estimate(self, values: xr.Variable, how: str, groups: Groups) -> xr.Dataset:
        model = self.solved.model
        operator = model.system.operator
        components = operator.components
        c = np.broadcast_to(model.entries.grid.read(values)[0], self.solved.solution.cells.shape)
        refuse(model.entries, np.isinf(c), c, 0, "values is infinite", "Use NaN to leave a cell out.")
        x = to_amounts(self.solved.solution.cells, model.scales.cells, -1)
        counts = ~np.isnan(c) & ~model.system.absent
        c = np.where(counts, c, 0.0)

        group, labels = self._numbered(groups)
        count = math.prod(map(len, labels.values()))
        place = np.where(group < 0, -1, components.cells * count + group)
        adding = incidence(place[:, None], components.count * count)

        # An undetermined cell leaves NaN in the estimates that it counts toward.
        estimates = times(adding, np.where(c != 0, c * x, 0.0))
        if how == "mean":
            wholes = times(adding, np.where(counts, x, 0.0))
            estimates = ratio(estimates, wholes, np.nan)
            c = np.nan_to_num(ratio(c - estimates[place], wholes[place])) * counts
        found = {"estimate": estimates.reshape(components.count, count, -1).swapaxes(1, 2)}

        if self.design is not None or model.entries.aligned.is_uncertain:
            weights = to_amounts(c, model.scales.cells, -1)
            with engine.computing(model):
                noise = read_noise(model)
                runs = slices(count, self.solved.unknown.size, _CHUNK)
                variances = [self._variance(weights, group, run, noise) for run in runs]
            self.solved.verify()
            errors = np.sqrt(np.concatenate(variances, axis=2))
            is_open = times(adding, (c != 0) * self.solved.unknown[: operator.cells, :, 0] * 1.0) > 0
            is_unknown = (np.isnan(estimates) | is_open).reshape(components.count, count, -1).swapaxes(1, 2)
            found["standard_error"] = np.where(is_unknown, np.nan, errors)
        return self._labelled(found, how, labels)

    def _numbered(self, groups: Groups) -> tuple[Array, dict[Hashable, pd.Index]]:
        """Number each cell's group, or give it -1. A label that no cell has, such as an aggregate's, is left out."""
        model = self.solved.model
        group = np.zeros(model.system.operator.cells, np.intp)
        labels = {}
        for dim, (codes, names) in groups.items():
            along = at_cells(model, codes, "by")
            is_used = np.bincount(along[along >= 0], minlength=len(names)) > 0
            if not is_used.any():
                raise InputError(f"{argument('by')} gives no cell a label on {dim!r}. Check where it is NaN.")
            labels[dim] = names[is_used]
            position = (np.cumsum(is_used) - 1)[along]
            group = np.where((group < 0) | (along < 0), -1, group * is_used.sum() + position)
        return group, labels

    def _variance(self, weights: Array, group: Array, run: slice, noise: Noise) -> Array:
        """The variances of a run of groups, by (component, column, group)."""
        system = self.solved.model.system
        products = Products(system.operator)
        is_member = group[:, None, None] == np.arange(run.start, run.stop)

        def of_chunk(columns: slice, solution: Solution) -> Array:
            derivative = solution.linearise()
            chosen = np.pad(
                weights[:, columns, None] * is_member, [(0, system.operator.totals), (0, 0), (0, 0)]
            )
            variance = np.zeros((system.operator.components.count, *chosen.shape[1:]))
            own = noise.columns(columns).at(system.columns(columns), solution.cells, solution.totals)
            if own.variance is not None or own.count:
                gradient = derivative.adjoint(chosen)
            if own.variance is not None:
                variance += products.gather(own.variance[:, :, None] * gradient**2).sum(axis=2)
            if own.factor is not None:
                changes = products.inner(own.sources(slice(None)), gradient)
                if (beside := own.beside(slice(None))) is not None:
                    changes += products.inner(beside, chosen)
                variance += np.sum(changes**2, axis=2)
            for block in own.blocks:
                variance += products.gather(block.shares_of_variance(gradient)).sum(axis=2)
            if (design := self.design) is not None:
                influences = influence(derivative, system.columns(columns), solution.cells, chosen)
                by_stratum = design_variance(influences, design.clusters, design.strata, design.populations)
                np.add.at(variance, design.components, by_stratum)
            return variance

        return np.concatenate(self.solved.batch.map(of_chunk, self.solved.settings), axis=1)

    def _labelled(self, found: dict[str, Array], how: str, groups: dict[Hashable, pd.Index]) -> xr.Dataset:
        entries = self.solved.entries
        aligned = entries.aligned
        sizes = entries.folded | entries.grid.batch_sizes
        clashes = [dim for dim in groups if dim in sizes]
        if clashes:
            raise InputError(
                f"{argument('by')} gives groups named {clashes[0]!r}, as a batch dim is. Rename them."
            )
        coords = (
            dataset.coordinates(self.solved.layout)
            .copy()
            .to_dataset()
            .drop_dims(aligned.summed, errors="ignore")
        )
        result = coords.drop_vars(groups, errors="ignore").assign_coords(
            {dim: (dim, labels) for dim, labels in groups.items()}
        )
        sizes |= {dim: len(labels) for dim, labels in groups.items()}
        shape = list(sizes.values())
        variables = {
            name: xr.Variable(list(sizes), values.reshape(shape)).transpose(*aligned.batch, *groups)
            for name, values in found.items()
        }
        result = titled(variables, result, how)
        metadata.tidy_coordinates(result)
        return result
