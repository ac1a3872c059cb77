"""Input, scratch and output on S3, against a moto server on loopback."""

import json
import subprocess
import sys
import uuid

import fsspec
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dask_whiten as dw
from dask_whiten._io.output import swap
from dask_whiten._store import target
from dask_whiten.cli import main
from tests import oracles
from tests.fields import krige
from tests.store.storages import s3_server

FRAME = oracles.table(300)
OPTIONS = {"target": "z", "features": ["a"], "kernel": dw.Exponential(0.3, 0.1), "tile_size": 150}


@pytest.fixture(scope="module")
def s3():
    with s3_server() as options:
        yield options


@pytest.fixture
def bucket(s3):
    url = f"s3://{uuid.uuid4().hex}"
    fsspec.filesystem("s3", **s3).mkdir(url)
    FRAME.to_parquet(f"{url}/in.parquet", storage_options=s3)
    return url


def listing(s3, bucket):
    found = fsspec.filesystem("s3", **s3).ls(bucket, refresh=True)
    return sorted(path.rsplit("/")[-1] for path in found)


@pytest.mark.slow
def test_commands_on_a_cluster(s3, bucket, client):
    more = ["--storage-options", json.dumps(s3), "--scheduler", client.scheduler.address, "--quiet"]
    source, store = f"{bucket}/in.parquet", f"{bucket}/w.zarr"
    flags = "--coords lon,lat --target z --features a --range 0.3 --nugget 0.1 --tile-size 150"
    assert main(["run", source, store, *flags.split(), *more]) == 0
    assert main(["predict", store, source, f"{bucket}/p.parquet", *more]) == 0
    assert main(["predict", store, source, f"{bucket}/p.zarr", *more]) == 0
    assert listing(s3, bucket) == ["in.parquet", "p.parquet", "p.zarr", "w.zarr"]

    w = dw.whiten(FRAME, **OPTIONS)
    assert_array_equal(xr.open_zarr(store, storage_options=s3)["X"], w.X)
    found = pd.read_parquet(f"{bucket}/p.parquet", storage_options=s3)["prediction"]
    assert_allclose(found, krige(w, FRAME)["prediction"])
    assert_array_equal(xr.open_zarr(f"{bucket}/p.zarr", storage_options=s3)["prediction"], found)
    assert b"secret" not in fsspec.filesystem("s3", **s3).cat_file(f"{store}/zarr.json")


@pytest.mark.slow
def test_scratch_is_removed_at_exit(s3, bucket):
    options = {**s3, "endpoint_url": s3["endpoint_url"].replace("127.0.0.1", "localhost")}
    code = f"""if True:
        import fsspec, dask_whiten as dw
        w = dw.whiten("{bucket}/in.parquet", kernel=dw.Exponential(0.3, 0.1),
                      scratch="{bucket}/work", storage_options={options})
        filesystem = fsspec.filesystem("s3", **{options})
        assert filesystem.find("{bucket}/work")
        filesystem.s3._endpoint.http_session._sessions.clear()  # so the host is looked up again
    """
    subprocess.run([sys.executable, "-c", code], check=True)
    assert listing(s3, bucket) == ["in.parquet"]


@pytest.mark.slow
def test_the_workers_make_an_overwrites_copies(s3, bucket, client, monkeypatch):
    store, copied, copy = f"{bucket}/w.zarr", [], swap.copy_files
    dw.whiten(FRAME[:99], **OPTIONS, storage_options=s3).to_zarr(store)
    monkeypatch.setattr(swap, "copy_files", lambda *a: copied.extend(a[-1]) or copy(*a))
    new = dw.whiten(FRAME, **OPTIONS, storage_options=s3)
    new.to_zarr(store, overwrite=True)
    assert copied == ["zarr.json"] * 2  # the client copies each root, last
    assert_array_equal(xr.open_zarr(store, storage_options=s3)["X"], new.X)


@pytest.mark.slow
def test_replacing_a_store(s3, bucket, monkeypatch):
    store, filesystem = f"{bucket}/w.zarr", fsspec.filesystem("s3", **s3)
    old = dw.whiten(f"{bucket}/in.parquet", **OPTIONS, storage_options=s3)
    new = dw.whiten(FRAME[:99], **OPTIONS, storage_options=s3)
    old.to_zarr(store)
    with target.StoreTarget(store, s3, True, ()), pytest.raises(ValueError, match="Another run"):
        new.to_zarr(store, overwrite=True)

    transfer = swap.Swap._transfer

    def half_copied(self, source, destination, by_workers):
        transfer(self, source, destination, by_workers)
        if "draft-" in source:
            filesystem.rm_file(f"{destination}/zarr.json")
            assert_array_equal(dw.open_zarr(store, storage_options=s3).X, old.X)
            raise OSError("connection lost")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="connection lost"):
        patch.setattr(swap.Swap, "_transfer", half_copied)
        new.to_zarr(store, overwrite=True)
    assert_array_equal(xr.open_zarr(store, storage_options=s3)["X"], old.X)

    stored = new.to_zarr(store, overwrite=True)
    assert_array_equal(stored.X, new.X)
    assert listing(s3, bucket) == ["in.parquet", "w.zarr"]
    assert not filesystem.exists(f"{store}/X/c/1/0")
    filesystem.rm_file(f"{store}/X/c/0/0")
    with pytest.raises(ValueError, match="is damaged"):
        stored.X.compute()
