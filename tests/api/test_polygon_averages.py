"""Averages and totals by polygons, in memory, from files and on the command line."""

import shutil

import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from shapely import box

import dask_whiten as dw
from dask_whiten.cli import main
from tests.fields import field

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("one_thread"),
]
ROWS = field(220)
TRAIN, NEW = ROWS[:100], ROWS[100:].drop(columns="z")
SHAPES = [box(0.5, 0, 1, 1), box(0, 0, 0.5, 1), box(0.2, 0.2, 0.8, 0.8), box(3, 3, 4, 4)]
NAMES = ["east", "=west", "east", "sea"]
DISTRICTS = gpd.GeoDataFrame({"name": NAMES}, geometry=SHAPES, crs=4326).set_index("name")


@pytest.fixture(scope="module")
def model():
    kernel = dw.Exponential(20, 0.1)
    return dw.SpatialRegressor(kernel=kernel, metric="sphere", n_neighbors=10).fit(TRAIN, "z")


@pytest.fixture(scope="module")
def expected(model):
    return model.predict_average(NEW, DISTRICTS)


def test_overlapping_polygons_have_the_sums_of_predictions_and_of_draws(model):
    weights = np.random.default_rng(0).gamma(2, size=len(NEW))
    found = model.predict_average(NEW, DISTRICTS, weights=weights, count_rows=True)
    assert list(found) == ["n_rows", "mean", "std", "total", "total_std"]
    pd.testing.assert_index_equal(found.index, DISTRICTS.index)
    inside = shapely.contains_xy(np.array(SHAPES)[:, None], NEW["lon"], NEW["lat"])
    assert found["n_rows"].tolist() == inside.sum(axis=1).tolist()
    assert found.iloc[3, 1:].isna().all()
    shares = inside[:3] * weights
    assert_allclose(found["total"][:3], shares @ model.predict(NEW))
    assert_allclose(found["total_std"][:3], (shares @ model.sample(NEW, 3000)).std(axis=1), 0.06)
    assert_allclose(found.iloc[:3, 1:3], found.iloc[:3, 3:] / shares.sum(axis=1)[:, None])


def test_polygons_give_what_their_labels_do(model, expected):
    by_label = model.predict_average(NEW, np.where(NEW["lon"] > 0.5, "east", "west"))
    assert_allclose(expected[:2], by_label)
    assert by_label["total"].sum() == pytest.approx(model.predict(NEW).sum())


def test_any_system_of_the_polygons_and_of_the_rows(model, expected):
    mercator = DISTRICTS.to_crs(3857)
    points = gpd.points_from_xy(NEW["lon"], NEW["lat"], crs=4326)
    rows = gpd.GeoDataFrame(NEW[["a"]], geometry=points).to_crs(3857)
    for X, by in [
        (NEW, mercator.geometry),
        (rows, DISTRICTS),
        (rows, list(mercator.geometry)),  # with no system, they are in that of the rows
        (NEW.assign(lon=NEW["lon"] - 360), SHAPES),
        (dd.from_pandas(NEW, npartitions=3), DISTRICTS),
    ]:
        assert_allclose(model.predict_average(X, by), expected, rtol=0.05)
        assert_allclose(model.predict_average(X, by)["total"], expected["total"], rtol=1e-6)


def test_a_plane_with_no_system_is_not_wrapped_like_longitudes():
    rows = TRAIN.assign(lon=1000 * TRAIN["lon"], lat=50 * TRAIN["lat"])
    plane = dw.SpatialRegressor(kernel=dw.Exponential(200, 0.1), metric="euclidean").fit(rows, "z")
    found = plane.predict_average(rows.drop(columns="z"), box(0, 0, 100, 50), count_rows=True)
    assert found["n_rows"].item() == (rows["lon"] < 100).sum()


