"""Predict in forked children, after the parent has used every kind of thread.

Run as a script, so that the learners' own thread pools can be switched on.
"""

import gc
import multiprocessing
import os
import sys
import tempfile

import dask
import dask.dataframe as dd
import numpy as np
from lightgbm import LGBMRegressor
from sklearn.ensemble import HistGradientBoostingRegressor

import dask_whiten as dw
from tests import oracles

ROWS = oracles.table(1500)[["lon", "lat", "a", "z"]]
NEW = oracles.table(1200, seed=1)[["lon", "lat", "a"]]
GIVEN = {"kernel": dw.Exponential(0.3, 0.1), "n_neighbors": 5}


def same_in_a_fork(compute):
    expected = compute()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(0 if np.array_equal(compute(), expected, equal_nan=True) else 3)
    )
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0, "the child hung" if child.exitcode is None else child.exitcode
    assert np.array_equal(compute(), expected, equal_nan=True), "the child harmed its parent"


def threads():
    model = dw.SpatialRegressor(**GIVEN, features=[]).fit(ROWS, "z")
    for settings in ({}, {"num_workers": 2}):
        with dask.config.set(settings):
            same_in_a_fork(lambda: model.predict(NEW))
            same_in_a_fork(lambda: model.predict_grid(0.1)["std"].values)
    same_in_a_fork(lambda: dw.whiten(ROWS, target="z", **GIVEN).y.compute())


def learners():
    for learner in (
        LGBMRegressor(n_estimators=5, n_jobs=2, verbose=-1),
        HistGradientBoostingRegressor(max_iter=5),
    ):
        model = dw.SpatialRegressor(learner, **GIVEN).fit(ROWS, "z")
        for settings in ({}, {"scheduler": "synchronous"}):
            with dask.config.set(settings):
                same_in_a_fork(lambda model=model: model.predict(NEW))


def cluster():
    from dask_whiten.cli._cluster import local_cluster

    with local_cluster(1) as client:
        model = dw.SpatialRegressor(**GIVEN).fit(dd.from_pandas(ROWS, npartitions=2), "z")
        same_in_a_fork(lambda: model.predict(NEW))
        assert client.submit(os.getpid).result() != os.getpid()


def storage():
    import fsspec

    from tests.store.storages import s3_server

    with s3_server() as options:
        fsspec.filesystem("s3", **options).mkdir("forks")
        url = "s3://forks/model.zarr"
        dw.SpatialRegressor(**GIVEN).fit(ROWS, "z").save(url, storage_options=options)
        model = dw.load(url, storage_options=options)
        stored = dw.whiten(ROWS, target="z", **GIVEN).to_zarr(f"{url}2", storage_options=options)
        same_in_a_fork(lambda: model.predict(NEW))
        same_in_a_fork(lambda: stored.y.compute())


def temporary_files():
    """A child lets go of what it inherited, as one that ends through sys.exit does."""
    from dask_whiten._base.scheduler import TemporaryFolder

    with tempfile.TemporaryDirectory() as scratch:
        w, unpacked = dw.whiten(ROWS, target="z", scratch=scratch, **GIVEN), TemporaryFolder()
        path, staged = unpacked.path, os.listdir(scratch)
        if (child := os.fork()) == 0:
            del w, unpacked
            gc.collect()
            os._exit(0)
        os.waitpid(child, 0)
        assert os.path.isdir(path) and os.listdir(scratch) == staged != []


if __name__ == "__main__":
    globals()[sys.argv[1]]()
