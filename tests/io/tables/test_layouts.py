"""One table in many layouts and containers, whole and damaged."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrake

DIMS = ["place", "year"]
PLACES = ["Peña", "NA", "Côte, Upper", "East; West", "Ash County", "O'Hare"]
TITLES = ["", "Table 1\n", "People by place and year\nIn thousands\n\n"]
FOOTERS = ["", "Source: an office\n", "\nThese numbers are all invented.\n", '---\n"A note\nof two lines"\n']


def values_of(rows, columns, seed):
    numbers = np.random.default_rng(seed).integers(1, 10**6, (rows, columns)) / 4
    coords = {"place": PLACES[:rows], "year": 2000 + np.arange(columns)}
    return xr.DataArray(numbers, coords, name="value")


def frame_of(values, is_wide):
    return values.to_pandas().reset_index() if is_wide else values.to_dataframe().reset_index()


def read(path, is_wide=False, **options):
    return xrake.read_table(path, DIMS, wide="year" if is_wide else None, **options).value


def assert_is(found, values):
    xr.testing.assert_equal(found, values.sortby("place"))


@st.composite
def published(draw):
    """Some values, whether they are wide, and the text of a file that holds them."""
    values = values_of(draw(st.integers(2, 6)), draw(st.integers(2, 4)), draw(st.integers(0, 99)))
    is_wide = draw(st.booleans())
    delimiter = draw(st.sampled_from(",;\t|"))
    decimal = draw(st.sampled_from(".,")) if delimiter == ";" else "."
    flag = draw(st.sampled_from(["", " p"]))
    spelt = values.copy(data=np.char.add(np.char.replace(np.char.mod("%.2f", values), ".", decimal), flag))
    frame = frame_of(spelt, is_wide).sample(frac=1, random_state=draw(st.integers(0, 9)))
    table = frame.to_csv(sep=delimiter, index=False, lineterminator="\n")
    return values, is_wide, draw(st.sampled_from(TITLES)) + table + draw(st.sampled_from(FOOTERS))


@settings(max_examples=150)
@given(
    published(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_random_table_reads_back(tmp_path_factory, table, encoding, ending):
    values, is_wide, content = table
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_bytes(content.replace("\n", ending).encode(encoding))
    assert_is(read(path, is_wide), values)


@settings(max_examples=150)
@given(published(), st.sampled_from(["cut", "extra", "repeat", "word", "quote", "nul"]), st.integers(0, 99))
def test_a_damaged_table_is_refused_or_right(tmp_path_factory, table, damage, at):
    values, is_wide, content = table
    lines = content.split("\n")
    rows = [number for number, line in enumerate(lines) if line.rstrip(" p")[-2:] in ("00", "25", "50", "75")]
    row = [number for number in rows if not lines[number].startswith("place")][at % (len(rows) - 1)]
    line = lines[row]
    delimiter = next(mark for mark in "\t|;," if f"place{mark}" in content)
    start = line.rpartition(delimiter)[0]
    lines[row] = {
        "cut": start,
        "extra": f"{line}{delimiter}7",
        "repeat": f"{line}\n{line}",
        "word": f"{start}{delimiter}see note",
        "quote": f'{start}{delimiter}"{line[len(start) + 1 :]}',
        "nul": f"{line}\0",
    }[damage]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text("\n".join(lines), "utf-8")
    try:
        found = read(path, is_wide)
    except xrake.InputError:
        return
    assert_is(found, values)


def zipped(content, **others):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in ({"table": content} | others).items():
            archive.writestr(f"{name}.csv", member)
    return packed.getvalue()


def written(method, **options):
    def write(frame):
        file = io.BytesIO()
        getattr(frame.rename(columns=str), method)(file, **options)
        return file.getvalue()

    return write


as_text = written("to_csv", index=False)
CONTAINERS = {
    "gzip": lambda frame: gzip.compress(as_text(frame)),
    "bzip2": lambda frame: bz2.compress(as_text(frame)),
    "xz": lambda frame: lzma.compress(as_text(frame)),
    "zip": lambda frame: zipped(as_text(frame), table_MetaData="about,it\n"),
    "workbook": written("to_excel", index=False, engine="openpyxl"),
    "workbook with a margin": written("to_excel", index=False, engine="openpyxl", startrow=3, startcol=1),
    "parquet": written("to_parquet"),
}
VALUES = values_of(6, 3, 0)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(tmp_path, container, is_wide):
    (tmp_path / "t").write_bytes(CONTAINERS[container](frame_of(VALUES, is_wide)))
    assert_is(read(tmp_path / "t", is_wide), VALUES)


def test_stata(tmp_path):
    frame_of(VALUES, False).to_stata(tmp_path / "t.dta", write_index=False, version=118)
    assert_is(read(tmp_path / "t.dta"), VALUES)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_container_that_is_cut_short(tmp_path, container):
    whole = CONTAINERS[container](frame_of(VALUES, False))
    (tmp_path / "t").write_bytes(whole[: len(whole) * 2 // 3])
    with pytest.raises(xrake.InputError, match="damaged"):
        read(tmp_path / "t")


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_an_archive_that_unpacks_too_far(tmp_path, pack):
    (tmp_path / "t").write_bytes(pack(b"\n" * 2**26 + b"place,year,value\n"))
    with pytest.raises(xrake.InputError, match="more than 64 MB"):
        read(tmp_path / "t")


def test_a_zip_of_two_tables(tmp_path):
    (tmp_path / "t").write_bytes(zipped("a,b\n", other="a,b\n"))
    with pytest.raises(xrake.InputError, match="not one table"):
        read(tmp_path / "t")


def test_sheets(tmp_path):
    path = tmp_path / "t.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["Invented"]}).to_excel(book, sheet_name="Notes", index=False)
        frame_of(VALUES, False).to_excel(book, sheet_name="Men", index=False)
        frame_of(VALUES * 2, False).to_excel(book, sheet_name="Women", index=False)
    assert_is(read(path, select={"sheet": "Women"}), VALUES * 2)
    with pytest.warns(xrake.RakeWarning, match="'Men', 'Women'"):
        assert_is(read(path), VALUES)


def test_select_drops_a_column_or_keeps_a_list(tmp_path):
    frame_of(VALUES, False).to_csv(tmp_path / "t", index=False)
    one = xrake.read_table(tmp_path / "t", "place", select={"year": 2001})
    assert list(one) == ["value"]
    assert_is(one.value, VALUES.sel(year=2001, drop=True))
    assert_is(read(tmp_path / "t", select={"year": [2000, 2002]}), VALUES.sel(year=[2000, 2002]))


def test_columns_limits_what_is_parsed(tmp_path):
    (tmp_path / "t").write_text("k,n,rate\na,1,0.5\nb,2,Unreliable\nc,3,0.7\n")
    with pytest.raises(xrake.InputError, match="Unreliable"):
        xrake.read_table(tmp_path / "t", "k")
    assert xrake.read_table(tmp_path / "t", "k", columns="n").n.values.tolist() == [1, 2, 3]


def test_microdata_is_raked_by_its_columns(tmp_path):
    (tmp_path / "t").write_text("sex,w\nF,1\nF,3\nM,2\n")
    people = xrake.read_table(tmp_path / "t")
    xr.testing.assert_equal(people, xrake.from_frame(pd.read_csv(tmp_path / "t")))
    assert people.rake("w", {"sex": {"F": 8, "M": 5}}).raked.values == pytest.approx([2, 6, 5])


def test_one_long_label_does_not_pad_the_rest(tmp_path):
    (tmp_path / "t").write_text("id,n\n" + "x" * 2000 + ",1\n" + "".join(f"p{i},1\n" for i in range(2000)))
    assert xrake.read_table(tmp_path / "t", "id")["id"].values.nbytes < 50 * (tmp_path / "t").stat().st_size


def test_reading_in_threads_leaves_the_warning_filters_alone(tmp_path):
    days = "".join(f"{day:%d %b %Y},1\n" for day in pd.date_range("2000", periods=500))
    (tmp_path / "t").write_text("t,v\n" + days)
    xrake.read_table(tmp_path / "t", "t")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: xrake.read_table(tmp_path / "t", "t"), range(16)))
    assert warnings.filters == before


def test_merged_labels_belong_to_each_row(tmp_path):
    frame_of(VALUES, False).set_index(DIMS).to_excel(
        tmp_path / "t.xlsx", engine="openpyxl", startrow=2, startcol=1
    )
    assert_is(read(tmp_path / "t.xlsx"), VALUES)


def test_a_first_row_of_zeros_or_a_short_one_is_data(tmp_path):
    (tmp_path / "t").write_text("id,code,name\n1,000,a\n2,001,b\n3,002,c\n")
    assert xrake.read_table(tmp_path / "t", "id").code.values.tolist() == ["000", "001", "002"]
    (tmp_path / "t").write_text("id,sex,note,other\n1,F\n2,M,a,x\n3,F,b,y\n")
    assert xrake.read_table(tmp_path / "t").sex.values.tolist() == ["F", "M", "F"]
