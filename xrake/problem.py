"""A raking problem that can be inspected and solved."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Never

import numpy as np
import xarray as xr

from xrake import engine, report
from xrake.advice import either, keyword
from xrake.arguments.cropping import cropped
from xrake.arguments.statement import state
from xrake.assembly.design import read_design
from xrake.checks import answer, registry
from xrake.checks.check import settle
from xrake.chunked import parts
from xrake.chunked.slabs import Collapsed
from xrake.core.losses import Power
from xrake.correlations import Residuals, Smooth
from xrake.defaults import xarray_defaults
from xrake.doubt import Record, recording
from xrake.errors import InputError
from xrake.estimates import common, of_result
from xrake.estimates.along import along
from xrake.estimates.grouped import Estimator, read_groups
from xrake.interval import Interval
from xrake.labels import html
from xrake.layout.converted import converted
from xrake.layout.layout import Layout
from xrake.options import (
    PROBLEM_KEYWORDS,
    SOLVE_KEYWORDS,
    Dims,
    Distribution,
    Errors,
    Hard,
    Margins,
    Measure,
    Method,
    Missing,
    PerEntry,
    Request,
    Selection,
    Statement,
    Uncertainty,
    Uncovered,
    Unreachable,
    pick,
    refuse_unknown,
)
from xrake.plan import Route, choose_route
from xrake.refusals import refuse_combinations
from xrake.result import dataset
from xrake.result.operators import operators
from xrake.result.schema import Schema
from xrake.sensitivity import Sensitivities

if TYPE_CHECKING:
    from xrake.assembly.assemble import Model
    from xrake.checks.check import Check
    from xrake.core.arrays import Array
    from xrake.core.batch import Batch
    from xrake.core.system import Side
    from xrake.layout.aligned import Aligned
    from xrake.layout.joint import Joint

# The longest heading of the repr, "uncertainty:", and a space.
_HEADING_WIDTH = 13


def laid_out(statement: Statement) -> Layout:
    """Match the labels, and bring the totals to the data's extent and units."""
    layout = Layout(statement)
    if statement.unreachable == "crop":
        layout = cropped(layout)
    return converted(layout) if statement.convert_units else layout


