"""Raw rows are never more open than their owner has made them."""

import os
import stat
import struct
import sys
from pathlib import Path

import dask.array as da
import pytest
from fsspec.implementations.local import LocalFileSystem

import dask_whiten as dw
from dask_whiten._engine.graph import scratch
from dask_whiten._io.output import swap
from dask_whiten._io.output.columns import write_predictions
from dask_whiten._store.target import StoreTarget
from tests import oracles

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
ROWS, GIVEN = oracles.table(60), {"target": "z", "kernel": dw.Exponential(0.3, 0.1)}
NOBODY = 65534


@pytest.fixture(autouse=True)
def _open_umask(one_thread):
    before = os.umask(0o002)
    yield
    os.umask(before)


def store(path, **more):
    dw.whiten(ROWS, **GIVEN, **more).to_zarr(path, overwrite=True)


def table(path, **_):
    write_predictions(path, {"p": da.arange(3.0)}, overwrite=True)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def everything(path):
    return [path, *path.rglob("*")]


@pytest.mark.parametrize("exchanges", [True, False])
@pytest.mark.parametrize(
    ("write", "name"), [(store, "w.zarr"), (table, "p.zarr"), (table, "p.csv")]
)
def test_an_overwrite_keeps_every_mode(tmp_path, monkeypatch, write, name, exchanges):
    if not exchanges:
        monkeypatch.setattr(swap, "_exchange", lambda *_: False)
    write(path := tmp_path / name)
    assert {mode(each) for each in everything(path)} <= {0o775, 0o664}  # a new one has the umask's
    for each in everything(path):
        each.chmod(0o751 if each.is_dir() else 0o640)
    write(path, tile_size=20, features=["a"])  # which has files that the old one lacks
    assert all(mode(each) == (0o751 if each.is_dir() else 0o640) for each in everything(path))


def test_a_private_part_of_a_store_stays_private(tmp_path):
    store(path := tmp_path / "w.zarr")
    (path / "training").chmod(0o700)
    store(path)
    assert (mode(path), mode(path / "training"), mode(path / "X")) == (0o775, 0o700, 0o775)


@pytest.mark.skipif(os.name == "nt" or os.geteuid(), reason="only root can give a file away")
def test_an_overwrite_keeps_the_group_or_else_gives_it_no_rights(tmp_path, monkeypatch):
    table(path := tmp_path / "p.csv")
    os.chown(path, NOBODY, NOBODY)
    path.chmod(0o640)
    table(path)
    assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (NOBODY, NOBODY, 0o640)

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    table(path)
    assert (path.stat().st_gid, mode(path)) == (os.getegid(), 0o600)


def access_list(reader):
    """Linux's form of: the owner and ``reader`` may read, and neither the group nor others."""
    entries = [(1, 7, -1), (2, 5, reader), (4, 0, -1), (16, 5, -1), (32, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


@pytest.mark.skipif(sys.platform != "linux", reason="these are Linux's access lists")
def test_an_overwrite_keeps_the_access_list_and_inherits_none(tmp_path):
    name, listed, plain = "system.posix_acl_access", tmp_path / "a.csv", tmp_path / "b.csv"
    table(listed)
    table(plain)
    try:
        os.setxattr(listed, name, access_list(1234))
        os.setxattr(tmp_path, "system.posix_acl_default", access_list(4321))
    except OSError:
        pytest.skip("this disk has no access lists")
    table(listed)
    table(plain)
    assert os.getxattr(listed, name) == access_list(1234) and name not in os.listxattr(plain)


@pytest.mark.parametrize("resume", [False, True])
def test_scratch_files_are_in_a_private_folder(tmp_path, resume):
    w = dw.whiten(ROWS, **GIVEN, scratch=tmp_path, resume=resume)
    (folder,) = tmp_path.iterdir()
    assert mode(folder) == 0o700 and any(folder.rglob("*-0")) and len(w.y) == len(ROWS)


def test_unfinished_work_is_private_even_in_a_folder_that_was_there(tmp_path):
    (work := tmp_path / "w.zarr.partial").mkdir()
    with StoreTarget(tmp_path / "w.zarr", None, False, ()):
        assert mode(work) == 0o700


@pytest.mark.parametrize("is_in_group", [True, False])
def test_a_folder_is_opened_to_its_group_only_if_that_lets_the_workers_in(
    tmp_path, monkeypatch, is_in_group
):
    def blind(_, path):
        return [] if is_in_group and mode(Path(path)) == 0o770 else ["a worker"]

    monkeypatch.setattr(scratch, "_blind_workers", blind)
    tmp_path.chmod(0o700)
    if is_in_group:
        scratch.check_shared(LocalFileSystem(), str(tmp_path))
    else:
        with pytest.raises(ValueError, match="do not see the same storage"):
            scratch.check_shared(LocalFileSystem(), str(tmp_path))
    assert mode(tmp_path) == (0o770 if is_in_group else 0o700)
