"""How often do 95% intervals cover a known truth, by the delta method and by Monte Carlo?

The truth has 3 causes, 5 races and 3 counties, and its state totals are exact. In each simulation every
other entry is observed with unbiased lognormal noise, and has 100 draws with the same noise around what was
observed. The logs of the noise are independent, or have the correlation 0.5 within a county.
"""

import numpy as np
import pandas as pd
from common import arguments, panels, save

import xrake

options = arguments(__doc__)
simulations, draws = (30, 40) if options.small else (1000, 100)
rng, Z = np.random.default_rng(0), 1.96
CALL = {"aggregate": {"cause": 0, "race": 0, "county": 0}, "hard": {"county": 0}}
LIMITS = {"confidence": 0.95, "return_covariance": False}

table = xrake.tutorial.mortality(counties=3, draws=0)
truth = table.rake(**CALL).raked.where(table.notnull())
in_county = truth.county != 0
is_cell = (truth.cause != 0) & (truth.race != 0)


def perturb(values, noise, correlation, **new_dim):
    """Multiply the counties' entries by noise with the mean 1 and the standard deviation `noise`."""
    values = values.expand_dims(new_dim)
    own, shared = (a.copy(data=rng.standard_normal(a.shape)) for a in (values, values.sum(["cause", "race"])))
    normal, spread = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared, np.log1p(noise**2)
    return values * np.exp(np.sqrt(spread) * normal - spread / 2).where(in_county, 1)


def limits(result):
    return result.raked_lower, result.raked_upper


def intervals(sample):
    problem = sample.rake.problem(draws="draw", **CALL)
    delta = problem.solve(**LIMITS)
    ends = sample.quantile([0.025, 0.975], "draw", method="weibull", skipna=False)
    published = xrake.Interval(*ends.drop_vars("quantile"))
    return {
        "draws, delta": limits(delta),
        "draws, Monte Carlo": limits(problem.solve(uncertainty="monte_carlo", **LIMITS)),
        "Interval": limits(delta.observed.rake(variance=published, **CALL, **LIMITS)),
        "1.96 standard errors": (
            delta.raked - Z * delta.standard_error,
            delta.raked + Z * delta.standard_error,
        ),
    }


rows, worst = {}, 0
for correlation in (0, 0.5):
    for noise in (0.05, 0.2, 0.5):
        observed = perturb(truth, noise, correlation, simulation=simulations)
        for method, (low, high) in intervals(perturb(observed, noise, correlation, draw=draws)).items():
            for kind, chosen in {"cells": is_cell, "aggregates": ~is_cell}.items():
                covers = ((low <= truth) & (truth <= high)).where(chosen & in_county)
                share = 100 * covers.mean(truth.dims)
                rows[kind, method, correlation, noise] = share.mean().item()
                worst = max(worst, share.std().item() / np.sqrt(simulations))

coverage = pd.Series(rows).rename_axis(["entries", "method", "correlation", "noise"])
print(coverage.unstack(["correlation", "noise"]).round(1).to_string())
print(f"Coverage in %, over {simulations} simulations; no standard error exceeds {worst:.2f}")

figure, axes = panels(2, 2, height=2.7, sharex=True, sharey=True)
for ax, ((kind, correlation), part) in zip(axes.flat, coverage.groupby(level=[0, 2]), strict=True):
    part.droplevel([0, 2]).unstack("method").rename(index="{:.0%}".format).plot(
        ax=ax, marker="o", legend=False
    )
    ax.axhline(95, color="0.5", linewidth=0.8, zorder=0)
    ax.set(title=f"{kind}, correlation {correlation:g}", ylabel="coverage [%]")
axes[0, 0].legend(fontsize="small")
save(figure, options, "coverage")
