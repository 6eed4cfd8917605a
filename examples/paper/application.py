"""Section 4: deaths in Delaware. Joint against stagewise raking, intervals, influence, and Monte Carlo.

The data are small already, so --small only makes coarser figures.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, panels, save, show

import xrake

options = arguments(__doc__, folder="holds the authors' observations.csv and margins.csv")
counties, state = (pd.read_csv(Path(options.folder) / name) for name in ("observations.csv", "margins.csv"))
state = state.rename(columns={"value_agg_over_race_county": "value"}).assign(race=1, county=0)
data = xrake.from_frame(pd.concat([counties, state]), ["cause", "race", "county", "samples"]).rename(
    value="deaths"
)
data = data.assign_coords(cause=data.cause.str.lstrip("_"))
population = data.upper.mean(["cause", "samples"]).drop_sel(county=0)
COUNTIES = {"county": population.county}
ENTRY = {"cause": "inj", "race": 5, "county": 302}  # injuries, in the largest race and county

problem = data.deaths.rake.problem(
    aggregate={"cause": "all", "race": 1, "county": 0}, hard={"county": 0}, draws="samples"
)


def rates(**settings):
    """Rake the counts, and express the counties' results for 1,000 people."""
    result, scale = problem.solve(return_covariance=False, **settings).sel(COUNTIES), 1000 / population
    for name, power in {"observed": 1, "raked": 1, "observed_variance": 2, "variance": 2}.items():
        result[name] = (result[name] * scale**power).drop_attrs().assign_attrs(long_name="deaths per 1,000")
    return result


joint, stagewise, sampled = rates(), rates(method="stagewise"), rates(uncertainty="monte_carlo")

moves = {}
figure, (left, right) = panels(2)
for (name, result), marker in zip({"joint": joint, "stagewise": stagewise}.items(), "o+", strict=True):
    result.rake.plot.scatter(ax=left, label=name, marker=marker, linewidths=1, s=25)
    moves[name] = 100 * abs(result.raked / result.observed - 1).to_series()
moves = pd.DataFrame(moves)
closer = int((moves.joint < moves.stagewise).sum())
show("Move from the observed value, %", moves.agg(["mean", "median", "max"]))
print(f"Joint raking is closer in {closer} of {len(moves)} entries")
left.legend()
right.scatter(moves.stagewise, moves.joint, s=14)
right.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
right.set(xlabel="stagewise move [%]", ylabel="joint move [%]")
save(figure, options, "delaware_stagewise")

figure, axes = panels(3, joint.sizes["cause"], height=1.8, sharex=True, sharey="row")
for (i, j), ax in np.ndenumerate(axes):
    part = joint.isel(cause=i, county=j)
    part.rake.plot.intervals(ax=ax)
    ax.set(title=f"{part.cause.item()}, county {part.county.item()}", ylabel="deaths per 1,000")
    ax.get_legend().set_visible((i, j) == (0, 1))
    ax.label_outer()
save(figure, options, "delaware_intervals")

influence = {"to": problem.sensitivity(to=ENTRY).sel(COUNTIES), "of": problem.sensitivity(of=ENTRY)}
for name, derivative in influence.items():
    show(derivative.long_name, derivative.to_series().sort_values(key=abs, ascending=False).head(5))
    grid = derivative.rake.plot.influence(col="county", x="race", y="cause", figsize=(11, 2.6))
    save(grid.fig, options, f"delaware_influence_{name}")

ratios = pd.DataFrame(
    {
        "standard error, raked / observed": np.sqrt(joint["variance"] / joint.observed_variance).to_series(),
        "mean, delta / Monte Carlo": (joint.raked / sampled.raked).to_series(),
        "variance, delta / Monte Carlo": (joint["variance"] / sampled["variance"]).to_series(),
    }
)
print(ratios.agg(["min", "median", "max"]).T.round(4).to_string())
print(f"The standard error falls in {(ratios.iloc[:, 0] < 1).sum()} of {len(ratios)} entries")
figure, axes = panels(2, height=3)
for ax, name in zip(axes, ratios.columns[1:], strict=True):
    ax.scatter(joint.raked.to_series(), ratios[name], s=14)
    ax.axhline(1, color="0.5", linewidth=0.8)
    ax.set(xscale="log", xlabel="raked deaths per 1,000", ylabel=name)
save(figure, options, "delaware_monte_carlo")
