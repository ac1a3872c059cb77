"""Training with ``method="backfit"``: y = f(x) + w(s) + noise, with f and w fitted in turn.

The residuals start from generalised least squares. Each round subtracts from y its leave-one-out
kriged residual, fits the learner to what is left, and takes new residuals out of fold, so that
the kernel, the kriging and the intervals never see a residual that the learner has overfitted.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._engine.graph import linking
from .._engine.graph.job import Job
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.conditioning import Covariance
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tile.schema import Schema
from ..kernels import Kernel
from .adaptive.passes import reestimate
from .adaptive.practice import practises
from .adaptive.rival import practise_learners
from .holdout import N_FOLDS, fold_of, folds_to_try
from .learner import Learner
from .least_squares import fit_least_squares
from .model import Model
from .spread import CALIBRATION_ROWS, calibrate
from .training_set import TrainingSet
from .trends import OnFeatures, Query, apply, features_of, krige

_N_ROUNDS = 2


def train_backfitting(
    job: Job,
    training: TrainingSet,
    links: linking.Links,
    estimator: Any,
    given: Kernel | None,
    box: np.ndarray,
) -> Model:
    """The model's tiles hold residuals as their values."""
    schema, tiles, m = training.schema, training.layout.tiles, training.settings.n_neighbors
    bare = schema.without_features()
    others = linking.connect(job.scope("others"), training.layout, m, "others")

    def with_residuals(scope: Job, training: TrainingSet, models: list[Any]) -> TrainingSet:
        shared = scope.share("models", 0, models)
        steps = [
            scope.step("residuals", t, _residuals, x, schema, shared) for t, x in enumerate(tiles)
        ]
        layout = training.layout._replace(tiles=scope.run("Residuals", steps))
        return dataclasses.replace(training, layout=layout, holds_residuals=True)

    def learner_for(scope: Job, training: TrainingSet) -> Learner:
        pairs = enumerate(
            zip(others.neighborhoods(scope, training.layout.tiles), tiles, strict=True)
        )
        steps = [scope.step("rows", t, _rows, *p, schema, training.covariance) for t, p in pairs]
        return Learner(estimator, scope, scope.run("Krige", steps), schema.n_encoded)

    scope = job.scope("start")
    arrays = training.whitened(scope, links)
    linear = _Linear(fit_least_squares(arrays["X"], arrays["y"]).coef)
    training = with_residuals(scope, training, [linear])
    scope.release("solve", "return")
    models: list[Any] = []
    for number in range(_N_ROUNDS):
        learner = learner_for(scope, training)
        if not all(map(learner.has_rows, range(N_FOLDS))):
            break
        models = [learner.fit(without=fold) for fold in range(N_FOLDS)]
        scope.release("rows", "residuals")
        scope = job.scope(f"round{number}")
        training = with_residuals(scope, training, models)
        rows = training.layout, links, m
        kernel = reestimate(scope, bare, box, given, training.kernel, *rows, number + 1 < _N_ROUNDS)
        training = dataclasses.replace(training, kernel=kernel)
    model = learner_for(scope, training).fit()
    scope.release("rows")

    # Errors from earlier neighbours, unlike those from the nearest, cover gaps of every size.
    scope = job.scope("calibrate")
    arguments = (
        Query(schema, schema, training.covariance),
        max(1, training.n_rows // CALIBRATION_ROWS),
    )
    hoods = enumerate(links.neighborhoods(scope, training.layout.tiles))
    errors = scope.gather(
        "Calibrate", [scope.task("errors", t, _errors, hood, *arguments) for t, hood in hoods]
    )
    spread = calibrate(errors, training)
    practice = None
    if practises(training):
        entries = [
            (OnFeatures(fitted), functools.partial(_in_fold, fold))
            for fold, fitted in enumerate(models[: folds_to_try(training.n_rows)])
        ]
        practice = practise_learners(job, training, estimator, entries, None, np.zeros(1), tiles)
    if training.kernel.nugget == 0:  # only this model's own residuals give back the observed values
        training = with_residuals(job.scope("final"), training, [model])
    return Model(training, OnFeatures(model), spread, practice)


def _in_fold(fold: int, tile: Bundle) -> np.ndarray:
    return fold_of(tile.meta["n"])[tile.read("arrival")] == fold


@dataclasses.dataclass(frozen=True)
class _Linear:
    coef: np.ndarray

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.coef[0] + np.einsum("ij,j->i", X, self.coef[1:])


def _residuals(tile: Bundle, schema: Schema, models: list[Any]) -> MemoryBundle:
    """The tile, with residuals and noise as its values. With several models, each has its fold."""
    values = tile.read("values")
    X, out = features_of(values, schema), values[:, len(schema.features) :].copy()
    folds = fold_of(len(X))[tile.read("arrival")] % len(models)
    for fold, model in enumerate(models):
        out[folds == fold, 0] -= apply(model, X[folds == fold])
    kept = {name: tile.read(name) for name in tile.names if name != "values"}
    return MemoryBundle({**kept, "values": out}, tile.meta)


def _rows(hood: Neighborhood, tile: Bundle, schema: Schema, covariance: Covariance) -> MemoryBundle:
    """The learner's rows, in order of arrival."""
    kriged = krige(hood, Query(schema, schema, covariance)).prediction[:, 0]
    values = hood.by_arrival(tile.read("values"))
    arrays = {"X": features_of(values, schema), "y": values[:, len(schema.features)] - kriged}
    return MemoryBundle(arrays, {"n": len(values)})


def _errors(hood: Neighborhood, query: Query, stride: int) -> np.ndarray:
    kriged, v = krige(hood, query)[:2]
    error = hood.by_arrival(hood.queries.read("values")[:, 0]) - kriged[:, 0]
    return np.column_stack([error[::stride], v[::stride]])
