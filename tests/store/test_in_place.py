"""A new store on an object store: its requests, and what a failed or dead run leaves."""

import contextlib
import errno
import functools
import itertools
import pickle
import threading

import dask
import numpy as np
import pytest
import xarray as xr
from botocore.exceptions import ClientError, EndpointConnectionError
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._api.stores import open_store
from dask_whiten._io import storage
from dask_whiten._store import pack, writing
from dask_whiten._store.draft import Draft
from tests import oracles
from tests.store.storages import Bucket

pytestmark = pytest.mark.filterwarnings("ignore:Cleaning up")
OPTIONS = {"target": "z", "features": ["a"], "kernel": dw.Exponential(0.3, 0.1)}


@functools.cache
def whitened(n, tile_size=10):
    return dw.whiten(oracles.table(n, seed=n), **OPTIONS, tile_size=tile_size)


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setattr(writing, "drain", lambda _: None)  # it waits for threads; there are none
    with dask.config.set(scheduler="synchronous"):
        yield Bucket(monkeypatch)


def write(bucket, w, **more):
    return w.to_zarr(f"{bucket.url}/w.zarr", storage_options=bucket.options, **more)


def read(bucket, opener=dw.open_zarr):
    fresh = {**bucket.options, "use_listings_cache": False}
    return opener(f"{bucket.url}/w.zarr", storage_options=fresh)


def states_of(bucket, action):
    """What the bucket holds before each request, which is what a kill there would leave."""
    states = []
    bucket.on_call = lambda _: states.append(bucket.files())
    action()
    bucket.on_call = None
    return [files for files, _ in itertools.groupby(states)]


def test_requests_and_bytes(bucket, monkeypatch):
    w, n_tiles = whitened(32_000, 1000), 32
    write(bucket, w)
    size, operations = sum(map(len, bucket.files().values())), dict(bucket.requests)
    assert "CopyObject" not in operations
    assert len(bucket.files()) < 5 * n_tiles + 10
    assert len(bucket.requests) < 7 * n_tiles
    assert bucket.uploaded < 1.01 * size
    assert size < 80 * 32_000
    puts = [key for operation, key in bucket.requests if operation == "PutObject"]
    assert puts[-1] == "w.zarr/zarr.json"

    monkeypatch.setattr(pack, "_cache", pack._Cache())
    bucket.forget()
    assert_array_equal(read(bucket).y, w.y)
    assert len(bucket.requests) == 1 + n_tiles + 2  # the root, the chunks and the atlas

    monkeypatch.setattr(pack, "_cache", pack._Cache())
    new = oracles.table(50, seed=1).eval("lon = 0.3 + lon / 50").eval("lat = 0.3 + lat / 50")
    bucket.forget()
    assert_array_equal(read(bucket).transform(new).X, w.transform(new).X)
    assert bucket.downloaded < 0.1 * size
    assert bucket.requests.count(("GetObject", "w.zarr/zarr.json")) == 1


def test_a_tile_fetches_only_the_blocks_asked_for_and_only_once(bucket, monkeypatch):
    monkeypatch.setattr(pack, "_BLOCK_BYTES", 2**12)
    monkeypatch.setattr(pack, "_GAP_BYTES", 2**12)
    write(bucket, w := whitened(5000, 5000))
    (tile,) = open_store(f"{bucket.url}/w.zarr", bucket.options).training.layout.tiles
    bucket.forget()
    rows = np.array([0, 300, 4999])
    for _ in range(2):
        assert_array_equal(
            tile.take("values", rows), w._training.layout.tiles[0].take("values", rows)
        )
    assert len(bucket.requests) == 3  # the index, two blocks side by side, and the last
    assert bucket.downloaded < 3 * 2**12


def test_the_arrays_of_a_chunk_are_sent_together(bucket, monkeypatch):
    create, meeting = Draft._create, threading.Barrier(4, timeout=60)

    def waiting(draft, name, data):
        if name.split("/c/")[0] in ("X", "y", "variance", "row"):
            meeting.wait()
        create(draft, name, data)

    monkeypatch.setattr(Draft, "_create", waiting)
    assert_array_equal(write(bucket, whitened(8)).y, whitened(8).y)


