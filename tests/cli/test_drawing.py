"""``predict --n-draws``, ``--by`` and ``--average``."""

import numpy as np
import pandas as pd
import pytest
import rasterio

import dask_whiten as dw
from dask_whiten.cli import main
from tests.fields import field

ZONES = np.kron([[7, 20], [0, 7]], np.ones((3, 3))).astype("u1")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("drawing"), field(150)
    model = dw.SpatialRegressor(features=[], kernel=dw.Exponential(20, 0.1), metric="sphere")
    model.fit(rows[:100], "z").save(folder / "model.zarr")
    new = rows[100:].assign(farm=np.where(rows["a"][100:] > 0, "=b", "a"))
    new.to_parquet(folder / "new.parquet")
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(1 / 6, 0, 0, 0, -1 / 6, 1)}
    with rasterio.open(
        folder / "zones.tif", "w", "GTiff", 6, 6, 1, dtype="uint8", nodata=0, **place
    ) as f:
        f.write(ZONES, 1)
    return model, new, folder


def predict(folder, new, output, *flags):
    return main(["predict", str(folder / "model.zarr"), str(folder / new), str(output), *flags])


def test_draws_go_to_a_table_or_to_bands(saved, tmp_path):
    model, new, folder = saved
    flags = "--n-draws", "3", "--random-state", "5"
    assert predict(folder, "new.parquet", tmp_path / "out.parquet", *flags, "--keep", "farm") == 0
    found = pd.read_parquet(tmp_path / "out.parquet")
    assert list(found) == ["farm", "draw_1", "draw_2", "draw_3"]
    np.testing.assert_allclose(found.iloc[:, 1:], model.sample(new, 3, 5))
    assert predict(folder, "zones.tif", tmp_path / "out.tif", *flags) == 0
    with rasterio.open(tmp_path / "out.tif") as file:
        np.testing.assert_allclose(
            file.read().reshape(3, -1).T, model.sample(folder / "zones.tif", 3, 5)
        )


def test_averages_by_a_column_by_zones_and_of_all(saved, tmp_path):
    model, new, folder = saved
    row, column = (6 - 6 * new["lat"]).astype(int), (6 * new["lon"]).astype(int)
    zone = pd.Series(ZONES[row, column]).replace(0, np.nan)
    cases = [
        (["--by", "farm"], "farm", new["farm"]),
        (["--by", str(folder / "zones.tif")], "zone", zone),
        (["--average"], None, pd.Series(["all"] * 50)),
    ]
    for flags, name, by in cases:
        assert predict(folder, "new.parquet", tmp_path / "out.parquet", "--overwrite", *flags) == 0
        found, expected = pd.read_parquet(tmp_path / "out.parquet"), model.predict_average(new, by)
        assert name is None or found.pop(name).tolist() == expected.index.tolist()
        assert found.pop("n_rows").tolist() == by.value_counts().sort_index().tolist()
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("output", "flags", "message"),
    [
        ("out.tif", ["--by", "farm"], "Write .csv or .parquet"),
        ("out.csv", ["--by", "farm", "--keep", "a"], "--keep copies a value for each row"),
        ("out.csv", ["--by", "form"], "'farm'"),
        ("out.csv", ["--random-state", "1"], "Give both"),
        ("out.csv", ["--n-draws", "0"], "n_draws must be a whole number"),
    ],
)
def test_mistakes(saved, tmp_path, capsys, output, flags, message):
    assert predict(saved[2], "new.parquet", tmp_path / output, *flags) == 1
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_several_targets_and_classes_are_refused(saved, tmp_path, capsys):
    dw.whiten(
        saved[1], coords=("lon", "lat"), target=["z", "a"], kernel=dw.Exponential(0.2, 0.1)
    ).to_zarr(tmp_path / "model.zarr")
    assert predict(tmp_path, saved[2] / "new.parquet", tmp_path / "out.csv", "--average") == 1
    assert "a model of one target" in capsys.readouterr().err
    classifier = dw.SpatialClassifier(features=[], kernel=dw.Exponential(0.2))
    classifier.fit(saved[1], "farm").save(tmp_path / "model.zarr", overwrite=True)
    assert predict(tmp_path, saved[2] / "new.parquet", tmp_path / "out.csv", "--n-draws", "2") == 1
    assert "predicts classes" in capsys.readouterr().err
