"""Made-up tables in the layouts of real publishers, each raked by one command with no warning."""

import pytest
from scipy.optimize import brentq

from tests.shared import ROOT

TABLES = ROOT / "tests/data/tables"


def corner(odds):
    """The first cell of the 2 x 2 table with rows of 100 and 60, columns of 85 and 75, and this odds ratio."""
    return brentq(lambda x: x * (x - 25) - odds * (100 - x) * (85 - x), 25, 85)


JOBS = {
    "wonder.txt": (
        "--dims State,Year --var Deaths --aggregate State=Total,Year=Total --absent mask",
        {"State": "Total", "Year": "2019"},
        70,
    ),
    "census_co_est.csv": (
        "--dims STATE,COUNTY --var POPESTIMATE2024 --aggregate COUNTY=000 --absent mask --keep",
        {"CTYNAME": "Peña County"},
        590 * 1.1,
    ),
    "acs.csv": (
        "--dims GEO_ID --var B99001_001E --aggregate GEO_ID=0400000US90",
        {"GEO_ID": "0500000US90001"},
        400 / 0.95,
    ),
    "gbd.csv": (
        "--dims sex,age --var val --margin '{tables}/gbd_both.csv'",
        {"sex": "Male", "age": "<5 years"},
        50.5 * 1.1,
    ),
    "worldbank.csv": (
        "--dims 'Country Code,year' --wide year --aggregate 'Country Code=WLD' --select 'Country Code!=UPG'",
        {"Country Code": "SOU", "year": "2020"},
        1020 - 410,
    ),
    "eurostat.tsv": (
        "--dims sex,geo,time --wide time --aggregate sex=T",
        {"sex": "M", "time": "2020"},
        50 / 0.9,
    ),
    "statcan_long.zip": ("--dims REF_DATE,GEO --var VALUE --aggregate GEO=Canada", {"GEO": "East"}, 40 / 0.9),
    "genesis.csv": (
        "--dims date,age,sex --wide sex --aggregate age=Insgesamt,sex=Insgesamt",
        {"age": "unter 1 Jahr", "sex": "männlich"},
        corner(50 * 20 / (40 * 30)),
    ),
    "crosstab.csv": (
        "--dims region,sex --wide sex --aggregate region=Total,sex=Total",
        {"region": "North", "sex": "Female"},
        corner(40 * 20 / (50 * 30)),
    ),
    "od_long.csv": ("--dims O,D --margin origins.csv --keep", {"O": "3", "D": "2"}, 30 * 2),
    "microdata.csv": ("--margin sex.csv", {"Snacks": "6+"}, 50 / 2),
    "microsim_seed.txt": (
        "--dims age,sex --margin '{tables}/microsim_margin.txt' --batch com",
        {"com": "90002", "age": "10.14", "sex": "M"},
        35 * 7 / 13,
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_one_command_rakes_it(rake, name):
    flags, labels, expected = JOBS[name]
    margins = {"origins": "O,n\n1,60\n2,40\n3,70\n", "sex": "Sex,n\n1,50\n2,60\n"}
    ended = rake(None, f"{flags.format(tables=TABLES)} --strict", source=TABLES / name, **margins)
    assert ended.raked(**labels) == expected


def test_every_file_is_tried():
    flags = "".join(job[0] for job in JOBS.values())
    assert [path for path in TABLES.iterdir() if path.name not in JOBS and path.name not in flags] == []


@pytest.mark.parametrize(
    ("name", "skipped"),
    [
        ("wonder.txt", "a footer, lines 8-14"),
        ("acs.csv", "descriptions, line 2"),
        ("genesis.csv", "a title, lines 1-4"),
    ],
)
def test_what_is_skipped_is_named(rake, name, skipped):
    assert skipped in rake(None, JOBS[name][0], source=TABLES / name).out


@pytest.mark.parametrize("name", ["worldbank.csv", "eurostat.tsv", "genesis.csv", "crosstab.csv"])
def test_a_wide_table_read_as_long_shows_the_flag(rake, name):
    before, _, after = JOBS[name][0].partition(" --wide ")
    dim, rest = after.split(" ", 1)
    assert f"--wide {dim}" in rake(None, f"{before} {rest}", code=2, source=TABLES / name).err
