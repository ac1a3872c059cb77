"""Block cross-validation: blocks of several sizes are hidden in a few tiles, and predicted."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._engine.graph.job import Job
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.scales import Gathered, Scales, has_stations, locations, noise_of, pooled
from ..._io.roles.schema import Schema
from ..._learners.chunks import N_FOLDS
from ..constants import (
    ANCHOR_ROWS,
    BLOCK_POINTS,
    VALIDATION_NEIGHBORS,
    VALIDATION_TILES,
)
from ..predict.blend import Candidates, Trial
from ..predict.context import OnContext, OnPlace
from ..predict.training_set import TrainingSet
from ..predict.trends import Candidate
from ..response.base import Observed, Response
from .folds import Cut, Folds, blocks, places, whole_stations
from .untuned import Untuned


class Hidden(NamedTuple):
    """Hold points that were predicted from the rows outside their fold of blocks."""

    trial: Trial
    y: np.ndarray  # (points, targets)
    exposure: np.ndarray  # (points, 1)
    size: np.ndarray  # of the point's block, in rows
    crowd: np.ndarray  # how many of the points share that block
    fold: np.ndarray
    place: np.ndarray  # near points have near values: a position in the spatial order of the rows
    table: np.ndarray  # (points, columns): for learners with context, which are asked afterwards

    @classmethod
    def of(cls, parts: list["Hidden"]) -> Self:
        trials, *others = zip(*parts, strict=True)
        trial = Trial(*map(np.concatenate, zip(*trials, strict=True)))
        return cls(trial, *map(np.concatenate, others))

    @property
    def seen(self) -> Observed:
        """Return the one target of a latent response, with its exposure."""
        return Observed(self.y[:, 0], self.exposure[:, 0])

    def take(self, points: np.ndarray) -> "Hidden":
        trial = Trial(*(array[points] for array in self.trial))
        return Hidden(trial, *(array[points] for array in self[1:]))


class _Plan(NamedTuple):
    held: Schema  # describes the values of the tiles
    scales: Scales
    response: Response
    folds: Folds | None
    candidates: dict[int, Candidates]  # for each fold, those whose learners have not seen it


def cross_validate(job: Job, untuned: Untuned, m: int) -> Hidden | None:
    """Predict each hidden point from ``m`` neighbours. None if there are too few rows to hide."""
    if not untuned.of_folds:
        return None
    candidates = {fold: untuned.candidates(fold) for fold in untuned.of_folds}
    hide = partial(_hide_in_tiles, job.scope("validate"), untuned, candidates, m)
    if not isinstance(untuned.trend, OnContext):
        return hide()
    first = next(iter(candidates.values()))
    hidden = untuned.work.once(("hidden", tuple(candidates), _krigings(first)), hide)
    return hidden and _with_learners(hidden, candidates)


def _hide_in_tiles(
    job: Job, untuned: Untuned, candidates: dict[int, Candidates], m: int
) -> Hidden | None:
    training, raw = untuned.training, untuned.raw_tiles
    layout = training.layout
    scales = scales_within(training, m)
    plan = job.share(
        "plan", 0, [_Plan(training.held, scales, untuned.response, untuned.folds, candidates)]
    )
    wanted = max(VALIDATION_TILES, min(BLOCK_POINTS * len(raw) // training.n_rows, 64))
    chosen = list(range(len(raw)))
    if untuned.folds is not None and len(raw) > wanted:
        # A tile may hold none of the folds on trial.
        chosen = _spread_out(chosen, 8 * wanted)
        calls = [job.task("tried", t, _has_rows, raw[t], plan) for t in chosen]
        chosen = list(itertools.compress(chosen, job.gather("", calls)))
    chosen = _spread_out(chosen, wanted)
    tiles = [(t, _hide, layout.tiles[t], layout.orders[t], raw[t]) for t in chosen]
    calls = [
        job.task("blocks", *tile, plan, tile[0], BLOCK_POINTS // len(chosen)) for tile in tiles
    ]
    parts = [part for found in job.gather("Cross-validate", calls) for part in found]
    return Hidden.of(parts) if parts else None


def scales_within(training: TrainingSet, m: int) -> Scales:
    """Say how to search within one tile, as a prediction from ``m`` neighbours would."""
    m = type(m)(min(m, VALIDATION_NEIGHBORS, training.n_rows))  # it may be `AtScales`
    return training.scales(m) or Scales(int(m), training.layout.embedding, thins=False)


def _spread_out(tiles: list[int], n: int) -> list[int]:
    n = min(n, len(tiles))
    return [tiles[int((k + 0.5) * len(tiles) / n)] for k in range(n)]


def _folds_of(tile: Bundle, plan: _Plan) -> np.ndarray:
    return np.zeros(tile.meta["n"]) if plan.folds is None else plan.folds(tile.read("coords"))


def _has_rows(tile: Bundle, plans: list[_Plan]) -> bool:
    return bool(np.isin(_folds_of(tile, plans[0]), list(plans[0].candidates)).any())


class Outside:
    """Offer a tile's rows as neighbours to some that are hidden. ``held`` describes its values."""

    def __init__(self, tile: Bundle, order: Bundle, scales: Scales, held: Schema) -> None:
        self._scales = scales
        self._coords, self._values = tile.read("coords"), tile.read("values")
        self._points = scales.embedding(self._coords)
        self._order = order.load(("level", "order"))
        self._rank = np.argsort(order.read("order"))
        self._encoded: dict[int, np.ndarray] = {}  # by the id of the schema that encoded them
        if scales.nugget is not None:
            self._site, self._noise = locations(self._coords), noise_of(tile, held, scales)

    def hide(self, hidden: np.ndarray, rows: np.ndarray) -> None:
        """Find the neighbours of ``rows`` among those that are not ``hidden``."""
        kept, level, points = np.flatnonzero(~hidden), self._order.read("level"), self._points
        if self._scales.nugget is None:
            places = np.cumsum(~hidden[self._order.read("order")]) - 1
            levels, ranks = level[kept], places[self._rank[kept]]
        else:
            levels, ranks = _heirs(self._site, level, kept)
        sets = self._scales.search(points[kept], levels, ranks, points[rows])
        used = np.unique(sets[sets >= 0])
        self._sets = np.where(sets < 0, sets, np.searchsorted(used, sets)).astype(np.int32)
        self._rows, self._kept, self._used = rows, kept, used
        self._known: dict[int, Bundle] = {}

    def around(self, some: np.ndarray | slice, values: np.ndarray, held: Schema) -> Gathered:
        """Return some of those rows, as new ones with these ``values``."""
        kept, used, nugget, n = self._kept, self._used, self._scales.nugget, len(values)
        if id(held) not in self._known:
            known = {"coords": self._coords[kept[used]]}
            if nugget is None:
                known["values"] = self._values[kept[used]]
            else:
                if id(held) not in self._encoded:
                    self._encoded[id(held)] = held.encode(self._values)
                columns = self._site[kept], self._encoded[id(held)][kept], self._noise[kept]
                known["pooled"] = pooled(*columns, nugget)[used]
            self._known[id(held)] = MemoryBundle(known)
        new = {"coords": self._coords[self._rows[some]], "values": values}
        new["arrival"] = np.arange(n, dtype=np.int32)
        return Gathered(0, MemoryBundle(new, {"n": n}), self._known[id(held)], self._sets[some])


