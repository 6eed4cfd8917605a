"""What the command line makes of a table's rows and its margins, and what it writes back."""

import subprocess
import sys
from pathlib import Path

import pytest

import xrake

ONE_WAY = "--dims region --aggregate region=Total"
BY_SEX = "--dims region,sex --aggregate sex=Total"
TO_MARGIN = "--dims region,sex --margin m.csv"
CELLS = "region,sex,n\nN,F,40\nN,M,50\nS,F,30\nS,M,20\n"
SMALL = "region,n\nA,40\nB,40\nTotal,100\n"


@pytest.mark.parametrize(
    "footer", ["Source: an office\n", "\nNotes\n", "---\nmore, and more\n", "* Rounded to the nearest ten.\n"]
)
def test_a_footer_is_no_cell(rake, footer):
    ended = rake(SMALL + footer, f"{ONE_WAY} --strict")
    assert len(ended.rows) == 3 and ended.raked(region="A") == 50
    assert "a footer" in ended.out


@pytest.mark.parametrize(
    "second", ["Geography,Estimate!!Total", "Area,Deaths per 1000", "region,thousands", ",thousands", ",-"]
)
def test_a_row_of_units_is_no_cell(rake, second):
    assert rake(SMALL.replace("\n", f"\n{second}\n", 1), f"{ONE_WAY} --strict").raked(region="A") == 50


def test_a_cross_tab_away_from_the_corner(rake):
    table = ",People,,,\n,,F,M,Total\n,N,40,40,100\n,S,10,30,80\n"
    ended = rake(table, f"{BY_SEX} --wide sex --strict")
    assert (ended.raked(region="N", sex="F"), ended.raked(region="S", sex="F")) == (50, 20)


def test_flagged_numbers_are_numbers(rake):
    assert rake(SMALL.replace("B,40", "B,40 p"), ONE_WAY).raked(region="B") == 50


def test_an_unused_column_may_hold_anything(rake):
    table = "region,n,rate,day\nA,40,0.5,01/02/2020\nB,40,Unreliable,02/01/2020\nTotal,100,0.7,\n"
    assert rake(table, f"{ONE_WAY} --var n").raked(region="A") == 50


def test_an_empty_label_is_the_total(rake):
    assert rake(SMALL.replace("Total", ""), ONE_WAY).raked(region="A") == 50


def test_kinds_of_space_are_one_label(rake):
    table = "region,sex,n\nNorth\xa0Vale,F,40\nNorth Vale,M,40\nNorth Vale,Total,100\n"
    assert len(rake(table, BY_SEX).rows) == 3


ABSENT = "region,sex,n\nN,F,40\nN,M,60\nN,Total,100\nS,F,20\nS,Total,25\n"


@pytest.mark.parametrize(
    ("choice", "female", "male"), [("mask", 25, None), ("zero", 25, 0), ("impute", 20, 5)]
)
def test_absent_rows(rake, choice, female, male):
    assert f"--absent {choice}" in rake(ABSENT, BY_SEX).err
    ended = rake(ABSENT, f"{BY_SEX} --absent {choice} --strict")
    assert ended.raked(region="S", sex="F") == female
    assert len(ended.rows) == 5 if male is None else ended.raked(region="S", sex="M") == male


def test_an_empty_field_stays_an_unknown_beside_absent_rows(rake):
    ended = rake(ABSENT.replace("N,M,60", "N,M,"), f"{BY_SEX} --absent mask")
    assert (ended.raked(region="N", sex="M"), ended.raked(region="S", sex="F")) == (60, 25)


@pytest.mark.parametrize(
    ("table", "flags", "margin", "words"),
    [
        ("region,n\nA,80\nB,70\nC,\nD,\nTotal,100\n", ONE_WAY, "", "negative"),
        (CELLS + "N,Total,90\nS,Total,50\n", TO_MARGIN, "region,n\nN,100\nS,60\n", "--aggregate sex=Total"),
        (CELLS, TO_MARGIN, "region,gender,n\nN,F,45\nS,F,33\n", "gender"),
        (CELLS, TO_MARGIN, "region,n\nN,90\nS,100\nTotal,191\n", "rounding"),
        (CELLS, "--margin m.csv", "region,n\nN,90\nS,100\n", "--var n"),
        (
            "state,age,n\n0,1,10\n0,9,20\n1,1,4\n1,9,8\n",
            "--dims state,age --aggregate age=9 --hard state=0",
            "",
            "--aggregate state=0",
        ),
    ],
)
def test_doubts(rake, table, flags, margin, words):
    assert words in rake(table, flags, m=margin).err


