"""How often do 95% limits cover the mean of a small Poisson count, under each way to give its uncertainty?

Each simulation has 20 counties with the same mean, and rakes them to their exact total. It is left out if all are 0.
"""

import numpy as np
import pandas as pd
import xarray as xr
from common import arguments, show

import xrake

options = arguments(__doc__)
simulations, draws = (20, 50) if options.small else (500, 1000)
rng = np.random.default_rng(0)
COUNTIES = 20
LIMITS = {"batch": "simulation", "confidence": 0.95, "return_covariance": False}

coverage = {}
for mean in (0.5, 1, 2, 5, 20):
    counts = xr.DataArray(rng.poisson(mean, (simulations, COUNTIES)), dims=["simulation", "county"])
    counts = counts[counts.any("county")]
    total = COUNTIES * float(mean)
    gamma = xr.DataArray(rng.gamma(counts + 0.5, size=(draws, *counts.shape)), dims=["draw", *counts.dims])
    results = {
        "variance=counts": xrake.rake(counts, total, variance=counts, **LIMITS),
        "counts + 0.5, as value and variance": xrake.rake(
            counts + 0.5, total, variance=counts + 0.5, **LIMITS
        ),
        "gamma draws, by Monte Carlo": xrake.rake(
            gamma, total, draws="draw", uncertainty="monte_carlo", **LIMITS
        ),
    }
    for way, result in results.items():
        coverage[way, mean] = 100 * float(
            ((result.raked_lower <= mean) & (mean <= result.raked_upper)).mean()
        )

show("Coverage in %, by the mean", pd.Series(coverage).unstack())
