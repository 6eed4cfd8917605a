"""Supplement 3.2: three losses on 4 x 5 tables whose totals ask for a third of the observed values.

A batch of random tables is raked with the weights y**2, and with the 1 / y**2 that the paper states.
The figure shows the first 5 tables.
"""

import numpy as np
import pandas as pd
import xarray as xr
from common import arguments, panels, save, show

import xrake

options = arguments(__doc__)
tables = 20 if options.small else 500
observed = xr.DataArray(
    np.random.default_rng(0).uniform(2, 4, (tables, 4, 5)), dims=["table", "row", "column"]
)
margins = [xr.ones_like(observed).sum(dim) for dim in ("row", "column")]
LOSSES = {"chi2": {}, "entropic": {}, "logistic": {"lower": 0.5, "upper": 4}}

rows = {}
figure, axes = panels(2, sharey=True)
for ax, (name, weights) in zip(axes, {"y^2": observed**2, "1 / y^2": observed**-2}.items(), strict=True):
    for loss, bounds in LOSSES.items():
        result = xrake.rake(observed, margins, weights=weights, loss=loss, **bounds)
        least = result.raked.min(["row", "column"]).values
        rows[name, loss] = {
            "least": least.min(),
            "greatest": result.raked.max().item(),
            "tables below 0, %": 100 * (least < 0).mean(),
            "tables below 0.5, %": 100 * (least < 0.5).mean(),
        }
        result.isel(table=slice(5)).rake.plot.scatter(ax=ax, label=loss, s=12)
    for level in (0, 0.5):
        ax.axhline(level, color="0.5", linewidth=0.8, linestyle=":")
    ax.set(title=f"weights {name}")
axes[0].legend(loc="upper left")
ranges = pd.DataFrame(rows).T.rename_axis(["weights", "loss"])
show(f"Raked values of {tables} tables", ranges)
save(figure, options, "losses")