def test_rows_outside_or_left_out_need_no_weight(model):
    people = np.where(NEW["lon"] < 0.5, 2.0, np.nan)
    found = model.predict_average(
        NEW.assign(people=people), SHAPES[1], weights="people", where="lat < 0.5"
    )
    chosen = NEW[(NEW["lon"] < 0.5) & (NEW["lat"] < 0.5)]
    assert found["total"].item() == pytest.approx(2 * model.predict(chosen).sum())
    for weights in (None, people):
        with pytest.warns(UserWarning, match="No row is in any polygon"):
            assert model.predict_average(NEW, DISTRICTS[3:], weights=weights).isna().all(axis=None)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "parquet", "zip"])
def test_files_and_the_column_of_labels(model, expected, tmp_path, suffix):
    path, frame = tmp_path / f"name.{suffix}", DISTRICTS.to_crs(3857).reset_index()
    if suffix == "zip":
        (tmp_path / "parts").mkdir()
        frame.to_file(tmp_path / "parts" / "districts.shp")
        shutil.make_archive(tmp_path / "name", "zip", tmp_path / "parts")
    else:
        (frame.to_parquet if suffix == "parquet" else frame.to_file)(path)
    found = model.predict_average(NEW, f"{path}:name")
    pd.testing.assert_frame_equal(found, expected, check_index_type=False)
    assert model.predict_average(NEW, path).index.tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="no column or layer 'nome'"):
        model.predict_average(NEW, f"{path}:nome")


def test_layers_and_a_stored_index(model, tmp_path):
    path = tmp_path / "admin.gpkg"
    DISTRICTS[:1].to_file(path, layer="states")
    DISTRICTS[1:3].to_file(path, layer="counties")
    assert model.predict_average(NEW, f"{path}:counties/name").index.tolist() == NAMES[1:3]
    assert model.predict_average(NEW, f"{path}:states").index.tolist() == [0]
    with pytest.raises(ValueError, match="has 2 layers"):
        model.predict_average(NEW, path)
    DISTRICTS.to_parquet(tmp_path / "admin.parquet")
    assert model.predict_average(NEW, tmp_path / "admin.parquet").index.tolist() == NAMES


def test_what_is_no_polygon_is_refused(model):
    mixed = gpd.GeoSeries([SHAPES[0], shapely.Point(0, 0)], ["a", "b"])
    for by, message in [
        (mixed, "1 other shape, such as the Point 'b'"),
        (DISTRICTS.boundary, "such as the LineString 'east'"),
        (DISTRICTS[:0], "has no polygons"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict_average(NEW, by)
    line = dw.SpatialRegressor(coords="lon", features=[], kernel=dw.Exponential(0.2, 0.1))
    with pytest.raises(ValueError, match="two coords"):
        line.fit(TRAIN, "z").predict_average(NEW, DISTRICTS)


def test_the_command(model, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("m.zarr")
    NEW.to_parquet("new.parquet")
    DISTRICTS.reset_index().replace({"name": {"sea": None}}).to_parquet("districts.parquet")
    words = ["predict", "m.zarr", "new.parquet", "--quiet", "--overwrite", "--by"]
    assert main([*words, "districts.parquet:name", "out.csv"]) == 0
    found = pd.read_csv("out.csv", keep_default_na=False, na_values=["", "nan"])
    assert found["name"].fillna("").tolist() == ["east", "'=west", "east", ""]
    assert_allclose(found[list(expected)], expected)
    assert main([*words, "districts.parquet", "out.parquet"]) == 0
    assert pd.read_parquet("out.parquet")["polygon"].tolist() == [0, 1, 2, 3]
    assert main([*words, "districts.parquet:name", "districts.parquet"]) == 1
    assert "overlaps" in capsys.readouterr().err


@pytest.mark.slow
def test_worker_processes_give_the_same(model, expected, client, tmp_path):
    dd.from_pandas(NEW, npartitions=3).to_parquet(tmp_path / "new")
    for scratch in (None, tmp_path / "scratch"):
        found = model.predict_average(tmp_path / "new", DISTRICTS, scratch=scratch)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
