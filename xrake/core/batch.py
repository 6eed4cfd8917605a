"""Solve a batch in chunks that fit the cache, on several threads, and propagate its uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from xrake.core import plan
from xrake.core.arrays import Array, slices
from xrake.core.solution import Solution, Status
from xrake.core.system import Finding, Kind, Settings, System, find
from xrake.core.threads import Progress, each
from xrake.core.uncertainty.noise import Noise

CHUNK = 150_000
"""So many entries are solved at once, which keeps the arrays of a Newton step near the cache."""

_LEAST_COLUMNS = 8
"""The problems are the innermost axis, and NumPy's loops over fewer than this are slower than over one."""

_Result = TypeVar("_Result")


def chunks(count: int, entries: int) -> list[slice]:
    """Cut a batch of problems with so many entries each into chunks."""
    return slices(count, entries, CHUNK if entries * _LEAST_COLUMNS <= CHUNK else 1)


class Batch:
    """The problems of a system, and with `keep` their solutions, so that each is found only once.

    Without `keep`, the solver's state for one chunk is freed before the next. `in_chunks` says that
    derivatives will be wanted, which need more memory than a shortcut over the whole batch would.
    """

    def __init__(self, system: System, keep: bool = False, in_chunks: bool = False) -> None:
        self.system = system
        self.keep = keep
        self.in_chunks = in_chunks
        self._kept: dict[Settings, list[tuple[slice, Solution]]] = {}

    def map(
        self, work: Callable[[slice, Solution], _Result], settings: Settings, progress: Progress | None = None
    ) -> list[_Result]:
        """Apply `work` to the columns and the solution of each chunk."""
        system = self.system
        if settings in self._kept:
            return each(lambda chunk: work(*chunk), self._kept[settings], progress)
        solved: list[tuple[slice, Solution]] = []

        def finish(columns: slice, solution: Solution | None = None) -> _Result:
            solution = solution or plan.solve(
                system.columns(columns), settings.replace(problems=system.batch)
            )
            if self.keep:
                solved.append((columns, solution))
            return work(columns, solution)

        # A shortcut streams through memory, so it gains nothing from chunks, and would lose a copy to joining them.
        may_stream = system.batch > 1 and settings.method == "auto" and not self.in_chunks
        whole = plan.shortcut(system, settings) if may_stream else None
        if whole is None:
            entries = system.operator.cells + system.operator.totals
            width = 1 if system.correlation is None else system.correlation.shape[2]
            results = each(finish, chunks(system.batch, entries * width), progress)
        else:
            results = [finish(slice(0, system.batch), whole)]
        if self.keep:
            self._kept[settings] = sorted(solved, key=lambda chunk: chunk[0].start)
        return results

    def solve(
        self,
        settings: Settings,
        noise: Noise | None = None,
        blocks: Array | None = None,
        progress: Progress | None = None,
    ) -> Solution:
        """Solve every problem; with `noise`, add the delta method's variance and covariance `blocks`."""

        def work(columns: slice, solution: Solution) -> Solution:
            # What is kept must not change with what the caller does to the result.
            found = _join([solution]) if self.keep else replace(solution, derivative=None, redundancies=list)
            if noise is not None:
                derivative = solution.linearise()
                own = noise.columns(columns).at(self.system.columns(columns), solution.cells, solution.totals)
                found.variance, found.covariance = derivative.variance(
                    own, len(found.cells) + len(found.totals), blocks
                )
                self._flag(found, derivative.failed)
            return replace(found, findings=_shifted(found.findings, columns))

        chunks = self.map(work, settings, progress)
        return chunks[0] if len(chunks) == 1 else _join(chunks)

    def _flag(self, solution: Solution, failed: Array) -> None:
        """Count the problems whose derivative `failed` as not converged."""
        components = self.system.operator.components
        failed = failed & (solution.status == Status.SOLVED)
        if failed.any():
            solution.findings = solution.findings + self._ill_conditioned(failed)
            solution.status[failed] = Status.NOT_CONVERGED
            solution.blank(components)

    def _ill_conditioned(self, failed: Array) -> list[Finding]:
        operator = self.system.operator
        cells = np.broadcast_to(failed[operator.components.cells], (operator.cells, failed.shape[1]))
        return find(Kind.ILL_CONDITIONED, cells, np.nan, np.nan)

    def redundancies(self, settings: Settings) -> list[Finding]:
        """The hard totals that share a sum with others, as rows and columns share the grand total."""
        chunks = self.map(lambda columns, solution: _shifted(solution.redundancies(), columns), settings)
        return [found for chunk in chunks for found in chunk]

    def derivative_failures(self, settings: Settings) -> list[Finding]:
        def work(columns: slice, solution: Solution) -> list[Finding]:
            return _shifted(self._ill_conditioned(solution.linearise().failed), columns)

        return [found for chunk in self.map(work, settings) for found in chunk]

    def differentiate(self, settings: Settings, vectors: Array, transposed: bool = False) -> Array:
        """Apply the derivative, or its transpose, to vectors with the axes (entry, problem, side)."""

        def work(columns: slice, solution: Solution) -> Array:
            derivative = solution.linearise()
            return (derivative.adjoint if transposed else derivative.apply)(vectors[:, columns])

        return np.concatenate(self.map(work, settings), axis=1)


def _shifted(findings: list[Finding], columns: slice) -> list[Finding]:
    """Number the problems of a chunk's findings within the whole batch."""
    return [replace(found, columns=found.columns + columns.start) for found in findings]


def _join(chunks: list[Solution]) -> Solution:
    """Copy the solutions of the chunks, side by side."""

    def joined(name: str) -> Array:
        return np.concatenate([getattr(chunk, name) for chunk in chunks], axis=1)

    guessed = None
    if any(chunk.guessed is not None for chunk in chunks):
        size = len(chunks[0].cells) + len(chunks[0].totals)
        masks = [
            np.zeros((size, chunk.cells.shape[1]), bool) if chunk.guessed is None else chunk.guessed
            for chunk in chunks
        ]
        guessed = np.concatenate(masks, axis=1)
    return Solution(
        guessed=guessed,
        cells=joined("cells"),
        totals=joined("totals"),
        multipliers=joined("multipliers"),
        status=joined("status"),
        iterations=joined("iterations"),
        residual=joined("residual"),
        findings=[found for chunk in chunks for found in chunk.findings],
        variance=None if chunks[0].variance is None else joined("variance"),
        covariance=None if chunks[0].covariance is None else joined("covariance"),
    )
