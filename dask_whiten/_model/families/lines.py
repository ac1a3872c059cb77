"""The fields' linear trends, with a weak prior that keeps them finite where classes separate."""

from typing import NamedTuple, Self

import numpy as np

from ..._compute.normal import add_products, solve_normal
from ..._engine.tile.schema import Schema
from ..trends import Linear, features_of

# Prior variances, where the fields vary little: of the level, of the effect of each direction
# among the numbers, and of each indicator.
_LEVEL, _NUMBERS, _INDICATOR = 25.0, 16.0, 4.0
_FREEDOM = 4.0
_LONGEST_STEP = 1.0  # of the level or an indicator, in the prior's standard deviations


class Moments(NamedTuple):
    """Of the encoded features of some rows."""

    n: int
    mean: np.ndarray
    products: np.ndarray  # of the deviations of those that are numbers, on and above the diagonal

    @classmethod
    def of(cls, values: np.ndarray, schema: Schema) -> Self:
        X = features_of(values, schema)
        mean = X[0] + (X - X[0]).mean(axis=0)  # exact for a constant
        numbers = np.ascontiguousarray((X - mean)[:, _are_numbers(schema)])
        products = np.zeros((numbers.shape[1],) * 2)
        add_products(products, numbers, np.ones(len(X)))
        return cls(len(X), mean, products)


def _are_numbers(schema: Schema) -> np.ndarray:
    kinds = [[True] if levels is None else [False] * len(levels) for levels in schema.levels or ()]
    return np.array([kind for some in kinds for kind in some], bool)


class Design(NamedTuple):
    """Coefficients are (1 + columns, fields), of the centred and scaled columns."""

    schema: Schema
    mean: np.ndarray
    factor: np.ndarray  # 0 for a column that takes no part
    precision: np.ndarray  # of the prior
    centre: np.ndarray  # the prior's coefficients
    are_scores: bool  # column k is what a learner says of field k, and serves no other

    @classmethod
    def of(
        cls, parts: list[Moments], schema: Schema, level: np.ndarray, idle: bool, are_scores: bool
    ) -> Self:
        """``idle`` leaves the last column out."""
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
        precision = np.diag(np.append(1 / _LEVEL, np.where(numbers, 1e-8, 1 / _INDICATOR)))
        precision[np.ix_(*[1 + np.flatnonzero(numbers)] * 2)] += correlation / _NUMBERS
        if are_scores:
            precision = np.diag(np.diag(precision))
        centre = np.vstack([level, np.zeros((len(mean), len(level)))])
        return cls(schema, mean, factor, precision, centre, are_scores)

    def columns(self, values: np.ndarray) -> np.ndarray:
        return (features_of(values, self.schema) - self.mean) * self.factor

    def of_field(self, columns: np.ndarray, k: int) -> np.ndarray:
        return columns * (np.arange(columns.shape[1]) == k) if self.are_scores else columns

    def gram(self, whitened: np.ndarray) -> np.ndarray:
        """Of a whitened intercept, columns and residual."""
        gram = np.zeros((whitened.shape[1] - 1, whitened.shape[1]))
        add_products(gram, np.ascontiguousarray(whitened), np.ones(len(whitened)))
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
        prior /= max(1.0, float(np.einsum("i,ij,j", offset, prior, offset)) / _FREEDOM)
        return gram[:, :-1] + np.triu(prior), prior

    def stepped(self, coef: np.ndarray, grams: np.ndarray, variance: float) -> np.ndarray:
        """Generalised least squares of the sites, from each field's `gram`."""
        steps, longest = [], _LONGEST_STEP * np.sqrt(_INDICATOR * (1 + variance / 3))
        for gram, offset in zip(grams, (coef - self.centre).T, strict=True):
            precision, prior = self._posterior(gram, offset, variance)
            slope = gram[:, -1] - np.einsum("ij,j->i", prior, offset)
            step = solve_normal(np.column_stack([precision, slope]))[:, 0]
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

    def lines(self, coef: np.ndarray, grams: np.ndarray, variance: float) -> tuple[Linear, ...]:
        """Each field's trend, in the features as they are."""
        back = np.diag(np.append(1.0, self.factor))
        back[0, 1:] = -self.mean * self.factor
        lines = []
        for gram, own, centre in zip(grams, coef.T, self.centre.T, strict=True):
            lower = np.linalg.cholesky(self._posterior(gram, own - centre, variance)[0].T)
            root = np.einsum("ij,kj->ik", back, np.linalg.inv(lower))
            lines.append(Linear(np.einsum("ij,j->i", back, own), root))
        return tuple(lines)


def trend_of(columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
    return coef[0] + np.einsum("ij,jk->ik", columns, coef[1:])
