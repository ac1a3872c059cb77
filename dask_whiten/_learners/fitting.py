"""Fitting a user's estimator to chunks of rows.

scikit-learn is imported only once there is an estimator.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._base.checks import MAX_GATHERED_BYTES
from .._base.errors import count, warn
from .._engine.graph.job import Job
from .._engine.graph.solving import Chunked
from .._engine.tile.bundle import Bundle
from .abilities import (
    UserEstimator,
    as_local,
    class_options,
    dask_booster,
    gathers_rows,
    is_online,
    is_refusal,
    stops_early,
    takes_dask,
    unfitted,
)
from .asking import OfSomeClasses, class_probabilities, predicted, remember_output
from .chunks import N_FOLDS, shuffle_chunks
from .constraints import realigned
from .copies import end_training
from .feeding import Examples, fit_to
from .frames import Frames

_TRIAL_ROWS = 20


def rows_in_memory(estimator: UserEstimator, n_rows: int, n_columns: int) -> int | None:
    """Return how many rows of Dask input or files a learner gets by default, unless it is all."""
    most = max(MAX_GATHERED_BYTES // (8 * n_columns), 1)
    if n_rows <= most or (takes_dask(estimator) and not gathers_rows(estimator)):
        return None
    warn(
        f"{type(estimator).__name__} needs its rows in memory, so it is fitted to a sample of "
        f"{most:,} of the {n_rows:,}, which take {MAX_GATHERED_BYTES / 2**20:,.0f} MiB. Every row "
        "is still a neighbour. Set max_learner_rows= (--max-learner-rows) to choose the number."
    )
    return most


class _Wanted(NamedTuple):
    """Say which rows of a chunk are wanted, and in what form."""

    folds: tuple[int, ...]
    classes: np.ndarray | None  # that the learner numbers from 0
    frames: Frames | None = None
    # Each of LightGBM's workers numbers the classes that it sees, so a chunk gets one more row of
    # each, with no weight.
    has_each_class: bool = False


class LearnerTable(NamedTuple):
    """Hold the rows that a learner is fitted to, as chunks of `learner_rows`."""

    chunks: list[Bundle]
    forms: Sequence[Frames] = ()  # in which it may take X, the best first; or none, for an array
    labels: Sequence[Any] | None = None  # of the classes, whose numbers are then the targets
    evaluation: Sequence[Bundle] = ()  # to stop early on; if it needs some, it else gets a fold
    follows: Mapping[str, int] = {}  # as in `Columns`


class Learner:
    """Fit copies of an estimator to a table, out of core if it can be."""

    def __init__(self, estimator: UserEstimator, job: Job, table: LearnerTable) -> None:
        self.name = type(estimator).__name__
        self._estimator = estimator
        self._job = job
        self._forms = [spelled for form in table.forms for spelled in form.spellings(estimator)]
        self.frames = self._forms[0] if self._forms else None
        self._labels = table.labels
        self._evaluation = table.evaluation
        self._follows = table.follows
        self._chunks = table.chunks
        if is_online(estimator):
            self._chunks = shuffle_chunks(job, table.chunks, len(table.labels or ()))
        self._counts = np.array([chunk.meta["counts"] for chunk in self._chunks])
        self._names = [name for name in Examples._fields if name in self._chunks[0].names]
        self.fold_sizes = self._counts.sum(axis=(0, 2))
        if table.labels is not None:
            _check_sampled(table.labels, self._counts.sum(axis=(0, 1)))

    def fit_in_first_form(self) -> UserEstimator:
        """Fit to all rows, in the first form that the learner takes. Later fits keep to it."""
        under_own_names = None  # the last refusal of a form whose names were not cleaned
        for form, fallback in itertools.pairwise(self._forms):
            try:
                return self.fit()
            except Exception as error:
                if not is_refusal(error):
                    raise
                if form.respelled == "none":
                    under_own_names = f"{type(error).__name__}: {error}"
            self.frames = fallback
        try:
            return self.fit()
        except Exception as error:
            if under_own_names and self._forms[-1].respelled != "none":
                error.add_note(f"Before the columns' names were cleaned: {under_own_names}")
            raise

    def fit(self, without: int | None = None) -> Any:
        """Fit a copy to all rows, or to all but one fold, which it must then be able to predict."""
        model = unfitted(self._estimator)
        is_lazy = takes_dask(model)
        folds = [k for k in range(N_FOLDS) if k != without and self.fold_sizes[k]]
        by_fold = self._counts.sum(axis=0)
        options: dict[str, Any] = {}
        classes = None
        spare = None  # the fold to stop early on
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
                Examples(*(x if x is None else da.from_array(x) for x in rows))
                for rows in evaluation
            ]
        if spare is not None:
            evaluation = [load(wanted._replace(folds=(spare,)))]
        if classes is not None and dask_booster(model) == "lightgbm":
            wanted = wanted._replace(has_each_class=True)
        model = self._trained(model, load(wanted), evaluation, options)
        if classes is not None and len(classes) < by_fold.shape[1]:
            model = OfSomeClasses(model, classes)
        self._try_out(model, tuple(folds) if without is None else (without,))
        return model

    def _trained(
        self, model: Any, rows: Examples, evaluation: list[Examples], options: dict[str, Any]
    ) -> Any:
        """Fit a copy, and leave it ready to be asked on any thread or in any process."""
        from sklearn import config_context, get_config

        # The steps before a Dask learner must hand it arrays.
        output = "default" if takes_dask(model) else get_config()["transform_output"]
        with config_context(transform_output=output):
            fit_to(model, rows, evaluation, **options)
        model = as_local(model)
        remember_output(model, output)
        end_training(model, self._estimator)
        return model

    def _try_out(self, model: UserEstimator, folds: tuple[int, ...]) -> None:
        """Predict a few rows now. An encoder may refuse a class, or a network have diverged."""
        job, frames = self._job.scope("try"), self.frames
        some = self._chunks if frames else self._chunks[:1]
        calls = [job.task("rows", k, _unlike, chunk, folds, frames) for k, chunk in enumerate(some)]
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
            "so it cannot learn to tell that by its features. Raise max_learner_rows= "
            "(--max-learner-rows)."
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
    """Pick a few rows of these folds, with each class and each missing feature among them."""
    rows, X = np.flatnonzero(np.isin(chunk.read("fold"), folds)), chunk.read("X")
    chosen = [rows[:_TRIAL_ROWS]]
    for j, levels in enumerate(frames.levels if frames else ()):
        kinds = np.isnan(X[rows, j]) if levels is None else X[rows, j]
        chosen.append(rows[np.unique(kinds, return_index=True)[1]])
    return X[np.unique(np.concatenate(chosen))]


def _weights_by_number(
    estimator: UserEstimator, labels: Sequence[Any], classes: np.ndarray
) -> dict[str, Any]:
    """Key ``class_weight`` by the classes' numbers, which learners get in place of labels."""
    found = {}
    for name, given in estimator.get_params().items():
        if name.endswith(("class_weight", "class_weights")) and isinstance(given, dict):
            keys = labels if given.keys() <= {*labels} else range(len(labels))
            if given.keys() <= {*keys}:
                found[name] = {k: given.get(keys[seen], 1.0) for k, seen in enumerate(classes)}
    return found


