import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake

HARD = {"county": 0}


def round_trip(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    return xr.load_dataset(tmp_path / "result.nc")


def test_round_trip_and_attributes(tmp_path):
    data = xrake.tutorial.mortality(counties=3, draws=10)
    data.attrs = {
        "units": "kg m-2",
        "standard_name": "mass",
        "valid_max": 1e6,
        "odd": None,
        "flag": True,
        "map": {},
    }
    result = data.rake(hard=HARD, draws="draw")
    xr.testing.assert_identical(round_trip(result, tmp_path), result)
    assert result.attrs["xrake_format"] == 1
    assert (result.raked.units, result["variance"].units, result.covariance.units) == (
        "kg m-2",
        "kg2 m-4",
        "kg2 m-4",
    )
    assert result.standard_error.standard_name == "mass standard_error"
    assert "valid_max" not in result.raked.attrs
    assert "covariance" not in result.raked.ancillary_variables
    assert_allclose(result.observed_variance, data.var("draw", ddof=1, skipna=False))


def test_packed_input_is_not_packed_again(tmp_path):
    data = xr.DataArray([1.0, 2, 1], {"part": ["a", "b", "c"]}, name="v")
    data.to_netcdf(
        tmp_path / "in.nc", encoding={"v": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}}
    )
    packed = xr.load_dataarray(tmp_path / "in.nc").reindex(part=["a", "b", "c", "total"], fill_value=1600)
    back = round_trip(packed.rake(aggregate={"part": "total"}), tmp_path)
    assert back.raked.to_series().to_dict() == pytest.approx({"a": 400, "b": 800, "c": 400, "total": 1600})
    assert back.observed[-1] == 1600


def test_three_kinds_of_uncertainty_agree():
    data = xrake.tutorial.mortality(counties=2, draws=200)
    twins = data.rename({dim: f"{dim}_2" for dim in data.dims[1:]})
    covariance = xr.cov(data, twins, "draw")
    by_draws = data.rake(hard=HARD, draws="draw")
    by_matrix = data.mean("draw").rake(hard=HARD, covariance=covariance)
    assert_allclose(by_matrix.covariance, by_draws.covariance, 1e-7, 1e-8)
    own = (data.cause == twins.cause_2) & (data.race == twins.race_2) & (data.county == twins.county_2)
    diagonal = data.mean("draw").rake(hard=HARD, covariance=covariance.where(own, 0))
    by_variance = data.mean("draw").rake(hard=HARD, variance=data.var("draw", ddof=1, skipna=False))
    assert_allclose(diagonal.covariance, by_variance.covariance, 1e-7, 1e-8)


def test_exact_total_has_no_variance(deaths):
    result = deaths.rake(hard=HARD, variance=deaths.where(deaths.county != 0))
    assert (result["variance"].sel(county=0, race=0) == 0).all()


def test_large_covariance_is_left_out_with_a_note():
    data = xrake.tutorial.mortality(counties=200, draws=5)
    result = data.rake(hard=HARD, draws="draw")
    assert "covariance" not in result
    assert "return_covariance=['cause', 'race']" in result.attrs["covariance_note"]


@pytest.mark.parametrize("dims", [["cause", "race"], "county", ["year", "cause"]])
@pytest.mark.parametrize("source", ["draws", "variance"])
def test_covariance_blocks_are_parts_of_the_whole(dims, source):
    data = xr.concat([xrake.tutorial.mortality(2, 10, seed) for seed in (0, 1)], "year")
    data, options = (data, {"draws": "draw"}) if source == "draws" else (data.mean("draw"), {"variance": 1.0})
    every = ["year", "cause", "race", "county"]
    whole = data.rake(hard=HARD, return_covariance=every, **options).covariance
    blocks = data.rake(hard=HARD, return_covariance=dims, **options).covariance
    same = {f"{dim}_2": xr.Variable(dim, np.arange(data.sizes[dim])) for dim in every if dim not in dims}
    assert_allclose(blocks, whole.isel(same).transpose(*blocks.dims), 1e-8, 1e-9)


def test_missing_time_in_a_coordinate(seed, margins, tmp_path):
    seed.coords["opened"] = ("row", np.array(["2000", "NaT"], "M8[ns]"))
    seed.opened.encoding = {"dtype": "i4", "units": "days since 1990-01-01", "_FillValue": -1}
    seed.rake(margins).to_netcdf(tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc").opened.equals(seed.opened)


@pytest.mark.parametrize("units", ["Mt CO2 yr-1", "deaths per year"])
def test_squared_words(table, units):
    assert table.assign_attrs(units=units).rake(variance=1.0)["variance"].units == f"({units})^2"
