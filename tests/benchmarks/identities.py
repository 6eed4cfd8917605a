"""Identities, beside NumPy that is written for each."""

import numpy as np
import xarray as xr

import xrake
from tests.benchmarks.measure import Row, peak, timed, worst

NAMES = ["rain", "evaporation", "runoff", "storage"]


def water(rows=360, months=120):
    """Four variables on a world grid, each with an error of its own in each cell and month."""
    rng = np.random.default_rng(0)
    coords = {
        "time": xr.date_range("2001", periods=months, freq="MS"),
        "lat": np.arange(rows),
        "lon": np.arange(2 * rows),
    }
    shape = [len(labels) for labels in coords.values()]
    means = zip(NAMES, (80, 45, 30, 300), strict=True)
    data = xr.Dataset(
        {name: (list(coords), mean * (0.5 + rng.random(shape, "f4"))) for name, mean in means}, coords
    )
    return data, (0.1 * data) ** 2


def closed(data, variance):
    closes = xrake.Margin(0, of=lambda d: d.rain - d.evaporation - d.runoff - d.storage.diff("time"))
    return data.rake(NAMES, closes, loss="quadratic", variance=variance, weights="inverse_variance")


def plain_water(data, variance):
    """In each cell M V M' is tridiagonal. Its factor gives the multipliers, and the band of its inverse K."""
    p, e, r, s = (data[name].values.astype(float) for name in NAMES)
    vp, ve, vr, vs = (variance[name].values.astype(float) for name in NAMES)
    gaps = (p - e - r)[1:] - np.diff(s, axis=0)
    pivots = (vp + ve + vr + vs)[1:] + vs[:-1]
    below = np.zeros(pivots.shape)
    for t in range(1, len(gaps)):
        below[t - 1] = -vs[t] / pivots[t - 1]
        pivots[t] += below[t - 1] * vs[t]
        gaps[t] -= below[t - 1] * gaps[t - 1]
    # These have a row of zeros at each end.
    force, inverse, beside = np.zeros((3, len(p) + 1, *p.shape[1:]))
    for t in reversed(range(len(gaps))):
        force[t + 1] = gaps[t] / pivots[t] - below[t] * force[t + 2]
        beside[t + 1] = -below[t] * inverse[t + 2]
        inverse[t + 1] = 1 / pivots[t] - below[t] * beside[t + 1]
    raked = [p - vp * force[:-1], e + ve * force[:-1], r + vr * force[:-1], s - vs * np.diff(force, axis=0)]
    variances = [v - v * v * inverse[:-1] for v in (vp, ve, vr)]
    return raked, [*variances, vs - vs * vs * (inverse[:-1] + inverse[1:] - 2 * beside[:-1])]


def water_budget():
    data, variance = water()
    plain, (raked, variances) = timed(lambda: plain_water(data, variance))
    expected = raked[-1][:, ::9].copy(), variances[-1][:, ::9].copy()
    del raked, variances
    for chunks in (None, {"lat": 10}):

        def call(chunks=chunks):
            given = (data, variance) if chunks is None else (data.chunk(chunks), variance.chunk(chunks))
            return closed(*given)[
                [f"{name}_{kind}" for name in NAMES for kind in ("raked", "variance")]
            ].compute()

        seconds, result = timed(call)
        for found, wanted in zip((result.storage_raked, result.storage_variance), expected, strict=True):
            assert worst(found[:, ::9], wanted) < 1e-8
        del result
        workload = "a water budget at 0.5 degrees for 120 months, with variances" + ", chunked" * bool(chunks)
        yield Row(
            workload, seconds, None, f"{seconds / plain:.1f} times NumPy", "2 times", seconds <= 2 * plain
        )


def plain_balance(flows):
    """Osborne's scaling, x = y d / d', with half steps for all the accounts at once."""
    between = flows - np.diag(flows.diagonal())
    factors = np.ones(len(flows))
    while True:
        paid, received = factors * (between @ (1 / factors)), (factors @ between) / factors
        if np.abs(paid / received - 1).max() < 1e-10:
            return flows * factors[:, None] / factors
        factors *= np.sqrt(received / paid)


def accounts(count=1000):
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 1, (2, count))
    names = np.arange(1, count + 1)
    return xr.DataArray(
        rng.lognormal(0, 2, (count, count)) * np.outer(*sizes), {"payer": names, "payee": names}
    )


def balanced(flows):
    return flows.rake(xrake.Margin(0, of=lambda x: x.sum("payer") - x.sum("payee").rename(payer="payee")))


def balanced_matrix():
    flows = accounts()
    plain, expected = timed(lambda: plain_balance(flows.values))
    seconds, result = timed(lambda: balanced(flows))
    assert worst(result.raked, expected) < 1e-8
    memory = peak(lambda: balanced(flows))
    against = f"{seconds / plain:.1f} times plain scaling; {memory * 1e6 / flows.nbytes:.0f} times the input's memory"
    yield Row(
        "a balanced matrix of 1,000 accounts", seconds, memory, against, "2 times", seconds <= 2 * plain
    )


SUITES = (water_budget, balanced_matrix)