def cross_fit(learner: Learner, n_folds: int = N_FOLDS) -> dict[int, UserEstimator]:
    """Fit a copy without each of the first ``n_folds`` folds that it can be fitted without.

    No other learner may stand in for one that is missing, since it would have seen the fold.
    """
    fitted: dict[int, UserEstimator] = {}
    errors = []
    sizes = learner.fold_sizes
    for fold in np.flatnonzero((sizes > 0) & (sizes < sizes.sum())).tolist():
        if len(fitted) == n_folds:
            break
        try:
            fitted[fold] = learner.fit(without=fold)
        except Exception as error:
            if not is_refusal(error):
                raise
            errors.append(error)
    if errors and not fitted:
        learner.fit()  # if it fails on any rows, that is the error to see
    if errors:
        warn(
            f"{learner.name} could not be fitted without {count(len(errors), 'fold')} of the rows "
            f"({type(errors[0]).__name__}: {errors[0]}). It is judged on the other "
            f"{len(fitted)}. More rows, at more places, avoid this."
        )
    return fitted


def do_without_baseline(learner: Learner, error: Exception) -> None:
    """Say that a learner refuses the baseline's columns, or raise if that is not the cause."""
    if not is_refusal(error):
        raise error
    warn(
        f"{learner.name} could not be fitted to the features without their neighbours "
        f"({type(error).__name__}: {error}). The blend does without that baseline, which helps "
        "most in wide gaps."
    )
