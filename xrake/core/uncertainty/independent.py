"""Exact variance from independent inputs, without a Jacobian.

At fixed multipliers the cells would move by u and the totals by t. These are independent, with the diagonal
covariances V and W, here called the priors. With K = inv(M S M' + D), as in `linearised.py`, the raked cells
move by

    dx = u - S M' K g,    where g = M u - t is the gap.

There are three ways to the variance of dx and of its sums: the closed form of `tiled.py`, a dense K in
`dense.py`, and, for any structure, the stages of `_updates`.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, ratio, slices, times
from xrake.core.linear.hessian import coefficient_rows
from xrake.core.operators.rows import Rows
from xrake.core.operators.structure import Stage, stage
from xrake.core.uncertainty import dense
from xrake.core.uncertainty.linearised import Linearised, mismatch
from xrake.core.uncertainty.tiled import tiled_variance
from xrake.errors import InputError

_CHUNK = 500_000
"""So many numbers are probed at once, which keeps the temporaries of a solve near the cache."""
_PRODUCTS = 200_000
"""So many numbers of a covariance are worked on at once."""
_MOST_WORK = 3e10
"""So many entries times solves take about half an hour."""
_PROBES_PER_PAIR = 4
"""The dense way gathers over the cells for each pair of a cell's rows, at the cost of about so many probes."""
_JOINING_ALLOWANCE = 2
"""A family may add this many times its own probes by joining a stage, since that saves a factor."""
_LEAST_MOVE = 1e-4
"""No total is taken to move, for its size, by less than this share of what any other does."""
_COMPOSITION_TOL = 1e-7
"""Stages that miss the whole derivative by more than this share have lost more than rounding."""

Pieces = tuple[sp.csr_array, Array, Array]
"""Rows cut up by groups of cells: a matrix with one row for each piece, and each piece's row and group."""


def independent_variance(derivative: Linearised, variance: Array) -> Array:
    """Compute the variance of every entry, given that of every input."""
    operator = derivative.operator
    rows = derivative.rows
    cell_prior, row_prior = _priors(derivative, variance)
    if all(family.codes is not None for family in operator.families):
        sums = operator.matvec(cell_prior)
    else:
        sums = times(operator.matrix.power(2), cell_prior)
    unraked = np.concatenate([cell_prior, sums])

    out = tiled_variance(derivative, cell_prior, row_prior)
    if out is None and _suits_dense_inverse(derivative):
        out = dense.variance(derivative, None, variance)
    if out is None:
        out = _by_stages(derivative, unraked, cell_prior, row_prior)
    out[out < dense.CANCELLED * unraked] = 0

    # A total that is met exactly has the variance of its input, to every digit.
    entries = rows.cells + rows.index
    out[entries] = np.where(derivative.is_met, row_prior, out[entries])
    return out


def _priors(derivative: Linearised, variance: Array) -> tuple[Array, Array]:
    """Compute V and W, the variances of the cells and of the rows at fixed multipliers."""
    rows = derivative.rows
    deviation = np.sqrt(variance)
    cell_prior = (derivative.cell_drift * deviation[: rows.cells]) ** 2
    row_prior = (derivative.total_drift * deviation[rows.cells + rows.index]) ** 2
    return cell_prior, row_prior


def _plan(rows: Rows) -> list[Stage]:
    """Make one stage for each family, joined with the one before where that adds few solves.

    The rows with coefficients that can be orthogonalised form one last stage.
    """
    chosen = coefficient_rows(rows)
    plan: list[Stage] = []
    earlier: list[slice] = []
    current: list[slice] = []
    for span in rows.by_fineness:
        if chosen is not None and not rows.plain[span.start]:
            continue
        alone = stage(rows, earlier + current, [span])
        if current:
            joined = stage(rows, earlier, [*current, span])
            if joined.width <= plan[-1].width + _JOINING_ALLOWANCE * alone.width:
                plan[-1] = joined
                current = [*current, span]
                continue
        plan.append(alone)
        earlier = earlier + current
        current = [span]
    if chosen is not None:
        groups = np.broadcast_to(rows.components.totals, rows.count)
        cell_groups = np.broadcast_to(rows.components.cells, rows.cells)
        plan.append(Stage(chosen.index, chosen.number, groups, cell_groups))
    return plan


