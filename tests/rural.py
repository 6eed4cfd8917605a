"""Seeded tables of deaths as rural counties bring them: zeros, suppressed cells and tiny numbers together.

    python -m tests.rural FIRST COUNT

The judge takes variances from central differences of the raked values, and rakes each table again in other units.
"""

import sys
import warnings
from types import SimpleNamespace

import numpy as np
import xarray as xr

import xrake

DIMS = ["cause", "race", "county"]
STATE = {"county": 0}
LOSSES = ["entropic", "chi2", "gras", "logistic", "quadratic", "above zero", xrake.Power(0.5)]
UNCERTAINTIES = ["variance", "draws", "covariance", "inverse_variance", "monte_carlo"]
STEP = 1e-3
"""The step of a central difference, in standard deviations."""


def expected_deaths(count, mean, rng, shape=(3, 5)):
    """Deaths by cause, race and county, of which a few counties and races have most."""
    causes, races = shape
    cells = rng.lognormal(0, 1, (causes, 1, 1)) * rng.dirichlet(np.linspace(0.3, 4, races), count).T
    cells *= rng.lognormal(0, 1.5, count)
    return cells * mean / cells.mean()


def with_totals(values):
    for axis in range(3):
        values = np.concatenate([values.sum(axis, keepdims=True), values], axis)
    return values


def table(cells, rng, suppressed=0.0):
    """Noisy cells and aggregates, under the exact state totals by cause. A share of the cells is `suppressed`."""
    exact = with_totals(cells) * 1.0
    values = exact * rng.lognormal(0, 0.1, exact.shape)
    values[..., 0] = np.nan
    values[:, 0, 0] = exact[:, 0, 0]
    values[1:, 1:, 1:][rng.random(cells.shape) < suppressed] = np.nan
    return xr.DataArray(values, {dim: np.arange(size) for dim, size in zip(DIMS, values.shape, strict=True)})


def counts(count, seed=0, zeros=True):
    """Poisson counts with one cell in twenty suppressed, or with `zeros` off a full table of the same counties."""
    rng = np.random.default_rng(seed)
    cells = expected_deaths(count, 20, rng)
    return table(rng.poisson(cells), rng, 0.05) if zeros else table(cells, rng)


def variance_of(data):
    return ((0.1 * data) ** 2).where(data.county > 0, 0)


