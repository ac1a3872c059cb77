"""What a report measures. The client gets a few tables and a sample, never the rows."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._api.stores import stored_model
from .._base.errors import count
from .._engine.graph import linking
from .._engine.graph.job import Job
from .._engine.graph.shuffle import shuffle
from .._engine.graph.solving import Chunked
from .._engine.graph.tiling import Layout
from .._engine.tile.bundle import Bundle, offsets_of
from .._engine.tile.conditioning import Covariance
from .._engine.workplace import Settings
from .._io.roles.schema import Schema
from .._model.least_squares import fit_least_squares
from .._model.predict.model import SCORES, Model
from .._model.predict.training_set import TrainingSet
from .._model.predict.trends import Linear
from .._store.contents import Contents
from ..kernels import Adaptive
from . import _residuals
from ._calibration import Outcomes, judge_outcomes
from ._moran import measure, scale_of
from ._quantile_residuals import LatentModel, residual_tile
from ._residuals import Groups, by_place, by_size
from ._variogram import diagonal, sample_rows, semivariances

_NEAR, _WIDE, _FEWEST_ROWS, _N_BINS = 5, 30, 20, 18


@dataclass(frozen=True)
class Evidence:
    """*Before* is the target less its linear trend, and *after* is that residual whitened.

    Under a latent response, they are the residuals of `_quantile_residuals`.
    """

    target: str
    schema: Schema
    covariance: Covariance
    facts: dict[str, str]
    n_rows: int
    n_terms: int  # of the trend
    n_tiles: int
    deviation: np.ndarray  # (2,): before and after
    moran: pd.DataFrame  # by k: before, after, and the standard error of after
    variogram: pd.DataFrame
    sample: Bundle  # coords, values (before, after), target, variance, level and tile
    units: str | None  # of the target
    adaptive: Adaptive | None  # the kernel, if it is one
    validation: pd.DataFrame | None  # the scores of block cross-validation, by the size of block
    outcomes: Outcomes | None  # of a latent response

    @property
    def residuals(self) -> str:
        """Name the residuals after the neighbours have been drawn on."""
        return "whitened residuals" if self.outcomes is None else "quantile residuals"

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The sample's coordinates, as they were given."""
        places = self.schema.as_given(self.sample.read("coords"))[:, : len(self.schema.coords)]
        if self.schema.is_round and np.ptp(places[:, 0] % 360) < np.ptp(places[:, 0]) / 1.1:
            places[:, 0] %= 360  # keeps a region on the date line in one piece
        return places

    @functools.cached_property
    def local(self) -> pd.DataFrame | None:
        """The kernel's parameters at the sample's places, if they change."""
        if self.adaptive is None or self.covariance.field is None:
            return None
        return self.adaptive.at(self.places)

    @property
    def gaps(self) -> np.ndarray | None:
        """Each sampled row's distance to those before it. A given order does not tell it."""
        level = self.sample.read("level")
        return None if (level < 0).any() else np.sqrt(level)

    @functools.cached_property
    def evenness(self) -> dict[str, Groups]:
        """By "place", by "v" and, where the order tells it, by "gap"."""
        after = self.sample.read("values")[:, 1]
        groups = {"place": by_place(after, self.places)}
        for name, sizes in (("gap", self.gaps), ("v", self.sample.read("variance"))):
            if sizes is not None:
                groups[name] = by_size(after, sizes)
        return groups