def without_targets(values: np.ndarray, schema: Schema) -> tuple[np.ndarray, np.ndarray]:
    """Split the values of rows as they were read into those of new rows, and the targets."""
    targets = len(schema.features) + np.arange(len(schema.targets))
    return np.delete(values, targets, axis=1), values[:, targets]


def _hide(
    tile: Bundle, order: Bundle, original: Bundle, plans: list[_Plan], index: int, budget: int
) -> list[Hidden]:
    """Predict the hidden rows of one tile. ``original`` has its rows as they were read."""
    held, scales, response, _, candidates = plans[0]
    outside = Outside(tile, order, scales, held)
    raw = original.read("values")
    fold = _folds_of(original, plans[0])
    cuts = itertools.chain(
        blocks(budget, np.isin(fold, list(candidates))),
        _whole_places(original, fold, plans[0], budget),
    )
    kriged = {k: unseen.trend.as_kriged(held) for k, unseen in candidates.items()}
    found = []
    for size, hidden, rows, block in cuts:
        outside.hide(hidden, rows)
        crowd = np.bincount(block)[block]
        for k, unseen in candidates.items():
            if not len(some := np.flatnonzero(fold[rows] == k)):
                continue
            values, y = without_targets(raw[rows[some]], unseen.query.schema)
            hood = outside.around(some, values, kriged[k])
            trial, table = _without_learners(unseen, hood)
            place = index + rows[some] / len(raw)
            about = np.full(len(y), size), crowd[some], np.full(len(y), k), place, table
            found.append(Hidden(trial, y, response.exposure(values), *about))
    return found


