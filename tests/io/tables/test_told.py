"""Layouts that are told, and random tables in them."""

import csv
import io
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrake
from xrake.io.tables import decoding, delimited
from xrake.io.tables.told import letters

LABELS = {
    "sector": ["Goods", "Services, other", "Añil"],
    "region": ["West", 'The "North"', "East; far"],
    "kind": ["b", "a", "NA"],
    "year": [2021, 2019, 2020],
    "sex": ["m", "f"],
}


def random_table(seed):
    """Give some values, the rows of a sheet that holds them, and the arguments that tell its layout."""
    rng = np.random.default_rng(seed)
    has = lambda chance=0.5: rng.random() < chance  # noqa: E731
    wide = ["year", "sex"][: rng.integers(3)]
    stubs = ["region", "kind"][: rng.integers(1, 3)]
    sections = has(0.3)
    dims = ["sector"] * sections + stubs + wide
    numbers = rng.integers(0, 10 ** rng.integers(1, 8), [len(LABELS[dim]) for dim in dims]) / rng.choice(
        [1, 4, 1000]
    )
    values = xr.DataArray(
        numbers * (rng.random(numbers.shape) > 0.1), {dim: LABELS[dim] for dim in dims}, dims, name="value"
    )
    told = {"dims": dims, "wide": wide or None, "sections": "sector" if sections else None, "sort": False}
    told["fill"] = stubs[:-1] if has() else []
    told["zero_values"] = ["-"] if has() else []

    across = list(pd.MultiIndex.from_product([LABELS[dim] for dim in wide])) if wide else [("value",)]
    rows = []
    named_on = rng.choice([0, len(across[0]) - 1, -1] if wide else [0])
    is_merged = has()
    for line in range(len(across[0])):
        labels = [
            "" if is_merged and at and column[: line + 1] == across[at - 1][: line + 1] else column[line]
            for at, column in enumerate(across)
        ]
        rows.append([*(name if line == named_on else "" for name in stubs), *labels])
    stub_labels = list(pd.MultiIndex.from_product([LABELS[dim] for dim in stubs]))
    for number, block in enumerate(values.values.reshape(-1, len(stub_labels), len(across))):
        rows += [[LABELS["sector"][number]] + [""] * (len(rows[0]) - 1)] * sections
        for at, (labels, cells) in enumerate(zip(stub_labels, block.tolist(), strict=True)):
            is_repeated = told["fill"] and at and labels[0] == stub_labels[at - 1][0]
            rows.append(
                [
                    "" if is_repeated else labels[0],
                    *labels[1:],
                    *("-" if told["zero_values"] and not cell else cell for cell in cells),
                ]
            )

    above = [["Table 7"], ["By kind, in 2020", "", "provisional"], []][: rng.integers(4)]
    below = [[], ["Source: invented"], ["Population", 12]][: rng.integers(4)]
    left = rng.integers(3) * has()
    told["cell_range"] = (
        f"{letters(left)}{len(above) + 1}:{letters(left + len(rows[0]) - 1)}{len(above) + len(rows)}"
    )
    return values, above + [[""] * left + row for row in rows] + below, told


def write(path, rows, seed):
    """Write the rows in a random format, and give the arguments that tell its spelling."""
    rng = np.random.default_rng(seed + 1)
    if rng.random() < 0.25:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(path)
        return {}
    delimiter, decimal = str(rng.choice(list(",;\t|"))), str(rng.choice(list(".,")))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=str(rng.choice(["\n", "\r\n", "\r"])))
    writer.writerows(
        [repr(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
        for row in rows
    )
    path.write_bytes(text.getvalue().encode(str(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))))
    return {"delimiter": delimiter, "decimal": decimal}


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_a_table_comes_back_exactly_if_told_and_else_exactly_or_with_a_message(tmp_path, first):
    for seed in range(first, first + 100):
        values, rows, told = random_table(seed)
        spelling = write(tmp_path / "t", rows, seed)
        xr.testing.assert_equal(xrake.read_table(tmp_path / "t", **told, **spelling).value, values)
        try:
            guessed = xrake.read_table(tmp_path / "t", **told | {"cell_range": None}).value
        except (xrake.InputError, xrake.RakeWarning):
            continue
        # A last line that reads as a row is one.
        if ["Population", 12] not in rows:
            xr.testing.assert_equal(guessed, values)


WORDS = st.sampled_from(
    [
        "a",
        "b",
        "n",
        "1",
        "2.5",
        "2019",
        "",
        " ",
        '"',
        '""',
        ",",
        ";",
        "\n",
        "\r",
        "-",
        "---",
        "é",
        "Total",
        "a,b\\c",
        "1,5",
    ]
)


@settings(max_examples=600)
@given(
    st.lists(st.lists(WORDS, max_size=5).map(",".join), max_size=7).map("\n".join),
    st.sampled_from(["", "a,b,n\n", "a,2019,2020\n", ",1,\n,x,y\n"]),
    st.sampled_from([None, ["a"], ["a", "b"], ["a", "b", "c"]]),
    st.fixed_dictionaries(
        {},
        optional={
            "wide": st.sampled_from(["b", ["b", "c"]]),
            "cell_range": st.sampled_from(["A1:C4", "B2:D", "A1:A1", "C9:D12"]),
            "fill": st.just(["a"]),
            "sections": st.sampled_from(["b", "c"]),
            "zero_values": st.just(["-", ""]),
            "select": st.just({"b": "1"}),
        },
    ),
)
def test_any_text_ends_in_a_table_or_an_input_error(tmp_path_factory, body, header, dims, told):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes((header + body).encode())
    with warnings.catch_warnings(action="ignore", category=xrake.RakeWarning):
        try:
            assert isinstance(xrake.read_table(path, dims, **told), xr.Dataset)
        except xrake.InputError as error:
            assert len(str(error)) > 20


@settings(max_examples=400)
@given(st.lists(WORDS, max_size=30).map("".join), st.integers(2, 40))
def test_fields_are_those_of_pythons_reader(text, chunk):
    expected = list(csv.reader(io.StringIO(text, newline=None), skipinitialspace=True))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "CHUNK", chunk)
        cells = delimited.TextCells(decoding.Content(text.encode()), ",")
        found = [cells.row(record) for record in range(len(cells.widths))]
    # Where quotes stand in the middle of a field, only its edges are compared.
    for rows in (found, expected):
        rows[:] = [[field.replace('"', "").strip() for field in row] or [""] for row in rows]
    assert found == expected


