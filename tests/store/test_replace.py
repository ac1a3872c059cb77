"""Whichever storage call fails while an output is replaced, the old or the new one is whole."""

import contextlib
import errno
import functools
import io
import itertools
import threading
from collections.abc import Callable
from typing import NamedTuple

import dask
import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import dask_whiten as dw
from dask_whiten._engine.graph import job
from dask_whiten._io.grid import Grid
from dask_whiten._io.output.columns import write_predictions
from dask_whiten._io.output.target import FILE, Target
from dask_whiten._store import target as store_target
from dask_whiten._store import writing
from dask_whiten._store.target import StoreTarget
from tests import oracles
from tests.store.storages import Bucket, Disk

pytestmark = pytest.mark.filterwarnings("ignore:Cleaning up", "ignore:coroutine .* never awaited")
GRID = Grid(("y", "x"), (2, 2), xr.Dataset(coords={"y": [1.0, 0.0], "x": [0.0, 1.0]}))


@functools.cache
def whitened(version):
    return dw.whiten(oracles.table(8, seed=version), target="z", kernel=dw.Exponential(0.3, 0.1))


def store(url, options, version):
    whitened(version).to_zarr(url, overwrite=True, storage_options=options)


@functools.cache
def fitted(version):
    regressor = dw.SpatialRegressor(kernel=dw.Exponential(0.3, 0.1), features=["a"])
    return regressor.fit(oracles.table(8, seed=version), "z")


def model(url, options, version):
    fitted(version).save(url, overwrite=True, storage_options=options)


def predictions(url, options, version):
    values = da.from_array(np.arange(4.0) + version, 2 if url.endswith(".zarr") else 4)
    grid = GRID if url.endswith((".nc", ".tif")) else None
    write_predictions(url, {"p": values}, grid=grid, overwrite=True, storage_options=options)


def page(url, options, version):
    with Target(url, options, True, (), FILE) as target:
        target.write_bytes(b"<p>%d</p>" % version)


def read_store(url, options):
    return dw.open_zarr(url, storage_options=options).y.compute().tolist()


def read_model(url, options):
    return dw.load(url, storage_options=options).predict(oracles.table(2, seed=2)).tolist()


def read_zarr(url, options):
    fresh = options and {**options, "use_listings_cache": False}
    return xr.open_zarr(url, storage_options=fresh)["p"].values.tolist()


def read_file(decode):
    def read(url, options):
        filesystem, path = fsspec.url_to_fs(url, **(options or {}))
        return np.ravel(decode(io.BytesIO(filesystem.cat_file(path)))).tolist()

    return read


class Output(NamedTuple):
    suffix: str
    write: Callable  # writes version 0 or 1 to a URL
    read: Callable


OUTPUTS = {
    "store": Output(".zarr", store, read_store),
    "model": Output(".zarr", model, read_model),
    "zarr": Output(".zarr", predictions, read_zarr),
    "parquet": Output(".parquet", predictions, read_file(pd.read_parquet)),
    "csv": Output(".csv", predictions, read_file(pd.read_csv)),
    "nc": Output(".nc", predictions, read_file(lambda file: xr.load_dataset(file)["p"].values)),
    "tif": Output(".tif", predictions, read_file(lambda file: rasterio.open(file).read())),
    "page": Output(".html", page, read_file(lambda file: file.read().decode())),
}


def is_slow(kind, where):
    return kind in ("model", "parquet", "nc", "tif") or (kind, where) == ("store", "s3")


CASES = [
    pytest.param((kind, where), marks=[pytest.mark.slow] * is_slow(kind, where))
    for kind in OUTPUTS
    for where in ("disk", "disk without exchange", "s3")
    if kind == "zarr" or where != "disk without exchange"
]


