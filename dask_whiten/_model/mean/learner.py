"""Every call to a user's estimator: fitting it to chunks of rows, and asking it about others.

scikit-learn is imported only here, and only once there is an estimator.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..._base.limits import MAX_GATHERED_BYTES
from ..._engine.graph.job import Job
from ..._engine.graph.solving import Chunked
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..constants import N_FOLDS


class UserEstimator(Protocol):
    """As scikit-learn has it."""

    def fit(self, X: Any, y: Any, **options: Any) -> object: ...
    def predict(self, X: np.ndarray) -> ArrayLike: ...
    def get_params(self) -> dict[str, Any]: ...


def takes_dask(estimator: UserEstimator) -> bool:
    """Whether it comes from dask-ml, or from a module such as ``xgboost.dask``."""
    from sklearn.pipeline import Pipeline

    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return any({"dask_ml", "dask"} & set(c.__module__.split(".")) for c in type(estimator).__mro__)


def check_fits_in_memory(estimator: UserEstimator | None, n_rows: int, n_columns: int) -> None:
    n_bytes = 8 * n_rows * n_columns
    if estimator is not None and not takes_dask(estimator) and n_bytes > MAX_GATHERED_BYTES:
        raise ValueError(
            f"{type(estimator).__name__} needs its rows in memory. These {n_rows:,} take "
            f"{n_bytes / 2**20:,.0f} MiB, and the limit for Dask input and files is "
            f"{MAX_GATHERED_BYTES / 2**20:,.0f} MiB. Use estimator=None or a dask-ml estimator "
            "such as LinearRegression or Incremental, fit on X.sample(frac=...), or pass a "
            "pandas frame such as X.compute(), which has no limit."
        )


def learner_rows(
    X: np.ndarray, y: np.ndarray, fold: np.ndarray, n_classes: int = 0
) -> MemoryBundle:
    """A chunk for `Learner`, which counts the rows of each fold and class."""
    width = max(n_classes, 1)
    cell = fold.astype(np.intp) * width + (y.astype(np.intp) if n_classes else 0)
    counts = np.bincount(cell, minlength=N_FOLDS * width).reshape(N_FOLDS, width)
    return MemoryBundle(
        {"X": X, "y": y, "fold": fold}, {"counts": counts.tolist(), "width": X.shape[1]}
    )


class _OfSomeClasses(NamedTuple):
    """A classifier whose rows lacked a class. It numbers the others from 0, as some have to."""

    learner: UserEstimator
    classes: np.ndarray


class Learner:
    """Fits copies of an estimator to chunks of `learner_rows`, out of core if it can be.

    With ``labels``, the targets are the numbers of those classes.
    """

    def __init__(
        self,
        estimator: UserEstimator,
        job: Job,
        chunks: list[Bundle],
        labels: Sequence[Any] | None = None,
    ) -> None:
        self.name, self._estimator, self._job = type(estimator).__name__, estimator, job
        self._chunks, self._width, self._labels = chunks, chunks[0].meta["width"], labels
        self._counts = np.array([chunk.meta["counts"] for chunk in chunks])
        self.fold_sizes = self._counts.sum(axis=(0, 2))

    def fit(self, without: int | None = None) -> Any:
        """Fit a copy to all rows, or to all but one fold."""
        from sklearn.base import clone

        counts = self._counts[:, [fold != without for fold in range(N_FOLDS)]].sum(axis=1)
        model, options, classes = clone(self._estimator), {}, None
        if self._labels is not None:
            classes = np.flatnonzero(counts.sum(axis=0))
            model.set_params(**_weights_by_number(model, self._labels, classes))
            if takes_dask(model) and hasattr(model, "partial_fit"):  # a chunk may lack a class
                options["classes"] = np.arange(len(classes), dtype=float)
        load = self._lazy if takes_dask(model) else self._loaded
        model.fit(*load(counts.sum(axis=1).tolist(), without, classes), **options)
        is_whole = classes is None or len(classes) == counts.shape[1]
        return model if classes is None or is_whole else _OfSomeClasses(model, classes)

    def _loaded(self, sizes: list[int], *which: Any) -> list[np.ndarray]:
        X, y = np.empty((sum(sizes), self._width)), np.empty(sum(sizes))
        for k, (chunk, end) in enumerate(zip(self._chunks, np.cumsum(sizes), strict=True)):
            job = self._job.scope("load")
            calls = [job.task(name, k, _rows, chunk, name, *which) for name in "Xy"]
            for whole, part in zip((X, y), job.gather("", calls), strict=True):
                whole[end - len(part) : end] = part
        return [X, y]

    def _lazy(self, sizes: list[int], *which: Any) -> list[Any]:
        job, chunks = self._job.scope("learn"), list(itertools.compress(self._chunks, sizes))
        arrays = Chunked(
            {
                name: [job.task(name, k, _rows, c, name, *which) for k, c in enumerate(chunks)]
                for name in "Xy"
            },
            {"X": np.empty((0, self._width)), "y": np.empty(0)},
            tuple(filter(None, sizes)),
        )
        return [arrays["X"], arrays["y"]]


def _rows(chunk: Bundle, name: str, without: int | None, classes: np.ndarray | None) -> np.ndarray:
    rows = chunk.read(name)
    rows = rows.copy() if without is None else rows[chunk.read("fold") != without]
    return rows if classes is None or name == "X" else np.searchsorted(classes, rows).astype(float)


def _weights_by_number(
    estimator: UserEstimator, labels: Sequence[Any], classes: np.ndarray
) -> dict[str, Any]:
    """Learners get the classes' numbers, since some take nothing else. So do their weights."""
    found = {}
    for name, given in estimator.get_params().items():
        if name.endswith("class_weight") and isinstance(given, dict):
            keys = labels if given.keys() <= {*labels} else range(len(labels))
            if given.keys() <= {*keys}:
                found[name] = {k: given.get(keys[own], 1.0) for k, own in enumerate(classes)}
    return found


