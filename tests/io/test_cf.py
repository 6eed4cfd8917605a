"""netCDF as CF defines it. What is missing is checked against netCDF4's own reading."""

import os
import pickle
import warnings
from fractions import Fraction
from pathlib import Path

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xrake
from xrake.cli.main import main
from xrake.io.grids import validity

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
PACKED = {"scale_factor": np.float32(0.5), "add_offset": np.float32(100)}
UNSIGNED = {"_Unsigned": "true"}

# Each has a type, the values that are written to the first of five cells, and attributes.
STORED = {
    **{f"unwritten {code}": (code, [3, 4], {}) for code in "i2 u2 i4 u4 i8 u8 f4 f8".split()},
    "bytes have no default": ("u1", [1, 255, 2, 3, 4], {}),
    "range": ("f4", [1, -5, 2, 8, 9], {"valid_range": np.float32([0, 8])}),
    "range of bytes": ("i1", [1, -5, 2, 8, 9], {"valid_range": np.int8([0, 8])}),
    "minimum": ("i4", [1, -5, 2], {"valid_min": np.int32(0)}),
    "maximum": ("f8", [1, 50, 2], {"valid_max": 7.0}),
    "range and fill": ("i2", [1, -1, 70], {"_FillValue": np.int16(-1), "valid_max": np.int16(9)}),
    "several missing": ("i2", [1, 98, 99], {"missing_value": np.int16([98, 99])}),
    "missing and fill": ("f4", [1, -9], {"_FillValue": np.float32(-1), "missing_value": np.float32(-9)}),
    "missing and default": ("f4", [1, -9], {"missing_value": np.float32(-9)}),
    "packed": ("i2", [1, 2], PACKED),
    "packed by integers": ("i2", [1, 2], {"scale_factor": np.int16(10)}),
    "packed range": ("i2", [1, 2, 300], PACKED | {"valid_range": np.int16([0, 200])}),
    "packed range in floats": ("i2", [1, 2, 30001], PACKED | {"valid_range": [0.0, 30000.0]}),
    "unsigned range": ("i1", [1, -56, -2, 3, 4], UNSIGNED | {"valid_range": np.int8([0, -6])}),
    "unsigned missing": ("i1", [1, -56, -2, 3, 4], UNSIGNED | {"missing_value": np.int8(-2)}),
    "unsigned packed": ("i2", [1, -56], UNSIGNED | PACKED),
    "big-endian": (">i2", [1, 2, 300], {"valid_max": np.int16(200)}),
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(line, code=0):
    ended = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert ended.exit_code == code, ended.output
    return ended.output


def store(code, values, attrs):
    attrs = dict(attrs)
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("cell", 5)
        endian = "big" if code[0] == ">" else "native"
        fill = attrs.pop("_FillValue", None)
        variable = file.createVariable("v", code, ["cell"], fill_value=fill, endian=endian)
        variable[: len(values)] = values
        variable.setncatts(attrs)


def reference(path):
    with netCDF4.Dataset(path) as file:
        return file["v"][:].astype(float).filled(np.nan)


def no_computing(*_, **__):
    raise AssertionError("A lazy open computed something.")


@pytest.mark.parametrize("case", STORED)
def test_what_netcdf4_masks_is_missing(case):
    store(*STORED[case])
    expected = reference("in.nc")
    loaded = xrake.load("in.nc")
    assert_array_equal(loaded.v, expected)

    with dask.config.set(scheduler=no_computing):
        lazy = xrake.load("in.nc", chunks={"cell": 2})
    with lazy, pickle.loads(pickle.dumps(lazy)) as sent:
        assert lazy.v.chunks == ((2, 2, 1),)
        assert_array_equal(sent.v, expected)

    xrake.save(loaded, "again.nc")
    assert_array_equal(reference("again.nc"), expected)
    for flags in ("", "--chunks cell=2"):
        command(f"rake in.nc out.nc --margin {0.999 * np.nansum(expected)} --strict {flags}")
        assert_allclose(xrake.load("out.nc").raked, 0.999 * expected, 1e-6)


def test_a_margin_is_masked_too():
    store("f4", [2, 4, 6, 8, 999], {"valid_max": np.float32(100)})
    xr.DataArray(np.ones((5, 2)), dims=["cell", "kind"], name="v").to_netcdf("seed.nc")
    command("rake seed.nc out.nc --margin in.nc")
    assert_allclose(xrake.load("out.nc").raked[:, 0], [1, 2, 3, 4, 1])


@pytest.mark.parametrize("limits", [[100.0, 110], [100.25, 110.25]])
def test_a_range_in_unpacked_units(limits):
    store("i2", [2, 4, 6, 8, 90], PACKED | {"valid_range": np.float32(limits)})
    assert_array_equal(xrake.load("in.nc").v, [101, 102, 103, 104, np.nan])


def test_a_range_that_fits_both_units_is_doubted():
    store("i2", [2, 4, 6, 8, 300], {"scale_factor": 0.5, "valid_range": [0.0, 200]})
    with pytest.warns(xrake.RakeWarning, match="taken as packed"):
        assert_array_equal(xrake.load("in.nc").v, reference("in.nc"))


def test_integers_stay_integers_unless_they_are_too_many_to_inspect(monkeypatch):
    store("i4", [1, 2, 3, 4, 5], {"valid_min": np.int32(0)})
    with xrake.load("in.nc", chunks={}) as lazy:
        assert lazy.v.dtype == np.int32
    monkeypatch.setattr(validity, "_INSPECTED_VALUES", 4)
    assert xrake.load("in.nc").v.dtype == np.int32
    with xrake.load("in.nc", chunks={}) as lazy:
        assert lazy.v.dtype == float


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_saved_default_fill_is_a_number(is_lazy):
    dataset = xr.Dataset({"v": ("x", np.uint16([1, 65535]))})
    xrake.save(dataset.chunk() if is_lazy else dataset, "out.nc")
    xr.testing.assert_identical(xrake.load("out.nc"), dataset)


def test_a_saved_range_is_true():
    store("i2", [1, 2, 3, 4, 5], {"add_offset": 1e5, "valid_range": np.int16([0, 9])})
    xrake.save(xr.load_dataset("in.nc"), "out.nc")
    assert_array_equal(reference("out.nc"), reference("in.nc"))

    dataset = xr.Dataset({"v": ("x", [1.0, 2], {"valid_max": 5.0})})
    xrake.save(dataset, "out.nc")
    xr.testing.assert_identical(xrake.load("out.nc"), dataset)
    dataset.v[1] = 6
    with pytest.warns(xrake.RakeWarning, match="outside its valid range"):
        xrake.save(dataset, "out.nc")
    assert_array_equal(reference("out.nc"), [1, 6])


def test_labels_outside_their_range_stay():
    xr.Dataset(coords={"lon": ("lon", [10.0, 350], {"valid_range": [-180.0, 180]})}).to_netcdf("in.nc")
    assert_array_equal(xrake.load("in.nc").lon, [10, 350])


def test_unsigned_flags_name_a_mask():
    flags = {"flag_values": np.int8([1, -56]), "flag_meanings": "town field"}
    store("i1", [1, 1, -56, -56, -56], UNSIGNED | flags)
    xr.DataArray(np.ones(5), dims="cell", name="n").to_netcdf("seed.nc")
    Path("use.csv").write_text("use,n\ntown,8\nfield,6\n")
    command("rake seed.nc out.nc --by use=in.nc --margin use.csv")
    assert_allclose(xrake.load("out.nc").raked, [4, 4, 2, 2, 2])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("records", [0, 1, 2])
def test_a_file_cut_anywhere_is_refused(form, records):
    with netCDF4.Dataset("in.nc", "w", format=form) as file:
        file.title = "odd"
        file.createDimension("t", None)
        file.createDimension("x", 3)
        file.createVariable("fixed", "f8", ["x"])[:] = 1
        for number in range(records):
            file.createVariable(f"r{number}", "i2", ["t", "x"])[:] = np.ones((4, 3))
    assert all((variable == 1).all() for variable in xrake.load("in.nc").values())

    whole = Path("in.nc").read_bytes()
    padding = 2 if records == 2 else 0
    for size in np.linspace(4, len(whole) - padding - 1, 12).astype(int):
        Path("cut.nc").write_bytes(whole[:size])
        with pytest.raises(xrake.InputError, match="cut short"):
            xrake.load("cut.nc")


@pytest.mark.parametrize("size", [512, 4096])
def test_a_user_block(size):
    store("f8", [1, 2], {})
    Path("block.nc").write_bytes(b"#" * size + Path("in.nc").read_bytes())
    assert_array_equal(xrake.load("block.nc").v, reference("in.nc"))


def test_groups():
    xr.Dataset(coords={"x": [5, 6]}).to_netcdf("in.nc")
    xr.Dataset({"v": ("x", [1.0, 3])}).to_netcdf("in.nc", "a", group="day/land")
    assert xrake.load("in.nc").v.sel(x=6) == 3

    xr.Dataset({"v": ("x", [3.0, 1])}).to_netcdf("in.nc", "a", group="night")
    with pytest.raises(xrake.InputError, match="group='/day/land'"):
        xrake.load("in.nc")
    assert xrake.load("in.nc", group="/night").v.sel(x=6) == 1
    assert "--var /day/land/v" in command("rake in.nc out.nc --margin 8", 2)
    command("rake in.nc out.nc --var /night/v --margin in.nc:day/land/v")
    assert_allclose(xrake.load("out.nc").raked, [1, 3])

    xr.Dataset({"top": 1.0}).to_netcdf("in.nc", "a")
    with pytest.warns(xrake.RakeWarning, match="Only the root"):
        xrake.load("in.nc")
    assert list(xrake.load("in.nc", group="/")) == ["top"]


def test_gathered_times_and_text_on_bare_dims():
    days = pd.date_range("2010", periods=2)
    variables = {"v": ("wet", [7.0, 8]), "seen": ("wet", days), "site": ("wet", ["p", "q"])}
    xr.Dataset(variables, {"wet": ("wet", [1, 5], {"compress": "y x"})}).to_netcdf("in.nc")
    with netCDF4.Dataset("in.nc", "a") as file:
        file.createDimension("y", 2)
        file.createDimension("x", 3)
    loaded = xrake.load("in.nc")
    assert not loaded.coords
    assert (loaded.v.data[1, 2], loaded.seen[1, 2], loaded.site[1, 2]) == (8, days[1], "q")
    assert loaded.seen.count() == loaded.site.count() == 2

    with netCDF4.Dataset("in.nc", "a") as file:
        file["wet"][1] = 6
    with pytest.raises(xrake.InputError, match="from 0 to 5"):
        xrake.load("in.nc")


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "years since 1990-01-01"},
        {"units": "days since sowing"},
        {"units": "days since 1990-01-01", "calendar": "martian"},
    ],
)
def test_times_that_give_no_dates_stay_numbers(attrs):
    variables = {"v": ("t", [1.0, 3]), "edges": (("t", "side"), [[0.0, 2], [2, 4]])}
    xr.Dataset(variables, {"t": ("t", [1.0, 3], attrs | {"bounds": "edges"})}).to_netcdf("in.nc")
    assert command("rake in.nc out.nc --margin 8").count("plain numbers") == 1
    with netCDF4.Dataset("out.nc") as file:
        assert (file["t"].units, file["t"][:].tolist()) == (attrs["units"], [1, 3])
        assert "plain numbers" in file.warnings


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2021-10-31", periods=4, freq="h", tz="Europe/Paris"),
        pd.date_range("2021-10-31 00:00+05:30", periods=4),
        pd.period_range("2020Q1", periods=4, freq="Q-NOV"),
        pd.period_range("2020-01", periods=4, freq="M"),
        pd.Index([4, 3, 2, 1], dtype="Int64"),
        pd.Index(list("abcd"), dtype="string"),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_pandas_labels_come_back(labels):
    xrake.save(xr.DataArray(np.ones(4), {"k": labels}).to_dataset(name="v"), "out.nc")
    assert list(map(str, xrake.load("out.nc").indexes["k"])) == list(map(str, labels))


