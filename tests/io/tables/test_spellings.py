import gzip

import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xrake

DIMS = ["land", "code", "day"]
CLEAN = """land,code,day,value,weight
NA,01001,2020-01-13,1234.5,inf
Côte,01001,2020-02-01,,1
Côte,20002,2020-01-13,-0.25,2000
"""
EXPECTED = xrake.from_frame(
    pd.DataFrame(
        {
            "land": ["NA", "Côte", "Côte"],
            "code": ["01001", "01001", "20002"],
            "day": pd.to_datetime(["2020-01-13", "2020-02-01", "2020-01-13"]),
            "value": [1234.5, np.nan, -0.25],
            "weight": [np.inf, 1, 2000],
        }
    ),
    DIMS,
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def dates(first, second):
    return CLEAN.replace("2020-01-13", first).replace("2020-02-01", second)


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace(",2000\n", ',"2,000"\n'),
    "european thousands": SEMICOLONS.replace("1234", "1.234").replace(";2000\n", ";2\xa0000\n"),
    "title": "Table 1: land, by day\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "header": CLEAN.replace("land,code,day,value,weight", " Land , CODE,Day,Value ,WEIGHT"),
    "padding": CLEAN.replace(",", " , "),
    "trailing": CLEAN.replace("\n", ",,\n"),
    "quoted": "\n".join(",".join(f'"{field}"' for field in line.split(",")) for line in CLEAN.splitlines()),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "#N/A", "null", ".", "-", "NaN")},
    **{word: CLEAN.replace("inf", word) for word in ("Inf", "+Infinity", "∞", "1.#INF")},
    "day first": dates("13/01/2020", "01/02/2020"),
    "month first": dates("1/13/20", "2/1/20"),
    "dots": dates("13.01.2020", "01.02.2020"),
    "names": dates("13-Jan-2020", '"February 1, 2020"'),
    "clock": dates("2020/01/13 00:00", "2020-02-01T00:00:00Z"),
}


@pytest.fixture
def read(tmp_path):
    def read_content(content, dims=DIMS, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return xrake.read_table(tmp_path / "t.csv", dims, **options)

    return read_content


@pytest.mark.parametrize("form", FORMS)
def test_same_as_the_clean_file(read, form):
    xr.testing.assert_identical(read(FORMS[form]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "words", "option", "value"),
    [
        (
            'k,v\na,1\nb,"1,234"\n',
            r"line 3, column 'v': '1,234' is ambiguous.*decimal=",
            {"decimal": ","},
            1.234,
        ),
        ("k;v\na;1\nb;1.234\n", r"line 3, column 'v'.*decimal=", {"decimal": ","}, 1234),
        ("k,v\n01/02/2020,1\n02/01/2020,2\n", r"line 2, column 'k'.*dayfirst=", {"dayfirst": True}, 1),
        (
            'title\n\nk,v\n"a\nb",1\n\nc,x\n',
            r"line 7, column 'v': 'x'.*na_values=",
            {"na_values": "x"},
            np.nan,
        ),
        ("k,v\nюлиция,1\n".encode("cp1251"), r"line 2.*encoding=", {"encoding": "cp1251"}, 1),
    ],
)
def test_an_option_settles_it(read, content, words, option, value):
    with pytest.raises(xrake.InputError, match=words):
        read(content, "k")
    np.testing.assert_equal(read(content, "k", **option).v.values[-1], value)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("k,v\na,1\nb,2\n\na,3\n", "k='a' are repeated, in lines 2, 5 of .*dims="),
        ("k,v\na,1\nb,2,5\n", "line 3, column 3: '5' has no header"),
        ("k,v\na,1\nb,2,5,6,7\n", "Expected 2 fields in line 3"),
        ("k,v\na,1\n,2\n", "no label in line 3"),
        ("k,v\na,12%\nb,5%\n", "line 2, column 'v'"),
        ("x,v\na,1\n", "no header with the columns 'k'"),
        ("k,v\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "damaged archive"),
    ],
)
def test_refused(read, content, words):
    with pytest.raises(xrake.InputError, match=words):
        read(content, "k")


@pytest.mark.parametrize(
    "labels", [["1.1", "1.10"], ["2010-11", "2011-12"], ["1-4", "5-9"], ["2001-02-30"], ["0", "x"]]
)
def test_labels_stay_as_typed(read, labels):
    assert read("k,v\n" + "".join(f"{label},1\n" for label in labels), "k").k.values.tolist() == labels


WORDS = st.text("=+-@'\",; 01aé\t\n", min_size=1, max_size=4)


@given(st.lists(WORDS, min_size=1, max_size=5, unique=True), st.floats(), st.sampled_from(["t.csv", "t.tsv"]))
def test_round_trip(tmp_path_factory, labels, value, name):
    path = tmp_path_factory.mktemp("csv") / name
    coords = {"k": sorted(labels), "lat": [-0.1, 2.0], "time": pd.to_datetime(["2020-01-02"])}
    dataset = xr.DataArray(np.full((len(labels), 2, 1), value), coords).to_dataset(name="v")
    xrake.save(dataset, path)
    xr.testing.assert_identical(xrake.read_table(path, list(coords)), dataset)
    cells = pd.read_csv(path, sep="," if name == "t.csv" else "\t", dtype=str, keep_default_na=False).k
    assert not cells.str.match(r"\s*[=+\-@]").any()


def test_a_table_names_what_it_cannot_hold(table, tmp_path):
    with pytest.warns(xrake.RakeWarning, match="cannot hold 'covariance'"):
        xrake.save(table.rake(variance=1.0), tmp_path / "t.csv")


def test_a_vast_table_is_sparse(read):
    content = "a,b,v\n" + "".join(f"{n},{n},1\n" for n in range(20_000))
    assert isinstance(read(content, ["a", "b"]).v.data, sparse.COO)
    with pytest.raises(xrake.InputError, match="too large"):
        read(content, ["a", "b"], sparse=False)


def test_columns_of_codes_stay_text(read):
    found = read('k,fips,id,mark,v\na,01001,90071992547409931,"1",1\nb,NA,90071992547409932,"2",2\n', "k")
    assert found.fips.values.tolist() == ["01001", "NA"]
    assert found.id[0] != found.id[1]
    assert found.mark.values.tolist() == ["1", "2"]


def test_a_title_that_lists_the_dims_and_a_numeric_sentinel(read):
    found = read("Deaths by year, k, j\nk,j,v\na,f,-999.0\nb,f,2\n", ["k", "j"], na_values=-999)
    np.testing.assert_equal(found.v.values, [[np.nan], [2]])


def test_centuries(read):
    assert read("k,v\n31/01/70,1\n31/01/20,2\n", "k").k.dt.year.values.tolist() == [1970, 2020]
    assert read('"k","v"\n"2001-01-01",1\n', "k").k.dt.year == 2001
    with pytest.raises(xrake.InputError, match="either century"):
        read("k,v\n31/01/68,1\n", "k")


@pytest.mark.parametrize(("word", "encoding"), [("Łódź", "cp1250"), ("忌塁表エケケギ", "cp932")])
def test_other_code_pages_are_not_taken_for_western(read, word, encoding):
    with pytest.raises(xrake.InputError, match="encoding="):
        read(f"k,v\n{word},1\n".encode(encoding), "k")


def test_indian_grouping_does_not_mix_separators(tmp_path):
    (tmp_path / "t.csv").write_text("k;v\na;1,23.456\nb;2,5\n")
    with pytest.raises(xrake.InputError, match=r"1,23\.456"):
        xrake.read_table(tmp_path / "t.csv", dims=["k"]).rake("v", 1.0)
