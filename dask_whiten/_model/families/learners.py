"""A learner as the trend of a family: its scores, made out of fold, are the only features."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._base.records import record
from ..._engine.graph.job import Job
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.schema import Schema
from ..holdout import N_FOLDS, fold_of
from ..trends import features_of
from .family import Family
from .lines import trend_of
from .sites import with_values
from .targets import Wanted


@record("scored learner")
class Scored(NamedTuple):
    """A learner with the lines that turn its scores into the fields' trends."""

    learner: Any
    family: Family
    coef: np.ndarray  # (1 + fields, fields)

    def predict(self, features: np.ndarray) -> np.ndarray:
        return trend_of(_scores(self.family, self.learner, features), self.coef)


def _own(family: Family, features: np.ndarray) -> np.ndarray:
    return features[:, : features.shape[1] - family.has_exposure]


def _scores(family: Family, learner: Any, features: np.ndarray) -> np.ndarray:
    return family.scores(learner, _own(family, features))


def learn(
    job: Job, tiles: list[Bundle], schema: Schema, wanted: Wanted, family: Family, estimator: Any
) -> tuple[Any, list[Any]]:
    """The learner of all rows, and that without each fold."""
    from ..learner import Learner, takes_dask  # it imports scikit-learn

    steps = [job.step("rows", t, _rows, x, schema, wanted, family) for t, x in enumerate(tiles)]
    options: dict[str, Any] = {}
    if family.classes is not None:
        estimator = _numbered(estimator, family.classes.tolist())
        if takes_dask(estimator) and hasattr(estimator, "partial_fit"):  # a chunk may lack a class
            options["classes"] = np.arange(len(family.classes), dtype=float)
    learner = Learner(estimator, job, job.run("", steps), schema.n_encoded - family.has_exposure)
    whole, folds = learner.fit(**options), []
    for fold in range(N_FOLDS):
        try:
            folds.append(learner.fit(without=fold, **options))
        except ValueError:  # it took all rows, so these are too few, or all of one class
            folds.append(whole)
    job.release("rows")
    return whole, folds


def _numbered(estimator: Any, labels: list[Any]) -> Any:
    """Learners get the classes' numbers, since some take nothing else. So do their weights."""
    from sklearn.base import clone

    weights = {
        name: {k: given.get(label, 1.0) for k, label in enumerate(labels)}
        for name, given in estimator.get_params().items()
        if name.endswith("class_weight") and isinstance(given, dict) and given.keys() <= {*labels}
    }
    return clone(estimator).set_params(**weights)


def _rows(tile: Bundle, schema: Schema, wanted: Wanted, family: Family) -> MemoryBundle:
    values = tile.read("values")[np.argsort(tile.read("arrival"))]
    X, y = _own(family, features_of(values, schema)), family.lesson(wanted.seen(values))
    return MemoryBundle({"X": X, "y": y}, {"n": len(y)})


def scored_schema(schema: Schema, family: Family) -> Schema:
    width = len(family.centre) + family.has_exposure
    return dataclasses.replace(schema, features=tuple(range(width)), levels=(None,) * width)


def scored_tile(tile: Bundle, schema: Schema, family: Family, folds: list[Any]) -> MemoryBundle:
    """The tile with scores in the place of its features. Its exposure and target stay."""
    values = tile.read("values")
    X, fold = features_of(values, schema), fold_of(len(values))[tile.read("arrival")]
    scores = np.empty((len(X), len(family.centre)))
    for k in np.unique(fold):
        scores[fold == k] = _scores(family, folds[k], X[fold == k])
    return with_values(tile, np.column_stack([scores, values[:, -1 - family.has_exposure :]]))
