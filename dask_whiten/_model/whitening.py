"""Training with ``method="whiten"``."""

import functools
from typing import Any

import numpy as np

from .._engine.graph.job import Job
from .._engine.graph.linking import Links
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.schema import Schema
from .adaptive.practice import plain_line, practises
from .adaptive.rival import practise_learners
from .holdout import N_FOLDS, fold_of, folds_to_try
from .learner import Learner
from .model import Model
from .spread import CALIBRATION_ROWS, calibrate
from .training_set import TrainingSet
from .trends import Centring, OnWhitened, apply, features_of


def train_whitening(job: Job, training: TrainingSet, links: Links, estimator: Any) -> Model:
    schema, covariance, n = training.schema, training.covariance, training.n_rows
    tiles = enumerate(training.layout.tiles)
    means: Any = (
        sum(job.gather("", [job.task("sums", t, _sums, tile, schema) for t, tile in tiles])) / n
    )
    has_intercept = covariance.sill > 0 or schema.noise is not None or not schema.n_encoded
    centring = Centring(means[:-1], float(means[-1]), has_intercept)

    calls = training.whitened(job, links).calls
    columns = enumerate(zip(calls["X"], calls["y"], calls["variance"], strict=True))
    chunks = job.run("Whiten", [job.step("rows", k, _centred, *c, centring) for k, c in columns])
    job.release("solve", "return")
    learner = Learner(estimator, job, chunks, has_intercept + schema.n_encoded)

    # Whitened rows are independent, and their v runs from adjacent points to the widest gaps.
    entries = []
    samples, stride = [np.empty((0, 2))], max(1, n // N_FOLDS // CALIBRATION_ROWS)
    for fold in range(folds_to_try(n)):
        if not learner.has_rows(without=fold):
            continue
        scope = job.scope(f"fold{fold}")
        fitted = learner.fit(without=fold)
        model = scope.share("model", 0, [fitted])
        entries.append(
            (OnWhitened(fitted, centring), functools.partial(_in_fold, training.chunks, fold))
        )
        tasks = [
            scope.task("errors", k, _errors, c, model, fold, stride) for k, c in enumerate(chunks)
        ]
        samples += scope.gather("Calibrate", tasks)
    practice = None
    if practises(training) and training.settings.row_order == "input":
        line = plain_line(job, training)
        practice = practise_learners(job, training, estimator, entries, line, line and line.coef)
    spread = calibrate(samples, training)
    return Model(training, OnWhitened(learner.fit(), centring), spread, practice)


def _in_fold(chunks: tuple[int, ...], fold: int, tile: Bundle) -> np.ndarray:
    return fold_of(chunks[0])[tile.read("position") % chunks[0]] == fold


def _sums(tile: Bundle, schema: Schema) -> np.ndarray:
    values = tile.read("values")
    return np.append(features_of(values, schema).sum(axis=0), values[:, len(schema.features)].sum())


def _centred(X: np.ndarray, y: np.ndarray, v: np.ndarray, centring: Centring) -> MemoryBundle:
    arrays = {"X": centring.design(X), "y": y - centring.target * X[:, 0], "v": v}
    return MemoryBundle(arrays, {"n": len(y)})


def _errors(chunk: Bundle, model: list[Any], fold: int, stride: int) -> np.ndarray:
    rows = np.flatnonzero(fold_of(chunk.meta["n"]) == fold)[::stride]
    X, y, v = (chunk.read(name)[rows] for name in ("X", "y", "v"))
    return np.column_stack([np.sqrt(v) * (y - apply(model[0], X)), v])
