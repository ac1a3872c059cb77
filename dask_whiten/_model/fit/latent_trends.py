"""The trends of latent fields: linear in the features, or in a learner's out-of-fold scores.

A weak prior keeps them finite where classes separate.
"""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._compute.columns import add_products, solve_normal
from ..._engine.graph.job import Job
from ..._engine.graph.tiling import Layout
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, MemoryBundle, with_values
from ..._io.roles.schema import Schema
from ..._learners.abilities import Predictor, UserEstimator
from ..._learners.chunks import N_FOLDS
from ..._learners.constraints import for_encoded
from ..._learners.fitting import LearnerTable
from ..constants import FREEDOMS, INDICATOR_PRIOR, LEVEL_PRIOR, NUMBER_PRIOR
from ..predict.kriging import features_of
from ..predict.trends import Linear, scores_of
from ..response.base import Latent
from .folds import Folds
from .tables import Lesson, Tabulation, TileRows, fit_learner


class FeatureMoments(NamedTuple):
    """Hold the mean and the products of some rows' encoded features."""

    n: int
    mean: np.ndarray
    products: np.ndarray  # of the deviations of those that are numbers, on and above the diagonal

    @classmethod
    def of(cls, tile: Bundle, schema: Schema) -> Self:
        X = features_of(tile.read("values"), schema)
        mean = X[0] + (X - X[0]).mean(axis=0)  # exact for a constant
        numbers = np.ascontiguousarray((X - mean)[:, _are_numbers(schema)])
        products = np.zeros((numbers.shape[1],) * 2)
        add_products(products, numbers, np.ones(len(X)))
        return cls(len(X), mean, products)


def _are_numbers(schema: Schema) -> np.ndarray:
    kinds = [[True] if levels is None else [False] * len(levels) for levels in schema.levels or ()]
    return np.array([kind for some in kinds for kind in some], bool)