def predicted(learner: UserEstimator, X: np.ndarray) -> np.ndarray:
    """Return a fitted learner's (n,) predictions."""
    if not len(X):
        return np.empty(0)
    prediction = np.asarray(learner.predict(X), float)
    if prediction.size != len(X) or not np.isfinite(prediction).all():
        raise ValueError(
            f"{type(learner).__name__} did not predict one finite number for each row. Check that "
            "it is a regressor, and that its fit converged; scaling the features often helps."
        )
    return prediction.reshape(-1)


def class_probabilities(learner: UserEstimator, X: np.ndarray, n_classes: int) -> np.ndarray:
    """(rows, classes), from the best that a fitted classifier can tell."""
    from scipy.special import softmax

    found = np.zeros((len(X), n_classes))
    if isinstance(learner, _OfSomeClasses):
        found[:, learner.classes] = class_probabilities(learner.learner, X, len(learner.classes))
        return found
    known = np.asarray(getattr(learner, "classes_", range(n_classes))).astype(np.intp)
    if hasattr(learner, "predict_proba"):
        found[:, known] = _by_class(learner.predict_proba(X), 1.0)
    elif hasattr(learner, "decision_function") and (
        (margins := _by_class(learner.decision_function(X), 0.0)).shape[1] == len(known)
    ):
        found[:, known] = softmax(margins, axis=1)
    else:
        found[np.arange(len(X)), np.asarray(learner.predict(X)).astype(np.intp).ravel()] = 1.0
    if not np.isfinite(found).all():
        raise ValueError(
            f"{type(learner).__name__} did not give finite probabilities. Check that its fit "
            "converged; scaling the features often helps."
        )
    return found


def _by_class(given: ArrayLike, total: float) -> np.ndarray:
    """Of two classes, some learners give only the second's column."""
    given = np.asarray(given, float)
    return np.column_stack([total - given, given]) if given.ndim == 1 else given