def _probes(derivative: Linearised, step: Stage, run: slice) -> tuple[Array, Array]:
    """Some columns of two matrices A and B on the new rows, with A B' = I, so that U p = (U A)(B'p).

    For plain sums both are the identity. Under nearly collinear coefficients that would cancel twice the
    digits that the problem itself does, so there B is the basis that orthogonalises them.
    """
    rows = derivative.rows
    batch = derivative.dual_diagonal.shape[1]
    chosen = coefficient_rows(rows)
    shape = (rows.count, batch, run.stop - run.start)
    in_play = np.isfinite(derivative.dual_diagonal)[:, :, None]
    if chosen is None or step.new is not chosen.index:
        in_run = (step.position >= run.start) & (step.position < run.stop)
        units = np.zeros(shape)
        units[step.new[in_run], :, step.position[in_run] - run.start] = 1
        units *= in_play
        return units, units

    groups = step.groups[step.new]
    basis = np.zeros((step.count, batch, step.width, step.width))
    basis[groups, :, step.position] = derivative.conjugate_basis[step.new]
    basis = np.triu(basis, 1) + np.eye(step.width)
    gaps = np.zeros(shape)
    functionals = np.zeros(shape)
    gaps[step.new] = np.linalg.inv(basis).swapaxes(2, 3)[groups, :, step.position, run]
    functionals[step.new] = basis[groups, :, step.position, run]
    return gaps * in_play, functionals * in_play


def _partial_derivatives(derivative: Linearised, plan: list[Stage]) -> list[Linearised]:
    """List the derivative before the first stage and after each."""
    present = np.zeros(derivative.rows.count, bool)
    partials = []
    for step in plan:
        partials.append(derivative.only(present))
        present[step.new] = True
    return [*partials, derivative]


def _stages_compose(
    partials: list[Linearised], plan: list[Stage], cell_prior: Array, row_prior: Array
) -> bool:
    """Test whether the stages add up to the whole on a random change. Barely determined cells can spoil one."""
    whole = partials[-1]
    rows = whole.rows
    rng = np.random.default_rng(0)

    def random_change(prior: Array) -> Array:
        return (np.sqrt(prior) * rng.uniform(1, 2, (len(prior), 1)))[:, :, None]

    cells = random_change(cell_prior)
    totals = random_change(row_prior)
    in_stages = cells
    for step, after in zip(plan, partials[1:], strict=True):
        gap = np.zeros(totals.shape)
        gap[step.new] = (rows.matvec(in_stages) - totals)[step.new]
        in_stages = in_stages + after.respond(gap)
    at_once = whole.forward(cells, totals)

    # A missing cell under totals of 0 moves by rounding alone, which is measured against the totals' own scale.
    row_scale = rows.abs_matvec((cells + np.abs(at_once))[:, :, 0]) + totals[:, :, 0]
    most = rows.components.reduce(np.maximum, ratio(row_scale, whole.scale))
    row_scale += _LEAST_MOVE * whole.scale * most[rows.components.totals]
    cell_scale = rows.least(row_scale)[:, :, None]
    in_play = (whole.dual_diagonal < np.inf)[:, :, None]
    error = mismatch(rows, whole.unknown[:, :, None], in_play, in_stages - at_once, cell_scale)
    return error <= _COMPOSITION_TOL


