"""Every pair of arguments that cannot be served together, with the way out."""

from __future__ import annotations

from collections.abc import Iterator

from xrake.core.losses import find_loss
from xrake.errors import InputError
from xrake.labels.matching import align
from xrake.labels.matching.groups import Shares
from xrake.options import Request, Statement

_SMOOTHED_LOSSES = ("entropic", "chi2", "quadratic", "additive")
_LEAST_SQUARES = ("quadratic", "additive")


def refuse_combinations(statement: Statement, request: Request | None = None) -> None:
    """Raise for the first clash among the arguments of a problem, or between those and a `request`."""
    for message in _of_problem(statement) if request is None else _of_request(statement, request):
        raise InputError(message)


def _of_problem(statement: Statement) -> Iterator[str]:
    loss = find_loss(statement.loss).name
    couplings = statement.couplings
    splits = sum(margin.split for margin in statement.margins.values())
    if splits > 1:
        yield "Only one margin may have split=True, since shares do not say how two sets of regions cross."
    if len(statement.uncertainty_keywords) > 1:
        yield f"{' and '.join(statement.uncertainty_keywords)} each describe the same uncertainty. Pass only one."
    if len(couplings) > 1:
        yield f"{' and '.join(couplings)} each say how the cells move together. Pass only one."
    if statement.smooth is not None and loss not in _SMOOTHED_LOSSES:
        yield (
            f"smooth takes the place of the cells' loss, and cannot serve loss={loss!r}. For factors use "
            "loss='entropic', or 'chi2' if values may be negative; for shifts, 'quadratic' or 'additive'. "
            "Bounds hold under each."
        )
    if statement.smooth is not None and align.is_sparse(statement.data):
        yield "smooth needs every cell and its neighbours. Make the data dense, with .as_numpy()."
    if statement.weighting == "inverse_covariance" and loss not in _LEAST_SQUARES:
        yield (
            f"weights='inverse_covariance' is generalised least squares, and cannot serve loss={loss!r}. Pass "
            "loss='quadratic', with lower=0 to keep values from going negative; or weights='inverse_variance'."
        )
    has_draws = statement.draws in statement.data.dims
    if statement.weighting and statement.variance is None and statement.covariance is None and not has_draws:
        yield f"weights={statement.weighting!r} needs the uncertainty of the data. Pass variance=, covariance= or draws=."
    drops_parts = statement.smooth is not None and statement.uncovered != "keep"
    if splits and (drops_parts or statement.weighting == "inverse_covariance"):
        yield (
            f"split=True gives the parts of a cell their own factors, which {couplings[0]} does not. Drop "
            "split=True: the shares then serve as coefficients."
        )

    for name, margin in statement.margins.items():
        if margin.variance is not None and statement.draws in getattr(margin.values, "dims", ()):
            yield f"margin {name!r} has both draws and a variance. Pass only one."
        for dim, groups in (margin.by or {}).items():
            if isinstance(groups, Shares) and margin.coefficients is not None:
                yield (
                    f"On {dim!r}, the cells of margin {name!r} cut across the data's, which cannot be combined with "
                    "coefficients or split=True. Multiply the measure by the coefficients instead."
                )


def _of_request(statement: Statement, request: Request) -> Iterator[str]:
    if statement.couplings and request.method in ("ipf", "stagewise"):
        yield f"method={request.method!r} cannot serve a problem with {statement.couplings[0]}. Drop it."
    if request.integers and any(margin.split for margin in statement.margins.values()):
        yield "Under split=True the parts of a cell add up, and not whole cells. Drop integers=."
    if request.integers and statement.measure is not None:
        yield "Whole rates or densities would not add up. For integers=, rake the counts, value times measure."
