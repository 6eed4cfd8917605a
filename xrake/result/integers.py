"""Whole numbers that add up: from a solution to the variable `rounded`.

This is controlled rounding. Each cell x becomes floor(x) + z with z in {0, 1}, such that every hard total
is at its own floor or ceiling, and every bound holds. This module states that problem, and
`xrake.core.rounding` solves it.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xrake.advice import keyword
from xrake.assembly.assemble import Model
from xrake.core.arrays import Array, ratio, times
from xrake.core.rounding import nearest, unbiased
from xrake.core.solution import Solution, Status
from xrake.doubt import Doubt, doubt
from xrake.errors import ConvergenceError, InfeasibleError, InputError
from xrake.options import Request
from xrake.result.outputs import roles_of, zero_dropped
from xrake.result.schema import Role

_WHOLE_ATOL = 1e-9
"""A value this close to a whole number is that number, off by rounding error."""

_CELL_RTOL = 1e-15
"""The further share by which a large cell may miss a whole number: a few units in its last place."""

_TOTAL_RTOL = 1e-14
"""The same for a total, which collects the rounding errors of its cells."""

_MET_FACTOR = 10
"""A total within this many times `tol` of its given value is met; the factor leaves the solver some room."""

_MET_LIMIT = 0.5
"""A total further off than this is never met, since it may lie nearer to another whole number."""

_RANGE_ATOL = 1e-7
"""The slack on a total's range, in units of its largest coefficient, as `nearest.Choice.holds` allows it."""

_BIAS_ATOL = 1e-6
_BIAS_RTOL = 1e-9
"""A value outside its range by less than these is off by the solver's residual, and shows no bias."""

_FAR_UNITS = 2
_FAR_SHARE = 0.01
"""A soft total has strayed if rounding moves it by more than both: so many cells' worth, and this share."""


def rounded(model: Model, solution: Solution, request: Request) -> dict[str, xr.Variable]:
    """Round a solution to whole numbers that add up, and find the most by which that moves a given total.

    Under errors="flag", a problem for which no table is found gets a status in `solution`, and its values
    there become NaN.
    """
    operator = model.system.operator
    table = _Floors(model, solution, request)
    solved = np.flatnonzero(solution.status.ravel() == Status.SOLVED)
    for problem, status in table.fill(solved).items():
        solution.status.flat[problem] = status
    solution.blank(operator.components)

    # A total over an unknown cell cannot be summed, so it is rounded by itself.
    sums = operator.matvec(table.cells)
    totals = np.where(_over_unknown_cells(model, solution), np.rint(solution.totals), sums)
    totals = np.where(np.isnan(solution.totals), np.nan, totals)
    _warn_of_soft_totals(model, solution, totals)
    _warn_of_ties(model, solution, table.cells)
    # Adding zero turns -0.0 into 0.0.
    cells = np.where(np.isnan(solution.cells), np.nan, table.cells + 0.0)
    misses = np.nan_to_num(np.abs(totals - solution.totals) / model.scales.totals) * ~np.isnan(
        model.system.totals.observed
    )
    misses[misses <= _WHOLE_ATOL + _TOTAL_RTOL * np.abs(np.nan_to_num(totals))] = 0
    return {
        "rounded": model.entries.write(zero_dropped(model, solution, cells), totals),
        "rounding_miss": model.entries.per_problem(operator.components.reduce(np.maximum, misses)),
    }


