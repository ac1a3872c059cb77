"""A full disk names the place, whichever file it was that did not fit.

A limit on the size of a file stands in for the disk, so that each library's own writes fail.
"""

import contextlib
import gzip
import os
import tempfile

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_whiten as dw
from dask_whiten._model.predict import map_blocks
from dask_whiten.cli import main
from tests import oracles

resource = pytest.importorskip("resource")
ROWS = oracles.table(3000)[["lon", "lat", "z"]]
MODEL = ["--coords=lon,lat", "--target=z", "--metric=euclidean", "--range=0.3", "--nugget=0.1"]
MAP = ["--resolution=0.01", "--bounds=0,0,1,1"]


@contextlib.contextmanager
def files_of_at_most(n_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, one_thread):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(map_blocks, "_LARGEST_SIDE", 32)
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    ROWS.to_csv("rows.csv", index=False)
    model = dw.SpatialRegressor(kernel=dw.Exponential(0.3, 0.1), metric="euclidean", n_neighbors=5)
    model.fit(ROWS, "z").save("model.zarr")
    model.predict_grid(0.5).compute()  # so that nothing is left to compile
    with dask.config.set({"temporary-directory": None}):
        yield


@pytest.mark.parametrize(
    ("words", "limit", "place"),
    [
        (["grid", "model.zarr", "out.nc", *MAP], 50_000, "out.nc"),
        (["grid", "model.zarr", "out.tif", *MAP], 50_000, "out.tif"),
        (["grid", "model.zarr", "out.tif", *MAP], 10_000, "out.tif.partial/scratch"),
        (["grid", "model.zarr", "out.tif", *MAP, "--scratch=work"], 10_000, "work/"),
        (["grid", "model.zarr", "memory://full/out.nc", *MAP], 50_000, "tmp/"),
        (["predict", "model.zarr", "rows.csv", "out.csv"], 60_000, "out.csv"),
        (["predict", "model.zarr", "rows.csv", "out.parquet"], 52_000, "out.parquet"),
        (["predict", "model.zarr", "rows.csv", "out.zarr"], 10_000, "out.zarr.partial"),
        (["run", "rows.csv", "out.zarr", *MODEL], 10_000, "out.zarr.partial"),
        (["fit", "rows.csv", "out.zarr", *MODEL], 10_000, "out.zarr"),
        (["report", "model.zarr", "out.html"], 10_000, "out.html"),
    ],
)
def test_a_command_names_the_place(tmp_path, capsys, words, limit, place):
    if words[0] == "report":
        dw.diagnostics.report("model.zarr").to_html()  # it compiles, and caches fonts
    with files_of_at_most(limit):
        status = main([*words, "--quiet"])
    said = capsys.readouterr().err.splitlines()[-1]
    assert status == 1 and f"{tmp_path}/{place}" in said and "free space" in said
    assert [name for name in os.listdir() if name.startswith("out") and "partial" not in name] == []


def test_unpacking_an_input_names_the_temporary_file(tmp_path):
    axis, cells = np.linspace(0, 1, 60), np.random.default_rng(0).normal(size=(60, 60))
    xr.Dataset({"z": (("lat", "lon"), cells)}, {"lat": axis, "lon": axis}).to_netcdf("scene.nc")
    (tmp_path / "scene.nc.gz").write_bytes(gzip.compress((tmp_path / "scene.nc").read_bytes()))
    with files_of_at_most(10_000), pytest.raises(OSError, match=f"^Writing to {tmp_path}/tmp/"):
        dw.whiten("scene.nc.gz", target="z", read_options={"skip_broken": True})


def test_unpacking_a_large_text_file_names_the_temporary_file(tmp_path, monkeypatch):
    monkeypatch.setattr("dask_whiten._io.formats.delimited.reader.BLOCK_BYTES", 5_000)
    monkeypatch.setattr("dask_whiten._io.formats.delimited.reader.BLOCK_BYTES", 5_000)
    rows = pd.DataFrame(np.random.default_rng(0).random((500, 3)), columns=[*"xyz"])
    rows.to_csv("rows.csv.gz", index=False)
    with files_of_at_most(10_000), pytest.raises(OSError, match=f"^Writing to {tmp_path}/tmp/"):
        dw.whiten("rows.csv.gz", ("x", "y"), target="z")


@pytest.mark.slow
def test_a_networks_shuffled_rows_name_their_folder(tmp_path):
    pytest.importorskip("torch")
    with files_of_at_most(10_000), pytest.raises(OSError, match=f"^Writing to {tmp_path}/tmp/"):
        dw.models.DeepKriging().fit(ROWS, "z")
