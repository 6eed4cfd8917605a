"""A short account of a result, from its variables and attributes alone."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xrake.core.arrays import Array, largest_first
from xrake.core.solution import Status
from xrake.labels import align, html, text
from xrake.result import dataset
from xrake.result.moves import entry_figures, is_relative, shown_units
from xrake.result.schema import Role
from xrake.result.views import OF_A_MARGIN, margin_names, of_variable, require, variable_names, variance_of

_EVENTS = ("reconciled", "skipped", "spread")
"""The roles whose totals are listed by label, and not only counted."""

_OF_A_PROBLEM = (
    "solver_status iterations residual uncovered doubts rounding_miss chi_square degrees_of_freedom".split()
)
"""The variables that have one value for each problem. A result that was cut down may lack any."""

_VARIANCE_SAMPLE = 2_000_000
"""About the most entries behind the median variance ratio, since a median needs them all in memory."""

_VAST = 1e15

_LEAST_CONFLICT = 0.05
"""A move of fewer standard errors would print as 0.0."""
_UNMOVED = 1e-10
"""A move below this share is within the solver's default tolerance."""

_TITLE_WIDTH = 12
"""The width of the text's first column, which holds the longest title and a space."""


@dataclass(frozen=True, repr=False)
class Summary:
    """What was solved, how well the totals are met, and what moved. Its repr is the text to read.

    Attributes
    ----------
    sizes, settings : dict
        The dims of the result, and the main arguments of the call.
    problems : dict
        How many problems of the batch ended with each status.
    iterations, residual : number
        The largest of each over the batch.
    totals : dict
        How many totals had each role: hard, soft, reconciled, skipped and so on.
    events : dict
        The labels of the first totals that were reconciled, skipped or spread.
    uncovered : float
        The largest share of a problem's data that lies under no total.
    negative, imputed, unknown : int
        Entries that were raked below zero, filled in, and left NaN.
    moved : list of dict
        The ``labels``, ``observed`` and ``raked`` values of the entries that moved most.
    variance_ratio : float or None
        The median of the raked variance over the observed one.
    warnings : list of str
        The warnings that came with the result.
    relative : bool
        Whether the text gives the moves in percent, or else in `units`.
    units : str
        The units of the data, if it has any.
    factors : tuple of float, or None
        The least and the greatest raked value over its observed one.
    effective_sample_size : float or None
        For data on one dim, such as survey weights, Kish's: the squared sum of the raked cells over their sum of squares.
    skipped : list of str
        For each table that was read, what was left out of it, such as a footer.
    rounding_miss : float or None
        With whole numbers, the most by which their sum misses a total.
    layouts : list of str
        For each table whose place was guessed, the flags that would state it.
    chi_square, degrees_of_freedom : number or None
        Under weights from the uncertainty, those of the fit, over the whole batch.
    conflicts : list of dict
        The ``labels`` of the observations that moved by the most standard errors, and that ``score``.
    confidence : float or None
        That of any limits, which each entry of `moved` then has as ``lower`` and ``upper``.
    variables : list of str
        The names of the variables, if several were raked. `variance_ratio` is then the median of theirs.
    """

    sizes: dict[str, int]
    settings: dict[str, Any]
    problems: dict[str, int]
    iterations: int
    residual: float
    totals: dict[str, int]
    events: dict[str, list[str]]
    uncovered: float
    negative: int
    imputed: int
    unknown: int
    moved: list[dict[str, Any]]
    variance_ratio: float | None
    warnings: list[str] = field(default_factory=list)
    relative: bool = True
    units: str = ""
    factors: tuple[float, float] | None = None
    effective_sample_size: float | None = None
    skipped: list[str] = field(default_factory=list)
    rounding_miss: float | None = None
    layouts: list[str] = field(default_factory=list)
    chi_square: float | None = None
    degrees_of_freedom: int | None = None
    conflicts: list[dict[str, Any]] = field(default_factory=list)
    confidence: float | None = None
    variables: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The same figures as plain values, ready for JSON; None stands for NaN."""
        figures = asdict(self)
        for key, value in figures.items():
            if value != value:  # true of NaN alone
                figures[key] = None
        return figures

    def __repr__(self) -> str:
        rows = [(f"{title}:", fact) for title, fact in self._facts().items() if fact]
        moves = self._moves()
        width = max((len(labels) for labels, *_ in moves), default=0)
        for number, (labels, before, after, change) in enumerate(moves):
            line = f"{labels:<{width}}  {before} -> {after}" + f" ({change})" * bool(change)
            rows.append(("" if number else "Moved most:", line))
        rows += [("" if number else "Conflicts:", words) for number, words in enumerate(self._conflicts())]
        rows += [("Layout:", words) for words in self.layouts]
        rows += [("Not read:", words) for words in self.skipped]
        rows += [("Warning:", message) for message in self.warnings]
        return "\n".join(title.ljust(_TITLE_WIDTH) + words for title, words in rows)

    def _repr_html_(self) -> str:
        notes = {
            "Conflicts": "\n".join(self._conflicts()),
            "Layout": "\n".join(self.layouts),
            "Not read": "\n".join(self.skipped),
            "Warnings": "\n\n".join(self.warnings),
        }
        moves = html.table(["Moved most", "observed", "raked", "change"], self._moves())
        return html.card("xrake.Summary", self._facts() | notes, moves)

    def _facts(self) -> dict[str, str]:
        shape = " x ".join(f"{size:,} {dim}" for dim, size in self.sizes.items())
        settings = ", ".join(f"{key}={value}" for key, value in self.settings.items())
        rows = {
            "Raked": _joined(", ".join(self.variables), shape, settings) or "one entry",
            "Problems": _joined(
                _counts(self.problems), f"iterations: {self.iterations}" * bool(self.problems)
            ),
            "Totals": _joined(
                _counts(self.totals), f"largest residual {self.residual:.1e}" * bool(self.problems)
            ),
        }
        if self.rounding_miss is not None:
            miss = self.rounding_miss
            rows["Rounded"] = f"a total is missed by up to {_figure(miss)}" if miss else "every total is met"
        for role, labels in self.events.items():
            rows[role.capitalize()] = text.listing(labels, self.totals[role], "; ")

        coverage = f"{100 * self.uncovered:.3g}% of the data lies under no total"
        is_batch = sum(self.problems.values()) > 1
        if is_batch and self.uncovered > 0:
            coverage = f"up to {coverage}"
        rows["Coverage"] = "" if np.isnan(self.uncovered) else coverage
        rows["Entries"] = _counts({"negative": self.negative, "filled in": self.imputed, "NaN": self.unknown})
        if self.factors is not None and self.relative:
            rows["Factors"] = f"from {self.factors[0]:.4g} to {self.factors[1]:.4g}"
        if self.effective_sample_size is not None:
            rows["Sample"] = f"effective size {self.effective_sample_size:,.1f} (Kish)"
        if self.variance_ratio is not None:
            rows["Variance"] = f"median {self.variance_ratio:.2f} of the observed"
        if self.chi_square is not None:
            rows["Fit"] = (
                f"chi-square {_figure(self.chi_square, digits=4)} on {self.degrees_of_freedom:,} degrees of freedom"
            )
        if self.confidence is not None:
            rows["Limits"] = f"{100 * self.confidence:g}%, in brackets"
        return rows

    def _conflicts(self) -> list[str]:
        return [
            f"{entry['labels']} moved by {entry['score']:+,.1f} standard errors" for entry in self.conflicts
        ]

    def _moves(self) -> list[tuple[str, str, str, str]]:
        """Word the labels of each large move, its values before and after, and the change."""
        moves = []
        for entry in self.moved:
            before = entry["observed"]
            after = entry["raked"]
            if self.relative:
                change = f"{(after - before) / abs(before):+.1%}" if before else ""
            else:
                change = f"{_figure(after - before, '+', 4)} {self.units}".rstrip()
            limits = ""
            if entry.get("lower") is not None:
                limits = f" [{_figure(entry['lower'], digits=4)}, {_figure(entry['upper'], digits=4)}]"
            moves.append((entry["labels"], _figure(before), _figure(after) + limits, change))
        return moves


def _figure(value: float, sign: str = "", digits: int = 6) -> str:
    """Write a number as a table would: with commas, and with no exponent unless it is vast or tiny."""
    return f"{value:{sign},.0f}" if 10 ** (digits - 1) <= abs(value) < _VAST else f"{value:{sign},.{digits}g}"


def _joined(*parts: str) -> str:
    return "; ".join(filter(None, parts))


def _counts(counts: dict[str, int]) -> str:
    """Word the counts that are not zero, as in "3 hard, 1 not given"."""
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count)


def summarize(result: xr.Dataset, top: int = 5) -> Summary:
    """Summarise a result, with the `top` entries that moved most."""
    if names := variable_names(result):
        return _of_several(result, names, top)
    require(result, "raked", "observed")
    return _summary(result, _figures(result, top).compute(), top)


def _figures(result: xr.Dataset, top: int) -> xr.Dataset:
    """All that a summary needs of the values. Computed together, they share one solve of a lazy result."""
    if (variance := variance_of(result)) is not None:
        result = result.assign(variance=variance)
    of_margins = [*margin_names(result, "role"), *margin_names(result, "score")]
    names = [*of_margins, *(name for name in _OF_A_PROBLEM if name in result)]
    small = xr.Dataset({name: result.variables[name] for name in names})
    return small.assign(_entry_figures(result, top).data_vars)


def _summary(result: xr.Dataset, figures: xr.Dataset, top: int) -> Summary:
    margin_roles = margin_names(result, "role")
    scores = margin_names(result, "score")
    role_names = ["role", *margin_roles] if "role" in result else margin_roles
    totals, events = _count_roles(result, figures, role_names)
    problems = {}
    if "solver_status" in figures:
        problems = {status.name.lower(): int((figures["solver_status"] == status).sum()) for status in Status}

    def largest(name: str) -> float:
        return float(np.fmax.reduce(figures[name].values, axis=None)) if name in figures else np.nan

    has_fit = "chi_square" in figures and "degrees_of_freedom" in figures
    settings = {}
    for key in ("loss", "method", "weights", "smooth", "same", "uncertainty", "samples", "integers"):
        if key in result.attrs:
            settings[key] = np.asarray(result.attrs[key]).item()

    least, most = float(figures["least_factor"]), float(figures["greatest_factor"])
    return Summary(
        sizes={str(dim): size for dim, size in result["raked"].sizes.items()},
        settings=settings,
        problems=problems,
        iterations=int(figures["iterations"].max()) if "iterations" in figures else 0,
        residual=largest("residual"),
        totals=totals,
        events=events,
        uncovered=largest("uncovered"),
        negative=int(figures["negative"]),
        imputed=int(figures["imputed"]),
        unknown=int(figures["unknown"]),
        moved=_moved(result, figures["largest"].values),
        variance_ratio=_median(figures["ratios"].values) if "ratios" in figures else None,
        warnings=dataset.doubts_of(result, figures.get("doubts")),
        relative=is_relative(result, bool(figures["both_signs"])),
        units=shown_units(result["raked"]),
        factors=(least, most) if least <= most else None,
        effective_sample_size=_effective_size(figures),
        skipped=json.loads(result.attrs.get("skipped", "[]")),
        layouts=json.loads(result.attrs.get("table_layouts", "[]")),
        rounding_miss=float(figures["rounding_miss"].max()) if "rounding_miss" in figures else None,
        chi_square=float(figures["chi_square"].sum()) if has_fit else None,
        degrees_of_freedom=int(figures["degrees_of_freedom"].where(figures["chi_square"].notnull()).sum())
        if has_fit
        else None,
        conflicts=_conflicts(result, figures, scores, top),
        confidence=float(result.attrs["confidence"])
        if "confidence" in result.attrs and "raked_lower" in result
        else None,
    )


def _of_several(result: xr.Dataset, names: list[str], top: int) -> Summary:
    """Join the summaries of the variables. The identities count with the first."""
    of_identities = [key for kind in OF_A_MARGIN for key in margin_names(result, kind)]
    results = [
        of_variable(result.drop_vars(of_identities * bool(number)), name) for number, name in enumerate(names)
    ]
    for own in results:
        require(own, "raked", "observed")
    figures = [_figures(own, top) for own in results]
    if any(own.chunks for own in result.data_vars.values()):
        import dask

        figures = list(dask.compute(*figures))
    parts = {
        name: _summary(own, found, top) for name, own, found in zip(names, results, figures, strict=True)
    }
    summaries = list(parts.values())
    first = summaries[0]

    def named(field: str) -> list[dict[str, Any]]:
        return [
            entry | {"labels": f"{name} at {entry['labels']}".removesuffix(" at ")}
            if not entry["labels"].startswith("margin ")
            else entry
            for name, part in parts.items()
            for entry in getattr(part, field)
        ]

    factors = [factor for part in summaries for factor in part.factors or ()]
    ratios = [part.variance_ratio for part in summaries if part.variance_ratio is not None]
    events = {key: [label for part in summaries for label in part.events.get(key, [])] for key in _EVENTS}
    roles = dict.fromkeys(role for part in summaries for role in part.totals)
    return replace(
        first,
        variables=names,
        sizes={dim: size for part in summaries for dim, size in part.sizes.items()},
        totals={role: sum(part.totals.get(role, 0) for part in summaries) for role in roles},
        events={key: labels[: text.SHOWN] for key, labels in events.items() if labels},
        negative=sum(part.negative for part in summaries),
        imputed=sum(part.imputed for part in summaries),
        unknown=sum(part.unknown for part in summaries),
        moved=sorted(named("moved"), key=lambda entry: -abs(entry["raked"] - entry["observed"]))[:top],
        conflicts=sorted(named("conflicts"), key=lambda entry: -abs(entry["score"]))[:top],
        variance_ratio=_median(np.array(ratios)),
        relative=all(part.relative for part in summaries),
        units=first.units if all(part.units == first.units for part in summaries) else "",
        factors=(min(factors), max(factors)) if factors else None,
        effective_sample_size=None,
    )


def _conflicts(result: xr.Dataset, figures: xr.Dataset, scores: list[str], top: int) -> list[dict[str, Any]]:
    """List the entries and the soft totals that moved by the most standard errors."""
    found: list[dict[str, Any]] = []
    for flat, _, score in figures["scores"].values if "scores" in figures else ():
        position = np.unravel_index(int(flat), result["raked"].shape)
        found.append({"labels": _place(result["raked"], position), "score": float(score)})
    for name in scores:
        values = np.nan_to_num(figures[name].values).ravel()
        for flat in largest_first(np.abs(values), top):
            place = _place(result[name], np.unravel_index(flat, result[name].shape))
            what = f"margin {name.removeprefix('score_')!r}"
            found.append({"labels": f"{what} at {place}" if place else what, "score": float(values[flat])})
    return [
        entry
        for entry in sorted(found, key=lambda entry: -abs(entry["score"]))[:top]
        if abs(entry["score"]) >= _LEAST_CONFLICT
    ]


def _count_roles(
    result: xr.Dataset, figures: xr.Dataset, names: list[str]
) -> tuple[dict[str, int], dict[str, list[str]]]:
    """Count the totals in each role over the variables `names`, and label the first few of each event."""
    totals: dict[str, int] = {}
    events: dict[str, list[str]] = {}
    for name in names:
        role = figures[name] if name in figures else result[name]
        values, position_of = _flatten(role)
        # The first role is that of a cell.
        for kind in list(Role)[1:]:
            meaning = kind.name.lower()
            found = np.flatnonzero(values == kind)
            totals[meaning] = totals.get(meaning, 0) + len(found)
            if meaning in _EVENTS and len(found):
                labels = events.get(meaning, [])
                labels += [_place(result[name], position_of(index)) for index in found[: text.SHOWN]]
                events[meaning] = labels[: text.SHOWN]
    return totals, events


def _flatten(array: xr.DataArray) -> tuple[Array, Callable[[np.intp], Iterable[np.intp]]]:
    """Return the stored values of an array as a vector, and the map from an index in it to a position."""
    if align.is_sparse(array):
        stored = array.data.asformat("coo")
        return stored.data, lambda index: stored.coords[:, index]
    return array.values.ravel(), lambda index: np.unravel_index(index, array.shape)


def _stored_like(array: xr.DataArray, pattern: xr.DataArray) -> Array:
    """Return the values of `array` at the entries that the sparse `pattern` stores."""
    from xrake.labels.stored import look_up

    positions = dict(zip(pattern.dims, pattern.data.coords, strict=True))
    return look_up(array.variable, positions)


def _entry_figures(result: xr.Dataset, top: int) -> xr.Dataset:
    """Reduce the arrays that are shaped like the data; for a lazy result this is one pass."""
    raked = result["raked"]
    names = [name for name in ("raked", "observed", "variance", "observed_variance") if name in result]
    if align.is_sparse(raked):
        arrays = {name: _stored_like(result[name], raked) for name in names}
        flat_positions = np.ravel_multi_index(raked.data.coords, raked.shape)
    else:
        arrays = {name: result[name].transpose(*raked.dims).data for name in names}
        flat_positions = None

    found = entry_figures(arrays["raked"], arrays["observed"], flat_positions, top)
    figures: dict[str, Any] = {
        name: (("largest_entry", "largest_field")[: np.ndim(value)], value) for name, value in found.items()
    }
    if raked.ndim == 1 and "role" not in result:
        figures["sum"] = ((), np.nansum(arrays["raked"]))
        figures["sum_of_squares"] = ((), np.nansum(arrays["raked"] ** 2))
    if "observed_variance" in arrays and "variance" in arrays:
        figures["ratios"] = (("ratio",), _variance_ratios(arrays["variance"], arrays["observed_variance"]))
    if "weights" in result.attrs and "observed_variance" in arrays:
        is_scored = arrays["observed_variance"] > 0
        errors = np.sqrt(np.where(is_scored, arrays["observed_variance"], np.inf))
        scores = (arrays["raked"] - arrays["observed"]) / errors
        largest = entry_figures(scores, np.zeros_like(scores), flat_positions, top)["largest"]
        figures["scores"] = (("largest_entry", "largest_field"), largest)
    return xr.Dataset(figures)


def _effective_size(figures: xr.Dataset) -> float | None:
    if "sum" not in figures or not figures["sum_of_squares"] > 0:
        return None
    return float(figures["sum"] ** 2 / figures["sum_of_squares"])


def _variance_ratios(raked: Array, observed: Array) -> Array:
    """Return the raked over the observed variance, on a regular sample of the entries."""
    thinning = raked.size / _VARIANCE_SAMPLE
    stride = int(np.ceil(thinning ** (1 / max(raked.ndim, 1))))
    # An odd stride does not fall in step with labels that alternate.
    if stride % 2 == 0:
        stride += 1
    sample = (slice(None, None, stride),) * raked.ndim
    observed = observed[sample]
    ratios = raked[sample] / np.where(observed > 0, observed, np.nan)
    return ratios.ravel()


def _moved(result: xr.Dataset, rows: Array) -> list[dict[str, Any]]:
    """Label the rows from `largest_moves`, leaving out any that did not move."""
    raked = result["raked"]
    moved = []
    for flat_position, before, after in rows.tolist():
        if abs(after - before) > _UNMOVED * abs(before):
            position = np.unravel_index(int(flat_position), raked.shape)
            moved.append({"labels": _place(raked, position), "observed": before, "raked": after})
            if "raked_lower" in result and "raked_upper" in result:
                at = dict(zip(raked.dims, ([index] for index in position), strict=True))
                for end in ("lower", "upper"):
                    limit = align.dense(result.variables[f"raked_{end}"].isel(at)).values.item()
                    moved[-1][end] = None if np.isnan(limit) else limit
    return moved


def _place(array: xr.DataArray, position: Iterable[np.intp]) -> str:
    """Word the labels of one entry."""
    labels = {dim: array.get_index(dim)[i] for dim, i in zip(array.dims, position, strict=True)}
    return text.place(labels)


def _median(values: Array) -> float | None:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else None