def _updates(
    derivative: Linearised, cell_prior: Array, row_prior: Array
) -> Iterator[tuple[Stage, Iterator[tuple[Array, Array]]]]:
    """Yield each stage with runs of the columns of its U and of its C = Cov(x + y, p), at the cells.

    The totals are added in stages. Let x be the move of the cells under the earlier rows, and p the gap that
    x leaves in the new rows. Under both sets of rows the move is y = x + U p, where U is the response to a
    gap. As y y' - x x' is the symmetric part of (y - x)(x + y)',

        Cov(y) - Cov(x) = (U C' + C U') / 2.

    A column of U or C is zero outside the group of its row. So one probe serves a row of every group, and
    the number of solves is the number of new rows in one group, however many groups there are.
    """
    rows = derivative.rows
    plan = _plan(rows)
    partials = _partial_derivatives(derivative, plan)
    is_at_risk = len(plan) > 1 and not derivative.is_well_conditioned
    if is_at_risk and not _stages_compose(partials, plan, cell_prior, row_prior):
        plan = [stage(rows, [], rows.spans)]
        partials = [partials[0], derivative]
    if cell_prior.size * sum(step.width for step in plan) > _MOST_WORK:
        raise InputError(
            f"Exact variances for {rows.count:,} interlocking totals over {rows.cells:,} cells would take hours. "
            "Use uncertainty='monte_carlo' with samples=, or pass draws=."
        )

    def columns(step: Stage, before: Linearised, after: Linearised, run: slice) -> tuple[Array, Array]:
        gaps, functionals = _probes(after, step, run)
        # The gradient of p by u and t, times the priors, is Cov(u, p) and Cov(t, p).
        by_cells, by_totals = before.backward(rows.rmatvec(functionals))
        with_cells = by_cells * cell_prior[:, :, None]
        with_totals = (by_totals - functionals) * row_prior[:, :, None]
        covariance = before.forward(with_cells, with_totals) + after.forward(with_cells, with_totals)
        return after.respond(gaps), covariance

    for step, (before, after) in zip(plan, itertools.pairwise(partials), strict=True):
        runs = slices(step.width, cell_prior.size, _CHUNK)
        yield step, map(partial(columns, step, before, after), runs)


def _split(matrix: sp.csc_array, groups: Array) -> Pieces:
    """Cut each row into one piece for each group of its cells.

    A probe holds a column of U for every group, and products must not mix two of them.
    """
    order = np.argsort(groups, kind="stable").astype(matrix.indices.dtype)
    by_row = matrix[:, order].tocsr()
    group = groups[order].astype(order.dtype)[by_row.indices]

    # A piece starts where the group changes, and where a row does.
    is_start = np.ones(by_row.nnz, bool)
    is_start[1:] = group[1:] != group[:-1]
    is_filled = np.diff(by_row.indptr) > 0
    is_start[by_row.indptr[:-1][is_filled]] = True
    starts = np.flatnonzero(is_start)

    compressed = (by_row.data, order[by_row.indices], np.append(starts, by_row.nnz))
    pieces = sp.csr_array(compressed, shape=(len(starts), matrix.shape[1]))
    row = np.searchsorted(by_row.indptr, starts, "right") - 1
    return pieces, row, group[starts].astype(np.intp)


def _by_stages(derivative: Linearised, unraked: Array, cell_prior: Array, row_prior: Array) -> Array:
    """Add (e U)(e C)' to the variance of each entry e x, for the U and C of each stage."""
    out = unraked.copy()
    of_cells = out[: len(cell_prior)]
    of_totals = out[len(cell_prior) :]
    for step, updates in _updates(derivative, cell_prior, row_prior):
        pieces, total_of_piece, _ = _split(derivative.operator.matrix, step.cell_groups)
        for response, covariance in updates:
            of_cells += np.einsum("ibr,ibr->ib", response, covariance)
            of_pieces = np.einsum("ibr,ibr->ib", times(pieces, response), times(pieces, covariance))
            np.add.at(of_totals, total_of_piece, of_pieces)
    return out


def _suits_dense_inverse(derivative: Linearised) -> bool:
    """Tell whether the rows are so few, and so interlocked, that their dense inverse beats probing."""
    rows = derivative.rows
    probes = sum(step.width for step in _plan(rows))
    return dense.is_cheaper(derivative, probes) and probes > _PROBES_PER_PAIR * rows.slots[0].shape[1] ** 2


def independent_blocks(derivative: Linearised, variance: Array, blocks: Array) -> Array:
    """Compute the covariance among the entries in each row of `blocks`, by (block, problem, k, k).

    An entry number of -1 is padding, and gives zeros.
    """
    if len(blocks) == 1:
        out = _one_block(derivative, variance, blocks[0])
    else:
        out = _blocks_by_stages(derivative, variance, blocks)
    out += out.mT
    out /= 2
    return out


