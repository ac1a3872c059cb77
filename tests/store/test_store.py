import errno
import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._engine.graph import scratch
from dask_whiten._io.output import swap
from dask_whiten._store import draft, target
from dask_whiten._store.writing import write_store
from tests import oracles

pytestmark = pytest.mark.filterwarnings("error")
KERNEL = dw.Matern(smoothness=1.2, range=0.3, nugget=0.1, anisotropy=(10, 2))
FRAME = oracles.table(230).assign(kind=list("pq") * 115)


@pytest.fixture(scope="module")
def w():
    return dw.whiten(FRAME, target="z", features=["a", "kind"], kernel=KERNEL, tile_size=100)


@pytest.fixture(scope="module")
def other():
    return dw.whiten(FRAME[:150], target="b", kernel=KERNEL)


@pytest.fixture
def path(w, tmp_path):
    w.to_zarr(tmp_path / "w.zarr")
    return tmp_path / "w.zarr"


def assert_holds(path, result):
    assert_array_equal(oracles.arrays(dw.open_zarr(path)), oracles.arrays(result))


def test_a_moved_store_predicts_and_has_the_same_graph(w, path, tmp_path):
    stored = dw.open_zarr(path.rename(tmp_path / "moved.zarr"))
    assert (stored.kernel, stored.feature_names) == (KERNEL, w.feature_names)
    assert stored.X.chunks == w.X.chunks
    assert_array_equal(stored.graph.order, w.graph.order)
    assert_array_equal(stored.graph.neighbors, w.graph.neighbors)
    new = oracles.table(40, seed=3).assign(kind="q")
    assert_array_equal(*(r.transform(new).recorrelate(new["a"]) for r in (stored, w)))
    again = dw.whiten(FRAME, target="z", kernel=KERNEL, graph=stored.graph)
    assert_array_equal(again.y, w.y)
    stored.to_zarr(tmp_path / "copy.zarr")
    assert_holds(tmp_path / "copy.zarr", w)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["copy.zarr", "moved.zarr"]


def test_plain_xarray_reads_it(w, path):
    dataset = xr.open_zarr(path)
    assert json.loads((path / "zarr.json").read_text())["zarr_format"] == 3
    assert list(dataset["feature"].values) == ["intercept", "a", "kind_p", "kind_q"]
    for name in ("X", "y", "variance", "row"):
        assert dataset[name].dims == w.to_dataset()[name].dims
        assert_array_equal(dataset[name].values, getattr(w, name).compute(), strict=True)


def test_it_opens_without_the_roots_copy_of_the_metadata(w, path):
    assert_array_equal(xr.open_zarr(path, consolidated=False)["y"], w.y)
    assert_array_equal(xr.open_datatree(path, engine="zarr")["y"], w.y)
    zarr.open_group(path, mode="r+", use_consolidated=False).attrs["note"] = "mine"
    assert not json.loads((path / "zarr.json").read_text()).get("consolidated_metadata")
    assert_holds(path, w)


def test_zeros_stay_zeros(tmp_path):
    dw.whiten(FRAME.assign(z=0.0), target="z", kernel=KERNEL).to_zarr(tmp_path / "w.zarr")
    dataset = xr.open_zarr(tmp_path / "w.zarr")
    assert_array_equal(dataset["y"], np.zeros(230))
    assert dataset["row"].values[0] == 0


@pytest.mark.parametrize("target", [None, ["z", "b"]])
def test_no_target_and_several(target, tmp_path):
    w = dw.whiten(FRAME, target=target, kernel=KERNEL, tile_size=100, row_order="tile")
    stored = w.to_zarr(tmp_path / "w.zarr", dtype="float32")
    assert_array_equal(stored.row, w.row)
    assert_array_equal(stored.transform(FRAME).X, w.transform(FRAME).X)
    if target is None:
        assert stored.y is None
    else:
        assert_array_equal(stored.y.compute(), w.y.compute().astype("f4"), strict=True)
        assert list(xr.open_zarr(tmp_path / "w.zarr")["target"].values) == target


def test_workers_write_and_read(w, client, tmp_path):
    stored = w.to_zarr(tmp_path / "w.zarr")
    assert_holds(tmp_path / "w.zarr", w)
    assert_array_equal(stored.transform(FRAME).X, w.transform(FRAME).X)