def _whole_places(tile: Bundle, fold: np.ndarray, plan: _Plan, budget: int) -> Iterator[Cut]:
    """Hide whole places, for stations and for context, whose baseline lacks just those.

    They are the folds on trial or, if the trend has none, the tile's own.
    """
    folds, wanted, coords = plan.folds, list(plan.candidates), tile.read("coords")
    first = plan.candidates[wanted[0]]
    is_needed = isinstance(first.trend, OnContext) or has_stations(coords[:, : plan.held.n_space])
    if not (is_needed and first.station_step):
        return
    if folds is None:
        sample = coords[:: -(-len(coords) // ANCHOR_ROWS)]
        folds = Folds.around(sample, len(coords), plan.scales.embedding, plan.held)
        fold, wanted = folds(coords), list(range(N_FOLDS))
    if folds.n_axes > plan.held.n_space:  # so few stations have their folds cut in time
        yield from whole_stations(budget, coords[:, : plan.held.n_space], np.isin(fold, wanted))
    else:
        yield from places(budget // len(wanted), fold, wanted, folds.n_places)


def _krigings(candidates: Candidates) -> tuple[Candidate, ...]:
    """Name the candidates that a trend with context has without its learners."""
    return ("kernel", "summary") if "summary" in candidates.distinct else ("kernel",)


def _without_learners(unseen: Candidates, hood: Gathered) -> tuple[Trial, np.ndarray]:
    """Try the candidates, but for those that need only a table. Return that table too."""
    if not isinstance(unseen.trend, OnContext):
        return unseen(hood, unseen.distinct), np.empty((hood.n_queries, 0))
    return unseen(hood, _krigings(unseen)), unseen.trend.learner_table(unseen.query, hood)


def _with_learners(hidden: Hidden, candidates: dict[int, Candidates]) -> Hidden:
    """Add what each fold's learner with context, and its baseline, say of that fold's table."""
    trial, first = hidden.trial, next(iter(candidates.values()))
    names = first.distinct
    predictions = np.empty((len(hidden.y), len(names), trial.predictions.shape[2]))
    for k, (query, trend, _, baseline, _) in candidates.items():
        if not len(rows := np.flatnonzero(hidden.fold == k)):
            continue
        found = dict(zip(_krigings(first), trial.predictions[rows].swapaxes(0, 1), strict=True))
        for name, learner in (("context", trend), ("baseline", baseline)):
            if isinstance(learner, OnContext | OnPlace):
                found[name] = learner.learnt(
                    query, hidden.table[rows], found["kernel"], trial.v[rows]
                )
        predictions[rows] = np.stack([found[name] for name in names], axis=1)
    np.maximum(predictions, first.trend.loss.floor, out=predictions)
    return hidden._replace(trial=trial._replace(predictions=predictions))


def _heirs(site: np.ndarray, level: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels and ranks of the ``kept`` rows, of which one takes over each location."""
    heir, levels = np.full(len(site), len(kept)), np.zeros(len(kept) + 1)
    np.minimum.at(heir, site[kept], np.arange(len(kept)))
    np.maximum.at(levels, heir[site], level)
    ranks = np.empty(len(kept), np.int64)
    ranks[np.argsort(-levels[:-1], kind="stable")] = np.arange(len(kept))
    return levels[:-1], ranks
