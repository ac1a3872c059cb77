"""Flags reach the library as its keywords, and give what a program that passes those gets."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten.cli import main
from tests import oracles

FLAGS = "--coords lon,lat --range 0.3 --nugget 0.1 --n-neighbors 5 --metric euclidean --quiet"
GIVEN = {"kernel": dw.Exponential(0.3, 0.1), "n_neighbors": 5, "metric": "euclidean"}


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch, one_thread):
    monkeypatch.chdir(tmp_path)
    frame = oracles.table(80)
    frame.to_parquet("in.parquet")
    return frame


def run(words):
    return main(words.split())


def test_flags_that_are_not_given_are_not_passed(monkeypatch):
    passed = {}

    def fill_gaps(data, **keywords):
        passed.update(keywords)
        raise ValueError("That is far enough.")

    monkeypatch.setattr("dask_whiten.cli._fill.fill_gaps", fill_gaps)
    assert run("fill in.parquet out.nc --coords lon,lat --target z") == 1
    assert set(passed) == {"coords", "target", "method", "progress"}


def test_several_targets_in_a_given_order(rows):
    assert run(f"fit in.parquet m.zarr --target z,a --ordering given {FLAGS}") == 0
    assert run("predict m.zarr in.parquet p.parquet --quiet") == 0
    model = dw.SpatialRegressor(**GIVEN).fit("in.parquet", ["z", "a"], ordering="given")
    prediction, std = model.predict(rows, return_std=True)
    found = pd.read_parquet("p.parquet")
    assert_array_equal(found[["prediction_z", "prediction_a"]], prediction)
    assert_array_equal(found[["std_z", "std_a"]], std)
    by_default = dw.SpatialRegressor(**GIVEN).fit("in.parquet", ["z", "a"])
    assert not np.array_equal(by_default.predict(rows), prediction)


def test_resuming_by_chunks_keeps_no_stages():
    stored = {}
    for resume in (True, "chunks"):
        w = dw.whiten("in.parquet", target="z", scratch=str(resume), resume=resume, **GIVEN)
        stored[resume] = w.to_zarr(f"{resume}.zarr").y.compute()
    assert_array_equal(stored[True], stored["chunks"])
    kept = {
        name: [f for _, _, files in os.walk(name) for f in files] for name in ("True", "chunks")
    }
    assert kept["chunks"] == [".job.json"] and len(kept["True"]) > 1


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("predict w.zarr in.parquet p.tif", "needs a grid"),
        ("predict w.zarr in.parquet p.csv --keep zz", "no column 'zz'"),
        ("predict w.zarr in.parquet in.parquet --overwrite", "overlaps the input"),
        ("grid w.zarr map.nc --resolution 0", "must be a cell's size"),
        ("grid in.parquet map.nc --resolution 1 --coords lon --target z", "two coords"),
        (f"grid in.parquet map.nc --resolution 1 --target z --features a {FLAGS}", "every feature"),
    ],
)
def test_mistakes_are_told_before_a_model_is_loaded_or_fitted(words, said, monkeypatch, capsys):
    assert run(f"run in.parquet w.zarr --target z --context {FLAGS}") == 0
    monkeypatch.setattr(dw, "load", None, raising=False)
    monkeypatch.setattr(dw.SpatialRegressor, "fit", None)
    assert run(words) == 1
    assert said in capsys.readouterr().err


def test_a_frame_with_a_list_of_targets_is_told_what_takes_one():
    with pytest.raises(ValueError, match="only a path or a grid takes a list of targets"):
        dw.SpatialRegressor(**GIVEN).fit(pd.read_parquet("in.parquet"), ["z", "a"])
