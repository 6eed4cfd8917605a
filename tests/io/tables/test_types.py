"""What a file says of its cells is kept, on the way in and on the way back."""

import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xrake
from xrake.cli.main import main
from xrake.io.tables.table import Table


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_a_merged_label_belongs_to_each_row_and_a_merged_amount_to_one(tmp_path):
    rows = [
        ["year", "age", "n", "note"],
        [2020, 0, 30, "with the next"],
        [None, 1, None],
        [2021, 0, 3],
        [None, 1, 4],
    ]
    table = xrake.read_table(
        workbook(tmp_path / "t.xlsx", rows, ["A2:A3", "A4:A5", "C2:C3"]), ["year", "age"]
    )
    assert_allclose(table.n, [[30, np.nan], [3, 4]])


def test_an_open_document_tells_of_no_merged_cells_so_its_labels_need_fill(tmp_path):
    def cell(value):
        if value is None:
            return "<table:covered-table-cell/>"
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    rows = [["sex", "age", "n"], ["f", 0, 1.5], [None, 1, 2], ["m", 0, 3], [None, 1, 4]]
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="one">{body}</table:table>')

    with pytest.raises(xrake.InputError, match="fill"):
        xrake.read_table(tmp_path / "t.ods", ["sex", "age"])
    assert_allclose(xrake.read_table(tmp_path / "t.ods", ["sex", "age"], fill="sex").n, [[1.5, 2], [3, 4]])


def test_a_decimal_mark_is_for_text_alone(tmp_path):
    path = workbook(tmp_path / "t.xlsx", [["k", "n"], ["a", 4.125], ["b", "1.200,5"]])
    assert_allclose(xrake.read_table(path, "k", decimal=",").n, [4.125, 1200.5])


@pytest.mark.parametrize(
    "cell, said", [("#REF!", "'#REF!' is the error"), ("=B2*2", "never computed"), ("#N/A", None)]
)
def test_an_error_cell_is_no_gap(tmp_path, cell, said):
    path = workbook(tmp_path / "t.xlsx", [["k", "n"], ["a", 30], ["b", cell], ["c", 50]])
    if said is None:
        assert_allclose(xrake.read_table(path, "k").n, [30, np.nan, 50])
    else:
        with pytest.raises(xrake.InputError, match=f"line 3.*{said}"):
            xrake.read_table(path, "k")


def test_a_header_may_be_wrapped(tmp_path):
    (tmp_path / "t").write_text('Title\nk,n,"People\n(thousands)"\na,30,2\nb,50,4\n')
    assert_allclose(xrake.read_table(tmp_path / "t", "k")["People (thousands)"], [2, 4])


def test_stata_labels(tmp_path):
    frame = pd.DataFrame({"children": [0, 2, 99, 4, 5], "job": [1, 2, 3, 1, 1]})
    labels = {"children": {0: "none", 99: "missing"}, "job": {1: "Farmer", 2: "Other", 3: "Other"}}
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    table = xrake.read_table(tmp_path / "t.dta")
    assert_allclose(table.children, [0, 2, np.nan, 4, 5])
    assert table.job.values.tolist() == ["Farmer", "Other", "Other", "Farmer", "Farmer"]


PEOPLE = pa.table(
    {
        "group": pa.array(["=a", "b", "=a"]).dictionary_encode(),
        "id": [2**60 + 1, None, 2**60 + 3],
        "born": pa.array([0, 400, None], pa.date32()),
        "w": pa.array([1.5, 7, 0.5], pa.float32()),
        "n": pa.array([1, 7, 2], pa.int16()),
    }
)
GROUPS = "group,total\n=a,4\nb,7\n"


def test_parquet_keeps_its_types(rake):
    pq.write_table(PEOPLE, "in.parquet")
    rake(None, "--var w --margin m.csv --replace", source="in.parquet", out="out.parquet", m=GROUPS)
    assert pq.read_table("out.parquet").equals(PEOPLE.set_column(3, "w", pa.array([3, 7, 1], pa.float32())))
    rake(None, "--var n --margin m.csv --replace", source="in.parquet", out="out.parquet")
    assert_allclose(pq.read_table("out.parquet")["n"], [4 / 3, 7, 8 / 3])
    rake(None, "--var w --margin m.csv --keep", source="in.parquet", out="out.parquet")
    assert pq.read_table("out.parquet").equals(PEOPLE.append_column("raked", pa.array([3.0, 7, 1])))


def test_typed_cells_as_text_keep_their_digits_and_stay_text(rake):
    pq.write_table(PEOPLE, "in.parquet")
    rows = rake(None, "--var w --margin m.csv", source="in.parquet", m=GROUPS).rows
    assert rows.id.tolist() == [str(2**60 + 1), "", str(2**60 + 3)]
    assert rows.group.tolist() == ["'=a", "b", "'=a"]
    workbook("in.xlsx", [["age", "n"], ["young", -1], ["+65", 3]])
    rows = rake(None, "--dims age --margin 6 --loss quadratic --keep", source="in.xlsx").rows
    assert rows.values[:, :2].tolist() == [["young", "-1"], ["'+65", "3"]]
    printed = CliRunner().invoke(main, "estimate in.parquet --var w --margin m.csv --group group").stdout
    assert "'=a," in printed


@pytest.mark.parametrize("flags", ["", "--keep"])
def test_text_becomes_parquet(rake, flags):
    rake("k,n\n01,1\n02,3\n", f"--dims k --margin 8 {flags}", out="out.parquet")
    assert xrake.read_table("out.parquet", "k").raked.to_series().to_dict() == {"01": 2, "02": 6}


def test_only_the_raked_bytes_change(rake):
    table = b'\xef\xbb\xbfa,b,n,note\r\np,x, 7.0 ,"5"" pipe"\np,y,"3",  so \r\n\r\nq,x,1e0,\xc3\xa9\nq,y,3,"two\r\nlines"'
    rake(
        table,
        "--dims a,b --margin m.csv --margin k.csv --replace --loss quadratic",
        m="a,n\np,10\nq,4\n",
        k="b,n\nx,8\ny,6\n",
    )
    assert Path("out.csv").read_bytes() == table
    rake(table, "--dims a,b --margin m.csv --replace", m="a,n\np,10\nq,8\n")
    assert Path("out.csv").read_bytes() == table.replace(b"1e0", b"2").replace(b"y,3,", b"y,6,")


def test_only_the_columns_that_are_used_are_parsed(rake, monkeypatch):
    parsed = []
    parse = Table.parse
    monkeypatch.setattr(Table, "parse", lambda self, name: parsed.append(name) or parse(self, name))
    rake("id,w,sex,q1,q2\n1,1,f,5,x\n2,3,m,6,y\n", "--var w --margin m.csv", m="sex,people\nf,2\nm,6\n")
    assert sorted(parsed) == ["people", "sex", "w"]


def test_a_wide_table_is_read_in_modest_memory(tmp_path):
    path = tmp_path / "draws.csv"
    values = np.random.default_rng(0).lognormal(size=(300, 1000))
    pd.DataFrame(values, pd.RangeIndex(300, name="county"), [f"draw_{i}" for i in range(1000)]).to_csv(path)
    tracemalloc.start()
    try:
        table = xrake.read_table(path, ["county", "draw"], wide="draw", sort=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (table.value == values).all()
    assert peak < 4 * path.stat().st_size
