"""Solve programs by PIQP, a proximal interior method (Schwan et al. 2023), to learn which of their bounds hold.

Its tolerances are absolute, and a smooth adjustment may have an objective of 1e-12. So each problem is scaled by its
solution without bounds: that has a largest variable of 1, and an objective of 1/2.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from xrake.core.arrays import Array, spans_of
from xrake.core.programs.program import Owners, Point, Program
from xrake.core.programs.saddle import Saddle

_TOL = 1e-12
"""A duality gap of this share of the objective leaves six digits of the differences, and more of the cells."""
_RIDGE_ON_THE_PATH = 1e-5
"""This share of the ridge joins the objective, so that the central path has one end."""


def follow_path(program: Program, limit: int) -> Point:
    """Find the end of each problem's central path, in at most `limit` steps."""
    owners = program.of_variables
    is_fixed = program.low == program.high
    fixed = np.where(is_fixed, program.low, 0.0)
    unbounded = Saddle(program, is_fixed).solve(fixed[:, None], program.targets[:, None])[0][:, 0]
    reach = np.maximum(np.abs(unbounded), np.abs(np.clip(unbounded, program.low, program.high)))
    units = owners.largest(reach)
    units = np.where(units > 0, units, 1.0)
    energies = np.abs(owners.add(unbounded * program.gradient(unbounded))) + owners.add(
        program.ridge * reach**2
    )
    energies = np.where(energies > 0, energies, 1.0)

    # In the order of their problems, the variables and the rows make both matrices block diagonal.
    variables, variable_spans = _by_problem(owners, ~is_fixed)
    rows, row_spans = _by_problem(program.of_rows, np.ones(len(program.targets), bool))
    root = program.root[:, variables]
    curvature = (root.T @ root + sp.diags_array(_RIDGE_ON_THE_PATH * program.ridge[variables])).tocsr()
    matrix = program.rows[rows][:, variables]
    gradient = program.gradient(fixed)[variables]
    targets = (program.targets - program.rows @ fixed)[rows]

    point = Point.at_start(program)
    point.values[:] = fixed
    for problem in np.unique(owners.index[variables]):
        own, own_rows = variable_spans[problem], row_spans[problem]
        chosen = variables[own]
        unit = units[problem]
        force_unit = energies[problem] / unit
        values, multipliers, sides, is_solved, steps = _solve(
            curvature[own, own] * (unit / force_unit),
            gradient[own] / force_unit,
            matrix[own_rows, own],
            targets[own_rows] / unit,
            (program.low[chosen] / unit, program.high[chosen] / unit),
            limit,
        )
        point.values[chosen] = values * unit
        point.multipliers[rows[own_rows]] = multipliers * force_unit
        point.sides[chosen] = sides
        point.converged[problem] = is_solved
        point.iterations[problem] = steps
    point.values = np.select([point.sides < 0, point.sides > 0], [program.low, program.high], point.values)
    return point


def _by_problem(owners: Owners, chosen: Array) -> tuple[Array, list[slice]]:
    """Number the `chosen` members in the order of their problems, and give the span of each problem."""
    members = np.flatnonzero(chosen)
    index = owners.index[members]
    return members[np.argsort(index, kind="stable")], spans_of(np.bincount(index, minlength=owners.count))


def _solve(
    curvature: sp.sparray,
    gradient: Array,
    rows: sp.sparray,
    targets: Array,
    bounds: tuple[Array, Array],
    limit: int,
) -> tuple[Array, Array, Array, bool, int]:
    """Give u, λ, the side on which a bound holds, whether the path reached its end, and the steps."""
    import piqp

    low, high = bounds
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = _TOL
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _TOL
    settings.max_iter = max(int(limit), 1)
    # PIQP takes the indices of a matrix to be sorted, and does not check.
    curvature, rows = (sp.csc_matrix(matrix).sorted_indices() for matrix in (curvature, rows))
    solver.setup(curvature, gradient, rows, targets, x_l=low, x_u=high)
    is_solved = solver.solve() == piqp.PIQP_SOLVED
    end = solver.result
    # At the end of the path, either the slack of a bound or its multiplier is nearly zero.
    sides = np.select([end.z_bl > end.x - low, end.z_bu > high - end.x], [-1, 1], 0)
    return np.array(end.x), np.array(end.y), sides, is_solved, end.info.iter