def generate(seed):
    rng = np.random.default_rng(seed)
    case = SimpleNamespace(seed=seed, loss=LOSSES[seed % 7], uncertainty=UNCERTAINTIES[seed // 7 % 5])
    case.kind = str(rng.choice(["zeros", "tiny", "gamma", "uneven"]))
    count = int(rng.integers(3, 9))
    means = expected_deaths(count, 10 ** rng.uniform(-0.5, 1.3), rng, shape=(2, 3))
    cells = rng.poisson(means) * 1.0
    if case.kind == "tiny":
        cells[cells == 0] = 1e-12
    elif case.kind == "gamma":
        cells = rng.gamma(means)
        # The variance of a smaller number would underflow, and so say that it is exact.
        cells[(cells < 1e-100) & (case.uncertainty == "inverse_variance")] = 1e-100
    elif case.kind == "uneven":
        cells *= 10 ** rng.uniform(-8, 6, count)
    cells[:, -1, 0] += max(cells.max(), 1)
    case.data = table(cells, rng, rng.choice([0, 0.05, 0.15]))
    deviations = np.sqrt(variance_of(case.data).fillna(0).values)

    # The inputs' covariance is the sum of the squares of the sources, which have the axes (source, *DIMS).
    if case.uncertainty in ("variance", "inverse_variance"):
        units = np.eye(deviations.size).reshape(-1, *deviations.shape)
        case.sources = (units * deviations)[deviations.ravel() > 0]
    else:
        normal = rng.normal(size=(5, *deviations.shape)).clip(-2, 2)
        case.sources = (normal - normal.mean(axis=0)) * deviations / 2
    case.unit = 10 ** rng.uniform(-9, 9)
    return case


def keywords(case, unit=1.0):
    """All but the uncertainty."""
    found = {"hard": STATE, "aggregate": dict.fromkeys(DIMS, 0), "loss": case.loss}
    if case.loss == "above zero":
        found |= {"loss": "quadratic", "lower": 0}
    elif case.loss == "logistic":
        found |= {"lower": 0, "upper": xr.full_like(case.data, 20 * unit * float(case.data.max()))}
    return found


def rake(case, unit=1.0):
    data = case.data * unit
    sources = case.sources * unit
    given = keywords(case, unit)
    if case.uncertainty in ("variance", "inverse_variance"):
        given["variance"] = variance_of(data)
        given |= {"weights": "inverse_variance"} if case.uncertainty == "inverse_variance" else {}
    elif case.uncertainty == "covariance":
        twins = {f"{dim}_2": data[dim].values for dim in DIMS}
        coords = {dim: data[dim].values for dim in DIMS} | twins
        given["covariance"] = xr.DataArray(np.tensordot(sources, sources, (0, 0)), coords)
    else:
        data = data + xr.DataArray(2 * sources, dims=["draw", *DIMS])
        given |= {
            "draws": "draw",
            "uncertainty": "monte_carlo" if case.uncertainty == "monte_carlo" else "delta",
        }
    return data.rake(**given, return_covariance=True)


def moves(case):
    """The move of the raked values for each source, and whether it is the same on both sides."""
    given = keywords(case) | {"tol": 1e-12}
    sources = xr.DataArray(case.sources, dims=["source", *DIMS])
    if case.uncertainty == "monte_carlo":
        each = (case.data + 2 * sources).rake(**given, batch="source").raked.transpose("source", *DIMS).values
        return (each - each.mean(axis=0)) / 2, True
    if case.uncertainty == "inverse_variance":
        y = case.data
        curvature = xr.ones_like(y) if given["loss"] == "quadratic" else y
        curvature = y * (1 - y / given["upper"]) if case.loss == "logistic" else curvature
        given["weights"] = (curvature / variance_of(y)).fillna(np.inf).where(y.notnull(), 1)
    steps = xr.DataArray([-STEP, 0, STEP], dims="step")
    raked = (case.data + steps * sources).rake(**given, batch=["step", "source"]).raked
    down, middle, up = raked.transpose("step", "source", *DIMS).values
    bend = np.nan_to_num(np.abs(up + down - 2 * middle))
    return (up - down) / (2 * STEP), bool(
        (bend <= 0.05 * np.nan_to_num(np.abs(up - down)) + 1e-9 * sizes(case)).all()
    )


def sizes(case):
    """What an error is measured against: the size of its county, or under a loss that has no scale the state's."""
    of_counties = case.data.max(["cause", "race"]).fillna(0).values
    has_a_scale = keywords(case)["loss"] != "quadratic" or case.uncertainty == "inverse_variance"
    return np.where((of_counties > 0) & has_a_scale, of_counties, of_counties.max())


def faults(case):
    """Say what is wrong with the result."""
    result = rake(case)
    size = sizes(case)
    raked, errors = (result[name].transpose(*DIMS).values for name in ("raked", "standard_error"))
    if not np.allclose(raked[:, 0, 0], case.data[:, 0, 0], 1e-9, 0):
        yield "a hard total is missed"
    if (np.isnan(errors) != np.isnan(raked)).any():
        yield "a standard error is NaN"
    covariance = result.covariance.transpose(*DIMS, ...).values.reshape(raked.size, -1)
    if not np.allclose(np.diag(covariance), errors.ravel() ** 2, 1e-9, 0, equal_nan=True):
        yield "the covariance has other variances"

    other = rake(case, case.unit)
    for name, ours in (("raked", raked), ("standard_error", errors)):
        if not np.allclose(other[name].transpose(*DIMS) / case.unit, ours, 1e-5, 1e-7 * size, equal_nan=True):
            yield f"{name} depends on the unit"

    expected, is_smooth = moves(case)
    if is_smooth:
        if not np.allclose(errors, np.sqrt((expected**2).sum(axis=0)), 1e-4, 1e-6 * size, equal_nan=True):
            yield "a standard error is not that of the differences"
        flat = expected.reshape(len(expected), -1)
        scale = np.nan_to_num(errors + 1e-2 * size).ravel()
        if not np.allclose(covariance, flat.T @ flat, 0, 1e-3 * np.outer(scale, scale), equal_nan=True):
            yield "a covariance is not that of the differences"


def judge(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xrake.RakeWarning)
        try:
            return list(faults(case))
        except xrake.RakeError as error:
            return [f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"]


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    wrong = 0
    for seed in range(first, first + count):
        case = generate(seed)
        if found := judge(case):
            wrong += 1
            print(seed, case.kind, case.loss, case.uncertainty, found, flush=True)
    print(f"{count - wrong} of {count} are right")
