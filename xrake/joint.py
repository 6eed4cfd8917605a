"""A problem over several variables of a Dataset."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import xarray as xr

from xrake.arguments.several import state_each
from xrake.checks import answer, registry
from xrake.checks.check import Check
from xrake.core.arrays import Array, spans_of
from xrake.errors import InputError
from xrake.layout.aligned import Aligned
from xrake.layout.joint import Joint
from xrake.options import Margins
from xrake.problem import Problem, laid_out
from xrake.result import joint
from xrake.result.schema import Schema


class JointProblem(Problem):
    """Each variable is laid out and checked as it would be alone. Then they are solved as one array."""

    def _state(self, data: Any, margins: Margins, options: Mapping[str, Any], name: Any) -> None:
        layouts = {
            key: laid_out(statement) for key, statement in state_each(data, name, margins, options).items()
        }
        self._whole = self._joint = Joint(layouts)
        self._layouts = list(layouts.values())
        self._waiting = [check for layout in self._layouts for check in registry.of_the_call(layout)]

    def _checks_of_the_data(self, aligned: Aligned) -> tuple[list[Check], registry.OfTheData]:
        checks = [
            check
            for layout in self._layouts
            for check in registry.OfTheData.plan(layout).checks(layout.aligned(layout.is_lazy))
        ]
        return [*self._waiting, *checks], registry.OfTheData([], None, True)

    def _checks_of_the_totals(self, ledger: Array) -> Iterator[Check]:
        spans = spans_of(len(layout.targets) for layout in self._layouts)
        for layout, span in zip(self._layouts, spans, strict=True):
            yield from answer.of_the_totals(layout, ledger[span])

    def _checks_of_the_cells(self, raked: xr.Variable) -> Iterator[Check]:
        for name, layout in self._joint.layouts.items():
            yield from answer.of_the_cells(
                layout, self._joint.stack.part(raked, name).transpose(*layout.dims)
            )

    def _result(self, schema: Schema, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
        return joint.build(self._joint, schema, variables)

    @property
    def _layout(self) -> NoReturn:
        raise InputError(
            "This serves a problem of one variable. For several, solve with return_covariance=True; the result has "
            "the covariances, and result.rake[name].rake.estimate(...) gives estimates."
        )
