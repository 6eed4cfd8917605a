"""Monte Carlo: rake every sample of the inputs, chunk by chunk, from the multipliers of their mean."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xrake.core import plan
from xrake.core.arrays import Array, slices
from xrake.core.batch import CHUNK, Batch, chunks
from xrake.core.solution import Solution
from xrake.core.system import Kind, Settings
from xrake.core.threads import Progress, each
from xrake.core.uncertainty.measure import UncertainMeasure
from xrake.core.uncertainty.noise import gram, with_diagonal

_CHUNKS_PER_PRODUCT = 20
"""A product of the draws needs few temporaries and gains from a long inner axis, so it takes many chunks."""

Sampler = Callable[[slice, slice], Array]
"""Gives some samples of some problems, by (entry, problem, sample)."""


def monte_carlo(
    batch: Batch,
    settings: Settings,
    sampler: Sampler,
    count: int,
    blocks: Array | None = None,
    progress: Progress | None = None,
    measure: UncertainMeasure | None = None,
) -> Solution:
    """Rake `count` samples. The solution is their mean, and fails if any of them does.

    With x[i] the raked entries of sample i, out of n,

        mean = sum of x[i] / n,    covariance = sum of (x[i] - mean)(x[i] - mean)' / (n - 1).

    Source: Ducellier et al., "Raking mortality rates across cause, population group and geography with
    uncertainty quantification", section 2.2.1, where it is the baseline for the delta method.
    """
    # Only the samples are reconciled without limit: a contradiction in the mean is the user's.
    system = batch.system
    centre = batch.solve(settings.replace(sampled=False))
    settings = settings.replace(problems=system.batch * count)
    operator = system.operator
    size = operator.cells + operator.totals
    problem_runs = chunks(system.batch, size)
    widest = problem_runs[0].stop - problem_runs[0].start
    sample_runs = chunks(count, size * widest)
    # A task writes to one stretch of memory: a sample's if it has one problem, and otherwise some entries'.
    is_by_sample = widest == 1 and len(sample_runs) == count
    draws = np.empty((count, system.batch, size)).T if is_by_sample else np.empty((size, system.batch, count))

    def work(task: tuple[slice, slice]) -> Solution:
        columns, samples = task
        values = sampler(columns, samples)
        shape = values.shape[1:]
        # Each sample of each problem becomes one column of a batch.
        problems = np.arange(columns.start, columns.stop).repeat(shape[1])
        sampled = system.observing(problems, values.reshape(size, -1))
        if measure is None:
            chunk = plan.solve(sampled, settings, centre.multipliers[:, problems])
        else:
            factors = measure.factors[:, columns, samples].reshape(size, -1)
            chunk = plan.solve(measure.rescaled(sampled, factors), settings, centre.multipliers[:, problems])
            chunk.cells = chunk.cells / factors[: operator.cells]
            chunk.totals = chunk.totals / factors[operator.cells :]
        draws[: operator.cells, columns, samples] = chunk.cells.reshape(-1, *shape)
        draws[operator.cells :, columns, samples] = chunk.totals.reshape(-1, *shape)
        return _summarise(chunk, problems, shape, samples.start)

    tasks = list(itertools.product(problem_runs, sample_runs))

    multipliers = np.zeros(centre.multipliers.shape)
    findings = list(centre.findings)
    for (columns, _), summary in zip(tasks, each(work, tasks, progress), strict=True):
        multipliers[:, columns] += summary.multipliers / count
        # Once all these problems have failed, further samples would only repeat the reason.
        if not centre.status[:, columns].all():
            findings += summary.findings
        centre.status[:, columns] = np.maximum(centre.status[:, columns], summary.status)
        centre.iterations[:, columns] = np.maximum(centre.iterations[:, columns], summary.iterations)
        centre.residual[:, columns] = np.maximum(centre.residual[:, columns], summary.residual)

    mean, variance = _moments(draws)
    cells, totals = np.split(mean, [operator.cells])
    solution = replace(centre, cells=cells, totals=totals, multipliers=multipliers, findings=findings)
    covariance = None if blocks is None else with_diagonal(_covariance(draws, mean, blocks), variance, blocks)
    return replace(solution.blank(operator.components), variance=variance, covariance=covariance, draws=draws)


def _summarise(chunk: Solution, problems: Array, shape: tuple[int, ...], first_sample: int) -> Solution:
    """Keep of a chunk only the worst of each problem's samples, and the sum of their multipliers.

    The chunk's columns have the `shape` (problem, sample), and `problems` gives the problem of each.
    """

    def worst(values: Array) -> Array:
        return values.reshape(-1, *shape).max(axis=2)

    findings = []
    for finding in chunk.findings:
        if finding.kind not in (Kind.REDUNDANT, Kind.RECONCILED):
            samples = first_sample + finding.columns % shape[1]
            findings.append(replace(finding, columns=problems[finding.columns], samples=samples))
    return Solution(
        cells=np.zeros(0),
        totals=np.zeros(0),
        multipliers=chunk.multipliers if shape[1] == 1 else chunk.multipliers.reshape(-1, *shape).sum(axis=2),
        status=worst(chunk.status),
        iterations=worst(chunk.iterations),
        residual=worst(chunk.residual),
        findings=findings,
    )


def _moments(draws: Array) -> tuple[Array, Array]:
    """Compute the mean and the variance over the samples."""
    size, batch, count = draws.shape
    mean = np.empty((size, batch))
    variance = np.empty((size, batch))

    def of(rows: slice) -> None:
        # Measuring from the first sample keeps every digit of a value that never moves.
        moves = draws[rows] - draws[rows, :, :1]
        mean_move = moves.mean(axis=2)
        moves -= mean_move[:, :, None]
        mean[rows] = draws[rows, :, 0] + mean_move
        variance[rows] = np.einsum("ibs,ibs->ib", moves, moves) / (count - 1)

    each(of, slices(size, batch * count, CHUNK))
    return mean, variance


def _covariance(draws: Array, mean: Array, blocks: Array) -> Array:
    """Compute the sample covariance among the entries in each row of `blocks`, by (block, problem, k, k)."""
    _, batch, count = draws.shape
    # Each run makes a whole result, so it may as well take that much memory.
    result_size = blocks.size * blocks.shape[1] * batch
    budget = max(_CHUNKS_PER_PRODUCT * CHUNK, result_size)
    total: Array = np.zeros(())
    for samples in slices(count, mean.size, budget):
        total = total + gram(np.nan_to_num(draws[:, :, samples] - mean[:, :, None]), blocks)
    return total / (count - 1)
