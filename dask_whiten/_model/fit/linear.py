"""The model of a linear trend, with ordinary least squares as its baseline."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._compute.columns import add_products, solve_normal
from ..._engine.graph.job import Job
from ..._engine.sampling import Sample, Subset, design_effect
from ..._engine.tile.bundle import Bundle
from ..._engine.tile.spikes import spikes
from ...kernels import local_of
from ..constants import BASELINE_ROWS
from ..least_squares import LeastSquares, factor_of, fit_from_factors
from ..predict.calibration import Calibration
from ..predict.model import Model
from ..predict.training_set import TrainingSet
from ..predict.trends import Linear
from .folds import Folds
from .tuning import validated
from .untuned import Baselines, Untuned, is_blended, is_calibrated

_MOST_VALUES = 2**22
_MOST_STREAMED_COLUMNS = 256
_SALT = 0x2545F4914F6CDD1D


class ChunkNotes(NamedTuple):
    """Note what a linear model needs of each whitened chunk and each tile, as those go by."""

    sample: Sample | None  # of the rows, for the baseline

    def of_tile(self, tile: Bundle) -> dict[str, np.ndarray]:
        return self.sample.share_of(tile).arrays if self.sample else {}

    def of_chunk(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"factor": factor_of(arrays["X"], arrays["y"])}


def fitting_from_notes(
    training: TrainingSet, samples_tiles: bool
) -> tuple[ChunkNotes, Callable[[Job, list[Bundle], list[Bundle]], tuple[object, ...]]] | None:
    """Return what to note while the rows are written, and the fit from those notes.

    Context has no linear trend, and that of a wide table would cost more than writing it.
    """
    schema = training.schema
    is_wide = schema.n_encoded + len(schema.targets) > _MOST_STREAMED_COLUMNS
    if training.context is not None or not schema.targets or is_wide:
        return None
    sample = ordinary_sample(training) if samples_tiles and is_blended(training) else None

    def parts(job: Job, of_tiles: list[Bundle], of_chunks: list[Bundle]) -> tuple[object, ...]:
        read = operator.methodcaller("read", "factor")
        factors = [job.task("factor", k, read, notes) for k, notes in enumerate(of_chunks)]
        shape = training.n_rows, 1 + schema.n_encoded
        y_ndim = 1 if len(schema.targets) == 1 else 2
        fit = fit_from_factors(factors, shape, y_ndim, training.settings.dtype)
        m = training.settings.n_neighbors
        return linear_model(training, fit, m, job.progress, of_tiles if sample else None).parts

    return ChunkNotes(sample), parts


def ordinary_sample(training: TrainingSet) -> Sample | None:
    """Choose the rows that ordinary least squares is fitted to, or None for a very wide table."""
    schema = training.schema
    width = 1 + schema.n_encoded
    if (size := min(BASELINE_ROWS, _MOST_VALUES // (width + len(schema.targets)))) < 50 * width:
        return None
    names = ("coords", "values") if schema.weight is None else ("coords", "values", "weight")
    return Sample(Subset.about(size, training.n_rows, _SALT), names)


def ordinary_trend(
    job: Job,
    training: TrainingSet,
    has_exposure: bool = False,
    folds: Folds | None = None,
    shares: list[Bundle] | None = None,
) -> Callable[..., Linear] | None:
    """Return a function that fits ordinary least squares to `ordinary_sample`, less any fold.

    The tiles' ``shares`` of it, if an earlier pass has taken them, spare a pass over the tiles.
    """
    if (sample := ordinary_sample(training)) is None:
        return None
    schema, width = training.schema, 1 + training.schema.n_encoded
    coords, values, *weights = (
        sample.joined(shares) if shares else sample.gather(job.scope("ordinary"), training.layout)
    )
    values, weight = schema.encode(values), weights[0] if weights else np.ones(len(values))
    values[:, schema.n_encoded - has_exposure : schema.n_encoded] = 0.0
    if local_of(training.kernel).has_spikes and not schema.targets[1:]:
        is_sound = spikes(training.layout.embedding(coords), values) == 0
        coords, values, weight = coords[is_sound], values[is_sound], weight[is_sound]
    origin, fold = values[0] + (values - values[0]).mean(axis=0), folds and folds(coords)
    columns = np.column_stack([np.ones(len(values)), values - origin])

    def fit(without: int | None = None) -> Linear:
        gram = np.zeros((width, columns.shape[1]))
        add_products(gram, columns, weight if without is None else weight * (fold != without))
        coef = solve_normal(gram)
        coef[0] += origin[width - 1 :] - np.einsum("j,jk->k", origin[: width - 1], coef[1:])
        return Linear(coef if schema.targets[1:] else coef[:, 0], np.empty((width, 0)))

    return fit


def with_ordinary(job: Job, untuned: Untuned, shares: list[Bundle] | None = None) -> Untuned:
    """Add the baseline of a linear trend. It lacks each fold that the trend on trial lacks."""
    training, trend, folds = untuned.training, untuned.trend, untuned.folds
    assert isinstance(trend, Linear)
    fit = ordinary_trend(job, training, untuned.response.has_exposure, folds, shares)
    if fit is None or folds is None:
        return untuned._replace(baselines=Baselines.same(fit() if fit else trend, untuned.of_folds))
    return untuned._replace(baselines=Baselines({k: fit(k) for k in untuned.of_folds}, fit))


def linear_model(
    training: TrainingSet,
    fit: LeastSquares,
    m: int,
    progress: bool | None,
    shares: list[Bundle] | None = None,
) -> Model:
    """Make the model of a least-squares ``fit``.

    Under a kernel that was given, its error variance has a closed form, and nothing is held out.
    ``shares`` are as for `ordinary_trend`.
    """
    scale = training.error_variance(fit.residual_variance)
    job, is_weighted = Job(None, progress), training.schema.weight is not None
    effect = design_effect(job.scope("effect"), training.layout) if is_weighted else 1.0
    trend = Linear(fit.coef, fit.root, scale * effect)
    if not is_calibrated(training) or training.n_rows < 3 * fit.root.shape[1]:
        return Model(training, trend, Calibration(scale))
    coef = trend.coef if trend.coef.ndim == 1 else None
    untuned = Untuned(training, trend, {0: trend}, scale=scale, coef=coef)
    untuned = untuned._replace(is_released=not training.is_estimated)  # which had no such note
    if untuned.blends:
        untuned = with_ordinary(job, untuned, shares)
    return validated(job, untuned, m)
