"""The dissimilarity index of new rows, as a multiple of the threshold of the area of applicability.

The index is the distance to the nearest training row, in standardised and weighted features, over
the mean distance between training rows. The threshold is an index too, so that mean cancels.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._engine import direct
from ..._engine.graph.job import Job
from ..._engine.graph.scan import Scan
from ..._engine.graph.solving import Chunked
from ..._engine.sampling import Subset, gather
from ..._engine.tile.bundle import Bundle
from ..._engine.tile.tiles import Placement, rows_of
from ..._engine.workplace import Workplace
from ..._io.roles.describing import DISSIMILARITY
from ..._io.roles.schema import Schema
from ..._io.rows.table import Table
from ..._model.fit.folds import Folds, in_turn
from ..._model.predict.model import Model
from ..observations import AS_READ
from .importance import importance
from .search import LARGEST, NearestPoint

MOST_ROWS = 20_000  # of the training rows; beyond that, a sample of about so many stands for them
_SALT = 0x3C6EF372FE94F82B
_BATCH_ROWS = 8_192
_WHISKER = 1.5  # interquartile ranges above the upper quartile


class FeatureSpace(NamedTuple):
    """Turn rows into points, whose columns are standardised and then weighted by their feature.

    A class is an indicator, and an unseen or a missing one sets none. A missing number is at the
    mean, and one standard deviation away along a column of its own. So its squared distance from a
    known number is what that of a random training value would be, on average.
    """

    feature: np.ndarray  # of each column
    level: np.ndarray  # the class that a column indicates, or -1 for a number
    mean: np.ndarray
    factor: np.ndarray
    may_lack: np.ndarray  # the features that are numbers and may be missing
    weights: np.ndarray  # of each feature

    @classmethod
    def of(cls, values: np.ndarray, schema: Schema, weights: np.ndarray) -> Self:
        """Measure the training rows. A column that does not vary in them is left out."""
        each_levels = schema.levels or ()
        columns = []
        for feature in np.flatnonzero(weights).tolist():
            levels, column = each_levels[feature], values[:, feature]
            for level in range(len(levels)) if levels else [-1]:
                known = (column == level).astype(float) if levels else column[~np.isnan(column)]
                if len(known) and known.min() < known.max():
                    columns.append((feature, level, known.mean(), weights[feature] / known.std()))
        if not columns:
            raise ValueError(
                "Every feature is constant in the training rows, so there is no scale on which to "
                "measure a dissimilarity. Fit with features that vary."
            )
        features, indicated, means, factors = map(np.array, zip(*columns, strict=True))
        may_lack = [
            feature
            for feature in np.flatnonzero(weights).tolist()
            if schema.features[feature] in dict(schema.fills) and not each_levels[feature]
        ]
        return cls(features, indicated, means, factors, np.array(may_lack, int), weights)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        columns = values[:, self.feature]
        columns = np.where(self.level < 0, columns, columns == self.level)
        with np.errstate(over="ignore"):
            points = np.nan_to_num((columns - self.mean) * self.factor).clip(-LARGEST, LARGEST)
        return np.hstack([points, np.isnan(values[:, self.may_lack]) * self.weights[self.may_lack]])


class Area(NamedTuple):
    """Hold the training rows as points, and the distance from them at which the area ends."""

    space: FeatureSpace
    nearest: NearestPoint
    threshold: float
    spread: float  # the root mean square distance between training rows

    @classmethod
    def of(cls, model: Model) -> Self:
        """Read the training tiles once for their rows, and once for the folds."""
        training, schema = model.training, model.training.schema
        check_features(len(schema.features) - model.response.has_exposure)
        name = AS_READ if training.holds_residuals else "values"
        if name not in training.layout.tiles[0].names:
            raise ValueError(
                "Dissimilarity is measured from the training rows' features, and this model of an "
                "earlier release kept only their residuals. Fit it again."
            )
        job = Job(None, False)
        sample = Subset.about(MOST_ROWS, training.n_rows, _SALT)
        coords, values = gather(job, training.layout, sample, "coords", name)
        space = FeatureSpace.of(values, schema, _weights(importance(model, coords, values)))
        points = space(values)
        folds = _folds(Folds.of(job, training.layout, schema), coords, schema.n_space)
        distances = _to_other_folds(points, folds)
        threshold = _upper_whisker(distances)
        if not threshold and distances.any() and (space.level < 0).any():
            # Rounded numbers give most rows a twin, though the next value along is no stranger.
            threshold = _upper_whisker(distances[distances > 0])
        spread = float(np.sqrt(2 * points.var(axis=0).sum()))
        return cls(space, NearestPoint(points), threshold, spread)

    def dissimilarity(self, rows: direct.NewRows) -> np.ndarray:
        """Return the dissimilarity of each row, which is above 1 outside the area."""
        distance = np.empty(len(rows.values))
        for start in range(0, len(distance), _BATCH_ROWS):
            batch = slice(start, start + _BATCH_ROWS)
            distance[batch] = self.nearest(self.space(rows.values[batch]))
        if self.threshold > 0:
            return distance / self.threshold
        # Only the twins of training rows are inside. The rest stay finite, and in their order.
        return np.where(distance > 0, np.nextafter(1 + distance / self.spread, np.inf), 0.0)


def check_features(n_features: int) -> None:
    """Refuse a model that has no features, of which an exposure is none."""
    if not n_features:
        raise ValueError(
            "Dissimilarity is a distance between features, and this model has none. Fit it with "
            "covariates= (--covariates) or features= (--features). To keep a map near its rows, "
            "use max_distance= (--max-distance)."
        )


def of_table(
    model: Model, area: Area, place: Workplace, table: Table, schema: Schema
) -> tuple[Job, Chunked]:
    """Scan new rows, and return their lazy `DISSIMILARITY` with a chunk for each partition."""
    # To find values beyond the training range is the purpose here, and calls for no warning.
    schema = dataclasses.replace(schema, extents=())
    job, scanned = place.scan(table, schema, model.training.settings, "keep")
    shared = job.task("area", 0, partial, area.dissimilarity)
    calls, sizes = [], []
    for k, (size, kept) in enumerate(_partitions(scanned)):
        calls.append(job.task(DISSIMILARITY, k, _of_partition, shared, size, *kept))
        sizes.append(size)
    return job, Chunked({DISSIMILARITY: calls}, {DISSIMILARITY: np.empty(0)}, tuple(sizes))


def _partitions(scanned: Scan) -> list[tuple[int, tuple[Bundle, Placement] | tuple[()]]]:
    """Give each partition's size and, if it has complete rows, those with their placement."""
    pairs = zip(scanned.parts, scanned.placements, strict=True)
    kept = {at.first_row: (part, at) for part, at in pairs if part.meta["n_kept"]}
    spans = zip(scanned.first_rows, scanned.sizes, strict=False)
    return [(size, kept.get(first, ())) for first, size in spans if size] or [(0, ())]


