"""A global grid of 0.1 degrees, raked to coarser grids and to countries whose borders split its cells."""

import numpy as np
import sparse
import xarray as xr

import xrake
from tests import workloads
from tests.benchmarks.measure import Row, duration, peak, timed, worst
from tests.cf.grids import regridded_means, world

MAP = ["lat", "lon"]
MOST = 2


def coarser():
    fine = world(1800, 3600)
    sums = 30 * world(360, 720, seed=1)

    def by_hand():
        factors = sums.values / fine.coarsen(lat=5, lon=5).sum().values
        return fine * factors.repeat(5, axis=0).repeat(5, axis=1)

    def call():
        return fine.rake(xrake.Margin(sums, overlap=MAP)).raked

    (seconds, ours), (peer_seconds, theirs) = timed(call), timed(by_hand)
    assert worst(ours, theirs) < 1e-12
    against = (
        f"{seconds / peer_seconds:.2f} of xarray's coarsen, divide and repeat ({duration(peer_seconds)})"
    )
    yield Row(
        "0.1 degrees to sums at 0.5", seconds, peak(call), against, f"{MOST}", seconds <= MOST * peer_seconds
    )

    like = world(145, 192, west=0)
    means = regridded_means(fine * world(1800, 3600, seed=2), -180, like, 0)

    def across():
        return fine.rake(xrake.Margin(means, overlap=MAP, how="mean"), measure="area").raked

    seconds, ours = timed(across)
    assert worst(regridded_means(ours, -180, like, 0), means) < 1e-9
    yield Row("0.1 degrees to means on 145 x 192 cells that do not nest", seconds, peak(across))


def split_countries(country):
    """Shares in which each cell at a country's northern or eastern edge gives 0.3 of itself to its neighbour."""
    own = country.values - 1
    other = np.roll(own, -1, axis=1)
    other = np.where(other == own, np.roll(own, -1, axis=0), other)
    is_border = other != own
    cells = np.indices(own.shape).reshape(2, -1)
    coords = np.hstack(
        [np.vstack([own.ravel(), cells]), np.vstack([other[is_border], *np.nonzero(is_border)])]
    )
    shares = np.append(np.where(is_border, 0.7, 1.0), np.full(is_border.sum(), 0.3))
    labels = {"country": np.arange(1, 201), "lat": country.lat.values, "lon": country.lon.values}
    return xr.DataArray(sparse.COO(coords, shares, (200, *own.shape)), labels), own, other


def borders():
    data, totals = workloads.grid()
    shares, own, other = split_countries(data.country)
    whole = data.drop_vars("country")

    def unsplit():
        return data.rake(totals).raked

    def call():
        return whole.rake(xrake.Margin(totals, coefficients=shares, split=True)).raked

    (seconds, raked), (plain_seconds, _) = timed(call), timed(unsplit)
    for layer, given, found in zip(data.values, totals.values, raked.values, strict=True):
        factors = given / (
            0.7 * np.bincount(own.ravel(), layer.ravel()) + 0.3 * np.bincount(other.ravel(), layer.ravel())
        )
        assert worst(found, layer * (0.7 * factors[own] + 0.3 * factors[other])) < 1e-11
    megabytes = peak(call)
    ratios = seconds / plain_seconds, megabytes / peak(unsplit)
    against = (
        f"{ratios[0]:.2f} of the unsplit time ({duration(plain_seconds)}), {ratios[1]:.2f} of its memory"
    )
    yield Row(
        "`grid()`, with 200 countries' borders split",
        seconds,
        megabytes,
        against,
        f"{MOST}, {MOST}",
        max(ratios) <= MOST,
    )


SUITES = [coarser, borders]
