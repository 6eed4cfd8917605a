"""The paper's model, beside the solve step of the authors' package."""

import functools
import warnings

import numpy as np
import xarray as xr

import xrake
from tests import rural, workloads
from tests.benchmarks.environments import run_peer
from tests.benchmarks.measure import SCRATCH, Row, duration, peak, timed, worst

HARD = {"county": 0}

UNITS_OF_PEER = 570
"""The peer's solve step in the unit T, which makes a limit independent of the machine."""


def check(data, raked):
    """The conditions that make the answer the optimum, from NumPy alone; the axes are cause, race, county."""
    y, x = np.asarray(data), np.asarray(raked)
    cells = x[1:, 1:, 1:]
    assert worst(cells.sum((1, 2)), y[1:, 0, 0]) < 1e-9
    assert worst(cells.sum(0), x[0, 1:, 1:]) < 1e-12
    slope = np.log(x[..., 1:] / y[..., 1:])
    gradient = slope[1:, 1:] + slope[:1, 1:] + slope[1:, :1] + slope[:1, :1]
    assert np.ptp(gradient, axis=(1, 2)).max() < 1e-8


@functools.cache
def peer():
    """The seconds of `raking`'s solve step on 3,143 counties, and its cells."""
    files = [SCRATCH / name for name in ("counties.npy", "counties.pickle", "answer.npy")]
    np.save(files[0], workloads.counties(3143).values)
    return run_peer("raking", *files), np.load(files[2])


def limited(row, limit):
    """Give a row its target, which is in the unit T."""
    if limit is not None:
        seconds = limit * peer()[0] / UNITS_OF_PEER
        row.target, row.met = duration(seconds), row.seconds <= seconds
    return row


def row(name, call, verify, limit=None):
    """Time a call against a limit in the unit T."""
    seconds, result = timed(call)
    verify(result)
    return limited(Row(name, seconds, peak(call)), limit)


def plain(name, data, limit=None, **options):
    return row(name, lambda: data.rake(hard=HARD, **options), lambda found: check(data, found.raked), limit)


def national():
    data, (seconds, cells) = workloads.counties(3143), peer()
    off = worst(cells, data.rake(hard=HARD).raked[1:, 1:, 1:])
    against = f"its worst cell is {off:.0%} off"
    yield Row("`raking` 0.2.0, solve step, `counties(3143)`", seconds, None, against)
    found = plain("`counties(3143)`", data, 0.3)
    found.against = f"{seconds / found.seconds:,.0f} times faster"
    yield found
    turned = data.rename(cause="u", race="v", county="w").transpose("w", "u", "v")[::-1, ::-1, ::-1].copy()

    def verify(result):
        check(data, result.raked.transpose("u", "v", "w")[::-1, ::-1, ::-1])

    yield row("the same, renamed, transposed and reversed", lambda: turned.rake(hard={"w": 0}), verify, 1.482)
    yield plain("`counties(31430)`", workloads.counties(31430), 13.68)
    yield plain("`counties(3143, causes=20)`", workloads.counties(3143, causes=20), 13.68)


def small():
    yield plain("`counties(3)`", workloads.counties(3), 0.1425)
    values = np.array([workloads.counties(3, seed=seed).values for seed in range(10_000)])
    batch = workloads.counties(3).expand_dims(run=10_000).copy(data=values)

    def verify(result):
        for values, raked in zip(batch.values, result.raked.values, strict=True):
            check(values, raked)

    yield row("10,000 of them as one batch", lambda: batch.rake(hard=HARD), verify, 13.68)


def draw_scaling(path):
    """Time and peak memory against the number of counties."""
    from matplotlib import pyplot

    counts = [3, 10, 30, 100, 300, 1000, 3143, 10_000, 31_430, 100_000]
    calls = [functools.partial(workloads.counties(count).rake, hard=HARD) for count in counts]
    figure, axes = pyplot.subplots(1, 2, figsize=(8, 3), layout="constrained")
    axes[0].loglog(counts, [timed(call, 0.5)[0] for call in calls], "o-", label="xrake, whole call")
    axes[0].loglog(3143, peer()[0], "s", label="raking 0.2.0, solve step")
    axes[1].loglog(counts, [peak(call) for call in calls], "o-")
    for side, label in zip(axes, ("seconds", "peak memory [MB]"), strict=True):
        side.set(xlabel="counties", ylabel=label)
    axes[0].legend(loc="upper left", fontsize="small")
    figure.savefig(path, dpi=90)