def test_the_summary_states_a_layout_that_was_guessed(rake):
    table = "People\n\nplace,2019,2020\nAsh,1,2\nElm,3,6\nTotal,8,16\n\nSource: invented\n"
    flags = "--dims place,year --aggregate place=Total"
    assert "in.csv: --cell-range A3:C6 --wide year\n" in rake(table, f"{flags} --wide year").out
    assert rake(table, f"{flags} --cell-range A3:C6 --wide year").raked(place="Elm", year=2020) == 12


@pytest.mark.parametrize(
    "table, dims, way_out",
    [
        (",2019,,2020,\nplace,f,m,f,m\nAsh,1,2,3,4\nElm,5,6,7,8\n", "place,year,sex", "--wide year,sex"),
        ("state,place,n\nA,Ash,1\n,Elm,2\n", "state,place", "--fill state"),
        ("place,n\nNorth,\nAsh,1\nSouth,\nAsh,2\n", "zone,place", "--sections zone"),
        ("place,n\nAsh,1\nElm,2\n\nplace,share\nAsh,3\n", "place", "--cell-range A1:B4"),
    ],
)
def test_a_refusal_proposes_the_flags_that_settle_it(rake, table, dims, way_out):
    assert way_out in rake(table, f"--dims {dims} --margin 72", 2).err
    assert rake(table, f"--dims {dims} --margin 72 {way_out}").rows.raked.replace("", "0").astype(
        float
    ).sum() == pytest.approx(72)


def test_a_wide_table_is_the_margin_of_a_grid(rake):
    coords = {"zone": ["a", "b"], "year": [2019, 2020], "sex": ["f", "m"], "cell": [1, 2]}
    xr.DataArray(np.ones((2, 2, 2, 2)), coords, name="v").to_netcdf("in.nc")
    margin = "Title\n,2019,,2020,,note\n,f,m,f,m\na,2,4,6,-,x\nb,10,12,14,16\n"
    keys = "dims=zone,wide=year,sex,cell_range=A2:E5,zero_values=-"
    rake(None, f"--margin m.csv,{keys}", source="in.nc", out="out.nc", m=margin)
    assert_allclose(xrake.load("out.nc").raked[..., 0].values.ravel(), [1, 2, 3, 0, 5, 6, 7, 8])


def test_a_header_of_several_lines_comes_back(rake):
    table = "Title\r\n,2019,,2020,\r\nplace,f,m,f,m\r\nAsh,1,2,3,4.0\r\nTotal,2,4,6,4\r\n"
    flags = "--dims place,year,sex --wide year,sex --aggregate place=Total"
    rake(table, f"{flags} --replace")
    assert Path("out.csv").read_bytes() == table.replace("1,2,3,", "2,4,6,").encode()
    rake(table, f"{flags} --keep")
    assert Path("out.csv").read_text().splitlines()[1:4] == [
        ",2019,,2020,,raked 2019,raked 2019,raked 2020,raked 2020",
        "place,f,m,f,m,f,m,f,m",
        "Ash,1,2,3,4.0,2,4,6,4",
    ]


def test_from_frame_takes_a_wide_frame():
    values = xr.DataArray(
        np.arange(12.0).reshape(2, 3, 2), {"place": ["a", "b"], "year": [1, 2, 3], "sex": ["f", "m"]}
    )
    frame = values.to_series().unstack(["year", "sex"])
    xr.testing.assert_equal(xrake.from_frame(frame, values.dims, wide=["year", "sex"]).value, values)
    flat = values.sel(sex="f", drop=True)
    xr.testing.assert_equal(
        xrake.from_frame(flat.to_pandas().reset_index(), flat.dims, wide="year").value, flat
    )
