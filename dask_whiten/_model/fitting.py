"""From training rows and their neighbours to a fitted model."""

from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_choice, check_regressor
from .._engine.graph.job import Job
from .._engine.graph.linking import Links
from .._engine.tile.schema import Schema
from ..kernels import Kernel
from .adaptive.practice import Entry, plain_line, practise, practises
from .least_squares import LeastSquares, fit_least_squares
from .model import Model
from .spread import Spread
from .training_set import TrainingSet
from .trends import Linear


class Method(NamedTuple):
    """How the trend is fitted. With no ``estimator`` it is linear, whatever ``name`` says."""

    estimator: Any = None
    name: str = "whiten"

    def check(self) -> None:
        check_choice("method", self.name, ("whiten", "backfit"))
        check_regressor(self.estimator)

    @property
    def backfits(self) -> bool:
        return self.estimator is not None and self.name == "backfit"

    @property
    def row_order(self) -> str:
        """Only a learner of whitened rows needs them back in the input's order."""
        return "tile" if self.estimator is None or self.backfits else "input"

    def check_features(self, schema: Schema) -> None:
        if self.backfits and not schema.features:
            raise ValueError(
                "method='backfit' fits the estimator to the features, and X has none besides its "
                f"coordinates (n_features={len(schema.coords)}). Add some, or leave out the "
                "estimator for ordinary kriging."
            )


class Searched(NamedTuple):
    """Training rows with their earlier neighbours, and what a new estimate would start from."""

    job: Job
    training: TrainingSet
    links: Links
    given: Kernel | None
    box: np.ndarray


def fit_model(rows: Searched, method: Method) -> Model:
    job, training, links = rows[:3]
    if method.estimator is None:
        arrays = training.whitened(job, links)
        fit = fit_least_squares(arrays["X"], arrays["y"], job.progress)
        return linear_model(training, fit, job.progress)
    # These import scikit-learn, which the commands can do without.
    from .backfitting import train_backfitting
    from .whitening import train_whitening

    if method.backfits:
        return train_backfitting(job, training, links, method.estimator, rows.given, rows.box)
    return train_whitening(job, training, links, method.estimator)


def linear_model(training: TrainingSet, fit: LeastSquares, progress: bool | None) -> Model:
    """The error variance of generalised least squares is known in closed form."""
    scale = training.error_variance(fit.residual_variance)
    trend, practice = Linear(fit.coef, fit.root), None
    if practises(training) and training.n_rows >= 3 * fit.root.shape[1]:
        job = Job(None, progress)
        entry = Entry(trend, plain_line(job, training) or trend)
        practice = practise(job, training, [entry], trend.coef if trend.coef.ndim == 1 else None)
    return Model(training, trend, Spread(scale), practice)
