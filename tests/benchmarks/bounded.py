"""Bounds beside CVXPY, and whole numbers."""

import warnings

import numpy as np
import scipy.sparse as sp

import xrake  # noqa: F401
from tests import workloads
from tests.benchmarks.measure import Row, duration, peak, timed
from tests.benchmarks.mortality import HARD
from tests.reference import summing_matrix


def with_cvxpy(y, lower, upper):
    """The time, the name and the cells of each open solver that ends with an answer."""
    import cvxpy as cp

    counties = y.shape[2] - 1
    local, observed = sp.kron(summing_matrix(y.shape[:2]), sp.eye(counties)), y[..., 1:].ravel()
    state = sp.kron(sp.eye(y.shape[0] - 1), np.ones((1, lower[0].size)))
    for solver in ("CLARABEL", "SCS"):
        x = cp.Variable(lower.size)
        limits = [state @ x == y[1:, 0, 0], x >= lower.ravel(), x <= upper.ravel()]
        problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(local @ x, observed))), limits)
        options = {"time_limit": 60} if solver == "CLARABEL" else {"time_limit_secs": 60}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver=solver, **options)
            except cp.SolverError:
                continue
        if x.value is not None:
            yield problem.solver_stats.solve_time, solver, x.value.reshape(lower.shape)


def bounds():
    data = workloads.counties(3143)
    cells = data[1:, 1:, 1:]
    free_seconds, free = timed(lambda: data.rake(hard=HARD))
    low, high = np.quantile(free.raked[1:, 1:, 1:] / cells, [0.05, 0.95])
    lower, upper = low * cells, high * cells

    def call():
        return data.rake(hard=HARD, lower=lower, upper=upper).raked

    seconds, raked = timed(call)
    x, y = raked[1:, 1:, 1:].values, data.values
    at_lower, at_upper = x == lower.values, x == upper.values
    slope = np.log(raked.values[..., 1:] / y[..., 1:])
    gradient = slope[1:, 1:] + slope[:1, 1:] + slope[1:, :1] + slope[:1, :1]
    gradient -= np.nanmedian(np.where(at_lower | at_upper, np.nan, gradient), axis=(1, 2), keepdims=True)
    assert (np.where(at_lower, -gradient, np.where(at_upper, gradient, abs(gradient))) < 1e-8).all()
    assert np.allclose(x.sum((1, 2)), y[1:, 0, 0], 1e-9)
    peers = [
        f"{name} {duration(time)} ({time / seconds:.0f} times), median cell off by {np.median(abs(found / x - 1)):.0e}"
        for time, name, found in with_cvxpy(y, lower.values, upper.values)
    ]
    against = f"{seconds / free_seconds:.1f} times the unbounded call; CVXPY's solve step: {'; '.join(peers) or 'failed'}"
    name = f"`counties(3143)`, {(at_lower | at_upper).mean():.0%} of cells on a bound"
    yield Row(name, seconds, peak(call), against, "5 times unbounded", seconds <= 5 * free_seconds)


def whole():
    table, shares = workloads.two_way(1000, 1000, 1)
    margins = [5e6 * share for share in shares]
    for options in ({"integers": True}, {"integers": "random", "rng": 0}):
        seconds, result = timed(lambda options=options: table.rake(margins, **options), 0.1)
        assert (abs(result.rounded - result.raked) < 1).all()
        assert all(
            (abs(result.rounded.sum(d) - m) < 1).all() for d, m in zip(table.dims[::-1], margins, strict=True)
        )
        yield Row(
            f"1000 x 1000, `integers={options['integers']!r}`", seconds, target="seconds", met=seconds < 10
        )


SUITES = [bounds, whole]
