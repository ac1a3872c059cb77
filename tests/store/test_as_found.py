"""Storage as people have it: markers, sessions, a bucket's root, late copies, and Windows."""

import os

import dask
import numpy as np
import pytest
import xarray as xr
from aiobotocore.session import AioSession
from botocore.exceptions import ClientError
from fsspec.implementations import local
from numpy.testing import assert_array_equal
from sklearn.linear_model import Ridge

import dask_whiten as dw
from dask_whiten._io.output import swap
from dask_whiten._io.output.columns import write_predictions
from dask_whiten._store import target as store_target
from dask_whiten._store import writing
from tests import oracles
from tests.store.storages import Bucket

OPTIONS = {"target": "z", "features": ["a"], "kernel": dw.Exponential(0.3, 0.1)}
FRAMES = [oracles.table(40, seed=seed) for seed in (0, 1)]
SCENE = xr.Dataset(
    {"z": (("lat", "lon"), np.random.default_rng(0).normal(size=(5, 6)))},
    {"lat": np.arange(5) / 5, "lon": np.arange(6) / 5},
)


@pytest.fixture
def bucket(monkeypatch, one_thread):
    for module in (store_target, writing):
        monkeypatch.setattr(module, "drain", lambda _: None)  # it waits for threads; there are none
    return Bucket(monkeypatch)


def write(bucket, version, place="/w.zarr", **more):
    w = dw.whiten(FRAMES[version], **OPTIONS, tile_size=20)
    w.to_zarr(bucket.url + place, storage_options=bucket.options, **more)


def version_in(bucket, place="/w.zarr"):
    found = dw.open_zarr(bucket.url + place, storage_options=bucket.options).y.compute()
    (version,) = (
        k for k in (0, 1) if np.array_equal(found, dw.whiten(FRAMES[k], **OPTIONS).y.compute())
    )
    return version


def predict(bucket, name, value):
    columns = {"p": dask.array.full(3, value)}
    write_predictions(
        f"{bucket.url}/{name}", columns, overwrite=True, storage_options=bucket.options
    )


@pytest.mark.parametrize("given", ["in", "in/", "in/*", "in/**/*.csv", "in/2024"])
@pytest.mark.parametrize("ending", ["/", "_$folder$", ""])
def test_folder_markers_in_an_input_are_no_data(bucket, ending, given):
    markers = {f"{folder}{ending}": b"" for folder in ("in", "in/2024", "in/2024/05")}
    bucket.restore({**markers, "in/2024/05/a.csv": FRAMES[0].to_csv(index=False).encode()})
    found = dw.whiten(f"{bucket.url}/{given}", **OPTIONS, storage_options=bucket.options)
    np.testing.assert_allclose(found.y, dw.whiten(FRAMES[0], **OPTIONS).y)


def test_an_empty_file_is_no_marker(bucket):
    bucket.restore({"in/a.parquet": FRAMES[0].to_parquet(), "in/b.parquet": b""})
    for given in ("in", "in/b.parquet"):
        with pytest.raises(ValueError, match=r"b\.parquet"):
            dw.whiten(f"{bucket.url}/{given}", **OPTIONS, storage_options=bucket.options)


def test_outputs_go_into_folders_that_hold_only_markers(bucket):
    bucket.restore(dict.fromkeys(["w.zarr/", "w.zarr/X/", "w.zarr.partial/", "p.zarr/"], b""))
    write(bucket, 0)
    write(bucket, 1, overwrite=True)
    assert version_in(bucket) == 1
    predict(bucket, "p.zarr", 2.0)
    assert_array_equal(xr.open_zarr(f"{bucket.url}/p.zarr", storage_options=bucket.options)["p"], 2)