def test_a_dead_run_never_opens_and_never_shows_in_the_next(bucket):
    write(bucket, whitened(8))
    expected = {name: data for name, data in bucket.files().items() if name != "w.zarr/zarr.json"}
    bucket.restore({})
    seen = set()
    for k, files in enumerate(states_of(bucket, lambda: write(bucket, whitened(12)))):
        # A user may well remove the work folder.
        bucket.restore({name: files[name] for name in files if k % 2 or ".partial" not in name})
        seen.add(is_complete := "w.zarr/zarr.json" in files)
        if is_complete:
            assert_array_equal(read(bucket, xr.open_zarr)["y"], whitened(12).y)
        else:
            with pytest.raises(ValueError, match="incomplete" if bucket.files() else "no store"):
                read(bucket)
            with pytest.raises(FileNotFoundError):
                read(bucket, xr.open_zarr)
        write(bucket, whitened(8), overwrite=is_complete)
        assert bucket.files().keys() - expected.keys() == {"w.zarr/zarr.json"}
        assert expected.items() <= bucket.files().items()
    assert seen == {False, True}


def test_the_nth_call_fails_and_leaves_a_whole_store_or_none(bucket):
    def fail(n, calls, _):
        if next(calls) == n:
            raise OSError(errno.EIO, "the storage failed")

    model = dw.SpatialRegressor(kernel=OPTIONS["kernel"]).fit(oracles.table(8), "z")
    save = functools.partial(model.save, f"{bucket.url}/w.zarr", storage_options=bucket.options)
    save()
    whole, n_failed = bucket.files().keys(), 0
    for n in range(len(bucket.requests)):
        bucket.restore({})
        bucket.on_call = functools.partial(fail, n, itertools.count())
        try:
            save()
        except OSError:
            n_failed += 1
            assert {name for name in bucket.files() if name.startswith("w.zarr/")} in (set(), whole)
        else:
            assert bucket.files().keys() >= whole
    assert n_failed > 10


def test_a_dead_runs_task_cannot_write_into_its_successor(bucket, monkeypatch):
    tasks, send = [], Draft.write
    with monkeypatch.context() as patch:
        patch.setattr(Draft, "write", lambda *task: tasks.append(task) or send(*task))
        write(bucket, whitened(12))
    (late,) = (task for task in tasks if "y/c/0" in task[1])
    (stray,) = (task for task in tasks if "y/c/1" in task[1])
    bucket.restore({})

    def overtaken(draft, files):
        if "y/c/0" in files:
            send(*late)
            send(*stray)
        send(draft, files)

    monkeypatch.setattr(Draft, "write", overtaken)
    write(bucket, whitened(8))
    with pytest.raises(ValueError, match="taken over"):
        send(*late)
    assert "w.zarr/y/c/1" not in bucket.files()
    assert_array_equal(read(bucket, xr.open_zarr)["y"], whitened(8).y)


@pytest.mark.parametrize(
    ("names", "message"),
    [(["X/c/0/0"], "never replaced"), (["training/unfinished", "notes"], "holds 'notes'")],
)
def test_what_is_not_marked_as_remains_stays(bucket, names, message):
    bucket.restore(files := {f"w.zarr/{name}": b"precious" for name in names})
    with pytest.raises(ValueError, match=message):
        write(bucket, whitened(8), overwrite=True)
    assert bucket.files() == files


@pytest.mark.parametrize("remains_kept", [True, False])
def test_a_resumed_run_writes_only_what_is_missing(bucket, tmp_path, remains_kept):
    def run():
        frame = oracles.table(40, seed=40)
        return write(
            bucket, dw.whiten(frame, **OPTIONS, tile_size=10, scratch=tmp_path, resume=True)
        )

    def fail(_):
        if bucket.requests[-1] == ("PutObject", "w.zarr/training/atlas"):
            raise OSError(errno.EIO, "the storage failed")

    bucket.on_call = fail
    with pytest.raises(OSError, match="the storage failed"):
        run()
    bucket.on_call = None
    bucket.restore({k: v for k, v in bucket.files().items() if remains_kept or ".partial" in k})
    bucket.forget()
    assert_array_equal(run().X, whitened(40).X)
    assert (("PutObject", "w.zarr/X/c/2/0") in bucket.requests) != remains_kept
    assert not [name for name in bucket.files() if "partial" in name or "unfinished" in name]