def test_undetermined_cells_with_room_are_not_called_negative(rake):
    assert "negative" not in rake("region,n\nA,20\nB,70\nC,\nD,\nTotal,100\n", ONE_WAY).err


@pytest.mark.parametrize(
    ("table", "flags", "margin", "words"),
    [
        ("region,sex,n\nN,F,40\nN,Total,100\nN,M", BY_SEX, "", "line 4"),
        ("sex,n\nF,40\nM,40\nBoth,100\n", "--dims sex --hard sex=Both", "", "--aggregate sex=Both"),
        (
            "region,n\nA,Withheld\nB,Withheld\nC,Withheld\nD,40\nTotal,55\n",
            ONE_WAY,
            "",
            "--na-values Withheld",
        ),
        (SMALL.replace("B,40", "B,[x]"), ONE_WAY, "", "--na-values '[x]'"),
        (CELLS, TO_MARGIN, "area,n\nN,90\nS,100\n", "'area'"),
        (CELLS, TO_MARGIN, "region,n\nN,90\nS,100\nTotal,250\n", "add up to 190"),
        (CELLS, "--dims region --select sex=X", "", "'F', 'M'"),
        ("note\n" * 200 + SMALL, ONE_WAY, "", "200 lines"),
    ],
)
def test_errors_name_the_cause(rake, table, flags, margin, words):
    assert words in rake(table, flags, code=2, m=margin).err
    assert not Path("out.csv").exists()


@pytest.mark.parametrize(
    ("margin", "keys"),
    [
        ("region,n\nN,90\nS,100\nTotal,190\n", ""),
        ("region,sex,n\nN,Both,90\nS,Both,100\n", ""),
        ("region,year,n\nN,2019,1\nS,2019,1\nN,2020,90\nS,2020,100\n", ",select=year=2020"),
    ],
)
def test_margins_as_published(rake, margin, keys):
    assert rake(CELLS, f"{TO_MARGIN}{keys} --strict", m=margin).raked(region="S", sex="F") == 60


@pytest.mark.parametrize(("own", "theirs"), [("01001", "1001"), ("1001", "01001")])
def test_a_code_that_lost_its_leading_zero(rake, own, theirs):
    table = f"fips,sex,n\n{own},F,40\n{own},M,40\n"
    assert rake(table, "--dims fips,sex --margin m.csv", m=f"fips,n\n{theirs},100\n").raked(sex="F") == 50


def test_microdata_gets_its_weights(rake):
    people = "sex,car,w\nF,y,1\nF,n,3\nM,n,2\nM,y,2\n"
    ended = rake(
        people, "--var w --margin a.csv --margin b.csv", a="sex,n\nF,8\nM,8\n", b="car,n\nn,10\ny,6\n"
    )
    assert list(ended.rows) == ["sex", "car", "w", "raked"]
    assert ended.rows.raked.astype(float).tolist() == pytest.approx([2, 6, 4, 4])


def test_keep_returns_the_rows_as_typed(rake):
    table = 'Title\r\nname;region;n\r\n"Elm; Upper";B;1,50\r\nAll;Total;6\r\nAsh;A;1,50\r\n\r\nSource: us\r\n'
    rake(table, f"{ONE_WAY} --keep", out="in.csv")
    expected = table.replace(";n\r", ";n;raked\r").replace("1,50", "1,50;3").replace(";6", ";6;6")
    assert Path("in.csv").read_bytes() == expected.encode()


def test_replace_changes_only_the_values(rake):
    table = "region,2019,2020\nPeña,40,50.0\nB,40,50.0\nTotal,160,100\n"
    rake(table.encode("cp1252"), "--dims region,year --wide year --aggregate region=Total --replace")
    assert Path("out.csv").read_text("cp1252") == table.replace("40", "80")


