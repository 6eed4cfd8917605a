"""Totals in other units."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from xarray.groupers import TimeResampler

import xrake
from tests.cf.grids import SPHERE, world

DAY = 86400


def flux(times=None, units="kg m-2 s-1"):
    ones = xr.ones_like(world(3, 4))
    return (ones if times is None else ones.expand_dims(time=times)).assign_attrs(units=units)


def total(value, units, **options):
    return xrake.Margin(value, units=units, **options)


@pytest.mark.parametrize(
    ("units", "kilograms"),
    [
        ("Mt/yr", 1e9),
        ("kt yr-1", 1e6),
        ("Tg CO2/yr", 1e9),
        ("t per year", 1e3),
        ("1e3 kg a-1", 1e3),
        ("Gg/a", 1e6),
    ],
)
def test_with_no_times_a_year_is_julian(units, kilograms):
    result = flux().rake(total(5.0, units), measure="area", convert_units=True)
    assert_allclose(result.raked, 5 * kilograms / (365.25 * DAY * SPHERE), 1e-12)
    assert result.raked.units == "kg m-2 s-1"
    assert result.fitted_margin0.units == "kg s-1"


@pytest.mark.parametrize(("calendar", "days"), [("standard", [366, 365]), ("360_day", [360, 360])])
@pytest.mark.parametrize("by", ["time.year", "resampler"])
def test_a_yearly_total_per_year_is_the_amount_in_that_year(calendar, days, by):
    data = flux(xr.date_range("2000", periods=24, freq="MS", calendar=calendar))
    if by == "resampler":
        totals, by = xr.DataArray([2.0, 3], {"time": data.time.values[::12]}), {"time": TimeResampler("YS")}
    else:
        totals = xr.DataArray([2.0, 3], {"year": [2000, 2001]})
    expected = np.repeat(np.array([2e9, 3e9]) / days / DAY / SPHERE, 12)
    result = data.rake(total(totals, "Mt/yr", by=by), measure=["area", "duration"], convert_units=True)
    assert_allclose(result.raked[:, 0, 0], expected, 1e-12)
    with pytest.raises(xrake.InputError, match=r"time.*'duration' in measure"):
        data.rake(total(totals, "Mt/yr", by=by), measure="area", convert_units=True)


def test_a_total_for_each_step_per_that_step():
    data = flux(xr.date_range("2000", periods=2, freq="YS"))
    totals = xr.DataArray([3.0, 2], {"time": data.time.values[::-1]}, attrs={"units": "Mt/yr"})
    raked = data.rake(totals, measure="area", convert_units=True).raked
    assert_allclose(raked[:, 0, 0], np.array([2e9 / 366, 3e9 / 365]) / DAY / SPHERE, 1e-12)


def test_monthly_rain_as_a_mean_rate():
    rain = xr.DataArray(np.ones(60), {"time": pd.date_range("2000", periods=60)}, attrs={"units": "mm/day"})
    months = pd.Series([62.0, 87], pd.period_range("2000-01", periods=2, freq="M", name="time"))
    raked = rain.rake(total(months, "mm/month", how="mean"), convert_units=True).raked
    assert_allclose(raked, [2] * 31 + [3] * 29)
    assert_allclose(rain.rake(total(months / 10, "cm"), measure="duration", convert_units=True).raked, raked)


def test_temperatures_and_their_variance_and_bounds():
    air = (280 * flux()).assign_attrs(units="K")
    result = air.rake(total(50.0, "degF", how="mean", variance=81.0), loss="additive", convert_units=True)
    assert_allclose(result.raked, 283.15, 1e-12)
    assert_allclose(result["variance"], 25)
    bounded = air.rake(total(None, "degC", how="mean", upper=0.0), loss="additive", convert_units=True)
    assert_allclose(bounded.raked, 273.15)


def test_counted_things_cancel():
    people = flux(units="people km-2").rake(total(1e9, "people"), measure="area", convert_units=True)
    assert_allclose(people.raked, 1e15 / SPHERE)


@pytest.mark.parametrize(
    ("ours", "theirs", "measure", "words"),
    [
        ("kg m-2 s-1", "Mt/yr", None, "area"),
        ("kg m-2 s-1", "Mt", "area", "dimension time is missing"),
        ("kg m-2", "m3", "area", "mass"),
        ("kg C m-2", "Mt CO2", "area", "one weighs CO2 and the other C"),
        ("people m-2", "thousand goats", "area", "'goat'"),
        ("kg m-2", None, "area", "units of margin"),
        ("kg m-2", "kg", xr.DataArray(np.ones(4), flux().lon.coords), "units of measure"),
        ("kg m-2", "kg ((", "area", "cannot be read"),
    ],
)
def test_what_cannot_be_converted_is_named(ours, theirs, measure, words):
    with pytest.raises(xrake.InputError, match=words):
        flux(units=ours).rake(total(1.0, theirs), measure=measure, convert_units=True)


def test_quantities_always_convert():
    units = pint.UnitRegistry()
    data = xr.DataArray(units.Quantity([1.0, 3], "kg"), dims="part")
    result = data.rake(units.Quantity(0.008, "t"), upper=units.Quantity(5000, "g"))
    assert_allclose(result.raked, [3, 5])
    assert result.raked.units == "kg"


def test_units_that_no_measure_could_bring_together_are_doubted():
    data = (1e-9 * flux()).assign_attrs(units="kg m-2 s-1")
    area = xr.full_like(data, 1e10).drop_attrs()
    megatonnes = total(120 * 365 * DAY / 1e9, "Mt/yr")
    with pytest.warns(xrake.RakeWarning, match="turns kg into Mt"):
        data.rake(megatonnes, measure=area)
    assert_allclose(data.rake(megatonnes, measure=area * 365 * DAY / 1e9).raked, data)


def test_equal_units_in_other_words_and_inherited_degrees_are_not_doubted():
    data = flux(units="W m-2")
    assert data.rake(total(1.0, "J s-1"), measure="area").doubts == 0
    data.lat.attrs["units"] = "degrees_north"
    assert data.rake(total(1.0, "W"), measure=np.cos(np.deg2rad(data.lat))).doubts == 0


@pytest.mark.parametrize(
    "units", ["deg C", "degrees C", "degree_C", "degrees_Celsius", "Celsius", "degC", "°C"]
)
def test_spellings_of_celsius(units):
    air = flux(units="deg K").rake(total(10.0, units, how="mean"), loss="additive", convert_units=True)
    assert_allclose(air.raked, 283.15)


@pytest.mark.parametrize(
    ("ours", "theirs", "factor"),
    [
        ("kg/yr", "Gt/Year", 1e12),
        ("kg", "10^3 t", 1e6),
        ("kg N2O-N", "Tg N2O-N", 1e9),
        ("ppm", "ppb", 1e-3),
        ("ton", "Mton", 1e6),
        ("kg", "metric tons", 1e3),
        ("kg", "short_ton", 907.18474),
    ],
)
def test_other_spellings(ours, theirs, factor):
    assert_allclose(flux(units=ours).rake(total(12.0, theirs), convert_units=True).raked, factor)


@pytest.mark.parametrize("units", ["ton", "Mton CO2", "ktons", "mt"])
def test_a_ton_is_not_guessed(units):
    with pytest.raises(xrake.InputError, match="different masses"):
        flux(units="kg").rake(total(1.0, units), convert_units=True)


def test_monthly_amounts_add_up_to_a_year():
    rain = flux(xr.date_range("2001", periods=12, freq="MS"), "mm/month")[:, 0, 0]
    yearly = total({2001: 2.4}, "cm/yr", by={"year": "time.year"})
    assert_allclose(rain.rake(yearly, convert_units=True).raked, 2)
    with pytest.warns(xrake.RakeWarning, match="drop 'duration'"):
        rain.rake(yearly, measure="duration", convert_units=True)


def test_a_climatology_per_month_follows_the_months_length():
    rain = flux(xr.date_range("2001", "2002-12-31"), "mm/day")[:, 0, 0]
    means = total({1: 62.0, 2: 56.0}, "mm/month", how="mean", by={"month": "time.month"})
    assert_allclose(rain.rake(means, convert_units=True).raked, 1 + (rain.time.dt.month < 3))


def test_a_rate_beside_a_duration_is_told_to_drop_it():
    data = flux(xr.date_range("2001", periods=3))
    with pytest.raises(xrake.InputError, match="Drop 'duration'"):
        data.rake(total(1.0, "kg/s"), measure=["area", "duration"], convert_units=True)
