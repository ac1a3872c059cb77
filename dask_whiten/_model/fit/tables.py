"""A learner's table of rows, and the one function that fits a learner to it.

A method says only which columns and which target its learner gets, and what trend a fitted learner
then stands for.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._engine.graph.calls import Call
from ..._engine.graph.job import Job
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.tiles import weights_of
from ..._learners.abilities import Predictor, UserEstimator
from ..._learners.chunks import learner_rows
from ..._learners.fitting import Learner, LearnerTable, cross_fit, do_without_baseline
from ..._learners.frames import Frames
from ..predict.trends import Baseline
from ..response.base import Normal, Response
from .blur import Blur
from .folds import Folds
from .untuned import Baselines

Fitted = TypeVar("Fitted")


class TileRows(NamedTuple):
    """Hold some rows as they were read, in order of arrival, and any neighbourhood of theirs."""

    values: np.ndarray
    coords: np.ndarray
    hood: Neighborhood | None


class Tabulation(NamedTuple):
    """Turn rows into a chunk of a learner's table."""

    columns: Callable[[TileRows], tuple[np.ndarray, np.ndarray]]  # gives X and y
    folds: Folds | None  # None for the rows to stop early on, which are in no fold
    response: Response = Normal()
    blur: Blur | None = None

    def __call__(self, tile: Bundle, hood: Neighborhood | None = None) -> MemoryBundle:
        """Tabulate a tile's rows. The queries of ``hood`` are the same rows."""
        values, coords = tile.read("values"), tile.read("coords")
        order = np.argsort(tile.read("arrival"))
        X, y = self.columns(TileRows(values[order], coords[order], hood))
        if self.blur is not None:
            self.blur.move(X, tile.read("position")[order])
        weight = self._weights(tile)
        weight = None if weight is None else weight[order]
        if self.folds is None:
            return learner_rows(X, y, np.zeros(len(y), np.int8), weight)
        n_classes = 0 if self.response.classes is None else len(self.response.classes)
        return learner_rows(X, y, self.folds(coords)[order], weight, n_classes)

    def _weights(self, tile: Bundle) -> np.ndarray | None:
        """Weigh a rate by its exposure too, since it is known the better, the greater that is."""
        if self.response.has_exposure:
            return weights_of(tile) * tile.read("values")[:, -2]
        return tile.read("weight") if "weight" in tile.names else None

    def steps(
        self, job: Job, stage: str, tiles: list[Bundle], quota: Quota, hoods: Sequence[Call] = ()
    ) -> list[Call]:
        """Return a step for each tile, which tabulates that tile's share of the ``quota``."""
        shared = job.share(stage, 0, [self])
        return [
            job.step(stage, t, _tabulate, hoods[t] if hoods else None, tile, shared, quota)
            for t, tile in enumerate(tiles)
        ]


def _tabulate(
    hood: Neighborhood | None, tile: Bundle, shared: list[Tabulation], quota: Quota
) -> MemoryBundle:
    return shared[0](quota.of(tile), None if hood is None else quota.among(hood))


class Lesson(NamedTuple, Generic[Fitted]):
    """Say what a learner is fitted to, and what a fitted copy then stands for.

    ``meaning`` takes the copy, the form of its X, and the fold that it lacks, or None.
    """

    table: LearnerTable
    meaning: Callable[[Predictor, Frames | None, int | None], Fitted]
    stages: tuple[str, ...] = ()  # that hold the table, and can go once the learner is fitted


class Learnt(NamedTuple, Generic[Fitted]):
    """Hold a learner of all rows, its copies that each lack a fold, and their baselines."""

    whole: Fitted
    of_folds: Mapping[int, Fitted]
    baselines: Baselines | None


def fit_learner(
    job: Job,
    estimator: UserEstimator,
    lesson: Lesson[Fitted],
    folds: int | Mapping[int, Fitted],
    baseline: Callable[[Frames | None], Lesson[Baseline]] | None = None,
) -> Learnt[Fitted]:
    """Fit an estimator to all rows and without each of some folds, and likewise its baseline.

    ``folds`` is how many folds to leave out in turn, or what has been fitted without each already.
    ``baseline`` gives its lesson, from the form of X that the learner took.
    """
    learner = Learner(estimator, job, lesson.table)
    fitted = learner.fit_in_first_form()
    frames = learner.frames
    if isinstance(folds, int):
        copies = cross_fit(learner, folds)
        folds = {fold: lesson.meaning(copy, frames, fold) for fold, copy in copies.items()}
    if lesson.stages:
        job.release(*lesson.stages)
    baselines = None
    if baseline is not None:
        baselines = _fit_baselines(job.scope("baseline"), estimator, baseline(frames), list(folds))
    return Learnt(lesson.meaning(fitted, frames, None), folds, baselines)


def _fit_baselines(
    job: Job, estimator: UserEstimator, lesson: Lesson[Baseline], folds: list[int]
) -> Baselines | None:
    """Return None, with a warning, for a learner that refuses the baseline's columns."""
    learner = Learner(estimator, job, lesson.table)

    def fit(without: int | None = None) -> Baseline:
        return lesson.meaning(learner.fit(without), learner.frames, without)

    try:
        if not folds:  # only a fit to all rows can then show a refusal
            return Baselines.same(fit(), folds)
        return Baselines({fold: fit(fold) for fold in folds}, fit)
    except Exception as error:  # it may ask for a column of context, or refuse a constant one
        do_without_baseline(learner, error)
        return None