def test_replacing_in_without_keep_warns_of_lost_columns(rake):
    warning = rake("region,name,n\nA,Ash,40\nTotal,All,100\n", ONE_WAY, out="in.csv").err
    assert "'name'" in warning and "--keep" in warning


def test_a_hard_total_is_written_as_given(rake):
    table = CELLS + "N,Total,97\nS,Total,55\nTotal,F,75\nTotal,M,71\nTotal,Total,160\n"
    flags = "--dims region,sex --aggregate region=Total,sex=Total --hard region=Total,sex=Total"
    assert rake(table, flags).rows.raked.iloc[-1] == "160.0"


def test_the_summary_writes_counts_in_full(rake):
    assert "4,903,450" in rake("region,n\nA,4903450\nB,1\nTotal,5000000\n", ONE_WAY).out


def test_standard_streams(rake):
    ended = rake(SMALL, f"{ONE_WAY} --keep", source="-", out="-")
    assert ended.out == "region,n,raked\nA,40,50\nB,40,50\nTotal,100,100\n"
    assert "Raked:" in ended.err and not list(Path().iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="it needs /dev/stdin")
def test_a_pipe_is_read_once():
    command = [sys.executable, "-m", "xrake", "rake", "/dev/stdin", "-", *ONE_WAY.split()]
    assert '"A",50.0' in subprocess.run(command, input=SMALL, capture_output=True, text=True).stdout


def test_a_thin_table_is_sparse_and_keeps_its_rows(rake):
    zones = range(1, 2001)
    flows = "o,d,mode,n\n" + "".join(f"{i},{i},car,2\n{i},{i % len(zones) + 1},bus,2\n" for i in zones)
    margin = "o,n\n" + "".join(f"{i},5\n" for i in zones)
    rows = rake(flows, "--dims o,d --margin m.csv --keep", m=margin).rows
    assert len(rows) == 4000 and set(rows.raked) == {"2.5"} and rows["mode"][1] == "bus"
    assert xrake.read_table("in.csv", ["o", "d"], columns="n").n.data.nnz == 4000


def test_dollar_signs_in_labels_can_be_plotted(rake):
    table = "region,sex,n\n" + "".join(f"$5_$9,{sex},1\nB,{sex},2\nTotal,{sex},4\n" for sex in "FM")
    rake(table, "--dims region,sex --aggregate region=Total --plot p.png")
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


REGIONS = "region,n\nN,200\nS,100\n"


@pytest.mark.parametrize(
    "first", ["Prefer not to say,Not asked", "under £10k,3", "000,3", "2 or more per day,3"]
)
def test_the_first_respondent_is_no_row_of_units(rake, first):
    people = f"Survey\nsex,region,age,kids\nF,N,{first}\nF,S,30,3\nM,N,40,4\nM,S,50,5\n"
    ended = rake(people, "--margin m.csv --strict", m=REGIONS)
    assert Path("out.csv").read_text().count(",100\n") == 2
    assert "a title, line 1" in ended.out


@pytest.mark.parametrize("word", ["Less than 5 persons", "Not a number", "200 persons", "Low count"])
def test_a_word_in_the_first_row_is_no_unit(rake, word):
    assert "is not a number" in rake(SMALL.replace("A,40", f"A,{word}"), ONE_WAY, code=2).err


@pytest.mark.parametrize("label", ["Copyright agencies", "Source: coal"])
def test_a_last_label_that_starts_like_a_credit(rake, label):
    ended = rake(f"region,n\nTotal,100\nA,40\n{label},40\nSource: an office, 2021\n", ONE_WAY)
    assert ended.raked(region=label) == 50


WIDE = "--dims region,k --wide k --margin m.csv"


