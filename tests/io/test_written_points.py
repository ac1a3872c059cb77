"""Points as WKT, as GeoJSON and in Arrow's and Parquet's own types."""

import json

import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely

import dask_whiten as dw
from dask_whiten._io.geometry import POINT_COLUMNS, same_crs
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import gather

X, Y, V = np.random.default_rng(0).uniform(10, 11, (3, 40))
PAIRS = np.column_stack([X, Y]).tolist()
TEXTS = {
    "WKT": [f"POINT ({x} {y})" for x, y in PAIRS],
    "GeoJSON": [json.dumps({"geodesic": False, "type": "Point", "coordinates": p}) for p in PAIRS],
}


def opened(data, coords="place", **options):
    return open_table(data, coords=coords, numbers=["v"], options=ReadOptions.from_user(**options))


def assert_points(table, crs, expected=PAIRS):
    np.testing.assert_array_equal(gather(table)[list(POINT_COLUMNS)], expected)
    assert same_crs(table.crs, crs)


def in_form(form, frame, folder):
    if form in ("pandas", "dask"):
        return frame if form == "pandas" else dd.from_pandas(frame, 3)
    path = folder / f"a.{form}"
    write = getattr(frame, f"to_{form}".replace("xlsx", "excel"))
    write(path, **({} if form == "feather" else {"index": False}))
    return path


@pytest.mark.parametrize("form", ["pandas", "dask", "csv", "xlsx", "parquet", "feather"])
@pytest.mark.parametrize("encoding", TEXTS)
def test_text_is_read_as_points(form, encoding, small_partitions, tmp_path):
    frame = pd.DataFrame({"v": V, "place": [None, "NA", *TEXTS[encoding][2:]]})
    data, expected = in_form(form, frame, tmp_path), [[np.nan] * 2] * 2 + PAIRS[2:]
    assert_points(opened(data), "EPSG:4326" if encoding == "GeoJSON" else None, expected)
    assert_points(opened(data, crs=32633), "EPSG:32633", expected)


def test_a_model_of_text_points_is_that_of_their_coordinates(tmp_path):
    frame = pd.DataFrame({".geo": TEXTS["GeoJSON"], "v": V})
    plain, kernel = pd.DataFrame({"lon": X, "lat": Y, "v": V}), dw.Exponential(30, 0.1)
    model = dw.SpatialRegressor(coords=("lon", "lat"), kernel=kernel, metric="sphere")
    expected = model.fit(plain, "v").predict(plain)
    for data in (frame, in_form("csv", frame, tmp_path)):
        model = dw.SpatialRegressor(coords=".geo", kernel=kernel).fit(data, "v")
        np.testing.assert_allclose(model.predict(data), expected)


@pytest.mark.parametrize(
    ("value", "said"),
    [
        ("POINT (1", r"1 value that cannot be read .* 'POINT \(1'"),
        ("LINESTRING (0 0, 1 1)", "LineS"),
    ],
)
def test_what_is_no_point_is_named(value, said):
    frame = pd.DataFrame({"v": V, "place": [*TEXTS["WKT"][1:], value]})
    with pytest.raises(ValueError, match=said):
        gather(opened(frame))


class Wkb(pa.ExtensionType):
    """pyarrow writes a type of this name as Parquet's GEOMETRY or GEOGRAPHY."""

    def __init__(self, record):
        self.record = record
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return json.dumps(self.record).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type, serialized):
        return cls(json.loads(serialized))


def typed(record):
    points = pa.array(shapely.to_wkb(shapely.points(PAIRS)))
    return pa.table({"place": pa.ExtensionArray.from_storage(Wkb(record), points), "v": V})


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="It cannot write the type.")
@pytest.mark.parametrize(
    ("record", "crs"),
    [
        ({"crs": "OGC:CRS84"}, "EPSG:4326"),
        ({"crs": "OGC:CRS84", "edges": "spherical"}, "EPSG:4326"),
        ({"crs": "srid:32633"}, "EPSG:32633"),
        ({"crs": pyproj.CRS(32633).to_json_dict()}, "EPSG:32633"),
        ({"crs": "projjson:key"}, "EPSG:3035"),
        ({"crs": "srid:0"}, None),
    ],
)
def test_parquets_own_type_has_its_system(record, crs, tmp_path):
    table, path = typed(record), tmp_path / "a.parquet"
    with pq.ParquetWriter(path, table.schema, store_schema=False) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"key": pyproj.CRS(3035).to_json()})
    for coords in ("place", "geometry"):
        assert_points(opened(path, coords), crs)


def test_arrow_keeps_the_system_of_a_geodataframe(tmp_path):
    frame = gpd.GeoDataFrame({"v": V}, geometry=gpd.points_from_xy(X, Y), crs=32633)
    frame.to_feather(tmp_path / "a.feather")
    tables = [pa.table(frame.to_arrow(geometry_encoding=each)) for each in ("WKB", "geoarrow")]
    for data in (*tables, typed({"crs": "EPSG:32633"}), tmp_path / "a.feather"):
        assert_points(opened(data, "geometry"), "EPSG:32633")
