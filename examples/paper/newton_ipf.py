"""Supplement 1: Newton's method against IPF on a 300 x 200 table, as error against work done.

The paper's log-sd of 200 overflows float64, so the tables have 20 and 100. Each point is a fresh solve to
a tighter tolerance, until one runs out of steps. That one is left out: most of its time goes to a diagnosis.
"""

import time

import numpy as np
import pandas as pd
import xarray as xr
from common import arguments, panels, save, show

import xrake

options = arguments(__doc__)
shape, most_steps = ((30, 20), 200) if options.small else ((300, 200), 5000)
normal = xr.DataArray(np.random.default_rng(0).standard_normal(shape), dims=["row", "column"])
margins = [xr.DataArray(np.full(size, 1 / size), dims=dim) for dim, size in normal.sizes.items()]


def trace(spread, method):
    problem = xrake.Problem(np.exp(spread * normal), margins)
    problem.solve()  # Keeps the costs of a first call out of the times.
    for tol in (0.9, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-10):
        start = time.perf_counter()
        result = problem.solve(method=method, tol=tol, max_iter=most_steps, errors="flag", progress=False)
        seconds = time.perf_counter() - start
        if result.solver_status:
            return
        yield spread, method, result.iterations.item(), seconds, result.residual.item()


points = [point for spread in (20, 100) for method in ("newton", "ipf") for point in trace(spread, method)]
work = pd.DataFrame(points, columns=["log_sd", "method", "steps", "seconds", "residual"])
runs = work.groupby(["log_sd", "method"])
show("The tightest solve of each method", runs.last())

figure, axes = panels(2, sharey=True)
for (spread, method), run in runs:
    style = {"color": "C0" if method == "newton" else "C1", "linestyle": "-" if spread == 20 else "--"}
    for ax, cost in zip(axes, ("steps", "seconds"), strict=True):
        ax.loglog(run[cost], run.residual, marker=".", label=f"{method}, log-sd {spread}", **style)
axes[0].set(xlabel="Newton steps or IPF sweeps", ylabel="largest relative gap of a total")
axes[1].set(xlabel="seconds")
axes[0].legend(loc="lower right")
save(figure, options, "newton_ipf")