class Problem:
    """A raking problem, checked for bad input but not yet solved. Make one with ``da.rake.problem(...)``.

    The keywords after `name` are those of `xrake.rake` that say what the problem is.

    Parameters
    ----------
    data : DataArray or Dataset
        The estimates.
    margins : DataArray, Margin, or a list or mapping of them, optional
        Totals given as arrays of their own.
    name : str, optional
        For a Dataset, the variable to rake. For several, use ``ds.rake.problem(names, ...)``.
    """

    _keeps_solutions = True
    _storage: type = float
    """The type that is enough for the raked cells, if they are about to be written in a narrow one."""

    @xarray_defaults()
    def __init__(
        self,
        data: xr.DataArray | xr.Dataset,
        margins: Margins = None,
        *,
        name: Hashable | None = None,
        aggregate: Selection | None = None,
        hierarchy: Selection | None = None,
        hard: Hard = None,
        weights: PerEntry = None,
        loss: str | Power = "entropic",
        lower: PerEntry = None,
        upper: PerEntry = None,
        measure: Measure = None,
        missing: Missing | xr.DataArray | str | None = None,
        variance: PerEntry | Interval = None,
        covariance: xr.DataArray | Residuals | str | None = None,
        draws: Hashable | None = None,
        consistency_tol: float = 1e-6,
        unreachable: Unreachable = "raise",
        batch: Dims = None,
        uncovered: Uncovered = "keep",
        convert_units: bool = False,
        smooth: Dims | Smooth = None,
        same: xr.DataArray | str | None = None,
        shared_measure: Dims = None,
        guess: PerEntry = None,
        **unknown: Never,
    ) -> None:
        refuse_unknown(unknown, PROBLEM_KEYWORDS)
        options = pick(locals(), PROBLEM_KEYWORDS)
        with recording(Record()) as self._doubts:
            self._state(data, margins, options, name)
            self._aligned = self._whole.aligned(self._whole.is_lazy)
        if self._whole.is_lazy:
            return
        # The values are read, so that bad ones are refused now, unless each part of a large batch reads its own.
        if choose_route(self._aligned) == Route.IN_PARTS:
            self._settle_doubts(self._aligned)
        elif self._collapsed is None:
            self._model  # noqa: B018

    def _state(self, data: Any, margins: Margins, options: Mapping[str, Any], name: Any) -> None:
        """Match the labels, and raise the doubts that they call for."""
        self._layouts = [laid_out(state(data, margins, options, name))]
        self._whole: Layout | Joint = self._layout
        self._waiting = registry.of_the_call(self._layout)

    @property
    def _layout(self) -> Layout:
        return self._layouts[0]

    def _checks_of_the_data(self, aligned: Aligned) -> tuple[list[Check], registry.OfTheData]:
        """Those of the whole, and those that each part of it can run."""
        return self._waiting, registry.OfTheData.plan(self._layout)

    def _checks_of_the_totals(self, ledger: Array) -> Iterator[Check]:
        return answer.of_the_totals(self._layout, ledger)

    def _checks_of_the_cells(self, raked: xr.Variable) -> Iterator[Check]:
        return answer.of_the_cells(self._layout, raked)

    def _result(self, schema: Schema, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
        return dataset.build(self._layout, schema, variables, self._layout.identities)

    def __getstate__(self) -> dict[str, object]:
        """Keep the problem, and leave out all that was computed from it."""
        computed = [name for name, value in vars(Problem).items() if isinstance(value, cached_property)]
        return {name: value for name, value in vars(self).items() if name not in computed}

    @cached_property
    def _collapsed(self) -> Collapsed | None:
        """The sums of the classes, if the problem is in memory and is to be raked by those."""
        if self._whole.is_lazy or choose_route(self._aligned) != Route.COLLAPSED:
            return None
        collapsed = Collapsed(self._aligned)
        self._settle_doubts(self._aligned)
        return collapsed

    @cached_property
    def _model(self) -> Model:
        """The values, read and checked. For chunked data this loads them."""
        aligned = self._whole.aligned() if self._whole.is_lazy else self._aligned
        model = engine.build(aligned)
        if self._collapsed is None:
            self._settle_doubts(aligned)
        return model

    def _settle_doubts(self, aligned: Aligned) -> None:
        with np.errstate(all="ignore"), recording(self._doubts):
            waiting, of_the_data = self._checks_of_the_data(aligned)
            settle(check.computed() for check in [*waiting, *of_the_data.checks(aligned)])

    @cached_property
    def _batch(self) -> Batch:
        """The solver's side of the problem, which keeps each solution for the next question."""
        return engine.batch_of(self._model, keep=self._keeps_solutions)

    @xarray_defaults()
    def solve(
        self,
        *,
        method: Method = "auto",
        uncertainty: Uncertainty = "delta",
        samples: int | None = None,
        rng: int | np.random.Generator | None = None,
        return_covariance: bool | str | Sequence[Hashable] = "auto",
        tol: float = 1e-10,
        max_iter: int | None = None,
        errors: Errors = "raise",
        integers: bool | Literal["random"] = False,
        progress: bool | None = None,
        confidence: float | None = None,
        distribution: Distribution = "normal",
        **unknown: Never,
    ) -> xr.Dataset:
        """Rake. The keywords are those of `xrake.rake` that say how the problem is solved.

        Returns
        -------
        Dataset
            As `xrake.rake` returns it.
        """
        refuse_unknown(unknown, SOLVE_KEYWORDS)
        request = Request(**pick(locals(), SOLVE_KEYWORDS))
        for layout in self._layouts:
            refuse_combinations(layout.statement, request, self._aligned.is_uncertain)
        schema = Schema(self._aligned, request)
        record = Record(list(self._doubts.messages), self._doubts.bits)
        with recording(record):
            variables = self._lazy(schema, record) if self._whole.is_lazy else self._in_memory(schema)
        return dataset.with_doubts(self._result(schema, variables), record)

    def _in_memory(self, schema: Schema) -> dict[str, xr.Variable]:
        route = choose_route(self._aligned, schema)
        if route == Route.IN_PARTS:
            variables, ledger = parts.solve(schema)
        elif route == Route.COLLAPSED:
            assert self._collapsed is not None
            variables, ledger = self._collapsed.solve(schema, self._keeps_solutions, self._storage)
        else:
            variables, ledger = engine.solve(self._model, schema, self._batch)
        settle(self._checks_of_the_totals(ledger))
        settle(self._checks_of_the_cells(variables["raked"]))
        return variables

    def _lazy(self, schema: Schema, record: Record) -> dict[str, xr.Variable]:
        # dask is optional, and only chunked data needs it.
        from xrake.chunked import graph, guards

        groupings = [
            grouping
            for layout in self._layouts
            for target in layout.targets
            for grouping in target.groupings.values()
        ]
        keys = [(margin.name, "by", dim) for margin in self._aligned.margins for dim in margin.codes]
        masks = {
            key: own.no_match()
            for key, own in zip(keys, groupings, strict=True)
            if own.source.chunks is not None
        }
        variables, ledger = graph.solve(schema, *self._checks_of_the_data(self._aligned), masks)
        of_cells = self._checks_of_the_cells(variables["raked"])
        return guards.after_the_solve(variables, self._checks_of_the_totals(ledger), of_cells, record.bits)

    @xarray_defaults()
    def check(self) -> report.Report:
        """Find out whether the totals can be met, without raising.

        Returns
        -------
        Report
            ``feasible``, and the contradictions, unreachable and redundant totals and undetermined cells.
        """
        found = report.check(self._model, self._batch)
        if found.feasible:
            self._review_totals()
        return found

    def _review_totals(self) -> None:
        """Raise the doubts of a solve, for a question that returns no result to keep them."""
        with recording(self._doubts):
            checks = self._checks_of_the_totals(engine.ledger(self._model, self._batch))
            settle(check.computed() for check in checks)

    @xarray_defaults()
    def operators(self) -> xr.Dataset:
        """Show the operators that the labels give.

        Returns
        -------
        Dataset
            ``constraints`` (A) and ``observations`` (B), backed by ``sparse.COO``, over labelled rows and
            the cells' dims, with ``constraint_value``, ``observation_value`` and ``observation_weight``.
        """
        self._layout  # noqa: B018
        return operators(self._model)

    @xarray_defaults()
    def sensitivity(
        self, *, of: Selection | None = None, to: Selection | None = None, margin: str | None = None
    ) -> xr.DataArray:
        """Differentiate one raked entry by every input, or every raked entry by one input.

        Each call costs one linear solve. An entry that was not given has no influence, so it gets 0.

        Parameters
        ----------
        of, to : mapping
            The labels of the raked entry, or those of the input; give one of the two. A batch dim that is
            left out selects that entry in every problem.
        margin : str, optional
            The name of a margin whose totals are the inputs, in place of the data.

        Returns
        -------
        DataArray
            Shaped like the data, or with `of` and `margin` like that margin.
        """
        if (of is None) == (to is None):
            raise InputError("Give either of={labels of a raked entry} or to={labels of an input}.")
        with np.errstate(all="ignore"):
            if of is not None:
                return self._sensitivities.row(of, margin)
            return self._sensitivities.column(to or {}, margin)

    @xarray_defaults()
    def jacobian(self, *, margin: str | None = None) -> xr.DataArray:
        """Differentiate every raked entry by every input.

        Parameters
        ----------
        margin : str, optional
            The name of a margin whose totals are the inputs, in place of the data.

        Returns
        -------
        DataArray
            Over the dims of the data, and the ``_2`` twins of the input's dims that are not a batch.
        """
        with np.errstate(all="ignore"):
            return self._sensitivities.jacobian(margin)

    @xarray_defaults()
    def estimate(
        self,
        values: float | xr.DataArray | str,
        how: Literal["sum", "mean"] = "sum",
        by: Dims | xr.DataArray | Sequence[xr.DataArray] = None,
        *,
        cluster: Hashable | xr.DataArray | None = None,
        strata: Hashable | xr.DataArray | None = None,
        fpc: PerEntry = None,
        dim: Dims = None,
        confidence: float | None = None,
        uncertainty: Uncertainty = "delta",
        samples: int | None = None,
        rng: int | np.random.Generator | None = None,
        distribution: Distribution = "normal",
    ) -> xr.Dataset:
        """Estimate a weighted sum or mean of the raked cells, with its standard error.

        The error is that of the inputs' uncertainty, and that of a survey's design if `cluster`, `strata` or `fpc`
        is given. It takes one linear solve for each group, and no covariance matrix.

        Parameters
        ----------
        values : number, DataArray or str
            What multiplies each raked cell. A cell where it is NaN is left out.
        how : {"sum", "mean"}
            The mean is the sum over that of the raked cells.
        by : str, DataArray or a list of them, optional
            Labels of the cells, which give one estimate for each group.
        cluster, strata : str or DataArray, optional
            The labels of the sampled clusters, and of their strata. By default each cell is a cluster.
        fpc : number, DataArray or str, optional
            The number of clusters in each stratum's population. Without it they are drawn with replacement.
        dim : str or list of str, optional
            Sum over the cells of these dims alone. Every other dim stays, with its aggregates.
        confidence : float, optional
            Add ``estimate_lower`` and ``estimate_upper``. By the delta method they are on the log scale, if the loss
            is entropic and no value is negative.
        uncertainty, samples, rng, distribution
            As in `xrake.rake`. Monte Carlo adds ``estimate_draws``.

        Returns
        -------
        Dataset
            ``estimate``, and with an uncertainty or a design ``standard_error``, over the dims that stay and the groups.
        """
        layout = self._layout
        dims = common.check(how, confidence, uncertainty, dim, by, layout.axes)
        request = Request(uncertainty=uncertainty, samples=samples, rng=rng, distribution=distribution)
        has_design = any(argument is not None for argument in (cluster, strata, fpc))
        if has_design and (dims or request.is_monte_carlo):
            raise InputError(
                f"A survey's design serves sums over all the cells, by the delta method. Group them with "
                f"{either('by=', '--group')}, and drop {keyword('dim') if dims else keyword('uncertainty')}."
            )
        source = layout.data if layout.statement.dataset is None else layout.statement.dataset
        factors = common.read_values(values, layout.data, source, layout.axes)
        groups = read_groups(layout.data, source, layout.batch, by)
        with np.errstate(all="ignore"):
            if request.is_monte_carlo:
                options = pick(locals(), ("uncertainty", "samples", "rng", "distribution"))
                result = self.solve(return_covariance=False, **options)
                found = of_result.of_draws(layout, result, factors, how, groups, dims)
            elif dims:
                sums = along(self._solved_across(dims), factors, how, dims)
                found = common.titled(
                    sums, dataset.coordinates(layout).to_dataset().drop_dims(dims, errors="ignore"), how
                )
                found = dataset.with_every_ancestor(found, layout)
            else:
                solved = self._solved_across([dim for codes, _ in groups.values() for dim in codes.dims])
                design = (
                    read_design(solved.model, layout.statement, cluster, strata, fpc) if has_design else None
                )
                found = Estimator(solved, design).estimate(factors, how, groups)
        if not request.is_monte_carlo:
            self._review_totals()
        is_positive = layout.loss.name == "entropic" and not (factors < 0).any()
        return dataset.as_typed(common.with_limits(found, confidence, is_positive), layout)

    def _solved_across(self, dims: list[Hashable]) -> Sensitivities:
        """The solution, with the problems along these dims as one, so that a group may reach across them."""
        statement = self._layout.statement
        joined = [dim for dim in dims if dim in self._layout.batch]
        if not joined:
            return self._sensitivities
        if statement.has_shares or statement.is_shrunk or statement.same is not None:
            raise InputError(
                f"The estimate reaches along {joined[0]!r}, where each label is a problem with its own shares, ties "
                "or shrinkage. Estimate each by itself, and add up the problems."
            )
        model = engine.build(self._model.entries.aligned.joined(joined))
        return Sensitivities(self._layout, model, engine.batch_of(model, keep=True))

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        return Sensitivities(self._layout, self._model, self._batch)

    def __repr__(self) -> str:
        title, facts = self._description()
        lines = [f"  {heading + ':':<{_HEADING_WIDTH}}{fact}" for heading, fact in facts.items()]
        return "\n".join([f"<{title}>", *lines])

    def _repr_html_(self) -> str:
        return html.card(*self._description())

    def _description(self) -> tuple[str, dict[str, str]]:
        aligned = self._aligned
        layouts = self._layouts
        sizes = {dim: f"{dim} ({axis.size})" for layout in layouts for dim, axis in layout.axes.items()}
        rows = {
            "raked over": [words for dim, words in sizes.items() if dim not in aligned.batch],
            "batch": [sizes[dim] for dim in aligned.batch],
            "aggregate": [
                f"{dim}={label!r}" for layout in layouts for dim, label in layout.aggregate.items()
            ],
            "hierarchy": [str(dim) for layout in layouts for dim in layout.statement.hierarchy or ()],
            "margins": [f"{margin.name} ({', '.join(map(str, margin.axes))})" for margin in aligned.margins],
            "loss": [aligned.loss.name],
            "uncertainty": [
                source for layout in layouts for source in _sources_of_uncertainty(layout.statement)
            ],
        }

        # Printing a problem must not load chunked data.
        is_loaded = not self._whole.is_lazy or "_model" in self.__dict__
        if is_loaded:
            system = self._model.system
            rows["cells"] = _count_entries(system.cells, "observed", "fixed", "missing")
            rows["totals"] = _count_entries(system.totals, "soft", "hard", "not given")

        title = f"xrake.Problem {', '.join(str(layout.data.name or '') for layout in layouts)}".rstrip()
        return title, {heading: ", ".join(dict.fromkeys(items)) for heading, items in rows.items() if items}


def _sources_of_uncertainty(statement: Statement) -> list[str]:
    """Name the arguments that carry an uncertainty."""
    of_margins = [
        f"{field} of {name}"
        for name, margin in statement.every_margin.items()
        for field in ("variance", "covariance")
        if getattr(margin, field) is not None
    ]
    return statement.uncertainty_keywords + of_margins


def _count_entries(side: Side, finite: str, infinite: str, absent: str) -> list[str]:
    """Count the entries of finite weight, those of infinite weight and those with no value, under these words."""
    is_given = ~np.isnan(side.observed)
    counts = {
        finite: np.count_nonzero(is_given & (side.weights < np.inf)),
        infinite: np.count_nonzero(is_given & (side.weights == np.inf)),
        absent: np.count_nonzero(~is_given),
    }
    return [f"{count:,} {word}" for word, count in counts.items() if count]
