"""The weighted Vecchia log-likelihood of a sample of terms, with its gradient and information.

With z the whitened residual over its standard deviation, and w a term's weight, it is

    -1/2 * sum of w * (log(2 pi variance v) + z^2)

over terms and targets (Heaton, Millane and Rhodes, 2025, section 2.1). The trend, and a variance
that the kernel leaves open, are profiled out. With finite degrees of freedom, Student's t takes the
place of the normal density of z, so that heavy tails do not steer the fit.
"""

import math
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from ..._base.scheduler import in_slices
from ..._compute.columns import add_products, solve_normal
from ..._compute.solve import Rows, allocate, condition, with_padding
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.field import Shares
from ..constants import FREEDOMS
from .parameters import Parameters
from .parts import Parts
from .terms import Terms

Point = TypeVar("Point", bound=Parameters)
DIFFERENCE = 1e-4
_TINY = 1e-30


class Whitener:
    """Whitens the same terms under one kernel after another."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._own = terms, terms.sets[:, 0].copy()
        self._neighbors = np.ascontiguousarray(terms.sets[:, 1:])
        self._values = with_padding(terms.values)
        self._own_values = terms.values.take(self._own, axis=0)
        self._embedded: tuple = None, None, None
        self._held: tuple = None, None
        self._is_single = True  # for a field: whether that suited the last one, which is much alike

    def _sides(self, covariance: Covariance) -> tuple[Rows, Rows]:
        if self._embedded[0] != (key := covariance.embedding.to_json()):
            points = covariance.embedding(self._terms.coords)
            self._embedded = key, points, points.take(self._own, axis=0)
        (_, points, own_points), noise = self._embedded, self._terms.noise
        noise = noise / covariance.variance if len(noise) else noise
        own = Rows(own_points, self._own_values, noise[self._own] if len(noise) else noise)
        return Rows(points, self._values, noise), own

    def __call__(self, covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
        """Return the whitened intercept and values, (terms, 1 + columns), and v, (terms,)."""
        known, own = self._sides(covariance)
        block, v = self._outputs()

        def solve(rows: slice) -> None:
            queries, neighbors = Rows(*(array[rows] for array in own)), self._neighbors[rows]
            found = covariance.condition(known, queries, neighbors).block
            block[rows], v[rows] = found[:, :-1], found[:, -1]

        in_slices(solve, len(v))
        return block, v

    def under_field(
        self, parameters: Parts, coef: np.ndarray | None, knots: Shares | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Do the same without the field's factors. ``knots`` are the terms' shares, if known.

        With the trend ``coef``, it also gives `Solved.derivatives`.
        """
        covariance = parameters.covariance._replace(is_single=self._is_single)
        field = parameters.field
        known, own = self._sides(covariance)
        options: Any = {}
        if coef is not None:
            if self._held[0] is not coef:
                line = np.append(-coef[1:], 1.0)
                self._held = coef, np.einsum("ij,j->i", self._terms.values, line) - coef[0]
            options = {"residuals": self._held[1], "directions": parameters.axes.basis}
        n = len(self._own)
        out = allocate(n, known.values.shape[1], False, len(options.get("directions", ())))
        place, (block, v) = np.arange(n, dtype=np.int32), self._outputs()

        def solve(rows: slice) -> None:
            queries, sets = Rows(*(array[rows] for array in own)), self._neighbors[rows]
            shares = knots.of_rows(rows) if knots else field.shares(queries.points)
            model = covariance.own_kernels(shares)
            condition(model, known, queries, sets, place[rows], out=out, **options)
            block[rows], v[rows] = out.block[rows, :-1], out.block[rows, -1]

        in_slices(solve, n)
        self._is_single = covariance.suits_singles(v)
        return block, v, out.derivatives

    def _outputs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty((len(self._own), 1 + self._values.shape[1])), np.empty(len(self._own))


class Derivatives(NamedTuple):
    """Of each term, along each axis."""

    log_variance: np.ndarray  # (axes, terms)
    error: np.ndarray  # (axes, terms, targets), in standard deviations


class Evaluation(NamedTuple, Generic[Point]):
    parameters: Point
    value: float  # less the prior's penalty
    coef: np.ndarray  # (1 + features, targets)
    whitened: np.ndarray  # (terms, 1 + columns)
    error: np.ndarray  # (terms, targets): each target less its conditional mean
    v: np.ndarray  # (terms,)
    variance: np.ndarray  # (targets,), in the scaled units of ``error``
    derivatives: Derivatives | None = None  # if they came with the solve
    converged: bool = True  # False where a climb ended here before it reached a peak

    @property
    def deviation(self) -> np.ndarray:
        return np.sqrt(self.v[:, None] * self.variance)

    @property
    def squares(self) -> np.ndarray:
        """z^2, (terms, targets)."""
        return self.error**2 / (self.v[:, None] * self.variance)

    @property
    def each(self) -> np.ndarray:
        """Each term's normal log-likelihood, less a constant."""
        return -0.5 * (np.log(self.v[:, None] * self.variance) + self.squares).sum(axis=1)