def test_a_grid_writes_no_root_of_its_own_and_is_never_mixed(bucket):
    def grid(shift):
        cells = (("y", "x"), np.arange(12.0).reshape(3, 4))
        source = xr.Dataset({"z": cells}, {"y": range(3), "x": range(4), "height": cells})
        source = source.assign_coords(height=source["height"] + shift)
        return dw.whiten(source, coords=("x", "y"), target="z", kernel=OPTIONS["kernel"])

    opened = write(bucket, grid(0)).to_grid()
    assert bucket.requests.count(("PutObject", "w.zarr/zarr.json")) == 1
    assert opened["height"].values[0, 0] == 0
    write(bucket, grid(1), overwrite=True)
    with pytest.raises(ValueError, match="replaced or removed"):
        opened["height"].compute()


@pytest.mark.parametrize(
    "error",
    [
        ClientError({"Error": {"Code": "503"}, "ResponseMetadata": {"HTTPStatusCode": 503}}, ""),
        ClientError({"Error": {"Code": "Odd"}, "ResponseMetadata": {"HTTPStatusCode": 502}}, ""),
        EndpointConnectionError(endpoint_url="the mock"),
        ConnectionResetError(errno.ECONNRESET, "reset by peer"),
    ],
    ids=["503", "502", "no connection", "dropped"],
)
def test_every_request_fails_once_and_nothing_is_lost(bucket, error):
    def flaky(_):
        if bucket.requests.count(bucket.requests[-1]) == 1:
            raise error

    frame, expected = oracles.table(12, seed=12), whitened(12)
    bucket.restore({"in.parquet": frame.to_parquet()})
    bucket.on_call = flaky
    w = dw.whiten(
        f"{bucket.url}/in.parquet", **OPTIONS, tile_size=10, storage_options=bucket.options
    )
    for _ in ("new", "overwrite"):
        bucket.forget()
        write(bucket, w, overwrite=True)
    bucket.forget()
    assert_array_equal(read(bucket).X, expected.X)
    assert_array_equal(read(bucket).transform(frame).X, expected.transform(frame).X)


def test_a_refusal_is_not_retried_and_an_outage_is_no_damage(bucket):
    stored = write(bucket, whitened(8))
    for code, kind, n_tries in (("403", PermissionError, 1), ("503", OSError, 6)):

        def refuse(_, code=code):
            raise ClientError({"Error": {"Code": code}}, "")

        bucket.on_call = refuse
        bucket.forget()
        with pytest.raises(kind):
            stored.y.compute()
        assert len(bucket.requests) == n_tries


def test_a_saved_model_predicts_and_holds_no_credential(bucket):
    url, where = f"{bucket.url}/m.zarr", {"storage_options": bucket.options}
    frame, new = oracles.table(60), oracles.table(9, seed=1)
    bucket.restore({"in.parquet": frame.to_parquet()})
    model = dw.SpatialRegressor(kernel=OPTIONS["kernel"], features=["a"], tile_size=25)
    model.fit(f"{bucket.url}/in.parquet", "z", **where).save(url)
    loaded = dw.load(url, **where)
    expected = model.predict(new, return_std=True)
    assert_array_equal(loaded.predict(new, return_std=True), expected)
    pickled = pickle.dumps(loaded)
    assert not [data for data in (pickled, *bucket.files().values()) if b"dummy-" in data]
    bucket.restore({})
    assert_array_equal(pickle.loads(pickled).predict(new), expected[0])


@pytest.mark.parametrize("ending", ["new", "overwrite", "failure"])
def test_a_worker_that_was_given_up_takes_its_late_writes_back(bucket, monkeypatch, ending):
    if ending == "overwrite":
        write(bucket, whitened(20))
    late, real = [], writing._write_tile

    def noted(*arguments):
        late.append(functools.partial(real, *arguments))
        if ending == "failure":
            raise MemoryError
        return real(*arguments)

    monkeypatch.setattr(writing, "_write_tile", noted)
    with contextlib.suppress(MemoryError):
        write(bucket, whitened(30), overwrite=True)
    left = bucket.files()
    assert bool(left) == (ending != "failure")
    monkeypatch.setattr(storage, "in_worker", lambda: True)
    with contextlib.suppress(ValueError):  # it may see that the lock is gone
        late[0]()
    assert bucket.files() == left