class Scene:
    """An old output whose name, read as a pattern, matches the files beside it."""

    def __init__(self, storage, output):
        self.storage, self.output, self.name = storage, output, f"out[12]{output.suffix}"
        self.url = f"{storage.url}/{self.name}"
        others = (f"out1{output.suffix}/zarr.json", f"out2{output.suffix}.partial/lock", "notes")
        self.beside = dict.fromkeys((*others, f"{self.name}.bak"), b"precious")
        storage.restore(self.beside)
        self.values, self.chunks, self.opened = {}, {}, {}
        for version in (1, 0):
            self.write(version)
            self.values[version] = output.read(self.url, storage.options)
            self.chunks[version] = self.members(storage.files())
        assert self.values[0] != self.values[1]
        self.start = storage.files()
        assert self.start.keys() == {*self.beside, *self.at(self.start, self.name, whole=True)}

    def write(self, version, on_call=None):
        self.storage.on_call = on_call
        try:
            self.output.write(self.url, self.storage.options, version)
        finally:
            self.storage.on_call = None

    def at(self, files, place, whole=False):
        return {
            name if whole else name[len(place) :]: data
            for name, data in files.items()
            if f"{name}/".startswith(f"{place}/")
        }

    def members(self, files):
        """A folder's files, but for the root, which may hold an id."""
        return {k: v for k, v in self.at(files, self.name).items() if k not in ("", "/zarr.json")}

    def version(self, files):
        """Which output the storage holds at the path. It must be whole, with nothing else hurt."""
        ours = {**self.at(files, self.name, True), **self.at(files, f"{self.name}.partial", True)}
        assert {name: files[name] for name in files.keys() - ours.keys()} == self.beside
        state = frozenset(self.at(files, self.name).items())
        if state not in self.opened:
            values = self.output.read(self.url, self.storage.options)
            (self.opened[state],) = [k for k, v in self.values.items() if v == values]
        assert self.members(files) == self.chunks[self.opened[state]]
        return self.opened[state]


@pytest.fixture(params=CASES, ids=" on ".join)
def scene(request, tmp_path, monkeypatch):
    kind, where = request.param
    for module in (job, store_target, writing):
        monkeypatch.setattr(module, "drain", lambda _: None)  # it waits for threads; there are none
    storage = Bucket(monkeypatch) if where == "s3" else Disk(tmp_path, monkeypatch, where == "disk")
    with dask.config.set(scheduler="synchronous"):
        yield Scene(storage, OUTPUTS[kind])


def test_the_nth_call_fails(scene, monkeypatch):
    def fail(n, calls, _):
        if next(calls) == n:
            raise OSError(errno.EIO, "the storage failed")

    monkeypatch.setattr("dask_whiten._io.storage._AT_ONCE", 1)  # so each call is the n-th once
    seen = set()
    for n in itertools.count():
        scene.storage.restore(scene.start)
        calls, failed = itertools.count(), False
        try:
            scene.write(1, functools.partial(fail, n, calls))
        except (OSError, ValueError):
            failed = True
        version = scene.version(scene.storage.files())
        assert failed or version == 1, f"call {n}"
        seen.add(version)
        if next(calls) <= n:
            break
    assert seen == {0, 1}


def test_every_call_from_the_nth_on_fails(scene):
    """A killed run, or a dead server, leaves the files as they were just before that call."""
    storage, states, lock, busy = scene.storage, [], threading.RLock(), []

    def record(_):
        with lock:
            if not busy:  # reading the disk makes calls too
                busy.append(True)
                if (files := storage.files()) not in states[-1:]:
                    states.append(files)
                busy.clear()

    scene.write(1, record)
    versions, old = set(), scene.at(scene.start, scene.name)
    for files in states:
        storage.restore(files)
        if scene.output.suffix == ".zarr" and f"{scene.name}/zarr.json" not in files:
            assert not storage.swaps_in_one_step
            assert scene.at(files, f"{scene.name}.partial/previous") == old
            with pytest.raises(FileNotFoundError):
                read_zarr(scene.url, storage.options)
        else:
            versions.add(scene.version(files))
        if f"{scene.name}.partial/swapping" in files:
            with (
                contextlib.suppress(ValueError),
                StoreTarget(scene.url, storage.options, False, ()),
            ):
                pytest.fail("The next run found no output in its way.")
            scene.version(storage.files())
    assert versions == {0, 1}

    storage.restore(max(states, key=len))
    scene.write(1)
    assert scene.version(storage.files()) == 1
    assert storage.files().keys() == scene.start.keys()
