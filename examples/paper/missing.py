"""Supplement 3.3: four treatments of missing data, on tables of 3 causes, 5 races and 4 counties.

The three cells of the smallest race in one county are taken away. Each treatment is compared with raking
the complete table. Each of the tutorial's draws is one table; tables and treatments are batch dims.
"""

import numpy as np
import pandas as pd
import xarray as xr
from common import arguments, panels, save, show

import xrake

options = arguments(__doc__)
deaths = xrake.tutorial.mortality(counties=4, draws=10 if options.small else 200).rename(draw="table")
CALL = {"aggregate": {"cause": 0, "race": 0, "county": 0}, "hard": {"county": 0}}
CELLS = {dim: slice(1, None) for dim in CALL["aggregate"]}

group = (deaths.race == 5) & (deaths.county == 3)
lost = group & (deaths.cause != 0)
without = deaths.where(~group)
treatments = xr.Dataset(
    {
        "zeros": without.where(~lost, 0),
        "missing, no aggregate": without,
        "missing, with aggregate": deaths.where(~lost),
        "mean, weight 0.001": without.where(~lost, without.sel(CELLS).mean(list(CELLS))),
    }
).to_dataarray("treatment")
weights = xr.where(lost & (treatments.treatment == "mean, weight 0.001"), 0.001, 1.0)

complete = deaths.rake(**CALL).raked.sel(CELLS)
raked = treatments.rake(weights=weights, **CALL).raked.sel(CELLS)
lost, gap = lost.sel(CELLS), 100 * abs(raked / complete - 1)
within = ["table", *CELLS]
effects = pd.DataFrame(
    {
        "other cells, median %": gap.where(~lost).median(within).to_series(),
        "other cells, most %": gap.where(~lost).max(within).to_series(),
        "lost cells, median %": gap.where(lost).median(within).to_series(),
        "tables with a negative, %": 100 * (raked < 0).any(list(CELLS)).mean("table").to_series(),
    }
)
show("Distance from the raked complete table", effects)

figure, axes = panels(4, height=2.9, sharex=True, sharey=True)
for ax, name in zip(axes, effects.index, strict=True):
    for label, chosen in {"other cells": ~lost, "lost cells": lost}.items():
        x, y = (a.where(chosen).isel(table=slice(20)) for a in (complete, raked.sel(treatment=name)))
        ax.scatter(np.ravel(x), np.ravel(y.transpose(*x.dims)), s=6, linewidths=0, label=label)
    ax.set(title=name, xscale="log", yscale="symlog", xlabel="raked, complete table")
axes[0].set(ylabel="raked, after treatment")
axes[0].legend()
save(figure, options, "missing")