def test_workers_must_see_the_target(w, client, tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_sees", lambda *_: False)
    with pytest.raises(ValueError, match="do not see the same storage"):
        w.to_zarr(tmp_path / "w.zarr")
    assert not list(tmp_path.iterdir())


def test_only_our_own_store_is_replaced_and_only_when_asked(w, other, path, tmp_path):
    with pytest.raises(ValueError, match="overwrite=True"):
        other.to_zarr(path)
    (path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match=r"holds 'notes\.txt'"):
        other.to_zarr(path, overwrite=True)
    (path / "notes.txt").rename(tmp_path / "file.zarr")
    xr.Dataset({"a": ("x", [1])}).to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    for name in ("file.zarr", "theirs.zarr", "."):
        with pytest.raises(ValueError, match="never replaced"):
            other.to_zarr(tmp_path / name, overwrite=True)
    assert (tmp_path / "file.zarr").read_text() == "mine"
    assert_holds(path, w)

    before = dw.open_zarr(path)
    other.to_zarr(path, overwrite=True)
    assert_holds(path, other)
    with pytest.raises(ValueError, match="replaced or removed after it was opened"):
        before.X.compute()


def test_output_may_not_overlap_input(path, tmp_path):
    (tmp_path / "link.zarr").symlink_to(path)
    for place in (path, path / "inner.zarr", tmp_path / "link.zarr"):
        with pytest.raises(ValueError, match="overlaps the input"):
            dw.open_zarr(path).to_zarr(place, overwrite=True)
    (tmp_path / "data").mkdir()
    FRAME.to_parquet(tmp_path / "data/0.parquet")
    with pytest.raises(ValueError, match="overlaps the input"):
        dw.whiten(tmp_path / "data", kernel=KERNEL).to_zarr(tmp_path / "data/w.zarr")


def test_a_failing_write_leaves_the_old_store(w, other, path, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(draft, "write_files", full)
    with pytest.raises(OSError, match=r"w\.zarr failed: No space left"):
        other.to_zarr(path, overwrite=True)
    assert_holds(path, w)
    assert [entry.name for entry in tmp_path.iterdir()] == ["w.zarr"]


@pytest.mark.parametrize("dies", [False, True])
def test_a_failure_in_the_swap_leaves_the_old_store(w, other, path, monkeypatch, dies):
    transfer = swap.Swap._transfer
    monkeypatch.setattr(swap, "_exchange", lambda *_: False)

    def failing(self, source, *more):
        if "draft-" in source:
            if dies:  # a dead process undoes nothing
                monkeypatch.setattr(swap.Swap, "recover", lambda self: None)
            raise OSError(errno.EIO, "Input/output error")
        transfer(self, source, *more)

    monkeypatch.setattr(swap.Swap, "_transfer", failing)
    with pytest.raises(OSError, match="Input/output error"):
        other.to_zarr(path, overwrite=True)
    assert path.exists() != dies
    assert_holds(path, w)
    monkeypatch.undo()
    with pytest.raises(ValueError, match="overwrite=True"):
        other.to_zarr(path)
    assert [entry.name for entry in path.parent.iterdir()] == ["w.zarr"]


def test_two_runs_cannot_share_a_target(w, other, tmp_path):
    with target.StoreTarget(tmp_path / "w.zarr", None, False, ()) as first:
        with pytest.raises(ValueError, match="Another run"):
            other.to_zarr(tmp_path / "w.zarr")
        with pytest.raises(ValueError, match="incomplete"):
            dw.open_zarr(tmp_path / "w.zarr")
        (tmp_path / "w.zarr.partial/lock").unlink()  # as when a lock has lapsed
        other.to_zarr(tmp_path / "w.zarr")
        with pytest.raises(ValueError, match="taken over"):
            write_store(first, w._contents)
    assert_holds(tmp_path / "w.zarr", other)


@pytest.mark.parametrize("chunk", ["X/c/1/0", "row/c/0", "training/tile-1", "training/atlas"])
@pytest.mark.parametrize("damage", ["delete", "flip", "cut", "misplace"])
def test_a_damaged_chunk_is_an_error(path, chunk, damage):
    data = bytearray((path / chunk).read_bytes())
    (path / chunk).unlink()
    if damage == "flip":
        data[len(data) // 2] ^= 1
        (path / chunk).write_bytes(data)
    elif damage == "cut":
        (path / chunk).write_bytes(data[:-1])
    elif damage == "misplace":  # a whole file, with a checksum that is right for it
        source = {"X/c/1/0": "X/c/0/0", "row/c/0": "row/c/1"}.get(chunk, "training/tile-0")
        shutil.copy(path / source, path / chunk)
    with pytest.raises(ValueError, match="is damaged"):
        stored = dw.open_zarr(path)
        stored.to_dataset().compute()
        stored.transform(FRAME).X.compute()


def test_incomplete_and_newer_stores_are_refused(path):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["dask_whiten"]["format_version"] = 99
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        dw.open_zarr(path)
    (path / "zarr.json").write_text(json.dumps({**root, "attributes": {}}))
    with pytest.raises(ValueError, match="no completion record"):
        dw.open_zarr(path)
    shutil.rmtree(path)
    with pytest.raises(ValueError, match="no store at"):
        dw.open_zarr(path)