def test_options_may_be_objects_wherever_they_are_taken(bucket, tmp_path):
    given, url = {"storage_options": {**bucket.options, "session": AioSession()}}, bucket.url
    SCENE.to_zarr(f"{url}/scene.zarr", storage_options=bucket.options, consolidated=False)
    options = {"target": "z", "kernel": OPTIONS["kernel"]}
    expected = dw.whiten(SCENE, **options)
    w = dw.whiten(f"{url}/scene.zarr", **options, scratch=f"{url}/s", resume=True, **given)
    w.to_zarr(f"{url}/w.zarr")
    assert_array_equal((stored := dw.open_zarr(f"{url}/w.zarr", **given)).y, expected.y)
    stored.to_zarr(tmp_path / "copy.zarr", storage_options={})

    FRAMES[0].to_parquet(f"{url}/in.parquet", storage_options=bucket.options)
    regressor = dw.SpatialRegressor(Ridge(), kernel=OPTIONS["kernel"], features=["a"])
    regressor.fit(f"{url}/in.parquet", "z", **given).save(f"{url}/model.zarr")
    loaded = dw.load(f"{url}/model.zarr", allow_pickle=True, **given)
    assert_array_equal(loaded.predict(f"{url}/in.parquet"), regressor.predict(FRAMES[0]))


def test_a_store_at_a_buckets_root_is_whole_wherever_an_overwrite_stops(bucket):
    write(bucket, 0, "")
    names, states = bucket.files().keys(), []
    bucket.on_call = lambda _: states.append(bucket.files())
    write(bucket, 1, "/", overwrite=True)
    bucket.on_call = None
    assert (version_in(bucket, ""), bucket.files().keys()) == (1, names)
    swapping = [files for files in states if ".partial/swapping" in files]
    assert any("zarr.json" not in files for files in swapping)
    for files in swapping[::12]:
        bucket.restore(files)
        version_in(bucket, "")
        write(bucket, 1, "", overwrite=True)
        assert (version_in(bucket, ""), bucket.files().keys()) == (1, names)


def test_a_bucket_with_other_files_is_never_replaced(bucket):
    bucket.restore(before := {"X/mine": b"precious"})
    with pytest.raises(ValueError, match="never replaced"):
        write(bucket, 0, "", overwrite=True)
    assert bucket.files() == before


THEIRS = dict.fromkeys(["notes.txt", "mine.zarr/zarr.json", "training/labels.csv"], b"precious")


@pytest.mark.parametrize("is_killed", [False, True])
def test_what_others_put_in_a_bucket_during_a_swap_stays(bucket, is_killed):
    write(bucket, 0, "")

    def upload(operation):
        if operation == "CopyObject":
            for name, data in THEIRS.items():
                bucket.put(name, data)
            states.append(bucket.files())

    states, bucket.on_call = [], upload
    write(bucket, 1, "", overwrite=True)
    bucket.on_call = None
    if is_killed:
        bucket.restore(states[-2])
        with pytest.raises(ValueError, match="exists"):
            write(bucket, 1, "")
    assert version_in(bucket, "") == (not is_killed)
    assert THEIRS.items() <= bucket.files().items()


def test_clearing_a_killed_first_write_spares_files_in_folders_of_the_same_name(bucket):
    theirs = dict.fromkeys(["training/labels.csv", "tiles/a.tif", "grid/dem.tif"], b"precious")
    bucket.restore({**theirs, "training/unfinished": b"dead", "X/c/7/0": b"stale"})
    w = dw.whiten(SCENE, target="z", kernel=OPTIONS["kernel"])
    assert_array_equal(w.to_zarr(bucket.url, storage_options=bucket.options).y, w.y)
    assert theirs.items() <= bucket.files().items() and "X/c/7/0" not in bucket.files()


