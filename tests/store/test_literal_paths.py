"""A path is no pattern, and a listing is never an old one."""

import gc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._io.output.columns import write_predictions
from dask_whiten._io.paths import list_files
from tests import oracles
from tests.store.storages import Bucket

FRAME, OPTIONS = oracles.table(20), {"target": "z", "kernel": dw.Exponential(0.3, 0.1)}


@pytest.fixture
def bucket(monkeypatch):
    return Bucket(monkeypatch)


def grid(**more):
    cells = FRAME["z"].to_numpy().reshape(4, 5)
    return xr.Dataset({"z": (("lat", "lon"), cells)}, {"lat": range(4), "lon": range(5), **more})


def test_scratch_with_brackets_is_removed(bucket):
    bucket.restore({"tmp1/theirs": b"precious"})
    w = dw.whiten(FRAME, **OPTIONS, scratch=f"{bucket.url}/tmp[12]", storage_options=bucket.options)
    assert_array_equal(w.y, dw.whiten(FRAME, **OPTIONS).y)
    assert len(bucket.files()) > 1
    del w
    gc.collect()
    assert bucket.files() == {"tmp1/theirs": b"precious"}


def test_brackets_on_a_file_system_with_no_renames(tmp_path):
    urls = [f"memory://{tmp_path}/{name}.zarr" for name in ("p1", "p[12]", "p[12]")]
    for value, url in enumerate(urls):
        write_predictions(url, {"p": da.full(3, float(value))}, overwrite=True)
    assert [xr.open_zarr(url)["p"].values[0] for url in urls] == [0, 2, 2]
    assert len(list_files([f"memory://{tmp_path}"], None)[0]) == 6


@pytest.mark.parametrize("given", ["a[1].parquet", "*.parquet", "."])
def test_inputs_that_exist_are_no_patterns(tmp_path, monkeypatch, given):
    for folder, frame in (("run1", FRAME[:5]), ("run[1]", FRAME)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a[1].parquet").write_bytes(frame.to_parquet())
    monkeypatch.chdir(tmp_path / "run[1]")
    assert_array_equal(dw.whiten(given, **OPTIONS).y, dw.whiten(FRAME, **OPTIONS).y)
    assert len(list_files([tmp_path / "run[1x]/*.parquet"], None)[0]) == 1


@pytest.mark.parametrize("given", ["in", "in/*.parquet"])
def test_a_file_that_arrives_later_is_listed(bucket, given):
    for k in (1, 2):
        bucket._PutObject(f"in/{k}.parquet", b"data")
        assert len(list_files([f"{bucket.url}/{given}"], bucket.options)[0]) == k


def test_a_replaced_grid_is_read_afresh(bucket, tmp_path):
    where = {"storage_options": bucket.options}
    for k, source in enumerate((grid(), grid(depth=5.0))):
        source.to_zarr(folder := tmp_path / str(k), consolidated=False)
        for file in filter(lambda path: path.is_file(), folder.rglob("*")):
            bucket._PutObject(f"in.zarr/{file.relative_to(folder).as_posix()}", file.read_bytes())
        w = dw.whiten(f"{bucket.url}/in.zarr", **OPTIONS, **where)
        found = w.to_zarr(f"{bucket.url}/w[1].zarr", overwrite=True).to_grid()
        assert set(found.coords) == set(source.coords)
        assert np.isfinite(found["z"]).all()