def _of_partition(
    measure: Callable[[direct.NewRows], np.ndarray],
    size: int,
    part: Bundle | None = None,
    placement: Placement | None = None,
) -> np.ndarray:
    found = np.full(size, np.nan)
    if part is not None and placement is not None:
        arrays = rows_of(part, placement)
        rows = direct.NewRows(arrays["coords"], arrays["values"], arrays["row"])
        found[rows.row - placement.first_row] = measure(rows)
    return found


def _weights(importances: np.ndarray) -> np.ndarray:
    """Scale the largest to 1. If the model heeds no feature, all count alike."""
    largest = importances.max()
    return importances / largest if largest > 0 else np.ones(len(importances))


def _folds(of_model: Folds, coords: np.ndarray, n_space: int) -> np.ndarray:
    """Return each row's fold, which it shares with its whole station if there are several."""
    if of_model.n_axes > n_space:  # These are cut in time, so a station would match itself.
        station = np.unique(coords[:, :n_space], axis=0, return_inverse=True)[1].ravel()
        if station.any():
            return station
    folds = of_model(coords)
    if folds.min() == folds.max():  # the rows are all at one place
        return in_turn(np.arange(len(coords)))
    return folds


def _to_other_folds(points: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Return each point's distance from the nearest point of another fold."""
    distance = np.empty(len(points))
    for fold in np.unique(folds):
        is_held = folds == fold
        distance[is_held] = NearestPoint(points[~is_held])(points[is_held])
    return distance


def _upper_whisker(values: np.ndarray) -> float:
    """Return the largest value that is no outlier of a box plot."""
    lower, upper = np.percentile(values, [25, 75])
    return float(values[values <= upper + _WHISKER * (upper - lower)].max())