class Likelihood:
    """The last columns of the terms are targets, one for each ``unit``: their scale, squared."""

    def __init__(self, terms: Terms, unit: np.ndarray) -> None:
        self.terms, self.unit, self._whiten = terms, unit, Whitener(terms)
        self._p = 1 + terms.values.shape[1] - len(unit)
        self.weight, self.total = terms.weight, float(terms.weight.sum())
        self.sampled = len(terms.weight) / self.total  # scales a gain to the evidence in hand

    @classmethod
    def standardized(cls, terms: Terms, n_targets: int = 1) -> Self:
        terms, scale = terms.standardized()
        return cls(terms, scale[-n_targets:] ** 2)

    def __call__(
        self,
        parameters: Point,
        coef: np.ndarray | None = None,
        about: np.ndarray | None = None,
        knots: Shares | None = None,
    ) -> Evaluation[Point]:
        """With ``coef``, the trend is held.

        A solve under `Parts` leaves out the field's factors. It can also give the derivatives
        ``about`` some trend, and can be told the terms' shares of the ``knots``.
        """
        covariance, freedom, raw = parameters.covariance, parameters.freedom, None
        if isinstance(parameters, Parts):
            block, v, raw = self._whiten.under_field(parameters, about, knots)
        else:
            block, v = self._whiten(covariance)
        given = covariance.variance
        if coef is None:
            coef = self._trend(block, self.weight)
            for _ in range(2 * math.isfinite(freedom)):  # iteratively reweighted
                squares = self._residual(block, coef)[:, 0] ** 2 * self.unit / given
                coef = self._trend(block, self.weight / (freedom + squares))
        residual = self._residual(block, coef)
        squares = np.einsum("i,ik->k", self.weight, residual**2) / self.total
        variance = np.maximum(squares, _TINY) if given is None else given / self.unit
        misfit = squares / variance
        if math.isfinite(freedom):
            misfit = -2 * self.mean(log_density(residual[:, 0] ** 2 / variance, freedom))
        each = np.log(2 * np.pi * variance * self.unit) + misfit + self.mean(np.log(v))
        value = -0.5 * self.total * float(each.sum()) - parameters.penalty
        at = Evaluation(parameters, value, coef, block, residual * np.sqrt(v)[:, None], v, variance)
        if raw is None:
            return at
        raw[:, 1] *= -1 / np.sqrt(variance)
        return at._replace(derivatives=Derivatives(raw[:, 0].T, raw[:, 1].T[..., None]))

    def _trend(self, block: np.ndarray, weight: np.ndarray) -> np.ndarray:
        gram = np.zeros((self._p, block.shape[1]))
        add_products(gram, block, weight)
        return solve_normal(gram)

    def _residual(self, block: np.ndarray, coef: np.ndarray) -> np.ndarray:
        return block[:, self._p :] - np.einsum("ij,jk->ik", block[:, : self._p], coef)

    def mean(self, values: np.ndarray) -> float:
        """Estimate the mean over all rows of one value for each term."""
        return float((self.weight * values).sum()) / self.total

    def derivatives(self, at: Evaluation, step: float = DIFFERENCE) -> Derivatives:
        """Take derivatives from the solve, or else from kernels ``step`` along each axis."""
        here = at.parameters
        if isinstance(here, Parts):
            return at.derivatives or self.derivatives(self(here, at.coef, at.coef))
        deviation, is_profiled = at.deviation, here.covariance.variance is None
        n = len(here.names)
        found = Derivatives(np.empty((n, len(at.v))), np.empty((n, *at.error.shape)))
        for axis, vector in enumerate(here.vector + step * np.eye(len(here.names))):
            moved = self(here.at(vector), at.coef)
            stretch = np.log(moved.v / at.v)
            stretch += (
                -self.mean(stretch) if is_profiled else np.log(moved.variance[0] / at.variance[0])
            )
            found.log_variance[axis] = stretch / step
            found.error[axis] = (moved.error - at.error) / deviation / step
        return found

    def score(self, at: Evaluation, derivatives: Derivatives) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient (axes,) and the Fisher information (axes, axes), without the prior.

        A normal term with mean mu and log variance s has information ``ds ds' / 2 + dmu dmu' /
        exp(s)``, so first derivatives give the curvature too.
        """
        (ds, dmu), w, z = derivatives, self.weight, at.error / at.deviation
        pull, (of_variance, of_mean) = influence(z, at.parameters.freedom)
        gradient = np.einsum("ki,i->k", ds, w * (pull * z - 1).sum(axis=1) / 2)
        gradient -= np.einsum("kit,it->k", dmu, w[:, None] * pull)
        information = np.einsum("ki,li->kl", ds, ds * w) * (z.shape[1] * of_variance)
        return gradient, information + np.einsum("kit,lit->kl", dmu, dmu * w[:, None]) * of_mean


def influence(z: np.ndarray, freedom: float) -> tuple[np.ndarray, tuple[float, float]]:
    """Minus the derivative of z's log density; and its information on a log variance and a mean."""
    if math.isinf(freedom):
        return z, (0.5, 1.0)
    information = freedom / 2 / (freedom + 3), (freedom + 1) / (freedom + 3)
    return z * (freedom + 1) / (freedom + z**2), information


def log_density(squares: np.ndarray, freedom: float) -> np.ndarray:
    constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - math.log(freedom) / 2
    return constant - (freedom + 1) / 2 * np.log1p(squares / freedom)


def fit_tails(squares: np.ndarray) -> tuple[float, float]:
    """Return the degrees of freedom and the squared scale that suit some squared errors."""
    fits = []
    for freedom in FREEDOMS:
        scale = max(float(np.minimum(squares, 25 * squares.mean()).mean()), 1e-12)
        for _ in range(6):
            scale = max(
                float(((freedom + 1) * squares / (freedom + squares / scale)).mean()), 1e-12
            )
        value = log_density(squares / scale, freedom).mean() - math.log(scale) / 2
        fits.append((value, freedom, scale))
    return max(fits)[1:]
