"""The model of a learner that was trained elsewhere, judged on the user's held-out rows."""

import dataclasses

import dask
import numpy as np

from ..._base.errors import count, warn
from ..._compute.tree import spatial_order
from ..._engine.graph.solving import Chunked
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, with_values
from ..._engine.tile.neighborhood import Neighborhood, Part
from ..._engine.tile.scales import locations
from ..._engine.tiled import Located
from ..._io.roles.schema import Schema
from ..._learners.asking import prefit_learner
from ..._learners.frames import Frames
from ..constants import FEWEST_GIVEN_ROWS, GIVEN_ROWS, STATION_STEP
from ..least_squares import fit_least_squares
from ..predict.blend import Blend, Candidates
from ..predict.context import Framed, OnContext, context_names
from ..predict.kriging import Query
from ..predict.model import Model
from ..predict.training_set import TrainingSet
from ..predict.trends import Candidate, Centring, Linear, OnWhitened, Trend
from ..response.base import Normal
from .held_out import Hidden, without_targets
from .tuning import tuned
from .untuned import Baselines, Untuned

_TRIAL_ROWS = 256


def prefit_trend(trained: object, training: TrainingSet, arrays: Chunked) -> Trend:
    """Make a trend of a learner that was trained on the whitened ``arrays``, and try it out."""
    schema = training.schema
    X, y = dask.compute(*(arrays[name][:_TRIAL_ROWS].astype(float) for name in ("X", "y")))
    learner = prefit_learner(trained, training.feature_names, X, y.reshape(len(y), -1))
    if training.context is None:
        uncentred = Centring(np.zeros(schema.n_encoded), np.zeros(len(schema.targets)), True)
        return OnWhitened(learner, uncentred)
    # Its X is an array in which classes are indicators, as `whiten` gives it.
    names = context_names(training.context, schema, [*map(str, schema.features)])
    no_fills = (None,) * len(schema.features)
    frames = Frames(
        tuple(names), schema.levels or (), no_fills, has_categories=False, is_array=True
    )
    framed = Framed(learner, frames)
    return OnContext(training.context, framed, Normal())


def prefit_model(
    trend: Trend, training: TrainingSet, arrays: Chunked, validation: Located | None
) -> Model:
    """Tune the model as a fit would, with the ``validation`` rows in the place of hidden blocks.

    They decide how far the learner is blended with kriging. Without them, it stands alone, and
    the model has no variance.
    """
    has_context = training.context is not None
    alone = Blend(("context",) if has_context else ("kernel",))
    coef = np.zeros(1) if has_context and len(training.schema.targets) == 1 else None
    untuned = Untuned(training, trend, {}, blend=alone, coef=coef, is_prefit=True)
    if validation is not None:
        new = dataclasses.replace(validation.schema, targets=())
        query = Query(training.schema, new, training.covariance, coef)
        if has_context:
            candidates = Candidates(query, trend, training.exponential, None, STATION_STEP)
            names = candidates.distinct
        else:
            fit = fit_least_squares(arrays["X"], arrays["y"])
            linear = Linear(fit.coef, fit.root)
            untuned = untuned._replace(baselines=Baselines.same(linear, ()))
            candidates = Candidates(query, trend, None, linear, STATION_STEP)
            names = ("kernel", "kernel, ordinary")
        if (hidden := _predict_held_out(validation, candidates, names)) is not None:
            return tuned(untuned, names, hidden)
    return tuned(untuned, (), None)


def _predict_held_out(
    rows: Located, candidates: Candidates, names: tuple[Candidate, ...]
) -> Hidden | None:
    """Predict rows that have their targets. Any training rows are left out, with a warning."""
    job, schema, scanned = rows.job, rows.schema, rows.scanned
    if not scanned.n_kept:
        raise ValueError("validation has no row with its coordinates, features and target.")
    quota = Quota(GIVEN_ROWS * scanned.n_rows // scanned.n_kept, scanned.n_rows)
    common = job.share("candidates", 0, [candidates]), names, schema, quota
    hoods = enumerate(rows.links.neighborhoods(job, rows.tiles))
    found = job.gather("Validate", [job.task("rows", k, _predicted, x, *common) for k, x in hoods])
    hidden = Hidden.of([part for part, _ in found])
    table = np.vstack([part for _, part in found])

    wanted = job.share("table", 0, [table])
    calls = [job.task("seen", t, _among, x, schema, wanted) for t, x in enumerate(rows.tiles)]
    seen = np.unique(np.hstack(job.gather("", calls)))
    if len(seen):
        warn(
            f"validation holds training rows: {len(seen):,} of the {len(table):,} that were "
            "tried. They would make the intervals too narrow, so they are left out. Hold rows out "
            "before whiten, by place."
        )
    kept = hidden.trial.v[:, 0] > 0  # on a row without noise, std is 0 anyway
    kept[seen] = False
    if kept.sum() >= FEWEST_GIVEN_ROWS:
        places = table[kept, : schema.n_space]
        station = locations(places)
        place = np.argsort(spatial_order(places)) / len(places)
        return hidden.take(kept)._replace(crowd=np.bincount(station)[station], place=place)
    if len(seen) < len(table):
        warn(
            f"validation has {count(kept.sum(), 'usable row')}, and it takes {FEWEST_GIVEN_ROWS} "
            "to judge the learner. So it is not blended, and the model has no intervals."
        )
    return None


def _predicted(
    hood: Neighborhood,
    shared: list[Candidates],
    names: tuple[Candidate, ...],
    schema: Schema,
    quota: Quota,
) -> tuple[Hidden, np.ndarray]:
    hood = Part(hood.index, hood, quota.rows(hood.queries.read("position")))
    given, ones = hood.queries, np.ones(hood.n_queries)
    values, y = without_targets(given.read("values"), schema)
    hood.queries = with_values(given, values)
    trial, no_table = shared[0](hood, names), np.empty((hood.n_queries, 0))
    hidden = Hidden(trial, hood.by_arrival(y), ones[:, None], ones, ones, ones, ones, no_table)
    return hidden, hood.by_arrival(_table(given, schema))


def _table(rows: Bundle, schema: Schema) -> np.ndarray:
    """Return the place, the features and the targets side by side."""
    width = len(schema.features) + len(schema.targets)
    return np.hstack([rows.read("coords"), rows.read("values")[:, :width]])


def _among(tile: Bundle, schema: Schema, wanted: list[np.ndarray]) -> np.ndarray:
    """Find the wanted rows that a tile has, also after a trip through float32 or six decimals."""
    from scipy.spatial import KDTree

    known, (given,) = _table(tile, schema), wanted
    low, high = known.min(axis=0), known.max(axis=0)
    with np.errstate(over="ignore"):
        is_single = np.any(
            [(x == x.astype(np.float32)).all(axis=0) for x in (known, given)], axis=0
        )
    rounding = np.where(is_single, 6e-8, 1e-15) * np.maximum(-low, high) + 1e-100
    rounding += np.minimum(5.1e-7, 1e-3 * (high - low))
    rounding[: 3 * schema.sphere] = 1e-3  # in km
    near = np.flatnonzero(((given >= low - rounding) & (given <= high + rounding)).all(axis=1))
    if not len(near):
        return near
    tree = KDTree((known - low) / rounding, balanced_tree=False)
    distance = tree.query((given[near] - low) / rounding, p=np.inf, distance_upper_bound=1.0)[0]
    return near[np.isfinite(distance)]