def test_one_period_comes_back():
    months = xr.Dataset(coords={"time": pd.period_range("2020-01", periods=2, freq="M")})
    xrake.save(months.isel(time=1), "out.nc")
    assert xrake.load("out.nc").time.item() == pd.Period("2020-02")


def test_a_time_that_was_never_written_stays_missing():
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("time", 2)
        file.createVariable("time", "i4", ["time"])[0] = 5
        file["time"].units = "days since 2000-01-01"
    xrake.save(xrake.load("in.nc"), "out.nc")
    assert xrake.load("out.nc").time.isnull().values.tolist() == [False, True]


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "boolean"])
def test_nulls_are_saved_as_nan(dtype):
    xrake.save(pd.DataFrame({"v": pd.array([1, None], dtype)}).to_xarray(), "out.nc")
    assert_array_equal(reference("out.nc"), [1, np.nan])


@pytest.mark.parametrize("key", ["NAME", "a/b", "", " lead"])
def test_an_attribute_that_cannot_be_saved(key):
    ds = xr.DataArray([1.0, 2], dims="x", attrs={key: "?"}).rake(4.0)
    with pytest.raises(xrake.InputError) as caught:
        xrake.save(ds, "out.nc")
    exec(str(caught.value).partition("remove it: ")[2], {"ds": ds})
    xrake.save(ds, "out.nc")