def uncertain():
    data, draws = workloads.counties(3143), workloads.counties(3143, draws=100)
    variance, entry = (0.1 * data) ** 2, {"cause": 1, "race": 2, "county": 7}
    problem = data.rake.problem(hard=HARD)
    # One variance again, from a row of the Jacobian.
    expected = float((problem.sensitivity(of=entry) ** 2 * variance).sum())

    def exact(result):
        check(data, result.raked)
        assert worst(result["variance"].sel(entry), expected) < 1e-8

    def sampled(result):
        check(draws[37], result.raked_draws[37])

    def linearised(result):
        check(draws.mean("draw"), result.raked)
        slopes = draws.rake.problem(hard=HARD, draws="draw").sensitivity(of=entry)
        assert worst(result["variance"].sel(entry), (slopes * draws).sum(data.dims).var(ddof=1)) < 1e-8

    blocks = {"variance": variance, "return_covariance": ["cause", "race"]}
    carlo = {"draws": "draw", "uncertainty": "monte_carlo", "progress": False}
    yield row("`counties(3143)`, `variance`", lambda: data.rake(hard=HARD, variance=variance), exact, 3.42)
    yield row("the same, covariance blocks by county", lambda: data.rake(hard=HARD, **blocks), exact)
    yield row("the same, 100 draws, delta", lambda: draws.rake(hard=HARD, draws="draw"), linearised, 11.4)
    yield row("the same, 100 draws, Monte Carlo", lambda: draws.rake(hard=HARD, **carlo), sampled, 10)


def limits_and_estimates():
    data = workloads.counties(3143)
    variance = (0.1 * data) ** 2
    before, _ = timed(lambda: data.rake(hard=HARD, variance=variance))
    seconds, result = timed(lambda: data.rake(hard=HARD, variance=variance, confidence=0.95))
    assert (
        worst(result.raked_upper, result.raked * np.exp(1.959964 * result.standard_error / result.raked))
        < 1e-6
    )
    yield Row(
        "with limits",
        seconds,
        None,
        f"{seconds / before:.2f} times variances",
        "1.2",
        seconds <= 1.2 * before,
    )

    draws = xr.concat([workloads.counties(3143, draws=100, seed=age) for age in range(20)], "age")
    standard = xr.DataArray(np.linspace(2, 0, 20, endpoint=False) / 21, dims="age")

    def estimate():
        return draws.rake.problem(hard=HARD, draws="draw").estimate(standard, dim="age")

    before, result = timed(lambda: draws.rake(hard=HARD, draws="draw", progress=False))
    seconds, found = timed(estimate)
    assert worst(found.estimate, xr.dot(result.raked, standard)) < 1e-9
    # The ages are independent, but for the chance in 100 draws.
    assert abs((found.standard_error**2 / xr.dot(result["variance"], standard**2)).median() - 1) < 0.05
    against = f"{seconds / before:.2f} times the delta method"
    yield Row(
        "`estimate(dim='age')`, 20 ages", seconds, peak(estimate), against, "1.5", seconds <= 1.5 * before
    )


def rural_variance():
    """Exact variances on Poisson counts with zeros and suppressed cells, beside a full table of the same counties."""

    def measured(count, zeros):
        data = rural.counts(count, zeros=zeros)
        variance, entry = rural.variance_of(data), {"cause": 1, "race": 0, "county": 7}

        def call():
            return data.rake(hard=HARD, variance=variance, return_covariance=False)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xrake.RakeWarning)
            seconds, result = timed(call)
            slopes = data.rake.problem(hard=HARD).sensitivity(of=entry)
            assert worst(result["variance"].sel(entry), (slopes**2 * variance).sum()) < 1e-8
            return seconds, peak(call)

    full, sparse, larger = measured(3143, False), measured(3143, True), measured(31_430, True)
    times = sparse[0] / full[0]
    against = f"{times:.1f} times a full table ({duration(full[0])})"
    yield Row("3,143 rural counties, `variance`", *sparse, against, "5 times", times <= 5)
    times = larger[0] / sparse[0]
    yield Row("31,430 of them", *larger, f"{times:.1f} times as long", "15 times", times <= 15)


SUITES = [national, uncertain, limits_and_estimates, rural_variance, small]
