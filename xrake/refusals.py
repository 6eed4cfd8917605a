"""Every pair of arguments that cannot be served together, with the way out."""

from __future__ import annotations

from collections.abc import Iterator

from xrake.advice import argument, either, in_python, keyword
from xrake.cf import units
from xrake.core.losses import find_loss
from xrake.errors import InputError
from xrake.labels import align
from xrake.labels.codes import Overlaps
from xrake.names import twin
from xrake.options import Request, Statement

_SMOOTHED_LOSSES = ("entropic", "chi2", "quadratic", "additive")
_LEAST_SQUARES = ("quadratic", "additive")


def refuse_combinations(
    statement: Statement, request: Request | None = None, is_uncertain: bool = False
) -> None:
    """Raise for the first clash among the arguments of a problem, or between those and a `request`."""
    for message in (
        _of_problem(statement) if request is None else _of_request(statement, request, is_uncertain)
    ):
        raise InputError(message)


def _of_problem(statement: Statement) -> Iterator[str]:
    loss = find_loss(statement.loss).name
    couplings = statement.couplings
    splits = sum(bool(margin.split) for margin in statement.margins.values())
    if splits > 1:
        yield (
            f"Only one margin may have {keyword('split', True)}, since shares do not say how two sets of regions "
            "cross."
        )
    given = [argument(name) for name in statement.uncertainty_keywords]
    if len(given) > 1:
        yield f"{' and '.join(given)} each describe the same uncertainty. Pass only one."
    if len(couplings) > 1:
        yield f"{' and '.join(couplings)} each say how the cells move together. Pass only one."
    if statement.smooth is not None and loss not in _SMOOTHED_LOSSES:
        yield (
            f"{argument('smooth')} takes the place of the cells' loss, and cannot serve {keyword('loss', loss)}. "
            "For factors use "
            f"{keyword('loss', 'entropic')}, or 'chi2' if values may be negative; for shifts, 'quadratic' or "
            "'additive'. Bounds hold under each."
        )
    if statement.smooth is not None and align.is_sparse(statement.data):
        yield (
            f"{argument('smooth')} needs every cell and its neighbours. Make the data "
            f"dense{in_python(', with .as_numpy()')}."
        )
    if statement.weighting == "inverse_covariance" and loss not in _LEAST_SQUARES:
        yield (
            f"{keyword('weights', 'inverse_covariance')} is generalised least squares, and cannot serve "
            f"{keyword('loss', loss)}. Pass {keyword('loss', 'quadratic')}, with {keyword('lower', 0)} to keep "
            f"values from going negative; or {keyword('weights', 'inverse_variance')}."
        )
    has_draws = statement.draws in statement.data.dims
    if statement.weighting and statement.variance is None and statement.covariance is None and not has_draws:
        yield (
            f"{keyword('weights', statement.weighting)} needs the uncertainty of the data. "
            + either(
                "Pass variance=, covariance= or draws=",
                "Pass --variance, --covariance, --residuals or --draws",
            )
            + "."
        )
    if statement.guess is not None and statement.masks:
        yield f"{argument('guess')} fills in missing cells, which {keyword('missing', 'mask')} leaves out. Drop one."
    drops_parts = statement.smooth is not None and statement.uncovered != "keep"
    if splits and (drops_parts or statement.weighting == "inverse_covariance"):
        yield (
            f"{keyword('split', True)} gives the parts of a cell their own factors, which {couplings[0]} does not. "
            f"Drop {keyword('split', True)}: the shares then serve as coefficients."
        )

    if statement.identities and statement.draws in getattr(statement.measure, "dims", ()):
        yield f"A margin with {keyword('of')} cannot serve a {argument('measure')} that has draws. Rake the amounts."
    for name, margin in statement.identities.items():
        totals = [getattr(margin, field) for field in ("values", "lower", "upper")]
        if statement.convert_units and any(units.of(own) and (own.fillna(0) != 0).any() for own in totals):
            yield (
                f"The units of the function of margin {name!r} are not known, so its totals cannot be converted. Give "
                "them in the units of its result, with no attribute 'units'."
            )

    for name, margin in statement.every_margin.items():
        is_uncertain = margin.variance is not None or margin.covariance is not None
        if is_uncertain and statement.draws in getattr(margin.values, "dims", ()):
            yield f"margin {name!r} has both draws and a variance. Pass only one."
        for dim in statement.batch_dims:
            if twin(dim) in getattr(margin.covariance, "dims", ()):
                yield (
                    f"The covariance of margin {name!r} ties the labels of {dim!r}, which {argument('batch')} makes "
                    f"independent. Drop that, or take the blocks in which {twin(dim)!r} is {dim!r}."
                )
        for dim, groups in (margin.by or {}).items():
            if isinstance(groups, Overlaps) and margin.coefficients is not None:
                yield (
                    f"On {dim!r}, the cells of margin {name!r} cut across the data's, which cannot be combined with "
                    f"coefficients or {keyword('split', True)}. Multiply the measure by the coefficients instead."
                )


def _of_request(statement: Statement, request: Request, is_uncertain: bool) -> Iterator[str]:
    if statement.couplings and request.method in ("ipf", "stagewise"):
        yield f"{keyword('method', request.method)} cannot serve a problem with {statement.couplings[0]}. Drop it."
    if request.confidence is not None and not is_uncertain:
        yield (
            f"{argument('confidence')} needs an uncertain input: pass {keyword('variance')}, {keyword('covariance')} "
            f"or {keyword('draws')}."
        )
    if request.distribution != "normal":
        margins = statement.every_margin.values()
        if statement.covariance is not None or any(margin.covariance is not None for margin in margins):
            yield (
                f"Samples from a covariance are normal. Drop {keyword('distribution')}, or give {keyword('draws')} of "
                "your own."
            )
        if (
            not statement.is_joint
            and statement.variance is None
            and all(margin.variance is None for margin in margins)
        ):
            yield f"{keyword('distribution')} has no effect without {keyword('variance')}."
    if request.integers and any(margin.split for margin in statement.margins.values()):
        yield (
            f"Under {keyword('split', True)} the parts of a cell add up, and not whole cells. Drop "
            f"{keyword('integers')}."
        )
    if request.integers and statement.measure is not None:
        yield (
            f"Whole rates or densities would not add up. For {keyword('integers')}, rake the counts, value times "
            "measure."
        )
