"""A map that was interrupted goes on from its finished blocks, and from no other map's."""

import os
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr

import dask_whiten as dw
from dask_whiten._io.output import staging
from dask_whiten._model.predict import map_blocks
from dask_whiten.cli import main
from tests import oracles

MODEL = ["--coords=lon,lat", "--target=z", "--metric=euclidean", "--range=0.3", "--nugget=0.1"]
CELLS = ["--resolution=0.025", "--bounds=0,0,1,1"]
FROM_DATA = ["grid", "rows.csv", "map.nc", *MODEL, "--n-neighbors=5", *CELLS]
N_BLOCKS = 25


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch, one_thread):
    """The blocks that are saved. An interrupt comes as ``saved.stop_at`` is reached."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(map_blocks, "_LARGEST_SIDE", 8)
    oracles.table(80).to_csv("rows.csv", index=False)
    save = staging._save

    class Saved(list):
        stop_at = None

    def saving(file, table):
        if len(blocks) == blocks.stop_at:
            raise KeyboardInterrupt
        save(file, table)
        blocks.append(file.path)

    blocks = Saved()
    monkeypatch.setattr(staging, "_save", saving)
    return blocks


def interrupt(words, saved, after=10):
    saved.clear()
    saved.stop_at = after
    assert main(words) == 130
    saved.stop_at = None


def opened(url):
    with fsspec.open(url) as file:
        return xr.load_dataset(file.read())


@pytest.mark.parametrize("how", ["data", "model", "scratch", "remote", "cluster"])
def test_only_the_missing_blocks_are_computed(saved, capsys, tmp_path, request, how):
    words, output = list(FROM_DATA), "map.nc"
    if how == "model":
        assert main(["fit", "rows.csv", "model.zarr", *MODEL, "--n-neighbors=5"]) == 0
        words = ["grid", "model.zarr", output, *CELLS]
    elif how == "scratch":
        words.append("--scratch=elsewhere")
    elif how == "remote":
        words[2] = output = f"memory://{tmp_path}/map.nc"
    assert main([*words[:2], "whole.nc", *words[3:]]) == 0
    assert "A map of 40 by 40 cells holds 25.6 kB" in capsys.readouterr().err
    interrupt(words, saved)
    assert "Repeat the command with --resume" in capsys.readouterr().err
    assert main(words) == 1 and "Pass --resume" in capsys.readouterr().err
    if how == "cluster":
        request.getfixturevalue("client")
    assert main([*words, "--resume", "--quiet"]) == 0
    assert len(saved) == len(set(saved)) == N_BLOCKS
    xr.testing.assert_identical(opened(output), opened("whole.nc"))
    assert not [*Path().glob("*.partial"), *Path().glob("elsewhere/*/dask-whiten-job")]


def test_a_fill_is_resumed_too(saved, monkeypatch):
    monkeypatch.setattr("dask_whiten._engine.tiled._SMALLEST_BATCH", 1)
    monkeypatch.setattr("dask_whiten._io.grid.PARTITION_ROWS", 60)
    axis, cells = np.linspace(0, 1, 20), np.random.default_rng(0).normal(size=(20, 20))
    scene = xr.Dataset({"z": (("lat", "lon"), cells)}, {"lat": axis, "lon": axis})
    scene.where(cells > -1).to_netcdf("scene.nc")
    words = ["fill", "scene.nc", "map.nc", *MODEL, "--tile-size=50"]
    assert main([*words[:2], "whole.nc", *words[3:]]) == 0
    n_blocks = len(saved)
    interrupt(words, saved, after=2)
    assert main([*words, "--resume"]) == 0 and len(saved) == n_blocks > 2
    xr.testing.assert_identical(opened("map.nc"), opened("whole.nc"))


def test_a_block_that_a_power_cut_has_shortened_is_computed_again(saved):
    assert main([*FROM_DATA[:2], "whole.nc", *FROM_DATA[3:]]) == 0
    interrupt(FROM_DATA, saved)
    os.truncate(saved[0], 0)
    os.truncate(saved[1], 700)
    assert main([*FROM_DATA, "--resume"]) == 0 and len(saved) == N_BLOCKS + 2
    xr.testing.assert_identical(opened("map.nc"), opened("whole.nc"))


@pytest.mark.parametrize("change", ["bounds", "nugget", "input", "values"])
def test_the_blocks_of_another_map_are_refused_and_kept(saved, capsys, monkeypatch, change):
    interrupt(FROM_DATA, saved)
    more = {"bounds": ["--bounds=1,0,2,1"], "nugget": ["--nugget=0.2"]}.get(change, [])
    if change == "input":
        oracles.table(81).to_csv("rows.csv", index=False)
    if change == "values":  # as when a learner is not seeded
        block = map_blocks._block
        monkeypatch.setattr(map_blocks, "_block", lambda *given: block(*given) * 1.001)
    assert main([*FROM_DATA, *more, "--resume"]) == 1
    said = capsys.readouterr().err
    assert "Cannot resume" in said and change in said
    assert len(saved) == 10 and all(map(os.path.exists, saved))
    assert main([*FROM_DATA, *more, "--overwrite"]) == 0 and len(saved) == 10 + N_BLOCKS


def test_blocks_outlast_an_error_that_looks_like_a_mistake(saved, monkeypatch, capsys):
    block = map_blocks._block

    def failing(*given):
        if saved:
            raise ValueError("height.tif cannot be read.")
        return block(*given)

    with monkeypatch.context() as patch:
        patch.setattr(map_blocks, "_block", failing)
        assert main(FROM_DATA) == 1 and "--resume" in capsys.readouterr().err
    assert main([*FROM_DATA, "--resume"]) == 0 and len(saved) == N_BLOCKS


def test_a_map_is_resumed_from_another_folder_and_with_a_new_scratch(saved, monkeypatch, capsys):
    axis = np.linspace(0, 1, 5)
    xr.Dataset({"m": (("lat", "lon"), np.ones((5, 5)))}, {"lat": axis, "lon": axis}).to_netcdf(
        "m.nc"
    )
    assert main(["fit", "rows.csv", "model.zarr", *MODEL, "--n-neighbors=5"]) == 0
    interrupt(["grid", "model.zarr", "map.nc", *CELLS, "--mask=m.nc", "--resume"], saved)
    assert "has no earlier work" in capsys.readouterr().err
    os.mkdir("other")
    monkeypatch.chdir("other")
    words = ["grid", "../model.zarr", "../map.nc", *CELLS, "--mask=../m.nc", "--scratch=work"]
    assert main([*words, "--resume"]) == 0 and len(saved) == N_BLOCKS


def test_a_saved_models_covariate_must_not_have_changed(saved, capsys):
    axis = np.linspace(0, 1, 5)
    height = xr.Dataset({"h": (("lat", "lon"), np.eye(5))}, {"lat": axis, "lon": axis})
    height.to_netcdf("height.nc")
    model = dw.SpatialRegressor(kernel=dw.Exponential(0.3, 0.1), metric="euclidean")
    model.fit("rows.csv", "z", covariates={"h": "height.nc"}).save("model.zarr")
    interrupt(words := ["grid", "model.zarr", "map.nc", *CELLS], saved)
    (2 * height).to_netcdf("new.nc")
    os.replace("new.nc", "height.nc")
    assert main([*words, "--resume"]) == 1 and "the input changed" in capsys.readouterr().err
