"""Fitting a user's estimator to chunks of rows.

scikit-learn is imported only once there is an estimator.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from ..._base.errors import warn
from ..._base.limits import MAX_GATHERED_BYTES
from ..._engine.graph.job import Job
from ..._engine.graph.solving import Chunked
from ..._engine.tile.bundle import Bundle
from ..._engine.tile.schema import Schema
from ..constants import N_FOLDS
from .abilities import (
    Examples,
    UserEstimator,
    fit_to,
    gathers_rows,
    is_refusal,
    stops_early,
)
from .asking import OfSomeClasses, class_probabilities, predicted
from .constraints import Columns, check_positions, realigned
from .distributed import as_local, class_options, dask_booster, is_online, takes_dask, unfitted
from .frames import Frames
from .rows import dealt

_TRIAL_ROWS = 20


def rows_in_memory(estimator: UserEstimator, n_rows: int, n_columns: int) -> int | None:
    """How many rows of Dask input or files a learner gets by default, unless it is all."""
    most = max(MAX_GATHERED_BYTES // (8 * n_columns), 1)
    if n_rows <= most or (takes_dask(estimator) and not gathers_rows(estimator)):
        return None
    warn(
        f"{type(estimator).__name__} needs its rows in memory, so it is fitted to a sample of "
        f"{most:,} of the {n_rows:,}, which take {MAX_GATHERED_BYTES / 2**20:,.0f} MiB. Every row "
        "is still a neighbour. Set max_learner_rows= to choose the number."
    )
    return most


def for_encoded(
    estimator: UserEstimator,
    schema: Schema,
    has_intercept: bool = False,
    has_exposure: bool = False,
) -> UserEstimator:
    """Return a copy whose settings suit the one-hot encoded features."""
    levels = (schema.levels or ())[: len(schema.features) - has_exposure]
    sources = [-1] if has_intercept else []
    for j, own in enumerate(levels):
        sources += [j] * (1 if own is None else len(own))
    names = schema.feature_names if has_intercept else schema.encoded_names()
    columns = Columns(
        [str(name) for name in schema.features[: len(levels)]],
        names[: len(sources)],
        sources,
        [j >= 0 and levels[j] is not None for j in sources],
    )
    check_positions(estimator, columns)
    moved = realigned(estimator, columns)
    return unfitted(estimator).set_params(**moved) if moved else estimator


class _Wanted(NamedTuple):
    """Which rows of a chunk, and in what form."""

    folds: tuple[int, ...]
    classes: np.ndarray | None  # that the learner numbers from 0
    frames: Frames | None = None
    # Each of LightGBM's workers numbers the classes that it sees, so a chunk gets one more row of
    # each, with no weight.
    has_each_class: bool = False


class Learner:
    """Fits copies of an estimator to chunks of `learner_rows`, out of core if it can be.

    With ``labels``, the targets are the numbers of those classes. ``evaluation`` has the rows to
    stop early on. A learner that needs some, and has none, gets one of the folds. ``follows`` is as
    in `Columns`.
    """

    frames: Frames | None = None  # what makes its X, which is otherwise that of the chunks

    def __init__(
        self,
        estimator: UserEstimator,
        job: Job,
        chunks: list[Bundle],
        labels: Sequence[Any] | None = None,
        evaluation: Sequence[Bundle] = (),
        follows: Mapping[str, int] | None = None,
    ) -> None:
        self.name, self._estimator, self._job = type(estimator).__name__, estimator, job
        if is_online(estimator):
            chunks = dealt(job, chunks, len(labels or ()))
        self._chunks, self._labels, self._follows = chunks, labels, follows or {}
        self._counts = np.array([chunk.meta["counts"] for chunk in chunks])
        self._names = [name for name in Examples._fields if name in chunks[0].names]
        self.fold_sizes, self._evaluation = self._counts.sum(axis=(0, 2)), evaluation
        if labels is not None:
            _check_sampled(labels, self._counts.sum(axis=(0, 1)))

    def fit_first_of(self, choices: Sequence[Frames]) -> tuple[UserEstimator, Frames]:
        """Fit to all rows, in the first form that the learner takes. Later fits keep to it."""
        self.frames = choices[0]
        try:
            return self.fit(), choices[0]
        except Exception as error:
            if not (choices[1:] and is_refusal(error)):
                raise
            return self.fit_first_of(choices[1:])

    def fit(self, without: int | None = None) -> Any:
        """Fit a copy to all rows, or to all but one fold, which it must then be able to predict."""
        model, options, classes = unfitted(self._estimator), {}, None
        folds, spare = [k for k in range(N_FOLDS) if k != without and self.fold_sizes[k]], None
        is_lazy, by_fold = takes_dask(model), self._counts.sum(axis=0)
        if stops_early(model, self.frames is not None) and not self._evaluation and folds[1:]:
            left = by_fold[folds].sum(axis=0) - by_fold
            spare = max(reversed(folds), key=lambda k: np.count_nonzero(left[k]))
            folds.remove(spare)
        if self.frames is not None:
            columns = self.frames.described()._replace(follows=self._follows)
            if moved := realigned(model, columns):
                model.set_params(**moved)
        if self._labels is not None:
            classes = np.flatnonzero(by_fold[folds].sum(axis=0))
            model.set_params(**_weights_by_number(model, self._labels, classes))
            options = class_options(model, len(classes))
        load = self._lazy if is_lazy else self._loaded
        wanted = _Wanted(tuple(folds), classes, self.frames)
        evaluation = [self._given(chunk, classes) for chunk in self._evaluation]
        if is_lazy:
            evaluation = [
                Examples(*(x if x is None else da.from_array(x) for x in own)) for own in evaluation
            ]
        if spare is not None:
            evaluation = [load(wanted._replace(folds=(spare,)))]
        if classes is not None and dask_booster(model) == "lightgbm":
            wanted = wanted._replace(has_each_class=True)
        fit_to(model, load(wanted), evaluation, **options)
        model = as_local(model)
        if classes is not None and len(classes) < by_fold.shape[1]:
            model = OfSomeClasses(model, classes)
        self._try_out(model, tuple(folds) if without is None else (without,))
        return model

    def _try_out(self, model: UserEstimator, folds: tuple[int, ...]) -> None:
        """An encoder refuses a class that it has not seen, and a network may have diverged."""
        job, frames = self._job.scope("try"), self.frames
        some = self._chunks if frames else self._chunks[:1]
        calls = [job.task("rows", k, _unlike, own, folds, frames) for k, own in enumerate(some)]
        if len(X := np.concatenate(job.gather("", calls))):
            if self._labels is None:
                predicted(model, self._framed(X))
            else:
                class_probabilities(model, self._framed(X), len(self._labels))

    @property
    def _width(self) -> int:
        return self._chunks[0].meta["width"] if self.frames is None else len(self.frames.columns)

    def _framed(self, X: np.ndarray) -> Any:
        return X if self.frames is None else self.frames(X)

    def _sizes(self, wanted: _Wanted) -> list[int]:
        counts = self._counts[:, list(wanted.folds)].sum(axis=1)
        return (
            (counts if wanted.classes is None else counts[:, wanted.classes]).sum(axis=1).tolist()
        )

    def _given(self, chunk: Bundle, classes: np.ndarray | None) -> Examples:
        names = [name for name in Examples._fields if name in chunk.names]
        X, *rest = (_rows(chunk, name, _Wanted((0,), classes)) for name in names)
        return Examples(self._framed(X), *rest)

    def _loaded(self, wanted: _Wanted) -> Examples:
        n = sum(sizes := self._sizes(wanted))
        X, *rest = np.empty((n, self._width)), *(np.empty(n) for _ in self._names[1:])
        for k, (chunk, end) in enumerate(zip(self._chunks, np.cumsum(sizes), strict=True)):
            job = self._job.scope("load")
            calls = [job.task(name, k, _rows, chunk, name, wanted) for name in self._names]
            for whole, part in zip((X, *rest), job.gather("", calls), strict=True):
                whole[end - len(part) : end] = part
        return Examples(X if self.frames is None else self.frames.around(X), *rest)

    def _lazy(self, wanted: _Wanted) -> Examples:
        job, sizes = self._job.scope("learn"), self._sizes(wanted)
        chunks = list(itertools.compress(self._chunks, sizes))
        names, n_added = self._names, 0
        if wanted.has_each_class and wanted.classes is not None:
            names, n_added = list(Examples._fields), len(wanted.classes)
        calls = {
            n: [job.task(n, k, _rows, c, n, wanted) for k, c in enumerate(chunks)] for n in names
        }
        templates = dict.fromkeys(calls, np.empty(0))
        templates["X"] = np.empty((0, self._width))
        arrays = Chunked(calls, templates, tuple(size + n_added for size in sizes if size))
        return Examples(*(arrays[name] for name in names))


def _check_sampled(labels: Sequence[Any], counts: np.ndarray) -> None:
    if lacking := list(itertools.compress(labels, counts == 0)):
        message = (
            f"The learner's sample of {counts.sum():,} rows has none of the class {lacking[0]!r}, "
            "so it cannot learn to tell that by its features. Raise max_learner_rows=."
        )
        if len(labels) - len(lacking) < 2:
            raise ValueError(message)
        warn(message)


def _rows(chunk: Bundle, name: str, wanted: _Wanted) -> Any:
    kept, classes = np.isin(chunk.read("fold"), wanted.folds), wanted.classes
    if classes is not None:
        kept &= np.isin(chunk.read("y"), classes)
    rows = chunk.read(name)[kept] if name in chunk.names else np.ones(kept.sum())
    if name == "y" and classes is not None:
        rows = np.searchsorted(classes, rows).astype(float)
    if wanted.has_each_class and classes is not None:
        n = len(classes)
        added = {"X": rows[:1].repeat(n, axis=0), "y": np.arange(n), "weight": np.zeros(n)}
        rows = np.concatenate([rows, added[name]])
    return wanted.frames.matrix(rows) if name == "X" and wanted.frames else rows


def _unlike(chunk: Bundle, folds: tuple[int, ...], frames: Frames | None) -> np.ndarray:
    """A few rows of these folds, and among them one with each class and each missing feature."""
    rows, X = np.flatnonzero(np.isin(chunk.read("fold"), folds)), chunk.read("X")
    chosen = [rows[:_TRIAL_ROWS]]
    for j, levels in enumerate(frames.levels if frames else ()):
        kinds = np.isnan(X[rows, j]) if levels is None else X[rows, j]
        chosen.append(rows[np.unique(kinds, return_index=True)[1]])
    return X[np.unique(np.concatenate(chosen))]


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
