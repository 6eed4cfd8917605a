import numpy as np
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests.reference import label


def thin(array, fill=0.0):
    return array.copy(data=sparse.COO.from_numpy(array.values, fill_value=fill))


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_like_dense(seed, margins, fill):
    seed[0, 1] = fill
    found = thin(seed, fill).rake(margins, variance=thin(seed / 10, fill))
    expected = seed.rake(margins, variance=seed / 10)
    assert isinstance(found.raked.data, sparse.COO)
    for name in ("raked", "variance"):
        assert_allclose(found[name].data.todense(), expected[name], 1e-9, 1e-12)
    assert found.rake.summary().moved[0]["labels"] == expected.rake.summary().moved[0]["labels"]


def test_spread_adds_cells(seed, margins):
    seed[0] = 0
    seed.coords["kind"] = ("column", ["u", "v", "v"])
    grouped = xr.DataArray([[4.0, 8], [5, 13]], {"row": seed.row, "kind": ["u", "v"]})
    inside = label([[30, 9, 11, 10], [12, 0, 0, 0], [18, 4, 5, 6]])
    for data, totals in ((seed, margins), (seed, grouped), (inside, None)):
        found = thin(data).rake(totals, unreachable="spread").raked.data.todense()
        assert_allclose(found, data.rake(totals, unreachable="spread").raked, 1e-9)


def test_a_vast_table_stays_sparse():
    rng, size = np.random.default_rng(0), 10**6
    coords = rng.integers(0, 60, (2, 900)) * 16_000
    flows = xr.DataArray(
        sparse.COO(coords, rng.lognormal(0, 1, 900), (size, size)), dims=["origin", "destination"]
    )
    truth = flows.data.data * rng.lognormal(0, 0.3, flows.data.nnz)
    sums = [np.bincount(at, truth, size) for at in flows.data.coords]
    raked = flows.rake([xr.DataArray(s, dims=d) for s, d in zip(sums, flows.dims, strict=True)]).raked.data
    for at, wanted in zip(raked.coords, sums, strict=True):
        assert_allclose(np.bincount(at, raked.data, size), wanted, 1e-9)


def test_bounds_that_exclude_the_absent_zeros(seed, margins):
    with pytest.raises(xrake.InputError, match="absent cells"):
        thin(seed.where(seed != 2, 0)).rake(margins, lower=0.1)


def test_coefficients_with_one_stored_value():
    data = xr.DataArray([1.0, 2, 3], dims="i")
    coefficients = data.copy(data=sparse.COO.from_numpy(np.array([0.0, 2, 0])))
    assert_allclose(data.rake(xrake.Margin(5.0, coefficients=coefficients)).raked, [1, 2.5, 3])


@pytest.mark.parametrize("measure", [None, "by row", "dense", "sparse", "sparse, as the data"])
@pytest.mark.parametrize("has_coefficients", [False, True])
def test_the_zeros_that_are_not_stored_count_toward_a_mean(measure, has_coefficients):
    dense = xr.DataArray([[0.0, 2, 4], [1, 0, 0], [3, 3, 0]], {"row": list("abc"), "column": list("xyz")})
    sizes = dense.copy(data=np.arange(1.0, 10).reshape(3, 3))
    sizes = {
        None: 1 + 0 * dense,
        "by row": sizes.sum("column"),
        "sparse, as the data": sizes * (dense > 0),
    }.get(measure, sizes)
    coefficients = dense.copy(data=[[1.0, 2, 3]] * 3) if has_coefficients else None
    means = xr.DataArray([3.0, 5, 7], {"column": dense.column})

    def made_sparse(array):
        return array.copy(data=sparse.COO.from_numpy(array.values))

    given = None if measure is None else made_sparse(sizes) if measure.startswith("sparse") else sizes
    margin = xrake.Margin(means, how="mean", coefficients=coefficients)
    raked = made_sparse(dense).rake(margin, measure=given).raked.as_numpy()
    assert_allclose(raked.weighted(sizes).mean("row"), means)