@pytest.mark.parametrize("dim", [0, ("a", "b"), "kg/ha", "-x"])
def test_a_dim_that_cannot_be_saved(dim):
    ds = xr.Dataset({"v": xr.Variable([dim], [1.0, 2])})
    with pytest.raises(xrake.InputError) as caught:
        xrake.save(ds, "out.nc")
    advice = str(caught.value).partition("Use ")[2].removesuffix(", or write CSV.")
    xrake.save(eval(advice, {"ds": ds}), "out.nc")


@pytest.mark.parametrize(
    "variable",
    [
        xr.Variable("x", [1j]),
        xr.Variable("x", np.float16([1])),
        xr.Variable("x", np.zeros(0, object)),
        xr.Variable("x", np.zeros(1, "i4,f4")),
        xr.Variable("x", [1.0], {"_Netcdf4Dimid": 1, "_NCProperties": "?"}),
        xr.Variable("x", [1.0], {"big": 2**70, "third": Fraction(1, 3), 7: np.float16(1)}),
        xr.Variable("x", pd.date_range("2000", periods=1), {"units": "days"}),
    ],
)
def test_odd_variables_are_saved_or_refused(variable):
    try:
        xrake.save(xr.Dataset({"v": variable}), "out.nc")
    except xrake.InputError:
        assert not os.listdir()
    else:
        assert_array_equal(xrake.load("out.nc").v, variable)