class _Floors:
    """The cells at their floors, and what the totals allow on top of that.

    Attributes
    ----------
    values
        The raked cells, with zero for NaN.
    cells
        The whole cells. They start at their floors, and `fill` raises some by one.
    is_free
        The cells that may be raised.
    low, high
        The least and the most that the raised cells may add to each total.
    is_limited
        The totals for which either of those is finite.
    """

    def __init__(self, model: Model, solution: Solution, request: Request) -> None:
        self.model = model
        self.request = request
        operator = model.system.operator

        self.values = np.nan_to_num(solution.cells)
        floor, ceiling = _floor_and_ceiling(self.values, _WHOLE_ATOL + _CELL_RTOL * np.abs(self.values))
        floor, ceiling = _within_bounds(model, floor, ceiling, ~np.isnan(solution.cells), offset=0)
        low, high = _total_ranges(model, solution, request)
        if request.integers == "random":
            _warn_of_bias(
                model,
                values=np.concatenate([self.values, solution.totals]),
                low=np.concatenate([floor, low]),
                high=np.concatenate([ceiling, high]),
            )

        self.cells = floor
        self.is_free = floor < ceiling
        self.is_limited = (low > -np.inf) | (high < np.inf)
        sums_of_floors = operator.matvec(floor)
        self.low = low - sums_of_floors
        self.high = high - sums_of_floors
        # The batch becomes one problem, with its columns side by side.
        self.matrix = sp.kron(operator.matrix, sp.eye_array(model.system.batch), format="csr")

    def fill(self, problems: Array) -> dict[int, Status]:
        """Round these problems together, and on a failure half by half. Return those that failed."""
        components = self.model.system.operator.components
        batch = self.model.system.batch
        chosen = np.isin(np.arange(components.count * batch), problems)
        chosen = chosen.reshape(components.count, batch)
        is_free = self.is_free & chosen[components.cells]
        is_limited = self.is_limited & chosen[components.totals]
        fractions = (self.values - self.cells)[is_free]
        try:
            choice = self._choice(is_free, is_limited)
            self.cells[is_free] += _choose(choice, fractions, self.request)
        except (nearest.NoTableError, ConvergenceError) as error:
            is_proved = isinstance(error, nearest.NoTableError)
            if len(problems) > 1 and (self.request.errors == "flag" or is_proved):
                first, second = np.array_split(problems, 2)
                return self.fill(first) | self.fill(second)
            if self.request.errors == "flag":
                return dict.fromkeys(
                    problems.tolist(), Status.INFEASIBLE if is_proved else Status.NOT_CONVERGED
                )
            if not is_proved:
                raise
            names = self.model.entries.names(is_limited, None, len(self.cells))
            raise InfeasibleError(_no_table_message(names)) from None
        return {}

    def _choice(self, is_free: Array, is_limited: Array) -> nearest.Choice:
        """State the zero-one problem over these free cells and limited totals."""
        operator = self.model.system.operator
        limited = self.matrix[is_limited.ravel()]
        matrix = limited[:, is_free.ravel()]
        low = self.low[is_limited]
        high = self.high[is_limited]

        # A total with no free cell must be in its range already.
        has_free_cell = np.diff(matrix.indptr) > 0
        unit = np.maximum(abs(limited[~has_free_cell]).max(axis=1).toarray().ravel(), 1)
        if (np.maximum(low, -high)[~has_free_cell] > _RANGE_ATOL * unit).any():
            raise nearest.NoTableError

        # Find the run of the remaining rows that each family of plain sums takes up.
        total_of_row = np.nonzero(is_limited)[0][has_free_cell]
        family_ends = [span.stop for span in operator.spans]
        edges = np.searchsorted(total_of_row, [0, *family_ends]).tolist()
        families = []
        for (start, stop), family in zip(pairwise(edges), operator.families, strict=True):
            if family.codes is not None and start < stop:
                families.append(slice(start, stop))
        return nearest.Choice(matrix[has_free_cell], low[has_free_cell], high[has_free_cell], families)


def _warn_of_bias(model: Model, values: Array, low: Array, high: Array) -> None:
    """Warn of the values outside their ranges, which no random rounding can have as its mean."""
    slack = _BIAS_ATOL + _BIAS_RTOL * np.abs(values)
    biased = (values < low - slack) | (values > high + slack)
    if biased.any():
        doubt(
            Doubt.BIASED_ROUNDING,
            f"A bound that is not whole keeps {model.entries.names(biased, values)} from rounding one way, so the mean "
            "of the random tables differs from the raked one. Use whole bounds.",
        )


def _warn_of_soft_totals(model: Model, solution: Solution, totals: Array) -> None:
    """Rounding keeps only the hard totals. Many small cells that all round one way take a soft one far off."""
    system = model.system
    is_soft = ~np.isnan(system.totals.observed) & (system.totals.weights < np.inf)
    if not is_soft.any():
        return
    units = abs(system.operator.matrix).max(axis=1).toarray().reshape(-1, 1)
    allowed = np.maximum(_FAR_UNITS * units, _FAR_SHARE * np.abs(solution.totals))
    is_far = is_soft & (np.abs(totals - solution.totals) > allowed)
    if is_far.any():
        moves = (totals - solution.totals) / model.scales.totals
        doubt(
            Doubt.ROUNDING_STRAYS,
            "Rounding to whole numbers keeps only the hard totals, and moves these soft ones far from their fitted "
            f"values: {model.entries.names(is_far, moves, len(solution.cells))}. To keep them, rake the result again "
            "with the fitted values as hard totals.",
        )


def _warn_of_ties(model: Model, solution: Solution, cells: Array) -> None:
    """Each cell is rounded by itself, so tied cells may lose the factor or the shift that they share."""
    system = model.system
    if system.ties is None:
        return
    observed = system.cells.observed
    changes = cells - observed if system.loss.degree == 2 else ratio(cells, observed, np.nan)
    changes = np.where((system.ties >= 0)[:, None] & ~np.isnan(solution.cells), changes, np.nan)
    least = np.full((system.ties.max() + 2, system.batch), np.nan)
    np.fmin.at(least, system.ties, changes)
    differs = changes - least[system.ties] > _WHOLE_ATOL
    if differs.any():
        doubt(
            Doubt.ROUNDING_STRAYS,
            "Rounding to whole numbers takes each cell by itself, so cells that same ties get different numbers, or "
            f"factors: {model.entries.names(differs, cells)}. To keep them alike, rake one cell for each group, with "
            "its counts of members as coefficients.",
        )


