"""The ways out of a finding. Each is offered only where it can help."""

from __future__ import annotations

import numpy as np

from xrake.advice import argument, keyword, on_the_margin
from xrake.assembly.assemble import Model
from xrake.core.arrays import times
from xrake.core.system import Finding, Kind
from xrake.labels import text
from xrake.layout.aligned import AlignedMargin
from xrake.messages.trials import Trials
from xrake.options import Request

WIDEN_BOUNDS = (
    "Widen the bounds or change the values. A fixed value stays, a zero moves only under "
    f"{keyword('loss', 'quadratic')}, and a sign changes only under that or {keyword('loss', 'chi2')}."
)

_NEARLY_MET = 1e-7
"""A solve that stalls this close to its totals was stopped by rounding."""
_TOL_MARGIN = 10
"""The `tol` that is offered lies this far above what was reached, since the next run rounds differently."""
_FAR_APART = 0.9
"""Totals that must change by more than this share are not the same numbers, rounded."""
_ROUNDED_SHARES = 0.02
"""Percentages that were rounded add up to 100 within this share."""
_ROUNDED = 0.005
"""Totals that must change by less than this share were more likely rounded than estimated."""
_OVERFLOW = 1e150
"""Past this ratio of the totals to the data, a loss that is not multiplicative overflows."""


def remedies(model: Model, found: Finding, request: Request) -> list[str]:
    if found.kind.is_unsolved:
        return _for_unsolved(model, found, request)
    if found.kind == Kind.UNDETERMINED:
        guess = f"pass {keyword('guess')}"
        if model.system.guess is not None:
            guess = "a guess that the loss and the bounds let meet them"
        return [
            f"The cells that are left do not add up to their totals. Give another total over them, or {guess}; "
            f"{keyword('missing', 'mask')} leaves them out."
        ]
    if found.kind == Kind.OUTSIDE_BOUNDS:
        return [WIDEN_BOUNDS]
    if found.kind.is_infeasible:
        soft = _hard_hint(model, found) + _uncertain_totals(model, found)
        is_rounding = found.kind != Kind.UNREACHABLE and found.shares.max() < _ROUNDED
        others = _for_infeasible(model, found)
        return others + soft if is_rounding or found.kind == Kind.UNREACHABLE else soft + others
    return []


def _for_unsolved(model: Model, found: Finding, request: Request) -> list[str]:
    system = model.system
    share = found.shares.max()
    if found.kind == Kind.ILL_CONDITIONED:
        out = [f"{keyword('uncertainty', 'monte_carlo')} needs no derivative."]
    elif found.kind == Kind.UNSETTLED:
        out = [
            f"Raise {argument('max_iter')} if it was set. A covariance with a larger diagonal is better conditioned."
        ]
    elif found.kind == Kind.OUT_OF_STEPS:
        out = [f"Raise {argument('max_iter')}: it was still at work when it reached that."]
        if request.method == "ipf":
            out.append(f"{keyword('method', 'newton')} needs far fewer steps.")
    else:
        out = [
            "It stalled, so more steps would not help; and it found no proof that the totals cannot be met."
        ]
        if request.tol < share < _NEARLY_MET:
            out.append(
                f"Rounding keeps it from tol, and {keyword('tol', float(text.round_up(_TOL_MARGIN * share)))} "
                "accepts that."
            )
        elif np.abs(found.given).max() / _OVERFLOW > np.nanmax(np.abs(system.cells.observed), initial=0) > 0:
            out.append(
                "The totals are too many times the data for this loss. Scale the data toward them first."
            )
    if system.batch * system.operator.components.count > 1:
        out.append(f"{keyword('errors', 'flag')} returns the other problems.")
    return out


def _for_infeasible(model: Model, found: Finding) -> list[str]:
    if found.kind in (Kind.NOT_THE_SUM, Kind.CONTRADICTION):
        return as_shares(model, found) or [_tolerate(model, found)]
    if found.kind == Kind.UNREACHABLE:
        if model.entries.aligned.options.unreachable == "spread" or not _have_cells(model, found):
            skip = f"They have no cell that could take a share. Pass {keyword('unreachable', 'skip')} to leave them out."
            return [*_why_no_cells(model, found), skip]
        return [
            f"Pass {keyword('unreachable', 'skip')} to leave them out, or {keyword('unreachable', 'spread')} to "
            "share each among its zeros."
        ]

    out = ["Change those totals or the bounds, or give a hard total a finite weight."]
    if found.kind == Kind.JOINTLY_OUT_OF_REACH and _moves_only_hard_totals(model, found):
        out.append(_tolerate(model, found))
    if (
        found.kind in (Kind.JOINTLY_OUT_OF_REACH, Kind.FAR_OUT_OF_REACH)
        or (found.given * found.possible <= 0).any()
    ):
        out += _other_losses(model, found)
    return out


def _have_cells(model: Model, found: Finding) -> bool:
    """Whether each of the totals has a cell that exists and may move."""
    system = model.system
    aligned = model.entries.aligned
    if aligned.is_sparse and aligned.data.data.fill_value == 0:
        return True
    may_move = ~system.absent & (system.cells.weights < np.inf) & (system.cells.upper > 0)
    may_move = np.broadcast_to(may_move, (system.operator.cells, may_move.shape[1]))
    counts = times(abs(system.operator.matrix), may_move * 1.0)
    return bool((counts[found.entries - system.operator.cells, found.columns % counts.shape[1]] > 0).all())


def _margins_of(model: Model, found: Finding) -> list[tuple[AlignedMargin, slice]]:
    """The margins that hold some of the totals, each with its span among the totals."""
    entries = model.entries
    rows = found.entries - entries.grid.cells
    pairs = zip(entries.margins, entries.spans, strict=True)
    return [
        (margin.target, span) for margin, span in pairs if ((rows >= span.start) & (rows < span.stop)).any()
    ]