def test_the_longest_name_of_a_file():
    name = "ü" * 126 + ".nc"
    xrake.save(xr.Dataset({"v": 1.0}), name)
    assert os.listdir() == [name]


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs the list of open files")
@pytest.mark.parametrize("flags", ["", "--chunks cell=2"])
def test_no_input_is_open_when_it_is_replaced(flags, monkeypatch):
    store("f8", [1, 2], {})
    replace = os.replace

    def replace_if_closed(part, target):
        assert target not in [handle.resolve() for handle in Path("/proc/self/fd").iterdir()]
        replace(part, target)

    monkeypatch.setattr(os, "replace", replace_if_closed)
    command(f"rake in.nc in.nc --margin 6 {flags}")
    assert xrake.load("in.nc").raked[1] == pytest.approx(4)


@pytest.fixture
def model():
    """A field on hybrid levels, which has every kind of companion."""
    references = {"grid_mapping": "utm: x wgs: lon", "cell_measures": "area: size volume: volcello"}
    return xr.Dataset(
        {
            "v": (("time", "lev", "x"), np.ones((1, 2, 2)), references),
            "utm": ((), 0, {"grid_mapping_name": "transverse_mercator"}),
            "wgs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
            "size": ("x", [2.0, 2], {"grid_mapping": "utm"}),
            "seasons": (("time", "side"), [[0.0, 3650.5]]),
            "lev_edges": (
                ("lev", "side"),
                [[1, 0.8], [0.8, 0]],
                {"formula_terms": "sigma: lev_edges ps: ps"},
            ),
            "ps": (("time", "x"), [[1e5, 9e4]]),
        },
        {
            "time": ("time", [45], {"units": "days since 1990-01-01", "climatology": "seasons"}),
            "lev": ("lev", [0.9, 0.4], {"bounds": "lev_edges", "formula_terms": "sigma: lev ps: ps"}),
            "x": [1.0, 2],
            "lon": ("x", [7.0, 8]),
        },
        {"external_variables": "volcello"},
    )


