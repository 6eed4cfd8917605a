"""Tables in which one thing looks like another: a class like a draw, an empty row like a heading."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import xrake
from tests.io.tables.test_types import workbook


@pytest.fixture
def read(tmp_path):
    def read(content, dims, **told):
        (tmp_path / "t.csv").write_text(content)
        return xrake.read_table(tmp_path / "t.csv", dims, **told)

    return read


@pytest.mark.parametrize("header", ["age_0,age_1_4,age_5_9", "age1,age2,age3plus", "age_0,age_1,age_unknown"])
def test_classes_that_start_like_numbered_headers_are_all_labels(read, header):
    table = read(f"k,{header}\na,1,2,3\nb,4,5,6\n", ["k", "age"], wide="age", sort=False)
    assert_allclose(table.value, [[1, 2, 3], [4, 5, 6]])


def test_a_column_with_one_word_beside_a_stacked_header_is_no_label(read):
    content = ",2020,,2021,,Population\nk,M,F,M,F,\na,1,2,3,4,100\nb,5,6,7,8,200\n"
    table = read(content, ["k", "year", "sex"], wide=["year", "sex"], sort=False)
    assert_allclose(table.value.sel(k="a"), [[1, 2], [3, 4]])
    assert table.Population.max() == 200


def test_a_column_of_words_under_a_stacked_header_is_not_dropped(read):
    content = ",2020,,2021,\nk,M,F,M,F\na,1,2,3,x\nb,5,6,7,x\n"
    with pytest.raises(xrake.InputError, match="'x' is not a number"):
        read(content, ["k", "year", "sex"], wide=["year", "sex"])


@pytest.mark.parametrize(
    "above, below", [("", ",no.,no.,no.,no.\n"), (",People,,,\n", ""), ("", ",6,8,10,12\n")]
)
def test_a_stacked_header_is_told_from_the_lines_beside_it(rake, above, below):
    content = f"{above},2020,,2021,\nk,M,F,M,F\n{below}a,1,2,3,4\nb,5,6,7,8\n"
    totals = "--aggregate k=All" if "12" in below else "--margin 36"
    ended = rake(content, f"--dims k,year,sex --wide year,sex {totals}")
    assert ended.raked(k="b", year="2021", sex="M") == 7


def test_an_empty_row_that_is_taken_for_a_heading_is_doubted(read):
    content = "k,n\nNorth,\na,1\nb,\nc,3\nSouth,\na,4\nb,5\nc,6\n"
    with pytest.warns(xrake.RakeWarning, match="line 4.*'b' has no values.*write NA"):
        read(content, ["region", "k"], sections="region")
    table = read(content.replace("b,\n", "b,NA\n"), ["region", "k"], sections="region")
    assert_allclose(table.n, [[1, np.nan, 3], [4, 5, 6]])


def test_a_heading_without_rows_is_named(rake):
    ended = rake("k,n\nEast,\nNorth,\na,1\nSouth,\na,4\n", "--dims region,k --sections region --margin 10")
    assert "'East', which have no rows" in ended.out


@pytest.mark.parametrize("amount", [2000, "2000 p", "2,000.0"])
def test_a_merged_amount_counts_once_however_it_looks(tmp_path, amount):
    rows = [["n", "k", "m"], [amount, "a", 1], [None, "b", 2], [1900, "c", 3], [None, "d", 4]]
    table = xrake.read_table(workbook(tmp_path / "t.xlsx", rows, ["A2:A3", "A4:A5"]), "k", columns="n")
    assert_allclose(table.n, [2000, np.nan, 1900, np.nan])


@pytest.mark.parametrize("rows", [[["a", 1], ["#REF!", 2]], [["a", "#DIV/0!"], ["b", "#DIV/0!"]]])
def test_an_error_cell_is_no_label_and_no_text(tmp_path, rows):
    with pytest.raises(xrake.InputError, match=r"line [23].*error of a formula"):
        xrake.read_table(workbook(tmp_path / "t.xlsx", [["k", "n"], *rows]), "k")


def test_a_header_of_two_lines_is_not_called_another_table(tmp_path):
    rows = [["k", "Men", "Women"], [None, "young", "old"], ["a", 1, 2], ["b", 3, 4]]
    with pytest.raises(xrake.InputError, match="header goes on"):
        xrake.read_table(workbook(tmp_path / "t.xlsx", [*rows[:1], ["k", 2020, 2021], *rows[2:]]), "k")


def test_shapes_in_parquet_are_carried_along(rake):
    shapes = pa.array([b"\x01\xff\xfe", b"\x01\x80"])
    pq.write_table(pa.table({"k": ["a", "b"], "n": [1.0, 3], "geometry": shapes}), "in.parquet")
    rake(None, "--dims k --margin 8 --replace", source="in.parquet", out="out.parquet")
    assert pq.read_table("out.parquet").to_pydict() == {
        "k": ["a", "b"],
        "n": [2, 6],
        "geometry": shapes.to_pylist(),
    }


def test_text_that_is_not_raked_stays_text_in_parquet(rake):
    content = "sex,geo\\time\tn\tother\nF,AT\t1\t5 p\nM,AT\t3\t:\nT,AT\t4\t7\n"
    rake(content, "--dims sex,geo --var n --margin 16 --replace", source="in.tsv", out="out.parquet")
    expected = {"sex": ["F", "M", "T"], "geo": ["AT"] * 3, "n": [2, 6, 8], "other": ["5 p", ":", "7"]}
    assert pq.read_table("out.parquet").to_pydict() == expected


def test_the_order_of_a_label_that_the_first_group_lacks(read):
    table = read("k,age,n\na,young,1\na,old,1\nb,young,1\nb,middle,1\nb,old,1\n", ["k", "age"])
    order = xrake.labels.spelling.in_order(table.n, "age")
    assert list(table.age.values[order]) == ["young", "middle", "old"]


def test_a_name_that_belongs_to_another_code_is_doubted(rake):
    table = "code,name,sex,n\n1,Kent,f,1\n1,Kent,m,1\n2,Sussex,f,1\n2,Sussex,m,1\n"
    flags = "--dims code,sex --margin m.csv"
    assert "'Sussex' in m.csv, but 'Kent'" in rake(table, flags, m="code,name,n\n1,Sussex,4\n2,Kent,6\n").err
    assert not rake(table, flags, m="code,name,n\n1,Kent County,4\n2,Sussex,6\n").err


@pytest.mark.parametrize("margin", ["m.csv", "m.csv,units=unit"])
def test_columns_of_units_are_doubted_or_converted(rake, margin):
    table, totals = "k,j,unit,n\na,x,t,1000\na,y,t,3000\n", "k,unit,n\na,kt,5\n"
    flags = f"--dims k,j --margin {margin}"
    assert "'t' in in.csv, and 'kt' in m.csv" in rake(table, flags, m=totals).err
    ended = rake(table, f"{flags} --convert-units", m=totals)
    assert not ended.err
    assert ended.raked(j="x") == 1250


def test_a_count_of_units_is_no_unit(rake):
    assert not rake("k,units,n\na,12,1\nb,30,3\n", "--dims k --var n --margin 8").err


@pytest.mark.parametrize("totals", ["2018-Q1,6\n2018-Q2,6\n2018-Q3,6\n2018-Q4,6", "2018,24"])
def test_a_period_holds_all_its_months(rake, totals):
    months = pd.DataFrame({"time": pd.date_range("2018", periods=12, freq="MS"), "n": 1})
    ended = rake(months.to_csv(index=False), "--dims time --margin m.csv", m=f"time,n\n{totals}\n")
    assert_allclose(ended.rows.raked.astype(float), 2)


def test_a_margin_need_not_have_what_is_left_out(rake):
    ended = rake(
        "k,j,n\na,x,1\na,y,3\nc,x,5\nc,y,5\n", "--dims k,j --select k!=c --margin m.csv", m="k,n\na,8\n"
    )
    assert ended.raked(j="x") == 2


def test_the_way_out_for_a_margin_is_its_own_key(rake):
    Path("m.csv").write_text("k,n\na,4\nb,zilch\n")
    table = "k,j,n\na,x,1\na,y,3\nb,x,0\nb,y,0\n"
    assert "the margin's key zero_values=zilch" in rake(table, "--dims k,j --margin m.csv:n", code=2).err
    assert rake(table, "--dims k,j --margin m.csv:n,zero_values=zilch").raked(k="a", j="x") == 1
