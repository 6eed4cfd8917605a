"""Rake a map of emissions to national totals, and draw it before and after.

Usage: python examples/emissions.py [OUT]
"""

import argparse

import matplotlib.pyplot as plt
from matplotlib.colors import LogNorm

import xrake

SECTOR = "transport"


def split_at_borders(island):
    """Rake each country's part of each cell. Return the flux of the parts, and of the cells."""
    measure = (island.area * island.share).assign_attrs(units=island.area.units)
    parts = island.flux.expand_dims(nation=island.nation).rake(island.totals, measure=measure).raked
    return parts, (parts * island.share).sum("nation", min_count=1).assign_attrs(parts.attrs)


def blend_at_borders(island):
    """Rake whole cells, each of which counts towards a country by its share."""
    return island.flux.rake(xrake.Margin(island.totals, coefficients=island.share), measure=island.area).raked


def factors(island, raked):
    """The least and the greatest factor in each country, as text."""
    factor = (raked / island.flux).where(island.share > 0).sel(sector=SECTOR)
    low, high = factor.min(["lat", "lon"]).values, factor.max(["lat", "lon"]).values
    return [f"{a:.3f} to {b:.3f}" for a, b in zip(low, high, strict=True)]


def draw(island, raked):
    before, after = island.flux.sel(sector=SECTOR), raked.sel(sector=SECTOR)
    flux = {"norm": LogNorm(0.2, 50), "cmap": "YlOrBr"}
    panels = {
        "Gridded estimate": (before, flux),
        "Raked to national totals": (after, flux),
        "Change": (100 * (after / before - 1), {"cmap": "RdBu_r", "vmin": -60, "vmax": 60}),
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    maps = []
    for ax, (title, (values, style)) in zip(axes, panels.items(), strict=True):
        maps.append(values.plot(ax=ax, add_colorbar=False, add_labels=False, **style))
        for share in island.share:
            ax.contour(island.lon, island.lat, share, [0.5], colors="0.25", linewidths=0.6)
        ax.set(title=title, aspect=1.2)
        ax.set_axis_off()
    for share in island.share:
        x, y = (float(island[dim].weighted(share).mean()) for dim in ("lon", "lat"))
        box = {"boxstyle": "round", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
        axes[2].text(x, y, share.nation.item(), ha="center", va="center", bbox=box)
    bar = {"location": "bottom", "aspect": 30, "pad": 0.02}
    label = f"{SECTOR} emissions [{island.flux.units}]"
    figure.colorbar(maps[0], ax=axes[:2], shrink=0.4, label=label, format="%g", **bar)
    figure.colorbar(maps[2], ax=axes[2], shrink=0.8, label="%", **bar)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", nargs="?", default="emissions.png")
    arguments = parser.parse_args()
    island = xrake.tutorial.emissions()

    # The simplest call gives each cell to one country, by the coordinate country(lat, lon).
    result = island.flux.rake(island.totals.rename(nation="country"), measure=island.area)
    print(result.rake.summary())

    parts, split = split_at_borders(island)
    blended = blend_at_borders(island)
    print(f"\n{SECTOR:16}{'split by share':18}coefficients=")
    for row in zip(island.nation.values, factors(island, parts), factors(island, blended), strict=True):
        print("{:16}{:18}{}".format(*row))

    draw(island, split).savefig(arguments.out, dpi=100)
    print(f"Wrote {arguments.out}")