@pytest.mark.parametrize(
    ("table", "labels"),
    [
        ("region,A,B\nN,40,10 b\nS,30,6 b\n", "A B"),
        ('region,A,B\nN,"40",10\nS,30,20\n', "A B"),
        ("region,A,B\nN,40,10\nS,30,05\n", "A B"),
        ("region,CDU_ID,A,B,Notes\nN,101,40,10,\nS,102,30,20,\n", "A B"),
        ("region,2020 (p),2021*,Change\nN,40,10,1\nS,30,20,1\n", "2020 2021"),
        ("region,1001,2001\nN,40,10\nS,30,20\n", "1001 2001"),
        (",2019,2020\n,Persons,Tonnes\nN,40,10\nS,30,20\n", "2019 2020"),
        ("region,Estimate,\n,2019,2020\nN,40,10\nS,30,20\n", "2019 2020"),
    ],
)
def test_which_columns_run_across(rake, table, labels):
    ended = rake(table, f"{WIDE} --strict", m=REGIONS)
    assert sorted(set(ended.rows.k)) == labels.split()
    assert ended.raked(region="N", k=labels.split()[0]) == 160


def test_a_total_beside_the_years_counts_once_it_is_named(rake):
    table = "region,2019,2020,Total\nN,40,10,100\nS,30,20,50\n"
    assert "the columns 'Total'" in rake(table, WIDE, m=REGIONS).out
    assert rake(table, "--dims region,k --wide k --aggregate k=Total").raked(region="N", k="2019") == 80


@pytest.mark.parametrize(
    ("table", "flags", "words"),
    [
        ("region,A,B\nN,40,Suppressed\nS,30,Suppressed\n", WIDE, "--na-values Suppressed"),
        ("region,A,B\nN,40,<5\nS,30,7\n", WIDE, "--text B"),
        ("region,A,A\nN,40,5\nS,30,7\n", WIDE, "'A' is repeated"),
        ("region,2019,2020\nN,40,5\nS,30,7\n", f"{WIDE} --var 2020", "--select k=2020"),
        (",F,M\n,70,12\nN,40,5\nS,30,7\n", WIDE, "no label in line 2 "),
    ],
)
def test_errors_in_wide_tables(rake, table, flags, words):
    assert words in rake(table, flags, code=2, m=REGIONS).err


def test_a_label_that_is_also_the_name_of_a_column(rake):
    ended = rake("mode,car\nCar,yes\nBus,no\nBus,yes\n", "--margin m.csv", m="mode,n\nCar,600\nBus,400\n")
    assert ended.rows.raked.tolist() == ["600", "200", "200"]


def test_unused_columns_may_share_a_name(rake):
    table = "region,low,n,low\nA,1,40,1\nB,1,40,1\nTotal,1,100,1\n"
    assert rake(table, f"{ONE_WAY} --var n").raked(region="A") == 50
    assert "low (column 2)" in rake(table, f"{ONE_WAY} --var low", code=2).err


def test_a_margin_with_a_total_and_a_part_that_is_not_given(rake):
    ended = rake(CELLS, TO_MARGIN, m="region,n\nN,180\nS,\nTotal,300\n")
    assert "have no total" in ended.err and ended.raked(region="N", sex="F") == 80


def test_a_selection_can_leave_a_margin_one_number(rake):
    assert rake(CELLS, f"{TO_MARGIN} --select region=S", m=REGIONS).raked(sex="F") == 60


def test_a_margin_with_a_column_too_many(rake):
    margin = "year,region,n\n1,N,90\n1,S,100\n2,N,9\n2,S,10\n"
    assert "--margin FILE,select=COLUMN=LABEL" in rake(CELLS, TO_MARGIN, code=2, m=margin).err
    assert rake(CELLS, f"{TO_MARGIN} --batch year", m=margin).raked(year="2", region="S", sex="F") == 6