def _one_block(derivative: Linearised, variance: Array, entries: Array) -> Array:
    """Compute J diag(variance) J' at these entries, column by column, with J the derivative."""
    size = len(entries)
    out = np.zeros((1, variance.shape[1], size, size))
    for columns in slices(size, variance.size, _CHUNK):
        width = columns.stop - columns.start
        probes = np.zeros((*variance.shape, width))
        probes[entries[columns], :, np.arange(width)] = 1
        covariance = derivative.apply(variance[:, :, None] * derivative.adjoint(probes))
        out[0, :, :, columns] = covariance[entries].transpose(1, 0, 2)
    exists = entries >= 0
    out *= exists & exists[:, None]
    return out


def _blocks_by_stages(derivative: Linearised, variance: Array, blocks: Array) -> Array:
    """For the entries E x of each block, add (E U)(E C)' of each stage to E V E'. Only the symmetric part counts."""
    count, size = blocks.shape
    operator = derivative.operator
    out = np.zeros((count, variance.shape[1], size, size))
    # The entry number -1 reads the last row, which is empty.
    entries = [sp.eye_array(operator.cells), operator.matrix, sp.csr_array((1, operator.cells))]
    outputs = sp.vstack(entries, format="csr")[blocks.ravel()].tocsc()

    cell_prior, row_prior = _priors(derivative, variance)
    # V is diagonal, so each cell is a group of its own.
    for run in slices(operator.cells, outputs.nnz // operator.cells + 1, _PRODUCTS):
        prior = cell_prior[run, :, None]
        _add_products(out, _split(outputs[:, run], np.arange(len(prior))), np.ones(prior.shape), prior)
    for step, updates in _updates(derivative, cell_prior, row_prior):
        split = _split(outputs, step.cell_groups)
        for response, covariance in updates:
            _add_products(out, split, response, covariance)
        del split
    return out


def _add_products(out: Array, split: Pieces, left: Array, right: Array) -> None:
    """Add (piece @ left)(other piece @ right)' to `out`, for all pieces that share a block and a group.

    Each block, group, problem and probe gets a column of its own, so one sparse product finds just these.
    """
    pieces, output, group = split
    count, batch, size, _ = out.shape
    probes = left.shape[2]
    block, place = np.divmod(output, size)
    # The groups are numbered from -1.
    order = np.argsort(block * (group.max(initial=0) + 2) + group, kind="stable")
    is_first = np.ones(len(order), bool)
    is_first[1:] = (np.diff(block[order]) != 0) | (np.diff(group[order]) != 0)
    pair = np.cumsum(is_first) - 1
    starts = np.append(np.flatnonzero(is_first), len(order))

    def scatter(
        values: Array, run: slice, rows: Array, first_pair: int, shape: tuple[int, int]
    ) -> sp.csr_array:
        sums = times(pieces[order[run]], values)
        columns = (pair[run, None] - first_pair) * batch * probes + np.arange(batch * probes)
        rows = np.broadcast_to(rows[:, :, None], sums.shape)
        return sp.csr_array((sums.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

    # A piece costs its own probes, and a product with each piece of its pair.
    work = np.cumsum(batch * (probes + np.diff(starts)[pair]))
    edges = np.append(np.unique(work // _PRODUCTS, return_index=True)[1], len(order))
    by_row = out.reshape(count * batch * size, size)
    for run in itertools.starmap(slice, itertools.pairwise(edges)):
        first, last = pair[run][[0, -1]]
        partners = slice(starts[first], starts[last + 1])
        columns = (last + 1 - first) * batch * probes
        rows = (block[order[run], None] * batch + np.arange(batch)) * size + place[order[run], None]
        top = rows.min()
        of_left = scatter(left, run, rows - top, first, (rows.max() + 1 - top, columns))
        of_right = scatter(right, partners, place[order[partners], None], first, (size, columns))
        product = (of_left @ of_right.T).tocoo()
        by_row[top + product.row, product.col] += product.data