def as_shares(model: Model, found: Finding) -> list[str]:
    """Beside counts, totals that add up to 1 or 100 were meant as shares."""
    given = model.system.totals.observed / model.scales.totals
    for target, span in _margins_of(model, found):
        whole = np.nansum(given[span, found.columns[0] % given.shape[1]])
        is_whole = np.isclose(whole, [1, 100], rtol=_ROUNDED_SHARES).any()
        if is_whole and target.how == "sum" and target.expression is None and found.shares.max() > _FAR_APART:
            return [f"If {target.what} holds percentages or fractions, {on_the_margin('how', 'share')}."]
    return []


def _why_no_cells(model: Model, found: Finding) -> list[str]:
    """A total's cells may have no measure, or be NaN. If it has none at all, its label may be spelt in two ways."""
    operator = model.system.operator
    rows = found.entries - operator.cells
    ones = np.ones((operator.cells, 1))
    labelled, counted = (
        np.concatenate([family.abs_matvec(ones, operator.shape) for family in families])[rows, 0] > 0
        for families in (operator.unmasked or operator.families, operator.families)
    )
    causes = []
    if (labelled & ~counted).any():
        causes.append("The measure of their cells is 0, so those count toward no total.")
    if labelled.all():
        return causes
    if all(target.expression is not None for target, _ in _margins_of(model, found)):
        return ["There the terms of the function cancel, or all their cells are masked."]
    hints = [
        f"The data has {dim} labels that {target.what} lacks: {text.labels(labels)}. If one of those is meant, spell "
        "it the same in both."
        for target, _ in _margins_of(model, found)
        for dim, labels in target.strangers.items()
        if len(labels)
    ]
    return causes + (
        hints
        or [
            "No cell has those labels. Check how the data, or its polygons, spell them. A polygon that holds no cell's "
            f"centre needs {keyword('split', True)}."
        ]
    )


def _uncertain_totals(model: Model, found: Finding) -> list[str]:
    """A margin is hard even if it has a variance. If those that conflict have one, they may be meant to give way."""
    is_chosen = np.zeros(model.system.operator.totals, bool)
    names = []
    for target, span in _margins_of(model, found):
        if target.is_uncertain and target.is_hard:
            is_chosen[span] = True
            names.append(target.what)
    if not names or not Trials(model, found).with_soft(is_chosen):
        return []
    weighting = (
        ""
        if model.entries.aligned.options.weighting
        else f", and pass {keyword('weights', 'inverse_variance')}"
    )
    return [
        f"The totals of {' and '.join(names)} have a variance, but are hard. To make them soft, so that they give "
        f"way by their variances, {on_the_margin('weights', 1)}{weighting}."
    ]


def _tolerate(model: Model, found: Finding) -> str:
    """Moving one total may move others further, so a tolerance is tried before it is offered."""
    share = found.shares.max()
    trials = Trials(model, found)
    tolerances = [float(text.round_up(share * times)) for times in (1, 2, 4) if share <= _FAR_APART]
    enough = next((tolerance for tolerance in tolerances if trials.with_tolerance(tolerance)), None)
    if enough is None:
        return (
            f"The largest change is {share:.2g} of a total, which is more than rounding. Correct the totals."
        )
    return (
        f"The largest change is {share:.2g} of a total. If the totals were only rounded, "
        f"{keyword('consistency_tol', enough)} accepts it."
    )


def _moves_only_hard_totals(model: Model, found: Finding) -> bool:
    totals = model.system.totals
    moved = found.select(found.given != found.possible)
    is_hard = (totals.weights == np.inf) & (np.nan_to_num(totals.observed) != 0)
    return len(moved.entries) > 0 and bool(
        is_hard[moved.entries - model.entries.grid.cells, moved.columns].all()
    )


def _other_losses(model: Model, found: Finding) -> list[str]:
    loss = model.system.loss
    cells = model.system.cells
    may_change_sign = ((cells.lower < 0) & (cells.upper > 0)).any()
    if loss.name in ("chi2", "quadratic") or loss.needs_bounds or not may_change_sign:
        return []
    if found.entries[0] >= model.system.operator.cells and not Trials(model, found).with_either_sign():
        return []
    return [
        f"The {loss.name} loss keeps the signs of the cells. Under {keyword('loss', 'chi2')} they may change, and "
        "the totals be met."
    ]


def _hard_hint(model: Model, found: Finding) -> list[str]:
    """If aggregates were hard only by default, show the call that keeps the coarsest of them hard."""
    entries = model.entries
    aligned = entries.aligned
    grid = entries.grid
    in_array = (found.entries >= grid.cells) & (found.entries < grid.cells + grid.aggregates)
    if "hard" in aligned.arguments or not in_array.any():
        return []
    is_given = ~np.isnan(model.system.totals.observed[entries.in_array]).all(axis=1)
    positions = grid.positions(grid.cells + np.flatnonzero(is_given))
    options = []
    for dim in aligned.aggregated:
        axis = aligned.axes[dim]
        coarsest = np.unique(axis.levels[-1][axis.levels[-1] >= 0])
        count = np.isin(positions[dim], coarsest).sum()
        if count:
            labels = axis.label(coarsest).tolist()
            options.append((count, {dim: labels[0] if len(labels) == 1 else labels}))
    choice = min(options, key=lambda option: option[0])[1] if options and not aligned.margins else False
    return [
        "Every aggregate was taken as hard. If some are noisy estimates, name the trusted ones, as in "
        f"{keyword('hard', choice)}, and the rest become observations."
    ]
