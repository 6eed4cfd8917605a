"""Section 2.2.3: the delta method against Monte Carlo on a 3 x 5 table, up to a million samples.

The entropic loss cannot take a negative value, and about one Gaussian sample in ten holds one. So the
experiment runs twice. "gaussian" drops those samples, which changes the mean and covariance of the rest.
"lognormal" has the stated mean and covariance, and drops nothing.
"""

import numpy as np
import pandas as pd
import xarray as xr
from common import arguments, panels, save, show

import xrake

options = arguments(__doc__)
count = 10_000 if options.small else 1_000_000
rng = np.random.default_rng(0)
CELLS = ["row", "column"]

truth = xr.DataArray(rng.uniform(2, 3, (3, 5)), dims=CELLS)
margins = [truth.sum("column"), truth.sum("row")]
observed = truth + rng.normal(0, 0.1, truth.shape)
mean, sigma = observed.values.ravel(), np.full((15, 15), 0.01)
np.fill_diagonal(sigma, 0.1 * np.arange(1, 16))
covariance = xr.DataArray(sigma.reshape(3, 5, 3, 5), dims=[*CELLS, "row_2", "column_2"])
delta = xrake.rake(observed, margins, covariance=covariance)


def gaussian():
    samples = rng.multivariate_normal(mean, sigma, count, method="cholesky")
    return samples[(samples > 0).all(axis=1)]


def lognormal():
    logs = np.log1p(sigma / np.outer(mean, mean))
    return np.exp(rng.multivariate_normal(np.log(mean) - logs.diagonal() / 2, logs, count, method="cholesky"))


def split(draws, size):
    """Up to 100 disjoint runs of `size` draws."""
    runs = min(draws.sizes["draw"] // size, 100)
    values = draws.transpose("draw", *CELLS).values[: runs * size]
    return xr.DataArray(values.reshape(runs, size, 3, 5), dims=["run", "draw", *CELLS])


def error(estimate, reference):
    """The root mean square relative error over cells and runs, in percent."""
    return {name: 100 * float(np.sqrt(((estimate[name] / reference[name] - 1) ** 2).mean()))
            for name in ("raked", "variance")}  # fmt: skip


rows, dropped = {}, {}
for sample in (gaussian, lognormal):
    name, draws = sample.__name__, xr.DataArray(sample().reshape(-1, 3, 5), dims=["draw", *CELLS])
    dropped[name] = 1 - draws.sizes["draw"] / count
    reference = draws.rake(margins, draws="draw", uncertainty="monte_carlo", return_covariance=False)
    for size in 10 ** np.arange(2, round(np.log10(count))):
        runs, raked = split(draws, size), split(reference.raked_draws, size)
        each = [margin.expand_dims(run=runs.sizes["run"]) for margin in margins]
        estimates = {
            "Monte Carlo": {"raked": raked.mean("draw"), "variance": raked.var("draw", ddof=1)},
            "delta, same samples": runs.rake(each, draws="draw", return_covariance=False),
            "delta, stated covariance": delta,
        }
        rows |= {(name, method, size): error(found, reference) for method, found in estimates.items()}
    ratio = delta["variance"] / reference["variance"]
    print(f"{name}: {dropped[name]:.1%} of {count:,} samples dropped; "
          f"delta variance / reference {ratio.min():.2f} to {ratio.max():.2f}")  # fmt: skip

errors = pd.DataFrame(rows).T.rename_axis(["samples", "method", "size"]).sort_index()
show("Error against Monte Carlo on all the samples, %", errors.unstack("size"))

figure, axes = panels(2, 2, height=2.7, sharex=True, sharey="row")
for line, (quantity, word) in zip(axes, {"raked": "mean", "variance": "variance"}.items(), strict=True):
    for ax, name in zip(line, dropped, strict=True):
        errors.loc[name, quantity].unstack("method").plot(ax=ax, loglog=True, marker="o", legend=False)
        ax.set(title=f"{name}, {dropped[name]:.0%} dropped", xlabel="samples", ylabel=f"error of {word} [%]")
axes[0, 0].legend()
save(figure, options, "synthetic")
