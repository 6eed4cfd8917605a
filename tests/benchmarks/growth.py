"""Every option at two sizes, ten times apart, on full data and on data with zeros and gaps."""

import warnings

import numpy as np
import xarray as xr

import xrake
from tests.benchmarks.measure import Row, peak, timed
from xrake import Margin

NEARLY_LINEAR = 25
"""Ten times the data may take so many times the time and the memory."""


def calls(places, is_full):
    """Places in regions of twenty, by twelve months. Give the data, and each call's margins and keywords."""
    rng = np.random.default_rng(0)
    coords = {"place": 1 + np.arange(places), "month": 1 + np.arange(12)}
    data = xr.DataArray(rng.lognormal(3, 0.7, (places, 12)), coords)
    data = data.assign_coords(region=data.place // 20, home=data.place // 3)
    truth = data * rng.lognormal(0.05, 0.05, data.shape)
    if not is_full:
        kind = rng.random(data.shape)
        data, truth = (own.where(kind > 0.05, 0).where(kind < 0.95) for own in (data, truth))
    by_place, by_region = truth.sum("month"), truth.groupby("region").sum()
    both = [by_place, by_region]
    variance = (0.1 * data) ** 2
    size = data.place.copy(data=rng.uniform(1, 2, places))
    one_gap = (data.month == data.place % 12 + 1) & (data.place % 20 < 3)
    edges = xr.DataArray(
        by_place.coarsen(place=5).sum()[1:-1].values, {"place": 9.4 + 5 * np.arange(places // 5 - 2)}
    )
    draws = data * xr.DataArray(rng.lognormal(0, 0.05, 10), dims="draw")
    return {
        "two margins": (data, both, {}),
        "weights": (data, both, {"weights": size}),
        "bounds": (
            data,
            both,
            {"lower": 0.9 * data, "upper": 1.18 * data + truth.where(truth > 1.18 * data, 0)},
        ),
        "logistic": (data, both, {"loss": "logistic", "lower": 0, "upper": 5000}),
        "soft totals": (data, [by_place, Margin(1.1 * by_region, weights=1.0)], {}),
        "caps": (data, [by_place, Margin(None, upper=1.02 * by_region)], {}),
        "means": (data, Margin(truth.mean("place"), how="mean"), {"measure": size}),
        "shares": (data, [by_place, Margin(100 * truth.sum("place") / truth.sum(), how="share")], {}),
        "overlap": (data, Margin(edges, overlap="place"), {}),
        "impute": (data.where(~one_gap), both, {"missing": one_gap}),
        "guess": (data.where(data.month > 2), by_place, {"guess": 5.0}),
        "variance": (data, both, {"variance": variance}),
        "inverse variance": (
            data,
            both,
            {"variance": variance, "weights": "inverse_variance", "confidence": 0.9},
        ),
        "draws": (draws, both, {"draws": "draw"}),
        "Monte Carlo": (draws, both, {"draws": "draw", "uncertainty": "monte_carlo"}),
        "inverse covariance": (
            draws,
            both,
            {"draws": "draw", "loss": "quadratic", "weights": "inverse_covariance"},
        ),
        "smooth": (data, both, {"smooth": "month"}),
        "same": (
            data,
            [truth.groupby("region").sum().sum("month"), truth.sum("place")],
            {"same": "home", "loss": "chi2"},
        ),
        "same, in households": households(10 * places),
        "integers": (data, [by_place.round()], {"integers": True}),
        "ipf": (data, both, {"method": "ipf"}),
        "identity": (data, [by_place, Margin(truth.diff("month").groupby("region").sum(), of=_steps)], {}),
    }


def households(people):
    """Tie households of any size, so that a few count in many more totals than the rest."""
    rng = np.random.default_rng(0)
    homes = np.sort(rng.integers(0, people // 3, people))
    groups = {
        name: ("person", rng.integers(0, top, people)) for name, top in {"a": 8, "b": 2, "c": 29}.items()
    }
    weights = xr.DataArray(rng.uniform(1, 3, people)[homes], groups | {"home": ("person", homes)}, "person")
    truth = weights * rng.uniform(0.8, 1.3, people)[homes]
    return weights, [truth.groupby(name).sum() for name in groups], {"same": "home"}


def _steps(x):
    return x.diff("month").groupby("region").sum()


def _cost(data, margins, options):
    def call():
        with warnings.catch_warnings(action="ignore", category=xrake.RakeWarning):
            return data.rake(margins, return_covariance=False, errors="flag", **options)

    seconds, result = timed(call, budget=0.1)
    return np.array([seconds, peak(call)]), int(result.solver_status.max())


def growth(places=2000):
    for is_full in (True, False):
        small, large = calls(places, is_full), calls(10 * places, is_full)
        for name in small:
            (before, _), (after, status) = _cost(*small[name]), _cost(*large[name])
            time, memory = after / before
            against = (
                f"{time:.1f} times the time and {memory:.1f} times the memory of a tenth"
                + ", refused" * status
            )
            is_met = max(time, memory) < NEARLY_LINEAR
            yield Row(
                name + ", with zeros and gaps" * (not is_full), *after, against, "linear growth", is_met
            )


SUITES = [growth]
