"""A job uses its own scratch files only, and every worker must be able to."""

import pickle
import re
import shutil
import sys
import threading

import dask
import dask.dataframe as dd
import numpy as np
import psutil
import pytest
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._engine.graph import scratch
from dask_whiten._engine.graph.scratch import resumable_folder
from dask_whiten._engine.tile import routing
from dask_whiten._engine.tile.bundle import MemoryBundle
from dask_whiten._engine.tile.compact import Compact, shrink
from dask_whiten._io.paths import locate
from tests import oracles


def test_an_earlier_result_and_a_new_job_do_not_share_files(tmp_path):
    def whiten(nugget, **more):
        return dw.whiten(oracles.table(50), target="z", kernel=dw.Exponential(0.3, nugget), **more)

    old = whiten(0.1, scratch=tmp_path, resume=True)
    shutil.rmtree(tmp_path / "dask-whiten-job")
    new = whiten(0.9, scratch=tmp_path, resume=True)
    with pytest.raises(OSError, match="scratch file"):
        old.y.compute()
    assert_array_equal(new.y, whiten(0.9).y)


def test_a_late_task_of_a_killed_job_is_not_adopted(tmp_path):
    url = f"memory://{tmp_path}"  # where, as on an object store, a write needs no folder
    old, _ = resumable_folder(*locate(url), {"input": "old"})
    old.filesystem.rm(url, recursive=True)
    new, job = resumable_folder(*locate(url), {"input": "new"})
    old.write("scan-0", MemoryBundle({}))
    new.write("scan-1", MemoryBundle({}))
    resumed, same_job = resumable_folder(*locate(url), {"input": "new"})
    assert (resumed.names(), same_job) == (["scan-1"], job)


def test_a_worker_whose_probe_raises_is_refused(client, tmp_path, monkeypatch):
    broken = min(client.nthreads())

    def sees(filesystem, probe, dask_worker):
        if dask_worker.address == broken:
            raise ImportError("no s3fs here")
        return True

    monkeypatch.setattr(scratch, "_sees", sees)
    with pytest.raises(ValueError, match=f"{broken}: ImportError"):
        scratch.check_shared(LocalFileSystem(), str(tmp_path))


@pytest.mark.slow
def test_a_remote_folder_is_read_in_few_requests_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(routing, "FAN", 4)
    threads, cat_file, per_tile = [], MemoryFileSystem.cat_file, []

    def counted(filesystem, path, **options):
        if options.get("start") and re.search(r"/(split|solve|return)[^/]*$", path):
            threads.append(threading.current_thread())
        return cat_file(filesystem, path, **options)

    monkeypatch.setattr(MemoryFileSystem, "cat_file", counted)
    for n_tiles in (16, 64):
        threads.clear()
        data = dd.from_pandas(oracles.table(70 * n_tiles), n_tiles)
        options = {"kernel": dw.Exponential(0.3, 0.1), "tile_size": 70, "n_neighbors": 3}
        with dask.config.set(scheduler="synchronous"):
            dw.whiten(data, **options, scratch=f"memory://{tmp_path}").X.compute()
        per_tile.append(len(threads) / n_tiles)
    assert per_tile[1] < 2.5 * per_tile[0]  # all to all, it would be 4 times
    assert threads.count(threading.current_thread()) < len(threads) / 4


def test_a_compact_bundle_gives_back_what_was_put_in():
    random = np.random.default_rng(0)
    for most in (1, 300, 70_000, 2**24 - 1, 2**31 - 1):
        position = random.integers(4 * most, size=50)
        arrays = {
            "neighbors": np.append(random.integers(-1, most, (49, 7)), [[most - 1] * 7], 0),
            "position": position,
            "row": position + most % 2,
            "signed": -position,
            "values": random.random((50, 2)),
        }
        arrays["neighbors"] = arrays["neighbors"].astype(np.int32)
        compact = Compact(shrink(MemoryBundle(arrays, {"n": 50})))
        assert (compact.meta, compact.names) == ({"n": 50}, tuple(arrays))
        for name, array in arrays.items():
            assert_array_equal(compact.read(name, 3, 50), array[3:], strict=True)
            assert_array_equal(compact.take(name, np.array([2, 9])), array[[2, 9]], strict=True)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has pages of their own")
def test_held_results_give_their_memory_back():
    """Small things that stay would pin a heap, whatever was freed between them."""
    values, process = np.arange(2**17, dtype=float), psutil.Process()
    sender = MemoryBundle({"values": values, "row": np.arange(2**17)}, {"offsets": [0, 2**17]})
    travelled = pickle.dumps(routing.piece(Compact(shrink(sender)), 0))
    pieces, pins = zip(*((pickle.loads(travelled), bytes(4096)) for _ in range(100)), strict=True)
    assert_array_equal(pieces[-1].read("values"), values)
    assert_array_equal(pieces[-1].read("row"), sender.read("row"), strict=True)
    before = process.memory_info().rss
    del pieces
    assert before - process.memory_info().rss > 0.9 * len(pins) * values.nbytes
