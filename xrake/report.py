"""The report that `Problem.check` returns."""

from __future__ import annotations

from dataclasses import dataclass, field

from xrake import engine
from xrake.advice import for_flags, for_python
from xrake.assembly.assemble import Model
from xrake.core.batch import Batch
from xrake.core.system import Kind
from xrake.labels import html
from xrake.messages import findings as messages
from xrake.messages.findings import find_unmatched, unmatched_names
from xrake.options import Request

_LISTED = 1000
_FIELDS = {
    "contradictions": (Kind.NOT_THE_SUM, Kind.CONTRADICTION),
    "unreachable": (
        Kind.OUTSIDE_BOUNDS,
        Kind.UNREACHABLE,
        Kind.OUT_OF_REACH,
        Kind.FAR_OUT_OF_REACH,
        Kind.JOINTLY_OUT_OF_REACH,
        Kind.SKIPPED,
        Kind.SPREAD,
    ),
    "redundant": (Kind.REDUNDANT,),
    "reconciled": (Kind.RECONCILED,),
    "undetermined": (Kind.UNDETERMINED,),
}


@dataclass(frozen=True, repr=False)
class Report:
    """Whether a problem's totals can be met, and what stands in the way.

    Each list holds one line, with labels and numbers, for each of the first thousand entries of a kind.

    Attributes
    ----------
    feasible : bool
        Whether every problem of the batch has a solution.
    contradictions : list of str
        Hard totals that disagree by more than ``consistency_tol``.
    unreachable : list of str
        Totals that zeros, signs or bounds put out of reach, also those that are skipped or spread.
    redundant : list of str
        Hard totals that share a sum with others, as rows and columns share the grand total.
    reconciled : list of str
        Hard totals that are moved, within ``consistency_tol``, to agree.
    undetermined : list of str
        Missing cells that the totals do not determine.
    """

    feasible: bool
    contradictions: list[str]
    unreachable: list[str]
    redundant: list[str]
    reconciled: list[str]
    undetermined: list[str]
    _text: str = field(default="", compare=False)
    _flags: str = field(default="", compare=False)
    _faults: tuple[str, ...] = field(default=(), compare=False)

    def __bool__(self) -> bool:
        return self.feasible

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        """What stands in the way is shown with its way out, and the full lists open on a click."""
        verdict = self._text.partition("\n")[0]
        lists = {name: getattr(self, name) for name in _FIELDS}
        folded = [html.folded(f"all {name} ({len(lines):,})", lines) for name, lines in lists.items()]
        return html.card(verdict, {}, *map(html.paragraph, self._faults), *folded)


def check(model: Model, batch: Batch) -> Report:
    """Solve without raising, and word every finding."""
    aligned = model.entries.aligned
    request = Request()
    settings = engine.settings_for(aligned, request)
    with engine.computing(model):
        findings = batch.solve(settings).findings + batch.redundancies(settings)
    merged = {kind: found for kind in Kind if (found := messages.merge(findings, kind))}
    unmatched = unmatched_names(find_unmatched(aligned))

    lists: dict[str, list[str]] = {name: [] for name in _FIELDS}
    for name, kinds in _FIELDS.items():
        for kind in kinds:
            if kind in merged:
                lists[name] += messages.lines(model, merged[kind], _LISTED)
    lists["unreachable"] += unmatched

    is_refused = bool(unmatched) and settings.unreachable != "skip"
    feasible = not is_refused and not any(kind.is_infeasible for kind in merged)
    if not feasible:
        verdict = "Infeasible: the totals cannot be met."
    elif any(kind.is_unsolved for kind in merged):
        verdict = "Feasible as far as could be shown."
    else:
        verdict = "Feasible: the totals can be met."
    paragraphs = {kind: messages.paragraph(model, found, request) for kind, found in merged.items()}
    last = [messages.word_unmatched(unmatched)] if unmatched else []
    faults = [paragraph for kind, paragraph in paragraphs.items() if kind != Kind.REDUNDANT]
    words = "\n".join([verdict, *paragraphs.values(), *last])
    shown = tuple(map(for_python, (*faults, *last)))
    return Report(feasible, **lists, _text=for_python(words), _flags=for_flags(words), _faults=shown)
