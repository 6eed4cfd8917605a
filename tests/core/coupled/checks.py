"""Finite differences, and a smooth fit by CVXPY."""

import cvxpy as cp
import numpy as np
from numpy.testing import assert_allclose

STEP = 1e-6


def slopes(call, values):
    """Differentiate by each value that is not NaN, by (input, output). A zero is only raised."""
    rows = []
    for unit in np.eye(values.size).reshape(-1, *values.shape):
        down = unit * (values.values != 0)
        rows.append(
            (call(values + STEP * unit) - call(values - STEP * down)).values.ravel()
            / (STEP * (1 + down.sum()))
        )
    return np.nan_to_num(rows)


def check_derivatives(problem_of, data, totals, rtol=2e-5):
    """`problem_of(data, totals, margin_variance, **keywords)` has one margin of `totals`, called t."""
    by_cell = slopes(lambda y: problem_of(y, totals, None).solve(tol=1e-12).raked, data)
    by_total = slopes(lambda s: problem_of(data, s, None).solve(tol=1e-12).raked, totals)
    rng = np.random.default_rng(0)
    variance = data.copy(data=rng.uniform(1, 2, data.shape))
    problem = problem_of(data, totals, 0.5, variance=variance)
    atol = rtol * max(np.abs(by_cell).max(), np.abs(by_total).max())

    def close(found, expected):
        assert_allclose(np.nan_to_num(found.values).reshape(expected.shape), expected, rtol, atol)

    covariance = by_cell.T * variance.values.ravel() @ by_cell + 0.5 * by_total.T @ by_total
    close(problem.solve(return_covariance=False)["variance"], np.diag(covariance))
    close(problem.solve(return_covariance=list(data.dims))["covariance"], covariance)
    values = data.copy(data=rng.normal(size=data.shape))
    c = values.values.ravel()
    assert_allclose((problem.estimate(values).standard_error ** 2).sum(), c @ covariance @ c, 10 * rtol)


def solved(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    except cp.SolverError:
        problem.solve(cp.OSQP, eps_abs=1e-10, eps_rel=1e-10, max_iter=10**6)
    return problem
