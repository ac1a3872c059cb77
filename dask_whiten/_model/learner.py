"""Fitting the user's estimator to chunks of rows, out of core if it can be."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._base.limits import MAX_GATHERED_BYTES
from .._engine.graph.job import Job
from .._engine.graph.solving import Chunked
from .._engine.tile.bundle import Bundle
from .holdout import fold_of, size_without


def takes_dask(estimator: Any) -> bool:
    """Whether it comes from dask-ml, or from a module such as ``xgboost.dask``."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return any({"dask_ml", "dask"} & set(c.__module__.split(".")) for c in type(estimator).__mro__)


def check_fits_in_memory(estimator: Any, n_rows: int, n_columns: int) -> None:
    n_bytes = 8 * n_rows * n_columns
    if estimator is not None and not takes_dask(estimator) and n_bytes > MAX_GATHERED_BYTES:
        raise ValueError(
            f"{type(estimator).__name__} needs its rows in memory. These {n_rows:,} take "
            f"{n_bytes / 2**20:,.0f} MiB, and the limit for Dask input and files is "
            f"{MAX_GATHERED_BYTES / 2**20:,.0f} MiB. Use estimator=None or a dask-ml estimator "
            "such as LinearRegression or Incremental, fit on X.sample(frac=...), or pass a "
            "pandas frame such as X.compute(), which has no limit."
        )


class Learner:
    """Fits copies of an estimator to bundles that hold ``X`` (n, ``width``) and ``y`` (n,)."""

    def __init__(self, estimator: Any, job: Job, chunks: list[Bundle], width: int) -> None:
        self._estimator, self._job, self._chunks, self._width = estimator, job, chunks, width

    def has_rows(self, without: int) -> bool:
        return any(size_without(chunk.meta["n"], without) for chunk in self._chunks)

    def fit(self, without: int | None = None, **options: Any) -> Any:
        """Fit a copy to all rows, or to all but one fold."""
        X, y = self._lazy(without) if takes_dask(self._estimator) else self._loaded(without)
        model = clone(self._estimator)
        model.fit(X, y, **options)  # not every estimator returns itself
        return model

    def _loaded(self, without: int | None) -> list[np.ndarray]:
        ends = np.cumsum([size_without(chunk.meta["n"], without) for chunk in self._chunks])
        X, y = np.empty((ends[-1], self._width)), np.empty(ends[-1])
        for k, (chunk, end) in enumerate(zip(self._chunks, ends, strict=True)):
            job = self._job.scope("load")
            calls = [job.task(name, k, _rows, chunk, name, without) for name in "Xy"]
            for whole, part in zip((X, y), job.gather("", calls), strict=True):
                whole[end - len(part) : end] = part
        return [X, y]

    def _lazy(self, without: int | None) -> list[Any]:
        job = self._job.scope("learn")
        chunks = [chunk for chunk in self._chunks if size_without(chunk.meta["n"], without)]
        arrays = Chunked(
            {
                name: [job.task(name, k, _rows, c, name, without) for k, c in enumerate(chunks)]
                for name in "Xy"
            },
            {"X": np.empty((0, self._width)), "y": np.empty(0)},
            tuple(size_without(chunk.meta["n"], without) for chunk in chunks),
        )
        return [arrays["X"], arrays["y"]]


def _rows(chunk: Bundle, name: str, without: int | None) -> np.ndarray:
    rows = chunk.read(name)
    return rows.copy() if without is None else rows[fold_of(len(rows)) != without]
