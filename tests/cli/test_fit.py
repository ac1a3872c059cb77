"""``dask-whiten fit``, and ``--learner``."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone

import dask_whiten as dw
from dask_whiten._model.fit.folds import Folds
from dask_whiten.cli import _model_flags, main
from tests.fields import waves

pytestmark = pytest.mark.usefixtures("one_thread")
FRAME = waves(400).assign(
    z=lambda rows: rows["z"] + 3 * abs(rows["a"]),
    hours=1.0 + np.arange(400) % 3,
    birds=lambda rows: np.random.default_rng(0).poisson(rows["hours"] * np.exp(rows["z"] / 4 - 1)),
    cover=lambda rows: np.where(rows["z"] > 7, "wood", "fen"),
)
COMMON = "--coords lon,lat --range 0.1 --n-neighbors 10 --quiet"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME[:300].to_parquet("in.parquet")
    FRAME[300:].to_parquet("new.parquet")
    monkeypatch.setattr(Folds, "to_try", lambda *_: 1)
    full = _model_flags._learner

    def small(*given):
        learner = full(*given)
        return learner.set_params(**{"max_iter" if given[0] == "boosting" else "n_estimators": 10})

    monkeypatch.setattr(_model_flags, "_learner", small)


def run(words):
    return main(words.split())


@pytest.mark.parametrize(
    ("target", "flags", "learner"),
    [
        ("z", "--learner forest --max-learner-rows 250", "RandomForestRegressor"),
        ("birds", "--family count --exposure hours", "LinearRegression"),
        pytest.param(
            "birds",
            "--family count --exposure hours --learner boosting",
            "HistGradientBoostingR",
            marks=pytest.mark.slow,
        ),
        ("cover", "--family class --learner boosting", "HistGradientBoostingClassifier"),
    ],
)
def test_the_saved_model_is_the_estimators(target, flags, learner, capsys):
    assert run(f"fit in.parquet m.zarr --target {target} --features a {flags} {COMMON}") == 0
    has_pickle = "--learner" in flags
    assert ("--allow-pickle" in capsys.readouterr().out) == has_pickle
    model = dw.load("m.zarr", allow_pickle=has_pickle)
    assert type(model.estimator_).__name__.startswith(learner)
    assert model.method == "context"
    assert run(f"predict m.zarr new.parquet p.csv --quiet {'--allow-pickle' * has_pickle}") == 0
    found, again = pd.read_csv("p.csv"), clone(model).fit("in.parquet", target)
    if target == "cover":
        assert_allclose(found["probability_wood"], again.predict_proba(FRAME[300:])[:, 1])
    else:
        assert_allclose(found["prediction"], again.predict(FRAME[300:]))


@pytest.mark.slow
def test_grid_and_fill_take_a_learner():
    flags = f"--target z --learner boosting --metric euclidean {COMMON}"
    assert run(f"fit in.parquet m.zarr {flags}") == 0
    assert run("grid m.zarr saved.zarr --resolution 0.05 --allow-pickle --quiet") == 0
    assert run(f"grid in.parquet direct.zarr --resolution 0.05 {flags}") == 0
    xr.testing.assert_allclose(xr.open_zarr("saved.zarr"), scene := xr.open_zarr("direct.zarr"))

    scene["prediction"].where(np.eye(20) == 0).rename("z").to_zarr("scene.zarr")
    assert run(f"fill scene.zarr filled.zarr {flags}") == 0
    options = {"kernel": dw.Exponential(0.1), "n_neighbors": 10, "metric": "euclidean"}
    options |= {"estimator": _model_flags._learner("boosting", "normal"), "method": "context"}
    expected = dw.fill_gaps("scene.zarr", target="z", **options)
    assert_allclose(xr.open_zarr("filled.zarr")["z"], expected["z"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit in.parquet m.zarr --target z", "--overwrite"),
        ("fit in.parquet in.parquet --target z --overwrite", "in.parquet"),
        ("fit in.parquet n.zarr --target z --max-learner-rows 5", "needs --learner"),
        ("fit in.parquet n.zarr --target z --learner forest --max-learner-rows 0", "whole number"),
        ("fit in.parquet n.zarr --target z,a --learner forest", "takes one target"),
    ],
)
def test_mistakes_are_told_before_any_fit(words, message, capsys, monkeypatch):
    assert run(f"fit in.parquet m.zarr --target z {COMMON}") == 0
    monkeypatch.setattr("dask_whiten._api.recipe.fit_model", None)
    assert run(f"{words} {COMMON}") == 1
    assert message in capsys.readouterr().err
    assert run("grid m.zarr map.zarr --resolution 0.1 --learner forest") == 1
    assert "--learner would change nothing" in capsys.readouterr().err
