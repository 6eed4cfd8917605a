"""Estimates from a result alone, by its raked draws or its covariance."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrake.advice import keyword
from xrake.core.arrays import Array, incidence, ratio
from xrake.errors import InputError
from xrake.estimates import common
from xrake.estimates.grouped import Groups, read_groups
from xrake.labels import align, text
from xrake.labels.axes import Axis, conform
from xrake.layout.layout import Layout
from xrake.names import twin
from xrake.result import dataset
from xrake.result.schema import Role
from xrake.result.views import require

_CELL = "summed cell"


def estimate(
    result: xr.Dataset,
    values: object,
    how: str,
    by: object,
    dim: object,
    confidence: float | None,
    uncertainty: str | None,
) -> xr.Dataset:
    require(result, "raked")
    raked = result["raked"]
    dims = common.check(how, confidence, uncertainty, dim, by, raked.sizes)
    if not dims and "solver_status" not in result:
        raise InputError(
            "This result has lost 'solver_status', which shows the dims that were raked. Name those to sum in dim=."
        )
    if uncertainty == "monte_carlo" and "raked_draws" not in result:
        raise InputError(
            f"This result has no 'raked_draws'. Rake with {keyword('uncertainty', 'monte_carlo')}, and keep them."
        )
    batch = (
        [other for other in raked.dims if other not in dims] if dims else list(result["solver_status"].dims)
    )
    groups = read_groups(raked, result, batch, by)
    summed = _summed(raked.dims, batch, groups)
    axes = {other: _axis(result, other, other in summed) for other in raked.dims}
    factors = common.read_values(values, raked, result, axes)
    sums = _Sums(result, axes, summed, factors, how, groups)
    found = sums.of_draws() if "raked_draws" in result and uncertainty != "delta" else sums.of_covariance()
    is_positive = result.attrs.get("loss") == "entropic" and not (factors < 0).any()
    return common.with_limits(found, confidence, is_positive)


def of_draws(
    layout: Layout, result: xr.Dataset, factors: xr.Variable, how: str, groups: Groups, dims: list[Hashable]
) -> xr.Dataset:
    """The same for the result of a problem that is at hand, which knows its aggregates."""
    own = {
        dim: layout.data.get_index(dim) for dim in (*layout.statement.ancestors, *layout.statement.as_typed)
    }
    result = result.sel({dim: own[dim] for dim in layout.statement.ancestors}).assign_coords(own)
    summed = dims or _summed(layout.dims, layout.batch, groups)
    return dataset.with_every_ancestor(
        _Sums(result, layout.axes, summed, factors, how, groups).of_draws(), layout
    )


def _summed(
    dims: tuple[Hashable, ...] | list[Hashable], batch: list[Hashable], groups: Groups
) -> list[Hashable]:
    grouped = {dim for codes, _ in groups.values() for dim in codes.dims}
    return [dim for dim in dims if dim not in batch or dim in grouped]


class _Sums:
    """The sums of a result over the cells of some dims. Arrays are by (the kept dims, the summed cells, any other)."""

    def __init__(
        self,
        result: xr.Dataset,
        axes: Mapping[Hashable, Axis],
        summed: list[Hashable],
        factors: xr.Variable,
        how: str,
        groups: Groups,
    ) -> None:
        self.result = result
        self.how = how
        self.sizes = dict(result["raked"].sizes)
        self.cells = {dim: axes[dim].leaves for dim in summed}
        self.kept = [dim for dim in self.sizes if dim not in summed]
        self.raked = self._flat(result["raked"].variable)
        c = self._flat(factors)
        if np.isinf(c).any():
            raise InputError("values is infinite. Use NaN to leave a cell out.")
        self.counts = ~np.isnan(c) & ~(np.isnan(self.raked) & (result.attrs.get("missing") == "mask"))
        self.factors = np.where(self.counts, c, 0.0)

        self.group = np.zeros(c.shape[1], np.intp)
        self.labels = {}
        for name, (codes, names) in groups.items():
            along = np.nan_to_num(self._flat(conform(codes, axes, "by"))[0, :, 0], nan=-1).astype(np.intp)
            used = np.unique(along[along >= 0])
            self.labels[name] = names[used]
            position = self.group * len(used) + np.searchsorted(used, along)
            self.group = np.where((self.group < 0) | (along < 0), -1, position)
        self._adding = incidence(self.group[:, None], math.prod(map(len, self.labels.values())))

    def _flat(self, variable: xr.Variable, *last: Hashable) -> Array:
        variable = align.dense(variable).compute()
        sizes = self.sizes | {dim: variable.sizes[dim] for dim in last}
        ordered = variable.set_dims(sizes).transpose(*self.kept, *self.cells, *last).isel(self.cells).values
        shape = (
            math.prod(self.sizes[dim] for dim in self.kept),
            math.prod(map(len, self.cells.values())),
            -1,
        )
        return ordered.reshape(shape).astype(float, copy=False)

    def _add(self, terms: Array) -> Array:
        """Add up the cells of each group."""
        sums = self._adding @ terms.swapaxes(0, 1).reshape(terms.shape[1], -1).astype(float, copy=False)
        return sums.reshape(-1, len(terms), terms.shape[2]).swapaxes(0, 1)

    def _estimates(self, values: Array) -> tuple[Array, Array]:
        """Give the estimates, and what their sums were divided by."""
        sums = self._add(np.where(self.factors != 0, self.factors * values, 0.0))
        sums = np.where(self._add(self.counts) > 0, sums, np.nan)
        wholes = self._add(np.where(self.counts, values, 0.0)) if self.how == "mean" else np.ones(sums.shape)
        return ratio(sums, wholes, np.nan), wholes

    def of_draws(self) -> xr.Dataset:
        draws = self.result["raked_draws"].variable
        own = [dim for dim in draws.dims if dim not in self.sizes]
        if not own or draws.sizes[own[0]] < 2:
            raise InputError("This result has only one of its draws left. Keep them all.")
        samples, _ = self._estimates(self._flat(draws, *own))
        errors = samples.std(axis=2, ddof=1, keepdims=True)
        if "variance" in self.result:
            # What rests on a guess has no variance.
            is_guess = np.isnan(self._flat(self.result["variance"].variable)) & (self.factors != 0)
            errors = np.where(self._add(is_guess) > 0, np.nan, errors)
        found = {"estimate": samples.mean(axis=2), "standard_error": errors, "estimate_draws": samples}
        return self._labelled(found, own)

    def of_covariance(self) -> xr.Dataset:
        estimates, wholes = self._estimates(self.raked)
        found = {"estimate": estimates}
        is_uncertain = "uncertainty" in self.result.attrs
        if is_uncertain or not {"variance", "standard_error", "covariance"}.isdisjoint(self.result):
            slopes = self.factors
            if self.how == "mean":
                slopes = (
                    np.nan_to_num(ratio(slopes - estimates[:, self.group], wholes[:, self.group]))
                    * self.counts
                )
            covariance = self._flat(_covering(self.result, self.cells), _CELL)
            is_pair = (slopes != 0) & (slopes != 0).mT & (self.group[:, None] == self.group)
            variance = self._add(slopes * (np.where(is_pair, covariance, 0.0) @ slopes))
            found["standard_error"] = np.where(np.isnan(estimates), np.nan, np.sqrt(variance.clip(0)))
        return self._labelled(found, [])

    def _labelled(self, found: Mapping[str, Array], draws: list[Hashable]) -> xr.Dataset:
        sizes = {dim: self.sizes[dim] for dim in self.kept} | {
            dim: len(own) for dim, own in self.labels.items()
        }
        variables = {}
        for name, values in found.items():
            extra = draws if name == "estimate_draws" else []
            shape = [*sizes.values(), *(self.result.sizes[dim] for dim in extra)]
            variables[name] = xr.Variable([*sizes, *extra], values.reshape(shape)).transpose(*extra, ...)
        coords = self.result.coords.to_dataset()
        coords = coords.drop_dims([dim for dim in coords.dims if dim not in (*self.kept, *draws)])
        coords = coords.drop_vars(self.labels, errors="ignore")
        coords = coords.assign_coords({name: (name, own) for name, own in self.labels.items()})
        return common.titled(variables, coords, self.how)


def _axis(result: xr.Dataset, dim: Hashable, is_summed: bool) -> Axis:
    """Tell the cells of a dim from its aggregates, by the attributes or by the roles."""
    size = result.sizes[dim]
    aggregate = json.loads(result.attrs.get("aggregate", "{}"))
    is_a_tree = str(dim) in json.loads(result.attrs.get("hierarchy", "[]"))
    is_cell = align.dense(result["role"].variable) == Role.CELL if "role" in result else None
    is_renamed = not set(aggregate) <= set(map(str, (*result.dims, *result.coords)))
    is_leaf = np.ones(size, bool)
    if is_cell is not None and is_cell.any():
        is_leaf = is_cell.any([other for other in is_cell.dims if other != dim]).values
    elif str(dim) in aggregate:
        is_leaf = np.array(
            [str(label) != str(aggregate[str(dim)]) for label in result.get_index(dim).tolist()]
        )
    elif is_summed and (is_a_tree or "xrake_format" not in result.attrs or (is_renamed and is_cell is None)):
        raise InputError(
            f"This result no longer shows which labels of {dim!r} are aggregates. Keep its attributes, and 'role' with "
            "some cells."
        )
    if is_summed and not is_leaf.any():
        raise InputError(f"On {dim!r}, this result has only aggregates left, and no cell to sum.")
    return Axis(
        dim, size, result.indexes.get(dim), [] if is_leaf.all() else [np.where(is_leaf, -1, np.arange(size))]
    )


def _covering(result: xr.Dataset, cells: Mapping[Hashable, Array]) -> xr.Variable:
    """The covariance with each of the summed `cells`, which run along one last dim."""
    summed = list(cells)
    covariance = result.get("covariance")
    if all(len(at) == 1 for at in cells.values()) and "variance" in result:
        return result["variance"].variable.set_dims([*result["variance"].dims, _CELL])
    if covariance is None or any(twin(dim) not in covariance.dims for dim in summed):
        raise InputError(
            f"The error of a sum over {text.labels(summed)} needs the covariance over those dims, or raked draws, "
            f"and this result has neither. Rake with {keyword('return_covariance', summed)} or "
            f"{keyword('uncertainty', 'monte_carlo')}; or use problem.estimate."
        )
    variable = align.dense(covariance.variable)
    for dim in {*result["raked"].dims, *result.coords}:
        if twin(dim) not in covariance.dims:
            continue
        found = np.arange(covariance.sizes[twin(dim)])
        if dim in result.coords:
            found = covariance.get_index(twin(dim)).get_indexer(np.atleast_1d(result[dim].values))
        if (found < 0).any() or len(found) != result.sizes.get(dim, 1):
            raise InputError(
                f"The labels of {dim!r} are no longer among those of {twin(dim)!r}. Select along {dim!r} alone, by "
                "its labels."
            )
        if dim in cells:
            variable = variable.isel({twin(dim): found[cells[dim]]})
        else:
            variable = variable.isel(
                {twin(dim): xr.Variable([dim], found) if dim in result.dims else found[0]}
            )
    if extra := [dim for dim in variable.dims if dim not in (*result["raked"].dims, *map(twin, summed))]:
        raise InputError(
            f"The covariance has the dim {extra[0]!r}, whose twin has lost its label. Select without drop=True."
        )
    return variable.stack({_CELL: [twin(dim) for dim in summed]})
