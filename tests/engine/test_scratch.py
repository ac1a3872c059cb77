"""A job uses its own scratch files only, and every worker must be able to."""

import shutil

import pytest
from fsspec.implementations.local import LocalFileSystem
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._engine.graph import scratch
from dask_whiten._engine.graph.scratch import resumable_folder
from dask_whiten._engine.tile.bundle import MemoryBundle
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
    old, _ = resumable_folder(url, None, {"input": "old"})
    old.filesystem.rm(url, recursive=True)
    new, job = resumable_folder(url, None, {"input": "new"})
    old.write("scan-0", MemoryBundle({}))
    new.write("scan-1", MemoryBundle({}))
    resumed, same_job = resumable_folder(url, None, {"input": "new"})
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
