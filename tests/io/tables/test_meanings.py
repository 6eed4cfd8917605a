"""Labels and columns that mean something: periods, numbered draws, names beside codes, units, dashes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from xarray.groupers import TimeResampler

import xrake

YEARLY = "year,v\n2018,440\n2019,560\n2020,520\n"
SPELLINGS = {"{}-Q{}": 4, "Q{1} {0}": 4, "{}M{:02}": 12, "{0} {2}": 12}


def spelled(pattern):
    months = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()
    return [
        pattern.format(year, step + 1, months[step])
        for year in (2018, 2019, 2020)
        for step in range(SPELLINGS[pattern])
    ]


def denton(count, totals):
    """The smoothest series with these sums, from the normal equations."""
    steps, sums = np.diff(np.eye(count), axis=0), np.kron(np.eye(len(totals)), np.ones(count // len(totals)))
    system = np.block([[steps.T @ steps, sums.T], [sums, np.zeros((len(totals),) * 2)]])
    return np.linalg.solve(system, np.r_[np.zeros(count), totals])[:count]


@pytest.mark.parametrize("pattern", SPELLINGS)
@pytest.mark.parametrize("grouping", ["--period time=year", "--by time.year"])
def test_periods_as_offices_spell_them(rake, pattern, grouping):
    labels = spelled(pattern)
    table = "time,v\n" + "".join(f"{label},{400 / SPELLINGS[pattern]}\n" for label in labels[::-1])
    rows = rake(table, f"--dims time --margin m.csv {grouping} --smooth time --strict", m=YEARLY).rows
    assert_allclose(rows.set_index("time").raked[labels].astype(float), denton(len(labels), [440, 560, 520]))


@pytest.mark.parametrize(
    "years", [[2018, 2019, 2020], ["X2018", "X2019", "X2020"], pd.date_range("2018", periods=3, freq="YS")]
)
def test_periods_in_python(years):
    data = xr.DataArray(np.full(12, 100.0), {"time": spelled("Q{1} {0}")}).sortby("time")
    totals = xr.DataArray([440.0, 560, 520], {"time": years})
    result = data.rake(xrake.Margin(totals, by={"time": TimeResampler("YS")}), variance=1.0)
    assert_allclose(result.raked.sel(time=spelled("Q{1} {0}")), np.repeat([110, 140, 130], 4))
    assert result.time_2.values.tolist() == data.time.values.tolist()


def test_other_spellings_of_one_period_match():
    data = xr.DataArray([1.0, 1], {"year": ["Y_2019", "Y_2020"]})
    assert_allclose(data.rake(xr.DataArray([3.0, 2], {"year": [2020, 2019]})).raked, [2, 3])
    days = xr.DataArray(np.ones(181), {"time": pd.date_range("2021", periods=181)})
    assert_allclose(
        days.rake(xr.DataArray([182.0, 90], {"time": ["2021-Q2", "2021-Q1"]})).raked[[0, -1]], [1, 2]
    )


def test_a_total_among_periods(rake):
    xr.DataArray(np.ones(59), {"time": pd.date_range("2001", periods=59)}, name="v").to_netcdf("in.nc")
    ended = rake(
        None,
        "--margin m.csv --period time=month",
        source="in.nc",
        m="time,v\n2001-01,62\n2001-02,28\nTotal,90\n",
    )
    assert ended.raked(time="2001-01-05") == 2


@pytest.mark.parametrize("labels", [["0-4", "5-9", "10-14", "15-19"], ["low", "middle", "high", "extreme"]])
def test_smoothing_follows_the_file(rake, labels):
    table = pd.DataFrame({"age": labels, "band": list("xxyy"), "n": 100}).to_csv(index=False)
    rows = rake(
        table, "--dims age --var n --margin m.csv --smooth age --keep", m="band,n\nx,200\ny,280\n"
    ).rows
    assert_allclose(rows.raked.astype(float), denton(4, [200, 280]))


def test_other_columns_beside_numbered_draws_describe_the_rows(rake):
    table = "county,population,V1,V2\na,1000,0.01,0.02\nb,3000,0.03,0.02\n"
    flags = "--dims county,draw --wide draw --margin m.csv --how mean --measure population --replace --strict"
    rows = rake(table, flags, m="draw,rate\n2,0.03\n1,0.05\n").rows
    assert_allclose(rows.iloc[:, 1:].astype(float), [[1000, 0.02, 0.03], [3000, 0.06, 0.03]])
    assert xrake.read_table("in.csv", ["county", "draw"], wide="draw").population.dims == ("county",)


def test_a_name_beside_its_code_is_no_dim(rake):
    people = "id,name,population\n1,Ash County,1000\n2,Elm County,500\n"
    ended = rake(
        "id,name,val\n1,Ash,0.01\n2,Elm,0.02\n",
        "--dims id --var val --margin 30 --measure m.csv --strict",
        m=people,
    )
    assert ended.raked(id=2) == 0.03


def test_a_column_for_each_species_holds_totals(rake):
    xr.Dataset({"co2": ("zone", [1.0, 2]), "ch4": ("zone", [1.0, 1])}, {"zone": ["a", "b"]}).to_netcdf(
        "in.nc"
    )
    totals = "zone,year,co2,ch4\na,2019,6.5,4.5\nb,2019,1.5,2.5\na,2020,9.5,8.5\nb,2020,3.5,5.5\n"
    rake(
        None,
        "--var co2,ch4 --margin m.csv,select=year=2019 --replace",
        source="in.nc",
        out="out.nc",
        m=totals,
    )
    assert_allclose(xrake.load("out.nc").ch4, [4.5, 2.5])


@pytest.mark.parametrize("multiplier, code", [(3, 0), (6, 2)])
def test_multipliers_that_differ_between_files(rake, multiplier, code):
    header = "DATAFLOW,AREA,SEX,VALUE,UNIT_MULT\n"
    table = f"{header}LFS,AA,F,45,3\nLFS,AA,M,55,3\n"
    flags = "--dims AREA,SEX --var VALUE --margin m.csv --strict"
    assert ("UNIT_MULT" in rake(table, flags, code, m=f"{header}POP,AA,_T,110,{multiplier}\n").err) == bool(
        code
    )
    assert rake(table, f"{flags} --text UNIT_MULT").raked(SEX="F") == 49.5


def test_a_column_of_units_is_used_or_doubted(rake):
    xr.DataArray(
        [[400.0, 600], [10, 30]],
        {"gas": ["ch4", "n2o"], "site": ["a", "b"]},
        name="mass",
        attrs={"units": "kt"},
    ).to_netcdf("in.nc")
    totals = "gas,Unit,mass\nch4,Mt,2\nn2o,kt,80\n"
    assert "'Mt', 'kt'" in rake(None, "--margin m.csv,units=Mt --convert-units", source="in.nc", m=totals).err
    ended = rake(None, "--margin m.csv,units=Unit --convert-units --strict", source="in.nc")
    assert_allclose(ended.rows.raked.astype(float), [800, 1200, 20, 60])


@pytest.mark.parametrize("row, way_out", [("Carbon,-,-", "--zero-values -"), ("Carbon,,", "--missing mask")])
def test_a_dash_or_an_empty_row_that_takes_up_a_gap(rake, row, way_out):
    table = f"tax,2019,2020\nFuel,600,620\n{row}\nCars,300,310\nTotal,990,930\n"
    flags = "--dims tax,year --wide year --aggregate tax=Total --strict"
    assert "tax='Carbon', year=2019" in rake(table, flags, 2).err
    assert rake(table, f"{flags} {way_out}").raked(tax="Fuel", year=2019) == 660
    assert rake(table.replace("990", "900"), flags).raked(tax="Fuel", year=2019) == 600


@pytest.mark.parametrize(
    "header", ["Under 100% of the line,Not determined,Other", "Born here,1991-2000,2001-2010"]
)
def test_numbers_that_a_guess_leaves_unread(tmp_path, header):
    (tmp_path / "t").write_text(f"region,{header}\nNorth,800,100,70\nSouth,850,90,40\n")
    with pytest.warns(xrake.RakeWarning, match=header.split(",")[0]):
        xrake.read_table(tmp_path / "t", ["region", "group"], wide="group")
    assert (
        xrake.read_table(
            tmp_path / "t", ["region", "group"], wide="group", select={"group": header.split(",")}
        ).value.size
        == 6
    )


def test_points_between_thousands_beside_whole_counts(tmp_path):
    (tmp_path / "t").write_text("town\tn\nAlto\t318\nBajo\t5.120\nCentro\t38.500\n")
    with pytest.raises(xrake.InputError, match="ambiguous"):
        xrake.read_table(tmp_path / "t", "town")
    assert_allclose(xrake.read_table(tmp_path / "t", "town", decimal=",").n, [318, 5120, 38500])


def test_withheld_cells_of_microdata_and_of_a_renamed_table(rake):
    assert "are '..'" in rake("reg,v\nA,3\nA,..\nB,4\n", "--var v --margin m.csv", m="reg,v\nA,6\nB,4\n").err
    pd.DataFrame({"a": list("ppqq"), "b": list("xyxy"), "n": [1, "..", 2, 3]}).to_csv("t.csv", index=False)
    data = xrake.read_table("t.csv", ["a", "b"]).n
    for changed in (data.rename(a="c"), data.sel(b="y", drop=True), data.assign_coords(b=["X", "Y"])):
        with pytest.warns(xrake.RakeWarning, match="are '..'"):
            changed.rake(7.0)


def test_a_subtotal_is_found_in_the_order_of_the_file(rake):
    table = (
        "place,n\nBayern,1301701\nBremen,68402\nHessen,639104\nWest,2009207\nBerlin,375511\nSachsen,408613\n"
    )
    assert "place='West' is the sum of" in rake(table, "--dims place --margin 5000000").err
