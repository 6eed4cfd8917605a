"""Supplement 3.1: two rates raked to their known sum, with and without inverse-variance weights.

Both true rates are 0.1. Each is the mean of ten binomial surveys; those of cause 2 have noise on the logit
of their probability. The 500 simulations are one batch.
"""

import numpy as np
import pandas as pd
import xarray as xr
from common import arguments, panels, save, show
from scipy.special import expit, logit

import xrake

options = arguments(__doc__)
simulations, rng, TRUTH = 100 if options.small else 500, np.random.default_rng(0), 0.1

people = rng.integers(100, 200, (simulations, 10, 2), endpoint=True)
chance = expit(logit(TRUTH) + rng.normal(0, [0, 0.5], people.shape))
surveys = xr.DataArray(
    rng.binomial(people, chance) / people, {"cause": [1, 2]}, ["simulation", "survey", "cause"]
)
observed, variance = surveys.mean("survey"), surveys.var("survey", ddof=1) / 10
total = xr.DataArray(np.full(simulations, 2 * TRUTH), dims="simulation")

estimates = pd.DataFrame(
    {
        "observed": observed.to_series(),
        "equal weights": xrake.rake(observed, total).raked.to_series(),
        "1 / variance": xrake.rake(observed, total, weights=1 / variance).raked.to_series(),
    }
)
bias = (estimates - TRUTH).groupby("cause").mean()
rmse = np.sqrt(((estimates - TRUTH) ** 2).groupby("cause").mean())
show("Bias", bias)
show("Root mean square error", rmse)

figure, axes = panels(2, height=3, sharey=True)
for ax, (cause, part) in zip(axes, estimates.groupby("cause"), strict=True):
    part.plot.box(ax=ax, title=f"cause {cause}", ylabel="rate")
    ax.axhline(TRUTH, color="0.5", linewidth=0.8)
save(figure, options, "weights")
