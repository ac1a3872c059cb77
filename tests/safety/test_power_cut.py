"""The new output is on the disk before the old one goes.

These follow the calls to the system. Only what was forced counts as having outlasted the cut.
"""

import errno
import os
import sys

import dask.array as da
import pytest

import dask_whiten as dw
from dask_whiten._engine.tile.folder import Folder
from dask_whiten._io.output import swap
from dask_whiten._io.output.columns import write_predictions
from tests import oracles

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot force a folder")
ROWS, GIVEN = oracles.table(60), {"target": "z", "kernel": dw.Exponential(0.3, 0.1)}


def store(path):
    dw.whiten(ROWS, **GIVEN, tile_size=20).to_zarr(path, overwrite=True)


def table(path):
    write_predictions(path, {"p": da.arange(3.0)}, overwrite=True)


def inodes(path):
    return {each.stat().st_ino for each in (path, *path.rglob("*"))}


@pytest.fixture
def forced(monkeypatch, one_thread):
    """The inodes that have been forced, in order."""
    found, fsync = [], os.fsync

    def noting(descriptor):
        fsync(descriptor)
        found.append(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", noting)
    return found


CASES = [(store, "w.zarr", True), (store, "w.zarr", False), (table, "p.zarr", True)]


@pytest.mark.parametrize(("write", "name", "exchanges"), [*CASES, (table, "p.csv", True)])
def test_all_is_forced_before_the_old_output_moves_and_its_name_before_that_goes(
    tmp_path, monkeypatch, forced, write, name, exchanges
):
    write(path := tmp_path / name)
    assert inodes(path) | {tmp_path.stat().st_ino} <= set(forced)
    forced.clear()
    moves, removals, exchange, replace, remove = [], [], swap._exchange, os.replace, swap.remove

    def noting(move):
        def moved(*paths):
            if str(path) in map(str, paths):
                moves.append(len(forced))
            return move(*paths)

        return moved

    def removing(filesystem, folder):
        if os.path.exists(folder):
            removals.append(len(forced))
        remove(filesystem, folder)

    monkeypatch.setattr(swap, "_exchange", noting(exchange) if exchanges else lambda *_: False)
    monkeypatch.setattr(os, "replace", noting(replace))
    monkeypatch.setattr(swap, "remove", removing)
    write(path)
    assert inodes(path) <= set(forced[: moves[0]])
    assert len(removals) == path.is_dir()
    assert tmp_path.stat().st_ino in forced[moves[-1] : min(removals, default=None)]


@pytest.mark.parametrize(("write", "name"), [(store, "w.zarr"), (table, "p.csv")])
def test_a_disk_that_fails_only_when_forced_keeps_the_old_output(
    tmp_path, monkeypatch, one_thread, write, name
):
    write(path := tmp_path / name)
    before = inodes(path)

    def failing(code):
        def fsync(_):
            raise OSError(code, os.strerror(code))

        return fsync

    monkeypatch.setattr(os, "fsync", failing(errno.EDQUOT))  # as on NFS, which tells late
    with pytest.raises(OSError, match=f"Writing to {path} failed: Dis. quota"):
        write(path)
    assert inodes(path) == before and os.listdir(tmp_path) == [name]
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))  # a mount that cannot force at all
    write(path)
    assert path.stat().st_ino not in before


def test_a_chunk_is_forced_before_a_resumable_run_notes_it_as_done(tmp_path, monkeypatch, forced):
    w = dw.whiten(ROWS, **GIVEN, tile_size=20, scratch=tmp_path / "scratch", resume=True)
    put, n_checked = Folder.put, []

    def checking(folder, name, pieces):
        if folder.path.endswith("/done"):
            chunks = [file for file in tmp_path.glob("*.partial/*/store/**/*") if file.is_file()]
            n_checked.append(len(chunks := [file for file in chunks if file.name != "unfinished"]))
            assert {file.stat().st_ino for file in chunks} <= set(forced)
        put(folder, name, pieces)

    monkeypatch.setattr(Folder, "put", checking)
    w.to_zarr(tmp_path / "w.zarr")
    assert max(n_checked) > 10


def test_scratch_files_that_a_cut_has_emptied_are_not_resumed(tmp_path, one_thread):
    dw.whiten(ROWS, **GIVEN, scratch=tmp_path, resume=True)
    for file in tmp_path.rglob("*-0"):
        file.write_bytes(b"")
    with pytest.raises(OSError, match="After a power cut, start afresh"):
        dw.whiten(ROWS, **GIVEN, scratch=tmp_path, resume=True).y.compute()
