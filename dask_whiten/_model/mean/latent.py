"""The trends of latent fields: linear in the features, or in a learner's out-of-fold scores.

A weak prior keeps them finite where classes separate.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from ..._compute.normal import add_products, solve_normal
from ..._engine.graph.job import Job
from ..._engine.graph.tiling import Layout
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, MemoryBundle, with_values
from ..._engine.tile.schema import Schema
from ..constants import FREEDOMS, INDICATOR_PRIOR, LEVEL_PRIOR, NUMBER_PRIOR
from ..response.base import Latent
from ..validation.cross_fit import cross_fit
from ..validation.folds import Folds
from .abilities import UserEstimator
from .learner import Learner, for_encoded
from .rows import by_arrival, learner_rows, weights_for_learner
from .trends import Linear, features_of, scores_of


class FeatureMoments(NamedTuple):
    """Of the encoded features of some rows."""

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
    """Coefficients are (1 + columns, fields), of the centred and scaled columns."""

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
        """An exposure is the last column, and takes no part."""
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
        """Of a whitened intercept, columns and residual."""
        gram = np.zeros((whitened.shape[1] - 1, whitened.shape[1]))
        weight = np.ones(len(whitened)) if weight is None else weight
        add_products(gram, np.ascontiguousarray(whitened), weight)
        return gram

    def _posterior(
        self, gram: np.ndarray, offset: np.ndarray, variance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The precision, and the prior's.

        The prior widens with the fields, as the effects do. Like Student's t, it also gives way to
        an ``offset`` from its centre that is large.
        """
        prior = self.precision / (1 + variance / 3)
        prior = prior + np.triu(prior, 1).T
        prior /= max(1.0, float(np.einsum("i,ij,j", offset, prior, offset)) / FREEDOMS[0])
        return gram[:, :-1] + np.triu(prior), prior

    def stepped(self, coef: np.ndarray, grams: np.ndarray, variance: float) -> np.ndarray:
        """Generalised least squares of the sites, from each field's `gram`."""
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
            own = np.arange(len(grams))
            factor, sums = self.factor[own], grams[own, 1 + own, 1 + own]
            weight = np.divide(sums, factor**2, out=np.zeros(len(own)), where=factor > 0)
            trust = max((weight * coef[1 + own, own] * factor).sum() / (weight.sum() or 1.0), 0.0)
            coef[1 + own, own] = np.divide(trust, factor, out=np.zeros(len(own)), where=factor > 0)
        return coef

    def trends(
        self, coef: np.ndarray, grams: np.ndarray, variance: float, unit: float, effect: float
    ) -> tuple[Linear, ...]:
        """Each field's trend, in the features as they are.

        ``unit`` is the kernel's variance, and ``effect`` the `design_effect` of any weights.
        """
        back = np.diag(np.append(1.0, self.factor))
        back[0, 1:] = -self.mean * self.factor
        trends = []
        for gram, own, centre in zip(grams, coef.T, self.centre.T, strict=True):
            lower = np.linalg.cholesky(self._posterior(gram, own - centre, variance)[0].T)
            root = np.einsum("ij,kj->ik", back, np.linalg.inv(lower)) / np.sqrt(unit)
            trends.append(Linear(np.einsum("ij,j->i", back, own), root, unit * effect))
        return tuple(trends)


class Scorer(NamedTuple):
    """A learner of all rows, and those without each fold, which score that fold's rows."""

    learner: UserEstimator
    of_folds: dict[int, UserEstimator]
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
        folds, labels = Folds.of(job, layout, schema), response.classes
        common = schema, response, job.share("folds", 0, [folds]), quota
        steps = [job.step("rows", t, _rows, x, *common) for t, x in enumerate(layout.tiles)]
        estimator = for_encoded(estimator, schema, has_exposure=response.has_exposure)
        learner = Learner(
            estimator, job, job.run("", steps), None if labels is None else labels.tolist()
        )
        scorer = cls(learner.fit(), cross_fit(learner), folds, schema, response)
        job.release("rows")
        return scorer

    def scored(self, job: Job, layout: Layout) -> Layout:
        """The tiles with scores in the place of their features. The exposure and target stay."""
        shared = job.share("scorer", 0, [self[1:]])
        steps = [job.step("scores", t, _scored, x, shared) for t, x in enumerate(layout.tiles)]
        return layout._replace(tiles=job.run("Learner", steps))


def _rows(
    tile: Bundle, schema: Schema, response: Latent, folds: list[Folds], quota: Quota
) -> MemoryBundle:
    tile = quota.of(tile)
    own = tile.read("values"), folds[0](tile.read("coords")), weights_for_learner(tile, response)
    values, fold, weight = by_arrival(tile, *own)
    X = response.without_exposure(features_of(values, schema))
    y = response.learner_target(response.observed(values))
    return learner_rows(X, y, fold, weight, len(schema.classes or ()))


def _scored(tile: Bundle, shared: list[tuple]) -> MemoryBundle:
    values, (learners, folds, schema, response) = tile.read("values"), shared[0]
    X, fold = response.without_exposure(features_of(values, schema)), folds(tile.read("coords"))
    scores = np.empty((len(X), len(response.centre)))
    for k in np.unique(fold):
        scores[fold == k] = scores_of(learners.get(k), response, X[fold == k])
    return with_values(tile, np.column_stack([scores, values[:, -1 - response.has_exposure :]]))