@pytest.mark.parametrize("way", ["python", "encoding", "command", "chunks"])
def test_companions_survive(model, way):
    if way == "encoding":
        # xarray drops a reference to an external variable as it reads.
        model.v.attrs["cell_measures"] = "area: size"
    model.to_netcdf("in.nc")
    if way in ("command", "chunks"):
        command("rake in.nc out.nc --measure size --margin 16" + " --chunks x=1" * (way == "chunks"))
    else:
        source = xr.load_dataset("in.nc", decode_coords="all" if way == "encoding" else True)
        before = source.copy(deep=True)
        xrake.save(source.rake("v", 16.0, measure="size"), "out.nc")
        xr.testing.assert_identical(source, before)

    with netCDF4.Dataset("out.nc") as file:
        for name, variable in model.variables.items():
            saved = file["raked" if name == "v" else name]
            assert_array_equal(saved[:], 2 * variable if name == "v" else variable)
            for key in variable.attrs.keys() - {"units"}:
                assert saved.getncattr(key) == variable.attrs[key], (name, key)
        assert ("external_variables" in file.ncattrs()) == (way != "encoding")


def test_no_reference_dangles_or_names_a_variable_of_the_result(model):
    model = model.rename(size="residual").drop_vars(["wgs", "ps"]).drop_attrs(deep=False)
    model["v"].attrs = {"grid_mapping": "utm: x wgs: lon", "cell_measures": "area: residual"}
    model.lev.attrs = {"formula_terms": "sigma: lev ps: ps"}
    result = model.rake("v", 16.0, measure="residual")
    assert result.residual.ndim == 0
    assert result.raked.attrs["grid_mapping"] == "utm: x"
    assert "cell_measures" not in result.raked.attrs
    assert "formula_terms" not in result.lev.attrs


def test_bounds_made_in_memory_share_their_units_and_stay_out_of_a_table():
    edges = pd.date_range("2000", periods=3, freq="12h")
    variables = {"v": ("time", [1.0, 2]), "edges": (("time", "side"), np.c_[edges[:-1], edges[1:]])}
    result = xr.Dataset(variables, {"time": ("time", edges[:-1], {"bounds": "edges"})}).rake("v", 6.0)
    with warnings.catch_warnings(action="error"):
        xrake.save(result, "out.csv")
        xrake.save(result, "out.nc")
    xr.testing.assert_identical(xrake.load("out.nc"), result)