def test_a_thin_table_has_too_many_absent_rows_to_impute(rake):
    table = "o,d,n\n" + "".join(f"{i},{i},2\n{i},Total,4\n" for i in range(1, 4001))
    assert "--absent mask" in rake(table, "--dims o,d --aggregate d=Total", code=2).err
    assert rake(table, "--dims o,d --aggregate d=Total --absent mask --strict").raked(o="7", d="7") == 4


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        ("region,A,B,C\nN,*,40,10\nS,*,30,20\n", "--na-values * --missing impute"),
        ("region,<1500,1500-2499,2500+\nN,150,40,10\nS,50,30,20\n", ""),
        ("region,ID,WA,OR\nN,150,40,10\nS,50,30,20\n", ""),
        ("region,Under 1 year,1-4 years,5 years and over\nN,150,40,10\nS,50,30,20\n", ""),
        ("region,Pre-1919,1919-1944,1945 onwards\nN,150,40,10\nS,50,30,20\n", ""),
        ("region,2019,2020,2021 est.\nN,150,40,10\nS,50,30,20\n", ""),
        ("region,A,B,C,A (%),Description\nN,150,40,10,75,\nS,50,30,20,50,\n", ""),
        ("region,CA,ID,TX\nN,150,40,10\nS,50,30,20\n", ""),
        ("region,Year,A,B,C,% A\nN,2020,150,40,10,75\nS,2020,50,30,20,50\n", ""),
        ("region,2019,2020,Unknown\nN,150,40,10\nS,50,30,20\n", "--select k=2019,k=2020,k=Unknown"),
        ("region,Sex,,C\n,A,B,\nN,150,40,10\nS,50,30,20\n", ""),
        (",2019,2020,2021\nregion,Number,Number,Number\nN,150,40,10\nS,50,30,20\n", ""),
        ("region,2019,,2020,,2021\nN,150,p,40,,10\nS,50,,30,e,20\n", ""),
        ("region,A,B,C\n1,2,3,4\nN,150,40,10\nS,50,30,20\n", ""),
    ],
)
def test_all_the_amounts_and_no_more(rake, table, flags):
    raked = rake(table, f"{WIDE} {flags} --strict", m=REGIONS).rows.raked.astype(float)
    assert sorted(raked) == pytest.approx([10, 20, 30, 40, 50, 150])


def test_a_rest_beside_the_years_is_doubted(rake):
    assert "--text Unknown" in rake("region,2019,Unknown\nN,1,2\nS,3,4\n", WIDE, m=REGIONS).err


def test_a_second_table_is_refused(rake):
    table = "region,2019,2020\nN,1,2\nS,3,4\n\nregion,2021,2022\nE,1,2\n"
    assert "line 5: another table" in rake(table, WIDE, code=2, m=REGIONS).err


@pytest.mark.parametrize(
    "credit", ["\nSource: ONS,2021\n", "Source: ONS,2021\n", "Source:,2021 ACS\n", "Copyright An Office\n"]
)
def test_a_credit_with_a_year_is_no_row(rake, credit):
    assert rake(SMALL + credit, ONE_WAY).raked(region="A") == 50


def test_descriptions_may_hold_any_words(rake):
    table = "id,n,error\nGeography,Estimate!!Under 5 years,Error!!Not Hispanic\nA,40,1\nB,40,1\nTotal,100,1\n"
    assert rake(table, "--dims id --var n --aggregate id=Total").raked(id="A") == 50


def test_suppressed_cells_under_a_margin(rake):
    table, flags = CELLS.replace("N,M,50", "N,M,Withheld"), f"{TO_MARGIN} --na-values Withheld"
    assert "--missing impute" in rake(table, flags, m=REGIONS).err
    assert rake(table, f"{flags} --missing impute --strict", m=REGIONS).raked(region="N", sex="M") == 160
    assert rake(table, f"{flags} --missing mask --strict", m=REGIONS).raked(region="N", sex="F") == 200


def test_a_quoted_column_with_suppressed_cells_is_still_a_candidate(rake):
    table = '"region","deaths","people"\n"A","30",1000\n"B","Withheld",2000\n"Total","100",3000\n'
    assert "'deaths', 'people'" in rake(table, f"{ONE_WAY} --na-values Withheld", code=2).err


def test_selections_do_not_depend_on_their_order(rake):
    table = "kind,region,n\nx,A,40\nx,B,40\nx,Total,100\ny,C,1\n"
    assert rake(table, f"{ONE_WAY} --select kind=x --select region!=C").raked(region="A") == 50


def test_design_weights_given_as_weights(rake):
    assert "--var w in its place" in rake("region,w\nN,1\nS,3\n", "--weights w --margin m.csv", m=REGIONS).err


def test_totals_that_are_not_given_are_not_suppressed_cells(rake):
    ended = rake(CELLS + "N,Total,:\nS,Total,:\n", f"{BY_SEX} --margin m.csv --strict", m=REGIONS)
    assert ended.raked(region="S", sex="F") == 60
