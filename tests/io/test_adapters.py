"""Vector files, workbooks and point clouds, each written by its own library."""

import zipfile

import fsspec
import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest

from dask_whiten._io.geometry import POINT_COLUMNS
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import ROLES, assert_same, gather, options, read


@pytest.mark.parametrize(
    "name", ["a.gpkg", "a.shp", "a.geojson", "a.json", "a.fgb", "a.zip", "url"]
)
def test_vector_files(name, rows, tmp_path, small_partitions):
    points = gpd.GeoDataFrame(rows, geometry=gpd.points_from_xy(rows["x"], rows["y"]), crs=28992)
    points["day"] = pd.date_range("2024-01-01T01:00+01:00", periods=len(rows))
    path = tmp_path / {"a.zip": "a.shp", "url": "a.gpkg"}.get(name, name)
    points = points.astype({"day": str}) if path.suffix == ".shp" else points
    points.to_file(path, **({"SPATIAL_INDEX": "NO"} if name == "a.fgb" else {}))
    data = tmp_path  # with the sidecars of a shapefile
    if name == "a.zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(data := tmp_path / name, "w") as archive:
            for part in parts:
                archive.write(part, part.name)
    elif name == "url":
        fsspec.filesystem("memory").put(str(path), data := f"memory://{tmp_path.name}.gpkg")
    table = open_table(data, **{**ROLES, "coords": "geometry"}, time="day")
    assert (table.n_rows, pyproj.CRS(table.crs).to_epsg()) == (60, 28992)
    found = gather(table).rename(columns=dict(zip(POINT_COLUMNS, "xy", strict=True)))
    assert found.pop("day").tolist() == pd.date_range("2024-01-01", periods=60).tolist()
    pd.testing.assert_frame_equal(
        found.reset_index(drop=True), rows, check_dtype=False, atol=1e-9, rtol=0
    )
    np.testing.assert_allclose(read(data)["x"], rows["x"])


def test_a_layer_is_chosen_by_name(tmp_path):
    for layer, n in (("wells", 2), ("springs", 3)):
        gpd.GeoSeries.from_xy(range(n), range(n), crs=4326).to_file(
            tmp_path / "a.gpkg", layer=layer
        )
    with pytest.raises(ValueError, match=r"2 layers\. Choose one of 'wells', 'springs'"):
        open_table(tmp_path / "a.gpkg", coords="geometry")
    table = open_table(tmp_path / "a.gpkg", coords="geometry", options=options(group="springs"))
    assert len(gather(table)) == 3


def test_a_workbook_with_a_title_and_other_sheets(rows, tmp_path):
    rows = rows.round(6)
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="empty")
        rows.rename(columns=str.upper).to_excel(
            book, sheet_name="rows", startrow=2, index=False, na_rep="n/a"
        )
        book.sheets["rows"]["A1"] = "Zinc survey"
    assert_same(read(path), rows)
    assert_same(read(path, options=options(header_row=3, data_row=6)), rows[2:])
    with pd.ExcelWriter(path, mode="a") as book:
        rows[["zinc"]].to_excel(book, sheet_name="notes")
    assert_same(read(path), rows)
    with pd.ExcelWriter(path, mode="a") as book:
        typed = rows["x"].map("{:_.6f}".format).str.replace(".", ",").str.replace("_", ".")
        rows.assign(x=typed)[:4].to_excel(book, sheet_name="few")
    with pytest.raises(ValueError, match=r"3 sheets\. Choose one of 'rows', 'notes', 'few'"):
        read(path)
    assert_same(read(path, options=options(group="few", thousands=".")), rows[:4])
    with pytest.raises(ValueError, match=r"no column 'lead'.*'zinc'"):
        read(path, numbers=["lead"], options=options(group="few"))


@pytest.mark.parametrize("name", ["a.xlsx", "a.gpkg", "a.grib", "a.hdf"])
def test_a_damaged_file_is_named(name, tmp_path):
    (tmp_path / name).write_bytes(b"PK\3\4 and no more" if name == "a.xlsx" else b"\0" * 99)
    with pytest.raises(ValueError, match=name):
        read(tmp_path / name)


def test_a_point_cloud_whose_crs_cannot_be_parsed(tmp_path):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr('COMPD_CS["a",PROJCS["b"]]]'))
    cloud = laspy.LasData(header)
    cloud.x = cloud.y = cloud.z = np.arange(3.0)
    cloud.write(path := tmp_path / "a.las")
    with pytest.warns(UserWarning, match=r"system of .*a\.las cannot be read.*crs="):
        assert open_table(path, coords=("x", "y")).crs is None
    table = open_table(path, coords=("x", "y"), options=ReadOptions.from_user(crs=32610))
    assert pyproj.CRS(table.crs).to_epsg() == 32610
    assert gather(table)["x"].tolist() == [0, 1, 2]