def _choose(choice: nearest.Choice, fractions: Array, request: Request) -> Array:
    """Return 1 for each free cell that is rounded up, and 0 for each that is rounded down."""
    if request.integers == "random":
        edges = unbiased.network(choice.matrix)
        if edges is None:
            raise InputError(
                f"{keyword('integers', 'random')} serves up to two nested families of plain sums, such as rows and "
                f"columns. These totals cross in more ways, or have coefficients. Use {keyword('integers', True)}."
            )
        # What follows changes this only where the solver's residual or a bound has put a total off.
        fractions = unbiased.sample(choice.matrix, edges, fractions, request.generator())
    # Rounding a fraction f up moves it by 1 - f in place of f.
    return nearest.cheapest(choice, 1 - 2 * fractions)


def _floor_and_ceiling(values: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Return the floor and the ceiling, which are equal within `tolerance` of a whole number."""
    closest = np.rint(values)
    values = np.where(np.abs(values - closest) <= tolerance, closest, values)
    return np.floor(values), np.ceil(values)


def _within_bounds(model: Model, low: Array, high: Array, applies: Array, offset: int) -> tuple[Array, Array]:
    """Narrow the ranges from `low` to `high` to the user's bounds, wherever `applies` is true.

    `offset` is the entry number of the first row: 0 for the cells, and their count for the totals.
    """
    of_totals = offset > 0
    side = model.system.totals if of_totals else model.system.cells
    if not side.is_bounded:
        return low, high

    _, least = _floor_and_ceiling(side.lower, _WHOLE_ATOL)
    most, _ = _floor_and_ceiling(side.upper, _WHOLE_ATOL)
    if of_totals:
        # A sum with coefficients need not be whole.
        families = model.system.operator.families
        family_is_plain = [family.codes is not None for family in families]
        family_sizes = [family.size for family in families]
        is_plain = np.repeat(family_is_plain, family_sizes)[:, None]
        least = np.where(is_plain, least, side.lower)
        most = np.where(is_plain, most, side.upper)

    low = np.where(applies, np.maximum(low, least), low)
    high = np.where(applies, np.minimum(high, most), high)
    is_empty = low > high
    if is_empty.any():
        raise InfeasibleError(
            "No whole number next to the raked value lies within the bounds at "
            f"{model.entries.names(is_empty, None, offset)}. Widen the bounds to whole numbers, or drop "
            f"{keyword('integers')}."
        )
    return low, high


def _over_unknown_cells(model: Model, solution: Solution) -> Array:
    """Mark the totals that sum a cell whose value is unknown."""
    unknown = np.isnan(solution.cells) & ~model.system.absent
    if not unknown.any():
        return np.zeros((1, 1), bool)
    return times(abs(model.system.operator.matrix), unknown.astype(float)) > 0


def _total_ranges(model: Model, solution: Solution, request: Request) -> tuple[Array, Array]:
    """Return the least and the most that each total may become."""
    roles = roles_of(model, solution.findings)
    fitted = solution.totals
    given = model.system.totals.observed
    usable = ~np.isnan(fitted) & ~_over_unknown_cells(model, solution) & (roles != Role.SKIPPED)
    has_hard_role = np.isin(roles, [Role.HARD, Role.SPREAD, Role.RECONCILED])
    is_hard = usable & has_hard_role & (model.system.totals.weights == np.inf)

    # The given value says whether a total is whole; the fitted one is off by the solver's residual.
    allowed_gap = _MET_FACTOR * request.tol * np.abs(given) + _WHOLE_ATOL
    is_met = np.abs(given - fitted) <= np.minimum(allowed_gap, _MET_LIMIT)
    target = np.where(is_met, given, fitted)
    floor, ceiling = _floor_and_ceiling(target, _WHOLE_ATOL + _TOTAL_RTOL * np.abs(fitted))

    low = np.where(is_hard, floor, -np.inf)
    high = np.where(is_hard, ceiling, np.inf)
    return _within_bounds(model, low, high, usable, offset=model.system.operator.cells)


def _no_table_message(totals: str) -> str:
    return (
        "No table of whole numbers exists in which every cell and hard total is at its floor or ceiling, within the "
        "bounds. One always exists for up to two nested families of totals and whole bounds. Make some totals soft, "
        f"or drop {keyword('integers')}. The totals are {totals}."
    )
