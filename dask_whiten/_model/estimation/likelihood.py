"""The weighted Vecchia log-likelihood, with the mean and usually the variance profiled out.

With z the whitened residual over its standard deviation, and w a term's weight, it is

    -1/2 * sum of w * (log(2 pi variance v) + z^2)

over terms and targets (Heaton, Millane and Rhodes, 2025, equation 2.2).
"""

from typing import NamedTuple

import numpy as np

from ..._compute.normal import add_products, solve_normal
from ..._engine.tile.schema import Schema
from ...kernels import Kernel
from ..covariance import covariance_of
from .terms import Terms, Whitener

_TINY = 1e-30


class Evaluation(NamedTuple):
    kernel: Kernel
    value: float
    coef: np.ndarray  # (1 + features, targets)
    error: np.ndarray  # (terms, targets): each target less its conditional mean
    v: np.ndarray  # (terms,)
    variance: np.ndarray  # (targets,), in the scaled units of ``error``
    converged: bool = True  # False where a climb ended here before it reached a peak


class Likelihood:
    """The last ``n_targets`` columns of the terms are targets. All are centred and scaled here.

    A kernel with a variance is taken at its word. Otherwise each target gets its best one.
    """

    def __init__(self, terms: Terms, n_targets: int, schema: Schema, origin: np.ndarray) -> None:
        centred = terms.values - terms.values[0]  # leaves a constant column exactly 0
        centred -= centred.mean(axis=0)
        scale = np.abs(centred).max(axis=0)
        scale[scale == 0] = 1.0
        self._whiten = Whitener(terms._replace(values=centred / scale))
        self._schema, self._origin, self._p = schema, origin, 1 + len(scale) - n_targets
        self.unit = scale[-n_targets:] ** 2  # of each target's variance
        self.weight, self.total = terms.weight, float(terms.weight.sum())
        self.rank = terms.rank
        self.sampled = len(terms.weight) / self.total  # scales a gain to the evidence in hand

    def __call__(self, kernel: Kernel, coef: np.ndarray | None = None) -> Evaluation:
        block, v = self._whiten(covariance_of(kernel, self._schema, self._origin))
        if coef is None:
            gram = np.zeros((self._p, block.shape[1]))
            add_products(gram, block, self.weight)
            coef = solve_normal(gram)
        residual = block[:, self._p :] - np.einsum("ij,jk->ik", block[:, : self._p], coef)
        squares = np.einsum("i,ik->k", self.weight, residual**2) / self.total
        given = kernel.variance
        variance = np.maximum(squares, _TINY) if given is None else given / self.unit
        each = np.log(2 * np.pi * variance * self.unit) + squares / variance + self.mean(np.log(v))
        value = -0.5 * self.total * float(each.sum())
        return Evaluation(kernel, value, coef, residual * np.sqrt(v)[:, None], v, variance)

    def mean(self, values: np.ndarray) -> float:
        """Estimate the mean over all rows of one value for each term."""
        return float((self.weight * values).sum()) / self.total

    def squares(self, at: Evaluation) -> np.ndarray:
        """z^2, (terms, targets)."""
        return at.error**2 / (at.v[:, None] * at.variance)

    def each(self, at: Evaluation) -> np.ndarray:
        """Each term's log-likelihood, less a constant."""
        return -0.5 * (np.log(at.v[:, None] * at.variance) + self.squares(at)).sum(axis=1)

    def score(
        self, at: Evaluation, nearby: list[Kernel], step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (k,) and Fisher information (k, k), from kernels ``step`` along each axis.

        A normal term with mean mu and log variance s has information ``ds ds' / 2 + dmu dmu' /
        exp(s)``, so first differences give the curvature too.
        """
        deviation = np.sqrt(at.v[:, None] * at.variance)
        z, shifts, stretches = at.error / deviation, [], []
        for kernel in nearby:
            moved = self(kernel, at.coef)
            stretch = np.log(moved.v / at.v)
            if kernel.variance is None:
                stretch -= self.mean(stretch)
            else:
                stretch += np.log(moved.variance[0] / at.variance[0])
            stretches.append(stretch / step)
            shifts.append((moved.error - at.error) / deviation / step)
        ds, dmu, w = np.array(stretches), np.array(shifts), self.weight
        gradient = np.einsum("ki,i->k", ds, w * (z**2 - 1).sum(axis=1) / 2)
        gradient -= np.einsum("kit,it->k", dmu, w[:, None] * z)
        information = np.einsum("ki,li->kl", ds, ds * w) * (z.shape[1] / 2)
        return gradient, information + np.einsum("kit,lit->kl", dmu, dmu * w[:, None])