class LateCopies:
    """Azure's rules for a pending copy, which here takes some requests.

    The destination is empty at once, it cannot be written meanwhile, and it stays empty if the
    source is changed or removed. Removing the destination ends the copy.
    """

    def __init__(self, bucket, monkeypatch, is_stuck=lambda source: False, empties=True):
        self.bucket, self.pending, self.is_stuck, self.empties = bucket, {}, is_stuck, empties
        self.copy, bucket.on_call = bucket.copy, self.tick
        self.put, self.delete = bucket._PutObject, bucket._DeleteObject
        monkeypatch.setattr(bucket, "copy", self.start)
        monkeypatch.setattr(bucket, "_PutObject", self.write)
        monkeypatch.setattr(bucket, "_DeleteObject", self.remove)
        monkeypatch.setattr("dask_whiten._io.storage._AT_ONCE", 1)

    def start(self, source, destination):
        self.refuse_if_pending(destination)
        if self.empties:
            self.bucket.put(destination, b"")
        self.pending[destination] = source, len(self.bucket.requests) + 3

    def refuse_if_pending(self, key):
        if key in self.pending:
            reply = {"Error": {"Code": "PendingCopyOperation"}}
            raise ClientError({**reply, "ResponseMetadata": {"HTTPStatusCode": 409}}, "PutObject")

    def fail_copies_of(self, key):
        self.pending = {name: copy for name, copy in self.pending.items() if copy[0] != key}

    def write(self, Key, *body, **more):
        self.refuse_if_pending(Key)
        self.fail_copies_of(Key)
        return self.put(Key, *body, **more)

    def remove(self, Key, **more):
        self.pending.pop(Key, None)
        self.fail_copies_of(Key)
        return self.delete(Key, **more)

    def tick(self, _):
        for destination, (source, due) in list(self.pending.items()):
            is_due = len(self.bucket.requests) > due and not self.is_stuck(source)
            if is_due and self.pending.pop(destination, None):
                self.copy(source, destination)


@pytest.mark.parametrize("empties", [True, False])
def test_copies_that_finish_late(bucket, monkeypatch, empties):
    write(bucket, 0)
    LateCopies(bucket, monkeypatch, empties=empties)
    write(bucket, 1, overwrite=True)
    for value in (1, 2):
        predict(bucket, "p.csv", value)
    files = bucket.files()
    assert all(files.values()) and files["p.csv"].split()[1:] == [b"2"] * 3
    assert version_in(bucket) == 1


@pytest.mark.slow
@pytest.mark.parametrize("stuck", ["w.zarr/X/c/1/0", "store/X/c/1/0", "store/zarr.json"])
def test_a_copy_that_never_finishes_leaves_the_old_store(bucket, monkeypatch, stuck):
    write(bucket, 0)
    before = bucket.files()
    monkeypatch.setattr(swap, "_COPY_SECONDS", 0.8)
    LateCopies(bucket, monkeypatch, lambda source: source.endswith(stuck))
    with pytest.raises(OSError, match="did not finish copying 1 file"):
        write(bucket, 1, overwrite=True)
    assert bucket.files() == before


def test_a_file_is_replaced_without_a_copy_that_could_stay_pending(bucket, monkeypatch):
    predict(bucket, "p.csv", 1)
    monkeypatch.setattr(swap, "_COPY_SECONDS", 0.1)
    LateCopies(bucket, monkeypatch, lambda source: True)
    predict(bucket, "p.csv", 2)
    assert {name: data.split()[1:] for name, data in bucket.files().items()} == {
        "p.csv": [b"2"] * 3
    }


@pytest.mark.skipif(os.name == "nt", reason="there, every test of a local store shows this")
def test_resolved_paths_may_have_backslashes(tmp_path, monkeypatch):
    (folder := tmp_path / "a" / "b").mkdir(parents=True)
    (tmp_path / "a\\b").symlink_to(folder)
    real, posix = os.path.realpath, local.make_path_posix
    monkeypatch.setattr(os.path, "realpath", lambda p, **k: real(p, **k).replace("a/b", "a\\b"))
    monkeypatch.setattr(local, "make_path_posix", lambda path: posix(path).replace("\\", "/"))
    w = dw.whiten(SCENE, target="z", kernel=OPTIONS["kernel"])
    for _ in range(2):
        assert_array_equal(w.to_zarr(folder / "w.zarr", overwrite=True).y, w.y)
    assert os.listdir(folder) == ["w.zarr"]