def gather_evidence(contents: Contents, target: Hashable | None) -> Evidence:
    training = contents.training
    index, n = _target_index(training, target), training.n_rows
    name = training.schema.targets[index]
    if n < _FEWEST_ROWS:
        raise ValueError(f"A report needs {_FEWEST_ROWS} rows or more, not {count(n, 'row')}.")
    model, job = stored_model(contents)[0], contents.place.job(Settings(_WIDE).job_bytes(n, 4))
    latent = LatentModel.of(model) if model.response.is_latent else None
    if latent is None:
        training, tiles, sample, n_terms = _whitened_residuals(job, contents, model, index)
    else:
        training, tiles, sample, n_terms = _latent_residuals(job, model.training, latent)
    layout = training.layout._replace(tiles=tiles)
    outcomes = judge_outcomes(latent, sample) if latent else None

    scale, sizes = scale_of(job, layout.tiles, name), sorted({_NEAR, min(_WIDE, n // 4)})
    links, rows = linking.connect(job, layout, sizes[-1], "others"), []
    for k in sizes:
        before, after = measure(job, links, layout.tiles, k, scale)
        rows.append((before.statistic, after.statistic, after.deviation))
    moran = pd.DataFrame(rows, pd.Index(sizes, name="k"), ["before", "after", "standard_error"])
    variogram = semivariances(job, layout, sample, _edges(layout, sample), ["before", "after"])
    units = dict(enumerate(training.schema.units)).get(index)
    adaptive = training.kernel if isinstance(training.kernel, Adaptive) else None
    validation = None
    if model.scores is not None and not index:
        validation = pd.DataFrame(model.scores, columns=list(SCORES))
        validation = validation.astype(dict.fromkeys(SCORES[:2], int)).set_index(SCORES[0])
    return Evidence(
        str(name),
        training.schema,
        training.covariance,
        contents.facts,
        n_rows=n,
        n_terms=n_terms,
        n_tiles=len(layout.tiles),
        deviation=scale.deviation,
        moran=moran,
        variogram=variogram,
        sample=sample,
        units=units,
        adaptive=adaptive,
        validation=validation,
        outcomes=outcomes,
    )


class _Residuals(NamedTuple):
    """Hold the rows that are examined, their residuals in tiles, and a sample of those."""

    training: TrainingSet
    tiles: list[Bundle]
    sample: Bundle
    n_terms: int  # of the trend


def _whitened_residuals(job: Job, contents: Contents, model: Model, index: int) -> _Residuals:
    training, arrays = contents.training, contents.arrays
    if arrays is None or training.context is not None:
        training = model.training.as_held()
        arrays = training.whitened(job.scope("whiten"))
    fit = model.trend
    if not isinstance(fit, Linear):  # a linear trend of the same rows stands in for a learner
        fit = Linear(*fit_least_squares(arrays["X"], arrays["y"], job.progress)[:2])
    trend = _residuals.TargetTrend(index, fit.coef.reshape(len(fit.coef), -1)[:, index])
    tiles = _residual_tiles(job, training, arrays, trend)
    sample = sample_rows(job, tiles)
    rounding = 100 * np.finfo(arrays["X"].dtype).eps * np.abs(sample.read("target")).mean()
    if sample.read("values")[:, 0].std() <= rounding:
        raise ValueError(
            f"A linear trend explains {training.schema.targets[index]!r} to within rounding, so "
            "there is no residual to examine. Is it constant, or is one of the features computed "
            "from it?"
        )
    return _Residuals(training, tiles, sample, fit.root.shape[1])


def _latent_residuals(job: Job, training: TrainingSet, model: LatentModel) -> _Residuals:
    layout, scope = training.layout, job.scope("earlier")
    links = linking.connect(scope, layout, training.settings.n_neighbors, "earlier")
    pairs = enumerate(zip(links.neighborhoods(scope, layout.tiles), layout.orders, strict=True))
    steps = [job.step("residual", t, residual_tile, *pair, model) for t, pair in pairs]
    tiles = job.run("Residuals", steps)
    job.release("earlier")
    return _Residuals(training, tiles, sample_rows(job, tiles), 1 + training.schema.n_encoded)


def _target_index(training: TrainingSet, target: Hashable | None) -> int:
    names = [str(name) for name in training.schema.targets]
    if not names:
        raise ValueError("There is no target to report on. Whiten again with target= (--target).")
    if target is None and len(names) == 1:
        return 0
    if target is None or str(target) not in names:
        raise ValueError(f"Pass target= (--target) with one of {names}. Got {target!r}.")
    return names.index(str(target))


def _residual_tiles(
    job: Job, training: TrainingSet, arrays: Chunked, trend: _residuals.TargetTrend
) -> list[Bundle]:
    tiles, orders, edges = training.layout.tiles, training.layout.orders, offsets_of(arrays.sizes)
    starts, row_order = offsets_of(training.layout.sizes).tolist(), training.settings.row_order
    steps = [
        job.step("ask", t, _residuals.ask, tile, t, row_order, starts[t], edges)
        for t, tile in enumerate(tiles)
    ]
    receivers = shuffle(job, "ask", job.run("Match", steps), len(arrays.sizes))
    chunks = zip(receivers, *(arrays.calls[name] for name in ("X", "y", "variance")), strict=True)
    steps = [
        job.step("reply", k, _residuals.answer, *receiver, *chunk, trend, len(tiles))
        for k, (receiver, *chunk) in enumerate(chunks)
    ]
    steps = [
        job.step(
            "residual", t, _residuals.join, *receiver, tiles[t], orders[t], training.schema, trend
        )
        for t, receiver in enumerate(shuffle(job, "reply", job.run("Residuals", steps), len(tiles)))
    ]
    joined = job.run("Tile", steps)
    job.release("ask", "reply")
    return joined


def _edges(layout: Layout, sample: Bundle) -> np.ndarray:
    """Bins that widen geometrically, from about the spacing of the rows to half their extent."""
    from scipy.spatial import KDTree

    points = np.unique(layout.embedding(sample.read("coords")), axis=0)
    if len(points) < 2:
        return np.array([0.0, 1.0])
    thinning = np.sqrt(len(sample.read("tile")) / sum(layout.sizes))
    spacing = np.median(KDTree(points).query(points[:2000], 2)[0][:, 1]) * thinning
    longest = diagonal(layout) / 2
    return np.append(0.0, np.geomspace(min(1.5 * spacing, longest / 4), longest, _N_BINS))
