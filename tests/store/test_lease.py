"""Who holds the lock, and what a run that has lost it may touch."""

import json
import os
import threading
import time

import pytest
from botocore.exceptions import EndpointConnectionError
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._api.recipe import Recipe
from dask_whiten._io.output import lease, swap
from dask_whiten._io.output.target import FILE, Target
from dask_whiten.cli import main
from tests import oracles
from tests.store.storages import Bucket, Disk

LOCK = "page.partial/lock"
DEAD = {"id": "x", "host": "other", "pid": 1, "started": 0, "renewed": "0"}


@pytest.fixture
def bucket(monkeypatch):
    return Bucket(monkeypatch)


def target(storage):
    return Target(f"{storage.url}/page", storage.options, True, (), FILE)


def assert_writes(storage):
    with target(storage) as held:
        held.write_bytes(b"new")
    assert storage.files() == {"page": b"new"}


def test_a_lock_whose_reply_was_lost_is_ours(bucket, monkeypatch):
    put = bucket._PutObject
    monkeypatch.setattr(bucket, "_PutObject", lambda *a, **k: put(*a, **k) or put(*a, **k))
    assert_writes(bucket)


def test_a_dead_lock_is_taken_however_the_server_refuses(bucket):
    bucket.restore({LOCK: json.dumps(DEAD).encode()})  # its refusal names no condition
    assert_writes(bucket)


def test_renewal_outlasts_an_outage_and_keeps_an_old_lock_alive(bucket, monkeypatch):
    monkeypatch.setattr(lease, "_RENEW_SECONDS", 0.01)
    failures, renewed = [1, 1], threading.Event()

    def outage(operation):
        if failures and failures.pop():
            raise EndpointConnectionError(endpoint_url="the mock")
        if any(name.startswith(f"{LOCK}-") for name in bucket.files()):
            renewed.set()

    with target(bucket):
        holder = {**json.loads(bucket.files()[LOCK]), "space": "elsewhere", "renewed": 0}
        bucket._PutObject(LOCK, json.dumps(holder).encode())
        bucket.on_call = outage
        assert renewed.wait(60)
        with pytest.raises(ValueError, match="Another run"):
            assert_writes(bucket)
    assert not bucket.files()


def test_a_lock_that_an_outage_left_behind_does_not_block_its_own_process(bucket):
    def outage(_):
        raise EndpointConnectionError(endpoint_url="the mock")

    with target(bucket):
        bucket.on_call = outage
    bucket.on_call = None
    assert LOCK in bucket.files()
    assert_writes(bucket)


def test_a_process_id_counts_only_in_its_own_namespace(tmp_path, monkeypatch):
    disk = Disk(tmp_path, monkeypatch, True)
    with target(disk):
        holder = {**json.loads(disk.files()[LOCK]), "pid": 2**22 + 1, "renewed": time.time()}
    disk.restore({LOCK: json.dumps({**holder, "space": "another container"}).encode()})
    with pytest.raises(ValueError, match="Another run"):
        assert_writes(disk)
    disk.restore({LOCK: json.dumps(holder).encode()})
    assert_writes(disk)


@pytest.mark.parametrize("error", [None, ValueError("mistake"), OSError("accident")])
def test_a_command_that_lost_its_lock_leaves_its_successor_alone(tmp_path, monkeypatch, error):
    monkeypatch.chdir(tmp_path)
    oracles.table(20).to_parquet("in.parquet")
    disk, left, train = Disk(tmp_path, monkeypatch, True), {}, Recipe.train

    def overtaken(*arguments, **options):
        result = train(*arguments, **options)
        os.mkdir("w.zarr.partial/draft-theirs")
        for name in ("lock", "draft-theirs/0", "scratch/dask-whiten-job/.being-written"):
            (tmp_path / "w.zarr.partial" / name).write_text(json.dumps(DEAD))
        left.update(disk.files())
        if error:
            raise error
        return result

    monkeypatch.setattr(Recipe, "train", overtaken)
    command = "run in.parquet w.zarr --coords lon,lat --range 0.3 --nugget 0.1 --quiet"
    assert main(command.split()) == 1
    assert disk.files() == left


def test_a_swap_that_lost_its_lock_undoes_nothing(bucket, monkeypatch):
    old, new = (dw.whiten(oracles.table(n), kernel=dw.Exponential(0.3, 0.1)) for n in (8, 9))
    url, left, remove = f"{bucket.url}/w.zarr", {}, swap.remove
    old.to_zarr(url, storage_options=bucket.options)

    def overtaken(filesystem, path):
        remove(filesystem, path)
        bucket._PutObject("w.zarr.partial/lock", json.dumps(DEAD).encode())
        bucket._PutObject("w.zarr/X/c/0/0", b"the successor's first chunk")
        left.update(bucket.files())

    monkeypatch.setattr(swap, "remove", overtaken)
    with pytest.raises(ValueError, match="taken over"):
        new.to_zarr(url, overwrite=True, storage_options=bucket.options)
    assert bucket.files() == left
    assert_array_equal(dw.open_zarr(url, storage_options=bucket.options).X, old.X)