class LatentDesign(NamedTuple):
    """Centre and scale the columns of latent trends. Coefficients are (1 + columns, fields)."""

    schema: Schema
    mean: np.ndarray
    factor: np.ndarray  # 0 for a column that takes no part
    precision: np.ndarray  # of the prior
    centre: np.ndarray  # the prior's coefficients
    are_scores: bool  # column k is what a learner says of field k, and serves no other

    @classmethod
    def of(
        cls, job: Job, tiles: list[Bundle], schema: Schema, response: Latent, are_scores: bool
    ) -> Self:
        """Measure the columns in one pass. An exposure is the last column, and takes no part."""
        level, idle = response.centre, response.has_exposure
        if are_scores:
            width = len(level) + idle
            schema = dataclasses.replace(
                schema, features=tuple(range(width)), levels=(None,) * width
            )
        calls = [job.task("moments", t, FeatureMoments.of, x, schema) for t, x in enumerate(tiles)]
        parts = job.gather("", calls)
        n, numbers, first = sum(part.n for part in parts), _are_numbers(schema), parts[0].mean
        mean = first + sum(part.n * (part.mean - first) for part in parts) / n
        covariance = np.zeros_like(parts[0].products)
        for part in parts:
            offset = (part.mean - mean)[numbers]
            covariance += (np.triu(part.products + part.n * np.outer(offset, offset))) / n
        std, factor = np.sqrt(np.diag(covariance)), np.ones(len(mean))
        factor[numbers] = np.divide(1, std, out=np.zeros(len(std)), where=std > 0)
        factor[len(mean) - idle :] = 0.0
        correlation = covariance * np.outer(factor[numbers], factor[numbers])
        precision = np.diag(
            np.append(1 / LEVEL_PRIOR, np.where(numbers, 1e-8, 1 / INDICATOR_PRIOR))
        )
        precision[np.ix_(*[1 + np.flatnonzero(numbers)] * 2)] += correlation / NUMBER_PRIOR
        if are_scores:
            precision = np.diag(np.diag(precision))
        centre = np.vstack([level, np.zeros((len(mean), len(level)))])
        return cls(schema, mean, factor, precision, centre, are_scores)

    def columns(self, values: np.ndarray) -> np.ndarray:
        return (features_of(values, self.schema) - self.mean) * self.factor

    def of_field(self, columns: np.ndarray, k: int) -> np.ndarray:
        return columns * (np.arange(columns.shape[1]) == k) if self.are_scores else columns

    def gram(self, whitened: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """Return the products of a whitened intercept, columns and residual."""
        gram = np.zeros((whitened.shape[1] - 1, whitened.shape[1]))
        weight = np.ones(len(whitened)) if weight is None else weight
        add_products(gram, np.ascontiguousarray(whitened), weight)
        return gram

    def _posterior(
        self, gram: np.ndarray, offset: np.ndarray, variance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior's precision, and the prior's.

        The prior widens with the fields, as the effects do. Like Student's t, it also gives way to
        an ``offset`` from its centre that is large.
        """
        prior = self.precision / (1 + variance / 3)
        prior = prior + np.triu(prior, 1).T
        prior /= max(1.0, float(np.einsum("i,ij,j", offset, prior, offset)) / FREEDOMS[0])
        return gram[:, :-1] + np.triu(prior), prior

    def stepped(self, coef: np.ndarray, grams: np.ndarray, variance: float) -> np.ndarray:
        """Take a step of generalised least squares of the sites, from each field's `gram`."""
        steps, longest = [], np.sqrt(INDICATOR_PRIOR * (1 + variance / 3))  # the prior's deviation
        for gram, offset in zip(grams, (coef - self.centre).T, strict=True):
            precision, prior = self._posterior(gram, offset, variance)
            gradient = gram[:, -1] - np.einsum("ij,j->i", prior, offset)
            step = solve_normal(np.column_stack([precision, gradient]))[:, 0]
            # A rare class's sites are good only near the trend that they were made for.
            alone = step[np.append(True, ~_are_numbers(self.schema))]
            steps.append(step * longest / max(longest, abs(alone).max()))
        coef = coef + np.array(steps).T
        if self.are_scores:  # a learner has one weight for all classes, and none below 0
            field = np.arange(len(grams))
            factor, sums = self.factor[field], grams[field, 1 + field, 1 + field]
            weight = np.divide(sums, factor**2, out=np.zeros(len(field)), where=factor > 0)
            trust = (weight * coef[1 + field, field] * factor).sum() / (weight.sum() or 1.0)
            slopes = np.divide(max(trust, 0.0), factor, out=np.zeros(len(field)), where=factor > 0)
            coef[1 + field, field] = slopes
        return coef

    def trends(
        self, coef: np.ndarray, grams: np.ndarray, variance: float, unit: float, effect: float
    ) -> tuple[Linear, ...]:
        """Return each field's trend, in the features as they are.

        ``unit`` is the kernel's variance, and ``effect`` the `design_effect` of any weights.
        """
        back = np.diag(np.append(1.0, self.factor))
        back[0, 1:] = -self.mean * self.factor
        trends = []
        for gram, of_field, centre in zip(grams, coef.T, self.centre.T, strict=True):
            lower = np.linalg.cholesky(self._posterior(gram, of_field - centre, variance)[0].T)
            root = np.einsum("ij,kj->ik", back, np.linalg.inv(lower)) / np.sqrt(unit)
            trends.append(Linear(np.einsum("ij,j->i", back, of_field), root, unit * effect))
        return tuple(trends)


class Scorer(NamedTuple):
    """Hold a learner of all rows, and those without each fold, which score that fold's rows."""

    learner: Predictor
    of_folds: Mapping[int, Predictor]
    folds: Folds
    schema: Schema
    response: Latent

    @classmethod
    def of(
        cls,
        job: Job,
        layout: Layout,
        schema: Schema,
        response: Latent,
        estimator: UserEstimator,
        quota: Quota,
    ) -> Self:
        folds = Folds.of(job, layout, schema)
        tabulation = Tabulation(partial(_columns, schema, response), folds, response)
        chunks = job.run("", tabulation.steps(job, "rows", layout.tiles, quota))
        labels = None if response.classes is None else response.classes.tolist()
        lesson = Lesson(LearnerTable(chunks, labels=labels), lambda fitted, *_: fitted, ("rows",))
        estimator = for_encoded(estimator, schema, has_exposure=response.has_exposure)
        learner, of_folds, _ = fit_learner(job, estimator, lesson, N_FOLDS)
        return cls(learner, of_folds, folds, schema, response)

    def scored(self, job: Job, layout: Layout) -> Layout:
        """Put scores in the place of the tiles' features. The exposure and the target stay."""
        shared = job.share("scorer", 0, [self[1:]])
        steps = [job.step("scores", t, _scored, x, shared) for t, x in enumerate(layout.tiles)]
        return layout._replace(tiles=job.run("Learner", steps))


def _columns(schema: Schema, response: Latent, rows: TileRows) -> tuple[np.ndarray, np.ndarray]:
    X = response.without_exposure(features_of(rows.values, schema))
    return X, response.learner_target(response.observed(rows.values))


def _scored(tile: Bundle, shared: list[tuple]) -> MemoryBundle:
    values, (learners, folds, schema, response) = tile.read("values"), shared[0]
    X, fold = response.without_exposure(features_of(values, schema)), folds(tile.read("coords"))
    scores = np.empty((len(X), len(response.centre)))
    for k in np.unique(fold):
        scores[fold == k] = scores_of(learners.get(k), response, X[fold == k])
    return with_values(tile, np.column_stack([scores, values[:, -1 - response.has_exposure :]]))
