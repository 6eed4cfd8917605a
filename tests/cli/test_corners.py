"""Corners of the files and flags whose answer or message no wider test pins down."""

from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests.cli.test_whole_files import folder, rake  # noqa: F401
from xrake.io.tables import cells


@pytest.mark.parametrize("rows, is_offered", [("a,big\nb,2\nc,3\n", True), ("a,1\nb,big\nc,3\n", False)])
def test_only_a_first_row_is_said_to_describe_the_columns(rows, is_offered):
    Path("in.csv").write_text("k,n\n" + rows)
    with pytest.raises(xrake.InputError, match="is not a number") as raised:
        xrake.read_table("in.csv", ["k"], cell_range="A1:B4", columns=["n"])
    assert ("only describes the columns" in str(raised.value)) == is_offered


def test_microdata_with_a_column_named_as_the_totals_is_doubted():
    Path("in.csv").write_text("sex,heads\nf,3\nm,4\n")
    Path("sex.csv").write_text("sex,heads\nf,6\nm,8\n")
    assert "its column 'heads' is not used" in rake("in.csv out.csv --margin sex.csv --strict", 2)


def test_only_columns_of_years_are_offered_as_years():
    Path("in.csv").write_text("k,left,right\na,1,2\nb,3,4\n")
    assert "--wide year" not in rake("in.csv out.csv --dims k --margin 5", 2)


def test_a_table_is_given_back_whole_in_many_blocks(monkeypatch):
    monkeypatch.setattr(cells, "BLOCK", 4)
    Path("in.csv").write_text("Title\nk,n\n" + "".join(f"r{row},{row}\n" for row in range(1, 10)))
    rake("in.csv out.csv --dims k --margin 90 --replace")
    assert Path("out.csv").read_text() == "Title\nk,n\n" + "".join(
        f"r{row},{2 * row}\n" for row in range(1, 10)
    )


@pytest.mark.parametrize(
    "rows, labels", [("k;n\n0,5;1\n1,5;2\n", [0.5, 1.5]), ("k\tn\n0.5\t1\n1.5\t2\n", [0.5, 1.5])]
)
def test_labels_may_have_the_decimal_mark_of_their_delimiter(rows, labels):
    Path("in.csv").write_text(rows)
    assert xrake.read_table("in.csv", ["k"], text=["n"]).k.values.tolist() == labels


def test_selected_rows_of_a_typed_table_keep_their_values():
    frame = pd.DataFrame({"k": list("aabbcc"), "sex": list("fmfmfm"), "n": np.arange(6.0)})
    frame.to_parquet("in.parquet")
    assert_allclose(xrake.read_table("in.parquet", ["k", "sex"], select={"sex": "m"}).n, [1, 3, 5])


def test_absent_rows_of_a_sparse_table_can_be_zeros():
    labels = np.arange(2000, 0, -1)
    pd.DataFrame({"a": labels, "b": labels, "n": 1.0}).to_csv("in.csv", index=False)
    rake("in.csv out.csv --dims a,b --margin 4000 --absent zero --keep")
    assert_allclose(pd.read_csv("out.csv").raked, 2)


def test_one_of_two_layers_must_be_named():
    xr.DataArray(np.ones((2, 2)), {"lat": [0.5, 1.5], "lon": [0.5, 1.5]}, name="v").to_netcdf("in.nc")
    Path("totals.csv").write_text("zone,v\nA,8\n")
    for layer in ("old", "new"):
        zones = geopandas.GeoDataFrame({"zone": ["A"]}, geometry=[shapely.box(0, 0, 2, 2)], crs=4326)
        zones.to_file("zones.gpkg", layer=layer)
    assert "Name one" in rake("in.nc out.nc --by zone=zones.gpkg --margin totals.csv", 2)


def test_a_geotiff_keeps_its_transform_to_the_last_digit_and_holds_no_coordinate_for_each_cell():
    transform = rasterio.Affine(0.1, 0, 3.3, 0, -0.1, 47.7)
    profile = {
        "width": 7,
        "height": 9,
        "count": 1,
        "dtype": "float64",
        "crs": "EPSG:4326",
        "transform": transform,
    }
    with rasterio.open("in.tif", "w", **profile) as raster:
        raster.write(np.ones((1, 9, 7)))
    grid = xrake.load("in.tif")
    xrake.save(grid.assign_coords(zone=(("y", "x"), np.ones((9, 7), int))), "out.tif")
    with rasterio.open("out.tif") as raster:
        assert raster.transform == transform
    assert "zone" not in xrake.load("out.tif").coords
